"""Tell from its header and its cells what a column says about time: a date, an hour, a zone."""

import re
import unicodedata

from reserve_learning.names import words
from reserve_learning.reading.cells.numbers import is_gap, is_number
from reserve_learning.reading.cells.raw_table import Table
from reserve_learning.reading.cells.timestamps import read_clocks, split_date
from reserve_learning.reading.cells.zone_labels import read_label


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_START = vocabulary(
    "start starting begin beginning from von anfang beginn debut inicio desde inizio hb"
)
_END = vocabulary("end ending ended to until bis ende fin hasta einde slut koniec he")
_COUNTS = {
    "year": vocabulary("year yr yyyy jahr annee ano anno"),
    "month": vocabulary("month monat mois mes mese"),
    "day": vocabulary("day tag jour dia giorno"),
    "hour": vocabulary(
        "hour hours hr he hb h stunde heure heures hora ora uur godz godzina hodina tunti timme"
    ),
    "minute": vocabulary("minute minutes min"),
    "period": vocabulary("period periode periodo interval sp isp ptu pte quarter tp"),
    "week": vocabulary("week weekday dow"),
}
_TIME = vocabulary(
    "time date datetime timestamp stamp epoch unix dt ts datum zeit uhrzeit zeitstempel fecha data"
)
_FILLER = vocabulary(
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


def header_words(header: str) -> set[str]:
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
    said = header_words(header)
    return "start" if said & _START else "end" if said & _END else None


def names_only_time(said: set[str]) -> bool:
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
    said = header_words(name)
    timely = picked or names_only_time(said)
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


def counts_through_days(table: Table, date: int, column: int) -> str | None:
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
