"""The checks that every table of a system goes through: names, columns, defaults and ranges."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.names import listed


@dataclass(frozen=True)
class Column:
    """A column of numbers.

    Attributes:
        default: What an absent column or a blank cell stands for. NaN means "none", and None
            means that a value is required.
        least: The smallest value allowed.
        unlimited: The one infinite value allowed, if any.
    """

    default: float | None = None
    least: float = -np.inf
    unlimited: float | None = None


def as_names(values: Iterable[object]) -> list[str]:
    """Spell names as text, so that bus 7, 7.0 and "7" are one bus. A blank becomes ""."""
    return [
        ""
        if pd.isna(value)
        else str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
        for value in values
    ]


def indexed(table: pd.DataFrame, title: str, key: str) -> pd.DataFrame:
    """Copy a table, indexed by unique text names: its column ``key``, or else its index."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{title} must be a pandas DataFrame, not {type(table).__name__}.")
    table = table.set_axis(as_names(table.columns), axis=1)
    _require_unique(table.columns, title, "column")
    names = table.pop(key) if key in table.columns else table.index
    table.index = pd.Index(as_names(names), name=key, dtype=object)
    _require_unique(table.index, title, "row")
    return table


def fill_numbers(table: pd.DataFrame, title: str, columns: Mapping[str, Column]) -> pd.DataFrame:
    """Return the table with these columns as floats, in range, and with their defaults."""
    checked = {name: _numbers(table, title, name, column) for name, column in columns.items()}
    rest = {name: table[name] for name in table.columns if name not in checked}
    order = [*table.columns, *(name for name in checked if name not in table.columns)]
    return pd.DataFrame({**rest, **checked}, index=table.index, columns=order)


def references(
    table: pd.DataFrame, title: str, column: str, known: pd.Index | None = None
) -> list[str]:
    """Return a column of names, each of which must be filled in and among ``known``."""
    _require_column(table, title, column)
    names = as_names(table[column])
    for row, name in zip(table.index, names, strict=True):
        if not name:
            raise InputError(f"{title}, row '{row}': {column} is blank. Fill it in.")
        if known is not None and name not in known:
            raise InputError(f"{title}, row '{row}': {unknown_name(column, name, known)}")
    return names


def require_known(names: Iterable[str], title: str, what: str, known: pd.Index) -> None:
    """Refuse the first name that is not among ``known``."""
    for name in names:
        if name not in known:
            raise InputError(f"{title}: {unknown_name(what, name, known)}")


def _require_column(table: pd.DataFrame, title: str, name: str) -> None:
    if name not in table.columns:
        raise InputError(
            f"{title}: the column '{name}' is missing. Add it; the table has "
            f"{listed(table.columns, most=20) or 'no columns'}."
        )


def _require_unique(names: pd.Index, title: str, what: str) -> None:
    if "" in names:
        raise InputError(f"{title}: {what} {list(names).index('') + 1} has no name. Name it.")
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise InputError(f"{title}: more than one {what} is named '{twice}'. Rename one.")


def _numbers(table: pd.DataFrame, title: str, name: str, column: Column) -> np.ndarray:
    if column.default is None:
        _require_column(table, title, name)
    elif name not in table.columns:
        return np.full(len(table), column.default)
    cells = table[name]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    blank = cells.isna().to_numpy()
    faults = (
        (blank & (column.default is None), "is blank. Fill it in"),
        (np.isnan(values) & ~blank, "is '{}', which is not a number. Correct it"),
        (np.isinf(values) & (values != column.unlimited), "is {}. Give a finite number"),
        (values < column.least, f"is {{}}. It must be at least {column.least:g}"),
    )
    for found, complaint in faults:
        if found.any():
            row = int(found.argmax())
            cause = complaint.format(cells.iloc[row])
            raise InputError(f"{title}, row '{table.index[row]}': {name} {cause}.")
    return values if column.default is None else np.where(blank, column.default, values)
