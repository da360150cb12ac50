"""Figures from a table of intervals, with intervals of confidence that respect time's order."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from reserve_learning.calibration.quantile import Array

REPLICATES = 10_000
RESCALED_REPLICATES = 2_000  # each needs a radius of its own
BLOCK = pd.Timedelta(hours=24)
# The columns that a replay adds. The first four get intervals of confidence.
_REPLAYED = (
    *("service", "unserved_mw", "realised_cost", "above_foresight"),
    *("lost_load_cost", "excess_mw", "surplus_mw", "service_up", "service_down"),
)


def block_bootstrap(values: ArrayLike, step: pd.Timedelta, seed: int = 0) -> tuple[float, float]:
    """A 95% interval for the mean, from 10,000 circular resamples in blocks of 24 hours."""
    series = np.asarray(values, dtype=float)
    if series.min() == series.max():
        return float(series[0]), float(series[0])
    count = len(series)
    length = _block_length(count, step)
    totals = _circular_totals(series, length)
    whole, rest = divmod(count, length)
    blocks, stubs = (totals[size : size + count] - totals[:count] for size in (length, rest))
    generator = np.random.default_rng(seed)
    means = [
        blocks[generator.integers(count, size=(500, whole))].sum(1)
        + stubs[generator.integers(count, size=500)]
        for _ in range(REPLICATES // 500)
    ]
    return central(np.concatenate(means) / count)


def central(values: Array) -> tuple[float, float]:
    """The range of the middle 95%."""
    low, high = np.quantile(values, [0.025, 0.975])
    return float(low), float(high)


class Resamples:
    """The same circular resamples in blocks, for any number of figures of ``count`` intervals."""

    def __init__(self, count: int, step: pd.Timedelta, seed: int) -> None:
        self._length = _block_length(count, step)
        blocks = round(count / self._length)
        starts = np.random.default_rng(seed).integers(count, size=RESCALED_REPLICATES * blocks)
        shares = np.full(len(starts), 1 / (blocks * self._length))
        self._shares = sparse.csr_array(
            (shares, starts, np.arange(0, len(starts) + 1, blocks)), (RESCALED_REPLICATES, count)
        )

    def __len__(self) -> int:
        return RESCALED_REPLICATES + 1

    def means(self, values: ArrayLike) -> Array:
        """The mean of the intervals as they are, then that of each resample."""
        series = np.asarray(values, dtype=float)
        totals = _circular_totals(series, self._length)
        blocks = totals[self._length : -1] - totals[: len(series)]
        return np.append(series.mean(), self._shares @ blocks)


def _block_length(count: int, step: pd.Timedelta) -> int:
    return int(max(1, min(round(BLOCK / step), count // 4)))  # one block alone shows no spread


def _circular_totals(series: Array, length: int) -> Array:
    return np.concatenate([[0.0], np.concatenate([series, series[:length]]).cumsum()])


def longest_run(misses: pd.Series, step: pd.Timedelta) -> float:
    """The longest unbroken run of misses, in hours. A gap in the times breaks a run."""
    times = misses.index[misses.to_numpy()]
    breaks = np.flatnonzero(np.diff(times.asi8) != step.value) + 1
    return float(np.diff([0, *breaks, len(times)]).max() * (step / pd.Timedelta(hours=1)))


def summarise(intervals: pd.DataFrame, step: pd.Timedelta, seed: int) -> dict[str, float]:
    """The means of an evaluation's intervals, and what its misses were like."""
    means = intervals.mean()
    row = {
        name: float(means[name])
        for name in ("cost", "uncertainty_cost", "reserve_mw", "shortfall_mw", "radius")
    }
    for name, column in (("coverage", "covered"), ("adequacy", "adequacy")):
        row[name] = float(means[column])
        row[f"{name}_low"], row[f"{name}_high"] = block_bootstrap(intervals[column], step, seed)
    for name in ("delivered_adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"):
        row[name] = float(means[name])
    load = intervals["net_load_mw"]
    peak = intervals.loc[load >= load.quantile(0.9), "adequacy"]
    row["peak_adequacy"] = float(peak.mean()) if load.nunique() > 1 else np.nan
    if intervals["weight"].ne(1).any():
        for name, column in (("coverage", "covered"), ("adequacy", "adequacy")):
            weighted = np.average(intervals[column], weights=intervals["weight"])
            row[f"weighted_{name}"] = float(weighted)
    for name in ("commitment_cost", "finer_adequacy"):
        if name in intervals:
            row[name] = float(means[name])
    if "mip_gap" in intervals:
        row["mip_gap"], row["max_mip_gap"] = float(means["mip_gap"]), intervals["mip_gap"].max()
    misses = intervals.loc[~intervals["adequate"], "exceedance_mw"]
    return row | {
        **{name: float(means[name]) for name in ("energy_cost", "reserve_cost", "shortage_cost")},
        "mean_exceedance_mw": float(misses.mean()) if len(misses) else 0.0,
        "max_exceedance_mw": float(intervals["exceedance_mw"].max()),
        "longest_miss_hours": longest_run(~intervals["adequate"], step),
        "test_rows": len(intervals),
    }


def replay_means(intervals: pd.DataFrame) -> dict[str, float]:
    """The mean of each of the replay's columns, if there was one."""
    return {name: float(intervals[name].mean()) for name in _REPLAYED if name in intervals}


def replay_summary(intervals: pd.DataFrame, step: pd.Timedelta, seed: int) -> dict[str, float]:
    """Those means, with their intervals of confidence."""
    row = {}
    for name, mean in replay_means(intervals).items():
        row[name] = mean
        if name in _REPLAYED[:4]:
            row[f"{name}_low"], row[f"{name}_high"] = block_bootstrap(intervals[name], step, seed)
    return row
