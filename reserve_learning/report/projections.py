"""A set of any family, seen in a plane: its outline there, and the margins that cut the plane."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet

_ANGLES = 180


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane in which an error u stands at ``axes @ u``.

    Attributes:
        axes: (2, d), independent.
        spread: (2,) the errors' size along each, so that outlines are equally smooth all round.
    """

    axes: Tensor
    spread: Tensor

    def normals(self, directions: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Which of (m, d) directions lie in the plane, and their (k, 2) coordinates in it."""
        weights = directions @ torch.linalg.pinv(self.axes)
        size = directions.norm(dim=-1)
        inside = ((weights @ self.axes - directions).norm(dim=-1) <= 1e-9 * size) & (size > 0)
        return np.flatnonzero(inside.numpy()), weights[inside].numpy()

    def outline(
        self, shape: UncertaintySet, radius: float, directions: Tensor
    ) -> np.ndarray | None:
        """The (k, 2) corners of one set's shadow, from its support all round the plane.

        None for a set that has margins only along the program's ``directions``, or that is
        unbounded in the plane.
        """
        angles = torch.arange(_ANGLES).to(self.axes) * (2 * torch.pi / _ANGLES)
        normals = torch.stack([angles.cos(), angles.sin()], dim=-1) / self.spread
        try:
            reach = shape.margins(normals @ self.axes, radius).reshape(-1)
        except InputError:
            return None
        if not reach.isfinite().all() or self._unbounded(shape, radius, directions):
            return None
        # Each corner is where two neighbouring tangents meet.
        pairs = torch.stack([normals, normals.roll(-1, 0)], dim=1)
        return np.asarray(torch.linalg.solve(pairs, torch.stack([reach, reach.roll(-1)], dim=1)))

    def _unbounded(self, shape: UncertaintySet, radius: float, directions: Tensor) -> bool:
        """Whether the set holds a huge error that the plane shows and the program cannot see."""
        unseen = self.axes - self.axes @ torch.linalg.pinv(directions) @ directions
        for error, axis in zip(unseen, self.axes, strict=True):
            if error.norm() > 1e-6 * axis.norm():
                far = error / error.norm() * 1e6 * self.spread.max()
                if shape.score(far[None]).item() <= radius:
                    return True
        return False
