"""Find the columns that say when a row applies, by their cells and their headers."""

from dataclasses import dataclass, field

import numpy as np

from reserve_learning.names import find_name, listed
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.cells.timestamps import read_clocks, split_date
from reserve_learning.reading.cells.zone_labels import label_in
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.times.column_kinds import (
    counts_through_days,
    edge_named,
    header_words,
    heading,
    kind_of_column,
)
from reserve_learning.reading.times.issue_columns import (
    find_issue_columns,
    names_an_issue,
    other_events,
)

_ALSO_PLACES = ("h", "hb", "sp", "tp", "min")


@dataclass
class TimeColumns:
    """The columns that make up a table's time, by position.

    Attributes:
        date: One column of dates or of whole stamps, or three of year, month and day.
        clock: The time of day, or the number of an hour or of a period, if it stands apart.
        part: The minute or the numbered interval within the hour.
        zone: Each row's zone or offset.
        flag: Tells the two passes of a repeated hour apart.
        issued: When the row was published.
        issued_clock: Its time of day, if that stands apart.
        local: The same stamps on the local clock, if ``date`` is in UTC.
        kinds: What each column that has to do with time holds; none of them is a series.
    """

    date: list[int]
    clock: int | None = None
    part: int | None = None
    zone: int | None = None
    flag: int | None = None
    issued: int | None = None
    issued_clock: int | None = None
    local: int | None = None
    kinds: dict[int, str] = field(default_factory=dict)

    @property
    def used(self) -> list[int]:
        return [*self.date, *(each for each in (self.clock, self.part) if each is not None)]


def find_time_columns(table: Table, options: Options) -> TimeColumns:
    """Choose the most telling time: with a zone before without, a start before an end."""
    picked = [
        table.names.index(find_name(name, table.names, where=table.where, partial=True))
        for name in as_list(options.time)
    ]
    samples = [table.sample(column) for column in range(len(table.names))]
    kinds = {
        column: kind
        for column, sample in enumerate(samples)
        if (
            kind := kind_of_column(
                table.names[column],
                sample,
                first=column == 0,
                picked=column in picked,
                timezone=options.timezone,
            )
        )
    }

    if len(table) == 1 and "stamp" in kinds.values():  # a lone interval may start at midnight
        kinds |= {i: "stamp" for i in kinds if kinds[i] == "date" and ":" in samples[i][0]}

    events = [i for i in other_events(table, kinds) if i not in picked]
    issued = find_issue_columns(table, {i: kinds[i] for i in kinds if i not in events})

    def having(*wanted: str) -> list[int]:
        return [i for i in picked or kinds if kinds.get(i) in wanted and i not in events]

    def rank(column: int) -> tuple[bool, int, int, int]:
        header, first = heading(table, column), split_date(samples[column][0])
        label = label_in(header, options.timezone)
        in_cells = bool(first and read_clocks([first[1]], dated=True)[0].label)
        zoned = 0 if in_cells or (label and label.zone.startswith("UTC")) else 1 if label else 2
        edge = ("start", None, "end").index(edge_named(header))
        return column in issued, zoned, edge, -round(np.log2(len(set(samples[column]))))

    issue_clocks = [i for i in kinds if kinds[i] == "clock" and names_an_issue(table.names[i])]
    parts = [*having("year")[:1], *having("month")[:1], *having("day")[:1]]
    stamps = sorted(having("stamp"), key=rank)
    dates = sorted(having("date"), key=issued.__contains__)[:1] or (
        parts if len(parts) == 3 else []
    )
    if (
        not stamps
        and not dates
        and (counts := sorted(having("number"), key=issued.__contains__)[:1])
    ):
        whole_days = all(len(cell) == 5 for cell in samples[counts[0]])
        stamps, dates = ([], counts) if whole_days else (counts, [])
    clocks = [i for i in having("clock") if picked or not issued or i not in issue_clocks]
    clocks = sorted(clocks, key=rank) or having("hour") or having("period")
    clocks = clocks or [i for i in issue_clocks if dates and dates[0] in issued]
    if stamps and not (stamps[0] in issued and dates and dates[0] not in issued):
        twins = [
            i
            for i in stamps[1:]
            if i not in issued
            and rank(i)[2] == rank(stamps[0])[2]
            and not header_words(table.names[i]) & {"utc", "gmt"}
        ]
        found = TimeColumns(stamps[:1], local=twins[0] if twins else None)
    elif dates:
        beside = dates[-1] + 1
        unknown = beside not in kinds and (not clocks or clocks[0] == beside + 1)
        if (unknown or not clocks) and (kind := counts_through_days(table, dates[-1], beside)):
            kinds[beside], clocks = kind, clocks or [beside]
        found = TimeColumns(dates, clocks[0] if clocks else None)
        if clocks and kinds[clocks[0]] == "hour":
            found.part = next(iter(having("minute") or having("period")), None)
    else:
        raise NoTableError(
            f"{table.where}: found no column of dates among {listed(table.names, most=12)}. A "
            "series file has a row for each interval, with a time such as 2024-03-31 14:00. If "
            f"one of these columns holds it, {options.hint('time', '[DATE,HOUR]')}."
        )
    found.kinds = {
        column: kind
        for column, kind in kinds.items()
        if column in found.used or table.names[column].lower() not in _ALSO_PLACES
    }
    found.zone = next((i for i, kind in kinds.items() if kind == "zone"), None)
    found.flag = next((i for i, kind in kinds.items() if kind == "flag"), None)
    found.issued = next((i for i in issued if i not in found.date), None)
    if found.issued is not None and kinds[found.issued] == "date":
        found.issued_clock = next((i for i in issue_clocks if i != found.clock), None)
    return found
