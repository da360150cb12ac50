"""What a checkpoint holds, and which one a stage of ``fit`` resumes from."""

import hashlib
import inspect
import io
import logging
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer, callbacks
from lightning.pytorch.plugins import TorchCheckpointIO
from scipy import sparse
from torch import Tensor, nn

from reserve_learning.errors import InputError, warn
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.model.file.read import model_from_bytes
from reserve_learning.model.file.write import model_bytes
from reserve_learning.model.model import ReserveModel
from reserve_learning.outputs import write_file
from reserve_learning.training.method import STEPS_PER_EPOCH

log = logging.getLogger(__name__)

# The keys of the first release's checkpoints, and of the second's.
_EARLIER_KEY = r"-([0-9a-f]{12}(-[0-9a-f]{8})?|[0-9a-f]{20})\.ckpt"
# Arguments of the trainer, and callbacks, that do not change what is learned.
_PASSIVE_OPTIONS = (
    "callbacks",
    "default_root_dir",
    "enable_checkpointing",
    "enable_model_summary",
    "enable_progress_bar",
    "log_every_n_steps",
    "logger",
    "max_time",
    "profiler",
)
_PASSIVE_CALLBACKS = (
    callbacks.Checkpoint,
    callbacks.DeviceStatsMonitor,
    callbacks.LearningRateMonitor,
    callbacks.ModelSummary,
    callbacks.ProgressBar,
    callbacks.Timer,
)
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
# Their classes are known by name alone: they patch their own methods as a process runs.
_LIBRARIES = {"lightning", "numpy", "pandas", "scipy", "torch", *sys.stdlib_module_names}


