"""The Lightning data module: which rows each step sees."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from reserve_learning.training.samples import Sample
from reserve_learning.training.stage import STEPS_PER_EPOCH, Stage


class ErrorsDataModule(LightningDataModule):
    """Serves ``(batch, scored)``: intervals to dispatch, and errors to take the quantile over.

    The draw depends on the seed and the step alone. So a resumed run sees what an unbroken one
    would have, and all processes of a distributed run see the same rows.

    Args:
        train: The rows that batches are drawn from.
        scored: The rows that the quantile is taken over.
        held_out: Rows whose errors take no gradient, to stop early on.
    """

    def __init__(
        self, train: Sample, scored: Sample, held_out: Sample, stage: Stage, seed: int
    ) -> None:
        super().__init__()
        self.train, self.scored, self.held_out = train, scored, held_out
        self.stage, self.seed = stage, seed

    def draw(self, step: int) -> tuple[Sample, Sample]:
        """The rows of one step."""
        generator = np.random.default_rng([self.seed, step])
        batch = self.train.drawn(self.stage.batch_size, generator)
        return batch, self.scored.single().drawn(self.stage.quantile_size, generator)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        return (
            batch
            if device.type == "cpu"
            else super().transfer_batch_to_device(batch, device, index)
        )

    def train_dataloader(self) -> "_TrainLoader":
        return _TrainLoader(self)

    def val_dataloader(self) -> "_HeldOutLoader":
        return _HeldOutLoader(self.held_out)


class _TrainLoader:
    def __init__(self, data: ErrorsDataModule) -> None:
        self.data = data

    def __len__(self) -> int:
        return STEPS_PER_EPOCH

    def __iter__(self) -> Iterator[tuple[Sample, Sample]]:
        for _ in range(STEPS_PER_EPOCH):
            trainer = self.data.trainer
            yield self.data.draw(0 if trainer is None else trainer.global_step)


class _HeldOutLoader:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Sample]:
        yield self.sample
