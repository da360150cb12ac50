"""The checks that every quantile and calibrator makes of its arguments."""

from numbers import Real

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from reserve_learning.errors import InputError

Array = NDArray[np.float64]


def check_tau(tau: object, name: str = "tau") -> float:
    """Return ``tau`` as a float, if it is a level strictly between 0 and 1."""
    if not isinstance(tau, Real) or not 0 < float(tau) < 1:
        raise InputError(
            f"{name} is {tau!r}, but must be a number strictly between 0 and 1. "
            f"For 95% reliability, set {name}=0.95."
        )
    return float(str(tau) if isinstance(tau, np.floating) else tau)  # a float32's 0.99 is 0.99


def check_scores(
    scores: Tensor | ArrayLike, weights: Tensor | ArrayLike | None
) -> tuple[Array, Array]:
    """Return finite scores and non-negative weights, both flat and in float64."""
    values = _flat(scores)
    if values.size == 0:
        raise InputError("There are no scores to take a quantile of. Pass at least one.")
    if not np.isfinite(values).all():
        bad = np.flatnonzero(~np.isfinite(values))
        raise InputError(
            f"{bad.size} of {values.size} scores are NaN or infinite, the first at position "
            f"{bad[0]}. Leave out the rows with gaps before scoring."
        )
    if weights is None:
        return values, np.ones_like(values)
    mass = _flat(weights)
    if mass.shape != values.shape or not (np.isfinite(mass) & (mass >= 0)).all() or not mass.any():
        raise InputError(
            f"The weights must be {values.size} finite numbers, one for each score, "
            "none negative and not all zero."
        )
    return values, mass


def _flat(values: Tensor | ArrayLike) -> Array:
    if isinstance(values, Tensor):
        values = values.detach().to("cpu", torch.float64).numpy()
    return np.asarray(values, dtype=np.float64).ravel()
