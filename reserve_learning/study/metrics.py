"""Figures from a table of intervals, with intervals of confidence that respect time's order."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

REPLICATES = 10_000
BLOCK = pd.Timedelta(hours=24)


def block_bootstrap(values: ArrayLike, step: pd.Timedelta, seed: int = 0) -> tuple[float, float]:
    """A 95% interval for the mean, from 10,000 circular resamples in blocks of 24 hours."""
    series = np.asarray(values, dtype=float)
    count = len(series)
    length = max(1, min(round(BLOCK / step), count // 4))  # one block alone shows no spread
    totals = np.concatenate([[0.0], np.concatenate([series, series[:length]]).cumsum()])
    whole, rest = divmod(count, length)
    blocks, stubs = (totals[size : size + count] - totals[:count] for size in (length, rest))
    generator = np.random.default_rng(seed)
    means = [
        blocks[generator.integers(count, size=(500, whole))].sum(1)
        + stubs[generator.integers(count, size=500)]
        for _ in range(REPLICATES // 500)
    ]
    low, high = np.quantile(np.concatenate(means) / count, [0.025, 0.975])
    return float(low), float(high)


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
    misses = intervals.loc[~intervals["adequate"], "exceedance_mw"]
    return row | {
        **{name: float(means[name]) for name in ("energy_cost", "reserve_cost", "shortage_cost")},
        "mean_exceedance_mw": float(misses.mean()) if len(misses) else 0.0,
        "max_exceedance_mw": float(intervals["exceedance_mw"].max()),
        "longest_miss_hours": longest_run(~intervals["adequate"], step),
        "test_rows": len(intervals),
    }
