"""Find the series in a table: one to a column, or named by the cells of a long layout."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from reserve_learning.errors import InputError
from reserve_learning.names import (
    and_more,
    listed,
    name_key,
    role_of,
    without_role,
    without_units,
    words,
)
from reserve_learning.reading.cells.numbers import Numbers, is_gap, is_number, is_summary
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.cells.units import unit_in
from reserve_learning.reading.limits import check_limit
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.tables.headers import is_unit
from reserve_learning.reading.tables.workbooks import SHEET
from reserve_learning.reading.times.columns import (
    TimeColumns,
    find_time_columns,
    heading,
    with_hours_in_rows,
)
from reserve_learning.reading.times.interval_starts import Timeline
from reserve_learning.reading.times.issue_times import IssueTimes
from reserve_learning.reading.times.wall_clock import Written, read_written
from reserve_learning.reading.timezones import HOUR, NO_TIME

_NAMING = re.compile(
    r"\w*name|zone|area|region|series|node|location|variable|fuel|authority|respondent|site"
)
_NUMBERING = re.compile(r"(?:pt|geo|region)?id|code|zone|area|region|bus|node|site|series|unit")
_GENERIC = ("value", "values", "mw", "mwh", "quantity", "wert", "valor", "valeur")


@dataclass(frozen=True)
class Piece:
    """The part of one series that one table holds.

    Attributes:
        parts: What its name is made of: cells that name it, then perhaps its column.
        group: Its index into ``Layout.rows``.
    """

    parts: tuple[str, ...]
    layout: "Layout"
    group: int
    column: int
    unit: str | None

    @property
    def name(self) -> str:
        return " ".join(self.parts)


class Layout:
    """A table's rows with their times, and the series that it holds.

    Attributes:
        times: (n,) the UTC start of each row.
        has_issues: Whether the table says when its rows were published.
        rows: The rows of each group: of all series at once in a wide table, of one key in a long.
        zone: The local zone that the file shows, if any.
        reading: How the times were read, for the notes.
    """

    def __init__(self, table: Table, options: Options, notes: list[str]) -> None:
        table = with_hours_in_rows(table)
        if not len(table):
            raise NoTableError(f"{table.where}: has no values. Export it again.")
        when = find_time_columns(table, options)
        written = read_written(table, when, options)
        timed = np.flatnonzero(written.time != NO_TIME)
        whole = len(timed) == len(table)
        self.table = table if whole else table.take(timed)
        others = [i for i in range(len(table.names)) if i not in when.kinds]
        kinds = {column: _content(self.table, column, options) for column in others}
        if not whole:
            _check_timeless(
                table, written, when, [i for i in others if kinds[i] == "numbers"], notes
            )
            written = written.take(timed)
        table = self.table
        table.check_widths(notes)
        keys, group = _find_keys(table, written, kinds)
        values = _value_columns(table, kinds, keys)
        check_limit(table.where, "series", int(group.max()) + 1)
        self._numbers = Numbers(table, values, options, notes)
        self._shared: dict[int, np.ndarray] = {}
        self._issues = None if when.issued is None else IssueTimes(table, when, options)
        self._issued: np.ndarray | None = None
        self.has_issues, self._notes = self._issues is not None, notes
        runs = group * len(table.sources) + table.source if len(table.sources) > 1 else group
        if self._issues is not None and _is_reissued(written, runs):
            runs = _pair(runs, self._issues.codes)
        timeline = Timeline(
            table,
            when,
            written,
            runs,
            lambda rows: np.column_stack(
                [self._numbers.read(i, rows, strict=False) for i in values]
            ),
            options,
            notes,
        )
        self.times, self.zone, self.reading = timeline.read()
        # Beside times in UTC and on the local clock, one that names no zone is local too.
        local = (self.zone or options.timezone) if when.local is not None else None
        self._clock = local or timeline.clock or options.timezone or self.zone
        real = np.flatnonzero(self.times != NO_TIME)
        order = real[np.argsort(group[real], kind="stable")]
        self.rows = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        self._keys, self._values, self._kinds = keys, values, kinds
        self.ignored = [
            table.names[i] or f"column {i + 1}"
            for i in range(len(table.names))
            if i not in (*values, *when.used, *keys, when.zone, when.flag)
            and kinds.get(i) != "blank"
        ]

    def values(self, piece: Piece) -> np.ndarray:
        """Return the numbers in a piece's rows."""
        if len(self.rows) == 1:
            return self._numbers.read(piece.column)[self.rows[0]]
        if piece.column not in self._shared:
            self._shared[piece.column] = self._numbers.read(piece.column)
        return self._shared[piece.column][self.rows[piece.group]]

    def issued(self, piece: Piece) -> np.ndarray:
        """Return when a piece's rows were published, in UTC; ``NO_TIME`` where that is not said."""
        rows = self.rows[piece.group]
        if self._issues is None:
            return np.full(len(rows), NO_TIME)
        if self._issued is None:
            self._issued = self._issues.in_utc(self._clock or "UTC", self.times, self._notes)
        return self._issued[rows]

    def pieces(self) -> list[Piece]:
        """List the table's series."""
        table, keys, values, kinds = self.table, self._keys, self._values, self._kinds
        lone = len(values) == 1
        texts = [column for column in kinds if kinds[column] == "text"]
        if not keys and lone and name_key(without_units(table.names[values[0]])) in _GENERIC:
            keys = [i for i in texts if _names_series(table.names[i])][:1]
        units = [i for i in texts if {"unit", "units", "uom"} & set(words(table.names[i]))]
        declared = re.search(r"(?i)(?:\bin |\bunits?\W+|einheit\W+|[\[(])([kmg]wh?)\b", table.title)
        titled = unit_in(declared[1]) if declared else None
        pieces = []
        for group, rows in enumerate(self.rows):
            if not len(rows):
                raise NoTableError(f"{table.where}: has no rows of data. Export it again.")
            key = tuple(filter(None, (_key_cell(table, column, rows[0]) for column in keys)))
            unit = unit_in(table.cells(units[0], rows[:1])[0]) if units else None
            sides_only = not without_role(" ".join(key))
            for column in values:
                parts = key if lone and key and not sides_only else (*key, table.names[column])
                own = unit_in(heading(table, column)) or unit_in(" ".join(key))
                pieces.append(Piece(parts, self, group, column, unit or own or titled))
        return pieces


