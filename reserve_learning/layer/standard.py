"""A robust program, restated so that a sample moves only the bounds and costs of columns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from reserve_learning.layer.program import RobustProgram

# Where a value stands in a basis. One that cannot move counts as at its upper bound.
BASIC, AT_LOWER, AT_UPPER = 0, 1, -1

MOST_SUBSTITUTED = 2**23  # entries of the inverse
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
        self.pricing = sparse.csr_array(program.price_matrix if priced else (len(own), 0))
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

    @cached_property
    def substitution(self) -> "Substitution":
        return Substitution(self.without_lazy_rows)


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
    def checked(self) -> tuple[tuple, ...]:
        """All that an answer is checked against, as the compiled check takes it."""
        form, program = self.form, self.form.program
        return (
            (*form.compiled_matrix, form.row_lower, form.row_upper),
            form.compiled_pricing,
            (self.cost, self.lower, self.upper, self.weights, self.dual_scale),
            (self.rows, self.waiting, self.places, self.floor, form.parameters),
            (program.constant, program.shortage_cost, form.largest_cost, form.least_dual_tolerance),
        )

    @cached_property
    def system(self) -> sparse.csc_array:
        """The ``(rows, values)`` matrix with which the rows read ``system @ values = 0``."""
        slacks = -sparse.eye_array(len(self.rows), format="csc")
        return sparse.hstack([self.matrix.tocsc(), slacks], format="csc")


class Substitution:
    """Free variables that cost nothing, solved for from the equalities that define them.

    On a network these are the angles, and what is left are shift factors. A pivot then no longer
    moves every angle and every node's price. So that all keeps its place, the variables stay as
    empty columns and the equalities as empty rows.

    Attributes:
        rows, columns: Their places in any working program of the form.
    """

    def __init__(self, working: WorkingProgram) -> None:
        form, width = working.form, len(working.cost)
        lower, upper = form.program.bounds
        free = np.isinf(lower) & np.isinf(upper) & (form.cost[: form.variables] == 0)
        free &= np.diff(form.pricing.indptr) == 0
        if form.program.integer is not None:
            free &= ~form.program.integer
        equal = np.flatnonzero(working.lower[width:] == working.upper[width:])
        rows, columns, self._inverse = _inverse(working.matrix[equal][:, np.flatnonzero(free)])
        self.rows, self.columns = equal[rows], np.flatnonzero(free)[columns]
        self._width = form.variables + form.conditions  # no equality keeps a margin
        self._equalities = working.matrix[self.rows][:, : self._width]
        self._bounds = working.lower[width + self.rows]

    def restated(self, working: WorkingProgram, first: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """The rows from ``first`` on without those variables, and their bounds."""
        rows, width = working.matrix[first:], len(working.cost)
        kept = ~np.isin(first + np.arange(rows.shape[0]), self.rows)
        rows = sparse.diags_array(kept.astype(float)) @ rows
        weights = rows[:, self.columns] @ self._inverse
        taken, moved = weights @ self._equalities, weights @ self._bounds
        taken.resize(rows.shape)
        rows = sparse.csr_array(rows - taken)
        rows.data[np.isin(rows.indices, self.columns)] = 0.0
        rows.eliminate_zeros()
        lower = np.where(kept, working.lower[width + first :] - moved, -np.inf)
        return rows, lower, np.where(kept, working.upper[width + first :] - moved, np.inf)

    def complete(self, working: WorkingProgram, columns: np.ndarray, duals: np.ndarray) -> None:
        """Fill in the values of those variables, and the duals of their equalities."""
        rest = self._bounds - self._equalities @ columns[: self._width]
        columns[self.columns] = self._inverse @ rest
        duals[self.rows] = -(duals @ working.matrix)[self.columns] @ self._inverse


def _inverse(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The rows and the columns of a well-conditioned square part, and its inverse."""
    from scipy.linalg import qr
    from scipy.sparse.csgraph import connected_components

    graph = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    count, parts = connected_components(graph, directed=False)
    of_row, of_column = parts[: matrix.shape[0]], parts[matrix.shape[0] :]
    sizes = np.bincount(of_row, minlength=count) * np.bincount(of_column, minlength=count)
    found: list[tuple] = [(np.arange(0), np.arange(0), np.empty((0, 0)))]
    known: dict[tuple, tuple] = {}  # the intervals of a block repeat one another
    for part in np.flatnonzero(sizes) if sizes.sum() <= MOST_SUBSTITUTED else ():
        rows, columns = np.flatnonzero(of_row == part), np.flatnonzero(of_column == part)
        own = matrix[rows][:, columns].toarray()
        if (key := (own.shape, own.tobytes())) not in known:
            triangle, across = qr(own, mode="r", pivoting=True)
            rank = np.count_nonzero(abs(triangle.diagonal()) > 1e-6 * abs(triangle[0, 0]))
            down = qr(own[:, across[:rank]].T, mode="r", pivoting=True)[1][:rank]
            known[key] = down, across[:rank], np.linalg.inv(own[down][:, across[:rank]])
        down, across, inverse = known[key]
        found.append((rows[down], columns[across], inverse))
    all_rows, all_columns, inverses = zip(*found, strict=True)
    whole = sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, inverses))))
    return np.concatenate(all_rows), np.concatenate(all_columns), whole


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
