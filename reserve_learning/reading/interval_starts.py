"""Turn written times into UTC: the start of each row's interval, and when it was published."""

import re

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import counted, listed, name_key, words
from reserve_learning.reading import steps
from reserve_learning.reading.clock_changes import ClockChanges
from reserve_learning.reading.options import Options
from reserve_learning.reading.table import Table
from reserve_learning.reading.text import RECORDS_TITLE
from reserve_learning.reading.time_columns import TimeColumns, edge_named, heading
from reserve_learning.reading.timezones import (
    DAY,
    HOUR,
    NO_TIME,
    ZoneLabel,
    both_readings,
    fixed_zone,
    label_in,
    label_in_title,
    read_label,
    same_clock,
    zone_of_offsets,
)
from reserve_learning.reading.wall_clock import WallClock, midnights, read_wall_clock, whole_numbers

_ENDS_DECLARED = re.compile(
    r"(?i)\b(?:all|time ?(?:stamp)?s are) (?:hour|interval|period)s?[- ]ending\b"
)
# Headers under which a publisher writes ends, each with the other headers that show it is theirs.
_ENDS_BY_CUSTOM = {
    "settlementdate": ("AEMO", {"region", "regionid", "duid", "totaldemand"}),
    "intervaldatetime": ("AEMO", {"regionid", "duid", "lastchanged"}),
    "gmtinterval": ("SPP", {"interval"}),
}


