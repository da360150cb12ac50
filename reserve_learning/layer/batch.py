"""Answer a batch by pivots from known bases, and by HiGHS where they give no proof."""

from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from reserve_learning.errors import InfeasibleError
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Answers, Wanted
from reserve_learning.layer.standard import StandardForm, Vertices

if TYPE_CHECKING:  # these import Numba, which only a solve needs
    from reserve_learning.layer.bases import KnownBases
    from reserve_learning.layer.highs import WarmSolver

TOLERANCE = 1e-9  # the violation above which the pivots' answer is left to HiGHS
FIRST_BLOCK = 16  # samples; blocks then double, and bases are added only between them
CHUNK = 2**16  # values that a thread works on at once, so that they stay in the processor's cache
PIVOTS_PER_BASIS = 32  # times the square of the number of bases, before one more is kept
LONGEST_PAUSE = 256  # samples


class BatchSolver:
    """Solve batches of samples of one program.

    No decision rests on a clock or on the number of threads, so runs repeat exactly.

    Attributes:
        by_bases: The number of samples answered from known bases.
        by_highs: The number of samples answered by HiGHS.
    """

    def __init__(self, program: RobustProgram, reuse_bases: bool) -> None:
        self.form = StandardForm(program)
        self.reuse_bases = reuse_bases
        self.by_bases = self.by_highs = 0
        self._lock = Lock()  # the solvers release the interpreter's lock, and are not thread-safe
        self.clear()

    def __reduce__(self) -> tuple:
        return BatchSolver, (self.form.program, self.reuse_bases)

    def clear(self) -> None:
        """Drop all that earlier solves left behind. It is rebuilt when it is next needed."""
        with self._lock:
            self._highs: WarmSolver | None = None
            self._known: KnownBases | None = None
            self._new_basis: np.ndarray | None = None  # to be factored when it is next needed
            self._served = self._pivots = 0  # since the first basis, and since the latest
            self._pause = self._latest_pause = 0  # in samples that go straight to HiGHS

    def solve(self, samples: np.ndarray, wanted: Wanted) -> Answers:
        """Answer ``(samples, parameters)``."""
        answers, pending = Answers(self.form, len(samples), wanted), np.arange(len(samples))
        with self._lock:
            while len(pending):
                if not self.reuse_bases or self._highs is None or self._pause:
                    self._ask_highs(samples, pending[:1], answers)
                    self._pause, pending = max(0, self._pause - 1), pending[1:]
                else:
                    size = max(FIRST_BLOCK, 2 * self._served)
                    again = self._solve_block(self._highs, samples, pending[:size], answers)
                    pending = np.concatenate([again, pending[size:]])
        return answers

    def _ask_highs(self, samples: np.ndarray, at: np.ndarray, answers: Answers) -> None:
        if self._highs is None:
            from reserve_learning.layer.highs import WarmSolver

            self._highs = WarmSolver(self.form)
        sample, working = _gather(samples, at), self._highs.working
        try:
            optimum, verdict = self._highs.solve(sample)
        except InfeasibleError as error:
            if len(samples) == 1:
                raise
            raise InfeasibleError(f"Sample {at[0]} of {len(samples)}: {error}") from None
        finally:
            if self._highs.working is not working:  # lazy rows have entered
                self._known, self._new_basis, self._served = None, None, 0
        answers.record(at, sample, self._highs.working, optimum, verdict.cost, verdict.slopes)
        self._new_basis = optimum.basis[0]
        self.by_highs += 1

    def _solve_block(
        self, highs: "WarmSolver", samples: np.ndarray, block: np.ndarray, answers: Answers
    ) -> np.ndarray:
        """Answer some samples. Return those to try again, since lazy rows have entered."""
        if self._known is None:
            from reserve_learning.layer.bases import KnownBases

            self._known = KnownBases(highs.working)
        known = self._known
        if self._new_basis is not None:
            known.add(self._new_basis)
            self._new_basis, self._pivots = None, 0
        missed = self._reuse(known, samples, block, answers) if known.count else block
        self._served += len(block) - len(missed)
        self.by_bases += len(block) - len(missed)
        for done in range(len(missed)):
            self._ask_highs(samples, missed[done : done + 1], answers)
            if self._known is None:
                return missed[done + 1 :]
        if 2 * len(missed) > len(block):  # the pivots do not pay, so try them ever more seldom
            self._pause = self._latest_pause = min(
                2 * self._latest_pause + len(missed), LONGEST_PAUSE
            )
            self._served = 0
        else:
            self._latest_pause = 0
        return block[:0]

    def _reuse(
        self, known: "KnownBases", samples: np.ndarray, block: np.ndarray, answers: Answers
    ) -> np.ndarray:
        """Record the answers that the pivots can prove, and return the other samples."""
        size = max(FIRST_BLOCK, CHUNK // max(len(known.working.lower), samples.shape[1]))
        chunks = [block[first : first + size] for first in range(0, len(block), size)]
        threads = max(1, min(torch.get_num_threads(), len(chunks) // 2))
        results: list[Any] = [None] * len(chunks)

        def work(thread: int) -> None:
            for at in range(thread, len(chunks), threads):
                results[at] = _serve(known, samples, chunks[at], answers, thread)

        if threads == 1:
            work(0)
        else:
            with ThreadPoolExecutor(
                threads - 1
            ) as pool:  # none outlives the call, so forks are safe
                others = pool.map(work, range(1, threads))
                work(0)
                list(others)
        missed, pivots, bases = zip(*results, strict=True)
        self._pivots += sum(pivots)
        if self._pivots >= PIVOTS_PER_BASIS * known.count**2:
            self._new_basis = bases[-1]
        return np.concatenate(missed)


def _gather(samples: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(samples.take(at, axis=0), dtype=float)


def _serve(
    known: "KnownBases", samples: np.ndarray, at: np.ndarray, answers: Answers, thread: int
) -> tuple[np.ndarray, int, np.ndarray | None]:
    """Return the samples that failed, the pivots of the others, and a basis worth keeping."""
    from reserve_learning.layer.check import check

    chunk = _gather(samples, at)
    found, pivots = known.solve(chunk, thread)
    verdict = check(known.working, chunk, found.values, found.reduced)
    proven, missed = verdict.proven(TOLERANCE), at[:0]
    cost, slopes = verdict.cost, verdict.slopes
    if not proven.all():
        missed, found = at[~proven], Vertices(*(each[proven] for each in found))
        at, chunk, pivots, cost, slopes = (
            each[proven] for each in (at, chunk, pivots, cost, slopes)
        )
    answers.record(at, chunk, known.working, found, cost, slopes)
    moved = pivots.nonzero()[0]
    return missed, int(pivots.sum()), found.basis[moved[-1]].copy() if len(moved) else None
