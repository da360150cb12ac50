"""Name time zones, and turn wall-clock times into UTC across clock changes."""

import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import setting

HOUR = 3_600 * 10**9
NO_TIME = np.iinfo(np.int64).min
"""Times are nanoseconds since 1970 in int64 arrays. This value, numpy's NaT, marks none."""

SET_TIMEZONE = setting("timezone", "Europe/Berlin")

# Tried in this order for files whose offsets change with the seasons.
_COMMON_ZONES = """Europe/Brussels Europe/London Europe/Helsinki America/New_York America/Chicago
    America/Denver America/Los_Angeles America/Halifax Australia/Sydney Australia/Adelaide
    Pacific/Auckland"""


@cache
def _zone_names() -> dict[str, str]:
    return {name.casefold(): name for name in sorted(available_timezones() - {"localtime"})}


def check_timezone(name: object) -> str:
    """Return the proper spelling of an IANA zone, or of a fixed offset such as ``UTC+10``."""
    text = str(name).strip()
    if text.upper() in ("UTC", "Z"):
        return "UTC"
    if match := re.fullmatch(r"(?:UTC|GMT)?\s*([+-])(\d\d?)(?::?([0-5]\d))?", text, re.IGNORECASE):
        minutes = int(match[2]) * 60 + int(match[3] or 0)
        if minutes <= (14 if match[1] == "+" else 12) * 60:
            return fixed_zone(int(match[1] + "1") * minutes * HOUR // 60)
    names = _zone_names()
    if found := names.get(text.casefold().replace(" ", "_")):
        return found
    near = [key for key in names if key.endswith("/" + text.casefold())]
    near = near or get_close_matches(text.casefold(), names, n=1, cutoff=0.75)
    hint = f" Did you mean '{names[near[0]]}'?" if near else ""
    raise InputError(
        f"Unknown time zone '{text}'.{hint} Set timezone to an IANA name such as Europe/Berlin, "
        "or to an offset such as UTC+10 for clocks that never change."
    )


def fixed_zone(offset: int) -> str:
    """Name the zone that is always ``offset`` nanoseconds ahead of UTC."""
    hours, minutes = divmod(abs(int(offset)) * 60 // HOUR, 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def most_local(zones: Iterable[str | None]) -> str | None:
    """Choose the zone that says most about local clocks: a place, else an offset, else UTC."""
    named = [zone for zone in zones if zone]
    return min(named, key=lambda zone: (zone == "UTC", zone.startswith("UTC")), default=None)


def utc_index(times: np.ndarray) -> pd.DatetimeIndex:
    """Wrap UTC nanoseconds as the index that every series has."""
    return pd.DatetimeIndex(times.view("datetime64[ns]"), name="time").tz_localize("UTC")


def offsets_in(zone: str, times: np.ndarray) -> np.ndarray:
    """Return how far the clocks of ``zone`` are ahead of UTC at each UTC time."""
    return utc_index(times).tz_convert(zone).tz_localize(None).asi8 - times


def same_clock(one: str, other: str, times: np.ndarray | None = None) -> bool:
    """Tell whether two zones show the same time at these UTC times, or else all year."""
    if times is None:
        times = pd.date_range("2024-01-15", periods=24, freq="15D").asi8
    return one == other or np.array_equal(offsets_in(one, times), offsets_in(other, times))


def zone_of_offsets(times: np.ndarray, offsets: np.ndarray) -> str:
    """Name a zone whose clocks show these offsets at these UTC times."""
    values, counts = np.unique(offsets, return_counts=True)
    if len(values) > 1:
        changes = np.flatnonzero(np.diff(offsets))[:200]
        probe = np.r_[changes, changes + 1, 0 : len(times) : len(times) // 200 + 1]
        for zone in (*_COMMON_ZONES.split(), *_zone_names().values()):
            try:
                if np.array_equal(offsets_in(zone, times[probe]), offsets[probe]):
                    return zone
            except KeyError:  # listed by the system, but unknown to pandas
                continue
    return fixed_zone(values[counts.argmax()])


def both_readings(wall: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later UTC time at which the clocks of ``zone`` show ``wall``.

    They differ only in the hour that repeats, and are ``NO_TIME`` in the hour that is skipped.
    """
    index = pd.DatetimeIndex(wall.view("datetime64[ns]"))
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(wall), flag), nonexistent="NaT").asi8
        for flag in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def to_utc(
    wall: np.ndarray,
    zone: str,
    place: Callable[[int], str],
    *,
    groups: np.ndarray | None = None,
    later: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Turn wall-clock times, in file order, into UTC. Skipped times become ``NO_TIME``.

    A time in the repeated hour is settled by ``later`` (1 for the second pass, 0 for the
    first, -1 where the file does not say), or else by its order within its group of rows.

    Returns:
        The UTC times, and how many rows of a repeated hour stood alone and were taken for
        its first pass.
    """
    first, second = both_readings(wall, zone)
    rows = np.flatnonzero(first != second)
    if later is not None:
        first[rows] = np.where(later[rows] == 1, second[rows], first[rows])
        rows = rows[later[rows] < 0]
    if not len(rows):
        return first, 0
    groups = np.zeros(len(wall), dtype=np.int64) if groups is None else groups
    moves = pd.Series(wall).groupby(groups).diff()
    # Days may run backwards while the hours within each run forwards: short moves decide.
    newest_first = np.sign(moves[moves.abs() <= 2 * HOUR]).sum() < 0
    rows = rows[::-1] if newest_first else rows
    repeats = pd.DataFrame({"group": groups[rows], "wall": wall[rows]})
    passes = repeats.groupby(["group", "wall"])["wall"]
    number, size = passes.cumcount().to_numpy(), passes.transform("size").to_numpy()
    if (size > 2).any():
        row = rows[np.argmax(size > 2)]
        raise InputError(
            f"{place(row)}: the time {pd.Timestamp(wall[row])} appears more than twice, so the "
            f"two passes of the repeated hour in {zone} cannot be told apart. Remove the copies."
        )
    steady = np.sign(moves[moves.abs() > 0])
    if (size == 2).any() and len(steady) > 10 and abs(steady.mean()) < 0.5:
        row = rows[np.argmax(size == 2)]
        raise InputError(
            f"{place(row)}: the time {pd.Timestamp(wall[row])} occurs twice in {zone}, and the "
            "rows are in no order that tells which is which. Sort them, or add UTC offsets."
        )
    # Once the clock has stepped back, a time with no twin belongs to the second pass too.
    night = [repeats["group"], repeats["wall"] // (24 * HOUR)]
    back = (repeats.groupby(night)["wall"].diff() < 0).groupby(night).cummax().to_numpy()
    is_second = (number == 1) | ((size == 1) & back)
    first[rows[is_second]] = second[rows[is_second]]
    return first, int(((size == 1) & ~back).sum())
