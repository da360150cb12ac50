"""One persistent HiGHS model: warm-started, grown by violated rows, and never taken on trust."""

from typing import NamedTuple

import highspy
import numpy as np

from reserve_learning.dispatch.answers import Prices
from reserve_learning.dispatch.infeasible import explain_infeasibility
from reserve_learning.dispatch.standard import StandardForm
from reserve_learning.errors import InfeasibleError, InputError, SolverError

Status = highspy.HighsModelStatus

OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
}
# What to change for each cold retry. HiGHS refuses to run if other code in the process has already
# started its thread pool at another size; "threads": 0 accepts that pool.
RETRIES = (
    {"threads": 0},
    {"threads": 0, "presolve": "on", "primal_feasibility_tolerance": 1e-7},
    {"threads": 0, "presolve": "on", "primal_feasibility_tolerance": 1e-7, "solver": "ipm"},
)

LAZY_TOLERANCE = 1e-8  # a lazy row enters when it is violated by more than this
FIRST_ROWS = 16  # the worst rows enter first: this many, and twice as many in each later round
PRIMAL_TOLERANCE = 1e-6
DUAL_TOLERANCE = 1e-7
RELATIVE_TOLERANCE = 1e-9


class Vertex(NamedTuple):
    """A checked optimum. ``held`` has an entry for each of ``prices.parameters``."""

    cost: float
    variables: np.ndarray
    held: np.ndarray
    prices: Prices


class Response(NamedTuple):
    """How a vertex moves with the sample while its basis stays the same."""

    moving: np.ndarray  # (p,) positions in Vertex.held of the parameters that move it
    short: np.ndarray  # (s,) positions in Vertex.held of the margins that need not be held in full
    matrix: np.ndarray  # (p, n + s) change in the variables, then in what is held of those margins


