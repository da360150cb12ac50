"""Fit a method's shape to a history, for a program."""

import logging
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.history.features import Scales
from reserve_learning.history.glitches import find_glitches, glitch_limits
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times, split_times
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.file.digest import digest
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.inputs.preprocessor import Preprocessor, with_series
from reserve_learning.model.method import RECOMMENDED, Method
from reserve_learning.model.model import ReserveModel, Time, first_time
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.model.rules import Rules
from reserve_learning.model.stages import Curves, Stages, TrainerOptions
from reserve_learning.names import listed
from reserve_learning.sets.family import Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.quantile_polytope import forecast_directions
from reserve_learning.targets.directions import Directions
from reserve_learning.training.samples import Sample

log = logging.getLogger(__name__)


def fit(
    history: History,
    program: RobustProgram,
    method: str | Method = RECOMMENDED,
    *,
    seed: int = 0,
    tune_start: Time = None,
    folder: str | Path | None = None,
    trainer: TrainerOptions = None,
    **rules: Any,
) -> ReserveModel:
    """Learn a shape from all of ``history``. Calibrate the result on later data before use.

    Args:
        program: With integer commitment, its relaxation is what trains and calibrates.
        method: A built-in method's name, or a ``Method``.
        tune_start: Where the tuning part begins; by default after three quarters of the rows.
        folder: Where to keep CSV logs and checkpoints. The same call resumes from them.
        trainer: Arguments of Lightning's ``Trainer``, such as ``callbacks`` and ``logger``.
        rules: The operator's, named as the keys of the studies: ``tau`` (0.95), ``tau_up``,
            ``tau_down``, ``max_uncovered_mw``, ``trips``, ``block_hours``, ``floor_up_mw``,
            ``floor_down_mw``, ``shortage_weight``, ``gate``, ``delay_hours``, ``keep_glitches``,
            ``value_of_lost_load``.
    """
    method = Method.named(method) if isinstance(method, str) else method
    if not isinstance(method, Method):
        raise InputError(
            f"method is a {type(method).__name__}. Give a name, or rl.Method.named(name, ...)."
        )
    asked, seed = Rules.from_settings(rules), check_seed(seed)
    pipeline = Pipeline.of(program, asked, history)
    history, directions = with_series(history, pipeline.program.series), pipeline.directions
    times = complete_times(history)
    boundary = (
        first_time(history, tune_start) if tune_start else split_times(times, [0.75, 0.25])[0]
    )

    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        family = method.new_family()
        preprocessor = _preprocessor(history, directions, method, asked, boundary)
        rows = preprocessor.intervals(history)
        rows = rows[rows.known]
        _check_rows(rows, boundary)
        along = None
        if method.forecasts_quantiles:
            along = forecast_directions(directions.matrix, torch.tensor(directions.zonal))
            preprocessor, rows = _forecast(preprocessor, history, rows, method, along, asked, seed)
        pipeline = pipeline.fitted(rows)
        train, tune = (
            Sample.of(part, pipeline)
            for part in (rows.between(None, boundary), rows.between(boundary))
        )
        first = rows if method.measures_all_rows else train
        evidence = Evidence(
            first.errors, first.context, directions.matrix, asked.tau, history.series, along
        )
        sets = SetModel(family, family.start(evidence).detach())
        curves: Curves = {}
        if method.objective is not None:
            stages = Stages(method, train, tune, seed, Path(folder) if folder else None, trainer)
            with pipeline.naming_the_interval(rows):
                sets, curves = stages.run(sets, pipeline)

    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {name: version(name) for name in ("reserve-learning", "torch", "highspy")},
        "seed": seed,
        "train_rows": len(train),
        "tune_rows": len(tune),
        "data_sha256": digest(
            train.errors, train.context.features, tune.errors, tune.context.features
        ),
        "curves": curves,
    }
    sets = sets.double().eval().requires_grad_(False)
    if sets.encoder is not None and not curves["contextual"]["kept_start"]:
        # The encoder has learned the other rows, so their scores are no longer out of sample.
        rows = (
            rows.between(None, boundary) if method.quantile_on == "tune" else rows.between(boundary)
        )
    return ReserveModel(
        method.settings(),
        sets,
        directions,
        preprocessor.remembering(history),
        pipeline.rules,
        pipeline.summary(sets, preprocessor, history, rows),
        (times[0], times[-1]),
        provenance,
    )


