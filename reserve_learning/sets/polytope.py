"""Polytopes with a face for each of a program's directions."""

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet, face_score, floating, like, precise
from reserve_learning.sets.family import Context, Evidence, SetFamily, deviations

_FEW = 64  # with no more directions than this, each is forecast
_OTHER_DIRECTIONS = (
    "A polytope has margins only along its own directions. "
    "Build it from the directions of the layer that you use it with."
)


class Polytope(UncertaintySet):
    """The set ``{u : directions @ u <= offsets + radius * scales}``.

    An error lies in it exactly when every margin holds, so its coverage is its adequacy.

    Args:
        directions: (m, d), the program's.
        offsets: (..., m).
        scales: (..., m), positive.
    """

    faces_are_margins = True

    def __init__(self, directions: Tensor, offsets: Tensor, scales: Tensor) -> None:
        self.scales = floating(scales, width=len(directions))
        self.offsets = floating(offsets, width=len(directions))
        self.directions = like(directions, self.scales)

    def score(self, errors: Tensor) -> Tensor:
        """``max_j (w_j @ u - offsets_j) / scales_j``: (..., d) -> (...)."""
        return face_score(errors, self.directions, self.offsets, self.scales, None)

    def support(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        directions, own = like(directions, self.scales), self.directions
        if directions.shape != own.shape:
            raise InputError(_OTHER_DIRECTIONS)
        if torch.compiler.is_compiling():  # a graph cannot branch on its values
            torch._assert_async(directions.isclose(own).all(), _OTHER_DIRECTIONS)
        elif not (directions.equal(own) or directions.allclose(own)):
            raise InputError(_OTHER_DIRECTIONS)
        return like(self.offsets, self.scales), precise(self.scales)


class Polytopes(SetFamily):
    """Polytopes with learned offsets and scales, starting from each direction's mean and deviation.

    The parameters are m offsets in deviations, then m log scales.
    """

    directions: Tensor
    mean: Tensor
    deviation: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        errors, directions = evidence.errors, evidence.directions
        self.register_buffer("directions", directions.clone())
        self.register_buffer("mean", directions @ errors.mean(0))
        self.register_buffer("deviation", direction_deviations(errors, directions))
        return errors.new_zeros(2 * len(directions))

    def forward(self, parameters: Tensor, context: Context) -> Polytope:
        shift, log_scale = parameters.chunk(2, dim=-1)
        return Polytope(
            self.directions, self.mean + self.deviation * shift, self.deviation * log_scale.exp()
        )


def direction_deviations(errors: Tensor, directions: Tensor) -> Tensor:
    """(m,) the standard deviation of (n, d) errors along each direction, kept above zero."""
    # The triangle of a QR has the errors' covariance, at the size of d rows.
    root = torch.linalg.qr(errors - errors.mean(0), mode="r").R
    deviation = (root @ directions.T).norm(dim=0) / (len(errors) - 1) ** 0.5
    least = 1e-3 * (directions.abs() @ deviations(errors))
    return deviation.clamp(min=least + 1e-6 * least.max())


def forecast_directions(directions: Tensor, first: Tensor) -> Tensor:
    """The (P, d) directions whose quantiles are forecast, for a program's (m, d).

    These are the program's own, unless it has many. Then they are those of ``first``, which
    matter most, and each series up and down, from which the others are composed.
    """
    axes = torch.eye(directions.shape[1]).to(directions)
    few = torch.cat([directions[first][:_FEW], axes, -axes])
    return directions if len(directions) <= max(_FEW, len(few)) else few


class QuantilePolytopes(SetFamily):
    """Each face starts at its forecast offset and scale, which the parameters then adjust.

    The parameters are a shift, in scales, and a log factor for each direction. An encoder moves
    them through four values for each series, so its size does not depend on the program.
    """

    reads_context = True
    reads_quantiles = True
    directions: Tensor
    mixing: Tensor
    correlation: Tensor
    shares: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        directions, forecast = evidence.directions, evidence.forecast_directions
        if forecast is None:
            raise InputError(
                "The family QuantilePolytopes needs a forecast of quantiles. Set method.quantiles."
            )
        sides = torch.cat([directions.clamp(min=0), -directions.clamp(max=0)], dim=-1)
        variances = (sides * deviations(evidence.errors).repeat(2)).square()
        total = variances.sum(-1).clamp(min=1e-300)
        if forecast.shape == directions.shape and forecast.equal(directions):
            mixing, correlation = torch.eye(len(forecast)).to(sides), torch.ones_like(total)
        else:
            own = forecast[: -sides.shape[1]]
            same = (directions[:, None] == own).all(-1)
            same &= same.cumsum(-1) == 1
            direct = same.any(-1)
            mixing = torch.cat([same.to(sides), sides * ~direct[:, None]], dim=-1)
            # Scales add in squares, as if the series were independent; this makes up for it.
            ratio = direction_deviations(evidence.errors, directions) / total.sqrt()
            correlation = torch.where(direct, 1.0, ratio.clamp(max=1e3))
        self.register_buffer("directions", directions.clone())
        self.register_buffer("mixing", mixing)
        self.register_buffer("correlation", correlation)
        self.register_buffer("shares", variances / total[:, None])
        return sides.new_zeros(2 * len(directions))

    def forward(self, parameters: Tensor, context: Context) -> Polytope:
        assert context.quantiles is not None
        offsets, scales = context.quantiles.to(self.mixing).unbind(-2)
        if not self.mixing.equal(torch.eye(offsets.shape[-1]).to(offsets)):
            offsets = offsets @ self.mixing.T
            scales = self.correlation * (scales.square() @ self.mixing.square().T).sqrt()
        shift, log_scale = parameters.chunk(2, dim=-1)
        return Polytope(self.directions, offsets.addcmul(scales, shift), scales * log_scale.exp())

    def change_size(self, parameters: Tensor) -> int:
        return 2 * self.shares.shape[1]

    def adapt(self, parameters: Tensor, change: Tensor) -> Tensor:
        return parameters + (change.unflatten(-1, (2, -1)) @ self.shares.T).flatten(-2)
