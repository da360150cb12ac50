"""Calibrate a fitted model on unseen intervals."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.history.history import History
from reserve_learning.model import checks
from reserve_learning.model.calibration import Calibration, Radius
from reserve_learning.model.fit_summary import WITHOUT_RECENT, up_tails
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.parts import ModelParts
from reserve_learning.model.rules import Rules
from reserve_learning.model.shapes import Measured
from reserve_learning.targets.base import Target


@dataclass(frozen=True, eq=False)
class CalibrationRows:
    """Intervals that have been read and checked once, to calibrate at any number of levels.

    Attributes:
        without_recent: The same, with the recent errors withheld.
    """

    model: ModelParts
    intervals: Intervals
    without_recent: Intervals
    _measured: tuple[Measured, Measured] = field(default_factory=lambda: ({}, {}))

    @classmethod
    def of(cls, model: ModelParts, history: History, intervals: Intervals) -> Self:
        """From intervals of ``history``."""
        preprocessor, without = model.preprocessor, intervals
        checks.unseen(intervals[intervals.known], model.fitted, preprocessor.step, "calibrate")
        checks.of_calibration(intervals, preprocessor)
        if preprocessor.recent_errors:
            without = preprocessor.without_recent_errors(history, intervals.times)
        return cls(model, intervals, without)

    def calibrate(self, calibrator: Calibrator, on: str, rules: Rules) -> Calibration:
        """Set each target's radius."""
        model, timing = self.model, self.model.preprocessor.timing
        targets = model.targets_of(rules, on)
        risks = others = model.shapes.risks(self.intervals, targets, self._measured[0])
        if self.without_recent is not self.intervals:
            others = model.shapes.risks(self.without_recent, targets, self._measured[1])
        times = risks[0].times

        def earlier(target: Target, name: str) -> RiskCurve | None:
            wanted = calibrator.follows_actuals  # a curve may take a replay of many intervals
            return target.earlier(model.summary.curves, name) if wanted else None

        known, radii = timing.known_at(times[-1] + timing.step), {}
        for target, risk, other in zip(targets, risks, others, strict=True):
            value, state = calibrator.start(risk, known, earlier(target, target.name))
            without = value
            if other is not risk:
                curve = earlier(target, WITHOUT_RECENT.format(target.name))
                without, _ = calibrator.start(other, known, curve)
            radii[target.name] = Radius(float(value), float(without), state)
        missed = [
            risk.losses(radii[target.name].value)
            for target, risk in zip(targets, risks, strict=True)
            if target.rule == "level"
        ]
        rate = float((1 - np.sum(missed, axis=0).clip(max=1)).mean())
        done = Calibration(
            calibrator, on, rules, radii, rate, len(times), times[0], times[-1], self._tails
        )
        return done.following(self.intervals, risks, timing)

    @cached_property
    def _tails(self) -> list[RiskCurve]:
        own = up_tails(self.model.shapes, self.intervals, self.model.rules)
        if not (earlier := self.model.summary.tails):
            return own
        return [each.pooled(other) for each, other in zip(own, earlier, strict=True)]
