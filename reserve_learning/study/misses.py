"""Judge margins against the errors that came, and the trips that could have."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.model.rules import Rules
from reserve_learning.targets.directions import Directions
from reserve_learning.targets.trips import Trips

#: Relative; an error that equals its margin but for rounding is held.
TOLERANCE = 1e-9
#: MW of room along a direction that is not judged.
AMPLE = 1e15


class Judge:
    """Gives the columns of ``Evaluation.intervals`` that need no dispatch.

    Attributes:
        judged: (m,) which directions count; by default all.
    """

    def __init__(
        self, directions: Directions, rules: Rules, judged: NDArray[np.bool_] | None = None
    ) -> None:
        self.directions, self.trips = directions, Trips(directions, rules.trips)
        self.judged = np.ones(len(directions.matrix), dtype=bool) if judged is None else judged

    @staticmethod
    def exceedance(margins: Tensor, errors: Tensor, directions: Directions) -> Tensor:
        """(n,) by how many MW each error passes its worst margin; 0 if every margin holds."""
        return 0.0 - _room(margins, errors, directions).amin(-1).clamp(max=0)

    def misses(self, margins: Tensor, errors: Tensor) -> dict[str, np.ndarray]:
        """From (n, m) margins and (n, d) errors, (n,) columns by name."""
        directions = self.directions
        room = np.where(self.judged, _room(margins, errors, directions).numpy(), AMPLE)
        zonal, lines = room[:, directions.zonal], room[:, ~directions.of_kind("up", "down")]
        exceedance = 0.0 - room.min(1).clip(max=0)
        columns = {
            "adequate": exceedance == 0,
            "adequacy": self.trips.held(zonal) * (lines >= 0).all(1),
            "exceedance_mw": exceedance,
            "uncovered_mw": self.trips.uncovered(zonal).sum(1),
        }
        for kind in ("up", "down"):
            own = (directions.of_kind(kind) & self.judged)[directions.zonal]
            held = self.trips.held(zonal, own) if own.any() else np.full(len(room), np.nan)
            columns[f"adequacy_{kind}"] = held
        return columns


def _room(margins: Tensor, errors: Tensor, directions: Directions) -> Tensor:
    """(n, m) margin less error, where a miss by rounding alone is none."""
    room = margins - errors @ directions.matrix.T
    rounding = TOLERANCE * errors.abs().amax(-1, keepdim=True)
    return torch.where(room < -rounding, room, room.clamp(min=0))
