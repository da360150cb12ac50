"""Answer a batch from known bases where that pays, and from HiGHS for the rest."""

from threading import Lock

import numpy as np

from reserve_learning.dispatch.answers import Answers
from reserve_learning.dispatch.bases import BasisCache
from reserve_learning.dispatch.highs import Vertex, WarmSolver
from reserve_learning.dispatch.program import RobustProgram
from reserve_learning.dispatch.standard import StandardForm
from reserve_learning.errors import InfeasibleError

STAKE = 0.08  # the share of each HiGHS solve's time that may be staked on reuse
MOST_CREDIT = 500  # in HiGHS solves; what good times can save up for bad ones
MISSES_PER_BLOCK = 32
MOST_NUMBERS = 2**19  # in one block of samples


class BatchSolver:
    """Solve batches of samples of one program.

    Reuse lives on credit. A sample answered from a known basis earns the time of the solve that
    it saved, and a HiGHS solve earns a small stake. Looking up and learning bases spend the
    credit, and pause while there is none. So reuse that does not pay costs only the stake.

    Attributes:
        by_bases: The number of samples answered from known bases.
        by_highs: The number of samples answered by HiGHS.
    """

    def __init__(self, program: RobustProgram, reuse_bases: bool) -> None:
        self.form = StandardForm(program)
        self.reuse_bases = reuse_bases
        self.by_bases = self.by_highs = 0
        self._lock = Lock()  # HiGHS releases the interpreter's lock, and is not thread-safe
        self.clear()

    def __reduce__(self) -> tuple:
        return BatchSolver, (self.form.program, self.reuse_bases)

    def clear(self) -> None:
        """Drop all that earlier solves left behind. It is rebuilt when it is next needed."""
        with self._lock:
            self._highs: WarmSolver | None = None
            self._cache: BasisCache | None = None
            self._earned = 0.0
            self._block = MISSES_PER_BLOCK

    def solve(self, samples: np.ndarray, *, gradient: bool = False, whole: bool = False) -> Answers:
        """Answer ``(samples, parameters)``, with the gradient or the whole solution if asked."""
        answers = Answers(self.form, len(samples), gradient=gradient, whole=whole)
        largest = max(1, MOST_NUMBERS // self.form.parameters)
        with self._lock:
            highs = self._highs = self._highs or WarmSolver(self.form)
            start = 0
            while start < len(samples):
                block = np.arange(start, min(len(samples), start + min(self._block, largest)))
                start += self._solve_block(highs, samples, block, answers)
        return answers

    def _solve_block(
        self, highs: WarmSolver, samples: np.ndarray, block: np.ndarray, answers: Answers
    ) -> int:
        """Answer the samples that ``block`` lists, or only the first. Return how many."""
        if not self.reuse_bases or self._earned <= (self._cache.work if self._cache else 0):
            self._solve_one(highs, samples, block[0], answers)
            self._block = MISSES_PER_BLOCK
            return 1

        cache = self._cache = self._cache or BasisCache(self.form)
        self._earned = min(self._earned, cache.work + MOST_CREDIT * highs.solve_work)
        pending, before = block, cache.work
        if cache.bases:
            pending = self._count(highs, block, cache.serve(samples, block, answers))
        else:
            answers.cost[block] = np.finfo(float).min / 2
        # A block grows while misses are rare, since each new basis is offered to its other misses.
        if len(pending) or len(block) == self._block:
            fitting = MISSES_PER_BLOCK * len(block) // max(1, len(pending))
            self._block = min(fitting, 8 * self._block, MOST_NUMBERS)

        lookup = cache.work - before  # left out below, or lookups alone could use up every stake
        while len(pending):
            at, pending = pending[0], pending[1:]
            sample, vertex = self._solve_one(highs, samples, at, answers)
            if self._earned + lookup <= cache.work:
                continue
            response = highs.response(vertex, sample)
            cache.work += highs.response_work(response)
            if response and cache.learn(sample, vertex, response) and len(pending):
                served = cache.serve_from_newest(samples, pending, answers)
                pending = self._count(highs, pending, served)
        return len(block)

    def _count(self, highs: WarmSolver, at: np.ndarray, served: np.ndarray) -> np.ndarray:
        """Credit the samples that known bases served, and return the others."""
        missed = at[~served]
        self.by_bases += len(at) - len(missed)
        self._earned += (len(at) - len(missed)) * highs.solve_work
        return missed

    def _solve_one(
        self, highs: WarmSolver, samples: np.ndarray, at: int, answers: Answers
    ) -> tuple[np.ndarray, Vertex]:
        sample = samples[at].astype(float, copy=False)
        try:
            vertex = highs.solve(sample)
        except InfeasibleError as error:
            if len(samples) == 1:
                raise
            raise InfeasibleError(f"Sample {at} of {len(samples)}: {error}") from None
        self.by_highs += 1
        self._earned += STAKE * highs.solve_work

        prices = vertex.prices
        answers.cost[at] = vertex.cost
        if answers.wants_gradient:
            answers.gradient[at, prices.parameters] = prices.slopes
        if answers.wants_whole:
            missing = sample[prices.parameters] - vertex.held
            short = (missing > 0) & (prices.parameters >= self.form.conditions)
            short_of = prices.parameters[short], missing[short]
            answers.record(np.array([at]), prices, vertex.variables, *short_of)
        return sample, vertex
