"""Write a model in the current format."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from torch import Tensor

from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.file.digest import checksum
from reserve_learning.model.file.service import write_search
from reserve_learning.model.inputs.preprocessor import Preprocessor
from reserve_learning.model.parts import ModelParts
from reserve_learning.outputs import write_file

FORMAT = "reserve-learning"
FORMAT_VERSION = 2


def write_model(model: ModelParts, path: Path) -> None:
    """See ``ReserveModel.save``."""
    arrays: dict[str, Any] = _named("sets", model.sets.state_dict())
    arrays |= {"directions": model.directions.matrix, "floor": model.directions.floor}
    summary = model.summary
    if summary.trip_allowance is not None:
        arrays["trip_allowance"] = summary.trip_allowance
    header = {
        "method": model.method,
        "family": type(model.sets.family).__name__,
        "rules": model.rules.settings(),
        "fitted": [time.isoformat() for time in model.fitted],
        "provenance": model.provenance,
        "labels": model.directions.labels.reset_index(names="name").astype(str).to_dict("list"),
        **_preprocessor(model.preprocessor, arrays),
        "largest_miss_mw": summary.largest_miss_mw,
        "curve_names": list(summary.curves),
        "curves": _curves("curves", list(summary.curves.values()), arrays),
        "tails": _curves("tails", summary.tails, arrays),
        "calibration": model.calibration and _calibration(model.calibration, arrays),
    }
    # The offers and the grid are large and may be confidential, so they go in only where needed.
    if summary.service and (
        model.buyer or (model.calibration and model.calibration.on == "service")
    ):
        header["service"] = write_search(summary.service, arrays)
    tensors = {name: _tensor(value) for name, value in arrays.items()}
    text = json.dumps(header, default=repr)
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "model": text,
        "sha256": checksum(text, tensors),
    }
    write_file(path, safetensors.torch.save(tensors, metadata))


def _preprocessor(preprocessor: Preprocessor, arrays: dict[str, Any]) -> dict[str, Any]:
    forecaster, timing = preprocessor.forecaster, preprocessor.timing
    arrays |= _named("scales", asdict(preprocessor.scales))
    arrays["glitch_limits"] = preprocessor.glitch_limits
    for name, table in preprocessor.memory.items():
        arrays |= _table(f"memory.{name}", table)
    if forecaster is not None:
        arrays |= _named("forecaster", forecaster.state_dict())
    return {
        "series": preprocessor.series,
        "step": timing.step.isoformat(),
        "delay": timing.delay.isoformat(),
        "timezone": timing.timezone,
        "recent_errors": preprocessor.recent_errors,
        "features": preprocessor.features.to_dict(),
        "memory": list(preprocessor.memory),
        "forecaster": None if forecaster is None else type(forecaster).__name__,
    }


def _calibration(done: Calibration, arrays: dict[str, Any]) -> dict[str, Any]:
    for name, radius in done.radii.items():
        arrays |= _named(f"state.{name}", radius.state)
    kind = type(done.calibrator)
    return {
        "calibrator": [kind.__module__, kind.__name__, done.calibrator.settings()],
        "on": done.on,
        "levels": {name: getattr(done.rules, name) for name in ("tau", "tau_up", "tau_down")},
        "radii": {name: [each.value, each.without_recent] for name, each in done.radii.items()},
        "rate": done.rate,
        "rows": done.rows,
        "period": [done.start.isoformat(), done.end.isoformat()],
        "tails": _curves("calibration.tails", done.tails, arrays),
    }


def _curves(name: str, curves: Sequence[RiskCurve], arrays: dict[str, Any]) -> list[list[float]]:
    for number, curve in enumerate(curves):
        arrays[f"{name}.{number}"] = np.stack([curve.radii, curve.losses])
    return [[curve.weight, curve.median, curve.upper] for curve in curves]


def _named(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def _table(name: str, table: pd.DataFrame) -> dict[str, Any]:
    return _named(name, {"times": table.index.as_unit("ns").asi8, "values": table.to_numpy(float)})


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().contiguous().clone()
    return torch.from_numpy(np.array(value, order="C"))
