"""The analyst's rule: percentiles of the last weeks' errors at about the same hour.

For each direction, take the known errors of the last 30 or 90 days at the same local hour and its
two neighbours. The offset is their median, and the scale the distance from it to their 97.5th
percentile. With fewer than 20 of them, the errors of the fit at those hours are used.
"""

import numpy as np
import pandas as pd

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.axes import AxisForecaster, Bands
from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.windows import by_hour, check_days, percentile, rolling


class RollingPercentile(AxisForecaster):
    """The rolling percentile.

    Args:
        window_days: The length of the window. None takes 30 or 90, whichever needs fewer MW on
            the rows of the fit at equal adequacy.
    """

    def __init__(self, *, window_days: int | None = None) -> None:
        super().__init__()
        check_days(window_days)
        self.choices = (30, 90) if window_days is None else (window_days,)

    @property
    def window(self) -> pd.Timedelta:
        return pd.Timedelta(days=max(self.choices), hours=1)

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        self._keep(hourly=by_hour(record, rows, errors @ self._kept("axes").T, _percentiles))
        bands = {days: self._over(record, rows, days) for days in self.choices}
        best = min(bands, key=lambda days: self._reserve(bands[days], errors, tau)[0])
        self._keep(days=best)
        return bands[best]

    def _bands(self, record: Record, rows: Rows) -> Bands:
        return self._over(record, rows, int(self._kept("days")))

    def _over(self, record: Record, rows: Rows, days: int) -> Bands:
        found = rolling(record, rows, self._kept("axes"), days, _percentiles, self._kept("hourly"))
        return Bands.around(*np.moveaxis(found, -1, 0))


def _percentiles(ordered: Array) -> Array:
    return np.stack([percentile(ordered, level) for level in (0.5, 0.975, 0.025)], -1)
