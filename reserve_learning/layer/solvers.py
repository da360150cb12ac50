"""The solvers of a program: one for each length of block, with and without a start and prices."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from reserve_learning.layer.batch import BatchSolver, naming_the_sample
from reserve_learning.layer.block import Block
from reserve_learning.layer.operators import Operators, as_array
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Answers, Optima, State, Wanted

if TYPE_CHECKING:  # this imports Numba, which only a solve needs
    from reserve_learning.layer.highs import Start

_MOST_PIVOTED = 1000  # rows; beyond them, the kernel's dense tableau is slower than HiGHS
_MOST_KEPT = 8  # lengths, of which gaps in the data make many
_REMEMBERED = 40_000_000  # rows and columns, of all the bases that are kept
_AT_ONCE = 8  # samples that start from what was known before any of them


class Joined:
    """Functions of ``(..., T, w)`` samples for any T or, with no horizon, of ``(..., w)`` ones.

    An interval's w entries are its conditions, its margins and, unless they are nominal, its
    prices. Samples at the nominal prices have their own solver, whose bases stay dual feasible.

    Attributes:
        sizes: The numbers of an interval's ``conditions`` and ``prices``.
        progress: Counts the samples that HiGHS solves apart.
    """

    def __init__(self, program: RobustProgram, reuse_bases: bool) -> None:
        self.program, self.reuse_bases, self.progress = program, reuse_bases, Progress()
        self._horizon, self._conditions = program.horizon, program.shift.shape[1]
        self._parameters = self._conditions + len(program.directions)
        prices = 0 if program.prices is None else len(program.prices)
        self.sizes = {"conditions": self._conditions, "prices": prices}
        # These are built now, since torch.compile could not trace that.
        own = program if self._horizon is None else Block(program, self._horizon, False)
        self._usual = [self._build(own, False)]
        if prices:
            self._usual.append(self._build(own, True))
        self._others: dict[tuple[int, bool, bool], Operators] = {}  # the latest last
        self._served_before = np.zeros(2, int)

    def __reduce__(self) -> tuple:
        return Joined, (self.program, self.reuse_bases)

    def cost(self, samples: Tensor) -> Tensor:
        """``(...)`` the mean over the intervals."""
        cost = self._operators(samples).cost(self._flat(samples))
        return cost if self._horizon is None else cost / samples.shape[-2]

    def variables(self, samples: Tensor) -> Tensor:
        """``(..., n)`` for each interval."""
        flat = self._operators(samples).variables(self._flat(samples))
        return flat if self._horizon is None else flat.unflatten(-1, (samples.shape[-2], -1))

    def optima(self, samples: Tensor, start: State | None) -> Optima:
        """Those of each interval of each sample. ``start`` has a row for each sample."""
        solver = self._operators(samples, start is not None).solver
        intervals = as_array(samples, self.program)  # a refusal names the interval's own margin
        if self._horizon is None:
            return solver.solve(intervals, "tables").optima()
        block: Any = solver.form.program
        flat = self._flat(samples).reshape(-1, samples.shape[-2] * samples.shape[-1])
        array = flat.numpy(force=True).astype(float)
        if start is not None:
            own = block.length * self._conditions
            array = np.hstack([array[:, :own], block.carried(start), array[:, own:]])
        prices = intervals[:, self._parameters :] if solver.form.prices else None
        return block.by_interval(solver.solve(array, "tables"), prices)

    def clear(self, keep_starts: bool) -> None:
        """Forget earlier solves. The bases that large blocks start from may stay."""
        for each in (*self._usual, *self._others.values()):
            each.solver.clear()
            if isinstance(each.solver, BlockSolver) and not keep_starts:
                each.solver.forget()

    @property
    def served(self) -> list[int]:
        """The samples answered from known bases, and by HiGHS."""
        counts = map(_served, (*self._usual, *self._others.values()))
        return list(map(int, sum(counts, self._served_before)))

    def _flat(self, samples: Tensor) -> Tensor:
        """All intervals' conditions, then their margins, then their prices."""
        if self._horizon is None:
            return samples
        parts = samples.tensor_split([self._conditions, self._parameters], dim=-1)
        return torch.cat([each.flatten(-2) for each in parts], dim=-1)

    def _operators(self, samples: Tensor, started: bool = False) -> Operators:
        priced = samples.shape[-1] > self._parameters
        if self._horizon is None or (samples.shape[-2] == self._horizon and not started):
            return self._usual[1 if priced else 0]
        key = samples.shape[-2], started, priced
        self._others[key] = self._others.pop(key, None) or self._build(
            Block(self.program, *key[:2]), priced
        )
        if len(self._others) > _MOST_KEPT:
            self._served_before += _served(self._others.pop(next(iter(self._others))))
        return self._others[key]

    def _build(self, program: RobustProgram, priced: bool) -> Operators:
        rows = np.count_nonzero(~program.lazy) + np.count_nonzero(~program.robust_lazy)
        length = program.length if isinstance(program, Block) else 1
        large = length > 1 and rows > _MOST_PIVOTED
        if large or program.has_integers:
            conditions = length * self._conditions
            return Operators(BlockSolver(program, priced, large, conditions, self.progress))
        return Operators(BatchSolver(program, self.reuse_bases, priced))


