"""The Lightning data module: which rows each step sees."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.model import ReserveModel, Time
from reserve_learning.training.dataset import Dataset
from reserve_learning.training.method import STEPS_PER_EPOCH, Stage
from reserve_learning.training.objectives import Objective
from reserve_learning.training.samples import Sample

_PAIRS = 256  # in a batch for a network of the user's own
_PREDICTED = 1024


class ReserveDataModule(LightningDataModule):
    """A history and a program, under the operator's rules, for any Lightning ``Trainer``.

    A ``ReserveModule`` gets the batches that its method asks for. An epoch is 25 steps, and all
    processes see the same rows. Any other module gets pairs of float32 ``(features, errors)``,
    ``(n, c)`` or ``(n, window, c)`` and ``(n, d)``: the training rows to fit, and the tuning rows
    to validate and test.

    Args:
        program: With integer commitment, its relaxation is what trains and calibrates.
        tune_start: Where the tuning part begins; by default after three quarters of the rows.
        window: An encoder gets the features of so many intervals, ending with its own.
        recent_errors: Whether ``feature_names`` include the errors that are known at the time.
        batch_size: Intervals in a training batch; by default the method's.
        rules: The operator's, as for ``fit``.
    """

    def __init__(
        self,
        history: History,
        program: RobustProgram,
        *,
        seed: int = 0,
        tune_start: Time = None,
        window: int | None = None,
        recent_errors: bool = True,
        batch_size: int | None = None,
        **rules: Any,
    ) -> None:
        super().__init__()
        self._batch_size = None if batch_size is None else Stage(batch_size=batch_size).batch_size
        inputs: dict[str, Any] = {"window": window, "recent_errors": recent_errors}
        self.dataset = Dataset(
            history, program, seed=seed, tune_start=tune_start, **inputs, **rules
        )
        #: The ``ReserveModule`` that was last built from this data, or run on it.
        self.module: Any = None

    @property
    def batch_size(self) -> int:
        """Intervals in a training batch. The Tuner sets it."""
        return self._batch_size or (_PAIRS if self.module is None else self.module.stage.batch_size)

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self._batch_size = size

    @property
    def feature_names(self) -> list[str]:
        """The c inputs of your own encoder or network, in order, such as ``forecast: wind``."""
        return self.dataset.preprocessor.feature_names

    @property
    def window(self) -> int | None:
        """How many intervals' features it gets for each row, or None for no such axis."""
        return self.dataset.window

    @property
    def directions(self) -> Tensor:
        """(m, d) float64, the directions along which a set must give margins."""
        return self.dataset.pipeline.directions.matrix

    def model_of(self, net: nn.Module, name: str) -> ReserveModel:
        """Internal; see ``ReserveModel.from_module``."""
        return self.dataset.model_of(net, name)

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.module = None  # if the Trainer runs a ReserveModule, its own setup comes next

    def train_dataloader(self) -> Any:
        if self.module is None:
            return self._pairs(self.dataset.own_rows.train, shuffle=True)
        return _Draws(self, self.module, STEPS_PER_EPOCH * self._batches_in_a_step())

    def val_dataloader(self) -> Any:
        if self.module is None:
            return self._pairs(self.dataset.own_rows.tune, shuffle=False)
        sample, objective = self.module.judged_on(self.dataset)
        return _Batches([Batch(sample, objective=objective)])

    def test_dataloader(self) -> Any:
        return self.val_dataloader()

    def predict_dataloader(self) -> Any:
        if self.module is None:
            return self.val_dataloader()
        sample, _ = self.module.judged_on(self.dataset)
        starts = range(0, len(sample), _PREDICTED)
        return _Batches([Batch(sample.single()[at : at + _PREDICTED]) for at in starts])

    def _pairs(self, sample: Sample, shuffle: bool) -> DataLoader[Any]:
        return DataLoader(
            range(len(sample)),  # type: ignore[arg-type]
            self.batch_size,
            shuffle,
            collate_fn=partial(_pair, sample.single()),
            generator=torch.Generator().manual_seed(self.dataset.seed),
        )

    def _batches_in_a_step(self) -> int:
        if self.trainer is None:
            return 1
        for each in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(each, GradientAccumulationScheduler):
                return each.get_accumulate_grad_batches(0)
        return self.trainer.accumulate_grad_batches


class Batch:
    """Rows for a ``ReserveModule``. It is no dataclass, since Lightning would recast its tensors.

    Attributes:
        rows: The intervals to dispatch.
        scored: In training, the errors to take the quantile over.
        number: In training, its place among the batches that make one step.
        objective: Otherwise, what to judge the rows by.
    """

    def __init__(
        self,
        rows: Sample,
        scored: Sample | None = None,
        number: int = 0,
        objective: Objective | None = None,
    ) -> None:
        self.rows, self.scored, self.number, self.objective = rows, scored, number, objective

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def features(self) -> Tensor:
        """(n, c), or (n, window, c)."""
        return self.rows.context.features

    @property
    def errors(self) -> Tensor:
        """(n, d) MW."""
        return self.rows.errors

    def check_shared_among(self, processes: int) -> None:
        """Refuse a batch that would leave a process with no row."""
        assert self.scored is not None
        if (rows := min(self.rows.samples, self.scored.samples)) < processes:
            raise InputError(
                f"A batch of {rows} cannot be shared among {processes} processes. "
                "Raise the method's batch_size and quantile_size, or use fewer devices."
            )

    def to(self, device: torch.device, **_: Any) -> Self:
        """The same rows on another device."""
        if device == self.errors.device:
            return self
        scored = None if self.scored is None else self.scored.to(device)
        return type(self)(self.rows.to(device), scored, self.number, self.objective)


class _Draws:
    """Batches that depend only on the seed, the step, and their place within that step.

    So a resumed run sees what an unbroken one would have, and there is no state to save.
    """

    def __init__(self, data: ReserveDataModule, module: Any, length: int) -> None:
        if module.rows is None or module.rows.dataset.key != data.dataset.key:
            raise InputError(
                "The module was built from other rows, rules or another seed. To go on with these, "
                "use ReserveModule.from_data(data, start=module)."
            )
        self.data, self.module, self.length = data, module, length
        self.dataset = module.rows.train  # the Tuner keeps a batch within its length
        self.scored = module.rows.scored(module.method).single()
        self.step = self.number = -1

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        for _ in range(self.length):
            self.number = self.number + 1 if self.step == self.module.steps else 0
            self.step = self.module.steps
            yield self.draw(self.step, self.number)

    def draw(self, step: int, number: int) -> Batch:
        generator = np.random.default_rng([self.data.dataset.seed, step, number])
        rows = self.dataset.drawn(self.data.batch_size, generator)
        return Batch(rows, self.scored.drawn(self.module.stage.quantile_size, generator), number)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step = self.number = -1


class _Batches:
    """One loader. Lightning would take a plain list for several."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)


def _pair(sample: Sample, rows: list[int]) -> tuple[Tensor, Tensor]:
    some = sample[torch.tensor(rows)]
    return some.context.features.float(), some.errors.float()
