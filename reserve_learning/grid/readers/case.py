"""A power flow case as a reader finds it, before it has zones, reserve offers or exposure."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from reserve_learning.errors import InputError
from reserve_learning.names import counted, listed


@dataclass
class Case:
    """What is in service in a case.

    Attributes:
        buses: Indexed by bus. ``area`` ("" for none) and ``load_mw``. A bus that the reader made
            up, such as a transformer's star point, names in ``beside`` the bus whose zone it has.
        units: Indexed by name. ``bus, p_min_mw, p_max_mw``.
        lines: As in ``Network``.
        costs: By unit, the cost in $/h: a polynomial in MW, or points (n, 2) of MW and $/h.
        aliases: The buses of the file that are gone: the bus that each was merged into, or None.
        notes: What the reader assumed or ignored.
    """

    buses: pd.DataFrame
    units: pd.DataFrame
    lines: pd.DataFrame
    costs: dict[str, Polynomial | np.ndarray]
    aliases: dict[str, str | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def leave_out(self, noun: str, names: pd.Index | list[str], why: str) -> None:
        """Note that these elements are not part of the system."""
        if len(names):
            count = f"{len(names):,} buses" if noun == "bus" and len(names) > 1 else ""
            count = count or counted(len(names), noun)
            self.notes.append(f"Left out {count} {why}: {listed(names)}.")

    def drop_dead_islands(self) -> None:
        """Leave out the islands that have neither load nor units: nothing flows there."""
        buses = self.buses.index
        ends = tuple(buses.get_indexer(self.lines[end]) for end in ("from_bus", "to_bus"))
        graph = sparse.coo_array((np.ones(len(self.lines)), ends), shape=(len(buses), len(buses)))
        island = connected_components(graph, directed=False)[1]
        used = (self.buses["load_mw"] != 0) | buses.isin(self.units["bus"])
        dead = buses[~np.isin(island, island[used])]
        if len(dead) == len(buses):
            raise InputError("No bus in service has a load or a generator. Check the statuses.")
        self.leave_out("bus", dead, "cut off from all load and generation")
        self.aliases |= dict.fromkeys([*dead, *(a for a, to in self.aliases.items() if to in dead)])
        self.buses = self.buses.drop(dead)
        self.lines = self.lines[~self.lines["from_bus"].isin(dead)]


def require_finite(table: pd.DataFrame, title: str) -> None:
    """Refuse a blank or infinite cell, naming its row by the table's index."""
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{title} {table.index[row]}: {table.columns[column]} is '{table.iat[row, column]}'. "
            "Give a finite number."
        )
