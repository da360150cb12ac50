"""The loss of large units: their table, their scenarios, and their convolution with errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from reserve_learning.calibration.quantile import Array
from reserve_learning.errors import InputError
from reserve_learning.grid.schema import as_names
from reserve_learning.grid.system import System
from reserve_learning.grid.ties import Ties
from reserve_learning.names import find_name, listed, similar_names
from reserve_learning.reading.read_table import read_table
from reserve_learning.settlement.directions import Directions

#: A file or a table with ``name, mw, probability`` and perhaps ``zone``.
TripsSource: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any] | list[Any] | None

_COLUMNS = ("name", "mw", "probability")
_PLACES = ("on_series", "on_tie")  # the columns that ``placed`` adds
_MOST_STATES = 20_000  # beyond this, sizes are rounded up to a grid of as many steps
_MOST_MULTIPLE = 24  # scenarios in which several units trip at once,
_CHANCE_OF_EACH = 1e-4  # and one for so much of their chance
_DRAWS = 8000  # that they are chosen from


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
    names = pd.Series(as_names(table["name"]), table.index, object)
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
    zones = as_names(table["zone"]) if "zone" in table else ""
    checked = {"name": names, "mw": sizes.astype(float), "probability": chances.astype(float)}
    placed = {name: table[name].astype(str) for name in _PLACES if name in table}
    return pd.DataFrame({**checked, "zone": zones, **placed}).reset_index(drop=True)


def named_units(table: pd.DataFrame, system: System) -> np.ndarray:
    """For each trip, the position of the system's unit of that name, or else -1."""
    names = [str(name) for name in system.generators.index]
    found = [similar_names(name, names) for name in table["name"]]
    units = [names.index(each[0]) if len(each) == 1 else -1 for each in found]
    return np.where((table["mw"] > 0) & (on_ties(table) == ""), np.array(units, dtype=int), -1)


def zones_of(table: pd.DataFrame, system: System) -> list[str]:
    """Each trip's zone. A blank one is that of the unit of its name. A tie has none."""
    zones, homes = [str(zone) for zone in system.zones.index], system.generators["zone"]
    given = table["name"], table["zone"], named_units(table, system), on_ties(table)
    return [
        "" if tie else str(homes.iloc[unit]) if unit >= 0 and not zone else _home(name, zone, zones)
        for name, zone, unit, tie in zip(*given, strict=True)
    ]


def on_ties(table: pd.DataFrame) -> np.ndarray:
    """For each trip, the name of the tie that it is, or else a blank."""
    return np.asarray(table.get("on_tie", [""] * len(table)), dtype=str)


def placed(
    table: pd.DataFrame, system: System, ties: Ties | None, directions: Directions, by_series: bool
) -> pd.DataFrame:
    """The table with its zones filled in, and ``on_tie``, the tie that a trip names.

    Args:
        by_series: Whether the margins are the series'. A trip then counts as a rise of
            ``on_series``: the largest load in its zone, or else in the system.
    """
    table = table.drop(columns="on_series", errors="ignore")
    if ties is not None and any(found := [_tie(name, ties) for name in table["name"]]):
        table = table.assign(on_tie=found)
        for name in table["name"][(table["on_tie"] != "") & (table["mw"] <= 0)]:
            raise InputError(
                f"trips, '{name}': give the MW of capacity that the tie loses, above 0."
            )
    up = directions.of_kind("up")[directions.zonal]
    elements = list(directions.zonal_columns[up].get_level_values("zone"))
    if not by_series:
        apart = elements == [str(zone) for zone in system.zones.index]
        return table.assign(zone=zones_of(table, system)) if apart else table
    exposure = system.exposure.rename(index=str, columns=str)[elements]
    whole, zones = exposure.sum(), zones_of(table, system)
    own = [exposure.loc[zone] if zone else whole for zone in zones]
    return table.assign(
        zone=zones, on_series=[(it if it.max() > 0 else whole).idxmax() for it in own]
    )


def _tie(name: str, ties: Ties) -> str:
    """The tie of this name, or between the two zones that it joins by a hyphen."""
    known = {tie: tie for tie in ties.names}
    for tie, ends in zip(ties.names, ties.ends, strict=True):
        for first, second in (ends, ends[::-1]):
            known.setdefault(f"{ties.zones[first]}-{ties.zones[second]}", tie)
    found = similar_names(name, known)
    return known[found[0]] if found else ""


def scenarios(chances: Array, sizes: Array) -> tuple[np.ndarray, Array]:
    """Which of k independent units are out in each of s scenarios, (s, k), and their chances.

    The first has no trip, and each single trip has its own. Where the ways for several to trip
    at once are too many, some stand for all. They are spread over the total of the units'
    ``sizes``, and crowd toward the largest.
    """
    count = len(chances)
    out = np.vstack([np.zeros(count, dtype=bool), np.eye(count, dtype=bool)])
    weights = np.where(out, chances, 1 - chances).prod(1)
    rest = 1 - weights.sum()
    most = int(np.clip(np.ceil(rest / _CHANCE_OF_EACH), 1, _MOST_MULTIPLE))
    if count < 5 and 2**count - len(out) <= most:
        several = np.array([*product([False, True], repeat=count)], dtype=bool)
        several = several[several.sum(1) > 1]
        shares = np.where(several, chances, 1 - chances).prod(1)
    elif rest > 1e-12:
        drawn = _several_at_once(chances, _DRAWS)
        edges = np.append(1 - np.geomspace(1, max(0.5 ** (most - 1), 1e-3), most), 1.0)
        middles = ((edges[:-1] + edges[1:]) / 2 * _DRAWS).astype(int)
        chosen = drawn[np.argsort(drawn @ sizes, kind="stable")[middles]]
        several, which = np.unique(chosen, axis=0, return_inverse=True)
        shares = rest * np.bincount(which, np.diff(edges))
    else:
        several, shares = out[:0], weights[:0]
    out, weights = np.vstack([out, several]), np.append(weights, shares)
    kept = (weights > 0) | ~out.any(1)
    return out[kept], weights[kept]


