"""The inputs of the learned forecasters, for each row and axis.

They say where recent errors lay, how widely they spread, what shape the forecast has, and what
time it is. Errors and forecasts are measured from a *centre*, the recent mean error at that time
of day, and in a *unit*, the recent deviation from such means. What is learned therefore carries
over to a bias and a spread that the fit never saw, and from one axis to another.

Each mean is drawn towards a longer one, and the longest towards the fit's. A gap thus needs no
rule of its own, and with no known error the inputs are those of an ordinary day.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.kinds import kinds_of
from reserve_learning.sets.quantiles.windows import by_hour

#: No input reaches further back from the last known actual.
WINDOW = pd.Timedelta(days=72)
#: Errors count for no more than this many deviations of the fit.
LARGEST_ERROR = 40.0

_TICKS = 2.0**20


class Norms(NamedTuple):
    """What the fit measured, in the units of its A axes.

    Attributes:
        kinds: (d,) the kind of each series.
        usual_errors: (24, A, 2) the median error near each local hour, and the deviation from it.
        usual_forecast: (24, d) the mean forecast at each local hour, MW.
        forecast_spread: (A, 1 + kinds) the deviation of the forecast, and of each kind's part.
        feature_moments: (2, f) the mean and deviation of the user's features.
    """

    kinds: Rows
    usual_errors: Array
    usual_forecast: Array
    forecast_spread: Array
    feature_moments: Array


class Inputs(NamedTuple):
    """The (c, m) inputs of m pairs of a row and an axis, and their (m,) centres and units."""

    values: NDArray[np.float32]
    centre: Array
    unit: Array


def measure(record: Record, rows: Rows, errors: Array, axes: Array) -> Norms:
    """The norms of the rows, whose errors are (n, d), along (A, d) axes."""

    def median_and_deviation(ordered: Array) -> Array:
        median = np.median(ordered, axis=-1, keepdims=True)
        distance = np.minimum(np.abs(ordered - median), LARGEST_ERROR)
        return np.stack([median[..., 0], distance.mean(-1)], -1)

    kinds = kinds_of(record, rows)
    forecast = pd.DataFrame(record.forecast[rows])
    mean = forecast.mean().fillna(0.0)
    usual = forecast.groupby(record.local.hour[rows]).mean().reindex(range(24)).fillna(mean)
    filled = forecast.fillna(mean).to_numpy()
    parts = [axes, *(axes * (kinds == kind) for kind in np.unique(kinds))]
    features = pd.DataFrame(record.features[rows])
    return Norms(
        kinds,
        by_hour(record, rows, errors @ axes.T, median_and_deviation),
        usual.to_numpy(),
        np.stack([np.maximum((filled @ part.T).std(0), 1e-3) for part in parts], -1),
        np.nan_to_num(np.stack([features.mean().to_numpy(), features.std().to_numpy()])),
    )


class _Means:
    """Means of (N, A) values over spans of rows, with NaN left out.

    The sums are of integers, so a mean is the same to the last bit wherever the record starts.
    """

    def __init__(self, values: Array, stride: int = 1) -> None:
        self.stride = stride
        present = np.isfinite(values)
        ticks = np.rint(np.where(present, values, 0.0).clip(-1e8, 1e8) * _TICKS)
        self.sums, self.counts = self._running(ticks), self._running(present[:, :1])

    def _running(self, values: NDArray[np.generic]) -> Rows:
        count, width = values.shape
        padded = np.zeros((-(-count // self.stride) + 1, self.stride, width), np.int64)
        padded.reshape(-1, width)[self.stride : self.stride + count] = values
        return padded.cumsum(0).reshape(-1, width)

    def __call__(self, last: Rows, count: int, prior: Array | float, weight: float = 1e-6) -> Array:
        """The (n, A) means of ``count`` rows, a stride apart, that end at the (n,) last rows.

        The prior counts for a share ``weight`` of a full span.
        """
        end = np.maximum(last + self.stride, 0)
        start = np.maximum(end - count * self.stride, 0)
        present = self.counts.take(end, 0) - self.counts.take(start, 0)
        total = (self.sums.take(end, 0) - self.sums.take(start, 0)) / _TICKS
        return (total + weight * count * prior) / (present + weight * count)


class _Past:
    """The part of a record that some rows can depend on, and where each row stands in it."""

    def __init__(self, record: Record, rows: Rows) -> None:
        self.step = record.step
        start = max(min(record.known[rows[0]], rows[0]) - WINDOW // record.step, 0)
        self.part = slice(start, rows[-1] + 1)
        self.rows = rows - start
        self.last = np.minimum(record.known[rows], rows) - 1 - start
        self.all = np.arange(rows[-1] + 1 - start)
        self.hours = record.local.hour.to_numpy()[self.part]
        self.hour, self.day = self.steps(1), self.steps(24)

    def steps(self, hours: float) -> int:
        return max(round(pd.Timedelta(hours=hours) / self.step), 1)

    def latest(self, period: int, ahead: int = 0) -> Rows:
        """The last known row that lies whole periods before each row, moved ahead by some steps."""
        return self.last - (self.last - self.rows - ahead) % period

    def smoothed(self, values: Array, hours: float) -> Array:
        """The mean of (N, A) values over the hours that end at each row; NaN if there are none."""
        count = self.steps(hours)
        if count == 1:
            return values
        return np.where(np.isnan(values), np.nan, _Means(values)(self.all, count, 0.0))

    def before(self, values: Array, last: Rows, otherwise: Array) -> Array:
        """The values at (n,) rows, or others where they are missing."""
        found = values.take(np.maximum(last, 0), 0)
        return np.where((last < 0)[:, None] | np.isnan(found), otherwise, found)

    @cached_property
    def same_time(self) -> Rows:
        return self.latest(self.day)

    @cached_property
    def around(self) -> Rows:
        """Where the last known three hours end that are centred on each row's time of day."""
        return self.latest(self.day, self.steps(3) // 2)


def inputs(record: Record, rows: Rows, axes: Array, norms: Norms, chosen: slice) -> Inputs:
    """The inputs of (n,) rows along the chosen ones of (A, d) axes. The axis runs fastest."""
    past = _Past(record, rows)
    axes, spread = axes[chosen], norms.forecast_spread[chosen]
    usual = norms.usual_errors[:, chosen][past.hours]
    errors, forecast = record.errors[past.part], record.forecast[past.part]
    along = usual[..., 0] + (errors @ axes.T - usual[..., 0]).clip(-LARGEST_ERROR, LARGEST_ERROR)

    # A surprise is an error less the mean at its time of day over the two weeks before.
    fortnight = _Means(past.smoothed(along, 1), past.day)
    surprise = along - fortnight(past.all - 2 * past.day, 14, usual[..., 0], 0.05)
    unit, columns = _spread(past, surprise, usual[..., 1], norms.usual_errors[:, chosen, 1].mean(0))
    centre, bias = _bias(past, along, surprise, usual[..., 0])
    shifts = bias | _shape(past, forecast @ axes.T, surprise)

    filled = np.where(np.isnan(forecast), norms.usual_forecast[past.hours], forecast)[past.rows]
    anomaly = filled - norms.usual_forecast.mean(0)
    columns["level"] = anomaly @ axes.T / spread[:, 0]
    columns |= _standing(past, forecast @ axes.T, spread[:, 0])
    kinds = np.unique(norms.kinds)
    for place, kind in enumerate(kinds if len(kinds) > 1 else ()):
        part = (axes * (norms.kinds == kind)).T
        columns[f"kind{kind}_level"] = anomaly @ part / spread[:, 1 + place]
        found = _part(past, forecast @ part, (errors @ part).clip(-LARGEST_ERROR, LARGEST_ERROR))
        shifts |= {f"kind{kind}_{name}": values for name, values in found.items()}

    columns |= {name: np.arcsinh((v / unit).astype(np.float32) / 2) for name, v in shifts.items()}
    columns |= _calendar(record.local[rows])
    columns["age"] = np.log((past.rows - past.last).clip(1, 4 * past.day))[:, None]
    columns |= _further(past, record.features[past.part], norms.feature_moments)
    values = np.empty((len(columns), *unit.shape), np.float32)
    for place, column in enumerate(columns.values()):
        values[place] = column
    return Inputs(values.reshape(len(columns), -1), centre.ravel(), unit.ravel())


def _spread(
    past: _Past, surprise: Array, usual: Array, overall: Array
) -> tuple[Array, dict[str, Array]]:
    """The unit, and the logarithms of other recent deviations in that unit."""
    # The square of a mean root, which a burst moves far less than it would a mean.
    root = np.sqrt(np.abs(surprise)) / 0.92
    recent, daily = _Means(root), _Means(past.smoothed(root, 3), past.day)
    long = recent(past.last, 56 * past.day, np.sqrt(overall), 0.03)
    month = recent(past.last, 28 * past.day, long, 0.03)
    profile = np.sqrt((usual[past.rows] + 0.05) / (overall + 0.05))
    at_hour = daily(past.around, 42, month * profile, 0.05)
    roots = {
        "dev56": long,
        "dev7": recent(past.last, 7 * past.day, month, 0.05),
        "dev3": recent(past.last, 3 * past.day, month, 0.05),
        "dev1": recent(past.last, past.day, month, 0.05),
        "dev6h": recent(past.last, past.steps(6), month, 0.1),
        "devh42": at_hour,
        "devh14": daily(past.around, 14, at_hour, 0.05),
        "devh4": daily(past.around, 4, at_hour, 0.1),
    }
    unit = month**2 + 0.05
    ratios = {name: np.log((root**2 + 0.05) / unit) for name, root in roots.items()}
    return unit, ratios | {"unit": np.log(unit)}


def _bias(
    past: _Past, along: Array, surprise: Array, usual: Array
) -> tuple[Array, dict[str, Array]]:
    """The centre, and other recent mean errors as distances from it or from one another."""
    hourly = past.smoothed(along, 1)
    daily, wide = _Means(hourly, past.day), _Means(past.smoothed(along, 3), past.day)
    long = daily(past.same_time, 56, usual[past.rows], 0.03)
    centre = daily(past.same_time, 28, long, 0.03)
    means = {
        "usual": usual[past.rows],
        "h56": long,
        "h14": daily(past.same_time, 14, centre, 0.03),
        "h7": daily(past.same_time, 7, centre, 0.03),
        "h3": daily(past.same_time, 3, centre, 0.03),
        "h1": daily(past.same_time, 1, centre),
    }
    shifts = {name: mean - centre for name, mean in means.items()}
    shifts["wide"] = wide(past.around, 28, centre, 0.03) - centre
    shifts["centre"] = centre
    recent = _Means(surprise)
    for hours in (1, 3, 12, 24, 72, 168, 672):
        shifts[f"s{hours}"] = recent(past.last, past.steps(hours), 0.0, 0.03)
    week = 7 * past.day
    weekly = _Means(past.smoothed(surprise, 3), week)
    for weeks in (1, 8):
        shifts[f"w{weeks}"] = weekly(past.latest(week, past.steps(3) // 2), weeks, 0.0, 0.1)
    return centre, shifts


def _shape(past: _Past, forecast: Array, surprise: Array) -> dict[str, Array]:
    """The forecast's slope and curvature, and its distances from earlier forecasts."""
    rows, hour, day = past.rows, past.hour, past.day

    def change(values: Array, steps: int) -> Array:
        return values - past.before(values, past.all - steps, values)

    def anomaly(values: Array, days: int) -> Array:
        return values - _Means(values, day)(past.all - day, days, values)

    slope = change(forecast, hour)
    week = anomaly(forecast, 7)
    series = {
        "slope": slope,
        "curve": change(slope, hour),
        "slope3": change(forecast, past.steps(3)),
        "odd_slope": anomaly(slope, 7),
        "odd_slope4": change(week, past.steps(4)),
        "f1": change(forecast, day),
        "f2": change(forecast, 2 * day),
        "f7": change(forecast, 7 * day),
        "fweek": week,
        "fmonth": anomaly(forecast, 28),
        "fweekday": forecast - _Means(forecast, 7 * day)(past.all - 7 * day, 4, forecast),
        "fday": past.smoothed(week, 24),
        "fday1": past.smoothed(change(forecast, day), 12),
        "inday": forecast - past.smoothed(forecast, 24),
    }
    if hour > 1:
        series["inhour"] = forecast - past.smoothed(forecast, 1)
    shifts = {name: values[rows] for name, values in series.items()}
    shifts["fknown"] = week[rows] - past.before(week, past.last, week[rows])
    # What a regression over the last weeks makes of a change: a forecast may overreact, or lag.
    for name in ("fweek", "f1", "odd_slope"):
        cause = series[name]
        moment = _Means(cause * surprise.clip(-8, 8))(past.last, 28 * day, 0.0)
        square = _Means(np.where(np.isnan(surprise), np.nan, cause**2))(past.last, 28 * day, 0.0)
        shifts[f"r_{name}"] = cause[rows] * moment / (square + 0.1)
    return {name: np.nan_to_num(values) for name, values in shifts.items()}


def _standing(past: _Past, forecast: Array, spread: Array) -> dict[str, Array]:
    """Where the forecast stands among those of the last weeks."""
    now = forecast[past.rows]
    month = _Means(forecast)(past.rows, 28 * past.day, now)
    restless = np.abs(forecast - past.before(forecast, past.all - past.day, forecast))
    moves = _Means(restless)
    usual = moves(past.rows, 28 * past.day, 0.0) + 0.1
    return {
        "standing": np.nan_to_num((now - month) / spread),
        "restless1": np.log((moves(past.rows, past.day, usual, 0.05) + 0.1) / usual),
        "restless4": np.log((moves(past.rows, 4 * past.day, usual, 0.05) + 0.1) / usual),
    }


def _part(past: _Past, forecast: Array, errors: Array) -> dict[str, Array]:
    """The forecast's shape and the recent errors of one kind of series."""
    now = forecast[past.rows]
    recent, daily = _Means(errors), _Means(past.smoothed(errors, 1), past.day)
    month = recent(past.last, 28 * past.day, 0.0, 0.03)
    at_hour = daily(past.same_time, 28, 0.0, 0.03)
    shifts = {
        "slope": now - past.before(forecast, past.rows - past.hour, now),
        "slope3": now - past.before(forecast, past.rows - past.steps(3), now),
        "f1": now - past.before(forecast, past.rows - past.day, now),
        "fmonth": now - _Means(forecast, past.day)(past.rows - past.day, 28, now),
        "s3": recent(past.last, past.steps(3), month, 0.03) - month,
        "s24": recent(past.last, past.day, month, 0.03) - month,
        "s168": recent(past.last, 7 * past.day, month, 0.03) - month,
        "h7": daily(past.same_time, 7, at_hour, 0.03) - at_hour,
    }
    return {name: np.nan_to_num(values) for name, values in shifts.items()}


def _calendar(local: pd.DatetimeIndex) -> dict[str, Array]:
    day = 2 * np.pi * (local.hour + local.minute / 60).to_numpy() / 24
    year = 2 * np.pi * local.dayofyear.to_numpy() / 365.25
    weekday = local.dayofweek.to_numpy()
    columns = {
        "sin1": np.sin(day),
        "cos1": np.cos(day),
        "sin2": np.sin(2 * day),
        "cos2": np.cos(2 * day),
        "ysin": np.sin(year),
        "ycos": np.cos(year),
        "mon": weekday == 0,
        "fri": weekday == 4,
        "sat": weekday == 5,
        "sun": weekday == 6,
        "xmas": (local.dayofyear.to_numpy() + 8) % 365 <= 10,
    }
    return {name: values[:, None] for name, values in columns.items()}


def _further(past: _Past, features: Array, moments: Array) -> dict[str, Array]:
    """Each of the user's features, and its distance from its last week at that time of day."""
    columns = {}
    standard = (features - moments[0]) / np.where(moments[1] > 0, moments[1], np.inf)
    for place in range(features.shape[1]):
        values = standard[:, place : place + 1].clip(-8, 8)
        now = values[past.rows]
        week = _Means(values, past.day)(past.rows - past.day, 7, now)
        columns[f"feature{place}"] = np.nan_to_num(now)
        columns[f"feature{place}_week"] = np.nan_to_num(now - week)
    return columns
