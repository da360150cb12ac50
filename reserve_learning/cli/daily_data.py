"""Read the data of predict and calibrate as a saved model needs them."""

from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.cli.console import Console
from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.instantiate import build
from reserve_learning.model.model import ReserveModel

FILES = ("forecast", "actual", "imbalance", "features")

_NOT_READING = ("_target_", *FILES, "start", "end", "step")
_PICKS = ("columns", "forecast_columns", "actual_columns")


def read_for(model: ReserveModel, data: dict[str, Any], console: Console, ahead: bool) -> History:
    """The history up to ``data.end``, with the model's series and step.

    Args:
        ahead: Whether an imbalance, which has no forecasts to name the intervals to come, gets
            blank rows for the period of ``data.start`` and ``data.end``.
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
    history = _read(data, model, console)
    history = preprocessor.conform(history if step is None else history.resample(step))
    console.note(*history.notes)
    if ahead and not history.has_forecasts:
        history = history.extended(start, end)
        if start is None and end is None and history.actual.iloc[-1].notna().all():
            console.note(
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


def _read(data: dict[str, Any], model: ReserveModel, console: Console) -> History:
    """Read the data as in training; failing that, take the model's series by their names."""
    trained, series = model.provenance.get("config", {}).get("data", {}), model.preprocessor.series
    # Only keys that this command has are taken over, and never a target or a path.
    earlier = {
        key: trained[key]
        for key in data
        if key not in _NOT_READING and data[key] is None and trained.get(key) is not None
    }
    plain = {key: value for key, value in earlier.items() if key not in _PICKS}
    attempts = [plain]
    if "columns" in data and all(data.get(key) is None for key in _PICKS):
        forecasts_only = {key: value for key, value in earlier.items() if key != "actual_columns"}
        attempts = [earlier, forecasts_only, plain, plain | {"columns": list(series)}]
    if "feature_columns" in earlier:  # the features may bear the model's names already
        attempts += [each | {"feature_columns": None} for each in attempts]
    gate = {"gate": model.rules.gate, "gate_timezone": model.preprocessor.timing.timezone}
    failures = []
    for used in (each for at, each in enumerate(attempts) if each not in attempts[:at]):
        try:
            history: History = build("data", data | used, **gate)
            history.select(series)
        except InputError as error:
            failures.append(error)
            continue
        if kept := [f"data.{key}={used[key]}" for key in used if used[key] is earlier.get(key)]:
            console.note(f"Read as in training: {', '.join(kept)}.")
        return history
    raise failures[0]
