"""Turn written times into the UTC start of each row's interval."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import counted, listed, words
from reserve_learning.reading import steps
from reserve_learning.reading.cells.raw_table import Table
from reserve_learning.reading.cells.timestamps import DAY
from reserve_learning.reading.cells.zone_labels import (
    ZoneLabel,
    label_in,
    label_in_title,
    read_label,
)
from reserve_learning.reading.options import Options
from reserve_learning.reading.times.clock_changes import ClockChanges
from reserve_learning.reading.times.column_kinds import heading
from reserve_learning.reading.times.date_order import midnights
from reserve_learning.reading.times.start_or_end import StartOrEnd, close_days
from reserve_learning.reading.times.time_columns import TimeColumns
from reserve_learning.reading.times.wall_clock import WallClock, read_wall_clock
from reserve_learning.reading.timezones import (
    HOUR,
    NO_TIME,
    fixed_zone,
    same_clock,
    zone_of_offsets,
)


@dataclass
class IntervalStarts:
    """Reads the times of one table.

    Attributes:
        groups: (n,) rows with the same number are one run of one series.
        values: Returns the numbers in a few rows, (rows, columns).
        clock: Once read, the zone of the times that have no offset, if there are any.
        marks_ends: Once read, whether the times were the ends of their intervals.
    """

    table: Table
    columns: TimeColumns
    written: WallClock
    groups: np.ndarray
    values: Callable[[np.ndarray], np.ndarray]
    options: Options
    notes: list[str]
    clock: str | None = None
    marks_ends: bool = False

    def read(self) -> tuple[np.ndarray, str | None, str]:
        """Return the starts in UTC, the zone that the file shows, and how the times were read.

        A row in an hour that the clocks skip gets ``NO_TIME``.
        """
        labels, named = self._labels()
        zone = named.zone if named else self.options.timezone
        if not named and not any(labels) and (known := self.options.known.get("timezone")):
            doubt = f"{self.table.where}: its times name no zone"
            differs = zone is not None and not same_clock(zone, known)
            zone = self.options.assumed("timezone", zone, doubt * differs)
        offsets = np.array([NO_TIME if x is None or x.offset is None else x.offset for x in labels])
        offsets = offsets[self.written.label]
        day = midnights(self.table, self.written, zone, self.options, self.notes)
        wall, lengths, edge = self._starts(day, offsets, zone)
        changes = ClockChanges(
            self.table,
            self.written,
            self.groups,
            self.values,
            self._cells,
            self.options,
            self.notes,
        )
        self.marks_ends = edge == "end"
        if named and named.standard:
            zone = changes.fixed_or_prevailing(named, wall)
            offsets[:] = NO_TIME
        elif named and named.offset is not None:
            zone = fixed_zone(named.offset)
        naive = offsets == NO_TIME
        times = wall - np.where(naive, 0, offsets)
        if naive.any():
            if zone is None:
                row, hint = int(naive.argmax()), self.options.hint("timezone", "Europe/Berlin")
                raise InputError(
                    f"{self.table.place(row)}: the time '{self._cells(row)}' has no time zone, and "
                    f"the file names none: {hint}, or UTC, or an offset such as UTC+10."
                )
            times = np.where(naive, changes.in_utc(day, wall, lengths, naive, zone), times)
            changes.check_skipped(times, wall, zone)
            self.clock = zone if named and named.standard else self.options.shown("timezone", zone)
        if len(distinct := np.unique(times[times != NO_TIME][-2000:])) > 2:
            self.options.shown("minutes", (steps.usual_step(distinct) or HOUR) / 60e9)
        how = f"the {edge} of each interval" + (f" in {zone}" if naive.any() and zone else "")
        used = listed(self.table.names[i] or f"column {i + 1}" for i in self.columns.used)
        return times, self._calendar(times, offsets, day, named), f"{used} as {how}"

    def _cells(self, row: int) -> str:
        return " ".join(self.table.cells(column, [row])[0] for column in self.columns.used)

    @property
    def _heading(self) -> str:
        return " ".join(heading(self.table, column) for column in self.columns.used[::-1])

    def _labels(self) -> tuple[list[ZoneLabel | None], ZoneLabel | None]:
        """Return the meaning of each label in the cells, and the zone for rows without offset."""
        given, labels = self.options.timezone, []
        present = set(pd.unique(self.written.label))
        for code, text in enumerate(self.written.labels):
            labels.append(read_label(text, given) if text and code in present else None)
            if text and code in present and labels[-1] is None:
                row = int(np.argmax(self.written.label == code))
                hint = self.options.hint("timezone", "Europe/Berlin")
                remedy = (
                    f", nor a name of {given}. Correct it" if given else f". Correct it, or {hint}"
                )
                raise InputError(
                    f"{self.table.place(row)}: '{text}' in '{self._cells(row)}' is no known time "
                    f"zone{remedy}."
                )
        ends = sorted({clock.end_label for clock in self.written.clocks} - {""})
        found = {label for label in (*labels, *(read_label(end, given) for end in ends)) if label}
        header = label_in(self._heading, given)
        seasonal = {label for label in found if not label.zone.startswith("UTC")}
        if len(found) == 1 and (header is None or header in found):
            label = found.pop()
            if label.standard or label.offset is None or not any(labels):
                return labels, label
        if header and not (found and header.standard):
            return labels, header
        if zones := sorted(
            {label.zone for label in seasonal} | ({header.zone} if header else set())
        ):
            return labels, ZoneLabel(zones[0])
        titled = None if any(labels) else label_in_title(self.table.title, given)
        return labels, None if titled and given and same_clock(titled.zone, given) else titled

    def _starts(
        self, day: np.ndarray, offsets: np.ndarray, zone: str | None
    ) -> tuple[np.ndarray, np.ndarray | None, str]:
        """Return the wall-clock starts; the lengths, if the times are ends; and which they are."""
        written = self.written
        if closing := close_days(written, self.groups):
            self.notes.append(
                f"{self.table.where}: took 00:00 for 24:00 in {counted(closing, 'row')}, since it "
                "always follows the last hour of its date."
            )
        wall = day + written.time
        local = (offsets == NO_TIME).all() and label_in(self._heading, None) != ZoneLabel("UTC", 0)
        edges = StartOrEnd(self.table, self.columns, written, self.options, self.notes)
        edge = edges.edge(wall, zone if local else None)
        if written.within is not None:
            wall = wall + written.within - HOUR * (edge == "end")
            if written.within.max() < HOUR:
                return wall, None, "start"
            edge = "end"
        elif edge == "end" and written.counted:
            return wall - written.counted, np.full(len(wall), written.counted), edge
        if edge == "start":
            return wall, None, edge
        ends = wall - np.where(offsets == NO_TIME, 0, offsets)
        lengths = np.empty(len(wall), dtype=np.int64)
        overall = steps.usual_step(np.unique(ends)) or self.options.known_step
        hourly = bool({"hour", "he", "hr"} & set(words(self._heading)))
        if overall is None and not hourly:
            self.notes.append(f"{self.table.where}: took its one interval to last an hour.")
        for rows in pd.Series(ends).groupby(self.groups).indices.values():
            backwards, index = np.unique(-ends[rows], return_inverse=True)
            step = (steps.usual_step(backwards) if len(backwards) > 2 else overall) or HOUR
            lengths[rows] = steps.durations(backwards, min(step, HOUR) if hourly else step)[index]
        return wall - lengths, lengths, edge

    def _calendar(
        self, times: np.ndarray, offsets: np.ndarray, day: np.ndarray, named: ZoneLabel | None
    ) -> str | None:
        """Name the zone of the local clock, as far as the file shows it."""
        if named and named.zone != "UTC":
            return named.zone
        known = np.flatnonzero(offsets != NO_TIME)
        if offsets[known].any():
            return zone_of_offsets(times[known], offsets[known])
        if self.columns.local is None or (times == NO_TIME).any() or not (named or len(known)):
            return None
        rows = np.arange(0, len(times), len(times) // 2000 + 1)
        table = self.table.take(rows)
        columns = TimeColumns([self.columns.local], kinds=self.columns.kinds)
        local = read_wall_clock(table, columns, self.options)
        if (local.time == NO_TIME).any():
            return None
        # The time of day suffices, and needs no order of day and month.
        ahead = (local.time - self.written.time[rows] + 10 * HOUR) % DAY - 10 * HOUR
        plausible = np.ptp(ahead) <= HOUR and not (ahead % (HOUR // 4)).any()
        return zone_of_offsets(times[rows], ahead) if plausible else None
