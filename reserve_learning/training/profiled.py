"""The dispatch cost as a function of the shape alone, with the radius profiled out."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from reserve_learning.calibration.quantile import check_tau, smoothed_quantile
from reserve_learning.errors import InputError, warn
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.sets.base import UncertaintySet


class ProfiledCost(nn.Module):
    """The cost of a shape at the radius that covers ``tau`` of the tuning errors.

    With duals ``mu``, support function ``sigma`` and smoothed quantile ``rho``, the backward
    pass gives the paper's estimator::

        sum_j mu_j grad sigma_rho(w_j)  +  (sum_j mu_j sigma_1(w_j)) grad rho

    For a batch of shapes, one for each error, the cost is their mean and the gradient is exact:
    it reaches every shape through its margins and through its score.

    Args:
        bandwidth: In the units of the scores.
        kernel: ``"gaussian"`` or ``"logistic"``.
        relative: Take the bandwidth as a share of the scores' mean absolute deviation. Use it
            when the shape's scale is free; otherwise shrinking the shape undoes the smoothing.
        floor: (m,) the least margins, in MW.
    """

    def __init__(
        self,
        layer: DispatchLayer,
        tau: float,
        bandwidth: float = 0.5,
        *,
        kernel: str = "gaussian",
        relative: bool = False,
        floor: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.layer = layer
        self.tau = check_tau(tau)
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.relative = relative
        # Not a buffer, which casting the module to half precision would round.
        self.floor = None if floor is None else torch.as_tensor(floor, dtype=torch.float64)

    def forward(
        self,
        shape: UncertaintySet,
        errors: Tensor,
        *,
        weights: Tensor | None = None,
        conditions: Tensor | None = None,
    ) -> Tensor:
        """The mean cost in $/h, a scalar.

        Args:
            shape: One set, or a batch of n.
            errors: (n, d) tuning errors. Fewer than ``tau / (1 - tau)`` give a warning.
            weights: (n,) for the cost-weighted quantile.
            conditions: (k,) or (n, k) hourly conditions, if the program has them. With a horizon,
                rows in turn make its blocks.
        """
        with torch.no_grad():
            batch = tuple(shape.margins(self.layer.directions, 1.0).shape[:-1])
        rows = tuple(np.shape(errors)[:-1])
        fits = all(size in (1, row) for size, row in zip(batch[::-1], rows[::-1], strict=False))
        if not fits or len(batch) > len(rows):
            raise InputError(
                f"A batch of {batch} shapes does not fit {rows} errors. Give one shape, or one "
                "for each error; to compare shapes, call the cost once for each."
            )
        if (math.prod(rows) + 1) * (1 - self.tau) < 1 - 1e-9:
            _warn_of_few_errors(self)
        return self.cost(shape, self.radius(self.scores(shape, errors), weights), conditions)

    def scores(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """The (n,) scores that the radius is a quantile of."""
        if self.floor is not None and shape.faces_are_margins:
            return shape.adequacy_score(errors, self.layer.directions, self.floor)
        return shape.score(errors)

    def radius(
        self, scores: Tensor, weights: Tensor | None = None, tau: float | None = None
    ) -> Tensor:
        """The smoothed quantile of the scores, at ``tau`` if another level is wanted."""
        unit = score_unit(scores) if self.relative else 1.0
        return unit * smoothed_quantile(
            scores / unit, tau or self.tau, self.bandwidth, kernel=self.kernel, weights=weights
        )

    def cost(
        self, shape: UncertaintySet, radius: Tensor, conditions: Tensor | None = None
    ) -> Tensor:
        """The mean cost of the shapes at a given radius."""
        margins, horizon = self.margins(shape, radius), self.layer.program.horizon
        if horizon is not None:
            margins = _in_blocks(margins, horizon)
            conditions = None if conditions is None else _in_blocks(conditions, horizon)
        return self.layer(margins, conditions).mean()

    def margins(self, shape: UncertaintySet, radius: Tensor) -> Tensor:
        """Those of the shapes at a given radius, floors included."""
        margins = shape.margins(self.layer.directions, radius)
        return margins if self.floor is None else margins.clamp(min=self.floor.to(margins))


def score_unit(scores: Tensor) -> Tensor:
    """The scores' mean absolute deviation, or 1 if they are all equal."""
    spread = (scores - scores.mean()).abs().mean()
    return torch.where(spread > 1e-9 * scores.abs().max(), spread, 1.0)


def _warn_of_few_errors(cost: ProfiledCost) -> None:
    least = math.ceil(cost.tau / (1 - cost.tau) - 1e-6)
    warn(
        f"A batch of fewer than {least} errors cannot show the level {cost.tau:g}, so the radius "
        "covers less, and the shape is trained for a lower level. Give several times that many."
    )


# So it warns once, in tracing. torch.compiler.assume_constant_result sets this same mark, but
# spends seconds importing the compiler.
_warn_of_few_errors._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _in_blocks(rows: Tensor, horizon: int) -> Tensor:
    """From (n, k) to (blocks, horizon, k). Other shapes are for the layer to judge."""
    rows = torch.as_tensor(rows)
    whole = rows.ndim == 2 and len(rows) % horizon == 0
    return rows.unflatten(0, (-1, horizon)) if whole else rows
