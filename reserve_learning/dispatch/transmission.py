"""How power moves between nodes: over a DC network's lines, over ties, or freely between zones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.dispatch.linear import membership
from reserve_learning.errors import InputError
from reserve_learning.grid.network import Network, connected_groups, incidence
from reserve_learning.grid.system import System
from reserve_learning.grid.tie_table import ENDS, each_tie
from reserve_learning.names import counted, find_name, listed

# Each pair of a line and an outage can cost two rows and two directions.
_MOST_PAIRS = 1_000_000
#: Shares of a MW below this are rounding error.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class LineLimits:
    """The limits ``abs(weights @ flows) <= ratings``, on the flows of the intact network.

    Attributes:
        names: A line's name, or for an outage such as ``"4-5 after losing 2-3"``.
        lines: The position of the line that each limit protects.
        weights: (limits, lines).
        ratings: In MW. None for ties, whose capacities differ by direction and by interval.
        notes: What was skipped.
    """

    names: list[str]
    lines: np.ndarray
    weights: sparse.csr_array
    ratings: np.ndarray | None
    notes: list[str]


class Links(NamedTuple):
    """What some free variables, the angles, the ties' flows or the zones' exports, do.

    Attributes:
        flows, fixed_flows: Each branch carries ``flows @ links + fixed_flows``.
        leaving: (nodes, branches), which adds the flows up to each node's outflow.
        totals: (k, links), whose product with the links must be zero.
    """

    flows: sparse.csr_array
    fixed_flows: np.ndarray
    leaving: sparse.csr_array
    totals: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Transmission:
    """A system's grid as one program sees it. Its branches are lines, ties or the zones' exports.

    Attributes:
        network: The lines, or None for zones.
        transfers: Whether zones keep their ties, or else their transfer limits.
    """

    system: System
    network: Network | None
    transfers: bool = True

    @classmethod
    def of(cls, system: System, transfers: bool) -> Self:
        """The system's lines; but its zones, if only they have limits or ties."""
        network = system.network
        limited = system.ties is not None or system.zones["transfer_limit_mw"].notna().any()
        if (
            network is not None
            and transfers
            and limited
            and network.lines["rating_mw"].isna().all()
        ):
            network = None
        return cls(system, network, transfers)

    @cached_property
    def tied(self) -> bool:
        """Whether energy flows on the system's ties. With no fleet there is none to flow."""
        given = self.system.ties is not None and self.system.has_fleet
        return given and self.transfers and self.network is None

    @cached_property
    def ties(self) -> pd.DataFrame:
        """Those that are branches: their ends, and their fixed capacities."""
        return each_tie(self.system.ties)

    @property
    def by_line(self) -> bool:
        """Whether each branch joins two nodes, as a line or a tie does."""
        return self.tied or self.network is not None

    @property
    def location(self) -> str:
        """What a node is, and so the generators' column that names theirs."""
        return "zone" if self.network is None else "bus"

    @property
    def branches(self) -> pd.Index:
        """The names of the lines, the ties or the zones."""
        if self.tied:
            return self.ties.index
        return self.system.zones.index if self.network is None else self.network.lines.index

    @cached_property
    def islands(self) -> pd.Series:
        """The number of each node's island."""
        if self.tied:
            zones = self.system.zones.index
            return pd.Series(connected_groups(zones, self.ties, ENDS), zones)
        return self.system.zone_islands() if self.network is None else self.network.islands()

    @cached_property
    def links(self) -> Links:
        """The flows, as a function of free variables."""
        if self.tied:
            count = len(self.ties)
            leaving = incidence(self.system.zones.index, self.ties, ENDS).T.tocsr()
            own = sparse.eye_array(count, format="csr")
            return Links(own, np.zeros(count), leaving, own[:0])
        if self.network is None:
            own = sparse.eye_array(len(self.islands), format="csr")
            totals = membership(self.islands.to_numpy(), self.islands.max() + 1)
            return Links(own, np.zeros(len(self.islands)), own, totals)
        flows, fixed = self.network.flow_model()
        none = sparse.csr_array((0, flows.shape[1]))
        return Links(flows, fixed, self.network.incidence().T.tocsr(), none)

    @property
    def transfer_limits(self) -> np.ndarray:
        """(zones,) those that are enforced, NaN for none."""
        limits = self.system.zones["transfer_limit_mw"].to_numpy()
        return limits if self.transfers and not self.by_line else np.full_like(limits, np.nan)

    def limits(
        self, outages: bool | Iterable[str] = False, emergency_factor: float | None = None
    ) -> LineLimits:
        """The limits on the branches' flows, and those after each of these outages."""
        if self.network is not None:
            return _line_limits(self.network, outages, emergency_factor)
        if outages or emergency_factor is not None:
            raise InputError(
                "outages and emergency_factor need rated lines, and this system is limited only by "
                "zone. Leave them out, or read a MATPOWER or pandapower case."
            )
        own = sparse.eye_array(len(self.branches), format="csr")
        if self.tied:
            return LineLimits(list(self.branches), np.arange(own.shape[0]), own, None, [])
        limited = np.flatnonzero(~np.isnan(self.transfer_limits))
        names = [f"the transfer limit of {zone}" for zone in self.branches[limited]]
        return LineLimits(names, limited, own[limited], self.transfer_limits[limited], [])

    def left_out(self) -> list[str]:
        """Notes on the system's limits that others replace, or that are lifted."""
        notes, branches = [], "ties' capacities" if self.tied else "lines' ratings"
        if self.by_line and self.system.zones["transfer_limit_mw"].notna().any():
            notes.append(f"The {branches} take the place of the zones' transfer limits.")
        if self.system.ties is not None and self.system.has_fleet and not self.tied:
            why = "the lines take their place" if self.by_line else "transfers=false lifts them"
            notes.append(f"The ties are not used: {why}.")
        if self.tied and self.islands.any():
            notes.append(
                f"The ties leave {self.islands.nunique()} groups of zones that each balance alone."
            )
        return notes

    def markets(self) -> np.ndarray:
        """(nodes,) a number that nodes share if nothing limits the flow between them."""
        islands = self.islands
        if self.network is None:
            apart = ~np.isnan(self.transfer_limits) | self.tied
        else:
            lines = self.network.lines
            apart = islands.isin(islands[lines["from_bus"][lines["rating_mw"] > 0]]).to_numpy()
        return np.where(apart, len(islands) + np.arange(len(islands)), islands)

    def zone_totals(self) -> sparse.csr_array:
        """(zones, nodes), which adds nodes up by zone."""
        zones = self.system.zones.index
        home = zones if self.network is None else self.network.buses["zone"]
        return membership(zones.get_indexer(home), len(zones))

    def zone_means(self) -> sparse.csr_array:
        """(zones, nodes), which averages nodes by their load."""
        if self.network is None:
            return self.zone_totals()
        return self.zone_totals() @ sparse.diags_array(self.network.load_shares().to_numpy())


