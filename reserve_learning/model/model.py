"""A fitted model, and its life after training: calibrate, predict, save."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.history.read import read_as_trained
from reserve_learning.model import checks, schedule
from reserve_learning.model.calibration import Calibration, Radius
from reserve_learning.model.file.read import read_model
from reserve_learning.model.file.write import write_model
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.parts import ModelParts
from reserve_learning.model.rules import Rules
from reserve_learning.model.shapes import Measured
from reserve_learning.model.state import State, Withdrawal, open_state
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.settlement.directions import Directions, Floor, Reach
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.sharing import warn_of_missing_capacity
from reserve_learning.settlement.targets import Target, radii_by_face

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

    @classmethod
    def from_module(cls, net: nn.Module, data: Any, name: str = "network") -> "ReserveModel":
        """A network that was trained elsewhere, with no radius yet. It is copied, in float64.

        Args:
            net: From the data's features, ``(n, c)`` or ``(n, window, c)``, to an
                ``UncertaintySet`` in MW. ``load_model`` takes a new instance as ``encoder``.
            data: The ``ReserveDataModule`` of the rows that it has learned.
            name: For tables and file names.
        """
        if not hasattr(data, "model_of"):
            raise InputError(
                f"data is a {type(data).__name__}. Give rl.ReserveDataModule(history, program)."
            )
        return data.model_of(net, name)

    def read_history(self, forecast: Any = None, actual: Any = None, **options: Any) -> History:
        """Read a day's files as those of training were read, under the model's gate.

        It takes the arguments of ``rl.read_history``.
        """
        given, own = {"forecast": forecast, "actual": actual, **options}, self.preprocessor
        return read_as_trained(given, self.provenance, own.timing, own.series)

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
        ties: Any = None,
    ) -> Self:
        """Return this model with its radius set from new actuals. The shape does not change.

        A setting that is not given keeps its last value; at first it is that of ``fit``, and
        the calibration is split conformal.

        Args:
            history: Forecasts and actuals that the shape was not fitted on.
            calibration: ``"split"``, ``"block"``, ``"online"``, or a ``Calibrator``.
            calibrate_on: ``"coverage"``; ``"adequacy"``, for the smallest radius at which the
                margins hold; or ``"service"``, for the smallest at which no load is shed.
            tau, tau_up, tau_down: Other levels than the last.
            start: Calibrate on the rows from this time. Earlier ones serve only as recent errors.
            ties: Their capacities in these rows, as ``System`` takes them.
        """
        if ties is not None:
            self = self.with_ties(ties, history.forecast.index)
        last = self.calibration
        if calibration is None:
            calibration = Calibrator() if last is None else last.calibrator
        calibrator = calibration if isinstance(calibration, Calibrator) else Calibrator(calibration)
        rules = self.rules if last is None else last.rules
        if calibrate_on == "service" and tau is not None:  # one level, in place of two
            rules = replace(rules, tau_up=None, tau_down=None)
        rules = rules.at(tau, tau_up, tau_down)
        on = rules.level_on(calibrate_on or (None if last is None else last.on))
        history = self.conform(history)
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
        withdraw: Withdrawal = None,
        ties: Any = None,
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
            withdraw: Actuals to remove from the state: a local day, ``"START/END"``, a list of
                such, or a mapping from series to them.
            ties: Their latest capacities, as ``System`` takes them. A state keeps them.
        """
        if state is None and withdraw is not None:
            raise InputError("withdraw removes actuals from a state. With none, just blank them.")
        if state is not None:
            with self.open_state(state, history, start, withdraw, ties) as kept:
                table = self.with_ties(kept.ties).predict(
                    kept.history,
                    start=kept.start,
                    block_hours=block_hours,
                    floor_up_mw=floor_up_mw,
                    floor_down_mw=floor_down_mw,
                    explain=explain,
                )
                kept.save()
            return table
        if ties is not None:
            self = self.with_ties(ties, history.between(start).forecast.index)
        rows, radii, wanted = self._scheduled(history, start)
        zonal, buyer = self.directions.zonal, self.buyer
        parts = [reach.along(zonal).margins(0.0) for _, _, reach in self.reaches(rows, radii)]
        margins = self._awards(torch.cat(parts).numpy(), rows, buyer)[wanted]
        trained = buyer.least if buyer else self.directions.floor[zonal]
        zones = Directions.of_zones(margins.columns)
        zones = replace(zones, floor=torch.as_tensor(trained)) if len(trained) else zones
        floor = zones.with_floors(floor_up_mw, floor_down_mw).floor.numpy()
        margins, rules = margins.clip(lower=floor, axis=1), None
        if explain:
            # A zone that the program awards nothing is not at a floor, unless it has one.
            floor = np.where(floor > 0, floor + 1e-6, -np.inf) if buyer else floor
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
        ties: Any = None,
    ) -> pd.DataFrame:
        """``time, zone, level, up_mw, price``: what one more MW of up reserve is worth.

        At each level, ``up_mw`` holds that zone's error and trips with that chance. The price is
        the value of lost load times the chance that they pass it. Floors play no part.

        With ties, the level is that of all zones together.
        For the deliverable program, ``up_mw`` is what it buys in the zone for that level: of
        service, if the model is calibrated on that, and else of each series' margin.

        Args:
            history, start, ties: As for ``predict``.
            value_of_lost_load: In $/MWh.
            levels: By default from 0.5 to 0.999, as far as the calibration rows reach.
        """
        if ties is not None:
            self = self.with_ties(ties, history.between(start).forecast.index)
        done = self.calibrated()
        farthest = (
            self.targets()[0].settlement.farthest if self.sized_by_replay(done.on) else np.inf
        )
        steps = schedule.demand_steps(done.tails, value_of_lost_load, levels, farthest)
        rows, radii, wanted = self._scheduled(history, start)
        # The first target is the level that governs the up margins. Its correction moves them all.
        shift = torch.tensor(radii[:, :1] - next(iter(done.radii.values())).value)
        directions, parts = self.directions, []
        up = torch.tensor(directions.of_kind("up")[directions.zonal])
        for part, shape in self.shapes.parts(rows):
            reach = directions.reach(shape).along(directions.zonal).along(up)
            parts.append(reach._replace(floor=0.0).margins(shift[part] + steps.radii.T[:, None]))
        margins = np.zeros((len(steps.levels), len(rows), len(up)))
        margins[..., up.numpy()] = torch.cat(parts, dim=1).numpy()
        buyer = self.buyer and replace(self.buyer, least=0 * self.buyer.least)
        awards = [self._awards(each, rows, buyer)["up"][wanted] for each in margins]
        return steps.table(np.stack(awards, axis=-1), awards[0].index, awards[0].columns)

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

    def conform(self, history: History) -> History:
        """With the model's series and step. Warns if its files were not read as in training."""
        history = self.preprocessor.conform(history)
        history.check_reading(self.preprocessor.timing, self.provenance)
        return history

    def open_state(
        self,
        path: str | Path,
        history: History,
        start: Time,
        withdraw: Withdrawal = None,
        ties: Any = None,
    ) -> AbstractContextManager[State]:
        """A daily job's state, with these rows merged in."""
        end, preprocessor = self.calibrated().end, self.preprocessor
        model_id = f"{self.method['name']} {self.provenance.get('data_sha256')} {end.isoformat()}"
        history = preprocessor.conform(history)
        if ties is not None or self.ties is not None:
            ties = self.capacities(ties, history.between(start).forecast.index)
        return open_state(path, history, start, preprocessor, end, model_id, withdraw, ties)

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
        timing = self.preprocessor.timing

        def after(seen: Intervals) -> Calibration:
            if not seen.known.any():
                return done
            return done.following(seen, self.shapes.risks(seen, self.targets()), timing)

        interim = [(a, b, after(rows.as_known_before(b))) for a, b in rows.unsettled(timing)]
        return replace(self, calibration=replace(after(rows), interim=interim))

    def radii(self, rows: Intervals) -> Array:
        """(n, T) each target's radius, from the actuals that the calibrator has followed."""
        return self.calibrated().radii_of(rows, self.preprocessor.timing)

    def reaches(
        self, rows: Intervals, radii: Array
    ) -> Iterator[tuple[slice, UncertaintySet, Reach]]:
        """Part by part, the sets and their (n, m) reach, counted from the targets' (n, T) radii."""
        targets = self.targets()
        for part, shape in self.shapes.parts(rows):
            by_face = radii_by_face(targets, torch.tensor(radii[part]).unbind(-1))
            yield part, shape, self.directions.reach(shape).moved(by_face).repeated(len(by_face))

    def _awards(self, margins: Array, rows: Intervals, buyer: Market | None) -> pd.DataFrame:
        """From the margins that are no line's to the MW by time and ``(direction, zone)``."""
        if buyer is None:
            return pd.DataFrame(margins, rows.times, self.directions.zonal_columns)
        forecast = rows.forecast.interpolate("time", limit_direction="both")
        # The context fills what is still missing, but is no substitute: it is clipped to a range.
        forecast = forecast.where(forecast.notna(), rows.context.forecast.numpy())
        with buyer.naming_the_interval(forecast, rows.times):
            return buyer.awards(margins, forecast.to_numpy(), rows.times)

    def _scheduled(self, history: History, start: Time) -> tuple[Intervals, Array, np.ndarray]:
        """Intervals with their radii, and which are asked for; the others complete a block."""
        history = self.conform(history)
        first = first_time(history, start)
        rows = self.read(history, first)
        if not (rows.times >= first).any():
            raise InputError("No interval to schedule has a forecast. Check the file and start.")
        model, timing = self.following(rows), self.preprocessor.timing
        asked = rows.between(first)
        if self.ties is not None:
            warn_of_missing_capacity(self.ties, rows.times)
        varies = self.sets.varies or bool(self.buyer and self.buyer.program.conditions is not None)
        checks.warn_of_forecasts(asked, history.between(start), self.preprocessor, varies)
        checks.report_actuals_used(rows, first, history, self.preprocessor, self.calibrated())
        rows = rows.between(timing.block_starts(asked.times[:1])[0])
        return rows, model.radii(rows), np.asarray(rows.times >= first)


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
        checks.require_unseen(
            intervals[intervals.known], model.fitted, preprocessor.step, "calibrate"
        )
        checks.warn_of_calibration_data(intervals, preprocessor)
        if model.ties is not None:
            warn_of_missing_capacity(model.ties, intervals.times)
        if preprocessor.recent_errors:
            without = preprocessor.without_recent_errors(history, intervals.times)
        return cls(model, intervals, without)

    def calibrate(self, calibrator: Calibrator, on: str, rules: Rules) -> Calibration:
        """Set each target's radius, at the levels of these rules."""
        model, timing = self.model, self.model.preprocessor.timing
        rules = replace(model.rules, tau=rules.tau, tau_up=rules.tau_up, tau_down=rules.tau_down)
        on = rules.level_on(on, model.directions)
        targets = model.targets_of(rules, on)
        risks = others = model.shapes.risks(self.intervals, targets, self._measured[0])
        if self.without_recent is not self.intervals:
            others = model.shapes.risks(self.without_recent, targets, self._measured[1])
        times = risks[0].times

        def earlier(target: Target, informed: bool = True) -> RiskCurve | None:
            wanted = calibrator.follows_actuals  # a curve may take a replay of many intervals
            return model.summary.earlier(target, informed) if wanted else None

        known, radii = timing.known_at(times[-1] + timing.step), {}
        for target, risk, other in zip(targets, risks, others, strict=True):
            value, state = calibrator.start(risk, known, earlier(target))
            without = target.reached(value, risk)
            if other is not risk:
                without, _ = calibrator.start(other, known, earlier(target, informed=False))
            radii[target.name] = Radius(float(value), float(target.reached(without, other)), state)
        missed = [
            risk.losses(radii[target.name].value)
            for target, risk in zip(targets, risks, strict=True)
            if target.rule == "level"
        ]
        rate = float((1 - np.sum(missed, axis=0).clip(max=1)).mean())
        if (search := model.summary.service) and model.sized_by_replay(on):
            (shed, *_), weighted = model.targets_of(rules, "service"), rules.shortage_weight != 1
            (risk,) = model.shapes.risks(self.intervals, [shed], self._measured[0])
            plain = replace(risk, weights=np.ones(len(times)))
            tails = [
                RiskCurve.of(plain, search.trip_radii).pooled(None if weighted else earlier(shed))
            ]
        else:
            tails = self._tails
        period = len(times), times[0], times[-1]
        done = Calibration(calibrator, on, rules, radii, rate, *period, tails)
        return done.following(self.intervals, risks, timing)

    @cached_property
    def _tails(self) -> list[RiskCurve]:
        own = self.model.shapes.tails(self.intervals)
        if not (earlier := self.model.summary.tails):
            return own
        return [each.pooled(other) for each, other in zip(own, earlier, strict=True)]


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
