"""Read a model of any format. Nothing that the file names is ever imported or run."""

import importlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors.torch
import torch
from torch import Tensor, nn

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError
from reserve_learning.model.calibration import Calibration, Radius
from reserve_learning.model.file.modules import Node, Packer, Unpacker
from reserve_learning.model.file.service import read_search
from reserve_learning.model.file.write import FORMAT, FORMAT_VERSION, checksum
from reserve_learning.model.parts import FitSummary, ModelParts
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules
from reserve_learning.registry import HOMES, is_within
from reserve_learning.sets.family import SetFamily
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.quantiles.base import QuantileForecaster
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.sharing import Sharing

_REMEDY = "Copy it again from its source, or train a new model."


def read_model(path: Path, encoder: nn.Module | None, plugins: Iterable[str]) -> ModelParts:
    """See ``load_model``."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. A run's models are in OUT/models.")
    try:
        return model_from_bytes(path.read_bytes(), encoder, plugins)
    except OSError as error:
        raise InputError(f"{path}: the file is unreadable ({error}). {_REMEDY}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def model_from_bytes(
    content: bytes, encoder: nn.Module | None = None, plugins: Iterable[str] = ()
) -> ModelParts:
    """From the content of a model's file."""
    version, text, tensors = _opened(content)
    plugins = [plugins] if isinstance(plugins, str) else list(plugins or ())
    for name in plugins:
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"the plugin '{name}' cannot be imported ({error}). Put its folder on PYTHONPATH."
            ) from error
    try:
        header = json.loads(text)
        for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
            migrate(header, tensors)
        return _model(header, tensors, encoder, Unpacker(tensors, plugins))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"the model is not whole ({error!r}). {_REMEDY}") from error


def _opened(content: bytes) -> tuple[int, str, dict[str, Tensor]]:
    """The version of the format, the header's text and the tensors."""
    try:
        tensors = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise InputError(f"the file is truncated, or not a model ({error}). {_REMEDY}") from error
    # The library gives the metadata only of a file on disk. They follow their length of 8 bytes.
    length = int.from_bytes(content[:8], "little")
    metadata = json.loads(content[8 : 8 + length]).get("__metadata__") or {}
    if metadata.get("format") != FORMAT:
        raise InputError(
            "this is a safetensors file, but not a reserve-learning model. "
            "Give a file from a run's models folder."
        )
    version, text = str(metadata.get("format_version")), metadata.get("model", "")
    if version not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"the model has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade reserve-learning."
        )
    if metadata.get("sha256") != checksum(text, tensors):
        raise InputError(f"the file is damaged; its checksum does not match. {_REMEDY}")
    return int(version), text, tensors


def _model(
    header: dict[str, Any], tensors: dict[str, Tensor], given: nn.Module | None, unpacker: Unpacker
) -> ModelParts:
    code, rules = header["code"], Rules(**header["rules"])
    sets, forecaster, calibration = _sets(code, given, unpacker), None, None
    if "forecaster" in code:
        forecaster = unpacker.part(code["forecaster"], QuantileForecaster)
    if "calibrator" in code:
        calibrator = unpacker.part(code["calibrator"], Calibrator)
        states = unpacker.value(code["states"])
        calibration = _calibration(header["calibration"], tensors, rules, calibrator, states)
    labels = pd.DataFrame(header["labels"]).set_index("name")
    tied = {name: each.numpy() for name, each in _under("sharing.", tensors).items()}
    sharing = Sharing.restored(header["sharing"], tied) if "sharing" in header else None
    directions = Directions(tensors["directions"], labels, tensors["floor"], sharing)
    preprocessor, service = Preprocessor.restored(header, tensors, rules, forecaster), None
    if "service" in header:
        arrays = {name: each.numpy() for name, each in _under("service.", tensors).items()}
        service = read_search(header["service"], arrays, directions, preprocessor.timing)
    curves = zip(header["curve_names"], _curves("curves", header["curves"], tensors), strict=True)
    summary = FitSummary(
        tensors.get("trip_allowance"),
        header["largest_miss_mw"],
        dict(curves),
        _curves("tails", header["tails"], tensors),
        service,
    )
    first, last = map(pd.Timestamp, header["fitted"])
    return ModelParts(
        header["method"],
        sets.eval().requires_grad_(False),
        directions,
        preprocessor,
        rules,
        summary,
        (first, last),
        header["provenance"],
        calibration,
    )


def _sets(code: dict[str, Any], given: nn.Module | None, unpacker: Unpacker) -> SetModel:
    if "network" in code:
        return SetModel.of_module(unpacker.part(code["network"], nn.Module, given))
    sets = SetModel(unpacker.part(code["family"], SetFamily), unpacker.value(code["static"]))
    if "encoder" in code:
        weights = unpacker.value(code["head"])
        outputs, width = weights["weight"].shape
        head = nn.Linear(width, outputs, device="meta")
        head.load_state_dict(weights, assign=True)
        sets.encoder = nn.Sequential(unpacker.part(code["encoder"], nn.Module, given), head)
    return sets


