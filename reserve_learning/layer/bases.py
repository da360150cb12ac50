"""The fast path: learn which bases occur, and answer samples from them with a proof."""

from collections import deque

import numpy as np

from reserve_learning.layer.answers import Answers
from reserve_learning.layer.core import Core, moving_parameters
from reserve_learning.layer.pivots import KnownBases, Reached
from reserve_learning.layer.standard import StandardForm
from reserve_learning.layer.working import AT_UPPER, BASIC, Optimum, WorkingProgram

FIRST_BASES = 12  # of HiGHS, seen before a first core is built
MOST_BASES = 256
FEW_PIVOTS = 12  # allowed however low the credit is
MOST_PIVOTS = 60  # a sample that needs more is left to HiGHS, and so is one that cycles
MOST_CHANGING = 600  # values in the core; beyond this, the cache starts afresh
MOST_NUMBERS = 2**22  # in the known bases, and again in the core: 32 MB each
CHUNK = 2**16  # numbers in a working array, so that it stays in the processor's cache
ROUND_WORK = 90  # of one pivot for a whole block, apart from its arithmetic
ADDING_WORK = 200  # of adding bases, apart from what each of them takes
TOLERANCE = 1e-9  # the violation above which an answer is left to HiGHS


class BasisCache:
    """What HiGHS's bases have shown about a program, in bounded memory.

    Statuses are kept for every column and row of the standard form, so they stay valid as lazy
    rows enter: a waiting row is basic, and the margin that it keeps is held in full.

    Attributes:
        work: An estimate of the microseconds spent so far. It is counted and never timed, so that
            the decisions which rest on it are the same in every run.
    """

    def __init__(self, form: StandardForm) -> None:
        self.work = 0.0
        rows, columns = form.matrix.shape
        self._unseen = np.repeat(np.array([AT_UPPER, BASIC], dtype=np.int8), [columns, rows])
        self._forget()

    def _forget(self) -> None:
        self._reference: np.ndarray | None = None
        self._changing = np.zeros(len(self._unseen), dtype=bool)
        self._changes = 0
        self.drop_bases()

    def drop_bases(self) -> None:
        """Drop the core and its bases, but remember which values have changed their status."""
        self.known: KnownBases | None = None
        self._recent: deque[np.ndarray] = deque(maxlen=FIRST_BASES)
        self._missed = 0.0  # HiGHS's work since the core was built
        self._pivoted = 0.0  # the work of pivots since a basis was added

    def intervals(self, working: WorkingProgram, basis: np.ndarray, solve_work: float) -> None:
        """Note an optimal basis that HiGHS found, at a cost of ``solve_work``."""
        whole = self._unseen.copy()
        whole[working.places] = basis
        if self._reference is None:
            self._reference = whole
        self._changing |= whole != self._reference
        self._changes = int(np.count_nonzero(self._changing))
        self._recent.append(whole)
        self._missed += solve_work
        self.work += self._observing_work(working)

    def starting_work(self, working: WorkingProgram) -> float:
        """The work of watching HiGHS for a while, building a first core, and trying it."""
        watching = FIRST_BASES * self._observing_work(working)
        return watching + self._building_work(working, FIRST_BASES) + FEW_PIVOTS * ROUND_WORK

    def _observing_work(self, working: WorkingProgram) -> float:
        return 40 + 0.02 * len(working.places) + 2e-4 * len(self._unseen)

    def _building_work(self, working: WorkingProgram, bases: int) -> float:
        factoring = 1100 + len(working.rows) * (
            2 + 0.03 * (self._changes + len(working.parameters))
        )
        return factoring + ADDING_WORK + bases * _basis_work(self._changes)

    def refresh(self, working: WorkingProgram, credit: float) -> None:
        """Build the first core once enough bases are seen, or a wider one once that is worth it.

        That is when the old core's misses have cost half as much, and the credit covers it.
        """
        if self._reference is None or len(self._recent) < (1 if self.known else FIRST_BASES):
            return
        count = len(self._recent) + (self.known.count if self.known else 0)
        work = self._building_work(working, count)
        if self.known and work > min(2 * self._missed, credit):
            return
        reference, changing = self._reference[working.places], self._changing[working.places]
        members = self._changes + moving_parameters(working, reference, changing).sum()
        if self._changes > MOST_CHANGING or (members + 2) * len(reference) > MOST_NUMBERS:
            self.work += 5 * self._observing_work(working)
            self._forget()
            return
        self.work += work
        try:
            core = Core(working, reference, changing)
        except RuntimeError:  # the reference basis is singular to SciPy
            self._forget()
            return

        places, bases = working.places[core.members], []
        if old := self.known:
            whole, old_places = self._reference.copy(), old.core.working.places[old.core.members]
            for slot in old.last_used[: old.count].argsort(kind="stable"):
                whole[old_places] = old.bases[slot]
                bases.append(whole[places])
        bases += [whole[places] for whole in self._recent]
        slots = max(1, min(MOST_BASES, MOST_NUMBERS // (1 + KnownBases.slot_size(core))))
        known = KnownBases(core, slots)
        known.add(np.array(list({each.tobytes(): each for each in bases}.values())[-slots:]))
        self.known = known if known.count else None
        self._recent.clear()
        self._missed = 0.0

    def serve(
        self, samples: np.ndarray, block: np.ndarray, answers: Answers, credit: float
    ) -> np.ndarray:
        """Answer those of ``samples[block]`` that can be proved optimal, and return their mask.

        With little ``credit``, a sample that needs many pivots is given up sooner.
        """
        assert self.known is not None
        served = np.zeros(len(block), dtype=bool)
        core, working = self.known.core, self.known.core.working
        given = samples[block[:, None], working.parameters].astype(float, copy=False)
        most = int(min(MOST_PIVOTS, FEW_PIVOTS + credit / (2 * ROUND_WORK)))
        reached = self.known.solve(given.take(core.parameters, axis=1), most)

        checked = len(working.places) + (0 if working.complete else len(self._unseen))
        step = max(8, CHUNK // checked)
        for first in range(0, len(block), step):
            part = slice(first, first + step)
            columns, duals = core.expand(given[part], reached.values[part], reached.reduced[part])
            optimum = working.appraise(given[part], columns, duals)
            proven, at = optimum.proven(TOLERANCE), block[part]
            if not working.complete:
                proven &= working.lazy_excess(samples[at], optimum).max(axis=1) <= 0
            served[part], kept = proven, given[part]
            if not proven.all():
                at, kept, optimum = at[proven], kept[proven], Optimum(*(f[proven] for f in optimum))
            answers.record(at, kept, working, optimum)
            self.work += 120
        self.work += 130 + len(block) * (0.02 * checked + 3e-4 * core.size + 0.03 * len(core.cost))
        self._learn(self.known, reached, served)
        return served

    def _learn(self, known: KnownBases, reached: Reached, served: np.ndarray) -> None:
        """Count the pivots' work, and spend a share of it on keeping bases that they reached."""
        if not (rounds := int(reached.pivots.max())):
            return
        changing = known.core.changing
        work = ROUND_WORK * rounds + int(reached.pivots.sum()) * changing * (0.02 + 5e-4 * rounds)
        self.work += work
        self._pivoted += work
        if not (learnable := (served & (reached.pivots > 0)).nonzero()[0]).size:
            return
        # Once the slots are full, a new basis only helps if the samples have drifted.
        allowed = self._pivoted / (2 if known.count < len(known.bases) else 20) - ADDING_WORK
        count = min(int(allowed / _basis_work(changing)), max(1, len(known.bases) // 2))
        if count > 0:
            known.add_reached(reached, learnable[:count])
            self.work += ADDING_WORK + len(learnable[:count]) * _basis_work(changing)
            self._pivoted = 0.0


def _basis_work(changing: int) -> float:
    """An estimate of the microseconds that it takes to keep one more basis of a core."""
    return 10 + 3e-3 * changing**2 + 1e-5 * changing**3
