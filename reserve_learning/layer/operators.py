"""The solver as PyTorch operators, which autograd, torch.func and torch.compile can all work with.

The operators that solve are never differentiated. The optimum is locally linear in a sample, so
its derivatives come from adding a term that is zero and has the optimum's slope. The cost has one
more such term, since a price multiplies variables that the margins and conditions move.
"""

from collections.abc import Callable
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.autograd import forward_ad

from reserve_learning.errors import InputError
from reserve_learning.layer.batch import BatchSolver
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.standard import AT_UPPER, BASIC

LARGEST = 1e19  # HiGHS reads 1e20 as infinity
FACTORED_TOGETHER = 2**15  # coefficients of the bases that share one factorisation

_SOLVERS: WeakValueDictionary[int, BatchSolver] = WeakValueDictionary()  # operators take no objects
_KEYS = count()
_OPS = torch.ops.reserve_learning


class Operators:
    """Differentiable functions of samples: conditions, margins and any prices, side by side."""

    def __init__(self, solver: BatchSolver) -> None:
        key, form = next(_KEYS), solver.form
        matrix, pricing = form.matrix, form.pricing.tocoo()
        _SOLVERS[key] = self.solver = solver
        self._key = torch.from_numpy(np.array(key))  # a number would be compiled into the graph
        self._sizes = (form.variables, sum(matrix.shape))
        self._parameters, self.priced = form.parameters, form.prices > 0
        self._matrix = tuple(map(torch.from_numpy, (matrix.data, matrix.indices, matrix.indptr)))
        self._pricing = tuple(
            map(torch.from_numpy, (pricing.data, pricing.row.astype(int), pricing.col.astype(int)))
        )

    def cost(self, samples: Tensor) -> Tensor:
        """The ``(...)`` optimal cost. Its gradient follows from the envelope theorem.

        With ``mu >= 0`` the duals of the robust rows and ``y`` those of the ordinary rows::

            d cost / d margins[j] = sum of mu over the rows that keep margin j
            d cost / d conditions = shift.T @ y - robust_shift.T @ mu
            d cost / d prices = price_matrix.T @ x

        The first is capped at the shortage cost, unless the margin is negative. At a kink the
        result is a subgradient.
        """
        compiling = torch.compiler.is_compiling()  # which has no second derivatives
        if not compiling and not torch._C._are_functorch_transforms_active():
            if self.priced and forward_ad.unpack_dual(samples).tangent is not None:
                return self.curved_cost(samples)
            return _EagerCost.apply(samples, self)
        if self.priced and not compiling:
            return self.curved_cost(samples)
        cost, gradient = _OPS.cost.default(samples.detach(), self._key)
        plane = (samples * gradient).sum(-1)
        return cost + (plane - plane.detach())

    def curved_cost(self, samples: Tensor) -> Tensor:
        """The cost of samples with prices, with its second derivatives too."""
        _, basis, cost, gradient = _OPS.vertex.default(samples.detach(), self._key, *self._sizes)
        change = samples - samples.detach()
        weights, variables, prices = self._pricing
        dearer = change[..., self._parameters + prices] * weights.to(change)
        curve = (dearer * self._moves(change, basis)[..., variables]).sum(-1)
        return cost + (change * gradient).sum(-1) + curve

    def variables(self, samples: Tensor) -> Tensor:
        """The ``(..., n)`` optimal variables. They are piecewise constant in the prices."""
        x, basis, _, _ = _OPS.vertex.default(samples.detach(), self._key, *self._sizes)
        return x + self._moves(samples - samples.detach(), basis)

    def _moves(self, change: Tensor, basis: Tensor) -> Tensor:
        slope = _Slope if torch.compiler.is_compiling() else _SlopeInBothModes
        bounds = change[..., : self._parameters]
        return slope.apply(bounds, basis, *self._matrix, self._sizes[0], False)


