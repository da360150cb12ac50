"""A share of intervals in which the replay sheds no load."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.risk import Misses, RiskCurve
from reserve_learning.errors import InfeasibleError, InputError
from reserve_learning.programs.replay.replay import Replay
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.targets.base import Quantile, Target
from reserve_learning.targets.directions import Directions

# Radii, where 0 and 1 are those at which the total up margin holds the net error in half of the
# fit's intervals and in 99.5% of them.
_GRID = (0.0, 0.25, 0.5, 0.75, 1.0, 1.4, 2.0)  # every interval is replayed at these,
_FURTHER = (3.0, 5.0, 10.0, 20.0)  # and one that fails at the last, at these until it is served
_NEVER = 21.0
_BISECTIONS = 5
_MOST_KEPT = 1_000_000


def measure_faces(directions: Directions, shape: UncertaintySet, errors: Tensor) -> Tensor:
    """(n, 2 m + d): the offsets, the spreads and the errors."""
    support = shape.support(directions.matrix.to(errors))
    return torch.cat([*(each.expand(len(errors), -1) for each in support), errors], dim=-1)


@dataclass(frozen=True, eq=False)
class ServiceSearch:
    """Finds the least radius from which each interval is served, and remembers it.

    Service need not rise with the radius, so that is the last failure on a grid, bisected. The
    grid is fixed by the fit. So a score depends on its own interval alone, as a guarantee needs.

    Attributes:
        start, unit: The radius at 0 on the grid, and the distance from there to 1.
        earlier: By the name of a curve, some of the fit's intervals out of sample, as ``Service``
            measures them. They are replayed only if a calibrator starts from them.
    """

    replay: Replay
    start: float
    unit: float
    earlier: Mapping[str, pd.DataFrame]
    _found: dict[bytes, float] = field(default_factory=dict, repr=False)

    @staticmethod
    def scale(directions: Directions, measured: Array) -> tuple[float, float]:
        """``start`` and ``unit``, from some of the fit's intervals."""
        offsets, spreads, errors, _ = _parts(directions, measured)
        up = directions.of_kind("up")
        beyond = errors @ directions.net.numpy() - offsets[:, up].sum(1)
        radii = beyond / spreads[:, up].sum(1).clip(min=1e-30)
        median, upper = map(float, np.quantile(radii, [0.5, 0.995]))
        return median, upper - median or abs(median) or 1.0

    @property
    def never(self) -> float:
        """The score of an interval that is served at no radius."""
        return self.start + self.unit * _NEVER

    def scores(self, directions: Directions, measured: Array, times: pd.DatetimeIndex) -> Array:
        """(n,) from the (n, 2 m + 2 d) offsets, spreads, errors and forecasts."""
        if len(self._found) > _MOST_KEPT:
            self._found.clear()
        keys = [hashlib.sha256(row.tobytes()).digest() for row in measured]
        if new := [row for row, key in enumerate(keys) if key not in self._found]:
            try:
                found = self.start + self.unit * self._search(directions, measured[new])
            except InfeasibleError:
                self._name_infeasible(directions, measured[new], times[new])
                raise
            self._found.update(zip([keys[row] for row in new], found.tolist(), strict=True))
        return np.array([self._found[key] for key in keys])

    def _search(self, directions: Directions, measured: Array) -> Array:
        """(n,) the scores, on the scale of the grid."""

        def fails(rows: np.ndarray, places: Array | float) -> np.ndarray:
            return ~self._served(directions, measured[rows], places)

        low, high = np.full(len(measured), np.nan), np.full(len(measured), _NEVER)
        for place in _GRID[::-1]:
            failed = fails(rows := np.flatnonzero(np.isnan(low)), place)
            low[rows[failed]], high[rows[~failed]] = place, place
        for place in _FURTHER:
            failed = fails(rows := np.flatnonzero(high == _NEVER), place)
            low[rows[failed]], high[rows[~failed]] = place, place
        rows = np.flatnonzero(~np.isnan(low) & (high < _NEVER))
        for _ in range(_BISECTIONS):
            failed = fails(rows, middle := (low + high)[rows] / 2)
            low[rows[failed]], high[rows[~failed]] = middle[failed], middle[~failed]
        return high

    def _served(self, directions: Directions, measured: Array, places: Array | float) -> np.ndarray:
        offsets, spreads, errors, forecast = _parts(directions, measured)
        radii = self.start + self.unit * np.reshape(places, (-1, 1))
        margins = np.maximum(offsets + radii * spreads, directions.floor.numpy())
        return self.replay.served(margins, forecast, errors)

    def _name_infeasible(
        self, directions: Directions, measured: Array, times: pd.DatetimeIndex
    ) -> None:
        for row, time in zip(measured, times, strict=True):
            try:
                self._served(directions, row[None], 0.0)
            except InfeasibleError as error:
                raise InfeasibleError(
                    f"The forecasts for {time:%Y-%m-%d %H:%M} UTC cannot be served. {error} To "
                    "leave such intervals out, blank them in the data."
                ) from error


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
        scores = self.search.scores(self.directions, measured, times)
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


def _parts(directions: Directions, measured: Array) -> list[Array]:
    m, d = directions.matrix.shape
    return np.hsplit(measured, [m, 2 * m, 2 * m + d])
