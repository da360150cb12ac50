"""Answer a batch from known bases where that pays, and from HiGHS for the rest."""

from threading import Lock

import numpy as np

from reserve_learning.errors import InfeasibleError
from reserve_learning.layer.answers import Answers
from reserve_learning.layer.bases import BasisCache
from reserve_learning.layer.highs import WarmSolver
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.standard import StandardForm

STAKE = 0.1  # the share of each HiGHS solve's work that may be staked on reuse
MOST_CREDIT = 300  # in HiGHS solves; what good times can save up for bad ones
MISSES_PER_BLOCK = 24
LARGEST_BLOCK = 1024
# Pivots for a very few samples can cost more than HiGHS does. After such a block, calls as small go
# to HiGHS, until the memory of it has faded.
SMALL_BLOCK = 3
FADING = 0.99


class BatchSolver:
    """Solve batches of samples of one program.

    Reuse lives on credit. A sample answered from known bases earns the work of the solve that it
    saved, and a HiGHS solve earns a small stake. All that the cache does spends the credit. When
    it runs out, the known bases are dropped, and HiGHS works alone until the stakes pay for a new
    try, with more in hand than the last. So reuse that does not pay costs only the stake.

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
            self._cache = BasisCache(self.form)
            self._earned = self._usual_work = self._small_block_work = 0.0
            self._failures = 0
            self._reusing = False
            self._block = MISSES_PER_BLOCK

    def solve(self, samples: np.ndarray, *, gradient: bool = False, whole: bool = False) -> Answers:
        """Answer ``(samples, parameters)``, with the gradient or the whole solution if asked."""
        answers = Answers(self.form, len(samples), gradient=gradient, whole=whole)
        with self._lock:
            highs = self._highs = self._highs or WarmSolver(self.form)
            pending = np.arange(len(samples))
            while len(pending):
                credit = self._review(highs, len(pending)) if self.reuse_bases else 0.0
                known = self._cache.known is not None
                if known and len(pending) * self._usual_work >= self._small_block_work:
                    pending = self._reuse(highs, samples, pending, answers, credit)
                    continue
                self._small_block_work *= FADING
                self._ask_highs(highs, samples, pending[0], answers, self._reusing and not known)
                pending = pending[1:]
        return answers

    def _review(self, highs: WarmSolver, remaining: int) -> float:
        """Start, keep up or stop reuse, and return the credit."""
        cache, least = self._cache, highs.least_work
        self._earned = min(self._earned, cache.work + MOST_CREDIT * least)
        # The samples that remain in this batch are sure to earn their stakes.
        credit = self._earned - cache.work + STAKE * least * remaining
        if not self._reusing:
            saving_for = 2**self._failures * cache.starting_work(highs.working)
            self._reusing = credit >= min(saving_for, MOST_CREDIT * least)
        elif credit > 0:
            cache.refresh(highs.working, credit)
        else:
            cache.drop_bases()
            self._reusing, self._block = False, MISSES_PER_BLOCK
            self._failures = min(self._failures + 1, 3)
        return credit

    def _reuse(
        self,
        highs: WarmSolver,
        samples: np.ndarray,
        pending: np.ndarray,
        answers: Answers,
        credit: float,
    ) -> np.ndarray:
        """Answer a block of the pending samples, and return those that are still pending.

        HiGHS solves the first misses. Any others wait for what the cache learns from those.
        """
        block, pending = pending[: self._block], pending[self._block :]
        before = self._cache.work
        missed = block[~self._cache.serve(samples, block, answers, credit)]
        self._small_block_work = self._cache.work - before if len(block) <= SMALL_BLOCK else 0.0
        self.by_bases += len(block) - len(missed)
        self._earned += (len(block) - len(missed)) * self._usual_work
        for at in missed[:MISSES_PER_BLOCK]:
            self._ask_highs(highs, samples, at, answers, observe=True)
        if len(missed) > MISSES_PER_BLOCK:
            pending = np.concatenate([missed[MISSES_PER_BLOCK:], pending])

        # Blocks stay short while misses are common, since the cache learns only between them.
        if len(missed) > MISSES_PER_BLOCK or len(block) == self._block:
            fitting = MISSES_PER_BLOCK * len(block) // max(1, len(missed))
            self._block = min(fitting, 4 * self._block, LARGEST_BLOCK)
        return pending

    def _ask_highs(
        self, highs: WarmSolver, samples: np.ndarray, at: int, answers: Answers, observe: bool
    ) -> None:
        sample = samples[at].astype(float, copy=False)
        try:
            optimum = highs.solve(sample)
        except InfeasibleError as error:
            if len(samples) == 1:
                raise
            raise InfeasibleError(f"Sample {at} of {len(samples)}: {error}") from None
        answers.record(np.array([at]), sample[highs.working.parameters], highs.working, optimum)
        self.by_highs += 1
        if not self.reuse_bases:
            return
        work = highs.latest_work
        self._earned += STAKE * work
        usual = self._usual_work  # a running mean; a cold solve must not inflate it
        self._usual_work = 0.9 * usual + 0.1 * min(work, 3 * usual) if usual else highs.least_work
        if observe and (basis := highs.basis(sample, optimum)) is not None:
            self._cache.intervals(highs.working, basis, work)