def _served(operators: Operators) -> np.ndarray:
    return np.array([operators.solver.by_bases, operators.solver.by_highs])


class BlockSolver(BatchSolver):
    """Solves samples that are too large for the pivots, or that have integers, side by side.

    Each has a HiGHS model of its own, so results do not depend on the threads. Two blocks differ
    by thousands of pivots, and one block at two margins by few. So an LP starts from the last
    basis for the nearest conditions. An integer program starts from nothing.

    Args:
        large: As for ``WarmSolver``.
        conditions: How many of a sample's first entries tell one block from another.
    """

    def __init__(
        self,
        program: RobustProgram,
        priced: bool,
        large: bool,
        conditions: int,
        progress: "Progress",
    ) -> None:
        super().__init__(program, False, priced)
        self._large, self._conditions, self._progress = large, conditions, progress
        self._starts: dict[bytes, Start] = {}  # by their conditions; the latest last

    def forget(self) -> None:
        """Drop the bases, which ``clear`` keeps."""
        self._starts = {}

    def solve(self, samples: np.ndarray, wanted: Wanted) -> Answers:
        answers, cancelled = Answers(self.form, len(samples), wanted), Event()
        samples, whole = samples.astype(float), self.form.program.has_integers
        size = max(1, len(samples)) if whole else max(_AT_ONCE, len(samples) // _AT_ONCE)
        # Even one sample goes to another thread, so that this one can be interrupted.
        pool = ThreadPoolExecutor(torch.get_num_threads())
        try:
            with self._lock, self._progress.over(len(samples), "Dispatching"):
                # A start from nothing is the dearest, so only one sample makes it.
                firsts = range(0 if whole or self._starts else 1 - size, len(samples), size)
                for first in firsts:
                    jobs = {
                        at: pool.submit(self._one, samples[at], self._start(samples[at]), cancelled)
                        for at in range(max(first, 0), min(first + size, len(samples)))
                    }
                    for at in list(jobs):
                        self._record(jobs.pop(at), samples, at, answers)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
        return answers

    def _one(self, sample: np.ndarray, start: "Start | None", cancelled: Event) -> tuple:
        from reserve_learning.layer.highs import WarmSolver
        from reserve_learning.layer.integer import IntegerSearch, relative_gap

        if not self.form.program.has_integers:
            solver = WarmSolver(self.form, self._large, start)
            return *solver.solve(sample[None]), solver.working, solver.start(), 0.0
        solver, bound = IntegerSearch(self.form, self._large, sample[None], cancelled).fixed()
        optimum, verdict = solver.solve(sample[None])
        return optimum, verdict, solver.working, None, relative_gap(verdict.cost[0], bound)

    def _record(self, job: Future[Any], samples: np.ndarray, at: int, answers: Answers) -> None:
        while not wait([job], timeout=1).done:
            self._progress.update(0)
        with naming_the_sample(at, len(samples)):
            optimum, verdict, working, start, gap = job.result()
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
        if (same := self._starts.get(self._key(sample))) or not self._starts:
            return same
        own = sample[: self._conditions]
        return self._starts[
            min(self._starts, key=lambda it: np.square(np.frombuffer(it) - own).sum())
        ]

    def _key(self, sample: np.ndarray) -> bytes:
        return sample[: self._conditions].tobytes()


class Progress:
    """Counts solved blocks. It shows on a terminal alone, and after two seconds."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._worst = 0.0

    @contextmanager
    def over(self, blocks: int, title: str) -> Iterator[None]:
        """Count so many. Within another count, they are part of that."""
        if self._bar is not None:
            yield
            return
        self._worst = 0.0
        with tqdm(
            total=blocks, desc=title, unit="block", delay=2, leave=False, disable=None
        ) as bar:
            self._bar = bar
            try:
                yield
            finally:
                self._bar = None

    def update(self, blocks: int, gap: float = 0.0) -> None:
        """So many more are done, with this gap. With none, only the clock moves."""
        if self._bar is not None:
            if gap > self._worst:
                self._worst = gap
                self._bar.set_postfix_str(f"worst gap {gap:.2%}", refresh=False)
            self._bar.miniters = 0
            self._bar.update(blocks)
