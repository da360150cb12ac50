"""From a history to tensors: the one path that fitting, calibration and use all take."""

import logging
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.errors import InputError, warn
from reserve_learning.history.features import (
    WINDOW,
    Scales,
    forecast_features,
    local_times,
    recent_features,
)
from reserve_learning.history.glitches import describe_glitches, find_glitches
from reserve_learning.history.history import History
from reserve_learning.history.record import Record
from reserve_learning.history.timing import Timing
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.names import counted, listed, match_names
from reserve_learning.sets.family import Context
from reserve_learning.sets.quantiles.base import QuantileForecaster

log = logging.getLogger(__name__)

_CALENDAR_FEATURES = 5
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
    """

    series: tuple[str, ...]
    timing: Timing
    scales: Scales
    glitch_limits: NDArray[np.float64]
    recent_errors: bool
    features: pd.DataFrame = field(default_factory=pd.DataFrame)
    forecaster: QuantileForecaster | None = None
    memory: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def step(self) -> pd.Timedelta:
        """The length of an interval."""
        return self.timing.step

    @property
    def lookback(self) -> pd.Timedelta:
        """How far before an interval the rows lie that its context can depend on."""
        window = WINDOW if self.forecaster is None else max(WINDOW, self.forecaster.window)
        return window + self.timing.longest_lag

    @property
    def encoder_inputs(self) -> int:
        """How many features an encoder gets."""
        by_series = 4 if self.recent_errors else 1
        return len(self.series) * by_series + _CALENDAR_FEATURES + len(self.features.columns)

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
        names += ["forecast", "features"] * (self.forecaster is not None)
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
        values = filled.loc[times].to_numpy()
        values = self.scales.clip(np.where(np.isnan(values), self.scales.forecast_mean, values))
        local = local_times(times, self.timing.timezone)
        features = [forecast_features(values, local, self.scales)]
        informed = np.ones(len(times), dtype=bool)
        if self.recent_errors:
            past = self._remembered("errors", errors) if recent else errors[:0]
            statistics, informed = recent_features(self.timing.last_known(times), past, self.scales)
            features.append(statistics)
        if len(self.features.columns):
            features.append(self._standard_features(history, times, quiet=only is not None))
        hour = torch.tensor(local.hour.to_numpy(), dtype=torch.int64)
        quantiles = self._quantiles(history, times, informed & recent)
        context = Context(_tensor(np.hstack(features)), _tensor(values), hour, quantiles)
        own = errors.loc[times].to_numpy(copy=True)
        own[np.isnan(own).any(1)] = np.nan
        flagged = glitches.loc[times].any(axis=1).to_numpy()
        return Intervals(forecast, _tensor(own), context, informed, flagged)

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

    def _standard_features(
        self, history: History, times: pd.DatetimeIndex, quiet: bool
    ) -> NDArray[np.float64]:
        table = self._features(history).loc[times]
        if not quiet and table.isna().any(axis=None):
            gaps = table.isna().any(axis=1)
            warn(
                f"The features {listed(table.columns[table.isna().any()])} are missing in "
                f"{counted(int(gaps.sum()), 'interval')}, the first at "
                f"{gaps.idxmax():%Y-%m-%d %H:%M} UTC. Their means in training stand in, and the "
                "stated reliability may not hold there."
            )
        standard = (table - self.features.loc["mean"]) / self.features.loc["deviation"]
        return np.asarray(standard.fillna(0.0).clip(-10, 10))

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
