"""A fitted model, and its life after training: calibrate, predict, save."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.inputs import Array
from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.model import checks, schedule
from reserve_learning.model.calibrate import CalibrationRows
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.file.read import read_model
from reserve_learning.model.file.state import State, open_state
from reserve_learning.model.file.write import write_model
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.parts import ModelParts
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.targets.base import Target, radii_by_face
from reserve_learning.targets.directions import Floor

Time = str | datetime | None


@dataclass(frozen=True, eq=False, repr=False)
class ReserveModel(ModelParts):
    """A learned set with all that it needs to give reserves, from ``fit`` or ``load_model``.

    ``provenance`` has the versions, the seed, a digest of the data and the training curves.
    ``calibration`` is None until ``calibrate`` has been called.
    """

    def __repr__(self) -> str:
        done, series = self.calibration, len(self.preprocessor.series)
        state = "not calibrated"
        if done is not None:
            how = f"{done.calibrator.kind} on {done.on}"
            state = f"{how}, {done.rules.describe()}, radius={done.radius:.4g}"
        return f"ReserveModel({self.method['name']}, {series} series, {state})"

    def calibrate(
        self,
        history: History,
        *,
        calibration: str | Calibrator | None = None,
        calibrate_on: str | None = None,
        tau: float | None = None,
        tau_up: float | None = None,
        tau_down: float | None = None,
        start: Time = None,
    ) -> Self:
        """Return this model with its radius set from new actuals. The shape does not change.

        A setting that is not given keeps its last value; at first, split conformal on coverage.

        Args:
            history: Forecasts and actuals that the shape was not fitted on.
            calibration: ``"split"``, ``"block"``, ``"online"``, or a ``Calibrator``.
            calibrate_on: ``"coverage"``; ``"adequacy"``, for the smallest radius at which the
                margins hold; or ``"service"``, for the smallest at which no load is shed.
            tau, tau_up, tau_down: Other levels than the last.
            start: Calibrate on the rows from this time. Earlier ones serve only as recent errors.
        """
        last = self.calibration
        if calibration is None:
            calibration = Calibrator() if last is None else last.calibrator
        calibrator = calibration if isinstance(calibration, Calibrator) else Calibrator(calibration)
        rules = self.rules if last is None else last.rules
        if calibrate_on == "service" and tau is not None:  # it has one level, and this is it
            rules = replace(rules, tau_up=None, tau_down=None)
        rules = rules.at(tau, tau_up, tau_down)
        on = rules.calibrate_on(calibrate_on or ("coverage" if last is None else last.on))
        history = self.preprocessor.conform(history)
        first = first_time(history, start)
        rows = self.preprocessor.intervals(history, first).between(first)
        done = CalibrationRows.of(self, history, rows).calibrate(calibrator.renewed(), on, rules)
        return replace(self, calibration=done, preprocessor=self.preprocessor.remembering(history))

    def predict(
        self,
        history: History,
        *,
        start: Time = None,
        block_hours: int | None = None,
        floor_up_mw: Floor = None,
        floor_down_mw: Floor = None,
        explain: bool = False,
        state: str | Path | None = None,
    ) -> pd.DataFrame:
        """The schedule ``time, zone, up_mw, down_mw`` for each interval that has a forecast.

        A direction in which the program keeps no margin is NaN. For the deliverable program, the
        MW are those that it buys in each zone.

        Args:
            history: The forecasts. Actuals of past intervals are optional; those known in time
                feed the recent errors and the online calibrator.
            start: The first time to schedule. Earlier rows serve only as that record.
            block_hours: Give each block's largest requirement, in blocks from local midnight.
            floor_up_mw, floor_down_mw: Floors beyond those that the model was trained with.
            explain: Add ``up_rule`` and ``down_rule``: ``level``, ``uncovered`` or ``floor``.
            state: A file that keeps the rows of earlier calls, so that each needs only new ones.
        """
        if state is not None:
            with self.open_state(state, history, start) as kept:
                table = self.predict(
                    kept.history,
                    start=kept.start,
                    block_hours=block_hours,
                    floor_up_mw=floor_up_mw,
                    floor_down_mw=floor_down_mw,
                    explain=explain,
                )
                kept.save()
            return table
        floors = floor_up_mw, floor_down_mw
        floor = (self.directions if self.buyer else self.directions.with_floors(*floors)).floor
        rows, radii, wanted = self._scheduled(history, start)
        zonal, columns = self.directions.zonal, self.directions.zonal_columns
        parts = [each.clamp(min=floor)[:, zonal] for _, _, each, _ in self.unfloored(rows, radii)]
        margins = pd.DataFrame(torch.cat(parts).numpy(), rows.times, columns)[wanted]
        rules = None
        if self.buyer:
            awards = schedule.bought(self.buyer, margins, rows[wanted])
            margins, reasons = schedule.above_floors(awards, *floors)
            rules = reasons if explain else None
        elif explain:
            rules = schedule.binding_rules(margins, radii[wanted], self.targets(), floor)
        if block_hours is not None:
            timing = self.preprocessor.timing
            local = timing.timezone != "UTC" or timing.block_hours is not None
            zone = timing.timezone if local else history.timezone
            blocks = replace(timing, block_hours=block_hours, timezone=zone)
            margins, rules = schedule.block_maxima(margins, rules, blocks)
        return schedule.by_zone(margins, rules)

    def demand_curve(
        self,
        history: History,
        value_of_lost_load: float,
        levels: Sequence[float] | None = None,
        *,
        start: Time = None,
    ) -> pd.DataFrame:
        """``time, zone, level, up_mw, price``: what one more MW of up reserve is worth.

        At each level, ``up_mw`` holds that zone's error and trips with that chance. The price is
        the value of lost load times the chance that they pass it. Floors play no part.

        Args:
            history, start: As for ``predict``.
            value_of_lost_load: In $/MWh.
            levels: By default from 0.5 to 0.999, as far as the calibration rows reach.
        """
        done = self.calibrated()
        if self.buyer:
            raise InputError(
                "A demand curve is of each zone's error, but a model of the deliverable program "
                "knows each series' instead. Train one with dispatch=requirement."
            )
        steps = schedule.demand_steps(done.tails, value_of_lost_load, levels)
        rows, radii, wanted = self._scheduled(history, start)
        # The first target is the level that governs the up margins.
        shift = torch.tensor(radii[:, 0] - next(iter(done.radii.values())).value)
        up, parts = torch.tensor(self.directions.of_kind("up")), []
        for part, shape in self.shapes.parts(rows):
            offsets, spreads = (
                each[..., up, None] for each in shape.support(self.directions.matrix)
            )
            parts.append(offsets + (shift[part, None, None] + steps.radii) * spreads)
        zones = self.directions.labels["element"][up.numpy()].astype(str)
        return steps.table(torch.cat(parts).numpy()[wanted], rows.times[wanted], zones)

    @torch.no_grad()
    def shape(self, history: History) -> UncertaintySet:
        """The learned set in MW: one, or a batch with one for each interval that has a forecast."""
        rows = self.preprocessor.intervals(self.preprocessor.conform(history))
        if self.sets.varies and not len(rows):
            raise InputError("No interval has a forecast, and this model's sets depend on it.")
        return self.sets(rows.context)

    def save(self, path: str | Path) -> None:
        """Write one self-contained safetensors file, atomically."""
        write_model(self, Path(path))

    # What follows is internal: it serves evaluation and the report as well as the methods above.

    def calibrated(self) -> Calibration:
        """The calibration, which must exist."""
        if self.calibration is None:
            raise InputError(
                "The model has a shape but no radius yet. Call calibrate on data that it was "
                "not fitted on, and use the model that it returns."
            )
        return self.calibration

    def open_state(
        self, path: str | Path, history: History, start: Time
    ) -> AbstractContextManager[State]:
        """A daily job's state, with these rows merged in."""
        end, preprocessor = self.calibrated().end, self.preprocessor
        model_id = f"{self.method['name']} {self.provenance.get('data_sha256')} {end.isoformat()}"
        return open_state(path, preprocessor.conform(history), start, preprocessor, end, model_id)

    def targets(self) -> list[Target]:
        """What the model is calibrated to reach."""
        done = self.calibrated()
        return self.targets_of(done.rules, done.on)

    def read(self, history: History, first: pd.Timestamp) -> Intervals:
        """The intervals from the block of ``first``, and those before that move its radius."""
        done = self.calibrated()
        if done.calibrator.follows_actuals:
            first = min(first, done.end + self.preprocessor.step)
        return self.preprocessor.intervals(history, first)

    def following(self, rows: Intervals) -> Self:
        """The model after its calibrator has seen these intervals' actuals."""
        done = self.calibrated()
        if not done.calibrator.follows_actuals:
            return self
        rows = rows.between(done.end + self.preprocessor.step)
        if done.end < self.fitted[0]:  # the shape has learned those rows' errors
            rows = rows[(rows.times < self.fitted[0]) | (rows.times > self.fitted[1])]
        if not rows.known.any():
            return self
        risks = self.shapes.risks(rows, self.targets())
        return replace(self, calibration=done.following(rows, risks, self.preprocessor.timing))

    def radii(self, rows: Intervals) -> Array:
        """(n, T) each target's radius, from the actuals that the calibrator has followed."""
        return self.calibrated().radii_of(rows, self.preprocessor.timing)

    def unfloored(
        self, rows: Intervals, radii: Array
    ) -> Iterator[tuple[slice, UncertaintySet, Tensor, Tensor]]:
        """Part by part, the sets, their (n, m) margins in MW before any floor, and the spreads."""
        targets = self.targets()
        for part, shape in self.shapes.parts(rows):
            offsets, spreads = shape.support(self.directions.matrix)
            by_face = radii_by_face(targets, torch.tensor(radii[part]).unbind(-1))
            yield part, shape, offsets + by_face * spreads, spreads

    def _scheduled(self, history: History, start: Time) -> tuple[Intervals, Array, np.ndarray]:
        """Intervals with their radii, and which are asked for; the others complete a block."""
        history = self.preprocessor.conform(history)
        first = first_time(history, start)
        rows = self.read(history, first)
        if not (rows.times >= first).any():
            raise InputError("No interval to schedule has a forecast. Check the file and start.")
        model, timing = self.following(rows), self.preprocessor.timing
        asked = rows.between(first)
        varies = self.sets.varies or bool(self.buyer and self.buyer.hourly)
        checks.of_forecasts(asked, history.between(start), self.preprocessor, varies)
        checks.of_actuals(rows, first, history, self.preprocessor, self.calibrated())
        rows = rows.between(timing.block_starts(asked.times[:1])[0])
        return rows, model.radii(rows), np.asarray(rows.times >= first)


def load_model(
    path: str | Path, *, encoder: nn.Module | None = None, plugins: Iterable[str] = ()
) -> ReserveModel:
    """Read a model file. Nothing that the file names is ever imported or run.

    Args:
        encoder: For a model trained with a module of your own, a new instance of it.
        plugins: For a model whose config named your own family, encoder or calibrator, their
            modules.
    """
    return ReserveModel(**vars(read_model(Path(path).expanduser(), encoder, plugins)))


def first_time(history: History, start: Time) -> pd.Timestamp:
    """The first interval at or after ``start``."""
    return history.between(start).forecast.index[0]
