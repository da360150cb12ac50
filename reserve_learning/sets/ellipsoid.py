"""Ellipsoids, and the families that parametrise their Cholesky factor."""

import math
import warnings

import torch
from torch import Tensor

from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.sets.base import UncertaintySet, floating, like, matmul, precise
from reserve_learning.sets.family import Context, Evidence, SetFamily

_SMALLEST_DIAGONAL = 1e-3  # of a factor with tr(LL') = d


class Ellipsoid(UncertaintySet):
    """The set ``{centre + factor @ v : |v| <= radius}``.

    Derivatives are zero, not NaN, at an error on the centre and along a direction of no width.

    Args:
        factor: (..., d, d), invertible; usually a Cholesky factor. Its gradient is the paper's
            full matrix, so pass ``parameter.tril()`` to keep a parameter triangular.
        centre: (..., d), zero by default.
    """

    def __init__(self, factor: Tensor, centre: Tensor | None = None) -> None:
        self.factor = floating(factor)
        if self.factor.ndim < 2 or self.factor.shape[-1] != self.factor.shape[-2]:
            raise InputError(
                f"An ellipsoid's factor must be (..., d, d), but is {tuple(self.factor.shape)}."
            )
        self.size = self.factor.shape[-1]
        self.centre = None if centre is None else floating(centre, width=self.size)

    def score(self, errors: Tensor) -> Tensor:
        """The length of ``factor^-1 (u - centre)``: (..., d) -> (...)."""
        errors = like(errors, self.factor, width=self.size)
        if self.centre is not None:
            errors = errors - like(self.centre, errors)
        if self.factor.ndim == 2:  # for many errors, a product is far quicker than a solve
            inverse = self._solve(torch.eye(self.size, dtype=errors.dtype, device=errors.device))
            white = matmul(inverse, errors.reshape(-1, self.size).T).T
            return _length(white).reshape(errors.shape[:-1])
        batch = torch.broadcast_shapes(errors.shape[:-1], self.factor.shape[:-2])
        return _length(self._solve(errors.expand(*batch, -1).unsqueeze(-1)).squeeze(-1))

    def support(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        directions = like(directions, self.factor, width=self.size)
        if directions.ndim == 2:  # in this order, a batch of factors takes one large product
            spreads = _length(matmul(precise(self.factor).mT.contiguous(), directions.T).mT)
        else:
            spreads = _length(matmul(directions, precise(self.factor)))
        if self.centre is None:
            return torch.zeros_like(spreads), spreads
        return matmul(like(self.centre, directions), directions.T), spreads

    def _solve(self, columns: Tensor) -> Tensor:
        try:
            return torch.linalg.solve(precise(self.factor), columns)
        except torch.linalg.LinAlgError as error:
            raise InputError(
                "The ellipsoid's factor is singular, so errors have no score. "
                "Add a small multiple of the identity to the covariance."
            ) from error


class CholeskyEllipsoid(Ellipsoid):
    """An ellipsoid whose factor is known to be lower triangular, which makes scores cheaper."""

    def _solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(precise(self.factor), columns, upper=False)


class NormalisedEllipsoids(SetFamily):
    """The paper's ellipsoids: no centre, and ``tr(LL') = d`` in units of one scalar.

    That scalar is the root of the errors' mean variance, so that scores, and with them the
    bandwidth, have no units. The parameters are the lower triangle of L.

    Args:
        diagonal: Start from the variances alone, not from the sample covariance.
    """

    scale: Tensor

    def __init__(self, *, diagonal: bool = False) -> None:
        super().__init__()
        self.diagonal = diagonal

    def start(self, evidence: Evidence) -> Tensor:
        factor = covariance_factor(evidence.errors, diagonal=self.diagonal)
        self.register_buffer("scale", factor.norm() / math.sqrt(len(factor)))
        rows, columns = torch.tril_indices(*factor.shape)
        return factor[rows, columns] / self.scale

    def forward(self, parameters: Tensor, context: Context) -> CholeskyEllipsoid:
        return CholeskyEllipsoid(_triangle(self.scale * parameters))

    def project(self, parameters: Tensor) -> Tensor:
        diagonal = diagonal_entries(parameters)
        positive = parameters[diagonal].clamp(min=_SMALLEST_DIAGONAL)
        return _normalised(parameters.index_copy(-1, diagonal, positive))

    def adapt(self, parameters: Tensor, change: Tensor) -> Tensor:
        """As in the paper's encoder: the diagonal passes through exp, then the trace is fixed."""
        diagonal = diagonal_entries(parameters)
        positive = parameters[diagonal] * change[..., diagonal].exp()
        return _normalised((parameters + change).index_copy_(-1, diagonal, positive))


class FreeEllipsoids(SetFamily):
    """Ellipsoids with a centre and a free scale.

    The parameters are relative to the sample mean and covariance, so that a step of one size
    means as much for a small series as for a large one: d for the centre, d for the log scale
    of each series, and a lower triangle that multiplies the covariance's factor.
    """

    mean: Tensor
    factor: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        self.register_buffer("mean", evidence.errors.mean(0))
        self.register_buffer("factor", covariance_factor(evidence.errors))
        size = len(self.mean)
        return self.mean.new_zeros(2 * size + size * (size + 1) // 2)

    def forward(self, parameters: Tensor, context: Context) -> CholeskyEllipsoid:
        size = len(self.mean)
        shift, log_scale, rest = parameters.tensor_split([size, 2 * size], dim=-1)
        diagonal = diagonal_entries(rest)
        twist = _triangle(rest.index_copy(-1, diagonal, rest[..., diagonal].exp()))
        factor = log_scale.exp().unsqueeze(-1) * matmul(self.factor, twist)
        return CholeskyEllipsoid(factor, self.mean + shift * self.factor.norm(dim=-1))


def covariance_factor(errors: Tensor, *, diagonal: bool = False) -> Tensor:
    """The Cholesky factor of the sample covariance of (n, d) errors, regularised if singular."""
    covariance = torch.atleast_2d(torch.cov(errors.T))
    if diagonal:
        covariance = covariance.diagonal().diag()
    values, vectors = torch.linalg.eigh(covariance)
    size = max(float(values.mean()), 1e-12 * float(errors.square().mean())) or 1.0
    flat = vectors[:, values <= 1e-10 * size]
    if flat.shape[1]:
        warnings.warn(
            f"The errors' covariance is singular in {flat.shape[1]} of {len(values)} directions "
            "(a constant or duplicated series?). It was regularised by 0.01% of the mean variance.",
            ReserveWarning,
            stacklevel=2,
        )
        # A constant bias along a flat direction would otherwise inflate every score.
        bias = flat @ (flat.T @ errors.mean(0))
        extra = bias.square().diag() if diagonal else torch.outer(bias, bias)
        covariance = covariance + extra + 1e-4 * size * torch.eye(len(values)).to(errors)
    return torch.linalg.cholesky(covariance).contiguous()


def _length(vectors: Tensor) -> Tensor:
    """(..., d) -> (...). At zero, the second derivative of torch's own norm is NaN."""
    squares = (vectors * vectors).sum(-1)
    if not vectors.requires_grad:
        return squares.sqrt()
    zero = squares == 0
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _triangle(entries: Tensor) -> Tensor:
    """(..., d (d + 1) / 2) -> (..., d, d), filled row by row."""
    size = math.isqrt(2 * entries.shape[-1])
    rows, columns = torch.tril_indices(size, size, device=entries.device)
    flat = entries.new_zeros(*entries.shape[:-1], size * size)
    return flat.index_copy_(-1, rows * size + columns, entries).unflatten(-1, (size, size))


def diagonal_entries(entries: Tensor) -> Tensor:
    """Where a triangle's diagonal lies among its entries."""
    size = math.isqrt(2 * entries.shape[-1])
    return torch.arange(1, size + 1, device=entries.device).cumsum(0).sub_(1)


def _normalised(entries: Tensor) -> Tensor:
    size = math.isqrt(2 * entries.shape[-1])
    return entries * (math.sqrt(size) / entries.norm(dim=-1, keepdim=True))
