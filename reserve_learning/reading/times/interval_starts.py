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
from reserve_learning.reading.cells.zone_labels import Label, label_in, label_in_title, read_label
from reserve_learning.reading.options import Options
from reserve_learning.reading.times.columns import TimeColumns, heading
from reserve_learning.reading.times.date_order import midnights
from reserve_learning.reading.times.start_or_end import Edges, close_days
from reserve_learning.reading.times.wall_clock import Written, read_written
from reserve_learning.reading.timezones import (
    HOUR,
    NO_TIME,
    SET_TIMEZONE,
    both_readings,
    fixed_zone,
    to_utc,
    zone_of_offsets,
)


@dataclass
class Timeline:
    """Reads the times of one table.

    Attributes:
        groups: (n,) rows with the same number are one run of one series.
        values: Returns the numbers in a few rows, (rows, columns).
        clock: Once read, the zone of the times that have no offset, if there are any.
    """

    table: Table
    columns: TimeColumns
    written: Written
    groups: np.ndarray
    values: Callable[[np.ndarray], np.ndarray]
    options: Options
    notes: list[str]
    clock: str | None = None

    def read(self) -> tuple[np.ndarray, str | None, str]:
        """Return the starts in UTC, the zone that the file shows, and how the times were read.

        A row in an hour that the clocks skip gets ``NO_TIME``.
        """
        labels, named = self._labels()
        zone = named.zone if named else self.options.timezone
        offsets = np.array([NO_TIME if x is None or x.offset is None else x.offset for x in labels])
        offsets = offsets[self.written.label]
        day = midnights(self.table, self.written, zone, self.options, self.notes)
        wall, lengths, edge = self._starts(day, offsets, zone)
        if named and named.standard:
            zone = self._fixed_or_prevailing(named, wall)
            offsets[:] = NO_TIME
        elif named and named.offset is not None:
            zone = fixed_zone(named.offset)
        naive = offsets == NO_TIME
        times = wall - np.where(naive, 0, offsets)
        if naive.any():
            if zone is None:
                row = int(naive.argmax())
                raise InputError(
                    f"{self.table.place(row)}: the time '{self._cells(row)}' has no time zone, and "
                    f"the file names none: {SET_TIMEZONE}, or UTC, or an offset such as UTC+10."
                )
            times = np.where(naive, self._localized(day, wall, lengths, naive, zone), times)
            self._check_skipped(times, wall, zone)
            self.clock = zone
        how = f"the {edge} of each interval" + (f" in {zone}" if naive.any() and zone else "")
        used = listed(self.table.names[column] for column in self.columns.used)
        return times, self._calendar(times, offsets, day, named), f"{used} as {how}"

    def _cells(self, row: int) -> str:
        return " ".join(self.table.cells(column, [row])[0] for column in self.columns.used)

    @property
    def _heading(self) -> str:
        return " ".join(heading(self.table, column) for column in self.columns.used[::-1])

    def _labels(self) -> tuple[list[Label | None], Label | None]:
        """Return the meaning of each label in the cells, and the zone for rows without offset."""
        given, labels = self.options.timezone, []
        present = set(pd.unique(self.written.label))
        for code, text in enumerate(self.written.labels):
            labels.append(read_label(text, given) if text and code in present else None)
            if text and code in present and labels[-1] is None:
                row = int(np.argmax(self.written.label == code))
                raise InputError(
                    f"{self.table.place(row)}: '{text}' in '{self._cells(row)}' is no known time "
                    f"zone. Correct it, or name the zone that uses it: {SET_TIMEZONE}."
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
            return labels, Label(zones[0])
        return labels, None if given or any(labels) else label_in_title(self.table.title, given)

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
        local = (offsets == NO_TIME).all() and label_in(self._heading, None) != Label("UTC", 0)
        edges = Edges(self.table, self.columns, written, self.options, self.notes)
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
        overall = steps.usual_step(np.unique(ends))
        hourly = bool({"hour", "he", "hr"} & set(words(self._heading)))
        if overall is None and not hourly:
            self.notes.append(f"{self.table.where}: took its one interval to last an hour.")
        for rows in pd.Series(ends).groupby(self.groups).indices.values():
            backwards, index = np.unique(-ends[rows], return_inverse=True)
            step = (steps.usual_step(backwards) if len(backwards) > 2 else overall) or HOUR
            lengths[rows] = steps.durations(backwards, min(step, HOUR) if hourly else step)[index]
        return wall - lengths, lengths, edge

    def _fixed_or_prevailing(self, label: Label, wall: np.ndarray) -> str:
        """Tell whether a winter name, such as EST, holds all year or means the local clock."""
        assert label.offset is not None
        fixed = fixed_zone(label.offset)
        first, second = both_readings(wall, label.zone)
        if (first == wall - label.offset).all():
            return label.zone if (first == second).all() else fixed
        if len(skipped := np.flatnonzero(first == NO_TIME)):
            return label.zone if np.isnan(self.values(skipped)).all() else fixed
        if len(repeated := np.flatnonzero(first != second)):
            return label.zone if _copies(wall[repeated], self.groups[repeated]) else fixed
        order = np.argsort(wall, kind="stable")
        jumps = np.diff((wall - first)[order]) > 0
        if (np.diff(wall[order])[jumps] <= 2 * HOUR).any():  # just the skipped hour is missing
            return label.zone
        european = label.zone.startswith("Europe/") and self.options.timezone != fixed
        self.notes.append(
            f"{self.table.where}: its times carry the winter name of their zone in summer; took "
            f"them to be in {label.zone if european else fixed}."
        )
        return label.zone if european else fixed

    def _localized(
        self,
        day: np.ndarray,
        wall: np.ndarray,
        lengths: np.ndarray | None,
        naive: np.ndarray,
        zone: str,
    ) -> np.ndarray:
        direct = np.full(len(wall), NO_TIME)
        if self.written.counted:
            wall, direct = self._counted_days(day, wall, zone)
        rows = np.flatnonzero(naive & (direct == NO_TIME))
        groups = self.groups[rows]

        def convert(clock: np.ndarray) -> tuple[np.ndarray, int]:
            later = _second_passes(clock, self.written.marked[rows], zone)
            return to_utc(
                clock, zone, lambda i: self.table.place(rows[i]), groups=groups, later=later
            )

        times, alone = convert(wall[rows])
        lost = times == NO_TIME
        if lengths is not None and (lost.any() or alone or _copies(times, groups)):
            # An end is either the start plus the step on the old clock, or a moment of its own.
            ends, ends_alone = convert(wall[rows] + lengths[rows])
            others = np.where(ends == NO_TIME, times, ends - lengths[rows])
            taken = pd.MultiIndex.from_arrays([groups, times])
            free = ~pd.MultiIndex.from_arrays([groups[lost], others[lost]]).isin(taken)
            times[np.flatnonzero(lost)[free]] = others[lost][free]
            if _copies(others, groups) < _copies(times, groups):
                times, alone = np.where(lost, times, others), ends_alone
        if alone:
            self.notes.append(
                f"{self.table.where}: the hour that repeats in {zone} appears only once "
                f"({counted(alone, 'row')}); took it for the first pass."
            )
        direct[rows] = times
        return direct

    def _counted_days(
        self, day: np.ndarray, wall: np.ndarray, zone: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Handle clock-change days whose hours or periods are counted from midnight, to 23 or 25.

        Returns the wall-clock times, and the UTC times of the rows on such days.
        """
        unit, days = self.written.counted, np.unique(day)
        starts = _day_starts(days, zone)
        lengths = _day_starts(days + DAY, zone) - starts
        wall, direct = wall.copy(), np.full(len(wall), NO_TIME)
        skips = False  # the numbers follow the clock in spring, so they do in autumn
        for index in sorted(np.flatnonzero(lengths != DAY), key=lengths.__getitem__):
            rows = np.flatnonzero(day == days[index])
            since = wall[rows] - days[index]
            numbers = np.unique(since // unit)
            reach = (numbers[-1] + 1) * unit
            if lengths[index] < DAY:
                filled = np.unique(since[~np.isnan(self.values(rows)).all(axis=1)] // unit)
                reach = (filled[-1] + 1) * unit if len(filled) else reach
                elapsed = reach == lengths[index] or (reach < DAY and (np.diff(numbers) == 1).all())
                skips |= not elapsed
                beyond = since >= lengths[index]
                if elapsed:
                    wall[rows[beyond]] = _first_odd_hour(days[index], zone)
                    rows, since = rows[~beyond], since[~beyond]
            else:
                extra, run = since >= DAY, since[self.groups[rows] == self.groups[rows[0]]]
                inserted = np.flatnonzero(run[1:-1] >= DAY)
                inserted = inserted[(run[inserted] < 4 * HOUR) & (run[inserted + 2] < 4 * HOUR)]
                if extra.any() and unit == HOUR and (skips or len(inserted)):
                    # Hour 25 names the second pass of the repeated hour.
                    again = since[extra] - DAY + _first_odd_hour(days[index], zone)
                    direct[rows[extra]] = both_readings(again, zone)[1]
                    direct[rows[~extra]] = both_readings(wall[rows[~extra]], zone)[0]
                    continue
                elapsed = reach != DAY and not _copies(since, self.groups[rows])
            if elapsed:
                direct[rows] = starts[index] + since
        if (late := (wall - day >= DAY) & (direct == NO_TIME)).any():
            row = int(late.argmax())
            if not np.isnan(self.values(np.flatnonzero(late))).all():
                raise InputError(
                    f"{self.table.place(row)}: '{self._cells(row)}' lies beyond the end of its day "
                    f"in {zone}. Check the zone: {SET_TIMEZONE}."
                )
        return wall, direct

    def _check_skipped(self, times: np.ndarray, wall: np.ndarray, zone: str) -> None:
        """Let rows in a skipped hour go only if they are blank, zero, or copies of a neighbour."""
        skipped = np.flatnonzero(times == NO_TIME)
        if not len(skipped):
            return
        shifted = np.concatenate([wall[skipped] + HOUR, wall[skipped] - HOUR])
        near = np.flatnonzero(np.isin(wall, shifted) & (times != NO_TIME))
        neighbours = {values.tobytes() for values in self.values(near)}
        for row, values in zip(skipped.tolist(), self.values(skipped), strict=True):
            if np.nan_to_num(values).any() and values.tobytes() not in neighbours:
                winter = wall[row] - DAY - both_readings(wall[[row]] - DAY, zone)[0][0]
                raise InputError(
                    f"{self.table.place(row)}: '{self._cells(row)}' has values, but does not exist "
                    f"in {zone}, whose clocks skip that hour. If the file's clock never changes, "
                    f"{self.options.hint('timezone', fixed_zone(winter))}; if its times are ends "
                    f"of intervals, {self.options.hint('label', 'end')}."
                )
        self.notes.append(
            f"{self.table.where}: left out {counted(len(skipped), 'placeholder row')} in the hour "
            "that the clocks skip."
        )

    def _calendar(
        self, times: np.ndarray, offsets: np.ndarray, day: np.ndarray, named: Label | None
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
        local = read_written(table, columns, self.options)
        if (local.time == NO_TIME).any():
            return None
        # The time of day suffices, and needs no order of day and month.
        ahead = (local.time - self.written.time[rows] + 10 * HOUR) % DAY - 10 * HOUR
        plausible = np.ptp(ahead) <= HOUR and not (ahead % (HOUR // 4)).any()
        return zone_of_offsets(times[rows], ahead) if plausible else None


def _copies(times: np.ndarray, groups: np.ndarray) -> int:
    rows = pd.DataFrame({"time": times, "group": groups})
    return int((rows.duplicated() & (times != NO_TIME)).sum())


def _day_starts(days: np.ndarray, zone: str) -> np.ndarray:
    starts = both_readings(days, zone)[0]
    return np.where(starts == NO_TIME, both_readings(days + HOUR, zone)[0], starts)


def _first_odd_hour(day: int, zone: str) -> int:
    """Return the wall-clock hour that is skipped or repeated on a day."""
    hours = day + np.arange(24) * HOUR
    first, second = both_readings(hours, zone)
    return int(hours[np.argmax((first != second) | (first == NO_TIME))])


def _second_passes(wall: np.ndarray, marked: np.ndarray, zone: str) -> np.ndarray | None:
    """Read flags: in the repeated hour, a row flagged unlike the hours before is the second pass.

    That holds both for flags that mean "repeated" and for flags that mean "summer time".
    """
    if not marked.any():
        return None
    first, second = both_readings(wall, zone)
    repeated = first != second
    later = np.full(len(wall), -1)
    for day in np.unique(wall[repeated] // DAY):
        rows = np.flatnonzero(repeated & (wall // DAY == day))
        start = wall[rows].min()
        before = marked[(wall < start) & (wall >= start - DAY) & ~repeated]
        if len(before) and marked[rows].any() and not marked[rows].all():
            later[rows] = marked[rows] != (before.mean() > 0.5)
    return later