def _several_at_once(chances: Array, draws: int) -> np.ndarray:
    """(draws, k) states with at least two trips: the first two by their chance, then the rest."""
    count, generator = len(chances), np.random.default_rng(0)
    pairs = np.zeros((count, count))
    for first in range(count - 1):
        factors = np.where(np.arange(count) == first, chances, 1 - chances)
        pairs[first, first + 1 :] = factors.cumprod()[first:-1] * chances[first + 1 :]
    chosen = generator.choice(pairs.size, draws, p=pairs.ravel() / pairs.sum())
    firsts, seconds = np.divmod(chosen[:, None], count)
    units = np.arange(count)
    later = (units > seconds) & (generator.random((draws, count)) < chances)
    return np.asarray(later | (units == firsts) | (units == seconds))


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

    def allowance(self, errors: Array, level: float) -> float:
        """By how many MW the trips raise this quantile of (n,) errors."""
        low, high = errors.min() + self.sizes[0], errors.max() + self.sizes[-1]
        for _ in range(40):
            middle = (low + high) / 2
            enough = self.beyond(middle - errors).mean() <= 1 - level
            low, high = (low, middle) if enough else (middle, high)
        return float(high - np.quantile(errors, level))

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
        self._up = directions.of_kind("up")[directions.zonal]
        self._table = pd.DataFrame(columns=_COLUMNS) if table is None else table
        if table is not None and not zones:
            raise InputError(
                "trips add to the zones' margins, but no direction of this program is of kind "
                "up or down. Leave them out, or label the directions."
            )
        rows = self._table.to_dict("records")
        homes = [-1 if row.get("on_tie") else zones.index(_carrier(row, zones)) for row in rows]
        #: (k, z) whether each unit's loss falls on each direction.
        self._falls = np.array(homes, dtype=int)[:, None] == self._zone
        self.tables: dict[int, OutageTable] = {}
        for column in np.flatnonzero(self._falls.any(0)).tolist():
            outages = OutageTable.of(self._table[self._falls[:, column]])
            self.tables[column] = outages if self._up[column] else outages.opposite

    @cached_property
    def scenarios(self) -> tuple[Array, Array]:
        """(s, z) the MW that each scenario adds to the errors, and their (s,) chances."""
        lost, chances = self._lost
        return lost @ (self._falls * np.where(self._up, 1.0, -1.0)), chances

    def lost_on(self, ties: Sequence[str]) -> Array:
        """(s, T) the MW of capacity that each scenario takes from these ties."""
        return np.asarray(self._lost[0] @ (on_ties(self._table)[:, None] == np.array(ties, str)))

    @cached_property
    def _lost(self) -> tuple[Array, Array]:
        sizes, chances = (self._table[name].to_numpy(float) for name in _COLUMNS[1:])
        out, weights = scenarios(chances, sizes)
        return out * sizes, weights

    def __bool__(self) -> bool:
        return bool(len(self._table))

    def netted(self, room: Array) -> Array:
        """(n, z) the room that is left with no trip, which no other zone adds to."""
        return room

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

    def missed(self, room: Array) -> Array:
        """(n, z) the chance that each margin fails."""
        chances = (room < 0).astype(float)
        for column, table in self.tables.items():
            chances[:, column] = table.beyond(room[:, column])
        return chances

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
            found[column] = table.allowance(along[:, column], levels[column])
        return found

    def shared_allowances(self, net: Array, level: float) -> Array:
        """(z,) by how many MW trips raise the quantile of the (n,) net error of all zones.

        The up margins share them by the MW that each expects to lose.
        """
        expected = (self._table["mw"].clip(lower=0) * self._table["probability"]).to_numpy(float)
        shares = expected @ self._falls * self._up
        whole = OutageTable.of(self._table[self._falls.any(1)]).allowance(net, level)
        return np.asarray(shares / (shares.sum() or 1) * whole)

    @property
    def largest_mw(self) -> float:
        """The size of the largest trip, either way."""
        return float(np.abs(self._table["mw"].to_numpy(float)).max(initial=0))


def group_allowances(
    table: pd.DataFrame | None, zones: np.ndarray, errors: Array, level: float
) -> tuple[float, float]:
    """By how many MW these zones' trips raise a quantile of their total errors, up and down."""
    if table is None or not len(own := table[table["zone"].isin(zones)]):
        return 0.0, 0.0
    outages = OutageTable.of(own)
    return outages.allowance(errors, level), outages.opposite.allowance(-errors, level)


def _carrier(trip: Mapping[str, Any], elements: list[str]) -> str:
    """Whose margin a trip falls on."""
    if elements == ["system"]:
        return "system"
    if trip.get("on_series") in elements and trip["zone"] not in elements:
        return str(trip["on_series"])
    return _home(trip["name"], trip["zone"], elements)


def _home(name: str, zone: str, zones: list[str]) -> str:
    if zone:
        return find_name(zone, zones, what="zone", where=f"trips, '{name}'")
    if len(zones) != 1:
        raise InputError(
            f"trips, '{name}': the zone is missing, and the system has {len(zones)}. Add a column "
            f"zone, with one of {listed(zones, 'or', most=12)}."
        )
    return zones[0]
