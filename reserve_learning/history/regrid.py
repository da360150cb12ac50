"""Lay values of any step on given intervals: hold the coarser, and average the finer."""

import numpy as np
import pandas as pd

from reserve_learning.reading.timezones import HOUR, offsets_in

_DAY = 24 * HOUR
_MINUTE = HOUR // 60
_STEADY_ROWS = 24  # so many equal distances in a row are a step of their own
_PLANNED = 0.6  # the share of days, or of rows, that make a block's length its usual one
_REGULAR = 0.8  # the share of distances that make a step, where gaps could make one too


def on_intervals(
    frame: pd.DataFrame,
    times: pd.DatetimeIndex,
    step: pd.Timedelta,
    timezone: str = "UTC",
    *,
    uneven: bool = False,
) -> pd.DataFrame:
    """Return each column's mean over the intervals of length ``step`` that start at ``times``.

    A row holds for one step of its own table, or of its column if that is filled only at a
    coarser one. Blocks and days may be an hour longer or shorter where the clocks change. An
    interval that is not covered whole is NaN.

    Args:
        frame: Indexed by the sorted, distinct starts of its rows, with a time zone.
        times: With a time zone.
        step: The length of the intervals wanted.
        timezone: The clock that blocks follow, which tells where the last of them ends.
        uneven: Blocks may differ in length, as a schedule's do; see ``_uneven_ends``.
    """
    means = np.full((len(times), frame.shape[1]), np.nan, order="F")
    starts, wanted = frame.index.as_unit("ns").asi8, times.as_unit("ns").asi8
    length = pd.Timedelta(step).value
    if len(starts) > 1 and np.median(np.diff(starts)) >= 4 * _MINUTE:  # a few seconds off
        starts = (starts + _MINUTE // 2) // _MINUTE * _MINUTE
    ends = _ends(starts, length, timezone) if len(starts) else starts
    clock = (starts + offsets_in(timezone, starts)) % _DAY if uneven else starts
    empty = frame.isna().all(axis=1).to_numpy()
    for column in range(frame.shape[1]):
        values = frame.iloc[:, column].to_numpy(dtype=float)
        known = ~np.isnan(values)
        own = ends[known]
        if 3 <= known.sum() <= (len(known) + 1) // 2 and _is_regular(np.diff(starts[known])):
            sparse = np.median(np.diff(starts[known])) > 1.5 * np.median(ends - starts)
            own = _ends(starts[known], length, timezone) if sparse else own
        # A time of day at which only other columns have values starts no block of this one.
        rows = np.isin(clock, clock[known]) | empty if uneven else np.zeros(0, dtype=bool)
        if rows.sum() > 1 and (held := _uneven_ends(starts[rows], timezone)) is not None:
            own = held[known[rows]]
        means[:, column] = _means(starts[known], own, values[known], wanted, length)
    return pd.DataFrame(means, times, frame.columns)


def _is_regular(distances: np.ndarray) -> bool:
    return bool((np.abs(distances / np.median(distances) - 1) < 0.11).mean() >= _REGULAR)


def _ends(starts: np.ndarray, fallback: int, timezone: str) -> np.ndarray:
    """Return where each row stops holding. A lone row at midnight holds for its day."""
    wall = starts + offsets_in(timezone, starts)
    distances = np.diff(starts)
    if len(distances):
        lengths = _lengths(distances, np.diff(wall))
    else:
        lengths = np.array([fallback if wall[0] % _DAY else max(_DAY, fallback)])
    ends = starts + lengths
    on_the_clock = (lengths > HOUR) & (wall % np.minimum(lengths, _DAY) == 0)
    ends -= on_the_clock * (offsets_in(timezone, ends) - (wall - starts))
    # A missing row leaves a whole step. An hour more is a clock change, a few days a long month.
    slack = np.where(lengths > HOUR, np.maximum(HOUR, lengths // 8), 0)
    joined = distances <= (lengths + slack)[:-1]
    ends[:-1][joined] = starts[1:][joined]
    return ends


def _uneven_ends(starts: np.ndarray, timezone: str) -> np.ndarray | None:
    """Hold each row until the next; None if the rows have a step, and what lies between is gaps.

    Where the blocks follow a daily or weekly plan, a row that is missing from it leaves a gap.
    """
    wall = starts + offsets_in(timezone, starts)
    spans = np.diff(wall)
    planned = np.zeros(len(starts), dtype=np.int64)
    for period in (_DAY, 7 * _DAY):
        rows = pd.DataFrame({"place": wall[:-1] % period, "span": spans})
        counts = rows.value_counts()
        usual = counts[
            (counts > 1) & (counts > _PLANNED * counts.groupby("place").transform("sum"))
        ]
        plan = usual.reset_index("span")["span"].reindex(wall % period, fill_value=0).to_numpy()
        planned = np.where(plan > 0, plan, planned)
    lengths = _lengths(np.diff(starts), spans)
    if (np.abs(spans - lengths[:-1]) <= lengths[:-1] // 8).mean() > _PLANNED:
        # Nights without rows are gaps in hourly data, but one long block among blocks.
        longer = (lengths > HOUR) & (planned > lengths) & (planned < _DAY)
        if not longer.any():
            return None
        planned = np.where(longer, planned, lengths)
    if not planned[-1]:  # the last row holds until the day's first block would start
        planned[-1] = (wall % _DAY).min() - wall[-1] % _DAY + _DAY
    ends = starts + planned
    ends -= offsets_in(timezone, ends) - (wall - starts)
    joined = (planned[:-1] == 0) | (spans <= planned[:-1])
    ends[:-1][joined] = starts[1:][joined]
    return ends


def _lengths(distances: np.ndarray, on_the_clock: np.ndarray) -> np.ndarray:
    """Return the step in force at each row, (n,), from the distances between rows, (n - 1,)."""
    # An hour or less passes alike on any clock. Longer blocks follow the local one.
    steps = np.where((distances > HOUR) & (on_the_clock > 0), on_the_clock, distances)
    sizes, counts = np.unique(steps, return_counts=True)
    usual = int(sizes[counts.argmax()])
    if usual > _DAY and not _is_regular(distances):  # scattered days, such as holidays
        usual = _DAY
    firsts = np.r_[0, np.flatnonzero(np.diff(distances)) + 1]
    runs = np.diff(np.r_[firsts, len(distances)])
    steady = firsts[(runs >= _STEADY_ROWS) | (distances[firsts] == usual)]
    latest = np.searchsorted(steady, np.arange(len(distances) + 1), side="right")
    return np.r_[usual, distances[steady]][latest]


def _means(
    starts: np.ndarray, ends: np.ndarray, values: np.ndarray, wanted: np.ndarray, length: int
) -> np.ndarray:
    first = np.searchsorted(ends, wanted, side="right")
    counts = np.maximum(np.searchsorted(starts, wanted + length) - first, 0)
    interval = np.repeat(np.arange(len(wanted)), counts)
    row = np.arange(len(interval)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    begin = wanted[interval]
    shares = (np.minimum(ends[row], begin + length) - np.maximum(starts[row], begin)) / length
    covered = np.bincount(interval, shares, len(wanted))
    sums = np.bincount(interval, shares * values[row], len(wanted))
    return np.where(covered > 1 - 1e-9, sums, np.nan)
