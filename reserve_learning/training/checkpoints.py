"""The checkpoint that a stage resumes from."""

import inspect
import logging
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks

from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.outputs import write_file
from reserve_learning.training.data_module import ErrorsDataModule
from reserve_learning.training.fingerprint import NoFingerprintError, fingerprint
from reserve_learning.training.module import ShapeModule

log = logging.getLogger(__name__)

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


class EpochCheckpoint(callbacks.Checkpoint):
    """Replaces one checkpoint after each epoch, atomically."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Under max_steps, Lightning would end the saved epoch a second time, with no metrics.
        # EarlyStopping fails on that. So count the epoch as complete, and start the next.
        loop = trainer.fit_loop
        if loop.restarted_on_epoch_end:
            loop.epoch_progress.increment_completed()
            for each in (loop, loop.epoch_loop, loop.epoch_loop.val_loop):
                each.on_iteration_done()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint does not hold a callback's wish to stop, so a rerun would train on. From
        # the epoch before, the callback comes to the same decision again.
        finished = pl_module.out_of_patience or trainer.global_step == trainer.max_steps
        if trainer.should_stop and not finished:
            return
        draft = self.path.with_suffix(f".{os.getpid()}.part")
        try:
            trainer.save_checkpoint(draft, weights_only=False)
            if trainer.is_global_zero:
                draft.replace(self.path)
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}). Choose another folder."
            ) from error
        finally:
            if trainer.is_global_zero and draft.exists():
                draft.unlink()


def checkpoint_path(
    stem: Path,
    module: ShapeModule,
    data: ErrorsDataModule,
    options: Mapping[str, Any],
    given: Sequence[Callback],
) -> Path | None:
    """``STEM-KEY.ckpt``, where the key is a hash of all that the result depends on.

    None, with a warning, if some of that cannot be hashed.

    Args:
        module: Not yet trained.
        options, given: The caller's arguments of the trainer, and callbacks.
    """
    inputs = (
        version("reserve-learning"),
        type(module),
        (module.model, module.objective, module.stage, module.seed),
        data,
        {name: options[name] for name in sorted(options) if name not in _PASSIVE_OPTIONS},
        [_arguments(each) for each in given if not isinstance(each, _PASSIVE_CALLBACKS)],
    )
    try:
        key = fingerprint(inputs)[:20]
    except NoFingerprintError as error:
        warnings.warn(
            f"{stem.name} trains with no checkpoint: its model, objective or trainer holds "
            f"{error}, so a later run could not be shown to match. To resume, take that out.",
            ReserveWarning,
            stacklevel=2,
        )
        return None
    path = stem.with_name(f"{stem.name}-{key}.ckpt")
    if not path.exists():
        _note_earlier_format(stem)
    return path


def checkpoint_to_resume(path: Path | None, name: str, logs: Path | None) -> Path | None:
    """``path``, if there is a checkpoint to resume from.

    Args:
        logs: ``logs/METHOD/STAGE``, if the stage may be taken over from another method.
    """
    if path is None:
        return None
    twin = None if logs is None or logs.exists() or path.exists() else _copy_twin(path, logs)
    if not path.exists():
        return None
    if (step := _step(path)) is None:
        raise InputError(
            f"{path}: the checkpoint is damaged, or a callback's state in it is more than tensors "
            "and plain values. Delete it to train this stage anew."
        )
    source = f", which {twin} has reached with the same settings" if twin else ""
    log.info("Resuming %s from step %d%s.", name, step, source, extra={"progress": True})
    return path


def _step(path: Path) -> int | None:
    """The number of steps that a checkpoint has taken, if it can be read."""
    try:
        return int(torch.load(path, weights_only=True, map_location="cpu")["global_step"])
    except Exception:  # unpickling a damaged file can raise nearly anything
        return None


def _copy_twin(path: Path, logs: Path) -> str | None:
    """Copy the checkpoint and log of a method whose stage has the same key, and name it."""
    ending = path.name.removeprefix(logs.parent.name)
    for twin in sorted(path.parent.glob(f"*{ending}")):
        method = twin.name.removesuffix(ending)
        its_logs = list((logs.parents[1] / method / logs.name).glob("version_*/metrics.csv"))
        if len(its_logs) <= 1 and _step(twin):  # of several logs, some are of other settings
            write_file(path, twin.read_bytes())
            for file in its_logs:
                write_file(logs / "version_0" / file.name, file.read_bytes())
            return method
    return None


def _note_earlier_format(stem: Path) -> None:
    pattern = re.compile(re.escape(stem.name) + r"-[0-9a-f]{12}(-[0-9a-f]{8})?\.ckpt")
    for path in sorted(stem.parent.glob("*.ckpt")):
        if pattern.fullmatch(path.name):
            log.info(
                f"{path}: this checkpoint is from an earlier version, and cannot be shown to "
                "match this run. It is left in place, and the stage is trained afresh."
            )


def _arguments(callback: Callback) -> object:
    """A callback's class and arguments, without what it gathers as it runs.

    If it does not keep each argument under that name, then all that it holds.
    """
    kind = type(callback)
    names = list(inspect.signature(kind).parameters)
    kept = {name: getattr(callback, name) for name in names if hasattr(callback, name)}
    # EarlyStopping hides only when in an epoch it looks, and there is one validation in each.
    return (kind, kept) if len(kept) == len(names) or kind is callbacks.EarlyStopping else callback
