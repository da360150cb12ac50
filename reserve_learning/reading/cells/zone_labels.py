"""Understand how files name their time zone: ``+01:00``, ``CET/CEST``, ``EPT``, ``HourUTC``."""

import re
from datetime import datetime
from typing import NamedTuple

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import words
from reserve_learning.reading.timezones import HOUR, check_timezone, fixed_zone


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
    declared = re.findall(
        r"(?i)(?:time ?zone|zeitzone|all (?:times|hours)|(?:times|hours) are|times in)(.*)", title
    )
    return next(filter(None, (label_in(each, timezone) for each in declared)), None)
