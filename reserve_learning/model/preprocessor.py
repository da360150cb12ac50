"""From a history to tensors: the one path that fitting, calibration and use all take."""

from collections.abc import Iterator, Mapping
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
    Record,
    Scales,
    forecast_features,
    local_times,
    recent_features,
)
from reserve_learning.history.feed import FeedChecks
from reserve_learning.history.findings import NEVER, Replayed, Screening, unsettled
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times
from reserve_learning.history.timing import Timing
from reserve_learning.model.intervals import Intervals, WindowedContext
from reserve_learning.model.rules import Rules
from reserve_learning.names import counted, listed, match_names
from reserve_learning.sets.family import Context
from reserve_learning.sets.quantiles.base import QuantileForecaster

_HELD = pd.Timedelta(days=1)  # how long a window's forecast stands in for a missing one


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """How one model reads a history.

    Attributes:
        feed: None to take every value for real.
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
    feed: FeedChecks | None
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
        feed, times = _screened(history, rules, generation, tune_start)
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
            feed,
            recent_errors,
            pd.DataFrame(sizes).T,
            window=_check_window(window, len(times)),
        )

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Plain values and arrays for a model file's header and tensors, but for the forecaster."""
        arrays = {f"scales.{name}": each for name, each in asdict(self.scales).items()}
        if self.feed is not None:
            arrays |= {f"feed.{name}": each for name, each in self.feed.saved().items()}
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
        scales = Scales(*(np.asarray(arrays[f"scales.{each.name}"]) for each in fields(Scales)))
        errors = memory.get("errors")
        return cls(
            series,
            Timing(step, header["timezone"], delay, rules.gate, rules.block_hours),
            scales,
            None if rules.keep_glitches else _restored_feed(header, arrays, scales, errors),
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
        blank = history.actual.isna().all(axis=None)
        sparse = history.step > self.step and (len(history) == 1 or blank)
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

    def check(self, history: History) -> Screening:
        """What the feed checks find in a history that has been through ``conform``."""
        if self.feed is None:
            return Screening([], pd.DataFrame(NEVER, history.forecast.index, history.series))
        return self.feed(history)

    def record(self, history: History, times: pd.DatetimeIndex, recent: bool) -> Record:
        """What a forecaster needs to be fitted on the intervals at ``times``."""
        past = self._past(history, self.check(history), recent)
        return self._record(past, past.errors_before(None), times)

    def remembering(self, history: History) -> Self:
        """A preprocessor that also knows the rows at the end of ``history``."""
        names = ["errors"] * self.recent_errors
        names += ["forecast", "features"] * (self.forecaster is not None or bool(self.window))
        if not names:
            return self
        past = self._past(history, self.check(history), recent=True)
        tables = vars(past) | {"errors": past.errors_before(None)}
        last = tables["errors"].dropna(how="all").index.max()
        return replace(self, memory={name: tables[name][last - self.lookback :] for name in names})

    def _read(
        self,
        history: History,
        start: pd.Timestamp | None,
        recent: bool,
        only: pd.DatetimeIndex | None = None,
    ) -> Intervals:
        screening = self.check(history)
        past = self._past(history, screening, recent)
        forecast = history.forecast.dropna(how="all")
        filled = forecast.interpolate("time", limit_direction="both")
        if only is not None:
            forecast = forecast.loc[only]
        elif start is not None:
            forecast = forecast[self.timing.block_starts(pd.DatetimeIndex([start]))[0] :]
        times = forecast.index
        if only is None:
            since = start - self.lookback if start is not None and recent else start
            screening.report(history.news if isinstance(history, Replayed) else since)
            _warn_of_gaps(past.features.loc[times])
        values = self._bounded(filled.loc[times])
        features, informed = self._inputs(past, times, values)
        hour = torch.tensor(local_times(times, self.timing.timezone).hour.to_numpy(np.int64))
        quantiles = self._quantiles(past, times, informed & recent)
        context = Context(features, _tensor(values), hour, quantiles)
        if self.window is not None:
            context = self._windowed(context, past, times, self.window)
        errors = _tensor(history.errors.loc[times].to_numpy())
        errors[errors.isnan().any(1)] = torch.nan
        recognised = screening.recognised.loc[times].to_numpy().min(1)
        glitches = recognised < NEVER
        sound = errors.masked_fill(torch.tensor(glitches)[:, None], torch.nan)
        return Intervals(forecast, sound, context, informed, glitches, recognised, errors)

    def _past(self, history: History, screening: Screening, recent: bool) -> "_Past":
        tables = {
            "forecast": history.forecast,
            "features": self._features(history),
            "errors": history.errors,
        }
        for name, old in self.memory.items():
            if not old.empty:
                tables[name] = tables[name].combine_first(old)[tables[name].columns]
        errors = tables.pop("errors")
        recognised = screening.recognised.reindex(errors.index, fill_value=NEVER)
        errors = errors if recent else errors * np.nan
        return _Past(**tables, errors=errors, recognised=recognised.to_numpy())

    def _bounded(self, forecast: pd.DataFrame) -> NDArray[np.float64]:
        values = forecast.to_numpy()
        return self.scales.clip(np.where(np.isnan(values), self.scales.forecast_mean, values))

    def _inputs(
        self, past: "_Past", times: pd.DatetimeIndex, forecast: NDArray[np.float64]
    ) -> tuple[Tensor, NDArray[np.bool_]]:
        """The (n, c) inputs of an encoder, and whether each row has its recent errors."""
        parts = [forecast_features(forecast, local_times(times, self.timing.timezone), self.scales)]
        informed = np.ones(len(times), dtype=bool)
        if self.recent_errors:
            known = self.timing.last_known(times)
            parts.append(np.empty((len(times), len(RECENT) * len(self.series))))
            for rows, errors in past.as_known(known):
                parts[-1][rows], informed[rows] = recent_features(known[rows], errors, self.scales)
        if len(self.features.columns):
            mean, deviation = self.features.loc["mean"], self.features.loc["deviation"]
            standard = (past.features.reindex(times) - mean) / deviation
            parts.append(standard.fillna(0.0).clip(-10, 10).to_numpy())
        return _tensor(np.hstack(parts)), informed

    def _windowed(
        self, context: Context, past: "_Past", times: pd.DatetimeIndex, window: int
    ) -> WindowedContext:
        """Each step of a window has the inputs of its own gate, which is no later than the last."""
        forecast = past.forecast.dropna(how="all")
        # Interpolation would draw on forecasts from after the window.
        held = forecast.apply(
            lambda each: each.dropna().reindex(forecast.index, method="ffill", tolerance=_HELD)
        )
        table, _ = self._inputs(past, held.index, self._bounded(held))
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
        self, past: "_Past", times: pd.DatetimeIndex, informed: NDArray[np.bool_]
    ) -> Tensor | None:
        if self.forecaster is None or not len(times):
            return None
        known = past.as_known(self.timing.last_known(times))
        groups = [(~informed, past.errors[:0]), *((rows & informed, each) for rows, each in known)]
        parts, places = [], []
        for rows, errors in groups:
            if rows.any():
                record = self._record(past, errors, times[rows])
                found = self.forecaster(record, record.times.get_indexer(times[rows]))
                parts.append(np.stack(found, 1))
                places.append(np.flatnonzero(rows))
        return _tensor(np.concatenate(parts)[np.argsort(np.concatenate(places))])

    def _record(self, past: "_Past", known_errors: pd.DataFrame, times: pd.DatetimeIndex) -> Record:
        first = max(times[0] - self.lookback, min(past.forecast.index[0], past.errors.index[0]))
        count = (times[-1] - first) // self.step + 1
        grid = pd.date_range(end=times[-1], periods=count, freq=self.step)
        forecast, errors, features = (
            table.reindex(grid).to_numpy(float, copy=True)
            for table in (past.forecast, known_errors, past.features)
        )
        errors[np.isnan(errors).any(1)] = np.nan
        known = grid.searchsorted(self.timing.last_known(grid), "right").astype(np.int64)
        local = local_times(grid, self.timing.timezone)
        names = self.series, tuple(map(str, self.features.columns))
        clipped = self.scales.clip(forecast)
        return Record(grid, local, self.step, clipped, errors, features, known, *names, forecast)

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


