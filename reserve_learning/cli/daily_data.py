"""Read the data of predict and calibrate as a saved model needs them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.history.read import read_as_trained
from reserve_learning.instantiate import build
from reserve_learning.model.model import ReserveModel
from reserve_learning.transcript import Transcript

FILES = ("forecast", "actual", "imbalance", "features")


def read_for(
    model: ReserveModel,
    data: dict[str, Any],
    transcript: Transcript,
    ahead: bool,
    block_hours: int | None = None,
) -> History:
    """The history up to ``data.end``, with the model's series and step.

    Args:
        ahead: Whether an imbalance, which has no forecasts to name the intervals to come, gets
            blank rows for the period of ``data.start`` and ``data.end``.
        block_hours: The blocks of this run's schedule, beside any that the model was trained for.
    """
    data, preprocessor = dict(data), model.preprocessor
    start, end, step = (data.pop(key, None) for key in ("start", "end", "step"))
    forecasts = bool(preprocessor.scales.low.any() or preprocessor.scales.high.any())
    if forecasts and data.get("imbalance") is not None:
        raise InputError(
            "This model was trained on forecasts, so an imbalance cannot stand in for them. Give "
            "data.forecast=FILE, and data.actual=FILE if there are actuals."
        )
    if ahead and not forecasts and "imbalance" in data and not any(map(data.get, FILES)):
        if start is None:
            raise InputError(
                "This model needs no forecasts. Name the day to schedule with data.start=DATE, "
                "and give the latest rows with data.imbalance=FILE."
            )
        return _blank(model, data["timezone"]).extended(start, end).between(start, end)
    timing = preprocessor.timing
    if block_hours is not None:
        replace(timing, block_hours=block_hours)  # refuses what is no block
        timing = replace(
            timing, block_hours=math.lcm(int(block_hours), int(timing.block_hours or 1))
        )
    history = read_as_trained(
        data,
        model.provenance,
        timing,
        preprocessor.series,
        lambda options, rules: build("data", options, **rules),
    )
    if (
        timing != preprocessor.timing
        and timing.gate
        and not timing.gate.time
        and len(history.issued)
    ):
        warn(
            f"Each block of {timing.block_hours} hours takes the issues known at its own gate. The "
            "model learned the errors of later ones, so its margins may be too small. Train it "
            f"with block_hours={timing.block_hours}."
        )
    history = preprocessor.conform(history if step is None else history.resample(step))
    transcript.note(*history.notes)
    if ahead and not history.has_forecasts:
        history = history.extended(start, end)
        if start is None and end is None and history.actual.iloc[-1].notna().all():
            transcript.note(
                "Every interval has its imbalance. For a day to come, add data.start=DATE."
            )
    return history.between(None, end)


def _blank(model: ReserveModel, timezone: Any) -> History:
    """Two intervals on the model's grid, with nothing known."""
    timing = model.preprocessor.timing
    times = pd.date_range(end=model.fitted[0], periods=2, freq=timing.step)
    blank = pd.DataFrame(np.nan, times, list(model.preprocessor.series))
    zone = timezone if isinstance(timezone, str) else timing.timezone
    return History.from_imbalance(blank, timezone=zone)
