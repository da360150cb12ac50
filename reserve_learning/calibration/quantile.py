"""The smoothed quantile that sets the radius in training."""

from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor
from torch.autograd.function import once_differentiable

from reserve_learning.calibration.inputs import check_scores, check_tau
from reserve_learning.errors import InputError, unknown_name

# Each kernel's distribution function, its inverse, and its log density up to a constant.
_KERNELS = {
    "gaussian": (special.ndtr, special.ndtri, lambda z: -0.5 * z * z),
    "logistic": (special.expit, special.logit, lambda z: -np.logaddexp(0, z) - np.logaddexp(0, -z)),
}


def smoothed_quantile(
    scores: Tensor,
    tau: float,
    bandwidth: float = 0.5,
    *,
    kernel: str = "gaussian",
    weights: Tensor | None = None,
) -> Tensor:
    """The radius r at which ``mean(Phi((r - scores) / bandwidth))`` equals ``tau``.

    The backward pass is implicit: ``dr / dscores[i]`` is the kernel's density at
    ``(r - scores[i]) / bandwidth``, normalised to sum to one.

    Args:
        scores: Of any shape; all entries are pooled.
        tau: The level, strictly between 0 and 1.
        bandwidth: In the units of the scores.
        kernel: ``"gaussian"`` or ``"logistic"``.
        weights: One for each score, for the cost-weighted quantile. They take no gradient.

    Returns:
        A scalar, in the dtype and on the device of ``scores``.
    """
    if kernel not in _KERNELS:
        raise InputError(unknown_name("kernel", kernel, _KERNELS))
    if not 0 < bandwidth < np.inf:
        raise InputError(f"The bandwidth is {bandwidth}, but must be positive, such as 0.5.")
    scores = scores if isinstance(scores, Tensor) else torch.from_numpy(np.array(scores))
    if not scores.is_floating_point():
        scores = scores.double()
    return _SmoothedQuantile.apply(scores, check_tau(tau), bandwidth, kernel, weights)


class _SmoothedQuantile(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, tau: float, bandwidth: float, kernel: str, weights: Tensor | None
    ) -> Tensor:
        cdf, inverse, log_density = _KERNELS[kernel]
        values, mass = check_scores(scores, weights)
        mass = mass / mass.sum()
        units = values / bandwidth
        # Were all scores equal, the root would lie inverse(tau) above them.
        reach = abs(inverse(tau)) + 1 + 1e-12 * np.abs(units).max()
        root = optimize.brentq(
            lambda r: mass @ cdf(r - units) - tau,
            units.min() - reach,
            units.max() + reach,
            xtol=1e-13,
            maxiter=2000,
        )
        # Normalising in logs survives a root at which every density underflows.
        with np.errstate(divide="ignore"):
            sensitivity = special.softmax(log_density(root - units) + np.log(mass))
        ctx.save_for_backward(torch.from_numpy(sensitivity).reshape(scores.shape).to(scores))
        return scores.new_tensor(root * bandwidth)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None, None]:
        (sensitivity,) = ctx.saved_tensors
        return upstream * sensitivity, None, None, None, None
