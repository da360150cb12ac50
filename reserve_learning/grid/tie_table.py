"""Read and check a table of ties: the MW that may flow each way between two zones."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.grid.schema import as_names
from reserve_learning.names import counted, listed, match_names, words
from reserve_learning.reading.interval_starts import IntervalStarts, IssueTimes
from reserve_learning.reading.layout import is_reissued, pair_codes
from reserve_learning.reading.options import Options
from reserve_learning.reading.read_table import read_table
from reserve_learning.reading.table import NoTableError, Table
from reserve_learning.reading.time_columns import find_time_columns
from reserve_learning.reading.timezones import NO_TIME
from reserve_learning.reading.wall_clock import read_wall_clock

ENDS, CAPACITIES = ["from", "to"], ["forward_mw", "backward_mw"]
_COLUMNS = ["name", *ENDS, *CAPACITIES]

TieSource: TypeAlias = str | Path | pd.DataFrame


def load_ties(source: TieSource, **reading: Any) -> pd.DataFrame:
    """The rows of a file, by line, or a copy of a table's."""
    if isinstance(source, str | Path):
        return read_table(source, required=[*ENDS, *CAPACITIES], numbers=CAPACITIES, **reading)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"ties must be a file or a DataFrame, not {type(source).__name__}.")
    if source.index.name in ("line", "row") and "source" in source.attrs:
        return source.copy()
    indexed = isinstance(source.index, pd.DatetimeIndex) or any(source.index.names)
    table = source.reset_index(drop=not indexed).rename(columns=str)
    table.index = pd.RangeIndex(1, len(table) + 1, name="row")
    table.attrs = {"source": "ties"}
    return table


def checked_ties(
    source: TieSource, zones: Iterable[str], known: pd.DataFrame | None = None, hint: str = ""
) -> pd.DataFrame:
    """Return ``name, from, to, forward_mw, backward_mw``, and as text any columns of time.

    All rows of a tie get its name, and the direction of its first. ``.attrs`` has the ``source``
    and ``notes``.

    Args:
        known: The ``name, from, to`` of the only ties that there may be.
        hint: A further remedy for an unknown zone.
    """
    table, zones = load_ties(source), list(zones)
    where, notes = table.attrs["source"], list(table.attrs.get("notes", ()))
    table = table.rename(columns={old: new for new, old in match_names(_COLUMNS, table).items()})
    if missing := [name for name in _COLUMNS[1:] if name not in table]:
        raise InputError(f"{where}: there is no column {listed(missing, 'or')}. Add it.")
    if table.empty:
        raise InputError(f"{where}: the table has no rows. Add a tie, or leave ties out.")
    for end in ENDS:
        table[end] = as_names(table[end])
        spelling = {name: match_names([name], zones).get(name) for name in set(table[end])}
        for line, name in table[end][table[end].map(spelling).isna()].items():
            refuse(table, line, f"{unknown_name('zone', name, zones)} {hint}".strip())
        table[end] = table[end].map(spelling)
    for line, zone in table["to"][table["from"] == table["to"]].items():
        refuse(table, line, f"it ties zone '{zone}' to itself. Correct it or remove it.")
    for column in CAPACITIES:
        cells = table[column]
        table[column] = pd.to_numeric(cells, errors="coerce").astype(float)
        for line, cell in cells[cells.notna() & ~(table[column] >= 0)].items():
            refuse(table, line, f"{column} is {cell}. Give each direction's MW as 0 or more.")
    if blanks := int(table[CAPACITIES].isna().to_numpy().sum()):
        notes.append(f"{where}: took {counted(blanks, 'blank cell')} for a capacity of 0 MW.")

    others = table.drop(columns=_COLUMNS, errors="ignore")
    times = _time_columns(others.astype(str).mask(others.isna(), ""))
    if ignored := [name for name in others if name not in times]:
        notes.append(f"{where}: ignored {listed(ignored)}.")
    table = _named(table, known)[_COLUMNS].join(times)
    table.attrs = {"source": where, "notes": tuple(dict.fromkeys(notes))}
    require_distinct(table, table.loc[~is_timed(table), ["name"]])
    return table


def is_timed(table: pd.DataFrame) -> pd.Series:
    """Which rows of a checked table have a time. The others are their ties' fixed capacities."""
    return table.drop(columns=_COLUMNS).ne("").any(axis=1)


def each_tie(table: pd.DataFrame) -> pd.DataFrame:
    """By name, ``from, to`` and the fixed capacities, which are NaN where there are none."""
    fixed = table[~is_timed(table)].set_index("name")[CAPACITIES]
    return table.drop_duplicates("name").set_index("name")[ENDS].join(fixed)