class _EagerCost(torch.autograd.Function):
    """The cost as one node of the graph, which is quicker where nothing traces or transforms it."""

    @staticmethod
    def forward(ctx: Any, samples: Tensor, operators: Operators) -> Tensor:
        cost, gradient = _cost(samples, operators.solver)
        ctx.operators = operators if operators.priced else None
        ctx.save_for_backward(gradient, *[samples] * operators.priced)
        ctx.save_for_forward(gradient)
        return cost

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        gradient, *samples = ctx.saved_tensors
        if samples and torch.is_grad_enabled():  # this gradient will be differentiated in turn
            curved = ctx.operators.curved_cost(*samples).sum()
            (again,) = torch.autograd.grad(curved, samples, create_graph=True)
            gradient = gradient + (again - again.detach())
        return upstream.unsqueeze(-1) * gradient, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return (tangent * ctx.saved_tensors[0]).sum(-1)


class _Slope(torch.autograd.Function):
    """Multiply by ``d variables / d sample`` in a basis, or by its transpose."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        vectors: Tensor,
        basis: Tensor,
        data: Tensor,
        indices: Tensor,
        pointers: Tensor,
        width: int,
        transposed: bool,
    ) -> Tensor:
        return _OPS.slope.default(vectors, basis, data, indices, pointers, width, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        vectors, *tensors, ctx.width, ctx.transposed = inputs
        ctx.size = vectors.shape[-1]
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        slope = _Slope if torch.compiler.is_compiling() else _SlopeInBothModes
        return slope.apply(upstream, *ctx.saved_tensors, ctx.size, not ctx.transposed), *[None] * 6


class _SlopeInBothModes(_Slope):
    """The same with forward-mode derivatives, which torch.compile cannot trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _Slope.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[1:5])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _SlopeInBothModes.apply(tangent, *ctx.saved_tensors, ctx.width, ctx.transposed)


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """``tensor.to(dtype)``, without its overhead where there is nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def as_array(samples: Tensor, program: RobustProgram) -> np.ndarray:
    """Flatten to a row for each sample in NumPy, and refuse what HiGHS cannot take."""
    array = samples.numpy(force=True)
    # The sum of squares clears nearly every input in one quick pass.
    if not np.vdot(array, array) < LARGEST**2 / 2 and not np.abs(array).max() < LARGEST:
        *sample, at = np.argwhere(~(np.abs(array) < LARGEST))[0].tolist()
        conditions, prices = (
            () if each is None else each.index for each in (program.conditions, program.prices)
        )
        name = [
            *(f"Condition '{each}'" for each in conditions),
            *(f"The margin of '{each}'" for each in program.labels.index),
            *(f"Price '{each}'" for each in prices),
        ][at]
        raise InputError(
            f"{name} is {array[*sample, at]}{f' in sample {sample}' if sample else ''}. "
            f"Give finite numbers below {LARGEST:g}; in training, try a lower learning rate."
        )
    return array if array.ndim == 2 else array.reshape(-1, array.shape[-1])


def _shaped(array: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Give the rows of an array the batch shape and the device of ``like``."""
    array = array if like.ndim == 2 else array.reshape((*like.shape[:-1], *array.shape[1:]))
    tensor = cast(torch.from_numpy(array), dtype or like.dtype)
    return tensor if like.is_cpu else tensor.to(like.device)


def _cost(samples: Tensor, solver: BatchSolver) -> tuple[Tensor, Tensor]:
    answers = solver.solve(as_array(samples, solver.form.program), "gradient")
    return _shaped(answers.cost, samples), _shaped(answers.gradient, samples)


def _vertex(samples: Tensor, key: Tensor, *_: int) -> tuple[Tensor, ...]:
    solver = _SOLVERS[int(key)]
    answers = solver.solve(as_array(samples, solver.form.program), "basis")
    x, cost, gradient = (
        _shaped(each, samples) for each in (answers.variables, answers.cost, answers.gradient)
    )
    return x, _shaped(answers.basis, samples, torch.int8), cost, gradient


