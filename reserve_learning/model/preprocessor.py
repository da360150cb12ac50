"""From a history to tensors: the one path that fitting, calibration and use all take."""

import logging
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.history.features import (
    WINDOW,
    Scales,
    forecast_features,
    local_times,
    recent_features,
)
from reserve_learning.history.glitches import describe_glitches, find_glitches
from reserve_learning.history.history import History
from reserve_learning.sets.family import Context

log = logging.getLogger(__name__)

_CALENDAR_FEATURES = 5  # they stand between the forecasts and the recent errors
_MANY_GLITCHES = 0.01  # of the rows; more could change a verdict on reliability


@dataclass(frozen=True, eq=False)
class Intervals:
    """The n intervals of a history that have a forecast.

    Attributes:
        forecast: As given, NaN for gaps. The context has them filled in.
        errors: (n, d), NaN throughout a row that has a gap or a glitch.
        informed: (n,) whether the recent errors that the context needs were on record.
        glitches: (n,) whether the row has one.
    """

    forecast: pd.DataFrame
    errors: Tensor
    context: Context
    informed: NDArray[np.bool_]
    glitches: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.forecast)

    def __getitem__(self, rows: NDArray[Any] | slice) -> Self:
        mask = rows if isinstance(rows, slice) else torch.from_numpy(rows)
        return type(self)(
            self.forecast.iloc[rows],
            self.errors[mask],
            self.context[mask],
            self.informed[rows],
            self.glitches[rows],
        )

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each interval, in UTC."""
        return self.forecast.index

    @property
    def known(self) -> NDArray[np.bool_]:
        """Which rows have an error."""
        return ~self.errors[:, 0].isnan().numpy()


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """How one model reads a history.

    Attributes:
        timezone: Of the calendar features.
        glitch_limits: (2, d), as from ``glitch_limits``.
        delay: How long after an interval's end its actual may be used.
        recent_errors: Whether the features include statistics of recent errors.
        memory: The last errors that the model has seen, which the next intervals' features need.
    """

    series: tuple[str, ...]
    step: pd.Timedelta
    timezone: str
    scales: Scales
    glitch_limits: NDArray[np.float64]
    delay: pd.Timedelta
    recent_errors: bool
    memory: pd.DataFrame

    @property
    def lag(self) -> pd.Timedelta:
        """The delay, counted from an interval's start."""
        return self.delay + self.step

    @property
    def features(self) -> int:
        """How many features an encoder gets."""
        return len(self.series) * (4 if self.recent_errors else 1) + _CALENDAR_FEATURES

    def conform(self, history: History) -> History:
        """The history with the model's series, in its order and at its step."""
        history = with_series(history, self.series)
        # Sparse forecasts are fine; errors averaged over a longer step would be too small.
        sparse = history.step > self.step and (len(history) == 1 or not _has_actuals(history))
        return history if sparse else history.resample(self.step)

    def intervals(self, history: History) -> Intervals:
        """Read a history that has been through ``conform``."""
        errors, glitches = self._errors(history)
        if glitches.any(axis=None):
            said, share = describe_glitches(glitches, history), glitches.any(axis=1).mean()
            if share > _MANY_GLITCHES:
                said = f"{said} They are {share:.0%} of the rows, so check the data and its units."
                warnings.warn(said, ReserveWarning, stacklevel=3)
            else:
                log.info(said)
        rows = history.forecast.notna().any(axis=1).to_numpy()
        forecast = history.forecast[rows]
        times, local = forecast.index, local_times(forecast.index, self.timezone)
        filled = forecast.interpolate("time", limit_direction="both").to_numpy()
        filled = self.scales.clip(np.where(np.isnan(filled), self.scales.forecast_mean, filled))
        features = forecast_features(filled, local, self.scales)
        informed = np.ones(len(times), dtype=bool)
        if self.recent_errors:
            record = errors.combine_first(self.memory)[list(self.series)]
            recent, informed = recent_features(times, record, self.lag, self.scales)
            features = np.hstack([features, recent])
        values = errors[rows].to_numpy(copy=True)
        values[np.isnan(values).any(1)] = np.nan
        hour = torch.tensor(local.hour.to_numpy(), dtype=torch.int64)
        context = Context(_tensor(features), _tensor(filled), hour)
        flagged = glitches[rows].any(axis=1).to_numpy()
        return Intervals(forecast, _tensor(values), context, informed, flagged)

    def blind(self, seen: Intervals) -> Intervals:
        """The same rows as they would be with no recent errors on record."""
        features = seen.context.features.clone()
        features[:, len(self.series) + _CALENDAR_FEATURES :] = 0
        return replace(seen, context=replace(seen.context, features=features))

    def remembering(self, history: History) -> Self:
        """An preprocessor that also knows the errors at the end of ``history``."""
        if not self.recent_errors:
            return self
        record = self._errors(history)[0].combine_first(self.memory).dropna(how="all")
        kept = record.index >= record.index.max() - WINDOW - self.lag
        return replace(self, memory=record.loc[kept, list(self.series)])

    def _errors(self, history: History) -> tuple[pd.DataFrame, pd.DataFrame]:
        errors = history.errors
        glitches = find_glitches(history.forecast, errors, self.glitch_limits) & errors.notna()
        return errors.mask(glitches), glitches


def with_series(history: History, series: tuple[str, ...]) -> History:
    """The history with these series, in this order."""
    if not isinstance(history, History):
        raise InputError(
            f"Expected a History, not a {type(history).__name__}. "
            "Wrap DataFrames as rl.History(forecast, actual)."
        )
    return history if history.series == series else history.select(series)


def _has_actuals(history: History) -> bool:
    return bool(history.actual.notna().any(axis=None))


def _tensor(values: NDArray[np.float64]) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values))
