"""Lay margins out as a schedule, or as a demand curve."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.quantile import Array, check_tau, samples_needed, too_few
from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError, warn
from reserve_learning.history.timing import Timing
from reserve_learning.names import counted
from reserve_learning.settlement.targets import Target

log = logging.getLogger(__name__)

_LEVELS = (0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999)


def by_zone(margins: pd.DataFrame, rules: pd.DataFrame | None = None) -> pd.DataFrame:
    """From times by ``(direction, zone)`` to the rows ``time, zone, up_mw, down_mw``.

    Args:
        rules: Shaped as ``margins``, for the columns ``up_rule`` and ``down_rule``.
    """
    zones = margins.columns.get_level_values("zone").unique()
    table = pd.DataFrame(
        {"time": margins.index.repeat(len(zones)), "zone": np.tile(zones, len(margins))}
    )
    for suffix, values in {"mw": margins, "rule": rules}.items():
        for kind in () if values is None else ("up", "down"):
            columns = pd.MultiIndex.from_product([[kind], zones])
            table[f"{kind}_{suffix}"] = values.reindex(columns=columns).to_numpy().ravel()
    return table


def binding_rules(
    margins: pd.DataFrame, radii: Array, targets: Sequence[Target], floor: Array
) -> pd.DataFrame:
    """Which rule set each of the zones' MW, from the targets' (n, T) radii and the (z,) floors."""
    kinds = targets[0].settlement.directions.labels["kind"].to_numpy()
    ways = margins.columns.get_level_values("direction")
    governs = np.array([ways.isin(kinds[target.settlement.faces]) for target in targets])
    largest = np.where(governs, radii[:, :, None], -np.inf).argmax(1)
    rules = np.array([target.rule for target in targets], dtype=object)[largest]
    rules[margins.to_numpy() <= floor] = "floor"
    return pd.DataFrame(rules, margins.index, margins.columns)


def block_maxima(
    margins: pd.DataFrame, rules: pd.DataFrame | None, timing: Timing
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The largest margins of each block, and the rules that set them, at its first time."""
    log.info(f"Blocks start at midnight in {timing.timezone}.")
    times = margins.index
    warn_of_partial_blocks(times, timing)
    firsts = times.to_series().groupby(timing.block_starts(times)).transform("first")
    blocks = margins.groupby(pd.DatetimeIndex(firsts, name="time"))
    if rules is not None:
        peaks = blocks.idxmax()
        at_peaks = {column: rules[column][peaks[column]].to_numpy() for column in rules}
        rules = pd.DataFrame(at_peaks, peaks.index, rules.columns)
    return blocks.max(), rules


def warn_of_partial_blocks(times: pd.DatetimeIndex, timing: Timing) -> None:
    """Warn if a block lacks some of its intervals."""
    around = (times - timing.step).union(times + timing.step).difference(times)
    if partial := len(timing.block_starts(times).intersection(timing.block_starts(around))):
        warn(
            f"The forecasts cover only part of {counted(partial, 'block')}; there, the "
            "requirement is that of the intervals given."
        )


@dataclass(frozen=True, eq=False)
class DemandSteps:
    """The (z, k) radii at which each up margin reaches each of k levels, and the price there."""

    levels: Array
    prices: Array
    radii: Tensor

    def table(self, megawatts: Array, times: pd.DatetimeIndex, zones: pd.Index) -> pd.DataFrame:
        """From (n, z, k) MW to rows. A zone's MW never fall as the level rises."""
        names = ["time", "zone", "level"]
        table = pd.MultiIndex.from_product([times, zones, self.levels], names=names)
        prices = np.broadcast_to(self.prices, megawatts.shape).ravel()
        megawatts = np.maximum.accumulate(megawatts, axis=-1).ravel()
        return table.to_frame(index=False).assign(up_mw=megawatts, price=prices)


def demand_steps(
    tails: Sequence[RiskCurve],
    value_of_lost_load: float,
    levels: Sequence[float] | None,
    farthest: float,
) -> DemandSteps:
    """Check what a demand curve is asked for, and find its radii, none beyond ``farthest``."""
    value = value_of_lost_load
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise InputError(f"value_of_lost_load is {value!r}, but must be $/MWh above 0, as 9000.")
    if not tails:
        raise InputError(
            "The model holds no distribution of each zone's errors, so it has no demand curve. If "
            "it is of format 1, run calibrate on it first."
        )
    rows = int(tails[0].weight)
    # Beyond this level, load is shed however much is bought.
    highest = 1 - np.interp(farthest, tails[0].radii, tails[0].losses) if farthest < np.inf else 1
    if levels is None:
        levels = [level for level in _LEVELS if samples_needed(level) <= rows and level <= highest]
    if not isinstance(levels, Sequence | np.ndarray) or isinstance(levels, str) or not len(levels):
        raise InputError(f"levels is {levels!r}, but must be a list, such as [0.9,0.99].")
    chosen = np.unique([check_tau(level, "a level") for level in levels])
    if samples_needed(chosen[-1]) > rows:
        raise too_few(rows, chosen[-1], "samples")
    if chosen[-1] > highest:
        raise InputError(
            f"No reserve reaches a service of {chosen[-1]:g}; the most is {highest:.4f}. Leave "
            "that level out, or add units or line capacity."
        )
    radii = [[tail.radius(1 - level) for level in chosen] for tail in tails]
    prices = (value * (1 - chosen)).round(9)
    return DemandSteps(chosen, prices, torch.tensor(radii, dtype=torch.float64))
