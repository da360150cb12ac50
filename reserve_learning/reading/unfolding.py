"""Give each interval a row and a time, where those are in the headers or in a product's name."""

import dataclasses
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reserve_learning.names import similar_names
from reserve_learning.reading.numbers import is_number, is_summary
from reserve_learning.reading.options import Options
from reserve_learning.reading.table import Table, as_text
from reserve_learning.reading.time_columns import DATED, edge_named, kind_of_column
from reserve_learning.reading.timestamps import date_readings, split_date

_HOUR_HEADER = re.compile(
    r"(?i)(?:(?:he?|hb|hr|hour|hour[ _](?:ending|beginning)|stunde|heure|hora|ora|uur)"
    r"|(?P<period>[st]?p|q|qh|hh|isp|ptu|pte|t|tb|int|half[ _-]?hour|quarter(?:[ _-]?hour)?"
    r"|(?:(?:trading|settlement|time)[ _]?)?(?:period[eo]?|interval|block|slot)))?"
    r"[ _]?(?P<time>\d{1,3}(?::\d\d)?(?: ?- ?\d\d?(?::\d\d)?)?[*abx]?) ?(?:[h시時时点]|コマ)?"
)
# A product that names its block of hours, or its quarter-hour: POS_16_20, NEG_065.
_PRODUCT = re.compile(
    r"(?i)(.*[^\W\d_])[_ ](?:([01]\d|2[0-3])[_-]([01]\d|2[0-4])|(?<=pos_|neg_)([01]\d\d))"
)
_GENERATED = re.compile(r"(?im)\b(?:generated|published|issued|created)\b\D{0,5}(\d.*\d:\d\d.*)$")


