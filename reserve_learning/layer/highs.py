"""One persistent HiGHS model: warm-started, grown by violated rows, and never taken on trust."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from reserve_learning.errors import InfeasibleError, InputError, SolverError
from reserve_learning.layer.check import GAP_TOLERANCE, LAZY_TOLERANCE, Verdict, check
from reserve_learning.layer.infeasible import explain_infeasibility
from reserve_learning.layer.standard import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    StandardForm,
    Vertices,
    WorkingProgram,
)

Status = highspy.HighsModelStatus
UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)

OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-8,
}
LARGE_OPTIONS = {
    "simplex_dual_edge_weight_strategy": 1,  # devex: twice as fast on long blocks
    "small_matrix_value": 1e-12,  # a shift factor may be small
}
RETRIES: tuple[dict, ...] = (  # what to change for each cold retry
    {},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "solver": "ipm"},
)
FIRST_ROWS = 16  # the worst lazy rows enter first: this many, and twice as many in each round
TOLERANCE = 1e-6  # the violation above which an answer is rejected


class Start(NamedTuple):
    """Where a solver stood: its working rows and parameters, and HiGHS's basis, if any."""

    rows: np.ndarray
    parameters: np.ndarray
    basis: Any


class WarmSolver:
    """Solve one sample after another, changing only the columns' bounds and costs.

    Args:
        large: Whether the program is worth the set-up that makes each pivot cheaper.

    Attributes:
        working: What HiGHS holds: the rows that are not lazy, and those that were once violated.
        pivots: How many HiGHS has made, if the program is large.
    """

    def __init__(
        self, form: StandardForm, large: bool = False, start: Start | None = None, **options: Any
    ) -> None:
        self.form, self._options = form, OPTIONS | (LARGE_OPTIONS if large else {}) | options
        self._large, self._substitution = large, form.substitution if large else None
        self.working = WorkingProgram(form, *start[:2]) if start else form.without_lazy_rows
        self._highs, self.pivots = self._new_model({}), 0
        if start and start.basis is not None:
            self._highs.setBasis(start.basis)

    def start(self) -> Start:
        """What lets another solver go on from the latest solve."""
        fits = self._substitution is not None or not self._large
        basis = self._highs.getBasis() if fits else None
        return Start(self.working.rows, self.working.parameters, basis)

    def solve(self, sample: np.ndarray) -> tuple[Vertices, Verdict]:
        """Return the optimum of the full program for one ``(1, parameters + prices)`` sample."""
        outcome = self._attempt(sample)
        if not isinstance(outcome, str):
            return outcome
        for options in RETRIES:
            if options:
                self._substitution = None
            self._highs = self._new_model(options)
            outcome = self._attempt(sample)
            if not isinstance(outcome, str):
                for name in options:
                    self._highs.setOptionValue(name, self._options[name])
                return outcome
            if self._highs.getModelStatus() == Status.kUnbounded:
                raise InputError(
                    "The program is unbounded: its cost can fall without limit. "
                    "Give bounds to the variables that lower it."
                )
            if options is RETRIES[0] and (reason := explain_infeasibility(self.form, sample[0])):
                raise InfeasibleError(reason)
        self._highs = self._new_model({})
        raise SolverError(
            f"HiGHS gave no optimum, warm or cold: {outcome}. "
            "Rescale the program, so that its numbers span fewer orders of magnitude."
        )

    def within(
        self, sample: np.ndarray, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        """Give some variables new bounds, and return the optimal columns, unproven, if any."""
        self.bound(columns, lower, upper)
        while True:
            self._set(self._highs, sample)
            if self._run() != Status.kOptimal:
                return None
            found = self._read()[0]
            if not len(violated := self._violated(sample[0], found)):
                return found
            self._add_rows(violated)

    def bound(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Give some variables new bounds."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def _attempt(self, sample: np.ndarray) -> tuple[Vertices, Verdict] | str:
        """Solve until no lazy row is violated. Return the optimum, or what is wrong."""
        most = FIRST_ROWS
        while True:
            working, given = self.working, self._set(self._highs, sample)
            status = self._run()
            if len(working.waiting) and status in UNBOUNDED:
                self._add_rows(working.waiting)
                continue
            if status != Status.kOptimal:
                return f"its status was '{self._highs.modelStatusToString(status)}'"
            columns, duals = self._read()
            values = np.concatenate([columns, working.matrix @ columns])[None]
            reduced = np.concatenate([np.zeros(len(columns)), duals])[None]
            verdict = check(working, sample, values, reduced, TOLERANCE)
            if fault := _fault(verdict):
                return fault
            if verdict.proven[0]:
                basis = self._basis(given, values[0], verdict.slopes[0, working.parameters])
                if basis is None:
                    return "it had no basis"
                return Vertices(values, reduced, basis[None]), verdict
            self._add_rows(self._violated(sample[0], columns, at_least_one=True)[:most])
            most *= 2

    def _set(self, highs: highspy.Highs, sample: np.ndarray) -> np.ndarray:
        """Price the variables, bound the parameters' columns, and return those bounds."""
        working = self.working
        if self.form.prices:
            cost = self.form.cost_of(sample[0])
            highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
            self._set_dual_tolerance(highs, np.abs(cost).max() or self.form.largest_cost)
        given = sample[0, working.parameters]
        moving = np.arange(working.given.start, working.given.stop, dtype=np.int32)
        highs.changeColsBounds(len(given), moving, np.minimum(given, working.floor), given)
        return given

    def _set_dual_tolerance(self, highs: highspy.Highs, largest_cost: float) -> None:
        tolerance = max(1e-10, self.form.dual_tolerance(largest_cost) / 10)
        highs.setOptionValue("dual_feasibility_tolerance", tolerance)

    def _basis(self, given: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Any:
        """Return where each value stands in the latest solve, or None if HiGHS cannot say."""
        working, width = self.working, len(self.working.cost)
        basic = -1 - np.arange(len(working.rows))  # HiGHS gives row i as -1 - i
        if working.matrix.nnz:  # without coefficients it needs no basis, and has none
            status, basic = self._highs.getBasicVariables()
            if status != highspy.HighsStatus.kOk:
                return None
        low = values - working.lower < working.upper - values
        short = values[working.given] < given
        low[working.given] = short | (slopes >= self.form.program.shortage_cost)
        basis = np.where(low & working.movable, AT_LOWER, AT_UPPER).astype(np.int8)
        basis[np.where(basic < 0, width - 1 - basic, basic)] = BASIC
        if self._substitution is not None:
            basis[self._substitution.columns], basis[width + self._substitution.rows] = (
                BASIC,
                AT_UPPER,
            )
        return basis

    def _violated(
        self, sample: np.ndarray, columns: np.ndarray, at_least_one: bool = False
    ) -> np.ndarray:
        """Return the waiting rows that an answer violates, the worst first."""
        form, waiting = self.form, self.working.waiting
        point = np.concatenate([np.empty(form.variables), sample[: form.parameters]])
        point[self.working.places[: len(columns)]] = columns
        activity = form.matrix @ point
        excess = np.maximum(activity - form.row_upper, form.row_lower - activity)[waiting]
        least = min(LAZY_TOLERANCE, excess.max()) if at_least_one else LAZY_TOLERANCE
        violated = np.flatnonzero(excess >= least)
        return waiting[violated[np.argsort(-excess[violated], kind="stable")]]

    def _run(self) -> highspy.HighsModelStatus:
        """Solve on one thread, and leave HiGHS's thread pool as other code would expect it.

        All models of a thread share one pool. The first run fixes its size, and a run that asks
        for another size is refused. So a pool of ours is dropped again, and one of theirs is used.
        """
        for threads in (1, 0):  # 0 accepts any pool
            self._highs.setOptionValue("threads", threads)
            failed = self._highs.run() == highspy.HighsStatus.kError
            if not failed:
                break
        if threads == 1 or failed:
            highspy.Highs.resetGlobalScheduler(False)
        if self._large:
            self.pivots += self._highs.getInfo().simplex_iteration_count
        return Status.kSolveError if failed else self._highs.getModelStatus()

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        solution = self._highs.getSolution()
        columns, duals = np.array(solution.col_value, float), np.array(solution.row_dual, float)
        if self._substitution is not None:
            self._substitution.complete(self.working, columns, duals)
        return columns, duals

    def _add_rows(self, rows: np.ndarray) -> None:
        self.working = self.working.with_rows(rows)
        self._send(self._highs)

    def _new_model(self, options: dict) -> highspy.Highs:
        highs = highspy.Highs()
        self._set_dual_tolerance(highs, self.form.largest_cost)
        for name, value in (self._options | options).items():
            highs.setOptionValue(name, value)
        self._send(highs)
        return highs

    def _send(self, highs: highspy.Highs) -> None:
        """Give HiGHS the columns and rows of the working program that it does not have yet."""
        working, width, first = self.working, len(self.working.cost), highs.getNumRow()
        new = slice(highs.getNumCol(), width)
        rows, least, most = working.matrix[first:], working.lower.copy(), working.upper.copy()
        lower, upper = least[width + first :], most[width + first :]
        if self._substitution is not None:
            least[self._substitution.columns] = most[self._substitution.columns] = 0.0
            rows, lower, upper = self._substitution.restated(working, first)
        cost, none = working.cost[new], np.empty(0, dtype=np.int32)
        columns_sent = highs.addCols(len(cost), cost, least[new], most[new], 0, none, none, none)
        rows_sent = highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data
        )
        if highspy.HighsStatus.kError in (columns_sent, rows_sent):
            raise InputError(
                "HiGHS refused the program: a coefficient or a bound is too large. "
                "Rescale it so that all are below 1e15, and write 'no bound' as infinity."
            )


def _fault(verdict: Verdict) -> str | None:
    violation, gap = verdict.violation[0], verdict.gap[0]
    if not violation <= TOLERANCE:
        return f"its answer broke a constraint by {violation:.3g}"
    if np.isinf(gap):
        return "its duals were infeasible"
    return None if gap <= GAP_TOLERANCE else f"it left a gap of {gap:.3g}"
