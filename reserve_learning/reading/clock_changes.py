"""Bring local times to UTC, however a file writes the hours that the clocks skip and repeat."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, warn
from reserve_learning.names import and_more, counted
from reserve_learning.reading.options import Options
from reserve_learning.reading.table import Table
from reserve_learning.reading.time_columns import TimeColumns
from reserve_learning.reading.timezones import (
    DAY,
    HOUR,
    NO_TIME,
    ZoneLabel,
    both_readings,
    fixed_zone,
    same_clock,
    to_utc,
)
from reserve_learning.reading.wall_clock import WallClock


@dataclass
class ClockChanges:
    """Reads the local times of one table.

    Attributes:
        groups: (n,) rows with the same number are one run of one series.
        values: Returns the numbers in a few rows, (rows, columns).
    """

    table: Table
    columns: TimeColumns
    written: WallClock
    groups: np.ndarray
    values: Callable[[np.ndarray], np.ndarray]
    options: Options
    notes: list[str]

    def cells(self, row: int) -> str:
        """Return a row's time as it is written."""
        return " ".join(self.table.cells(column, [row])[0] for column in self.columns.used)

    def fixed_or_prevailing(self, label: ZoneLabel, wall: np.ndarray) -> str:
        """Tell whether a winter name, such as EST, holds all year or means the local clock."""
        assert label.offset is not None
        options, fixed = self.options, fixed_zone(label.offset)
        first, second = both_readings(wall, label.zone)
        if (first == wall - label.offset).all():  # a winter says nothing of the summer
            zone = label.zone if (first == second).all() else fixed
            return options.shown("timezone", zone) if "timezone" in options.known else zone
        skipped, repeated = np.flatnonzero(first == NO_TIME), np.flatnonzero(first != second)
        order = np.argsort(wall, kind="stable")
        jumps = np.diff(wall[order])[np.diff((wall - first)[order]) > 0]
        if len(skipped):
            blank = np.isnan(self.values(skipped)).all()
            return options.shown("timezone", label.zone if blank else fixed)
        if _copies(wall[repeated], self.groups[repeated]) or (
            not len(repeated) and (jumps <= 2 * HOUR).any()  # just the skipped hour is missing
        ):
            return options.shown("timezone", label.zone)
        known = options.known.get("timezone")
        if known and (known == fixed or same_clock(known, label.zone)):
            once = len(repeated) and wall.max() > wall[repeated].max()
            doubt = f"{self.table.where}: has the hour that the clocks repeat only once"
            return options.assumed("timezone", fixed, doubt if once else "")
        if len(repeated):
            return options.shown("timezone", fixed)
        european = label.zone.startswith("Europe/") and options.timezone != fixed
        zone = label.zone if european else fixed
        said = (
            f"{self.table.where}: its times carry the winter name of their zone in summer; took "
            f"them to be in {zone}."
        )
        if options.known:
            warn(f"{said} Training did not settle this. Name {label.zone} or {fixed} in a header.")
        else:
            self.notes.append(said)
        return options.shown("timezone", zone)

    def in_utc(
        self,
        day: np.ndarray,
        wall: np.ndarray,
        lengths: np.ndarray | None,
        naive: np.ndarray,
        zone: str,
    ) -> np.ndarray:
        """Return the ``naive`` rows' starts in UTC. ``lengths`` is given if the times were ends."""
        direct = np.full(len(wall), NO_TIME)
        if self.written.counted:
            wall, direct = self._counted_days(day, wall, zone)
        elif lengths is None:
            wall = self._in_sequence(wall, zone)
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

    def _in_sequence(self, wall: np.ndarray, zone: str) -> np.ndarray:
        """Mend the last start before a clock change, where it is written an hour ahead.

        Some publishers write 01:30, 02:45, 03:00 in spring, and 02:30, 03:45, 03:00 in autumn.
        """
        order = np.argsort(self.groups, kind="stable")
        mended = wall.copy()
        for rows in (order, order[::-1]):  # the newest row may be first
            before, own, after = wall[rows[:-2]], wall[rows[1:-1]], wall[rows[2:]]
            step = own - HOUR - before
            spring, autumn = after - own == step, after - own == step - HOUR
            odd = np.flatnonzero((step > 0) & (step < HOUR) & (spring | autumn))
            first, second = both_readings(own[odd] - HOUR * autumn[odd], zone)
            for row in rows[1:-1][odd[np.where(autumn[odd], first != second, first == NO_TIME)]]:
                mended[row] -= HOUR
        if len(moved := np.flatnonzero(mended != wall)):
            self.notes.append(
                f"{self.table.place(moved[0])}: '{self.cells(moved[0])}' is an hour ahead of its "
                f"place before a clock change{and_more(len(moved), 'such row')}; moved it back."
            )
        return mended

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
                    f"{self.table.place(row)}: '{self.cells(row)}' lies beyond the end of its day "
                    f"in {zone}. Correct it, or check that the file's clock is that zone's."
                )
        return wall, direct

    def check_skipped(self, times: np.ndarray, wall: np.ndarray, zone: str) -> None:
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
                remedy = f"name {fixed_zone(winter)} in its header"
                if zone == self.options.timezone:
                    remedy = self.options.hint("timezone", fixed_zone(winter))
                if self.options.label != "end":
                    hint = self.options.hint("label", "end")
                    remedy += f"; if its times are ends of intervals, {hint}"
                raise InputError(
                    f"{self.table.place(row)}: '{self.cells(row)}' has values, but does not exist "
                    f"in {zone}, whose clocks skip that hour. If the file's clock never changes, "
                    f"{remedy}."
                )
        self.notes.append(
            f"{self.table.where}: left out {counted(len(skipped), 'placeholder row')} in the hour "
            "that the clocks skip."
        )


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
