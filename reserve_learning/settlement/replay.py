"""Clear a program at some margins, then serve the actuals with what it awarded."""

import copy
import logging
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from reserve_learning.calibration.quantile import Array
from reserve_learning.dispatch.real_time import Actuals, real_time_program
from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.errors import InputError
from reserve_learning.grid.ties import Ties
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, Solution
from reserve_learning.names import listed
from reserve_learning.settlement.market import ROUNDING_MW, Market, by_block, significant
from reserve_learning.settlement.trips import named_units, on_ties, scenarios, zones_of

log = logging.getLogger(__name__)

NO_REPLAY = (
    "Service is judged by a replay, which needs units and their load. system=megawatts and "
    "programs of your own have none, and a model file keeps them only if it was saved with "
    "calibrate_on=service or dispatch=deliverable. Use calibrate_on=adequacy without replay, or "
    "train on a system with units."
)

_AWARDS = ("dispatch", "reserves", "down_reserves")
_KEPT = (
    *_AWARDS,
    "zone_reserves",
    "zone_down_reserves",
    "cost_parts",
    "commitment",
    "stored_mwh",
    "energy_price",
)
_TIE_BREAK = 1e-4  # of a typical offer


class Schedule(NamedTuple):
    """What was cleared for n intervals: (n, units), the (n, stores) MWh at their ends, and the
    ties' (n, 2 T) capacities.
    """

    output: Array
    up: Array
    down: Array
    on: Array
    stored: Array
    capacity: Array

    @classmethod
    def of(cls, cleared: Solution, capacity: Array) -> Self:
        """From a solution with a row for each interval."""
        output, up, down = (getattr(cleared, name).to_numpy() for name in _AWARDS)
        if "commitment" not in cleared.tables:
            return cls(output, up, down, np.ones_like(output), output[:, :0], capacity)
        on, stored = cleared.commitment.to_numpy().clip(0, 1), cleared.stored_mwh.to_numpy()
        return cls(output, up, down, on, stored, capacity)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Those intervals."""
        return type(self)(*(each[rows] for each in self))

    def toward(self, other: Self, share: Array) -> Self:
        """Each interval, moved by its (n,) share of the way to another schedule."""
        pairs = zip(self, other, strict=True)
        return type(self)(*(own + share[:, None] * (far - own) for own, far in pairs))


class RealTime(NamedTuple):
    """What n real-time dispatches are given.

    Attributes:
        series: (n, d) the actuals, or the errors in the fixed hour.
        planned, least, most, on: (n, units) each one's scheduled output, range and commitment.
        further: (n, k) the conditions that a horizon adds.
        capacity: (n, 2 T) of the ties.
    """

    series: Array
    planned: Array
    least: Array
    most: Array
    on: Array
    further: Array
    capacity: Array


class Outages(NamedTuple):
    """s scenarios of trips, of which the first has none.

    Attributes:
        chances: (s,).
        units: (s, units) the most MW that each loses: of its output, and then of its reserve.
        homes: (units,) the node of each.
        nodes: (s, nodes) the MW that are lost besides, by trips that are no unit's.
        ties: (s, 2 T) the MW of capacity that are lost.
    """

    chances: Array
    units: Array
    homes: np.ndarray
    nodes: Array
    ties: Array

    @classmethod
    def none(cls) -> Self:
        """The one scenario with no trip."""
        nothing = np.zeros((1, 0))
        return cls(np.ones(1), nothing, np.zeros(0, dtype=int), nothing, nothing)

    @classmethod
    def of(cls, trips: pd.DataFrame, program: UnitProgram, ties: Ties | None) -> Self:
        """A trip that names no unit and no tie is spread over its zone as the load is."""
        grid = program.transmission
        system, sizes = grid.system, trips["mw"].to_numpy()
        units = named_units(trips, system)
        if (plain := (units < 0) & (on_ties(trips) == "")).any():
            others = listed(trips["name"][plain])
            log.info(f"No unit is named {others}. The replay takes those MW out of their zones.")
        out, chances = scenarios(trips["probability"].to_numpy(), sizes)
        zones = system.zones.index.astype(str).get_indexer(zones_of(trips, system))
        own = units[:, None] == np.arange(len(system.generators))
        spread = grid.zone_means().toarray()[zones] * plain[:, None]
        homes = grid.islands.index.get_indexer(system.generators[grid.location])
        lines, lost = (
            on_ties(trips)[:, None] == np.array(ties.names if ties else (), str),
            out * sizes,
        )
        return cls(chances, lost @ own, homes, lost @ spread, np.tile(lost @ lines, 2))


class Outcome(NamedTuple):
    """What the replay of n intervals found, by time. Each figure is a mean over the scenarios.

    Attributes:
        intervals: ``service``, the chance that no load is shed, and ``service_down``, that
            nothing is left over, and ``balanced``, that both hold; ``unserved_mw``;
            ``realised_cost`` and its ``lost_load_cost``;
            ``excess_mw``, the unserved MW beyond the load at their node; and ``surplus_mw``,
            the over-generation. ``untripped_mw`` is what is shed or left over with no trip.
        awards: As from ``Market.awards``.
        shed: ``place, unserved_mw, limits``, for each node that lost load, with the lines or
            zones that were at their limit. If none was, the place is arbitrary, and so blank.
        required: As from ``Market.required``.
        cleared: With a horizon, the program's optima, which take too long to find twice.
    """

    intervals: pd.DataFrame
    awards: pd.DataFrame
    shed: pd.DataFrame
    required: Array
    cleared: Optima | None


#: Some rows, their day-ahead solution, what real time is given and does with no trip, and what
#: they owe for storage that is left short.
Replayed = tuple[slice, Solution, RealTime, Solution, Array | float]


@dataclass(frozen=True, eq=False)
class Replay:
    """A market and its real-time dispatch, in arrays alone, so that a model file can hold them.

    Methods take the (n, m) margins, and the (n, d) forecasts and errors, of some times.

    Attributes:
        market: Ties between its offers are broken in a fixed order, so that the awards do not
            depend on what was solved before.
    """

    market: Market
    real_time: RobustProgram
    actuals: Actuals
    value_of_lost_load: float
    outages: Outages
    _foresight: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, market: Market, value_of_lost_load: float, trips: pd.DataFrame | None = None
    ) -> "Replay | None":
        """That of a market whose intervals stand alone, or None if it has no units."""
        program = market.program
        if not (isinstance(program, UnitProgram) and program.transmission.system.has_fleet):
            return None
        hourly, transmission = program.conditions is not None, program.transmission
        actuals, day_ahead = Actuals.of(transmission, hourly), copy.copy(program)
        day_ahead.tables = {name: each for name, each in program.tables.items() if name in _KEPT}
        if program.coupling is None:
            del day_ahead.tables["energy_price"]
            order = np.random.default_rng(0).random(len(program.cost))
            day_ahead.cost = program.cost + _tie_breaks(program) * order
        else:
            day_ahead.coupling = replace(program.coupling, tie_break=_tie_breaks(program))
        real_time = real_time_program(program, actuals, value_of_lost_load)
        outages = Outages.none() if trips is None else Outages.of(trips, program, market.ties)
        market = replace(market, program=day_ahead)
        return Replay(market, real_time, actuals, value_of_lost_load, outages)

    def schedule(self, margins: Array, forecast: Array, times: pd.DatetimeIndex) -> Schedule:
        """What is cleared, for each block of a horizon on its own."""
        required = self.market.required(margins, forecast, times)
        capacity, cleared = (
            self.market.capacity(times),
            self.market.clear(required, forecast, times),
        )
        parts = [Schedule.of(each, capacity[rows]) for rows, each in cleared]
        return Schedule(*map(np.concatenate, zip(*parts, strict=True)))

    def imbalances(
        self,
        schedule: Schedule,
        forecast: Array,
        errors: Array,
        lengths: np.ndarray,
        wanted: np.ndarray,
    ) -> Array:
        """(n, s, 3) the MW that are shed, left over, and both, in the (n, s) ``wanted`` scenarios.

        Args:
            lengths: Of the blocks of a horizon, each of which starts free.
        """
        found, series = np.zeros((*wanted.shape, 2)), self._series(forecast, errors)
        for rows in self.market.chunks(len(errors)):
            given, actual = self._serve(schedule.take(rows), series[rows], lengths)
            for scenario, own, each in self._scenarios(given, actual, wanted[rows]):
                both = _unserved(each).sum(1), each.surplus.to_numpy().sum(1)
                found[rows.start + own, scenario] = significant(np.column_stack(both))
        return np.dstack([found, found.sum(-1)]) * wanted[..., None]

    def run(
        self, margins: Array, forecast: Array, errors: Array, times: pd.DatetimeIndex
    ) -> Outcome:
        """All that happened."""
        required = self.market.required(margins, forecast, times)
        intervals, awards, shed = [], [], []
        for rows, cleared, given, actual, owed in self._replayed(required, forecast, errors, times):
            paid = cleared.cost_parts.drop(columns="energy").sum(axis=1) + owed
            every, figures = np.ones((len(paid), len(self.outages.chances)), dtype=bool), []
            for scenario, _, each in self._scenarios(given, actual, every):
                chance = self.outages.chances[scenario]
                figures.append(self._figures(each, paid))
                shed += [
                    (rows.start + row, place, limits, chance * mw)
                    for row, place, limits, mw in _places(each)
                ]
            mean = sum(map(operator.mul, figures, self.outages.chances))
            untripped = figures[0]["unserved_mw"] + figures[0]["surplus_mw"]
            intervals.append(pd.DataFrame(mean).assign(untripped_mw=untripped))
            awards.append(self.market.bought(cleared))
        table = pd.concat(intervals).set_axis(times)
        for column in ("service", "service_down", "balanced"):  # so that no miss is exactly 1
            table[column] = 1 - table[column]
        places = pd.DataFrame(shed, columns=["row", "place", "limits", "unserved_mw"])
        places = places.groupby(["row", "place", "limits"], sort=False, as_index=False).sum()
        places = places.astype({"row": int, "unserved_mw": float}).sort_values("row", kind="stable")
        places = places.set_axis(times[places["row"]])[["place", "unserved_mw", "limits"]]
        optima = cleared.optima if self.market.program.horizon else None
        return Outcome(table, self.market.schedule(awards, times), places, required, optima)

    def foresight_cost(self, forecast: Array, errors: Array, times: pd.DatetimeIndex) -> Array:
        """(n,) the realised cost if the actuals had been known, with no reserve and no outage."""
        blocks = self.market.calendar.blocks(times)
        series = self._series(forecast, errors)
        data = np.hstack([series, self.market.capacity(times)])
        return by_block(self._foresight, data, blocks, lambda at: self._best(series[at], times[at]))

    def _best(self, series: Array, times: pd.DatetimeIndex) -> Array:
        costs = []
        for rows in self.market.chunks(len(series)):
            free = np.full((len(series[rows]), len(self.actuals.p_min)), np.inf)
            capacity = self.market.capacity(times[rows])
            given = RealTime(
                series[rows], free, -free, free, np.ones_like(free), free[:, :0], capacity
            )
            costs.append(self._running_cost(self._dispatch(given)))
        return np.concatenate(costs)

    def _running_cost(self, actual: Solution) -> Array:
        lost = self.value_of_lost_load * significant(_unserved(actual).sum(axis=1))
        return np.asarray(actual.fuel["fuel"] + lost)

    def _figures(self, actual: Solution, paid: pd.Series) -> pd.DataFrame:
        """The columns of ``Outcome.intervals``, but with a miss as 1."""
        unserved = significant(_unserved(actual).sum(axis=1))
        surplus, lost = significant(actual.surplus.sum(axis=1)), self.value_of_lost_load * unserved
        figures = {
            "service": unserved > 0,
            "service_down": surplus > 0,
            "balanced": unserved + surplus > 0,
            "unserved_mw": unserved,
            "realised_cost": paid + actual.fuel["fuel"] + lost,
            "lost_load_cost": lost,
            "excess_mw": significant(actual.excess.sum(axis=1)),
            "surplus_mw": surplus,
        }
        return pd.DataFrame(figures, dtype=float)

    def _replayed(
        self, required: Array, forecast: Array, errors: Array, times: pd.DatetimeIndex
    ) -> Iterator[Replayed]:
        series = self._series(forecast, errors)
        for rows, cleared in self.market.clear(required, forecast, times):
            schedule = Schedule.of(cleared, self.market.capacity(times[rows]))
            yield rows, cleared, *self._serve(schedule, series[rows], np.ones(0)), 0.0

    def _serve(
        self, schedule: Schedule, series: Array, lengths: np.ndarray
    ) -> tuple[RealTime, Solution]:
        """What real time is given, and what it does with no trip."""
        output, up, down, on, _, capacity = schedule
        least = output - np.maximum(down, self.actuals.free_down)
        given = RealTime(series, output, least, output + up, on, output[:, :0], capacity)
        return given, self._dispatch(given)

    def _scenarios(
        self, given: RealTime, actual: Solution, wanted: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, Solution]]:
        """Each scenario, its (n, s) ``wanted`` rows, and their dispatch.

        A trip lasts for its interval, and the next starts as if there had been none.
        """
        yield 0, np.arange(len(wanted)), actual
        for scenario in (np.flatnonzero(wanted[:, 1:].any(0)) + 1).tolist():
            rows = np.flatnonzero(wanted[:, scenario])
            yield scenario, rows, self._dispatch(RealTime(*(it[rows] for it in given)), scenario)

    def _dispatch(self, given: RealTime, scenario: int = 0) -> Solution:
        series, planned, least, most, on, further, capacity = given
        if not scenario:
            conditions = self.actuals.conditions(series, least, most, on)
        else:
            # A unit cannot go below its minimum. So one that trips seems to make what it has lost
            # of its plan, and its node draws that. Any further MW come off its reserve.
            sizes, nodes = self.outages.units[scenario], self.outages.nodes[scenario]
            planned = planned.clip(least, most)
            lost = planned.clip(0, sizes)
            least = np.where(sizes > 0, np.maximum(least, np.minimum(lost, planned)), least)
            most = np.maximum(planned, most - (sizes - lost))
            conditions = self.actuals.conditions(series, least, most, on)
            conditions[:, : len(nodes)] += nodes
            capacity = (capacity - self.outages.ties[scenario]).clip(min=0)
            for unit in np.flatnonzero(sizes):
                conditions[:, self.outages.homes[unit]] += lost[:, unit]
        return self._real_time_layer.solve([0.0], np.hstack([conditions, further, capacity]))

    def _series(self, forecast: Array, errors: Array) -> Array:
        return errors if self.market.program.conditions is None else forecast + errors

    @cached_property
    def _real_time_layer(self) -> DispatchLayer:
        fuel = self.real_time.tables["fuel"].matrix.toarray()[0]
        if "commitment" in self.real_time.tables:  # those are prices of an hour, and not of a MWh
            fuel[self.real_time.tables["commitment"].matrix.indices] = 0.0
        dearest = fuel.max()
        if self.value_of_lost_load <= dearest:
            raise InputError(
                f"value_of_lost_load is {self.value_of_lost_load:g} $/MWh, but a unit asks "
                f"{dearest:g}, so load would be shed while it stands idle. Set a higher value."
            )
        return DispatchLayer(self.real_time)


def _tie_breaks(program: RobustProgram) -> Array:
    """(n,) a small surcharge on what is awarded. On a free variable it could pay without limit."""
    awarded = sum(abs(program.tables[name].matrix).sum(axis=0) for name in _AWARDS) > 0
    offers = np.abs(program.cost[program.cost != 0])
    size = _TIE_BREAK * (np.median(offers) if len(offers) else 1.0)
    if "stored_mwh" in program.tables:  # of equal plans, that which keeps storage fullest
        awarded = awarded - program.tables["stored_mwh"].matrix.sum(axis=0)
    return np.where(np.isfinite(program.bounds[0]), size * awarded, 0.0)


def _unserved(actual: Solution) -> Array:
    """(n, nodes) the MW that a real-time dispatch does not serve."""
    return np.asarray(actual.shed.to_numpy() + actual.excess.to_numpy())


def _places(actual: Solution) -> Iterator[tuple[int, str, tuple[str, ...], float]]:
    """The row, place, binding limits and MW of each node that lost load."""
    by_node, nodes = _unserved(actual), actual.shed.columns
    branches, bound = actual.congestion.columns, actual.congestion.to_numpy() > 1e-6
    for row in np.flatnonzero(significant(by_node.sum(axis=1))).tolist():
        if not (limits := tuple(branches[bound[row]])):
            yield row, "", limits, by_node[row].sum()
            continue
        for node in np.flatnonzero(by_node[row] > ROUNDING_MW / len(nodes)):
            yield row, nodes[node], limits, by_node[row, node]
