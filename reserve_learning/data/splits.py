"""Cut a history in time order into the parts that fit, tune, calibrate and test."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from numbers import Real

import pandas as pd

from reserve_learning.data.history import History
from reserve_learning.errors import InputError

_FEWEST_ROWS = 10


def complete_times(history: History) -> pd.DatetimeIndex:
    """The times at which every series has a forecast and an actual."""
    return history.forecast.index[history.errors.notna().all(axis=1)]


def split_times(times: pd.DatetimeIndex, shares: Sequence[float]) -> list[pd.Timestamp]:
    """The time at which each part but the first begins, by shares of the rows."""
    if not all(isinstance(each, Real) and each > 0 for each in shares) or not math.isclose(
        sum(shares), 1.0
    ):
        raise InputError(
            f"The split's shares are {list(shares)}, but must be positive and add up to 1."
        )
    rows = [math.floor(round(len(times) * share, 6)) for share in accumulate(shares)]
    if min(after - before for before, after in pairwise([0, *rows])) < _FEWEST_ROWS:
        raise InputError(
            f"Too few rows: {len(times)} have a forecast and an actual for every series, and the "
            f"split needs at least {math.ceil(round(_FEWEST_ROWS / min(shares), 6))}. "
            "Give a longer history, or leave out the series that has the gaps."
        )
    return [times[row] for row in rows[:-1]]
