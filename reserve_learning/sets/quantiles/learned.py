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

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.axes import AxisForecaster, Bands
from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.features import Inputs, Norms, inputs, measure
from reserve_learning.sets.quantiles.past import WINDOW

FOLDS = 4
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


def held_out(values: Array, fold: Rows) -> Array:
    """From the members' (FOLDS, m) values, that of the member that held each pair out."""
    return values[fold, np.arange(len(fold))]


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
