"""Leave one value for each interval: pick among issues by the gate, and merge repeated rows."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from reserve_learning.errors import warn
from reserve_learning.names import counted, listed
from reserve_learning.reading import steps
from reserve_learning.reading.gate import Gate, block_starts
from reserve_learning.reading.layout import names_members
from reserve_learning.reading.options import Options
from reserve_learning.reading.table import SHEET
from reserve_learning.reading.timed_table import SeriesPiece
from reserve_learning.reading.timezones import NO_TIME, utc_index

_SET_GATE = "set gate (gate=10:00 for a time on the day before, or gate=6h for a lead)"


@dataclass
class DuplicateResolver:
    """Settles the series of one read, one by one, and then reports on all of them.

    Attributes:
        times: (t,) the intervals that any of the series has a row for.
        zone: The local clock of the gate.
        block_hours: The intervals of such a block share the gate of its first.
        missed: (t,) where some series has issues, but none in time.
        issued: (t,) when the last of the forecasts that were kept was first published.
    """

    times: np.ndarray
    options: Options
    gate: Gate | None
    zone: str
    block_hours: int | None
    missed: np.ndarray = field(init=False)
    issued: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.missed = np.zeros(len(self.times), dtype=bool)
        self.issued = np.full(len(self.times), NO_TIME)
        self._counts: Counter[str] = Counter()
        if self.gate is not None:
            starts = block_starts(utc_index(self.times), self.block_hours, self.zone)
            self._closes = self.gate.closes(starts, self.zone).asi8

    def settle(
        self,
        name: str,
        pieces: list[SeriesPiece],
        at: np.ndarray,
        values: np.ndarray,
        role: str | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return distinct indexes into ``times``, and the value at each.

        Args:
            name: The series.
            pieces: Its rows in each table.
            at: (n,) the index into ``times`` of each of those rows.
            values: (n,).
            role: ``forecast``, ``actual``, or None if that is not known. Actuals pass any gate.
        """
        repeated = np.bincount(at).max() > 1
        gated = self.gate is not None and role != "actual"
        dated = any(piece.timed.has_issues for piece in pieces)
        self._counts["without issues"] += gated and not dated
        if not repeated and (role == "actual" or not dated):
            return at, values
        issued = np.concatenate([piece.timed.issued(piece) for piece in pieces])
        rows = self._in_time(at, values, issued) if gated and dated else np.arange(len(at))
        if self.options.duplicates:
            distinct, kept = self._keep_one(at[rows], values[rows], issued[rows])
        else:

            def conflict(one: int, other: int, _: int) -> str:
                return self._conflict(name, pieces, at, values, issued, rows[[one, other]], role)

            distinct, merged = steps.merge_rows(at[rows], values[rows, None], conflict)
            kept = merged[:, 0]
        filled = at[rows][~np.isnan(values[rows])]
        self._counts["merged"] += len(filled) - len(np.unique(filled))
        # What is only ever published afterwards is a measurement, unless named otherwise.
        if dated and role != "actual" and (role or (issued <= self.times[at]).any()):
            final = kept[np.searchsorted(distinct, at[rows])]
            same = rows[np.isclose(values[rows], final, rtol=1e-9, atol=0)]
            first = pd.Series(issued[same]).groupby(at[same]).min()
            np.maximum.at(self.issued, first.index.to_numpy(), first.to_numpy())
        return distinct, kept

    def report(self, where: str, notes: list[str]) -> None:
        """Note what was merged and left out, and warn of forecasts made in hindsight."""
        counts = self._counts
        if counts["gated"]:
            gate = f"{self.gate}" + (f" in {self.zone}" if self.gate and self.gate.time else "")
            note = f"{where}: took the latest issue published by the gate, {gate}"
            if self.block_hours and self.gate and not self.gate.time:
                note += f" before each block of {counted(self.block_hours, 'hour')}"
            if missed := int(self.missed.sum()):
                first = steps.describe_time(self.times[self.missed][0])
                note += f"; left out {counted(missed, 'interval')} with no issue in time"
                note += f", the first at {first}"
            if counts["undated"]:
                note += f"; took {counted(counts['undated'], 'undated value')} for the earliest"
            notes.append(f"{note}.")
        if unknown := counts["without issues"]:
            notes.append(
                f"{where}: gives no time of publication for {unknown} series; took them to be "
                "known by the gate."
            )
        if counts["merged"]:
            note = f"{where}: merged {counted(counts['merged'], 'duplicate value')}"
            if counts["differed"]:
                note += f"; at {counted(counts['differed'], 'time')} they differed"
                note += f", and the {self.options.duplicates} was kept"
            notes.append(f"{note}.")
        if len(late := self.times[self.issued > self.times]):
            warn(
                f"{where}: the issues for {counted(len(late), 'interval')}, the first at "
                f"{steps.describe_time(late[0])}, were published after their interval began, so "
                "their errors are too small. To use only what was known when reserves were set, "
                f"{_SET_GATE}."
            )

    def _in_time(self, at: np.ndarray, values: np.ndarray, issued: np.ndarray) -> np.ndarray:
        """Return the rows of each interval's latest issue by the gate, and those left blank."""
        filled = ~np.isnan(values)
        timely = filled & (issued <= self._closes[at])
        latest = np.full(len(self.times), NO_TIME)
        np.maximum.at(latest, at[timely], issued[timely])
        missed = np.isin(at, np.setdiff1d(at[filled], at[timely]))
        self.missed[at[missed]] = True
        self._counts.update(gated=1, undated=int((filled & (issued == NO_TIME)).sum()))
        blank = np.flatnonzero(~np.isin(at, at[filled]))
        blank = blank[np.unique(at[blank], return_index=True)[1]]
        return np.union1d(np.flatnonzero(timely & (issued == latest[at])), blank)

    def _keep_one(
        self, at: np.ndarray, values: np.ndarray, issued: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(issued, kind="stable")
        by_time = pd.Series(values[order]).groupby(at[order])
        kept = by_time.agg(self.options.duplicates)
        self._counts["differed"] += int((by_time.max() > by_time.min()).sum())
        return kept.index.to_numpy(), kept.to_numpy()

    def _conflict(
        self,
        name: str,
        pieces: list[SeriesPiece],
        at: np.ndarray,
        values: np.ndarray,
        issued: np.ndarray,
        pair: np.ndarray,
        role: str | None,
    ) -> str:
        """Word the error about two rows that give one interval different values."""
        rows = [piece.timed.rows[piece.group] for piece in pieces]
        owners = np.repeat(np.arange(len(pieces)), [len(each) for each in rows])
        lines = np.concatenate(rows)
        places = [pieces[owners[i]].timed.table.place(int(lines[i])) for i in pair]
        start, hint = self.times[at[pair[0]]], self.options.hint
        time = steps.describe_time(start)
        if issued[pair[0]] != issued[pair[1]] and NO_TIME not in issued[pair]:
            issues = np.setdiff1d(issued[at == at[pair[0]]], [NO_TIME])
            found = (
                f"{places[0]} and {places[1]}: '{name}' has {len(issues)} issues for {time} that "
                f"differ, published at {listed(map(steps.describe_time, issues))}"
            )
            if role == "actual":
                return f"{found}. To keep the latest revision, {hint('duplicates', 'last')}."
            late = int((issues > start).sum())
            return (
                f"{found}{f', {late} of them after it began' * bool(late)}. To take the latest "
                f"that was known when reserves were set, {_SET_GATE}; or "
                f"{hint('duplicates', 'first or last')}."
            )
        table = pieces[owners[pair[0]]].timed.table
        if members := next(filter(names_members, table.names), None):
            return (
                f"{places[0]} and {places[1]}: '{name}' has a value for each '{members}', "
                "as an ensemble has. To use them all, give the file as features (data.features="
                f"FILE), and keep one as the forecast: "
                f"{hint('rows', f'{{forecast:{{{members}:CELL}}}}')}."
            )
        for row, place in zip(pair.tolist(), places, strict=True):
            before, own, after = at[row - 1 : row + 2] if 0 < row < len(at) - 1 else (0, 0, 0)
            if 0 < after - before <= 2 and not before <= own <= after:
                return (
                    f"{place}: its time, {time}, is out of sequence, and another row gives "
                    f"'{name}' another value for it. Correct the time, or remove the row."
                )
        remedy = f"To keep one of each, {hint('duplicates', 'first or last')}"
        if np.bincount(at).max() >= 23 and not self.options.time:
            remedy += f"; if a column of hours was missed, {hint('time', '[DATE,HOUR]')}"
        if all(SHEET in place for place in places):
            remedy += f"; to read one sheet, {hint('sheet', 'NAME')}"
        return (
            f"{places[0]} and {places[1]}: duplicate rows give '{name}' two values for {time}, "
            f"{values[pair[0]]:g} and {values[pair[1]]:g}. If the clocks changed then, check the "
            f"time zone. {remedy}."
        )
