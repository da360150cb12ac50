"""A program that dispatches a system's units, and so can be replayed against actuals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reserve_learning.grid.system import System
from reserve_learning.layer.program import Ceilings, RobustProgram
from reserve_learning.programs.parts.transmission import Transmission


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


def has_fleet(system: System) -> bool:
    """Whether the units are real, and not the free and endless ones of ``megawatts_system``."""
    units = system.generators
    return not (units["energy_cost"].eq(0) & np.isinf(units["p_max_mw"])).all()
