"""Read when each row was published."""

import numpy as np

from reserve_learning.reading.cells.raw_table import Table
from reserve_learning.reading.cells.zone_labels import label_in, read_label
from reserve_learning.reading.options import Options
from reserve_learning.reading.times.column_kinds import heading
from reserve_learning.reading.times.date_order import midnights
from reserve_learning.reading.times.time_columns import TimeColumns
from reserve_learning.reading.times.wall_clock import WallClock, read_wall_clock
from reserve_learning.reading.timezones import HOUR, NO_TIME, both_readings


class IssueTimes:
    """A table's times of publication. They are interpreted only when asked for.

    Attributes:
        column: The header of their column.
        codes: (n,) the same number for the rows of one issue.
    """

    def __init__(self, table: Table, columns: TimeColumns, options: Options) -> None:
        assert columns.issued is not None
        self._table, self._options, self._position = table, options, columns.issued
        self._columns = TimeColumns([columns.issued], columns.issued_clock, kinds=columns.kinds)
        self.column = table.names[columns.issued]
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
            notes.append(
                f"{self._table.where}: '{self.column}' has no time of day; took each issue to be "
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
