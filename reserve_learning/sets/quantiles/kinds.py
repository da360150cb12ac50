"""Tell load, wind and solar apart by their forecasts, since a series' name says nothing sure."""

import numpy as np

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.base import Rows

KINDS = ("load", "wind", "solar")


def kinds_of(record: Record, rows: Rows) -> Rows:
    """The (d,) kind of each series, as a position in KINDS.

    Solar all but vanishes at some hour of every day. Wind often falls far below its mean.
    Everything else, a series with no forecast included, counts as load.
    """
    size = np.abs(np.nan_to_num(record.forecast[rows]))
    hours = record.local.hour.to_numpy()[rows]
    hourly = np.stack([size[hours == hour].mean(0) for hour in np.unique(hours)])
    solar = hourly.min(0) < 0.1 * hourly.max(0)
    wind = np.quantile(size, 0.1, axis=0) < 0.55 * size.mean(0)
    return np.select([solar, wind], [KINDS.index("solar"), KINDS.index("wind")])
