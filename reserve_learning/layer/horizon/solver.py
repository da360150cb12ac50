"""Solve blocks that are too large for the pivots, or that have integers, side by side."""

import hashlib
from concurrent.futures import Future, ThreadPoolExecutor, wait
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from reserve_learning.errors import InfeasibleError
from reserve_learning.layer.batch import BatchSolver
from reserve_learning.layer.horizon.block import Block
from reserve_learning.layer.horizon.progress import Progress
from reserve_learning.layer.solution import Answers, Wanted

if TYPE_CHECKING:  # this imports Numba, which only a solve needs
    from reserve_learning.layer.highs import Start

_OPTIONS = {"simplex_dual_edge_weight_strategy": 1}  # devex: twice as fast on days
_REMEMBERED = 40_000_000  # rows and columns, of all the bases that are kept
_AT_ONCE = 8  # samples that start from what was known before any of them


class BlockSolver(BatchSolver):
    """Gives each sample a HiGHS model of its own, so results do not depend on the threads.

    Two days differ by thousands of pivots, and one day at two margins by few. So an LP starts
    from the last basis for the same conditions. An integer program starts from nothing.
    """

    def __init__(self, block: Block, reuse_bases: bool, progress: Progress) -> None:
        super().__init__(block, reuse_bases)
        self._block_of, self._progress = block, progress
        self._starts: dict[bytes, Start] = {}  # the latest last

    def forget(self) -> None:
        """Drop the bases, which ``clear`` keeps."""
        self._starts = {}

    def solve(self, samples: np.ndarray, wanted: Wanted) -> Answers:
        answers, cancelled = Answers(self.form, len(samples), wanted), Event()
        samples, whole = samples.astype(float), self._block_of.has_integers
        size = max(1, len(samples)) if whole else max(_AT_ONCE, len(samples) // _AT_ONCE)
        # Even one sample goes to another thread, so that this one can be interrupted.
        pool = ThreadPoolExecutor(torch.get_num_threads())
        try:
            with self._lock, self._progress.over(len(samples), "Dispatching"):
                for first in range(0, len(samples), size):
                    jobs = {
                        at: pool.submit(self._one, samples[at], self._start(samples[at]), cancelled)
                        for at in range(first, min(first + size, len(samples)))
                    }
                    for at in list(jobs):
                        self._record(jobs.pop(at), samples, at, answers)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
        return answers

    def _one(self, sample: np.ndarray, start: "Start | None", cancelled: Event) -> tuple:
        from reserve_learning.layer.highs import WarmSolver
        from reserve_learning.layer.horizon.integer import IntegerSearch, relative_gap

        if not self._block_of.has_integers:
            solver = WarmSolver(self.form, _OPTIONS, start)
            return *solver.solve(sample[None]), solver.working, solver.start(), 0.0
        solver, bound = IntegerSearch(self.form, _OPTIONS, sample[None], cancelled).fixed()
        optimum, verdict = solver.solve(sample[None])
        return optimum, verdict, solver.working, None, relative_gap(verdict.cost[0], bound)

    def _record(self, job: Future[Any], samples: np.ndarray, at: int, answers: Answers) -> None:
        while not wait([job], timeout=1).done:
            self._progress.update(0)
        try:
            optimum, verdict, working, start, gap = job.result()
        except InfeasibleError as error:
            if len(samples) == 1:
                raise
            raise InfeasibleError(f"Sample {at} of {len(samples)}: {error}") from None
        place = np.array([at])
        answers.record(place, samples[place], working, optimum, verdict.cost, verdict.slopes)
        if answers.wanted == "tables":
            answers.gap[at] = gap
        self.by_highs += 1
        self._progress.update(1, gap)
        if start is not None:
            self._starts.pop(key := self._key(samples[at]), None)
            self._starts[key] = start
            if len(self._starts) > 1 + _REMEMBERED // sum(self.form.matrix.shape):
                del self._starts[next(iter(self._starts))]

    def _start(self, sample: np.ndarray) -> "Start | None":
        return self._starts.get(self._key(sample)) or next(reversed(self._starts.values()), None)

    def _key(self, sample: np.ndarray) -> bytes:
        own = self._block_of.length * self._block_of.interval.shift.shape[1]
        return hashlib.sha256(sample[:own].tobytes()).digest()
