"""Take written dates and clock times apart.

One regular expression splits each cell into its date and the rest. A column of a million cells
has only a few thousand distinct ones of either, and those are read one by one.
"""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reserve_learning.names import words
from reserve_learning.reading.timezones import DAY, NO_TIME, abbreviated

_WORD = r"[A-Za-zÀ-ÿ]{3,10}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    rf"|\d\d?\.?[-/ ]?{_WORD}[-/, ]{{0,2}}(?:\d{{4}}|\d\d)|{_WORD}[- ]\d\d?[-,]? ?\d{{4}}"
    rf"|\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?|\d{{4}}年\d\d?月\d\d?日|(?:19|20)\d\d[01]\d[0-3]\d"
)
_STAMP = (
    rf"^(?:{_WORD},? )??(?P<date>{_DATE})(?P<clock>.*?)"
    rf"(?: ?(?:[-\x{{2013}}/~]|to|bis) ?(?P<until>{_DATE})(?P<tail>.*))?$"
)
_PLAIN_STAMP = r"^\d{4}-\d\d-\d\d[T ][\d:.]+(?:Z|[+-]\d\d:?\d\d)?$"
_STARTS_WITH_DATE = re.compile(rf"(?:{_WORD},? )??({_DATE})(.*)")
_TIME = (
    r"(?P<hour>\d\d?)(?P<twin>[ab](?=:))?(?:[:.h]?(?P<minute>\d\d))?"
    r"(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\b\.?)?"
)
_LABEL = r"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z]+(?:/[a-z_-]+)*"
_CLOCK = re.compile(
    rf"[t ,_:-]*(?P<ending>he ?)?(?:{_TIME})?(?: ?(?:uhr|h)\b)?"
    r"(?P<mark>[ -]?(?:\*|[xb]\b|dst\b|\(b\)))?(?:[ -]?(?:a\b|\(a\)))?"
    rf",? ?[(\[]?(?P<label>{_LABEL})?[)\]]?(?: ?[(\[][a-z_/]+[)\]])?"
)
_RANGE = re.compile(r"(.*?\d.*?)( - | ?\u2013 ?| to |-)(\d\d?(?:[:.]\d\d){0,2}(?: ?[ap]m)?)(.*)")
_MONTHS = (
    "jan|ene|gen feb|fev mar|mrz|maa|mrt apr|avr|abr may|mai|mei|mag|maj jun|juin|giu "
    "jul|juil|lug aug|aou|ago sep|set oct|okt|ott|out nov dec|dez|dic"
)


class Clock(NamedTuple):
    """A time of day as written."""

    time: int = NO_TIME  # since midnight; NO_TIME if unreadable
    written: bool = False
    label: str = ""  # its zone or offset
    marked: bool = False  # as one pass of a repeated hour
    twelve: bool = False  # with AM or PM
    ranged: bool = False  # the start of a range
    ending: bool = False  # written as an hour ending
    end_label: str = ""  # the zone written after the end of the range


@dataclass
class Stamps:
    """A column's cells as indexes into its distinct dates and clock times."""

    date: np.ndarray
    dates: list[str]
    clock: np.ndarray
    clocks: list[Clock]
    end_dates: list[str]  # those on which ranges end

    def field(self, name: str) -> np.ndarray:
        """Return one field of ``Clock`` for each row."""
        return np.array([getattr(clock, name) for clock in self.clocks])[self.clock]


def split_date(cell: str) -> tuple[str, str] | None:
    """Return the date that a cell starts with, and the rest; None if it starts with none."""
    match = _STARTS_WITH_DATE.fullmatch(" ".join(cell.split()))
    return (match[1], match[2]) if match and date_readings(match[1]) else None


