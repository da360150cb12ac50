"""How power moves between nodes: over a DC network's lines, or between zones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.grid.network import Network
from reserve_learning.grid.system import System
from reserve_learning.programs.parts.line_limits import LineLimits, line_limits
from reserve_learning.programs.rows import Rows, membership


class Links(NamedTuple):
    """What some free variables, the angles or the zones' exports, do.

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
    """A system's grid as one program sees it. A zone has one branch: its net export.

    Attributes:
        network: The lines, or None for zones.
        transfers: Whether zones keep their transfer limits.
    """

    system: System
    network: Network | None
    transfers: bool = True

    @classmethod
    def of(cls, system: System, transfers: bool) -> Self:
        """The system's lines; but its zones, if only they have limits."""
        network = system.network
        limited = transfers and system.zones["transfer_limit_mw"].notna().any()
        if network is not None and limited and network.lines["rating_mw"].isna().all():
            network = None
        return cls(system, network, transfers)

    @property
    def location(self) -> str:
        """What a node is, and so the generators' column that names theirs."""
        return "zone" if self.network is None else "bus"

    @property
    def branches(self) -> pd.Index:
        """The names of the lines, or of the zones."""
        return self.system.zones.index if self.network is None else self.network.lines.index

    @cached_property
    def islands(self) -> pd.Series:
        """The number of each node's island."""
        return self.system.zone_islands() if self.network is None else self.network.islands()

    @cached_property
    def links(self) -> Links:
        """The flows, as a function of free variables."""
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
        return limits if self.transfers and self.network is None else np.full_like(limits, np.nan)

    def limits(
        self, outages: bool | Iterable[str] = False, emergency_factor: float | None = None
    ) -> LineLimits:
        """The limits on the branches' flows, and those after each of these outages."""
        if self.network is not None:
            return line_limits(self.network, outages, emergency_factor)
        if outages or emergency_factor is not None:
            raise InputError(
                "outages and emergency_factor need rated lines, and this system is limited only by "
                "zone. Leave them out, or read a MATPOWER or pandapower case."
            )
        limited = np.flatnonzero(~np.isnan(self.transfer_limits))
        names = [f"the transfer limit of {zone}" for zone in self.branches[limited]]
        own = sparse.eye_array(len(self.branches), format="csr")
        return LineLimits(names, limited, own[limited], self.transfer_limits[limited], [])

    def rows(self, links: sparse.csr_array, limits: LineLimits, when: str = "") -> dict[str, Rows]:
        """The rows ``limits``, forward and then in reverse, and ``exports``, for these links."""
        model = self.links
        loading = sparse.vstack([limits.weights, -limits.weights], format="csr")
        ways = [f"{name} {way}{when}" for way in ("forward", "reverse") for name in limits.names]
        room = np.tile(limits.ratings, 2) - loading @ model.fixed_flows
        totals = [f"the balance of the zones' exports{when}"] * model.totals.shape[0]
        lazy = self.network is not None
        return {
            f"limits{when}": Rows(ways, loading @ model.flows @ links, upper=room, lazy=lazy),
            f"exports{when}": Rows(totals, model.totals @ links, 0.0, 0.0),
        }

    def markets(self) -> np.ndarray:
        """(nodes,) a number that nodes share if nothing limits the flow between them."""
        islands = self.islands
        if self.network is None:
            apart = ~np.isnan(self.transfer_limits)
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