@dataclass(frozen=True, eq=False)
class _Past:
    """A history's tables, joined to those that the model remembers.

    Attributes:
        errors: With their glitches.
        recognised: For each of them, as in ``Screening``.
    """

    forecast: pd.DataFrame
    features: pd.DataFrame
    errors: pd.DataFrame
    recognised: NDArray[np.int64]

    def errors_before(self, end: pd.Timestamp | None) -> pd.DataFrame:
        """Without the glitches that were recognised before ``end``, or ever."""
        glitches = self.recognised < (NEVER if end is None else end.value)
        return self.errors.mask(glitches) if glitches.any() else self.errors

    def as_known(self, last: pd.DatetimeIndex) -> Iterator[tuple[NDArray[np.bool_], pd.DataFrame]]:
        """Group intervals by the errors that passed for sound when theirs were the last known."""
        settled = np.ones(len(last), dtype=bool)
        for start, end in unsettled(self.errors.index, self.recognised):
            if (rows := (last >= start) & (last < end)).any():
                settled &= ~rows
                yield rows, self.errors_before(end)
        yield settled, self.errors_before(None)


def sound_times(
    history: History, rules: Rules, generation: NDArray[np.bool_], tune_start: pd.Timestamp
) -> pd.DatetimeIndex:
    """The complete rows that a preprocessor which is fitted with these arguments would keep."""
    return _screened(history, rules, generation, tune_start)[1]


def _screened(
    history: History, rules: Rules, generation: NDArray[np.bool_], tune_start: pd.Timestamp
) -> tuple[FeedChecks | None, pd.DatetimeIndex]:
    feed, times = FeedChecks.measure(history, generation, tune_start), complete_times(history)
    if rules.keep_glitches:
        return None, times
    return feed, times[~feed(history).left_out.any(axis=1)[times]]


def _restored_feed(
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    scales: Scales,
    errors: pd.DataFrame | None,
) -> FeedChecks:
    if "glitch_limits" not in arrays:
        own = {key[5:]: np.asarray(arrays[key]) for key in arrays if key.startswith("feed.")}
        return FeedChecks.restored(own)
    up = np.array(header["labels"]["kind"]) == "up"
    generation = np.asarray(arrays["directions"])[up].sum(0) < 0
    return FeedChecks.inferred(np.asarray(arrays["glitch_limits"]), scales, generation, errors)


def _check_window(window: Any, rows: int) -> int | None:
    if window is None:
        return None
    whole = isinstance(window, int | np.integer) and not isinstance(window, bool)
    if not whole or not 0 < window <= rows:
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


def _tensor(values: NDArray[np.float64]) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values))
