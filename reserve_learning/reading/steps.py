"""Find the step of a series, merge rows that share a time, and average to a coarser step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import counted
from reserve_learning.reading.timezones import DAY, HOUR, MINUTE, offsets_in, utc_index

_STEADY_ROWS = 24  # so many equal distances in a row are a step, not a run of gaps


@dataclass(frozen=True)
class Grid:
    """Intervals of ``step`` nanoseconds, one of which starts at ``origin``."""

    step: int
    origin: int

    def floor(self, times: np.ndarray) -> np.ndarray:
        return times - (times - self.origin) % self.step


def describe_step(step: int) -> str:
    """Word a step given in nanoseconds: ``15 minutes``."""
    for unit, size in (("hour", HOUR), ("minute", MINUTE)):
        if step % size == 0:
            return counted(step // size, unit)
    return f"{step / 1e9:g} seconds"


def describe_time(time: int) -> str:
    """Word a UTC time given in nanoseconds."""
    return f"{pd.Timestamp(time):%Y-%m-%d %H:%M} UTC"


def usual_step(times: np.ndarray) -> int | None:
    """Return the commonest distance between sorted, distinct times; None for a single time."""
    if len(times) < 2:
        return None
    distances = np.diff(times)
    if np.median(distances) >= 4 * MINUTE:  # stamps may be a few seconds off
        distances = np.maximum((distances + MINUTE // 2) // MINUTE, 1) * MINUTE
    distances[np.abs(distances - DAY) == HOUR] = DAY  # days of a clock change
    values, counts = np.unique(distances, return_counts=True)
    step = int(values[counts.argmax()])
    # In a few scattered rows the commonest distance may itself be a gap.
    divisor = int(np.gcd.reduce(values))
    return divisor if step > HOUR and divisor < step and len(times) < _STEADY_ROWS else step


def durations(times: np.ndarray, step: int) -> np.ndarray:
    """Return how long each row lasts, for sorted times whose step may change along the way."""
    lengths = np.full(len(times), step)
    distances = np.diff(times)
    if (distances == step).all():
        return lengths
    starts = np.r_[0, np.flatnonzero(np.diff(distances)) + 1]
    runs, sizes = np.diff(np.r_[starts, len(distances)]), distances[starts]
    steady = (runs >= _STEADY_ROWS) | (
        (runs >= 2) & (len(starts) <= 2) & (len(times) < 2 * _STEADY_ROWS)
    )
    steady = (steady & (HOUR % sizes == 0)) | ((sizes == step) & (runs >= 2))
    if not steady.any():
        return lengths
    latest = np.searchsorted(starts[steady], np.arange(len(times)), side="right") - 1
    return sizes[steady][np.maximum(latest, 0)]


def merge_rows(
    times: np.ndarray, values: np.ndarray, conflict: Callable[[int, int, int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by time and merge those that share one, where they agree or fill each other.

    Args:
        times: (n,) in any order.
        values: (n, d).
        conflict: Words the error, given two rows and the column in which they differ.
    """
    if (times[1:] > times[:-1]).all():
        return times, values
    order = np.argsort(times, kind="stable")
    times = times[order]
    starts = np.flatnonzero(np.r_[True, times[1:] != times[:-1]])
    merged = np.empty((len(starts), values.shape[1]), order="F")
    for column in range(values.shape[1]):
        cells = values[order, column]
        low, high = np.fmin.reduceat(cells, starts), np.fmax.reduceat(cells, starts)
        if len(differing := np.flatnonzero(high - low > 1e-9 * np.abs(high))):
            rows = order[times == times[starts[differing[0]]]]
            pair = rows[[np.nanargmin(values[rows, column]), np.nanargmax(values[rows, column])]]
            raise InputError(conflict(int(pair.min()), int(pair.max()), column))
        merged[:, column] = low
    return times[starts], merged


