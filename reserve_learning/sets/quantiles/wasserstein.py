"""The distributionally robust margin over a Wasserstein ball (Mohajerin Esfahani and Kuhn, 2018).

The ball holds every distribution within a 1-Wasserstein distance eps of the known errors of the
last days at the same local hour and its two neighbours. Over it, the worst conditional value at
risk of a direction's error, in its upper tail of mass alpha, is

    the empirical CVaR + eps * the direction's dual norm / alpha.

The first term is the offset, and the second without eps the scale, so the calibrated radius is
eps. Distance is Mahalanobis's, under the same errors' covariance. The dual norm of a direction is
then the standard deviation of its error, and a small zone is not charged for a large one's.

A ball's radius cannot be negative, so the empirical CVaR must lie below the margin that is needed.
At alpha = 1 - tau it lies above it. The tail is therefore wider: alpha = 6 (1 - tau), at most one.
"""

from functools import partial

import numpy as np

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.axes import Bands
from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.windows import WindowRule, by_hour, rolling

#: The mass of the tail, over the chance of a miss.
TAIL = 6


class Wasserstein(WindowRule):
    """The worst CVaR over a ball round recent errors."""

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
