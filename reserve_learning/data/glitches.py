"""Tell a feed's glitches, such as 1e8 MW for an hour, from large errors that really happened."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.data.names import counted

Array = NDArray[np.float64]


def glitch_limits(forecast: Array, errors: Array) -> Array:
    """The (2, d) largest forecast and error that are taken for real, from (n, d) rows.

    An error must pass ten times the series' 99th percentile of errors, and half its 99th
    percentile of forecasts; a forecast, ten times that percentile. The limits are wide because
    leaving out a real error would overstate the reliability.
    """
    size, error = (np.quantile(np.abs(each), 0.99, axis=0) for each in (forecast, errors))
    # Glitches in over 1% of the rows reach the 99th percentile, but not the 90th.
    usual = np.quantile(np.abs(forecast) + np.abs(errors), 0.9, axis=0).max() or np.inf
    spoilt = np.maximum(size, error) > 100 * usual
    size, error = np.where(spoilt, usual, size), np.where(spoilt, 0.1 * usual, error)
    limits = np.stack([10 * (size + error), np.maximum(10 * error, 0.5 * size)])
    # A series that is nearly always zero is judged by the others.
    return np.where(limits > 0, limits, limits.max(axis=1, keepdims=True).clip(min=usual))


def find_glitches(forecast: pd.DataFrame, errors: pd.DataFrame, limits: Array) -> pd.DataFrame:
    """Which values are past their limit, as a table of booleans."""
    return (forecast.abs() > limits[0]) | (errors.abs() > limits[1])


def describe_glitches(glitches: pd.DataFrame, errors: pd.DataFrame) -> str:
    """Count the rows with a glitch, and name the first."""
    rows, columns = np.nonzero(glitches.to_numpy())
    time, name = errors.index[rows[0]], errors.columns[columns[0]]
    return (
        f"Left out {counted(len(set(rows)), 'row')} with a glitch from "
        f"{errors.index[0]:%Y-%m-%d} to {errors.index[-1]:%Y-%m-%d}, the first at "
        f"{time:%Y-%m-%d %H:%M} UTC in '{name}' (an error of "
        f"{errors.iat[rows[0], columns[0]]:.4g} MW). To keep them, train with keep_glitches=true."
    )
