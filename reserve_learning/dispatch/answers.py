"""The answers for a batch, as the solvers fill them in."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reserve_learning.dispatch.standard import StandardForm


class Prices(NamedTuple):
    """A dual solution. What it does not list is zero."""

    rows: np.ndarray
    duals: np.ndarray  # d cost / d bound, for each of the rows
    parameters: np.ndarray
    slopes: np.ndarray  # d cost / d parameter, for each of the parameters


class Answers:
    """The cost of each sample, with its gradient or its whole solution if they are wanted.

    Prices and shortfalls stay sparse: a network has many rows and directions, and few that bind.

    Attributes:
        cost: ``(samples,)``.
        gradient: ``(samples, parameters)``, or no rows if it is not wanted.
        variables: ``(samples, n)``, or no rows if the whole solution is not wanted.
    """

    def __init__(self, form: StandardForm, samples: int, *, gradient: bool, whole: bool) -> None:
        self.wants_gradient, self.wants_whole = gradient, whole
        self.cost = np.empty(samples)
        self.gradient = np.zeros((samples if gradient else 0, form.parameters))
        self.variables = np.empty((samples if whole else 0, form.variables))
        self._rows, self._conditions = form.matrix.shape[0], form.conditions
        self._prices: list[Prices] = []
        self._priced_by = np.empty(len(self.variables), dtype=np.intp)
        self._short: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def record(
        self,
        samples: np.ndarray,
        prices: Prices,
        variables: np.ndarray,
        short: np.ndarray,
        shortfall: np.ndarray,
    ) -> None:
        """Keep the whole solutions of ``(s,)`` samples that share their prices.

        ``variables`` is ``(s, n)``; ``shortfall`` is ``(s, len(short))``, for the parameters
        that ``short`` lists.
        """
        self.variables[samples] = variables
        self._priced_by[samples] = len(self._prices)
        self._prices.append(prices)
        if len(short):
            directions = np.tile(short - self._conditions, len(samples))
            self._short.append((shortfall.ravel().clip(0), samples.repeat(len(short)), directions))

    def shortfall(self) -> sparse.csr_array:
        """Return the ``(samples, m)`` margin that is not held."""
        shape = (len(self.cost), self.gradient.shape[1] - self._conditions)
        if not self._short:
            return sparse.csr_array(shape)
        values, samples, directions = map(np.concatenate, zip(*self._short, strict=True))
        return sparse.csr_array((values, (samples, directions)), shape)

    def duals(self) -> sparse.csr_array:
        """Return the ``(samples, rows)`` change in cost for each unit of a row's bound."""
        return self._spread([(each.rows, each.duals) for each in self._prices], self._rows)

    def slopes(self) -> sparse.csr_array:
        """Return the ``(samples, parameters)`` change in cost for each unit of a parameter."""
        entries = [(each.parameters, each.slopes) for each in self._prices]
        return self._spread(entries, self.gradient.shape[1])

    def _spread(self, entries: list[tuple[np.ndarray, np.ndarray]], width: int) -> sparse.csr_array:
        if not entries:
            return sparse.csr_array((0, width))
        places, values = zip(*entries, strict=True)
        starts = np.cumsum([0, *map(len, places)])
        distinct = (np.concatenate(values), np.concatenate(places), starts)
        return sparse.csr_array(distinct, (len(entries), width))[self._priced_by]
