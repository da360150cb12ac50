"""What ties the intervals of a program together, and which of its variables are whole numbers."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Unstarted(IntEnum):
    """What a row does where it reaches back beyond a block that was given no starting state."""

    DROPPED = 0
    TRUNCATED = 1  # the earlier variables count as zero
    CYCLIC = 2  # the block follows its own end; such a row reaches back by one interval
    OPENING = 3  # it holds in the first interval of such a block, and nowhere else


@dataclass(frozen=True, eq=False)
class Coupling:
    """The r rows ``lower <= matrix @ (x[t], x[t - 1], ..., x[t - lags]) <= upper``, for every t.

    Attributes:
        matrix: (r, (lags + 1) n).
        unstarted: (r,) of ``Unstarted``.
        integer: (n,) the variables that must be whole.
        mip_gap, time_limit: When the search for whole numbers stops: at this relative gap, or
            after so many seconds for a block.
        tie_break: (n,) in each interval, a fixed random share of this joins a variable's cost, to
            choose among equal optima. It is not reported as cost.
    """

    names: tuple[str, ...]
    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    unstarted: np.ndarray
    integer: np.ndarray
    mip_gap: float
    time_limit: float
    tie_break: np.ndarray

    @property
    def lags(self) -> int:
        """How many intervals the rows reach back."""
        return int(self.matrix.shape[1] // len(self.integer) - 1)


class RowsInTime(NamedTuple):
    """What a solver must know of a program that is a block of intervals.

    Attributes:
        coupled: The ordinary rows that tie the intervals together.
        limits: Those of them that stand for a limit, and not for a definition.
        integer, mip_gap, time_limit: As in ``Coupling``, for all of the block's variables.
        integer_names: Of the variables that must be whole, in their order.
    """

    coupled: np.ndarray
    limits: np.ndarray
    integer: np.ndarray
    mip_gap: float
    time_limit: float
    integer_names: list[str]
