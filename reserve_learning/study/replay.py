"""Add to an evaluation what the replay finds: the load served, and what it cost."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.programs.parts.directions import up_and_down
from reserve_learning.programs.replay.replay import NO_REPLAY, Replay
from reserve_learning.programs.unit_program import UnitProgram
from reserve_learning.study.evaluation import Evaluation
from reserve_learning.study.misses import Judge
from reserve_learning.targets.directions import Directions


@dataclass(frozen=True, eq=False)
class Replayer:
    """Replays any margins on one program, and keeps each interval's cost with perfect foresight."""

    program: UnitProgram
    replay: Replay
    _foresight: dict[bytes, float] = field(default_factory=dict)

    @classmethod
    def of(cls, program: RobustProgram, value_of_lost_load: float, asked: bool) -> Self | None:
        """One if it is ``asked`` for, and always for the deliverable program."""
        if not isinstance(asked, bool):
            raise InputError(f"replay is {asked!r}, but must be true or false.")
        if not asked and not (isinstance(program, UnitProgram) and program.ceilings):
            return None
        replay = Replay.of(program, value_of_lost_load)
        if replay is None or not isinstance(program, UnitProgram):
            raise InputError(NO_REPLAY)
        return cls(program, replay)

    def judged(self, evaluation: Evaluation, rows: Intervals, margins: Tensor) -> Evaluation:
        """The evaluation of these rows at (n, m) margins, with its replay."""
        forecast, errors = rows.forecast.to_numpy(), rows.errors.numpy()
        outcome = self.replay.run(margins.numpy(), forecast, errors)
        found = outcome.intervals.set_axis(rows.times)
        found["above_foresight"] = found["realised_cost"] - self._foresight_cost(forecast, errors)
        shed = outcome.shed.set_axis(rows.times[outcome.shed.pop("row")])
        evaluation = replace(evaluation, intervals=evaluation.intervals.join(found), shed=shed)
        if self.replay.ceilings is None:
            return evaluation
        return self._by_zone(evaluation, outcome.awards.set_axis(rows.times), errors)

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

    def _foresight_cost(self, forecast: np.ndarray, errors: np.ndarray) -> np.ndarray:
        keys = [row.tobytes() for row in np.hstack([forecast, errors])]
        if new := [row for row, key in enumerate(keys) if key not in self._foresight]:
            costs = self.replay.foresight_cost(forecast[new], errors[new])
            self._foresight.update(zip([keys[row] for row in new], costs.tolist(), strict=True))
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
