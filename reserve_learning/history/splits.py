"""Cut a history in time order into the parts that fit, tune, calibrate and test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.history.timing import Timing

_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Fold:
    """When each part begins; training begins with the history. An end is not included.

    Between ``calibration_end`` and ``test_start`` lie actuals that are not yet known.
    """

    tune_start: pd.Timestamp
    calibration_start: pd.Timestamp
    calibration_end: pd.Timestamp
    test_start: pd.Timestamp
    test_end: pd.Timestamp


def holdout(history: History, shares: Sequence[float], timing: Timing | None = None) -> Fold:
    """One cut into train, tune, calibration and test, by their shares of the complete rows.

    As in the paper, calibration runs right up to the test, unless ``timing`` has a gate.
    """
    times = complete_times(history)
    tune, calibration, test = split_times(times, _four(shares))
    end = test = test if timing is None else timing.next_block(test)
    if timing is not None and timing.gate is not None:
        end = times[times > timing.known_at(test)][0]
    return Fold(tune, calibration, end, test, times[-1] + history.step)


def rolling(
    history: History, shares: Sequence[float], first: float, refit_days: float, timing: Timing
) -> list[Fold]:
    """A fold for each origin. It cuts all that is known by then, as the first three shares do.

    Args:
        first: The share of the complete rows before the first origin.
        refit_days: The time from one origin to the next.
    """
    if not isinstance(first, float) or not 0 < first < 1:
        raise InputError(f"backtest.start is {first!r}, but must be a share between 0 and 1.")
    if not isinstance(refit_days, int | float) or not 1 <= refit_days <= 36_500:
        raise InputError(f"backtest.refit_days is {refit_days!r}, but must be from 1 to 36500.")
    times, past = complete_times(history), _four(shares)[:3]
    (origin,) = split_times(times, [first, 1 - first])
    origin, folds = timing.next_block(origin), []
    between = pd.Timedelta(days=refit_days).ceil(history.step)
    while origin <= times[-1]:
        end = timing.next_block(origin + between)
        known = times[times <= timing.known_at(origin)]
        tune, calibration = split_times(known, [share / sum(past) for share in past])
        folds.append(Fold(tune, calibration, known[-1] + history.step, origin, end))
        origin = times[times >= end][0] if end <= times[-1] else end
    return folds


def complete_times(history: History) -> pd.DatetimeIndex:
    """The times at which every series has a forecast and an actual."""
    return history.forecast.index[history.errors.notna().all(axis=1)]


def split_times(times: pd.DatetimeIndex, shares: Sequence[float]) -> list[pd.Timestamp]:
    """The time at which each part but the first begins, by shares of the rows."""
    rows = [math.floor(round(len(times) * share, 6)) for share in accumulate(shares)]
    if min(after - before for before, after in pairwise([0, *rows])) < _FEWEST_ROWS:
        raise InputError(
            f"Too few rows: {len(times)} have a forecast and an actual for every series, and the "
            f"split needs at least {math.ceil(round(_FEWEST_ROWS / min(shares), 6))}. "
            "Give a longer history, or leave out the series that has the gaps."
        )
    return [times[row] for row in rows[:-1]]


def _four(shares: Sequence[float]) -> Sequence[float]:
    if not isinstance(shares, list | tuple) or len(shares) != 4:
        raise InputError(
            f"split is {shares!r}, but must be the shares of train, tune, calibration and test, "
            "such as [0.6,0.2,0.1,0.1]."
        )
    if not all(isinstance(each, float) and each > 0 for each in shares) or not math.isclose(
        sum(shares), 1.0
    ):
        raise InputError(
            f"split is {list(shares)}, but its shares must be positive and add up to 1."
        )
    return shares
