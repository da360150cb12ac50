"""Tell whether written times mark the starts or the ends of their intervals."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import name_key
from reserve_learning.reading import steps
from reserve_learning.reading.cells.raw_table import Table
from reserve_learning.reading.cells.timestamps import DAY
from reserve_learning.reading.options import Options
from reserve_learning.reading.tables.record_types import RECORDS_TITLE
from reserve_learning.reading.times.column_kinds import edge_named, heading
from reserve_learning.reading.times.time_columns import TimeColumns
from reserve_learning.reading.times.wall_clock import WallClock, whole_numbers
from reserve_learning.reading.timezones import HOUR, both_readings

_ENDS_DECLARED = re.compile(
    r"(?i)\b(?:all|time ?(?:stamp)?s are) (?:hour|interval|period)s?[- ]ending\b"
)
# Headers under which a publisher writes ends, each with the other headers that show it is theirs.
_ENDS_BY_CUSTOM = {
    "settlementdate": ("AEMO", {"region", "regionid", "duid", "totaldemand"}),
    "intervaldatetime": ("AEMO", {"regionid", "duid", "lastchanged"}),
    "gmtinterval": ("SPP", {"interval"}),
}


def close_days(written: WallClock, groups: np.ndarray) -> int:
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


@dataclass
class StartOrEnd:
    """Weighs what one table says and shows about the edge that its times mark."""

    table: Table
    columns: TimeColumns
    written: WallClock
    options: Options
    notes: list[str]

    def edge(self, wall: np.ndarray, zone: str | None) -> str:
        """Return ``start`` or ``end``. ``zone`` is None unless the times are a local clock's."""
        if any(clock.ranged for clock in self.written.clocks):
            return "start"
        names = name_key(" ".join(self.table.names[column] for column in self.columns.used))
        self.options.shown("time", names)
        if edge := self.options.label or self._shown(wall):
            return self.options.shown("label", edge)
        if (known := self.options.known.get("label")) is None:
            return self.options.shown(
                "label", self._by_count() if self.written.counted else self._by_span(wall, zone)
            )
        first, step = int(wall.min()) % DAY, _first_step(wall)
        doubt = ""
        if known == "start" and first == (self.written.counted or step):
            whole_days = zone is not None and not wall.max() % DAY
            doubt = "the times begin one step after midnight" * (
                whole_days or self.written.counted > 0
            )
        elif known == "end" and names != self.options.known.get("time", names):
            doubt = "the time has another header than in training"
        elif known == "end" and not first and len(wall) > 1:
            doubt = "the times begin at 00:00"
        other = "end" if known == "start" else "start"
        return self.options.assumed("label", other, doubt and f"{self.table.where}: {doubt}")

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


def _first_step(wall: np.ndarray) -> int | None:
    """Return the step of the first times, if it is at most an hour."""
    step = steps.usual_step(np.sort(pd.unique(wall))[:200])
    return step if step is not None and step <= HOUR else None
