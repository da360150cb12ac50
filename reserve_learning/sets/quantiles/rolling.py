"""The analyst's rule: percentiles of the last weeks' errors at about the same hour.

For each direction, take the known errors of the last 30 or 90 days at the same local hour and its
two neighbours. The offset is their median, and the scale the distance from it to their 97.5th
percentile. With fewer than 20 of them, the errors of the fit at those hours are used.
"""

import numpy as np

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.axes import Bands
from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.windows import WindowRule, by_hour, percentiles, rolling


class RollingPercentile(WindowRule):
    """The rolling percentile."""

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        self._keep(hourly=by_hour(record, rows, errors @ self._kept("axes").T, percentiles))
        return self._choose(record, rows, errors, tau)

    def _over(self, record: Record, rows: Rows, days: int) -> Bands:
        found = rolling(record, rows, self._kept("axes"), days, percentiles, self._kept("hourly"))
        return Bands.around(*np.moveaxis(found, -1, 0))
