"""A DC transmission network: its tables, and the sensitivities of its flows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from reserve_learning.errors import InputError
from reserve_learning.grid.schema import (
    Column,
    fill_numbers,
    indexed,
    references,
    require_known,
)
from reserve_learning.names import listed

_LINE_COLUMNS = {
    "susceptance_mw_per_rad": Column(),
    "shift_deg": Column(default=0.0),
    "rating_mw": Column(default=np.nan, least=0.0),
    "emergency_rating_mw": Column(default=np.nan, least=0.0),
}


@dataclass(frozen=True, eq=False)
class Network:
    """One connected DC network. A transformer is a line.

    A line carries ``susceptance * (angle[from_bus] - angle[to_bus] - shift)``.

    Attributes:
        buses: Indexed by bus. ``zone, load_mw``.
        lines: Indexed by name. ``from_bus, to_bus, susceptance_mw_per_rad``; optional
            ``shift_deg``, ``rating_mw`` (NaN or 0 for unlimited) and ``emergency_rating_mw``
            (NaN or 0 for the same as ``rating_mw``).
        sites: Buses by series: the weights by which a zone's exposure to a series is shared
            among its buses. Where a zone has none for a series, they are the buses' loads.
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    sites: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        buses = fill_numbers(indexed(self.buses, "buses", "bus"), "buses", {"load_mw": Column()})
        buses["zone"] = references(buses, "buses", "zone")
        object.__setattr__(self, "buses", buses)
        object.__setattr__(self, "lines", _checked_lines(self.lines, buses.index))
        if self.sites is not None:
            sites = indexed(self.sites, "sites", "bus")
            require_known(sites.index, "sites", "bus", buses.index)
            sites = fill_numbers(sites, "sites", dict.fromkeys(sites.columns, Column(0.0)))
            object.__setattr__(self, "sites", sites.reindex(buses.index, fill_value=0.0))
        self._require_connected()

    def incidence(self) -> sparse.csr_array:
        """Return (lines, buses): +1 where a line starts and -1 where it ends."""
        buses = sparse.eye_array(len(self.buses), format="csr")
        starts, ends = (
            self.buses.index.get_indexer(self.lines[end]) for end in ("from_bus", "to_bus")
        )
        return buses[starts] - buses[ends]

    def flows(self, injections: np.ndarray) -> np.ndarray:
        """Return the flows (lines, k) that balanced injections (buses, k) add, in MW."""
        incidence = self.incidence()[:, 1:]
        if not incidence.shape[1]:
            return np.zeros((len(self.lines), injections.shape[1]))
        by_angle = sparse.diags_array(self.lines["susceptance_mw_per_rad"].to_numpy()) @ incidence
        try:
            factors = splu((incidence.T @ by_angle).tocsc())
        except RuntimeError as error:
            raise InputError(
                "lines: positive and negative reactances cancel, so the flows are undefined. "
                "Check the series capacitors."
            ) from error
        return by_angle @ factors.solve(injections[1:])

    def outage_factors(self, outages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how the lines at these positions shed their flow when lost, one at a time.

        Returns:
            The share (lines, outages) of the lost line's flow that each line takes up, and a
            mask (outages,) of the losses that split the grid, whose shares are zero.
        """
        factors = self.flows(self.incidence()[outages].T.toarray())
        own = (outages, np.arange(len(outages)))
        elsewhere = 1.0 - factors[own]
        islanding = np.abs(elsewhere) < 1e-8
        factors /= np.where(islanding, np.inf, elsewhere)
        factors[own] = np.where(islanding, 0.0, -1.0)
        return factors, islanding

    def load_shares(self) -> pd.Series:
        """Return each bus's share of its zone's load; equal shares in a zone with no load."""
        load, zone = self.buses["load_mw"].clip(lower=0.0), self.buses["zone"]
        load = load.where(load.groupby(zone).transform("sum") > 0, 1.0)
        return load / load.groupby(zone).transform("sum")

    def bus_exposure(self, exposure: pd.DataFrame) -> pd.DataFrame:
        """Share an exposure by zone among the buses. Each zone keeps its total."""
        zone = self.buses["zone"]
        sites = pd.DataFrame(index=zone.index) if self.sites is None else self.sites
        weights = sites.reindex(columns=exposure.columns, fill_value=0.0)
        totals = weights.groupby(zone).transform("sum")
        shares = (weights / totals).where(totals != 0, self.load_shares(), axis=0)
        return shares * exposure.loc[zone].to_numpy()

    def _require_connected(self) -> None:
        if self.buses.empty:
            raise InputError("buses: the table has no rows. Add a bus.")
        incidence = abs(self.incidence())
        count, island = connected_components(incidence.T @ incidence, directed=False)
        if count > 1:
            apart = self.buses.index[island != np.bincount(island).argmax()]
            raise InputError(
                f"The network falls into {count} islands: no line in service joins bus "
                f"{listed(apart)} to the largest. Connect them, or take them out of service."
            )


def _checked_lines(lines: pd.DataFrame, buses: pd.Index) -> pd.DataFrame:
    lines = fill_numbers(indexed(lines, "lines", "name"), "lines", _LINE_COLUMNS)
    for end in ("from_bus", "to_bus"):
        lines[end] = references(lines, "lines", end, buses)
    for rating in ("rating_mw", "emergency_rating_mw"):
        lines[rating] = lines[rating].where(lines[rating] > 0)
    idle = (lines["susceptance_mw_per_rad"] == 0) | (lines["from_bus"] == lines["to_bus"])
    if idle.any():
        raise InputError(
            f"lines, row '{idle.idxmax()}': it has no susceptance, or ends where it starts, so it "
            "carries nothing. Correct it or remove it."
        )
    return lines
