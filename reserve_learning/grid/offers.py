"""A case's costs as a system's offers: convex segments, reserve prices and loads that bid."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.grid.case import (
    Case,
    Cost,
    checked_cost,
    convex_hull,
    cost_at,
    is_curved,
    slopes,
)
from reserve_learning.names import counted, listed

# By default a unit offers reserve at this share of its mean marginal cost, or at the floor.
_RESERVE_SHARE = 0.2
_RESERVE_FLOOR = 1.0
_FIRST_SEGMENTS, _MOST_SEGMENTS = 10, 300
# A segment may be off by this share of its unit's cost, plus of the unit's part of the case's cost.
_TOLERANCE = 0.001
_PROMISED = 0.005
# A limit beyond this multiple of the load is a placeholder, such as 9999, and curves end there.
_PLACEHOLDER = 10.0
_UNLIMITED_MW = 1e7
_BISECTIONS = 100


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
    curves, marginal = _cost_segments(case, segments)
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
    served, value = -_merit_order_dispatch(case)[loads], 0.0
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


@dataclass(frozen=True)
class _Scale:
    """The size of a case, from its dispatch in merit order.

    Attributes:
        dispatch: MW by unit.
        size_mw: The load, or the largest output on a curved cost if that is more.
        demand_mw: All that the loads and the units together can take.
        cost: The total cost in $/h, without its sign.
        net_share: The total as a share of the units' costs: below 1 where revenues offset costs.
        curved: How many units have a curved cost.
    """

    dispatch: pd.Series
    size_mw: float
    demand_mw: float
    cost: float
    net_share: float
    curved: int


def _cost_segments(case: Case, segments: int | None) -> tuple[dict[str, np.ndarray], pd.Series]:
    """Return points (n, 2) for each cost that is not one price, and each mean marginal cost.

    With ``segments``, a polynomial is cut into that many of equal width. Without, segments are
    halved until they fit, and a case that may still be 0.5% off draws a warning.
    """
    scale = _scale(case)
    curves, marginal, errors, not_convex = {}, {}, {}, []
    for name, low, high in case.units[["p_min_mw", "p_max_mw"]].itertuples():
        cost = case.costs[name]
        marginal[name] = _mean_marginal_cost(cost, low, high, scale.size_mw)
        if not isinstance(cost, Polynomial):
            points = probes = cost
        elif not is_curved(cost) and cost(0.0) == 0:
            continue
        elif not is_curved(cost) or low == high:
            start = float(np.clip(0.0, low, high))
            points = probes = _sampled(cost, np.array([start, start + 1.0]))
        elif segments is None:
            points, probes = _fitted(cost, low, high, scale.dispatch[name], scale)
        else:
            points, probes = _equal(cost, low, high, segments, scale)
        curves[name] = convex_hull(points)
        errors[name] = _gap(probes, curves[name])
        if _gap(points, curves[name]) > 1e-9 * np.abs(points[:, 1]).max():
            not_convex.append(name)
    if not_convex:
        case.notes.append(
            f"The cost of {listed(not_convex)} is not convex; its convex hull is used."
        )
    _state_error(case, pd.Series(errors, dtype=float), curves, segments, scale)
    return curves, pd.Series(marginal, dtype=float)


def _scale(case: Case) -> _Scale:
    def costs(dispatch: pd.Series) -> np.ndarray:
        return np.array([cost_at(case.costs[name], mw) for name, mw in dispatch.items()])

    units, load = case.units, case.buses["load_mw"]
    dispatch = _merit_order_dispatch(case)
    curved = [name for name in units.index if is_curved(case.costs[name])]
    by_unit = costs(dispatch)
    total, gross = max(abs(by_unit.sum()), 1.0), max(np.abs(by_unit).sum(), 1.0)
    # Lines may hold back the exports that dominate the total, so the cost without them counts too.
    at_home = abs(costs(_merit_order_dispatch(case, exports=False)).sum())
    return _Scale(
        dispatch,
        size_mw=max(load.abs().sum(), *dispatch[curved].abs(), 1.0),
        demand_mw=load.sum() - units["p_min_mw"].clip(upper=0.0).sum(),
        cost=min(total, at_home) if at_home > 1.0 else total,
        net_share=total / gross,
        curved=len(curved),
    )


def _mean_marginal_cost(cost: Cost, low: float, high: float, size_mw: float) -> float:
    if not isinstance(cost, Polynomial):
        return float((cost[-1, 1] - cost[0, 1]) / (cost[-1, 0] - cost[0, 0]))
    if not is_curved(cost):
        return float(cost.deriv()(0.0))
    start = low if low >= -_PLACEHOLDER * size_mw else -size_mw
    end = high if high <= _PLACEHOLDER * size_mw else size_mw
    end = end if end > start else start + 1.0
    return float((cost(end) - cost(start)) / (end - start))


def _span(low: float, high: float, scale: _Scale) -> tuple[float, float, float]:
    """Return a curve's start, the most output that the case can use, and the curve's end."""
    start, end = max(low, -_PLACEHOLDER * scale.size_mw), min(high, _PLACEHOLDER * scale.size_mw)
    return start, scale.demand_mw if start < scale.demand_mw < end else end, end


def _equal(
    cost: Polynomial, low: float, high: float, segments: int, scale: _Scale
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of equal segments, and points between them to measure the error at."""
    start, usable, end = _span(low, high, scale)
    power = np.union1d(np.linspace(start, usable, segments + 1), high if high < np.inf else end)
    return _sampled(cost, power), _sampled(cost, np.linspace(start, usable, 20 * segments + 1))