class StageCheckpoint(callbacks.ModelCheckpoint):
    """Replaces one file after each epoch of a stage that takes at most ``steps``."""

    def __init__(self, path: Path, steps: int) -> None:
        self.steps = steps
        options: dict[str, Any] = {"save_on_train_epoch_end": True, "enable_version_counter": False}
        super().__init__(path.parent, path.stem, auto_insert_metric_name=False, **options)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        # A checkpoint does not hold a callback's wish to stop, so a rerun would train on. From
        # the epoch before, the callback comes to the same decision again.
        finished = pl_module.out_of_patience or trainer.global_step == self.steps
        if finished or not trainer.should_stop:
            super().on_train_epoch_end(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        return {}  # with the path in it, a copied folder would lose its original's file


class AtomicIO(TorchCheckpointIO):
    """Lightning writes by way of the temporary folder, which is not atomic from another disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_file(path, content.getvalue())


def out_of_patience(curve: Mapping[int, float], patience: int | None) -> bool:
    """Whether a held-out loss, by step, has gone too long without a gain."""
    return patience is not None and max(curve) - min(curve, key=curve.__getitem__) >= patience


def packed(model: Callable[[], ReserveModel]) -> Tensor | str:
    """A model's file as a tensor, which ``weights_only`` allows; or why there is none."""
    try:
        return torch.frombuffer(bytearray(model_bytes(model())), dtype=torch.uint8)
    except InputError as error:
        return str(error)


def unpacked(
    checkpoint: Mapping[str, Any], encoder: nn.Module | None, plugins: Iterable[str]
) -> ReserveModel:
    """The model of a checkpoint. As with a model file, nothing that it names is imported."""
    content = checkpoint.get("reserve_learning", {}).get("model")
    if isinstance(content, str):
        raise InputError(f"The checkpoint holds no model. {content}")
    if content is None:
        raise InputError(
            "The checkpoint holds no model. If fit or a verb wrote it, repeat that call with the "
            "same folder to resume from it."
        )
    try:
        parts = model_from_bytes(content.cpu().numpy().tobytes(), encoder, plugins)
    except InputError as error:
        raise InputError(str(error).replace("load_model(", "load_from_checkpoint(")) from error
    return ReserveModel(**vars(parts))


def checkpoint_path(
    stem: Path, module: Any, options: Mapping[str, Any], given: Sequence[Callback]
) -> Path | None:
    """``STEM-KEY.ckpt``, where the key is a hash of all that the result depends on.

    None, with a warning, if some of that cannot be hashed.

    Args:
        module: A ``ReserveModule`` that is not yet trained.
        options, given: The caller's arguments of the trainer, and callbacks.
    """
    method, rows = module.method, module.rows
    inputs = (
        version("reserve-learning"),
        (type(module), module.model, module.stage, type(module.objective), module.variant),
        (method.bandwidth, method.kernel, method.relative_bandwidth, method.quantile_on),
        (module.key, method.ties, rows.pipeline.program, rows.train, rows.tune),
        {name: options[name] for name in sorted(options) if name not in _PASSIVE_OPTIONS},
        [_arguments(each) for each in given if not isinstance(each, _PASSIVE_CALLBACKS)],
    )
    try:
        return stem.with_name(f"{stem.name}-{fingerprint(inputs)[:16]}.ckpt")
    except NoFingerprintError as error:
        warn(
            f"{stem.name} trains with no checkpoint: its model, objective or trainer holds "
            f"{error}, so a later run could not be shown to match. To resume, take that out."
        )
        return None


def saved_steps(path: Path) -> int:
    """How many steps a checkpoint has taken."""
    if (checkpoint := _loaded(path)) is None:
        raise InputError(
            f"{path}: the checkpoint is damaged, or a callback's state in it is more than tensors "
            "and plain values. Delete it to train this stage anew."
        )
    return int(checkpoint["global_step"])


def copy_twin(path: Path, logs: Path) -> None:
    """Copy to ``path`` and ``logs/METHOD/STAGE`` those of another method's stage with its key."""
    ending = path.name.removeprefix(logs.parent.name)
    for twin in sorted(path.parent.glob(f"*{ending}")):
        method = twin.name.removesuffix(ending)
        its_logs = list((logs.parents[1] / method / logs.name).glob("version_*/metrics.csv"))
        if len(its_logs) <= 1 and _loaded(twin):  # of several logs, some are of other settings
            write_file(path, twin.read_bytes())
            for file in its_logs:
                write_file(logs / "version_0" / file.name, file.read_bytes())
            return


def adopt_earlier(path: Path, module: Any, most: float, replay: Callable[[int], float]) -> None:
    """Copy to ``path`` a checkpoint of an earlier release, if one is of this very stage.

    Their keys hash code that is gone. So the test is that training from the start, as far as the
    checkpoint's first validation, gives its held-out losses.

    Args:
        most: The steps that the stage may take.
        replay: From a number of steps to the module's held-out loss after them.
    """
    pattern = re.compile(re.escape(path.stem.rpartition("-")[0]) + _EARLIER_KEY)
    earlier = [each for each in sorted(path.parent.glob("*.ckpt")) if pattern.fullmatch(each.name)]
    for file in earlier:
        if (checkpoint := _loaded(file)) is not None and _matches(checkpoint, module, most, replay):
            AtomicIO().save_checkpoint(checkpoint, path)
            return
    for file in earlier:
        log.info(
            f"{file}: this checkpoint is from an earlier version, and cannot be shown to "
            "match this run. It is left in place, and the stage is trained afresh."
        )


def _matches(
    checkpoint: dict[str, Any], module: Any, most: float, replay: Callable[[int], float]
) -> bool:
    state, steps = checkpoint["state_dict"], checkpoint["global_step"]
    if "curve" in state:  # the first release kept a loss for each epoch
        losses = enumerate(state.pop("curve").tolist())
        curve = {min(at * STEPS_PER_EPOCH, steps): loss for at, loss in losses if loss < math.inf}
        state["_extra_state"] = {"curve": curve, "steps": steps}
    curve = state["_extra_state"]["curve"]
    shapes = [
        {name: each.shape for name, each in tensors.items() if isinstance(each, Tensor)}
        for tensors in (state, module.state_dict())
    ]
    pairs = list(curve.items())
    stops = (
        out_of_patience(dict(pairs[:at]), module.stage.patience) for at in range(1, len(pairs))
    )
    if shapes[0] != shapes[1] or len(pairs) < 2 or steps > most or any(stops):
        return False
    (_, start), (first, loss) = pairs[:2]
    rounding = 1e-4 * abs(loss - start)
    return abs(module.curve[0] - start) <= rounding and abs(replay(first) - loss) <= rounding


def _loaded(path: Path) -> dict[str, Any] | None:
    try:
        checkpoint = torch.load(path, weights_only=True, map_location="cpu")
        return checkpoint if "global_step" in checkpoint else None
    except Exception:  # unpickling a damaged file can raise nearly anything
        return None


def _arguments(callback: Callback) -> object:
    """A callback's class and arguments, without what it gathers as it runs.

    If it does not keep each argument under that name, then all that it holds.
    """
    kind = type(callback)
    names = list(inspect.signature(kind).parameters)
    kept = {name: getattr(callback, name) for name in names if hasattr(callback, name)}
    # EarlyStopping hides only when in an epoch it looks, and there is one validation in each.
    return (kind, kept) if len(kept) == len(names) or kind is callbacks.EarlyStopping else callback


class NoFingerprintError(Exception):
    """Some part of an object, such as an open file, has no content that could be hashed."""


def fingerprint(value: object) -> str:
    """The SHA-256 of all that ``value`` holds, at any depth, with the code of its classes.

    Nothing is left out but cached properties, gradients, and a layer's memory of earlier solves.
    A pickle would not do: its bytes depend on the order of sets and on which objects are shared.
    """
    return _hash(value, (), {}).hex()


def _hash(value: object, parents: tuple[int, ...], classes: dict[type, bytes]) -> bytes:
    if type(value) in _PLAIN:
        content = b"b" + value if isinstance(value, bytes) else ascii(value).encode()
        return hashlib.sha256(content).digest()
    if id(value) in parents:
        return _hash(f"{parents[::-1].index(id(value))} levels up", (), classes)
    parents = (*parents, id(value))
    parts = [_hash(part, parents, classes) for part in _parts(value)]
    if isinstance(value, set | frozenset):
        parts.sort()
    if not isinstance(value, type):
        if type(value) not in classes:
            classes[type(value)] = _hash(type(value), (), classes)
        parts.insert(0, classes[type(value)])
    return hashlib.sha256(b"".join(parts)).digest()


def _parts(value: Any) -> list[Any]:
    """The simpler values that, with its class, make up ``value``."""
    if type(value) in (list, tuple, set, frozenset):
        return list(value)
    if type(value) is dict:
        return [each for pair in value.items() for each in pair]
    if isinstance(value, DispatchLayer):
        return [value.program]
    if isinstance(value, torch.Tensor):
        dense = value.detach().cpu().to_dense()
        exact = dense.double() if dense.is_floating_point() else dense  # NumPy has no bfloat16
        return [str(value.dtype), value.requires_grad, exact.numpy()]
    if isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value):
        if value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tolist()]
        content = np.ascontiguousarray(value)
        return [str(value.dtype), value.shape, hashlib.sha256(content).digest()]  # type: ignore[arg-type]
    if sparse.issparse(value):
        rows = sparse.csr_array(value, copy=True)
        rows.sum_duplicates()  # which also sorts; SciPy may do so in place at any use
        return [rows.shape, rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)]
    if isinstance(value, pd.DataFrame):
        return [value.index, *value.items()]
    if isinstance(value, pd.Series):
        return [value.index, value.name, str(value.dtype), value.to_numpy()]
    if isinstance(value, pd.Index):
        return [list(value.names), str(value.dtype), value.to_numpy()]
    if isinstance(value, type | FunctionType | CodeType | ModuleType):
        return list(_definition(value))
    return _pickled_parts(value)


