"""Count a case's dispatchable loads as load, which forecasts replace and errors land on."""

import numpy as np
from numpy.polynomial import Polynomial

from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.cases.costs import Cost, cost_at
from reserve_learning.grid.cases.merit_order import merit_order_dispatch
from reserve_learning.names import listed


def fix_loads_without_bids(case: Case) -> None:
    """Serve in full the dispatchable loads that have no cost."""
    fixed = case.units[case.units["dispatchable_load"] & ~case.units.index.isin(case.costs)]
    for bus, p_min in fixed[["bus", "p_min_mw"]].itertuples(index=False):
        case.buses.loc[bus, "load_mw"] -= p_min
    case.units = case.units.drop(fixed.index)
    if len(fixed):
        case.notes.append(f"With no bid, the dispatchable load {listed(fixed.index)} is fixed.")


def count_dispatchable_loads(case: Case) -> None:
    """Add to each bus what its dispatchable loads take in merit order.

    Each stays as a unit that holds no reserve. Its output is then the MW by which it is cut back,
    at the price of its bid.
    """
    loads = case.units["dispatchable_load"]
    if not loads.any():
        return
    served, value = -merit_order_dispatch(case)[loads], 0.0
    for name, mw in served[served > 0].items():
        case.buses.loc[case.units.at[name, "bus"], "load_mw"] += mw
        case.units.loc[name, ["p_min_mw", "p_max_mw"]] += mw
        value -= cost_at(case.costs[name], -mw)
        case.costs[name] = _cost_of_cutting_back(case.costs[name], mw)
    case.units["reserve_max_mw"] = np.where(loads, 0.0, np.nan)
    case.notes.append(
        f"Dispatchable loads hold no reserve: {listed(served.index)}. In merit order they take "
        f"{abs(served.sum()):,.6g} MW, which counts as load; their dispatch is the MW that they "
        f"give up. The case's own objective is {value:,.2f} $/h lower, by the value of that load."
    )


def _cost_of_cutting_back(cost: Cost, served_mw: float) -> Cost:
    if isinstance(cost, Polynomial):
        return Polynomial([0.0, *cost(Polynomial([-served_mw, 1.0])).coef[1:]])
    return cost + np.array([served_mw, -cost_at(cost, -served_mw)])
