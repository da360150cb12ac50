"""Find the series in a table, wide or long, and those that a user's picks stand for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reserve_learning.errors import InputError
from reserve_learning.names import find_name, listed, name_key, similar_names, without_role, words
from reserve_learning.reading import layout
from reserve_learning.reading.headers import numbered_names
from reserve_learning.reading.interval_starts import IntervalStarts, IssueTimes
from reserve_learning.reading.numbers import NumberReader, is_number, unit_in, with_flags_as_numbers
from reserve_learning.reading.options import Options, as_list, check_limit
from reserve_learning.reading.steps import own_starts
from reserve_learning.reading.table import NoTableError, Table
from reserve_learning.reading.time_columns import TimeColumns, find_time_columns, heading
from reserve_learning.reading.timezones import NO_TIME
from reserve_learning.reading.wall_clock import WallClock, read_wall_clock

Picks = str | int | Sequence[str | int] | Mapping[str, str | int]
SeriesByName = dict[str, list["SeriesPiece"]]
"""Series by name, each with its pieces in the order of the files."""


@dataclass(frozen=True)
class SeriesPiece:
    """The part of one series that one table holds.

    Attributes:
        parts: What its name is made of: cells that name it, then perhaps its column.
        group: Its index into ``TimedTable.rows``.
        alias: The widest place that a lone series lies in, if it is named after a narrower one.
    """

    parts: tuple[str, ...]
    timed: "TimedTable"
    group: int
    column: int
    unit: str | None
    alias: str | None = None

    @property
    def name(self) -> str:
        return " ".join(self.parts)

    @property
    def header(self) -> str:
        return self.timed.table.names[self.column]


class TimedTable:
    """A table's rows with their times, and the series that it holds.

    Attributes:
        times: (n,) the UTC start of each row.
        has_header: False if the columns are only numbered.
        has_issues: Whether the table says when its rows were published.
        narrowed: Whether ``Options.keep_all`` would give other series.
        rows: The rows of each group: of all series at once in a wide table, of one key in a long.
        zone: The local zone that the file shows, if any.
        reading: How the times were read, for the notes.
    """

    def __init__(self, table: Table, options: Options, notes: list[str]) -> None:
        table = layout.with_hours_in_rows(table)
        if not len(table):
            raise NoTableError(f"{table.where}: has no values. Export it again.")
        table = with_flags_as_numbers(table) if options.features else table
        when = find_time_columns(table, options)
        if when.clock is None and when.kinds[when.date[0]] != "stamp":
            whole, table = table, layout.with_blocks_of_products(table, options)
            when = when if table is whole else find_time_columns(table, options)
        table, written, kinds, self.narrowed = _rows_that_count(table, when, options, notes)
        self.table = table
        self.has_header = table.names != numbered_names(len(table.names))
        table.check_widths(notes)
        keys, group = layout.find_keys(table, written, kinds)
        values = layout.value_columns(table, kinds, keys)
        check_limit(table.where, "series", int(group.max()) + 1)
        self._numbers = NumberReader(table, values, options, notes)
        self._shared: dict[int, np.ndarray] = {}
        self._levels: dict[int, np.ndarray] | None = None
        self._issues = None if when.issued is None else IssueTimes(table, when, options)
        self._issued: np.ndarray | None = None
        self.has_issues, self._notes = self._issues is not None, notes
        runs = group * len(table.sources) + table.source if len(table.sources) > 1 else group
        if self._issues is not None and layout.is_reissued(written, runs):
            runs = layout.pair_codes(runs, self._issues.codes)

        def numbers(rows: np.ndarray) -> np.ndarray:
            return np.column_stack([self._numbers.read(i, rows, strict=False) for i in values])

        intervals = IntervalStarts(table, when, written, runs, numbers, options, notes)
        self.times, self.zone, self.reading = intervals.read()
        # Beside times in UTC and on the local clock, one that names no zone is local too.
        local = (self.zone or options.timezone) if when.local is not None else None
        self._clock = local or intervals.clock or options.timezone or self.zone
        self._marks_ends, self._local = intervals.marks_ends, options.timezone or self.zone or "UTC"
        real = np.flatnonzero(self.times != NO_TIME)
        order = real[np.argsort(group[real], kind="stable")]
        self.rows = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        self._keys, self._values, self._kinds = keys, values, kinds
        self.ignored = [
            table.names[i] or f"column {i + 1}"
            for i in range(len(table.names))
            if i not in (*values, *when.used, *keys, when.zone, when.flag, when.issued)
            and kinds.get(i) != "blank"
        ]

    def read(self, piece: SeriesPiece) -> tuple[np.ndarray | None, np.ndarray]:
        """Return the starts of a piece's intervals, unless they are its rows', and its numbers."""
        rows, column = self.rows[piece.group], piece.column
        whole = self._shared[column] if column in self._shared else self._numbers.read(column)
        if len(self.rows) > 1:  # the other groups need this column too
            self._shared[column] = whole
        values = whole[rows]
        filled = ~np.isnan(values)
        if filled.all():
            return None, values
        return own_starts(self.times[rows], filled, self._local, self._marks_ends), values

    def constant_cells(self, group: int) -> dict[str, str]:
        """Return, by header, the text and identifiers that are the same in all rows of a group."""
        if self._levels is None:
            columns = layout.identifying_columns(self.table, self._kinds)
            self._levels = {column: self.table.levels(column)[0] for column in columns}
        rows = self.rows[group]
        return {
            self.table.names[column]: layout.key_cell(self.table, column, rows[0])
            for column, codes in self._levels.items()
            if (codes[rows] == codes[rows[0]]).all()
        }

    def issued(self, piece: SeriesPiece) -> np.ndarray:
        """Return when a piece's rows were published, in UTC; ``NO_TIME`` where that is not said."""
        rows = self.rows[piece.group]
        if self._issues is None:
            return np.full(len(rows), NO_TIME)
        if self._issued is None:
            self._issued = self._issues.in_utc(self._clock or "UTC", self.times, self._notes)
        return self._issued[rows]

    def pieces(self) -> list[SeriesPiece]:
        """List the table's series."""
        table, keys, values, kinds = self.table, self._keys, self._values, self._kinds
        lone = len(values) == 1
        texts = [column for column in kinds if kinds[column] == "text"]
        naming = layout.naming_columns(table, kinds, values[0]) if lone and not keys else []
        keys = keys or naming[:1]
        units = [i for i in texts if {"unit", "units", "uom"} & set(words(table.names[i]))]
        declared = re.search(r"(?i)(?:\bin |\bunits?\W+|einheit\W+|[\[(])([kmg]wh?)\b", table.title)
        titled = unit_in(declared[1]) if declared else None
        pieces = []
        for group, rows in enumerate(self.rows):
            if not len(rows):
                raise NoTableError(f"{table.where}: has no rows of data. Export it again.")
            key = tuple(filter(None, (layout.key_cell(table, column, rows[0]) for column in keys)))
            members = key and any(layout.names_members(table.names[i]) for i in keys if i >= 0)
            unit = unit_in(table.cells(units[0], rows[:1])[0]) if units else None
            sides_only = not without_role(" ".join(key))
            alias = layout.key_cell(table, naming[1], rows[0]) if naming[1:] else None
            for column in values:
                parts = key if lone and key and not sides_only else (*key, table.names[column])
                parts = (table.names[column], *key) if members and is_number(key[-1]) else parts
                own = unit_in(heading(table, column)) or unit_in(" ".join(key))
                pieces.append(SeriesPiece(parts, self, group, column, unit or own or titled, alias))
        return pieces


