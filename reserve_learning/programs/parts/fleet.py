"""The part of a dispatch that all programs share: units and their reserves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.grid.system import System
from reserve_learning.layer.coupling import Coupling
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.parts.demand import Demand, load_at_units
from reserve_learning.programs.parts.feasibility import require_bounded
from reserve_learning.programs.parts.operation import Operation
from reserve_learning.programs.rows import Rows, membership

# How far below zero a renewable forecast may go, as a share of the fleet's capacity.
_STANDBY_SHARE = 0.01


class Fleet:
    """The variables of a dispatch, with their costs, their limits and the balance of each node.

    Args:
        system: The system.
        demand: The demand at its zones or its buses.
        location: The generators' column that names their node.
        up: (units, k). The MW of up reserve that each unit holds for each MW of k reserve
            variables: a unit's own offer in a zonal program, a zone's reserve in a network.
        down: The same for down reserve.
        links: How many free variables the builder needs to move power between nodes.
        more: The sizes of further blocks of variables, which cost nothing and are not negative.

    Attributes:
        select: The matrices that select ``"up"``, ``"down"`` and ``"links"`` from the variables,
            and each block of ``more``.
        operation: What the units make, and what that costs.
        up, down: (units, n) their reserves.
        renewables: (sites, n) the output at each of ``demand.sites``.
        at: (nodes, units) where they are.
    """

    def __init__(
        self,
        system: System,
        demand: Demand,
        location: str,
        up: sparse.csr_array,
        down: sparse.csr_array,
        links: int,
        more: Mapping[str, int] | None = None,
    ) -> None:
        self._system, self._units, self._demand = system, system.generators, demand
        self._renewable = demand.sites
        self._hourly = demand.conditions is not None
        sizes = {
            "up": up.shape[1],
            "down": down.shape[1],
            "renewables": len(self._renewable),
            "standby": len(self._renewable) if self._hourly else 0,
            "links": links,
            **(more or {}),
        }
        self.operation = Operation(system, sizes)
        self.select = self.operation.select
        self.up, self.down = up @ self.select["up"], down @ self.select["down"]
        self.renewables = self.select["renewables"]
        if self._hourly:
            self.renewables = self.renewables - self.select["standby"]
        self.at = membership(demand.nodes.get_indexer(self._units[location]), len(demand.nodes))

    def objective(self) -> dict[str, Any]:
        """Return the arguments of ``RobustProgram`` that state the cost and the bounds."""
        offers = self._units["reserve_max_mw"].fillna(np.inf).to_numpy()
        capacity = self._units["p_max_mw"].clip(lower=0.0).sum()
        lower, upper = self.operation.bounds()
        upper[self.select["standby"].indices] = _STANDBY_SHARE * capacity
        if not self._hourly:
            upper[self.select["renewables"].indices] = self._demand.available[self._renewable]
        for kind, held in (("up", self.up.tocoo()), ("down", self.down.tocoo())):
            upper[np.setdiff1d(self.select[kind].indices, held.col)] = 0.0
            np.minimum.at(upper, held.col, offers[held.row] / held.data)
        cost = sum(self._cost_parts().values())
        return {"cost": cost, "constant": self.operation.constant, "bounds": (lower, upper)}

    def coupling(self, hours: float) -> Coupling:
        """What ties intervals of so many hours together."""
        return self.operation.coupling(self.up, self.down, hours)

    def dearest_mw(self) -> float:
        """The highest price of a MW, where starting a unit is shared among its capacity."""
        prices = np.abs(self.objective()["cost"])
        for block in ("on", "starts"):
            prices[self.select[block].indices] = 0.0
        return max(float(prices.max()), self.operation.dearest_commitment())

    def rows(self, outflow: sparse.csr_array, fixed_outflow: np.ndarray) -> dict[str, Rows]:
        """Balance each node, which sends out ``outflow @ x + fixed_outflow``; limit each unit."""
        demand, units, operation = self._demand, self._units, self.operation
        sites = membership(self._renewable, len(demand.nodes))
        supply = self.at @ operation.output + sites @ self.renewables - outflow
        need = demand.load + fixed_outflow - self.at @ operation.base
        names = [f"the power balance at {node}" for node in demand.nodes]
        families = {"balance": Rows(names, supply, need, need, demand.load_shift)}
        families |= self.operation.rows(self.up, self.down)
        if self._hourly:
            families["available"] = Rows(
                [f"the renewable forecast at {node}" for node in demand.nodes[self._renewable]],
                self.renewables,
                upper=0.0,
                shift=demand.available_shift[self._renewable],
            )
            if "dispatchable_load" in units.columns:
                families["cut_back"] = self._cut_back_limits()
        return families

    def tables(self) -> dict[str, Readout]:
        """Return the tables that every dispatch has by unit, and the parts of the cost."""
        names, operation, parts = list(self._units.index), self.operation, self._cost_parts()
        fixed = [operation.constant * (part == "energy") for part in parts]
        sites = list(self._demand.nodes[self._renewable])
        return {
            "dispatch": Readout(names, "variables", operation.output, operation.base),
            "reserves": Readout(names, "variables", self.up),
            "down_reserves": Readout(names, "variables", self.down),
            "renewables": Readout(sites, "variables", self.renewables),
            "cost_parts": Readout(list(parts), "variables", np.stack(list(parts.values())), fixed),
            **operation.tables(),
        }

    def export_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that each node can export in the fixed hour."""
        least = self.at @ np.where(self.operation.switched, 0.0, self._units["p_min_mw"])
        most = self.at @ self._units["p_max_mw"].to_numpy()
        return least - self._demand.load, most + self._demand.available - self._demand.load

    def require_bounded(self, markets: np.ndarray) -> None:
        """Refuse endless trade among nodes that share a number in ``markets`` (nodes,)."""
        require_bounded(self.operation.steps, pd.Series(markets @ self.at, self._units.index))

    def _cut_back_limits(self) -> Rows:
        """A dispatchable load gives up at most its share of the hour's load at its place."""
        loads = np.flatnonzero(self._units["dispatchable_load"].eq(True))
        most = self._units["p_max_mw"].to_numpy()[loads]
        fixed, exposure = load_at_units(self._system, self._units.iloc[loads])
        follows = exposure.any(axis=1) & (most > 0)
        share = most[follows] / np.maximum(fixed, most)[follows]
        return Rows(
            [f"the load that {name} can give up" for name in self._units.index[loads[follows]]],
            self.operation.output[loads[follows]],
            upper=-self.operation.base[loads[follows]],
            shift=share[:, None] * exposure[follows],
        )

    def _cost_parts(self) -> dict[str, np.ndarray]:
        operation = self.operation
        # A negative forecast is drawn from the grid. The surcharge keeps that from being a choice.
        surcharge = operation.steps["slope"].abs().max() * self.select["standby"].sum(0)
        up, down = (
            self._units[offer].fillna(0.0).to_numpy()
            for offer in ("reserve_cost", "down_reserve_cost")
        )
        parts = {"energy": operation.fuel + surcharge, "reserve": up @ self.up + down @ self.down}
        return parts | ({"commitment": operation.commitment_cost} if operation.horizon else {})
