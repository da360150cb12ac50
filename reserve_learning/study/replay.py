"""Add to an evaluation what the replay finds: the load served, and what it cost."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.history.calendar import Blocks
from reserve_learning.history.timing import Timing
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.programs.parts.directions import up_and_down
from reserve_learning.programs.replay.day_replay import replay_of
from reserve_learning.programs.replay.replay import NO_REPLAY, Outcome, Replay
from reserve_learning.programs.unit_program import UnitProgram
from reserve_learning.study.evaluation import Evaluation
from reserve_learning.study.misses import Judge
from reserve_learning.targets.directions import Directions


@dataclass(frozen=True, eq=False)
class Replayer:
    """Replays any margins on one program, and keeps each interval's cost with perfect foresight."""

    program: UnitProgram
    replay: Replay
    _foresight: dict[bytes, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, program: RobustProgram, value_of_lost_load: float, asked: bool, timing: Timing
    ) -> Self | None:
        """One if it is ``asked`` for, and always for the deliverable program."""
        if not isinstance(asked, bool):
            raise InputError(f"replay is {asked!r}, but must be true or false.")
        if not asked and not (isinstance(program, UnitProgram) and program.ceilings):
            return None
        replay = replay_of(program, value_of_lost_load, timing)
        if replay is None or not isinstance(program, UnitProgram):
            raise InputError(NO_REPLAY)
        return cls(program, replay)

    def outcome(self, rows: Intervals, margins: Tensor, blocks: Blocks | None) -> Outcome:
        """The replay at (n, m) margins, by time, of the rows that have an error.

        In a block, the forecast of any other row is taken to come true. ``cleared`` keeps those.
        """
        forecast, errors = rows.forecast.to_numpy(), rows.errors.nan_to_num().numpy()
        found = self.replay.run(margins.numpy(), forecast, errors, blocks)
        best = self.foresight_cost(forecast, errors, blocks)
        intervals = found.intervals.assign(above_foresight=found.intervals["realised_cost"] - best)
        shed = found.shed[rows.known[found.shed["row"]]]
        return Outcome(
            intervals.set_axis(rows.times)[rows.known],
            found.awards.set_axis(rows.times)[rows.known],
            shed.drop(columns="row").set_axis(rows.times[shed["row"]]),
            found.cleared,
        )

    def judged(self, evaluation: Evaluation, rows: Intervals, outcome: Outcome) -> Evaluation:
        """The evaluation of these rows, with their replay."""
        intervals = evaluation.intervals.join(outcome.intervals)
        evaluation = replace(evaluation, intervals=intervals, shed=outcome.shed)
        if self.replay.ceilings is None:
            return evaluation
        return self._by_zone(evaluation, outcome.awards, rows.errors.numpy())

    def _by_zone(
        self, evaluation: Evaluation, awards: pd.DataFrame, errors: np.ndarray
    ) -> Evaluation:
        """In place of the series' margins, the schedule: what was bought in each zone."""
        exposure = self.program.transmission.system.exposure
        down = exposure.index.get_indexer(awards.columns[len(exposure) :].get_level_values("zone"))
        matrix, labels = up_and_down(exposure, down)
        means = awards.mean().unstack("direction").reindex(columns=["up", "down"]).fillna(0.0)
        return replace(
            evaluation,
            intervals=evaluation.intervals.assign(reserve_mw=awards.sum(axis=1)),
            margins=awards,
            errors=pd.DataFrame(errors @ matrix.T, awards.index, awards.columns),
            zones=evaluation.zones.assign(reserve_mw=means["up"], down_reserve_mw=means["down"]),
            judge=Judge(Directions.of(torch.tensor(matrix), labels), evaluation.rules),
            procured=np.ones(len(labels), dtype=bool),
        )

    def foresight_cost(
        self, forecast: np.ndarray, errors: np.ndarray, blocks: Blocks | None
    ) -> np.ndarray:
        """(n,) the realised cost if the actuals had been known. It is solved once."""
        if blocks is not None:
            if (key := blocks.ticks.tobytes()) not in self._foresight:
                self._foresight[key] = self.replay.foresight_cost(forecast, errors, blocks)
            return self._foresight[key]
        keys = [row.tobytes() for row in np.hstack([forecast, errors])]
        if new := [row for row, key in enumerate(keys) if key not in self._foresight]:
            costs = self.replay.foresight_cost(forecast[new], errors[new])
            self._foresight.update(zip([keys[row] for row in new], costs, strict=True))
        return np.array([self._foresight[key] for key in keys])


def imbalances(name: str, intervals: pd.DataFrame) -> list[str]:
    """A sentence for each way in which the replay could not balance the grid."""
    causes = {
        "excess_mw": "power was still missing somewhere with all of the load there shed. It counts "
        "as unserved",
        "surplus_mw": "there was over-generation that neither down reserve nor curtailment could "
        "absorb. It does not count against service",
    }
    return [
        f"{name}: in {count:,} of {len(intervals):,} replayed intervals, {cause}, and reaches "
        f"{intervals[column].max():,.1f} MW; see {column}."
        for column, cause in causes.items()
        if column in intervals and (count := int((intervals[column] > 0).sum()))
    ]
