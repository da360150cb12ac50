"""The gate: the moment at which the reserves for an interval are set."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.reading.timezones import check_timezone

BLOCK_HOURS = (1, 2, 3, 4, 6, 8, 12, 24)

_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?")
_LENGTH = re.compile(r"(\d{1,5}(?:\.\d+)?) ?(d|h|m)(?:(?<=d)ays?|(?<=h)(?:ou)?rs?|in(?:ute)?s?)? ?")
_MINUTES = {"d": 1440, "h": 60, "m": 1}
_MINUTE = dt.timedelta(minutes=1)
_LONGEST = dt.timedelta(days=366)
_FORMS = "Give a local time on the day before, as in gate='10:00', or a lead, as in gate=6h."


@dataclass(frozen=True)
class Gate:
    """When reserves are set. Exactly one of the two attributes is given.

    Attributes:
        time: The local time on the day before an interval's local day.
        lead: How long before an interval's start.

    >>> str(Gate.parse("7:00")), str(Gate.parse("1.5h"))
    ('07:00', '90min')
    """

    time: dt.time | None = None
    lead: dt.timedelta | None = None

    def __post_init__(self) -> None:
        time, lead = self.time, self.lead
        if (time is None) == (lead is None):
            raise InputError(f"A gate has either a time or a lead. {_FORMS}")
        if time is not None and (time.tzinfo or time.second or time.microsecond):
            raise InputError(f"The gate {time} must be in whole minutes, with no zone. {_FORMS}")
        if lead is not None and (not dt.timedelta(0) <= lead <= _LONGEST or lead % _MINUTE):
            raise InputError(
                f"The gate's lead of {lead} must be whole minutes, from none to a year. {_FORMS}"
            )

    @classmethod
    def parse(cls, value: "Gate | str | int | dt.time | dt.timedelta") -> "Gate":
        """Read ``10:00``, a lead such as ``6h`` or ``90min``, a time or a timedelta."""
        if isinstance(value, Gate):
            return value
        if isinstance(value, dt.time):
            return cls(time=value)
        if isinstance(value, dt.timedelta):
            return cls(lead=dt.timedelta(seconds=value.total_seconds()))
        # YAML reads an unquoted 10:00 to 23:59 in base 60. A smaller number may well be a lead.
        if isinstance(value, int) and 600 <= value < 1440:
            return cls(time=dt.time(*divmod(value, 60)))
        text = str(value).strip().lower()
        if clock := _CLOCK.fullmatch(text):
            return cls(time=dt.time(int(clock[1]), int(clock[2])))
        if text and not _LENGTH.sub("", text):
            minutes = sum(float(size) * _MINUTES[unit] for size, unit in _LENGTH.findall(text))
            return cls(lead=dt.timedelta(minutes=minutes))
        quoting = " In a YAML file, put a time in quotes." if isinstance(value, int) else ""
        raise InputError(f"The gate '{value}' is neither a time nor a lead. {_FORMS}{quoting}")

    def __str__(self) -> str:
        if self.lead is None:
            return f"{self.time:%H:%M}"
        minutes = self.lead // _MINUTE
        return f"{minutes}min" if minutes % 60 else f"{minutes // 60}h"

    def closes(self, times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
        """Return when, in UTC, the reserves are set for the intervals that start at ``times``.

        A time that the clocks repeat closes at its first pass, and one that they skip closes as
        they jump.
        """
        if self.time is None:
            return times.tz_convert("UTC") - self.lead
        zone = check_timezone(timezone)
        days = times.tz_convert(zone).tz_localize(None).normalize()
        wall = days + pd.Timedelta(days=-1, hours=self.time.hour, minutes=self.time.minute)
        one, other = (
            wall.tz_localize(zone, np.full(len(wall), summer), "shift_forward").tz_convert("UTC")
            for summer in (True, False)
        )
        return one.where(one <= other, other)


def block_starts(times: pd.DatetimeIndex, hours: int | None, timezone: str) -> pd.DatetimeIndex:
    """Return when each interval's block of local clock hours begins; with none, the interval."""
    if hours is None:
        return times
    if isinstance(hours, bool) or hours not in BLOCK_HOURS:
        raise InputError(
            f"block_hours is {hours!r}, but must divide the day: 1, 2, 3, 4, 6, 8, 12 or 24."
        )
    local = times.tz_convert(timezone).tz_localize(None)
    start = local.floor(f"{int(hours)}h")
    # The hour that the clocks repeat is two hourly products, but part of one longer block.
    if hours == 1:
        return times - (local - start)
    first_pass = np.ones(len(start), dtype=bool)
    return start.tz_localize(timezone, first_pass, "shift_forward").tz_convert("UTC")
