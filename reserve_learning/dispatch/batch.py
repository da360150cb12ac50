"""Solve a batch."""

import numpy as np

from reserve_learning.dispatch.answers import Answers
from reserve_learning.dispatch.highs import WarmSolver
from reserve_learning.dispatch.program import RobustProgram
from reserve_learning.dispatch.standard import StandardForm


class BatchSolver:
    def __init__(self, program: RobustProgram, reuse_bases: bool) -> None:
        self.form = StandardForm(program)
        self.reuse_bases = reuse_bases
        self.by_bases = self.by_highs = 0
        self.clear()

    def __reduce__(self) -> tuple:
        return BatchSolver, (self.form.program, self.reuse_bases)

    def clear(self) -> None:
        self._highs: WarmSolver | None = None

    def solve(self, samples: np.ndarray, *, gradient: bool = False, whole: bool = False) -> Answers:
        answers = Answers(self.form, len(samples), gradient=gradient, whole=whole)
        self._highs = self._highs or WarmSolver(self.form)
        for at, sample in enumerate(samples.astype(float)):
            vertex = self._highs.solve(sample)
            self.by_highs += 1
            prices = vertex.prices
            answers.cost[at] = vertex.cost
            if gradient:
                answers.gradient[at, prices.parameters] = prices.slopes
            if whole:
                missing = sample[prices.parameters] - vertex.held
                short = (missing > 0) & (prices.parameters >= self.form.conditions)
                answers.record(
                    np.array([at]),
                    prices,
                    vertex.variables,
                    prices.parameters[short],
                    missing[short],
                )
        return answers
