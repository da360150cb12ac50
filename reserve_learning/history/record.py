"""A history on a regular grid, with what was known when each interval's reserves were set."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Record:
    """N consecutive intervals on a regular UTC grid. A gap is a row of NaN.

    Attributes:
        times: (N,) the start of each interval, in UTC.
        local: (N,) the same on the local clock, with no time zone.
        step: The length of an interval.
        forecast: (N, d) MW.
        errors: (N, d) actual less forecast, MW. NaN for a gap, a glitch or one not yet known.
        features: (N, f) the user's further inputs, such as weather. f may be 0.
        known: (N,) never falling. Row i may use ``errors[:known[i]]`` and no other error.
    """

    times: pd.DatetimeIndex
    local: pd.DatetimeIndex
    step: pd.Timedelta
    forecast: NDArray[np.float64]
    errors: NDArray[np.float64]
    features: NDArray[np.float64]
    known: NDArray[np.int64]
