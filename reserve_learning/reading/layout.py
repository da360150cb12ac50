"""A table's layout: unfold times in its headers, tell values from keys, and choose its rows."""

import dataclasses
import re
import unicodedata
from collections.abc import Mapping
from functools import reduce
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.names import (
    and_more,
    counted,
    listed,
    name_key,
    role_of,
    similar_names,
    without_units,
    words,
)
from reserve_learning.reading.headers import is_unit
from reserve_learning.reading.numbers import NO, YES, is_gap, is_number, is_summary
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.table import SHEET, NoTableError, Table, as_text
from reserve_learning.reading.time_columns import DATED, TimeColumns, edge_named, kind_of_column
from reserve_learning.reading.timestamps import date_readings, split_date
from reserve_learning.reading.timezones import HOUR, NO_TIME
from reserve_learning.reading.wall_clock import WallClock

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
_NAMING = re.compile(
    r"\w*name|zone|area|region|series|node|location|variable|fuel|authority|respondent|site"
)
_NUMBERING = re.compile(r"(?:pt|geo|region)?id|code|zone|area|region|bus|node|site|series|unit")
_MEMBERS = re.compile(
    r"(?:ens(?:emble)?)?member|ens(?:emble)?|reali[sz]ation|scenario|quantile|percentile"
)
_PLACES = ("region", "zone", "area", "location", "node", "site")  # from the widest down
_GENERIC = ("value", "values", "mw", "mwh", "quantity", "wert", "valor", "valeur")
_IN_USE = re.compile(
    r"(?:is|model)?(?:inuse|used|active|selected|preferred|current|latest|official)(?:flag)?"
)
_MARKS = YES | {"x"}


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


def content_of(table: Table, column: int, options: Options) -> str:
    """Class a column as ``numbers``, ``text``, ``gaps`` or, with no header either, ``blank``."""
    gaps = {word.lower() for word in as_list(options.missing)}
    cells = {c for c in table.sample(column) if not is_gap(c) and c.lower() not in gaps}
    if len(cells) < 3:  # a sparse column, or one full of a single word
        distinct = table.levels(column)[1][:1000].to_pylist()
        cells = {c for c in distinct if not is_gap(c) and c.lower() not in gaps}
    if not cells:
        if _NAMING.fullmatch(name_key(table.names[column])) and table.sample(column):
            return "text"  # zones such as NA and NE
        return "gaps" if table.names[column] else "blank"
    if not pa.types.is_string(table.columns[column].type):
        return "numbers"
    numbers = sum(map(is_number, cells))
    # Numbers with a stray sign or word are broken numbers, to be refused and not passed over.
    broken = sum(
        bool(re.fullmatch(r"[<>~]? ?-?\d[\d.,]* ?(?:[kKmMgG][wW]h?|\*)", c)) for c in cells
    )
    return "numbers" if 2 * (numbers + broken) >= len(cells) else "text"


def naming_columns(table: Table, kinds: dict[int, str], column: int) -> list[int]:
    """List the columns that name a table's only series better than its header, the best first."""
    if name_key(without_units(table.names[column])) not in _GENERIC:
        return []
    naming = [i for i in kinds if kinds[i] == "text" and _names_series(table.names[i])]
    places = [i for i in naming if words(table.names[i])[-1] in _PLACES]
    if places and places[0] == naming[0]:
        narrowest = max(places, key=lambda i: _PLACES.index(words(table.names[i])[-1]))
        return list(dict.fromkeys([narrowest, naming[0]]))
    return naming[:1]


def identifying_columns(table: Table, kinds: dict[int, str]) -> list[int]:
    """List the columns that hold text or identifiers."""
    return [
        column
        for column, kind in kinds.items()
        if kind == "text" or (kind == "numbers" and _numbers_series(table, column))
    ]


def names_members(header: str) -> bool:
    """Tell whether a column numbers the members of an ensemble, or its quantiles."""
    return bool(_MEMBERS.fullmatch(re.sub("(?:id|no|number)$", "", name_key(header))))


def _names_series(header: str) -> bool:
    said = words(header)
    return bool(said and _NAMING.fullmatch(said[-1]))


def _source_names(table: Table) -> list[str]:
    """Return what each source may add to the names of its series: its sheet, or its side."""
    if all(SHEET in source for source in table.sources):
        return [source.rpartition(SHEET)[2] for source in table.sources]
    return [role_of(Path(source).name) or "" for source in table.sources]


