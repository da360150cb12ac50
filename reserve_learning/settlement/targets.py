"""What a radius must reach. A target bounds the mean of one loss, under any settlement."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import ExpectedMisses, Misses, MissSizes, Risk
from reserve_learning.errors import InputError
from reserve_learning.settlement.arithmetic import Adequacy, ByZone
from reserve_learning.settlement.base import Rows, Settlement

#: From (n, s) scores by scenario, their (n, s) weights and a level to the smoothed quantile.
Quantile = Callable[[Tensor, Tensor, float], Tensor]

_OUT_OF_REACH = (
    "Add units or line capacity, or, in place of another program, use dispatch=deliverable."
)


@dataclass(frozen=True, eq=False)
class Target(ABC):
    """One demand on reliability. A margin takes the largest radius of the targets that govern it.

    Attributes:
        name: Under which its radius is saved.
    """

    #: What a schedule calls it.
    rule: ClassVar[str]

    name: str
    settlement: Settlement

    @abstractmethod
    def risk(self, measured: Array, rows: Rows, step: pd.Timedelta, weights: Array) -> Risk:
        """The rows that have an error, with these weights, as a calibrator sees them."""

    @abstractmethod
    def smooth_radius(
        self, measured: Tensor, ticks: np.ndarray, weights: Tensor, quantile: Quantile
    ) -> Tensor:
        """For training: the radius that reaches the target at these times, with a gradient."""

    def reached(self, radius: float, risk: Risk) -> float:
        """The radius, if the settlement can vouch for it."""
        if radius > (farthest := self.settlement.farthest):
            raise InputError(self._unreached(float(risk.losses(farthest).mean()), len(risk.times)))
        return radius

    @abstractmethod
    def _unreached(self, loss: float, count: int) -> str:
        """Say that so many intervals keep this mean loss at any radius."""


@dataclass(frozen=True, eq=False)
class Level(Target):
    """A share ``tau`` of the intervals has no miss."""

    rule = "level"

    tau: float

    def risk(self, measured: Array, rows: Rows, step: pd.Timedelta, weights: Array) -> Risk:
        scores, floored, missed, _ = self.settlement.losses(measured, rows)
        parts = (rows.times[rows.known], step, weights, scores, floored, 1 - self.tau, 1.0)
        return Misses(*parts) if missed is None else ExpectedMisses(*parts, missed)

    def smooth_radius(
        self, measured: Tensor, ticks: np.ndarray, weights: Tensor, quantile: Quantile
    ) -> Tensor:
        assert isinstance(self.settlement, Adequacy)
        scores, chances = self.settlement.scenario_scores(measured, ticks)
        return quantile(scores, weights[:, None] * chances, self.tau)

    def _unreached(self, loss: float, count: int) -> str:
        what = "power is left over" if self.name == "down" else "load is shed"
        return (
            f"A service of {self.tau:g} cannot be shown: in {loss:.2%} of {count:,} past "
            f"intervals, {what} however much reserve is asked for. Lower the level. {_OUT_OF_REACH}"
        )


@dataclass(frozen=True, eq=False)
class Cap(Target):
    """The MW that are left uncovered average at most ``cap``.

    Attributes:
        bound: The most MW that the guarantee reckons with in one interval.
    """

    rule = "uncovered"

    cap: float
    bound: float

    def risk(self, measured: Array, rows: Rows, step: pd.Timedelta, weights: Array) -> Risk:
        scores, floored, _, megawatts = self.settlement.losses(measured, rows)
        assert megawatts is not None
        times, ones = rows.times[rows.known], np.ones(len(scores))  # weights are for the level
        return MissSizes(times, step, ones, scores, floored, self.cap, self.bound, megawatts)

    def smooth_radius(
        self, measured: Tensor, ticks: np.ndarray, weights: Tensor, quantile: Quantile
    ) -> Tensor:
        assert isinstance(self.settlement, ByZone)
        every, unused = np.ones(len(measured), dtype=bool), np.zeros(len(measured))
        rows = Rows(pd.DatetimeIndex(ticks), unused, every, every)
        risk = self.risk(measured.numpy(force=True), rows, pd.Timedelta(1), unused)
        return self.settlement.root_with_gradient(measured, ticks, risk.plain_radius())

    def _unreached(self, loss: float, count: int) -> str:
        return (
            f"max_uncovered_mw={self.cap:g} cannot be shown: in {count:,} past intervals, "
            f"{loss:,.3g} MW are shed on average however much reserve is asked for. Raise it. "
            f"{_OUT_OF_REACH}"
        )


def radii_by_face(targets: Sequence[Target], radii: Sequence[Tensor]) -> Tensor:
    """From each target's (...) radius to (..., m): the largest that governs each direction."""
    spread = [
        radius[..., None].where(torch.tensor(it.settlement.faces, device=radius.device), -torch.inf)
        for it, radius in zip(targets, radii, strict=True)
    ]
    return reduce(torch.maximum, spread)