def _content(table: Table, column: int, options: Options) -> str:
    """Class a column as ``numbers``, ``text``, ``gaps`` or, with no header either, ``blank``."""
    gaps = {word.lower() for word in as_list(options.missing)}
    cells = {c for c in table.sample(column) if not is_gap(c) and c.lower() not in gaps}
    if len(cells) < 3:  # a sparse column, or one full of a single word
        distinct = table.levels(column)[1][:1000].to_pylist()
        cells = {c for c in distinct if not is_gap(c) and c.lower() not in gaps}
    if not cells:
        if _NAMING.fullmatch(name_key(table.names[column])) and table.sample(column):
            return "text"  # zones such as NA and NE
        return "gaps" if table.names[column] else "blank"
    if not pa.types.is_string(table.columns[column].type):
        return "numbers"
    numbers = sum(map(is_number, cells))
    # Numbers with a stray sign or word are broken numbers, to be refused and not passed over.
    broken = sum(
        bool(re.fullmatch(r"[<>~]? ?-?\d[\d.,]* ?(?:[kKmMgG][wW]h?|\*)", c)) for c in cells
    )
    return "numbers" if 2 * (numbers + broken) >= len(cells) else "text"


def _check_timeless(
    table: Table, written: Written, when: TimeColumns, numeric: list[int], notes: list[str]
) -> None:
    """Let rows without a time go only if they are blank, remarks, headers, totals or footers."""
    timeless = written.time == NO_TIME
    filled = np.zeros(len(table), dtype=bool)
    for cells in table.columns:
        filled |= cells.is_valid().to_numpy()
    last = np.full(len(table.sources), -1)
    np.maximum.at(last, table.source[~timeless], np.flatnonzero(~timeless))
    dropped = []
    for row in np.flatnonzero(timeless & filled).tolist():
        cells = table.row(row)
        if all(map(is_gap, cells)):
            continue
        time = " ".join(cells[column] for column in when.used).strip()
        amounts = [cells[column] for column in numeric if not is_gap(cells[column])]
        at_end = row > last[table.source[row]] >= 0 and not time[:1].isdigit()
        if not any(map(is_summary, cells)) and not at_end:
            if timeless.all() or any(map(is_number, amounts)):
                raise InputError(
                    f"{table.place(row)}: '{time[:60]}' in column "
                    f"{listed(table.names[column] for column in when.used)} is not a time. Write "
                    "it as in 2024-03-31 14:00, or remove the row."
                )
            same = all(name_key(cells[i]) == name_key(table.names[i]) for i in numeric)
            if not same and not all(is_unit(cell) or cell in table.title for cell in amounts):
                raise InputError(
                    f"{table.place(row)}: another table seems to start here, with other columns. "
                    "Put each table in a file of its own."
                )
        dropped.append(row)
    if timeless.all():
        raise NoTableError(f"{table.where}: has no rows of data. Export it again.")
    if dropped:
        text = " ".join(" ".join(table.row(dropped[0])).split())
        notes.append(
            f"{table.place(dropped[0])}: left out '{text[:40]}', which has no time"
            f"{and_more(len(dropped), 'such row')}."
        )


def _names_series(header: str) -> bool:
    said = words(header)
    return bool(said and _NAMING.fullmatch(said[-1]))


