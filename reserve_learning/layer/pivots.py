"""Known bases of a core, and dual simplex pivots that take a whole batch on from them.

A sample moves only bounds, so every optimal basis stays dual feasible and gives a plane under the
cost. A sample starts from its highest plane. If that basis is primal feasible it is optimal;
otherwise the optimum is seldom more than a few pivots away.
"""

from typing import NamedTuple

import numpy as np

from reserve_learning.layer.core import Core, resting_values
from reserve_learning.layer.working import AT_LOWER, AT_UPPER, BASIC

CHUNK = 2**18  # numbers in the bases that are built together
FEASIBLE = 1e-9
SMALLEST_PIVOT = 1e-9


class Reached(NamedTuple):
    """Where the pivots took ``s`` samples."""

    values: np.ndarray  # (s, members)
    reduced: np.ndarray  # (s, members) reduced costs
    pivots: np.ndarray  # (s,)
    basic: np.ndarray  # (s, rows of the core) the members in the basis
    resting: np.ndarray  # (s, other changing members)
    side: np.ndarray  # for each of those, the way that it could move: 1, -1 or 0


class KnownBases:
    """A fixed number of slots for bases of one core. The least recently used is overwritten.

    Attributes:
        bases: ``(slots, members)``, the status of each member in each basis.
        last_used: ``(slots,)``; larger is more recent.
        count: How many slots are filled.
    """

    def __init__(self, core: Core, slots: int) -> None:
        self.core, self.count, self._clock = core, 0, 0
        rows, members = core.system.shape
        columns, given = core.changing - rows, len(core.parameters)
        self.bases = np.empty((slots, members), dtype=np.int8)
        self.last_used = np.zeros(slots, dtype=np.int64)
        self._basic = np.empty((slots, rows), dtype=np.intp)
        self._resting = np.empty((slots, columns), dtype=np.intp)
        self._tableau = np.empty((slots, rows, columns))  # d basic / d resting
        self._transposed = np.empty((slots, columns, rows))
        self._reduced = np.empty((slots, columns))
        self._side = np.empty((slots, columns))
        self._values = np.empty((slots, members))  # with the parameters at zero
        self._response = np.empty((slots, given, rows))  # d basic / d parameter
        self._slopes = np.empty((slots, given))
        self._intercepts = np.empty(slots)

    @staticmethod
    def slot_size(core: Core) -> int:
        """How many numbers one basis takes."""
        rows, members = core.system.shape
        return rows * (2 * (core.changing - rows) + len(core.parameters)) + 6 * members

    def add(self, bases: np.ndarray) -> None:
        """Keep ``(b, members)`` dual feasible bases, given as the status of each member."""
        step = max(1, CHUNK // (1 + self.slot_size(self.core)))
        for first in range(0, len(bases), step):
            self._add(bases[first : first + step])

    def _add(self, bases: np.ndarray) -> None:
        core, count = self.core, len(bases)
        each = np.arange(count)[:, None]
        is_basic = bases == BASIC
        resting = (~is_basic[:, : core.changing]).nonzero()[1].reshape(count, -1)
        # A member of the reference basis keeps its row, and a newcomer takes a leaver's.
        basic, left = np.tile(core.inside, (count, 1)), ~is_basic[:, core.inside]
        basic[left] = core.outside[is_basic[:, core.outside].nonzero()[1]]

        values = resting_values(bases, core.lower, core.upper)
        columns = core.system.T
        parts = (
            columns[resting],
            columns[core.given] * ~is_basic[:, core.given, None],
            (values @ columns - core.right_side)[:, None],
        )
        # The reference basis is the identity, so only the rows that changed hands need solving.
        rows = np.argsort(~left, axis=1, kind="stable")[:, : left.sum(axis=1).max()]
        newcomers, change = columns[basic[each, rows]], -np.concatenate(parts, axis=1)
        try:
            inverse = np.linalg.inv(newcomers[each, :, rows])
        except np.linalg.LinAlgError:
            return
        newcomers[each, np.arange(rows.shape[1]), rows] -= 1
        change -= (inverse @ change[each, :, rows]).mT @ newcomers
        values[each, basic] = change[:, -1]
        width = resting.shape[1]
        costs = (change @ core.cost[basic][..., None])[..., 0]

        slots = self.last_used.argsort(kind="stable")[:count]
        self.count = min(self.count + count, len(self.bases))
        self.last_used[slots] = self._clock = self._clock + 1
        self.bases[slots], self._values[slots] = bases, values
        self._basic[slots], self._resting[slots] = basic, resting
        self._transposed[slots], self._tableau[slots] = change[:, :width], change[:, :width].mT
        self._response[slots] = change[:, width:-1]
        self._reduced[slots] = core.cost[resting] + costs[:, :width]
        self._side[slots] = (bases * core.movable)[each, resting]
        slopes = core.cost[core.given] + costs[:, width:-1]
        self._slopes[slots] = slopes * (bases[:, core.given] == AT_UPPER)
        self._intercepts[slots] = values @ core.cost

    def add_reached(self, reached: Reached, samples: np.ndarray) -> None:
        """Keep the bases at which some samples' pivots ended."""
        bases, each = np.tile(self.bases[0], (len(samples), 1)), np.arange(len(samples))[:, None]
        bases[each, reached.basic[samples]] = BASIC
        sides = np.where(reached.side[samples] > 0, AT_LOWER, AT_UPPER)
        bases[each, reached.resting[samples]] = sides
        self.add(bases)

    def solve(self, given: np.ndarray, most: int) -> Reached:
        """Solve the core for ``(s, core parameters)``, each in at ``most`` so many pivots.

        A sample that fails ends at a point that is not feasible.
        """
        core = self.core
        heights = given @ self._slopes[: self.count].T
        heights += self._intercepts[: self.count]
        start = heights.argmax(axis=1)
        self.last_used[start] = self._clock = self._clock + 1

        values, floor = self._values.take(start, 0), np.minimum(given, core.floor)
        lower, upper = np.empty_like(values), np.empty_like(values)
        lower[:], upper[:] = core.lower, core.upper
        lower[:, core.given], upper[:, core.given] = floor, given
        basic, resting = self._basic.take(start, 0), self._resting.take(start, 0)
        first = np.arange(len(given))[:, None] * values.shape[1]  # of each sample, flattened
        basic += first
        resting += first
        point = values.take(basic)
        at_rest = np.where(self.bases[start, core.given] == AT_LOWER, floor, given)
        point += (at_rest[:, None] @ self._response.take(start, 0))[:, 0]
        values[:, core.given] = at_rest

        prices, side = self._reduced.take(start, 0), self._side.take(start, 0)
        pivots = self._pivot(most, start, values, lower, upper, basic, resting, point, prices, side)
        reduced = np.zeros(values.shape)
        values.ravel()[basic], reduced.ravel()[resting] = point, prices
        return Reached(values, reduced, pivots, basic - first, resting - first, side)

    def _pivot(
        self,
        most: int,
        start: np.ndarray,
        values: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        basic: np.ndarray,
        resting: np.ndarray,
        point: np.ndarray,
        prices: np.ndarray,
        side: np.ndarray,
    ) -> np.ndarray:
        """Pivot every sample until it is primal feasible, in place. Return the pivots of each.

        No sample gets a tableau of its own. Each pivot subtracts a matrix of rank one from the
        tableau of its start, and only the pivot row and the pivot column are ever formed.
        """
        (count, rows), columns = point.shape, prices.shape[1]
        pivots = np.zeros(count, dtype=np.intp)
        if not rows or not columns:
            return pivots
        # Entries are reached by flat indices throughout: on a small batch the calls cost more
        # than the arithmetic, and these are the cheapest.
        values, basic, resting = values.ravel(), basic.ravel(), resting.ravel()
        tableau, transposed = self._tableau.reshape(-1, columns), self._transposed.reshape(-1, rows)
        each = alive = np.arange(count)
        x, d, way = point, prices, side
        low, high = lower.take(basic).reshape(x.shape), upper.take(basic).reshape(x.shape)
        row_starts, column_starts = each * rows, each * columns
        lefts, rights = np.empty((count, 0, rows)), np.empty((count, 0, columns))
        tie = 1e-4 * self.core.working.dual_tolerance
        for taken in range(most + 1):
            violation = np.maximum(low - x, x - high)
            r = violation.argmax(axis=1)
            going = violation.take(row_starts + r) > (FEASIBLE if taken < most else np.inf)
            keep = going.nonzero()[0]
            if len(keep) < len(alive):
                if taken:
                    done = (~going).nonzero()[0]
                    at = alive[done]
                    point[at], prices[at], side[at] = (a.take(done, 0) for a in (x, d, way))
                    pivots[at] = taken
                if not len(keep):
                    break
                alive, start, r, x, low, high, d, way, lefts, rights = (
                    a.take(keep, 0) for a in (alive, start, r, x, low, high, d, way, lefts, rights)
                )
                each = each[: len(keep)]
                row_starts, column_starts = row_starts[: len(keep)], column_starts[: len(keep)]

            # Row r leaves for the bound that it violates. Of the columns that push it that way,
            # the cheapest for each unit of push enters; among equals, the one that pushes most.
            at_r = row_starts + r
            now = x.take(at_r)
            bound = np.minimum(np.maximum(now, low.take(at_r)), high.take(at_r))
            push = bound - now
            sign = np.sign(push)
            row = tableau.take(start * rows + r, 0)
            if taken:
                row -= (lefts[each, :, r][:, None] @ rights)[:, 0]
            merit = row * way
            merit *= sign[:, None]
            merit -= SMALLEST_PIVOT
            merit /= np.abs(d) + tie
            q = merit.argmax(axis=1)
            at_q = column_starts + q
            column = transposed.take(start * columns + q, 0)
            if taken:
                column -= (rights[each, :, q][:, None] @ lefts)[:, 0]
            pivot, stuck = row.take(at_q), (merit.take(at_q) <= 0).nonzero()[0]
            if len(stuck):  # nothing in the core can enter: stay, and stop in the next round
                pivot[stuck] = np.inf

            step = push / pivot
            x += step[:, None] * column
            row.ravel()[at_q] -= 1
            row /= pivot[:, None]
            column.ravel()[at_r] += 1
            d -= d.take(at_q)[:, None] * row
            lefts = np.concatenate([lefts, column[:, None]], axis=1)
            rights = np.concatenate([rights, row[:, None]], axis=1)

            its_r, its_q = alive * rows + r, alive * columns + q
            entering, leaving = resting[its_q], basic[its_r]
            resting[its_q], basic[its_r] = leaving, entering
            x.put(at_r, values[entering] + step)
            values[leaving] = bound
            low.put(at_r, lower.take(entering))
            high.put(at_r, upper.take(entering))
            way.put(at_q, sign * self.core.movable[leaving % len(self.core.members)])
            if len(stuck):
                low[stuck], high[stuck] = -np.inf, np.inf
        return pivots