def _rows_that_count(
    table: Table, when: TimeColumns, options: Options, notes: list[str]
) -> tuple[Table, WallClock, dict[int, str], bool]:
    """Return those rows, their times, what the other columns hold, and ``narrowed``."""
    whole, written = table, read_wall_clock(table, when, options)
    timed = np.flatnonzero(written.time != NO_TIME)
    table = whole if len(timed) == len(whole) else whole.take(timed)
    clocks = [i for i, kind in when.kinds.items() if kind == "clock"]
    clocks = [i for i in clocks if all(map(str.isdigit, table.sample(i)))]
    asked = [i for i in clocks if options.keep_all or similar_names(table.names[i], options.picks)]
    others = [i for i in range(len(table.names)) if i not in when.kinds or i in asked]
    kinds = {column: layout.content_of(table, column, options) for column in others}
    if options.features:
        kinds |= {i: "text" for i in kinds if layout.names_members(table.names[i])}
    if table is not whole:
        numeric = [i for i in others if kinds[i] == "numbers"]
        layout.check_timeless(whole, written, when, numeric, notes)
        written = written.take(timed)
    if options.rows:
        rows = np.flatnonzero(layout.asked_rows(table, options.rows))
        table, written = table.take(rows), written.take(rows)
        picked_by = {header for name in options.rows for header in similar_names(name, table.names)}
        kinds |= {i: "text" for i in kinds if table.names[i] in picked_by}
    narrowed = not options.keep_all and len(clocks) > len(asked)
    if not options.keep_all and any(map(layout.is_use_flag, table.names)):
        moment = layout.moment_codes(written)
        if when.issued is not None:
            moment = layout.pair_codes(moment, IssueTimes(table, when, options).codes)
        labels = layout.identifying_columns(table, kinds)
        if in_use := layout.rows_in_use(table, moment, labels, options, notes):
            rows, narrowed = np.flatnonzero(in_use[0]), True
            table, written = table.take(rows), written.take(rows)
            # Whichever rival is in use, the series is the same.
            kinds = {i: kind for i, kind in kinds.items() if i not in in_use[1]}
            kinds |= {i: "text" for i in kinds if layout.is_use_flag(table.names[i])}
    return table, written, kinds, narrowed


