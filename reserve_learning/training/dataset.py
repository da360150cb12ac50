"""A history and a program as rows to fit on, and the model that fitted sets make with them."""

import copy
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times, split_times
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.file.write import digest
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.model import ReserveModel, Time, first_time
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.model.preprocessor import Preprocessor, with_series
from reserve_learning.model.rules import Rules
from reserve_learning.sets.family import Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.polytope import forecast_directions
from reserve_learning.training.method import Method
from reserve_learning.training.samples import Sample

log = logging.getLogger(__name__)

#: The held-out curve of each stage.
Curves = dict[str, dict[str, Any]]

_MOST_ENCODER_OUTPUTS = 20_000


class Dataset:
    """What all methods share in a fit. It needs no Lightning, and nor do those that train nothing.

    The arguments are those of ``ReserveDataModule``.
    """

    def __init__(
        self,
        history: History,
        program: RobustProgram,
        *,
        seed: int = 0,
        tune_start: Time = None,
        window: int | None = None,
        recent_errors: bool = True,
        **rules: Any,
    ) -> None:
        if not isinstance(history, History):
            raise InputError(
                f"Expected a History, not a {type(history).__name__}. "
                "Wrap DataFrames as rl.History(forecast, actual)."
            )
        if not isinstance(recent_errors, bool):
            raise InputError(f"recent_errors is {recent_errors!r}, but must be true or false.")
        self.seed, self.window, self.recent_errors = check_seed(seed), window, recent_errors
        self.pipeline = Pipeline.of(program, Rules.from_settings(rules), history)
        self.history = with_series(history, self.pipeline.program.series)
        self.times = complete_times(self.history)
        self.tune_start = (
            first_time(self.history, tune_start)
            if tune_start
            else split_times(self.times, [0.75, 0.25])[0]
        )
        self._require_rows(self.times)
        self._read: dict[str, Rows] = {}
        if window is not None:
            self.window = self.preprocessor.window  # which checks it
        history.check_reading(self.pipeline.timing)

    @cached_property
    def key(self) -> str:
        """Equal for two datasets only if each method would read them alike."""
        history, pipeline = self.history, self.pipeline
        tables = history.forecast, history.actual, history.features
        arrays = [each.to_numpy(float) for each in tables] + [tables[0].index.as_unit("ns").asi8]
        if (sharing := pipeline.directions.sharing) is not None:
            arrays += sharing.saved()[1].values()
        names = [history.series, list(history.features), history.timezone]
        settings = json.dumps(
            [names, self.tune_start, self.seed, pipeline.rules.settings()], default=str
        )
        tensors = (torch.from_numpy(np.array(each, order="C")) for each in arrays)
        return digest(settings, pipeline.directions.matrix, *tensors)

    @cached_property
    def preprocessor(self) -> Preprocessor:
        """How a network of the user's own reads the history."""
        return self._measured(recent_errors=self.recent_errors, window=self.window)

    @cached_property
    def own_rows(self) -> "Rows":
        """The rows as that network gets them."""
        return self._rows(self.preprocessor, None, self.pipeline)

    def adapted(self, method: Method) -> Method:
        """The method, with the inputs that its encoder will get."""
        if method.encoder is None:
            return replace(method, window=None)
        method = replace(method, window=self.window if method.window is None else method.window)
        if isinstance(method.encoder, nn.Module) and self.recent_errors > method.recent_errors:
            # It may have been built for feature_names, which include the recent errors.
            kinds = [kind for kind, _ in self.preprocessor.feature_groups]
            fewer = len(kinds) - kinds.count("recent errors")
            if not _encodes(method, fewer) and _encodes(method, len(kinds)):
                log.info(f"{method.name}: the encoder is built for recent errors, so it gets them.")
                return replace(method, recent_errors=True)
        return method

    def rows(self, method: Method) -> "Rows":
        """The rows as an adapted method reads them. Methods that read alike share them."""
        forecasts, encodes = method.forecasts_quantiles, method.encoder is not None
        options = {
            "recent_errors": method.recent_errors and (forecasts or encodes),
            "reads_features": encodes or (forecasts and method.new_forecaster().reads_features),
            "scales_all_rows": forecasts or method.measures_all_rows,
            "window": method.window,
        }
        key = repr((options, forecasts and method.quantiles, method.ties))
        if key not in self._read:
            if len(self.history.features.columns) and not options["reads_features"]:
                log.info(f"{method.name} makes no use of the features.")
            pipeline = self.pipeline if method.ties else self.pipeline.alone()
            forecasting = method if forecasts else None
            self._read[key] = self._rows(self._measured(**options), forecasting, pipeline)
        return self._read[key]

    def model_of(self, net: nn.Module, name: str) -> ReserveModel:
        """See ``ReserveModel.from_module``."""
        if not isinstance(net, nn.Module):
            raise InputError(f"The network is a {type(net).__name__}, not a torch module.")
        rows, sets = self.own_rows, SetModel.of_module(copy.deepcopy(net))
        _check_network(frozen(sets), rows.train[:2], self.pipeline.directions.matrix)
        method = Method(name, {"module": type(net).__qualname__}, window=self.window)
        return rows.model(replace(method, recent_errors=self.recent_errors), sets, {})

    def _require_rows(self, times: pd.DatetimeIndex) -> None:
        train, series = int((times < self.tune_start).sum()), len(self.history.series)
        if train <= series or len(times) - train < 2:
            raise InputError(
                f"Too few rows: {train} to train on and {len(times) - train} to tune on, for "
                f"{series} series. Give a longer history."
            )

    def _measured(self, **options: Any) -> Preprocessor:
        rules, generation = self.pipeline.rules, self.pipeline.directions.generation
        return Preprocessor.fit(self.history, rules, generation, self.tune_start, **options)

    def _rows(
        self, preprocessor: Preprocessor, forecasting: Method | None, pipeline: Pipeline
    ) -> "Rows":
        rows = preprocessor.intervals(self.history)
        rows = rows[rows.known]
        self._require_rows(rows.times)
        along = None
        if forecasting is not None:
            directions = self.pipeline.directions
            along = forecast_directions(directions.matrix, torch.tensor(directions.zonal))
            preprocessor = replace(preprocessor, forecaster=forecasting.new_forecaster())
            rows = self._forecast(preprocessor, rows, along)
        pipeline = pipeline.fitted(rows)
        parts = rows.between(None, self.tune_start), rows.between(self.tune_start)
        samples = (Sample.of(part, pipeline) for part in parts)
        return Rows(self, pipeline, preprocessor, along, rows, *samples)

    def _forecast(self, preprocessor: Preprocessor, rows: Intervals, along: Tensor) -> Intervals:
        """Fit the forecaster of quantiles on all rows, and give each its forecast out of sample."""
        assert preprocessor.forecaster is not None
        record = preprocessor.record(self.history, rows.times, preprocessor.recent_errors)
        places, tau = record.times.get_indexer(rows.times), self.pipeline.rules.tau
        with seeded(self.seed):
            found = preprocessor.forecaster.fit(
                record, places, rows.errors.numpy(), along.numpy(), tau, self.seed
            )
        quantiles = torch.from_numpy(np.stack(found, axis=1))
        return replace(rows, context=replace(rows.context, quantiles=quantiles))