class WarmSolver:
    """Solve one sample after another, changing only the bounds of the parameters' columns.

    HiGHS holds the *working* LP: the rows that are not lazy, the lazy rows that some sample has
    violated, and the columns that those rows use. A margin that is outside it is held in full.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.rows = np.empty(0, dtype=np.intp)
        self.parameters = np.arange(form.conditions)
        self._waiting = np.ones(len(form.lazy), dtype=bool)
        self._extend(np.flatnonzero(~form.lazy))
        self._highs = self._new_model({})

    def solve(self, sample: np.ndarray) -> Vertex:
        """Return the optimum of the full program for a ``(parameters,)`` sample."""
        outcome = self._attempt(sample)
        if isinstance(outcome, Vertex):
            return outcome
        for options in RETRIES:
            self._highs = self._new_model(options)
            outcome = self._attempt(sample)
            if isinstance(outcome, Vertex):
                for name in options.keys() - {"threads"}:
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

    def response(self, vertex: Vertex, sample: np.ndarray) -> Response | None:
        """Linearise the vertex that was just solved; None if its basis cannot serve others."""
        n, shortage_cost = self.form.variables, self.form.program.shortage_cost
        given, slopes = sample[self.parameters], vertex.prices.slopes
        is_margin = self._floor == 0
        if not self._matrix.nnz:  # HiGHS solves such an LP without a basis
            basic = -1 - np.arange(len(self.rows))
        else:
            status, basic = self._highs.getBasicVariables()
            if status != highspy.HighsStatus.kOk:
                return None
        if (is_margin & (slopes > shortage_cost)).any():
            return None  # these duals hold only while that margin is negative

        # HiGHS numbers the slack of row i as -1 - i, so slacks fill this mask from its end.
        is_basic = np.zeros(len(self._lower), dtype=bool)
        is_basic[basic] = True
        binding = ~is_basic[: len(self._cost) - 1 : -1]
        free = is_basic[n : len(self._cost)]
        short = is_margin & (free | (vertex.held < given) | (slopes == shortage_cost))
        moving = np.flatnonzero((self._touches @ binding > 0) & ~free & ~short)

        change = np.zeros((len(moving), len(self._lower)))
        if len(moving):
            reduced = [self._highs.getReducedColumn(n + at)[1] for at in moving.tolist()]
            change[:, basic] = np.negative(reduced)
        short = np.flatnonzero(short)
        matrix = np.concatenate([change[:, :n], change[:, n + short]], axis=1)
        return Response(moving, short, matrix)

    @property
    def solve_work(self) -> float:
        """A low estimate of the microseconds that a warm solve takes."""
        return 90 + 0.4 * len(self._lower) + 2e-3 * self.form.matrix.nnz

    def response_work(self, response: Response | None) -> float:
        """A high estimate of the microseconds that finding this response took."""
        return 40 + (len(response.moving) if response else 0) * (3 + 0.02 * len(self._lower))

    def _attempt(self, sample: np.ndarray) -> Vertex | str:
        """Solve until no lazy row is violated. Return the optimum, or what is wrong."""
        n, most = self.form.variables, FIRST_ROWS
        while True:
            given = sample[self.parameters]
            lower, upper = self._lower[n : len(self._cost)], self._upper[n : len(self._cost)]
            upper[:] = given
            np.minimum(given, self._floor, out=lower)
            self._highs.changeColsBounds(len(given), self._moving, lower, upper)
            status = self._run()
            if status in (Status.kUnbounded, Status.kUnboundedOrInfeasible) and self._incomplete:
                self._add_rows(np.flatnonzero(self._waiting))
                continue
            if status != Status.kOptimal:
                return f"its status was '{self._highs.modelStatusToString(status)}'"
            outcome = self._check(*self._read(), given)
            if isinstance(outcome, str) or not self._incomplete:
                return outcome
            violated = self._violated(outcome, sample, most)
            if not len(violated):
                return outcome
            self._add_rows(violated)
            most *= 2

    def _run(self) -> Status:
        self._highs.run()
        return self._highs.getModelStatus()

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def _check(self, columns: np.ndarray, duals: np.ndarray, given: np.ndarray) -> Vertex | str:
        """Prove optimality from the program's own data: primal and dual feasibility, no gap."""
        program, n = self.form.program, self.form.variables
        values = np.concatenate([columns, self._matrix @ columns])
        over, under = values - self._upper, self._lower - values
        violation = np.maximum(over, under).max()
        if not violation <= PRIMAL_TOLERANCE and not (
            violation <= RELATIVE_TOLERANCE * np.abs(columns[:n]).max()
        ):
            return f"its answer broke a constraint by {violation:.3g}"

        charged = self._transpose @ duals
        multipliers = np.concatenate([self._cost - charged, duals])
        # Each multiplier claims the bound that its sign points to. The gap is the sum of
        # multiplier times distance, and is infinite if the duals are infeasible.
        size = np.abs(multipliers)
        distance = np.where(multipliers > 0, under, over)
        distance[size <= self._dual_tolerance] = 0.0
        gap = -(size @ distance)
        held = columns[n:]
        running = program.cost @ columns[:n]
        if not gap <= RELATIVE_TOLERANCE * (1 + abs(running)) and not (
            gap <= RELATIVE_TOLERANCE * (np.abs(program.cost) @ np.abs(columns[:n]))
        ):
            return "its duals were infeasible" if np.isinf(gap) else f"it left a gap of {gap:.3g}"

        # One more unit of margin is either held or paid for as shortage, whichever is cheaper.
        # Below zero it can only be held, and so can a condition.
        slopes = 0.0 - charged[n:]
        np.minimum(slopes, program.shortage_cost, out=slopes, where=given >= self._floor)
        cost = running + program.constant + program.shortage_cost * (given - held).sum()
        return Vertex(cost, columns[:n], held, Prices(self.rows, duals, self.parameters, slopes))

    def _violated(self, vertex: Vertex, sample: np.ndarray, most: int) -> np.ndarray:
        """List the waiting rows that the vertex violates, or the ``most`` worst of them."""
        form = self.form
        point = np.concatenate([vertex.variables, sample])
        point[form.variables + self.parameters] = vertex.held
        activity = form.matrix @ point
        excess = np.maximum(activity - form.row_upper, form.row_lower - activity)
        rows = np.flatnonzero((excess > LAZY_TOLERANCE) & self._waiting)
        if len(rows) > most:
            rows = np.sort(rows[np.argpartition(-excess[rows], most)[:most]])
        return rows

    def _extend(self, rows: np.ndarray) -> None:
        """Put rows, and the margins that they keep, in our own copy of the working LP."""
        form, program, n = self.form, self.form.program, self.form.variables
        robust = rows[rows >= len(program.lower)] - len(program.lower)
        kept = form.conditions + program.robust_direction[robust]
        self.parameters = np.concatenate([self.parameters, np.setdiff1d(kept, self.parameters)])
        self.rows = np.concatenate([self.rows, rows])
        self._waiting[rows] = False
        self._incomplete = bool(self._waiting.any())

        columns = np.concatenate([np.arange(n), n + self.parameters])
        self._matrix = form.matrix[self.rows][:, columns]
        self._transpose = self._matrix.T.tocsr()
        self._touches = abs(self._transpose[n:])
        self._cost = form.cost[columns]
        self._dual_tolerance = max(DUAL_TOLERANCE, 1e-13 * np.abs(self._cost).max())
        self._moving = np.arange(n, len(columns), dtype=np.int32)
        self._floor = np.where(self.parameters < form.conditions, np.inf, 0.0)
        unset = np.zeros(len(self.parameters))
        self._lower = np.concatenate([program.bounds[0], unset, form.row_lower[self.rows]])
        self._upper = np.concatenate([program.bounds[1], unset, form.row_upper[self.rows]])

    def _add_rows(self, rows: np.ndarray) -> None:
        self._extend(rows)
        self._send(self._highs)

    def _new_model(self, options: dict) -> highspy.Highs:
        highs = highspy.Highs()
        for name, value in (OPTIONS | options).items():
            highs.setOptionValue(name, value)
        self._send(highs)
        return highs

    def _send(self, highs: highspy.Highs) -> None:
        """Give HiGHS the columns and rows of the working LP that it does not have yet."""
        width, first = len(self._cost), highs.getNumRow()
        new = slice(highs.getNumCol(), width)
        cost, none = self._cost[new], np.empty(0, dtype=np.int32)
        lower, upper = self._lower[width + first :], self._upper[width + first :]
        rows = self._matrix[first:]
        statuses = (
            highs.addCols(len(cost), cost, self._lower[new], self._upper[new], 0, none, none, none),
            highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data),
        )
        if highspy.HighsStatus.kError in statuses:
            raise InputError(
                "HiGHS refused the program: a coefficient or a bound is too large. "
                "Rescale it so that all are below 1e15, and write 'no bound' as infinity."
            )
