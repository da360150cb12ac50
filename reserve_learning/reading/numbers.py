"""Read numbers in any common spelling, tell gaps from mistakes, and convert units to MW."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reserve_learning.errors import InputError
from reserve_learning.reading import steps
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.table import Table, as_text
from reserve_learning.reading.timezones import HOUR

YES = frozenset(("y", "yes", "true", "t", "1", "ja", "oui"))
NO = frozenset(("n", "no", "false", "f", "0", "nein", "non"))

_MARKS = {".": "point", ",": "comma"}
_GAP = re.compile(
    r"[-\u2010-\u2015.?*/_ ]*|n[./ ]?[aedv]\.?|k\.? ?a\.?|s/?[do]|-?nan|nat|null|none|nil|missing"
    r"|<na>|\\n|no data|not available|unavailable|#[^\d\s][\w/]*[!?]?|#+|#n/a n/a"
)
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|∞)")
_TYPED_UNIT = re.compile(r"[$€£]|(?:eur|usd|gbp)|/ ?mwh?(?:/h)?$|mw$")
_SUMMARY = re.compile(
    r"(?i)\W*(?:(?:grand|sub|daily|monthly)[ -]?)?(?:totals?|totale|totaal|sum|summe|somme|suma"
    r"|gesamt|average|avg|mean|mittelwert|moyenne|min|max|minimum|maximum|peak|count)\b"
)
_UNIT = re.compile(r"(?i)(?<![a-z/])(?<!/ )(?<!per[ _])(万k|[kmg])w(h(?!/h))?(?:h/h)?(?![a-z])")
_SPELT_OUT = re.compile(r"(?i)(k(?=ilo)|m(?=ega)|g(?=iga))\w{3}watts?(?:[ -]?(h)ours?)?")
_PREFIXES = {"k": 1e-3, "M": 1.0, "万k": 10.0, "G": 1e3}


def _grammar(mark: str) -> str:
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?$"


def _proof(mark: str) -> str:
    """Match the numbers that can be read only with this decimal mark."""
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    return (
        rf"^[^\d.,]*(?:\d*{point}(?:\d{{1,2}}|\d{{4,}}|\d+[eE][+-]?\d+)"
        rf"|(?:0?|\d{{4,}}|\d[\d{group}]*[^\d{point}]\d{{3}}){point}\d+"
        rf"|\d{{1,3}}(?:{group}\d{{2,3}})+{group}\d{{3}})[^\d.,]*$"
    )


_NUMBER = {mark: re.compile(_grammar(mark), re.ASCII) for mark in ".,"}
_PROOF = {mark: re.compile(_proof(mark)) for mark in ".,"}
_EITHER = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*$"


def _plain(cell: str) -> str:
    """Undo typography, a unit typed beside the number, and an accountant's minus."""
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2019", "'").strip()
    text = re.sub("^[\u2212\u2013-] ?", "-", _TYPED_UNIT.sub("", text).strip().lstrip("'"))
    if match := re.fullmatch(r'\((.+)\)|(.*\d)-|="(.*)"', text):
        return match[3] or f"-{match[1] or match[2]}"
    return text


def is_gap(cell: str) -> bool:
    """Tell whether a cell is blank, or one of the usual ways to say that a value is missing."""
    return bool(_GAP.fullmatch(cell.strip().lower()))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    if _NUMBER["."].match(cell):
        return True
    text = _plain(cell)
    return any(pattern.fullmatch(text) for pattern in (*_NUMBER.values(), _INFINITY))


def is_summary(cell: str) -> bool:
    """Tell whether a cell labels a row of totals or averages."""
    return bool(_SUMMARY.match(cell))


def with_flags_as_numbers(table: Table) -> Table:
    """Turn columns of yes and no, or true and false, into 1 and 0."""
    columns = list(table.columns)
    for column in range(len(columns)):
        if not {cell.lower() for cell in table.sample(column)} & (YES | NO) - {"0", "1"}:
            continue
        codes, levels = table.levels(column)
        cells = [cell.lower() for cell in levels.to_pylist()]
        if all(cell in YES | NO or is_gap(cell) for cell in cells):
            digits = ["1" if cell in YES else "0" if cell in NO else None for cell in cells]
            columns[column] = pa.chunked_array([pa.array(digits, pa.string()).take(codes)])
    return dataclasses.replace(table, columns=columns)


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy().copy()


