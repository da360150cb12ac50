"""The solvers of a program: one for each length of block, with and without a start and prices."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cached_property, partial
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
from reserve_learning.layer.standard import StandardForm

if TYPE_CHECKING:  # this imports Numba, which only a solve needs
    from reserve_learning.layer.highs import Start, WarmSolver

_MOST_PIVOTED = 1000  # rows; beyond them, the kernel's dense tableau is slower than HiGHS
_MOST_KEPT = 8  # lengths, of which gaps in the data make many
_REMEMBERED = 40_000_000  # rows and columns, of all the bases that are kept
_AT_ONCE = 8  # samples that start from what was known before any of them
_LONG, _COARSER = 24, 4  # from so many intervals, a block is guided by one so many times shorter
_REACHES = (1, 4)  # coarse intervals to either side, in which a state must be at its bound too
_WIDTHS = (0.002, 0.05)  # shares of its range by which that state is then set free, in turn
_FEW_PIVOTS = 15  # for each coarse interval; with no more, a block's own last basis is near enough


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
        if self._horizon is None:
            return self._operators(samples).cost(samples)
        return self._operators(samples).cost(self._flat(samples)) / samples.shape[-2]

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
        priced = len(self._usual) > 1 and samples.shape[-1] > self._parameters
        if self._horizon is None or (samples.shape[-2] == self._horizon and not started):
            return self._usual[1 if priced else 0]
        key = samples.shape[-2], started, priced
        if key not in self._others:
            self._others[key] = self._build(Block(self.program, *key[:2]), priced)
        self._others[key] = self._others.pop(key)
        if len(self._others) > _MOST_KEPT:
            self._served_before += _served(self._others.pop(next(iter(self._others))))
        return self._others[key]

    def _build(self, program: RobustProgram, priced: bool) -> Operators:
        rows = np.count_nonzero(~program.lazy) + np.count_nonzero(~program.robust_lazy)
        length = program.length if isinstance(program, Block) else 1
        large = length > 1 and int(rows) > _MOST_PIVOTED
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
        self._conditions, self._progress = conditions, progress
        self._guide = Guide(self.form, large)
        self._starts: dict[bytes, list[Start]] = {}  # by their conditions; the latest last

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
                        at: pool.submit(
                            self._one, samples[at], *self._start(samples[at]), cancelled
                        )
                        for at in range(max(first, 0), min(first + size, len(samples)))
                    }
                    for at in list(jobs):
                        self._record(jobs.pop(at), samples, at, answers)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
        return answers

    def _one(
        self, sample: np.ndarray, starts: "list[Start]", seen: bool, cancelled: Event
    ) -> tuple:
        from reserve_learning.layer.integer import IntegerSearch, relative_gap

        if not self.form.program.has_integers:
            solvers = self._guide.solvers(sample, starts, seen)
            found = solvers[0].solve(sample[None])
            return *found, solvers[0].working, [each.start() for each in solvers], 0.0
        make = partial(IntegerSearch, sample=sample[None], cancelled=cancelled)
        search: Any = self._guide.solvers(sample, [], False, make)[0]
        solver, bound = search.fixed()
        optimum, verdict = solver.solve(sample[None])
        return optimum, verdict, solver.working, [], relative_gap(verdict.cost[0], bound)

    def _record(self, job: Future[Any], samples: np.ndarray, at: int, answers: Answers) -> None:
        while not wait([job], timeout=1).done:
            self._progress.update(0)
        with naming_the_sample(at, len(samples)):
            optimum, verdict, working, starts, gap = job.result()
        place = np.array([at])
        answers.record(place, samples[place], working, optimum, verdict.cost, verdict.slopes)
        if answers.wanted == "tables":
            answers.gap[at] = gap
        self.by_highs += 1
        self._progress.update(1, gap)
        if starts:
            self._starts.pop(key := self._key(samples[at]), None)
            self._starts[key] = starts
            if len(self._starts) > 1 + _REMEMBERED // sum(self.form.matrix.shape):
                del self._starts[next(iter(self._starts))]

    def _start(self, sample: np.ndarray) -> "tuple[list[Start], bool]":
        """Those of the nearest conditions, and whether they are the same."""
        if (same := self._starts.get(self._key(sample))) or not self._starts:
            return same or [], bool(same)
        own = sample[: self._conditions]
        nearest = min(self._starts, key=lambda key: np.square(np.frombuffer(key) - own).sum())
        return self._starts[nearest], False

    def _key(self, sample: np.ndarray) -> bytes:
        return sample[: self._conditions].tobytes()


class Guide:
    """Leads HiGHS to near a long block's optimum, by way of a coarser block's.

    A pivot that moves a state, such as whether a unit is on, moves it for hours, and meets a kink
    in each of their intervals. So both the pivots and the work of each grow with the horizon. But
    the coarse block tells where nearly every state is at a bound. Held there, the intervals come
    apart, and pivots are cheap. The states are then set free by degrees, and at last entirely, so
    the guide changes the time and never the optimum.
    """

    def __init__(self, form: StandardForm, large: bool) -> None:
        self.form, self._large = form, large

    def solvers(
        self, sample: np.ndarray, starts: "list[Start]", seen: bool, make: Callable | None = None
    ) -> "list[WarmSolver]":
        """One that is ready to solve the sample, and then those of its coarser blocks.

        Args:
            starts: Those of each for an earlier sample, if there was one.
            seen: Whether that had the same conditions.
            make: Takes the place of ``WarmSolver`` for the first.
        """
        from reserve_learning.layer.highs import WarmSolver

        new = partial(make or WarmSolver, self.form, self._large)
        if (coarse := self._coarse) is None:
            return [new(*starts[:1])]
        block: Any = self.form.program
        mean, none = block.means(sample, _COARSER), np.empty(0)
        solver = None if seen else new(presolve="on")  # first, as it may start a clock
        coarser = coarse.solvers(mean, starts[1:], seen)
        guess = coarser[0].within(mean[None], none, none, none)
        if seen and coarser[0].pivots <= _FEW_PIVOTS * block.length / _COARSER:
            return [new(starts[0]), *coarser]
        solver = solver or new(presolve="on")
        if guess is not None:
            self._approach(solver, sample[None], guess[: coarse.form.variables])
        return [solver, *coarser]

    @cached_property
    def _coarse(self) -> "Guide | None":
        block = self.form.program
        if not (self._large and isinstance(block, Block) and block.length >= _LONG):
            return None
        if not len(block.states()):
            return None
        return Guide(StandardForm(block.coarse(_COARSER), self.form.prices > 0), True)

    def _approach(self, solver: "WarmSolver", sample: np.ndarray, guess: np.ndarray) -> None:
        from scipy.ndimage import maximum_filter1d

        block: Any = self.form.program
        states, n, times = block.states(), len(block.interval.cost), np.arange(block.length)
        columns = (states + n * times[:, None]).ravel()
        lower, upper = (each[columns] for each in block.bounds)
        least, most = (each[states] for each in block.interval.bounds)
        guess, span = guess.reshape(-1, n)[:, states], upper - lower
        for reach in _REACHES:
            rises, falls = (
                maximum_filter1d(it > 1e-7, 2 * reach + 1, axis=0)[times // _COARSER].ravel()
                for it in (guess - least, most - guess)
            )
            low, high = np.where(falls | ~rises, lower, upper), np.where(rises, upper, lower)
            if solver.within(sample, columns, low, high) is not None:
                for width in _WIDTHS:
                    wider = (
                        np.maximum(lower, low - width * span),
                        np.minimum(upper, high + width * span),
                    )
                    solver.within(sample, columns, *wider)
                break
        solver.bound(columns, lower, upper)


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
