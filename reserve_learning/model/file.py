"""The model file: safetensors, with the rest as JSON in its header. It holds no code."""

import importlib
import json
import sys
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError
from reserve_learning.history.features import Scales
from reserve_learning.model.digest import digest
from reserve_learning.model.directions import Directions
from reserve_learning.model.model import ReserveModel
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.radius import OUTCOMES, Calibration, Calibrator
from reserve_learning.outputs import write_file
from reserve_learning.sets.encoders import MLP
from reserve_learning.sets.family import SetFamily, known_families
from reserve_learning.sets.model import SetModel

FORMAT = "reserve-learning"
FORMAT_VERSION = 1

_REMEDY = "Copy it again from its source, or train a new model."
_PLAIN = ("on", "tau", "radius", "blind_radius", "rate", "rows", "unit")


def save_model(model: ReserveModel, path: Path) -> None:
    """See ``ReserveModel.save``."""
    preprocessor, done = model.preprocessor, model.calibration
    tensors = {f"sets.{name}": value for name, value in model.sets.state_dict().items()}
    tensors |= {
        f"scales.{name}": torch.tensor(v) for name, v in asdict(preprocessor.scales).items()
    }
    tensors |= {
        "directions": model.directions.matrix,
        "floor": model.directions.floor,
        "glitch_limits": torch.tensor(preprocessor.glitch_limits),
        **_from_table("memory", preprocessor.memory),
    }
    header: dict[str, Any] = {
        "method": model.method,
        "family": type(model.sets.family).__name__,
        "tau": model.tau,
        "shortage_weight": model.shortage_weight,
        "fitted": [time.isoformat() for time in model.fitted],
        "provenance": model.provenance,
        "labels": model.directions.labels.reset_index(names="name").astype(str).to_dict("list"),
        "series": preprocessor.series,
        "step": preprocessor.step.isoformat(),
        "delay": preprocessor.delay.isoformat(),
        "timezone": preprocessor.timezone,
        "recent_errors": preprocessor.recent_errors,
        "calibration": None,
    }
    if done is not None:
        tensors |= _from_table("outcomes", done.outcomes)
        header["calibration"] = {
            **{name: getattr(done, name) for name in _PLAIN},
            "calibrator": asdict(done.calibrator),
            "period": [done.start.isoformat(), done.end.isoformat()],
        }
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    text = json.dumps(header, default=repr)
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "model": text,
        "sha256": _checksum(text, tensors),
    }
    write_file(path, safetensors.torch.save(tensors, metadata))


def load_model(
    path: str | Path, *, encoder: nn.Module | None = None, plugins: Iterable[str] = ()
) -> ReserveModel:
    """Read a model file. Nothing that the file names is ever imported or run.

    Args:
        encoder: For a model trained with a module of your own, a new instance of it.
        plugins: For a model whose config named your own family or encoder, their modules.
    """
    path = Path(path).expanduser()
    text, tensors = _read(path)
    plugins = [plugins] if isinstance(plugins, str) else list(plugins or ())
    for name in plugins:
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"The plugin '{name}' cannot be imported ({error}). Put its folder on PYTHONPATH."
            ) from error
    try:
        return _model(json.loads(text), tensors, encoder, plugins)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: the model is not whole ({error!r}). {_REMEDY}") from error


def _read(path: Path) -> tuple[str, dict[str, Tensor]]:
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
            if version != str(FORMAT_VERSION):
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
    if metadata.get("sha256") != _checksum(text, tensors):
        raise InputError(f"{path}: the file is damaged; its checksum does not match. {_REMEDY}")
    return text, tensors


def _model(
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    encoder: nn.Module | None,
    plugins: list[str],
) -> ReserveModel:
    series = tuple(header["series"])
    preprocessor = Preprocessor(
        series=series,
        step=pd.Timedelta(header["step"]),
        timezone=header["timezone"],
        scales=Scales(*(tensors[f"scales.{each.name}"].numpy() for each in fields(Scales))),
        glitch_limits=tensors["glitch_limits"].numpy(),
        delay=pd.Timedelta(header["delay"]),
        recent_errors=header["recent_errors"],
        memory=_to_table("memory", tensors, series),
    )
    calibration = None
    if (saved := header["calibration"]) is not None:
        calibration = Calibration(
            calibrator=Calibrator(**saved["calibrator"]),
            start=pd.Timestamp(saved["period"][0]),
            end=pd.Timestamp(saved["period"][1]),
            outcomes=_to_table("outcomes", tensors, OUTCOMES),
            **{name: saved[name] for name in _PLAIN},
        )
    state = _under("sets.", tensors)
    sets = SetModel(_family(header, _under("family.", state)), state["static"])
    if (spec := header["method"]["encoder"]) is not None:
        with torch.random.fork_rng(devices=[]):
            outputs, width = state["encoder.1.weight"].shape
            head = nn.Linear(width, outputs)
            body = _encoder(spec, preprocessor.features, plugins) if encoder is None else encoder
        sets.encoder = nn.Sequential(body, head)
    try:
        sets.double().load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"the saved weights do not fit this encoder or family: {error}") from error
    labels = pd.DataFrame(header["labels"]).set_index("name")
    first, last = map(pd.Timestamp, header["fitted"])
    return ReserveModel(
        header["method"],
        sets.eval().requires_grad_(False),
        Directions(tensors["directions"], labels, tensors["floor"]),
        preprocessor,
        header["tau"],
        header["shortage_weight"],
        (first, last),
        header["provenance"],
        calibration,
    )


def _family(header: dict[str, Any], buffers: Mapping[str, Tensor]) -> SetFamily:
    options = dict(header["method"]["family"])
    module = options.pop("_target_").rpartition(".")[0]
    kind = known_families().get(header["family"])
    if kind is None:
        raise InputError(
            f"the set family {header['family']} is not built in, and a model file never imports "
            f"code. If you trust the module, set plugins=[{module}]."
        )
    family = kind(**options)
    for name in buffers.keys() - family.state_dict().keys():
        family.register_buffer(name, buffers[name])
    return family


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


def _from_table(name: str, table: pd.DataFrame) -> dict[str, Tensor]:
    return {
        f"{name}.times": torch.tensor(table.index.as_unit("ns").asi8),
        f"{name}.values": torch.tensor(table.to_numpy(float)),
    }


def _to_table(name: str, tensors: Mapping[str, Tensor], columns: Iterable[str]) -> pd.DataFrame:
    times = pd.to_datetime(tensors[f"{name}.times"].numpy(), unit="ns", utc=True).rename("time")
    return pd.DataFrame(tensors[f"{name}.values"].numpy(), times, list(columns))


def _checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    return digest(text, *(tensors[name] for name in sorted(tensors)))
