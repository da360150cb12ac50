"""Write a model in the current format."""

import hashlib
import json
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.file.modules import Packer
from reserve_learning.model.file.service import write_search
from reserve_learning.model.parts import ModelParts
from reserve_learning.outputs import write_file
from reserve_learning.sets.model import Network

FORMAT = "reserve-learning"
FORMAT_VERSION = 3


def write_model(model: ModelParts, path: Path) -> None:
    """See ``ReserveModel.save``."""
    try:
        content = model_bytes(model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    write_file(path, content)


def model_bytes(model: ModelParts) -> bytes:
    """The content of a model's file."""
    packer = Packer()
    try:
        code = _code(model, packer)
    except InputError as error:
        raise InputError(
            f"the model cannot be saved, as it could not be loaded: {error}. Make that in "
            "__init__ from plain settings and leave it unchanged, or keep it as tensors, arrays, "
            "numbers, text or torch modules whose classes are at the top level of a file."
        ) from error
    inputs, remembered = model.preprocessor.saved()
    arrays: dict[str, Any] = {**remembered}
    arrays |= {"directions": model.directions.matrix, "floor": model.directions.floor}
    summary = model.summary
    if summary.trip_allowance is not None:
        arrays["trip_allowance"] = summary.trip_allowance
    header = {
        "method": model.method,
        "code": code,
        "rules": model.rules.settings(),
        "fitted": [time.isoformat() for time in model.fitted],
        "provenance": model.provenance,
        "labels": model.directions.labels.reset_index(names="name").astype(str).to_dict("list"),
        **inputs,
        "largest_miss_mw": summary.largest_miss_mw,
        "curve_names": list(summary.curves),
        "curves": _curves("curves", list(summary.curves.values()), arrays),
        "tails": _curves("tails", summary.tails, arrays),
        "calibration": model.calibration and _calibration(model.calibration, arrays),
    }
    if (sharing := model.directions.sharing) is not None:
        header["sharing"], tied = sharing.saved()
        arrays |= {f"sharing.{name}": each for name, each in tied.items()}
    # The offers and the grid are large and may be confidential, so they go in only where needed.
    if summary.service and model.replays:
        header["service"] = write_search(summary.service, arrays)
    tensors = {name: _tensor(value) for name, value in arrays.items()} | packer.tensors
    text = json.dumps(_plain(header))
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "model": text,
        "sha256": checksum(text, tensors),
    }
    return safetensors.torch.save(tensors, metadata)


def digest(*parts: str | Tensor) -> str:
    """The SHA-256 of the parts' bytes. Saved models hold one, so it must never change."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            total.update(part.encode())
        elif part.numel():  # as bytes, since NumPy lacks some of torch's types
            flat = part.detach().cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
            total.update(flat.view(torch.uint8).numpy().data)
    return total.hexdigest()


def checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    """The digest of a file's header and tensors."""
    return digest(text, *(tensors[name] for name in sorted(tensors)))


def _code(model: ModelParts, packer: Packer) -> dict[str, Any]:
    """The parts that may be of a user's own classes, with what each has learned."""
    sets, done, code = model.sets, model.calibration, {}
    if isinstance(sets.family, Network):
        code["network"] = packer.own_module(sets.family.module, "network")
    else:
        code["family"] = packer.part(sets.family, "family")
        code["static"] = packer.value(sets.static, "static")
    if sets.encoder is not None:
        pack = packer.part if "_target_" in model.method["encoder"] else packer.own_module
        code["encoder"] = pack(sets.encoder[0], "encoder")
        code["head"] = packer.value(sets.encoder[1].state_dict(), "head")
    if model.preprocessor.forecaster is not None:
        code["forecaster"] = packer.part(model.preprocessor.forecaster, "forecaster")
    if done is not None:
        code["calibrator"] = packer.part(done.calibrator, "calibrator")
        states = {name: each.state for name, each in done.radii.items()}
        code["states"] = packer.value(states, "state")
    return code


def _calibration(done: Calibration, arrays: dict[str, Any]) -> dict[str, Any]:
    return {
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


def _plain(value: Any) -> Any:
    """What JSON holds in place of a value. The settings of classes are only a record here."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic | Tensor):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Sequence | Set):
        return [_plain(each) for each in value]
    return str(value)


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().contiguous().clone()
    return torch.from_numpy(np.array(value, order="C"))