def snap(frame: pd.DataFrame, step: int, what: str) -> tuple[pd.DataFrame, int]:
    """Move rows that lie off the grid into their interval. Also return how many did."""
    times = frame.index.asi8
    finest = int(durations(times, step).min())
    phases = times % finest
    if (phases == phases[0]).all():
        return frame, 0
    if finest > HOUR and (phases % HOUR == phases[0] % HOUR).all():
        return frame, 0  # blocks of hours that follow the local clock
    whole = MINUTE if finest % MINUTE == 0 else 1
    values, counts = np.unique((phases + whole // 2) // whole * whole % finest, return_counts=True)
    grid = Grid(finest, int(values[counts.argmax()]))
    starts = grid.floor(times + finest // 10)
    strays = np.abs(times - starts) > finest // 10
    if strays.mean() > 0.2:
        raise InputError(
            f"The {what} has no regular step: most rows are {describe_step(step)} apart, but "
            f"{counted(int(strays.sum()), 'row')} lie between, the first at "
            f"{describe_time(times[strays][0])}. Export it at one fixed step."
        )
    return frame.groupby(utc_index(starts)).mean(), int((times != starts).sum())


def _column_durations(times: np.ndarray, known: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Lengthen the rows of a column that is filled only at a coarser step than its table."""
    if known.sum() < 3 or (~known).sum() < 2:
        return lengths[known]
    own = durations(times[known], int(lengths.min()))
    return np.maximum(own, lengths[known])


def grids_of(frame: pd.DataFrame, step: int) -> list[Grid]:
    """List the grids on which the frame's values lie, one for each step that it has."""
    times = frame.index.asi8
    lengths = durations(times, step)
    origins = {int(length): int(times[lengths == length][0]) for length in pd.unique(lengths)}
    if min(origins) < HOUR:
        for name in frame:
            known = frame[name].notna().to_numpy()
            if not known.all():
                own = _column_durations(times, known, lengths)
                for length in pd.unique(own):
                    origins.setdefault(int(length), int(times[known][own == length][0]))
    return [Grid(length, origin) for length, origin in sorted(origins.items())]


def common_grid(grids: list[Grid]) -> Grid | None:
    """Return the finest grid whose intervals all ``grids`` fill; None if they are offset."""
    step = math.lcm(*(grid.step for grid in grids))
    coarsest = max(grids, key=lambda grid: grid.step)
    if step > max(coarsest.step, HOUR):
        return None
    for origin in range(coarsest.origin, coarsest.origin + step, coarsest.step):
        if all((origin - grid.origin) % grid.step == 0 for grid in grids):
            return Grid(step, origin)
    return None


def average(frame: pd.DataFrame, step: int, grid: Grid) -> tuple[pd.DataFrame, int]:
    """Average to ``grid``. Also count the values that are gaps since only a part is known."""
    times = frame.index.asi8
    lengths = durations(times, step)
    starts, bins = np.unique(grid.floor(times), return_inverse=True)
    means = np.full((len(starts), frame.shape[1]), np.nan, order="F")
    incomplete = 0
    for column, name in enumerate(frame):
        values = frame[name].to_numpy()
        known = ~np.isnan(values)
        shares = np.minimum(_column_durations(times, known, lengths) / grid.step, 1.0)
        covered = np.bincount(bins[known], shares, len(starts))
        whole = covered > 1 - 1e-9
        sums = np.bincount(bins[known], shares * values[known], len(starts))
        means[whole, column] = sums[whole] / covered[whole]
        incomplete += int(((covered > 0) & ~whole).sum())
    return pd.DataFrame(means, utc_index(starts), frame.columns), incomplete


def own_starts(
    starts: np.ndarray, filled: np.ndarray, zone: str, marks_ends: bool
) -> np.ndarray | None:
    """Move hourly values that stand in the last short row of their hour to the hour's start.

    Args:
        starts: (n,) the UTC start of each row, in any order and perhaps repeated.
        filled: (n,) whether the column has a value there.
        zone: The clock whose hours and half-hours count.
        marks_ends: Whether the table's times were the ends of its intervals.

    Returns:
        (n,) the start of each row's own interval, or None if no row moves.
    """
    if filled.sum() < 2 or (~filled).sum() < 2:
        return None
    distinct, index = np.unique(starts, return_inverse=True)
    known = np.unique(index[filled])
    if len(known) < 2 or (step := usual_step(distinct) or HOUR) >= HOUR:
        return None
    lengths = durations(distinct, step)
    ends = distinct + lengths
    backwards = -ends[known][::-1]
    own = durations(backwards, min(usual_step(backwards) or HOUR, HOUR))[::-1]
    closing = (ends[known] + offsets_in(zone, ends[known])) % own == 0
    # A half-hour that starts at :30 in UTC may start the hour of a clock that is not named.
    coarser = (own > lengths[known] * (1 if marks_ends else 2)) & (HOUR % own == 0)
    if not coarser.any() or closing[coarser].mean() < 0.9:
        return None
    moved = distinct.copy()
    moved[known] = np.where(coarser & closing, ends[known] - own, distinct[known])
    if coarser.all() and len(set(own)) == 1:  # the blank rows between are no intervals of it
        blank = np.setdiff1d(np.arange(len(distinct)), known)
        moved[blank] = Grid(int(own[0]), int(moved[known[0]])).floor(distinct[blank])
    return moved[index]
