"""The answers for a batch, as the solvers fill them in."""

import numpy as np
from scipy import sparse

from reserve_learning.layer.standard import StandardForm
from reserve_learning.layer.working import Optimum, WorkingProgram


class SparseTable:
    """A ``(samples, width)`` matrix that is filled block by block, and keeps no zeros."""

    def __init__(self, samples: int, width: int) -> None:
        self._shape = (samples, width)
        self._blocks = [(np.empty(0), np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp))]

    def put(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Set the ``(len(rows), len(columns))`` values."""
        down, across = values.nonzero()
        self._blocks.append((values[down, across], rows[down], columns[across]))

    def matrix(self) -> sparse.csr_array:
        values, rows, columns = map(np.concatenate, zip(*self._blocks, strict=True))
        return sparse.csr_array((values, (rows, columns)), self._shape)


class Answers:
    """The cost of each sample, with its gradient or its whole solution if they are wanted.

    Prices and shortfalls stay sparse: a network has many rows and directions, and few that bind.

    Attributes:
        cost: ``(samples,)``.
        gradient: ``(samples, parameters)``, or no rows if it is not wanted.
        variables: ``(samples, n)``, or no rows if the whole solution is not wanted.
        duals: ``(samples, rows)``, the change in cost for each unit of a row's bound.
        margin_prices: ``(samples, m)``, the change in cost for each unit of margin.
        shortfall: ``(samples, m)``, the margin that is not held.
    """

    def __init__(self, form: StandardForm, samples: int, *, gradient: bool, whole: bool) -> None:
        self.cost = np.empty(samples)
        self.gradient = np.zeros((samples if gradient else 0, form.parameters))
        self.variables = np.empty((samples if whole else 0, form.variables))
        if whole:
            self.duals = SparseTable(samples, form.matrix.shape[0])
            self.margin_prices = SparseTable(samples, form.parameters - form.conditions)
            self.shortfall = SparseTable(samples, form.parameters - form.conditions)

    def record(
        self, at: np.ndarray, given: np.ndarray, working: WorkingProgram, optimum: Optimum
    ) -> None:
        """Keep the optimum of the samples ``at``, whose working parameters are ``given``."""
        self.cost[at] = optimum.cost
        if len(self.gradient):
            self.gradient[at[:, None], working.parameters] = optimum.slopes
        if len(self.variables):
            k = working.form.conditions  # the conditions come first among the parameters
            directions = working.parameters[k:] - k
            missing = np.atleast_2d(given - optimum.held)
            self.variables[at] = optimum.variables
            self.duals.put(at, working.rows, np.atleast_2d(optimum.duals))
            self.margin_prices.put(at, directions, np.atleast_2d(optimum.slopes)[:, k:])
            self.shortfall.put(at, directions, missing[:, k:].clip(0))
