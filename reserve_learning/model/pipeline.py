"""All that stands between a set and its losses, for one program under one operator's rules."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.parts import WITHOUT_RECENT, FitSummary
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules, sized_by_replay
from reserve_learning.model.shapes import Shapes
from reserve_learning.names import find_name
from reserve_learning.sets.model import SetModel
from reserve_learning.settlement.day_replay import replay_of
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.replay import NO_REPLAY, Replay
from reserve_learning.settlement.service import ServiceSearch, measure_faces
from reserve_learning.settlement.sharing import warn_of_missing_capacity
from reserve_learning.settlement.targets import Target
from reserve_learning.settlement.trips import Trips, group_allowances

_ROWS_WITHOUT_RECENT = 3000
_SERVICE_ROWS, _SERVICE_CELLS = 2000, 500_000


@dataclass(frozen=True, eq=False)
class Pipeline:
    """What a fit trains through.

    Attributes:
        market: With any commitment relaxed.
        directions: Those of its margins, with their floors.
        rules: With the trips placed in its system.
        trip_allowance: (m,) as for ``Directions.ruled``.
    """

    market: Market
    directions: Directions
    rules: Rules
    replay: Replay | None
    trip_allowance: Tensor | None = None

    @classmethod
    def of(cls, program: RobustProgram, rules: Rules, history: History) -> Self:
        """Refuses rules that do not fit the program."""
        market, directions, placed = rules.market(program, rules.timing(history))
        market, rules = replace(market, program=market.program.relaxed()), placed
        replay = replay_of(market, rules.value_of_lost_load, rules.trips)
        pipeline = cls(market, directions, rules, replay)
        if rules.calibrate_on == "service" and replay is None:
            raise InputError(NO_REPLAY)
        pipeline.targets()
        return pipeline

    def alone(self) -> Self:
        """With each zone holding its own margins, whatever the ties."""
        rules = replace(self.rules, calibrate_on=self.rules.level_on(None, self.directions))
        return replace(self, directions=replace(self.directions, sharing=None), rules=rules)

    @property
    def program(self) -> RobustProgram:
        """At the data's step."""
        return self.market.program

    @property
    def layer(self) -> DispatchLayer:
        """That program's."""
        return self.market.layer

    @property
    def timing(self) -> Timing:
        """That of the rules, for these data."""
        return self.market.timing

    def fitted(self, rows: Intervals) -> Self:
        """With what the rules measure on the fit's rows, all of which have an error."""
        pipeline = self._with_own_shares(rows) if self.rules.own_share is not None else self
        if (sharing := pipeline.directions.sharing) is not None:
            warn_of_missing_capacity(sharing.ties, rows.times)
            if self.market.buys_margins:  # the deliverable program answers the capacities itself
                errors = self._zone_errors(rows).to_numpy()
                ticks, for_trips = (
                    rows.times.as_unit("ns").asi8,
                    partial(group_allowances, self.rules.trips),
                )
                sharing = sharing.fitted(errors, ticks, self.rules.tau, for_trips)
                pipeline = replace(
                    pipeline, directions=replace(pipeline.directions, sharing=sharing)
                )
        return pipeline._with_trip_allowance(rows)

    def _zone_errors(self, rows: Intervals) -> pd.DataFrame:
        assert isinstance(self.program, UnitProgram)
        exposure = self.program.transmission.system.exposure.rename(index=str)
        return pd.DataFrame(rows.errors.numpy() @ exposure.to_numpy().T, columns=exposure.index)

    def _with_own_shares(self, rows: Intervals) -> Self:
        """Raise the floors to those shares of the fixed MW that the zones would need alone."""
        rules, market = self.rules, self.market
        if not isinstance(self.program, UnitProgram):
            raise InputError(
                "own_share needs a system's zones, and this program has none. Leave it out."
            )
        columns = self.directions.zonal_columns if market.buys_margins else market.zones
        ways, zones = (columns.get_level_values(name) for name in ("direction", "zone"))
        if not zones.isin((errors := self._zone_errors(rows)).columns).all():
            raise InputError("own_share has no meaning under dispatch.by=system. Leave it out.")
        along = errors[zones].to_numpy() * np.where(ways == "up", 1, -1)
        # Alone, all zones must hold together, so each margin needs a level above the rules'.
        ranks, levels = pd.DataFrame(along).rank(pct=True).to_numpy(), np.zeros(len(ways))
        apart = {"up": rules.tau_up, "down": rules.tau_down}
        for way in ways.unique():
            together = ranks[:, ways == way] if apart[way] else ranks
            levels[ways == way] = np.quantile(together.max(1), apart[way] or rules.tau)
        own = Directions.of_zones(columns)
        alone = np.array([np.quantile(*each) for each in zip(along.T, levels, strict=True)])
        alone += Trips(own, rules.trips).allowances(along, levels)
        given = rules.own_share
        given = given if isinstance(given, Mapping | pd.Series) else dict.fromkeys(zones, given)
        names = zones.unique()
        shares = {find_name(z, names, what="zone", where="own_share"): s for z, s in given.items()}
        least = own.with_floors(rules.floor_up_mw, rules.floor_down_mw).floor.numpy()
        least = pd.Series(np.maximum(least, alone * [shares.get(z, 0.0) for z in zones]), columns)
        up, down = (least[way].to_dict() if way in ways else None for way in ("up", "down"))
        rules = replace(rules, floor_up_mw=up, floor_down_mw=down)
        market = market.ruled(up, down)
        directions = replace(market.directions(up, down), sharing=self.directions.sharing)
        return type(self)(
            market, directions, rules, replay_of(market, rules.value_of_lost_load, rules.trips)
        )

    def _with_trip_allowance(self, rows: Intervals) -> Self:
        """How far trips raise each margin's quantile, at its share of the misses.

        Ties let the zones help one another, so there it is how far they raise each one's share.
        Under any other replay, it is how far they raise the quantile of the net error.
        """
        directions, rules = self.directions, self.rules
        if not (trips := Trips(directions, rules.trips)):
            return self
        zonal, up = directions.zonal, directions.of_kind("up")[directions.zonal]
        misses = np.full(len(zonal), (1 - rules.tau) / len(zonal))
        if rules.tau_up is not None and rules.tau_down is not None:
            shares = (1 - rules.tau_up) / up.sum(), (1 - rules.tau_down) / max(sum(~up), 1)
            misses = np.where(up, *shares)
        if (sharing := directions.sharing) is not None and sharing.usual is not None:
            faces, found = directions.faces_by_zone, np.zeros(len(zonal))
            found[faces[faces >= 0]] = sharing.trip_allowance()[faces >= 0]
        elif rules.calibrate_on == "service" or sharing is not None:
            net = (rows.errors @ directions.net).numpy()
            found = trips.shared_allowances(net, rules.tau_up or rules.tau)
        else:
            found = trips.allowances((rows.errors @ directions.matrix[zonal].T).numpy(), 1 - misses)
        allowance = torch.zeros_like(directions.floor)
        allowance[zonal] = torch.from_numpy(found)
        return replace(self, trip_allowance=allowance)

    def shapes(self, sets: SetModel) -> Shapes:
        """These sets under the rules."""
        return Shapes(sets, self.directions, self.timing, self.rules, self.trip_allowance)

    def targets(self) -> list[Target]:
        """What the radii must reach in training.

        A replay has no gradient. So adequacy stands in for service, and a cap on the load that
        is shed is left to calibration.
        """
        rules, on = self.rules, self.rules.level_on(None, self.directions)
        if sized_by_replay(on, self.directions, self.market):
            rules = replace(rules, max_uncovered_mw=None)
        return rules.targets(self._unreplayed, "coverage" if on == "coverage" else "adequacy")

    @property
    def _unreplayed(self) -> Directions:
        """Arithmetic cannot know how much of a tie the energy leaves, so it counts on none."""
        return self.alone().directions if self.directions.replayed else self.directions

    def naming_the_interval(self, rows: Intervals) -> AbstractContextManager[None]:
        """If some of these rows cannot be served, the error gives the first one's time."""
        return self.market.naming_the_interval(rows.forecast, rows.times)

    def summary(
        self, sets: SetModel, preprocessor: Preprocessor, history: History, rows: Intervals
    ) -> FitSummary:
        """What calibration needs of the trained sets, from the rows that are out of sample."""
        shapes, summary = self.shapes(sets), FitSummary(self.trip_allowance)
        if rows.informed.mean() > 0.5:
            rows = rows[rows.informed]
        if self.replay is not None:
            search = _service_search(shapes, preprocessor, history, rows, self.replay)
            summary = replace(summary, service=search)
        if preprocessor.forecaster is None and self.rules.max_uncovered_mw is None:
            return summary
        targets = self.rules.targets(self._unreplayed, "adequacy")
        risks = dict(zip((each.name for each in targets), shapes.risks(rows, targets), strict=True))
        if "cap" in risks:
            radius = min(risk.plain_radius() for name, risk in risks.items() if name != "cap")
            summary = replace(summary, largest_miss_mw=float(risks["cap"].losses(radius).max()))
        if preprocessor.forecaster is None:
            return summary
        curves = {name: RiskCurve.of(risk) for name, risk in risks.items()}
        if preprocessor.recent_errors:
            some = np.unique(self.market.periods.blocks(rows.times).sample(_ROWS_WITHOUT_RECENT))
            without = preprocessor.without_recent_errors(history, rows.times[some])
            for name, risk in zip(risks, shapes.risks(without, targets), strict=True):
                curve = replace(RiskCurve.of(risk), weight=curves[name].weight)
                curves[WITHOUT_RECENT.format(name)] = curve
        return replace(summary, curves=curves, tails=shapes.tails(rows))


