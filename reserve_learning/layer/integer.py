"""Solve a sample whose integer variables must be whole: dive, then branch and bound."""

import copy
import time
from threading import Event
from typing import Any, NamedTuple

import highspy
import numpy as np

from reserve_learning.errors import InfeasibleError, SolverError
from reserve_learning.layer.highs import Start, Status, WarmSolver
from reserve_learning.layer.infeasible import explain_infeasibility

_WHOLE = 1e-8  # a value is whole if rounding it moves no row by more
_TOLERATED, _GROWTH = 2e-4, 1.1  # see the dive; the first is a share of the cost


class Found(NamedTuple):
    """A point that keeps every row, and its cost."""

    cost: float
    columns: np.ndarray


_NOTHING = Found(np.inf, np.empty(0))


class IntegerSearch(WarmSolver):
    """Finds whole values for one sample, to the program's gap or time limit.

    Args:
        cancelled: Once it is set, the search ends as if its time were up.
    """

    def __init__(
        self, *arguments: Any, sample: np.ndarray, cancelled: Event, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        form = self.form
        program = form.program
        assert program.integer is not None
        self._sample, self._cancelled, self._limits = sample, cancelled, program
        self._whole = np.flatnonzero(program.integer).astype(np.int32)
        lower, upper = (each[self._whole] for each in program.bounds)
        self._range = np.ceil(lower - _WHOLE), np.floor(upper + _WHOLE)
        self._reach = abs(form.matrix[:, self._whole]).max(axis=0).toarray().ravel().clip(min=1)
        self._deadline = time.monotonic() + self._limits.time_limit

    def fixed(self) -> tuple[WarmSolver, float]:
        """A solver of the LP that is left with the values fixed, and a bound on the optimum."""
        bound = float(self.solve(self._sample)[1].cost[0])
        best, rows = self._dive(), 0
        while not self._reached(best.cost, bound) and len(self.working.rows) > rows:
            if self._seconds_left() <= 0:
                break
            rows = len(self.working.rows)  # once more, if its answer breaks a lazy row
            values, proven = self._branch_and_bound(best)
            bound = max(bound, proven)
            if values is not None:
                best = min(best, self._relaxation(values, values), key=lambda each: each.cost)
        if best is _NOTHING:
            raise SolverError(
                f"No whole solution was found within the time_limit of "
                f"{self._limits.time_limit:g} s. Raise it, or allow fractions: commitment=relaxed, "
                "or program.relaxed()."
            )
        form = copy.copy(self.form)
        form.program = copy.copy(form.program)
        lower, upper = form.program.bounds = (*map(np.copy, form.program.bounds),)  # type: ignore[assignment]
        lower[self._whole] = upper[self._whole] = best.columns[self._whole].round()
        # Presolve takes the fixed columns out, so that none is basic and has a slope.
        start = Start(self.working.rows, self.working.parameters, None)
        return WarmSolver(form, self._large, start, presolve="on"), bound

    def _dive(self) -> Found:
        """Round one value at a time, the nearest to the whole number above it first.

        Where rounding up is dear, rounding down is tried too. Among like variables that only moves
        the fraction to the next, so each time it is done, more is tolerated. On unit commitment
        this reaches in seconds what branch and bound takes most of a minute for.

        Once the time is up, the larger half of the fractions is rounded up at once, if it can be.
        """
        lower, upper = map(np.copy, self._range)
        found, best = self._relaxation(lower, upper), _NOTHING
        tolerated = _TOLERATED * abs(found.cost)
        for _ in range(2 * len(lower) + 1):  # wide ranges could keep it going for ever
            if found.cost >= best.cost or self._cancelled.is_set():
                break
            if not (parts := self._fractions(found)).any():
                return found
            if not self._seconds_left():
                if best is not _NOTHING:
                    break
                larger = parts >= np.median(parts[parts > 0])
                least = np.where(larger, np.ceil(found.columns[self._whole]), lower)
                if (up := self._relaxation(least, upper)) is not _NOTHING:
                    found, lower = up, least
                    continue
            at, least, most = parts.argmax(), lower.copy(), upper.copy()
            value = found.columns[self._whole[at]]
            least[at], most[at] = np.ceil(value), np.floor(value)
            up, down = self._relaxation(least, upper), _NOTHING
            if up.cost < best.cost and not self._fractions(up).any():
                best = up
            if up is _NOTHING or (up.cost - found.cost > tolerated and self._seconds_left()):
                down, tolerated = self._relaxation(lower, most), tolerated * _GROWTH
            found, lower, upper = (down, lower, most) if down.cost < up.cost else (up, least, upper)
        return best

    def _fractions(self, found: Found) -> np.ndarray:
        values = found.columns[self._whole]
        return np.where(self._reach * np.abs(values - values.round()) > _WHOLE, values % 1, 0.0)

    def _relaxation(self, lower: np.ndarray, upper: np.ndarray) -> Found:
        """The optimum with the integer variables in this range, and free to be fractions."""
        if (columns := self.within(self._sample, self._whole, lower, upper)) is None:
            return _NOTHING
        cost = float(self.working.cost_of(self._sample[0]) @ columns) + self._offset()
        columns[self._whole] = columns[self._whole].clip(lower, upper)  # so the dive ends
        return Found(cost, columns)

    def _branch_and_bound(self, best: Found) -> tuple[np.ndarray | None, float]:
        """HiGHS's whole values on the working rows, if it finds any, and its bound."""
        warm, count = self._highs, len(self._whole)
        options = {"mip_rel_gap": self._limits.mip_gap, "time_limit": self._seconds_left()}
        highs = self._new_model({"solver": "choose", "presolve": "on", **options})
        self._set(highs, self._sample)
        highs.changeColsIntegrality(count, self._whole, np.ones(count, np.uint8))
        highs.changeObjectiveOffset(self._offset())
        if best is not _NOTHING:
            highs.setSolution(count, self._whole, best.columns[self._whole].round())

        def interrupt(event: Any) -> None:
            if self._cancelled.is_set():
                event.interrupt()

        highs.cbMipInterrupt.subscribe(interrupt)
        self._highs = highs
        status = self._run()
        columns, self._highs = self._read()[0], warm
        if status in (Status.kInfeasible, Status.kUnboundedOrInfeasible) and best is _NOTHING:
            reason = explain_infeasibility(self.form, self._sample[0], whole=True)
            raise InfeasibleError(reason or "The program has no solution in whole numbers.")
        info = highs.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return None, -np.inf
        if len(violated := self._violated(self._sample[0], columns)):
            self._add_rows(violated)
        return columns[self._whole].round(), info.mip_dual_bound

    def _offset(self) -> float:
        """What the cost has beyond HiGHS's objective."""
        program, margins = self.form.program, self.working.parameters[self.form.conditions :]
        return float(program.constant + program.shortage_cost * self._sample[0, margins].sum())

    def _reached(self, cost: float, bound: float) -> bool:
        return cost < np.inf and relative_gap(cost, bound) <= self._limits.mip_gap

    def _seconds_left(self) -> float:
        return 0.0 if self._cancelled.is_set() else max(0.0, self._deadline - time.monotonic())


def relative_gap(cost: float, bound: float) -> float:
    """The most by which a cost can pass the optimum, as a share of it."""
    gap = (cost - bound) / max(abs(cost), 1.0)
    return gap if gap > 1e-9 else 0.0
