"""Find the columns that say when a row applies and when it was published."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from reserve_learning.names import find_name, listed, words
from reserve_learning.reading.numbers import is_gap, is_number
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.table import NoTableError, Table
from reserve_learning.reading.timestamps import date_readings, read_clocks, split_date
from reserve_learning.reading.timezones import DAY, label_in, read_label


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ALSO_PLACES = ("h", "hb", "sp", "tp", "min")
_PUBLISHED = _vocabulary(
    "issue issued issuance publish published publication posted released created creation "
    "generated evaluated submitted erstellt erstellungszeitpunkt veroffentlichung publicacion"
)
_REVISED = _vocabulary("run version vintage revision update updated modified lastchanged")
# A "forecast time" is the issue in some files, and the interval in others.
_PERHAPS = _vocabulary(
    "reference ref init initialization initialisation base origin made as asof execution report "
    "file load snapshot retrieved"
)
_FORECAST = _vocabulary("forecast forecasted fcst prediction prognose")
_INTERVAL = _vocabulary("interval target valid delivery")
_AUCTION = _vocabulary(
    "auction bid bids bidding tender gate deadline closure opens closes ausschreibung auktion"
)
DATED = ("stamp", "date", "number")


@dataclass
class TimeColumns:
    """The columns that make up a table's time, by position.

    Attributes:
        date: One column of dates or of whole stamps, or three of year, month and day.
        clock: The time of day, or the number of an hour or of a period, if it stands apart.
        part: The minute or the numbered interval within the hour.
        zone: Each row's zone or offset.
        flag: Tells the two passes of a repeated hour apart.
        issued: When the row was published.
        issued_clock: Its time of day, if that stands apart.
        local: The same stamps on the local clock, if ``date`` is in UTC.
        kinds: What each column that has to do with time holds; none of them is a series.
    """

    date: list[int]
    clock: int | None = None
    part: int | None = None
    zone: int | None = None
    flag: int | None = None
    issued: int | None = None
    issued_clock: int | None = None
    local: int | None = None
    kinds: dict[int, str] = field(default_factory=dict)

    @property
    def used(self) -> list[int]:
        return [*self.date, *(each for each in (self.clock, self.part) if each is not None)]


def find_time_columns(table: Table, options: Options) -> TimeColumns:
    """Choose the most telling time: with a zone before without, a start before an end."""
    picked = [
        table.names.index(find_name(name, table.names, where=table.where, partial=True))
        for name in as_list(options.time)
    ]
    samples = [table.sample(column) for column in range(len(table.names))]
    kinds, zone = {}, options.timezone
    for i, (name, sample) in enumerate(zip(table.names, samples, strict=True)):
        if kind := kind_of_column(name, sample, first=i == 0, picked=i in picked, timezone=zone):
            kinds[i] = kind
    if len(table) == 1 and "stamp" in kinds.values():  # a lone interval may start at midnight
        kinds |= {i: "stamp" for i in kinds if kinds[i] == "date" and ":" in samples[i][0]}

    events = [i for i in _other_events(table, kinds) if i not in picked]
    issued = _find_issue_columns(table, {i: kinds[i] for i in kinds if i not in events})

    def having(*wanted: str) -> list[int]:
        return [i for i in picked or kinds if kinds.get(i) in wanted and i not in events]

    def rank(column: int) -> tuple[bool, int, int, int]:
        header, first = heading(table, column), split_date(samples[column][0])
        label = label_in(header, zone)
        in_cells = bool(first and read_clocks([first[1]], dated=True)[0].label)
        zoned = 0 if in_cells or (label and label.zone.startswith("UTC")) else 1 if label else 2
        edge = ("start", None, "end").index(edge_named(header))
        return column in issued, zoned, edge, -round(np.log2(len(set(samples[column]))))

    issue_clocks = [i for i in kinds if kinds[i] == "clock" and _names_an_issue(table.names[i])]
    parts = [*having("year")[:1], *having("month")[:1], *having("day")[:1]]
    stamps = sorted(having("stamp"), key=rank)
    dates = sorted(having("date"), key=issued.__contains__)[:1] or (
        parts if len(parts) == 3 else []
    )
    counts = sorted(having("number"), key=issued.__contains__)[:1]
    if counts and not stamps and not dates:
        whole_days = all(len(cell) == 5 for cell in samples[counts[0]])
        stamps, dates = ([], counts) if whole_days else (counts, [])
    clocks = [i for i in having("clock") if picked or not issued or i not in issue_clocks]
    clocks = sorted(clocks, key=rank) or having("hour") or having("period")
    clocks = clocks or [i for i in issue_clocks if dates and dates[0] in issued]
    if stamps and not (stamps[0] in issued and dates and dates[0] not in issued):
        twins = [
            i
            for i in stamps[1:]
            if i not in issued
            and rank(i)[2] == rank(stamps[0])[2]
            and not _header_words(table.names[i]) & {"utc", "gmt"}
        ]
        found = TimeColumns(stamps[:1], local=twins[0] if twins else None)
    elif dates:
        beside = dates[-1] + 1
        unknown = beside not in kinds and (not clocks or clocks[0] == beside + 1)
        if (unknown or not clocks) and (kind := _counts_through_days(table, dates[-1], beside)):
            kinds[beside], clocks = kind, clocks or [beside]
        found = TimeColumns(dates, clocks[0] if clocks else None)
        if clocks and kinds[clocks[0]] == "hour":
            found.part = next(iter(having("minute") or having("period")), None)
    else:
        raise NoTableError(
            f"{table.where}: found no column of dates among {listed(table.names, most=12)}. A "
            "series file has a row for each interval, with a time such as 2024-03-31 14:00. If "
            f"one of these columns holds it, {options.hint('time', '[DATE,HOUR]')}."
        )
    found.kinds = {
        column: kind
        for column, kind in kinds.items()
        if column in found.used or table.names[column].lower() not in _ALSO_PLACES
    }
    found.zone = next((i for i, kind in kinds.items() if kind == "zone"), None)
    found.flag = next((i for i, kind in kinds.items() if kind == "flag"), None)
    found.issued = next((i for i in issued if i not in found.date), None)
    if found.issued is not None and kinds[found.issued] == "date":
        found.issued_clock = next((i for i in issue_clocks if i != found.clock), None)
    return found


_START = _vocabulary(
    "start starting begin beginning from von anfang beginn debut inicio desde inizio hb"
)
_END = _vocabulary("end ending ended to until bis ende fin hasta einde slut koniec he")
_COUNTS = {
    "year": _vocabulary("year yr yyyy jahr annee ano anno"),
    "month": _vocabulary("month monat mois mes mese"),
    "day": _vocabulary("day tag jour dia giorno"),
    "hour": _vocabulary(
        "hour hours hr he hb h stunde heure heures hora ora uur godz godzina hodina tunti timme"
    ),
    "minute": _vocabulary("minute minutes min"),
    "period": _vocabulary("period periode periodo interval sp isp ptu pte quarter tp"),
    "week": _vocabulary("week weekday dow"),
}
_TIME = _vocabulary(
    "time date datetime timestamp stamp epoch unix dt ts datum zeit uhrzeit zeitstempel fecha data"
)
_FILLER = _vocabulary(
    "of the at number no num id index settlement delivery trading trade market opr oper "
    "operating operation local utc gmt est cst pst ept cpt cet cest forecast half "
    "hhmm hh mm mi yyyymmdd"
)
_GLUED = re.compile(
    "interval|period|hour|date|timestamp|time|start(?:ing)?|beginning|end(?:ing)?|settlement"
    "|delivery|trading|publish|update|run|last|utc|gmt"
)
_CLOCK = re.compile(
    r"(?i)\d\d?[ab]?[:h]\d\d.*|\d\d?(?:\.\d\d)?\s?[-\u2013]\s?\d\d?(?:\.\d\d)?|\d\d?\s?[ap]m"
)
_COUNT = re.compile(r"(?i)(?:he?|hour)? ?(\d{1,4})(?:[.,]0+)? ?(?:[*abx]|dst)?")
# Japanese, Chinese and Korean set no spaces between words.
_UNSPACED = {
    "date": "日付|年月日|日期|날짜|일자",
    "time": "時間帯|時間|時刻|日時|时间|时刻|시간|시각|일시",
    "period": "コマ|时段|時段",
    "start": "自|開始|开始|起始|시작",
    "end": "至|終了|结束|結束|截止|종료",
    "issue": "更新|発表|作成|发布|發布|起报|발표",
}


def _header_words(header: str) -> set[str]:
    """Split a header into words, also where capitals run together, as in INTERVALENDTIME."""
    if not header.isascii():
        bare = re.sub(r"[(\[].*?[)\]]|[\W_]", "", unicodedata.normalize("NFKC", header))
        if re.fullmatch(f"(?:{'|'.join(_UNSPACED.values())})+", bare):
            return {word for word, pattern in _UNSPACED.items() if re.search(pattern, bare)}
    parts = [(word, _GLUED.findall(word)) for word in words(header)]
    return {part for word, found in parts for part in (found if "".join(found) == word else [word])}


def heading(table: Table, column: int) -> str:
    """Return all that the header rows say about a column."""
    return f"{table.names[column]} {table.hints[column]}".strip()


def edge_named(header: str) -> str | None:
    """Return ``start`` or ``end`` if a header says which edge of the interval it gives."""
    said = _header_words(header)
    return "start" if said & _START else "end" if said & _END else None


def _names_only_time(said: set[str]) -> bool:
    """Tell whether a header's words are those of a plain time, as in ``Delivery date (UTC)``."""
    return bool(said & _TIME) and said <= _TIME | _FILLER | _START | _END


