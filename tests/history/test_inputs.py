"""Features, imbalances and the gate, from DataFrames and from files."""

import numpy as np
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.history.read import read_history

BERLIN = "Europe/Berlin"
A, B = "2024-01-15T12:00Z", "2024-01-15T13:00Z"


def counting(name, start, periods, step, zone="UTC"):
    times = pd.date_range(start, periods=periods, freq=step, tz=zone)
    return pd.DataFrame({name: np.arange(periods, dtype=float)}, times)


def test_there_are_no_features_by_default():
    history = History(counting("load", "2024-01-15", 8, "15min")).resample("1h")
    assert history.has_forecasts
    assert history.features.shape == (2, 0)
    assert history.features.index.equals(history.forecast.index)


def test_finer_features_are_averaged_and_add_no_rows():
    features = counting("wind", "2024-01-14 23:00", 14, "15min")
    history = History(counting("load", "2024-01-15", 3, "h"), features=features)
    np.testing.assert_array_equal(history.features["wind"], [5.5, 9.5, np.nan])
    assert any("1 lack a value of the features 'wind'" in note for note in history.notes)


def test_coarser_features_are_held_but_not_over_gaps():
    features = counting("wind", "2024-01-15", 5, "h").drop(pd.Timestamp("2024-01-15 02:00Z"))
    history = History(counting("load", "2024-01-15", 24, "15min"), features=features)
    expected = [0, 1, np.nan, 3, 4, np.nan]
    np.testing.assert_array_equal(history.features["wind"], np.repeat(expected, 4))
    kept = history.select(["load"]).between("2024-01-15 01:00").resample("1h")
    np.testing.assert_array_equal(kept.features["wind"], expected[1:])


@pytest.mark.parametrize("start", ["2024-03-29", "2024-03-30", "2024-10-25", "2024-10-27"])
@pytest.mark.parametrize("days", [1, 2, 3])
def test_a_daily_feature_holds_for_its_local_day(start, days):
    forecast = counting("load", start, 100, "h", BERLIN)
    features = counting("holiday", start, days, "D", BERLIN)
    expected = features["holiday"].reindex(forecast.index.normalize())
    np.testing.assert_array_equal(
        History(forecast, features=features).features["holiday"], expected
    )


def test_a_feature_may_be_coarser_than_its_table():
    features = counting("wind", "2024-01-15", 12, "15min")
    features["heat"] = features["wind"][::4]
    history = History(counting("load", "2024-01-15", 12, "15min"), features=features)
    assert history.features["heat"].tolist() == [0] * 4 + [4] * 4 + [8] * 4


def test_an_imbalance_is_the_error_and_keeps_its_blank_rows(write):
    history = read_history(imbalance=write(f"time,area [GW]\n{A},-0.5\n{B},\n"))
    assert not history.has_forecasts
    assert history.forecast["area [GW]"].tolist() == [0, 0]
    np.testing.assert_array_equal(history.errors["area [GW]"], [-500, np.nan])
    assert len(read_history(imbalance=write(f"time,area\n{A},\n{B},\n"))) == 2


def test_a_resampled_imbalance_still_has_a_forecast_of_zero():
    history = History.from_imbalance(counting("area", "2024-01-15", 6, "15min")).resample("1h")
    assert not history.has_forecasts
    assert history.forecast["area"].tolist() == [0, 0]
    np.testing.assert_array_equal(history.actual["area"], [1.5, np.nan])


@pytest.mark.parametrize(
    "sides", [[], ["actual"], ["forecast", "imbalance"], ["actual", "imbalance"]]
)
def test_either_forecasts_or_an_imbalance_are_given(write, sides):
    with pytest.raises(InputError, match=r"data\.imbalance"):
        read_history(**dict.fromkeys(sides, write(f"time,load\n{A},1\n")))


def test_the_gate_bounds_forecasts_and_features_but_not_actuals(write):
    def issues(name, *issued):
        rows = [f"{each},{time},{n}" for n, each in enumerate(issued, 1) for time in (A, B)]
        return "\n".join([f"issued,time,{name}", *rows, ""])

    before, after, next_day = "2024-01-14T08:30Z", "2024-01-14T09:30Z", "2024-01-16T00:00Z"
    history = read_history(
        write(issues("load", before, after), "f.csv"),
        write(issues("load", next_day, "2024-01-17T00:00Z"), "a.csv"),
        features=write(issues("sun [kW]", "2024-01-13T00:00Z", before, after), "w.csv"),
        gate="10:00",
        timezone=BERLIN,
        duplicates="last",
        unit="GW",
    )
    assert history.forecast["load"].tolist() == [1000, 1000]
    assert history.actual["load"].tolist() == [2000, 2000]
    assert history.features["sun [kW]"].tolist() == [2, 2]


def test_features_may_be_flags_and_may_be_picked(write):
    history = read_history(
        imbalance=write(f"time,area\n{A},1\n{B},2\n", "i.csv"),
        features=write("date;holiday;heat\n14.01.2024;no;1\n15.01.2024;TRUE;2\n"),
        feature_columns=["holiday"],
        timezone=BERLIN,
    )
    assert history.features.to_dict("list") == {"holiday": [1, 1]}
