"""Each interval's forecasts as the hourly conditions of a program."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from reserve_learning.errors import InfeasibleError, InputError, unknown_name
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.inputs.intervals import Intervals


def conditions_of(intervals: Intervals, program: RobustProgram) -> Tensor | None:
    """The (n, k) forecasts that the program takes as its hourly conditions, if it takes any."""
    if program.conditions is None:
        return None
    for name in program.conditions.index:
        if name not in program.series:
            raise InputError(
                "A program's conditions must be forecasts of its series. "
                + unknown_name("condition", name, program.series)
            )
    return torch.tensor(intervals.forecast[program.conditions.index].to_numpy())


@contextmanager
def naming_the_interval(intervals: Intervals, program: RobustProgram) -> Iterator[None]:
    """If some batch of these rows cannot be served, say at what time that first happens."""
    try:
        yield
    except InfeasibleError as error:
        conditions = conditions_of(intervals, program)
        if conditions is None or program.horizon is not None:  # a block has named itself
            raise
        layer, zero = DispatchLayer(program), torch.zeros(len(program.directions)).double()
        first, last, cause = 0, len(intervals), error
        while last - first > 1:
            middle = (first + last) // 2
            try:
                layer(zero, conditions[first:middle])
                first = middle
            except InfeasibleError:
                last = middle
        try:
            layer(zero, conditions[first])
        except InfeasibleError as own:
            cause = own
        raise InfeasibleError(
            f"The forecasts for {intervals.times[first]:%Y-%m-%d %H:%M} UTC are the first that "
            f"cannot be served. {cause} To leave such intervals out, blank them in the data."
        ) from error
