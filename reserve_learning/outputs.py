"""Write files whole or not at all, and keep users' text as text in spreadsheets."""

import os
import sys
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError

if sys.platform != "win32":
    import fcntl

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_file(path: str | Path, content: str | bytes) -> None:
    """Replace ``path`` atomically: an interrupted write leaves the old file whole."""
    path = Path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        clear_drafts(path.parent)
        write = partial(_replace, path, content.encode() if isinstance(content, str) else content)
        try:
            write()
        except FileNotFoundError:  # another run cleared the draft in the instant before its lock
            write()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another place with out=..."
        ) from error


def clear_drafts(folder: Path) -> None:
    """Delete the drafts that killed runs left in a folder. One that is being written stays."""
    for draft in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        with suppress(OSError):
            if sys.platform != "win32":  # which refuses to delete an open file
                with draft.open("r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    draft.unlink()
            else:
                draft.unlink()


def _replace(path: Path, content: bytes) -> None:
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("wb") as file:
            if sys.platform != "win32":
                with suppress(OSError):  # where there are no locks, nothing is cleared either
                    fcntl.flock(file, fcntl.LOCK_EX)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which refuses to rename an open file
                file.close()
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: str | Path, table: pd.DataFrame) -> None:
    """Write ``table`` without its index, with times in UTC as ISO 8601.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    columns = [[_field(name), *_fields(column.infer_objects())] for name, column in table.items()]
    rows = map(",".join, zip(*columns, strict=True))  # four times as fast as pandas
    write_file(path, "\n".join(row or '""' for row in rows) + "\n")


def _fields(column: pd.Series) -> list[str]:
    """A schedule repeats most of its cells, so each is formatted once."""
    if pd.api.types.infer_dtype(column) == "string":
        codes, names = pd.factorize(column)
        return np.array([*map(_field, names), ""], dtype=object)[codes].tolist()
    is_time = isinstance(column.dtype, pd.DatetimeTZDtype)
    if not is_time and column.dtype != np.float64:
        return [*map(_field, column.array)]
    values = column.dt.tz_convert(None).to_numpy() if is_time else column.to_numpy()
    codes, bits = pd.factorize(values.view(np.int64))
    distinct = bits.view(values.dtype)
    cells = np.array(
        np.datetime_as_string(distinct, "s", "UTC") if is_time else [*map(repr, distinct.tolist())],
        dtype=object,
    )
    cells[np.isnan(distinct)] = ""
    return cells[codes].tolist()


def _field(cell: Any) -> str:
    text = "" if pd.isna(cell) is True else str(as_text(cell))
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def as_text(cell: Any) -> Any:
    """A cell as ``write_csv`` writes it."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
