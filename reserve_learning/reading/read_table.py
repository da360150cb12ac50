"""Read a small table with known columns, such as a list of generators."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.names import and_more, listed, match_names, name_key, similar_names
from reserve_learning.reading.formats import has_percent_formats, load_tables
from reserve_learning.reading.numbers import NumberReader, is_gap, is_number, is_summary, unit_in
from reserve_learning.reading.options import Options
from reserve_learning.reading.paths import contents, find_files
from reserve_learning.reading.table import PADDING, NoTableError, Table, as_text

_PERCENT = re.compile(
    r"(?i)[\[(,]?\s*(?:\bin\s*|(?<=_)in_)?"
    r"(?:[%\uff05]|(?<![a-z])(?:per[ _]?cent(?:age)?|pct)(?![a-z]))\s*[\])]?"
)


def read_table(
    path: str | Path,
    *,
    required: Sequence[str] = (),
    numbers: Sequence[str] | None = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a small table of a system, such as a map from buses to zones.

    The file may be CSV, TSV, Excel or Parquet, packed or not. Titles, a row of units, blank
    rows, footers and a last row of totals are left out.

    Args:
        path: The file. Of several sheets or members, the one with ``required`` is read.
        required: Columns that must be there. They are matched loosely and take this spelling.
        numbers: Columns to read as floats where present, matched and renamed alike; None for
            all that hold numbers, other than ``required``. A gap is NaN, and any other cell
            that is no number is an error with its file and line. Percentages become fractions,
            whether the header, a row of units or the cell says so.
        decimal: ``"point"`` or ``"comma"``, for files that leave it open.
        encoding: The code page of a file that is not Unicode.
        sheet: The sheet of a workbook.

    Returns:
        The rows, indexed by their line in the file. All other cells are trimmed text, ``""``
        for a blank, so ``NA`` and ``01`` stay as written. ``.attrs["notes"]`` lists what was
        assumed or left out, and ``.attrs["source"]`` names the file.
    """
    options = Options(decimal=decimal, encoding=encoding, sheet=sheet, scope="system")
    notes: list[str] = []
    expected = list(dict.fromkeys([*required, *(numbers or ())]))
    table = _only_table(list(load_tables(path, options, notes, expected)), required)
    table = _without_clutter(table, notes)
    headed = [
        bool(_PERCENT.search(" ".join(each))) for each in zip(table.names, table.hints, strict=True)
    ]
    table.names = [_without_percent(name, expected) for name in table.names]
    names = _column_names(table, required, expected, notes)
    if numbers is None:
        others = {
            i: {cell.rstrip("% ") for cell in _texts(table, i)}
            for i, name in names.items()
            if name not in required
        }
        remarks = [
            i
            for i, cells in others.items()
            if not any(map(is_number, cells)) and not all(map(is_gap, cells))
        ]
        if remarks:
            notes.append(f"{table.where}: ignored the text in {listed(map(names.pop, remarks))}.")
    numeric = [
        column
        for column, name in names.items()
        if (name not in required if numbers is None else name in numbers)
    ]
    signed = {i: np.array([cell.endswith("%") for cell in _texts(table, i)]) for i in numeric}
    for column in (i for i in numeric if signed[i].any()):
        table.columns[column] = pc.utf8_rtrim(as_text(table.columns[column]), "%" + PADDING)
    reader = NumberReader(table, numeric, options, notes)
    values = {column: reader.read(column) for column in numeric}
    for column in (i for i in numeric if headed[i] or signed[i].any()):
        start = f"{table.where}: '{names[column]}' is in percent"
        if unit := unit_in(names[column]):
            raise InputError(f"{start}. Give it in {unit}.")
        small = not signed[column].any() and (np.abs(np.nan_to_num(values[column])) <= 1).all()
        if small and any(
            has_percent_formats(data) for _, data in contents(find_files(path, []), [])
        ):
            raise InputError(
                f"{start}, but a spreadsheet stores a cell that it shows as 0.5% as 0.005. If its "
                "cells are formatted so, take the percent out of the header; or save it as CSV."
            )
        values[column] /= np.where(headed[column] | signed[column], 100, 1)
        notes.append(f"{start}; divided it by 100.")
    frame = pd.DataFrame(
        {name: values[i] if i in values else _texts(table, i) for i, name in names.items()},
        index=pd.Index(table.lines, dtype=int, name="line"),
    )
    frame.attrs.update(notes=tuple(notes), source=table.where)
    return frame


def _without_percent(name: str, expected: Sequence[str]) -> str:
    """Drop the percent from a header that then names an expected column."""
    bare = _PERCENT.sub("", unicodedata.normalize("NFKC", name)).strip(" _")
    return bare if not match_names([name], expected) and match_names([bare], expected) else name