class IntervalStarts(ClockChanges):
    """Reads the times of one table: their zone, and whether they mark starts or ends.

    Attributes:
        clock: Once read, the zone of the times that have no offset, if there are any.
        marks_ends: Once read, whether the times were the ends of their intervals.
    """

    clock: str | None = None
    marks_ends = False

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
        self.marks_ends = edge == "end"
        if named and named.standard:
            zone = self.fixed_or_prevailing(named, wall)
            offsets[:] = NO_TIME
        elif named and named.offset is not None:
            zone = fixed_zone(named.offset)
        naive = offsets == NO_TIME
        times = wall - np.where(naive, 0, offsets)
        if naive.any():
            if zone is None:
                row, hint = int(naive.argmax()), self.options.hint("timezone", "Europe/Berlin")
                raise InputError(
                    f"{self.table.place(row)}: the time '{self.cells(row)}' has no time zone, and "
                    f"the file names none: {hint}, or UTC, or an offset such as UTC+10."
                )
            times = np.where(naive, self.in_utc(day, wall, lengths, naive, zone), times)
            self.check_skipped(times, wall, zone)
            self.clock = zone if named and named.standard else self.options.shown("timezone", zone)
        if len(distinct := np.unique(times[times != NO_TIME][-2000:])) > 2:
            self.options.shown("minutes", (steps.usual_step(distinct) or HOUR) / 60e9)
        how = f"the {edge} of each interval" + (f" in {zone}" if naive.any() and zone else "")
        used = listed(self.table.names[i] or f"column {i + 1}" for i in self.columns.used)
        return times, self._calendar(times, offsets, named), f"{used} as {how}"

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
                hint = f", or {self.options.hint('timezone', 'Europe/Berlin')}" * (not given)
                raise InputError(
                    f"{self.table.place(row)}: '{text}' in '{self.cells(row)}' is no known time "
                    f"zone{f', nor a name of {given}' if given else ''}. Correct it{hint}."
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
        if zones := sorted(label.zone for label in (*seasonal, header) if label):
            return labels, ZoneLabel(zones[0])
        titled = None if any(labels) else label_in_title(self.table.title, given)
        return labels, None if titled and given and same_clock(titled.zone, given) else titled

    def _starts(
        self, day: np.ndarray, offsets: np.ndarray, zone: str | None
    ) -> tuple[np.ndarray, np.ndarray | None, str]:
        """Return the wall-clock starts; the lengths, if the times are ends; and which they are."""
        written = self.written
        if closing := _close_days(written, self.groups):
            self.notes.append(
                f"{self.table.where}: took 00:00 for 24:00 in {counted(closing, 'row')}, since it "
                "always follows the last hour of its date."
            )
        wall = day + written.time
        local = (offsets == NO_TIME).all() and label_in(self._heading, None) != ZoneLabel("UTC", 0)
        edge = self._edge(wall, zone if local else None)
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
        self, times: np.ndarray, offsets: np.ndarray, named: ZoneLabel | None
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

    def _edge(self, wall: np.ndarray, zone: str | None) -> str:
        """Return ``start`` or ``end``. ``zone`` is None unless the times are a local clock's."""
        if any(clock.ranged for clock in self.written.clocks):
            return "start"
        names = name_key(" ".join(self.table.names[column] for column in self.columns.used))
        self.options.shown("time", names)
        if edge := self.options.label or self._shown(wall):
            return self.options.shown("label", edge)
        if (known := self.options.known.get("label")) is None:
            edge = self._by_count() if self.written.counted else self._by_span(wall, zone)
            return self.options.shown("label", edge)
        first, unit = int(wall.min()) % DAY, self.written.counted
        whole_days = zone is not None and not wall.max() % DAY
        other, doubt = "end" if known == "start" else "start", ""
        if known == "start" and first == (unit or _first_step(wall)) and (unit or whole_days):
            doubt = f"{self.table.where}: the times begin one step after midnight"
        elif known == "end" and names != self.options.known.get("time", names):
            doubt = f"{self.table.where}: the time has another header than in training"
        elif known == "end" and not first and len(wall) > 1:
            doubt = f"{self.table.where}: the times begin at 00:00"
        return self.options.assumed("label", other, doubt)

    def _shown(self, wall: np.ndarray) -> str | None:
        """Return the edge that a header, a title or the times themselves prove."""
        time = self.written.time
        named = edge_named(
            heading(self.table, self.columns.used[-1 - (self.columns.part is not None)])
        )
        whole_days = self.columns.clock is None and not time.any() and len(time) > 1
        if named and not whole_days:
            return named
        if any(clock.ending for clock in self.written.clocks):
            return "end"
        if self.written.counted:
            return "start" if time.min() == 0 else "end" if time.max() >= DAY else None
        header = self.table.names[self.columns.date[0]]
        publisher, signs = _ENDS_BY_CUSTOM.get(name_key(header), ("", set()))
        if self.columns.clock is None and time.any() and signs & {*map(name_key, self.table.names)}:
            return self._ends(f"the times are in '{header}', as {publisher} writes them")
        if time.max() == DAY and time.min() > 0:
            return "end"
        if self.table.title == RECORDS_TITLE:
            return self._ends("the times are in a report of C, I and D rows, as AEMO writes them")
        if declared := _ENDS_DECLARED.search(self.table.title):
            return self._ends(f"the title says of the times '{declared[0]}'")
        return self._by_periods(step) if (step := _first_step(wall)) else None

    def _ends(self, reason: str) -> str:
        self.notes.append(
            f"{self.table.where}: {reason}, so took them for the ends of intervals; otherwise "
            f"{self.options.hint('label', 'start')}."
        )
        return "end"

    def _by_count(self) -> str:
        if self.written.time.min() == self.written.counted:
            self.notes.append(f"{self.table.where}: took number 1 for the first of its day.")
            return "end"
        raise InputError(
            f"{self.table.where}: the hours are ambiguous: with neither 0 nor 24 among them, "
            f"hour 7 may start or end at 07:00. Say which: "
            f"{self.options.hint('label', 'start or end')}."
        )

    def _by_periods(self, step: int) -> str | None:
        """Consult a column that numbers the day's periods: period 1 ends one step after 00:00."""
        for column, kind in self.columns.kinds.items():
            if kind != "period" or column in self.columns.used or step == HOUR:
                continue
            numbers = whole_numbers(self.table, column)
            if numbers.min() < 1 or numbers.max() * step not in (DAY - HOUR, DAY, DAY + HOUR):
                continue
            # The times may be in UTC and the periods local. Near UTC, zones differ by whole hours.
            behind = (numbers * step - self.written.time + HOUR) % DAY
            if not (behind % HOUR).any() and behind.max() <= 4 * HOUR:
                return self._ends(
                    f"the times are those at which the periods in '{self.table.names[column]}' end"
                )
        return None

    def _by_span(self, wall: np.ndarray, zone: str | None) -> str:
        """Look for whole days of ends, which run from one step after midnight to midnight."""
        if (step := _first_step(wall)) is None:
            return "start"
        first, last = int(wall.min()), int(wall.max())
        begins = f"{pd.Timestamp(first):%H:%M}"
        after_midnight = first % DAY == step
        whole_days = after_midnight and not last % DAY
        if zone is not None and whole_days and both_readings(np.array([first]), zone)[0][0] % DAY:
            shape = f"the times run from {begins} to midnight"
            if step < HOUR:
                return self._ends(shape)
            hint = self.options.hint("label", "start or end")
            raise InputError(
                f"{self.table.where}: {shape}, so they may mark the end of each hour and not its "
                f"start. That is ambiguous; say which: {hint}."
            )
        whole_hours = first % HOUR == step and not last % HOUR
        if whole_days or whole_hours or (zone is not None and after_midnight and step < HOUR):
            self.notes.append(
                f"{self.table.where}: the times begin at {begins}; if they mark the ends of "
                f"intervals, {self.options.hint('label', 'end')}."
            )
        return "start"


def _close_days(written: WallClock, groups: np.ndarray) -> int:
    """Turn 00:00 into 24:00 if it always follows the last hour of its own date. Count the rows.

    Spreadsheets and clock formats that lack 24:00 write the end of a day so.
    """
    time = written.time
    midnight = time == 0
    if not midnight.any() or midnight[0] or any(clock.ranged for clock in written.clocks):
        return 0
    order = np.argsort(groups, kind="stable")
    places = np.flatnonzero(midnight[order])
    rows, before = order[places], order[np.maximum(places - 1, 0)]
    closing = (groups[rows] == groups[before]) & (written.date[rows] == written.date[before])
    # Were the newest row first, the row before would be early in the day.
    if not (closing & (time[before] >= DAY - HOUR) & (time[before] < DAY)).all():
        return 0
    earlier = order[np.maximum(places - 2, 0)]
    if not (time[earlier] < time[before]).all():
        return 0
    time[rows] = DAY
    return len(rows)


def _first_step(wall: np.ndarray) -> int | None:
    """Return the step of the first times, if it is at most an hour."""
    step = steps.usual_step(np.sort(pd.unique(wall))[:200])
    return step if step is not None and step <= HOUR else None


class IssueTimes:
    """A table's times of publication. They are interpreted only when asked for.

    Attributes:
        codes: (n,) the same number for the rows of one issue.
    """

    def __init__(self, table: Table, columns: TimeColumns, options: Options) -> None:
        assert columns.issued is not None
        self._table, self._options, self._position = table, options, columns.issued
        self._columns = TimeColumns([columns.issued], columns.issued_clock, kinds=columns.kinds)
        codes = table.levels(columns.issued)[0].astype(np.int64)
        if columns.issued_clock is not None:
            codes = codes * len(table) + table.levels(columns.issued_clock)[0]
        _, self._firsts, self.codes = np.unique(codes, return_index=True, return_inverse=True)

    def in_utc(self, zone: str, starts: np.ndarray, notes: list[str]) -> np.ndarray:
        """Return (n,) UTC times, with ``NO_TIME`` for a cell that holds none.

        Args:
            zone: That of cells which name none, under a header that names none.
            starts: (n,) the intervals. Of two ways to read a date, the nearer to them is right.
            notes: Gains what was assumed.
        """
        written = read_wall_clock(self._table, self._columns, self._options)
        times = np.full(len(self._firsts), NO_TIME)
        known = written.time[self._firsts] != NO_TIME
        if not known.any():
            return times[self.codes]
        rows = self._firsts[known]
        written = written.take(rows)
        days = midnights(self._table, written, zone, self._options, [], near=starts[rows])
        times[known] = self._localized(days + written.time, written, zone)
        if not any(clock.written for clock in written.clocks):
            name = self._table.names[self._position]
            notes.append(
                f"{self._table.where}: '{name}' has no time of day; took each issue to be "
                "known from the start of its day."
            )
        return times[self.codes]

    def _localized(self, wall: np.ndarray, written: WallClock, zone: str) -> np.ndarray:
        given = self._options.timezone
        header = label_in(heading(self._table, self._position), given)
        times = np.empty_like(wall)
        for code in np.unique(written.label):
            rows, text = written.label == code, written.labels[code]
            label = read_label(text, given) if text else header
            # A winter name in a header may stand for the local clock, as it does for the intervals.
            if label and label.offset is not None and (text or label.zone != zone):
                times[rows] = wall[rows] - label.offset
                continue
            clock = label.zone if label else zone
            # In doubt an issue is the later one, so that nothing is known too early.
            later, after_jump = (both_readings(wall[rows] + by, clock)[1] for by in (0, HOUR))
            times[rows] = np.where(later == NO_TIME, after_jump, later)
        return times
