"""The Trainer that ``fit`` gives each stage, with logs and a checkpoint that resumes."""

import copy
import logging
import math
import signal
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from tqdm import tqdm

from reserve_learning.errors import InputError
from reserve_learning.training.checkpoints import (
    AtomicIO,
    StageCheckpoint,
    adopt_earlier,
    checkpoint_path,
    saved_steps,
)
from reserve_learning.training.data_module import ReserveDataModule
from reserve_learning.training.method import STEPS_PER_EPOCH
from reserve_learning.training.processes import device_options, isolated, managed_processes

log = logging.getLogger(__name__)


class Run:
    """Trains one ``ReserveModule`` after another.

    Args:
        folder: Where to keep ``checkpoints/`` and ``logs/``.
        options: Arguments of the ``Trainer``, or a function that makes them anew for each stage.
            Callbacks and loggers join the built-in ones.
    """

    def __init__(self, folder: Path | None = None, options: Any = None) -> None:
        self.folder, self.options = folder, options
        self._unused: dict[Callback, dict[str, Any]] = {}

    def train(self, module: Any, data: ReserveDataModule) -> None:
        """From the stage's checkpoint, if there is one."""
        if not module.stage.steps:
            return
        options = self.options() if callable(self.options) else self.options or {}
        data.trainer = None  # or the last stage's would be sent to spawned processes
        name = module.method.name, module.stage_name
        title = "{} ({} stage)".format(*name)
        logs = self.folder and self.folder.joinpath("logs", *name)
        settings = {"default_root_dir": logs} | _settings(module, options)
        callbacks = _listed("callbacks", settings.pop("callbacks", None), Callback)
        loggers = _listed("logger", settings.pop("logger", None), Logger)
        module.saves_model = any(isinstance(each, Checkpoint) for each in callbacks)
        self._renew(callbacks)
        if logs is not None and options.get("logger") is not False:
            loggers.insert(0, CSVLogger(logs.parent, logs.name))
        steps, path = settings["max_steps"], None
        if self.folder is not None and settings.get("enable_checkpointing", True):
            processes = {key: settings.get(key, 1) for key in ("devices", "num_nodes")}
            stem = self.folder / "checkpoints" / "-".join(name)
            path = checkpoint_path(stem, module, {**options, **processes}, callbacks)
        if path is not None:
            callbacks.append(StageCheckpoint(path, steps))
            plugins = settings.get("plugins") or []
            plugins = list(plugins) if isinstance(plugins, list | tuple) else [plugins]
            if not any(isinstance(each, CheckpointIO) for each in plugins):
                settings["plugins"] = [*plugins, AtomicIO()]
            if not path.exists():
                replay = cache(partial(_replay, module, data, options))
                adopt_earlier(path, module, math.inf if steps == -1 else steps, replay)
        start = path if path is not None and path.exists() else None
        if start is not None:
            done = saved_steps(start)
            log.info("Resuming %s from step %d.", title, done, extra={"progress": True})
            # Under max_steps, Lightning would end the saved epoch a second time.
            settings["max_steps"] = -1
            callbacks.append(_StopAt(steps))
        if settings["enable_progress_bar"] and not any(
            isinstance(c, ProgressBar) for c in callbacks
        ):
            callbacks.append(_ProgressBar(title, steps))
        settings.setdefault(
            "enable_checkpointing", any(isinstance(c, Checkpoint) for c in callbacks)
        )

        with isolated():
            try:
                trainer = Trainer(callbacks=callbacks, logger=loggers or False, **settings)
            except (TypeError, ValueError, RuntimeError, MisconfigurationException) as error:
                raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
            _check(trainer, module, data, steps)
            with managed_processes(trainer, module, callbacks, loggers):
                _fit(trainer, module, data, start)
        if not module.steps:
            raise InputError(
                f"{title}: the trainer took no step. Check its max_steps, max_epochs, max_time, "
                "limit_train_batches and callbacks. To skip a stage, set the method's steps to 0."
            )
        if module.steps < module.stage.steps and not module.out_of_patience:
            log.info(
                f"{title}: the trainer stopped after {module.steps} of {module.stage.steps} steps."
            )

    def _renew(self, callbacks: list[Callback]) -> None:
        """The same objects serve one stage after another, but Lightning expects one run of each."""
        for each in callbacks:
            if isinstance(each, EarlyStopping):
                each.wait_count = each.stopped_epoch = 0
                each.best_score = torch.tensor(torch.inf if each.mode == "min" else -torch.inf)
            elif isinstance(each, ModelCheckpoint):
                state = {name: vars(each)[name] for name in vars(ModelCheckpoint())}
                vars(each).update(copy.deepcopy(self._unused.setdefault(each, state)))


