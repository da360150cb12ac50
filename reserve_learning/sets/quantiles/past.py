"""Fast means over spans of a record's past, from which the learned forecasters' inputs are made."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.base import Array, Rows

#: No input reaches further back from the last known actual.
WINDOW = pd.Timedelta(days=74)

_TICKS = 2.0**20


class Means:
    """Means of (N, A) values over spans of rows, with NaN left out.

    The sums are of integers, so a mean is the same to the last bit wherever the record starts.
    A row is missing in all columns or in none.
    """

    def __init__(self, values: Array, stride: int = 1) -> None:
        self.stride = stride
        present = np.isfinite(values)
        ticks = np.rint(np.where(present, values, 0.0).clip(-1e8, 1e8) * _TICKS)
        self.sums, self.counts = self._running(ticks), self._running(present[:, :1])

    def _running(self, values: NDArray[np.generic]) -> Rows:
        count, width = values.shape
        padded = np.zeros((-(-count // self.stride) + 1, self.stride, width), np.int64)
        padded.reshape(-1, width)[self.stride : self.stride + count] = values
        return padded.cumsum(0).reshape(-1, width)

    def __call__(self, last: Rows, count: int, prior: Array | float, weight: float = 1e-6) -> Array:
        """The (n, A) means of ``count`` rows, a stride apart, that end at the (n,) last rows.

        The prior counts for a share ``weight`` of a full span.
        """
        end = np.maximum(last + self.stride, 0)
        start = np.maximum(end - count * self.stride, 0)
        present = self.counts.take(end, 0) - self.counts.take(start, 0)
        ticks = self.sums.take(end, 0)
        ticks -= self.sums.take(start, 0)
        total: Array = np.multiply(ticks, 1 / _TICKS)
        total += weight * count * prior
        total /= present + weight * count
        return total


class Past:
    """The part of a record that some rows can depend on, and where each row stands in it.

    Attributes:
        part: The N rows of the record.
        local: (N,) their local times.
        all: (N,) every position in the part.
        rows: (n,) the positions of the rows that were asked for.
        last: (n,) the position of the last error that each may know; negative if there is none.
        hour: The number of rows in an hour.
        day: The number of rows in a day.
    """

    def __init__(self, record: Record, rows: Rows) -> None:
        self.step = record.step
        start = max(min(record.known[rows[0]], rows[0]) - WINDOW // record.step, 0)
        self.part = slice(start, rows[-1] + 1)
        self.rows = rows - start
        self.last = np.minimum(record.known[rows], rows) - 1 - start
        self.all = np.arange(rows[-1] + 1 - start)
        self.local = record.local[self.part]
        self.hour, self.day = self.steps(1), self.steps(24)

    def steps(self, hours: float) -> int:
        """The number of whole rows in some hours, at least one."""
        return max(pd.Timedelta(hours=hours) // self.step, 1)

    def latest(self, period: int, ahead: int = 0) -> Rows:
        """The last known row that lies whole periods before each row, moved ahead by some steps."""
        return self.last - (self.last - self.rows - ahead) % period

    def smoothed(self, values: Array, hours: float) -> Array:
        """The mean of (N, A) values over the hours that end at each row; NaN if there are none."""
        count = self.steps(hours)
        if count == 1:
            return values
        return np.where(np.isnan(values), np.nan, Means(values)(self.all, count, 0.0))

    def before(self, values: Array, last: Rows, otherwise: Array) -> Array:
        """The values at (n,) rows, or others where they are missing."""
        found = values.take(np.maximum(last, 0), 0)
        return np.where((last < 0)[:, None] | np.isnan(found), otherwise, found)

    @cached_property
    def same_time(self) -> Rows:
        """The last known row at each row's time of day."""
        return self.latest(self.day)

    @cached_property
    def around(self) -> Rows:
        """Where the last known three hours end that are centred on each row's time of day."""
        return self.latest(self.day, self.steps(3) // 2)
