"""A history's intervals as the blocks of a program with a horizon: each alone, or in a chain."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from reserve_learning.errors import InfeasibleError, SolverError, warn
from reserve_learning.history.calendar import Blocks, Calendar
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer, joined_of, samples_of
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, State
from reserve_learning.layer.solvers import Joined

#: Is given b blocks, their (b, T) rows, their optima, and the state after them. It may change that.
Observer = Callable[[np.ndarray, np.ndarray, Optima, State], None]


def calendar_of(program: RobustProgram, timing: Timing) -> Calendar | None:
    """That of a program with a horizon."""
    if program.horizon is None:
        return None
    return Calendar(program.horizon, timing.step, timing.timezone)


def interval_costs(
    layer: DispatchLayer, margins: Tensor, conditions: Tensor | None, blocks: Blocks | None
) -> Tensor:
    """The layer's cost of (n, m) margins. With blocks, each on its own, (n,) their mean costs."""
    if layer.program.horizon is None or blocks is None:
        return layer(margins, conditions)
    joined, samples = joined_of(layer), samples_of(layer, margins, conditions, len(blocks.ticks))
    costs = samples.new_zeros(len(samples))
    for own, rows in blocks.by_length(np.arange(len(blocks))):
        at = torch.from_numpy(rows)
        with _naming_the_block(joined, samples[at], None, blocks, own):
            costs[at] = joined.cost(samples[at])[:, None]
    return costs


def solve_blocks(
    layer: DispatchLayer,
    margins: Any,
    conditions: Any,
    blocks: Blocks,
    *,
    carry: bool = True,
    after: Observer | None = None,
) -> Optima:
    """The optimum of each interval, from (n, m) margins and (n, k) conditions.

    A block does not look beyond its end, unless the next one then has no solution. In that case
    it is committed again, with both in view.

    Args:
        carry: Whether a block starts where the one before it ends. Blocks that need not wait for
            one another are solved together.
        after: Is called as blocks are solved, and before those that follow them are. For a block
            that is committed again, it is called again.
    """
    chain = _Chain(layer, samples_of(layer, margins, conditions, len(blocks.ticks)), blocks, after)
    every = np.arange(len(blocks))
    waits = every - np.maximum.accumulate(np.where(blocks.follows & carry, 0, every))
    with joined_of(layer).progress.over(len(blocks), "Dispatching"):
        for wave in range(waits.max() + 1):
            for own, rows in blocks.by_length(np.flatnonzero(waits == wave)):
                if wave:
                    chain.follow(own, rows)
                else:
                    chain.solve(own, rows, None)
    if chain.recommitted:
        warn(
            "Some blocks ended in a state from which the next could not be served, and were "
            "committed again with its forecasts in view. Their costs assume that foresight."
        )
    return in_order(chain.parts, chain.places)


def in_order(parts: Sequence[Optima], places: Sequence[np.ndarray]) -> Optima:
    """Join optima by the rows that they belong to. A later one replaces an earlier one."""
    rows = np.concatenate(places)
    latest = len(rows) - 1 - np.unique(rows[::-1], return_index=True)[1]
    return Optima.join(parts).take(latest)


class _Chain:
    def __init__(
        self, layer: DispatchLayer, samples: torch.Tensor, blocks: Blocks, after: Observer | None
    ) -> None:
        assert layer.program.coupling is not None
        self._joined, self._lags = joined_of(layer), layer.program.coupling.lags
        self._samples, self._blocks, self._after = samples, blocks, after
        self._starts, self._ends = dict[int, State](), dict[int, State]()  # each of one block
        self.parts, self.places, self.recommitted = list[Optima](), list[np.ndarray](), False

    def solve(self, own: np.ndarray, rows: np.ndarray, start: State | None) -> None:
        some = self._samples[torch.from_numpy(rows)]
        with _naming_the_block(self._joined, some, start, self._blocks, own):
            self._keep(own, rows, self._joined.optima(some, start), start)

    def follow(self, own: np.ndarray, rows: np.ndarray) -> None:
        try:
            self.solve(own, rows, self._handed(own))
        except InfeasibleError:
            if len(own) > 1:
                for at in range(len(own)):
                    self.follow(own[at : at + 1], rows[at : at + 1])
            elif self._recommit(own[0] - 1):
                self.solve(own, rows, self._handed(own))
            else:
                raise
        for block in own:
            self._ends.pop(block - 1, None)
            self._starts.pop(block - 1, None)

    def _handed(self, own: np.ndarray) -> State:
        self._starts |= {block: self._ends[block - 1] for block in own}
        return State(*map(np.concatenate, zip(*(self._starts[it] for it in own), strict=True)))

    def _recommit(self, block: int) -> bool:
        """Solve a block together with the next, and keep its own part."""
        start, rows = self._starts.get(block), self._blocks.rows([block, block + 1])
        try:
            both = self._joined.optima(self._samples[torch.from_numpy(rows[None])], start)
        except InfeasibleError:
            return False
        own = np.arange(self._blocks.lengths[block])
        self._keep(np.array([block]), rows[None, own], both.take(own), start, both.variables[-1:])
        self.recommitted = True
        return True

    def _keep(
        self,
        own: np.ndarray,
        rows: np.ndarray,
        optima: Optima,
        start: State | None,
        end: np.ndarray | None = None,
    ) -> None:
        state = State.after(optima.variables.reshape(*rows.shape, -1), start, self._lags)
        state = state if end is None else state._replace(end=end.copy())
        if self._after is not None:
            self._after(own, rows, optima, state)
        for at in np.flatnonzero(self._blocks.followed[own]):
            self._ends[own[at]] = State(*(each[at : at + 1] for each in state))
        self.parts.append(optima)
        self.places.append(rows.ravel())


@contextmanager
def _naming_the_block(
    joined: Joined, samples: Tensor, start: State | None, blocks: Blocks, own: np.ndarray
) -> Iterator[None]:
    """If some of these blocks has no solution, say which is the first, and at what local time."""
    try:
        yield
    except (InfeasibleError, SolverError) as error:
        cause, at = error, 0
        for at in range(len(own) * (len(own) > 1)):
            state = start and State(*(each[at : at + 1] for each in start))
            try:
                joined.optima(samples[at : at + 1].detach(), state)
            except (InfeasibleError, SolverError) as single:
                cause = single
                break
        times = blocks.local_times(own[at])
        said = re.sub(
            r"in interval (\d+)", lambda it: f"at {times[int(it[1]) - 1]:%H:%M}", str(cause)
        )
        since = ", from where the block before it ends," * (start is not None)
        raise type(cause)(
            f"The dispatch of {blocks.name(own[at])}{since} fails. {said} To leave such a block "
            "out, blank its forecasts in the data."
        ) from error
