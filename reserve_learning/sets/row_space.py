"""The covariance ellipsoid of only those errors that the program can see."""

import torch
from torch import Tensor

from reserve_learning.sets.base import UncertaintySet, like, matmul, precise
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid, covariance_factor
from reserve_learning.sets.family import Context, Evidence, SetFamily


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
