"""Clear a program at some margins, then serve the actuals with what it awarded."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, warn
from reserve_learning.history.calendar import Blocks
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import Ceilings, RobustProgram
from reserve_learning.layer.solution import Optima, Solution
from reserve_learning.names import counted
from reserve_learning.programs.replay.real_time import Actuals, real_time_program
from reserve_learning.programs.unit_program import UnitProgram, has_fleet

#: Less unserved load than this, in MW, is the solver's rounding.
SERVED_MW = 1e-4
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
_CELLS = 2_000_000  # variables times intervals to hold at once


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the replay of n intervals found.

    Attributes:
        intervals: ``service``, ``unserved_mw``, ``realised_cost`` and its ``lost_load_cost``;
            ``excess_mw``, the unserved MW beyond the load at their node; and ``surplus_mw``,
            the over-generation.
        awards: As from ``Replay.zone_awards``.
        shed: ``row, place, unserved_mw, limits``, for each node that lost load, with the lines or
            zones that were at their limit. If none was, the place is arbitrary, and so blank.
        cleared: With blocks, the program's optima, which take too long to find twice.
    """

    intervals: pd.DataFrame
    awards: pd.DataFrame
    shed: pd.DataFrame
    cleared: Optima | None


@dataclass(frozen=True, eq=False)
class Replay:
    """A program and its real-time dispatch, in arrays alone, so that a model file can hold them.

    Its methods take (n, m) margins, and the (n, d) forecasts and errors of the program's series.
    With a horizon, they also take the intervals' ``blocks``.

    Attributes:
        day_ahead: The program. Ties between offers are broken in a fixed order, so that the
            awards do not depend on what was solved before.
    """

    day_ahead: RobustProgram
    real_time: RobustProgram
    actuals: Actuals
    value_of_lost_load: float

    @classmethod
    def of(cls, program: RobustProgram, value_of_lost_load: float) -> Self | None:
        """The replay of a program, or None if it has no units."""
        if not (isinstance(program, UnitProgram) and has_fleet(program.transmission.system)):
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
        real_time = real_time_program(transmission, actuals, value_of_lost_load)
        return cls(day_ahead, real_time, actuals, value_of_lost_load)

    @property
    def ceilings(self) -> Ceilings | None:
        """The program's; not None if its margins are errors, and not reserves."""
        return self.day_ahead.ceilings

    @property
    def hourly(self) -> bool:
        """Whether the program follows the forecasts."""
        return self.day_ahead.conditions is not None

    def blocks(self, times: pd.DatetimeIndex) -> Blocks | None:
        """Those of these intervals, if the program has a horizon."""
        return None

    def zone_awards(
        self, margins: np.ndarray, forecast: np.ndarray, blocks: Blocks | None = None
    ) -> pd.DataFrame:
        """The MW bought, by ``(direction, zone)``. A zone with no down offer has no such column."""
        parts, short = [], 0
        for _, cleared in self._cleared(margins, forecast, blocks):
            short += int(np.count_nonzero(_significant(cleared.shortfall_mw)))
            parts.append(self._by_zone(cleared))
        if short:
            warn(
                f"In {counted(short, 'interval')} the units and lines cannot deliver all that the "
                "level needs. The schedule has what they can. Add capacity, or lower tau."
            )
        return pd.concat(parts, ignore_index=True)

    def served(
        self,
        margins: np.ndarray,
        forecast: np.ndarray,
        errors: np.ndarray,
        blocks: Blocks | None = None,
    ) -> np.ndarray:
        """(n,) whether no load is lost."""
        served = np.empty(len(margins), dtype=bool)
        for rows, _, actual, _ in self._replayed(margins, forecast, errors, blocks):
            served[rows] = unserved_by_node(actual).sum(axis=1) < SERVED_MW
        return served

    def run(
        self,
        margins: np.ndarray,
        forecast: np.ndarray,
        errors: np.ndarray,
        blocks: Blocks | None = None,
    ) -> Outcome:
        """All that happened. The tables count the intervals from zero."""
        intervals, awards, shed = [], [], []
        for rows, cleared, actual, owed in self._replayed(margins, forecast, errors, blocks):
            by_node = unserved_by_node(actual)
            unserved = _significant(by_node.sum(axis=1))
            lost = self.value_of_lost_load * unserved
            paid = cleared.cost_parts.drop(columns="energy").sum(axis=1) + owed
            figures = {
                "service": (unserved == 0).astype(float),
                "unserved_mw": unserved,
                "realised_cost": paid + actual.fuel["fuel"] + lost,
                "lost_load_cost": lost,
                "excess_mw": _significant(actual.excess.sum(axis=1)),
                "surplus_mw": _significant(actual.surplus.sum(axis=1)),
            }
            intervals.append(pd.DataFrame(figures))
            awards.append(self._by_zone(cleared))
            nodes, bound = actual.shed.columns, actual.congestion > 1e-6
            for row in np.flatnonzero(unserved):
                limits = tuple(bound.columns[bound.iloc[row]])
                places = (
                    pd.Series(by_node[row], nodes) if limits else pd.Series({"": unserved[row]})
                )
                for place, mw in places[places > SERVED_MW / len(nodes)].items():
                    shed.append((rows.start + row, place, mw, limits))
        table = pd.DataFrame(shed, columns=["row", "place", "unserved_mw", "limits"])
        table = table.astype({"row": int, "unserved_mw": float})
        joined = [pd.concat(each, ignore_index=True) for each in (intervals, awards)]
        return Outcome(joined[0], joined[1], table, None if blocks is None else cleared.optima)

    def foresight_cost(
        self, forecast: np.ndarray, errors: np.ndarray, blocks: Blocks | None = None
    ) -> np.ndarray:
        """(n,) the realised cost if the actuals had been known, with no reserve and no outage."""
        cost = np.empty(len(errors))
        for rows in self._chunks(len(errors)):
            free = np.full((len(errors[rows]), len(self.actuals.p_min)), np.inf)
            cost[rows] = self._running_cost(
                self._dispatch(forecast[rows], errors[rows], -free, free)
            )
        return cost

    def _running_cost(self, actual: Solution) -> np.ndarray:
        lost = self.value_of_lost_load * _significant(unserved_by_node(actual).sum(axis=1))
        return np.asarray(actual.fuel["fuel"] + lost)

    def _by_zone(self, cleared: Solution) -> pd.DataFrame:
        offered = self.day_ahead.tables["zone_down_reserves"].matrix.sum(axis=1) > 0
        bought = {"up": cleared.zone_reserves, "down": cleared.zone_down_reserves.loc[:, offered]}
        return pd.concat(bought, axis=1, names=["direction", "zone"]).clip(lower=0.0)

    def _replayed(
        self, margins: np.ndarray, forecast: np.ndarray, errors: np.ndarray, blocks: Blocks | None
    ) -> Iterator[tuple[slice, Solution, Solution, np.ndarray | float]]:
        """Rows, their two dispatches, and what they owe for storage that is left short."""
        for rows, cleared in self._cleared(margins, forecast, blocks):
            output, up, down = (getattr(cleared, name).to_numpy() for name in _AWARDS)
            least = output - np.maximum(down, self.actuals.free_down)
            actual = self._dispatch(forecast[rows], errors[rows], least, output + up)
            yield rows, cleared, actual, 0.0

    def _cleared(
        self, margins: np.ndarray, forecast: np.ndarray, blocks: Blocks | None
    ) -> Iterator[tuple[slice, Solution]]:
        for rows in self._chunks(len(margins)):
            conditions = forecast[rows] if self.hourly else None
            yield rows, self._day_ahead_layer.solve(margins[rows], conditions)

    def _series(self, forecast: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return forecast + errors if self.hourly else errors

    def _dispatch(
        self, forecast: np.ndarray, errors: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> Solution:
        conditions = self.actuals.conditions(self._series(forecast, errors), least, most)
        return self._real_time_layer.solve([0.0], conditions)

    def _chunks(self, count: int) -> list[slice]:
        size = max(1, _CELLS // max(len(self.day_ahead.cost), len(self.real_time.cost)))
        return [slice(start, start + size) for start in range(0, count, size)]

    @cached_property
    def _day_ahead_layer(self) -> DispatchLayer:
        return DispatchLayer(self.day_ahead)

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


def _tie_breaks(program: RobustProgram) -> np.ndarray:
    """(n,) a small surcharge on what is awarded. On a free variable it could pay without limit."""
    awarded = sum(abs(program.tables[name].matrix).sum(axis=0) for name in _AWARDS) > 0
    offers = np.abs(program.cost[program.cost != 0])
    size = _TIE_BREAK * (np.median(offers) if len(offers) else 1.0)
    if "stored_mwh" in program.tables:  # of equal plans, that which keeps storage fullest
        awarded = awarded - program.tables["stored_mwh"].matrix.sum(axis=0)
    return np.where(np.isfinite(program.bounds[0]), size * awarded, 0.0)


def unserved_by_node(actual: Solution) -> np.ndarray:
    """(n, nodes) the MW that a real-time dispatch does not serve."""
    return np.asarray(actual.shed.to_numpy() + actual.excess.to_numpy())


def _significant(megawatts: np.ndarray) -> np.ndarray:
    return np.where(megawatts < SERVED_MW, 0.0, megawatts)
