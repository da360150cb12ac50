"""Read a system from a folder of tables: generators, zones, exposure, any storage and ties."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from reserve_learning.errors import InputError, warn
from reserve_learning.grid.system import COMMITMENT_COLUMNS, System
from reserve_learning.grid.tie_table import load_ties
from reserve_learning.names import listed, match_names, name_key
from reserve_learning.reading.paths import SUFFIXES
from reserve_learning.reading.read_table import read_table


class _Layout(NamedTuple):
    names: tuple[str, ...]  # the first names the row
    numbers: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


_LAYOUTS = {
    "generators": _Layout(
        ("name", "zone"),
        ("p_min_mw", "p_max_mw", "energy_cost", "reserve_cost"),
        ("down_reserve_cost", "reserve_max_mw", "ramp_mw_per_h", *COMMITMENT_COLUMNS),
    ),
    "zones": _Layout(("zone",), ("load_mw",), ("transfer_limit_mw",)),
    "exposure": _Layout(("zone",)),
    "storage": _Layout(
        ("name", "zone"),
        ("power_mw", "energy_mwh", "efficiency", "reserve_cost"),
        ("reserve_hours",),
    ),
}


def read_tables(
    folder: str | Path,
    *,
    ties: pd.DataFrame | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> System:
    """Read ``generators``, ``zones``, ``exposure`` and any ``storage`` and ``ties``.

    Headers and zone names are matched in any case and spacing, and zones are spelt as in
    ``zones``. Columns that a system does not have are left out, with a note.

    Args:
        folder: The folder of the files.
        ties: In place of the folder's.
        decimal: ``"point"`` or ``"comma"``, for files that leave it open.
        encoding: The code page of files that are not Unicode.
    """
    notes: list[str] = []
    tables = {}
    for title, layout in _LAYOUTS.items():
        if (file := _find_file(Path(folder), title)) is None:
            continue
        table = _read(file, layout, decimal, encoding)
        notes += table.attrs["notes"]
        tables[title] = _known_columns(table, layout, notes) if layout.numbers else table
    zones = list(tables["zones"]["zone"])
    for title, table in tables.items():
        if title != "zones":
            spelling = {z: match_names([z], zones).get(z, z) for z in set(table["zone"])}
            table["zone"] = table["zone"].map(spelling)
        _check_names(table, _LAYOUTS[title].names[0])
    if ties is None and (file := _find_file(Path(folder), "ties")):
        ties = load_ties(file, decimal=decimal, encoding=encoding)
    try:
        return System(**tables, ties=ties, notes=tuple(notes))
    except InputError as error:
        guesses = [note for note in notes if "encoding" in note and "Unknown" in str(error)]
        raise InputError(" ".join([_with_place(str(error), tables), *guesses])) from None


def _find_file(folder: Path, title: str) -> Path | None:
    try:
        files = sorted(each for each in folder.iterdir() if each.is_file())
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be read as a folder ({error.strerror}). Give the folder that holds "
            "generators.csv, zones.csv and exposure.csv."
        ) from error
    found = [
        file
        for file in files
        if name_key(file.name.split(".")[0]) == title and file.suffix.lower() in SUFFIXES
    ]
    if len(found) > 1:
        names = listed(file.name for file in found)
        raise InputError(f"{folder}: {names} could each be the {title} table. Keep one.")
    if not found and title not in ("storage", "ties"):
        content = listed((file.name for file in files), most=10) or "no files"
        raise InputError(f"{folder}: {title}.csv is missing. Add it; the folder has {content}.")
    return found[0] if found else None


def _read(file: Path, layout: _Layout, decimal: str | None, encoding: str | None) -> pd.DataFrame:
    """An optional column may be headed by words and its own unit, as in "Ramp (MW/h)"."""

    def read(optional: Iterable[str]) -> pd.DataFrame:
        required, numbers = [*layout.names, *layout.numbers], [*layout.numbers, *optional] or None
        return read_table(
            file, required=required, numbers=numbers, decimal=decimal, encoding=encoding
        )

    table = read(layout.optional)
    keys = {
        name_key(re.sub(r"[$€£](/h)?|[()\[\]]", "", header).replace("/", " per ")): header
        for header in table
    }
    headers = {
        name: name if name in table else keys.get(name_key(name), name) for name in layout.optional
    }
    if all(name == header for name, header in headers.items()):
        return table
    return read(headers.values()).rename(columns={header: name for name, header in headers.items()})


def _known_columns(table: pd.DataFrame, layout: _Layout, notes: list[str]) -> pd.DataFrame:
    """Leave out other columns, unless one looks like a misspelt optional column."""
    source = table.attrs["source"]
    others = [name for name in table if name not in chain(*layout)]
    absent = {name_key(name): name for name in layout.optional if name not in table}
    for name in others:
        if near := get_close_matches(name_key(name), absent, n=1, cutoff=0.8):
            said = f"{source}: the column '{name}' is unknown. Did you mean '{absent[near[0]]}'?"
            if absent[near[0]] not in ("ramp_mw_per_h", *COMMITMENT_COLUMNS):
                raise InputError(f"{said} Correct its name, or remove it.")
            warn(f"{said} It is ignored.")  # a program with no horizon has no need of it
    if others:
        notes.append(
            f"{source}: ignored {listed(others, most=12)}; the optional columns are "
            f"{listed(layout.optional, most=12)}."
        )
    return table[[name for name in chain(*layout) if name in table]]


def _check_names(table: pd.DataFrame, column: str) -> None:
    """Refuse blank names, and names that repeat in any case."""
    source = table.attrs["source"]
    lines: dict[str, int] = {}
    for line, name in table[column].items():
        if not name:
            raise InputError(f"{source}, line {line}: {column} is blank. Fill it in.")
        if (first := lines.setdefault(name.casefold(), line)) != line:
            raise InputError(
                f"{source}, line {line}: the {column} '{name}' is a duplicate of line {first}. "
                "Rename or remove one."
            )


def _with_place(complaint: str, tables: dict[str, pd.DataFrame]) -> str:
    """Reword a complaint of ``System``, which names a table and a row, to name file and line."""
    for title, table in tables.items():
        if found := re.match(rf"{title}(?:, row '(.*?)')?: (.*)", complaint, re.DOTALL):
            unknown = re.match(r"Unknown zone '(.*?)'\.", found[2])
            row = found[1] or (unknown[1] if unknown else None)
            lines = table.index[table[_LAYOUTS[title].names[0]] == row]
            place = f", line {lines[0]} ('{row}')" if len(lines) else ""
            return f"{table.attrs['source']}{place}: {found[2]}"
    return complaint
