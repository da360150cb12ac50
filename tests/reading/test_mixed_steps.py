"""Hourly values among shorter rows."""

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl


def hourly_among(minutes, hours, zone="UTC"):
    """Each hour's forecast stands in the row that ends it, and equals its actuals."""
    starts = pd.date_range("2024-06-18 12:00", periods=hours * 60 // minutes, freq=f"{minutes}min")
    ends = (starts + pd.Timedelta(minutes=minutes)).tz_localize(zone)
    actual = 100.0 * starts.hour
    forecast = np.where(ends.minute == 0, actual, np.nan)
    return pd.DataFrame({"IntervalEnd": ends, "MTLF": forecast, "Actual": actual})


@pytest.mark.parametrize(("minutes", "hours"), [(5, 2), (5, 4), (15, 11), (30, 4)])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_an_hourly_value_belongs_to_the_hour_that_its_row_ends(write, minutes, hours, zone):
    history = rl.read_history(write(hourly_among(minutes, hours, zone)[::-1].to_csv(index=False)))
    assert history.forecast.index[0] == pd.Timestamp("2024-06-18 12:00", tz=zone)
    assert history.errors.iloc[:, 0].tolist() == pytest.approx([0] * hours)


def test_gaps_and_a_partial_first_hour_move_nothing(write):
    table = hourly_among(5, 8)
    table.loc[35, "MTLF"] = np.nan
    history = rl.read_history(write(table[4:].to_csv(index=False)))
    np.testing.assert_array_equal(history.forecast["value"][:4], [1200, 1300, np.nan, 1500])


def test_hourly_energy_is_not_taken_for_that_of_a_short_row(read):
    table = hourly_among(5, 4).rename(columns={"MTLF": "MTLF (MWh)"})
    frame = read(table.to_csv(index=False), unit="header", columns=["MTLF"])
    assert frame["MTLF"].tolist() == [1200, 1300, 1400, 1500]


def test_an_exact_forecast_is_not_said_to_be_shifted(write):
    ends = pd.date_range("2024-06-18 07:05", periods=360, freq="5min", tz="UTC")
    rows = [
        f"{end},{1000 + 100 * (i // 3) if i % 3 == 2 else ''},{1000 + 100 * (i // 3)}"
        for i, end in enumerate(ends)
    ]
    history = rl.read_history(write("\n".join(["end,Load forecast,Load actual", *rows])))
    assert history.errors["Load"].tolist() == pytest.approx([0] * 120, abs=1e-6)
    assert not any("smaller" in note for note in history.notes)
