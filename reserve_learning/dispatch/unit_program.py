"""A program that dispatches a system's units, and so can be replayed against actuals."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from reserve_learning.dispatch.builder import Builder, Component, Redispatch
from reserve_learning.dispatch.components.reserves import floors
from reserve_learning.dispatch.horizon import in_time, left_out
from reserve_learning.dispatch.transmission import Transmission
from reserve_learning.errors import InputError
from reserve_learning.layer.program import RobustProgram

_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a program is built from, and is built from again for another step.

    Attributes:
        transmission: The system, and its grid as the program sees it.
        parts: The built-in components, in order.
        own: The user's, which follow them.
        plain: For a program whose margins are the series' errors, what builds the plain
            requirement on the same grid, by ``"zone"`` or by ``"system"``.
    """

    transmission: Transmission
    parts: tuple[Component, ...]
    own: tuple[Component, ...]
    shortage_cost: float | None
    notes: tuple[str, ...] = ()
    plain: Callable[[str], "UnitProgram"] | None = None


class UnitProgram(RobustProgram):
    """What the zonal, network, deliverable and requirement builders return.

    Args:
        step: The length of an interval, if the builder was not told it.

    Attributes:
        transmission, plain: As in the recipe.
        components: The user's own.
        ceilings: Not None if the margins are the series' errors, and not reserves.
    """

    components: tuple[Component, ...] = ()
    _step: pd.Timedelta | None = None

    def __init__(self, recipe: Recipe, step: pd.Timedelta | None = None) -> None:
        system = recipe.transmission.system
        horizon = in_time(system)[0]
        self.recipe, self._step = recipe, step or (horizon and horizon.step)
        self.transmission, self.plain, self.components = (
            recipe.transmission,
            recipe.plain,
            recipe.own,
        )
        dispatch = Builder(recipe.transmission, self.hours)
        for component in (*recipe.parts, *recipe.own):
            component(dispatch)
        for when, state in dispatch.scenarios.items():
            for component in recipe.own:
                component(Redispatch(dispatch, when, state))
        arguments = dispatch.arguments()
        directions, labels, ceilings = dispatch.directions()
        length, coupling = dispatch.joined()
        shortage_cost = recipe.shortage_cost
        if shortage_cost is None:
            shortage_cost = max(1000.0, 10 * _dearest_mw(dispatch, arguments["cost"]))
        unused = left_out(system, coupling is not None and bool(coupling.names))
        super().__init__(
            **arguments,
            directions=directions,
            labels=labels,
            series=list(system.exposure.columns),
            shortage_cost=shortage_cost,
            notes=(*recipe.notes, *dispatch.notes, *self.transmission.left_out(), *unused),
        )
        self.ceilings, self.horizon, self.coupling = ceilings, length, coupling

    @property
    def hours(self) -> float:
        """The length of an interval, with a horizon."""
        return float((self._step or _HOUR) / _HOUR)

    def at_step(self, step: pd.Timedelta) -> Self:
        """This program for data at that step. It has no horizon if nothing joins its intervals."""
        if self.coupling is None:
            return self
        if self._step not in (None, step):
            raise InputError(
                f"The program was built with a step of {self.hours:g} hours, but the data "
                f"have one of {step / _HOUR:g}. Leave step out, and it follows the data."
            )
        program = copy.copy(self) if step / _HOUR == self.hours else self._for_step(step)
        program._step = step
        if not self.coupling.names:
            program.horizon = program.coupling = None
        return program

    def with_requirements(self) -> "UnitProgram":
        """This program with more margins at the end: the least MW that each zone's units hold.

        There is one for every zone's up reserve, then one for each zone with a down offer.
        """
        recipe = replace(self.recipe, parts=(*self.recipe.parts, floors))
        return self._alike(UnitProgram(recipe, self._step))

    def _for_step(self, step: pd.Timedelta) -> Self:
        return self._alike(type(self)(self.recipe, step))

    def _alike(self, rebuilt: Any) -> Any:
        """Relaxed, or without its horizon, where this program is."""
        if self.coupling is None:
            rebuilt.horizon = rebuilt.coupling = None
        return rebuilt if self.has_integers else rebuilt.relaxed()


def at_step(program: RobustProgram, step: pd.Timedelta) -> RobustProgram:
    """Any program, for data at that step."""
    return program.at_step(step) if isinstance(program, UnitProgram) else program


def _dearest_mw(dispatch: Builder, cost: np.ndarray) -> float:
    """The highest price of a MW, with a start and an hour on shared among a unit's capacity."""
    units = dispatch.units[dispatch.units["switched"] & (dispatch.units["p_max_mw"] > 0)]
    offers = units.reindex(columns=["start_cost", "no_load_cost"]).sum(axis=1) / units["p_max_mw"]
    by_mw = ~dispatch.columns(dispatch.on + dispatch.starts)
    return float(max([np.abs(cost[by_mw]).max(), *offers]))
