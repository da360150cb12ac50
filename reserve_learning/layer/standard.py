"""A robust program, restated so that a sample moves only the bounds and costs of columns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from reserve_learning.layer.program import RobustProgram

# Where a value stands in a basis. One that cannot move counts as at its upper bound.
BASIC, AT_LOWER, AT_UPPER = 0, 1, -1

DUAL_TOLERANCE = 1e-7  # times the largest cost, if that is below 1


class StandardForm:
    """The LP that the solvers see::

        minimise    cost @ z + constant + shortage_cost * sum(margins)
        subject to  row_lower <= matrix @ z <= row_upper

    The columns are ``z = (x, conditions, held)``. Each condition is a column fixed at its value.
    ``held = margins - shortfall`` lies between ``min(margins, 0)`` and ``margins``, and earns the
    shortage cost. The rows are the ordinary ones, then the robust ones.

    A *sample* is the vector ``(conditions, margins)``, and its entries are *parameters*.
    Parameter ``p`` bounds column ``variables + p``, and equals it unless a margin falls short.

    Args:
        priced: Whether a sample ends with its own prices. If not, the nominal ones are in ``cost``.

    Attributes:
        pricing: ``(variables, prices)``, what a sample's prices add to ``cost``.
    """

    def __init__(self, program: RobustProgram, priced: bool = False) -> None:
        self.program = program
        self.variables = len(program.cost)
        self.conditions = program.shift.shape[1]
        directions, robust = len(program.directions), len(program.robust_bound)
        self.parameters = self.conditions + directions

        keeps = sparse.csr_array(
            (np.ones(robust), (np.arange(robust), program.robust_direction)), (robust, directions)
        )
        self.matrix = sparse.block_array(
            [
                [program.matrix, -program.shift, None],
                [program.robust_matrix, -program.robust_shift, keeps],
            ],
            format="csr",
        )
        self.row_lower = np.concatenate([program.lower, np.full(robust, -np.inf)])
        self.row_upper = np.concatenate([program.upper, program.robust_bound])
        self.lazy = np.concatenate([program.lazy, program.robust_lazy])
        own = program.cost if priced else program.nominal_cost
        self.cost = np.concatenate(
            [own, np.zeros(self.conditions), np.full(directions, -program.shortage_cost)]
        )
        self.pricing: Any = program.price_matrix if priced else sparse.csr_array((len(own), 0))
        self.prices = self.pricing.shape[1]
        self.compiled_matrix, self.compiled_pricing = map(_compiled, (self.matrix, self.pricing))
        # The shortage cost leaves its rounding in every dual that has passed through it.
        self.least_dual_tolerance = min(1e-13 * program.shortage_cost, DUAL_TOLERANCE)
        self.largest_cost = float(np.abs(program.nominal_cost).max()) or 1.0

    def dual_tolerance(self, largest_cost: float) -> float:
        """The size below which a reduced cost counts as zero."""
        return max(DUAL_TOLERANCE * min(1, largest_cost), self.least_dual_tolerance)

    def cost_of(self, sample: np.ndarray) -> np.ndarray:
        """``(variables,)`` their costs in one sample."""
        return self.cost[: self.variables] + self.pricing @ sample[self.parameters :]

    @cached_property
    def without_lazy_rows(self) -> "WorkingProgram":
        return WorkingProgram(self, np.flatnonzero(~self.lazy), np.arange(self.conditions))


class WorkingProgram:
    """The rows of a standard form that the solvers hold, with the columns that they use.

    A margin that none of these rows keeps is held in full and has no price. *Values* are the
    columns followed by the rows' activities; ``lower`` and ``upper`` bound them, and are zero
    where a sample sets the bound.

    Attributes:
        rows: The rows of the standard form, in the order in which they entered.
        waiting: The other rows, which are lazy and have not been violated yet.
        parameters: The parameters that have a column, in the order in which they entered.
        given: Where those columns are among the values.
        floor: For each of those, 0 for a margin and infinity for a condition. The lower bound of
            its column is ``minimum(parameter, floor)``.
        places: For each value, its place among the columns and rows of the standard form.
    """

    def __init__(self, form: StandardForm, rows: np.ndarray, parameters: np.ndarray) -> None:
        program, n = form.program, form.variables
        robust = rows[rows >= len(program.lower)] - len(program.lower)
        kept = form.conditions + program.robust_direction[robust]
        self.form, self.rows = form, rows
        self.waiting = np.delete(np.arange(len(form.lazy)), rows)
        self.parameters = np.concatenate([parameters, np.setdiff1d(kept, parameters)])
        self.floor = np.where(self.parameters < form.conditions, np.inf, 0.0)

        columns = np.concatenate([np.arange(n), n + self.parameters])
        self.matrix = form.matrix[rows][:, columns]
        self.cost = form.cost[columns]
        self.given = slice(n, len(columns))
        unset = np.zeros(len(self.parameters))
        self.lower = np.concatenate([program.bounds[0], unset, form.row_lower[rows]])
        self.upper = np.concatenate([program.bounds[1], unset, form.row_upper[rows]])
        self.places = np.concatenate([columns, form.matrix.shape[1] + rows])
        self.movable = (self.lower < self.upper) & (
            np.isfinite(self.lower) | np.isfinite(self.upper)
        )
        self.movable[self.given] = self.floor == 0

        # Tolerances widen for a row or column of large coefficients, as its rounding error does.
        sizes = abs(self.matrix)
        column_scale, row_scale = (np.maximum(1, sizes.sum(axis=at) / 100) for at in (0, 1))
        self.weights = np.concatenate([np.ones(len(columns)), 1 / row_scale])
        self.dual_scale = np.concatenate([column_scale, np.ones(len(rows))])

    def with_rows(self, rows: np.ndarray) -> "WorkingProgram":
        """Return a larger program, in which this one's rows and columns keep their places."""
        return WorkingProgram(self.form, np.concatenate([self.rows, rows]), self.parameters)

    def cost_of(self, sample: np.ndarray) -> np.ndarray:
        """``(columns,)`` their costs in one sample."""
        if not self.form.prices:
            return self.cost
        return np.concatenate([self.form.cost_of(sample), self.cost[self.given]])

    @cached_property
    def system(self) -> sparse.csc_array:
        """The ``(rows, values)`` matrix with which the rows read ``system @ values = 0``."""
        slacks = -sparse.eye_array(len(self.rows), format="csc")
        return sparse.hstack([self.matrix.tocsc(), slacks], format="csc")


class Vertices(NamedTuple):
    """What a solver claims to be optimal for some samples. Each field is ``(samples, values)``."""

    values: np.ndarray
    reduced: np.ndarray  # reduced costs; those of the rows are their duals
    basis: np.ndarray  # BASIC, AT_LOWER or AT_UPPER


class Optimal(NamedTuple):
    """A ``(values,)`` basis, a sample for which it is optimal, and the slopes of the cost there."""

    basis: np.ndarray
    sample: np.ndarray
    slopes: np.ndarray


def _compiled(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its pointers, indices and data. Unsigned indices compile best."""
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data
