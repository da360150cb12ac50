import sys

import numpy as np
import pandas as pd
import pytest

from reserve_learning import DispatchLayer, network_program, rts_gmlc_system, zonal_program
from reserve_learning.errors import InputError
from reserve_learning.history.rts_gmlc import rts_gmlc_history, source_folder

PACKAGE = "dispatches_data.packages.rts_gmlc"


@pytest.fixture(scope="module")
def system():
    pytest.importorskip(PACKAGE)
    return rts_gmlc_system()


@pytest.fixture(scope="module")
def history(system):
    return rts_gmlc_history()


def test_the_series_are_hourly_means_in_utc(system, history):
    forecast, actual = history.forecast, history.actual
    hours = pd.date_range("2020-01-01 08:00", periods=8784, freq="h", tz="UTC")
    assert forecast.index.equals(hours) and actual.index.equals(hours)
    assert list(forecast) == list(actual) == list(system.exposure)
    wind = pd.read_csv(source_folder() / "timeseries_data_files/WIND/REAL_TIME_wind.csv")
    expected = wind["303_WIND_1"].to_numpy().reshape(-1, 12).mean(axis=1)
    np.testing.assert_allclose(actual.wind_303, expected)
    solar = forecast.solar_3.tz_convert(history.timezone)
    assert solar.groupby(solar.index.hour).mean().idxmax() in (11, 12)


def test_the_system_has_the_published_size(system):
    assert (len(system.network.buses), len(system.network.lines)) == (73, 120)
    assert system.generators.p_max_mw.sum() == 8076
    assert system.exposure.sum().to_dict() == {
        name: 1 if name.startswith("load") else -1 for name in system.exposure
    }
    # 20 MW of oil at 10.3494 $/MMBTU: 8 MW at 13,114 BTU/kWh, then three steps of 4 MW.
    heat = (8 * 13114 + 4 * (9456 + 9476 + 10352)) / 1000
    curve = system.cost_curves.query("unit == '101_CT_1'")
    np.testing.assert_allclose(curve[["p_mw", "cost"]], [[0, 0], [20, heat * 10.3494]])


def test_a_start_is_as_cold_as_the_minimum_down_time_makes_it(system):
    # Gas is cold by then, the largest coal unit is warm, and the smallest is still hot.
    expected = {"107_CC_1": 28_047, "113_CT_1": 5_665, "123_STEAM_3": 21_382, "101_STEAM_3": 7_144}
    assert system.generators.start_cost[list(expected)].round().to_dict() == expected


def test_the_notes_say_where_the_hydro_error_comes_from(system, history):
    notes = " ".join(system.notes)
    assert "interpolation" in notes and "10- and 20-minute" in notes
    # The mean of twelve points on the way from the last hour's value.
    behind = -11 / 24 * history.forecast.hydro_1.diff()
    np.testing.assert_allclose(history.errors.hydro_1[1:], behind[1:], atol=1e-9)


@pytest.mark.parametrize(
    ("build", "options"),
    [(zonal_program, {}), (network_program, {}), (network_program, {"outages": True})],
)
def test_every_hour_can_be_served(system, history, build, options):
    forecast = history.forecast
    fixed, hourly = (DispatchLayer(build(system, hourly=h, **options)) for h in (False, True))
    zero = np.zeros(len(fixed.directions))
    assert fixed.solve(zero).cost == pytest.approx(hourly.solve(zero).cost)
    year = hourly.solve(zero, forecast.to_numpy())
    served = year.dispatch.sum(axis=1) + year.renewables.sum(axis=1)
    np.testing.assert_allclose(served, forecast.filter(like="load").sum(axis=1))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, PACKAGE, None)
    with pytest.raises(InputError, match=r"pip install '\.\[rts\]'"):
        rts_gmlc_system()
