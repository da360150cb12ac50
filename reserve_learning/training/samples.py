"""Rows of errors with their context, and how they are shared among processes."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributed

from reserve_learning.history.calendar import Blocks
from reserve_learning.model.fit_summary import spread_rows
from reserve_learning.model.inputs.conditions import conditions_of
from reserve_learning.model.inputs.intervals import Intervals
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
        blocks: For a program with a horizon. The methods that choose rows then keep blocks whole.
    """

    errors: Tensor
    context: Context
    weights: Tensor
    conditions: Tensor | None
    blocks: Blocks | None = None

    @classmethod
    def of(cls, rows: Intervals, pipeline: Pipeline) -> Self:
        """From intervals that all have an error."""
        weights = pipeline.directions.weights(rows.errors, pipeline.rules.shortage_weight)
        blocks = pipeline.calendar and pipeline.calendar.blocks(rows.times)
        conditions = conditions_of(rows, pipeline.program)
        return cls(rows.errors, rows.context, weights, conditions, blocks)

    def __len__(self) -> int:
        return self.errors.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> Self:
        errors, weights = take_rows(self.errors, rows), take_rows(self.weights, rows)
        conditions = None if self.conditions is None else take_rows(self.conditions, rows)
        blocks = self.blocks
        if blocks is not None:
            blocks = blocks[rows if isinstance(rows, slice) else rows.cpu().numpy()]
        return type(self)(errors, self.context[rows], weights, conditions, blocks)

    def to(self, device: torch.device, **_: Any) -> Self:
        """The same rows on another device."""
        conditions = None if self.conditions is None else self.conditions.to(device)
        return type(self)(
            self.errors.to(device),
            self.context.to(device),
            self.weights.to(device),
            conditions,
            self.blocks,
        )

    def spaced(self, most: int) -> Self:
        """At most ``most`` rows, spread over the whole sample and over the hours of the day."""
        if len(self) <= most:
            return self
        if self.blocks is None or self.blocks.calendar.horizon == 1:
            return self[spread_rows(len(self), most)]
        return self[torch.from_numpy(self.blocks.spread(self.blocks.count_for(most)))]

    def drawn(self, size: int | None, generator: np.random.Generator) -> Self:
        """So many rows at random, or the number of blocks that comes nearest."""
        if size is None or size >= len(self):
            return self
        if (blocks := self.blocks) is None:
            return self[torch.from_numpy(generator.choice(len(self), size, replace=False))]
        chosen = generator.choice(len(blocks), blocks.count_for(size), replace=False)
        return self[torch.from_numpy(blocks.rows(np.sort(chosen)))]

    def single(self) -> Self:
        """The same rows, each on its own, as sets and calibrators see them."""
        return self if self.blocks is None else replace(self, blocks=None)

    @property
    def samples(self) -> int:
        """How many samples of the program the rows make."""
        return len(self if self.blocks is None else self.blocks)


@dataclass(frozen=True)
class Ranks:
    """One process among those that train together. All see the same batch and take a share."""

    rank: int = 0
    count: int = 1

    def share(self, sample: Sample) -> Sample:
        """This process's rows."""
        if self.count == 1:
            return sample
        own = slice(self.rank, None, self.count)
        return sample[own if sample.blocks is None else torch.from_numpy(sample.blocks.rows(own))]

    def pool(self, scores: Tensor, total: int) -> Tensor:
        """The (total, ...) values of all rows, from each process's share. Gradients flow back."""
        if self.count == 1:
            return scores
        rows = torch.arange(self.rank, total, self.count, device=scores.device)
        return _Sum.apply(scores.new_zeros(total, *scores.shape[1:]).index_copy(0, rows, scores))

    def weight(self, share: int, total: int) -> float:
        """The factor that makes the processes' average of means the mean of all rows."""
        return share * self.count / total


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
