"""A schedule in use: its forms, and its values in each interval."""

import numpy as np
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.history.schedule import read_schedule, schedule_at

A, B, BERLIN = "2024-01-15T00:00Z", "2024-01-15T01:00Z", "Europe/Berlin"
HOUR = pd.Timedelta("1h")
TWO_ZONES = {("up", "n"): 1, ("up", "s"): 3, ("down", "n"): 2, ("down", "s"): 4}


def table(header, *rows):
    return "\n".join([f"time,{header}", *(f"{time},{row}" for time in (A, B) for row in rows), ""])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table("up_mw", 1), {("up", ""): 1}),
        (table("Down (MW),UP MW", "2,1").replace(",", ";"), {("up", ""): 1, ("down", ""): 2}),
        (table("Upward reserve [GW],down_mw", "1,-2"), {("up", ""): 1000, ("down", ""): 2}),
        (table("zone,up_mw,down_mw", "system,1,"), {("up", "system"): 1}),
        (table("zone,up_mw", "7,1"), {("up", "7"): 1}),
        (table("zone,up_mw", "1,5", "2,6"), {("up", "1"): 5, ("up", "2"): 6}),
        (table("zone,up_mw", "Down,5", "NA,6"), {("up", "Down"): 5, ("up", "NA"): 6}),
        (table("zone,up_mw,down_mw,up_rule,up_price", "n,1,2,level,9", "s,3,4,floor,9"), TWO_ZONES),
        (table("n up,n down,s_up_mw,s_down_mw", "1,2,3,4"), TWO_ZONES),
        (table("direction,area,mw", "Up,n,1", "Down,n,2", "Up,s,3", "Down,s,4"), TWO_ZONES),
        (table("direction,mw", "POS,1", "NEG,2"), {("up", ""): 1, ("down", ""): 2}),
    ],
)
def test_forms(write, content, expected):
    schedule = read_schedule(write(content))
    assert schedule.columns.names == ["direction", "zone"]
    assert list(schedule.index) == [pd.Timestamp(A), pd.Timestamp(B)]
    assert schedule.iloc[0].to_dict() == expected
    assert ("negative" in schedule.attrs["notes"][-1]) == (",-2" in content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("load", 1), "none of 'load' is up_mw"),
        (table("down_mw", 1), "no values of up reserve"),
        (table("up_mw", -1), "'up_mw' is negative at 2024-01-15 00:00"),
        (f"time,up_mw,down_mw\n{A},1,-1\n{B},1,1\n", "'down_mw' is negative"),
    ],
)
def test_what_is_no_schedule_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_schedule(write(content))


@pytest.mark.parametrize("start", ["2024-03-30", "2024-03-31", "2024-10-26", "2024-10-27"])
@pytest.mark.parametrize(
    ("hours", "days"), [(2, 1), (4, 1), (4, 3), (12, 1), (12, 2), (24, 1), (24, 3)]
)
def test_blocks_hold_across_clock_changes(write, start, hours, days):
    times = pd.date_range(start, periods=4 * 24 * 4, freq="15min", tz=BERLIN)
    wall = times.tz_localize(None)
    block = pd.Series((wall - wall[0]) // (hours * HOUR), times.tz_convert("UTC"), name="up_mw")
    block = block.where(block < days * 24 // hours)
    path = write(block.dropna().drop_duplicates().rename_axis("time").to_csv())
    laid = schedule_at(read_schedule(path), block.index, HOUR / 4, BERLIN)
    np.testing.assert_array_equal(laid["up", ""], block)


def test_a_missing_block_stays_a_gap_and_finer_values_are_averaged(write):
    rows = [f"15.01.2024 {hour:02}:00;{hour}" for hour in (0, 4, 12, 16)]
    schedule = read_schedule(write("\n".join(["time;up_mw", *rows, ""])), "UTC")
    hours = pd.date_range(A, periods=24, freq="h")
    expected = np.repeat([0, 4, np.nan, 12, 16, np.nan], 4)
    np.testing.assert_array_equal(schedule_at(schedule, hours, HOUR)["up", ""], expected)
    laid = schedule_at(schedule, hours[::8], 8 * HOUR)
    np.testing.assert_array_equal(laid["up", ""], [2, np.nan, np.nan])


def test_germanys_requirement_matches_a_plain_read(real_data):
    path = real_data / "germany" / "requirement.csv.gz"
    hourly = pd.read_csv(path, index_col=0, parse_dates=True).resample("h").mean()
    np.testing.assert_allclose(schedule_at(read_schedule(path), hourly.index, HOUR), hourly)


def laid_out(write, rows, start, days):
    """Write each zone's MW by local time, and lay them on the local hours."""
    table = pd.concat(rows, names=["zone", "time"]).rename("up_mw").sort_index(level="time")
    hours = pd.date_range(start, pd.Timestamp(start) + days * 24 * HOUR, freq="h", tz=BERLIN)[:-1]
    return schedule_at(read_schedule(write(table.to_csv()), BERLIN), hours, HOUR)["up"]


def by_plan(start, days, weekday, weekend=None):
    """Each hour's MW are the hour at which its block starts."""
    wall = pd.date_range(start, periods=24 * days, freq="h")
    starts = np.where(
        wall.dayofweek < 5, *(wall.hour.isin(e) for e in (weekday, weekend or weekday))
    )
    return pd.Series(wall.hour, wall, float)[starts]


@pytest.mark.parametrize("days", [1, 2, 21])
@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-27"])
@pytest.mark.parametrize("plan", [(0, 7, 23), (0, 8, 20), (0, 6, 18)])
def test_uneven_blocks_hold_until_the_next(write, plan, start, days):
    laid = laid_out(write, {"n": by_plan(start, days, plan)}, start, days)
    expected = [max(edge for edge in plan if edge <= hour) for hour in laid.index.hour]
    assert laid["n"].tolist() == expected


def test_each_zone_and_the_weekend_may_have_blocks_of_their_own(write):
    start = "2024-01-01"
    rows = {"n": by_plan(start, 21, (0, 7, 23), (0,)), "s": by_plan(start, 21, (0, 8, 20))}
    laid = laid_out(write, rows, start, 21)
    assert laid.notna().all(axis=None)
    assert laid.loc["2024-01-12 21:00"].tolist() == [7, 20]
    assert laid.loc["2024-01-13 21:00"].tolist() == [0, 20]


def test_a_blank_or_a_row_missing_from_the_plan_is_a_gap(write):
    rows = by_plan("2024-01-01", 6, (0, 7, 23)).drop(pd.Timestamp("2024-01-02 07:00"))
    rows["2024-01-04 00:00"] = np.nan
    laid = laid_out(write, {"n": rows}, "2024-01-01", 7)["n"]
    gaps = laid[laid.isna()].index
    assert pd.Series(gaps.day).value_counts().to_dict() == {2: 16, 4: 7, 7: 24}


def test_rows_that_mark_only_changes_hold_but_an_hourly_schedule_has_gaps(write):
    changes = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 5, 31, 32, 70], "h")
    laid = laid_out(write, {"n": pd.Series(range(5), changes)}, "2024-01-01", 3)
    assert laid["n"].tolist() == list(np.repeat(range(5), [5, 26, 1, 38, 2]))
    by_day = by_plan("2024-01-01", 3, range(8, 20))
    assert laid_out(write, {"n": by_day}, "2024-01-01", 3)["n"].count() == 36
