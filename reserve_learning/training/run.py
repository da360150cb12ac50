"""Run one stage under a Lightning trainer, with logs and a checkpoint that resumes."""

import logging
import pickle
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm.auto import tqdm

from reserve_learning.errors import InputError
from reserve_learning.training.data_module import ErrorsDataModule
from reserve_learning.training.module import ShapeModule
from reserve_learning.training.stage import STEPS_PER_EPOCH

log = logging.getLogger(__name__)


def run_stage(
    module: ShapeModule,
    data: ErrorsDataModule,
    *,
    name: str,
    checkpoint: Path | None,
    logs: Path | None,
    options: Mapping[str, Any],
) -> None:
    """Train ``module``, from ``checkpoint`` if that exists, and leave its model ready to use.

    Args:
        name: For the progress bar.
        logs: The folder for CSV logs.
        options: Arguments of the ``Trainer``. Callbacks and loggers join the built-in ones.
    """
    settings: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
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
    }
    callbacks = _listed(settings.pop("callbacks", None))
    loggers = _listed(settings.pop("logger", None))
    if logs is not None and options.get("logger") is not False:
        loggers.insert(0, CSVLogger(logs.parent, logs.name))
    if checkpoint is not None and settings.get("enable_checkpointing", True):
        callbacks.append(_Resume(checkpoint))
    if settings["enable_progress_bar"] and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(_OneBar(name))
    settings.setdefault("enable_checkpointing", any(isinstance(c, Checkpoint) for c in callbacks))
    if settings["devices"] != 1:
        settings.setdefault("strategy", "ddp_spawn")  # plain ddp would rerun the whole command

    with _contained():
        try:
            trainer = Trainer(callbacks=callbacks, logger=loggers or False, **settings)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
        try:
            trainer.fit(module, data, ckpt_path=_usable(checkpoint, name), weights_only=True)
        except SystemExit:
            if trainer.interrupted and isinstance(sys.exception().__context__, KeyboardInterrupt):  # type: ignore[union-attr]
                raise KeyboardInterrupt from None
            raise
    module.finish()


def _usable(checkpoint: Path | None, name: str) -> Path | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    try:
        step = torch.load(checkpoint, weights_only=True)["global_step"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError) as error:
        raise InputError(
            f"{checkpoint}: the checkpoint is damaged. Delete it to train this stage anew."
        ) from error
    log.info("Resuming %s from step %d.", name, step, extra={"progress": True})
    return checkpoint


def _listed(given: Any) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    if isinstance(given, Mapping):
        return list(given.values())
    return list(given) if isinstance(given, list | tuple) else [given]


@contextmanager
def _contained() -> Iterator[None]:
    """Keep Lightning's notices about hardware and add-ons out, and its signal handler in."""
    chatty = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in chatty]
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        for logger in chatty:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            warnings.filterwarnings("ignore", "(GPU|TPU) available but not used")
            warnings.filterwarnings("ignore", ".*It is recommended to use.*sync_dist")
            yield
    finally:
        for logger, level in zip(chatty, levels, strict=True):
            logger.setLevel(level)
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN is not interrupt:
            signal.signal(signal.SIGINT, interrupt)


class _Resume(Checkpoint):
    """Replaces one checkpoint after each epoch, atomically."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        draft = self.path.with_suffix(".part")
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            draft.replace(self.path)


class _OneBar(ProgressBar):
    """One bar for the whole stage, where Lightning's own restarts each short epoch."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.bar: Any = None
        self.shown = True

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = tqdm(
            desc=self.name,
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=None if self.shown else True,  # None: only on a terminal or in a notebook
        )

    def on_train_batch_end(self, *args: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is not None:
            self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()
        self.bar = None

    def on_exception(self, *args: Any) -> None:
        if self.bar is not None:
            self.bar.close()
