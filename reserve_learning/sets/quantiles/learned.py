"""What the learned forecasters share: their samples, their folds and their quantile level.

The rows are cut into blocks of up to a week, which are dealt in turn to four folds. Each member
of a forecaster learns from all folds but one, and forecasts that one. Every row of the fit thus
has a forecast out of sample, and the members' mean has learned from the latest rows.

Within the range of bias and spread that the fit saw, the models decide how far to follow the last
weeks. Beyond it they follow in full.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, ndtri

from reserve_learning.history.features import Record
from reserve_learning.sets.quantiles.base import Array, AxisForecaster, Bands, Rows
from reserve_learning.sets.quantiles.features import WINDOW, Inputs, Norms, inputs, measure
from reserve_learning.sets.quantiles.regressions import (
    FOLDS,
    KNEE,
    LARGEST_RATIO,
    fit_lines,
    gamma,
    grow_trees,
    held_out,
    huber,
    predict_lines,
    predict_trees,
)

#: The most pairs of a row and an axis that are learned from, and whose inputs are made at once.
SAMPLES, CHUNK = 40_000, 100_000
#: The inputs that compare the last weeks with the fit.
DRIFTS = ("bias/fit", "spread/unit")


class Samples(NamedTuple):
    """The inputs of m pairs of a row and an axis, their (m,) errors, and their (m,) blocks."""

    inputs: Inputs
    errors: Array
    block: Rows

    @property
    def fold(self) -> Rows:
        """(m,) the member that may not learn from each pair."""
        return self.block % FOLDS


class LearnedForecaster(AxisForecaster):
    """A forecaster with one model for all axes, on the inputs of ``features``."""

    reads_features = True

    @property
    def window(self) -> pd.Timedelta:
        return WINDOW

    @abstractmethod
    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        """Register each member's model of the median and the quantiles at level and 1 - level."""

    @abstractmethod
    def _predict(self, given: Inputs, members: slice) -> Array:
        """The (3, k, m) median, upper and lower quantile by k of the members."""

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        axes, random = self._kept("axes"), np.random.default_rng(seed)
        self._keep(**measure(record, rows, errors, axes)._asdict())
        week = pd.Timedelta(days=7) // record.step
        block = np.arange(len(rows))[::-1] // max(min(len(rows) // (4 * FOLDS), week), 1)
        count = min(len(rows), max(SAMPLES // len(axes), 1))
        varies = (errors @ axes.T).std(0) > 0.1
        parts = []
        for chosen in _chunks(len(axes), len(record.times)):
            some = np.sort(random.choice(len(rows), count, replace=False))
            given, along = self._inputs(record, rows[some], chosen), errors[some] @ axes[chosen].T
            # An axis whose error never varies has nothing to teach the others.
            kept = np.tile(varies[chosen] | ~varies.any(), count)
            targets = (along.ravel(), block[some].repeat(along.shape[1]))
            parts.append((*given.where(kept)[:3], *(target[kept] for target in targets)))
        values, centre, unit, *rest = (np.concatenate(p, -1) for p in zip(*parts, strict=True))
        # Directions often fail together, so each of many may fail more than its even share.
        level = 1 - (1 - tau) / min(len(self._kept("axis_of")), 5)
        given = Inputs(values, centre, unit, given.names)
        self._keep(drift_range=[np.quantile(given.column(name), [0.02, 0.98]) for name in DRIFTS])
        samples = Samples(self._bounded(given), *rest)
        self._learn(samples, min(max(level, 0.95), 0.995), random)
        return self._bands(record, rows, block % FOLDS)

    def _bands(self, record: Record, rows: Rows, fold: Rows | None = None) -> Bands:
        count = len(self._kept("axes"))
        found = np.empty((3, len(rows), count))
        # NumPy is quicker on a stretch of rows with many axes than on all rows with few.
        window = WINDOW // record.step + 1
        size = max(CHUNK // (2 * count), 2 * window)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            for chosen in _chunks(count, np.ptp(rows[part]) + window):
                given = self._inputs(record, rows[part], chosen)
                self._fill(found[:, part, chosen], given, None if fold is None else fold[part])
        return Bands.around(*found)

    def _fill(self, found: Array, given: Inputs, fold: Rows | None) -> None:
        """Write (3, n, A) quantiles: the members' mean, or each row's by the member of its fold."""
        width = found.shape[2]
        if fold is None:
            found[:] = self._predict(self._bounded(given), slice(None)).mean(1).reshape(found.shape)
            return
        for member in np.unique(fold):
            held = self._bounded(given.where((fold == member).repeat(width)))
            quantiles = self._predict(held, slice(member, member + 1))
            found[:, fold == member] = quantiles.reshape(3, -1, width)

    def _inputs(self, record: Record, rows: Rows, chosen: slice) -> Inputs:
        norms = Norms(*(self._kept(name) for name in Norms._fields))
        return inputs(record, rows, self._kept("axes"), norms, chosen)

    def _bounded(self, given: Inputs) -> Inputs:
        values = given.values.clip(-12, 12)
        for name, (low, high) in zip(DRIFTS, self._kept("drift_range"), strict=True):
            values[given.names.index(name)] = given.column(name).clip(low, high)
        return given._replace(values=values)


def _chunks(axes: int, rows: int) -> Iterator[slice]:
    size = max(CHUNK // rows, 1)
    return (slice(start, start + size) for start in range(0, axes, size))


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
    """Our forecaster: a model of the error's location, and one of its size.

    Both work in units of the recent deviation, on the inputs of ``features``, and serve all
    directions. Each is the sum of three parts: a fixed rule of thumb, a ridge regression that
    corrects it, and a few boosted trees that correct both. With little data the rule of thumb
    prevails.

    1. The *location* is fitted by Huber's loss. It is the offset.
    2. The *size* is the mean distance of the error from a location that did not learn from it. It
       is fitted on a logarithmic scale, by the gamma loss. Every row informs it, where a quantile
       loss at 0.975 would hang on the few days that missed.
    3. The scale is the size to a power below one. For a given number of misses, the MW are fewest
       when the error's density is the same at every margin. For normal errors and a margin of z
       deviations, that power is 1 - 1 / z**2: 0.74 at a level of 0.975.
    4. That alone would move misses to the peak, where they hurt most. So the scale is raised by up
       to 16% where the forecast is in about its top eighth.
    5. One factor for each side, from the held-out errors, makes the scale reach the quantile.
    """

    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        self._keep(power=1 - ndtri(level) ** -2)
        given, fold = samples.inputs, samples.fold

        miss = (samples.errors - given.centre) / given.unit - _rule(given, LOCATION_RULE)
        values = _location_inputs(given)
        line = fit_lines(values, miss, samples.block, huber, LOCATION_PRIOR)
        miss -= held_out(predict_lines(line, values), fold)
        forest = grow_trees(
            given.values,
            miss.clip(-2 * KNEE, 2 * KNEE),
            fold,
            random,
            LOCATION_TREES,
            objective="huber",
            alpha=KNEE,
            learning_rate=LEARNING_RATE,
        )
        miss -= held_out(predict_trees(forest, given.values), fold)
        self._keep(location_line=line, location_trees=forest)

        size = np.abs(miss) / np.exp(_rule(given, SIZE_RULE))
        size = np.maximum(size / (np.minimum(size, np.quantile(size, 0.99)).mean() or 1.0), 0.02)
        values = _size_inputs(given)
        line = fit_lines(values, size, samples.block, gamma, SIZE_PRIOR)
        size /= np.exp(held_out(predict_lines(line, values), fold))
        forest = grow_trees(
            given.values,
            np.minimum(size, LARGEST_RATIO),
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
            + predict_lines(self._kept("location_line")[members], _location_inputs(given))
            + predict_trees(self._kept("location_trees")[members], given.values)
        )
        reach = np.array([0.0, *self._kept("sides")])[:, None, None] * self._scale(given, members)
        return given.centre + given.unit * (location + reach)

    def _scale(self, given: Inputs, members: slice) -> Array:
        """The (k, m) scales in units, but for each side's factor."""
        size = (
            _rule(given, SIZE_RULE)
            + predict_lines(self._kept("size_line")[members], _size_inputs(given))
            + predict_trees(self._kept("size_trees")[members], given.values)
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


QUANTILE_TREES, QUANTILE_RATE = 60, 0.05
#: How many times wider the tail that is learned is than the one wanted.
WIDENING = 3
#: The least distance of a quantile from the median, in units. Quantile trees can cross.
LEAST_REACH = 0.2


class BoostedQuantile(LearnedForecaster):
    """Quantile regression by LightGBM's boosted trees, on the same inputs as our own forecaster.

    One set of trees gives the median, and one each the upper and the lower quantile, for all
    directions. Three choices each saved MW on real data:

    - The trees predict the error less a blend of the recent and the long-run mean at that time of
      day, in a unit midway between the recent and the long-run deviation.
    - They learn a tail three times as wide as the one wanted, since more days inform it. One
      factor, from the held-out errors, stretches it to the level.
    - They are few and small, and the four members' mean is taken.
    """

    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        given, fold, tail = samples.inputs, samples.fold, WIDENING * (1 - level)
        centre, unit = _frame(given)
        target = (samples.errors - centre) / unit
        settings = {"objective": "quantile", "learning_rate": QUANTILE_RATE}
        self._keep(
            forests=[
                grow_trees(
                    given.values, target, fold, random, QUANTILE_TREES, alpha=alpha, **settings
                )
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
            predict_trees(forest[members], given.values) for forest in self._kept("forests")
        )
        up, down = np.maximum([upper - median, median - lower], LEAST_REACH)
        return median, up, down


def _frame(given: Inputs) -> tuple[Array, Array]:
    """The (m,) centres and units of the trees' target."""
    centre = given.centre + 0.4 * given.unit * given.column("bias/fit")
    return centre, given.unit * np.exp(-0.5 * given.column("spread/unit"))
