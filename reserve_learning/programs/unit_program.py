"""A program that dispatches a system's units, and so can be replayed against actuals."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.layer.program import Ceilings, RobustProgram
from reserve_learning.programs.horizon.options import left_out
from reserve_learning.programs.parts.fleet import Fleet
from reserve_learning.programs.parts.transmission import Transmission

_HOUR = pd.Timedelta(hours=1)


class UnitProgram(RobustProgram):
    """What the zonal, network, deliverable and requirement builders return.

    Args:
        transmission: The system, and its grid as the program sees it.
        fleet: Its variables, with their costs and bounds.
        ceilings: For a program whose margins are the series' errors, and not reserves.
        plain: For such a program, what builds the plain requirement on the same grid, by
            ``"zone"`` or by ``"system"``. A schedule is bought through that.
        arguments: The others of ``RobustProgram``.
    """

    def __init__(
        self,
        transmission: Transmission,
        fleet: Fleet,
        ceilings: Ceilings | None = None,
        plain: Callable[[str], "UnitProgram"] | None = None,
        **arguments: Any,
    ) -> None:
        horizon = fleet.operation.horizon
        if horizon is not None and arguments["shortage_cost"] is None:
            arguments["shortage_cost"] = max(1000.0, 10 * fleet.dearest_mw())
        arguments["notes"] = (*arguments["notes"], *left_out(transmission.system))
        super().__init__(**(fleet.objective() | arguments))
        self.transmission, self.ceilings, self.plain = transmission, ceilings, plain
        if horizon is not None:
            self._fleet, self._step = fleet, horizon.step
            self.horizon = horizon.length
            self.coupling = fleet.coupling((horizon.step or _HOUR) / _HOUR)

    def at_step(self, step: pd.Timedelta) -> Self:
        """This program for data at that step. It has no horizon if nothing joins its intervals."""
        if self.horizon is None:
            return self
        if self._step not in (None, step):
            raise InputError(
                f"The program was built with a step of {self._step / _HOUR:g} hours, but the data "
                f"have one of {step / _HOUR:g}. Leave step out, and it follows the data."
            )
        program = copy.copy(self)
        program._step, program.coupling = step, self._fleet.coupling(step / _HOUR)
        if not self.has_integers:
            program = program.relaxed()
        assert program.coupling is not None
        if not program.coupling.names:
            program.horizon = program.coupling = None
        return program

    def with_requirements(self) -> Self:
        """This program with more margins at the end: the least MW that each zone's units hold.

        There is one for every zone's up reserve, then one for each zone with a down offer.
        """
        up, down = (self.tables[name].matrix for name in ("zone_reserves", "zone_down_reserves"))
        zones, offering = self.transmission.system.zones.index, np.flatnonzero(down.sum(axis=1))
        kinds = ["up requirement"] * len(zones) + ["down requirement"] * len(offering)
        labels = pd.DataFrame({"kind": kinds, "element": [*zones, *zones[offering]]})
        labels.index = pd.Index(labels["element"] + " " + labels["kind"], name="direction")
        count, program = len(labels), copy.copy(self)

        def longer(array: np.ndarray, value: Any = 0) -> np.ndarray:
            return np.concatenate([array, np.full((count, *array.shape[1:]), value, array.dtype)])

        def padded(matrix: sparse.csr_array, axis: int) -> sparse.csr_array:
            matrix = matrix.copy()
            matrix.resize(matrix.shape[0] + count * (axis == 0), matrix.shape[1] + count * axis)
            return matrix

        program.labels, program.directions = (
            pd.concat([self.labels, labels]),
            longer(self.directions),
        )
        program.robust_matrix = sparse.vstack([self.robust_matrix, -up, -down[offering]], "csr")
        program.robust_direction = np.append(
            self.robust_direction, len(self.labels) + np.arange(count)
        )
        program.robust_bound, program.robust_lazy = (
            longer(self.robust_bound),
            longer(self.robust_lazy),
        )
        program.robust_shift = padded(self.robust_shift, 0)
        program.tables = {
            name: replace(each, matrix=padded(each.matrix, 1))
            if each.source in ("robust_prices", "margin_prices")
            else each
            for name, each in self.tables.items()
        }
        if self.ceilings is not None:
            program.ceilings = Ceilings(
                longer(self.ceilings.fixed, np.inf), longer(self.ceilings.shift)
            )
        return program


def at_step(program: RobustProgram, step: pd.Timedelta) -> RobustProgram:
    """Any program, for data at that step."""
    return program.at_step(step) if isinstance(program, UnitProgram) else program


def has_fleet(system: System) -> bool:
    """Whether the units are real, and not the free and endless ones of ``megawatts_system``."""
    units = system.generators
    return not (units["energy_cost"].eq(0) & np.isinf(units["p_max_mw"])).all()
