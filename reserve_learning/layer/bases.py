"""The optimal bases that a layer has met, factored and kept in bounded memory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from reserve_learning.layer.check import Verdict, check
from reserve_learning.layer.simplex import STRIDE, Bases, Workspace, pivot, pivot_at_prices
from reserve_learning.layer.standard import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    Optimal,
    Vertices,
    WorkingProgram,
)

MOST_BASES = 32
MOST_PIVOTS = 1000  # a sample that needs more is left to HiGHS, and so is one that cycles
MOST_ENTRIES = 2**20  # in the factors of all bases, in the cached lines, and in a sample's lines
TOLERANCE = 1e-9  # the violation above which an answer is left to HiGHS


class Factored(NamedTuple):
    """One basis of :class:`Bases`."""

    basis: np.ndarray
    values: np.ndarray
    reduced: np.ndarray
    intercept: float
    met: np.ndarray  # (2, parameters + prices), its sample and slopes, if the samples have prices
    taken: int  # how many of the steps are already in the values
    target: np.ndarray
    source: np.ndarray
    factor: np.ndarray


class KnownBases:
    """Some optimal bases of a working program. A new one replaces the oldest.

    Args:
        smaller: Those of the program before more rows entered, which are carried over.
    """

    def __init__(self, working: WorkingProgram, smaller: "KnownBases | None" = None) -> None:
        self.working, self._added = working, 0
        size = len(working.lower) + working.matrix.nnz
        self._slots = max(1, min(MOST_BASES, MOST_ENTRIES // (8 * size)))
        self._workspaces: dict[int, Workspace] = {}
        form = working.form
        self._program = (
            working.parameters.astype(np.uint32),
            working.floor,
            working.movable.astype(np.int8),
            working.given.start,
            1e-4 * form.dual_tolerance(form.largest_cost),  # closer reduced costs tie
        )
        pricing = (form.parameters, working.cost, *form.compiled_pricing, form.least_dual_tolerance)
        self._pricing = pricing if form.prices else None
        self._known: list[Factored] = []
        if smaller:
            self._known = _extend(smaller._known[: self._slots], smaller.working, working)

    def __len__(self) -> int:
        return len(self._known)

    def add(self, optimal: Optimal) -> None:
        """Keep a basis, unless it is singular or its factors too large."""
        slot = len(self) if len(self) < self._slots else self._added % self._slots
        others = sum(len(each.factor) for at, each in enumerate(self._known) if at != slot)
        if factored := _factor(self.working, optimal, MOST_ENTRIES - others):
            self._known[slot : slot + 1] = [factored]
            self._added += 1
            vars(self).pop("_bases", None)
            for work in self._workspaces.values():
                work.spans[slot] = 0

    def solve(self, samples: np.ndarray, thread: int) -> tuple[Vertices, Verdict, np.ndarray]:
        """Answer some samples, judge the answers, and count the pivots of each."""
        if thread not in self._workspaces:
            self._workspaces[thread] = self._workspace()
        shape = (len(samples), len(self.working.lower))
        found = np.empty(shape), np.empty(shape), np.empty(shape, np.int8)
        pivots, work = np.empty(len(samples), np.int64), self._workspaces[thread]
        run = pivot if self._pricing is None else pivot_at_prices
        run(self._program, self._pricing, tuple(self._bases), tuple(work), samples, found, pivots)
        return Vertices(*found), check(self.working, samples, *found[:2], TOLERANCE), pivots

    @cached_property
    def _bases(self) -> Bases:
        working, fields = self.working, list(zip(*self._known, strict=True))
        basis, values, reduced, intercept, met, taken = map(np.array, fields[:6])
        target, source, factor = map(np.concatenate, fields[6:])
        slopes = reduced[:, working.given] * (basis[:, working.given] == AT_UPPER)
        if working.form.prices:
            intercept, slopes = _nearness(working, met[:, 0], met[:, 1])
        bounds = np.cumsum([0, *map(len, fields[-1])])
        can_enter = (basis != BASIC) & working.movable
        return Bases(
            np.array([~working.movable, np.isinf(working.lower) & np.isinf(working.upper)]),
            basis,
            (basis == BASIC).nonzero()[1].astype(np.uint32).reshape(len(basis), len(working.rows)),
            np.argsort(~can_enter, axis=1, kind="stable").astype(np.uint32),
            can_enter.sum(axis=1),
            values,
            reduced,
            np.vstack([intercept, slopes.T]).copy(),
            np.column_stack([bounds[:-1], bounds[:-1] + taken, bounds[1:]]).astype(np.uint32),
            target.astype(np.uint32),
            source.astype(np.uint32),
            factor,
        )

    def _workspace(self) -> Workspace:
        values = len(self.working.lower)
        pivots, columns = min(MOST_PIVOTS, 2 * values), len(self.working.cost) + STRIDE
        cached = 2 + STRIDE + values + min(MOST_ENTRIES, self._slots * values**2)
        entries = 4 + 2 * values + min(MOST_ENTRIES, pivots * values)
        work = Workspace(
            spans=np.zeros((self._slots, values, 3), np.uint32),
            cached_index=np.empty(cached, np.uint32),
            cached_value=np.empty(cached),
            subjects=np.empty((pivots, 2), np.uint32),
            swapped=np.empty(pivots, np.int64),
            rows=np.empty(min(4 * MOST_ENTRIES, pivots * columns)),
            starts=np.ones(pivots + 1, np.uint32),
            indices=np.empty(entries, np.uint32),
            value=np.empty(entries),
            past=np.zeros(1, np.int64),
            latest=np.zeros(values, np.int64),
            earlier=np.empty(entries, np.int64),
            seated=np.empty(columns, np.uint32),
            way=np.empty(columns),
            price=np.empty(columns),
            true_price=np.empty(columns),
            dense=np.zeros(values),
            lower=self.working.lower.copy(),
            upper=self.working.upper.copy(),
            infeasible=np.empty(values + 1, np.uint32),
            listed=np.zeros(values, bool),
            heights=np.empty(self._slots),
        )
        work.cached_index[0] = 0
        return work


def _nearness(
    working: WorkingProgram, samples: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Planes of which the highest is that of the nearest known sample, where there are prices.

    The cost is convex in the bounds and concave in the prices. Distance is measured by that
    curvature, which the change in slope between the known samples shows.
    """
    form = working.form
    own = np.concatenate([working.parameters, form.parameters + np.arange(form.prices)])
    tilts = (slopes - slopes.mean(axis=0))[:, own] * np.where(own < form.parameters, 1, -1)
    halfway = (samples + samples.mean(axis=0))[:, own] / 2
    return -(tilts * halfway).sum(axis=1), tilts


