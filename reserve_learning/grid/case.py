"""A power flow case as a reader finds it, before it has zones, reserve offers or exposure."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.network import connected_groups
from reserve_learning.names import counted, listed

#: A limit of this size or more stands for none, as in pandapower.
NO_LIMIT_MW = 1e9
#: A unit's cost in $/h: a polynomial in MW, or points (n, 2) of MW and $/h.
Cost: TypeAlias = Polynomial | np.ndarray


@dataclass
class Case:
    """What is in service in a case.

    Attributes:
        buses: Indexed by bus. ``area`` ("" for none) and ``load_mw``. A bus that the reader made
            up, such as a star point, names in ``zone_like`` the bus whose zone it has.
        units: Indexed by name. ``bus, p_min_mw, p_max_mw``, infinite for no limit, and
            ``dispatchable_load``: whether it is a load, whose output is negative.
        lines: As in ``Network``.
        costs: By unit.
        aliases: The buses of the file that are gone: the bus that each was merged into, or None.
        notes: What the reader assumed or ignored.
    """

    buses: pd.DataFrame
    units: pd.DataFrame
    lines: pd.DataFrame
    costs: dict[str, Cost]
    aliases: dict[str, str | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def leave_out(self, noun: str, names: pd.Index | list[str], why: str) -> None:
        """Note that these elements are not part of the system."""
        if len(names):
            count = f"{len(names):,} buses" if noun == "bus" and len(names) > 1 else ""
            count = count or counted(len(names), noun)
            self.notes.append(f"Left out {count} {why}: {listed(names)}.")

    def islands(self) -> pd.Series:
        """Return the number of each bus's island."""
        return pd.Series(connected_groups(self.buses.index, self.lines), self.buses.index)

    def drop_idle_islands(self) -> None:
        """Leave out the islands where nothing takes power; refuse a load with no supply."""
        island, load, units = self.islands(), self.buses["load_mw"], self.units
        home = units["bus"].map(island)
        parties = pd.concat([home, island[load != 0]]).value_counts()
        buying = (units["p_min_mw"] < 0) & (home.map(parties) > 1)
        active = [*island[load > 0], *home[buying | units["dispatchable_load"]]] or list(home)
        if not active:
            raise InputError("No bus in service has a load or a generator. Check the statuses.")
        supplied = [*home[~units["dispatchable_load"]], *island[load < 0]]
        if len(dark := island.index[island.isin(active) & ~island.isin(supplied)]):
            count = island.nunique()
            raise InputError(
                f"The network falls into {count} islands, and no unit can reach the load in that "
                f"of bus {listed(dark)}. Connect it, or take it out of service."
                if count > 1
                else "No generator is in service. Check the statuses."
            )
        idle, stranded = island.index[~island.isin(active)], units.index[~home.isin(active)]
        empty = ~island[idle].isin(parties.index)
        self.leave_out("bus", idle[empty], "cut off from all load and generation")
        self.leave_out("bus", idle[~empty], "cut off from all load")
        self.leave_out("unit", stranded, "cut off from all load")
        self.aliases |= dict.fromkeys([*idle, *(a for a, to in self.aliases.items() if to in idle)])
        self.buses, self.units = self.buses.drop(idle), units.drop(stranded)
        self.lines = self.lines[~self.lines["from_bus"].isin(idle)]


def only_takes_power(units: pd.DataFrame) -> pd.Series:
    """Mark the generators that stand for a dispatchable load: their whole range is negative."""
    low, high = units["p_min_mw"], units["p_max_mw"]
    return (high <= 0) & (low < high) & (low > -np.inf)


def require_finite(table: pd.DataFrame, title: str) -> None:
    """Refuse a blank or infinite cell, naming its row by the table's index."""
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{title} {table.index[row]}: {table.columns[column]} is '{table.iat[row, column]}'. "
            "Give a finite number."
        )


def checked_cost(name: str, cost: Cost, *, fixed_output: bool) -> Cost:
    """Return the cost without leading zero coefficients or repeated points."""
    if not np.isfinite(cost.coef if isinstance(cost, Polynomial) else cost).all():
        raise InputError(f"The cost of '{name}' has a blank or infinite value. Correct it.")
    if isinstance(cost, Polynomial):
        return cost.trim()
    points = cost[np.append(True, np.diff(cost, axis=0).any(axis=1))]
    if len(points) == 1 and fixed_output:
        return np.vstack([points, points + np.array([1.0, 0.0])])
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError(
            f"The piecewise cost of '{name}' needs two or more points, in rising order of MW."
        )
    return points


def is_curved(cost: Cost) -> bool:
    """Whether linear pieces can only come near to this cost."""
    return isinstance(cost, Polynomial) and cost.degree() > 1


def cost_at(cost: Cost, power: float) -> float:
    """Return the $/h at an output. The end slopes of points reach on."""
    if isinstance(cost, Polynomial):
        return float(cost(power))
    piece = np.searchsorted(cost[1:-1, 0], power)
    return float(cost[piece, 1] + slopes(cost)[piece] * (power - cost[piece, 0]))


def slopes(points: np.ndarray) -> np.ndarray:
    """Return the marginal cost (n - 1,) between points (n, 2)."""
    return np.diff(points[:, 1]) / np.diff(points[:, 0])


def convex_hull(points: np.ndarray) -> np.ndarray:
    """Drop the points at which the slope falls, until it never does."""
    while len(falls := np.flatnonzero(np.diff(slopes(points)) < 0)):
        points = np.delete(points, falls + 1, axis=0)
    return points
