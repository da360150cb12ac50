"""Time zones: their names as users and files write them, and their clock changes."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from difflib import get_close_matches
from functools import cache
from typing import NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import setting, words

HOUR = 3_600 * 10**9
MINUTE, DAY = HOUR // 60, 24 * HOUR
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
    night = [repeats["group"], repeats["wall"] // DAY]
    back = (repeats.groupby(night)["wall"].diff() < 0).groupby(night).cummax().to_numpy()
    is_second = (number == 1) | ((size == 1) & back)
    first[rows[is_second]] = second[rows[is_second]]
    return first, int(((size == 1) & ~back).sum())


class ZoneLabel(NamedTuple):
    """What a label says: a zone, and its offset in nanoseconds unless the season decides it."""

    zone: str
    offset: int | None = None
    standard: bool = False  # a winter name, which some publishers use all year


# zone: standard offset in hours, and its names for winter, for summer and for whichever prevails
_FAMILIES = {
    "Europe/Lisbon": (0, "WET", "WEST", ""),
    "Europe/London": (0, "", "BST", ""),
    "Europe/Brussels": (1, "CET MEZ", "CEST MESZ", "CE(S)T"),
    "Europe/Helsinki": (2, "EET", "EEST", ""),
    "America/Halifax": (-4, "AST", "ADT", "APT"),
    "America/New_York": (-5, "EST", "EDT", "EPT ET EASTERN"),
    "America/Chicago": (-6, "CST", "CDT", "CPT CT"),
    "America/Denver": (-7, "MST", "MDT", "MPT"),
    "America/Los_Angeles": (-8, "PST", "PDT", "PPT PACIFIC"),
    "Australia/Perth": (8, "AWST", "", ""),
    "Asia/Tokyo": (9, "JST", "", ""),
    "Australia/Adelaide": (9.5, "ACST", "ACDT", "ACPT"),
    "Australia/Sydney": (10, "AEST", "AEDT", "AET"),
    "Pacific/Auckland": (12, "NZST", "NZDT", "NZT"),
}
_NAMES = dict.fromkeys(("UTC", "GMT", "Z"), ZoneLabel("UTC", 0)) | {
    name: label
    for zone, (hours, winter, summer, prevailing) in _FAMILIES.items()
    for names, label in (
        (winter, ZoneLabel(zone, int(hours * HOUR), standard=True)),
        (summer, ZoneLabel(zone, int((hours + 1) * HOUR))),
        (prevailing, ZoneLabel(zone)),
    )
    for name in names.split()
}

# Names in words, with any one of their zone's abbreviations.
_IN_WORDS = {
    "australian eastern": "AEST",
    "australian central": "ACST",
    "australian western": "AWST",
    "new zealand": "NZST",
    "western european": "WET",
    "central european": "CET",
    "eastern european": "EET",
    "british": "BST",
    "japan": "JST",
    "atlantic": "AST",
    "eastern": "EST",
    "central": "CST",
    "mountain": "MST",
    "pacific": "PST",
    "greenwich mean": "GMT",
    "coordinated universal": "UTC",
}
_SPELT_OUT = re.compile(
    rf"(?i)(?<![a-z])({'|'.join(_IN_WORDS).replace(' ', '[ _]')})[ _]"
    r"(?:(standard)[ _]|(daylight(?:[ _]savings?)?|summer)[ _]|prevailing[ _])?time(?![a-z])"
)


def abbreviated(text: str) -> str:
    """Shorten the names of zones that are written in words.

    >>> abbreviated("Hour (Eastern Standard Time)"), abbreviated("Eastern European Time")
    ('Hour (EST)', 'EET')
    """

    def short(match: re.Match[str]) -> str:
        name = _IN_WORDS[" ".join(words(match[1].lower()))]
        if _NAMES[name].zone not in _FAMILIES:
            return name
        _, winter, summer, prevailing = _FAMILIES[_NAMES[name].zone]
        european = _NAMES[name].zone.startswith("Europe/")
        names = summer if match[3] else winter if match[2] or european else prevailing
        return (names or name).split()[0]

    return _SPELT_OUT.sub(short, text)


def read_label(text: str, timezone: str | None) -> ZoneLabel | None:
    """Read a cell's label. The user's zone decides what its own abbreviations mean, as for CST."""
    text = abbreviated(text).upper().strip()
    if "/" in text and all(part in _NAMES for part in text.split("/")):
        return ZoneLabel(max((_NAMES[part].zone for part in text.split("/")), key=len))
    if re.fullmatch("[A-Z][DS]", text):  # AD for ADT
        text += "T"
    known = _NAMES.get(text)
    if timezone and text.isalpha() and text not in ("UTC", "GMT"):
        for month in (1, 7):
            probe = pd.Timestamp(datetime(2024, month, 15), tz=timezone)
            offset = pd.Timedelta(probe.utcoffset()).value
            if probe.tzname() == text and (known is None or known.offset != offset):
                return ZoneLabel(timezone, offset)
    if known or not re.search(r"[/\d]", text):
        return known
    try:
        zone = check_timezone(text)
    except InputError:
        return None
    if not zone.startswith("UTC"):
        return ZoneLabel(zone)
    return ZoneLabel(zone, pd.Timedelta(pd.Timestamp(0, tz=zone).utcoffset()).value)


def label_in(header: str, timezone: str | None) -> ZoneLabel | None:
    """Find the zone that the header of a time column names."""
    header = abbreviated(header)
    spelt_out = (
        r"(?i:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|[A-Z][a-z]+(?:/[A-Z][A-Za-z_]+)+|^[+-]\d\d:\d\d"
    )
    for text in re.findall(spelt_out, header):
        if label := read_label(text, timezone):
            return label
    short = [word.upper() for word in words(header.replace("CE(S)T", "CET/CEST"))]
    short = [
        re.sub(r"^(?:DATE)?(?:TIME|HOUR|TIMESTAMP)(?=UTC|GMT)|(?<=UTC)TIME$", "", w) for w in short
    ]
    # Two letters count only in capitals or at the end: "Date et heure" is French.
    names = [
        word
        for word in short
        if word in _NAMES
        and (len(word) > 2 or word == short[-1] or re.search(rf"\b{word}\b", header))
    ]
    labels = [label for name in dict.fromkeys(names) if (label := read_label(name, timezone))]
    if len(labels) > 1:
        return ZoneLabel(next((each.zone for each in labels if each.zone != "UTC"), "UTC"))
    return labels[0] if labels else None


def label_in_title(title: str, timezone: str | None) -> ZoneLabel | None:
    """Find a zone that the text above a table declares for its times."""
    if offset := re.search(r"(?im)^utc.offset.seconds: (-?\d{1,5})$", title):
        return read_label(fixed_zone(int(offset[1]) * 10**9), timezone)
    if hours := re.search(r"(?im)^time ?zone: ([+-]?\d\d?(?:\.\d+)?)$", title):
        return read_label(fixed_zone(int(float(hours[1]) * HOUR)), timezone)
    sign = r"time[ _]?zone|\btz\b|zeitzone|all (?:times|hours)|(?:times|hours) are|times in"
    declared = re.findall(rf"(?i)(?:{sign})(.*)", title)
    return next(filter(None, (label_in(each, timezone) for each in declared)), None)
