"""The replay with a horizon: each block keeps its commitment, and hands on its state."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.history.calendar import Blocks, Calendar
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, Solution, State
from reserve_learning.programs.horizon.chain import in_order, solve_blocks
from reserve_learning.programs.horizon.days import calendar_of
from reserve_learning.programs.replay.dynamics import Dynamics, Position, Schedule
from reserve_learning.programs.replay.real_time import real_time_program
from reserve_learning.programs.replay.replay import SERVED_MW, Replay, unserved_by_node
from reserve_learning.programs.unit_program import UnitProgram


@dataclass(frozen=True, eq=False)
class DayReplay(Replay):
    """Real time goes from one interval to the next, and knows nothing of those to come.

    The next block is cleared from the scheduled commitment and outputs, and from the energy that
    is really stored. It must end with the energy that was planned, as far as that can be reached.
    Where no block follows, energy that storage lacks is charged at the block's median price.

    Attributes:
        foresight: The real-time program with the horizon. A model file does not keep it.
    """

    dynamics: Dynamics
    calendar: Calendar
    foresight: RobustProgram | None = None

    def blocks(self, times: pd.DatetimeIndex) -> Blocks:
        return self.calendar.blocks(times)

    def schedule(self, margins: np.ndarray, forecast: np.ndarray, blocks: Blocks) -> Schedule:
        """What is cleared for each block on its own."""
        ((_, cleared),) = self._cleared(margins, forecast, blocks)
        return Schedule.of(cleared)

    def serves(
        self, schedule: Schedule, forecast: np.ndarray, errors: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        """(n,) whether no load is lost, in blocks of these lengths that each start free."""
        series, served = self._series(forecast, errors), np.empty(len(errors), dtype=bool)
        firsts = lengths.cumsum() - lengths
        for length in np.unique(lengths):
            rows = firsts[lengths == length, None] + np.arange(length)
            steps = self._follow(schedule, series, rows, None, np.zeros(len(rows), bool))
            for t, (actual, _) in enumerate(steps):
                served[rows[:, t]] = unserved_by_node(actual).sum(axis=1) < SERVED_MW
        return served

    def foresight_cost(
        self, forecast: np.ndarray, errors: np.ndarray, blocks: Blocks | None = None
    ) -> np.ndarray:
        """Each block starts free, since a start that was handed on might make it shed load."""
        assert blocks is not None and self.foresight is not None
        free = np.full((len(errors), len(self.dynamics.ramp)), np.inf)
        must_run = np.ones(free.shape[1])
        must_run[self.dynamics.switched] = 0.0
        conditions = self.actuals.conditions(self._series(forecast, errors), -free, free, must_run)
        optima = solve_blocks(DispatchLayer(self.foresight), [0.0], conditions, blocks, carry=False)
        return self._running_cost(Solution(self.foresight, optima))

    @property
    def layer(self) -> DispatchLayer:
        """That of the day ahead."""
        return self._day_ahead_layer

    def _cleared(
        self, margins: np.ndarray, forecast: np.ndarray, blocks: Blocks | None
    ) -> Iterator[tuple[slice, Solution]]:
        assert blocks is not None
        conditions = forecast if self.hourly else None
        optima = solve_blocks(self.layer, margins, conditions, blocks, carry=False)
        yield slice(0, len(margins)), Solution(self.day_ahead, optima)

    def _replayed(
        self, margins: np.ndarray, forecast: np.ndarray, errors: np.ndarray, blocks: Blocks | None
    ) -> Iterator[tuple[slice, Solution, Solution, np.ndarray]]:
        assert blocks is not None
        series, owed = self._series(forecast, errors), np.zeros(len(errors))
        parts, places, ends = list[Optima](), [], dict[int, Position]()

        def replay(own: np.ndarray, rows: np.ndarray, optima: Optima, state: State) -> None:
            position, followed = None, blocks.followed[own]
            if blocks.follows[own[0]]:
                before = zip(*(ends[block - 1] for block in own), strict=True)
                position = Position(*map(np.stack, before))
            cleared = Solution(self.day_ahead, optima)
            schedule, inner = Schedule.of(cleared), np.arange(rows.size).reshape(rows.shape)
            steps = list(self._follow(schedule, series[rows.ravel()], inner, position, followed))
            parts.extend(actual.optima for actual, _ in steps)
            places.append(rows.T.ravel())
            position = steps[-1][1]
            ends.update(zip(own, map(Position, *position), strict=True))
            self._hand_on(state, position.stored, np.append(blocks.lengths, 0)[own + 1])
            price = np.median(cleared.energy_price.to_numpy().reshape(len(own), -1), axis=1)
            lacking = self.dynamics.owed(position, schedule.stored[inner[:, -1]])
            owed[rows[:, -1]] = np.where(followed, 0.0, price.clip(min=0) * lacking)

        conditions = forecast if self.hourly else None
        cleared = solve_blocks(self.layer, margins, conditions, blocks, after=replay)
        actual = Solution(self.real_time, in_order(parts, places))
        yield slice(0, len(margins)), Solution(self.day_ahead, cleared), actual, owed

    def _follow(
        self,
        schedule: Schedule,
        series: np.ndarray,
        rows: np.ndarray,
        position: Position | None,
        followed: np.ndarray,
    ) -> Iterator[tuple[Solution, Position]]:
        """Dispatch the (b, T) rows, one interval of every block at a time."""
        dynamics = self.dynamics
        plans = [schedule.take(each) for each in rows.T]
        position = position or dynamics.free_start(plans[0], plans[-1])
        # The first award of a block that follows is not known yet, so any must stay in reach.
        awards = [each.output + each.up for each in plans[1:]]
        awards.append(np.where(followed[:, None], self.actuals.p_max, -np.inf))
        for at, now, next_award in zip(rows.T, plans, awards, strict=True):
            least, most = dynamics.ranges(self.actuals, position, now, next_award)
            conditions = [
                self.actuals.conditions(series[at], least, most, now.on),
                now.on[:, dynamics.switched],
                dynamics.to_plan(position, now),
            ]
            actual = self._real_time_layer.solve([0.0], np.hstack(conditions))
            position = dynamics.moved(position, now, actual.dispatch.to_numpy())
            yield actual, position

    def _hand_on(self, state: State, stored: np.ndarray, lengths: np.ndarray) -> None:
        """Put the (b, stores) real MWh into the state of the blocks, of these lengths, to come."""
        dynamics, columns = self.dynamics, self.day_ahead.tables["stored_mwh"].matrix.indices
        intervals = self.actuals.p_max[dynamics.stores] * lengths[:, None]
        reach = stored - intervals * dynamics.loss, stored + intervals * dynamics.gain
        state.earlier[:, -1, columns] = stored
        state.end[:, columns] = state.end[:, columns].clip(*reach)


def replay_of(program: RobustProgram, value_of_lost_load: float, timing: Timing) -> Replay | None:
    """That of a program which is at the data's step, or None if it has no units."""
    replay, calendar = Replay.of(program, value_of_lost_load), calendar_of(program, timing)
    if replay is None or calendar is None or not isinstance(program, UnitProgram):
        return replay
    hours = timing.step / pd.Timedelta(hours=1)
    foresight = real_time_program(program.transmission, replay.actuals, value_of_lost_load, hours)
    return DayReplay(
        **vars(replay),
        dynamics=Dynamics.of(program, timing.step),
        calendar=calendar,
        foresight=foresight if program.has_integers else foresight.relaxed(),
    )
