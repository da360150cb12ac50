"""Read time series as a portal or a spreadsheet saved them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.names import (
    and_more,
    counted,
    listed,
    name_key,
    role_of,
    similar_names,
    without_role,
)
from reserve_learning.reading import steps
from reserve_learning.reading.duplicates import DuplicateResolver
from reserve_learning.reading.formats import load_tables
from reserve_learning.reading.gate import Gate
from reserve_learning.reading.layout import with_days_in_rows
from reserve_learning.reading.numbers import megawatts_per
from reserve_learning.reading.options import Options, check_limit
from reserve_learning.reading.paths import Paths
from reserve_learning.reading.table import SHEET, NoTableError, Table, stack
from reserve_learning.reading.timed_table import (
    Picks,
    SeriesByName,
    SeriesPiece,
    TimedTable,
    pick_series,
    sought_names,
)
from reserve_learning.reading.timezones import NO_TIME, most_local, utc_index
from reserve_learning.reading.totals import find_totals


def read_series(
    path: Paths,
    timezone: str | None = None,
    *,
    columns: Picks | None = None,
    rows: Mapping[str, object] | None = None,
    time: str | Sequence[str] | None = None,
    label: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    unit: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    gate: Gate | str | None = None,
) -> pd.DataFrame:
    """Read series from CSV, TSV, Excel or Parquet files, wide or long, packed or not.

    Most files need no option. Where one is ambiguous, the error names the option to set.

    Args:
        path: A file, a folder, a glob, or a list of them.
        timezone: The zone of times that name none: an IANA name, or an offset such as
            ``UTC+10``. Offsets and zones in the file take precedence.
        columns: The series to read: a list of names, or a mapping from new name to name in the
            file. A name may differ in case and spacing, lack the unit, or be a unique part.
            A number that is no name is a column's position, counted from 1.
        rows: Keep only the rows with these cells: ``{"Model": "A"}``, or a list of cells.
        time: The column or columns that hold the time.
        label: Whether a time is the ``start`` or the ``end`` of its interval.
        date_order: ``dmy``, ``mdy`` or ``ymd``.
        decimal: ``point`` or ``comma``.
        missing: Further words or numbers that stand for a gap.
        unit: Convert to MW from ``kW``, ``GW``, ``MWh``, ``kWh`` or ``GWh``, or from what each
            ``header`` says. By default numbers stay as written, with a note if they are not MW.
        duplicates: Keep the ``first`` or the ``last`` of differing values for one time.
        sheet: The one sheet of a workbook to read.
        encoding: The code page of files that are not Unicode.
        gate: When reserves are set: ``10:00``, local time on the day before, or a lead such as
            ``6h``. Each interval takes its latest issue published by then, or is left out.
            Series that are named as actuals are not affected.

    Returns:
        Floats, with NaN for gaps, indexed by the sorted starts of the intervals in UTC.
        ``.attrs["notes"]`` says what was read, assumed and left out. ``.attrs["timezone"]`` is
        the local zone, if one was given or the files show one. ``.attrs["totals"]`` names any
        series that only add up others; a ``History`` does not count them twice.

    Raises:
        InputError: With the file, the line, the cause and the remedy.
    """
    options = Options(
        timezone, time, label, date_order, decimal, missing, unit, duplicates, sheet, encoding, rows
    )
    options.picks = sought_names(columns)
    notes: list[str] = []
    catalog = Catalog(path, options, notes)
    check_row_filters([catalog])
    series = catalog.picked(columns)
    frame = catalog.read(series, gate=None if gate is None else Gate.parse(gate))
    if columns is None and (empty := empty_series(frame)):
        if len(empty) == frame.shape[1]:
            raise InputError(f"{catalog.where}: has times but no values. Export it again.")
        frame = frame.drop(columns=empty)
        notes.append(
            f"{catalog.where}: left out {len(empty)} series with no values: {listed(empty)}."
        )
    if columns is None and (totals := find_totals(frame)):
        notes += [f"{catalog.where}: '{name}' is {total}." for name, total in totals.items()]
        frame.attrs["totals"] = tuple(totals)
    if options.timezone:
        frame.attrs["timezone"] = options.timezone
    frame.attrs["notes"] = (catalog.describe(frame), *notes)
    return frame


class Catalog:
    """Opens files and lists their series. Numbers are read only for those that are picked.

    Attributes:
        series: All series in the files.
        headers: Those of all their columns.
        where: Names the files in messages.
        zone: The local zone that the files show, if any.
        narrowed: Whether ``Options.keep_all`` would give other series.
        issued: By interval, when the last of the forecasts that were read was published.
    """

    def __init__(self, paths: Paths, options: Options, notes: list[str]) -> None:
        self.options, self._notes, self._has_picks = options, notes, False
        self._timed_tables = _timed_tables(paths, options, notes)
        sources = [source for timed in self._timed_tables for source in timed.table.sources]
        self.where = sources[0] + (f" and {len(sources) - 1:,} more" if sources[1:] else "")
        self.zone = most_local(timed.zone for timed in self._timed_tables)
        self.headers = [name for timed in self._timed_tables for name in timed.table.names]
        self.narrowed = any(timed.narrowed for timed in self._timed_tables)
        self.series: SeriesByName = {}
        self.issued: list[pd.Series] = []
        spellings: dict[str, str] = {}
        for timed in self._timed_tables:
            earlier = dict(spellings)
            for piece in timed.pieces():
                name = earlier.get(name_key(piece.name), piece.name)
                spellings.setdefault(name_key(name), name)
                self.series.setdefault(name, []).append(piece)

    def pick(self, series: SeriesByName, picks: Picks) -> tuple[SeriesByName, bool]:
        """Pick and rename series. Also tell whether a pick stood for a group of them."""
        self._has_picks = True
        return pick_series(series, picks, self.where)

    def picked(self, picks: Picks | None) -> SeriesByName:
        """Return the series picked from all, or all if there is no pick."""
        return self.series if picks is None else self.pick(self.series, picks)[0]

    def read(
        self,
        series: SeriesByName,
        role: str | None = None,
        gate: Gate | None = None,
        gate_zone: str | None = None,
        block_hours: int | None = None,
    ) -> pd.DataFrame:
        """Read these series onto the union of their times.

        Args:
            series: Some of those in the files.
            role: ``forecast`` or ``actual``; by default, as each series' name says.
            gate: Picks among the issues of all but actuals.
            gate_zone: The gate's local clock, if it is not that of these files.
            block_hours: The intervals of such a block share the gate of its first.
        """
        check_limit(self.where, "series", len(series))
        self._check_named(series)
        groups = {(p.timed, p.group) for pieces in series.values() for p in pieces}
        starts = {key: key[0].times[key[0].rows[key[1]]] for key in groups}
        times = np.sort(pd.unique(np.concatenate(list(starts.values()))))
        check_limit(self.where, "values", len(times) * len(series))
        read = {name: [p.timed.read(p) for p in pieces] for name, pieces in series.items()}
        coarser = [name for name in read if any(own is not None for own, _ in read[name])]
        moves = [own for each in read.values() for own, _ in each if own is not None]
        times = np.union1d(times, np.concatenate(moves)) if moves else times
        places = {key: np.searchsorted(times, each) for key, each in starts.items()}
        values = np.empty((len(times), len(series)), order="F")  # takes memory as ``read`` frees it
        zone = gate_zone or self.options.timezone or self.zone or "UTC"
        duplicates = DuplicateResolver(times, self.options, gate, zone, block_hours)
        present, infinite = np.zeros(len(times), dtype=bool), 0
        units: dict[str, list[str]] = {}
        for column, (name, pieces) in enumerate(series.items()):
            self._check_distinct(name, pieces)
            place, parts = [], []
            for piece, (moved, cells) in zip(pieces, read.pop(name), strict=True):
                rows = places[piece.timed, piece.group]
                place.append(rows if moved is None else np.searchsorted(times, moved))
                unit = self._unit(piece, f"unit of {role} {name_key(without_role(name))}")
                parts.append(self._in_megawatts(unit, cells, times[place[-1]], name, units))
            cells = np.concatenate(parts)
            infinite += int(np.isinf(cells).sum())
            cells[np.isinf(cells)] = np.nan
            at, cells = duplicates.settle(
                name, pieces, np.concatenate(place), cells, role or role_in(name, pieces)
            )
            values[:, column] = np.nan
            values[at, column], present[at] = cells, True
        if not present.any():
            raise InputError(
                f"{self.where}: no issue was published by the gate, {gate}. Set a later gate, or "
                "supply earlier issues. If these are actuals, read them with no gate."
            )
        frame = pd.DataFrame(values, utc_index(times), list(series))
        frame = frame if present.all() else frame[present]
        if self.zone:
            frame.attrs["timezone"] = self.zone
        if aliases := aliases_of(series):
            frame.attrs["aliases"] = aliases
        if (dated := duplicates.issued != NO_TIME).any():
            self.issued.append(pd.Series(duplicates.issued[dated], times[dated]))
            frame.attrs |= {} if gate is None else {"gate": str(gate)}
        self._note_units(units)
        if coarser:
            self._notes.append(
                f"{self.where}: {listed(coarser, most=3)} has a coarser step than its rows; took "
                "each value for the longer interval that its row ends."
            )
        if infinite:
            self._notes.append(
                f"{self.where}: took {counted(infinite, 'infinite value')} for gaps."
            )
        duplicates.report(self.where, self._notes)
        return frame

    def describe(self, frame: pd.DataFrame, what: str = "", *, stepped: bool = True) -> str:
        """Say what was read. Unless ``stepped``, the rows need not be evenly spaced."""
        times = frame.index.asi8
        first, last = (steps.describe_time(time) for time in times[[0, -1]])
        lacks = []
        if gaps := sum(int(frame[name].isna().sum()) for name in frame):
            lacks.append(counted(gaps, "missing value"))
        absent = np.ptp(times) // (steps.usual_step(times) or 1) + 1 - len(times)
        if stepped and absent > 0:
            lacks.append(f"{counted(absent, 'interval')} without a row")
        ignored = dict.fromkeys(name for timed in self._timed_tables for name in timed.ignored)
        clauses = [
            f"Read {what}{self.where}: {frame.shape[1]} series, {counted(len(times), 'row')} from "
            f"{first.removesuffix(' UTC')} to {last}",
            f", with {' and '.join(lacks)}" if lacks else "",
            f"; took {self._timed_tables[0].reading}",
            f"; no series in {listed(ignored)}." if ignored else ".",
        ]
        return "".join(clauses)

    def _check_distinct(self, name: str, pieces: list[SeriesPiece]) -> None:
        if len({(piece.timed, piece.group) for piece in pieces}) < len(pieces):
            raise InputError(
                f"{self.where}: several columns are named '{pieces[0].name}', so '{name}' is "
                f"ambiguous. Rename them, or pick others: {self.options.hint('columns', '[A,B]')}."
            )

    def _check_named(self, series: SeriesByName) -> None:
        unnamed = [p for pieces in series.values() for p in pieces if not p.timed.has_header]
        if unnamed and len(self.series) > 1 and not self._has_picks:
            numbers = sorted({piece.column + 1 for piece in unnamed})
            raise InputError(
                f"{unnamed[0].timed.table.where}: has no header row that names its columns. Add "
                f"one, such as 'time,load,wind'; or pick columns by their position, among "
                f"{listed(numbers, most=12)}: {self.options.hint('columns', '{load:3}')}."
            )

    def _unit(self, piece: SeriesPiece, key: str) -> str:
        typed = None if self.options.unit == "header" else self.options.unit
        if self.options.features and typed == "MW":  # as written, but a change must show
            self.options.shown(key, piece.unit or "MW")
            return "MW"
        if unit := typed or piece.unit:
            return self.options.shown(key, unit)
        return self.options.assumed(key, "MW")

    def _in_megawatts(
        self,
        unit: str,
        values: np.ndarray,
        times: np.ndarray,
        name: str,
        units: dict[str, list[str]],
    ) -> np.ndarray:
        if unit == "MW":
            return values
        # A series that is filled only every hour has hourly energies, whatever its table's step.
        known = ~np.isnan(values)
        rows = known if known.sum() > 2 else slice(None)
        distinct, first, index = np.unique(times[rows], return_index=True, return_inverse=True)
        factors = megawatts_per(unit, distinct, values[rows][first], self.options.known_step)[index]
        if (factors != 1).any():
            units.setdefault(unit, []).append(name)
            if self.options.unit is not None:
                values[rows] *= factors
        return values

    def _note_units(self, units: dict[str, list[str]]) -> None:
        for unit, names in units.items():
            series = listed(dict.fromkeys(names), most=3)
            if self.options.unit is None:
                self._notes.append(
                    f"{self.where}: {series} are in {unit}, not MW, and were left as written; to "
                    f"convert them, {self.options.hint('unit', 'header')}."
                )
            else:
                self._notes.append(
                    f"{self.where}: converted {series} from {unit} to MW; to take the numbers as "
                    f"written, {self.options.hint('unit', 'MW')}."
                )


def check_row_filters(catalogs: list[Catalog]) -> None:
    """Refuse a column in the option ``rows`` that none of the files has."""
    headers = list(dict.fromkeys(header for each in catalogs for header in each.headers))
    for catalog in catalogs:
        for name in catalog.options.rows or ():
            if not similar_names(name, headers):
                raise InputError(f"{catalog.where}: rows: {unknown_name('column', name, headers)}")


def aliases_of(series: SeriesByName) -> dict[str, str]:
    """Return the other name of each series that has one, and that no pick has renamed."""
    return {name: p[0].alias for name, p in series.items() if p[0].alias and p[0].name == name}


def role_in(name: str, pieces: list[SeriesPiece]) -> str | None:
    """Tell a forecast from an actual by its name, or else by the header of its column."""
    first = pieces[0]
    return role_of(first.name) or role_of(first.header) or role_of(name)


def _timed_tables(paths: Paths, options: Options, notes: list[str]) -> list[TimedTable]:
    """Read all tables, skipping empty files, cover sheets and read-mes if others have series."""
    found = list(load_tables(paths, options, notes))
    skipped = [each for each in found if isinstance(each, NoTableError)]
    timed_tables = []
    for table in stack([with_days_in_rows(each) for each in found if isinstance(each, Table)]):
        try:
            timed_tables.append(TimedTable(table, options, notes))
        except NoTableError as error:
            source = table.sources[0]
            if SHEET not in source and Path(source).suffix.lower() != ".txt":
                raise InputError(str(error)) from None
            skipped.insert(0, error)
    if not timed_tables:
        raise InputError(str(skipped[0]))
    if skipped:
        reason = str(skipped[0]).split(". ")[0]
        notes.append(f"Skipped {reason}{and_more(len(skipped), 'such table')}.")
    return timed_tables


def empty_series(frame: pd.DataFrame) -> list[str]:
    """List the series that have no value at all."""
    return [name for name in frame if frame[name].isna().all()]
