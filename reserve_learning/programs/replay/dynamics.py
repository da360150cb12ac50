"""What carries over from one real-time interval to the next: outputs, and stored energy."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from reserve_learning.layer.solution import Solution
from reserve_learning.programs.replay.real_time import Actuals
from reserve_learning.programs.unit_program import UnitProgram


class Schedule(NamedTuple):
    """What was cleared for n intervals: (n, units), and the (n, stores) MWh at their ends."""

    output: np.ndarray
    up: np.ndarray
    down: np.ndarray
    on: np.ndarray
    stored: np.ndarray

    @classmethod
    def of(cls, cleared: Solution) -> Self:
        """From a solution with a row for each interval."""
        tables = ("dispatch", "reserves", "down_reserves", "commitment", "stored_mwh")
        output, up, down, on, stored = (getattr(cleared, name).to_numpy() for name in tables)
        return cls(output, up, down, on.clip(0, 1), stored)

    def take(self, rows: np.ndarray) -> Self:
        """Those intervals."""
        return type(self)(*(each[rows] for each in self))

    def toward(self, other: Self, share: np.ndarray) -> Self:
        """Each interval, moved by its (n,) share of the way to another schedule."""
        pairs = zip(self, other, strict=True)
        return type(self)(*(own + share[:, None] * (far - own) for own, far in pairs))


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
