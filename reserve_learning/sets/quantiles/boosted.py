"""Quantile regression by LightGBM's boosted trees, on the same inputs as our own forecaster.

One set of trees gives the median, and one each the upper and the lower quantile, for all
directions. Three choices each saved MW on real data:

- The trees predict the error less a blend of the recent and the long-run mean at that time of day,
  in a unit midway between the recent and the long-run deviation.
- They learn a tail three times as wide as the one wanted, since more days inform it. One factor,
  from the held-out errors, stretches it to the level.
- They are few and small, and the four members' mean is taken.
"""

import numpy as np

from reserve_learning.sets.quantiles import trees
from reserve_learning.sets.quantiles.base import Array
from reserve_learning.sets.quantiles.features import Inputs
from reserve_learning.sets.quantiles.learned import LearnedForecaster, Samples, held_out

TREES, LEARNING_RATE = 60, 0.05
#: How many times wider the tail that is learned is than the one wanted.
WIDENING = 3
#: The least distance of a quantile from the median, in units. Quantile trees can cross.
LEAST_REACH = 0.2


class BoostedQuantile(LearnedForecaster):
    """The mean of four cross-fitted sets of quantile trees."""

    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        given, fold, tail = samples.inputs, samples.fold, WIDENING * (1 - level)
        centre, unit = _frame(given)
        target = (samples.errors - centre) / unit
        settings = {"objective": "quantile", "learning_rate": LEARNING_RATE}
        self._keep(
            forests=[
                trees.grow(given.values, target, fold, random, TREES, alpha=alpha, **settings)
                for alpha in (0.5, 1 - tail, tail)
            ]
        )
        median, up, down = (held_out(found, fold) for found in self._reaches(given, slice(None)))
        self._keep(stretch=np.quantile([(target - median) / up, (median - target) / down], level))

    def _predict(self, given: Inputs, members: slice) -> Array:
        centre, unit = _frame(given)
        median, up, down = self._reaches(given, members)
        stretch = self._kept("stretch")
        return centre + unit * np.stack([median, median + stretch * up, median - stretch * down])

    def _reaches(self, given: Inputs, members: slice) -> tuple[Array, Array, Array]:
        """The (k, m) medians, and the distances from them up and down to the learned quantiles."""
        median, upper, lower = (
            trees.predict(forest[members], given.values) for forest in self._kept("forests")
        )
        up, down = np.maximum([upper - median, median - lower], LEAST_REACH)
        return median, up, down


def _frame(given: Inputs) -> tuple[Array, Array]:
    """The (m,) centres and units of the trees' target."""
    centre = given.centre + 0.4 * given.unit * given.column("bias/fit")
    return centre, given.unit * np.exp(-0.5 * given.column("spread/unit"))