def key_cell(table: Table, column: int, row: int) -> str:
    """Return what a key says in a row. Column -1 stands for the sheet or the file."""
    if column < 0:
        return _source_names(table)[table.source[row]]
    return " ".join(unicodedata.normalize("NFC", table.cells(column, [row])[0]).split())


def find_keys(
    table: Table, written: WallClock, kinds: dict[int, str]
) -> tuple[list[int], np.ndarray]:
    """Find the columns that tell apart the rows of one time, and number each row's key.

    The sheet or file that a row is from counts as column -1.
    """
    candidates = {i: _key_codes(table, i) for i in identifying_columns(table, kinds)}
    if len(table.sources) > 1:
        candidates[-1] = pd.factorize(np.array(_source_names(table)))[0][table.source]
    candidates = {column: codes for column, codes in candidates.items() if codes.any()}
    group = np.zeros(len(table), dtype=np.int64)
    if not candidates:
        return [], group
    moment = moment_codes(written)
    moments, crowd = int(moment.max()) + 1, int(np.bincount(moment).max())
    keys: list[int] = []
    while candidates:
        told_apart, scores = int(moment.max()) + 1, {}
        for column, codes in candidates.items():
            naming = column >= 0 and kinds[column] == "text" and _names_series(table.names[column])
            gain = int(pair_codes(moment, codes).max()) + 1 - told_apart
            telling = gain >= 0.2 * moments and codes.max() < 2 * crowd
            # A remark beside the repeated hour of a clock change is no key.
            telling &= gain > 1 or moments == 1 or role_of(key_cell(table, column, 0)) is not None
            if telling or (naming and (gain or not keys)):
                text = column >= 0 and kinds[column] == "text"
                size = np.mean([len(cell) for cell in table.sample(column)]) if text else 0
                scores[column] = (gain, naming, text, -size)
        if not scores:
            break
        keys.append(max(scores, key=scores.__getitem__))
        codes = candidates.pop(keys[-1])
        moment, group = pair_codes(moment, codes), pair_codes(group, codes)
    return sorted(keys), pd.factorize(group)[0]  # in order of appearance


def moment_codes(written: WallClock) -> np.ndarray:
    """Number the distinct times, as they are written."""
    moment = pair_codes(pair_codes(written.date, pd.factorize(written.time)[0]), written.label)
    if written.within is not None:
        moment = pair_codes(moment, pd.factorize(written.within)[0])
    return moment


def pair_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of two arrays of codes."""
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    if pairs.max() > 4 * len(pairs):
        return pd.factorize(pairs)[0]
    present = np.zeros(pairs.max() + 1, dtype=bool)  # several times faster than hashing
    present[pairs] = True
    return np.cumsum(present)[pairs] - 1


def _key_codes(table: Table, column: int) -> np.ndarray:
    codes, cells = table.levels(column)
    return pd.factorize(
        np.array([name_key(cell).rstrip(".") for cell in cells.to_pylist()], object)
    )[0][codes]


def _numbers_series(table: Table, column: int) -> bool:
    """Tell whether a numeric column may hold identifiers, such as bus numbers."""
    said = words(table.names[column])
    named = bool(said and _NUMBERING.fullmatch(said[-1]))
    return named and all(cell.isalnum() for cell in table.sample(column))


def value_columns(table: Table, kinds: dict[int, str], keys: list[int]) -> list[int]:
    """List the columns of measurements, without row numbers and identifiers."""
    values = [
        column
        for column, kind in kinds.items()
        if kind in ("numbers", "gaps")
        and table.names[column]
        and column not in keys
        and set(table.sample(column)) != {table.names[column]}  # a tag that the header has too
    ]
    measures = [
        column
        for column in values
        if not re.fullmatch(r"(?i)unnamed: \d+|index|(?:pt|geo)?id|.*[ _]id", table.names[column])
        or not all(cell.isdigit() for cell in table.sample(column))
    ]
    if keys:
        measures = [column for column in measures if not _numbers_series(table, column)]
        generic = [i for i in measures if name_key(without_units(table.names[i])) in _GENERIC]
        if len(generic) == 1 and not any(role_of(table.names[i]) for i in measures):
            return generic
    if not measures:
        raise NoTableError(
            f"{table.where}: has no column of numbers beside its time; its columns are "
            f"{listed(table.names, most=12)}. Add one for each series, with a name."
        )
    return measures


def is_reissued(written: WallClock, runs: np.ndarray) -> bool:
    """Tell whether a series has a time more often than a clock change at night explains."""
    moment = pair_codes(moment_codes(written), runs)
    return bool((np.bincount(moment)[moment] > 1 + (written.time <= 4 * HOUR)).any())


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
