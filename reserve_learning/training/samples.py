"""Rows of errors with their context, and how they are shared among processes."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributed

from reserve_learning.history.calendar import Blocks
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.sets.family import Context, take_rows


@dataclass(frozen=True)
class Sample:
    """n intervals to learn from.

    Attributes:
        errors: (n, d) MW.
        context: What was known ahead of them.
        weights: (n,) how much each counts in the quantile.
        conditions: (n, k) for the program, or None if it has none.
        blocks: The rows that a horizon or ``block_hours`` joins. They are chosen together.
        periods: Those that ``block_hours`` joins.
    """

    errors: Tensor
    context: Context
    weights: Tensor
    conditions: Tensor | None
    blocks: Blocks
    periods: Blocks

    @classmethod
    def of(cls, rows: Intervals, pipeline: Pipeline) -> Self:
        """From intervals that all have an error."""
        weights = pipeline.directions.weights(rows.errors, pipeline.rules.shortage_weight)
        market = pipeline.market
        given = market.conditions(rows.forecast.to_numpy(), rows.times)
        conditions = None if given is None else torch.tensor(given)
        blocks = (
            it.blocks(rows.times) for it in (market.groups(with_periods=True), market.periods)
        )
        return cls(rows.errors, rows.context, weights, conditions, *blocks)

    def __len__(self) -> int:
        return self.errors.shape[0]

    def __getitem__(self, rows: Tensor | np.ndarray | slice) -> Self:
        places = rows.cpu().numpy() if isinstance(rows, Tensor) else rows
        rows = torch.from_numpy(rows) if isinstance(rows, np.ndarray) else rows
        errors, weights = take_rows(self.errors, rows), take_rows(self.weights, rows)
        conditions = None if self.conditions is None else take_rows(self.conditions, rows)
        blocks = self.blocks[places], self.periods[places]
        return type(self)(errors, self.context[rows], weights, conditions, *blocks)

    def to(self, device: torch.device, **_: Any) -> Self:
        """The same rows on another device."""
        moved = self.errors.to(device), self.context.to(device), self.weights.to(device)
        conditions = None if self.conditions is None else self.conditions.to(device)
        return type(self)(*moved, conditions, self.blocks, self.periods)

    def spaced(self, most: int) -> Self:
        """About ``most`` rows, spread over the whole sample and over the hours of the day."""
        return self if len(self) <= most else self[self.blocks.sample(most)]

    def drawn(self, size: int | None, generator: np.random.Generator) -> Self:
        """The number of blocks that comes nearest to so many rows, at random."""
        if size is None or size >= len(self):
            return self
        blocks = self.blocks
        chosen = generator.choice(len(blocks), blocks.count_for(size), replace=False)
        return self[blocks.rows(chosen if len(blocks) == len(self) else np.sort(chosen))]

    def single(self) -> Self:
        """The same rows as sets and calibrators see them, with no horizon."""
        return replace(self, blocks=self.periods)

    @property
    def samples(self) -> int:
        """How many blocks the rows make."""
        return len(self.blocks)


@dataclass(frozen=True)
class Ranks:
    """One process among those that train together. All see the same batch and take a share."""

    rank: int = 0
    count: int = 1

    def share(self, sample: Sample) -> Sample:
        """This process's rows."""
        return sample if self.count == 1 else sample[self._rows(sample)]

    def pool(self, values: Tensor, sample: Sample) -> Tensor:
        """The values of all of a sample's rows, from each process's share. Gradients flow back."""
        if self.count == 1:
            return values
        rows = torch.from_numpy(self._rows(sample)).to(values.device)
        whole = values.new_zeros(len(sample), *values.shape[1:])
        return _Sum.apply(whole.index_copy(0, rows, values))

    def weight(self, share: int, total: int) -> float:
        """The factor that makes the processes' average of means the mean of all rows."""
        return share * self.count / total

    def _rows(self, sample: Sample) -> np.ndarray:
        return sample.blocks.rows(np.arange(self.rank, sample.samples, self.count))


class _Sum(torch.autograd.Function):
    """A sum over processes. Each one's loss depends on it, so the gradients are summed too."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return _Sum.apply(upstream)
