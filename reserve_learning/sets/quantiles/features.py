"""The inputs of the learned forecasters, for each row and axis.

Errors and forecasts are measured from a *centre*, the mean error of the last 28 days at that time
of day, and in a *unit*, the last 28 days' deviation from such means. What is learned therefore
carries over to a bias and a spread that the fit never saw, and from one axis to another.

An input is named ``group/name``. The groups are:

- ``bias``: mean errors over 7 and 56 days at that time of day, and on that kind of day.
- ``error``: the last known errors, and the last at that time of day.
- ``profile``: the forecast's slope and curvature.
- ``shape``: its distances from earlier days' forecasts.
- ``level``: how high the forecast stands, in the year and in the last weeks.
- ``spread``: recent deviations, overall and at that time of day, and how restless the forecast is.
- ``clock``, ``calendar`` and ``season``: the time of day; weekday and holidays; the time of year.
- ``user``: the user's features, and their distances from the last week.

Where load, wind and solar meet, each kind adds its own level, shape and errors.

Each mean is drawn towards a longer one, and the longest towards the fit's. A gap thus needs no
rule of its own, and with no known error the inputs are those of an ordinary day.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.features import Record
from reserve_learning.sets.quantiles.base import KINDS, Array, Rows, kinds_of
from reserve_learning.sets.quantiles.rolling import by_hour

#: An error counts for no more than this many deviations of the fit.
LARGEST_ERROR = 40.0

#: No input reaches further back from the last known actual.
WINDOW = pd.Timedelta(days=74)

_TICKS = 2.0**20

Columns = dict[str, Array]


class Means:
    """Means of (N, A) values over spans of rows, with NaN left out.

    The sums are of integers, so a mean is the same to the last bit wherever the record starts.
    A row is missing in all columns or in none.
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
        ticks = self.sums.take(end, 0)
        ticks -= self.sums.take(start, 0)
        total: Array = np.multiply(ticks, 1 / _TICKS)
        total += weight * count * prior
        total /= present + weight * count
        return total


