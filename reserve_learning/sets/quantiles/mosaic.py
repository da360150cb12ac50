"""CAISO's mosaic quantile regression.

Take the known errors of the last days at the same local hour and its two neighbours. For each
direction, and for the quantile at 97.5%:

1. Regress the quantile of the load's, the wind's and the sun's part of the error on a quadratic in
   that part's own forecast.
2. The *mosaic* is the net error's plain percentile, plus what each regression adds to its part's.
3. Regress the net error's quantile on a quadratic in the mosaic. With one kind of series, step 1
   has done that already.
4. Keep the result between the window's 93rd and 99th percentiles.

The offset is the window's median, and the scale the distance from it to that requirement.
With too few known errors, as with tomorrow's forecasts alone, the fit's last window serves.

CAISO began with 180 days, each hour alone, and new regressions every day. A year, the neighbouring
hours, the floor, a rounded loss and a light ridge penalty are there to save MW. The regressions
are renewed each week, on one interval of each hour, to save time.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.features import Record
from reserve_learning.sets.quantiles.base import Array, AxisForecaster, Bands, Rows, kinds_of
from reserve_learning.sets.quantiles.rolling import (
    LEAST_COUNT,
    by_hour,
    known_until,
    near_hour,
    percentile,
    percentiles,
    window_choices,
    windows,
)

LEVEL, CAP, FLOOR = 0.975, 0.99, 0.93
REFIT = pd.Timedelta(days=7)
#: The width over which the quantile loss is rounded, in deviations, and the ridge penalty.
SMOOTHING, PENALTY = 0.4, 0.01


class Mosaic(AxisForecaster):
    """The mosaic method.

    Args:
        window_days: The length of the window.
    """

    def __init__(self, *, window_days: int = 365) -> None:
        super().__init__()
        (self.days,) = window_choices(window_days, (365,))

    @property
    def window(self) -> pd.Timedelta:
        return pd.Timedelta(days=self.days) + REFIT

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        hourly = by_hour(record, rows, errors @ self._kept("axes").T, percentiles)
        self._keep(hourly=hourly, kinds=kinds_of(record, rows))
        bands = self._bands(record, rows)  # before they can draw on their own errors
        last = record.times[rows] > record.times[rows[-1]] - pd.Timedelta(days=self.days)
        last &= _one_an_hour(record)[rows] & np.isfinite(record.forecast[rows]).all(1)
        self._keep(
            last_window=np.stack([record.forecast[rows], errors], 1)[last],
            last_hours=record.local.hour.to_numpy(np.int64)[rows][last],
        )
        return bands

    @property
    def needs_errors(self) -> bool:
        """Whether it follows the forecast only with recent errors, as in a model of format 2."""
        return not hasattr(self, "last_window")

    def _bands(self, record: Record, rows: Rows) -> Bands:
        kinds, hours = self._kept("kinds"), record.local.hour.to_numpy()[rows]
        found = self._kept("hourly")[hours]
        stops, used = known_until(record, rows, REFIT), _one_an_hour(record)
        for place, axis in enumerate(self._kept("axes")):
            parts = np.stack([axis * (kinds == kind) for kind in np.unique(kinds)], -1)
            parts = parts[:, parts.any(0)] if axis.any() else parts
            pairs = np.stack([record.forecast @ parts, record.errors @ parts], 1)
            now, lacking = pairs[rows, 0], np.full(len(rows), not self.needs_errors)
            pairs[np.isnan(pairs).any((1, 2))] = np.nan
            for at, window_of, samples in windows(record, rows, stops, self.days, pairs, used):
                enough = np.isfinite(samples[:, 0, 0]).sum(-1) >= LEAST_COUNT
                at, window_of = at[enough[window_of]], window_of[enough[window_of]]
                if len(at):
                    window_of = (enough.cumsum() - 1)[window_of]
                    forecast, errors = samples[enough].swapaxes(0, 1)
                    found[at, place] = _quantiles(forecast, errors, now[at], window_of)
                    lacking[at] = False
            for hour in np.unique(hours[lacking]):
                at = np.flatnonzero(lacking & (hours == hour))
                near = self._kept("last_window")[near_hour(self._kept("last_hours"), hour)]
                if len(near) >= LEAST_COUNT:
                    forecast, errors = (near @ parts).transpose(1, 2, 0)[:, None]
                    found[at, place] = _quantiles(forecast, errors, now[at], np.zeros_like(at))
        return Bands.around(*np.moveaxis(found, -1, 0))


def _one_an_hour(record: Record) -> NDArray[np.bool_]:
    """One interval of each hour is enough; which one it is turns from hour to hour."""
    per_hour = max(pd.Timedelta(hours=1) // record.step, 1)
    count = record.times[0].value // record.step.value + np.arange(len(record.times))
    return np.asarray(count % per_hour == count // per_hour % per_hour)


def _quantiles(forecast: Array, errors: Array, now: Array, window_of: Rows) -> Array:
    """The (r, 3) median, upper and lower requirement.

    Args:
        forecast: (w, k, L) windows of each kind's forecast, padded with NaN.
        errors: (w, k, L) their errors.
        now: (r, k) the rows' own forecasts.
        window_of: (r,) the window of each row.
    """
    parts = np.stack([errors, -errors], 1)
    net = parts.sum(2)
    ordered = np.sort(net)
    plain = percentile(ordered, LEVEL)
    regression = Quadratic(forecast[:, None], parts, LEVEL)
    added = regression.at(now[:, None], window_of) - regression.plain[window_of]
    required = plain[window_of] + added.sum(2)
    if errors.shape[1] > 1:
        mosaic = plain[..., None] + (regression.fitted - regression.plain[..., None]).sum(2)
        required = Quadratic(mosaic, net, LEVEL).at(required, window_of)
    floor, cap, median = (percentile(ordered, level)[window_of] for level in (FLOOR, CAP, 0.5))
    required = required.clip(floor, cap)
    return np.stack([median[:, 0], required[:, 0], -required[:, 1]], -1)


class Quadratic:
    """Many quantile regressions of (w, ..., L) samples y on a quadratic in x, padded with NaN.

    Attributes:
        plain: (w, ...) the quantile of y with no regression.
        fitted: (w, ..., L) the regressions at their own samples.
    """

    def __init__(self, x: Array, y: Array, level: float) -> None:
        present = np.isfinite(y)
        share = present / present.sum(-1, keepdims=True)
        self.low, self.high = np.nanmin(x, -1), np.nanmax(x, -1)
        self.mean, self.deviation = np.nanmean(x, -1), np.nanstd(x, -1) + 1e-3
        z = np.nan_to_num((x - self.mean[..., None]) / self.deviation[..., None])
        square = z * z
        powers = np.stack([np.ones_like(z), z, square, square * z, square * square], -2)
        ordered = np.sort(y)
        self.plain = percentile(ordered, level)
        unit = (self.plain - percentile(ordered, 1 - level))[..., None] / 4 + 1e-3
        target = np.where(present, y - self.plain[..., None], 0.0) / unit

        # Newton's method, with short steps, on a loss whose corner is rounded by
        # Epanechnikov's kernel.
        ridge, weights = np.array([0.0, PENALTY, PENALTY]), np.zeros((*self.plain.shape, 3))
        for width in SMOOTHING * np.array([2, 1.4, 1, 1, 1]):
            miss = (weights[..., None, :] @ powers[..., :3, :])[..., 0, :] - target
            near = (miss / (2 * width)).clip(-1, 1)
            slope = share * (0.5 - level + near * (0.75 - 0.25 * near * near))
            curve = share * (1 - near * near) * (0.375 / width)
            gradient = (powers[..., :3, :] @ slope[..., None])[..., 0] + ridge * weights
            moments = (powers @ curve[..., None])[..., 0]
            hessian = moments[..., np.add.outer(range(3), range(3))] + np.diag(ridge + 0.01)
            step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
            weights -= step / np.maximum(2 * np.linalg.norm(step, axis=-1, keepdims=True), 1)
        self.weights = weights * unit
        self.weights[..., 0] += self.plain
        fitted = (self.weights[..., None, :] @ powers[..., :3, :])[..., 0, :]
        self.fitted = np.where(present, fitted, np.nan)

    def at(self, x: Array, window_of: Rows) -> Array:
        """The quantiles at (r, ...) values, kept within their windows' range. NaN is its mean."""
        inside = x.clip(self.low[window_of], self.high[window_of])
        z = np.nan_to_num((inside - self.mean[window_of]) / self.deviation[window_of])
        constant, linear, square = np.moveaxis(self.weights[window_of], -1, 0)
        return constant + z * (linear + z * square)
