"""Find the header among a file's first rows: below titles, above units, in one row or several."""

import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from reserve_learning.errors import InputError
from reserve_learning.names import match_names, name_key
from reserve_learning.reading.numbers import is_gap, is_number
from reserve_learning.reading.table import PADDING, NoTableError
from reserve_learning.reading.timestamps import split_date

HEAD_ROWS = 300
_MOST_HEADER_ROWS = 6
_UNIT = re.compile(
    r"(?i)[\[(]?(?:in )?(?:[kmg]wh?|%|percent|(?:[$€£]|eur|usd|gbp)(?:/.*)?|units?|string|number)"
    r"[\])]?"
)
_WEEKDAY = re.compile(r"(?i)(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?")

Rows = list[list[str]]


@dataclass
class Header:
    """Names and hints for each column, the row where data start, and the text above."""

    names: list[str]
    hints: list[str]
    start: int
    title: str


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Class a cell as ``gap``, ``number``, ``date`` or ``text``."""
    if is_gap(cell) and not cell.isalpha():  # ND and NE are names too
        return "gap"
    if is_number(cell):
        return "number"
    found = "\t" not in cell and split_date(cell)
    return "date" if found and not re.search(r"[;\t|]|,\S", found[1]) else "text"


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds only a unit or the name of a type."""
    return bool(_UNIT.fullmatch(cell))


def numbered_names(width: int) -> list[str]:
    """Name the columns of a table that has no header."""
    return [f"column {number}" for number in range(1, width + 1)]


def find_header(name: str, raw: Rows, expected: Sequence[str]) -> Header:
    """Find the header: the row with most of the ``expected`` names, or else by the rows' kinds."""
    width = max(map(len, raw), default=0)
    rows = [[cell.strip(PADDING) for cell in row] + [""] * (width - len(row)) for row in raw]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise NoTableError(f"{name}: is empty. Export it again.")
    hits = [len(match_names(expected, rows[index])) for index in filled] if expected else [0]
    if max(hits):
        best = [index for index, hit in zip(filled, hits, strict=True) if hit == max(hits)]
        main = max(best, key=lambda index: _naming(rows[index]))
        start = main + 1
        while start < len(rows) and all(map(_says_nothing, rows[start])):
            start += 1
        return _header(rows, main, [], start, len(raw[main]))
    if not expected and (header := _dates_across(rows, filled)):
        return header
    start, used = _first_data_row(name, rows, filled, named=bool(expected))
    if used is None:
        return Header(numbered_names(width), [""] * width, start, _title(rows[:start]))
    above = [index for index in filled if index < start][-_MOST_HEADER_ROWS:]
    main = max(reversed(above), key=lambda index: _naming([rows[index][i] for i in used]))
    # A row with a number or a date is data, even if the rest of it is unreadable.
    below = [i for i in above if i > main and {"number", "date"} & set(map(kind_of, rows[i]))]
    return _header(rows, main, used, min([start, *below]), len(raw[main]))


def _naming(row: list[str]) -> float:
    """Score how well a row would name the columns."""
    worth = {"text": 1.0, "number": 0.5, "date": -2.0, "gap": 0.0}
    return sum(0.25 if is_unit(cell) else worth[kind_of(cell)] for cell in set(row))


def _dates_across(rows: Rows, filled: list[int]) -> Header | None:
    """Find a header whose dates stand over columns of numbers."""
    for position, index in enumerate(filled[:20]):
        kinds = list(map(kind_of, rows[index]))
        days = [i for i, kind in enumerate(kinds) if kind == "date"]
        if days and "number" in kinds:
            return None
        if not days or not days[0]:
            continue
        below = [i for i in filled[position + 1 :] if not _is_subtitle(rows[i][days[0]])]
        cells = ({kind_of(rows[i][day]) for day in days} - {"gap"} for i in below)
        if next(filter(None, cells), None) == {"number"} and not any(
            "date" in map(kind_of, rows[i][: days[0] + 1]) for i in below[:40]
        ):
            start = below[0]
            width = max(i + 1 for i, cell in enumerate(rows[index]) if cell)
            hints = [" ".join(row[i] for row in rows[index + 1 : start]) for i in range(width)]
            return Header(rows[index][:width], hints, start, _title(rows[:index]))
    return None


def _is_subtitle(cell: str) -> bool:
    return is_unit(cell) or bool(_WEEKDAY.fullmatch(cell))


