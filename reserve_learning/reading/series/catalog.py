"""The series that some files offer: list them, pick among them, and read the picked ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import (
    and_more,
    counted,
    find_name,
    listed,
    name_key,
    role_of,
    similar_names,
)
from reserve_learning.reading import steps
from reserve_learning.reading.cells.raw_table import NoTableError, Table, stack
from reserve_learning.reading.cells.units import megawatts_per
from reserve_learning.reading.files.paths import Paths
from reserve_learning.reading.gate import Gate
from reserve_learning.reading.limits import check_limit
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.series.duplicates import Duplicates
from reserve_learning.reading.series.layout import Layout, Piece
from reserve_learning.reading.tables.read import load_tables
from reserve_learning.reading.tables.workbooks import SHEET
from reserve_learning.reading.timezones import most_local, utc_index

Picks = str | Sequence[str] | Mapping[str, str]
Offer = dict[str, list[Piece]]
"""Series by name, each with its pieces in the order of the files."""


class Catalog:
    """Opens files and lists their series. Numbers are read only for those that are picked.

    Attributes:
        offer: All series in the files.
        where: Names the files in messages.
        zone: The local zone that the files show, if any.
    """

    def __init__(self, paths: Paths, options: Options, notes: list[str]) -> None:
        self._options, self._notes = options, notes
        self._layouts = _layouts(paths, options, notes)
        sources = [source for layout in self._layouts for source in layout.table.sources]
        self.where = sources[0] + (f" and {len(sources) - 1:,} more" if sources[1:] else "")
        self.zone = most_local(layout.zone for layout in self._layouts)
        self.offer: Offer = {}
        spellings: dict[str, str] = {}
        for layout in self._layouts:
            earlier = dict(spellings)
            for piece in layout.pieces():
                name = earlier.get(name_key(piece.name), piece.name)
                spellings.setdefault(name_key(name), name)
                self.offer.setdefault(name, []).append(piece)

    def pick(self, offer: Offer, picks: Picks) -> tuple[Offer, bool]:
        """Pick and rename series. Also tell whether a pick stood for a group of them.

        In a long layout, a value column or a cell such as ``DAM`` picks all series that have
        it, under the rest of their names.
        """
        renaming = isinstance(picks, Mapping)
        pairs = picks.items() if isinstance(picks, Mapping) else ((n, n) for n in as_list(picks))
        picked: Offer = {}
        grouped = False
        for new, old in ((str(new).strip(), str(old)) for new, old in pairs):
            chosen = {} if renaming or similar_names(old, offer) else _group(offer, old)
            grouped |= bool(chosen)
            if not chosen:
                chosen = {new: offer[find_name(old, offer, where=self.where, partial=True)]}
            for name, pieces in chosen.items():
                if name in picked or any(pieces is each for each in picked.values()):
                    raise InputError(f"{self.where}: '{name}' is picked twice. Pick it once.")
                picked[name] = pieces
        if not picked:
            raise InputError(f"{self.where}: no columns are picked. Name at least one.")
        return picked, grouped

    def picked(self, picks: Picks | None) -> Offer:
        """Return the series picked from all, or all if there is no pick."""
        return self.offer if picks is None else self.pick(self.offer, picks)[0]

    def read(
        self,
        offer: Offer,
        role: str | None = None,
        gate: Gate | None = None,
        gate_zone: str | None = None,
    ) -> pd.DataFrame:
        """Read these series onto the union of their times.

        Args:
            offer: The series.
            role: ``forecast`` or ``actual``; by default, as each series' name says.
            gate: Picks among the issues of all but actuals.
            gate_zone: The gate's local clock, if it is not that of these files.
        """
        check_limit(self.where, "series", len(offer))
        groups = {(p.layout, p.group) for pieces in offer.values() for p in pieces}
        starts = {key: key[0].times[key[0].rows[key[1]]] for key in groups}
        times = np.sort(pd.unique(np.concatenate(list(starts.values()))))
        check_limit(self.where, "values", len(times) * len(offer))
        places = {key: np.searchsorted(times, each) for key, each in starts.items()}
        values = np.full((len(times), len(offer)), np.nan, order="F")
        zone = gate_zone or self._options.timezone or self.zone or "UTC"
        duplicates = Duplicates(times, self._options, gate, zone)
        present, infinite = np.zeros(len(times), dtype=bool), 0
        units: dict[str, list[str]] = {}
        for column, (name, pieces) in enumerate(offer.items()):
            self._check_distinct(name, pieces)
            place = [places[piece.layout, piece.group] for piece in pieces]
            cells = np.concatenate(
                [
                    self._numbers(p, times[at], name, units)
                    for p, at in zip(pieces, place, strict=True)
                ]
            )
            infinite += int(np.isinf(cells).sum())
            cells[np.isinf(cells)] = np.nan
            at, cells = duplicates.settle(
                name, pieces, np.concatenate(place), cells, role or role_in(name, pieces)
            )
            values[at, column], present[at] = cells, True
        if not present.any():
            raise InputError(
                f"{self.where}: no issue was published by the gate, {gate}. Set a later gate, or "
                "supply earlier issues. If these are actuals, read them with no gate."
            )
        frame = pd.DataFrame(values, utc_index(times), list(offer))
        frame = frame if present.all() else frame[present]
        if self.zone:
            frame.attrs["timezone"] = self.zone
        self._note_units(units)
        if infinite:
            self._notes.append(
                f"{self.where}: took {counted(infinite, 'infinite value')} for gaps."
            )
        duplicates.report(self.where, self._notes)
        return frame

    def describe(self, frame: pd.DataFrame, what: str = "") -> str:
        """Say what was read."""
        times = frame.index.asi8
        first, last = (steps.describe_time(time) for time in times[[0, -1]])
        lacks = []
        if gaps := sum(int(frame[name].isna().sum()) for name in frame):
            lacks.append(counted(gaps, "missing value"))
        if (absent := np.ptp(times) // (steps.usual_step(times) or 1) + 1 - len(times)) > 0:
            lacks.append(f"{counted(absent, 'interval')} without a row")
        ignored = dict.fromkeys(name for layout in self._layouts for name in layout.ignored)
        clauses = [
            f"Read {what}{self.where}: {frame.shape[1]} series, {counted(len(times), 'row')} from "
            f"{first.removesuffix(' UTC')} to {last}",
            f", with {' and '.join(lacks)}" if lacks else "",
            f"; took {self._layouts[0].reading}",
            f"; no series in {listed(ignored)}." if ignored else ".",
        ]
        return "".join(clauses)

    def _check_distinct(self, name: str, pieces: list[Piece]) -> None:
        if len({(piece.layout, piece.group) for piece in pieces}) < len(pieces):
            raise InputError(
                f"{self.where}: several columns are named '{pieces[0].name}', so '{name}' is "
                f"ambiguous. Rename them, or pick others: {self._options.hint('columns', '[A,B]')}."
            )

    def _numbers(
        self, piece: Piece, times: np.ndarray, name: str, units: dict[str, list[str]]
    ) -> np.ndarray:
        layout, wanted = piece.layout, self._options.unit
        values = layout.values(piece)
        unit = piece.unit if wanted in (None, "header") else wanted
        if unit is None or unit == "MW":
            return values
        # A series that is filled only every hour has hourly energies, whatever its table's step.
        known = ~np.isnan(values)
        distinct, index = np.unique(times[known] if known.sum() > 2 else times, return_inverse=True)
        factors = megawatts_per(unit, distinct)[index]
        if (factors != 1).any():
            units.setdefault(unit, []).append(name)
            if wanted is not None:
                values[known if known.sum() > 2 else slice(None)] *= factors
        return values

    def _note_units(self, units: dict[str, list[str]]) -> None:
        for unit, names in units.items():
            series = listed(dict.fromkeys(names), most=3)
            if self._options.unit is None:
                self._notes.append(
                    f"{self.where}: {series} are in {unit}, not MW, and were left as written; to "
                    f"convert them, {self._options.hint('unit', 'header')}."
                )
            else:
                self._notes.append(
                    f"{self.where}: converted {series} from {unit} to MW; to take the numbers as "
                    f"written, {self._options.hint('unit', 'MW')}."
                )


def role_in(name: str, pieces: list[Piece]) -> str | None:
    """Tell a forecast from an actual by its name, or else by the header of its column."""
    first = pieces[0]
    return role_of(first.name) or role_of(first.layout.table.names[first.column]) or role_of(name)


def _group(offer: Offer, part: str) -> Offer:
    """Return the series that have this part in their names, under the rest of their names."""
    parts = {name: pieces[0].parts for name, pieces in offer.items() if len(pieces[0].parts) > 1}
    found = similar_names(part, dict.fromkeys(each for name in parts for each in parts[name]))
    members = [name for name in parts if len(found) == 1 and found[0] in parts[name]]
    if len(members) < 2:
        return {}
    return {" ".join(p for p in parts[name] if p != found[0]): offer[name] for name in members}


def _layouts(paths: Paths, options: Options, notes: list[str]) -> list[Layout]:
    """Read all tables, skipping empty files, cover sheets and read-mes if others have series."""
    found = list(load_tables(paths, options, notes))
    skipped = [each for each in found if isinstance(each, NoTableError)]
    layouts = []
    for table in stack([each for each in found if isinstance(each, Table)]):
        try:
            layouts.append(Layout(table, options, notes))
        except NoTableError as error:
            source = table.sources[0]
            if SHEET not in source and Path(source).suffix.lower() != ".txt":
                raise InputError(str(error)) from None
            skipped.insert(0, error)
    if not layouts:
        raise InputError(str(skipped[0]))
    if skipped:
        reason = str(skipped[0]).split(". ")[0]
        notes.append(f"Skipped {reason}{and_more(len(skipped), 'such table')}.")
    return layouts


def empty_series(frame: pd.DataFrame) -> list[str]:
    """List the series that have no value at all."""
    return [name for name in frame if frame[name].isna().all()]
