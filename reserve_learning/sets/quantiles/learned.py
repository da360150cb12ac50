"""What the learned forecasters share: their samples, their folds and their quantile level.

The rows are cut into blocks of up to a week, which are dealt in turn to a few folds. Each member
of a forecaster learns from all folds but one, and forecasts that one. Every row of the fit thus
has a forecast out of sample, and the members' mean has learned from the latest rows.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.history.record import Record
from reserve_learning.sets.quantiles.axes import AxisForecaster, Bands
from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.features import WINDOW, Inputs, Norms, inputs, measure

FOLDS = 4
#: The most pairs of a row and an axis that are learned from, and that are held at once.
SAMPLES, CHUNK = 40_000, 100_000


class Samples(NamedTuple):
    """m pairs of a row and an axis.

    Attributes:
        inputs: Their inputs.
        errors: (m,) along the axis.
        fold: (m,) which member may not learn from each.
        age: (m,) days before the last row of the fit.
    """

    inputs: Inputs
    errors: Array
    fold: Rows
    age: Array


class LearnedForecaster(AxisForecaster):
    """A forecaster with one model for all axes, on the inputs of ``features``."""

    reads_features = True

    @property
    def window(self) -> pd.Timedelta:
        return WINDOW

    @abstractmethod
    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        """Register each fold's model of the median and the quantiles at level and 1 - level."""

    @abstractmethod
    def _predict(self, inputs: Inputs, fold: int) -> Array:
        """The (3, m) median, upper and lower quantile by the member that held this fold out."""

    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        axes, random = self._kept("axes"), np.random.default_rng(seed)
        self._keep(**measure(record, rows, errors, axes)._asdict())
        block = np.clip(len(rows) // (4 * FOLDS), 1, max(pd.Timedelta(days=7) // record.step, 1))
        fold = np.arange(len(rows))[::-1] // block % FOLDS
        age = (rows[-1] - rows) * (record.step / pd.Timedelta(days=1))
        count = min(len(rows), max(SAMPLES // len(axes), 1))
        parts = []
        for chosen in _chunks(len(axes), len(record.times)):
            some = np.sort(random.choice(len(rows), count, replace=False))
            along = errors[some] @ axes[chosen].T
            each = (np.repeat(values[some], along.shape[1]) for values in (fold, age))
            parts.append((*self._inputs(record, rows[some], chosen), along.ravel(), *each))
        values, centre, unit, *rest = (np.concatenate(p, -1) for p in zip(*parts, strict=True))
        # Directions fail together often, so each may fail more often than its even share.
        level = 1 - (1 - tau) / np.clip(len(self._kept("axis_of")), 2, 5)
        level = float(np.clip(level, 0.75, 0.99))
        self._learn(Samples(Inputs(values, centre, unit), *rest), level, random)
        return self._bands(record, rows, fold)

    def _bands(self, record: Record, rows: Rows, fold: Rows | None = None) -> Bands:
        count = len(self._kept("axes"))
        found = np.zeros((3, len(rows), count))
        for chosen in _chunks(count, len(record.times)):
            given = self._inputs(record, rows, chosen)
            width = len(given.unit) // len(rows)
            for member in range(FOLDS):
                if fold is None:
                    found[..., chosen] += self._predict(given, member).reshape(3, -1, width) / FOLDS
                elif (fold == member).any():
                    held = _select(given, np.repeat(fold == member, width))
                    found[:, fold == member, chosen] = self._predict(held, member).reshape(
                        3, -1, width
                    )
        return Bands.around(*found)

    def _inputs(self, record: Record, rows: Rows, chosen: slice) -> Inputs:
        norms = Norms(*(self._kept(name) for name in Norms._fields))
        return inputs(record, rows, self._kept("axes"), norms, chosen)


def _chunks(axes: int, rows: int) -> Iterator[slice]:
    size = max(CHUNK // rows, 1)
    return (slice(start, start + size) for start in range(0, axes, size))


def _select(given: Inputs, kept: NDArray[np.bool_]) -> Inputs:
    return Inputs(given.values.compress(kept, 1), given.centre[kept], given.unit[kept])
