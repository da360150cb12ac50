"""What a model consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.errors import InputError
from reserve_learning.grid.ties import Ties
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules, sized_by_replay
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

    @property
    def replays(self) -> bool:
        """Whether its schedule or its radius rests on a replay, which its file must then hold."""
        on = self.rules.calibrate_on if self.calibration is None else self.calibration.on
        return bool(self.buyer or on == "service" or self.directions.replayed)

    def sized_by_replay(self, on: str) -> bool:
        """Whether the cap and the demand curve are of the load shed, if a level is of ``on``."""
        search = self.summary.service
        return search is not None and sized_by_replay(on, self.directions, search.replay.market)

    @property
    def ties(self) -> Ties | None:
        """Those whose capacities it reads."""
        if (sharing := self.directions.sharing) is not None:
            return sharing.ties
        return (
            self.summary.service.replay.market.ties if self.buyer and self.summary.service else None
        )

    def capacities(self, source: Any, times: pd.DatetimeIndex) -> pd.DataFrame:
        """What a file or table of ties states, as in ``Ties.table``.

        Args:
            times: The intervals for which a row with no time speaks, with their whole blocks.
        """
        if self.ties is None:
            raise InputError(
                "ties are given, but the model shares no reserve. Train with system.ties."
            )
        timing, ties = self.preprocessor.timing, self.ties
        if source is None:
            return ties.table[:0]
        given = replace(ties, fixed=ties.fixed * np.nan, table=ties.table[:0]).updated(
            source, timing
        )
        times = times.union(
            pd.date_range(*timing.block_starts(times[:1]), times[0], freq=timing.step)
        )
        fixed = pd.DataFrame(np.tile(given.fixed, (len(times), 1)), times, ties.table.columns)
        return given.table.combine_first(fixed)[ties.table.columns].dropna(how="all")

    def with_ties(self, source: Any, times: pd.DatetimeIndex | None = None) -> Self:
        """With those ``capacities`` laid over its own, or with no ``times`` a table of them."""
        if source is None:
            return self
        table = source if times is None else self.capacities(source, times)
        assert self.ties is not None
        ticks, directions = table.index.as_unit("ns").asi8, self.directions
        # What changes nothing must not make fixed ties vary.
        news = (table != self.ties.capacity(ticks)) | self.ties.missing(ticks)[:, None]
        ties = self.ties.updated(table.where(news).dropna(how="all"), self.preprocessor.timing)
        if directions.sharing is not None:
            directions = replace(directions, sharing=replace(directions.sharing, ties=ties))
        if (search := self.summary.service) is not None:
            replay = replace(search.replay, market=search.replay.market.with_ties(ties))
            search = replace(search, directions=directions, replay=replay)
        return replace(self, directions=directions, summary=replace(self.summary, service=search))

    def targets_of(self, rules: Rules, on: str) -> list[Target]:
        """What the radii must reach under these rules."""
        summary = self.summary
        return rules.targets(self.directions, on, summary.largest_miss_mw, summary.service)
