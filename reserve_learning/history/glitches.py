"""Tell a feed's glitches, such as 1e8 MW for an hour, from large errors that really happened."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.history import History
from reserve_learning.names import counted

Array = NDArray[np.float64]


def glitch_limits(forecast: Array, errors: Array) -> Array:
    """The (2, d) largest forecast and error that are taken for real, from (n, d) rows.

    An error must pass ten times the series' 99th percentile of errors, and half its 99th
    percentile of forecasts. A forecast must pass ten times the largest series. The limits are
    wide because leaving out a real error would overstate the reliability.
    """
    sizes = np.abs([forecast, errors])
    # A feed that fails for days reaches the 99th percentile, so first set aside what is gross
    # by the 90th. A series that is mostly zero has no such measure of its own.
    rough = _limits(*np.quantile(sizes, 0.9, axis=1))
    rough[1] = np.where(rough[1] > 0, rough[1], rough[0])
    gross = (sizes > rough[:, None]).any(0) & (rough[0] > 0)
    limits = _limits(*np.nanquantile(np.where(gross, np.nan, sizes), 0.99, axis=1))
    return np.where(limits > 0, limits, limits.max() or np.inf)


def find_glitches(forecast: pd.DataFrame, errors: pd.DataFrame, limits: Array) -> pd.DataFrame:
    """Which values are past their limit, as a table of booleans.

    An error under half of both its forecast and its actual is real: the series has grown.
    """
    smaller = np.minimum(forecast.abs(), (forecast + errors).abs())
    return (forecast.abs() > limits[0]) | (
        errors.abs() > (smaller / 2).clip(lower=limits[1], axis=1)
    )


def describe_glitches(glitches: pd.DataFrame, history: History) -> str:
    """Count the rows with a glitch, and name the first."""
    rows, columns = np.nonzero(glitches.to_numpy())
    times, first = glitches.index, (rows[0], columns[0])
    return (
        f"Left out {counted(len(set(rows)), 'row')} with a glitch from {times[0]:%Y-%m-%d} to "
        f"{times[-1]:%Y-%m-%d}, the first at {times[rows[0]]:%Y-%m-%d %H:%M} UTC in "
        f"'{glitches.columns[columns[0]]}' (forecast {history.forecast.iat[first]:,.6g} MW, actual "
        f"{history.actual.iat[first]:,.6g} MW). To keep them, train with keep_glitches=true."
    )


def _limits(forecast: Array, error: Array) -> Array:
    largest = np.full_like(error, 10 * (forecast + error).max())
    return np.stack([largest, np.maximum(10 * error, 0.5 * forecast)])
