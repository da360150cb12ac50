"""Known optimal bases, and the proof that one of them is optimal for a new sample.

A sample moves only bounds, so the duals of an optimal basis stay feasible for every sample, and
give a plane that lies under the cost. The basis also gives a point that is affine in the sample
and costs exactly what the plane says. Wherever that point is feasible, it is therefore optimal.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from reserve_learning.dispatch.answers import Answers, Prices
from reserve_learning.dispatch.highs import Response, Vertex
from reserve_learning.dispatch.standard import StandardForm

MOST_BASES = 4096
MOST_BYTES = 64 * 2**20
MOST_TIES = 16  # bases that share the highest plane are tried in turn, up to this many
CHUNK = 2**16  # numbers in a working array, so that it stays in the processor's cache
TIE = 1e-11  # relative difference below which two planes count as equally high


@dataclass(frozen=True, slots=True)
class Basis:
    """An optimal basis, as the point ``sample[moving] @ response + offset``.

    The point lists the variables, then what is held of the ``short`` margins.
    """

    moving: np.ndarray
    short: np.ndarray
    response: np.ndarray
    offset: np.ndarray
    tolerance: float
    prices: Prices

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self.moving, self.response, self.offset, *self.prices))


class BasisCache:
    """A bounded store of optimal bases. The least recently useful ones leave first.

    Attributes:
        work: An estimate of the microseconds spent so far. It is counted and never timed, so that
            decisions which rest on it are the same in every run.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.bases: list[Basis] = []
        self.work = 0.0
        self._bytes = 0
        self._clock = 0
        self._priced = np.empty(0, dtype=np.intp)  # the parameters in which some plane slopes
        self._planes = np.zeros((16, 1))  # for each basis the intercept, then those slopes
        self._tolerances = np.zeros(MOST_BASES)
        self._last_used = np.zeros(MOST_BASES, dtype=np.int64)
        self._sides, self._limits = form.inequalities

    def serve(self, samples: np.ndarray, at: np.ndarray, answers: Answers) -> np.ndarray:
        """Answer what can be proved of ``samples[at]``, and return a mask of those answered.

        For the others, ``answers.cost`` is left at the highest plane.
        """
        count = len(self.bases)
        planes, coordinates = self._planes[:count].T, self._coordinates(samples, at)
        best, step = np.empty(len(at), dtype=np.intp), max(8, CHUNK // count)
        for start in range(0, len(at), step):
            part = slice(start, start + step)
            (coordinates[part] @ planes).argmax(axis=1, out=best[part])
        top = np.einsum("ij,ij->i", coordinates, self._planes[best])
        answers.cost[at] = top
        self.work += 15 + len(at) * count * (10 + len(planes)) * 5e-5
        served = self._certify(samples, at, best, answers)
        if served.all():
            return served

        # Where the optimum is not unique, several bases share one plane and split its region.
        failed = np.flatnonzero(~served)
        self.work += 15 + len(failed) * count * (30 + len(planes)) * 5e-5
        for start in range(0, len(failed), 8 * step):
            rest = failed[start : start + 8 * step]
            tied = coordinates[rest] @ planes >= _just_below(top[rest])[:, None]
            tied[np.arange(len(rest)), best[rest]] = False
            for _ in range(MOST_TIES):
                going = tied.any(axis=1) & ~served[rest]
                if not going.any():
                    break
                rest, tied = rest[going], tied[going]
                choice = (tied * self._last_used[:count]).argmax(axis=1)
                tied[np.arange(len(rest)), choice] = False
                served[rest] = self._certify(samples, at[rest], choice, answers)
                self.work += 15 + tied.size * 2e-3
        return served

    def serve_from_newest(
        self, samples: np.ndarray, at: np.ndarray, answers: Answers
    ) -> np.ndarray:
        """Offer the newest basis to samples that :meth:`serve` could not answer."""
        newest = len(self.bases) - 1
        height = self._coordinates(samples, at) @ self._planes[newest]
        served = height >= _just_below(answers.cost[at])
        self.work += 12 + len(at) * len(self._priced) * 3e-3
        if served.any():
            at = at[served]
            answers.cost[at] = height[served]
            served[served.copy()] = self._certify(samples, at, np.full(len(at), newest), answers)
        return served

    def learn(self, sample: np.ndarray, vertex: Vertex, response: Response) -> bool:
        """Keep the basis of a vertex, unless it is too large or too inexact."""
        form, program, prices = self.form, self.form.program, vertex.prices
        shortage_cost = program.shortage_cost
        moving, short = prices.parameters[response.moving], prices.parameters[response.short]
        self.work += 45 + form.matrix.nnz * 3e-3 + response.matrix.size * 2e-3

        # The plane must be what the moving point costs: then no sample can have a duality gap.
        unit_costs = np.concatenate([program.cost, np.full(len(short), -shortage_cost)])
        slopes = np.zeros(len(prices.slopes))
        slopes[response.moving] = response.matrix @ unit_costs
        slopes[response.short] = shortage_cost
        if np.abs(slopes - prices.slopes).max(initial=0) > 1e-10 * shortage_cost:
            return False
        slopes[prices.slopes == 0] = 0.0  # rounding must not make a free margin look priced

        point = np.concatenate([vertex.variables, vertex.held[response.short]])
        offset = point - sample[moving] @ response.matrix
        tolerance = 1e-10 + 1e-12 * np.abs(vertex.variables).max()
        basis = Basis(moving, short, response.matrix, offset, tolerance, prices)
        if basis.nbytes > MOST_BYTES // 4:
            return False

        sloping = np.flatnonzero(slopes)
        columns = self._plane_columns(prices.parameters[sloping])
        while self.bases and (
            len(self.bases) == MOST_BASES
            or self._bytes + basis.nbytes + self._planes.nbytes > MOST_BYTES
        ):
            self._forget_half()
            columns = self._plane_columns(prices.parameters[sloping])
        index = len(self.bases)
        if index == len(self._planes):
            self._planes = np.concatenate([self._planes, np.zeros_like(self._planes)])
        self._planes[index, 0] = program.constant + unit_costs @ offset
        self._planes[index, columns] = slopes[sloping]
        self._tolerances[index] = tolerance
        self._last_used[index] = self._clock = self._clock + 1
        self._bytes += basis.nbytes
        self.bases.append(basis)
        return True

    def _coordinates(self, samples: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Return ``(len(at), 1 + priced)``: a one, then the parameters that the planes read."""
        coordinates = np.ones((len(at), 1 + len(self._priced)))
        coordinates[:, 1:] = samples[at[:, None], self._priced]
        return coordinates

    def _certify(
        self, samples: np.ndarray, at: np.ndarray, choice: np.ndarray, answers: Answers
    ) -> np.ndarray:
        """Test one basis for each of ``samples[at]`` on every constraint, lazy ones included."""
        order = choice.argsort(kind="stable")
        served = np.empty(len(at), dtype=bool)
        step = max(4, CHUNK // len(self._limits))
        for start in range(0, len(at), step):
            part = order[start : start + step]
            served[part] = self._certify_sorted(samples, at[part], choice[part], answers)
        proved = choice[served]
        self._last_used[proved] = self._clock = self._clock + 1
        if answers.wants_gradient:
            answers.gradient[at[served, None], self._priced] = self._planes[proved, 1:]
        return served

    def _certify_sorted(
        self, samples: np.ndarray, at: np.ndarray, choice: np.ndarray, answers: Answers
    ) -> np.ndarray:
        n, given = self.form.variables, samples[at]
        points = np.empty((self._sides.shape[1], len(at)))
        points[n:] = given.T
        excess = np.zeros(len(at))
        starts = [0, *((choice[1:] != choice[:-1]).nonzero()[0] + 1).tolist(), len(at)]
        groups, chosen, products = [], choice.tolist(), 0
        for start, stop in pairwise(starts):
            basis, part = self.bases[chosen[start]], slice(start, stop)
            point = given[part].take(basis.moving, axis=1).dot(basis.response)
            point += basis.offset
            points[:n, part] = point.T[:n]
            if len(basis.short):
                held, margins = point[:, n:], given[part, basis.short]
                points[n + basis.short, part] = held.T
                excess[part] = np.maximum(held - margins, margins.clip(max=0) - held).max(axis=1)
            groups.append((basis, part))
            products += basis.response.size * (3 + stop - start)
        activity = self._sides @ points
        activity -= self._limits
        served = np.maximum(excess, activity.max(axis=0)) <= self._tolerances[choice]
        self.work += 30 + 5 * len(groups) + 2e-4 * products
        self.work += len(at) * (self._sides.nnz + len(points) + len(activity)) * 1.5e-3

        if answers.wants_whole:
            for basis, part in groups:
                kept = part.start + np.flatnonzero(served[part])
                rows = n + basis.short[:, None]
                shortfall = given[kept[:, None], basis.short] - points[rows, kept].T
                answers.record(at[kept], basis.prices, points[:n, kept].T, basis.short, shortfall)
        return served

    def _plane_columns(self, parameters: np.ndarray) -> np.ndarray:
        """Find the parameters' columns among the planes, and add those that are new."""
        column = np.zeros(self.form.parameters, dtype=np.intp)
        column[self._priced] = np.arange(1, 1 + len(self._priced))
        new = parameters[column[parameters] == 0]
        if len(new):
            column[new] = 1 + len(self._priced) + np.arange(len(new))
            self._priced = np.concatenate([self._priced, new])
            self._planes = np.hstack([self._planes, np.zeros((len(self._planes), len(new)))])
        return column[parameters]

    def _forget_half(self) -> None:
        count = len(self.bases)
        kept = np.sort(self._last_used[:count].argsort(kind="stable")[(count + 1) // 2 :])
        self.bases = [self.bases[index] for index in kept]
        self._bytes = sum(basis.nbytes for basis in self.bases)
        self._tolerances[: len(kept)] = self._tolerances[kept]
        self._last_used[: len(kept)] = self._last_used[kept]
        planes = self._planes[kept]
        sloping = planes[:, 1:].any(axis=0)
        self._priced = self._priced[sloping]
        self._planes = np.zeros((count, 1 + len(self._priced)))
        self._planes[: len(kept)] = planes[:, np.concatenate([[True], sloping])]


def _just_below(height: np.ndarray) -> np.ndarray:
    return height - TIE * (1 + np.abs(height))
