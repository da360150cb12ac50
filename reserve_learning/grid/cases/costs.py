"""A unit's cost in $/h, as a case gives it: a polynomial in MW, or points of MW and $/h."""

from typing import TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError

Cost: TypeAlias = Polynomial | np.ndarray


def checked_cost(name: str, cost: Cost, *, fixed_output: bool) -> Cost:
    """Return the cost without leading zero coefficients or repeated points."""
    if not np.isfinite(cost.coef if isinstance(cost, Polynomial) else cost).all():
        raise InputError(f"The cost of '{name}' has a blank or infinite value. Correct it.")
    if isinstance(cost, Polynomial):
        return cost.trim()
    points = cost[np.append(True, np.diff(cost, axis=0).any(axis=1))]
    if len(points) == 1 and fixed_output:
        return np.vstack([points, points + np.array([1.0, 0.0])])
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError(
            f"The piecewise cost of '{name}' needs two or more points, in rising order of MW."
        )
    return points


def is_curved(cost: Cost) -> bool:
    """Whether linear pieces can only come near to this cost."""
    return isinstance(cost, Polynomial) and cost.degree() > 1


def cost_at(cost: Cost, power: float) -> float:
    """Return the $/h at an output. The end slopes of points reach on."""
    if isinstance(cost, Polynomial):
        return float(cost(power))
    piece = np.searchsorted(cost[1:-1, 0], power)
    return float(cost[piece, 1] + slopes(cost)[piece] * (power - cost[piece, 0]))


def slopes(points: np.ndarray) -> np.ndarray:
    """Return the marginal cost (n - 1,) between points (n, 2)."""
    return np.diff(points[:, 1]) / np.diff(points[:, 0])


def convex_hull(points: np.ndarray) -> np.ndarray:
    """Drop the points at which the slope falls, until it never does."""
    while len(falls := np.flatnonzero(np.diff(slopes(points)) < 0)):
        points = np.delete(points, falls + 1, axis=0)
    return points
