"""The optimal cost of a robust program, as a differentiable function of its margins."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.layer.operators import cast
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution, State
from reserve_learning.layer.solvers import Joined


class Served(NamedTuple):
    """How many samples a layer has answered from known bases, and how many by calling HiGHS."""

    bases: int
    highs: int


class DispatchLayer(nn.Module):
    """Turn margins into the optimal cost of a program. The gradient is the program's duals.

    The layer computes in float64 on the CPU, and answers in the caller's dtype (at least float32)
    on the caller's device. A copy or a pickle starts with no warm start and no known bases.

    With a horizon T, a sample is a block: ``(..., T, m)`` margins under ``(..., T, k)``
    conditions and ``(..., T, p)`` prices, any of which may be one vector for all intervals. Its
    cost is their mean. With integer variables, gradients are those with their values fixed, and
    miss the jumps.

    Args:
        program: The program to solve.
        reuse_bases: Whether to pivot from optimal bases that are already known, and keep the
            answers that are provably optimal. If False, HiGHS solves every sample.

    Attributes:
        directions: ``(m, d)`` float64, the directions along which a set must give margins.
    """

    _ceilings: tuple[Tensor, Tensor] | None = None

    def __init__(self, program: RobustProgram, *, reuse_bases: bool = True) -> None:
        super().__init__()
        if not isinstance(program, RobustProgram):
            raise InputError(
                f"DispatchLayer needs a RobustProgram, not a {type(program).__name__}. "
                "Build one with zonal_program, network_program or RobustProgram."
            )
        self.program = program
        self.directions = torch.tensor(program.directions)
        self._joined = Joined(program, reuse_bases)
        nominal = program.conditions
        self._nominal = None if nominal is None else torch.tensor(nominal.to_numpy())
        if (ceilings := program.ceilings) is not None:
            self._ceilings = torch.tensor(ceilings.fixed), torch.tensor(ceilings.shift)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (solver := state.pop("_solver", None)) and "_joined" not in state:  # an older pickle
            state["_joined"] = Joined(state["program"], solver.reuse_bases)
        super().__setstate__(state)

    def forward(self, margins: Any, conditions: Any = None, prices: Any = None) -> Tensor:
        """Return the ``(...)`` cost of ``(..., m)`` margins.

        They broadcast with the ``(..., k)`` conditions and the ``(..., p)`` prices. For either of
        those that is not given, the program's nominal ones apply.
        """
        samples, dtype = self._samples(margins, conditions, prices)
        return cast(self._joined.cost(self._blocks(samples)), dtype)

    def variables(self, margins: Any, conditions: Any = None, prices: Any = None) -> Tensor:
        """Return the optimal ``(..., n)`` variables for the same input as :meth:`forward`.

        They are differentiable in margins and conditions, with the optimal basis's slope. Where
        the optimum is not unique, that is the slope of the vertex returned. They are piecewise
        constant in the prices, so that gradient is zero. With a horizon they are ``(..., T, n)``.
        """
        samples, dtype = self._samples(margins, conditions, prices)
        variables = self._joined.variables(self._blocks(samples))
        return cast(variables.squeeze(-2) if self._bare(samples) else variables, dtype)

    def solve(
        self,
        margins: Any,
        conditions: Any = None,
        prices: Any = None,
        *,
        start: Solution | None = None,
    ) -> Solution:
        """Return the whole solution for the same input as :meth:`forward`, with no gradient.

        Args:
            start: With a horizon, the solution of the blocks before these. Without it, a block's
                first interval is free, and its storage ends as it began.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.solve)(margins, conditions, prices, start=start)
        samples = self._blocks(self._samples(margins, conditions, prices)[0])
        batch = tuple(samples.shape[: -1 if self.program.horizon is None else -2])
        state = None if start is None else self._state(start, batch)
        return Solution(self.program, self._joined.optima(samples, state), batch, state)

    def clear(self) -> None:
        """Forget all earlier solves, so that what follows equals what a new layer would give."""
        self._joined.clear(keep_starts=False)

    @property
    def served(self) -> Served:
        """The samples answered so far from known bases, and by HiGHS."""
        return Served(*self._joined.served)

    def extra_repr(self) -> str:
        return f"{self.program}, reuse_bases={self._joined.reuse_bases}"

    def _bare(self, samples: Tensor) -> bool:
        """Whether the intervals' axis is left out, as a horizon of 1 allows."""
        return self.program.horizon == 1 and samples.shape[-2:-1] != (1,)

    def _blocks(self, samples: Tensor) -> Tensor:
        """With a horizon, ``(..., T, w)``."""
        if (horizon := self.program.horizon) is None:
            return samples
        if self._bare(samples):
            return samples.unsqueeze(-2)
        if samples.ndim == 1:
            return samples.expand(horizon, -1)
        if samples.shape[-2] != horizon:
            raise InputError(
                f"The program has a horizon of {horizon}, but the margins and conditions have "
                f"{samples.shape[-2]} intervals. Give margins of shape (..., {horizon}, "
                f"{len(self.directions)}), or build it with horizon={samples.shape[-2]}."
            )
        return samples

    def _state(self, start: Solution, batch: tuple[int, ...]) -> State:
        """One for each block."""
        if self.program.horizon is None:
            raise InputError("Only a program with a horizon has a start. Leave it out.")
        if not isinstance(start, Solution) or not start.fits(self.program):
            raise InputError("start must be a solution of this program. Give what solve returned.")
        if np.shape(start.cost) not in ((), batch):
            raise InputError(
                f"start has the batch shape {np.shape(start.cost)}, but the margins have {batch}. "
                "Give one start for each block, or one for all."
            )
        count = math.prod(batch)
        return State(*(np.broadcast_to(it, (count, *it.shape[1:])) for it in start.final_state()))

    def _samples(self, margins: Any, conditions: Any, prices: Any) -> tuple[Tensor, torch.dtype]:
        """Join conditions, margins and any prices side by side, and choose the cost's dtype."""
        margins = self._tensor("margins", margins, self.directions.shape[0])
        dtype = torch.promote_types(margins.dtype, torch.float32)
        if (
            self._nominal is None
            and conditions is None
            and prices is None
            and not self.program.unset
        ):
            return self._capped(cast(margins, dtype), None), dtype
        parts = {"conditions": self._given("conditions", conditions, self._nominal)}
        parts |= {"margins": margins, "prices": self._given("prices", prices, None)}
        found = {what: each for what, each in parts.items() if each is not None}
        for each in (conditions, prices):
            if isinstance(each, Tensor) and each.is_floating_point():
                dtype = torch.promote_types(dtype, each.dtype)
        wide = dtype  # autocast refuses to join some types
        for what, each in _broadcast(found).items():
            # The margins' device may have no float64.
            found[what] = each if each.device == margins.device else each.to(margins.device, dtype)
            wide = torch.promote_types(wide, found[what].dtype)
        found["margins"] = self._capped(cast(found["margins"], wide), found.get("conditions"))
        return torch.cat([cast(each, wide) for each in found.values()], dim=-1), dtype

    def _given(self, what: str, value: Any, default: Tensor | None) -> Tensor | None:
        """The conditions or the prices of a call."""
        if value is None:
            if what in self.program.unset:
                raise InputError(
                    f"The program has no nominal {what}, as their Parameter had no value. "
                    f"Give {what}= in each call, or set its value before from_cvxpy."
                )
            return default
        if size := self._joined.sizes[what]:
            return self._tensor(what, value, size)
        if _shape(value)[-1:] != (0,):
            raise InputError(
                f"{what.capitalize()} were given, but the program has none. "
                f"Leave them out, or build the program with {what}."
            )
        return None

    def _capped(self, margins: Tensor, conditions: Tensor | None) -> Tensor:
        if self._ceilings is None:
            return margins
        ceilings, shift = self._ceilings
        if conditions is not None:
            ceilings = ceilings + conditions.to(shift) @ shift.T
        ceilings = ceilings.clamp(min=0).to(margins)
        return torch.where(margins >= ceilings, ceilings, margins)

    def _tensor(self, what: str, value: Any, size: int) -> Tensor:
        """Return a floating tensor of shape ``(..., size)``. Named tables match by name."""
        if not isinstance(value, Tensor):
            named: Any = self.program.labels if what == "margins" else getattr(self.program, what)
            value = _converted(what, value, named.index)
        if value.is_complex():
            raise InputError(f"The {what} are complex. Give real numbers.")
        if value.shape[-1:] != (size,):
            raise InputError(
                f"The {what} have shape {tuple(value.shape)}, but the program has {size}. "
                f"Give shape (..., {size})."
            )
        return value if value.is_floating_point() else value.double()


