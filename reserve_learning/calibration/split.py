"""Split conformal calibration."""

from dataclasses import dataclass

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.risk import Risk


@dataclass(frozen=True)
class Split(Calibrator):
    """One radius, which holds its level if the intervals are exchangeable."""

    def radius(self, risk: Risk) -> float:
        return risk.radius()
