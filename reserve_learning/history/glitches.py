"""Tell a feed's glitches, such as 1e8 MW for an hour, from large errors that really happened."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.history import History
from reserve_learning.names import counted

Array = NDArray[np.float64]


def glitch_limits(forecast: Array, errors: Array, generation: NDArray[np.bool_]) -> Array:
    """(4, d), from (n, d) rows: the largest forecast and error that are taken for real, then the
    range in which a series may take any value, whatever its forecast.

    An error must pass ten times the series' 99th percentile of errors, and half its 99th
    percentile of forecasts. A forecast must pass ten times the largest series. The limits are
    wide because leaving out a real error would overstate the reliability.

    Args:
        generation: (d,) which series are generation.
    """
    sizes = np.abs([forecast.T, errors.T]).swapaxes(1, 2)  # each series in one piece, to sort
    # A feed that fails for days reaches the 99th percentile, so first set aside what is gross
    # by the 90th. A series that is mostly zero has no such measure of its own.
    usual = np.quantile(sizes, 0.9, axis=1)
    rough = _limits(*usual)
    rough[1] = np.where(rough[1] > 0, rough[1], rough[0])
    gross = (sizes > rough[:, None]).any(0) & (rough[0] > 0)
    limits = _limits(*np.nanquantile(np.where(gross, np.nan, sizes), 0.99, axis=1))
    limits = np.where(limits > 0, limits, limits.max() or np.inf)
    sound = ~(sizes > limits[:, None]).any(0)
    real = _real_range(np.where(sound, forecast, np.nan), usual[1].max(), generation)
    return np.vstack([limits, real])


def find_glitches(forecast: pd.DataFrame, errors: pd.DataFrame, limits: Array) -> pd.DataFrame:
    """Which values are past their limit, as booleans, for tables with the same rows and columns.

    An error under half of both its forecast and its actual is real: the series has grown. So is
    one whose forecast and actual both lie in the series' range, as when a plant trips.
    """
    expected, error = forecast.to_numpy(float), errors.to_numpy(float)
    found = np.abs(expected) > limits[0]
    rows = np.flatnonzero((np.abs(error) > limits[1]).any(1))
    expected, error = expected[rows], error[rows]
    actual = expected + error
    large = np.abs(error) > np.maximum(np.minimum(np.abs(expected), np.abs(actual)) / 2, limits[1])
    real = (np.minimum(expected, actual) >= limits[2]) & (np.maximum(expected, actual) <= limits[3])
    found[rows] |= large & ~real
    return pd.DataFrame(found, forecast.index, forecast.columns)


def describe_glitches(glitches: pd.DataFrame, history: History) -> str:
    """Count the rows with a glitch, and name the first."""
    rows, columns = np.nonzero(glitches.to_numpy())
    times = glitches.index
    first = (times[rows[0]], glitches.columns[columns[0]])
    return (
        f"Left out {counted(len(set(rows)), 'row')} with a glitch from {times[0]:%Y-%m-%d} to "
        f"{times[-1]:%Y-%m-%d}, the first at {times[rows[0]]:%Y-%m-%d %H:%M} UTC in "
        f"'{glitches.columns[columns[0]]}' (forecast {history.forecast.at[first]:,.6g} MW, actual "
        f"{history.actual.at[first]:,.6g} MW). To keep them, train with keep_glitches=true."
    )


def _real_range(forecast: Array, usual_error: float, generation: NDArray[np.bool_]) -> Array:
    """(2, d). A plant, a cable or a smelter can go to zero; a system's whole load cannot."""
    forecast = np.where(np.isnan(forecast).all(0), 0.0, forecast)
    low, typical, high = np.nanquantile(forecast, [0.001, 0.5, 0.999], axis=0)
    can_stop = generation | (typical < typical[~generation].clip(min=0).sum() / 4) | (high <= 0)
    low, high = np.where(can_stop, low.clip(max=0), low), np.where(can_stop, high.clip(0), high)
    # A series with no forecast, such as an imbalance, shows nothing of how large its units are.
    slack = np.where((low == 0) & (high == 0), 50 * usual_error, np.maximum(high, -low) / 4)
    return np.stack([low - slack, high + slack])


def _limits(forecast: Array, error: Array) -> Array:
    largest = np.full_like(error, 10 * (forecast + error).max())
    return np.stack([largest, np.maximum(10 * error, 0.5 * forecast)])
