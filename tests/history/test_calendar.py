import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.history.calendar import Calendar


def blocks_of(start, end, horizon=24, step="1h", timezone="Europe/Berlin", without=()):
    times = pd.date_range(start, end, freq=step, tz=timezone, inclusive="left").delete(without)
    return Calendar(horizon, pd.Timedelta(step), timezone).blocks(times.tz_convert("UTC"))


@pytest.mark.parametrize(
    ("start", "end", "horizon", "step", "lengths"),
    [
        ("2024-03-30", "2024-04-02", 24, "1h", [24, 23, 24]),
        ("2024-10-26", "2024-10-29", 24, "1h", [24, 25, 24]),
        ("2024-03-30", "2024-04-02", 96, "15min", [96, 92, 96]),
        ("2024-10-26", "2024-10-29", 96, "15min", [96, 100, 96]),
        ("2024-10-27", "2024-10-28", 8, "1h", [9, 8, 8]),
        ("2024-10-27", "2024-10-28", 1, "1h", [1] * 25),
        ("2024-06-01 18:00", "2024-06-03 05:00", 24, "1h", [6, 24, 5]),
    ],
)
def test_blocks_follow_the_local_clock(start, end, horizon, step, lengths):
    blocks = blocks_of(start, end, horizon, step)
    assert blocks.lengths.tolist() == lengths
    assert blocks.follows.tolist() == [False] + [horizon > 1] * (len(lengths) - 1)


def test_a_day_that_has_no_midnight_is_one_block():
    assert blocks_of("2024-09-07", "2024-09-10", timezone="America/Santiago").lengths[1] == 23


def test_a_gap_cuts_a_block_and_what_comes_after_it_starts_free():
    blocks = blocks_of("2024-06-01", "2024-06-04", without=[30, 31])
    assert blocks.lengths.tolist() == [24, 6, 16, 24]
    assert blocks.follows.tolist() == [False, True, False, True]
    assert blocks.name(0) == "the day 2024-06-01 (Europe/Berlin)"
    assert blocks.name(2) == "the 16 intervals from 2024-06-02 08:00 (Europe/Berlin)"
    assert blocks.rows([1, 0]).tolist() == [*range(24, 30), *range(24)]
    assert np.flatnonzero(blocks.holding(np.arange(70) == 25)).tolist() == [*range(24, 30)]


@pytest.mark.parametrize("count", [4, 14, 28, 30])
def test_spread_blocks_are_whole_and_cover_the_period_and_the_week(count):
    blocks = blocks_of("2023-12-31 20:00", "2024-07-15", timezone="UTC")  # 28 weeks
    chosen = blocks[blocks.spread(count)]
    days = pd.DatetimeIndex([chosen.local_times(at)[0] for at in range(count)])
    assert chosen.lengths.tolist() == [24] * count
    assert np.abs(days.dayofyear - (np.arange(count) + 0.5) * 196 / count).max() <= 1 + 98 / count
    assert days.dayofweek.nunique() >= min(count - 1, 5)
    assert len(blocks.spread(1000)) == len(blocks.ticks)


def test_a_horizon_that_does_not_fit_the_day_is_refused():
    with pytest.raises(rl.InputError, match=r"1\.75 hours.*a day is horizon=96"):
        Calendar(7, pd.Timedelta("15min"), "UTC")


@pytest.mark.parametrize("horizon", [1, 4])
def test_a_sample_is_of_whole_blocks_from_every_month_and_hour(horizon):
    times = pd.date_range("2023", periods=8760, freq="h", tz="UTC")
    blocks = Calendar(horizon, pd.Timedelta(hours=1), "UTC").blocks(times)
    rows = blocks.sample(365)
    assert abs(len(rows) - 365) < horizon
    assert (np.diff(rows) > 0).all()
    assert blocks.holding(np.isin(np.arange(8760), rows)).sum() == len(rows)
    assert (times[rows].month.nunique(), times[rows].hour.nunique()) == (12, 24)
    assert blocks.sample(9000).tolist() == list(range(8760))
