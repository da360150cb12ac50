"""Tell the columns that say when a row was published from those that say when it applies."""

import numpy as np
import pandas as pd

from reserve_learning.reading.cells.raw_table import Table
from reserve_learning.reading.cells.timestamps import DAY, date_readings, read_clocks, split_date
from reserve_learning.reading.cells.zone_labels import label_in
from reserve_learning.reading.times.column_kinds import (
    edge_named,
    header_words,
    names_only_time,
    vocabulary,
)

_PUBLISHED = vocabulary(
    "issue issued issuance publish published publication posted released created creation "
    "generated evaluated submitted erstellt erstellungszeitpunkt veroffentlichung publicacion"
)
_REVISED = vocabulary("run version vintage revision update updated modified lastchanged")
# A "forecast time" is the issue in some files, and the interval in others.
_PERHAPS = vocabulary(
    "reference ref init initialization initialisation base origin made as asof execution report "
    "file load snapshot retrieved"
)
_FORECAST = vocabulary("forecast forecasted fcst prediction prognose")
_INTERVAL = vocabulary("interval target valid delivery")
_AUCTION = vocabulary(
    "auction bid bids bidding tender gate deadline closure opens closes ausschreibung auktion"
)
_DATED = ("stamp", "date", "number")


def names_an_issue(header: str) -> bool:
    """Tell whether a header can only mean a time of publication."""
    return bool(header_words(header) & (_PUBLISHED | _REVISED))


def other_events(table: Table, kinds: dict[int, str]) -> list[int]:
    """List the columns that date something other than a row or its issue, such as its auction."""
    dated = [i for i in kinds if kinds[i] in _DATED and not names_an_issue(table.names[i])]
    said = {i: header_words(table.names[i]) for i in dated}
    auctions = [i for i in dated if said[i] & _AUCTION]
    days = [
        i
        for i in dated
        if kinds[i] == "date"
        and i not in auctions
        and (names_only_time(said[i] - {"day", "tag"} | {"date"}) or said[i] & _INTERVAL)
    ]
    earlier = [
        i
        for i in dated
        if kinds[i] == "stamp"
        and not names_only_time(said[i] | {"time"})
        and not said[i] & (_INTERVAL | _PERHAPS | _FORECAST)
        and any(_is_before(table, i, day, by=DAY // 2) for day in days)
    ]
    return sorted({*auctions, *earlier}) if len(auctions) < len(dated) else []


def find_issue_columns(table: Table, kinds: dict[int, str]) -> list[int]:
    """List the columns with times of publication, the most telling first."""
    said = {i: header_words(table.names[i]) for i in kinds}
    dated = [i for i in kinds if kinds[i] in ("stamp", "date")]
    issues = [i for i in kinds if kinds[i] in _DATED and names_an_issue(table.names[i])]

    def doubt(column: int) -> float:
        if edge_named(table.names[column]) or said[column] & _INTERVAL:
            return -1
        if said[column] & (_PERHAPS | _FORECAST):
            return 2 if said[column] & _PERHAPS else 1
        return 0 if names_only_time(said[column]) else 0.5

    rest = sorted(set(dated) - set(issues), key=lambda i: (doubt(i), kinds[i] != "stamp", i))
    clocks = [i for i in kinds if kinds[i] in ("clock", "hour", "period")]
    rest = [i for i in rest if kinds[i] == "stamp" or clocks or doubt(i) >= 1]
    for column in (i for i in rest[1:] if doubt(i) >= 0):
        main = [rest[0], *(clocks[:1] if kinds[rest[0]] == "date" else [])]
        if doubt(column) < 1:  # its header says nothing, so the rows must show it
            if kinds[column] == kinds[rest[0]] and _overlap(table, main, column):
                swapped = doubt(rest[0]) == doubt(column) and _is_before(table, rest[0], column)
                issues.append(rest[0] if swapped else column)
        elif _varies_apart(table, main, column, kinds[column] == "stamp"):
            alike = doubt(rest[0]) >= 0 and kinds[rest[0]] == kinds[column]
            swapped = alike and _is_before(table, rest[0], column)
            issues.append(rest[0] if swapped else column)
        elif doubt(rest[0]) < 0 and kinds[column] == kinds[rest[0]] == "stamp":
            clock = [label_in(table.names[i], None) for i in (column, rest[0])]
            if clock[0] == clock[1] and "local" not in said[column] | said[rest[0]]:
                issues += [column] * _is_before(table, column, rest[0])  # at a fixed lead
    return sorted(
        issues,
        key=lambda i: (
            kinds[i] == "date" and not said[i] & _PUBLISHED,
            not said[i] & _PUBLISHED,
            bool(said[i] & _REVISED),
            not said[i] & {"utc", "gmt"},
        ),
    )


def _varies_apart(table: Table, main: list[int], column: int, is_stamp: bool) -> bool:
    """Tell whether an interval has several of a column's times, or such a time has several."""
    codes = pd.DataFrame({i: table.levels(i)[0] for i in (*main, column)}).drop_duplicates()
    several_issues = len(codes) > 1.1 * len(codes[main].drop_duplicates()) + 1
    return several_issues or (is_stamp and len(codes) > 1.5 * codes[column].nunique())


def _overlap(table: Table, main: list[int], column: int) -> bool:
    """Tell whether an interval has several of a column's times, and such a time has several."""
    return _varies_apart(table, main, column, False) and _varies_apart(
        table, [column], main[0], False
    )


def _is_before(table: Table, one: int, other: int, by: int = 0) -> bool:
    """Tell whether one column's times are mostly earlier than another's, by more than ``by``."""
    rows = range(0, len(table), len(table) // 50 + 1)
    signs = []
    for cells in zip(table.cells(one, rows), table.cells(other, rows), strict=True):
        first, second = map(split_date, cells)
        if first and second:
            clocks = read_clocks([first[1], second[1]], dated=True)
            days = date_readings(first[0]), date_readings(second[0])
            leads = [days[1][order] - days[0][order] for order in days[0] if order in days[1]]
            if leads and clocks[0].label == clocks[1].label:
                signs.append(np.sign(min(leads, key=abs) + clocks[1].time - clocks[0].time - by))
    return bool(signs) and bool(np.mean(signs) > 0)