def _fitted(
    cost: Polynomial, low: float, high: float, output: float, scale: _Scale
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of segments that fit, and points to measure any further error at."""
    start, usable, end = _span(low, high, scale)
    power = np.union1d(np.linspace(start, usable, _FIRST_SEGMENTS + 1), end)
    while True:
        middle = (power[:-1] + power[1:]) / 2
        inside = power[:-1] + np.diff(power) * np.array([[0.25], [0.5], [0.75]])
        error = (np.interp(inside, power, cost(power)) - cost(inside)).max(axis=0)
        own = scale.net_share * np.abs(cost(middle) - cost(0.0))
        coarse = error > _TOLERANCE * (scale.cost / scale.curved + own)
        if not coarse.any() or len(power) > _MOST_SEGMENTS:
            break
        power = np.union1d(power, middle[coarse])
    # A narrow segment around the output in merit order has the true price as its slope.
    width = np.diff(power)[np.searchsorted(power[1:-1], output)]
    if (half := min(width / 20, (output - start) / 2, (end - output) / 2)) > 1e-5:
        apart = np.abs(power - output) > 1.5 * half
        power = np.union1d(power[apart], [output - half, output + half])
    return _sampled(cost, power), _sampled(cost, np.union1d(power, middle[coarse]))


def _state_error(
    case: Case,
    errors: pd.Series,
    curves: dict[str, np.ndarray],
    segments: int | None,
    scale: _Scale,
) -> None:
    error = errors.sum()
    if segments is not None:
        if error > 1e-6:
            case.notes.append(
                f"Costs became convex segments (segments={segments}). However the case's load is "
                f"served, their total is within {error:,.6g} $/h of the case's own costs."
            )
    elif error > (_PROMISED - 2 * _TOLERANCE) * scale.cost:
        worst = errors[errors > 0.01 * errors.max()].sort_values(ascending=False).index
        warnings.warn(
            f"Convex segments cannot follow the cost of {listed(worst)}. The total may be off by "
            f"{error:,.6g} $/h, where the case costs about {scale.cost:,.6g} $/h. Give these units "
            "convex costs and true limits, or set segments to accept the error.",
            ReserveWarning,
            stacklevel=5,
        )
    elif scale.curved:
        count = sum(len(each) - 1 for name, each in curves.items() if is_curved(case.costs[name]))
        case.notes.append(
            f"Polynomial costs became {counted(count, 'linear segment')}, which follow them to "
            f"within {_PROMISED:.1%} of the total."
        )


def _sampled(cost: Polynomial, power: np.ndarray) -> np.ndarray:
    return np.column_stack([power, cost(power)])


def _gap(points: np.ndarray, curve: np.ndarray) -> float:
    return float(np.abs(points[:, 1] - np.interp(points[:, 0], *curve.T)).max())


def _merit_order_dispatch(case: Case, *, exports: bool = True) -> pd.Series:
    """Return each unit's output in MW, where each island has one price.

    Without ``exports``, no unit takes power unless it must. An island that cannot balance gets
    the outputs that come nearest.
    """
    low, high = (
        case.units[end].clip(-_UNLIMITED_MW, _UNLIMITED_MW) for end in ("p_min_mw", "p_max_mw")
    )
    output = (low if exports else low.clip(lower=high.clip(upper=0.0))).astype(float)
    island = case.islands()
    load = case.buses["load_mw"].groupby(island).sum()
    for number, names in output.groupby(case.units["bus"].map(island)).groups.items():
        offers = [_offer(case.costs[name], output[name], high[name]) for name in names]
        taken = _clear(np.vstack(offers), load[number] - output[names].sum())
        owners = np.repeat(np.arange(len(names)), [len(offer) for offer in offers])
        output[names] += np.bincount(owners, taken)
    return output.round(6)


def _offer(cost: Cost, low: float, high: float) -> np.ndarray:
    """Return blocks (n, 3): their MW, and their marginal cost at the start and at the end."""
    if not isinstance(cost, Polynomial):
        hull = convex_hull(cost)
        widths = np.diff([low, *np.clip(hull[1:-1, 0], low, high), high])
        return np.column_stack([widths, slopes(hull), slopes(hull)])
    power = np.array([low, high])
    if cost.degree() > 2:
        power = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 200))
    marginal = np.maximum.accumulate(cost.deriv()(power))
    return np.column_stack([np.diff(power), marginal[:-1], marginal[1:]])


def _clear(blocks: np.ndarray, demand: float) -> np.ndarray:
    """Return the MW taken from each block. Blocks at the clearing price share pro rata."""
    width, start, end = blocks.T

    def supply(price: float) -> np.ndarray:
        return width * np.clip((price - start) / np.maximum(end - start, 1e-12), 0.0, 1.0)

    below, above = start.min() - 1.0, end.max() + 1.0
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        below, above = (middle, above) if supply(middle).sum() < demand else (below, middle)
    least, more = supply(below), supply(above) - supply(below)
    return least + more * np.clip((demand - least.sum()) / max(more.sum(), 1e-12), 0.0, 1.0)
