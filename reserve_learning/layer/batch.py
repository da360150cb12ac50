"""Answer a batch by pivots from known bases, and by HiGHS where they give no proof."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from reserve_learning.errors import InputError
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Answers, Wanted, index_of
from reserve_learning.layer.standard import Optimal, StandardForm, Vertices

if TYPE_CHECKING:  # these import Numba, which only a solve needs
    from reserve_learning.layer.bases import KnownBases
    from reserve_learning.layer.highs import WarmSolver

CHUNK = 2**16  # values that a thread works on at once, so that they stay in the processor's cache
SMALLEST_CHUNK = 16  # samples, so that the check still fills its vector lanes
PIVOTS_PER_BASIS = 8  # times the square of the number of bases, before one more is kept
LONGEST_PAUSE = 256  # samples

#: The samples that failed, the pivots of the others, and a basis worth keeping.
_Served = tuple[np.ndarray, int, Optimal | None]


class BatchSolver:
    """Solve batches of samples of one program.

    No decision rests on a clock or on the number of threads, so runs repeat exactly.

    Attributes:
        by_bases: The number of samples answered from known bases.
        by_highs: The number of samples answered by HiGHS.
    """

    def __init__(self, program: RobustProgram, reuse_bases: bool, priced: bool = False) -> None:
        self.form = StandardForm(program, priced)
        self.reuse_bases = reuse_bases
        self.by_bases = self.by_highs = 0
        self._lock = Lock()  # the solvers release the interpreter's lock, and are not thread-safe
        self.clear()

    def clear(self) -> None:
        """Drop all that earlier solves left behind. It is rebuilt when it is next needed."""
        with self._lock:
            self._highs: WarmSolver | None = None
            self._known: KnownBases | None = None
            self._new_basis: Optimal | None = None  # to be factored when it is next needed
            self._pivots = 0  # since a basis was last added
            self._block = 1  # samples; bases are added only between blocks
            self._pause = self._next_pause = 0  # samples that go straight to HiGHS

    def solve(self, samples: np.ndarray, wanted: Wanted) -> Answers:
        """Answer ``(samples, parameters + prices)``."""
        answers, pending = Answers(self.form, len(samples), wanted), np.arange(len(samples))
        with self._lock:
            while len(pending):
                if not self.reuse_bases or self._highs is None or self._pause:
                    self._ask_highs(samples, pending[:1], answers)
                    self._pause, pending = max(0, self._pause - 1), pending[1:]
                else:
                    block, pending = pending[: self._block], pending[self._block :]
                    if len(again := self._solve_block(self._highs, samples, block, answers)):
                        pending = np.concatenate([again, pending])
        return answers

    def _ask_highs(self, samples: np.ndarray, at: np.ndarray, answers: Answers) -> None:
        if self._highs is None:
            from reserve_learning.layer.highs import WarmSolver

            self._highs = WarmSolver(self.form)
        sample, self._new_basis = _gather(samples, at), None
        with naming_the_sample(at[0], len(samples)):
            optimum, verdict = self._highs.solve(sample)
        answers.record(at, sample, self._highs.working, optimum, verdict.cost, verdict.slopes)
        self._new_basis = Optimal(optimum.basis[0], sample[0].copy(), verdict.slopes[0])
        self.by_highs += 1

    def _solve_block(
        self, highs: "WarmSolver", samples: np.ndarray, block: np.ndarray, answers: Answers
    ) -> np.ndarray:
        """Answer some samples. Return those to try again, since lazy rows have entered."""
        if self._known is None or self._known.working is not highs.working:
            from reserve_learning.layer.bases import KnownBases

            self._known = KnownBases(highs.working, self._known)
        known = self._known
        if self._new_basis is not None:
            known.add(self._new_basis)
            self._new_basis, self._pivots = None, 0
        count, serve = len(known), _serve if len(block) <= SMALLEST_CHUNK else _serve_in_chunks
        missed, pivots, basis = serve(known, samples, block, answers) if count else (block, 0, None)
        served = len(block) - len(missed)
        self.by_bases, self._pivots = self.by_bases + served, self._pivots + pivots
        if self._pivots >= PIVOTS_PER_BASIS * count**2:
            if basis is not None and self.form.prices:
                basis = _at_mean_prices(known, basis, samples[index_of(block)])
            self._new_basis = basis
        if served >= len(missed):
            self._block, self._next_pause = self._block + served, 0
        else:  # while the pivots fail, try them on one sample, and ever more seldom
            self._block, self._pause = 1, self._next_pause
            self._next_pause = min(2 * self._next_pause + 1, LONGEST_PAUSE)
        while len(missed) and highs.working is known.working:
            self._ask_highs(samples, missed[:1], answers)
            missed = missed[1:]
        return missed


@contextmanager
def naming_the_sample(at: int, count: int) -> Iterator[None]:
    """Say which of several samples has no optimum."""
    try:
        yield
    except InputError as error:
        if count == 1:
            raise
        raise type(error)(f"Sample {at} of {count}: {error}") from None


def _gather(samples: np.ndarray, at: np.ndarray) -> np.ndarray:
    rows = samples[index_of(at)]
    return rows if rows.dtype == float and rows.flags.carray else rows.astype(float, order="C")


def _serve(
    known: "KnownBases", samples: np.ndarray, at: np.ndarray, answers: Answers, thread: int = 0
) -> _Served:
    """Record the answers that the pivots can prove."""
    chunk, missed = _gather(samples, at), at[:0]
    found, (cost, _, _, _, slopes, proven), pivots = known.solve(chunk, thread)
    if not all(proven.tolist()):
        missed, found = at[~proven], Vertices(*(each[proven] for each in found))
        at, chunk, pivots, cost, slopes = (
            each[proven] for each in (at, chunk, pivots, cost, slopes)
        )
    answers.record(at, chunk, known.working, found, cost, slopes)
    counts = pivots.tolist()
    moved = next((row for row in reversed(range(len(counts))) if counts[row]), None)
    if moved is None:
        return missed, 0, None
    return missed, sum(counts), Optimal(found.basis[moved], chunk[moved], slopes[moved])


def _at_mean_prices(known: "KnownBases", optimal: Optimal, samples: np.ndarray) -> Optimal | None:
    """Move a sample's basis to the mean prices of many, from which they need fewer pivots."""
    sample, first = optimal.sample[None].copy(), known.working.form.parameters
    sample[0, first:] = samples[:, first:].mean(axis=0)
    found, verdict, _ = known.solve(sample, 0)
    return Optimal(found.basis[0], sample[0], verdict.slopes[0]) if verdict.proven[0] else None


def _serve_in_chunks(
    known: "KnownBases", samples: np.ndarray, block: np.ndarray, answers: Answers
) -> _Served:
    size = max(SMALLEST_CHUNK, CHUNK // max(len(known.working.lower), samples.shape[1]))
    size = 2 ** (size.bit_length() - 1)  # so that the check has no lanes left over
    chunks = [block[first : first + size] for first in range(0, len(block), size)]
    threads = max(1, min(torch.get_num_threads(), len(chunks) // 2))
    results: list[Any] = [None] * len(chunks)
    unclaimed = iter(range(threads, len(chunks)))  # so that a slow thread takes fewer

    def work(thread: int) -> None:
        for at in chain([thread], unclaimed):
            results[at] = _serve(known, samples, chunks[at], answers, thread)

    with ThreadPoolExecutor(threads) as pool:  # ends with the call, so forks are safe
        others = pool.map(work, range(1, threads))
        work(0)
        list(others)
    missed, pivots, bases = zip(*results, strict=True)
    return np.concatenate(missed), sum(pivots), bases[-1]
