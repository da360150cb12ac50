"""The radius of a sample of scores: conformal for use, and smoothed for training."""

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from reserve_learning.errors import InputError, unknown_name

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
