"""Quantile regression by gradient-boosted trees, on the same inputs as our own forecaster."""

import numpy as np

from reserve_learning.sets.quantiles import trees
from reserve_learning.sets.quantiles.base import Array
from reserve_learning.sets.quantiles.features import Inputs
from reserve_learning.sets.quantiles.learned import LearnedForecaster, Samples

TREES, LEARNING_RATE = 60, 0.06
CENTRE, UNIT, TAIL = 0.4, 0.5, 1


class BoostedQuantile(LearnedForecaster):
    """The mean of four cross-fitted sets of LightGBM's quantile trees."""

    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        given = samples.inputs
        centre, unit = _frame(given)
        level = 1 - (1 - level) * TAIL
        forests = [
            trees.grow(
                given.values,
                (samples.errors - centre) / unit,
                samples.fold,
                random,
                TREES,
                objective="quantile",
                alpha=alpha,
                learning_rate=LEARNING_RATE,
            )
            for alpha in (0.5, level, 1 - level)
        ]
        self._keep(forests=forests)

    def _predict(self, given: Inputs, members: slice) -> Array:
        centre, unit = _frame(given)
        found = [trees.predict(forest[members], given.values) for forest in self._kept("forests")]
        found[1] = np.maximum(found[1], found[0] + 0.3)
        found[2] = np.minimum(found[2], found[0] - 0.3)
        return centre + unit * np.stack(found)


def _frame(given: Inputs) -> tuple[Array, Array]:
    centre = given.centre + CENTRE * given.unit * given.column("bias/fit")
    return centre, given.unit * np.exp((UNIT - 1) * given.column("spread/unit"))
