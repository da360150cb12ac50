"""Say what a schedule, a radius or an evaluation rests on, and warn where that is doubtful."""

import logging
import warnings

import numpy as np
import pandas as pd

from reserve_learning.errors import ReserveWarning
from reserve_learning.history.history import History
from reserve_learning.model.preprocessor import Intervals, Preprocessor
from reserve_learning.model.radius import Calibration
from reserve_learning.names import counted, listed

log = logging.getLogger(__name__)

_STALE = pd.Timedelta(days=7)  # of actuals that the online calibrator has not seen


def of_forecasts(seen: Intervals, asked: History, preprocessor: Preprocessor, varies: bool) -> None:
    """Name the holes in a schedule, and the forecasts that are missing or strange."""
    times = asked.forecast.index[
        asked.forecast.notna().any(axis=1) | asked.actual.isna().all(axis=1)
    ]
    holes = pd.date_range(times[0], times[-1], freq=preprocessor.step).difference(seen.times)
    if len(holes):
        warn(
            f"No forecast, and so no schedule, for {counted(len(holes), 'interval')} of "
            f"{preprocessor.step / pd.Timedelta(minutes=1):g} minutes, the first at "
            f"{holes[0]:%Y-%m-%d %H:%M} UTC."
        )
    if gaps := int(seen.forecast.isna().any(axis=1).sum()):
        action = "They were interpolated in time" if varies else "This model does not need them"
        warn(f"Some forecasts are missing in {counted(gaps, 'interval')}. {action}.")
    _of_range(seen, preprocessor, least_share=0.0)


def of_actuals(
    seen: Intervals,
    history: History,
    preprocessor: Preprocessor,
    calibration: Calibration,
    outcomes: pd.DataFrame,
) -> None:
    """Say which actuals a schedule uses, and what stands in for those that it lacks."""
    hours = preprocessor.delay / pd.Timedelta(hours=1)
    online = calibration.calibrator.kind == "online"
    if not online and not preprocessor.recent_errors:
        log.info("This model uses no recent actuals: its radius is the calibrated one.")
        return
    alone = history.forecast.isna().all(axis=1) & history.actual.notna().any(axis=1)
    if alone.any():
        warn(
            f"The actuals of {counted(int(alone.sum()), 'interval')} are not used, since an error "
            "needs its forecast too. Give the past forecasts as well."
        )
    if blind := int((~seen.informed).sum()):
        log.info(
            f"{blind:,} of {counted(len(seen), 'interval')} have no recent actuals (from the "
            f"week that ends {hours:g} hours before). They assume an average week, with the "
            "radius that was calibrated for that case. Recent actuals give a closer fit."
        )
    elif preprocessor.recent_errors:
        log.info(f"Every interval uses recent actuals, at least {hours:g} hours old.")
    if online:
        horizon = seen.times[-1] - preprocessor.lag
        used = int(((outcomes.index > calibration.end) & (outcomes.index <= horizon)).sum())
        due = max(0, (horizon - calibration.end) // preprocessor.step)
        said = (
            f"The online radius has the actuals of {used:,} of the {counted(due, 'interval')} "
            f"that could be known since its calibration on {calibration.end:%Y-%m-%d}."
        )
        if (due - used) * preprocessor.step > _STALE:
            warn(
                f"{said} It cannot follow drift in the others. Give forecasts and actuals back to "
                "that day, or run calibrate on recent ones."
            )
        else:
            log.info(said)


def of_calibration(seen: Intervals, preprocessor: Preprocessor) -> None:
    """Catch calibration data in another unit, or actuals that are a copy of the forecasts."""
    _of_range(seen, preprocessor, least_share=0.5)
    scales = preprocessor.scales
    ratio = float(seen.errors.square().sum(1).mean().sqrt()) / float(
        np.linalg.norm([scales.error_mean, scales.error_deviation])
    )
    if ratio < 0.05:
        warn(
            f"The calibration errors are {ratio:.2%} of the size of those in training, so the "
            "model would hold almost no reserve. Check the units, and that the actuals are not "
            "a copy of the forecasts."
        )


def of_evaluation(seen: Intervals, calibration: Calibration) -> None:
    """Warn of rows that the radius was chosen on."""
    if reused := int(((seen.times >= calibration.start) & (seen.times <= calibration.end)).sum()):
        warn(
            f"{reused:,} of the {counted(len(seen), 'row')} were used to calibrate, so they show "
            "the target by construction. Evaluate on later rows."
        )


def warn(message: str) -> None:
    """Issue a ``ReserveWarning``."""
    warnings.warn(message, ReserveWarning, stacklevel=4)


def _of_range(seen: Intervals, preprocessor: Preprocessor, least_share: float) -> None:
    forecast, scales = seen.forecast, preprocessor.scales
    outside = scales.far_outside(forecast.to_numpy())
    if outside.any(1).mean() > least_share:
        row, column = np.argwhere(outside)[0]
        warn(
            f"Forecasts of {listed(forecast.columns[outside.any(0)])} lie far outside the "
            f"training range in {counted(int(outside.any(1).sum()), 'interval')}, the first at "
            f"{seen.times[row]:%Y-%m-%d %H:%M} UTC: {forecast.iat[row, column]:,.6g} MW, against "
            f"{scales.low[column]:,.6g} to {scales.high[column]:,.6g} MW. "
            "The stated reliability may not hold there. Check the units, or train again."
        )
