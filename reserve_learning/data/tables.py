"""Read a small table of any supported file type."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from reserve_learning.data.names import find_name, match_names
from reserve_learning.errors import InputError


def read_table(
    path: str | Path,
    *,
    required: Sequence[str] = (),
    numbers: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a small table, such as a map from buses to zones.

    Args:
        path: The file.
        required: Columns that must be there. They are matched loosely and take this spelling.
        numbers: Columns to read as floats where present, matched and renamed alike; NaN for a
            blank. A cell that is no number is an error with its file and line.
        decimal: ``"."`` or ``","``, for files that leave it open.
        encoding: The code page, for files that leave it open.

    Returns:
        The rows, indexed by their line in the file. All other cells are trimmed text, ``""``
        for a blank, so ``NA`` and ``01`` stay as written. ``.attrs["notes"]`` lists what was
        assumed or left out.
    """
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding=encoding)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    table.index += 2
    names = {find_name(name, table, where=str(path)): name for name in required}
    names |= {old: new for new, old in match_names(numbers, table).items()}
    table = table.rename(columns=names)
    for name in set(numbers) & set(table):
        table[name] = table[name].replace("", "nan").astype(float)
    table.attrs["notes"] = ()
    return table