def joined_of(layer: DispatchLayer) -> Joined:
    """The blocks of any length of a layer with a horizon."""
    return layer._joined


def samples_of(
    layer: DispatchLayer, margins: Any, conditions: Any, intervals: int, prices: Any = None
) -> Tensor:
    """The ``(intervals, w)`` rows from which those blocks are cut."""
    return layer._samples(margins, conditions, prices)[0].expand(intervals, -1)


def clear_all_but_blocks(layer: DispatchLayer) -> None:
    """Forget earlier solves, but keep the bases of large blocks, which take long to find again."""
    layer._joined.clear(keep_starts=True)


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Tensor) else np.shape(value)


def _broadcast(parts: dict[str, Tensor]) -> dict[str, Tensor]:
    if all(each.shape[:-1] == parts["margins"].shape[:-1] for each in parts.values()):
        return parts
    try:
        batch = torch.broadcast_tensors(*(each[..., 0] for each in parts.values()))[0].shape
    except RuntimeError:
        shapes = " and ".join(f"{what} of shape {tuple(it.shape)}" for what, it in parts.items())
        raise InputError(
            f"The {shapes} have batch shapes that do not broadcast. "
            "Give each of them for every sample, or as one vector for all."
        ) from None
    return {what: each.expand(*batch, -1) for what, each in parts.items()}


def _converted(what: str, value: Any, names: pd.Index) -> Tensor:
    if isinstance(value, pd.Series | pd.DataFrame):
        value = _by_name(what, value, names)
    try:
        array = np.asarray(value)
        kept = array.dtype == np.float32 or array.dtype.kind == "c"
        return torch.from_numpy(array.astype(array.dtype if kept else float))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The {what} are not an array of numbers ({error}). Give one tensor or array."
        ) from None


def _by_name(what: str, table: Any, names: pd.Index) -> Any:
    given = table.axes[-1]
    if isinstance(given, pd.RangeIndex) or len(given) != len(names):
        return table
    if len(missing := names.difference(given)):
        strangers = given.difference(names)
        hint = unknown_name("name", strangers[0], names) if len(strangers) else "Add it."
        raise InputError(f"The {what} lack '{missing[0]}'. {hint}")
    return table.reindex(names, axis=table.ndim - 1)
