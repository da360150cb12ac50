"""Run one stage under a Lightning trainer, with logs and a checkpoint that resumes."""

import logging
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from reserve_learning.errors import InputError
from reserve_learning.training.checkpoints import (
    EpochCheckpoint,
    checkpoint_path,
    checkpoint_to_resume,
)
from reserve_learning.training.data_module import ErrorsDataModule
from reserve_learning.training.isolation import isolated
from reserve_learning.training.module import ShapeModule
from reserve_learning.training.processes import device_options, managed_processes
from reserve_learning.training.progress import StageProgressBar
from reserve_learning.training.stage import STEPS_PER_EPOCH

log = logging.getLogger(__name__)


def run_stage(
    module: ShapeModule,
    data: ErrorsDataModule,
    *,
    name: tuple[str, str],
    folder: Path | None,
    options: Mapping[str, Any],
) -> None:
    """Train ``module``, from its checkpoint if there is one, and leave its model ready to use.

    Args:
        name: Of the method and of the stage.
        folder: Where to keep ``checkpoints/`` and ``logs/``.
        options: Arguments of the ``Trainer``. Callbacks and loggers join the built-in ones.
    """
    title = "{} ({} stage)".format(*name)
    logs = folder and folder.joinpath("logs", *name)
    settings: dict[str, Any] = {
        "accelerator": "cpu",
        "max_steps": module.stage.steps,
        "max_epochs": -1,
        "min_epochs": 0,  # or min_steps would be rounded up to an epoch
        "gradient_clip_val": module.stage.clip,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": STEPS_PER_EPOCH,
        "enable_model_summary": False,
        "enable_progress_bar": True,
        "use_distributed_sampler": False,
        "default_root_dir": logs,
        **options,
        **device_options(options, module.model.varies or data.train.conditions is not None),
        "precision": "32-true",  # under which Lightning casts nothing
    }
    _set_precision(module, options.get("precision"))
    if settings["max_steps"] == settings["max_epochs"] == -1:  # -1 is Lightning's "not set"
        settings["max_steps"] = module.stage.steps
    callbacks = _listed("callbacks", settings.pop("callbacks", None), Callback)
    loggers = _listed("logger", settings.pop("logger", None), Logger)
    shareable = not (callbacks or loggers or options.get("profiler"))  # they must see every stage
    _reset_for_new_stage(callbacks)
    if logs is not None and options.get("logger") is not False:
        loggers.insert(0, CSVLogger(logs.parent, logs.name))
    checkpoint = None
    if folder is not None and settings.get("enable_checkpointing", True):
        stem = folder / "checkpoints" / "-".join(name)
        processes = {key: settings.get(key, 1) for key in ("devices", "num_nodes")}
        checkpoint = checkpoint_path(stem, module, data, {**options, **processes}, callbacks)
    if checkpoint is not None:
        callbacks.append(EpochCheckpoint(checkpoint))
    if settings["enable_progress_bar"] and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(StageProgressBar(title))
    settings.setdefault("enable_checkpointing", any(isinstance(c, Checkpoint) for c in callbacks))

    with isolated():
        try:
            trainer = Trainer(callbacks=callbacks, logger=loggers or False, **settings)
        except (TypeError, ValueError, RuntimeError, MisconfigurationException) as error:
            raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
        _check(trainer, data)
        own = EpochCheckpoint, StageProgressBar
        module.watched = not all(isinstance(c, own) for c in trainer.callbacks)  # type: ignore[attr-defined]
        with managed_processes(trainer, module, callbacks, loggers):
            start = checkpoint_to_resume(checkpoint, title, logs if shareable else None)
            _fit(trainer, module, data, start)
        if not module.steps:
            raise InputError(
                f"{title}: the trainer took no step. Check its max_steps, max_epochs, max_time, "
                "limit_train_batches and callbacks. To skip a stage, set the method's steps to 0."
            )
        module.finish(data.held_out)
    if module.steps < module.stage.steps and not module.out_of_patience:
        log.info(
            f"{title}: the trainer stopped after {module.steps} of {module.stage.steps} steps."
        )
    if module.kept_start and module.model.encoder is None:
        log.info(f"{title}: training did not beat its start on held-out data, so that is kept.")


def _set_precision(module: ShapeModule, precision: object) -> None:
    """Sets are always in float64, so this chooses only the encoder's precision."""
    if str(precision) in ("64", "64-true"):
        module.double()
    elif precision is not None and str(precision) not in ("32", "32-true"):
        raise InputError(
            f"trainer.precision is {precision!r}, but margins need at least float32. "
            "Use 32-true or 64-true."
        )


def _fit(trainer: Trainer, module: ShapeModule, data: ErrorsDataModule, start: Path | None) -> None:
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


def _check(trainer: Trainer, data: ErrorsDataModule) -> None:
    """Refuse settings that Lightning accepts, but that would not do what they say."""
    if trainer.accumulate_grad_batches != 1:
        raise InputError(
            "accumulate_grad_batches would repeat each step's batch. Raise the method's batch_size."
        )
    if trainer.overfit_batches:  # type: ignore[attr-defined]
        raise InputError(
            "overfit_batches cannot hold a batch fixed, since each step draws its own. "
            "Fit on a short history instead."
        )
    if trainer.precision != "32-true":
        raise InputError("Leave the strategy's precision plugin out, and set trainer.precision.")
    _check_least_length(trainer)
    if trainer.limit_val_batches == 0 and data.stage.patience is not None:
        raise InputError(
            "With no validation, training cannot stop early or keep its best state. "
            "Set the method's patience to null, or leave validation on."
        )
    rows = min(each.samples for each in data.draw(0))
    processes = trainer.num_devices * trainer.num_nodes
    if rows < processes:
        raise InputError(
            f"A batch of {rows} cannot be shared among {processes} processes. "
            "Raise the method's batch_size and quantile_size, or use fewer devices."
        )


def _check_least_length(trainer: Trainer) -> None:
    """Lightning lets a maximum override a minimum, and says nothing."""
    limit = trainer.limit_train_batches
    epoch = min(limit, STEPS_PER_EPOCH) if isinstance(limit, int) else int(limit * STEPS_PER_EPOCH)
    least = max(trainer.min_steps or 0, (trainer.min_epochs or 0) * epoch)
    ends = [trainer.max_steps] if trainer.max_steps != -1 else []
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


def _reset_for_new_stage(callbacks: list[Callback]) -> None:
    """The same objects serve one stage after another, but Lightning expects one run of each."""
    for each in callbacks:
        if isinstance(each, EarlyStopping):
            each.wait_count = each.stopped_epoch = 0
            each.best_score = torch.tensor(torch.inf if each.mode == "min" else -torch.inf)
        elif isinstance(each, ModelCheckpoint):
            each._last_global_step_saved = 0
