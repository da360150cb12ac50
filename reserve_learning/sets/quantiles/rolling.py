"""Rules that stand on the known errors of the last days at about the same hour."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from reserve_learning.errors import InputError
from reserve_learning.history.features import Record
from reserve_learning.sets.quantiles.base import Array, AxisForecaster, Bands, Rows

#: A window with fewer errors than this is not used.
LEAST_COUNT = 20
#: The most values that are gathered at once.
CHUNK = 200_000

#: From (..., L) samples, sorted with NaN last, to (..., k) statistics.
Statistic = Callable[[Array], Array]


class WindowRule(AxisForecaster):
    """A rule that is worked out anew from each window of errors.

    Args:
        window_days: The length of the window. None takes 30 or 90, whichever needs fewer MW on
            the rows of the fit at equal adequacy.
    """

    def __init__(self, *, window_days: int | None = None) -> None:
        super().__init__()
        self.choices = window_choices(window_days, (30, 90))

    @property
    def window(self) -> pd.Timedelta:
        return pd.Timedelta(days=max(self.choices), hours=1)

    @abstractmethod
    def _over(self, record: Record, rows: Rows, days: int) -> Bands:
        """The bands from windows of this length."""

    def _choose(self, record: Record, rows: Rows, errors: Array, tau: float) -> Bands:
        """Register the better length of window, and give its bands."""
        bands = {days: self._over(record, rows, days) for days in self.choices}
        best = min(bands, key=lambda days: self._reserve(bands[days], errors, tau))
        self._keep(days=best)
        return bands[best]

    def _bands(self, record: Record, rows: Rows) -> Bands:
        return self._over(record, rows, int(self._kept("days")))


def window_choices(window_days: int | None, defaults: tuple[int, ...]) -> tuple[int, ...]:
    """The lengths of window to choose from: the user's if there is one, or else the defaults."""
    if window_days is None:
        return defaults
    if type(window_days) is not int or not 1 <= window_days <= 36_500:
        raise InputError(
            f"window_days is {window_days!r}. Give a positive whole number of days, such as 30."
        )
    return (window_days,)


def near_hour(hours: Rows, hour: int) -> Rows:
    """The positions among (n,) hours of the day that are this hour or one of its two neighbours."""
    return np.flatnonzero((hours - hour + 1) % 24 <= 2)


def percentile(ordered: Array, level: float) -> Array:
    """The (...) interpolated quantiles of (..., L) samples that are sorted with NaN last."""
    last = np.maximum(ordered.shape[-1] - np.isnan(ordered).sum(-1, keepdims=True) - 1, 0)
    place = level * last
    below = place.astype(np.int64)
    low = np.take_along_axis(ordered, below, -1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), -1)
    return (low + (place - below) * (high - low))[..., 0]


def percentiles(ordered: Array) -> Array:
    """The (..., 3) median, 97.5th and 2.5th percentile of such samples."""
    return np.stack([percentile(ordered, level) for level in (0.5, 0.975, 0.025)], -1)


def by_hour(record: Record, rows: Rows, values: Array, statistic: Statistic) -> Array:
    """The (24, A, k) statistics of the rows' (n, A) values, near each local hour."""
    hours = record.local.hour.to_numpy()[rows]
    samples = (near_hour(hours, hour) for hour in range(24))
    chosen = (values[near] if len(near) >= LEAST_COUNT else values for near in samples)
    return np.stack([statistic(np.sort(sample.T)) for sample in chosen])


def known_until(record: Record, rows: Rows, period: pd.Timedelta) -> Rows:
    """Each row's count of known intervals, cut back to a multiple of the period since 1970."""
    start, step = record.times[0].value, record.step.value
    known = record.known[rows]
    return known - (start + known * step) % period.value // step


