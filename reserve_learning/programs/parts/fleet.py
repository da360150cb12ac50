"""The part of a dispatch that all programs share: units and their reserves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.grid.system import System
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.parts.demand import Demand, load_at_units
from reserve_learning.programs.parts.feasibility import require_bounded
from reserve_learning.programs.parts.rows import Rows, membership, selectors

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
        output, base: The units make ``output @ x + base``.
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
        self._steps, self.base, self._constant = cost_steps(system)
        self._renewable = demand.sites
        self._hourly = demand.conditions is not None
        self.select = selectors(
            {
                "steps": len(self._steps),
                "up": up.shape[1],
                "down": down.shape[1],
                "renewables": len(self._renewable),
                "standby": len(self._renewable) if self._hourly else 0,
                "links": links,
                **(more or {}),
            }
        )
        owners = membership(self._steps["unit"].to_numpy(), len(self._units))
        self.output = owners @ self.select["steps"]
        self.up, self.down = up @ self.select["up"], down @ self.select["down"]
        self.renewables = self.select["renewables"]
        if self._hourly:
            self.renewables = self.renewables - self.select["standby"]
        self.at = membership(demand.nodes.get_indexer(self._units[location]), len(demand.nodes))

    def objective(self) -> dict[str, Any]:
        """Return the arguments of ``RobustProgram`` that state the cost and the bounds."""
        offers = self._units["reserve_max_mw"].fillna(np.inf).to_numpy()
        capacity = self._units["p_max_mw"].clip(lower=0.0).sum()
        lower, upper = np.zeros(self.output.shape[1]), np.full(self.output.shape[1], np.inf)
        lower[self.select["links"].indices] = -np.inf
        lower[self.select["steps"].indices] = self._steps["lower"]
        upper[self.select["steps"].indices] = self._steps["upper"]
        upper[self.select["standby"].indices] = _STANDBY_SHARE * capacity
        if not self._hourly:
            upper[self.select["renewables"].indices] = self._demand.available[self._renewable]
        for kind, held in (("up", self.up.tocoo()), ("down", self.down.tocoo())):
            upper[np.setdiff1d(self.select[kind].indices, held.col)] = 0.0
            np.minimum.at(upper, held.col, offers[held.row] / held.data)
        cost = self._cost_parts().sum(axis=0)
        return {"cost": cost, "constant": self._constant, "bounds": (lower, upper)}

    def rows(self, outflow: sparse.csr_array, fixed_outflow: np.ndarray) -> dict[str, Rows]:
        """Balance each node, which sends out ``outflow @ x + fixed_outflow``; limit each unit."""
        demand, units = self._demand, self._units
        sites = membership(self._renewable, len(demand.nodes))
        supply = self.at @ self.output + sites @ self.renewables - outflow
        need = demand.load + fixed_outflow - self.at @ self.base
        names = [f"the power balance at {node}" for node in demand.nodes]
        families = {"balance": Rows(names, supply, need, need, demand.load_shift)}
        for room, reserves, sign, limit in (
            ("headroom", self.up, 1.0, units["p_max_mw"].to_numpy()),
            ("footroom", self.down, -1.0, units["p_min_mw"].to_numpy()),
        ):
            held = np.flatnonzero(np.isfinite(limit) & (reserves.sum(axis=1) > 0))
            families[room] = Rows(
                [f"the {room} of {name}" for name in units.index[held]],
                (sign * self.output + reserves)[held],
                upper=sign * (limit - self.base)[held],
            )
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
        names = list(self._units.index)
        fixed = np.array([self._constant, 0.0])
        sites = list(self._demand.nodes[self._renewable])
        return {
            "dispatch": Readout(names, "variables", self.output, self.base),
            "reserves": Readout(names, "variables", self.up),
            "down_reserves": Readout(names, "variables", self.down),
            "renewables": Readout(sites, "variables", self.renewables),
            "cost_parts": Readout(["energy", "reserve"], "variables", self._cost_parts(), fixed),
        }

    def export_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that each node can export in the fixed hour."""
        least, most = (self.at @ self._units[end].to_numpy() for end in ("p_min_mw", "p_max_mw"))
        return least - self._demand.load, most + self._demand.available - self._demand.load

    def require_bounded(self, markets: np.ndarray) -> None:
        """Refuse endless trade among nodes that share a number in ``markets`` (nodes,)."""
        require_bounded(self._steps, pd.Series(markets @ self.at, self._units.index))

    def _cut_back_limits(self) -> Rows:
        """A dispatchable load gives up at most its share of the hour's load at its place."""
        loads = np.flatnonzero(self._units["dispatchable_load"].eq(True))
        most = self._units["p_max_mw"].to_numpy()[loads]
        fixed, exposure = load_at_units(self._system, self._units.iloc[loads])
        follows = exposure.any(axis=1) & (most > 0)
        share = most[follows] / np.maximum(fixed, most)[follows]
        return Rows(
            [f"the load that {name} can give up" for name in self._units.index[loads[follows]]],
            self.output[loads[follows]],
            upper=-self.base[loads[follows]],
            shift=share[:, None] * exposure[follows],
        )

    def _cost_parts(self) -> np.ndarray:
        slopes = self._steps["slope"].to_numpy()
        # A negative forecast is drawn from the grid. The surcharge keeps that from being a choice.
        energy = slopes @ self.select["steps"] + np.abs(slopes).max() * self.select["standby"].sum(
            0
        )
        up, down = (
            self._units[offer].fillna(0.0).to_numpy()
            for offer in ("reserve_cost", "down_reserve_cost")
        )
        return np.stack([energy, up @ self.up + down @ self.down])


def cost_steps(system: System) -> tuple[pd.DataFrame, np.ndarray, float]:
    """Cut the units' ranges into steps of one slope each.

    Returns:
        The steps (``unit, lower, upper, slope``), each unit's output with all its steps at zero,
        and the cost of that output. A curve's end slopes reach on to the unit's limits.
    """
    units, curves = system.generators, system.cost_curves
    points = {} if curves is None else dict(list(curves.groupby("unit")))
    steps, base, constant = [], np.zeros(len(units)), 0.0
    offers = units[["p_min_mw", "p_max_mw", "energy_cost"]]
    for unit, (name, p_min, p_max, offer) in enumerate(offers.itertuples()):
        if not np.isnan(offer):
            steps.append((unit, p_min, p_max, offer))
            continue
        power, cost = points[name]["p_mw"].to_numpy(), points[name]["cost"].to_numpy()
        slopes = np.diff(cost) / np.diff(power)
        start = base[unit] = p_min if p_min > -np.inf else min(power[0], p_max)
        widths = np.diff([start, *np.clip(power[1:-1], start, p_max), p_max])
        lower = [p_min - start, *np.zeros(len(widths) - 1)]
        steps += [(unit, *step) for step in zip(lower, widths, slopes, strict=True)]
        constant += float(np.max(cost[:-1] + slopes * (start - power[:-1])))
    return pd.DataFrame(steps, columns=["unit", "lower", "upper", "slope"]), base, constant