def _service_search(
    shapes: Shapes, preprocessor: Preprocessor, history: History, rows: Intervals, replay: Replay
) -> ServiceSearch:
    """Nothing is solved yet."""
    directions = shapes.directions

    def measured(some: Intervals) -> pd.DataFrame:
        (faces,) = shapes.measure(some, [partial(measure_faces, directions)])
        columns = np.hstack([faces, some.forecast])[some.known]
        return pd.DataFrame(
            np.column_stack([shapes.weights(some), columns]), some.times[some.known]
        )

    most = min(_SERVICE_ROWS, max(200, _SERVICE_CELLS // len(directions.matrix)))
    blocks = replay.market.groups(with_periods=True).blocks(rows.times)
    some = np.unique(blocks.sample(most))
    fewer = (
        blocks.spread(blocks.count_for(most) // 3 + 1) if blocks.calendar.horizon > 1 else some[::2]
    )
    earlier = {"service": measured(rows[some])}
    largest = Trips(directions, shapes.rules.trips).largest_mw
    scale = ServiceSearch.scale(directions, earlier["service"].to_numpy()[:, 1:], largest)
    if preprocessor.forecaster is None:  # these rows are then not out of sample
        return ServiceSearch(directions, replay, *scale, {})
    if preprocessor.recent_errors:
        others = preprocessor.without_recent_errors(history, rows.times[fewer])
        earlier[WITHOUT_RECENT.format("service")] = measured(others)
    return ServiceSearch(directions, replay, *scale, earlier)
