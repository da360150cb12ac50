"""A share of intervals without a miss: coverage, or adequacy of all margins or of some."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.risk import Misses, Risk
from reserve_learning.sets.base import UncertaintySet, face_score
from reserve_learning.targets.base import Quantile, Target


@dataclass(frozen=True, eq=False)
class Adequacy(Target):
    """Every margin of ``faces`` holds in a share ``tau`` of the intervals."""

    tau: float

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """(n, 2): the least radius that holds each error, and whether floors alone hold it."""
        matrix, floor = self.directions.matrix.to(errors), self.directions.floor.to(errors)
        if self.faces.all():
            scores = shape.adequacy_score(errors, matrix, floor)
        else:
            own = torch.tensor(self.faces)
            offsets, spreads = (each[..., own] for each in shape.support(matrix))
            matrix, floor = matrix[own], floor[own]
            scores = face_score(errors, matrix, offsets, spreads, floor)
        floored = (matrix @ errors.T - floor[:, None]).amax(0) <= 0
        return torch.stack([scores, floored.to(scores)], dim=-1)

    def risk(
        self, measured: Array, times: pd.DatetimeIndex, step: pd.Timedelta, weights: Array
    ) -> Risk:
        scores, floored = np.ascontiguousarray(measured[:, 0]), measured[:, 1] > 0
        return Misses(times, step, weights, scores, floored, 1 - self.tau, 1.0)

    def smooth_radius(self, measured: Tensor, weights: Tensor, quantile: Quantile) -> Tensor:
        scores, floored = measured.unbind(-1)
        if self.directions.floor[torch.tensor(self.faces)].all():
            # A narrow set leaves its floors only at a large radius, which no error has asked for.
            scores = torch.where(floored > 0, scores.min(), scores)
        return quantile(scores, weights, self.tau)


@dataclass(frozen=True, eq=False)
class Coverage(Adequacy):
    """The error lies in the set in a share ``tau`` of the intervals."""

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        if shape.faces_are_margins:
            return super().measure(shape, errors)
        scores = shape.score(errors)
        return torch.stack([scores, torch.zeros_like(scores)], dim=-1)