def check_seed(seed: object) -> int:
    """Return the seed, if it is one."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed!r}, but must be a whole number of at least 0.")
    return int(seed)


def screen(
    history: History, directions: Directions, rules: Rules, boundary: pd.Timestamp
) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """The glitch limits, from the rows before ``boundary``, and all complete rows within them."""
    times = complete_times(history)
    forecast, errors = history.forecast.loc[times], history.errors.loc[times]
    if (before := times < boundary).sum() < 2:
        raise InputError(
            f"Too few rows: {before.sum()} before {boundary:%Y-%m-%d %H:%M} have a forecast and an "
            "actual for every series. Give a longer history."
        )
    limits = glitch_limits(
        forecast[before].to_numpy(), errors[before].to_numpy(), directions.generation
    )
    if rules.keep_glitches:
        limits = np.full_like(limits, np.inf)
    return limits, times[~find_glitches(forecast, errors, limits).any(axis=1)]


def _preprocessor(
    history: History, directions: Directions, method: Method, rules: Rules, boundary: pd.Timestamp
) -> Preprocessor:
    limits, times = screen(history, directions, rules, boundary)
    forecasts = method.forecasts_quantiles
    if not forecasts and not method.measures_all_rows:
        times = times[times < boundary]
    scales = Scales.measure(
        *(side.loc[times].to_numpy() for side in (history.forecast, history.errors))
    )
    recent = method.recent_errors and (forecasts or method.encoder is not None)
    features = history.features.loc[times]
    if method.encoder is None and not (forecasts and method.new_forecaster().reads_features):
        if len(features.columns):
            log.info(f"{method.name} makes no use of the features.")
        features = features.iloc[:, :0]
    if len(empty := features.columns[features.isna().all()]):
        raise InputError(
            f"The features {listed(empty)} have no value in the training rows, which end at "
            f"{times[-1]:%Y-%m-%d %H:%M} UTC. Give their history, or leave them out."
        )
    sizes = {"mean": features.mean(), "deviation": features.std(ddof=0).replace(0.0, 1.0)}
    timing = rules.timing(history)
    return Preprocessor(history.series, timing, scales, limits, recent, pd.DataFrame(sizes).T)


def _check_rows(rows: Intervals, boundary: pd.Timestamp) -> None:
    train, series = int((rows.times < boundary).sum()), rows.errors.shape[1]
    if train <= series or len(rows) - train < 2:
        raise InputError(
            f"Too few rows: {train} to train on and {len(rows) - train} to tune on, for "
            f"{series} series. Give a longer history."
        )


def _forecast(
    preprocessor: Preprocessor,
    history: History,
    rows: Intervals,
    method: Method,
    directions: Tensor,
    rules: Rules,
    seed: int,
) -> tuple[Preprocessor, Intervals]:
    """Fit the forecaster of quantiles on all rows, and give each its forecast out of sample."""
    forecaster = method.new_forecaster()
    preprocessor = replace(preprocessor, forecaster=forecaster)
    record = preprocessor.record(history, rows.times, preprocessor.recent_errors)
    places = record.times.get_indexer(rows.times)
    found = forecaster.fit(record, places, rows.errors.numpy(), directions.numpy(), rules.tau, seed)
    context = replace(rows.context, quantiles=torch.from_numpy(np.stack(found, axis=1)))
    return preprocessor, replace(rows, context=context)