def _line_limits(
    network: Network, outages: bool | Iterable[str], emergency_factor: float | None
) -> LineLimits:
    """List the normal limits, and those limits after an outage that they do not imply."""
    names = network.lines.index
    normal = network.lines["rating_mw"].fillna(np.inf).to_numpy()
    emergency = _emergency_ratings(network.lines, emergency_factor)
    lost = _positions(outages, names)
    if emergency_factor is not None and not len(lost):
        raise InputError(
            "emergency_factor applies only after an outage, and none is secured. "
            "Set outages too (dispatch.outages=true), or leave it out."
        )
    if len(lost) * len(names) > _MOST_PAIRS:
        raise InputError(
            f"{len(lost):,} outages of {len(names):,} lines make more than {_MOST_PAIRS:,} pairs. "
            f"Set outages to a list of up to {_MOST_PAIRS // len(names):,} lines that matter most."
        )
    factors, islanding = network.outage_factors(lost)
    notes = []
    if islanding.any():
        notes.append(
            f"Skipped {counted(int(islanding.sum()), 'outage')} that would split the grid: "
            f"{listed(names[lost[islanding]], most=len(lost))}."
        )
    lost, factors = lost[~islanding], factors[:, ~islanding]
    factors[np.abs(factors) < NEGLIGIBLE] = 0.0

    # A line cannot take up more than its share of the lost line's normal rating.
    most = normal[:, None] + np.abs(factors) * np.where(factors == 0, 0.0, normal[lost])
    at_risk = most > emergency[:, None]
    at_risk[lost, np.arange(len(lost))] = False
    line, outage = np.nonzero(at_risk)
    if len(lost):
        notes.append(
            f"Secured against {counted(len(lost), 'outage')}. Normal ratings leave "
            f"{counted(len(line), 'pair')} of a line and an outage to check."
        )
    rated = np.flatnonzero(np.isfinite(normal))
    if not len(rated) and not len(line):
        notes.append("No line has a rating, so the network limits nothing.")
    own = sparse.eye_array(len(names), format="csr")
    after = own[line] + sparse.diags_array(factors[line, outage]) @ own[lost[outage]]
    return LineLimits(
        names=[*names[rated], *(names[line] + " after losing " + names[lost[outage]])],
        lines=np.concatenate([rated, line]),
        weights=sparse.vstack([own[rated], after], format="csr"),
        ratings=np.concatenate([normal[rated], emergency[line]]),
        notes=notes,
    )


def _emergency_ratings(lines: pd.DataFrame, factor: float | None) -> np.ndarray:
    if factor is None:
        return lines["emergency_rating_mw"].fillna(lines["rating_mw"]).fillna(np.inf).to_numpy()
    if not isinstance(factor, int | float) or not 1 <= factor < np.inf:
        raise InputError(
            f"emergency_factor is {factor!r}. Give a multiple of the normal rating, 1 or more."
        )
    return factor * lines["rating_mw"].fillna(np.inf).to_numpy()


def _positions(outages: bool | Iterable[str], names: pd.Index) -> np.ndarray:
    if isinstance(outages, bool):
        return np.arange(len(names) if outages else 0)
    if not isinstance(outages, Iterable):
        raise InputError(f"outages is {outages!r}. Give true, false or a list of line names.")
    found = [
        name if name in names else find_name(name, names, what="line", where="outages")
        for name in ([outages] if isinstance(outages, str) else outages)
    ]
    return np.unique(names.get_indexer(found))
