import numpy as np
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.history.synthetic import synthetic_history


def frame(values, step="h", start="2024-01-15", zone="UTC", name="load"):
    index = pd.date_range(start, periods=len(values), freq=step, tz=zone)
    return pd.DataFrame({name: values}, index)


def test_columns_pair_by_name_and_the_forecast_names_them():
    forecast = frame([1, 2], name="Wind North").assign(load=10)
    history = History(forecast, frame([11, 13], name="LOAD").assign(wind_north=5))
    assert history.series == ("Wind North", "load")
    assert history.errors.to_numpy().tolist() == [[4, 1], [3, 3]]
    assert (history.forecast.dtypes == "float64").all()


def test_no_row_is_dropped_and_the_input_is_left_alone():
    actual = frame([np.inf, 5.0], start="2024-01-15 01:00")[::-1]
    history = History(frame([1, 2]), actual)
    np.testing.assert_array_equal(history.forecast["load"], [1, 2, np.nan])
    np.testing.assert_array_equal(history.actual["load"], [np.nan, np.nan, 5])
    assert "1 infinite value" in history.notes[0]
    assert "1 have no forecast and 1 have no actual" in history.notes[1]
    assert np.isinf(actual["load"]).any()


def test_a_single_row_without_actuals():
    history = History(frame([1]))
    assert history.step == pd.Timedelta("1h")
    assert history.actual.isna().all(axis=None)


def test_a_finer_side_is_averaged_and_an_incomplete_interval_is_a_gap():
    history = History(frame([0, 0, 0]), frame([1, 2, 3, 6, 1, np.nan, 1, 1, 2, 2], "15min"))
    np.testing.assert_array_equal(history.actual["load"], [3, np.nan, np.nan])
    assert "from 15 minutes to 1 hour; 2 incomplete" in history.notes[0]


def test_steps_that_do_not_divide_meet_at_a_common_one():
    history = History(frame([1, 2, 3] * 2, "10min"), frame([4, 6] * 2, "15min"))
    assert history.step == pd.Timedelta("30min")
    assert history.errors["load"].tolist() == [3, 3]


def test_a_step_that_changes_is_averaged_to_the_coarsest():
    mixed = pd.concat([frame([7] * 48), frame([1, 2, 3, 6] * 48, "15min", "2024-01-17")])
    assert History(mixed).forecast["load"].tolist() == [7] * 48 + [3] * 48


def test_a_column_filled_only_on_the_hour_is_hourly():
    both = frame([1, 2, 3, 6] * 3, "15min").assign(wind=[5, np.nan, np.nan, np.nan] * 3)
    assert History(both).forecast.to_numpy().tolist() == [[3, 5]] * 3


def test_missing_rows_do_not_change_the_step():
    history = History(frame(range(40), "15min").iloc[[0, 1, 2, 3, 4, 8, 12, 13, 14, 30]])
    assert (history.step, len(history)) == (pd.Timedelta("15min"), 10)


def test_local_days_are_one_step_across_a_clock_change():
    history = History(frame(range(4), "D", "2024-03-30", "Europe/Berlin"))
    assert (history.step, len(history)) == (pd.Timedelta("24h"), 4)


def test_stamps_off_the_step_join_their_interval():
    rows = frame([1.0] * 12, "5min")
    rows.index += pd.to_timedelta([2, -3, 0, 14] * 3, "s")
    rows.loc[pd.Timestamp("2024-01-15 00:07:31Z")] = 3.0
    history = History(rows)
    assert history.forecast.index.equals(frame([0] * 12, "5min").index)
    assert history.forecast["load"].tolist() == [1, 2] + [1] * 10


def test_hours_on_the_half_hour_take_quarters():
    history = History(
        frame([0, 0], zone="Asia/Kolkata"), frame(range(8), "15min", zone="Asia/Kolkata")
    )
    assert history.actual["load"].tolist() == [1.5, 5.5]


def test_naive_times_cross_the_repeated_hour():
    rows = frame([1, 2, 3, 4], start="2024-10-27 01:00", zone="Europe/Berlin")
    history = History(rows.tz_localize(None), timezone="europe/berlin")
    assert list(history.forecast.index) == list(rows.index)
    assert history.timezone == "Europe/Berlin"