def _calibration(
    saved: dict[str, Any],
    tensors: dict[str, Tensor],
    rules: Rules,
    calibrator: Calibrator,
    states: dict[str, Any],
) -> Calibration:
    radii = {
        name: Radius(value, blind, states[name]) for name, (value, blind) in saved["radii"].items()
    }
    start, end = map(pd.Timestamp, saved["period"])
    return Calibration(
        calibrator,
        saved["on"],
        replace(rules, **saved["levels"]),
        radii,
        saved["rate"],
        saved["rows"],
        start,
        end,
        _curves("calibration.tails", saved["tails"], tensors),
    )


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): v for name, v in tensors.items() if name.startswith(prefix)}


def _curves(name: str, saved: list[list[float]], tensors: dict[str, Tensor]) -> list[RiskCurve]:
    return [RiskCurve(*tensors[f"{name}.{at}"].numpy(), *each) for at, each in enumerate(saved)]


def _from_format_2(header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Restate it in format 3, in place. It named its classes through the method's config."""
    method, done = header["method"], header["calibration"]

    def arrays(prefix: str, tag: str = "tensor") -> Node:
        return {"dict": [[key, {tag: prefix + key}] for key in _under(prefix, tensors)]}

    def part(module: str, name: str, settings: dict[str, Any], *first: Any) -> Node:
        ours = name in HOMES and (not module or is_within(module, ["reserve_learning"]))
        arguments = Packer().value([first, _numbers(settings)], "")
        return {
            "class": name if ours else f"{module}:{name}",
            "arguments": arguments,
            "members": {},
        }

    def configured(spec: dict[str, Any], name: str | None, prefix: str, *first: Any) -> Node:
        settings = dict(spec)
        module, _, called = settings.pop("_target_").replace(":", ".").rpartition(".")
        if name in HOMES and name != called:  # a factory function made a built-in class
            module = ""
        node = part(module, name or called, settings, *first)
        if name:  # it registered its buffers when it saw the data
            keys = [
                key for key in _under(prefix, tensors) if "." not in key and key != "_extra_state"
            ]
            node["members"] = {key: ["buffer", {"tensor": prefix + key}] for key in keys}
        return node | {"weights": arrays(prefix), "double": prefix.startswith("sets.")}

    code: dict[str, Node] = {"static": {"tensor": "sets.static"}}
    header["code"] = code
    code["family"] = configured(method["family"], header["family"], "sets.family.")
    if header["forecaster"] is not None:
        code["forecaster"] = configured(method["quantiles"], header["forecaster"], "forecaster.")
    if (spec := method["encoder"]) is not None:
        code["head"], body = arrays("sets.encoder.1."), "sets.encoder.0."
        if "_target_" in spec:
            inputs = Preprocessor.restored(header, tensors, Rules(**header["rules"])).encoder_inputs
            code["encoder"] = configured(spec, None, body, inputs)
        else:
            code["encoder"] = {"own": spec["module"], "weights": arrays(body), "double": True}
    if done is not None:
        code["calibrator"] = part(*done["calibrator"])
        states = [[name, arrays(f"state.{name}.", "array")] for name in done["radii"]]
        code["states"] = {"dict": states}


def _numbers(value: Any) -> Any:
    """Settings, with the numbers that format 2 wrote as text, as in ``np.int64(16)``."""
    if isinstance(value, dict):
        return {key: _numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_numbers(each) for each in value]
    found = isinstance(value, str) and re.fullmatch(r"np\.(?:u?int|float)\d+\((.+)\)", value)
    return json.loads(found[1]) if found else value


def _from_format_1(header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Restate it in format 2, in place."""
    step, delay = pd.Timedelta(header["step"]), pd.Timedelta(header["delay"])
    rules = {name: header[name] for name in ("tau", "shortage_weight")}
    header |= {
        "rules": rules | {"delay_hours": delay / pd.Timedelta(hours=1)},
        "features": {},
        "memory": ["errors"] * header["recent_errors"],
        "forecaster": None,
        "largest_miss_mw": 0.0,
        "curve_names": [],
        "curves": [],
        "tails": [],
    }
    for part in ("times", "values"):
        tensors[f"memory.errors.{part}"] = tensors[f"memory.{part}"]
    # It knew no range in which any value is real, so that range is empty.
    limits = tensors["glitch_limits"]
    empty = limits.new_tensor([[torch.inf], [-torch.inf]]).expand_as(limits)
    tensors["glitch_limits"] = torch.cat([limits, empty])

    if (done := header["calibration"]) is None:
        return
    settings = done["calibrator"]
    kind, keys = {
        "split": ("Split", ()),
        "block": ("Block", ("block_hours",)),
        "online": ("OnlineFormat1", ("gain", "memory_days")),
    }[settings["kind"]]
    done |= {
        "calibrator": ["", kind, {key: settings[key] for key in keys}],
        "levels": {"tau": done["tau"]},
        "radii": {"level": [done["radius"], done["blind_radius"]]},
        "tails": [],
    }
    if settings["kind"] == "online":
        state = {
            "times": tensors["outcomes.times"],
            "outcomes": tensors["outcomes.values"],
            "lag": torch.tensor((delay + step).value),
            "unit": limits.new_tensor(done["unit"]),
        }
        tensors |= {f"state.level.{name}": value for name, value in state.items()}
        tensors["state.level.allowed"] = limits.new_tensor(1 - done["tau"])
        tensors["state.level.step"] = torch.tensor(step.value)
