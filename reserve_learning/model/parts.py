"""What a model consists of."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from reserve_learning.model.calibration import Calibration
from reserve_learning.model.fit_summary import FitSummary
from reserve_learning.model.inputs.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules
from reserve_learning.model.shapes import Shapes
from reserve_learning.programs.replay.replay import Replay
from reserve_learning.sets.model import SetModel
from reserve_learning.targets.base import Target
from reserve_learning.targets.directions import Directions


@dataclass(frozen=True, eq=False, repr=False)
class ModelParts:
    """All that a model file holds.

    Attributes:
        method: The settings of the method, as plain values.
        rules: Those that the shape was trained for.
        fitted: The first and the last interval that the shape has seen.
    """

    method: dict[str, Any]
    sets: SetModel
    directions: Directions
    preprocessor: Preprocessor
    rules: Rules
    summary: FitSummary
    fitted: tuple[pd.Timestamp, pd.Timestamp]
    provenance: dict[str, Any]
    calibration: Calibration | None = None

    @property
    def tau(self) -> float:
        """The level that the shape was trained for."""
        return self.rules.tau

    @property
    def shapes(self) -> Shapes:
        """The sets under the rules."""
        timing, weight = self.preprocessor.timing, self.rules.shortage_weight
        return Shapes(self.sets, self.directions, timing, weight, self.summary.trip_allowance)

    @property
    def buyer(self) -> Replay | None:
        """What turns margins into reserves, where they are the series' and not the zones'."""
        search = self.summary.service
        return search.replay if search and search.replay.ceilings else None

    def targets_of(self, rules: Rules, on: str) -> list[Target]:
        """What the radii must reach under these rules."""
        summary = self.summary
        return rules.targets(self.directions, on, summary.largest_miss_mw, summary.service)
