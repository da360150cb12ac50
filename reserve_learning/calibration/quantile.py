"""The smoothed quantile that sets the radius in training."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from reserve_learning.calibration.inputs import check_scores, check_tau
from reserve_learning.errors import InputError, unknown_name


def _gaussian(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    density = (z * z).mul_(-0.5).exp_().mul_((2 * math.pi) ** -0.5)
    return (z * -(0.5**0.5)).erfc_().mul_(0.5), density, z * density


def _logistic(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    below, above = z.sigmoid(), (-z).sigmoid_()
    return below, below * above, below * above * (below - above)


# For each kernel: its distribution function with its density and that density's rate of fall; the
# inverse of the first; and its log density up to a constant.
_KERNELS = {
    "gaussian": (_gaussian, special.ndtri, lambda z: -0.5 * z * z),
    "logistic": (_logistic, special.logit, lambda z: logsigmoid(z) + logsigmoid(-z)),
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
    ``(r - scores[i]) / bandwidth``, normalised to sum to one. Higher derivatives are exact too;
    in forward mode and under ``torch.compile``, up to the fourth.

    Args:
        scores: Of any shape; all entries are pooled.
        tau: The level, strictly between 0 and 1.
        bandwidth: In the units of the scores.
        kernel: ``"gaussian"`` or ``"logistic"``.
        weights: One for each score, for the cost-weighted quantile. They take no gradient.

    Returns:
        A scalar, on the device of ``scores`` and in their dtype, but at least float32.
    """
    if kernel not in _KERNELS:
        raise InputError(unknown_name("kernel", kernel, _KERNELS))
    if not 0 < bandwidth < np.inf:
        raise InputError(f"The bandwidth is {bandwidth}, but must be positive, such as 0.5.")
    scores = _tensor(scores)
    dtype = scores.dtype if scores.is_floating_point() else torch.float64
    units = scores.cpu().double().flatten() / bandwidth
    mass = None if weights is None else _tensor(weights).detach().cpu().double().flatten()
    radius = bandwidth * _root(units, mass, check_tau(tau), kernel)
    return radius.to(scores.device, torch.promote_types(dtype, torch.float32))


def _tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def _root(scores: Tensor, weights: Tensor | None, tau: float, kernel: str) -> Tensor:
    """The quantile of (n,) scores at a bandwidth of one."""
    if not torch.compiler.is_compiling():
        with suppress(NotImplementedError):  # raised in forward mode
            return _Root.apply(scores, weights, tau, kernel)
    # There, torch would take a custom function's second derivative for zero. So follow the
    # sensitivity by one Runge-Kutta step, whose length is zero but carries the derivatives.
    start = scores.detach()
    root = _OPERATOR(start, weights, tau, kernel)
    step, slope, change = scores - start, torch.zeros_like(root), torch.zeros_like(root)
    for part, share in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
        slope = step @ _sensitivity(start + part * step, weights, root + part * slope, kernel)
        change = change + share * slope
    return root + change


class _Root(torch.autograd.Function):
    """The quick way. Its backward pass is in torch, so autograd can differentiate that again."""

    @staticmethod
    def forward(scores: Tensor, weights: Tensor | None, tau: float, kernel: str) -> Tensor:
        return _OPERATOR(scores, weights, tau, kernel)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        scores, weights, _, ctx.kernel = inputs
        ctx.save_for_backward(scores, weights, output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        scores, weights, root = ctx.saved_tensors
        return upstream * _sensitivity(scores, weights, root, ctx.kernel), None, None, None

    @staticmethod
    def vmap(*arguments: Any) -> tuple[Tensor, int]:
        return _row_by_row(_root, *arguments)


def _sensitivity(scores: Tensor, weights: Tensor | None, root: Tensor, kernel: str) -> Tensor:
    """The (n,) derivative of the root."""
    # Normalising in logs survives a root at which every density underflows.
    logs = _KERNELS[kernel][2](root - scores)
    return (logs if weights is None else logs + weights.log()).softmax(0)


def _find_root(scores: Tensor, weights: Tensor | None, tau: float, kernel: str) -> Tensor:
    """Halley's method, which takes about two steps, and bisection wherever that does not gain."""
    terms, inverse, _ = _KERNELS[kernel]
    values, mass = check_scores(scores, weights)
    shares, level = torch.from_numpy(mass / mass.sum()), float(inverse(tau))
    # Were all scores equal, the root would lie ``level`` above them. The more they spread, the
    # nearer it lies to their plain quantile.
    least, most, rank = float(values.min()), float(values.max()), int(tau * len(values))
    low, high = least + level - 1, most + level + 1
    root = float(np.partition(values, rank)[rank]) + level / (1 + (most - least) / 4)
    last = before = math.inf
    while True:
        each = terms(torch.from_numpy(root - values))
        covered, slope, fall = (float(shares @ term) for term in each)
        excess = covered - tau
        low, high = (low, root) if excess > 0 else (root, high)
        newton = excess / slope if slope else math.inf
        step = newton / (1 + max(newton * fall / slope / 2, -0.5)) if abs(newton) < 1 else newton
        if abs(step) < 1e-4:  # what is left is of the order of its cube
            return scores.new_tensor(root - step)
        if not (low < root - step < high and abs(step) < before / 2):
            step = root - (low / 2 + high / 2)
        if not excess or not low < root - step < high:
            return scores.new_tensor(root)
        root, last, before = root - step, abs(step), last


def _row_by_row(
    function: Callable[..., Tensor], info: Any, dims: tuple[int | None, ...], *arguments: Any
) -> tuple[Tensor, int]:
    """A rule for vmap."""
    pairs = list(zip(arguments, dims, strict=True))
    results = [
        function(*(each if dim is None else each.select(dim, row) for each, dim in pairs))
        for row in range(info.batch_size)
    ]
    return torch.stack(results), 0


# As an operator, the search is opaque to vmap and to the compiler. torch.library.custom_op
# would do the same, but its first call spends seconds importing the compiler.
_LIBRARY = torch.library.Library("reserve_learning", "FRAGMENT")
_LIBRARY.define("quantile_root(Tensor scores, Tensor? weights, float tau, str kernel) -> Tensor")
_LIBRARY.impl("quantile_root", _find_root, "CPU")
_LIBRARY.impl("quantile_root", lambda scores, *_: scores.new_empty(()), "Meta")
_OPERATOR = torch.ops.reserve_learning.quantile_root.default
torch.library.register_vmap(_OPERATOR, partial(_row_by_row, _OPERATOR), lib=_LIBRARY)
