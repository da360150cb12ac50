"""Find the columns that say when a row applies, by their cells and their headers."""

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from reserve_learning.names import find_name, listed, words
from reserve_learning.reading.cells.numbers import is_gap, is_number
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.cells.timestamps import read_clocks, split_date
from reserve_learning.reading.cells.zone_labels import label_in, read_label
from reserve_learning.reading.options import Options, as_list


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_START = _vocabulary(
    "start starting begin beginning from von anfang beginn debut inicio desde inizio hb"
)
_END = _vocabulary("end ending ended to until bis ende fin hasta einde slut koniec he")
_ISSUE = _vocabulary(
    "issue issued publish published publication created creation update updated evaluated "
    "modified lastchanged run version vintage posted generated"
)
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
    "operating operation local utc gmt est cst pst ept cpt cet cest forecast half"
)
_GLUED = re.compile(
    "interval|period|hour|date|timestamp|time|start(?:ing)?|beginning|end(?:ing)?|settlement"
    "|delivery|trading|publish|update|run|last|utc|gmt"
)
_ALSO_PLACES = _vocabulary("h hb sp tp min")
_CLOCK = re.compile(
    r"(?i)\d\d?[ab]?[:h]\d\d.*|\d\d?(?:\.\d\d)?\s?[-\u2013]\s?\d\d?(?:\.\d\d)?|\d\d?\s?[ap]m"
)
_COUNT = re.compile(r"(?i)(?:he?|hour)? ?(\d{1,4})(?:[.,]0+)? ?(?:[*abx]|dst)?")
_HOUR_HEADER = re.compile(
    r"(?i)(?:he?|hr|hour|hour ending)?[ _]?(\d\d?(?::\d\d)?(?: ?- ?\d\d?(?::\d\d)?)?[*abx]?)h?"
)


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


def _words(header: str) -> set[str]:
    """Split a header into words, also where capitals run together, as in INTERVALENDTIME."""
    parts = [(word, _GLUED.findall(word)) for word in words(header)]
    return {part for word, found in parts for part in (found if "".join(found) == word else [word])}


def heading(table: Table, column: int) -> str:
    """Return all that the header rows say about a column."""
    return f"{table.names[column]} {table.hints[column]}".strip()


def edge_named(header: str) -> str | None:
    """Return ``start`` or ``end`` if a header says which edge of the interval it gives."""
    said = _words(header)
    return "start" if said & _START else "end" if said & _END else None


def find_time_columns(table: Table, options: Options) -> TimeColumns:
    """Choose the most telling time: with a zone before without, a start before an end."""
    picked = [
        table.names.index(find_name(name, table.names, where=table.where, partial=True))
        for name in as_list(options.time)
    ]
    samples = [table.sample(column) for column in range(len(table.names))]
    kinds = {
        column: kind
        for column, sample in enumerate(samples)
        if (kind := _kind(table.names[column], sample, column == 0, column in picked, options))
    }

    def having(*wanted: str) -> list[int]:
        return [i for i in picked or kinds if kinds.get(i) in wanted]

    def rank(column: int) -> tuple[bool, int, int, int]:
        header, first = heading(table, column), split_date(samples[column][0])
        label = label_in(header, options.timezone)
        in_cells = bool(first and read_clocks([first[1]], dated=True)[0].label)
        zoned = 0 if in_cells or (label and label.zone.startswith("UTC")) else 1 if label else 2
        edge = ("start", None, "end").index(edge_named(header))
        return column in issued, zoned, edge, -round(np.log2(len(set(samples[column]))))

    issued = [i for i in kinds if kinds[i] in ("stamp", "date") and _ISSUE & _words(table.names[i])]
    parts = [*having("year")[:1], *having("month")[:1], *having("day")[:1]]
    stamps = sorted(having("stamp"), key=rank)
    dates = sorted(having("date"), key=issued.__contains__)[:1] or (
        parts if len(parts) == 3 else []
    )
    if not stamps and not dates and (counts := having("number")[:1]):
        whole_days = all(len(cell) == 5 for cell in samples[counts[0]])
        stamps, dates = ([], counts) if whole_days else (counts, [])
    clocks = sorted(having("clock"), key=rank) or having("hour") or having("period")
    if stamps and not (stamps[0] in issued and dates and dates[0] not in issued):
        twins = [
            i
            for i in stamps[1:]
            if i not in issued
            and rank(i)[2] == rank(stamps[0])[2]
            and not _words(table.names[i]) & {"utc", "gmt"}
        ]
        found = TimeColumns(stamps[:1], local=twins[0] if twins else None)
    elif dates:
        beside = dates[-1] + 1
        if not clocks and (kind := _counts_through_days(table, dates[-1], beside)):
            kinds[beside], clocks = kind, [beside]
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
    return found


def _kind(name: str, sample: list[str], first: bool, picked: bool, options: Options) -> str | None:
    cells = [cell for cell in sample if not is_gap(cell)]
    if not cells:
        return None
    said = _words(name)
    timely = picked or (bool(said & _TIME) and said <= _TIME | _FILLER | _START | _END)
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
    if not numeric and 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) > len(cells):
        return "clock"
    if said & {"dst", "repeated", "daylight"} and len(set(cells)) <= 3:
        return "flag"
    if re.search(r"(?i)time.?zone|\btz\b|zeitzone|offset", name) and read_label(
        _as_offset(cells[0]), options.timezone
    ):
        return "zone"
    return _counting_kind(said, cells, timely)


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


def with_hours_in_rows(table: Table) -> Table:
    """Unfold a table with a row for each day and a column for each hour; leave others alone."""
    hours = {i: m[1] for i, name in enumerate(table.names) if (m := _HOUR_HEADER.fullmatch(name))}
    others = [i for i in range(len(table.names)) if i not in hours]
    if len(hours) < 23 or len(hours) > 100:
        return table
    for column in others:  # numbered series beside a time of day
        kind = _kind(table.names[column], table.sample(column), column == 0, False, Options())
        if kind in ("stamp", "number", "clock", "hour", "period"):
            return table
    ending = any(edge_named(re.sub(r"\d", " ", table.names[i])) == "end" for i in hours)
    # Daily totals and the like are no series.
    others = [i for i in others if i == 0 or not all(map(_is_amount, table.sample(i)))]
    rows = np.repeat(np.arange(len(table)), len(hours))
    place = np.tile(np.arange(len(hours)), len(table))
    cells = [chunk for i in hours for chunk in table.columns[i].cast(pa.string()).chunks]
    values = pa.chunked_array(cells).take(place * len(table) + rows)
    labels = pa.chunked_array([list(hours.values())]).take(place)
    unfolded = Table(
        [*(table.names[i] for i in others), "hour ending" if ending else "hour", "value"],
        [*(table.hints[i] for i in others), "", table.hints[min(hours)]],
        [*(table.columns[i].take(rows) for i in others), labels, values],
        table.separator,
        table.title,
        table.sources,
        table.source[rows],
        table.lines[rows],
        table.surplus[rows],
    )
    return unfolded.take(np.flatnonzero(values.is_valid().to_numpy()))


def _is_amount(cell: str) -> bool:
    return is_number(cell) and not split_date(cell)