def date_readings(text: str) -> dict[str, int]:
    """Return the midnight that a date means in each order of day, month and year that fits."""
    parts = re.findall(r"\d+|[^\W\d年月日]+", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts) != 3:
        return {}
    orders = ["ymd"] if len(parts[0]) == 4 else ["dmy", "mdy"] + ["ymd"] * (len(parts[2]) == 2)
    if named := [index for index, part in enumerate(parts) if not part.isdigit()]:
        word = words(parts[named[0]])[0]
        month = [number for number, names in enumerate(_MONTHS.split(), 1) if re.match(names, word)]
        parts[named[0]] = str(month[0]) if month else "0"
        orders = [order for order in orders if order[named[0]] == "m"][:1]
    readings = {}
    for order in orders:
        try:
            year, month_number, day = (int(parts[order.index(letter)]) for letter in "ymd")
            year += 0 if year >= 100 else 2000 if year < 70 else 1900
            if 1900 < year < 2200:
                readings[order] = (date(year, month_number, day) - date(1970, 1, 1)).days * DAY
        except ValueError:
            continue
    if len(orders) == 1 and readings:  # it fits whatever order the other dates have
        return dict.fromkeys(("dmy", "mdy", "ymd"), readings[orders[0]])
    return readings


def read_clock(text: str) -> Clock:
    """Read a single time of day, with its zone if it has one."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return Clock()
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = round(float((match["second"] or "0").replace(",", ".")))
    if half := match["half"]:
        if hour > 12 and (hour > 23 or half.startswith("a")):  # 13:00 PM is plain enough
            return Clock()
        hour = hour % 12 + 12 * half.startswith("p")
    if hour > 25 or minute > 59 or second > 60:
        return Clock()
    return Clock(
        time=(hour * 3600 + minute * 60 + second) * 10**9,
        written=match["hour"] is not None,
        label=(match["label"] or "").upper(),
        marked=bool(match["mark"]) or match["twin"] == "b",
        twelve=bool(half),
        ending=bool(match["ending"]),
    )


def read_clocks(texts: list[str], *, dated: bool) -> list[Clock]:
    """Read a column's distinct times of day, each of which may be a range.

    After a date, ``00:00-01:00`` could end in an offset. It is a range if the column's
    ranges would mostly have one length.
    """
    texts = [abbreviated(unicodedata.normalize("NFKC", text)).lower().strip() for text in texts]
    ranges = [_RANGE.fullmatch(text) for text in texts]
    lengths = [
        (read_clock(match[3]).time - read_clock(match[1]).time) % DAY
        for match in ranges
        if match and match[2] == "-"
    ]
    usual = np.unique(lengths, return_counts=True)[1].max() if lengths else 0
    tight = not dated or (usual > 1 and usual > 0.6 * len(lengths))
    return [
        read_clock(match[1])._replace(ranged=True, end_label=read_clock(match[3] + match[4]).label)
        if match and (tight or match[2] != "-")
        else read_clock(text)
        for text, match in zip(texts, ranges, strict=True)
    ]


def read_stamps(codes: np.ndarray, cells: pa.Array) -> Stamps:
    """Split a column, given as ``Table.levels`` gives it. Cells with no date get the date ""."""
    end_dates = []
    if pc.all(pc.match_substring_regex(cells, _PLAIN_STAMP)).as_py():
        dates, rests = pc.utf8_slice_codeunits(cells, 0, 10), pc.utf8_slice_codeunits(cells, 10)
    else:
        parts = pc.extract_regex(pc.replace_substring_regex(cells, r"[\s\pZ]+", " "), _STAMP)
        dates, clocks, until, tails = (pc.fill_null(part, "") for part in parts.flatten())
        ends = pc.if_else(pc.equal(until, ""), "", pc.binary_join_element_wise("\n", tails, ""))
        end_dates = list(filter(None, pc.unique(until).to_pylist()))
        rests = pc.binary_join_element_wise(clocks, ends, "")
    dates, rests = dates.dictionary_encode(), rests.dictionary_encode()
    halves = [rest.partition("\n") for rest in rests.dictionary.to_pylist()]
    starts = read_clocks([start for start, _, _ in halves], dated=True)
    return Stamps(
        dates.indices.to_numpy()[codes],
        dates.dictionary.to_pylist(),
        rests.indices.to_numpy()[codes],
        [
            clock._replace(ranged=True, end_label=read_clock(end.lower()).label) if cut else clock
            for clock, (_, cut, end) in zip(starts, halves, strict=True)
        ],
        end_dates,
    )
