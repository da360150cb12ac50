"""The context of an interval: its forecasts, its calendar, and errors old enough to be known."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: The longest span of past errors that a feature looks at.
WINDOW = pd.Timedelta(days=7)
_DAY = pd.Timedelta(days=1)
#: The columns of ``forecast_features`` after the series, and the parts of ``recent_features``.
CALENDAR = ("sine of day", "cosine of day", "sine of year", "cosine of year", "weekend")
RECENT = ("week's mean", "week's log deviation", "day's mean less week's")


@dataclass(frozen=True)
class Scales:
    """Each series' size in the training rows, by which features are standardised. All are (d,)."""

    low: Array
    high: Array
    forecast_mean: Array
    forecast_deviation: Array
    error_mean: Array
    error_deviation: Array

    @classmethod
    def measure(cls, forecast: Array, errors: Array) -> Self:
        """From (n, d) training rows."""
        return cls(
            forecast.min(0),
            forecast.max(0),
            forecast.mean(0),
            _deviation(forecast),
            errors.mean(0),
            _deviation(errors),
        )

    def far_outside(self, forecast: Array) -> NDArray[np.bool_]:
        """Which of (n, d) forecasts lie beyond the training range by over a quarter of it."""
        return (forecast < self.low - self._slack) | (forecast > self.high + self._slack)

    def clip(self, forecast: Array) -> Array:
        """Hold forecasts to the edge of ``far_outside``, so that no model extrapolates far."""
        return forecast.clip(self.low - self._slack, self.high + self._slack)

    @property
    def _slack(self) -> Array:
        return 0.25 * np.maximum(self.high - self.low, 0.1 * np.abs(self.high))


@dataclass(frozen=True, eq=False)
class Record:
    """N consecutive intervals on a regular UTC grid. A gap is a row of NaN.

    Attributes:
        times: (N,) the start of each interval, in UTC.
        local: (N,) the same on the local clock, with no time zone.
        step: The length of an interval.
        forecast: (N, d) MW.
        errors: (N, d) actual less forecast, MW. NaN for a gap, a glitch or one not yet known.
        features: (N, f) the user's further inputs, such as weather. f may be 0.
        known: (N,) never falling. Row i may use ``errors[:known[i]]`` and no other error.
        series, feature_names: The names of the columns of ``forecast`` and of ``features``.
        given_forecast: (N, d) ``forecast`` before it was held near the range of training.
    """

    times: pd.DatetimeIndex
    local: pd.DatetimeIndex
    step: pd.Timedelta
    forecast: Array
    errors: Array
    features: Array
    known: NDArray[np.int64]
    series: tuple[str, ...] = ()
    feature_names: tuple[str, ...] = ()
    given_forecast: Array | None = None


def local_times(times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """What the local clock shows at each time."""
    return times.tz_convert(timezone).tz_localize(None)


def forecast_features(forecast: Array, local: pd.DatetimeIndex, scales: Scales) -> Array:
    """(n, d + 5): standardised forecasts, the time of day and of year, and a weekend flag."""
    day = 2 * np.pi * (local.hour + local.minute / 60).to_numpy() / 24
    year = 2 * np.pi * local.dayofyear.to_numpy() / 365.25
    standard = (forecast - scales.forecast_mean) / scales.forecast_deviation
    calendar = [np.sin(day), np.cos(day), np.sin(year), np.cos(year), local.dayofweek >= 5]
    return np.column_stack([standard, *calendar])


def recent_features(
    last_known: pd.DatetimeIndex, errors: pd.DataFrame, scales: Scales
) -> tuple[Array, NDArray[np.bool_]]:
    """Statistics of the errors of the last known week, and of its last day.

    Args:
        last_known: (n,) the last interval whose error each row may use.
        errors: Every error on record, NaN for gaps.

    Returns:
        (n, 3 d) features: the week's mean, its log deviation, and how far the day's mean lies
        from the week's. They are zero, as for an average week, where a series has no record.
        Then (n,) whether every series has one.
    """
    values = (errors.to_numpy() - scales.error_mean) / scales.error_deviation
    known = ~np.isnan(values)
    values = np.where(known, values, 0.0)
    totals = [
        np.vstack([np.zeros(values.shape[1]), each.cumsum(0)])
        for each in (known, values, values**2)
    ]
    last = errors.index.searchsorted(last_known, side="right")

    def within(span: pd.Timedelta) -> tuple[Array, Array, Array]:
        first = errors.index.searchsorted(last_known - span, side="right")
        count, total, squares = (each[last] - each[first] for each in totals)
        return count, total / count.clip(min=1), squares / count.clip(min=1)

    count, mean, square = within(WINDOW)
    today, day_mean, _ = within(_DAY)
    enough = count >= 6
    features = [
        mean * enough,
        0.5 * np.log((square - mean**2).clip(min=0) * 0.99 + 0.01) * enough,
        (day_mean - mean) * (enough & (today > 0)),
    ]
    return np.hstack(features).clip(-10, 10), np.asarray(enough.all(1))


def _deviation(values: Array) -> Array:
    """By column; a constant one gets a size at which rounding noise stays negligible."""
    deviation = values.std(0)
    size = max(deviation.max(), 1e-6 * np.abs(values).max()) or 1.0
    return np.where(deviation > 1e-9 * size, deviation, size)
