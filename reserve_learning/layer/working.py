"""The part of a program that the solvers hold, and the test that an answer to it is optimal."""

from typing import NamedTuple

import numpy as np

from reserve_learning.layer.standard import StandardForm

# Where a value stands in a basis. One that cannot move counts as at its upper bound.
BASIC, AT_LOWER, AT_UPPER = 0, 1, -1

LAZY_TOLERANCE = 1e-8  # a lazy row counts as violated beyond this
DUAL_TOLERANCE = 1e-7
GAP_TOLERANCE = 1e-9


class Optimum(NamedTuple):
    """An answer to a working program, and how far it is from proven.

    For several samples, each field has a leading axis.
    """

    cost: np.ndarray
    variables: np.ndarray  # (n,)
    held: np.ndarray  # for each working parameter
    slopes: np.ndarray  # d cost / d parameter, for each working parameter
    duals: np.ndarray  # d cost / d bound, for each working row
    violation: np.ndarray  # of the worst row or bound, scaled down where numbers are large
    gap: np.ndarray  # relative; infinite if the duals are infeasible

    def proven(self, tolerance: float) -> np.ndarray:
        """Whether the answer is feasible to within ``tolerance``, and optimal."""
        return (self.violation <= tolerance) & (self.gap <= GAP_TOLERANCE)


class WorkingProgram:
    """Some rows of a standard form, with the columns that they use.

    A margin that none of these rows keeps is held in full and has no price. *Values* are the
    columns followed by the rows' activities; ``lower`` and ``upper`` bound them, and are zero
    where a sample sets the bound.

    Attributes:
        rows: The rows of the standard form, in the order in which they entered.
        parameters: The parameters that have a column, in the order in which they entered.
        floor: For each of those, 0 for a margin and infinity for a condition. The lower bound of
            its column is ``minimum(parameter, floor)``.
        places: For each value, its place among the columns and rows of the standard form.
    """

    def __init__(self, form: StandardForm, rows: np.ndarray, parameters: np.ndarray) -> None:
        program, n = form.program, form.variables
        robust = rows[rows >= len(program.lower)] - len(program.lower)
        kept = form.conditions + program.robust_direction[robust]
        self.form, self.rows = form, rows
        self.parameters = np.concatenate([parameters, np.setdiff1d(kept, parameters)])
        self.floor = np.where(self.parameters < form.conditions, np.inf, 0.0)
        self.waiting = np.ones(len(form.lazy), dtype=bool)
        self.waiting[rows] = False
        self.complete = len(rows) == len(form.lazy)
        slack = np.where(self.waiting, LAZY_TOLERANCE, np.inf)
        self._lazy_lower, self._lazy_upper = form.row_lower - slack, form.row_upper + slack

        columns = np.concatenate([np.arange(n), n + self.parameters])
        self.matrix = form.matrix[rows][:, columns]
        self.transpose = self.matrix.T.tocsr()
        self.cost = form.cost[columns]
        self.given = slice(n, len(columns))  # where the parameters' columns are
        unset = np.zeros(len(self.parameters))
        self.lower = np.concatenate([program.bounds[0], unset, form.row_lower[rows]])
        self.upper = np.concatenate([program.bounds[1], unset, form.row_upper[rows]])
        self.places = np.concatenate([columns, form.matrix.shape[1] + rows])
        self.movable = (self.lower < self.upper) & (
            np.isfinite(self.lower) | np.isfinite(self.upper)
        )
        self.movable[self.given] = self.floor == 0

        # Tolerances widen for a row or column of large coefficients, as its rounding error does.
        largest = np.abs(program.cost).max() or 1.0
        self.dual_tolerance = max(DUAL_TOLERANCE * min(1, largest), 1e-13 * program.shortage_cost)
        sizes = abs(self.matrix)
        column_scale, row_scale = (np.maximum(1, sizes.sum(axis=at) / 100) for at in (0, 1))
        self._weights = np.concatenate([np.ones(len(columns)), 1 / row_scale])
        self._negligible = self.dual_tolerance * np.concatenate([column_scale, np.ones(len(rows))])

    def with_rows(self, rows: np.ndarray) -> "WorkingProgram":
        """Return a larger program, in which this one's rows and columns keep their places."""
        return WorkingProgram(self.form, np.concatenate([self.rows, rows]), self.parameters)

    def appraise(self, given: np.ndarray, columns: np.ndarray, duals: np.ndarray) -> Optimum:
        """Price an answer, and measure its violation and gap from the program's own data.

        ``given`` holds the working parameters. All three arrays may have a leading sample axis.
        """
        program, there = self.form.program, (..., self.given)
        variables, held = columns[..., : self.given.start], columns[there]
        values = np.concatenate([columns.T, self.matrix @ columns.T]).T
        over, under = values - self.upper, self.lower - values
        over[there] -= given
        under[there] += np.minimum(given, self.floor)
        worst = np.maximum(over, under, out=values)
        worst *= self._weights
        sizes = np.abs(variables)
        violation = worst.max(axis=-1) / (1 + 1e-3 * sizes.max(axis=-1))

        # Each multiplier claims the bound that its sign points to. The gap is the sum of
        # multiplier times distance, so a claim on an infinite bound makes it infinite.
        charged = (self.transpose @ duals.T).T
        multipliers = np.concatenate([(self.cost - charged).T, duals.T]).T
        distance = np.where(multipliers > 0, under, over)
        np.abs(multipliers, out=multipliers)
        distance = np.where(multipliers <= self._negligible, 0.0, distance)
        gap = -np.einsum("...i,...i->...", multipliers, distance) / (1 + sizes @ abs(program.cost))

        # One more unit of margin is either held or paid for as shortage, whichever is cheaper.
        # Below zero it can only be held, and so can a condition.
        slopes = 0.0 - charged[there]
        np.minimum(slopes, program.shortage_cost, out=slopes, where=given >= self.floor)
        shortage = program.shortage_cost * (given - held).sum(axis=-1)
        cost = variables @ program.cost + program.constant + shortage
        return Optimum(cost, variables, held, slopes, duals, violation, gap)

    def lazy_excess(self, samples: np.ndarray, optimum: Optimum) -> np.ndarray:
        """Return ``(..., rows of the standard form)``: positive where a waiting row is violated."""
        form = self.form
        point = np.empty((form.matrix.shape[1], *samples.shape[:-1]))
        point[: form.variables], point[form.variables :] = optimum.variables.T, samples.T
        point[form.variables + self.parameters] = optimum.held.T
        activity = np.ascontiguousarray((form.matrix @ point).T)
        return np.maximum(activity - self._lazy_upper, self._lazy_lower - activity)