def check_precision(precision: object) -> None:
    """Sets are always in float64, so the Trainer's precision is only the encoder's."""
    if str(precision) not in ("None", "32", "32-true", "64", "64-true"):
        raise InputError(
            f"The trainer's precision is {precision!r}, but margins need at least float32. "
            "Use 32-true or 64-true."
        )


def _settings(module: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    check_precision(options.get("precision"))
    settings = {
        "accelerator": "cpu",
        "max_steps": module.stage.steps,
        "max_epochs": -1,
        "min_epochs": 0,  # or min_steps would be rounded up to an epoch
        "num_sanity_val_steps": 0,
        "log_every_n_steps": STEPS_PER_EPOCH,
        "enable_model_summary": False,
        "enable_progress_bar": True,
        **options,
        **device_options(
            options, module.model.varies or module.rows.pipeline.program.conditions is not None
        ),
    }
    if settings["max_steps"] == settings["max_epochs"] == -1:  # -1 is Lightning's "not set"
        settings["max_steps"] = module.stage.steps
    if settings.get("gradient_clip_val", 0) is None:  # to the module, None means the method's
        settings["gradient_clip_val"] = 0
    return settings


def _replay(module: Any, data: ReserveDataModule, options: Mapping[str, Any], steps: int) -> float:
    """The held-out loss after so many steps. The module is left as it was."""
    kept = ("precision", "gradient_clip_val", "gradient_clip_algorithm", "limit_train_batches")
    own = {name: options[name] for name in kept if name in options}
    state = copy.deepcopy(module.state_dict())
    with isolated():
        settings = _settings(module, own | {"max_steps": steps, "enable_progress_bar": False})
        _fit(Trainer(logger=False, enable_checkpointing=False, **settings), module, data, None)
    loss = float(module.curve[max(module.curve)])
    module.load_state_dict(state)
    return loss


def _fit(trainer: Trainer, module: Any, data: ReserveDataModule, start: Path | None) -> None:
    try:
        trainer.fit(module, data, ckpt_path=start, weights_only=True)
    except SIGTERMException:  # Lightning's exit code would be 0
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:  # Lightning's answer to an interrupt
        if trainer.interrupted and isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error


def _check(trainer: Trainer, module: Any, data: ReserveDataModule, steps: int) -> None:
    """Refuse settings that Lightning accepts, but that would not do what they say."""
    _check_least_length(trainer, steps)
    if trainer.limit_val_batches == 0 and module.stage.patience is not None:
        raise InputError(
            "With no validation, training cannot stop early or keep its best state. "
            "Set the method's patience to null, or leave validation on."
        )
    if (processes := trainer.num_devices * trainer.num_nodes) > 1:
        next(iter(data.train_dataloader())).check_shared_among(processes)


def _check_least_length(trainer: Trainer, steps: int) -> None:
    """Lightning lets a maximum override a minimum, and says nothing."""
    limit = trainer.limit_train_batches
    epoch = min(limit, STEPS_PER_EPOCH) if isinstance(limit, int) else int(limit * STEPS_PER_EPOCH)
    least = max(trainer.min_steps or 0, (trainer.min_epochs or 0) * epoch)
    ends = [steps] if steps != -1 else []
    if trainer.max_epochs is not None and trainer.max_epochs != -1:
        ends.append(trainer.max_epochs * epoch)
    if ends and least > min(ends):
        raise InputError(
            f"min_steps or min_epochs asks for {least} steps, but training ends after "
            f"{min(ends)}. Raise the method's steps, or the trainer's max_steps or max_epochs."
        )


def _listed(key: str, given: Any, kind: type) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    if isinstance(given, Mapping):
        given = list(given.values())
    listed = list(given) if isinstance(given, list | tuple) else [given]
    for each in listed:
        if not isinstance(each, kind):
            raise InputError(
                f"trainer.{key} holds {each!r}, which is no lightning.pytorch {kind.__name__}. "
                f"On the command line, write +trainer.{key}.NAME._target_=MODULE.CLASS."
            )
    return listed


class _StopAt(Callback):
    """Stands in for ``max_steps``."""

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def on_train_start(self, trainer: Trainer, *args: Any) -> None:
        trainer.should_stop |= trainer.global_step == self.steps

    on_train_batch_end = on_train_start


class _ProgressBar(ProgressBar):
    """One bar for the whole stage, where Lightning's own restarts each short epoch."""

    def __init__(self, name: str, steps: int) -> None:
        super().__init__()
        self.name, self.steps = name, steps
        self.bar: Any = None
        self.shown = True

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = tqdm(
            desc=self.name,
            total=None if self.steps == -1 else self.steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=None if self.shown else True,  # None: only on a terminal
        )

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is not None:
            self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()
        self.bar = None

    def on_exception(self, *args: Any) -> None:
        if self.bar is not None:
            self.bar.close()
