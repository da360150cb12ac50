"""Programs in layers that were pickled before a program kept its recipe."""

import copy
from functools import cached_property, partial
from typing import Self

import pandas as pd

from reserve_learning.dispatch import presets
from reserve_learning.dispatch.unit_program import Recipe, UnitProgram
from reserve_learning.errors import InputError


class Unused:
    """Stands in for the parts of the old builder that such a program held."""


class ReleasedProgram(UnitProgram):
    """It has its own arrays, but only a deliverable one knows which outages it was built for."""

    @cached_property
    def recipe(self) -> Recipe:  # type: ignore[override]
        """That of a deliverable program, from the keywords of its plain requirement."""
        if not isinstance(self.plain, partial):
            raise InputError("An earlier release pickled this program. Build it again.")
        return presets.deliverable_program(*self.plain.args, **self.plain.keywords).recipe

    def _for_step(self, step: pd.Timedelta) -> Self:
        """Take the rows in time from a program that has the same variables."""
        grid, hourly = self.transmission, self.conditions is not None
        if self.plain is not None:
            recipe = self.recipe
        elif grid.network is None:
            recipe = presets.zonal_program(grid.system, grid.transfers, hourly=hourly).recipe
        elif self.tables["line_price"].source == "robust_prices":
            recipe = presets.network_program(grid.system, hourly=hourly).recipe
        else:
            recipe = presets.requirement_program(grid.system, transfers=False, hourly=hourly).recipe
        program = copy.copy(self)
        program.coupling = self._alike(UnitProgram(recipe, step)).coupling
        return program
