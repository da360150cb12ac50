"""Read a model of any format. Nothing that the file names is ever imported or run."""

import importlib
import json
import sys
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import torch
from torch import Tensor, nn

from reserve_learning.calibration.calibrator import known_calibrators
from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError
from reserve_learning.history.features import Scales
from reserve_learning.history.timing import Timing
from reserve_learning.model.calibration import Calibration, Radius
from reserve_learning.model.file import format_1
from reserve_learning.model.file.digest import checksum
from reserve_learning.model.file.service import read_search
from reserve_learning.model.file.write import FORMAT, FORMAT_VERSION
from reserve_learning.model.fit_summary import FitSummary
from reserve_learning.model.inputs.preprocessor import Preprocessor
from reserve_learning.model.parts import ModelParts
from reserve_learning.model.rules import Rules
from reserve_learning.sets.encoders import MLP
from reserve_learning.sets.family import known_families
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.quantiles.base import known_forecasters
from reserve_learning.targets.directions import Directions

_REMEDY = "Copy it again from its source, or train a new model."
_MIGRATIONS = {"1": [format_1.migrate], str(FORMAT_VERSION): []}


def read_model(path: Path, encoder: nn.Module | None, plugins: Iterable[str]) -> ModelParts:
    """See ``load_model``."""
    version, text, tensors = _read(path)
    plugins = [plugins] if isinstance(plugins, str) else list(plugins or ())
    for name in plugins:
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"The plugin '{name}' cannot be imported ({error}). Put its folder on PYTHONPATH."
            ) from error
    try:
        header = json.loads(text)
        for migrate in _MIGRATIONS[version]:
            migrate(header, tensors)
        return _model(header, tensors, encoder, plugins)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: the model is not whole ({error!r}). {_REMEDY}") from error


def _read(path: Path) -> tuple[str, str, dict[str, Tensor]]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. A run's models are in OUT/models.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(
                    f"{path}: this is a safetensors file, but not a reserve-learning model. "
                    "Give a file from a run's models folder."
                )
            version = metadata.get("format_version")
            if version not in _MIGRATIONS:
                raise InputError(
                    f"{path}: the model has format version {version}, newer than the "
                    f"{FORMAT_VERSION} that this release reads. Upgrade reserve-learning."
                )
            # Copies, so that the model outlives its file.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path}: the file is truncated, unreadable or not a model ({error}). {_REMEDY}"
        ) from error
    text = metadata.get("model", "")
    if metadata.get("sha256") != checksum(text, tensors):
        raise InputError(f"{path}: the file is damaged; its checksum does not match. {_REMEDY}")
    return version, text, tensors


def _model(
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    encoder: nn.Module | None,
    plugins: list[str],
) -> ModelParts:
    method, rules = header["method"], Rules(**header["rules"])
    preprocessor = _preprocessor(header, tensors, rules)
    state = _under("sets.", tensors)
    buffers = _under("family.", state)
    family = _restored("set family", known_families(), header["family"], method["family"], buffers)
    sets = SetModel(family, state["static"])
    if (spec := method["encoder"]) is not None:
        with torch.random.fork_rng(devices=[]):
            outputs, width = state["encoder.1.weight"].shape
            head = nn.Linear(width, outputs)
            inputs = preprocessor.encoder_inputs
            body = _encoder(spec, inputs, plugins) if encoder is None else encoder
        sets.encoder = nn.Sequential(body, head)
    try:
        sets.double().load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"the saved weights do not fit this encoder or family: {error}") from error
    labels = pd.DataFrame(header["labels"]).set_index("name")
    curves = zip(header["curve_names"], _curves("curves", header["curves"], tensors), strict=True)
    arrays = {name: each.numpy() for name, each in _under("service.", tensors).items()}
    summary = FitSummary(
        tensors.get("trip_allowance"),
        header["largest_miss_mw"],
        dict(curves),
        _curves("tails", header["tails"], tensors),
        read_search(header["service"], arrays) if "service" in header else None,
    )
    first, last = map(pd.Timestamp, header["fitted"])
    return ModelParts(
        method,
        sets.eval().requires_grad_(False),
        Directions(tensors["directions"], labels, tensors["floor"]),
        preprocessor,
        rules,
        summary,
        (first, last),
        header["provenance"],
        header["calibration"] and _calibration(header["calibration"], tensors, rules),
    )