def read_times(rows: pd.DataFrame, timezone: str) -> tuple[np.ndarray, np.ndarray]:
    """The UTC start of each timed row, and when it was issued, or else ``NO_TIME``."""
    table, options = _as_table(rows.drop(columns=_COLUMNS)), Options(timezone, scope="system")
    when = find_time_columns(table, options)
    written = read_wall_clock(table, when, options)
    for at in np.flatnonzero(written.time == NO_TIME).tolist():
        cells = " ".join(table.row(at)[column] for column in when.used)
        refuse(rows, rows.index[at], f"'{cells}' is no time. Write it like 2024-03-31 14:00.")
    runs = pd.factorize(rows["name"])[0]
    issues = None if when.issued is None else IssueTimes(table, when, options)
    if issues is not None and is_reissued(written, runs):
        runs = pair_codes(runs, issues.codes)
    values = rows[CAPACITIES].to_numpy()
    intervals = IntervalStarts(table, when, written, runs, values.__getitem__, options, [])
    starts = intervals.read()[0]
    if issues is None:
        return starts, np.full(len(rows), NO_TIME)
    issued = issues.in_utc(intervals.clock or timezone, starts, [])
    unread = (issued == NO_TIME) & rows[table.names[when.issued or 0]].ne("")
    for line in rows.index[unread]:
        refuse(rows, line, "its time of issue cannot be read. Write it like 2024-03-30 09:00.")
    return starts, issued


def require_distinct(table: pd.DataFrame, keys: pd.DataFrame) -> None:
    """Refuse a row whose keys, the tie's name among them, are those of an earlier row."""
    for line, row in keys[keys.duplicated()].iterrows():
        first = f"{table.index.name} {keys.eq(row).all(axis=1).idxmax()}"
        refuse(
            table,
            line,
            f"the tie '{row['name']}' repeats {first}. One row gives both directions: remove "
            "the other, or give parallel ties a name each.",
        )


def refuse(table: pd.DataFrame, line: object, complaint: str) -> NoReturn:
    """Complain of a row."""
    raise InputError(f"{table.attrs['source']}, {table.index.name} {line}: {complaint}")


def _named(table: pd.DataFrame, known: pd.DataFrame | None) -> pd.DataFrame:
    """Name each row's tie, and turn the rows that go against its direction."""
    table = table.assign(name=as_names(table["name"]) if "name" in table else "")
    ends = {} if known is None else {name: (a, b) for name, a, b in known.to_numpy()}
    distinct = table[["name", *ENDS]].drop_duplicates()
    names = {}
    for line, name, a, b in distinct.sort_values(
        "name", key=lambda it: it == "", kind="stable"
    ).itertuples():
        between = [each for each, own in ends.items() if {*own} == {a, b}]
        if not name and len(between) > 1:
            refuse(table, line, f"it could be the tie {listed(between, 'or')}. Give its name.")
        own = names[name, a, b] = name or (between[0] if between else f"{a}-{b}")
        if known is not None and own not in ends:
            refuse(table, line, f"{unknown_name('tie', own, ends)} A new tie needs a new fit.")
        if {*ends.setdefault(own, (a, b))} != {a, b}:
            refuse(table, line, f"the tie '{own}' joins {listed(ends[own])}. Give another name.")
    table["name"] = [
        names[key] for key in zip(table["name"], table["from"], table["to"], strict=True)
    ]
    turned = table["from"] != table["name"].map(lambda name: ends[name][0])
    for pair in (ENDS, CAPACITIES):
        table.loc[turned, pair] = table.loc[turned, pair[::-1]].to_numpy()
    return table


def _time_columns(texts: pd.DataFrame) -> pd.DataFrame:
    """Those of these columns that say when a row applies, or when it was issued."""
    filled = texts[texts.ne("").any(axis=1)]
    try:
        kinds = find_time_columns(_as_table(filled), Options(scope="system")).kinds
    except NoTableError:
        for name in (each for each in texts if {"time", "date"} & set(words(each))):
            for line, cell in texts[name][texts[name] != ""].items():
                refuse(texts, line, f"'{cell}' is no time. Write it like 2024-03-31 14:00.")
        return texts[[]]
    return texts.iloc[:, sorted(kinds)]


def _as_table(texts: pd.DataFrame) -> Table:
    """For the readers of time, which must not see the zones: one may be called WEST, or 2."""
    columns = [pa.chunked_array([pa.array(texts[name], pa.string())]) for name in texts]
    zeros, source = np.zeros(len(texts), int), texts.attrs["source"]
    separator = "," if texts.index.name == "line" else ""
    hints, lines = [""] * len(columns), texts.index.to_numpy()
    return Table(list(texts), hints, columns, separator, "", [source], zeros, lines, zeros)
