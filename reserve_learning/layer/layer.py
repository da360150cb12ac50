"""The optimal cost of a robust program, as a differentiable function of its margins."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.layer.batch import BatchSolver
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution

LARGEST = 1e19  # HiGHS reads 1e20 as infinity


class Served(NamedTuple):
    """How many samples a layer has answered from known bases, and how many by calling HiGHS."""

    bases: int
    highs: int


class _OptimalCost(torch.autograd.Function):
    """``(..., k + m)`` conditions and margins to ``(...)`` cost, by the envelope theorem.

    With ``mu >= 0`` the duals of the robust rows and ``y`` those of the ordinary rows::

        d cost / d margins[j] = sum of mu over the rows that keep margin j
        d cost / d conditions = shift.T @ y - robust_shift.T @ mu

    The first is capped at the shortage cost, unless the margin is negative. At a kink the result
    is a subgradient.
    """

    @staticmethod
    def forward(ctx: Any, samples: Tensor, solver: BatchSolver, dtype: torch.dtype) -> Tensor:
        wanted = ctx.needs_input_grad[0]
        answers = solver.solve(_rows(samples, solver), gradient=wanted)
        if wanted:
            ctx.save_for_backward(
                torch.from_numpy(answers.gradient.reshape(samples.shape)).to(samples)
            )
        return torch.from_numpy(answers.cost.reshape(samples.shape[:-1])).to(samples.device, dtype)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream.unsqueeze(-1) * ctx.saved_tensors[0], None, None


class DispatchLayer(nn.Module):
    """Turn margins into the optimal cost of a program. The gradient is the program's duals.

    The layer computes in float64 on the CPU, and answers in the caller's dtype (at least float32)
    on the caller's device. A copy or a pickle starts with no warm start and no known bases.

    Args:
        program: The program to solve.
        reuse_bases: Whether to answer from optimal bases that are already known, where they are
            provably optimal again. If False, HiGHS solves every sample.

    Attributes:
        directions: ``(m, d)`` float64, the directions along which a set must give margins.
    """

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

    def forward(self, margins: Any, conditions: Any = None) -> Tensor:
        """Return the ``(...)`` cost of ``(..., m)`` margins under ``(..., k)`` conditions.

        The two batch shapes broadcast. Without conditions, the program's nominal ones apply.
        """
        samples, dtype = self._samples(margins, conditions)
        if not torch.is_grad_enabled():
            samples = samples.detach()
        return _OptimalCost.apply(samples, self._solver, dtype)

    def solve(self, margins: Any, conditions: Any = None) -> Solution:
        """Return the whole solution for the same input as :meth:`forward`, with no gradient."""
        samples, _ = self._samples(margins, conditions)
        answers = self._solver.solve(_rows(samples, self._solver), whole=True)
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
        margins = _tensor("margins", margins, self.program.labels.index)
        dtype = torch.promote_types(margins.dtype, torch.float32)
        if self.program.conditions is None:
            if conditions is not None and np.shape(conditions)[-1:] != (0,):
                raise InputError(
                    "Conditions were given, but the program has none. "
                    "Leave them out, or build the program with conditions."
                )
            return margins, dtype
        if isinstance(conditions, Tensor) and conditions.is_floating_point():
            dtype = torch.promote_types(dtype, conditions.dtype)
        conditions = self._nominal if conditions is None else conditions
        conditions = _tensor("conditions", conditions, self.program.conditions.index)
        if conditions.shape[:-1] != margins.shape[:-1]:
            try:
                batch = np.broadcast_shapes(margins.shape[:-1], conditions.shape[:-1])
            except ValueError:
                raise InputError(
                    f"Margins of shape {tuple(margins.shape)} and conditions of shape "
                    f"{tuple(conditions.shape)} have batch shapes that do not broadcast. "
                    "Give conditions for each sample, or one vector for all."
                ) from None
            margins, conditions = margins.expand(*batch, -1), conditions.expand(*batch, -1)
        wide = torch.promote_types(dtype, conditions.dtype)  # autocast refuses to join some types
        if conditions.device == margins.device:
            margins, conditions = margins.to(wide), conditions.to(wide)
        else:
            conditions = conditions.cpu()
            return torch.cat([conditions, margins.cpu()], dim=-1).to(margins.device, dtype), dtype
        return torch.cat([conditions, margins], dim=-1), dtype


def _tensor(what: str, value: Any, names: pd.Index) -> Tensor:
    """Return a floating tensor of shape ``(..., len(names))``. Named tables match by name."""
    if not isinstance(value, Tensor):
        if isinstance(value, pd.Series | pd.DataFrame):
            value = _by_name(what, value, names)
        try:
            array = np.asarray(value)
            kept = array.dtype == np.float32 or array.dtype.kind == "c"
            value = torch.from_numpy(array.astype(array.dtype if kept else float))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The {what} are not an array of numbers ({error}). Give one tensor or array."
            ) from None
    if value.is_complex():
        raise InputError(f"The {what} are complex. Give real numbers.")
    if value.shape[-1:] != (len(names),):
        raise InputError(
            f"The {what} have shape {tuple(value.shape)}, but the program has {len(names)}. "
            f"Give shape (..., {len(names)})."
        )
    return value if value.is_floating_point() else value.double()


def _by_name(what: str, table: Any, names: pd.Index) -> Any:
    given = table.axes[-1]
    if isinstance(given, pd.RangeIndex) or len(given) != len(names):
        return table
    if len(missing := names.difference(given)):
        strangers = given.difference(names)
        hint = unknown_name("name", strangers[0], names) if len(strangers) else "Add it."
        raise InputError(f"The {what} lack '{missing[0]}'. {hint}")
    return table.reindex(names, axis=table.ndim - 1)


def _rows(samples: Tensor, solver: BatchSolver) -> np.ndarray:
    """Flatten to ``(samples, k + m)`` in NumPy, and refuse what HiGHS cannot take."""
    if samples.dtype not in (torch.float32, torch.float64):
        samples = samples.float()
    array = samples.numpy(force=True)
    if array.size and not -LARGEST < array.min() <= array.max() < LARGEST:
        *sample, at = np.argwhere(~(np.abs(array) < LARGEST))[0].tolist()
        program, k = solver.form.program, solver.form.conditions
        name = (
            f"Condition '{program.conditions.index[at]}'"
            if program.conditions is not None and at < k
            else f"The margin of '{program.labels.index[at - k]}'"
        )
        raise InputError(
            f"{name} is {array[*sample, at]}{f' in sample {sample}' if sample else ''}. "
            f"Give finite numbers below {LARGEST:g}; in training, try a lower learning rate."
        )
    return array.reshape(-1, array.shape[-1])
