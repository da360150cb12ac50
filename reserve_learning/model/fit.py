"""Fit a method's shape to a history, for a program."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import check_tau
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.history.features import Scales
from reserve_learning.history.glitches import find_glitches, glitch_limits
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times, split_times
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.conditions import conditions_of, naming_the_interval
from reserve_learning.model.digest import digest
from reserve_learning.model.directions import Directions, Floor
from reserve_learning.model.method import RECOMMENDED, Method
from reserve_learning.model.model import ReserveModel, Time, first_time
from reserve_learning.model.preprocessor import Intervals, Preprocessor, with_series
from reserve_learning.sets.family import Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.training.objectives import OBJECTIVES, Objective
from reserve_learning.training.profiled import ProfiledCost
from reserve_learning.training.samples import Sample

log = logging.getLogger(__name__)

#: Arguments of Lightning's ``Trainer``, or a function that makes them anew for each stage.
TrainerOptions = Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None

_MOST_ENCODER_OUTPUTS = 20_000


def fit(
    history: History,
    program: RobustProgram,
    method: str | Method = RECOMMENDED,
    *,
    tau: float = 0.95,
    seed: int = 0,
    tune_start: Time = None,
    floor_up_mw: Floor = None,
    floor_down_mw: Floor = None,
    shortage_weight: float = 1.0,
    delay_hours: float = 48.0,
    keep_glitches: bool = False,
    folder: str | Path | None = None,
    trainer: TrainerOptions = None,
) -> ReserveModel:
    """Learn a shape from all of ``history``. Calibrate the result on later data before use.

    Args:
        method: A built-in method's name, or a ``Method``.
        tune_start: Where the tuning part begins; by default after three quarters of the rows.
        floor_up_mw, floor_down_mw: The least requirement, for every zone or by zone.
        shortage_weight: How many times more an interval counts toward ``tau`` when the zones
            together are short: the paper's cost-weighted quantile.
        delay_hours: How old an actual must be before a requirement may depend on it.
        keep_glitches: Take every value for real.
        folder: Where to keep CSV logs and checkpoints. The same call resumes from them.
        trainer: Arguments of Lightning's ``Trainer``, such as ``callbacks`` and ``logger``.
    """
    method = Method.named(method) if isinstance(method, str) else method
    tau = check_tau(tau)
    check_numbers(seed, shortage_weight, delay_hours)
    seed = int(seed)
    layer = DispatchLayer(program)
    history = with_series(history, program.series)
    no_floor = torch.zeros(len(layer.directions), dtype=torch.float64)
    hedge = Directions(layer.directions, program.labels[["kind", "element"]], no_floor)
    hedge = hedge.with_floors(floor_up_mw, floor_down_mw)

    times = complete_times(history)
    boundary = (
        first_time(history, tune_start) if tune_start else split_times(times, [0.75, 0.25])[0]
    )
    recent = method.recent_errors and method.encoder is not None
    preprocessor = _observer(history, boundary, delay_hours, recent, keep_glitches)
    seen = preprocessor.intervals(history)
    train, tune = (
        _sample(seen[seen.known & rows], program, hedge, shortage_weight)
        for rows in (seen.times < boundary, seen.times >= boundary)
    )
    if len(train) <= len(program.series) or len(tune) < 2:
        raise InputError(
            f"Too few rows: {len(train)} to train on and {len(tune)} to tune on, for "
            f"{len(program.series)} series. Give a longer history."
        )

    data = digest(train.errors, train.context.features, tune.errors, tune.context.features)
    with (
        torch.random.fork_rng(devices=[]),
        torch.enable_grad(),
        naming_the_interval(seen[seen.known], program),
    ):
        torch.default_generator.manual_seed(seed)
        family = method.new_family()
        evidence = Evidence(train.errors, train.context, hedge.matrix, tau, program.series)
        sets = SetModel(family, family.start(evidence).detach())
        curves = {}
        if method.objective is not None:
            _check_trainable(method, sets)
            objective = _objective(method, layer, tau, hedge.floor)
            place = None if folder is None else Path(folder)
            run = _Run(method, objective, train, tune, seed, place, trainer)
            curves["static"] = run.stage("static", sets)
            if method.encoder is not None:
                torch.default_generator.manual_seed(seed)
                features = train.context.features
                sets.attach(method.new_encoder(features.shape[1]), features[:2])
                curves["contextual"] = run.stage("contextual", sets)

    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {name: version(name) for name in ("reserve-learning", "torch", "highspy")},
        "seed": seed,
        "train_rows": len(train),
        "tune_rows": len(tune),
        "data_sha256": data,
        "curves": curves,
    }
    return ReserveModel(
        method.settings(),
        sets.double().eval().requires_grad_(False),
        hedge,
        preprocessor.remembering(history),
        tau,
        float(shortage_weight),
        (times[0], times[-1]),
        provenance,
    )


@dataclass(frozen=True)
class _Run:
    """What the stages of one fit have in common."""

    method: Method
    objective: Objective
    train: Sample
    tune: Sample
    seed: int
    folder: Path | None
    trainer: TrainerOptions

    def stage(self, name: str, sets: SetModel) -> dict[str, Any]:
        """Train ``sets`` in place, and return the held-out curve."""
        from reserve_learning.training.data_module import ErrorsDataModule
        from reserve_learning.training.module import ShapeModule
        from reserve_learning.training.run import run_stage

        method, stage = self.method, getattr(self.method, name)
        scored, held_out = self.train, self.tune
        if method.quantile_on == "tune":
            scored, held_out = self.tune, self.train
        self.objective.profiled.layer.clear()
        module = ShapeModule(sets, self.objective, stage, held_out, self.seed)
        if stage.steps:
            options = self.trainer
            run_stage(
                module,
                ErrorsDataModule(self.train, scored, held_out, stage, self.seed),
                name=(method.name, name),
                folder=self.folder,
                options=options() if callable(options) else options or {},
            )
        curve = module.summary()
        if curve["kept_start"] and name == "contextual":
            log.info(
                f"{method.name}: the encoder did not beat the static set on held-out data, "
                "so the static set is kept."
            )
        return curve


def _observer(
    history: History, boundary: pd.Timestamp, delay_hours: float, recent: bool, keep_glitches: bool
) -> Preprocessor:
    times = complete_times(history)
    times = times[times < boundary]
    if len(times) < 2:
        raise InputError(
            f"Too few rows: {len(times)} before {boundary:%Y-%m-%d %H:%M} have a forecast and an "
            "actual for every series. Give a longer history."
        )
    forecast, errors = history.forecast.loc[times], history.errors.loc[times]
    limits = glitch_limits(forecast.to_numpy(), errors.to_numpy())
    if keep_glitches:
        limits = np.full_like(limits, np.inf)
    sound = ~find_glitches(forecast, errors, limits).any(axis=1)
    return Preprocessor(
        series=history.series,
        step=history.step,
        timezone=history.timezone,
        scales=Scales.measure(forecast[sound].to_numpy(), errors[sound].to_numpy()),
        glitch_limits=limits,
        delay=pd.Timedelta(hours=delay_hours),
        recent_errors=recent,
        memory=errors[:0],
    )


def _sample(seen: Intervals, program: RobustProgram, hedge: Directions, weight: float) -> Sample:
    weights = hedge.weights(seen.errors, weight)
    return Sample(seen.errors, seen.context, weights, conditions_of(seen, program))


def _objective(method: Method, layer: DispatchLayer, tau: float, floor: Tensor) -> Objective:
    if method.objective not in OBJECTIVES:
        raise InputError(unknown_name("objective", method.objective, OBJECTIVES))
    relative = method.relative_bandwidth
    return OBJECTIVES[method.objective](
        ProfiledCost(
            layer, tau, method.bandwidth, kernel=method.kernel, relative=relative, floor=floor
        )
    )


def _check_trainable(method: Method, sets: SetModel) -> None:
    if not len(sets.static):
        raise InputError(
            f"The family of {method.name} has no parameters to train. Set method.objective=null."
        )
    if method.encoder is not None and len(sets.static) > _MOST_ENCODER_OUTPUTS:
        raise InputError(
            f"The encoder of {method.name} would have to give {len(sets.static):,} parameters for "
            f"each interval; the limit is {_MOST_ENCODER_OUTPUTS:,}. Use a static method, such as "
            "polytope. With many directions and few series, contextual_exact works too."
        )


def check_numbers(seed: object, shortage_weight: object, delay_hours: object) -> None:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed!r}, but must be a whole number of at least 0.")
    if not isinstance(shortage_weight, int | float) or not 0 < shortage_weight < np.inf:
        raise InputError(f"shortage_weight is {shortage_weight!r}, but must be above 0.")
    if not isinstance(delay_hours, int | float) or not 0 <= delay_hours <= 24 * 366:
        raise InputError(f"delay_hours is {delay_hours!r}, but must be from 0 to a year's hours.")
