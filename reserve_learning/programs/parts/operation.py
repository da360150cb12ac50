"""What the units make and what it costs; with a horizon, their commitment and storage too."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.grid.system import System
from reserve_learning.layer.coupling import Coupling
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.horizon.commitment import commitment_links
from reserve_learning.programs.horizon.links import scaled, stack_links
from reserve_learning.programs.horizon.options import JoinedSystem
from reserve_learning.programs.horizon.ramps import Movement, ramp_links
from reserve_learning.programs.horizon.storage import storage_link, storage_rows
from reserve_learning.programs.rows import Rows, membership, selectors


class Operation:
    """The units' own variables, ahead of time and in real time alike.

    Args:
        more: The sizes of the program's other blocks of variables.

    Attributes:
        select: The matrix that selects each block from the variables.
        steps: The units' cost steps: ``unit``, a position, and ``lower, upper, slope``.
        output, base: The units make ``output @ x + base``.
        switched: (units,) which can be switched off.
        stores: The positions of the units that are storage.
        fuel, constant: Their output costs ``fuel @ x + constant``.
        commitment_cost: (n,) of starts, and of being on.
    """

    def __init__(self, system: System, more: Mapping[str, int]) -> None:
        units = self._units = system.generators
        self.horizon = system.horizon if isinstance(system, JoinedSystem) else None
        self._storage = system.storage if self.horizon else None
        self.switched = np.array(units["switched"] if self.horizon else [False] * len(units), bool)
        self.stores = units.index.get_indexer([] if self._storage is None else self._storage.index)
        self.steps, least, at_least = _cost_steps(system, self.switched)
        select = self.select = selectors(
            {"steps": len(self.steps), **more}
            | dict.fromkeys(("on", "starts", "stops"), int(self.switched.sum()))
            | dict.fromkeys(("charge", "discharge", "stored"), len(self.stores))
        )
        owners = membership(np.flatnonzero(self.switched), len(units))
        self._on, self._starts, self._stops = (
            owners @ select[each] for each in ("on", "starts", "stops")
        )
        self._above = membership(self.steps["unit"].to_numpy(), len(units)) @ select["steps"]
        self.output = self._above + scaled(least, self._on)
        self.base = np.where(self.switched, 0.0, least)
        self.fuel = self.steps["slope"].to_numpy() @ select["steps"] + at_least @ self._on
        self.constant = float(sum(at_least[~self.switched]))
        start, no_load = self._commitment_offers()
        self.commitment_cost = start @ self._starts + no_load @ self._on

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of all variables. The program's others are not negative, but for its ``links``."""
        select, width = self.select, self.output.shape[1]
        lower, upper = np.zeros(width), np.full(width, np.inf)
        lower[select["links"].indices] = -np.inf
        lower[select["steps"].indices] = self.steps["lower"]
        upper[select["steps"].indices] = self.steps["upper"]
        upper[select["on"].indices] = 1.0
        if self._storage is not None:
            upper[select["stored"].indices] = self._storage["energy_mwh"]
        return lower, upper

    def rows(self, up: sparse.csr_array, down: sparse.csr_array) -> dict[str, Rows]:
        """Keep each unit within its limits, with its (units, n) reserves."""
        units, switched, families = self._units, self.switched, {}
        for room, reserves, sign, limit in (
            ("headroom", up, 1.0, units["p_max_mw"].to_numpy()),
            ("footroom", down, -1.0, units["p_min_mw"].to_numpy()),
        ):
            holds = np.isfinite(limit) & (reserves.sum(axis=1) > 0)
            held = np.flatnonzero(holds | (switched & (sign > 0)))
            while_on = scaled(np.where(switched, limit, 0.0), self._on)
            families[room] = Rows(
                [f"the {room} of {name}" for name in units.index[held]],
                (sign * (self.output - while_on) + reserves)[held],
                upper=np.where(switched, 0.0, sign * (limit - self.base))[held],
            )
        if switched.any():
            families["pieces"] = self._pieces()
        if self._storage is not None:
            own = (each[self.stores] for each in (self.output, up, down))
            families |= storage_rows(self._storage, self.select, *own)
        return families

    def coupling(self, up: sparse.csr_array, down: sparse.csr_array, hours: float) -> Coupling:
        """What ties intervals of so many hours together."""
        assert self.horizon is not None
        moves = Movement(self._above, up, down, self._on, self._starts, self._stops)
        links = commitment_links(self._units[self.switched], self.select, hours)
        links += ramp_links(self._units, moves, hours)
        if self._storage is not None:
            links.append(storage_link(self._storage, self.select, hours))
        return stack_links(links, self.select["on"].sum(axis=0) > 0, self.horizon)

    def tables(self) -> dict[str, Readout]:
        """Those that a horizon adds."""
        if self.horizon is None:
            return {}
        names = self._units.index
        return {
            "commitment": Readout(list(names), "variables", self._on, 1.0 - self.switched),
            "stored_mwh": Readout(list(names[self.stores]), "variables", self.select["stored"]),
        }

    def dearest_commitment(self) -> float:
        """The most that a start and an hour on cost for each MW of a unit's capacity."""
        size = self._units["p_max_mw"].to_numpy()
        own = self.switched & (size > 0)
        return float((np.sum(self._commitment_offers(), axis=0)[own] / size[own]).max(initial=0))

    def _commitment_offers(self) -> np.ndarray:
        """(2, units) the cost of a start, and of an hour on."""
        if self.horizon is None:
            return np.zeros((2, len(self._units)))
        return np.asarray(self._units[["start_cost", "no_load_cost"]].fillna(0.0).to_numpy().T)

    def _pieces(self) -> Rows:
        """A unit that is partly on has that part of each step, which keeps the relaxation tight."""
        steps = self.steps
        own = np.flatnonzero(self.switched[steps["unit"]] & steps["unit"].duplicated(keep="last"))
        unit = steps["unit"].to_numpy()[own]
        return Rows(
            [f"a cost step of {name}" for name in self._units.index[unit]],
            self.select["steps"][own] - scaled(steps["upper"].to_numpy()[own], self._on[unit]),
            upper=0.0,
        )


def _cost_steps(
    system: System, switched: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Cut the units' ranges into steps of one slope each.

    Returns:
        The steps, each unit's output with all its steps at zero, and the cost of that output. A
        curve's end slopes reach on to the unit's limits.
    """
    units, curves = system.generators, system.cost_curves
    points = {} if curves is None else dict(list(curves.groupby("unit")))
    steps, base, at_base = [], np.zeros(len(units)), np.zeros(len(units))
    offers = units[["p_min_mw", "p_max_mw", "energy_cost"]]
    for unit, (name, p_min, p_max, offer) in enumerate(offers.itertuples()):
        if not np.isnan(offer):
            start = base[unit] = p_min if switched[unit] else 0.0
            steps.append((unit, p_min - start, p_max - start, offer))
            at_base[unit] = offer * start
            continue
        power, cost = points[name]["p_mw"].to_numpy(), points[name]["cost"].to_numpy()
        slopes = np.diff(cost) / np.diff(power)
        start = base[unit] = p_min if p_min > -np.inf else min(power[0], p_max)
        widths = np.diff([start, *np.clip(power[1:-1], start, p_max), p_max])
        lower = [p_min - start, *np.zeros(len(widths) - 1)]
        steps += [(unit, *step) for step in zip(lower, widths, slopes, strict=True)]
        at_base[unit] = np.max(cost[:-1] + slopes * (start - power[:-1]))
    return pd.DataFrame(steps, columns=["unit", "lower", "upper", "slope"]), base, at_base
