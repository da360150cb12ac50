"""Our forecaster: a model of the error's location, and one of its size.

Both work in units of the recent deviation, on the inputs of ``features``, and serve all directions.
Each is the sum of three parts: a fixed rule of thumb, a ridge regression that corrects it, and a
few boosted trees that correct both. With little data the rule of thumb prevails.

1. The *location* is fitted by Huber's loss. It is the offset.
2. The *size* is the mean distance of the error from a location that did not learn from it. It is
   fitted on a logarithmic scale, by the gamma loss. Every row informs it, where a quantile loss at
   0.975 would hang on the few days that missed.
3. The scale is the size to a power below one. For a given number of misses, the MW are fewest when
   the error's density is the same at every margin. For normal errors and a margin of z deviations,
   that power is 1 - 1 / z**2: 0.74 at a level of 0.975.
4. That alone would move misses to the peak, where they hurt most. So the scale is raised by up to
   16% where the forecast is in about its top eighth.
5. One factor for each side, from the held-out errors, makes the scale reach the quantile.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, ndtri

from reserve_learning.sets.quantiles import linear, trees
from reserve_learning.sets.quantiles.base import Array
from reserve_learning.sets.quantiles.features import Inputs
from reserve_learning.sets.quantiles.learned import LearnedForecaster, Samples, held_out

#: The rules of thumb: weights of inputs in the location, and in the logarithm of the size.
LOCATION_RULE = {"bias/fit": 0.4, "error/last": 0.1, "error/hour_3_days": 0.05}
SIZE_RULE = {
    "spread/unit": -0.4,
    "spread/hour_42_days": 0.4,
    "spread/hour_14_days": 0.1,
    "spread/7_days": 0.1,
    "spread/day": 0.05,
    "spread/restless": 0.15,
    "level/year": 0.05,
}
#: How far the regressions are expected to move the weight of a standardised input.
LOCATION_PRIOR, SIZE_PRIOR = 0.04, 0.02
LOCATION_TREES, SIZE_TREES, LEARNING_RATE = 30, 20, 0.04
#: The logarithm of the peak's factor, and the forecast, in deviations, at which half of it applies.
PEAK_RAISE, PEAK_LEVEL = 0.15, 1.2


class Ensemble(LearnedForecaster):
    """The mean of four cross-fitted models of the error's location and size."""

    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        self._keep(power=1 - ndtri(level) ** -2)
        given, fold = samples.inputs, samples.fold

        miss = (samples.errors - given.centre) / given.unit - _rule(given, LOCATION_RULE)
        values = _location_inputs(given)
        line = linear.fit(values, miss, samples.block, linear.huber, LOCATION_PRIOR)
        miss -= held_out(linear.predict(line, values), fold)
        forest = trees.grow(
            given.values,
            miss.clip(-2 * linear.KNEE, 2 * linear.KNEE),
            fold,
            random,
            LOCATION_TREES,
            objective="huber",
            alpha=linear.KNEE,
            learning_rate=LEARNING_RATE,
        )
        miss -= held_out(trees.predict(forest, given.values), fold)
        self._keep(location_line=line, location_trees=forest)

        size = np.abs(miss) / np.exp(_rule(given, SIZE_RULE))
        size = np.maximum(size / (np.minimum(size, np.quantile(size, 0.99)).mean() or 1.0), 0.02)
        values = _size_inputs(given)
        line = linear.fit(values, size, samples.block, linear.gamma, SIZE_PRIOR)
        size /= np.exp(held_out(linear.predict(line, values), fold))
        forest = trees.grow(
            given.values,
            np.minimum(size, linear.LARGEST_RATIO),
            fold,
            random,
            SIZE_TREES,
            objective="gamma",
            learning_rate=LEARNING_RATE,
        )
        self._keep(size_line=line, size_trees=forest)

        scores = miss / held_out(self._scale(given, slice(None)), fold)
        sides = np.quantile(scores, [level, 1 - level])
        # A tail is measured on few days, so each side is drawn a quarter of the way to the other.
        self._keep(sides=sides - sides.sum() / 4)

    def _predict(self, given: Inputs, members: slice) -> Array:
        location = (
            _rule(given, LOCATION_RULE)
            + linear.predict(self._kept("location_line")[members], _location_inputs(given))
            + trees.predict(self._kept("location_trees")[members], given.values)
        )
        reach = np.array([0.0, *self._kept("sides")])[:, None, None] * self._scale(given, members)
        return given.centre + given.unit * (location + reach)

    def _scale(self, given: Inputs, members: slice) -> Array:
        """The (k, m) scales in units, but for each side's factor."""
        size = (
            _rule(given, SIZE_RULE)
            + linear.predict(self._kept("size_line")[members], _size_inputs(given))
            + trees.predict(self._kept("size_trees")[members], given.values)
        )
        unit = given.column("spread/unit")
        peak = PEAK_RAISE * expit(4 * (given.column("level/year") - PEAK_LEVEL))
        return np.exp((self._kept("power") * (size + unit) - unit).clip(-6, 3) + peak)


def _rule(given: Inputs, weights: dict[str, float]) -> Array:
    return np.sum([weight * given.column(name) for name, weight in weights.items()], axis=0)


def _location_inputs(given: Inputs) -> NDArray[np.float32]:
    return given.groups("bias", "error", "profile", "shape", "level", "calendar", "clock", "user")


def _size_inputs(given: Inputs) -> NDArray[np.float32]:
    signed = given.groups("spread", "level", "calendar", "season", "clock", "user")
    # An unusual forecast, or a large error, warns of large errors whichever its sign.
    unsigned = np.abs(given.groups("error", "shape", "user"))
    # The hard hours differ between high and low load, and between summer and winter.
    level = given.column("level/year").clip(-3, 3).astype(np.float32)
    extreme = np.hypot(1, level)[None]
    by_hour = given.groups("clock")[:, None] * np.vstack([level, extreme, given.groups("season")])
    return np.concatenate([signed, unsigned, extreme, *by_hour])
