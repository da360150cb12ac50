"""The progress bar of a stage."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


class StageProgressBar(ProgressBar):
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
            total=None if trainer.max_steps == -1 else trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=None if self.shown else True,  # None: only on a terminal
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
