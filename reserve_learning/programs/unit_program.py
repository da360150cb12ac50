"""A program that dispatches a system's units, and so can be replayed against actuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution
from reserve_learning.programs.transmission import Transmission


@dataclass(frozen=True, eq=False)
class Ceilings:
    """The most that each margin can be: ``fixed + shift @ conditions``, and at least zero.

    The cost stops rising there. That is not convex, so it cannot be a row of the program.
    """

    fixed: np.ndarray
    shift: np.ndarray


class UnitProgram(RobustProgram):
    """What the zonal, network, deliverable and requirement builders return.

    Args:
        transmission: The system, and its grid as the program sees it.
        ceilings: For a program whose margins are the series' errors, and not reserves.
        plain: For such a program, what builds the plain requirement on the same grid, by
            ``"zone"`` or by ``"system"``. A schedule is bought through that.
        arguments: Those of ``RobustProgram``.
    """

    def __init__(
        self,
        transmission: Transmission,
        ceilings: Ceilings | None = None,
        plain: Callable[[str], "UnitProgram"] | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(**arguments)
        self.transmission, self.ceilings, self.plain = transmission, ceilings, plain

    def layer(self) -> DispatchLayer:
        """A layer that first cuts each generation margin to its forecast, where that applies."""
        return DispatchLayer(self) if self.ceilings is None else CappedLayer(self, self.ceilings)


class CappedLayer(DispatchLayer):
    """A layer whose margins go no higher than their ceilings."""

    def __init__(self, program: RobustProgram, ceilings: Ceilings) -> None:
        super().__init__(program)
        self._fixed, self._shift = torch.tensor(ceilings.fixed), torch.tensor(ceilings.shift)

    def forward(self, margins: Any, conditions: Any = None) -> Tensor:
        return super().forward(*self._capped(margins, conditions))

    def variables(self, margins: Any, conditions: Any = None) -> Tensor:
        return super().variables(*self._capped(margins, conditions))

    def solve(self, margins: Any, conditions: Any = None) -> Solution:
        return super().solve(*self._capped(margins, conditions))

    def _capped(self, margins: Any, conditions: Any) -> tuple[Tensor, Tensor | None]:
        program, ceilings = self.program, self._fixed
        margins = _tensor("margins", margins, program.labels.index)
        if program.conditions is not None:
            given = program.conditions if conditions is None else conditions
            conditions = _tensor("conditions", given, program.conditions.index)
            ceilings = ceilings + conditions.to(self._shift) @ self._shift.T
        ceilings = ceilings.clamp(min=0).to(margins)
        return torch.where(margins >= ceilings, ceilings, margins), conditions


def has_fleet(system: System) -> bool:
    """Whether the units are real, and not the free and endless ones of ``megawatts_system``."""
    units = system.generators
    return not (units["energy_cost"].eq(0) & np.isinf(units["p_max_mw"])).all()


def layer_of(program: RobustProgram) -> DispatchLayer:
    """The layer to train and judge with, for any program."""
    return program.layer() if isinstance(program, UnitProgram) else DispatchLayer(program)


def _tensor(what: str, values: Any, names: pd.Index) -> Tensor:
    if isinstance(values, pd.Series | pd.DataFrame) and set(values.axes[-1]) == set(names):
        values = values[names]
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float))
    if tensor.shape[-1:] != (len(names),):
        raise InputError(
            f"The {what} have shape {tuple(tensor.shape)}. Give shape (..., {len(names)})."
        )
    return tensor if tensor.is_floating_point() else tensor.double()
