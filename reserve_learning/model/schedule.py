"""Lay margins out as a schedule, or as a demand curve."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.conformal import samples_needed, too_few
from reserve_learning.calibration.inputs import Array, check_tau
from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError, warn
from reserve_learning.history.timing import Timing
from reserve_learning.model.inputs.conditions import naming_the_interval
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.names import counted
from reserve_learning.programs.replay.replay import Replay
from reserve_learning.targets.base import Target
from reserve_learning.targets.directions import Directions, Floor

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


def bought(replay: Replay, margins: pd.DataFrame, rows: Intervals) -> pd.DataFrame:
    """From the series' margins to the MW that the program buys, by ``(direction, zone)``."""
    forecast = rows.forecast.interpolate("time", limit_direction="both")
    # The context fills what is still missing, but is no substitute: it is clipped to a usual range.
    forecast = forecast.where(forecast.notna(), rows.context.forecast.numpy())
    with naming_the_interval(replace(rows, forecast=forecast), replay.day_ahead):
        awards = replay.zone_awards(
            margins.to_numpy(), forecast.to_numpy(), replay.blocks(rows.times)
        )
    return awards.set_axis(margins.index)


def above_floors(
    awards: pd.DataFrame, up_mw: Floor, down_mw: Floor
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What was ``bought``, raised to the floors, and which rule set each value."""
    labels = awards.columns.to_frame(index=False).set_axis(["kind", "element"], axis=1)
    zones = Directions.of(torch.eye(len(labels), dtype=torch.float64), labels)
    floor = zones.with_floors(up_mw, down_mw).floor.numpy()
    rules = pd.DataFrame("level", awards.index, awards.columns).mask(awards < floor, "floor")
    return awards.clip(lower=floor, axis=1), rules


def binding_rules(
    margins: pd.DataFrame, radii: Array, targets: Sequence[Target], floor: Tensor
) -> pd.DataFrame:
    """Which rule set each of the zones' margins, from the targets' (n, T) radii."""
    zonal = targets[0].directions.zonal
    governs = np.array([target.faces[zonal] for target in targets])
    largest = np.where(governs, radii[:, :, None], -np.inf).argmax(1)
    rules = np.array([target.rule for target in targets], dtype=object)[largest]
    rules[margins.to_numpy() <= floor.numpy()[zonal]] = "floor"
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
    """The (z, k) radii at which each zone reaches each of k levels, and the price there."""

    levels: Array
    prices: Array
    radii: Tensor

    def table(self, megawatts: Array, times: pd.DatetimeIndex, zones: pd.Series) -> pd.DataFrame:
        """From (n, z, k) MW to rows."""
        names = ["time", "zone", "level"]
        table = pd.MultiIndex.from_product([times, zones, self.levels], names=names)
        prices = np.broadcast_to(self.prices, megawatts.shape).ravel()
        return table.to_frame(index=False).assign(up_mw=megawatts.clip(min=0).ravel(), price=prices)


def demand_steps(
    tails: Sequence[RiskCurve], value_of_lost_load: float, levels: Sequence[float] | None
) -> DemandSteps:
    """Check what a demand curve is asked for, and find its radii."""
    value = value_of_lost_load
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise InputError(f"value_of_lost_load is {value!r}, but must be $/MWh above 0, as 9000.")
    if not tails:
        raise InputError(
            "The model holds no distribution of each zone's errors, so it has no demand curve. If "
            "it is of format 1, run calibrate on it first."
        )
    rows = int(tails[0].weight)
    if levels is None:
        levels = [level for level in _LEVELS if samples_needed(level) <= rows]
    if not isinstance(levels, Sequence | np.ndarray) or isinstance(levels, str) or not len(levels):
        raise InputError(f"levels is {levels!r}, but must be a list, such as [0.9,0.99].")
    chosen = np.unique([check_tau(level, "a level") for level in levels])
    if samples_needed(chosen[-1]) > rows:
        raise too_few(rows, chosen[-1], "samples")
    radii = [[tail.radius(1 - level) for level in chosen] for tail in tails]
    prices = (value * (1 - chosen)).round(9)
    return DemandSteps(chosen, prices, torch.tensor(radii, dtype=torch.float64))