def _first_data_row(
    name: str, rows: Rows, filled: list[int], *, named: bool
) -> tuple[int, list[int] | None]:
    """Return the first row that looks like the table's body, and the columns that it uses.

    Those are None if dated rows have no header, which is an error for a table that is ``named``.
    """
    spread = filled[:: len(filled) // 40 + 1] + filled[-3:]
    kinds = [list(map(kind_of, rows[index])) for index in spread]
    anchor_kind = "date" if any("date" in row and "number" in row for row in kinds) else "number"
    if not any(anchor_kind in row for row in kinds):
        anchor_kind = "date" if any("date" in row for row in kinds) else "text"
    counts = Counter(i for row in kinds for i, kind in enumerate(row) if kind == anchor_kind)
    anchor = max(sorted(counts), key=counts.__getitem__, default=0)
    body = [rows[i] for i, row in zip(spread, kinds, strict=True) if row[anchor] == anchor_kind]
    used = [i for i in range(len(rows[0])) if 2 * sum(bool(row[i]) for row in body) >= len(body)]

    def is_data(index: int) -> bool:
        return kind_of(rows[index][anchor]) == anchor_kind

    def is_naming(index: int) -> bool:
        row = rows[index]
        if anchor_kind == "date" and is_data(index):
            return False
        texts = sum(kind_of(cell) == "text" for cell in row)
        return 2 * sum(bool(row[i]) for i in used) >= len(used) and (texts > 0 or not row[0])

    candidates = []
    for position, index in enumerate(filled):
        if is_data(index) and any(map(is_naming, filled[max(0, position - 6) : position])):
            candidates.append(index)
            if anchor_kind == "date" and "number" in map(kind_of, rows[index]):
                return index, used
            # A date or a count among the titles is soon followed by the real header.
            best = max(_naming(rows[each]) for each in filled[:position])
            ahead = pairwise(filled[position + 1 : position + 9])
            rivals = [_naming(rows[a]) for a, b in ahead if not is_data(a) and is_data(b)]
            if max(rivals, default=0) < best + (0 if anchor_kind == "date" else 0.1):
                return index, used
    if candidates:
        return candidates[0], used
    dated = [index for index in filled if any(map(split_date, rows[index][:3]))]
    if dated and not named and any("number" in row for row in kinds):
        return next((index for index in dated if is_data(index)), dated[0]), None
    if anchor_kind == "text" or (len(filled) == 1 and anchor_kind == "number"):
        raise NoTableError(f"{name}: has no rows of data. Export it again.")
    raise InputError(
        f"{name}: has no header row that names its columns. Add one, such as 'time,load,wind'; "
        "and quote numbers that contain the separator."
    )


def _header(rows: Rows, main: int, used: list[int], start: int, width: int) -> Header:
    top = main
    while top > 0 and main - top < _MOST_HEADER_ROWS and _names_groups(rows[top - 1]):
        top -= 1
    block = [row for row in rows[top:start] if any(row)]
    below = [row for row in rows[main + 1 : start] if any(row)]
    names = list(rows[main])
    keys = [name_key(name) for name in names if name]
    labels = [row for row in block if row is rows[main] or not all(map(_says_nothing, row[1:]))]
    merged = any(not names[i] and not _says_nothing(row[i]) for row in below for i in used if i)
    if len(labels) > 1 and (merged or len(set(keys)) < len(keys)):
        levels = [*map(_spread, labels[:-1]), labels[-1]]
        names = [
            " ".join(dict.fromkeys(filter(None, cells))) if cells[-1] or i in used else ""
            for i, cells in enumerate(zip(*levels, strict=True))
        ]
    for row in [*below, *block[::-1]]:
        names = [name or (row[i] if i in used else "") for i, name in enumerate(names)]
    names = [re.sub(r"\s*[^\S ]\s*", " ", unicodedata.normalize("NFC", name)) for name in names]
    width = max(width, max((i + 1 for i, name in enumerate(names) if name), default=0))
    units_above = [row for row in rows[top:main] if all(map(_says_nothing, row[1:]))]
    hints = [" ".join(row[i] for row in units_above + below).strip() for i in range(width)]
    return Header(names[:width], hints, start, _title(rows[:main]))


def _title(rows: Rows) -> str:
    """Join the rows above a header. Settings that stand under their names get a line each."""
    lines = [
        f"{name}: {value}"
        for names, values in pairwise(row for row in rows if not all(map(_says_nothing, row)))
        if sum(map(bool, values)) > 1 and all(map(operator.ge, map(bool, names), map(bool, values)))
        for name, value in zip(names, values, strict=True)
        if re.search(r"(?i)zone|offset|\btz\b", name)
    ]
    return "\n".join(lines + [" ".join(filter(None, row)) for row in rows if any(row)])


def _names_groups(row: list[str]) -> bool:
    return any(row[1:]) and "date" not in map(kind_of, row)


def _says_nothing(cell: str) -> bool:
    return kind_of(cell) == "gap" or is_unit(cell)


def _spread(row: list[str]) -> list[str]:
    """Repeat a group's name over the blank cells that it spans."""
    spread = list(row)
    for index in range(2, len(row)):
        spread[index] = row[index] or spread[index - 1]
    return spread