def _source_names(table: Table) -> list[str]:
    """Return what each source may add to the names of its series: its sheet, or its side."""
    if all(SHEET in source for source in table.sources):
        return [source.rpartition(SHEET)[2] for source in table.sources]
    return [role_of(Path(source).name) or "" for source in table.sources]


def _key_cell(table: Table, column: int, row: int) -> str:
    if column < 0:
        return _source_names(table)[table.source[row]]
    return " ".join(table.cells(column, [row])[0].split())


def _find_keys(
    table: Table, written: Written, kinds: dict[int, str]
) -> tuple[list[int], np.ndarray]:
    """Find the columns that tell apart the rows of one time, and number each row's key.

    The sheet or file that a row is from counts as column -1.
    """
    candidates = {
        column: _key_codes(table, column)
        for column, kind in kinds.items()
        if kind == "text" or (kind == "numbers" and _numbers_series(table, column))
    }
    if len(table.sources) > 1:
        candidates[-1] = pd.factorize(np.array(_source_names(table)))[0][table.source]
    candidates = {column: codes for column, codes in candidates.items() if codes.any()}
    group = np.zeros(len(table), dtype=np.int64)
    if not candidates:
        return [], group
    moment = _pair(_pair(written.date, pd.factorize(written.time)[0]), written.label)
    if written.within is not None:
        moment = _pair(moment, pd.factorize(written.within)[0])
    moments, crowd = int(moment.max()) + 1, int(np.bincount(moment).max())
    keys: list[int] = []
    while candidates:
        told_apart, scores = int(moment.max()) + 1, {}
        for column, codes in candidates.items():
            naming = column >= 0 and kinds[column] == "text" and _names_series(table.names[column])
            gain = int(_pair(moment, codes).max()) + 1 - told_apart
            telling = gain >= 0.2 * moments and codes.max() < 2 * crowd
            # A remark beside the repeated hour of a clock change is no key.
            telling &= gain > 1 or moments == 1 or role_of(_key_cell(table, column, 0)) is not None
            if telling or (naming and (gain or not keys)):
                text = column >= 0 and kinds[column] == "text"
                size = np.mean([len(cell) for cell in table.sample(column)]) if text else 0
                scores[column] = (gain, naming, text, -size)
        if not scores:
            break
        keys.append(max(scores, key=scores.__getitem__))
        codes = candidates.pop(keys[-1])
        moment, group = _pair(moment, codes), _pair(group, codes)
    return sorted(keys), pd.factorize(group)[0]  # in order of appearance


def _pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of two arrays of codes."""
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    if pairs.max() > 4 * len(pairs):
        return pd.factorize(pairs)[0]
    seen = np.zeros(pairs.max() + 1, dtype=bool)  # several times faster than hashing
    seen[pairs] = True
    return np.cumsum(seen)[pairs] - 1


def _key_codes(table: Table, column: int) -> np.ndarray:
    codes, cells = table.levels(column)
    return pd.factorize(
        np.array([name_key(cell).rstrip(".") for cell in cells.to_pylist()], object)
    )[0][codes]


def _numbers_series(table: Table, column: int) -> bool:
    """Tell whether a numeric column may hold identifiers, such as bus numbers."""
    said = words(table.names[column])
    named = bool(said and _NUMBERING.fullmatch(said[-1]))
    return named and all(cell.isalnum() for cell in table.sample(column))


def _value_columns(table: Table, kinds: dict[int, str], keys: list[int]) -> list[int]:
    values = [
        column
        for column, kind in kinds.items()
        if kind in ("numbers", "gaps")
        and table.names[column]
        and column not in keys
        and set(table.sample(column)) != {table.names[column]}  # a tag that the header has too
    ]
    measures = [
        column
        for column in values
        if not re.fullmatch(r"(?i)unnamed: \d+|index|(?:pt|geo)?id|.*[ _]id", table.names[column])
        or not all(cell.isdigit() for cell in table.sample(column))
    ]
    if keys:
        measures = [column for column in measures if not _numbers_series(table, column)]
        generic = [i for i in measures if name_key(without_units(table.names[i])) in _GENERIC]
        if len(generic) == 1 and not any(role_of(table.names[i]) for i in measures):
            return generic
    if not measures:
        raise NoTableError(
            f"{table.where}: has no column of numbers beside its time; its columns are "
            f"{listed(table.names, most=12)}. Add one for each series, with a name."
        )
    return measures


def _is_reissued(written: Written, runs: np.ndarray) -> bool:
    """Tell whether a series has a time more often than a clock change at night explains."""
    moment = _pair(_pair(_pair(written.date, pd.factorize(written.time)[0]), written.label), runs)
    if written.within is not None:
        moment = _pair(moment, pd.factorize(written.within)[0])
    return bool((np.bincount(moment)[moment] > 1 + (written.time <= 4 * HOUR)).any())