@pytest.mark.parametrize(
    ("zone", "given", "expected"),
    [
        ("UTC", None, "UTC"),
        ("Asia/Tokyo", None, "Asia/Tokyo"),
        ("+02:00", None, "UTC+02:00"),
        ("UTC", "UTC-5", "UTC-05:00"),
    ],
)
def test_the_zone_of_the_calendar(zone, given, expected):
    history = History(frame([1, 2], zone=zone), timezone=given)
    assert history.timezone == expected
    assert history.forecast.index.tz_convert(history.timezone).tz is not None


def test_between_reads_local_times():
    history = History(frame(range(48)), timezone="Europe/Berlin")
    assert history.between("2024-01-16", "2024-01-16T02:00").forecast["load"].tolist() == [23, 24]
    assert history.between(end="2024-01-15T01:00Z").step == history.step
    with pytest.raises(InputError, match="No interval lies between"):
        history.between("2025-01-01")
    with pytest.raises(InputError, match="not a time"):
        history.between("01/02/2024")


def test_select_orders_and_respells():
    history = History(frame([1], name="Load forecast [MW]").assign(WIND=2, solar=3))
    chosen = history.select(["wind", "load"])
    assert chosen.forecast.iloc[0].to_dict() == {"wind": 2, "load": 1}
    assert "'solar'" in chosen.notes[-1]
    with pytest.raises(InputError, match="lack the series 'tide'"):
        history.select(["tide"])


def test_resample_counts_from_local_midnight():
    history = History(frame(range(12), zone="Europe/Berlin"))
    assert history.resample("4h").forecast["load"].tolist() == [1.5, 5.5, 9.5]
    assert history.resample("4h").step == pd.Timedelta("4h")
    for step, message in (
        ("15min", "cannot give"),
        ("90min", "cannot give"),
        ("soon", "not a length"),
    ):
        with pytest.raises(InputError, match=message):
            history.resample(step)


GOOD = frame([1, 2, 3])
REFUSED = {
    "only the forecast has 'load'; only the actual has 'wind'": (GOOD, frame([1], name="wind")),
    "offset": (GOOD, frame([1, 2, 3], start="2024-01-15 00:30")),
    r"no time zone.*data\.timezone": (GOOD.tz_localize(None),),
    "DatetimeIndex": (GOOD.reset_index(),),
    "no rows": (GOOD[:0],),
    "not numeric": (frame(["1", "many"]),),
    "two values": (pd.concat([GOOD, GOOD + 1]),),
    "several columns": (pd.concat([GOOD, GOOD], axis=1),),
    "differ in their unit": (frame([1], name="load [MW]"), frame([1], name="load [kW]")),
    "no regular step": (pd.concat([frame([1] * 9), frame([1] * 9, start="2024-02-01 00:20")]),),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        History(*REFUSED[message])


def test_finer_actuals_are_kept_under_a_forecast_that_holds():
    times = pd.date_range("2024-01-01", periods=16, freq="15min", tz="UTC")
    actual = pd.DataFrame({"a": np.arange(16.0), "b": 0.0}, times).drop(times[5])
    forecast = pd.DataFrame({"a": [0.0, 10, 20, 30], "b": 1.0}, times[::4])
    history = History(forecast, actual).between(times[4], times[12]).select(["A"])
    for each in (history, history.resample("1h")):
        np.testing.assert_array_equal(
            each.finer.errors["A"], [-6, np.nan, -4, -3, -12, -11, -10, -9]
        )
    assert history.finer.step == pd.Timedelta("15min")
    assert history.finer.finer is None
    assert History(actual, forecast).finer is None
    imbalance = History.from_imbalance(actual).resample("2h").finer
    pd.testing.assert_frame_equal(
        imbalance.errors.dropna(), actual, check_names=False, check_freq=False
    )


@pytest.mark.parametrize("hours", [2_000_000_000, 0, 1.5])
def test_made_up_data_need_a_sensible_length(hours):
    with pytest.raises(InputError, match=r"^data\.hours is .* whole number"):
        synthetic_history(hours)