def _preprocessor(header: dict[str, Any], tensors: dict[str, Tensor], rules: Rules) -> Preprocessor:
    step, delay = pd.Timedelta(header["step"]), pd.Timedelta(header["delay"])
    series, features = tuple(header["series"]), pd.DataFrame(header["features"])
    forecaster = None
    if (name := header["forecaster"]) is not None:
        spec, buffers = header["method"]["quantiles"], _under("forecaster.", tensors)
        forecaster = _restored("forecaster", known_forecasters(), name, spec, buffers)
    return Preprocessor(
        series=series,
        timing=Timing(step, header["timezone"], delay, rules.gate, rules.block_hours),
        scales=Scales(*(tensors[f"scales.{each.name}"].numpy() for each in fields(Scales))),
        glitch_limits=tensors["glitch_limits"].numpy(),
        recent_errors=header["recent_errors"],
        features=features,
        forecaster=forecaster,
        memory={
            name: _table(f"memory.{name}", tensors, features if name == "features" else series)
            for name in header["memory"]
        },
    )


def _calibration(saved: dict[str, Any], tensors: dict[str, Tensor], rules: Rules) -> Calibration:
    module, name, settings = saved["calibrator"]
    kind = _known("calibrator", known_calibrators(), name, module)
    radii = {}
    for target, (value, without_recent) in saved["radii"].items():
        state = {key: each.numpy() for key, each in _under(f"state.{target}.", tensors).items()}
        radii[target] = Radius(value, without_recent, state)
    start, end = map(pd.Timestamp, saved["period"])
    return Calibration(
        kind(**settings),
        saved["on"],
        replace(rules, **saved["levels"]),
        radii,
        saved["rate"],
        saved["rows"],
        start,
        end,
        _curves("calibration.tails", saved["tails"], tensors),
    )


def _known(what: str, known: Mapping[str, Any], name: str, module: str) -> Any:
    if name not in known:
        raise InputError(
            f"the {what} {name} is not built in, and a model file never imports code. "
            f"If you trust the module, set plugins=[{module}]."
        )
    return known[name]


def _restored(
    what: str,
    known: Mapping[str, Any],
    name: str,
    spec: Mapping[str, Any],
    buffers: Mapping[str, Tensor],
) -> Any:
    """A module that keeps all that it measured in buffers."""
    options = dict(spec)
    module = _known(what, known, name, options.pop("_target_").rpartition(".")[0])(**options)
    for key in buffers.keys() - module.state_dict().keys():
        module.register_buffer(key, buffers[key])
    return module


def _encoder(spec: Mapping[str, Any], inputs: int, plugins: list[str]) -> nn.Module:
    options = dict(spec)
    if "_target_" not in options:
        raise InputError(
            f"the encoder is a {options['module']} of your own, and a model file holds no code. "
            "Pass a new instance of it as load_model(path, encoder=...)."
        )
    module, _, name = options.pop("_target_").rpartition(".")
    if (module, name) == (MLP.__module__, MLP.__name__):
        return MLP(inputs, **options)
    if module not in plugins:
        raise InputError(
            f"the encoder {name} is not built in, and a model file never imports code. "
            f"If you trust the module, set plugins=[{module}]."
        )
    kind = getattr(sys.modules[module], name)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(
            f"{module}.{name} is not a class of torch module, so it is not called. "
            "Pass a new encoder as load_model(path, encoder=...)."
        )
    return kind(inputs, **options)


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): v for name, v in tensors.items() if name.startswith(prefix)}


def _curves(name: str, saved: list[list[float]], tensors: dict[str, Tensor]) -> list[RiskCurve]:
    return [RiskCurve(*tensors[f"{name}.{at}"].numpy(), *each) for at, each in enumerate(saved)]


def _table(name: str, tensors: Mapping[str, Tensor], columns: Iterable[str]) -> pd.DataFrame:
    times = pd.to_datetime(tensors[f"{name}.times"].numpy(), unit="ns", utc=True).rename("time")
    return pd.DataFrame(tensors[f"{name}.values"].numpy(), times, list(columns))
