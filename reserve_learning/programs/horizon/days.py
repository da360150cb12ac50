"""A history's intervals as the samples of a program with a horizon."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from reserve_learning.errors import InfeasibleError, SolverError
from reserve_learning.history.calendar import Blocks, Calendar
from reserve_learning.history.timing import Timing
from reserve_learning.layer.horizon.joined import Joined
from reserve_learning.layer.layer import DispatchLayer, joined_of, samples_of
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import State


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
        with naming_the_block(joined, samples[at], None, blocks, own):
            costs[at] = joined.cost(samples[at])[:, None]
    return costs


@contextmanager
def naming_the_block(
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
