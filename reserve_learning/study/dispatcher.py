"""Dispatch test intervals at their margins: each on its own, or block after block."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from reserve_learning.errors import warn
from reserve_learning.history.calendar import Blocks
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, Solution
from reserve_learning.model.inputs.conditions import conditions_of
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.names import counted
from reserve_learning.programs.horizon.chain import solve_blocks
from reserve_learning.programs.horizon.days import calendar_of
from reserve_learning.programs.replay.replay import Outcome
from reserve_learning.study.replay import Replayer


class Cleared(NamedTuple):
    """What became of the intervals that have an error.

    Attributes:
        solution: It has one row for all, if they are all the same.
        certain_cost: At zero margins.
        outcome: Of the replay, if there is one.
    """

    solution: Solution
    certain_cost: np.ndarray
    outcome: Outcome | None


class Dispatcher:
    """Keeps the layer of a program that is at the data's step, and its costs at zero margins."""

    def __init__(self, program: RobustProgram, timing: Timing, replayer: Replayer | None) -> None:
        self.program, self.replayer, self.layer = program, replayer, DispatchLayer(program)
        self.calendar = calendar_of(program, timing)
        self._certain: dict[bytes, np.ndarray] = {}

    def blocks(self, rows: Intervals) -> Blocks | None:
        """Those of these rows, if the program has a horizon."""
        return None if self.calendar is None else self.calendar.blocks(rows.times)

    def needed(self, rows: Intervals) -> np.ndarray:
        """The positions of the rows that have an error, and of the others in their blocks."""
        own = np.flatnonzero(rows.known | rows.dispatchable)
        blocks = None if self.calendar is None else self.calendar.blocks(rows.times[own])
        return own[rows.known[own] if blocks is None else blocks.holding(rows.known[own])]

    def clear(self, rows: Intervals, margins: Tensor) -> Cleared:
        """Dispatch the rows that are ``needed`` at their (n, m) margins."""
        conditions, blocks = conditions_of(rows, self.program), self.blocks(rows)
        outcome = self.replayer.outcome(rows, margins, blocks) if self.replayer else None
        if blocks is None:
            same = conditions is None and bool((margins == margins[0]).all())
            solution = self.layer.solve(margins[:1] if same else margins, conditions)
            return Cleared(solution, self._certain_cost(conditions), outcome)
        optima = outcome and outcome.cleared
        optima = optima or solve_blocks(self.layer, margins, conditions, blocks)
        self._check_gaps(optima, blocks)
        solution = Solution(self.program, optima.take(np.flatnonzero(rows.known)))
        return Cleared(solution, self._certain_blocks(conditions, blocks)[rows.known], outcome)

    def _certain_cost(self, conditions: Tensor | None) -> np.ndarray:
        """Solved once for each set of conditions."""
        keys = [b""] if conditions is None else [row.tobytes() for row in conditions.numpy()]
        if new := [row for row, key in enumerate(keys) if key not in self._certain]:
            costs = self.layer(self._zero, None if conditions is None else conditions[new])
            self._certain.update(
                zip([keys[row] for row in new], costs.reshape(-1).numpy(), strict=True)
            )
        return np.array([self._certain[key] for key in keys])

    def _certain_blocks(self, conditions: Tensor | None, blocks: Blocks) -> np.ndarray:
        if (key := blocks.ticks.tobytes()) not in self._certain:
            self._certain[key] = solve_blocks(self.layer, self._zero, conditions, blocks).cost
        return self._certain[key]

    @property
    def _zero(self) -> Tensor:
        return torch.zeros_like(self.layer.directions[:, 0])

    def _check_gaps(self, optima: Optima, blocks: Blocks) -> None:
        coupling, gaps = self.program.coupling, optima.gap[blocks.firsts]
        assert coupling is not None
        if late := np.count_nonzero(gaps > coupling.mip_gap + 1e-6):
            warn(
                f"In {counted(int(late), 'block')} of {len(gaps):,}, the time_limit of "
                f"{coupling.time_limit:g} s ended the search above the mip_gap of "
                f"{coupling.mip_gap:g}; the worst is {gaps.max():.2%}, in "
                f"{blocks.name(gaps.argmax())}. Raise dispatch.time_limit to close it."
            )