class NumberReader:
    """Reads the numeric columns of a table.

    A column's decimal mark is the one that its own cells prove, else the one that the table's
    other numeric columns prove, else that of training, else the one that the kind of file implies.
    """

    def __init__(
        self, table: Table, numeric: Iterable[int], options: Options, notes: list[str]
    ) -> None:
        self._table, self._options, self._notes = table, options, notes
        self._texts = [i for i in numeric if pa.types.is_string(table.columns[i].type)]
        self._marks: dict[int, str] = {}
        self._gaps = {word.strip().lower() for word in as_list(options.missing)}

    def read(
        self, column: int, rows: np.ndarray | None = None, *, strict: bool = True
    ) -> np.ndarray:
        """Return floats, with NaN for a gap. If ``strict``, any other non-number is an error."""
        cells = self._table.columns[column]
        cells = cells if rows is None else cells.take(rows)
        if not pa.types.is_string(cells.type):
            values = _floats(cells)
        else:
            values = self._parse(cells, column, rows, strict)
        if codes := [float(word) for word in self._gaps if re.fullmatch(r"-?\d+\.?\d*", word)]:
            values[np.isin(values, codes)] = np.nan
        return values

    def _parse(
        self, cells: pa.ChunkedArray, column: int, rows: np.ndarray | None, strict: bool
    ) -> np.ndarray:
        if column not in self._marks:
            self._marks[column] = self._mark(column)
        mark = self._marks[column]
        if mark == ".":
            try:
                return _floats(cells)
            except pa.ArrowInvalid:
                pass
        cells = as_text(cells)
        regular = pc.match_substring_regex(cells, _grammar(mark))
        digits = pc.if_else(regular, cells, None)
        for sign in "., '".replace(mark, ""):
            digits = pc.replace_substring(digits, sign, "")
        values = _floats(pc.replace_substring(digits, ",", "."))
        others = np.flatnonzero(~regular.to_numpy())
        odd = cells.filter(pc.invert(regular))
        distinct = pc.unique(odd)
        codes = pc.index_in(odd, distinct).to_numpy()
        read = np.empty(len(distinct))
        for code, cell in enumerate(distinct.to_pylist()):
            if (value := self._irregular(cell, mark)) is None and strict:
                row = others[np.argmax(codes == code)]
                raise InputError(self._complaint(cell, column, row if rows is None else rows[row]))
            read[code] = np.nan if value is None else value
        values[others] = read[codes]
        return values

    def _irregular(self, cell: str, mark: str) -> float | None:
        if is_gap(cell) or cell.lower() in self._gaps:
            return np.nan
        text = _plain(cell)
        if _INFINITY.fullmatch(text):
            return float(text.replace("∞", "inf"))
        # A spreadsheet's true numbers are spelt with a point, whatever its text cells use.
        for each in mark if self._table.separator else (mark, "."):
            if _NUMBER[each].match(text):
                return float(re.sub(rf"[^\de+\-{each}]", "", text).replace(",", "."))
        return None

    def _complaint(self, cell: str, column: int, row: int) -> str:
        start = f"{self._table.place(row)}: '{cell[:60]}' in column '{self._table.names[column]}'"
        if is_number(cell):
            return (
                f"{start} has another decimal mark than '{self._marks[column]}'. Correct it, or "
                f"{self._options.hint('decimal', _MARKS['.,'.replace(self._marks[column], '')])}."
            )
        if self._options.scope != "data":
            return f"{start} is not a number. Correct it."
        hint = self._options.hint("missing", "[WORD]")
        return f"{start} is not a number. Correct it; if it stands for a gap, {hint}."

    def _mark(self, column: int) -> str:
        options = self._options
        if mark := options.decimal or self._proven([column]):
            # A spreadsheet's true numbers are spelt with a point, whatever its text cells use.
            if options.decimal or self._table.separator or mark == ",":
                options.shown("decimal", _MARKS[mark])
            return mark
        if not self._first(column, _EITHER):
            return "."
        known = next((m for m in _MARKS if _MARKS[m] == options.known.get("decimal")), None)
        mark = self._shared_mark or known or self._implied_mark
        options.shown("decimal", _MARKS[mark])
        return mark

    def _first(self, column: int, pattern: str) -> list[int]:
        found = pc.match_substring_regex(self._table.columns[column], pattern)
        return [row for row in [pc.index(found, True).as_py()] if row >= 0]

    def _proven(self, columns: list[int]) -> str | None:
        sample = [cell for column in columns for cell in self._table.sample(column)]
        votes = {mark: sum(bool(_PROOF[mark].match(c)) for c in sample) for mark in ",."}
        if not any(votes.values()):
            votes = {m: sum(len(self._first(i, _proof(m))) for i in columns) for m in ",."}
        if votes[","] and not self._table.separator:
            return ","
        if all(votes.values()) and len(columns) > 1:
            return None
        return max(votes, key=votes.__getitem__) if any(votes.values()) else None

    @cached_property
    def _shared_mark(self) -> str | None:
        return self._proven(self._texts)

    @cached_property
    def _implied_mark(self) -> str:
        """Settle numbers such as 1.234, of which nothing in the table proves the meaning."""
        table = self._table
        column, row = next((i, row) for i in self._texts for row in self._first(i, _EITHER))
        cell = table.cells(column, [row])[0]
        sign, other = (".", ",") if "." in cell else (",", ".")
        dotted_dates = any(re.match(r"\d\d?\.\d\d?\.\d\d", each) for each in table.row(row))
        if sign == "." and (
            table.separator == "," or (table.separator != ";" and not dotted_dates)
        ):
            return "."
        # No way of writing decimals gives both 1.060 and 990 in one column.
        grouped = any(
            self._first(i, r"[.,]\d\d0$") and self._first(i, r"^-?[1-9]\d\d$") for i in self._texts
        )
        hint = self._options.hint("decimal", "comma" if sign == "," else "point")
        if grouped or (table.separator == "," and not dotted_dates):
            self._notes.append(
                f"{table.where}: read '{cell}' as {cell.replace(sign, '')}; if '{sign}' is the "
                f"decimal mark, {hint}."
            )
            return other
        raise InputError(
            f"{table.place(row)}: '{cell}' in column '{table.names[column]}' is ambiguous: "
            f"'{sign}' may be the decimal mark or separate thousands. To say which the decimal "
            f"mark is, {self._options.hint('decimal', 'comma or point')}."
        )


