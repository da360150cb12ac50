"""Lay margins out as a schedule, and say what they rest on."""

import logging
import warnings

import numpy as np
import pandas as pd

from reserve_learning.data.features import local_times
from reserve_learning.data.names import counted, listed
from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.study.observer import Observations, Observer
from reserve_learning.study.radius import Calibration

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


def block_maxima(margins: pd.DataFrame, hours: int, observer: Observer) -> pd.DataFrame:
    """The largest margins of each block of local clock hours, at the block's first time."""
    if hours not in (1, 2, 3, 4, 6, 8, 12, 24) or pd.Timedelta(hours=hours) % observer.step:
        raise InputError(
            f"block_hours is {hours!r}, but must divide the day and hold whole intervals: "
            "1, 2, 3, 4, 6, 8, 12 or 24."
        )

    def blocks(times: pd.DatetimeIndex) -> np.ndarray:
        local = local_times(times, observer.timezone)
        start = local.floor(f"{int(hours)}h")
        # The hour that the clocks repeat is two hourly products, but part of one longer block.
        return (times - (local - start) if hours == 1 else start).asi8

    times, keys = margins.index, blocks(margins.index)
    around = (times - observer.step).union(times + observer.step).difference(times)
    if partial := len(np.intersect1d(keys, blocks(around))):
        _warn(
            f"The forecasts cover only part of {counted(partial, 'block')}; there, the maximum "
            "is over the intervals given."
        )
    firsts = times.to_series().groupby(keys).transform("first")
    return margins.groupby(pd.DatetimeIndex(firsts, name="time")).max()


def explain(
    seen: Observations,
    empty: int,
    observer: Observer,
    calibration: Calibration,
    outcomes: pd.DataFrame,
    varies: bool,
) -> None:
    """Say what was missing or unusual in the rows to schedule, and what was done about it."""
    forecast, hours = seen.forecast, observer.delay / pd.Timedelta(hours=1)
    if empty:
        _warn(f"No forecast, and so no schedule, for {counted(empty, 'interval')}.")
    if gaps := int(forecast.isna().any(axis=1).sum()):
        action = "They were interpolated in time" if varies else "This model does not need them"
        _warn(f"Some forecasts are missing in {counted(gaps, 'interval')}. {action}.")
    outside = observer.scales.far_outside(forecast.to_numpy())
    if outside.any():
        row, column = np.argwhere(outside)[0]
        _warn(
            f"Forecasts of {listed(forecast.columns[outside.any(0)])} lie far outside the "
            f"training range in {counted(int(outside.any(1).sum()), 'interval')}, the first at "
            f"{seen.times[row]:%Y-%m-%d %H:%M} UTC: {forecast.iat[row, column]:,.6g} MW, against "
            f"{observer.scales.low[column]:,.6g} to {observer.scales.high[column]:,.6g} MW. "
            "The stated reliability may not hold there. Check the units, or train again."
        )
    online = calibration.calibrator.kind == "online"
    if not online and not observer.recent_errors:
        log.info("This model uses no recent actuals: its radius is the calibrated one.")
    if blind := int((~seen.informed).sum()):
        log.info(
            f"{blind:,} of {counted(len(seen), 'interval')} have no recent actuals (from the "
            f"week that ends {hours:g} hours before). They assume an average week, with the "
            "radius that was calibrated for that case. Recent actuals give a closer fit."
        )
    elif observer.recent_errors:
        log.info(f"Every interval uses recent actuals, at least {hours:g} hours old.")
    if online:
        usable = outcomes.index[outcomes.index <= seen.times[-1] - observer.lag]
        if len(usable):
            log.info(
                f"The online radius follows the actuals up to {usable[-1]:%Y-%m-%d %H:%M} UTC, "
                "and stays as it was after them."
            )
        else:
            log.info("No actuals are old enough for the online radius; it is the calibrated one.")


def _warn(message: str) -> None:
    warnings.warn(message, ReserveWarning, stacklevel=4)
