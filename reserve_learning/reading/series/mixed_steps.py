"""Place the values of a column that is filled at a coarser step than its table."""

import numpy as np

from reserve_learning.reading import steps
from reserve_learning.reading.timezones import HOUR, offsets_in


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
    if len(known) < 2 or (step := steps.usual_step(distinct) or HOUR) >= HOUR:
        return None
    lengths = steps.durations(distinct, step)
    ends = distinct + lengths
    backwards = -ends[known][::-1]
    own = steps.durations(backwards, min(steps.usual_step(backwards) or HOUR, HOUR))[::-1]
    closing = (ends[known] + offsets_in(zone, ends[known])) % own == 0
    # A half-hour that starts at :30 in UTC may start the hour of a clock that is not named.
    coarser = (own > lengths[known] * (1 if marks_ends else 2)) & (HOUR % own == 0)
    if not coarser.any() or closing[coarser].mean() < 0.9:
        return None
    moved = distinct.copy()
    moved[known] = np.where(coarser & closing, ends[known] - own, distinct[known])
    if coarser.all() and len(set(own)) == 1:  # the blank rows between are no intervals of it
        blank = np.setdiff1d(np.arange(len(distinct)), known)
        moved[blank] = steps.Grid(int(own[0]), int(moved[known[0]])).floor(distinct[blank])
    return moved[index]
