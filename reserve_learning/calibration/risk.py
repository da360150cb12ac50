"""What is calibrated: a loss in each interval that falls as the radius grows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import optimize

from reserve_learning.calibration.quantile import Array, conformal_radius, too_few
from reserve_learning.errors import InputError


@dataclass(frozen=True, eq=False)
class Risk(ABC):
    """The losses of n intervals, whose weighted mean must not pass ``allowed``.

    A calibrator sees nothing else, so it serves coverage, adequacy and uncovered MW alike.

    Attributes:
        times: (n,) when each interval starts, in order.
        step: The length of an interval.
        weights: (n,) how much each counts.
        scores: (n,) the least radius that holds each interval's error.
        floored: (n,) whether floors alone hold it. Its score is then the radius below which
            every margin is at its floor.
        allowed: The mean loss to reach, such as ``1 - tau``.
        bound: The largest loss of one interval that a guarantee reckons with.
    """

    times: pd.DatetimeIndex
    step: pd.Timedelta
    weights: Array
    scores: Array
    floored: NDArray[np.bool_]
    allowed: float
    bound: float

    #: How many times faster than misses an online calibrator makes up for a burst of this loss.
    urgency: ClassVar[float] = 1.0

    @abstractmethod
    def losses(self, radii: Array | float, rows: slice = slice(None)) -> Array:
        """The loss of each of ``rows``, at one radius or at one for each."""

    def radius(self, weights: Array | None = None, *, units: str = "samples") -> float:
        """The least radius at which the mean loss is allowed, once one more unit of the largest
        weight is counted at the worst loss. This is conformal risk control.

        Args:
            weights: (n,) in place of the intervals' own.
            units: What is taken as exchangeable, for the error if there are too few. For any
                but ``samples``, the weights of one unit must add up to 1.
        """
        mass = self.weights if weights is None else np.asarray(weights, dtype=float)
        if units == "samples":
            mass = mass / mass.max()
        spare = self.allowed * (mass.sum() + 1) * (1 + 1e-11) - self.bound
        if spare < 0:
            raise self._too_few(int(mass.sum() + 1e-6), units)
        return self._least(mass, spare)

    def mean_losses(self, radii: Array) -> Array:
        """The weighted mean loss at each of some radii."""
        return np.array([self.weights @ self.losses(each) for each in radii]) / self.weights.sum()

    def plain_radius(self) -> float:
        """The least radius at which these intervals' own mean loss is allowed."""
        return self._least(self.weights, self.allowed * self.weights.sum())

    def surplus(self, radii: Array, rows: slice) -> Array:
        """The weighted loss of each of ``rows`` beyond what is allowed, in misses."""
        surplus = (self.losses(radii, rows) - self.allowed) * self.weights[rows] * self.in_misses
        # At the floors a lower radius would save nothing, and would only delay a later rise.
        at_floors = self.floored[rows] & (self.scores[rows] > radii) & (surplus < 0)
        return np.where(at_floors, 0.0, surplus)

    def until(self, last: pd.Timestamp) -> Self | None:
        """The intervals up to and with ``last``, if there are any."""
        rows = slice(int(self.times.searchsorted(last, "right")))
        parts = ("times", "weights", "scores", "floored")
        changes = {name: getattr(self, name)[rows] for name in parts}
        return replace(self, **changes) if rows.stop else None

    def require_enough(self, count: float) -> None:
        """Refuse a level that ``count`` intervals are too few to show."""
        if self.allowed * self.in_misses * (count + 1) * (1 + 1e-11) < 1:
            raise too_few(int(count), round(1 - self.allowed * self.in_misses, 12), "samples")

    @property
    def in_misses(self) -> float:
        """How many misses a unit of loss is worth to a calibrator that counts them."""
        return 1.0

    def _least(self, mass: Array, spare: float) -> float:
        """The least radius at which the losses, weighted by ``mass``, add up to ``spare``."""
        low, high = float(self.scores.min()), float(self.scores.max())
        reach = high - low or abs(high) or 1.0

        def excess(radius: float) -> float:
            return float(mass @ self.losses(radius)) - spare

        for _ in range(20):
            if excess(high) <= 0:
                break
            high, reach = high + reach, 2 * reach
        else:
            raise InputError(
                "No radius reaches the target, as when a zone has trips but no forecast error to "
                "scale. Give that zone a floor, or raise max_uncovered_mw, or lower the level."
            )
        for _ in range(10):
            if excess(low) > 0:
                break
            low, reach = low - reach, 2 * reach
        else:
            return float(self.scores.min())  # the floors alone are enough
        tolerance = 1e-12 * reach
        # The loss may be flat at the root, so bisect on its sign, and end on the safe side.
        root = optimize.bisect(lambda r: 1.0 if excess(r) > 0 else -1.0, low, high, xtol=tolerance)
        return float(root + 2 * tolerance)

    def _too_few(self, count: int, units: str) -> InputError:
        return too_few(count, round(1 - self.allowed, 12), units)


