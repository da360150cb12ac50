"""A program with a horizon, as blocks of whatever length is asked for."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from reserve_learning.layer.batch import BatchSolver
from reserve_learning.layer.horizon.block import Block
from reserve_learning.layer.horizon.progress import Progress
from reserve_learning.layer.horizon.solver import BlockSolver
from reserve_learning.layer.operators import Operators, as_array
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, State

_MOST_PIVOTED = 1000  # rows; beyond them, the kernel's dense tableau is slower than HiGHS
_MOST_KEPT = 8  # lengths, of which gaps in the data make many


class _Built(NamedTuple):
    block: Block
    solver: BatchSolver
    operators: Operators


class Joined:
    """Functions of ``(..., T, k + m)`` samples, for any T.

    Attributes:
        progress: Counts the blocks that HiGHS solves.
    """

    def __init__(self, program: RobustProgram, reuse_bases: bool) -> None:
        assert program.horizon is not None
        self.program, self.reuse_bases, self.progress = program, reuse_bases, Progress()
        self._horizon, self._conditions = program.horizon, program.shift.shape[1]
        self._usual = self._build(self._horizon, False)
        self._others: dict[tuple[int, bool], _Built] = {}  # the latest last
        self._served_before = np.zeros(2, int)

    def __reduce__(self) -> tuple:
        return Joined, (self.program, self.reuse_bases)

    def cost(self, samples: Tensor) -> Tensor:
        """``(...)`` the mean over the intervals."""
        length = samples.shape[-2]
        return self._built(length, False).operators.cost(self._flat(samples)) / length

    def variables(self, samples: Tensor) -> Tensor:
        """``(..., T, n)``."""
        length = samples.shape[-2]
        flat = self._built(length, False).operators.variables(self._flat(samples))
        return flat.unflatten(-1, (length, -1))

    def optima(self, samples: Tensor, start: State | None) -> Optima:
        """Those of each interval of each sample. ``start`` has a row for each sample."""
        block, solver, _ = self._built(samples.shape[-2], start is not None)
        as_array(samples, self.program)  # so that a refusal names the interval's own margin
        flat = self._flat(samples).reshape(-1, samples.shape[-2] * samples.shape[-1])
        array = flat.numpy(force=True).astype(float)
        if start is not None:
            own = block.length * self._conditions
            array = np.hstack([array[:, :own], block.carried(start), array[:, own:]])
        return block.by_interval(solver.solve(array, "tables"))

    def clear(self) -> None:
        """Forget earlier solves, but for the bases of large blocks."""
        for _, solver, _ in (self._usual, *self._others.values()):
            solver.clear()

    def forget_days(self) -> None:
        """Forget those too."""
        for _, solver, _ in (self._usual, *self._others.values()):
            if isinstance(solver, BlockSolver):
                solver.forget()

    @property
    def served(self) -> list[int]:
        """The blocks answered from known bases, and by HiGHS."""
        counts = map(_served, (self._usual, *self._others.values()))
        return list(map(int, sum(counts, self._served_before)))

    def _flat(self, samples: Tensor) -> Tensor:
        conditions, margins = samples[..., : self._conditions], samples[..., self._conditions :]
        return torch.cat([conditions.flatten(-2), margins.flatten(-2)], dim=-1)

    def _built(self, length: int, started: bool) -> _Built:
        if length == self._horizon and not started:
            return self._usual
        key = length, started
        self._others[key] = self._others.pop(key) if key in self._others else self._build(*key)
        if len(self._others) > _MOST_KEPT:
            self._served_before += _served(self._others.pop(next(iter(self._others))))
        return self._others[key]

    def _build(self, length: int, started: bool) -> _Built:
        block = Block(self.program, length, started)
        rows = np.count_nonzero(~block.lazy) + np.count_nonzero(~block.robust_lazy)
        solver = (
            BlockSolver(block, self.reuse_bases, self.progress)
            if block.has_integers or (length > 1 and rows > _MOST_PIVOTED)
            else BatchSolver(block, self.reuse_bases)
        )
        return _Built(block, solver, Operators(solver))


def _served(built: _Built) -> np.ndarray:
    return np.array([built.solver.by_bases, built.solver.by_highs])
