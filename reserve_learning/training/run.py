"""Run one stage under a Lightning trainer, with logs and a checkpoint that resumes."""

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
from reserve_learning.training.checkpoints import Resume, checkpoint_path, usable
from reserve_learning.training.data_module import ErrorsDataModule
from reserve_learning.training.isolation import contained
from reserve_learning.training.module import ShapeModule
from reserve_learning.training.processes import placement, supervised
from reserve_learning.training.progress import OneBar
from reserve_learning.training.stage import STEPS_PER_EPOCH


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
        "precision": "32-true",  # leaves the float64 model as it is
        "max_steps": module.stage.steps,
        "max_epochs": -1,
        "gradient_clip_val": module.stage.clip,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": STEPS_PER_EPOCH,
        "enable_model_summary": False,
        "enable_progress_bar": True,
        "use_distributed_sampler": False,
        "default_root_dir": logs,
        **options,
        **placement(options, module.model.varies or data.train.conditions is not None),
    }
    callbacks = _listed("callbacks", settings.pop("callbacks", None), Callback)
    loggers = _listed("logger", settings.pop("logger", None), Logger)
    _forget_last_stage(callbacks)
    if logs is not None and options.get("logger") is not False:
        loggers.insert(0, CSVLogger(logs.parent, logs.name))
    checkpoint = None
    if folder is not None and settings.get("enable_checkpointing", True):
        stem = folder / "checkpoints" / "-".join(name)
        processes = {key: settings.get(key, 1) for key in ("devices", "num_nodes")}
        checkpoint = checkpoint_path(stem, module, data, {**options, **processes}, callbacks)
    if checkpoint is not None:
        callbacks.append(Resume(checkpoint))
    if settings["enable_progress_bar"] and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(OneBar(title))
    settings.setdefault("enable_checkpointing", any(isinstance(c, Checkpoint) for c in callbacks))

    with contained():
        try:
            trainer = Trainer(callbacks=callbacks, logger=loggers or False, **settings)
        except (TypeError, ValueError, RuntimeError, MisconfigurationException) as error:
            raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
        _check(trainer, data)
        with supervised(trainer, module, callbacks, loggers):
            _fit(trainer, module, data, usable(checkpoint, title))
    module.finish(data.held_out)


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
    if trainer.limit_val_batches == 0 and data.stage.patience is not None:
        raise InputError(
            "With no validation, the untrained start would be kept as the best state. "
            "Set the method's patience to null, or leave validation on."
        )
    rows, processes = min(map(len, data.draw(0))), trainer.num_devices * trainer.num_nodes
    if rows < processes:
        raise InputError(
            f"A batch of {rows} cannot be shared among {processes} processes. "
            "Raise the method's batch_size and quantile_size, or use fewer devices."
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


def _forget_last_stage(callbacks: list[Callback]) -> None:
    """The same objects serve one stage after another, but Lightning expects one run of each."""
    for each in callbacks:
        if isinstance(each, EarlyStopping):
            each.wait_count = each.stopped_epoch = 0
            each.best_score = torch.tensor(torch.inf if each.mode == "min" else -torch.inf)
        elif isinstance(each, ModelCheckpoint):
            each._last_global_step_saved = 0
