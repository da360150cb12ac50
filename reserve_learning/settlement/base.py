"""What every settlement can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.settlement.directions import Directions

#: From one radius, or one for each of some rows, to their losses.
Loss = Callable[[Array | float, slice], Array]


class Rows(NamedTuple):
    """n intervals to settle.

    Attributes:
        forecast: (n, d) MW.
        known: (n,) which have an error. Only they have losses.
        dispatchable: (n,) which others can complete a block, with their forecasts taken as true.
    """

    times: pd.DatetimeIndex
    forecast: Array
    known: NDArray[np.bool_]
    dispatchable: NDArray[np.bool_]


class Losses(NamedTuple):
    """What n intervals lose, as the radius moves. Each loss is a mean over the trips' scenarios.

    Attributes:
        scores, floored: (n,) as in ``Risk``, with no trip.
        missed: The chance of a miss. None if a miss is just a score beyond the radius.
        megawatts: The MW that are left uncovered, if the settlement counts them.
    """

    scores: Array
    floored: NDArray[np.bool_]
    missed: Loss | None = None
    megawatts: Loss | None = None


@dataclass(frozen=True, eq=False)
class Settlement(ABC):
    """Turns what a set's margins buy, and what really happened, into losses.

    It works in two steps, so that many intervals' sets need not be held at once.

    Attributes:
        faces: (m,) the directions whose misses count, and whose radius is sought.
    """

    directions: Directions
    faces: NDArray[np.bool_]

    @abstractmethod
    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """(n, k) all that ``losses`` needs to know of n sets and their (n, d) errors."""

    @abstractmethod
    def losses(self, measured: Array, rows: Rows) -> Losses:
        """Those of the rows that have an error."""

    @property
    def farthest(self) -> float:
        """The largest radius that it can vouch for."""
        return np.inf
