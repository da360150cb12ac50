"""Split conformal calibration: by intervals, or in blocks for errors that persist for hours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.risk import Risk
from reserve_learning.errors import InputError


@dataclass(frozen=True)
class Split(Calibrator):
    """One radius, which holds its level if the intervals are exchangeable."""

    def radius(self, risk: Risk) -> float:
        return risk.radius()


@dataclass(frozen=True)
class Block(Calibrator):
    """One radius, which holds its level if blocks are exchangeable, whatever happens within one.

    Attributes:
        block_hours: The length of a block.
    """

    block_hours: float = 24.0

    def __post_init__(self) -> None:
        self._require_positive()

    def radius(self, risk: Risk) -> float:
        hours = ((risk.times - risk.times[0]) / pd.Timedelta(hours=1)).to_numpy()
        blocks = (hours / self.block_hours + 1e-9).astype(np.int64)
        shares = risk.weights / np.bincount(blocks, risk.weights)[blocks]
        try:
            return risk.radius(shares, units="blocks")
        except InputError as error:
            raise InputError(f"{error} Or set a shorter calibration.block_hours.") from error
