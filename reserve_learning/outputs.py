"""Write files whole or not at all, and keep users' text as text in spreadsheets."""

import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_file(path: str | Path, content: str | bytes) -> None:
    """Replace ``path`` atomically: an interrupted write leaves the old file whole."""
    path = Path(path)
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another place with out=..."
        ) from error


def write_csv(path: str | Path, table: pd.DataFrame) -> None:
    """Write ``table`` without its index, with times in UTC as ISO 8601.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = table.rename(columns=as_text)
    for column in table.select_dtypes(["object", "string", "category"]):
        table[column] = table[column].map(as_text)
    for column in table.select_dtypes(["datetimetz", "float64"]):
        table[column] = _formatted(table[column])
    write_file(path, table.to_csv(index=False, lineterminator="\n"))


def _formatted(column: pd.Series) -> np.ndarray:
    """Times or floats as text. A schedule repeats most of them, so each is formatted once."""
    is_time = column.dtype.kind == "M"
    values = column.dt.tz_convert(None).to_numpy() if is_time else column.to_numpy(float)
    codes, bits = pd.factorize(values.view(np.int64))
    distinct = bits.view(values.dtype)
    cells = np.array(
        np.datetime_as_string(distinct, "s", "UTC") if is_time else [*map(repr, distinct.tolist())],
        dtype=object,
    )
    cells[np.isnan(distinct)] = ""
    return cells[codes]


def as_text(cell: Any) -> Any:
    """A cell as ``write_csv`` writes it."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
