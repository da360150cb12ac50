"""The conformal radius of a sample of scores."""

import math
from fractions import Fraction

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from reserve_learning.calibration.inputs import Array, check_scores, check_tau
from reserve_learning.errors import InputError


def conformal_radius(
    scores: Tensor | ArrayLike, tau: float, *, weights: Tensor | ArrayLike | None = None
) -> Tensor:
    """The order statistic ``ceil((n + 1) tau)`` of the n scores, as a scalar.

    A new score that is exchangeable with these is at most the radius with probability at
    least ``tau``. With ``weights``, it is the smallest score at which the covered weight
    reaches ``tau`` of the total, once a further miss of the largest weight is counted.

    Raises:
        InputError: If there are too few scores for ``tau``. The rank is never clipped.
    """
    values, mass = check_scores(scores, weights)
    if weights is None:
        rank = math.ceil((values.size + 1) * _exact(tau))
        if rank > values.size:
            raise too_few(values.size, tau, "samples")
        radius = float(np.partition(values, rank - 1)[rank - 1])
    else:
        radius = _risk_controlled(values, mass / mass.max(), tau)
    if isinstance(scores, Tensor) and scores.is_floating_point():
        return scores.new_tensor(radius)
    return torch.tensor(radius, dtype=torch.float64)


def samples_needed(tau: float) -> int:
    """The fewest exchangeable units that can certify ``tau``."""
    level = _exact(tau)
    return math.ceil(level / (1 - level))


def _risk_controlled(values: Array, mass: Array, tau: float) -> float:
    """Cover ``tau`` of the mass and of one more unit, where no unit weighs more than one."""
    order = np.argsort(values)
    covered = np.cumsum(mass[order])
    place = np.searchsorted(covered, check_tau(tau) * (covered[-1] + 1) * (1 - 1e-11))
    if place == values.size:
        raise too_few(int(covered[-1] + 1e-6), tau, "samples of the largest weight")
    return float(values[order[place]])


def _exact(tau: float) -> Fraction:
    """The fraction that the float stands for, so that rounding cannot move a rank."""
    level = Fraction(check_tau(tau))
    simple = level.limit_denominator(10**9)
    return simple if 0 < simple < 1 else level


def too_few(count: int, tau: float, unit: str) -> InputError:
    """The complaint that ``count`` exchangeable units cannot certify ``tau``."""
    return InputError(
        f"Calibrating at tau={tau} needs at least {samples_needed(tau)} {unit}, but there are "
        f"{count}. Give more calibration data, or lower tau."
    )