def unit_in(header: str) -> str | None:
    """Return the unit of power or energy that a header names. A price per MWh has none.

    >>> unit_in("Wind [MWh]"), unit_in("load_kw"), unit_in("Price (EUR/MWh)")
    ('MWh', 'kW', None)
    """
    header = _SPELT_OUT.sub(r"\1w\2", header)
    found = _UNIT.findall(re.sub(r"(?<=[a-z])(?=[MG]Wh?\b)", " ", header))
    if not found:
        return None
    prefix, hours = found[-1]
    return f"{prefix.upper().replace('K', 'k')}W{hours.lower()}"


def megawatts_per(unit: str, times: np.ndarray, values: np.ndarray, step: int | None) -> np.ndarray:
    """Return the mean MW that one ``unit`` stands for in each of these sorted intervals.

    ``step`` is the length of a lone interval, if it is known.
    """
    factors = np.full(len(times), _PREFIXES[unit.partition("W")[0]])
    if not unit.endswith("h") or not len(times):
        return factors
    lengths = steps.durations(times, steps.usual_step(times) or step or HOUR)
    # A few rows at another step. Wider ones may be gaps, so their energies have to show it.
    distances, sizes = np.diff(times), np.abs(values)
    edges = np.flatnonzero(np.diff(distances, prepend=0, append=0))
    for first, end in pairwise(edges.tolist()):
        own, usual = int(distances[first]), lengths[first]
        at_an_end = first == 0 or end == len(distances)
        if own == usual or HOUR % own:
            continue
        rows = slice(first, end + (end == len(distances)))
        beside = np.r_[sizes[max(first - 2, 0) : first], sizes[rows.stop : rows.stop + 2]]
        if (end - first > 1 or at_an_end) and len(beside):
            ratio = np.sqrt(own / usual)
            larger = np.median(sizes[rows]) > ratio * np.median(beside)
            if larger if own > usual else own >= HOUR // 12:
                lengths[rows] = own
    return factors * HOUR / lengths
