"""Families with no parameters: operators' rules of thumb, and two ellipsoids to compare with.

The rules are stated as polytopes, so that they take the same calibration as any set.
"""

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.history import synthetic
from reserve_learning.sets.base import UncertaintySet, like, matmul, precise
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid, covariance_factor
from reserve_learning.sets.family import Context, Evidence, SetFamily, deviations
from reserve_learning.sets.polytope import Polytope

_FEWEST_ROWS = 100  # an hour of day with fewer borrows from its neighbours


class HourlyPercentiles(SetFamily):
    """Each direction's empirical percentiles by local hour of day. It has no parameters.

    The margin is the median at radius 0 and the ``tau`` percentile at radius 1.
    """

    reads_context = True
    directions: Tensor
    median: Tensor
    reach: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        errors, directions = evidence.errors, evidence.directions
        levels = errors.new_tensor([0.5, max(evidence.tau, 0.75)])
        tables = []
        for hour in range(24):
            apart = ((evidence.context.hour - hour + 12) % 24 - 12).abs()
            rows = errors[apart <= apart.kthvalue(min(_FEWEST_ROWS, len(apart))).values]
            parts = [(rows @ part.T).quantile(levels, dim=0) for part in directions.split(512)]
            tables.append(torch.cat(parts, dim=-1))
        median, upper = torch.stack(tables, dim=1)
        least = 0.05 * (upper - median).mean(0) + 1e-6 * deviations(errors).max()
        self.register_buffer("directions", directions.clone())
        self.register_buffer("median", median.clone())
        self.register_buffer("reach", (upper - median).clamp(min=least))
        return errors.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> Polytope:
        return Polytope(self.directions, self.median[context.hour], self.reach[context.hour])


class LoadShare(SetFamily):
    """One fixed share of the forecast load behind each direction; the radius is that share.

    A series counts as load if it enters the first direction that it touches with a plus. A
    direction with no load behind it uses its forecast generation. It has no parameters.
    """

    reads_context = True
    directions: Tensor
    weights: Tensor
    least: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        directions = evidence.directions
        first = (directions != 0).int().argmax(0, keepdim=True)
        load = directions.abs() * (directions.gather(0, first) > 0)
        weights = torch.where(load.any(-1, keepdim=True), load, directions.abs())
        typical = weights @ evidence.context.forecast.abs().mean(0)
        if not typical.any():
            raise InputError(
                "The method load_share needs forecasts, but they are all zero. Leave it out."
            )
        self.register_buffer("directions", directions.clone())
        self.register_buffer("weights", weights)
        self.register_buffer("least", 0.1 * typical + 1e-6 * typical.max())
        return directions.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> Polytope:
        load = (context.forecast.abs() @ self.weights.T).clamp(min=self.least)
        return Polytope(self.directions, torch.zeros_like(load), load)


class Cylinder(UncertaintySet):
    """The errors whose coordinates along the (r, d) orthonormal ``basis`` lie in ``section``.

    It is unbounded outside the basis, so it has margins only for directions within its span.
    """

    def __init__(self, basis: Tensor, section: UncertaintySet) -> None:
        self.basis = basis
        self.section = section

    def score(self, errors: Tensor) -> Tensor:
        return self.section.score(self._coordinates(errors))

    def support(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        return self.section.support(self._coordinates(directions))

    def _coordinates(self, vectors: Tensor) -> Tensor:
        return matmul(like(vectors, self.basis), precise(self.basis).T)


class RowSpaceCovariance(SetFamily):
    """The sample covariance within the row space of the directions. It has no parameters."""

    basis: Tensor
    factor: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        _, values, vectors = torch.linalg.svd(evidence.directions, full_matrices=False)
        self.register_buffer("basis", vectors[values >= 1e-9 * values[0]].contiguous())
        self.register_buffer("factor", covariance_factor(evidence.errors @ self.basis.T))
        return self.basis.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> Cylinder:
        return Cylinder(self.basis, CholeskyEllipsoid(self.factor))


class TrueFactor(SetFamily):
    """The Cholesky factor that the errors were drawn with. It has no parameters."""

    reads_context = True

    def start(self, evidence: Evidence) -> Tensor:
        if evidence.series != synthetic.SERIES:
            raise InputError(
                "The method oracle uses the synthetic generator's true covariance, which other "
                "data do not have. Leave it out, or use data=synthetic."
            )
        return evidence.errors.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> CholeskyEllipsoid:
        factor = synthetic.true_factor(context.forecast.cpu().numpy())
        return CholeskyEllipsoid(torch.from_numpy(factor).to(context.forecast))
