"""What every uncertainty set can do."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from reserve_learning.errors import InputError

_CELLS = 2_000_000  # errors times directions to hold at once


class UncertaintySet(ABC):
    """Nested sets of errors, one for each radius. Leading dimensions are a batch of shapes.

    Scores and margins are in the dtype of the set's own tensors, but at least float32, and
    autocast does not lower that: bfloat16 would round a margin of 1,000 MW to the nearest 4.
    """

    #: Whether the set is just the errors within its margins, so that floors widen it too.
    faces_are_margins = False

    @abstractmethod
    def score(self, errors: Tensor) -> Tensor:
        """The smallest radius whose set holds each error: (..., d) -> (...)."""

    @abstractmethod
    def support(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets and spreads, each (..., m), along (m, d) directions.

        The largest ``w @ u`` in the set is ``offset + radius * spread``.
        """

    def margins(self, directions: Tensor, radius: Tensor | float) -> Tensor:
        """The support values along (m, d) directions, at a scalar or (...) radius: (..., m)."""
        offsets, spreads = self.support(directions)
        return offsets + like(radius, spreads).unsqueeze(-1) * spreads

    def adequacy_score(self, errors: Tensor, directions: Tensor, floor: Tensor) -> Tensor:
        """The smallest radius at which every margin holds each error: (..., d) -> (...).

        Margins count as at least ``floor``, (m,). An error that the floors alone hold gets the
        radius at which the first margin leaves its floor.
        """
        return face_score(errors, directions, *self.support(directions), floor)


def face_score(
    errors: Tensor, directions: Tensor, offsets: Tensor, spreads: Tensor, floor: Tensor | None
) -> Tensor:
    """``max_j (w_j @ u - offsets_j) / spreads_j``, over the faces that pass their floor."""
    spreads = precise(spreads)
    offsets, directions = like(offsets, spreads), like(directions, spreads)
    errors = like(errors, spreads, width=directions.shape[-1])
    batch = torch.broadcast_shapes(errors.shape[:-1], offsets.shape[:-1], spreads.shape[:-1])
    rows = errors.expand(*batch, -1).reshape(-1, errors.shape[-1])
    floor = None if floor is None else like(floor, spreads)
    shared = offsets.ndim == spreads.ndim == 1
    if not shared:
        offsets, spreads = (
            each.expand(*batch, -1).reshape(-1, len(directions)) for each in (offsets, spreads)
        )
    # A face of no width cannot be helped by any radius; keep its score large and finite.
    least = 1e-9 * spreads.detach().amax(-1) + 1e-30
    widths = spreads.detach().clamp(min=least[..., None])

    # Only the worst face has a gradient, so find it first, a slice at a time.
    faces, held = [], []
    size = max(1, _CELLS // len(directions))
    with torch.no_grad():
        for start in range(0, max(len(rows), 1), size):
            part = slice(start, start + size)
            offset, spread = (offsets, widths) if shared else (offsets[part], widths[part])
            along = matmul(rows[part], directions.T)
            ratios = (along - offset) / spread
            if floor is not None:
                ratios = ratios.masked_fill(along <= floor, -torch.inf)
            worst, face = ratios.max(-1)
            held.append(worst.isneginf())
            if floor is not None:
                face = torch.where(held[-1], ((floor - offset) / spread).min(-1).indices, face)
            faces.append(face)
    face = torch.cat(faces)
    along = (rows * directions.index_select(0, face)).sum(-1)
    if floor is not None:
        along = torch.where(torch.cat(held), floor.index_select(0, face), along)
    offset, spread = (
        each.index_select(0, face) if shared else each.gather(1, face[:, None]).squeeze(1)
        for each in (offsets, spreads)
    )
    return ((along - offset) / spread.clamp(min=least)).reshape(batch)


def floating(values: Tensor | float, *, width: int | None = None) -> Tensor:
    """``values`` as a tensor of floats, itself if it is one, checked to be (..., width)."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    if width is not None and tensor.shape[-1:] != (width,):
        raise InputError(
            f"The set is over {width} series, but got a tensor of shape {tuple(tensor.shape)}. "
            f"Its last dimension must be {width}."
        )
    return tensor if tensor.is_floating_point() else tensor.double()


def like(values: Tensor | float, model: Tensor, *, width: int | None = None) -> Tensor:
    """``floating(values)``, on the device of ``model`` and in its dtype, but at least float32."""
    dtype = torch.promote_types(model.dtype, torch.float32)
    return floating(values, width=width).to(model.device, dtype)


def precise(values: Tensor) -> Tensor:
    """``values`` in at least float32. Call it at each use: a kept copy would go stale."""
    return like(values, values)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, which autocast may not round."""
    if left.dtype == torch.float64 or left.is_meta:
        return left @ right
    with torch.autocast(left.device.type, enabled=False):
        return left @ right