@dataclass(frozen=True, eq=False)
class Misses(Risk):
    """A loss of 1 where the score passes the radius."""

    def losses(self, radii: Array | float, rows: slice = slice(None)) -> Array:
        return ((self.scores[rows] > radii) & ~self.floored[rows]).astype(float)

    def radius(self, weights: Array | None = None, *, units: str = "samples") -> float:
        mass = self.weights if weights is None else np.asarray(weights, dtype=float)
        if units == "samples" and (mass == mass[0]).all():  # the rank is then exact
            return float(conformal_radius(self._needed, 1 - self.allowed))
        return super().radius(weights, units=units)

    def mean_losses(self, radii: Array) -> Array:
        order = np.argsort(self.scores)
        beyond = np.append(np.cumsum((self.weights * ~self.floored)[order][::-1])[::-1], 0.0)
        return beyond[np.searchsorted(self.scores[order], radii, "right")] / self.weights.sum()

    def _least(self, mass: Array, spare: float) -> float:
        needed = self._needed
        order = np.argsort(needed)
        beyond = mass.sum() - np.cumsum(mass[order])
        beyond[-1] = 0.0
        return float(needed[order[np.argmax(beyond <= spare)]])

    @property
    def _needed(self) -> Array:
        """The scores, with the least of them for each interval that needs no radius at all."""
        return np.where(self.floored, self.scores.min(), self.scores)


@dataclass(frozen=True, eq=False)
class ExpectedMisses(Risk):
    """The chance of a miss, from ``loss(radii, rows)``."""

    loss: Callable[[Array | float, slice], Array]

    def losses(self, radii: Array | float, rows: slice = slice(None)) -> Array:
        return self.loss(radii, slice(*rows.indices(len(self.times))))


@dataclass(frozen=True, eq=False)
class MissSizes(ExpectedMisses):
    """The MW that a miss leaves uncovered, from ``loss(radii, rows)``."""

    urgency = 4.0  # most uncovered MW come in bursts, so they are no exception to set aside

    @property
    def in_misses(self) -> float:
        return 0.05 / self.allowed  # so that the cap is followed as briskly as a level of 0.95

    def _too_few(self, count: int, units: str) -> InputError:
        return InputError(
            f"Calibrating to max_uncovered_mw={self.allowed:g} needs at least "
            f"{int(np.ceil(self.bound / self.allowed - 1)):,} {units}, since one interval may "
            f"leave {self.bound:,.0f} MW uncovered, but there are {count:,}. Give more "
            "calibration data, raise the cap, or use calibration=online."
        )


@dataclass(frozen=True, eq=False)
class RiskCurve:
    """A risk's mean loss as a function of the radius: all that a model keeps of many intervals.

    Attributes:
        radii: (k,) increasing.
        losses: (k,) the weighted mean loss at each.
        weight: The total weight of the intervals.
        median, upper: Their median score, and where their top tenth begins.
    """

    radii: Array
    losses: Array
    weight: float
    median: float
    upper: float

    @classmethod
    def of(cls, risk: Risk, also: ArrayLike = ()) -> Self:
        """With points that crowd toward the largest scores and the allowed loss, and ``also``."""
        centre = risk.plain_radius()
        tail = 1 - np.geomspace(0.5 / len(risk.scores), 1, 64)
        median, upper = map(float, np.quantile(risk.scores, [0.5, 0.9]))
        near = centre + _unit(centre, median, upper) * np.sinh(np.linspace(-3, 3, 65)) / 5
        radii = np.union1d(np.quantile(risk.scores, [*tail, 1.0]), np.append(near, also))
        return cls(radii, risk.mean_losses(radii), float(risk.weights.sum()), median, upper)

    def pooled(self, other: Self | None) -> Self:
        """The curve of both sets of intervals together."""
        if other is None:
            return self
        radii, weight = np.union1d(self.radii, other.radii), self.weight + other.weight

        def mean(value: Callable[[Self], Any]) -> Any:
            return (self.weight * value(self) + other.weight * value(other)) / weight

        losses = mean(lambda each: np.interp(radii, each.radii, each.losses))
        median, upper = mean(lambda each: each.median), mean(lambda each: each.upper)
        return type(self)(radii, losses, weight, median, upper)

    def unit(self, radius: float) -> float:
        """The scale of the scores: how far ``radius``, or their top tenth, is from their median."""
        return _unit(radius, self.median, self.upper)

    def radius(self, allowed: float) -> float:
        """The least radius at which the mean loss is ``allowed``, by interpolation."""
        above = int((self.losses > allowed).sum())
        if above in (0, len(self.radii)):
            return float(self.radii[min(above, len(self.radii) - 1)])
        pair = [above, above - 1]
        return float(np.interp(allowed, self.losses[pair], self.radii[pair]))


def _unit(radius: float, median: float, upper: float) -> float:
    return max(radius - median, upper - median) or abs(radius) or 1.0