def _factor(working: WorkingProgram, optimal: Optimal, room: int) -> Factored | None:
    """Factor a basis into at most ``room`` steps, if that can be done."""
    basis = optimal.basis.copy()
    system, basic = working.system, np.flatnonzero(basis == BASIC)
    if system.nnz > room:
        return None
    try:
        factors = splu(system[:, basic], relax=1, panel_size=1)
    except RuntimeError:  # singular
        return None
    if system.nnz + factors.nnz > room:
        return None
    cost = np.concatenate([working.cost, np.zeros(len(basic))])
    rows, columns = system.indices, _owners(system.indptr)
    duals = factors.solve(cost[basic], "T")
    reduced = cost - np.bincount(columns, system.data * duals[rows], len(cost))
    reduced[basic] = 0.0
    resting = np.where(basis == AT_LOWER, working.lower, working.upper)
    resting[(basis == BASIC) | np.isinf(resting)] = 0.0

    # Row and column i of the factors belong to the basic value owner[i]. With the diagonal of U
    # divided out, the steps are: the nonbasic columns, those of parameters last; then L; then U.
    owner, low, up = basic[np.argsort(factors.perm_c)], factors.L, factors.U
    low_columns, up_columns = _owners(low.indptr), _owners(up.indptr)
    diagonal = up.data[up.indices == up_columns]
    is_given = (columns >= working.given.start) & (columns < working.given.stop)
    nonbasic = basis[columns] != BASIC
    fixed = np.flatnonzero(nonbasic & ~is_given)
    outside = np.concatenate([fixed, np.flatnonzero(nonbasic & is_given)])
    below = np.flatnonzero(low.indices > low_columns)
    above = np.flatnonzero(up.indices < up_columns)[::-1]
    into = np.concatenate([factors.perm_r[rows[outside]], low.indices[below], up.indices[above]])
    source = np.concatenate([columns[outside], owner[low_columns[below]], owner[up_columns[above]]])
    scaled = low.data[below] * diagonal[low_columns[below]]
    factor = -np.concatenate([system.data[outside], scaled, up.data[above]]) / diagonal[into]
    target, taken = owner[into], len(fixed)
    pushed = np.bincount(target[:taken], factor[:taken] * resting[source[:taken]], len(resting))
    intercept = (reduced * resting).sum()
    met = np.array(optimal[1:] if working.form.prices else ())
    return Factored(basis, resting + pushed, reduced, intercept, met, taken, target, source, factor)


def _extend(known: list[Factored], old: WorkingProgram, new: WorkingProgram) -> list[Factored]:
    """Carry bases over to a larger program. New rows are basic, and new margins held in full."""
    width, added = len(old.cost), new.matrix[len(old.rows) :]
    moved = np.r_[:width, len(new.cost) : len(new.cost) + len(old.rows)]
    rows = len(new.cost) + len(old.rows) + _owners(added.indptr)
    blank = np.repeat(np.array([AT_UPPER, BASIC], np.int8), [len(new.cost), len(new.rows)])
    cost, extended = np.concatenate([new.cost, np.zeros(len(new.rows))]), []
    for each in known:
        basis, values, reduced = blank.copy(), np.zeros(len(blank)), cost.copy()
        basis[moved], values[moved], reduced[moved] = each[:3]
        target = np.concatenate([moved[each.target], rows])
        source = np.concatenate([moved[each.source], added.indices])
        factor = np.concatenate([each.factor, added.data])
        extended.append(Factored(basis, values, reduced, *each[3:6], target, source, factor))
    return extended


def _owners(pointers: np.ndarray) -> np.ndarray:
    """The column of each entry of a matrix that is stored by columns, or the row if by rows."""
    return np.arange(len(pointers) - 1).repeat(pointers[1:] - pointers[:-1])
