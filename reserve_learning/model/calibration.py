"""A model's calibration: from unseen intervals to each target's radius at each later time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from reserve_learning.calibration.calibrator import Calibrator, State
from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import Risk, RiskCurve
from reserve_learning.history.timing import Timing
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.rules import Rules


@dataclass(frozen=True, eq=False)
class Radius:
    """One target's radius.

    Attributes:
        value: As calibrated, before any correction.
        without_recent: The radius that reaches the target when recent errors are missing.
        state: The calibrator's.
    """

    value: float
    without_recent: float
    state: State

    def before_correction(self, informed: np.ndarray) -> Array:
        """(n,) for intervals that have their recent errors, or not."""
        return np.where(informed, self.value, self.without_recent)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of calibrating.

    Attributes:
        on: What the level was calibrated on, such as ``coverage`` or ``adequacy``.
        rules: With the levels that were asked for.
        radii: By the name of each target.
        rate: The share of the calibration intervals that the levels' radii hold.
        rows, start, end: The calibration data.
        tails: For each up margin, the chance that it fails at each radius. Or one for all, of
            the chance that load is shed.
        interim: What stood in for this one while the last known actual lay between two times,
            since a fault of the feed could not yet be told. It is not saved.
    """

    calibrator: Calibrator
    on: str
    rules: Rules
    radii: Mapping[str, Radius]
    rate: float
    rows: int
    start: pd.Timestamp
    end: pd.Timestamp
    tails: Sequence[RiskCurve] = ()
    interim: Sequence[tuple[pd.Timestamp, pd.Timestamp, "Calibration"]] = ()

    @property
    def tau(self) -> float:
        """The level of all margins together."""
        return self.rules.tau

    @property
    def radius(self) -> float:
        """The largest of the targets' radii, before any correction."""
        return max(each.value for each in self.radii.values())

    @property
    def deferred(self) -> dict[str, float]:
        """By target, what the calibrator has yet to make up for: hours of misses, or MWh."""
        found = {name: self.calibrator.deferred(each.state) for name, each in self.radii.items()}
        if "cap" in found:  # its account is kept as that of a level of 0.95
            found["cap"] *= (self.rules.max_uncovered_mw or 0.0) / 0.05
        return found

    def following(self, intervals: Intervals, risks: Sequence[Risk], timing: Timing) -> Self:
        """After the calibrator has seen the actuals of these intervals."""
        informed, known = intervals.informed[intervals.known], timing.last_known(risks[0].times)
        radii = {}
        for (name, radius), risk in zip(self.radii.items(), risks, strict=True):
            before = radius.before_correction(informed)
            radii[name] = replace(
                radius, state=self.calibrator.follow(radius.state, risk, before, known)
            )
        return replace(self, radii=radii)

    def continuing(self, earlier: Self) -> Self:
        """With the state that the calibrator of an earlier fit had reached."""
        radii = {
            name: replace(
                radius, state=self.calibrator.carry_over(radius.state, earlier.radii[name].state)
            )
            for name, radius in self.radii.items()
        }
        return replace(self, radii=radii)

    def radii_of(self, intervals: Intervals, timing: Timing) -> Array:
        """(n, T) each target's radius in each interval."""
        known = timing.last_known(intervals.times)
        radii = np.column_stack(
            [
                radius.before_correction(intervals.informed)
                + self.calibrator.corrections(radius.state, known)
                for radius in self.radii.values()
            ]
        )
        for start, end, then in self.interim:
            rows = (known >= start) & (known < end)
            radii[rows] = then.radii_of(intervals[rows], timing)
        return radii
