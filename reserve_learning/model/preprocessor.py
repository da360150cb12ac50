"""From a history to tensors: the one path that fitting, calibration and use all take."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.errors import InputError, warn
from reserve_learning.history.features import (
    CALENDAR,
    RECENT,
    WINDOW,
    Scales,
    forecast_features,
    local_times,
    recent_features,
)
from reserve_learning.history.glitches import describe_glitches, find_glitches, glitch_limits
from reserve_learning.history.history import History
from reserve_learning.history.record import Record
from reserve_learning.history.splits import complete_times
from reserve_learning.history.timing import Timing
from reserve_learning.model.intervals import Intervals, WindowedContext
from reserve_learning.model.rules import Rules
from reserve_learning.names import counted, listed, match_names
from reserve_learning.sets.family import Context
from reserve_learning.sets.quantiles.base import QuantileForecaster

log = logging.getLogger(__name__)

_HELD = pd.Timedelta(days=1)  # how long a window's forecast stands in for a missing one
_MANY_GLITCHES = 0.01  # of the rows


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """How one model reads a history.

    Attributes:
        glitch_limits: (4, d), as from ``glitch_limits``.
        recent_errors: Whether a context may depend on known errors.
        features: The ``mean`` and ``deviation`` of each further input, by name.
        forecaster: Gives a context its quantiles, if the model stands on them.
        memory: The last ``errors``, ``forecast`` and ``features`` that the model has seen, as far
            as the next intervals' contexts need them.
        window: How many intervals' features a context holds; None for its own, with no such axis.
    """

    series: tuple[str, ...]
    timing: Timing
    scales: Scales
    glitch_limits: NDArray[np.float64]
    recent_errors: bool
    features: pd.DataFrame = field(default_factory=pd.DataFrame)
    forecaster: QuantileForecaster | None = None
    memory: dict[str, pd.DataFrame] = field(default_factory=dict)
    window: int | None = None

    @classmethod
    def fit(
        cls,
        history: History,
        rules: Rules,
        generation: NDArray[np.bool_],
        tune_start: pd.Timestamp,
        *,
        recent_errors: bool = True,
        reads_features: bool = True,
        scales_all_rows: bool = False,
        window: int | None = None,
    ) -> Self:
        """Measure the feed and the size of each input on the rows before ``tune_start``.

        Args:
            history: With the program's series, as from ``with_series``.
            generation: (d,) which series are generation.
            reads_features: Whether the history's features are inputs.
            scales_all_rows: Measure the sizes on the tuning rows too, as nothing is held out.
        """
        limits = _measure_feed(history, rules, generation, tune_start)
        times = _sound(history, limits)
        times = times if scales_all_rows else times[times < tune_start]
        scales = Scales.measure(
            *(side.loc[times].to_numpy() for side in (history.forecast, history.errors))
        )
        features = history.features.loc[times].iloc[:, : None if reads_features else 0]
        if len(empty := features.columns[features.isna().all()]):
            raise InputError(
                f"The features {listed(empty)} have no value in the training rows, which end at "
                f"{times[-1]:%Y-%m-%d %H:%M} UTC. Give their history, or leave them out."
            )
        sizes = {"mean": features.mean(), "deviation": features.std(ddof=0).replace(0.0, 1.0)}
        return cls(
            history.series,
            rules.timing(history),
            scales,
            limits,
            recent_errors,
            pd.DataFrame(sizes).T,
            window=_check_window(window, len(times)),
        )

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Plain values and arrays for a model file's header and tensors, but for the forecaster."""
        arrays = {f"scales.{name}": each for name, each in asdict(self.scales).items()}
        arrays["glitch_limits"] = self.glitch_limits
        for name, table in self.memory.items():
            arrays[f"memory.{name}.times"] = table.index.as_unit("ns").asi8
            arrays[f"memory.{name}.values"] = table.to_numpy(float)
        header = {
            "series": list(self.series),
            "step": self.step.isoformat(),
            "delay": self.timing.delay.isoformat(),
            "timezone": self.timing.timezone,
            "recent_errors": self.recent_errors,
            "features": self.features.to_dict(),
            "memory": list(self.memory),
            "window": self.window,
        }
        return header, arrays

    @classmethod
    def restored(
        cls,
        header: Mapping[str, Any],
        arrays: Mapping[str, Any],
        rules: Rules,
        forecaster: QuantileForecaster | None = None,
    ) -> Self:
        """From what ``saved`` gave, now or in format 2. Other keys are ignored."""
        step, delay = pd.Timedelta(header["step"]), pd.Timedelta(header["delay"])
        series, features = tuple(header["series"]), pd.DataFrame(header["features"])
        memory = {
            name: pd.DataFrame(
                np.asarray(arrays[f"memory.{name}.values"]),
                pd.to_datetime(np.asarray(arrays[f"memory.{name}.times"]), utc=True).rename("time"),
                list(features if name == "features" else series),
            )
            for name in header["memory"]
        }
        return cls(
            series,
            Timing(step, header["timezone"], delay, rules.gate, rules.block_hours),
            Scales(*(np.asarray(arrays[f"scales.{each.name}"]) for each in fields(Scales))),
            np.asarray(arrays["glitch_limits"]),
            header["recent_errors"],
            features,
            forecaster,
            memory,
            header.get("window"),
        )

    @property
    def step(self) -> pd.Timedelta:
        """The length of an interval."""
        return self.timing.step

    @property
    def lookback(self) -> pd.Timedelta:
        """How far before an interval the rows lie that its context can depend on."""
        past = WINDOW if self.forecaster is None else max(WINDOW, self.forecaster.window)
        return past + self.timing.longest_lag + ((self.window or 1) - 1) * self.step

    @property
    def feature_groups(self) -> list[tuple[str, str]]:
        """For each of an encoder's inputs, in order, its kind and what it is of."""
        recent = [f"{name}, {each}" for each in RECENT for name in self.series]
        return [
            *(("forecast", name) for name in self.series),
            *(("calendar", name) for name in CALENDAR),
            *(("recent errors", name) for name in recent * self.recent_errors),
            *(("feature", str(name)) for name in self.features.columns),
        ]

    @property
    def feature_names(self) -> list[str]:
        """The names of an encoder's inputs, in order, such as ``forecast: wind``."""
        return [f"{kind}: {name}" for kind, name in self.feature_groups]

    @property
    def encoder_inputs(self) -> int:
        """How many features an encoder gets."""
        return len(self.feature_groups)

    def conform(self, history: History) -> History:
        """The history with the model's series, in its order and at its step."""
        history = with_series(history, self.series)
        # Sparse forecasts are fine; errors averaged over a longer step would be too small.
        sparse = history.step > self.step and (len(history) == 1 or not _has_actuals(history))
        if self.forecaster is not None and len(history) > 1 and history.step % self.step:
            sparse = False  # a forecaster finds its rows by counting steps
        return history if sparse else history.resample(self.step)

    def intervals(self, history: History, start: pd.Timestamp | None = None) -> Intervals:
        """Read a history that has been through ``conform``.

        Args:
            start: Rows before its block serve only as the record of recent errors.
        """
        return self._read(history, start, self.recent_errors)

    def at(self, history: History, times: pd.DatetimeIndex) -> Intervals:
        """Only the rows at ``times``, with no note on them."""
        return self._read(history, times[0], self.recent_errors, only=times)

    def without_recent_errors(self, history: History, times: pd.DatetimeIndex) -> Intervals:
        """The rows at ``times``, as they would be with no actuals on record."""
        return self._read(history, times[0], recent=False, only=times)

    def record(self, history: History, times: pd.DatetimeIndex, recent: bool) -> Record:
        """What a forecaster needs for the intervals at ``times``."""
        tables = self._with_memory(history)
        first = max(times[0] - self.lookback, min(each.index[0] for each in tables.values()))
        count = (times[-1] - first) // self.step + 1
        grid = pd.date_range(end=times[-1], periods=count, freq=self.step)
        forecast, errors, features = (
            tables[name].reindex(grid).to_numpy(float, copy=True)
            for name in ("forecast", "errors", "features")
        )
        errors[np.isnan(errors).any(1) | (not recent)] = np.nan
        known = grid.searchsorted(self.timing.last_known(grid), "right").astype(np.int64)
        local = local_times(grid, self.timing.timezone)
        return Record(grid, local, self.step, self.scales.clip(forecast), errors, features, known)

    def remembering(self, history: History) -> Self:
        """A preprocessor that also knows the rows at the end of ``history``."""
        names = ["errors"] * self.recent_errors
        names += ["forecast", "features"] * (self.forecaster is not None or bool(self.window))
        tables = self._with_memory(history)
        last = tables["errors"].dropna(how="all").index.max()
        return replace(self, memory={name: tables[name][last - self.lookback :] for name in names})

    def _read(
        self,
        history: History,
        start: pd.Timestamp | None,
        recent: bool,
        only: pd.DatetimeIndex | None = None,
    ) -> Intervals:
        errors, glitches = self._errors(history)
        forecast = history.forecast.dropna(how="all")
        filled = forecast.interpolate("time", limit_direction="both")
        if only is not None:
            forecast = forecast.loc[only]
        elif start is not None:
            forecast = forecast[self.timing.block_starts(pd.DatetimeIndex([start]))[0] :]
        times = forecast.index
        if only is None:
            _report_glitches(glitches[start:], history)
            _warn_of_gaps(self._features(history).loc[times])
        values = self._bounded(filled.loc[times])
        past = self._remembered("errors", errors) if recent else errors[:0]
        features, informed = self._inputs(times, values, past, self._features(history))
        hour = torch.tensor(local_times(times, self.timing.timezone).hour.to_numpy(np.int64))
        quantiles = self._quantiles(history, times, informed & recent)
        context = Context(features, _tensor(values), hour, quantiles)
        if self.window is not None:
            context = self._windowed(context, history, times, past, self.window)
        own = errors.loc[times].to_numpy(copy=True)
        own[np.isnan(own).any(1)] = np.nan
        flagged = glitches.loc[times].any(axis=1).to_numpy()
        return Intervals(forecast, _tensor(own), context, informed, flagged)

    def _bounded(self, forecast: pd.DataFrame) -> NDArray[np.float64]:
        values = forecast.to_numpy()
        return self.scales.clip(np.where(np.isnan(values), self.scales.forecast_mean, values))

    def _inputs(
        self,
        times: pd.DatetimeIndex,
        forecast: NDArray[np.float64],
        errors: pd.DataFrame,
        features: pd.DataFrame,
    ) -> tuple[Tensor, NDArray[np.bool_]]:
        """The (n, c) inputs of an encoder, and whether each row has its recent errors."""
        parts = [forecast_features(forecast, local_times(times, self.timing.timezone), self.scales)]
        informed = np.ones(len(times), dtype=bool)
        if self.recent_errors:
            recent, informed = recent_features(self.timing.last_known(times), errors, self.scales)
            parts.append(recent)
        if len(self.features.columns):
            mean, deviation = self.features.loc["mean"], self.features.loc["deviation"]
            standard = (features.reindex(times) - mean) / deviation
            parts.append(standard.fillna(0.0).clip(-10, 10).to_numpy())
        return _tensor(np.hstack(parts)), informed

    def _windowed(
        self,
        context: Context,
        history: History,
        times: pd.DatetimeIndex,
        errors: pd.DataFrame,
        window: int,
    ) -> WindowedContext:
        """Each step of a window has the inputs of its own gate, which is no later than the last."""
        forecast = self._remembered("forecast", history.forecast).dropna(how="all")
        # Interpolation would draw on forecasts from after the window.
        held = forecast.apply(
            lambda each: each.dropna().reindex(forecast.index, method="ffill", tolerance=_HELD)
        )
        features = self._remembered("features", self._features(history))
        table, _ = self._inputs(held.index, self._bounded(held), errors, features)
        steps, ends = (each.as_unit("ns").asi8 // self.step.value for each in (held.index, times))
        return WindowedContext(
            context.forecast,
            context.hour,
            context.quantiles,
            table=table,
            steps=torch.tensor(steps),
            ends=torch.tensor(ends),
            window=window,
        )

    def _quantiles(
        self, history: History, times: pd.DatetimeIndex, informed: NDArray[np.bool_]
    ) -> Tensor | None:
        if self.forecaster is None or not len(times):
            return None
        parts = []
        for recent in (False, True):
            if len(own := times[informed == recent]):
                record = self.record(history, own, recent)
                parts.append(np.stack(self.forecaster(record, record.times.get_indexer(own)), 1))
        place = np.argsort(np.argsort(informed, kind="stable"))
        return _tensor(np.concatenate(parts)[place])

    def _features(self, history: History) -> pd.DataFrame:
        names = list(self.features.columns)
        pairs = match_names(names, history.features.columns)
        if missing := [name for name in names if name not in pairs]:
            raise InputError(
                f"The model was trained with the features {listed(missing, most=30)}, which these "
                "data lack. Give them with data.features=FILE; a blank cell takes the mean of "
                "training."
            )
        return history.features[[pairs[name] for name in names]].set_axis(names, axis=1)

    def _with_memory(self, history: History) -> dict[str, pd.DataFrame]:
        new = {
            "errors": self._errors(history)[0],
            "forecast": history.forecast,
            "features": self._features(history),
        }
        return {name: self._remembered(name, table) for name, table in new.items()}

    def _remembered(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        old = self.memory.get(name)
        return table if old is None or old.empty else table.combine_first(old)[table.columns]

    def _errors(self, history: History) -> tuple[pd.DataFrame, pd.DataFrame]:
        errors = history.errors
        glitches = find_glitches(history.forecast, errors, self.glitch_limits) & errors.notna()
        return errors.mask(glitches) if glitches.any(axis=None) else errors, glitches


def sound_times(
    history: History, rules: Rules, generation: NDArray[np.bool_], tune_start: pd.Timestamp
) -> pd.DatetimeIndex:
    """The complete rows that a preprocessor which is fitted with these arguments would keep."""
    return _sound(history, _measure_feed(history, rules, generation, tune_start))


def _measure_feed(
    history: History, rules: Rules, generation: NDArray[np.bool_], tune_start: pd.Timestamp
) -> NDArray[np.float64]:
    times = complete_times(history)
    if len(times := times[times < tune_start]) < 2:
        raise InputError(
            f"Too few rows: {len(times)} before {tune_start:%Y-%m-%d %H:%M} have a forecast and an "
            "actual for every series. Give a longer history."
        )
    forecast, errors = history.forecast.loc[times], history.errors.loc[times]
    limits = glitch_limits(forecast.to_numpy(), errors.to_numpy(), generation)
    return np.full_like(limits, np.inf) if rules.keep_glitches else limits


def _sound(history: History, limits: NDArray[np.float64]) -> pd.DatetimeIndex:
    times = complete_times(history)
    found = find_glitches(history.forecast.loc[times], history.errors.loc[times], limits)
    return times[~found.any(axis=1)]


def _check_window(window: object, rows: int) -> int | None:
    if window is None:
        return None
    if (
        isinstance(window, bool)
        or not isinstance(window, int | np.integer)
        or not 0 < window <= rows
    ):
        raise InputError(
            f"window is {window!r}, but must be a whole number of intervals, from 1 to the "
            f"{rows:,} that there are to train on."
        )
    return int(window)


def _warn_of_gaps(features: pd.DataFrame) -> None:
    if (gaps := features.isna().any(axis=1)).any():
        warn(
            f"The features {listed(features.columns[features.isna().any()])} are missing in "
            f"{counted(int(gaps.sum()), 'interval')}, the first at "
            f"{gaps.idxmax():%Y-%m-%d %H:%M} UTC. Their means in training stand in, and the "
            "stated reliability may not hold there."
        )


def with_series(history: History, series: tuple[str, ...]) -> History:
    """The history with these series, in this order."""
    if not isinstance(history, History):
        raise InputError(
            f"Expected a History, not a {type(history).__name__}. "
            "Wrap DataFrames as rl.History(forecast, actual)."
        )
    return history if history.series == series else history.select(series)


def _report_glitches(glitches: pd.DataFrame, history: History) -> None:
    if glitches.any(axis=None):
        said, share = describe_glitches(glitches, history), glitches.any(axis=1).mean()
        if share > _MANY_GLITCHES:
            warn(f"{said} They are {share:.0%} of the rows, so check the data and its units.")
        else:
            log.info(said)


def _has_actuals(history: History) -> bool:
    return bool(history.actual.notna().any(axis=None))


def _tensor(values: NDArray[np.float64]) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values))
