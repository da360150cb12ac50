"""The optimal bases that a layer has met, factored and kept in bounded memory."""

import numpy as np
from scipy.sparse.linalg import splu

from reserve_learning.layer.simplex import Bases, Workspace, pivot
from reserve_learning.layer.standard import AT_LOWER, AT_UPPER, BASIC, Vertices, WorkingProgram

MOST_BASES = 16
MOST_PIVOTS = 250  # a sample that needs more is left to HiGHS, and so is one that cycles
MOST_ENTRIES = 2**20  # in the factors of all bases, in the cached lines, and in a sample's lines


class KnownBases:
    """Some dual feasible bases of one working program. A new one replaces the oldest.

    Attributes:
        count: How many bases are known.
    """

    def __init__(self, working: WorkingProgram) -> None:
        self.working, self.count, self._added = working, 0, 0
        values, parameters = len(working.lower), len(working.parameters)
        slots = max(1, min(MOST_BASES, MOST_ENTRIES // (8 * (values + working.matrix.nnz))))
        self._steps = [(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0))] * slots
        self._bases = Bases(
            np.array([~working.movable, np.isinf(working.lower) & np.isinf(working.upper)]),
            np.zeros((slots, values), np.int8),
            np.zeros((slots, len(working.rows)), np.uint32),
            np.zeros((slots, values)),
            np.zeros((slots, values)),
            np.zeros((1 + parameters, slots)),
            np.zeros((slots, 3), np.uint32),
            *self._steps[0],
        )
        self._bases.planes[0] = -np.inf
        self._workspaces: dict[int, Workspace] = {}
        self._program = (
            working.parameters.astype(np.uint32),
            working.floor,
            working.movable.astype(np.int8),
            working.given.start,
            1e-4 * working.dual_tolerance,  # reduced costs that are closer than this tie
        )

    def solve(self, samples: np.ndarray, thread: int) -> tuple[Vertices, np.ndarray]:
        """Return unproven optima for ``(s, parameters)`` samples, and the pivots that each took."""
        if thread not in self._workspaces:
            self._workspaces[thread] = self._workspace()
        shape = (len(samples), len(self.working.lower))
        found = np.empty(shape), np.empty(shape), np.empty(shape, np.int8)
        pivots, work = np.empty(len(samples), np.int64), self._workspaces[thread]
        pivot(self._program, tuple(self._bases), tuple(work), samples, found, pivots)
        return Vertices(*found), pivots

    def add(self, basis: np.ndarray) -> None:
        """Keep a ``(values,)`` optimal basis, unless it is singular or its factors too large."""
        working, bases, slot = self.working, self._bases, self._added % len(self._steps)
        system, basic = working.system, np.flatnonzero(basis == BASIC)
        if system.nnz > MOST_ENTRIES:
            return
        try:
            factors = splu(system[:, basic], relax=1, panel_size=1)
        except RuntimeError:
            return
        others = sum(len(steps[0]) for steps in self._steps) - len(self._steps[slot][0])
        if others + system.nnz + factors.nnz > MOST_ENTRIES:
            return
        cost = np.concatenate([working.cost, np.zeros(len(basic))])
        rows, columns = system.indices, _columns(system.indptr)
        duals = factors.solve(cost[basic], "T")
        reduced = cost - np.bincount(columns, system.data * duals[rows], len(cost))
        reduced[basic] = 0.0
        values = np.where(basis == AT_LOWER, working.lower, working.upper)
        values[(basis == BASIC) | np.isinf(values)] = 0.0
        bases.planes[0, slot] = reduced @ values
        bases.planes[1:, slot] = (reduced * (basis == AT_UPPER))[working.given]

        # Row i of the factors belongs to the basic value owner[i]. With the diagonal of U divided
        # out, the steps are: the nonbasic columns, those of parameters last; then L; then U.
        owner, low, up = basic[np.argsort(factors.perm_c)], factors.L, factors.U
        low_columns, up_columns = _columns(low.indptr), _columns(up.indptr)
        diagonal = up.data[up.indices == up_columns]
        is_given = (columns >= working.given.start) & (columns < working.given.stop)
        resting = basis[columns] != BASIC
        fixed = np.flatnonzero(resting & ~is_given)
        entries = np.concatenate([fixed, np.flatnonzero(resting & is_given)])
        below = np.flatnonzero(low.indices > low_columns)
        above = np.flatnonzero(up.indices < up_columns)[::-1]
        into = np.concatenate(
            [factors.perm_r[rows[entries]], low.indices[below], up.indices[above]]
        )
        source = np.concatenate(
            [columns[entries], owner[low_columns[below]], owner[up_columns[above]]]
        )
        scaled = low.data[below] * diagonal[low_columns[below]]
        factor = -np.concatenate([system.data[entries], scaled, up.data[above]]) / diagonal[into]
        target, taken = owner[into], len(fixed)
        values += np.bincount(target[:taken], factor[:taken] * values[source[:taken]], len(values))

        bases.basis[slot], bases.basic[slot] = basis, basic
        bases.values[slot], bases.reduced[slot] = values, reduced
        self._steps[slot] = (target.astype(np.uint32), source.astype(np.uint32), factor)
        sizes = np.array([len(steps[0]) for steps in self._steps])
        skipped = bases.steps[:, 1] - bases.steps[:, 0]
        skipped[slot], firsts = taken, sizes.cumsum() - sizes
        bases.steps.T[:] = firsts, firsts + skipped, firsts + sizes
        self._bases = Bases(*bases[:-3], *map(np.concatenate, zip(*self._steps, strict=True)))
        for work in self._workspaces.values():
            work.spans[slot] = 0
        self._added += 1
        self.count = min(self._added, len(self._steps))

    def _workspace(self) -> Workspace:
        slots, values = self._bases.basis.shape
        cached = 2 + values + min(MOST_ENTRIES, slots * values**2)
        entries = 4 + 2 * values + min(MOST_ENTRIES // 4, 2 * MOST_PIVOTS * values)
        work = Workspace(
            spans=np.zeros((slots, values, 3), np.uint32),
            cached_index=np.empty(cached, np.uint32),
            cached_value=np.empty(cached),
            starts=np.ones(2 * MOST_PIVOTS + 2, np.uint32),
            subjects=np.empty(2 * MOST_PIVOTS, np.uint32),
            indices=np.empty(entries, np.uint32),
            value=np.empty(entries),
            partner=np.empty(entries, np.uint32),
            earlier=np.empty(entries, np.uint32),
            latest=np.zeros((2, values), np.uint32),
            dense=np.zeros(values),
            lower=self.working.lower.copy(),
            upper=self.working.upper.copy(),
            infeasible=np.empty(values + 1, np.uint32),
            listed=np.zeros(values, bool),
            heights=np.empty(slots),
        )
        work.cached_index[0] = 0
        return work


def _columns(pointers: np.ndarray) -> np.ndarray:
    """The column of each entry of a matrix that is stored by columns."""
    return np.arange(len(pointers) - 1).repeat(pointers[1:] - pointers[:-1])
