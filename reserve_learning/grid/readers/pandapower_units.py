"""The units of a pandapower net, with their limits and their costs."""

import json
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import NO_LIMIT_MW, Case, only_takes_power
from reserve_learning.grid.cases.costs import Cost
from reserve_learning.grid.readers.pandapower_tables import (
    SOURCES,
    element_names,
)
from reserve_learning.grid.schema import as_names
from reserve_learning.names import listed


def bidding_loads(net: Any) -> pd.DataFrame:
    """Return the controllable loads in service that have a cost and a ``max_p_mw``."""
    costs = pd.concat([net.poly_cost, net.pwl_cost[net.pwl_cost["power_type"] == "p"]])
    loads = net.load.reindex(columns=["bus", "in_service", "controllable", "min_p_mw", "max_p_mw"])
    return loads[
        loads[["in_service", "controllable"]].eq(True).all(axis=1)
        & loads["bus"].isin(net.bus.index[net.bus["in_service"]])
        & loads.index.isin(costs.loc[costs["et"] == "load", "element"])
        & (loads["max_p_mw"] < NO_LIMIT_MW)
    ]


def add_units(case: Case, net: Any, bidding: pd.DataFrame) -> None:
    """Add external grids, generators, DC lines and the loads that bid.

    What is not controllable has a fixed output.
    """
    names = element_names(net, list(SOURCES))
    units, off, unbounded = {}, [], []
    for (table, row), name in names.items():
        unit = net[table].loc[row]
        ends = as_names(unit[["from_bus", "to_bus"] if table == "dcline" else ["bus"]])
        at = [case.aliases.get(bus, bus) for bus in ends]
        if not unit["in_service"] or None in at:
            off.append(name)
        elif table == "dcline":
            sent = abs(unit["p_mw"])
            received = sent * (1 - unit["loss_percent"] / 100) - unit["loss_mw"]
            sender, receiver = at if unit["p_mw"] >= 0 else at[::-1]
            units[f"{name} sending"] = (sender, -sent, -sent)
            units[f"{name} receiving"] = (receiver, received, received)
        elif table == "ext_grid" or unit.get("controllable", table == "gen") or unit.get("slack"):
            limits = np.array([unit.get(end, np.nan) for end in ("min_p_mw", "max_p_mw")], float)
            given = np.abs(limits) < NO_LIMIT_MW
            unbounded += [] if given.all() else [name]
            slack = table == "ext_grid" or unit.get("slack")
            low, high = np.where(given, limits, [-np.inf if slack else 0.0, np.inf])
            units[name] = (at[0], low, high)
        else:
            output = unit["p_mw"] * unit["scaling"]
            units[name] = (at[0], output, output)
    for row, load in bidding.fillna({"min_p_mw": 0.0}).iterrows():
        names["load", row] = name = f"load {row}"
        bus = as_names([load["bus"]])[0]
        units[name] = (case.aliases.get(bus, bus), -load["max_p_mw"], 0.0 - load["min_p_mw"])
    case.units = pd.DataFrame(units.values(), list(units), ["bus", "p_min_mw", "p_max_mw"])
    kinds = case.units.index.map({name: table for (table, _), name in names.items()})
    case.units["dispatchable_load"] = (kinds == "load") | (
        only_takes_power(case.units) & (kinds != "ext_grid")
    )
    case.costs = _costs(net, {key: name for key, name in names.items() if name in units})
    case.leave_out("unit", off, "out of service")
    if unbounded:
        case.notes.append(
            f"Limits are missing for {listed(unbounded)}. Output then has no upper limit. An "
            "external grid or a slack has no lower one either; for other units it is 0."
        )
    if len(fixed := case.units.index[case.units["p_min_mw"] == case.units["p_max_mw"]]):
        case.notes.append(f"Output is fixed, with no reserve, for {listed(fixed)}.")


def _costs(net: Any, names: dict[tuple[str, int], str]) -> dict[str, Cost]:
    costs: dict[str, Cost] = {}
    active = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
    for table in (net.poly_cost, active):
        for row in table.itertuples():
            if (name := names.get((row.et, row.element))) is None:
                continue
            if name in costs:
                raise InputError(f"'{name}' has more than one cost. Remove all but one.")
            if table is active:
                costs[name] = _pwl_points(name, row.points)
            else:
                costs[name] = Polynomial([row.cp0_eur, row.cp1_eur_per_mw, row.cp2_eur_per_mw2])
            if row.et == "load":
                costs[name] = _as_negative_output(costs[name])
    return costs


def _as_negative_output(cost: Cost) -> Cost:
    """Restate a load's cost, given in the MW that it takes, in the MW that it gives."""
    if not isinstance(cost, Polynomial):
        return cost[::-1] * np.array([-1.0, 1.0])
    # pandapower's OPF flips the sign of a load's quadratic term. Only the convex one can be meant.
    return Polynomial([cost.coef[0], -cost.coef[1], abs(cost.coef[2])])


def _pwl_points(name: str, ranges: Any) -> np.ndarray:
    """Integrate pandapower's ranges ``[from MW, to MW, slope]``, as its OPF does."""
    low, high, slope = np.array(json.loads(ranges) if isinstance(ranges, str) else ranges, float).T
    if not np.allclose(low[1:], high[:-1]):
        raise InputError(f"pwl_cost of '{name}': each range must start where the last one ends.")
    cost = np.cumsum([low[0] * slope[0], *((high - low) * slope)])
    return np.column_stack([[low[0], *high], cost])
