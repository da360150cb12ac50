"""Settle margins that are given in MW, for the columns of an evaluation."""

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.ties import Lending, by_zone
from reserve_learning.settlement.trips import Trips

#: Relative; an error that equals its margin but for rounding is held.
TOLERANCE = 1e-9
#: MW of room along a direction that is not judged.
AMPLE = 1e15


class Judge:
    """Judges margins against the errors that came, and the trips that could have.

    Attributes:
        judged: (m,) which directions count; by default all.
    """

    def __init__(
        self,
        directions: Directions,
        trips: pd.DataFrame | None,
        judged: NDArray[np.bool_] | None = None,
    ) -> None:
        self.directions, self.trips = directions, Trips(directions, trips)
        self.judged = np.ones(len(directions.matrix), dtype=bool) if judged is None else judged

    def at(self, times: pd.DatetimeIndex) -> Trips | Lending:
        """What judges the (n, z) room of the zones' margins at these times."""
        return by_zone(self.directions, self.judged, self.trips).settler(times.as_unit("ns").asi8)

    def misses(self, margins: Tensor, errors: Tensor, times: pd.DatetimeIndex) -> dict[str, Array]:
        """From (n, m) margins and (n, d) errors, (n,) columns by name."""
        directions, settler = self.directions, self.at(times)
        room = np.where(self.judged, self.room(margins, errors).numpy(), AMPLE)
        zonal, lines = room[:, directions.zonal], room[:, ~directions.of_kind("up", "down")]
        exceedance = 0.0 - np.hstack([settler.netted(zonal), lines]).min(1).clip(max=0)
        columns = {
            "adequate": exceedance == 0,
            "adequacy": settler.held(zonal) * (lines >= 0).all(1),
            "exceedance_mw": exceedance,
            "uncovered_mw": settler.uncovered(zonal).sum(1),
        }
        for kind in ("up", "down"):
            own = (directions.of_kind(kind) & self.judged)[directions.zonal]
            held = settler.held(zonal, own) if own.any() else np.full(len(room), np.nan)
            columns[f"adequacy_{kind}"] = held
        return columns

    def room(self, margins: Tensor, errors: Tensor) -> Tensor:
        """(n, m) margin less error, where a miss by rounding alone is none."""
        room = margins - errors @ self.directions.matrix.T
        rounding = TOLERANCE * errors.abs().amax(-1, keepdim=True)
        return torch.where(room < -rounding, room, room.clamp(min=0))
