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
from reserve_learning.data.history import History
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.family import Context
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.polytope import coverage_score
from reserve_learning.study import schedule
from reserve_learning.study.hedge import Floor, Hedge
from reserve_learning.study.observer import Observations, Observer
from reserve_learning.study.radius import Calibration, Calibrator, Scored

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
    hedge: Hedge
    observer: Observer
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
        return f"ReserveModel({self.method['name']}, {len(self.observer.series)} series, {state})"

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

        history = self.observer.conform(history)
        seen = self.observer.observe(history)
        seen = seen[seen.known & (seen.times >= first_time(history, start))]
        self.refuse_fitted(seen, "calibrate")
        scored = self.scored(seen, on)
        blind = self.scores(self._blind(seen), on) if self.observer.recent_errors else scored.scores
        calibrator = Calibrator(calibration) if isinstance(calibration, str) else calibration
        done = Calibration.measure(calibrator, on, tau, scored, blind, self.observer.delay)
        return replace(self, calibration=done, observer=self.observer.remembering(history))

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
        hedge = self.hedge.with_floors(floor_up_mw, floor_down_mw)
        history = self.observer.conform(history)
        seen = self.observer.observe(history)
        first = first_time(history, start)
        wanted = seen.times >= first
        if not wanted.any():
            raise InputError("No interval to schedule has a forecast. Check the file and start.")
        radii, outcomes = self.radii(seen)
        seen, radii = seen[wanted], radii[wanted]
        empty = int((history.forecast.index >= first).sum()) - len(seen)
        schedule.explain(seen, empty, self.observer, self.calibrated(), outcomes, self.sets.varies)
        parts = [
            self.margins(seen.context[rows], radii[rows]).clamp(min=hedge.floor)[:, hedge.zonal]
            for rows in self.sets.slices(len(seen), hedge.directions)
        ]
        margins = pd.DataFrame(torch.cat(parts).numpy(), seen.times, hedge.zonal_columns)
        if block_hours is not None:
            margins = schedule.block_maxima(margins, block_hours, self.observer)
        return schedule.by_zone(margins)

    @torch.no_grad()
    def shape(self, history: History) -> UncertaintySet:
        """The learned set in MW: one, or a batch with one for each interval that has a forecast."""
        return self.sets(self.observer.observe(self.observer.conform(history)).context)

    def save(self, path: str | Path) -> None:
        """Write one self-contained safetensors file, atomically."""
        from reserve_learning.study.model_file import save_model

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

    def refuse_fitted(self, seen: Observations, verb: str) -> None:
        """Insist on some rows, and on none that the shape has seen."""
        if not len(seen):
            raise InputError(
                f"There is no row to {verb} on: none has a forecast and an actual for every "
                "series. Check that both files cover the same times."
            )
        first, last = self.fitted
        if overlap := int(((seen.times >= first) & (seen.times <= last)).sum()):
            raise InputError(
                f"{overlap:,} of the {len(seen):,} rows lie in the period that the shape was "
                f"fitted on, {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC. To {verb} on "
                "them would overstate the reliability. Give later data, or set start "
                f"(data.start={last + self.observer.step:%Y-%m-%dT%H:%M}Z)."
            )

    @torch.no_grad()
    def scores(self, seen: Observations, on: str) -> Array:
        """(n,) scores for coverage or adequacy; NaN where the error is not known."""
        directions, floor = self.hedge.directions, self.hedge.floor
        known, parts = seen[seen.known], [np.zeros(0)]
        for rows in self.sets.slices(len(known), directions):
            shape, errors = self.sets(known.context[rows]), known.errors[rows]
            if on == "adequacy":
                parts.append(shape.adequacy_score(errors, directions, floor).numpy())
            else:
                parts.append(coverage_score(shape, errors, directions, floor).numpy())
        scores = np.full(len(seen), np.nan)
        scores[seen.known] = np.concatenate(parts)
        return scores

    def scored(self, seen: Observations, on: str) -> Scored:
        """The rows as a calibrator sees them."""
        weights = self.hedge.weights(seen.errors, self.shortage_weight).numpy()
        typical = (1 + self.shortage_weight) / 2
        return Scored(seen.times, self.scores(seen, on), weights / typical, seen.informed)

    def radii(self, seen: Observations) -> tuple[Array, pd.DataFrame]:
        """The (n,) radius of each row, and the online calibrator's outcomes up to their end."""
        done = self.calibrated()
        return done.radii(self.scored(seen, done.on), self.observer.step, self.observer.lag)

    @torch.no_grad()
    def margins(self, context: Context, radii: Array) -> Tensor:
        """(n, m) MW, floors included."""
        margins = self.sets(context).margins(self.hedge.directions, torch.tensor(radii))
        return margins.clamp(min=self.hedge.floor)

    def _blind(self, seen: Observations) -> Observations:
        features = seen.context.features.clone()
        features[:, -3 * len(self.observer.series) :] = 0
        return replace(seen, context=replace(seen.context, features=features))


def first_time(history: History, start: Time) -> pd.Timestamp:
    """The first interval at or after ``start``."""
    return history.between(start).forecast.index[0]
