"""The budgeted set of Bertsimas and Sim."""

import math

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet, floating, like, matmul
from reserve_learning.sets.family import Context, Evidence, SetFamily, deviations


class Budget(UncertaintySet):
    """The set ``{scales * z : max|z| <= radius, sum|z| <= budget * radius}``.

    Args:
        scales: (..., d), positive.
        budget: How many series may be at their worst at once, from 1 to d.
    """

    def __init__(self, scales: Tensor, budget: float) -> None:
        if not budget >= 1:
            raise InputError(f"The budget is {budget}, but must be at least 1.")
        self.scales = floating(scales)
        self.budget = budget

    def score(self, errors: Tensor) -> Tensor:
        """The larger of ``max|z|`` and ``sum|z| / budget``: (..., d) -> (...)."""
        sizes = like(errors, self.scales, width=self.scales.shape[-1]).abs() / self.scales
        return torch.maximum(sizes.amax(-1), sizes.sum(-1) / self.budget)

    def support(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        size = self.scales.shape[-1]
        effects = like(directions, self.scales, width=size).abs() * self.scales.unsqueeze(-2)
        largest = effects.topk(min(size, math.ceil(self.budget)), dim=-1).values
        spent = (self.budget - torch.arange(largest.shape[-1]).to(largest)).clamp(max=1)
        spreads = matmul(largest, spent)
        return torch.zeros_like(spreads), spreads


class Budgets(SetFamily):
    """Budgeted sets with learned scales. The parameters are the d log scales.

    Args:
        budget: By default the root of the number of series.
    """

    deviation: Tensor

    def __init__(self, *, budget: float | None = None) -> None:
        super().__init__()
        self.budget = budget

    def start(self, evidence: Evidence) -> Tensor:
        errors = evidence.errors
        self.register_buffer("deviation", deviations(errors).hypot(errors.mean(0)))
        return torch.zeros_like(self.deviation)

    def forward(self, parameters: Tensor, context: Context) -> Budget:
        budget = math.sqrt(len(self.deviation)) if self.budget is None else self.budget
        return Budget(self.deviation * parameters.exp(), budget)
