"""Solve each error against its ellipsoid's factor, with no gradient.

Algorithm 2 does so for every tuning row in every step. For the paper's ellipsoids, a kernel works
on the encoder's output as it stands, with rows in the vector lanes, and builds no factor.
"""

from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from reserve_learning.layer.jit import kernel
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.ellipsoid import NormalisedEllipsoids, diagonal_entries
from reserve_learning.sets.family import Context
from reserve_learning.sets.model import SetModel

_ROWS = 1024  # at a time, so that the encoder's layers stay in the cache


class FixedEllipsoids(UncertaintySet):
    """The n ellipsoids that ``model`` gives for ``context``, whose scores take no gradient."""

    def __init__(self, model: SetModel, context: Context) -> None:
        self.model, self.context = model, context

    def score(self, errors: Tensor) -> Tensor:
        return self.whiten(errors)[0]

    def support(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        return self.model(self.context).support(directions)

    @torch.no_grad()
    def whiten(self, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of (n, d) errors u: (n,) scores, and (d, n) ``v = L^-1 (u - centre)``, ``L'^-1 v``."""
        if self._fits_kernel():
            return self._by_kernel(errors)
        if not self.model.varies:
            return self._by_factors(slice(None), errors)
        parts = [slice(start, start + _ROWS) for start in range(0, len(errors), _ROWS)]
        solved = zip(*(self._by_factors(rows, errors[rows]) for rows in parts), strict=True)
        scores, white, back = (torch.cat(each, dim=-1) for each in solved)
        return scores, white, back

    def _fits_kernel(self) -> bool:
        model = self.model
        return (
            type(model.family) is NormalisedEllipsoids
            and model.encoder is not None
            and model.encoder[-1].weight.dtype == torch.float32
            and model.static.is_cpu
        )

    def _by_factors(self, rows: slice, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shapes = self.model(self.context[rows])
        factor, errors = shapes.factor, errors if shapes.centre is None else errors - shapes.centre
        if factor.ndim == 2:
            eye = torch.eye(len(factor)).to(factor)
            inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
            white = inverse @ errors.T
            back = inverse.T @ white
        else:
            white = torch.linalg.solve_triangular(factor, errors[..., None], upper=False)
            back = torch.linalg.solve_triangular(factor.mT, white, upper=True)
            white, back = white[..., 0].T, back[..., 0].T
        return (white * white).sum(0).sqrt(), white, back

    def _by_kernel(self, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        encoder, head = cast(tuple[nn.Module, nn.Linear], self.model.encoder)
        static, bias = self.model.static.detach().double().numpy(), head.bias.detach().numpy()
        where = diagonal_entries(self.model.static).numpy()
        start = static + bias
        start[where] = static[where] * np.exp(bias[where], dtype=float)
        given, scale = errors.double().contiguous().numpy(), float(self.model.family.scale)  # type: ignore[arg-type]
        scores, (white, back) = np.empty(len(given)), np.empty((2, *given.T.shape))
        for first in range(0, len(given), _ROWS):
            encoded = encoder(self.context[first : first + _ROWS].features.float())
            change = (head.weight @ encoded.T).numpy()
            with np.errstate(over="ignore"):  # training reports that it has diverged
                change[where] = np.exp(change[where])
            _substitute(start, change, given, scale, first, (scores, white, back))
        return torch.from_numpy(scores), torch.from_numpy(white), torch.from_numpy(back)


@kernel
def _substitute(
    start: NDArray, change: NDArray, errors: NDArray, scale: float, first: int, out: tuple
) -> None:
    """Substitute forward and back in the triangles of ``NormalisedEllipsoids.adapt``.

    Args:
        start, change: (p,) and (p, r). Their sums are the entries below the diagonal, and their
            products are those on it.
        errors: (n, d), of which r rows from ``first`` are solved.
        out: The three results of ``whiten``, in which those rows are filled.
    """
    size, count = errors.shape[1], change.shape[1]
    given, sizes = errors[first:], out[0][first:]  # the scores' place is room to work in
    for row in range(count):
        sizes[row] = 0.0
    for i in range(size):
        white, at = out[1][i][first:], i * (i + 1) // 2
        for row in range(count):
            white[row] = given[row, i]
        for j in range(i):
            base, moved, known = start[at + j], change[at + j], out[1][j][first:]
            for row in range(count):
                entry = base + moved[row]
                white[row] -= entry * known[row]
                sizes[row] += entry * entry
        base, moved = start[at + i], change[at + i]
        for row in range(count):
            entry = base * moved[row]
            white[row] /= entry
            sizes[row] += entry * entry
    # To fix the trace divides a triangle by a scalar, which multiplies each solution.
    for row in range(count):
        sizes[row] = np.sqrt(sizes[row] / size) / scale
    for i in range(size):
        white, back = out[1][i][first:], out[2][i][first:]
        for row in range(count):
            white[row] *= sizes[row]
            back[row] = white[row] * sizes[row]
    for row in range(count):
        sizes[row] = 0.0
    for i in range(size - 1, -1, -1):
        white, known, at = out[1][i][first:], out[2][i][first:], i * (i + 1) // 2
        base, moved = start[at + i], change[at + i]
        for row in range(count):
            known[row] /= base * moved[row]
            sizes[row] += white[row] * white[row]
        for j in range(i):
            base, moved, back = start[at + j], change[at + j], out[2][j][first:]
            for row in range(count):
                back[row] -= (base + moved[row]) * known[row]
    for row in range(count):
        sizes[row] = np.sqrt(sizes[row])