def with_hours_in_rows(table: Table) -> Table:
    """Unfold a table with a row for each day and a column for each hour; leave others alone."""
    found = {i: m for i, name in enumerate(table.names) if (m := _HOUR_HEADER.fullmatch(name))}
    hours = {i: match["time"] for i, match in found.items()}
    others = [i for i in range(len(table.names)) if i not in hours]
    per_day = next((n for n in (24, 48, 96, 144, 288) if abs(len(hours) - n) <= n // 24), None)
    numbered = all(map(str.isdigit, hours.values()))
    named = any(match["period"] for match in found.values())
    periods = numbered and per_day is not None and (named or per_day > 24)
    if not periods and (named or not 23 <= len(hours) <= 100):
        return table
    if any(_kind(table, i) in ("stamp", "number", "clock", "hour", "period") for i in others):
        return table  # numbered series beside a time of day
    edges = {edge_named(re.sub(r"\d", " ", table.names[i])) for i in hours}
    name = "hour ending" if "end" in edges else "hour beginning" if "start" in edges else "hour"
    # Daily totals and the like are no series.
    others = [i for i in others if i == 0 or not all(map(_is_amount, table.sample(i)))]
    rows = np.repeat(np.arange(len(table)), len(hours))
    place = np.tile(np.arange(len(hours)), len(table))
    # The blank periods of a day that is not over still tell how long a period is.
    filled = np.any([table.columns[i].is_valid().to_numpy() for i in hours], axis=0)
    usual = np.array([periods and int(each) <= (per_day or 0) for each in hours.values()])
    kept = filled[rows] & usual[place]
    return _unfolded(table, others, "period" if periods else name, hours, rows, place, kept)


def with_blocks_of_products(table: Table, options: Options) -> Table:
    """Add the time of day that a column of products names, and the rest of their names."""
    for column in range(len(table.names)):
        if not any(map(_PRODUCT.fullmatch, table.sample(column)[:5])):
            continue
        codes, levels = table.levels(column)
        cells = levels.to_pylist()
        found = [match for cell in cells if (match := _PRODUCT.fullmatch(cell))]
        if len(found) < len(list(filter(None, cells))) or len({bool(m[4]) for m in found}) > 1:
            continue
        # Blocks follow one another from midnight; the numbers of plants or lines seldom do.
        edges = {int(edge) for match in found for edge in (match[2], match[3]) if edge}
        signed = all(match[1].upper().endswith(("POS", "NEG")) for match in found)
        if not signed and not {0, 24} <= edges:
            continue
        times = {m[0]: m[4] or f"{m[2]}:00-{m[3]}:00" for m in found}
        picked = any(similar_names(pick, cells) for pick in options.picks)
        names = {m[0]: m[0] if picked else m[1] for m in found}
        added = [
            pa.chunked_array([pa.array(map(each.get, cells), pa.string()).take(codes)])
            for each in (times, names)
        ]
        return dataclasses.replace(
            table,
            names=[*table.names, "period" if found[0][4] else "block", "product name"],
            hints=[*table.hints, "", ""],
            columns=[*table.columns, *added],
        )
    return table


def with_days_in_rows(table: Table) -> Table:
    """Unfold a table with a column for each day, or for each interval; leave others alone."""
    days = {i: name for i, name in enumerate(table.names) if split_date(name)}
    others = [i for i in range(len(table.names)) if i not in days]
    if not days or any(_kind(table, i) in DATED for i in others):
        return table
    filled = np.any([table.columns[i].is_valid().to_numpy() for i in days], axis=0)
    table = table.take(np.flatnonzero(filled))
    others = [
        i
        for i in others
        if set(table.sample(i)) - {table.names[i]}
        and (i < min(days) or not is_summary(table.names[i]))
    ]
    rows = np.tile(np.arange(len(table)), len(days))
    place = np.repeat(np.arange(len(days)), len(table))
    unfolded = _unfolded(table, others, "date", days, rows, place)
    for position, column in enumerate(others):
        if _kind(table, column) is None and _counts_hours(table, column):
            unfolded.names[position] = "hour"
    # Such reports look days ahead, so that those of several days overlap.
    if (issued := _GENERATED.search(table.title)) and _not_after(issued[1], days[max(days)]):
        unfolded.names.append("issued")
        unfolded.hints.append("")
        unfolded.columns.append(pa.chunked_array([pa.repeat(issued[1], len(unfolded))]))
    return unfolded


def _unfolded(
    table: Table,
    others: list[int],
    name: str,
    across: dict[int, str],
    rows: np.ndarray,
    place: np.ndarray,
    kept: np.ndarray | bool = False,
) -> Table:
    """Build the table whose n-th row has the cell of ``rows[n]`` in the ``place[n]``-th column.

    Blank cells get no row, unless they are ``kept``.
    """
    cells = [chunk for i in across for chunk in table.columns[i].cast(pa.string()).chunks]
    values = pa.chunked_array(cells).take(place * len(table) + rows)
    labels = pa.chunked_array([list(across.values())]).take(place)
    unfolded = dataclasses.replace(
        table,
        names=[*(table.names[i] for i in others), name, "value"],
        hints=[*(table.hints[i] for i in others), "", table.hints[min(across)]],
        columns=[*(table.columns[i].take(rows) for i in others), labels, values],
        **{key: getattr(table, key)[rows] for key in ("source", "lines", "surplus")},
    )
    return unfolded.take(np.flatnonzero(pc.not_equal(as_text(values), "").to_numpy() | kept))


def _kind(table: Table, column: int) -> str | None:
    return kind_of_column(table.names[column], table.sample(column), first=column == 0)


def _is_amount(cell: str) -> bool:
    return is_number(cell) and not split_date(cell)


def _counts_hours(table: Table, column: int) -> bool:
    counts = {int(cell) for cell in table.sample(column) if cell.isascii() and cell.isdigit()}
    return len(counts) >= 23 and max(counts) <= 25


def _not_after(one: str, other: str) -> bool:
    """Tell whether the first cell's date is no later than the second's, in every possible order."""
    first, second = (date_readings(d[0]) if (d := split_date(c)) else {} for c in (one, other))
    orders = [order for order in ("mdy", "dmy") if order in first and order in second]
    return bool(orders) and all(first[order] <= second[order] for order in orders)
