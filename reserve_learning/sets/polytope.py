"""Polytopes with a face for each of a program's directions."""

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet, face_score, floating, like, precise
from reserve_learning.sets.family import Context, Evidence, SetFamily, deviations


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
        directions = like(directions, self.scales)
        own = self.directions
        if not (
            directions.equal(own) or (directions.shape == own.shape and directions.allclose(own))
        ):
            raise InputError(
                "A polytope has margins only along its own directions. "
                "Build it from the directions of the layer that you use it with."
            )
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
