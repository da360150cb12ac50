"""Cut a history's intervals into the blocks of a horizon, by the local clock."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.history.features import local_times

_DAY = pd.Timedelta(days=1)
_GOLDEN = 0.6180339887498949  # steps of this ratio keep time with no daily or weekly cycle


@dataclass(frozen=True)
class Calendar:
    """Blocks of ``horizon`` steps from local midnight, which are shorter or longer on the days
    that the clocks change.
    """

    horizon: int
    step: pd.Timedelta
    timezone: str

    def __post_init__(self) -> None:
        span = self.horizon * self.step
        if self.horizon > 1 and _DAY % span and span % _DAY:
            raise InputError(
                f"horizon is {self.horizon}, which at the data's step is "
                f"{span / pd.Timedelta(hours=1):g} hours. Blocks follow the local day, so give "
                f"one that divides it or is whole days: a day is horizon={_DAY // self.step}."
            )

    def blocks(self, times: pd.DatetimeIndex) -> "Blocks":
        """Those of these intervals."""
        ticks = times.as_unit("ns").asi8
        if self.horizon == 1:
            return Blocks(self, ticks, ticks)
        clock = local_times(times, self.timezone).as_unit("ns").asi8
        return Blocks(self, ticks, clock // (self.horizon * self.step.value))


@dataclass(frozen=True, eq=False)
class Blocks:
    """n intervals in blocks. A missing interval cuts its block in two.

    Attributes:
        ticks: (n,) their starts, in nanoseconds.
        labels: (n,) a number that those of one period of the clock share.
    """

    calendar: Calendar
    ticks: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, ticks=self.ticks[rows], labels=self.labels[rows])

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each block's first row."""
        return np.flatnonzero(~self._consecutive | (np.diff(self.labels, prepend=0) != 0))

    @cached_property
    def lengths(self) -> np.ndarray:
        """Each block's number of rows."""
        return np.diff(self.firsts, append=len(self.ticks))

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each block starts where the one before it ends. Single intervals stand alone."""
        return self._consecutive[self.firsts] & (self.calendar.horizon > 1)

    @cached_property
    def followed(self) -> np.ndarray:
        """Whether the next block follows each."""
        return np.append(self.follows[1:], False)

    def rows(self, blocks: Any) -> np.ndarray:
        """The rows of these blocks, in turn."""
        if self.calendar.horizon == 1:
            return self.firsts[blocks]
        lengths = self.lengths[blocks]
        before = lengths.cumsum() - lengths
        return np.arange(lengths.sum()) + (self.firsts[blocks] - before).repeat(lengths)

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """(n,) the rows of all blocks that have any of the (n,) ``rows``."""
        return np.logical_or.reduceat(rows, self.firsts).repeat(self.lengths) if len(self) else rows

    def count_for(self, rows: int) -> int:
        """How many blocks make about so many rows; at least one."""
        return min(len(self), max(1, round(rows / self.calendar.horizon)))

    def sample(self, rows: int) -> np.ndarray:
        """About so many rows, in order and in whole blocks, spread over the period and its cycles.

        Where nearly all are asked for, a single interval may come twice.
        """
        if self.calendar.horizon > 1:
            return self.spread(self.count_for(rows))
        if len(self) <= rows:
            return self.firsts
        return np.sort((np.arange(rows) * _GOLDEN % 1 * len(self)).astype(np.int64))

    def spread(self, count: int) -> np.ndarray:
        """The rows of at most so many blocks, one from each stretch; whole, if there are enough."""
        whole = np.flatnonzero(self.lengths >= 0.9 * self.calendar.horizon)
        pool = whole if len(whole) >= count else np.arange(len(self))
        count = min(count, len(pool))
        edges = np.arange(count + 1) * len(pool) // count
        places = (0.5 + _GOLDEN * np.arange(count)) % 1
        return self.rows(pool[edges[:-1] + (places * np.diff(edges)).astype(int)])

    def by_length(self, blocks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Of these blocks, those of each length T, with their (b, T) rows."""
        for length in np.unique(self.lengths[blocks]):
            own = blocks[self.lengths[blocks] == length]
            yield own, self.firsts[own, None] + np.arange(length)

    def local_times(self, block: int) -> pd.DatetimeIndex:
        """When a block's intervals start."""
        times = pd.to_datetime(self.ticks[self.rows([block])], utc=True)
        return times.tz_convert(self.calendar.timezone)

    def name(self, block: int) -> str:
        """A block in words, by the local clock."""
        calendar, length = self.calendar, self.lengths[block]
        start = self.local_times(block)[0]
        if calendar.horizon * calendar.step == _DAY and not (start.hour or start.minute):
            return f"the day {start:%Y-%m-%d} ({calendar.timezone})"
        span = f"the {length} intervals from" if length > 1 else "the interval at"
        return f"{span} {start:%Y-%m-%d %H:%M} ({calendar.timezone})"

    @cached_property
    def _consecutive(self) -> np.ndarray:
        return np.diff(self.ticks, prepend=self.ticks[:1]) == self.calendar.step.value