def windows(
    record: Record,
    rows: Rows,
    stops: Rows,
    days: int,
    values: Array,
    used: NDArray[np.bool_] | None = None,
) -> Iterator[tuple[Rows, Rows, Array]]:
    """Gather, for each row, the (N, ...) values near its hour in the days before its stop.

    Only the values that are marked in (N,) ``used`` are taken, if it is given.

    Yields:
        (r,) positions among the rows; the (r,) window of each; and the (w, ..., L) windows,
        padded with NaN. Rows whose window is empty are left out.
    """
    hours = record.local.hour.to_numpy()
    span = max(pd.Timedelta(days=days) // record.step, 1)
    for hour in np.unique(hours[rows]):
        places = np.flatnonzero(hours[rows] == hour)
        near = near_hour(hours, hour)
        near = near if used is None else near[used[near]]
        ends, window_of = np.unique(stops[places], return_inverse=True)
        first, last = np.searchsorted(near, ends - span), np.searchsorted(near, ends)
        length = int((last - first).max())
        if not length:
            continue
        padding = np.full((length, *values.shape[1:]), np.nan)
        padded = np.concatenate([values[near[first[0] : last[-1]]], padding])
        sliding = sliding_window_view(padded, length, axis=0)
        size = max(CHUNK // sliding[0].size, 1)
        for begin in range(0, len(ends), size):
            part = slice(begin, begin + size)
            gathered = np.ascontiguousarray(sliding[first[part] - first[0]])
            beyond = np.arange(length) >= (last - first)[part, None]
            beyond = np.expand_dims(beyond, tuple(range(1, values.ndim)))
            np.copyto(gathered, np.nan, where=beyond)
            inside = (window_of >= begin) & (window_of < begin + size)
            yield places[inside], window_of[inside] - begin, gathered


def rolling(
    record: Record, rows: Rows, axes: Array, days: int, statistic: Statistic, fallback: Array
) -> Array:
    """The (n, A, k) statistics of each row's window of errors along (A, d) axes.

    The window moves by whole hours. Where it holds too few errors, the (24, A, k) fallback of the
    row's hour is given.
    """
    result = fallback[record.local.hour.to_numpy()[rows]]
    stops = known_until(record, rows, pd.Timedelta(hours=1))
    for places, window_of, samples in windows(record, rows, stops, days, record.errors @ axes.T):
        enough = (np.isfinite(samples[:, 0]).sum(-1) >= LEAST_COUNT)[window_of]
        if enough.any():
            samples.sort()
            result[places[enough]] = statistic(samples)[window_of[enough]]
    return result


class RollingPercentile(WindowRule):
    """The analyst's rule: percentiles of the last weeks' errors at about the same hour.

    For each direction, take the known errors of the last 30 or 90 days at the same local hour and
    its two neighbours. The offset is their median, and the scale the distance from it to their
    97.5th percentile. With fewer than 20 of them, the errors of the fit at those hours are used.
    """

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        self._keep(hourly=by_hour(record, rows, errors @ self._kept("axes").T, percentiles))
        return self._choose(record, rows, errors, tau)

    def _over(self, record: Record, rows: Rows, days: int) -> Bands:
        found = rolling(record, rows, self._kept("axes"), days, percentiles, self._kept("hourly"))
        return Bands.around(*np.moveaxis(found, -1, 0))


#: The mass of the tail, over the chance of a miss.
TAIL = 6


class Wasserstein(WindowRule):
    """The worst case over a Wasserstein ball (Mohajerin Esfahani and Kuhn, 2018).

    The ball holds every distribution within a 1-Wasserstein distance eps of the known errors of the
    last days at the same local hour and its two neighbours. Over it, the worst conditional value at
    risk of a direction's error, in its upper tail of mass alpha, is

        the empirical CVaR + eps * the direction's dual norm / alpha.

    The first term is the offset, and the second without eps the scale, so the calibrated radius is
    eps. Distance is Mahalanobis's, under the same errors' covariance. The dual norm of a direction
    is then the standard deviation of its error, and a small zone is not charged for a large one's.

    A ball's radius cannot be negative, so the empirical CVaR must lie below the margin that is
    needed. At alpha = 1 - tau it lies above it. The tail is therefore wider: alpha = 6 (1 - tau),
    at most one.
    """

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        alpha, along = min(TAIL * (1 - tau), 1.0), errors @ self._kept("axes").T
        self._keep(alpha=alpha, hourly=by_hour(record, rows, along, partial(_tails, alpha=alpha)))
        return self._choose(record, rows, errors, tau)

    def _over(self, record: Record, rows: Rows, days: int) -> Bands:
        alpha = float(self._kept("alpha"))
        statistic = partial(_tails, alpha=alpha)
        found = rolling(record, rows, self._kept("axes"), days, statistic, self._kept("hourly"))
        return Bands(found[..., :2], found[..., [2, 2]] / alpha)


def _tails(ordered: Array, alpha: float) -> Array:
    """The (..., 3) CVaR of (..., L) sorted samples, that of their negative, and their deviation."""
    missing = np.isnan(ordered)
    count = np.maximum(ordered.shape[-1] - missing.sum(-1, keepdims=True), 1)
    values = np.where(missing, 0.0, ordered)
    sums = values.cumsum(-1)
    total = sums[..., -1:]

    def lowest(mass: Array) -> Array:
        """The sum of the lowest samples, of which the last may count in part."""
        place = np.minimum(mass.astype(np.int64), count - 1)
        spare = (place + 1 - mass) * np.take_along_axis(values, place, -1)
        return np.take_along_axis(sums, place, -1) - spare

    distance = np.where(missing, 0.0, values - total / count)
    deviation = np.sqrt(np.vecdot(distance, distance)[..., None] / count)
    tail = alpha * count
    upper, lower = (total - lowest(count - tail)) / tail, -lowest(tail) / tail
    return np.concatenate([upper, lower, deviation], -1)