def _definition(value: type | FunctionType | CodeType | ModuleType) -> Iterator[Any]:
    if isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        for base in value.__mro__:
            if not _in_library(base):
                yield dict(_members(base))
    else:
        yield f"{value.__module__}.{value.__qualname__}"
        yield [cell.cell_contents for cell in value.__closure__ or ()]
        if not _in_library(value):
            yield from (value.__code__, value.__defaults__, value.__kwdefaults__)


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """The code of a class's own methods and properties, and a torch module's constants."""
    for name, member in vars(kind).items():
        inner = member.fget if isinstance(member, property) else member
        if isinstance(inner, FunctionType | staticmethod | classmethod):
            code = getattr(inspect.unwrap(inner), "__code__", None)  # type: ignore[arg-type]
            yield name, (type(member), code)
        elif type(member) in _PLAIN and issubclass(kind, torch.nn.Module) and name[:2] != "__":
            yield name, member


def _in_library(value: type | FunctionType) -> bool:
    return str(value.__module__).partition(".")[0] in _LIBRARIES


def _pickled_parts(value: Any) -> list[Any]:
    """What ``copy`` and ``pickle`` would rebuild ``value`` from."""
    if isinstance(value, Mapping) and not hasattr(value, "__dict__"):
        return [dict(value)]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception as error:  # a class may refuse in any way
        raise NoFingerprintError(f"a {type(value).__qualname__} ({error})") from error
    if isinstance(recipe, str):  # a global, such as a built-in function
        return [getattr(value, "__module__", None), recipe]
    maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if isinstance(state, dict):
        state = {
            name: each
            for name, each in state.items()
            if not isinstance(getattr(type(value), str(name), None), cached_property)
        }
    return [maker, arguments, state or None, list(items or ()), list(pairs or ())]
