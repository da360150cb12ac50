"""The loss of large units, combined with forecast errors by convolution."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from reserve_learning.calibration.inputs import Array
from reserve_learning.errors import InputError
from reserve_learning.names import find_name, listed
from reserve_learning.reading.tables.read import read_table
from reserve_learning.targets.directions import Directions

#: A file or a table with ``name, mw, probability`` and perhaps ``zone``.
TripsSource: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any] | list[Any] | None

_COLUMNS = ("name", "mw", "probability")
_MOST_STATES = 20_000  # beyond this, sizes are rounded up to a grid of as many steps


def trips_table(source: TripsSource) -> pd.DataFrame | None:
    """The checked table ``name, mw, probability, zone``, where a zone may be blank."""
    if source is None:
        return None
    if isinstance(source, str | Path):
        table = read_table(source, required=_COLUMNS, numbers=_COLUMNS[1:])
        where = f"{source}, line"
    else:
        where = "trips, row"
        try:
            table = pd.DataFrame(source)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"trips is {source!r}. Give a file or a table with the columns {listed(_COLUMNS)}."
            ) from error
        if "name" not in table and table.index.name == "name":
            table = table.reset_index()
    table = table.rename(columns=lambda name: str(name).strip().lower())
    if missing := [name for name in _COLUMNS if name not in table]:
        raise InputError(f"trips lacks {listed(missing)}. Give the columns {listed(_COLUMNS)}.")
    sizes, chances = (pd.to_numeric(table[name], errors="coerce") for name in _COLUMNS[1:])
    names = table["name"].astype(str)
    problems = {
        "mw": (~np.isfinite(sizes), "Give the MW that are lost; negative for an export or a load"),
        "probability": (~chances.between(0, 1), "Give a chance from 0 to 1, such as 0.002"),
        "name": (names.duplicated(), "It stands twice; list each unit once"),
    }
    for column, (bad, remedy) in problems.items():
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{where} {table.index[row]}: {column} is '{table[column].iloc[row]}'. {remedy}."
            )
    zones = table["zone"].fillna("").astype(str) if "zone" in table else ""
    checked = {"name": names, "mw": sizes.astype(float), "probability": chances.astype(float)}
    return pd.DataFrame({**checked, "zone": zones}).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class OutageTable:
    """The distribution of the MW lost in one zone: a capacity outage probability table.

    Attributes:
        sizes: (k,) increasing.
        chances: (k,) the probability of each.
    """

    sizes: Array
    chances: Array

    @classmethod
    def of(cls, units: pd.DataFrame) -> Self:
        """From the ``mw`` and ``probability`` of units that trip independently."""
        sizes: Array = np.zeros(1)
        chances: Any = np.ones(1)
        grid = units["mw"].abs().sum() / _MOST_STATES
        for size, chance in zip(units["mw"], units["probability"], strict=True):
            sizes = np.concatenate([sizes, sizes + size]).round(9)
            if len(sizes) > 2 * _MOST_STATES:
                sizes = np.ceil(sizes / grid - 1e-9) * grid
            sizes, state = np.unique(sizes, return_inverse=True)
            chances = np.bincount(state, np.concatenate([chances * (1 - chance), chances * chance]))
        return cls(sizes[chances > 0], chances[chances > 0])

    @cached_property
    def opposite(self) -> "OutageTable":
        """As the down direction sees it."""
        return OutageTable(-self.sizes[::-1], self.chances[::-1])

    def beyond(self, room: Array) -> Array:
        """The chance that more MW are lost than there is ``room`` for."""
        return self._tails[0][np.searchsorted(self.sizes, room, "right")]

    def excess(self, room: Array) -> Array:
        """The expected MW lost beyond ``room``."""
        chance, size = (each[np.searchsorted(self.sizes, room, "right")] for each in self._tails)
        return np.asarray(size - chance * room)

    @cached_property
    def _tails(self) -> tuple[Array, Array]:
        chance, size = (
            np.append(each[::-1].cumsum()[::-1], 0.0)
            for each in (self.chances, self.chances * self.sizes)
        )
        return chance, size


class Trips:
    """Judges the zones' margins, given each zone's trips. With none, a chance is 0 or 1.

    ``room`` is always (n, z): margin less error along each of ``directions.zonal``.

    Attributes:
        tables: By position among those directions, where a zone has trips.
    """

    def __init__(self, directions: Directions, table: pd.DataFrame | None) -> None:
        columns = directions.zonal_columns
        zones = list(dict.fromkeys(zone for _, zone in columns))
        self._zone = np.array([zones.index(zone) for _, zone in columns], dtype=int)
        self.tables: dict[int, OutageTable] = {}
        if table is not None:
            if not zones:
                raise InputError(
                    "trips add to the zones' margins, but no direction of this program is of kind "
                    "up or down. Leave them out, or label the directions."
                )
            homes = [_home(name, zone, zones) for name, zone in table[["name", "zone"]].to_numpy()]
            for zone, units in table.groupby(np.array(homes, dtype=object)):
                outages = OutageTable.of(units)
                for column in np.flatnonzero(self._zone == zones.index(zone)).tolist():
                    self.tables[column] = (
                        outages if columns[column][0] == "up" else outages.opposite
                    )

    def __bool__(self) -> bool:
        return bool(self.tables)

    def held(self, room: Array, columns: Any = slice(None)) -> Array:
        """(n,) the chance that the margins of ``columns`` all hold."""
        chosen = np.arange(room.shape[1])[columns]
        plain = [column for column in chosen if column not in self.tables]
        missed: dict[int, Any] = {}
        for column in chosen:
            if column in self.tables:  # a zone cannot be short and long at once
                zone = self._zone[column]
                missed[zone] = missed.get(zone, 0.0) + self.tables[column].beyond(room[:, column])
        held = (room[:, plain] >= 0).all(1).astype(float)
        for chance in missed.values():
            held *= (1 - chance).clip(min=0)
        return np.asarray(held)

    def uncovered(self, room: Array) -> Array:
        """(n, z) the expected MW beyond each margin."""
        beyond = (-room).clip(min=0)
        for column, table in self.tables.items():
            beyond[:, column] = table.excess(room[:, column])
        return beyond

    def allowances(self, along: Array, levels: Array) -> Array:
        """(z,) by how many MW trips raise each direction's quantile of (n, z) errors."""
        found = np.zeros(along.shape[1])
        for column, table in self.tables.items():
            errors, allowed = along[:, column], 1 - levels[column]
            low, high = errors.min() + table.sizes[0], errors.max() + table.sizes[-1]
            for _ in range(40):
                middle = (low + high) / 2
                enough = table.beyond(middle - errors).mean() <= allowed
                low, high = (low, middle) if enough else (middle, high)
            found[column] = high - np.quantile(errors, levels[column])
        return found


def _home(name: str, zone: str, zones: list[str]) -> str:
    if zone:
        return find_name(zone, zones, what="zone", where=f"trips, '{name}'")
    if len(zones) != 1:
        raise InputError(
            f"trips, '{name}': the zone is missing, and the system has {len(zones)}. Add a column "
            f"zone, with one of {listed(zones, 'or', most=12)}."
        )
    return zones[0]
