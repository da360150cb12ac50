"""The optimal cost of a robust program, as a differentiable function of its margins."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.layer.batch import BatchSolver
from reserve_learning.layer.operators import Operators, as_array, cast
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution


class Served(NamedTuple):
    """How many samples a layer has answered from known bases, and how many by calling HiGHS."""

    bases: int
    highs: int


class DispatchLayer(nn.Module):
    """Turn margins into the optimal cost of a program. The gradient is the program's duals.

    The layer computes in float64 on the CPU, and answers in the caller's dtype (at least float32)
    on the caller's device. A copy or a pickle starts with no warm start and no known bases.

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
        self._solver = BatchSolver(program, reuse_bases)
        nominal = program.conditions
        self._nominal = None if nominal is None else torch.tensor(nominal.to_numpy())
        if (ceilings := program.ceilings) is not None:
            self._ceilings = torch.tensor(ceilings.fixed), torch.tensor(ceilings.shift)
        self._operators = Operators(self._solver)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in super().__getstate__().items() if name != "_operators"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._operators = Operators(self._solver)

    def forward(self, margins: Any, conditions: Any = None) -> Tensor:
        """Return the ``(...)`` cost of ``(..., m)`` margins under ``(..., k)`` conditions.

        The two batch shapes broadcast. Without conditions, the program's nominal ones apply.
        """
        samples, dtype = self._samples(margins, conditions)
        return cast(self._operators.cost(samples), dtype)

    def variables(self, margins: Any, conditions: Any = None) -> Tensor:
        """Return the optimal ``(..., n)`` variables for the same input as :meth:`forward`.

        They are differentiable in margins and conditions, with the optimal basis's slope. Where
        the optimum is not unique, that is the slope of the vertex returned.
        """
        samples, dtype = self._samples(margins, conditions)
        return cast(self._operators.variables(samples), dtype)

    def solve(self, margins: Any, conditions: Any = None) -> Solution:
        """Return the whole solution for the same input as :meth:`forward`, with no gradient."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.solve)(margins, conditions)
        samples, _ = self._samples(margins, conditions)
        answers = self._solver.solve(as_array(samples, self.program), "tables")
        return Solution(self.program, answers, tuple(samples.shape[:-1]))

    def clear(self) -> None:
        """Forget all earlier solves, so that what follows equals what a new layer would give."""
        self._solver.clear()

    @property
    def served(self) -> Served:
        """The samples answered so far from known bases, and by HiGHS."""
        return Served(self._solver.by_bases, self._solver.by_highs)

    def extra_repr(self) -> str:
        return f"{self.program}, reuse_bases={self._solver.reuse_bases}"

    def _samples(self, margins: Any, conditions: Any) -> tuple[Tensor, torch.dtype]:
        """Join conditions and margins as ``(..., k + m)``, and choose the dtype of the cost."""
        margins = self._tensor("margins", margins, self.directions.shape[0])
        dtype = torch.promote_types(margins.dtype, torch.float32)
        if self._nominal is None:
            if conditions is not None and _shape(conditions)[-1:] != (0,):
                raise InputError(
                    "Conditions were given, but the program has none. "
                    "Leave them out, or build the program with conditions."
                )
            return self._capped(cast(margins, dtype), None), dtype
        if isinstance(conditions, Tensor) and conditions.is_floating_point():
            dtype = torch.promote_types(dtype, conditions.dtype)
        conditions = self._nominal if conditions is None else conditions
        conditions = self._tensor("conditions", conditions, self._nominal.shape[0])
        if conditions.shape[:-1] != margins.shape[:-1]:
            margins, conditions = _broadcast(margins, conditions)
        if conditions.device != margins.device:  # which may have no float64
            conditions = conditions.to(dtype).to(margins.device)
        wide = torch.promote_types(dtype, conditions.dtype)  # autocast refuses to join some types
        margins = self._capped(cast(margins, wide), conditions)
        return torch.cat([cast(conditions, wide), margins], dim=-1), dtype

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
            named: Any = self.program.labels if what == "margins" else self.program.conditions
            value = _converted(what, value, named.index)
        if value.is_complex():
            raise InputError(f"The {what} are complex. Give real numbers.")
        if value.shape[-1:] != (size,):
            raise InputError(
                f"The {what} have shape {tuple(value.shape)}, but the program has {size}. "
                f"Give shape (..., {size})."
            )
        return value if value.is_floating_point() else value.double()


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Tensor) else np.shape(value)


def _broadcast(margins: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
    try:
        batch = torch.broadcast_tensors(margins[..., 0], conditions[..., 0])[0].shape
    except RuntimeError:
        raise InputError(
            f"Margins of shape {tuple(margins.shape)} and conditions of shape "
            f"{tuple(conditions.shape)} have batch shapes that do not broadcast. "
            "Give conditions for each sample, or one vector for all."
        ) from None
    return margins.expand(*batch, -1), conditions.expand(*batch, -1)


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
