"""A share of intervals in which the replay sheds no load."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.risk import Misses, RiskCurve
from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.targets.base import Quantile, Target
from reserve_learning.targets.directions import Directions
from reserve_learning.targets.service_search import ServiceSearch


def measure_faces(directions: Directions, shape: UncertaintySet, errors: Tensor) -> Tensor:
    """(n, 2 m + d): the offsets, the spreads and the errors."""
    support = shape.support(directions.matrix.to(errors))
    return torch.cat([*(each.expand(len(errors), -1) for each in support), errors], dim=-1)


@dataclass(frozen=True, eq=False)
class Service(Target):
    """No load is shed in a share ``tau`` of the intervals."""

    reads_forecasts: ClassVar[bool] = True

    tau: float
    search: ServiceSearch

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        return measure_faces(self.directions, shape, errors)

    def risk(
        self, measured: Array, times: pd.DatetimeIndex, step: pd.Timedelta, weights: Array
    ) -> "Unserved":
        """A row of NaN weight has no error. It is dispatched only if it is part of a block."""
        known, blocks = ~np.isnan(weights), self.search.replay.blocks(times)
        rows = known if blocks is None else blocks.holding(known)
        scores = self.search.scores(self.directions, measured[rows], times[rows])[known[rows]]
        times, weights = times[known], weights[known]
        floored = np.zeros(len(scores), dtype=bool)
        return Unserved(times, step, weights, scores, floored, 1 - self.tau, 1.0, self.search.never)

    def earlier(self, curves: Mapping[str, RiskCurve], name: str) -> RiskCurve | None:
        if (rows := self.search.earlier.get(name)) is None:
            return None
        weights, measured = rows.to_numpy()[:, 0], rows.to_numpy()[:, 1:]
        risk = self.risk(measured, rows.index, pd.Timedelta(1), weights)
        risk.reached(risk.plain_radius())
        return RiskCurve.of(risk)

    def smooth_radius(self, measured: Tensor, weights: Tensor, quantile: Quantile) -> Tensor:
        raise NotImplementedError("Service has no gradient; shapes are trained on coverage.")


@dataclass(frozen=True, eq=False)
class Unserved(Misses):
    """Misses of which some, those with the score ``never``, no radius can prevent."""

    never: float

    def radius(self, weights: Array | None = None, *, units: str = "samples") -> float:
        return self.reached(super().radius(weights, units=units))

    def reached(self, radius: float) -> float:
        """The radius, if it is a real one."""
        if radius >= self.never:
            raise InputError(
                f"A service of {1 - self.allowed:g} cannot be shown: in "
                f"{np.mean(self.scores == self.never):.2%} of {len(self.scores):,} past intervals, "
                "load is shed however much reserve is asked for. Lower tau, add units or line "
                "capacity, or, in place of another program, use dispatch=deliverable."
            )
        return radius
