"""A fitted model, and its life after training: calibrate, predict, save."""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.history.history import History
from reserve_learning.model import checks, schedule
from reserve_learning.model.directions import Directions, Floor
from reserve_learning.model.preprocessor import Intervals, Preprocessor
from reserve_learning.model.radius import Calibration, Calibrator, Scored
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.family import Context
from reserve_learning.sets.model import SetModel

Time = str | datetime | None
RELIABILITIES = ("coverage", "adequacy")


@dataclass(frozen=True, eq=False, repr=False)
class ReserveModel:
    """A learned set with all that it needs to give reserves, from ``fit`` or ``load_model``.

    Attributes:
        method: The settings of the method, as plain values.
        tau: The level that the shape was trained for.
        fitted: The first and the last interval that the shape has seen.
        provenance: Versions, seed, a digest of the data, and the training curves.
        calibration: None until ``calibrate`` has been called.
    """

    method: dict[str, Any]
    sets: SetModel
    directions: Directions
    preprocessor: Preprocessor
    tau: float
    shortage_weight: float
    fitted: tuple[pd.Timestamp, pd.Timestamp]
    provenance: dict[str, Any]
    calibration: Calibration | None = None

    def __repr__(self) -> str:
        done = self.calibration
        state = (
            "not calibrated"
            if done is None
            else f"{done.calibrator.kind} on {done.on}, tau={done.tau:g}, radius={done.radius:.4g}"
        )
        return (
            f"ReserveModel({self.method['name']}, {len(self.preprocessor.series)} series, {state})"
        )

    def calibrate(
        self,
        history: History,
        *,
        calibration: str | Calibrator | None = None,
        calibrate_on: str | None = None,
        tau: float | None = None,
        start: Time = None,
    ) -> Self:
        """Return this model with its radius set from new actuals. The shape does not change.

        A setting that is not given keeps its last value; at first, split conformal on coverage.

        Args:
            history: Forecasts and actuals that the shape was not fitted on.
            calibration: ``"split"``, ``"block"``, ``"online"``, or a ``Calibrator``.
            calibrate_on: ``"coverage"``, or ``"adequacy"`` for the smallest radius at which the
                margins hold.
            start: Calibrate on the rows from this time. Earlier ones serve only as recent errors.
        """
        last = self.calibration
        if calibration is None:
            calibration = Calibrator() if last is None else last.calibrator
        on = calibrate_on or ("coverage" if last is None else last.on)
        if tau is None:
            tau = self.tau if last is None else last.tau
        if on not in RELIABILITIES:
            raise InputError(unknown_name("calibrate_on", on, RELIABILITIES))

        history = self.preprocessor.conform(history)
        seen = self.preprocessor.intervals(history)
        seen = seen[seen.known & (seen.times >= first_time(history, start))]
        self.refuse_fitted(seen, "calibrate")
        scored = self.scored(seen, on)
        checks.of_calibration(seen, self.preprocessor)
        blind = (
            self.scored(self.preprocessor.blind(seen), on)
            if self.preprocessor.recent_errors
            else scored
        )
        calibrator = Calibrator(calibration) if isinstance(calibration, str) else calibration
        done = Calibration.measure(
            calibrator, on, tau, scored, blind.scores, self.preprocessor.delay
        )
        return replace(self, calibration=done, preprocessor=self.preprocessor.remembering(history))

    def predict(
        self,
        history: History,
        *,
        start: Time = None,
        block_hours: int | None = None,
        floor_up_mw: Floor = None,
        floor_down_mw: Floor = None,
    ) -> pd.DataFrame:
        """The schedule ``time, zone, up_mw, down_mw`` for each interval that has a forecast.

        A direction that the model does not hedge is NaN.

        Args:
            history: The forecasts. Actuals of past intervals are optional; those older than the
                delay feed the recent errors and the online calibrator.
            start: The first time to schedule. Earlier rows serve only as that record.
            block_hours: Give each block's largest requirement, in blocks from local midnight.
            floor_up_mw, floor_down_mw: Floors beyond those that the model was trained with.
        """
        hedge = self.directions.with_floors(floor_up_mw, floor_down_mw)
        history = self.preprocessor.conform(history)
        seen = self.preprocessor.intervals(history)
        wanted = seen.times >= first_time(history, start)
        if not wanted.any():
            raise InputError("No interval to schedule has a forecast. Check the file and start.")
        radii, outcomes = self.radii(seen)
        seen, radii = seen[wanted], radii[wanted]
        checks.of_forecasts(seen, history.between(start), self.preprocessor, self.sets.varies)
        checks.of_actuals(seen, history, self.preprocessor, self.calibrated(), outcomes)
        parts = [
            self.margins(seen.context[rows], radii[rows]).clamp(min=hedge.floor)[:, hedge.zonal]
            for rows in self.sets.slices(len(seen), hedge.matrix)
        ]
        margins = pd.DataFrame(torch.cat(parts).numpy(), seen.times, hedge.zonal_columns)
        if block_hours is not None:
            zone = (
                history.timezone
                if self.preprocessor.timezone == "UTC"
                else self.preprocessor.timezone
            )
            margins = schedule.block_maxima(margins, block_hours, self.preprocessor.step, zone)
        return schedule.by_zone(margins)

    @torch.no_grad()
    def shape(self, history: History) -> UncertaintySet:
        """The learned set in MW: one, or a batch with one for each interval that has a forecast."""
        return self.sets(self.preprocessor.intervals(self.preprocessor.conform(history)).context)

    def save(self, path: str | Path) -> None:
        """Write one self-contained safetensors file, atomically."""
        from reserve_learning.model.file import save_model

        save_model(self, Path(path))

    # What follows is internal: it serves evaluation and the report as well as the methods above.

    def calibrated(self) -> Calibration:
        """The calibration, which must exist."""
        if self.calibration is None:
            raise InputError(
                "The model has a shape but no radius yet. Call calibrate on data that it was "
                "not fitted on, and use the model that it returns."
            )
        return self.calibration

    def refuse_fitted(self, seen: Intervals, verb: str) -> None:
        """Insist on some rows, and on none that the shape has seen."""
        if not len(seen):
            raise InputError(
                f"There is no row to {verb} on: none has a forecast and an actual for every "
                "series, and no glitch. Check that both files cover the same times."
            )
        first, last = self.fitted
        if overlap := int(((seen.times >= first) & (seen.times <= last)).sum()):
            raise InputError(
                f"{overlap:,} of the {len(seen):,} rows lie in the period that the shape was "
                f"fitted on, {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC. To {verb} on "
                "them would overstate the reliability. Give later data, or set start "
                f"(data.start={last + self.preprocessor.step:%Y-%m-%dT%H:%M}Z)."
            )

    @torch.no_grad()
    def scored(self, seen: Intervals, on: str) -> Scored:
        """The rows as a calibrator sees them, for coverage or for adequacy."""
        directions, floor = self.directions.matrix, self.directions.floor
        scores, floored = np.full(len(seen), np.nan), np.zeros(len(seen), dtype=bool)
        known = np.flatnonzero(seen.known)
        for part in self.sets.slices(len(known), directions):
            rows = seen[known[part]]
            shape = self.sets(rows.context)
            if on == "adequacy" or shape.faces_are_margins:
                scores[known[part]] = shape.adequacy_score(rows.errors, directions, floor).numpy()
                floored[known[part]] = (rows.errors @ directions.T <= floor).all(-1).numpy()
            else:
                scores[known[part]] = shape.score(rows.errors).numpy()
        weights = self.directions.weights(seen.errors, self.shortage_weight).numpy()
        typical = (1 + self.shortage_weight) / 2
        return Scored(seen.times, scores, weights / typical, seen.informed, floored)

    def radii(self, seen: Intervals) -> tuple[Array, pd.DataFrame]:
        """The (n,) radius of each row, and the online calibrator's outcomes up to their end."""
        done = self.calibrated()
        if done.calibrator.kind != "online":  # no actual moves the radius, so score none
            return done.base(seen.informed), done.outcomes
        return done.corrected(
            self.scored(seen, done.on), self.preprocessor.step, self.preprocessor.lag
        )

    @torch.no_grad()
    def margins(self, context: Context, radii: Array) -> Tensor:
        """(n, m) MW, floors included."""
        margins = self.sets(context).margins(self.directions.matrix, torch.tensor(radii))
        return margins.clamp(min=self.directions.floor)


def first_time(history: History, start: Time) -> pd.Timestamp:
    """The first interval at or after ``start``."""
    return history.between(start).forecast.index[0]
