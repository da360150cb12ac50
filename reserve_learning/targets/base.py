"""What every target can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.risk import Risk, RiskCurve
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.targets.directions import Directions

#: From (n,) scores, (n,) weights and a level to the smoothed quantile.
Quantile = Callable[[Tensor, Tensor, float], Tensor]


@dataclass(frozen=True, eq=False)
class Target(ABC):
    """One demand on reliability. A margin takes the largest radius of the targets that govern it.

    Attributes:
        name: Under which its radius is saved.
        rule: What a schedule calls it.
        faces: (m,) which directions it governs.
    """

    #: Whether ``risk`` gets the (n, d) forecasts too, as the last columns of what was measured.
    reads_forecasts: ClassVar[bool] = False

    name: str
    rule: str
    directions: Directions
    faces: NDArray[np.bool_]

    @abstractmethod
    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """(n, k) all that ``risk`` needs to know of n sets and their (n, d) errors."""

    @abstractmethod
    def risk(
        self, measured: Array, times: pd.DatetimeIndex, step: pd.Timedelta, weights: Array
    ) -> Risk:
        """The intervals as a calibrator sees them."""

    @abstractmethod
    def smooth_radius(self, measured: Tensor, weights: Tensor, quantile: Quantile) -> Tensor:
        """The radius that reaches the target on these intervals, with a gradient, for training."""

    def earlier(self, curves: Mapping[str, RiskCurve], name: str) -> RiskCurve | None:
        """The losses on the fit's own rows out of sample, if they are known."""
        return curves.get(name)


def radii_by_face(targets: Sequence[Target], radii: Sequence[Tensor]) -> Tensor:
    """From each target's (...) radius to (..., m): the largest that governs each direction."""
    spread = [
        torch.where(torch.tensor(target.faces, device=radius.device), radius[..., None], -torch.inf)
        for target, radius in zip(targets, radii, strict=True)
    ]
    return reduce(torch.maximum, spread)
