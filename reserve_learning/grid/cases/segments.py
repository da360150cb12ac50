"""Cut a case's costs into convex linear segments, and say how far off those can be."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import ReserveWarning
from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.cases.costs import Cost, convex_hull, cost_at, is_curved
from reserve_learning.grid.cases.merit_order import merit_order_dispatch
from reserve_learning.names import counted, listed

_FIRST_SEGMENTS, _MOST_SEGMENTS = 10, 300
# A segment may be off by this share of its unit's cost, plus of the unit's part of the case's cost.
_TOLERANCE = 0.001
_PROMISED = 0.005
# A limit beyond this multiple of the load is a placeholder, such as 9999, and curves end there.
_PLACEHOLDER = 10.0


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


def cost_segments(case: Case, segments: int | None) -> tuple[dict[str, np.ndarray], pd.Series]:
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
    dispatch = merit_order_dispatch(case)
    curved = [name for name in units.index if is_curved(case.costs[name])]
    by_unit = costs(dispatch)
    total, gross = max(abs(by_unit.sum()), 1.0), max(np.abs(by_unit).sum(), 1.0)
    # Lines may hold back the exports that dominate the total, so the cost without them counts too.
    at_home = abs(costs(merit_order_dispatch(case, exports=False)).sum())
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
