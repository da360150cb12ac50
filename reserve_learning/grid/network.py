"""A DC transmission network: its tables, and the sensitivities of its flows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr, splu

from reserve_learning.errors import InputError
from reserve_learning.grid.schema import (
    Column,
    fill_numbers,
    indexed,
    references,
    require_known,
)
from reserve_learning.names import listed

_ENDS = ("from_bus", "to_bus")
_LINE_COLUMNS = {
    "susceptance_mw_per_rad": Column(unlimited=np.inf),
    "shift_deg": Column(default=0.0),
    "rating_mw": Column(default=np.nan, least=0.0),
    "emergency_rating_mw": Column(default=np.nan, least=0.0),
}


@dataclass(frozen=True, eq=False)
class Network:
    """A DC network of one or more islands. A transformer is a line.

    A line carries ``susceptance * (angle[from_bus] - angle[to_bus] - shift)``. One with no
    reactance, a tie, has an infinite susceptance and carries what its buses need. Ties in a loop
    share their flow as if their reactances were small and equal.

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
        if buses.empty:
            raise InputError("buses: the table has no rows. Add a bus.")
        buses["zone"] = references(buses, "buses", "zone")
        object.__setattr__(self, "buses", buses)
        object.__setattr__(self, "lines", _checked_lines(self.lines, buses.index))
        if self.sites is not None:
            sites = indexed(self.sites, "sites", "bus")
            require_known(sites.index, "sites", "bus", buses.index)
            sites = fill_numbers(sites, "sites", dict.fromkeys(sites.columns, Column(0.0)))
            object.__setattr__(self, "sites", sites.reindex(buses.index, fill_value=0.0))

    def incidence(self) -> sparse.csr_array:
        """Return (lines, buses): +1 where a line starts and -1 where it ends."""
        return incidence(self.buses.index, self.lines)

    def islands(self) -> pd.Series:
        """Return the number of each bus's island, from zero."""
        return pd.Series(connected_groups(self.buses.index, self.lines), self.buses.index)

    def flow_model(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the flows in MW as ``matrix @ angles + offset``, for buses - islands free angles.

        Angles are scaled so that a typical line carries one MW for each unit of them.
        """
        susceptance = self.lines["susceptance_mw_per_rad"].to_numpy()
        is_tie = np.isinf(susceptance)
        typical = 1.0 if is_tie.all() else np.median(np.abs(susceptance[~is_tie]))
        offset = -np.where(is_tie, 0.0, susceptance) * self._shifts(is_tie)
        return self._flows_by_angle(typical), offset

    def flows(self, injections: np.ndarray) -> np.ndarray:
        """Return the flows (lines, k) in MW that injections (buses, k) add.

        The injections must balance within each island.
        """
        by_angle = self._flows_by_angle()
        if not by_angle.shape[1]:
            return np.zeros((len(self.lines), injections.shape[1]))
        others = np.flatnonzero(self.islands().duplicated())
        try:
            factors = splu((self.incidence()[:, others].T @ by_angle).tocsc())
        except RuntimeError as error:
            raise InputError(
                "lines: positive and negative reactances cancel, so the flows are undefined. "
                "Check the series capacitors."
            ) from error
        return by_angle @ factors.solve(injections[others])

    def outage_factors(self, outages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how the lines at these positions shed their flow when lost, one at a time.

        Returns:
            The share (lines, outages) of the lost line's flow that each line takes up, and a
            mask (outages,) of the losses that split an island, whose shares are zero.
        """
        transfers = self.incidence()[outages].T.toarray()
        factors = self.flows(transfers)
        own = (outages, np.arange(len(outages)))
        elsewhere = 1.0 - factors[own]
        islanding = np.abs(elsewhere) < 1e-8
        factors /= np.where(islanding, np.inf, elsewhere)
        # A lone tie carries all of a transfer between its ends, even where there is another way.
        is_tie = np.isinf(self.lines["susceptance_mw_per_rad"].to_numpy()[outages])
        for column in np.flatnonzero(islanding & is_tie):
            kept = np.arange(len(self.lines)) != outages[column]
            rest = replace(self, lines=self.lines[kept], sites=None)
            if rest.islands().max() == self.islands().max():
                factors[kept, column] = rest.flows(transfers[:, [column]])[:, 0]
                islanding[column] = False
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

    def _flows_by_angle(self, scale: float = 1.0) -> sparse.csr_array:
        """Buses that ties join share an angle. All but one also have their own, for the ties."""
        susceptance = self.lines["susceptance_mw_per_rad"].to_numpy()
        is_tie, incidence = np.isinf(susceptance), self.incidence()
        node = connected_groups(self.buses.index, self.lines[is_tie])
        reference = node[~self.islands().duplicated().to_numpy()]
        shared = sparse.eye_array(node.max() + 1, format="csr")[node]
        shared = shared[:, np.setdiff1d(node, reference)]
        own = np.flatnonzero(pd.Index(node).duplicated())
        on_lines = (
            sparse.diags_array(np.where(is_tie, 0.0, susceptance) / scale) @ incidence @ shared
        )
        on_ties = sparse.diags_array(is_tie.astype(float)) @ incidence[:, own]
        return sparse.hstack([on_lines, on_ties], format="csr")

    def _shifts(self, is_tie: np.ndarray) -> np.ndarray:
        """Return the lines' phase shifts in radians, with those of ties moved onto the others."""
        shifts = np.radians(self.lines["shift_deg"].to_numpy())
        if not shifts[is_tie].any():
            return shifts
        incidence = self.incidence()
        angles = lsqr(incidence[np.flatnonzero(is_tie)], shifts[is_tie], atol=0, btol=0)[0]
        shifts = shifts - incidence @ angles
        if len(looped := self.lines.index[is_tie & (np.abs(shifts) > 1e-9)]):
            raise InputError(
                f"lines: {listed(looped)} form a loop with a phase shift and no reactance, so its "
                "flow has no bound. Give one of them a reactance."
            )
        return shifts


def connected_groups(
    buses: pd.Index, lines: pd.DataFrame, ends: Sequence[str] = _ENDS
) -> np.ndarray:
    """Number the groups of buses that these lines join, and return each bus's number."""
    touches = abs(incidence(buses, lines, ends))
    return connected_components(touches.T @ touches, directed=False)[1]


def incidence(
    buses: pd.Index, lines: pd.DataFrame, ends: Sequence[str] = _ENDS
) -> sparse.csr_array:
    """Return (lines, buses), from the two columns that name each line's ends."""
    identity = sparse.eye_array(len(buses), format="csr")
    first, second = (buses.get_indexer(lines[end]) for end in ends)
    return identity[first] - identity[second]


def _checked_lines(lines: pd.DataFrame, buses: pd.Index) -> pd.DataFrame:
    lines = fill_numbers(indexed(lines, "lines", "name"), "lines", _LINE_COLUMNS)
    for end in _ENDS:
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
