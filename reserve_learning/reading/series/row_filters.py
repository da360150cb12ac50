"""Choose the rows of a table that count: those with a time, asked for, and marked as in use."""

import re
from collections.abc import Mapping
from functools import reduce
from itertools import combinations

import numpy as np

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.names import and_more, counted, listed, name_key, similar_names, words
from reserve_learning.reading.cells.numbers import NO, YES, is_gap, is_number, is_summary
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.series.column_roles import pair_codes
from reserve_learning.reading.tables.headers import is_unit
from reserve_learning.reading.times.time_columns import TimeColumns
from reserve_learning.reading.times.wall_clock import WallClock
from reserve_learning.reading.timezones import NO_TIME

_IN_USE = re.compile(
    r"(?:is|model)?(?:inuse|used|active|selected|preferred|current|latest|official)(?:flag)?"
)
_MARKS = YES | {"x"}


def check_timeless(
    table: Table, written: WallClock, when: TimeColumns, numeric: list[int], notes: list[str]
) -> None:
    """Let rows without a time go only if they are blank, remarks, headers, totals or footers."""
    timeless = written.time == NO_TIME
    filled = np.zeros(len(table), dtype=bool)
    for cells in table.columns:
        filled |= cells.is_valid().to_numpy()
    last = np.full(len(table.sources), -1)
    np.maximum.at(last, table.source[~timeless], np.flatnonzero(~timeless))
    dropped = []
    for row in np.flatnonzero(timeless & filled).tolist():
        cells = table.row(row)
        if all(map(is_gap, cells)):
            continue
        time = " ".join(cells[column] for column in when.used).strip()
        amounts = [cells[column] for column in numeric if not is_gap(cells[column])]
        at_end = row > last[table.source[row]] >= 0 and not time[:1].isdigit()
        if not any(map(is_summary, cells)) and not at_end:
            if timeless.all() or any(map(is_number, amounts)):
                raise InputError(
                    f"{table.place(row)}: '{time[:60]}' in column "
                    f"{listed(table.names[column] for column in when.used)} is not a time. Write "
                    "it as in 2024-03-31 14:00, or remove the row."
                )
            same = all(name_key(cells[i]) == name_key(table.names[i]) for i in numeric)
            if not same and not all(is_unit(cell) or cell in table.title for cell in amounts):
                raise InputError(
                    f"{table.place(row)}: another table seems to start here, with other columns. "
                    "Put each table in a file of its own."
                )
        dropped.append(row)
    if timeless.all():
        raise NoTableError(f"{table.where}: has no rows of data. Export it again.")
    if dropped:
        text = " ".join(" ".join(table.row(dropped[0])).split())
        notes.append(
            f"{table.place(dropped[0])}: left out '{text[:40]}', which has no time"
            f"{and_more(len(dropped), 'such row')}."
        )


def asked_rows(table: Table, wanted: Mapping[str, object]) -> np.ndarray:
    """Mark the rows that have the wanted cells, in those of the named columns that are there."""
    kept = np.ones(len(table), dtype=bool)
    for name, cells in wanted.items():
        for header in similar_names(name, table.names)[:1]:
            codes, levels = table.levels(table.names.index(header))
            written = levels.to_pylist()
            keys = {name_key(cell) for cell in as_list(cells)}
            keys |= YES if cells is True else NO if cells is False else set()
            kept &= np.array([name_key(cell) in keys for cell in written])[codes]
            if not kept.any():
                problem = unknown_name(header, ", ".join(as_list(cells)), written)
                raise InputError(f"{table.where}: no row is left. {problem}")
    return kept


def is_use_flag(header: str) -> bool:
    """Tell whether a header is like ``InUseFlag``."""
    return bool(_IN_USE.fullmatch(name_key(header)))


def rows_in_use(
    table: Table, moment: np.ndarray, labels: list[int], options: Options, notes: list[str]
) -> tuple[np.ndarray, list[int]] | None:
    """Find the rows that a flag puts in use among their rivals, unless a pick names a rival.

    Args:
        moment: (n,) the same number for the rows of one time and issue.
        labels: The columns that hold text or identifiers.

    Returns:
        A mask of those rows, and the columns that only tell the rivals apart.
    """

    def count(columns: list[int], rows: np.ndarray | slice = np.s_[:]) -> int:
        codes = reduce(pair_codes, (table.levels(i)[0] for i in columns), moment)
        return len(np.unique(codes[rows]))

    for flag in (i for i, name in enumerate(table.names) if is_use_flag(name)):
        codes, levels = table.levels(flag)
        cells = [cell.lower() for cell in levels.to_pylist()]
        used = np.array([cell in _MARKS for cell in cells])[codes]
        covered = count([], used)
        if not set(cells) <= _MARKS | NO | {""} or covered < 0.9 * count([]) or used.all():
            continue
        models = [i for i, name in enumerate(table.names) if "model" in words(name)]
        others = [i for i in labels if i != flag and i not in models]
        rivals = [i for i in others if count([i], used) == covered and count([i]) > count([])]
        keys = [i for i in others if i not in rivals]
        if count([*keys, flag]) - count(keys) < 0.5 * count(keys, ~used):
            continue  # a mere status: the rows that it leaves out have no rival in use
        rivals += models
        if _names_a_cell(options.picks, table, [*rivals, flag]):
            return None
        notes.append(
            f"{table.where}: kept the {counted(int(used.sum()), 'row')} that "
            f"'{table.names[flag]}' marks; for others, {options.hint('rows', '{COLUMN:CELL}')}."
        )
        return used, rivals
    return None


def _names_a_cell(picks: tuple[str, ...], table: Table, columns: list[int]) -> bool:
    """Tell whether a pick is a cell of these columns, alone or beside a header or another cell."""
    cells = {name_key(cell) for i in columns for cell in table.levels(i)[1].to_pylist()}
    cells = {cell for cell in cells if cell and not cell.isdigit()}
    texts = [table.sample(i) for i in range(len(table.names)) if i not in columns]
    known = [*table.names, *(cell for each in texts for cell in set(each))]
    for pick in (pick for pick in picks if not similar_names(pick, known)):
        said = pick.replace("_", " ").split()
        runs = ("".join(said[a:b]) for a, b in combinations(range(len(said) + 1), 2))
        if cells & set(map(name_key, runs)):
            return True
    return False
