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
        solve = self._by_kernel if self._fits_kernel() else self._by_factors
        step = _ROWS if self.model.varies else len(errors)
        parts = [slice(start, start + step) for start in range(0, len(errors), step)]
        solved = zip(*(solve(rows, errors[rows]) for rows in parts), strict=True)
        white, back = (torch.cat(each, dim=1) for each in solved)
        return white.square().sum(0).sqrt(), white, back

    def _fits_kernel(self) -> bool:
        model = self.model
        return (
            type(model.family) is NormalisedEllipsoids
            and model.encoder is not None
            and model.encoder[-1].weight.dtype == torch.float32
            and model.static.is_cpu
        )

    def _by_factors(self, rows: slice, errors: Tensor) -> tuple[Tensor, Tensor]:
        shapes = self.model(self.context[rows])
        factor, errors = shapes.factor, errors if shapes.centre is None else errors - shapes.centre
        columns = errors.T if factor.ndim == 2 else errors[..., None]
        white = torch.linalg.solve_triangular(factor, columns, upper=False)
        back = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        return (white, back) if factor.ndim == 2 else (white[..., 0].T, back[..., 0].T)

    def _by_kernel(self, rows: slice, errors: Tensor) -> tuple[Tensor, Tensor]:
        encoder, head = cast(tuple[nn.Module, nn.Linear], self.model.encoder)
        encoded = encoder(self.context.features[rows].float())
        change = torch.addmm(head.bias[:, None], head.weight, encoded.T)
        static = self.model.static.detach().double()
        where = diagonal_entries(static)
        diagonal = change.index_select(0, where).double().exp_().mul_(static[where, None])
        white = errors.T.to(static, copy=True, memory_format=torch.contiguous_format)
        back, sizes = torch.empty_like(white), torch.zeros_like(white[0])
        arrays = (each.numpy() for each in (static, change, diagonal, white, back, sizes))
        _substitute(*arrays, float(self.model.family.scale))  # type: ignore[arg-type]
        return white, back


@kernel
def _substitute(
    static: NDArray,
    change: NDArray,
    diagonal: NDArray,
    white: NDArray,
    back: NDArray,
    sizes: NDArray,
    scale: float,
) -> None:
    """Substitute forward and back in the triangles of ``NormalisedEllipsoids.adapt``.

    Args:
        static, change: (p,) and (p, n), whose sums are the entries below the diagonal.
        diagonal: (d, n).
        white: (d, n) errors, which are replaced by ``L^-1 u``.
        back: (d, n), which is filled with ``L'^-1 L^-1 u``.
        sizes: (n,) zeros, as room to work in.
    """
    size, count = white.shape
    for i in range(size):
        for j in range(i):
            at = i * (i + 1) // 2 + j
            for row in range(count):
                entry = static[at] + change[at, row]
                white[i, row] -= entry * white[j, row]
                sizes[row] += entry * entry
        for row in range(count):
            white[i, row] /= diagonal[i, row]
            sizes[row] += diagonal[i, row] ** 2
    # To fix the trace divides a triangle by a scalar, which multiplies each solution.
    for row in range(count):
        sizes[row] = np.sqrt(sizes[row] / size) / scale
    for i in range(size):
        for row in range(count):
            white[i, row] *= sizes[row]
            back[i, row] = white[i, row] * sizes[row]
    for i in range(size - 1, -1, -1):
        for row in range(count):
            back[i, row] /= diagonal[i, row]
        for j in range(i):
            at = i * (i + 1) // 2 + j
            for row in range(count):
                back[j, row] -= (static[at] + change[at, row]) * back[i, row]