@dataclass(frozen=True, eq=False)
class Rows:
    """A dataset as one method reads it.

    Attributes:
        forecast_directions: (P, d) those of the contexts' quantiles, if they have any.
        intervals: All that have an error.
        train, tune: Those before the dataset's ``tune_start``, and the others.
    """

    dataset: Dataset
    pipeline: Pipeline
    preprocessor: Preprocessor
    forecast_directions: Tensor | None
    intervals: Intervals
    train: Sample
    tune: Sample

    @cached_property
    def remembering(self) -> Preprocessor:
        """The preprocessor, ready for the intervals that follow the history."""
        return self.preprocessor.remembering(self.dataset.history)

    def scored(self, method: Method) -> Sample:
        """The rows that the quantile is taken over in training."""
        return self.tune if method.quantile_on == "tune" else self.train

    def held_out(self, method: Method) -> Sample:
        """The other rows, whose errors take no gradient."""
        return self.train if method.quantile_on == "tune" else self.tune

    def start(self, method: Method) -> SetModel:
        """The method's family, at the parameters that it starts from."""
        rows = self.intervals if method.measures_all_rows else self.train
        directions, tau = self.pipeline.directions.matrix, self.pipeline.rules.tau
        series = self.dataset.history.series
        evidence = Evidence(
            rows.errors, rows.context, directions, tau, series, self.forecast_directions
        )
        with seeded(self.dataset.seed):
            family = method.new_family()
            sets = SetModel(family, family.start(evidence).detach())
        if method.objective is not None:
            _check_trainable(method, sets)
        return sets

    def attach_encoder(self, sets: SetModel, method: Method, in_place: bool) -> None:
        """Give ``sets`` the method's encoder: a new one, or the very module that it holds."""
        features = self.train.context[:2].features
        with seeded(self.dataset.seed):
            encoder: Any = method.encoder if in_place else method.new_encoder(features.shape[-1])
            sets.attach(encoder, features)

    def model(
        self,
        method: Method,
        sets: SetModel,
        curves: Curves,
        seen: tuple[pd.Timestamp, ...] = (),
    ) -> ReserveModel:
        """With a copy of ``sets``, and no radius yet.

        Args:
            seen: The first and last interval of any other history that the sets have learned.
        """
        dataset, pipeline, rows, sets = self.dataset, self.pipeline, self.intervals, frozen(sets)
        if sets.encoder is not None and cast(Tensor, sets.encoder[-1].weight).any():
            # The encoder has learned the other rows, so their scores are no longer out of sample.
            ends = (None, dataset.tune_start), (dataset.tune_start, None)
            rows = rows.between(*ends[method.quantile_on == "train"])
        tensors = [
            each
            for part in (self.train, self.tune)
            for each in (part.errors, _features(part.context))
        ]
        provenance = {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {name: version(name) for name in ("reserve-learning", "torch", "highspy")},
            "seed": dataset.seed,
            "train_rows": len(self.train),
            "tune_rows": len(self.tune),
            "data_sha256": digest(*tensors),
            "reading": dataset.history.reading,
            "curves": curves,
        }
        ends = (dataset.times[0], dataset.times[-1], *seen)
        return ReserveModel(
            method.settings(),
            sets,
            pipeline.directions,
            self.remembering,
            pipeline.rules,
            pipeline.summary(sets, self.preprocessor, dataset.history, rows),
            (min(ends), max(ends)),
            provenance,
        )


