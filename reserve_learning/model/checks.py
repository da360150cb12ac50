"""Say what a schedule, a radius or an evaluation rests on, and warn where that is doubtful."""

import logging

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.intervals import Intervals, WindowedContext
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.schedule import warn_of_partial_blocks
from reserve_learning.names import counted, listed

log = logging.getLogger(__name__)

_STALE = pd.Timedelta(days=7)  # of actuals that the online calibrator has not seen


def warn_of_forecasts(
    intervals: Intervals, asked: History, preprocessor: Preprocessor, varies: bool
) -> None:
    """Name the holes in a schedule, and the forecasts that are missing or strange."""
    times = asked.forecast.index[
        asked.forecast.notna().any(axis=1) | asked.actual.isna().all(axis=1)
    ]
    holes = pd.date_range(times[0], times[-1], freq=preprocessor.step).difference(intervals.times)
    if len(holes):
        warn(
            f"No forecast, and so no schedule, for {counted(len(holes), 'interval')} of "
            f"{preprocessor.step / pd.Timedelta(minutes=1):g} minutes, the first at "
            f"{holes[0]:%Y-%m-%d %H:%M} UTC."
        )
    if gaps := int(intervals.forecast.isna().any(axis=1).sum()):
        action = "They were interpolated in time" if varies else "This model does not need them"
        warn(f"Some forecasts are missing in {counted(gaps, 'interval')}. {action}.")
    if preprocessor.timing.block_hours is not None and varies:
        warn_of_partial_blocks(intervals.times, preprocessor.timing)
    context = intervals.context
    if isinstance(context, WindowedContext) and (short := 2 * context.given < context.window).any():
        warn(
            f"The encoder reads {context.window:,} intervals at a time, and for "
            f"{counted(int(short.sum()), 'interval')} most of those have no forecast. Their "
            "neighbours stand in. Give the earlier forecasts too, or keep them with state=FILE."
        )
    _warn_of_range(intervals, preprocessor, least_share=0.0)


def report_actuals_used(
    intervals: Intervals,
    first: pd.Timestamp,
    history: History,
    preprocessor: Preprocessor,
    calibration: Calibration,
) -> None:
    """Say which actuals the schedule from ``first`` uses, and what stands in for the others."""
    timing, online = preprocessor.timing, calibration.calibrator.follows_actuals
    if not online and not preprocessor.recent_errors:
        log.info("This model uses no recent actuals: its radius is the calibrated one.")
        return
    alone = history.forecast.isna().all(axis=1) & history.actual.notna().any(axis=1)
    if alone.any():
        warn(
            f"The actuals of {counted(int(alone.sum()), 'interval')} are not used, since an error "
            "needs its forecast too. Give the past forecasts as well."
        )
    informed = intervals.between(first).informed
    if lacking := int((~informed).sum()):
        log.info(
            f"{lacking:,} of {counted(len(informed), 'interval')} have no recent actuals (from "
            f"the last week of those {timing.describe()}). They assume an average week, with the "
            "radius that was calibrated for that case. Recent actuals give a closer fit."
        )
        if getattr(preprocessor.forecaster, "needs_errors", False):
            warn(
                "With no recent actuals, this model's requirements do not follow the forecasts, "
                "since an earlier release saved it. Give the last week's rows, or train it again."
            )
    elif preprocessor.recent_errors:
        log.info(f"Every interval uses recent actuals, {timing.describe()}.")
    if online:
        horizon, times = timing.known_at(intervals.times[-1]), intervals.times[intervals.known]
        used = int(((times > calibration.end) & (times <= horizon)).sum())
        due = max(0, (horizon - calibration.end) // timing.step)
        said = (
            f"The online radius has the actuals of {used:,} of the {counted(due, 'interval')} "
            f"that could be known since its calibration on {calibration.end:%Y-%m-%d}."
        )
        if (due - used) * timing.step > _STALE:
            warn(
                f"{said} It cannot follow drift in the others. Give forecasts and actuals back to "
                "that day, or run calibrate on recent ones."
            )
        else:
            log.info(said)


def require_unseen(
    intervals: Intervals, fitted: tuple[pd.Timestamp, pd.Timestamp], step: pd.Timedelta, verb: str
) -> None:
    """Insist on some rows, and on none that the shape was fitted on."""
    if not len(intervals):
        raise InputError(
            f"There is no row to {verb} on: none has a forecast and an actual for every "
            "series, and no glitch. Check that both files cover the same times, and that the "
            "actuals are not a copy of the forecasts."
        )
    first, last = fitted
    if overlap := int(((intervals.times >= first) & (intervals.times <= last)).sum()):
        raise InputError(
            f"{overlap:,} of the {len(intervals):,} rows lie in the period that the shape was "
            f"fitted on, {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC. To {verb} on "
            "them would overstate the reliability. Give later data, or set start "
            f"(data.start={last + step:%Y-%m-%dT%H:%M}Z)."
        )


def warn_of_calibration_data(intervals: Intervals, preprocessor: Preprocessor) -> None:
    """Catch calibration data in another unit, or actuals that are a copy of the forecasts."""
    intervals = intervals[intervals.known]
    _warn_of_range(intervals, preprocessor, least_share=0.5)
    scales = preprocessor.scales
    ratio = float(intervals.errors.square().sum(1).mean().sqrt()) / float(
        np.linalg.norm([scales.error_mean, scales.error_deviation])
    )
    if ratio < 0.05:
        warn(
            f"The calibration errors are {ratio:.2%} of the size of those in training, so the "
            "model would hold almost no reserve. Check the units, and that the actuals are not "
            "a copy of the forecasts."
        )


def warn_of_reused_rows(intervals: Intervals, calibration: Calibration) -> None:
    """Warn of rows that the radius was chosen on."""
    if reused := int(
        ((intervals.times >= calibration.start) & (intervals.times <= calibration.end)).sum()
    ):
        warn(
            f"{reused:,} of the {counted(len(intervals), 'row')} were used to calibrate, so they "
            "show the target by construction. Evaluate on later rows."
        )


def _warn_of_range(intervals: Intervals, preprocessor: Preprocessor, least_share: float) -> None:
    forecast, scales = intervals.forecast, preprocessor.scales
    outside = scales.far_outside(forecast.to_numpy())
    if outside.any(1).mean() > least_share:
        row, column = np.argwhere(outside)[0]
        warn(
            f"Forecasts of {listed(forecast.columns[outside.any(0)])} lie far outside the "
            f"training range in {counted(int(outside.any(1).sum()), 'interval')}, the first at "
            f"{forecast.index[row]:%Y-%m-%d %H:%M} UTC: {forecast.iat[row, column]:,.6g} MW, "
            f"against {scales.low[column]:,.6g} to {scales.high[column]:,.6g} MW. "
            "The stated reliability may not hold there. Check the units, or train again."
        )
