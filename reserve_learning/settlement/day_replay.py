"""The replay with a horizon: each block keeps its commitment, and hands on its state."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from reserve_learning.calibration.quantile import Array
from reserve_learning.dispatch.blocks import solve_blocks
from reserve_learning.dispatch.real_time import Actuals, real_time_program
from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, Solution, State
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.replay import RealTime, Replay, Replayed, Schedule


class Position(NamedTuple):
    """Where b blocks stand between two intervals: (b, units) MW, and (b, stores) MWh."""

    planned: np.ndarray
    output: np.ndarray  # NaN before a block that is free to start anywhere
    stored: np.ndarray


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The limits between intervals, as arrays for a model file.

    Attributes:
        ramp: (units,) MW in an interval, or infinity.
        switched: The positions of the units that can be switched off.
        stores: Those of the units that are storage.
        energy: (stores,) their MWh.
        gain, loss: (stores,) the MWh stored by a MW of charging for an interval, and taken by a
            MW of discharging.
    """

    ramp: np.ndarray
    switched: np.ndarray
    stores: np.ndarray
    energy: np.ndarray
    gain: np.ndarray
    loss: np.ndarray

    @classmethod
    def of(cls, program: UnitProgram, step: pd.Timedelta) -> Self:
        """For a program with a horizon."""
        system, hours = program.transmission.system, step / pd.Timedelta(hours=1)
        units, storage = system.generators, system.storage
        if storage is None:
            storage = pd.DataFrame(columns=["energy_mwh", "efficiency"], dtype=float)
        each_way = np.sqrt(storage["efficiency"].to_numpy())
        return cls(
            hours * units["ramp_mw_per_h"].fillna(np.inf).to_numpy(),
            np.flatnonzero(units["switched"]),
            units.index.get_indexer(storage.index),
            storage["energy_mwh"].to_numpy(),
            hours * each_way,
            hours / each_way,
        )

    def free_start(self, first: Schedule, last: Schedule) -> Position:
        """Before blocks with no starting state, from their first and last intervals."""
        return Position(first.output, np.full_like(first.output, np.nan), last.stored)

    def ranges(
        self, actuals: Actuals, before: Position, now: Schedule, next_award: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each unit can make in this interval.

        A start or a stop may pass the ramp as far as the schedule does. A unit is not turned
        down so far that ``next_award``, its output with all its reserve, would be out of reach.
        """
        most = now.output + now.up
        least = now.output - np.maximum(now.down, actuals.free_down)
        ramped = np.isfinite(self.ramp)
        reachable = np.where(ramped, next_award - np.where(ramped, self.ramp, 0.0), -np.inf)
        least = np.maximum(least, np.minimum(reachable, now.output - now.down))
        highest = before.output + np.maximum(self.ramp, most - before.planned)
        lowest = before.output - np.maximum(self.ramp, before.planned - now.output)
        highest[:, self.stores] = before.stored / self.loss
        lowest[:, self.stores] = (before.stored - self.energy) / self.gain
        limits = actuals.p_min * now.on, actuals.p_max * now.on
        least, most = (np.fmin(np.fmax(each, lowest), highest) for each in (least, most))
        return least.clip(*limits), most.clip(*limits)

    def to_plan(self, before: Position, now: Schedule) -> np.ndarray:
        """(b, stores) the output that brings each storage to the energy that was planned."""
        spare = before.stored - now.stored
        return np.where(spare > 0, spare / self.loss, spare / self.gain)

    def owed(self, position: Position, planned: np.ndarray) -> np.ndarray:
        """(b,) the MW, for one interval, that would bring all storage to its planned MWh."""
        lacking = planned - position.stored
        return np.asarray(np.where(lacking > 0, lacking / self.gain, lacking / self.loss).sum(1))

    def moved(self, before: Position, now: Schedule, output: np.ndarray) -> Position:
        """After an interval with these (b, units) outputs."""
        own = output[:, self.stores]
        stored = before.stored - np.where(own > 0, own * self.loss, own * self.gain)
        return Position(now.output, output, stored.clip(0, self.energy))


class _Step(NamedTuple):
    """One interval of b blocks: their rows, what they were given and did, and where they end."""

    rows: np.ndarray
    given: RealTime
    optima: Optima
    position: Position


@dataclass(frozen=True, eq=False)
class DayReplay(Replay):
    """Real time goes from one interval to the next, and knows nothing of those to come.

    The next block is cleared from the scheduled commitment and outputs, and from the energy that
    is really stored. It must end with the energy that was planned, as far as that can be reached.
    Where no block follows, energy that storage lacks is charged at the block's median price.

    Attributes:
        source: The program with its system, for the cost with foresight. A file does not keep it.
    """

    dynamics: Dynamics
    source: UnitProgram | None = None

    def _best(self, series: Array, times: pd.DatetimeIndex) -> Array:
        """Each block starts free, since a start that was handed on might make it shed load."""
        assert self.source is not None
        hours = self.market.timing.step / pd.Timedelta(hours=1)
        program: RobustProgram = real_time_program(
            self.source, self.actuals, self.value_of_lost_load, hours
        )
        program = program if self.source.has_integers else program.relaxed()
        free = np.full((len(series), len(self.dynamics.ramp)), np.inf)
        must_run = np.ones(free.shape[1])
        must_run[self.dynamics.switched] = 0.0
        conditions = self.actuals.conditions(series, -free, free, must_run)
        conditions = np.hstack([conditions, self.market.capacity(times)])
        blocks = self.market.calendar.blocks(times)
        optima = solve_blocks(DispatchLayer(program), [0.0], conditions, blocks, carry=False)
        return self._running_cost(Solution(program, optima))

    def _serve(
        self, schedule: Schedule, series: Array, lengths: np.ndarray
    ) -> tuple[RealTime, Solution]:
        firsts, steps = lengths.cumsum() - lengths, list[_Step]()
        for length in np.unique(lengths):
            rows = firsts[lengths == length, None] + np.arange(length)
            plans = [schedule.take(each) for each in rows.T]
            steps += self._follow(plans, series, rows, None, np.zeros(len(rows), bool))
        return self._in_order(steps)

    def _replayed(
        self, required: Array, forecast: Array, errors: Array, times: pd.DatetimeIndex
    ) -> Iterator[Replayed]:
        blocks, series = self.market.calendar.blocks(times), self._series(forecast, errors)
        owed, steps, ends = np.zeros(len(errors)), list[_Step](), dict[int, Position]()

        def replay(own: np.ndarray, rows: np.ndarray, optima: Optima, state: State) -> None:
            position, followed = None, blocks.followed[own]
            if blocks.follows[own[0]]:
                before = zip(*(ends[block - 1] for block in own), strict=True)
                position = Position(*map(np.stack, before))
            cleared = Solution(self.market.program, optima)
            schedule = Schedule.of(cleared, self.market.capacity(times[rows.ravel()]))
            inner = np.arange(rows.size).reshape(rows.shape)
            plans = [schedule.take(each) for each in inner.T]
            steps.extend(self._follow(plans, series, rows, position, followed))
            position = steps[-1].position
            ends.update(zip(own, map(Position, *position), strict=True))
            self._hand_on(state, position.stored, np.append(blocks.lengths, 0)[own + 1])
            price = np.median(cleared.energy_price.to_numpy().reshape(len(own), -1), axis=1)
            lacking = self.dynamics.owed(position, plans[-1].stored)
            owed[rows[:, -1]] = np.where(followed, 0.0, price.clip(min=0) * lacking)

        for rows, cleared in self.market.clear(required, forecast, times, carry=True, after=replay):
            yield rows, cleared, *self._in_order(steps), owed

    def _follow(
        self,
        plans: list[Schedule],
        series: Array,
        rows: np.ndarray,
        position: Position | None,
        followed: np.ndarray,
    ) -> Iterator[_Step]:
        """Dispatch the (b, T) rows by T plans, one interval of every block at a time."""
        dynamics = self.dynamics
        position = position or dynamics.free_start(plans[0], plans[-1])
        # The first award of a block that follows is not known yet, so any must stay in reach.
        awards = [each.output + each.up for each in plans[1:]]
        awards.append(np.where(followed[:, None], self.actuals.p_max, -np.inf))
        for at, now, next_award in zip(rows.T, plans, awards, strict=True):
            least, most = dynamics.ranges(self.actuals, position, now, next_award)
            further = np.hstack([now.on[:, dynamics.switched], dynamics.to_plan(position, now)])
            given = RealTime(series[at], now.output, least, most, now.on, further, now.capacity)
            actual = self._dispatch(given)
            position = dynamics.moved(position, now, actual.dispatch.to_numpy())
            yield _Step(at, given, actual.optima, position)

    def _in_order(self, steps: list[_Step]) -> tuple[RealTime, Solution]:
        """By row. A block that was committed again counts as it was replayed last."""
        rows = np.concatenate([step.rows for step in steps])
        latest = len(rows) - 1 - np.unique(rows[::-1], return_index=True)[1]
        given = zip(*(step.given for step in steps), strict=True)
        optima = Optima.join([step.optima for step in steps]).take(latest)
        return RealTime(*(np.vstack(it)[latest] for it in given)), Solution(self.real_time, optima)

    def _hand_on(self, state: State, stored: np.ndarray, lengths: np.ndarray) -> None:
        """Put the (b, stores) real MWh into the state of the blocks, of these lengths, to come."""
        dynamics, columns = self.dynamics, self.market.program.tables["stored_mwh"].matrix.indices
        intervals = self.actuals.p_max[dynamics.stores] * lengths[:, None]
        reach = stored - intervals * dynamics.loss, stored + intervals * dynamics.gain
        state.earlier[:, -1, columns] = stored
        state.end[:, columns] = state.end[:, columns].clip(*reach)


def replay_of(
    market: Market, value_of_lost_load: float, trips: pd.DataFrame | None = None
) -> Replay | None:
    """That of any market, or None if it has no units."""
    replay, program = Replay.of(market, value_of_lost_load, trips), market.program
    if replay is None or program.horizon is None:
        return replay
    assert isinstance(program, UnitProgram)
    parts = [getattr(replay, each.name) for each in fields(replay) if each.init]
    parts += [Dynamics.of(program, market.timing.step), program]
    return DayReplay(*parts)