def check_seed(seed: object) -> int:
    """Return the seed, if it is one."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed!r}, but must be a whole number of at least 0.")
    return int(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's generator for the CPU, then give it back as it was."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(state)


def frozen(sets: SetModel) -> SetModel:
    """A copy for use. In float64, a requirement does not depend on the other rows of its batch."""
    return copy.deepcopy(sets).cpu().double().eval().requires_grad_(False)


def take_over(sets: SetModel, trained: SetModel) -> None:
    """Copy the parameters of ``trained``. What the family has measured stays that of ``sets``."""
    measured = {f"family.{name}" for name, _ in trained.family.named_buffers()}
    state = {
        name: each
        for name, each in trained.state_dict().items()
        if name not in measured and (sets.encoder is not None or not name.startswith("encoder."))
    }
    own = sets.state_dict()
    if type(trained.family) is not type(sets.family) or any(
        name not in own or own[name].shape != each.shape for name, each in state.items()
    ):
        raise InputError(
            "The weights of start do not fit this method on these data. Give it the same family, "
            "program, features and encoder; for a new encoder, start from a module that has none."
        )
    sets.load_state_dict(state, strict=False)


def _check_trainable(method: Method, sets: SetModel) -> None:
    if not len(sets.static):
        raise InputError(
            f"The family of {method.name} has no parameters to train. Set method.objective=null."
        )
    outputs = sets.family.change_size(sets.static)
    if method.encoder is not None and outputs > _MOST_ENCODER_OUTPUTS:
        raise InputError(
            f"The encoder of {method.name} would have to give {outputs:,} parameters for each "
            f"interval; the limit is {_MOST_ENCODER_OUTPUTS:,}. Use contextual_polytope, whose "
            "encoder does not grow with the program."
        )


def _encodes(method: Method, inputs: int) -> bool:
    """Whether the method's encoder takes so many features."""
    shape = (2, inputs) if method.window is None else (2, method.window, inputs)
    try:
        with seeded(0):
            method.new_encoder(inputs).float().eval()(torch.zeros(shape, dtype=torch.float32))
    except Exception:  # a module may refuse in any way
        return False
    return True


def _features(context: Any) -> Tensor:
    """Under a window, those of each interval once."""
    return context.table if hasattr(context, "table") else context.features


def _check_network(sets: SetModel, rows: Sample, directions: Tensor) -> None:
    shape = tuple(rows.context.features.shape)
    try:
        found = sets(rows.context)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"The network fails on float64 features of shape {shape}: {error}. Build it for the "
            "data's feature_names and window."
        ) from error
    try:
        fits = found.score(rows.errors).shape == shape[:1]
        fits &= found.margins(directions, 1.0).shape[:-1] in ((), shape[:1])
    except RuntimeError:
        fits = False
    if not fits:
        raise InputError(
            f"The network must give one set, or one for each row, over the {directions.shape[1]} "
            "series of the program. Check the shape of its output."
        )
