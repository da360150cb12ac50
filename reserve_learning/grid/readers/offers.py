"""Turn a case's generator costs into the linear and piecewise-linear offers of a system."""

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.readers.case import Case
from reserve_learning.names import counted, listed

SEGMENTS = 10
# By default a unit offers reserve at this share of its mean marginal cost, or at the floor.
_RESERVE_SHARE = 0.2
_RESERVE_FLOOR = 1.0


def make_offers(
    case: Case,
    *,
    segments: int = SEGMENTS,
    energy_cost: float | None = None,
    reserve_cost: float | None = None,
    down_reserve_cost: float | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[str]]:
    """Return the units with their offers, their cost curves, and notes on what was assumed."""
    if not isinstance(segments, int | np.integer) or segments < 1:
        raise InputError(f"segments is {segments!r}. Give a whole number, 1 or more.")
    costs, notes = _complete_costs(case, energy_cost)
    linear, marginal, curves, errors, bent = {}, {}, [], {}, []
    # No unit can make more than the whole system takes, so segments beyond that would be wasted.
    taken = case.buses["load_mw"].sum() - case.units["p_min_mw"].clip(upper=0.0).sum()
    for name, low, high in case.units[["p_min_mw", "p_max_mw"]].itertuples():
        cost = costs[name]
        if isinstance(cost, Polynomial) and cost.trim().degree() <= 1 and cost(0.0) == 0:
            linear[name] = marginal[name] = cost.deriv()(0.0)
            continue
        top = taken if low < taken < high else high
        points = _points(name, cost, (low, top, high), segments)
        hull = _lower_hull(points)
        if _gap(points, hull) > 1e-9 * np.abs(points[:, 1]).max():
            bent.append(name)
        if isinstance(cost, Polynomial):
            power = np.linspace(low, top, 20 * segments + 1)
            points = np.column_stack([power, cost(power)])
        errors[name] = _gap(points, hull)
        marginal[name] = (hull[-1, 1] - hull[0, 1]) / (hull[-1, 0] - hull[0, 0])
        curves += [(name, *point) for point in hull]

    if (error := sum(errors.values())) > 1e-6:
        notes.append(
            f"Costs became convex segments (segments={segments}). However the case's load is "
            f"served, their total is within {error:,.6g} $/h of the case's own costs."
        )
    if bent:
        notes.append(f"The cost of {listed(bent)} is not convex; its convex hull is used.")
    units = case.units.assign(energy_cost=pd.Series(linear, dtype=float))
    if reserve_cost is None:
        units["reserve_cost"] = (_RESERVE_SHARE * pd.Series(marginal)).clip(lower=_RESERVE_FLOOR)
        notes.append(
            f"The case has no reserve offers. Each unit asks {_RESERVE_SHARE:.0%} of its mean "
            f"marginal cost, and at least {_RESERVE_FLOOR:g} $/MWh; reserve_cost sets one price."
        )
    else:
        units["reserve_cost"] = reserve_cost
    if down_reserve_cost is None:
        notes.append("No unit has an offer for down reserve; down_reserve_cost sets one price.")
    else:
        units["down_reserve_cost"] = down_reserve_cost
    return units, pd.DataFrame(curves, columns=["unit", "p_mw", "cost"]) if curves else None, notes


def _complete_costs(
    case: Case, energy_cost: float | None
) -> tuple[dict[str, Polynomial | np.ndarray], list[str]]:
    """Give every unit a cost. One whose output is fixed needs none, and is free."""
    units = case.units
    missing = units.index[~units.index.isin(case.costs) & (units["p_min_mw"] < units["p_max_mw"])]
    costs: dict[str, Polynomial | np.ndarray] = dict.fromkeys(units.index, Polynomial([0.0]))
    if missing.empty:
        unused = "Every unit has its own cost, so energy_cost is not used."
        return costs | case.costs, [] if energy_cost is None else [unused]
    if energy_cost is None:
        raise InputError(
            f"There is no cost for {listed(missing)}. Add costs to the case, or set energy_cost "
            "(system.energy_cost=30) to give such units one price in $/MWh."
        )
    costs |= dict.fromkeys(missing, Polynomial([0.0, energy_cost]))
    note = f"With no cost in the case, {counted(len(missing), 'unit')} got {energy_cost:g} $/MWh."
    return costs | case.costs, [note]


def _points(
    name: str, cost: Polynomial | np.ndarray, span: tuple[float, float, float], segments: int
) -> np.ndarray:
    """Sample a cost. ``span`` is the least output, the most that can be used, and the most."""
    low, top, high = span
    if not np.isfinite(cost.coef if isinstance(cost, Polynomial) else cost).all():
        raise InputError(f"The cost of '{name}' has a blank or infinite value. Correct it.")
    if isinstance(cost, Polynomial):
        count = segments if cost.trim().degree() > 1 else 1
        power = np.union1d(np.linspace(low, top, count + 1), high if high > low else low + 1.0)
        return np.column_stack([power, cost(power)])
    points = cost[np.append(True, np.diff(cost, axis=0).any(axis=1))]
    if len(points) == 1 and low == high:
        return np.vstack([points, points + np.array([1.0, 0.0])])
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError(
            f"The piecewise cost of '{name}' needs two or more points, in rising order of MW."
        )
    return points


def _lower_hull(points: np.ndarray) -> np.ndarray:
    """Drop the points at which the slope falls, until it never does."""
    while len(points) > 2:
        steps = np.diff(points, axis=0)
        falls = np.flatnonzero(np.diff(steps[:, 1] / steps[:, 0]) < 0)
        if not len(falls):
            break
        points = np.delete(points, falls + 1, axis=0)
    return points


def _gap(points: np.ndarray, curve: np.ndarray) -> float:
    return float(np.abs(points[:, 1] - np.interp(points[:, 0], *curve.T)).max())
