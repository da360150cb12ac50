"""One persistent HiGHS model: warm-started, grown by violated rows, and never taken on trust."""

import highspy
import numpy as np

from reserve_learning.errors import InfeasibleError, InputError, SolverError
from reserve_learning.layer.infeasible import explain_infeasibility
from reserve_learning.layer.standard import StandardForm
from reserve_learning.layer.working import AT_LOWER, AT_UPPER, BASIC, Optimum, WorkingProgram

Status = highspy.HighsModelStatus

OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-8,
}
RETRIES: tuple[dict, ...] = (  # what to change for each cold retry
    {},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "solver": "ipm"},
)
FIRST_ROWS = 16  # the worst lazy rows enter first: this many, and twice as many in each round
TOLERANCE = 1e-6  # the violation above which an answer is rejected


class WarmSolver:
    """Solve one sample after another, changing only the bounds of the parameters' columns.

    Attributes:
        working: What HiGHS holds: the rows that are not lazy, and those that were once violated.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.working = WorkingProgram(form, np.flatnonzero(~form.lazy), np.arange(form.conditions))
        self._highs = self._new_model({})

    def solve(self, sample: np.ndarray) -> Optimum:
        """Return the optimum of the full program for a ``(parameters,)`` sample."""
        outcome = self._attempt(sample)
        if isinstance(outcome, Optimum):
            return outcome
        for options in RETRIES:
            self._highs = self._new_model(options)
            outcome = self._attempt(sample)
            if isinstance(outcome, Optimum):
                for name in options:
                    self._highs.setOptionValue(name, OPTIONS[name])
                return outcome
            if self._highs.getModelStatus() == Status.kUnbounded:
                raise InputError(
                    "The program is unbounded: its cost can fall without limit. "
                    "Give bounds to the variables that lower it."
                )
            if options is RETRIES[0] and (reason := explain_infeasibility(self.form, sample)):
                raise InfeasibleError(reason)
        self._highs = self._new_model({})
        raise SolverError(
            f"HiGHS gave no optimum, warm or cold: {outcome}. "
            "Rescale the program, so that its numbers span fewer orders of magnitude."
        )

    def basis(self, sample: np.ndarray, optimum: Optimum) -> np.ndarray | None:
        """Return where each working value stands in the latest solve, if HiGHS has a basis."""
        working, width = self.working, len(self.working.cost)
        basic = -1 - np.arange(len(working.rows))  # HiGHS gives row i as -1 - i
        if working.matrix.nnz:  # without coefficients it needs no basis, and has none
            status, basic = self._highs.getBasicVariables()
            if status != highspy.HighsStatus.kOk:
                return None
        columns = np.concatenate([optimum.variables, optimum.held])
        values = np.concatenate([columns, working.matrix @ columns])
        low = values - working.lower < working.upper - values
        low[working.given] = (optimum.held < sample[working.parameters]) | (
            optimum.slopes >= self.form.program.shortage_cost
        )
        basis = np.where(low & working.movable, AT_LOWER, AT_UPPER)
        basis[np.where(basic < 0, width - 1 - basic, basic)] = BASIC
        return basis

    @property
    def least_work(self) -> float:
        """A low estimate of the microseconds that a warm solve takes."""
        return 150 + 0.5 * len(self.working.lower) + 2e-3 * self.form.matrix.nnz

    @property
    def latest_work(self) -> float:
        """A low estimate of the microseconds that the latest solve took."""
        iterations = max(0, self._highs.getInfoValue("simplex_iteration_count")[1])
        return self.least_work + iterations * (8 + 1e-3 * self.working.matrix.nnz)

    def _attempt(self, sample: np.ndarray) -> Optimum | str:
        """Solve until no lazy row is violated. Return the optimum, or what is wrong."""
        most = FIRST_ROWS
        while True:
            working = self.working
            given = sample[working.parameters]
            columns = np.arange(working.given.start, working.given.stop, dtype=np.int32)
            lower = np.minimum(given, working.floor)
            self._highs.changeColsBounds(len(given), columns, lower, given)
            status = self._run()
            if not working.complete and status in (
                Status.kUnbounded,
                Status.kUnboundedOrInfeasible,
            ):
                self._add_rows(np.flatnonzero(working.waiting))
                continue
            if status != Status.kOptimal:
                return f"its status was '{self._highs.modelStatusToString(status)}'"
            outcome = working.appraise(given, *self._read())
            if not outcome.proven(TOLERANCE):
                return _fault(outcome)
            if working.complete:
                return outcome
            excess = working.lazy_excess(sample, outcome)
            violated = np.flatnonzero(excess > 0)
            if not len(violated):
                return outcome
            self._add_rows(violated[np.argsort(-excess[violated], kind="stable")[:most]])
            most *= 2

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
        return Status.kSolveError if failed else self._highs.getModelStatus()

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        solution = self._highs.getSolution()
        return np.array(solution.col_value, float), np.array(solution.row_dual, float)

    def _add_rows(self, rows: np.ndarray) -> None:
        self.working = self.working.with_rows(rows)
        self._send(self._highs)

    def _new_model(self, options: dict) -> highspy.Highs:
        highs = highspy.Highs()
        dual_tolerance = max(1e-10, self.working.dual_tolerance / 10)
        highs.setOptionValue("dual_feasibility_tolerance", dual_tolerance)
        for name, value in (OPTIONS | options).items():
            highs.setOptionValue(name, value)
        self._send(highs)
        return highs

    def _send(self, highs: highspy.Highs) -> None:
        """Give HiGHS the columns and rows of the working program that it does not have yet."""
        working, width, first = self.working, len(self.working.cost), highs.getNumRow()
        new = slice(highs.getNumCol(), width)
        cost, lower, upper = working.cost[new], working.lower[new], working.upper[new]
        none = np.empty(0, dtype=np.int32)
        columns_sent = highs.addCols(len(cost), cost, lower, upper, 0, none, none, none)
        lower, upper = working.lower[width + first :], working.upper[width + first :]
        rows = working.matrix[first:]
        rows_sent = highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data
        )
        if highspy.HighsStatus.kError in (columns_sent, rows_sent):
            raise InputError(
                "HiGHS refused the program: a coefficient or a bound is too large. "
                "Rescale it so that all are below 1e15, and write 'no bound' as infinity."
            )


def _fault(optimum: Optimum) -> str:
    if not optimum.violation <= TOLERANCE:
        return f"its answer broke a constraint by {optimum.violation:.3g}"
    if np.isinf(optimum.gap):
        return "its duals were infeasible"
    return f"it left a gap of {optimum.gap:.3g}"
