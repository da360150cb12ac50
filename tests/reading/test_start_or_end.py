"""Ends of intervals that no header announces, zones in words, and sides out of step."""

import numpy as np
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.history.read import read_history


def table(header, times):
    """Number the rows 1, 2, ... in a column 'load'."""
    return "\n".join([f"{header};load", *(f"{t};{n}" for n, t in enumerate(times, 1)), ""])


def assert_steady(frame, first, step="h"):
    assert frame["load"].tolist() == list(range(1, len(frame) + 1))
    assert list(frame.index) == list(pd.date_range(first, periods=len(frame), freq=step, tz="UTC"))


def noted(frame, text):
    return any(text in note for note in frame.attrs["notes"])


@pytest.mark.parametrize("header", ["Date;Hour Ending", "Date;Time"])
def test_a_midnight_that_closes_its_date_is_hour_24(read, header):
    times = [f"2024-01-{day};{hour % 24:02}:00" for day in (15, 16) for hour in range(1, 25)]
    frame = read(table(header, times), "UTC")
    assert_steady(frame, "2024-01-15")
    assert noted(frame, "00:00 for 24:00 in 2 rows")


def test_a_midnight_that_opens_its_date_stays(read):
    times = pd.date_range("2024-01-15 22:00", periods=30, freq="h")
    assert_steady(read(table("time", times), "UTC"), "2024-01-15 22:00")
    assert list(read(table("time", times[::-1]), "UTC").index.tz_localize(None)) == list(times)


@pytest.mark.parametrize("late", [0, 30])
def test_numbered_periods_show_which_edge_the_times_mark(read, late):
    starts = pd.date_range("2024-07-15 20:00", periods=12, freq="30min", tz="Europe/London")
    times = [
        f"{start.tz_convert('UTC') + pd.Timedelta(minutes=late):%Y-%m-%d;%H:%M};"
        f"{start.hour * 2 + start.minute // 30 + 1}"
        for start in starts
    ]
    frame = read(table("DATE_GMT;TIME_GMT;SETTLEMENT_PERIOD", times))
    assert_steady(frame, "2024-07-15 19:00", "30min")
    assert noted(frame, "ends of intervals") == bool(late)


def test_a_title_may_declare_the_ends_and_the_zone(read):
    title = "All hours-ending are Eastern Standard Time\n"
    frame = read(title + table("time", ["2024-07-15 07:00", "2024-07-15 08:00"]))
    assert_steady(frame, "2024-07-15 11:00")


@pytest.mark.parametrize(
    ("first", "periods", "step", "doubtful"),
    [
        ("2024-01-15 00:15+01:00", 96, "15min", True),
        ("2024-01-15 01:00Z", 24, "h", True),
        ("2024-01-15 04:30Z", 48, "30min", True),
        ("2024-01-15 04:30Z", 47, "30min", False),
        ("2024-01-15 00:00Z", 96, "15min", False),
    ],
)
def test_times_that_may_be_ends_are_noted(read, first, periods, step, doubtful):
    times = pd.date_range(first, periods=periods, freq=step)
    frame = read(table("time", times))
    assert list(frame.index) == list(times)
    assert noted(frame, "data.label=end") == doubtful


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("Eastern Standard Time", "2024-07-15 17:00"),
        ("Eastern Prevailing Time", "2024-07-15 16:00"),
        ("Mountain Time", "2024-07-15 18:00"),
        ("Pacific Daylight Time", "2024-07-15 19:00"),
        ("Eastern European Time", "2024-07-15 09:00"),
        ("Central European Summer Time", "2024-07-15 10:00"),
        ("Australian Eastern Standard Time", "2024-07-15 02:00"),
        ("Greenwich Mean Time", "2024-07-15 12:00"),
    ],
)
def test_zones_in_words(read, name, first):
    assert_steady(read(table(f"Time ({name})", ["2024-07-15 12:00", "2024-07-15 13:00"])), first)
    cells = [f"7/15/2024 {hour} p.m., {name}" for hour in (12, 1)]
    assert_steady(read(table("Time", cells)), first)


def test_pm_after_a_24_hour_clock(read):
    times = ["15/01/2024 12:00:00 PM", "15/01/2024 13:00:00 PM"]
    assert_steady(read(table("Date", times), "UTC"), "2024-01-15 12:00")
    with pytest.raises(InputError, match="is not a time"):
        read(table("Date", [times[0], "15/01/2024 13:00:00 AM"]), "UTC")


def test_ranges_with_no_break_spaces(read):
    times = [f"15-01-2024;0{hour}\u00a0-\u00a00{hour + 1}" for hour in range(3)]
    assert_steady(read(table(";Hours", times), "UTC"), "2024-01-15")


def test_hours_under_a_polish_header(read):
    assert_steady(read(table("Data;Godz.", ["20240115;1", "20240115;2"]), "UTC"), "2024-01-15")


def test_two_sides_in_one_file_are_not_both_taken_for_forecasts(write):
    path = write("time;Prognoza KSE;Rzeczywiste KSE\n2024-01-15 00:00Z;10;12\n")
    assert read_history(path).errors["KSE"].tolist() == [2]


@pytest.mark.parametrize(
    ("late", "said"), [(0, None), (1, "1 hour earlier"), (-5, "5 hours later")]
)
def test_sides_that_are_out_of_step_are_noted(write, late, said):
    times = pd.date_range("2024-01-15", periods=200, freq="h", tz="UTC", name="time")
    noise = np.random.default_rng(0).normal(0, 5, len(times))
    forecast = pd.DataFrame({"load": 1000 + 200 * np.sin(np.arange(200) * np.pi / 12)}, times)
    actual = forecast.add(noise + 40, axis=0).shift(late, freq="h")
    history = read_history(write(forecast.to_csv(), "a.csv"), write(actual.to_csv(), "b.csv"))
    notes = [note for note in history.notes if "would be" in note]
    assert [said in note for note in notes] == [True] * bool(said)


def test_the_day_ahead_market_pairs_with_the_actuals(write):
    rows = ["DAM,north,10", "ACTUAL,north,12", "DAM,south,20", "ACTUAL,south,17", "7DA,south,1"]
    path = write("time,market,area,MW\n" + "".join(f"2024-01-15 00:00Z,{row}\n" for row in rows))
    assert read_history(path).errors.to_dict("list") == {"north": [2], "south": [-3]}
