"""Give a case's units the energy and reserve offers of a system."""

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.cases.costs import checked_cost
from reserve_learning.grid.cases.segments import cost_segments
from reserve_learning.names import counted, listed

# By default a unit offers reserve at this share of its mean marginal cost, or at the floor.
_RESERVE_SHARE = 0.2
_RESERVE_FLOOR = 1.0


def complete_costs(case: Case, energy_cost: float | None) -> None:
    """Give every unit a sound cost. One whose output is fixed needs none, and is free."""
    fixed = case.units["p_min_mw"] >= case.units["p_max_mw"]
    missing = fixed.index[~fixed & ~fixed.index.isin(case.costs)]
    if len(missing) and energy_cost is None:
        raise InputError(
            f"There is no cost for {listed(missing)}. Add costs to the case, or set energy_cost "
            "(system.energy_cost=30) to give such units one price in $/MWh."
        )
    if energy_cost is not None:
        case.costs |= dict.fromkeys(missing, Polynomial([0.0, energy_cost]))
        case.notes.append(
            f"With no cost in the case, {counted(len(missing), 'unit')} got {energy_cost:g} $/MWh."
            if len(missing)
            else "Every unit has its own cost, so energy_cost is not used."
        )
    case.costs = {
        name: checked_cost(name, case.costs.get(name, Polynomial([0.0])), fixed_output=is_fixed)
        for name, is_fixed in fixed.items()
    }


def make_offers(
    case: Case,
    *,
    segments: int | None = None,
    reserve_cost: float | None = None,
    down_reserve_cost: float | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the units with their offers, and their cost curves. Each unit needs a cost."""
    if segments is not None and (not isinstance(segments, int | np.integer) or segments < 1):
        raise InputError(f"segments is {segments!r}. Give a whole number, 1 or more.")
    curves, marginal = cost_segments(case, segments)
    units = case.units.assign(energy_cost=marginal.drop(list(curves)))
    if reserve_cost is None:
        units["reserve_cost"] = (_RESERVE_SHARE * marginal).clip(lower=_RESERVE_FLOOR)
        case.notes.append(
            f"The case has no reserve offers. Each unit asks {_RESERVE_SHARE:.0%} of its mean "
            f"marginal cost, and at least {_RESERVE_FLOOR:g} $/MWh; reserve_cost sets one price."
        )
    else:
        units["reserve_cost"] = reserve_cost
    if down_reserve_cost is None:
        case.notes.append(
            "No unit has an offer for down reserve; down_reserve_cost sets one price."
        )
    else:
        units["down_reserve_cost"] = down_reserve_cost
    points = [(name, *point) for name, curve in curves.items() for point in curve]
    return units, pd.DataFrame(points, columns=["unit", "p_mw", "cost"]) if points else None