def kind_of_column(
    name: str, sample: list[str], *, first: bool, picked: bool = False, timezone: str | None = None
) -> str | None:
    """Class a column by its header and some of its cells; None if it says nothing about time.

    The kinds are ``stamp`` (a date with its time), ``date``, ``number`` (Unix or spreadsheet
    time), ``clock``, ``zone``, ``flag`` (of a repeated hour), and counts such as ``hour``.
    """
    cells = [cell for cell in sample if not is_gap(cell)]
    if not cells:
        return None
    said = _header_words(name)
    timely = picked or _names_only_time(said)
    numbers = [cell for cell in cells[:: len(cells) // 20 + 1] if is_number(cell)]
    numeric = 2 * len(numbers) > len(cells[:: len(cells) // 20 + 1])
    if not numeric or timely or first or said & _COUNTS["day"]:
        rests = [found[1] for cell in cells if (found := split_date(cell))]
        if 3 * len(rests) > len(cells) or (first and rests and not numbers):
            clocks = read_clocks(list(set(rests)), dated=True)
            midnights = all(clock.time == 0 and not clock.ranged for clock in clocks)
            return "date" if midnights else "stamp"
    if (
        numeric
        and timely
        and all(re.fullmatch(r"[2-7]\d{4}([.,]\d+)?|1\d{9}(\d{3})?(\.\d+)?", c) for c in numbers)
    ):
        return "number"
    if numeric and said & _TIME and all(re.fullmatch(r"1\d{9}(\d{3})?", c) for c in numbers):
        return "number"  # a Unix time, such as issue_time
    if not numeric and 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) > len(cells):
        return "clock"
    an_edge = len(said) == 1 and said <= _START | _END
    if numeric and _is_clock_in_digits(cells, an_edge or bool(said & {"hh", "hhmm"})):
        return "clock"
    if said & {"dst", "repeated", "daylight"} and len(set(cells)) <= 3:
        return "flag"
    if re.search(r"(?i)time.?zone|\btz\b|zeitzone|offset", name) and read_label(
        _as_offset(cells[0]), timezone
    ):
        return "zone"
    return _counting_kind(said, cells, timely)


def _is_clock_in_digits(cells: list[str], named: bool) -> bool:
    """Recognise times such as 0030 and 2330, also where a spreadsheet has dropped the zeros."""
    digits = [cell for cell in cells if re.fullmatch(r"\d{1,4}", cell, re.ASCII)]
    counts = {int(cell) for cell in digits}
    if len(digits) < len(cells) - 2 or not counts or max(counts) > 2400:
        return False
    if any(count % 100 >= 60 or count % 5 for count in counts):
        return False
    padded = {len(cell) for cell in digits} == {4} and 0 <= min(counts) < 1000 and len(counts) > 2
    whole_day = len({count // 100 for count in counts}) >= 24 and len(counts) >= 40
    return padded or whole_day or (named and max(counts) > 25)


def _counts_through_days(table: Table, date: int, column: int) -> str | None:
    """Class a column, whatever its header, that numbers the hours or periods of each date."""
    if column >= len(table.names):
        return None
    cells = table.levels(column)[1][:400].to_pylist()
    counts = {int(cell) for cell in cells if cell.isascii() and cell.isdigit()}
    whole_days = len(table) >= 23 * len(table.levels(date)[1]) // 2
    if whole_days and len(counts) >= 23 and counts - {0} == set(range(1, max(counts) + 1)):
        return "hour" if max(counts) <= 25 else "period" if max(counts) <= 300 else None
    return None


def _as_offset(cell: str) -> str:
    return f"+{cell}" if cell[:1].isdigit() else cell


def _counting_kind(said: set[str], cells: list[str], timely: bool) -> str | None:
    """Class a column of small whole numbers by its header, as for ``Hour Ending``."""
    kinds = [kind for kind, names in _COUNTS.items() if said & names]
    known = _FILLER | _START | _END | _TIME | frozenset().union(*_COUNTS.values())
    if not timely and not (kinds and said <= known):
        return None
    counts = [int(match[1]) for cell in cells if (match := _COUNT.fullmatch(cell))]
    if 2 * len(counts) <= len(cells):
        dotted = sum(bool(re.fullmatch(r"[012]?\d\.[0-5][05]", cell)) for cell in cells)
        return "clock" if 2 * dotted > len(cells) else None
    counts = counts[:-1] if len(counts) > 3 else counts  # the last may be a total
    kind = "period" if "half" in said else "hour" if "hour" in kinds or not kinds else kinds[0]
    if kind == "hour" and max(counts) > 25:
        if all(count <= 2400 and count % 100 < 60 and count % 5 == 0 for count in counts):
            return "clock"
        kind = "period" if timely else kind
    if kind == "hour" and any(re.fullmatch(r"\d\d?\.[1-5][05]", cell) for cell in cells):
        return "clock"
    most = {"year": 2200, "month": 12, "day": 366, "hour": 25, "minute": 60, "week": 53}
    return kind if max(counts) <= most.get(kind, 300) else None


def _names_an_issue(header: str) -> bool:
    """Tell whether a header can only mean a time of publication."""
    return bool(_header_words(header) & (_PUBLISHED | _REVISED))


def _other_events(table: Table, kinds: dict[int, str]) -> list[int]:
    """List the columns that date something other than a row or its issue, such as its auction."""
    dated = [i for i in kinds if kinds[i] in DATED and not _names_an_issue(table.names[i])]
    said = {i: _header_words(table.names[i]) for i in dated}
    auctions = [i for i in dated if said[i] & _AUCTION]
    days = [
        i
        for i in dated
        if kinds[i] == "date"
        and i not in auctions
        and (_names_only_time(said[i] - {"day", "tag"} | {"date"}) or said[i] & _INTERVAL)
    ]
    earlier = [
        i
        for i in dated
        if kinds[i] == "stamp"
        and not _names_only_time(said[i] | {"time"})
        and not said[i] & (_INTERVAL | _PERHAPS | _FORECAST)
        and any(_is_before(table, i, day, by=DAY // 2) for day in days)
    ]
    return sorted({*auctions, *earlier}) if len(auctions) < len(dated) else []


def _find_issue_columns(table: Table, kinds: dict[int, str]) -> list[int]:
    """List the columns with times of publication, the most telling first."""
    said = {i: _header_words(table.names[i]) for i in kinds}
    dated = [i for i in kinds if kinds[i] in ("stamp", "date")]
    issues = [i for i in kinds if kinds[i] in DATED and _names_an_issue(table.names[i])]

    def doubt(column: int) -> float:
        if edge_named(table.names[column]) or said[column] & _INTERVAL:
            return -1
        if said[column] & (_PERHAPS | _FORECAST):
            return 2 if said[column] & _PERHAPS else 1
        return 0 if _names_only_time(said[column]) else 0.5

    rest = sorted(set(dated) - set(issues), key=lambda i: (doubt(i), kinds[i] != "stamp", i))
    clocks = [i for i in kinds if kinds[i] in ("clock", "hour", "period")]
    rest = [i for i in rest if kinds[i] == "stamp" or clocks or doubt(i) >= 1]
    for column in (i for i in rest[1:] if doubt(i) >= 0):
        main = [rest[0], *(clocks[:1] if kinds[rest[0]] == "date" else [])]
        if doubt(column) < 1:  # its header says nothing, so the rows must show it
            if kinds[column] == kinds[rest[0]] and _overlap(table, main, column):
                swapped = doubt(rest[0]) == doubt(column) and _is_before(table, rest[0], column)
                issues.append(rest[0] if swapped else column)
        elif _varies_apart(table, main, column, kinds[column] == "stamp"):
            alike = doubt(rest[0]) >= 0 and kinds[rest[0]] == kinds[column]
            swapped = alike and _is_before(table, rest[0], column)
            issues.append(rest[0] if swapped else column)
        elif doubt(rest[0]) < 0 and kinds[column] == kinds[rest[0]] == "stamp":
            clock = [label_in(table.names[i], None) for i in (column, rest[0])]
            if clock[0] == clock[1] and "local" not in said[column] | said[rest[0]]:
                issues += [column] * _is_before(table, column, rest[0])  # at a fixed lead
    return sorted(
        issues,
        key=lambda i: (
            kinds[i] == "date" and not said[i] & _PUBLISHED,
            not said[i] & _PUBLISHED,
            bool(said[i] & _REVISED),
            not said[i] & {"utc", "gmt"},
        ),
    )


def _varies_apart(table: Table, main: list[int], column: int, is_stamp: bool) -> bool:
    """Tell whether an interval has several of a column's times, or such a time has several."""
    codes = pd.DataFrame({i: table.levels(i)[0] for i in (*main, column)}).drop_duplicates()
    several_issues = len(codes) > 1.1 * len(codes[main].drop_duplicates()) + 1
    return several_issues or (is_stamp and len(codes) > 1.5 * codes[column].nunique())


def _overlap(table: Table, main: list[int], column: int) -> bool:
    """Tell whether an interval has several of a column's times, and such a time has several."""
    return _varies_apart(table, main, column, False) and _varies_apart(
        table, [column], main[0], False
    )


def _is_before(table: Table, one: int, other: int, by: int = 0) -> bool:
    """Tell whether one column's times are mostly earlier than another's, by more than ``by``."""
    rows = range(0, len(table), len(table) // 50 + 1)
    signs = []
    for cells in zip(table.cells(one, rows), table.cells(other, rows), strict=True):
        first, second = map(split_date, cells)
        if first and second:
            clocks = read_clocks([first[1], second[1]], dated=True)
            days = date_readings(first[0]), date_readings(second[0])
            leads = [days[1][order] - days[0][order] for order in days[0] if order in days[1]]
            if leads and clocks[0].label == clocks[1].label:
                signs.append(np.sign(min(leads, key=abs) + clocks[1].time - clocks[0].time - by))
    return bool(signs) and bool(np.mean(signs) > 0)