class Past:
    """The part of a record that some rows can depend on, and where each row stands in it.

    Attributes:
        part: The N rows of the record.
        local: (N,) their local times.
        all: (N,) every position in the part.
        rows: (n,) the positions of the rows that were asked for.
        last: (n,) the position of the last error that each may know; negative if there is none.
        hour: The number of rows in an hour.
        day: The number of rows in a day.
    """

    def __init__(self, record: Record, rows: Rows) -> None:
        self.step = record.step
        start = max(min(record.known[rows[0]], rows[0]) - WINDOW // record.step, 0)
        self.part = slice(start, rows[-1] + 1)
        self.rows = rows - start
        self.last = np.minimum(record.known[rows], rows) - 1 - start
        self.all = np.arange(rows[-1] + 1 - start)
        self.local = record.local[self.part]
        self.hour, self.day = self.steps(1), self.steps(24)

    def steps(self, hours: float) -> int:
        """The number of whole rows in some hours, at least one."""
        return max(pd.Timedelta(hours=hours) // self.step, 1)

    def latest(self, period: int, ahead: int = 0) -> Rows:
        """The last known row that lies whole periods before each row, moved ahead by some steps."""
        return self.last - (self.last - self.rows - ahead) % period

    def smoothed(self, values: Array, hours: float) -> Array:
        """The mean of (N, A) values over the hours that end at each row; NaN if there are none."""
        count = self.steps(hours)
        if count == 1:
            return values
        return np.where(np.isnan(values), np.nan, Means(values)(self.all, count, 0.0))

    def before(self, values: Array, last: Rows, otherwise: Array) -> Array:
        """The values at (n,) rows, or others where they are missing."""
        found = values.take(np.maximum(last, 0), 0)
        return np.where((last < 0)[:, None] | np.isnan(found), otherwise, found)

    @cached_property
    def same_time(self) -> Rows:
        """The last known row at each row's time of day."""
        return self.latest(self.day)

    @cached_property
    def around(self) -> Rows:
        """Where the last known three hours end that are centred on each row's time of day."""
        return self.latest(self.day, self.steps(3) // 2)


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
    """The (c, m) inputs of m pairs of a row and an axis, their (m,) centres and units, c names."""

    values: NDArray[np.float32]
    centre: Array
    unit: Array
    names: tuple[str, ...]

    def column(self, name: str) -> Array:
        """The (m,) values of one input."""
        return self.values[self.names.index(name)].astype(np.float64)

    def groups(self, *groups: str) -> NDArray[np.float32]:
        """The (k, m) values of the inputs in some groups."""
        return self.values[[name.split("/")[0] in groups for name in self.names]]

    def where(self, kept: NDArray[np.bool_]) -> "Inputs":
        """The inputs of some of the pairs."""
        return Inputs(self.values.compress(kept, 1), self.centre[kept], self.unit[kept], self.names)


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


def inputs(record: Record, rows: Rows, axes: Array, norms: Norms, chosen: slice) -> Inputs:
    """The inputs of (n,) rows along the chosen ones of (A, d) axes. The axis runs fastest."""
    past = Past(record, rows)
    hours = past.local.hour.to_numpy()
    axes, spread = axes[chosen], norms.forecast_spread[chosen]
    usual, deviation = np.moveaxis(norms.usual_errors[:, chosen], -1, 0)
    errors, forecast = record.errors[past.part], record.forecast[past.part]
    along = usual[hours] + (errors @ axes.T - usual[hours]).clip(-LARGEST_ERROR, LARGEST_ERROR)

    # A surprise is an error less the mean at its time of day over the two weeks before.
    fortnight = Means(past.smoothed(along, 1), past.day)
    surprise = along - fortnight(past.all - 2 * past.day, 14, usual[hours], 0.05)
    unit, columns = _spread(past, surprise, deviation[hours[past.rows]], deviation.mean(0))
    centre, shifts = _bias(past, along, surprise, usual[hours[past.rows]])
    shifts |= _shape(past, forecast @ axes.T)

    filled = np.where(np.isnan(forecast), norms.usual_forecast[hours], forecast)
    excess = filled[past.rows] - norms.usual_forecast.mean(0)
    columns["level/year"] = excess @ axes.T / spread[:, 0]
    columns |= _level(past, forecast @ axes.T, spread[:, 0])
    kinds = np.unique(norms.kinds)
    for place, kind in enumerate(kinds if len(kinds) > 1 else ()):
        part = (axes * (norms.kinds == kind)).T
        columns[f"level/{KINDS[kind]}"] = excess @ part / spread[:, 1 + place]
        found = _kind(past, forecast @ part, (errors @ part).clip(-LARGEST_ERROR, LARGEST_ERROR))
        shifts |= {f"{name}_{KINDS[kind]}": values for name, values in found.items()}

    others = _calendar(record.local[rows])
    others |= _user(past, record.features[past.part], norms.feature_moments)
    columns |= shifts | others
    values, twice = np.empty((len(columns), *unit.shape), np.float32), 2 * unit
    for own, (name, column) in zip(values, columns.items(), strict=True):
        # A shift is about the distance in units up to two of them, and its logarithm far beyond.
        own[:] = 2 * np.arcsinh(column / twice) if name in shifts else column
        own[np.isnan(own)] = 0
    return Inputs(values.reshape(len(columns), -1), centre.ravel(), unit.ravel(), tuple(columns))


def _spread(past: Past, surprise: Array, usual: Array, overall: Array) -> tuple[Array, Columns]:
    """The unit, and the logarithms of other recent deviations in that unit."""
    # A burst moves the square of a mean root far less than it would move a mean. For normal
    # errors, the divisor makes the two equal.
    root = np.sqrt(np.abs(surprise)) / 0.92
    recent, daily = Means(root), Means(past.smoothed(root, 3), past.day)
    long = recent(past.last, 56 * past.day, np.sqrt(overall), 0.03)
    month = recent(past.last, 28 * past.day, long, 0.03)
    at_hour = daily(past.around, 42, month * np.sqrt((usual + 0.05) / (overall + 0.05)), 0.05)
    roots = {
        "56_days": long,
        "7_days": recent(past.last, 7 * past.day, month, 0.05),
        "3_days": recent(past.last, 3 * past.day, month, 0.05),
        "day": recent(past.last, past.day, month, 0.05),
        "6_hours": recent(past.last, past.steps(6), month, 0.1),
        "hour_42_days": at_hour,
        "hour_14_days": daily(past.around, 14, at_hour, 0.05),
        "hour_4_days": daily(past.around, 4, at_hour, 0.1),
    }
    unit = month**2 + 0.05
    ratios = {f"spread/{name}": np.log((mean**2 + 0.05) / unit) for name, mean in roots.items()}
    return unit, ratios | {"spread/unit": np.log(unit)}


def _bias(past: Past, along: Array, surprise: Array, usual: Array) -> tuple[Array, Columns]:
    """The centre, and other mean errors as distances from it or from one another."""
    hourly, wide = past.smoothed(along, 1), past.smoothed(surprise, 3)
    daily, recent, week = Means(hourly, past.day), Means(surprise), 7 * past.day
    long = daily(past.same_time, 56, usual, 0.03)
    centre = daily(past.same_time, 28, long, 0.03)
    hour_week = daily(past.same_time, 7, centre, 0.03)
    weekend = (past.local.dayofweek.to_numpy() >= 5)[:, None]
    free, working = (
        Means(np.where(days, wide, np.nan), past.day)(past.around, 42, 0.0, 0.05)
        for days in (weekend, ~weekend)
    )
    shifts = {
        "bias/fit": usual - centre,
        "bias/hour_56_days": long - centre,
        "bias/neighbours": Means(past.smoothed(along, 3), past.day)(past.around, 28, centre, 0.03)
        - centre,
        "bias/profile": hour_week - Means(along)(past.last, week, hour_week),
        "bias/week": recent(past.last, week, 0.0, 0.03),
        "bias/weekday": Means(wide, week)(past.latest(week, past.steps(3) // 2), 8, 0.0, 0.1),
        "bias/kind_of_day": np.where(weekend[past.rows], free, working),
        "bias/day": recent(past.last, past.day, 0.0, 0.03),
        "error/hour_7_days": hour_week - centre,
        "error/hour_3_days": daily(past.same_time, 3, centre, 0.03) - centre,
        "error/hour_last": daily(past.same_time, 1, centre) - centre,
        "error/last": recent(past.last, past.hour, 0.0),
        "error/3_hours": recent(past.last, past.steps(3), 0.0, 0.03),
    }
    if past.hour > 1:
        within = Means(along - hourly, past.day)
        shifts["bias/minute_56_days"] = within(past.same_time, 56, 0.0, 0.05)
        shifts["bias/minute_7_days"] = within(past.same_time, 7, 0.0, 0.05)
        shifts["error/last_step"] = recent(past.last, 1, 0.0)
    return centre, shifts


def _change(past: Past, values: Array, steps: int) -> Array:
    return values - past.before(values, past.all - steps, values)


def _anomaly(past: Past, values: Array, count: int, period: int) -> Array:
    """(N, A) values less their mean at the same time of some earlier periods."""
    return values - Means(values, period)(past.all - period, count, values)


def _shape(past: Past, forecast: Array) -> Columns:
    slope, daily = _change(past, forecast, past.hour), _change(past, forecast, past.day)
    week = _anomaly(past, forecast, 7, past.day)
    series = {
        "profile/slope": slope,
        "profile/slope_3_hours": _change(past, forecast, past.steps(3)),
        "profile/curvature": _change(past, slope, past.hour),
        "profile/above_day": forecast - past.smoothed(forecast, 24),
        "shape/odd_slope": _anomaly(past, slope, 7, past.day),
        "shape/odd_slope_4_hours": _change(past, week, past.steps(4)),
        "shape/day_before": daily,
        "shape/2_days_before": _change(past, forecast, 2 * past.day),
        "shape/week_before": _change(past, forecast, 7 * past.day),
        "shape/above_week": week,
        "shape/above_month": _anomaly(past, forecast, 28, past.day),
        "shape/above_weekday": _anomaly(past, forecast, 4, 7 * past.day),
        "shape/day_above_week": past.smoothed(week, 24),
        "shape/half_day_before": past.smoothed(daily, 12),
    }
    if past.hour > 1:
        series["profile/above_hour"] = forecast - past.smoothed(forecast, 1)
    shifts = {name: values[past.rows] for name, values in series.items()}
    now = week[past.rows]
    return shifts | {"shape/since_known": now - past.before(week, past.last, now)}


def _level(past: Past, forecast: Array, spread: Array) -> Columns:
    """Where the forecast stands among those of the last weeks, and how much it has moved."""
    rows, day, now = past.rows, past.day, forecast[past.rows]
    recent, moves = Means(forecast), Means(np.abs(_change(past, forecast, day)))
    month, usual_move = recent(rows, 28 * day, now), moves(rows, 28 * day, 0.0) + 0.1
    swing = Means(np.abs(forecast - past.smoothed(forecast, 24)))(rows, day, 0.7 * spread, 0.03)
    return {
        "level/month": (now - month) / spread,
        "level/day": (recent(rows, day, month) - month) / spread,
        "level/hour": (now - Means(forecast, day)(rows - day, 56, now)) / spread,
        "level/swing": np.log(swing / spread + 0.1),
        "spread/restless_day": np.log((moves(rows, day, usual_move, 0.05) + 0.1) / usual_move),
        "spread/restless": np.log((moves(rows, 4 * day, usual_move, 0.05) + 0.1) / usual_move),
    }


def _kind(past: Past, forecast: Array, errors: Array) -> Columns:
    """The forecast's shape and the recent errors of one kind of series."""
    now = forecast[past.rows]
    recent, daily = Means(errors), Means(past.smoothed(errors, 1), past.day)
    month = recent(past.last, 28 * past.day, 0.0, 0.03)
    at_hour = daily(past.same_time, 28, 0.0, 0.03)
    return {
        "shape/slope": now - past.before(forecast, past.rows - past.hour, now),
        "shape/slope_3_hours": now - past.before(forecast, past.rows - past.steps(3), now),
        "shape/day_before": now - past.before(forecast, past.rows - past.day, now),
        "shape/above_month": now - Means(forecast, past.day)(past.rows - past.day, 28, now),
        "bias/3_hours": recent(past.last, past.steps(3), month, 0.03) - month,
        "bias/day": recent(past.last, past.day, month, 0.03) - month,
        "bias/week": recent(past.last, 7 * past.day, month, 0.03) - month,
        "bias/hour_7_days": daily(past.same_time, 7, at_hour, 0.03) - at_hour,
    }


def _calendar(local: pd.DatetimeIndex) -> Columns:
    """The record names no country, so the fit finds out whose holidays matter."""
    month, day, weekday = (part.to_numpy() for part in (local.month, local.day, local.dayofweek))
    date, day_of_year = 100 * month + day, local.dayofyear.to_numpy()
    years, year_of = np.unique(local.year, return_inverse=True)
    easters = [(pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).dayofyear for year in years]
    after_easter = day_of_year - np.array(easters)[year_of]
    memorial_or_labor = (weekday == 0) & (((month == 5) & (day > 24)) | ((month == 9) & (day < 8)))
    thanksgiving = (month == 11) & np.isin(weekday, (3, 4)) & (np.abs(day - weekday - 22) <= 3)
    clock = 2 * np.pi * (local.hour + local.minute / 60).to_numpy() / 24
    columns = {
        "clock/sine": np.sin(clock),
        "clock/cosine": np.cos(clock),
        "clock/half_day_sine": np.sin(2 * clock),
        "clock/half_day_cosine": np.cos(2 * clock),
        "calendar/monday": weekday == 0,
        "calendar/friday": weekday == 4,
        "calendar/saturday": weekday == 5,
        "calendar/sunday": weekday == 6,
        "calendar/year_end": (date >= 1223) | (date <= 102),
        "calendar/us_holiday": np.isin(date, (101, 704, 1225)) | memorial_or_labor | thanksgiving,
        "calendar/european_holiday": np.isin(date, (101, 501, 815, 1101, 1225))
        | np.isin(after_easter, (-2, 1, 39, 50)),
        "season/sine": np.sin(2 * np.pi * day_of_year / 365.25),
        "season/cosine": np.cos(2 * np.pi * day_of_year / 365.25),
    }
    return {name: values[:, None] for name, values in columns.items()}


def _user(past: Past, features: Array, moments: Array) -> Columns:
    columns = {}
    standard = (features - moments[0]) / np.where(moments[1] > 0, moments[1], np.inf)
    for place in range(features.shape[1]):
        values = standard[:, place : place + 1].clip(-8, 8)
        columns[f"user/{place}"] = values[past.rows]
        columns[f"user/{place}_above_week"] = _anomaly(past, values, 7, past.day)[past.rows]
    return columns
