"""Dispatch a history's intervals block by block, whatever the blocks' lengths.

All functions take (n, m) margins and (n, k) conditions, with a row for each interval.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from reserve_learning.errors import InfeasibleError, SolverError
from reserve_learning.history.calendar import Blocks, Calendar
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, State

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
    """The layer's cost; with blocks, (n,) the mean of each interval's, each on its own."""
    if layer.joined is None or blocks is None:
        return layer(margins, conditions)
    samples = _samples(layer, margins, conditions, blocks)
    costs = samples.new_zeros(len(samples))
    for own, rows in blocks.by_length(np.arange(len(blocks))):
        at = torch.from_numpy(rows)
        with _naming(layer, samples[at], None, blocks, own):
            costs[at] = layer.joined.cost(samples[at])[:, None]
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
    """The optimum of each interval.

    Args:
        carry: Whether a block starts from the state in which the one before it ends. Blocks that
            need not wait for one another are solved together.
        after: Is called as blocks are solved, and before those that follow them are.
    """
    joined, coupling = layer.joined, layer.program.coupling
    assert joined is not None and coupling is not None
    samples, every = _samples(layer, margins, conditions, blocks), np.arange(len(blocks))
    follows = blocks.follows & carry
    waits = every - np.maximum.accumulate(np.where(follows, 0, every))
    parts, places, states = [], [], dict[int, State]()
    with joined.progress.over(len(blocks), "Dispatching"):
        for wave in range(waits.max() + 1):
            for own, rows in blocks.by_length(np.flatnonzero(waits == wave)):
                start, some = None, samples[torch.from_numpy(rows)]
                if wave:
                    before = zip(*(states.pop(block - 1) for block in own), strict=True)
                    start = State(*map(np.stack, before))
                with _naming(layer, some, start, blocks, own):
                    optima = joined.optima(some, start)
                state = State.after(optima.variables.reshape(*rows.shape, -1), start, coupling.lags)
                if after is not None:
                    after(own, rows, optima, state)
                if carry:
                    states |= dict(zip(own, map(State, *state), strict=True))
                parts.append(optima)
                places.append(rows.ravel())
    return Optima.join(parts).take(np.concatenate(places).argsort())


def _samples(layer: DispatchLayer, margins: Any, conditions: Any, blocks: Blocks) -> Tensor:
    return layer.samples(margins, conditions)[0].expand(len(blocks.ticks), -1)


@contextmanager
def _naming(
    layer: DispatchLayer, samples: Tensor, start: State | None, blocks: Blocks, own: np.ndarray
) -> Iterator[None]:
    """If some of these blocks has no solution, say which is the first."""
    try:
        yield
    except (InfeasibleError, SolverError) as error:
        assert layer.joined is not None
        cause, at = error, 0
        for at in range(len(own) * (len(own) > 1)):
            state = start and State(*(each[at : at + 1] for each in start))
            try:
                layer.joined.optima(samples[at : at + 1].detach(), state)
            except (InfeasibleError, SolverError) as single:
                cause = single
                break
        since = ", from where the block before it ends," * (start is not None)
        raise type(cause)(
            f"The dispatch of {blocks.name(own[at])}{since} fails. {cause} To leave such a block "
            "out, blank its forecasts in the data."
        ) from error
