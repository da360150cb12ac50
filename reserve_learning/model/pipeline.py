"""All that stands between a set and its losses, for one program under one operator's rules."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from reserve_learning.history.calendar import Calendar
from reserve_learning.history.history import History
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.fit_summary import FitSummary, service_search, summarise, trip_allowance
from reserve_learning.model.inputs.conditions import naming_the_interval
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.inputs.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules
from reserve_learning.model.shapes import Shapes
from reserve_learning.programs.horizon.days import calendar_of
from reserve_learning.programs.replay.day_replay import replay_of
from reserve_learning.programs.replay.replay import Replay
from reserve_learning.programs.unit_program import at_step
from reserve_learning.sets.model import SetModel
from reserve_learning.targets.base import Target
from reserve_learning.targets.directions import Directions


@dataclass(frozen=True, eq=False)
class Pipeline:
    """What a fit trains through.

    Attributes:
        program: At the data's step, with any commitment relaxed.
        directions: The program's, with the floors.
    """

    program: RobustProgram
    layer: DispatchLayer
    directions: Directions
    rules: Rules
    timing: Timing
    calendar: Calendar | None
    replay: Replay | None
    trip_allowance: Tensor | None = None

    @classmethod
    def of(cls, program: RobustProgram, rules: Rules, history: History) -> Self:
        """Refuses rules that do not fit the program."""
        program = at_step(program, history.step)
        program = program.relaxed() if isinstance(program, RobustProgram) else program
        layer, timing = DispatchLayer(program), rules.timing(history)
        replay = replay_of(program, rules.value_of_lost_load, timing)
        if replay and replay.ceilings:
            rules.require_by_series(hourly=program.conditions is not None)
        directions = Directions.of(layer.directions, program.labels)
        directions = directions.with_floors(rules.floor_up_mw, rules.floor_down_mw)
        rules.targets(directions, "adequacy")
        return cls(program, layer, directions, rules, timing, calendar_of(program, timing), replay)

    def fitted(self, rows: Intervals) -> Self:
        """With what it measures on the fit's rows, all of which have an error."""
        allowance = trip_allowance(rows.errors, self.directions, self.rules)
        return replace(self, trip_allowance=allowance)

    def targets(self) -> list[Target]:
        """What the radii must reach in training."""
        return replace(self.rules, trips=None).targets(self.directions, "coverage")

    def naming_the_interval(self, rows: Intervals) -> AbstractContextManager[None]:
        """If some of these rows cannot be served, the error gives the first one's time."""
        return naming_the_interval(rows, self.program)

    def summary(
        self, sets: SetModel, preprocessor: Preprocessor, history: History, rows: Intervals
    ) -> FitSummary:
        """What calibration needs of the trained sets, from the rows that are out of sample."""
        weight = self.rules.shortage_weight
        shapes = Shapes(sets, self.directions, self.timing, weight, self.trip_allowance)
        fitted = (shapes, preprocessor, history, rows)
        service = service_search(*fitted, self.replay) if self.replay else None
        return replace(summarise(*fitted, self.rules), service=service)
