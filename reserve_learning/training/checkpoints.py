"""The checkpoint that a stage resumes from."""

import hashlib
import inspect
import logging
import os
import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer, callbacks

from reserve_learning.errors import InputError

log = logging.getLogger(__name__)

# Arguments of the trainer, and callbacks, that do not change what is learned.
_ONLY_REPORTING = (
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
_ONLOOKERS = (
    callbacks.Checkpoint,
    callbacks.DeviceStatsMonitor,
    callbacks.LearningRateMonitor,
    callbacks.ModelSummary,
    callbacks.ProgressBar,
    callbacks.Timer,
)


class Resume(callbacks.Checkpoint):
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
        if trainer.should_stop and not pl_module.out_of_patience:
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


def specific_to(path: Path, options: Mapping[str, Any], given: Sequence[Any]) -> Path:
    """``path``, marked by those options and callbacks that could change the result."""
    marks = [
        f"{name}={_mark(options[name])}"
        for name in sorted(options)
        if name not in _ONLY_REPORTING and (name, options[name]) != ("devices", 1)
    ]
    marks += [_mark(each) for each in given if not isinstance(each, _ONLOOKERS)]
    if not marks:
        return path
    return path.with_stem(f"{path.stem}-{hashlib.sha256(repr(marks).encode()).hexdigest()[:8]}")


def usable(path: Path | None, name: str) -> Path | None:
    """``path``, if there is a checkpoint to resume from."""
    if path is None or not path.exists():
        return None
    try:
        step = torch.load(path, weights_only=True, map_location="cpu")["global_step"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
        raise InputError(
            f"{path}: the checkpoint is damaged, or a callback's state in it is more than tensors "
            "and plain values. Delete it to train this stage anew."
        ) from error
    log.info("Resuming %s from step %d.", name, step, extra={"progress": True})
    return path


def _mark(value: Any) -> str:
    """The same in every process: for an object, its class and the plain arguments it keeps."""
    plain = str | int | float | None
    if isinstance(value, plain):
        return repr(value)
    if isinstance(value, list | tuple):
        return repr([_mark(each) for each in value])
    names = inspect.signature(type(value).__init__).parameters
    kept = {name: each for name in names if isinstance(each := getattr(value, name, None), plain)}
    return f"{type(value).__qualname__}({kept})"
