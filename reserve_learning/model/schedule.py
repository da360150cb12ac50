"""Lay margins out as a schedule."""

import logging

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.history.features import local_times
from reserve_learning.model.checks import warn
from reserve_learning.names import counted

log = logging.getLogger(__name__)


def by_zone(margins: pd.DataFrame) -> pd.DataFrame:
    """From times by ``(direction, zone)`` to the rows ``time, zone, up_mw, down_mw``."""
    zones = margins.columns.get_level_values("zone").unique()
    table = pd.DataFrame(
        {"time": margins.index.repeat(len(zones)), "zone": np.tile(zones, len(margins))}
    )
    for kind in ("up", "down"):
        columns = pd.MultiIndex.from_product([[kind], zones])
        table[f"{kind}_mw"] = margins.reindex(columns=columns).to_numpy().ravel()
    return table


def block_maxima(margins: pd.DataFrame, hours: int, step: pd.Timedelta, zone: str) -> pd.DataFrame:
    """The largest margins of each block of local clock hours, at the block's first time."""
    if hours not in (1, 2, 3, 4, 6, 8, 12, 24) or pd.Timedelta(hours=hours) % step:
        raise InputError(
            f"block_hours is {hours!r}, but must divide the day and hold whole intervals: "
            "1, 2, 3, 4, 6, 8, 12 or 24."
        )

    def blocks(times: pd.DatetimeIndex) -> np.ndarray:
        local = local_times(times, zone)
        start = local.floor(f"{int(hours)}h")
        # The hour that the clocks repeat is two hourly products, but part of one longer block.
        return (times - (local - start) if hours == 1 else start).asi8

    log.info(f"Blocks start at midnight in {zone}.")
    times, keys = margins.index, blocks(margins.index)
    around = (times - step).union(times + step).difference(times)
    if partial := len(np.intersect1d(keys, blocks(around))):
        warn(
            f"The forecasts cover only part of {counted(partial, 'block')}; there, the maximum "
            "is over the intervals given."
        )
    firsts = times.to_series().groupby(keys).transform("first")
    return margins.groupby(pd.DatetimeIndex(firsts, name="time")).max()
