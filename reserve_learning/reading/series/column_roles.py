"""Tell the columns that hold a table's values from the keys, whose cells name its series."""

import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from reserve_learning.names import listed, name_key, role_of, without_units, words
from reserve_learning.reading.cells.numbers import is_gap, is_number
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.options import Options, as_list
from reserve_learning.reading.tables.workbooks import SHEET
from reserve_learning.reading.times.wall_clock import WallClock
from reserve_learning.reading.timezones import HOUR

_NAMING = re.compile(
    r"\w*name|zone|area|region|series|node|location|variable|fuel|authority|respondent|site"
)
_NUMBERING = re.compile(r"(?:pt|geo|region)?id|code|zone|area|region|bus|node|site|series|unit")
_MEMBERS = re.compile(
    r"(?:ens(?:emble)?)?member|ens(?:emble)?|reali[sz]ation|scenario|quantile|percentile"
)
_PLACES = ("region", "zone", "area", "location", "node", "site")  # from the widest down
_GENERIC = ("value", "values", "mw", "mwh", "quantity", "wert", "valor", "valeur")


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
