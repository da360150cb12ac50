"""What a model consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules
from reserve_learning.model.shapes import Shapes
from reserve_learning.sets.model import SetModel
from reserve_learning.settlement.base import Rows
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.service import Service, ServiceSearch
from reserve_learning.settlement.targets import Target

WITHOUT_RECENT = "{} without recent errors"


@dataclass(frozen=True, eq=False)
class FitSummary:
    """Measured once, by ``fit``.

    Attributes:
        trip_allowance: As for ``Directions.ruled``.
        largest_miss_mw: The most uncovered MW of one interval, at the level's radius. It bounds
            the loss in the guarantee of ``max_uncovered_mw``.
        curves: By target, the losses out of sample, if the method forecasts its own rows so.
        tails: Likewise, as in ``Calibration``.
        service: What calibration on service needs, if the program has a replay.
    """

    trip_allowance: Tensor | None = None
    largest_miss_mw: float = 0.0
    curves: Mapping[str, RiskCurve] = field(default_factory=dict)
    tails: Sequence[RiskCurve] = ()
    service: ServiceSearch | None = None

    def earlier(self, target: Target, informed: bool = True) -> RiskCurve | None:
        """A target's losses on the fit's own rows, if those are known out of sample.

        Args:
            informed: Whether they had their recent errors.
        """
        replayed = isinstance(target.settlement, Service)
        name = "service" if replayed else target.name
        name = name if informed else WITHOUT_RECENT.format(name)
        if not replayed or self.service is None:
            return self.curves.get(name)
        if (table := self.service.earlier.get(name)) is None:
            return None
        series, every = self.service.directions.matrix.shape[1], np.ones(len(table), dtype=bool)
        weights, measured, forecast = np.hsplit(table.to_numpy(), [1, -series])
        rows = Rows(table.index, forecast, every, every)
        risk = target.risk(measured, rows, pd.Timedelta(1), weights[:, 0])
        target.reached(risk.plain_radius(), risk)
        return RiskCurve.of(risk, self.service.trip_radii)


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
        timing, allowance = self.preprocessor.timing, self.summary.trip_allowance
        return Shapes(self.sets, self.directions, timing, self.rules, allowance)

    @property
    def buyer(self) -> Market | None:
        """What turns margins into reserves, where they are the series' and not the zones'."""
        search = self.summary.service
        return None if search is None or search.replay.market.buys_margins else search.replay.market

    def targets_of(self, rules: Rules, on: str) -> list[Target]:
        """What the radii must reach under these rules."""
        summary = self.summary
        return rules.targets(self.directions, on, summary.largest_miss_mw, summary.service)