def _texts(table: Table, column: int) -> list[str]:
    cells = as_text(table.columns[column]).to_pylist()
    return [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]


def _only_table(found: list[Table | NoTableError], required: Sequence[str]) -> Table:
    tables = [each for each in found if isinstance(each, Table)]
    if not tables:
        raise InputError(str(found[0]))
    hits = [len(match_names(required, table.names)) for table in tables]
    best = [table for table, hit in zip(tables, hits, strict=True) if hit == max(hits)]
    if len(best) > 1:
        raise InputError(
            f"Several tables could be meant: {listed(table.where for table in best)}. Keep one "
            "table to a file."
        )
    return best[0]


def _without_clutter(table: Table, notes: list[str]) -> Table:
    """Drop blank rows, repeated headers and comments, and the footers and totals at the end."""
    rows = list(zip(*(_texts(table, i) for i in range(len(table.names))), strict=True))
    filled = [i for i, row in enumerate(rows) if any(row) and list(row) != table.names]
    texts = {i: [cell for cell in rows[i] if cell] for i in filled}
    kept = [i for i in filled if len(texts[i]) > 1 or not re.match("#|```", texts[i][0])]
    while len(kept) > 1 and _is_footer(rows[kept[-1]], [rows[i] for i in kept[:-1]]):
        kept.pop()
    if not kept:
        raise InputError(f"{table.where}: has a header but no rows of data. Add them.")
    if dropped := sorted(set(filled) - set(kept)):
        notes.append(
            f"{table.place(dropped[0])}: left out '{texts[dropped[0]][0][:40]}' as a remark or a "
            f"total{and_more(len(dropped), 'such row')}."
        )
    table = table.take(np.array(kept))
    table.check_widths(notes)
    return table


def _is_footer(row: tuple[str, ...], above: list[tuple[str, ...]]) -> bool:
    cells = [cell for cell in row if cell]
    if len(cells) == 1:  # a sentence, not a lone name whose values are missing
        return bool(row[0]) and (":" in row[0] or "©" in row[0] or len(row[0].split()) > 3)
    labels = [cell for cell in cells if not is_number(cell)]
    if len(labels) != 1 or not is_summary(labels[0]) or len(above) < 2:
        return False
    # A zone may well be called "Total": the row has to add up as well.
    for index, cell in enumerate(row):
        digits = [re.sub(r"[^\d-]", "", each[index]) for each in (row, *above)]
        if cell and all(re.fullmatch(r"-?\d*", each) for each in digits) and digits[0]:
            places = [len(re.sub(r"^[^.,]*$|.*[.,]", "", each[index])) for each in (row, *above)]
            for scales in (places, [0] * len(places)):
                total, *parts = (int(d or 0) / 10**p for d, p in zip(digits, scales, strict=True))
                if total and np.isclose(total, sum(parts), rtol=1e-3):
                    return True
    return False


def _column_names(
    table: Table, required: Sequence[str], expected: Sequence[str], notes: list[str]
) -> dict[int, str]:
    """Name the columns to keep, under the expected spelling where there is one."""
    names = {column: name for column, name in enumerate(table.names) if name}
    if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"{table.where}: several columns are named {listed(twice)}. Rename them.")
    for name in expected:
        same = [each for each in names.values() if name_key(each) == name_key(name)]
        if len(same) > 1 or len(same := similar_names(name, names.values())) > 1:
            raise InputError(f"{table.where}: {listed(same)} all stand for '{name}'. Keep one.")
    pairs = match_names(expected, names.values())
    for name in required:
        if name not in pairs:
            spare = [each for each in names.values() if each not in pairs.values()]
            near = re.search(r" Did you mean .*\?", unknown_name("column", name, spare))
            raise InputError(
                f"{table.where}: the column '{name}' is missing.{near[0] if near else ''} Add it, "
                f"or rename one of {listed(names.values(), 'or', most=20)}."
            )
    unnamed = [i + 1 for i in range(len(table.names)) if i not in names and any(_texts(table, i))]
    if unnamed:
        notes.append(f"{table.where}: left out column {listed(unnamed)}, which has no name.")
    for name, found in pairs.items():
        unit = unit_in(f"{found} {table.hints[table.names.index(found)]}")
        if unit_in(name) and unit not in (None, unit_in(name)):
            raise InputError(f"{table.where}: '{found}' is in {unit}. Give it in {unit_in(name)}.")
    spelling = {found: name for name, found in pairs.items()}
    return {column: spelling.get(name, name) for column, name in names.items()}