def _slope(vectors: Tensor, basis: Tensor, *rest: Any) -> Tensor:
    *parts, width, transposed = rest
    given, bases = (each.numpy(force=True).reshape(-1, each.shape[-1]) for each in (vectors, basis))
    columns = given.shape[1] + width
    shape = (bases.shape[1] - columns, columns)
    result, moving = np.zeros((len(given), width)), np.flatnonzero(given.any(axis=1))
    if len(moving):
        matrix = sparse.csr_array(tuple(part.numpy(force=True) for part in parts), shape)
        rows = np.flatnonzero((bases[:, columns:] != BASIC).any(axis=0))
        matrix, bases = matrix[rows], bases[:, np.r_[:columns, columns + rows]]
        step = 1 + FACTORED_TOGETHER // (1 + matrix.nnz)
        for at in np.split(moving, range(step, len(moving), step)):
            result[at] = _through_bases(matrix, bases[at], given[at], transposed)
    return _shaped(result, vectors)


def _through_bases(
    matrix: sparse.csr_array, bases: np.ndarray, vectors: np.ndarray, transposed: bool
) -> np.ndarray:
    """Multiply each vector by its basis's slope, in one block-diagonal system for all samples.

    As the parameters' columns move, the basic columns move so that the binding rows stay put.
    """
    from scipy.sparse.linalg import splu  # slow to import

    samples, columns = len(bases), matrix.shape[1]
    n = vectors.shape[1] if transposed else columns - vectors.shape[1]
    basic, follows = bases[:, :columns] == BASIC, bases[:, n:columns] == AT_UPPER
    blocks = sparse.kron(sparse.eye_array(samples), matrix.tocoo(), format="csr")
    binding = blocks[np.flatnonzero(bases[:, columns:] != BASIC)]
    factors = splu(binding[:, np.flatnonzero(basic)].tocsc(), relax=1, panel_size=1)
    change = np.zeros((samples, columns))
    if transposed:
        change[:, :n] = vectors
        pull = binding.T @ factors.solve(change[basic], "T")
        return -pull.reshape(samples, columns)[:, n:] * follows
    change[:, n:] = vectors * follows
    change[basic] = -factors.solve(binding @ change.ravel())
    return change[:, :n]


def _register(name: str, schema: str, run: Callable, fake: Callable, batched: int) -> None:
    """Define an operator whose first ``batched`` arguments have any leading batch shape."""

    def under_vmap(info: Any, axes: tuple, *arguments: Any) -> tuple:
        leading = [
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(arguments[:batched], axes, strict=False)
        ]
        result = getattr(_OPS, name)(*leading, *arguments[batched:])
        return result, 0 if isinstance(result, Tensor) else (0,) * len(result)

    # torch.library.custom_op would import the whole compiler at the first call.
    qualified = f"reserve_learning::{name}"
    torch.library.define(qualified, schema)
    torch.library.impl(qualified, "default", run)
    torch.library.register_fake(qualified, fake)
    torch.library.register_vmap(qualified, under_vmap)


def _empty(like: Tensor, *last: int, dtype: torch.dtype | None = None) -> Tensor:
    return like.new_empty((*like.shape[:-1], *last), dtype=dtype)


_register(
    "cost",
    "(Tensor samples, Tensor key) -> (Tensor, Tensor)",
    lambda samples, key: _cost(samples, _SOLVERS[int(key)]),
    lambda samples, _: (_empty(samples), _empty(samples, samples.shape[-1])),
    batched=1,
)
_register(
    "vertex",
    "(Tensor samples, Tensor key, int n, int values) -> (Tensor, Tensor, Tensor, Tensor)",
    _vertex,
    lambda samples, _, n, values: (
        _empty(samples, n),
        _empty(samples, values, dtype=torch.int8),
        _empty(samples),
        _empty(samples, samples.shape[-1]),
    ),
    batched=1,
)
_register(
    "slope",
    "(Tensor vectors, Tensor basis, Tensor data, Tensor indices, Tensor pointers, SymInt width, "
    "bool transposed) -> Tensor",
    _slope,
    lambda vectors, *rest: _empty(vectors, rest[-2]),
    batched=2,
)
