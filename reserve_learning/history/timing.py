"""When each interval's reserves are set, and so which actuals they may depend on."""

from dataclasses import dataclass

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.reading.gate import BLOCK_HOURS, Gate, block_starts


@dataclass(frozen=True)
class Timing:
    """An actual is known ``delay`` after its interval ends, and counts if that is by the gate.

    Attributes:
        timezone: Of the gate, the blocks and the calendar.
        gate: When reserves are set; None for the start of their interval.
        block_hours: Reserves are set for a whole block of local clock hours at once.
    """

    step: pd.Timedelta
    timezone: str
    delay: pd.Timedelta
    gate: Gate | None = None
    block_hours: int | None = None

    def __post_init__(self) -> None:
        hours = self.block_hours
        if hours is not None and (
            isinstance(hours, bool)
            or hours not in BLOCK_HOURS
            or pd.Timedelta(hours=hours) % self.step
        ):
            raise InputError(
                f"block_hours is {hours!r}, but must divide the day and hold whole intervals: "
                "1, 2, 3, 4, 6, 8, 12 or 24."
            )

    def last_known(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """For each interval, the latest start of one whose actual it may use."""
        starts = self.block_starts(times)
        closes = starts if self.gate is None else self.gate.closes(starts, self.timezone)
        return closes - self.delay - self.step

    def known_at(self, time: pd.Timestamp) -> pd.Timestamp:
        """``last_known`` for one interval."""
        return self.last_known(pd.DatetimeIndex([time]))[0]

    @property
    def longest_lag(self) -> pd.Timedelta:
        """No interval lies further than this after its ``last_known``."""
        if self.gate is None and self.block_hours is None:
            return self.delay + self.step
        day = pd.date_range("2001-01-01", periods=97, freq="15min", tz="UTC")
        return (day - self.last_known(day)).max() + pd.Timedelta(hours=2)  # clocks may change

    def block_starts(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """When each interval's block begins; with no blocks, the interval itself."""
        return block_starts(times, self.block_hours, self.timezone)

    def next_block(self, time: pd.Timestamp) -> pd.Timestamp:
        """The first time from ``time`` on at which a block begins."""
        times = pd.date_range(time, time + pd.Timedelta(hours=26), freq=self.step)
        return times[self.block_starts(times) >= time][0]

    def describe(self) -> str:
        """Which actuals are used, in words."""
        hours = f"{self.delay / pd.Timedelta(hours=1):g} hours"
        if self.gate is None:
            return f"at least {hours} old"
        return f"known at the gate, {self.gate}" + f", and {hours} old by then" * bool(self.delay)