def picked_names(picks: Picks | None) -> list[str]:
    """List the names that picked series take."""
    return [name.strip() for name in as_list(list(picks) if isinstance(picks, Mapping) else picks)]


def sought_names(*picks: Picks | None) -> tuple[str, ...]:
    """List the names that picks look for in the files."""
    sought = (each.values() if isinstance(each, Mapping) else each for each in picks)
    return tuple(name for names in sought for name in as_list(names))


def pick_series(series: SeriesByName, picks: Picks, where: str) -> tuple[SeriesByName, bool]:
    """Pick and rename series. Also tell whether a pick stood for a group of them.

    In a long layout, a value column or a cell such as ``DAM`` picks all series that have it,
    under the rest of their names.
    """
    renaming = isinstance(picks, Mapping)
    picked: SeriesByName = {}
    grouped = False
    for new, old in zip(picked_names(picks), sought_names(picks), strict=True):
        chosen = {} if renaming or similar_names(old, series) else _with_part(series, old)
        found = [] if chosen else _meant(series, old)
        if len(found) > 1 and not renaming and not similar_names(old, series, partial=True):
            chosen = {name: series[name] for name in found}
        grouped |= bool(chosen)
        if len(found) > 1 and not chosen:
            raise InputError(
                f"{where}: The column '{old}' could be {listed(found, 'or', most=12)}. "
                "Write the one you mean in full."
            )
        chosen = chosen or {new: series[found[0] if found else find_name(old, series, where=where)]}
        for name, pieces in chosen.items():
            if name in picked or any(pieces is each for each in picked.values()):
                raise InputError(f"{where}: '{name}' is picked twice. Pick it once.")
            picked[name] = pieces
    if not picked:
        raise InputError(f"{where}: no columns are picked. Name at least one.")
    return picked, grouped


def _meant(series: SeriesByName, pick: str) -> list[str]:
    """List the series that a pick may mean: by name, by a cell or header of theirs, or by place."""
    if found := similar_names(pick, series):
        return found
    firsts = {name: pieces[0] for name, pieces in series.items()}
    at_place = [name for name, piece in firsts.items() if str(piece.column + 1) == pick.strip()]
    if at_place and not firsts[at_place[0]].timed.has_header:
        return at_place
    if found := similar_names(pick, series, partial=True):
        return [name for name in found if name_key(without_role(name)) == name_key(pick)] or found
    return [
        name
        for name, piece in firsts.items()
        if similar_names(pick, [piece.header, *piece.timed.constant_cells(piece.group).values()])
    ] or at_place


def _with_part(series: SeriesByName, part: str) -> SeriesByName:
    """Return the series that have this part in their names, under the rest of their names."""
    parts = {name: pieces[0].parts for name, pieces in series.items() if len(pieces[0].parts) > 1}
    found = similar_names(part, dict.fromkeys(each for name in parts for each in parts[name]))
    members = [name for name in parts if len(found) == 1 and found[0] in parts[name]]
    if len(members) < 2:
        return {}
    return {" ".join(p for p in parts[name] if p != found[0]): series[name] for name in members}
