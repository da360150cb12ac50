"""What every quantile forecaster does, and what the built-in ones share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray
from torch import nn

from reserve_learning.history.features import Record

Array = NDArray[np.float64]
Rows = NDArray[np.int64]

#: The least scale, in deviations of the fit. Solar errors are exactly zero at night.
LEAST_SCALE = 0.02
KINDS = ("load", "wind", "solar")


class QuantileForecaster(nn.Module, ABC):
    """Gives each interval and direction an offset and a scale: margin = offset + radius * scale.

    The offset is about the median of ``direction @ error``, and offset plus scale about its upper
    quantile. A row's result depends on no error that it may not know, on no later row, and not
    on which other rows are asked for. Where too little is known, what was measured in ``fit``
    stands in.

    A subclass takes its settings as keyword arguments, and keeps what it measures in buffers,
    torch modules or plain attributes. All are saved with the model, so it needs no code for that.
    """

    #: Whether it makes use of the record's ``features``.
    reads_features: ClassVar[bool] = False

    @property
    @abstractmethod
    def window(self) -> pd.Timedelta:
        """How much of the record before the last known actual a row can depend on."""

    @abstractmethod
    def fit(
        self, record: Record, rows: Rows, errors: Array, directions: Array, tau: float, seed: int
    ) -> tuple[Array, Array]:
        """Register the buffers, and forecast the rows out of sample.

        Args:
            record: The inputs. Its errors may all be NaN.
            rows: (n,) increasing positions in the record.
            errors: (n, d) the finite errors of those rows, MW.
            directions: (P, d).
            tau: The chance with which all P margins should hold together.
            seed: Fixes every random choice.

        Returns:
            The (n, P) offsets and the (n, P) positive scales, MW.
        """

    @abstractmethod
    def forward(self, record: Record, rows: Rows) -> tuple[Array, Array]:
        """The (n, P) offsets and positive scales, in MW, of (n,) increasing rows of the record."""

    def _keep(self, **arrays: ArrayLike) -> None:
        for name, values in arrays.items():
            self.register_buffer(name, torch.from_numpy(np.array(values, order="C")))

    def _kept(self, name: str) -> NDArray[Any]:
        return self.get_buffer(name).cpu().numpy()


class Bands(NamedTuple):
    """The (n, A, 2) offsets and scales along each of A axes, and against it."""

    offsets: Array
    scales: Array

    @classmethod
    def around(cls, median: Array, upper: Array, lower: Array) -> "Bands":
        """From three (n, A) quantiles."""
        return cls(np.stack([median, -median], -1), np.stack([upper - median, median - lower], -1))


class AxisForecaster(QuantileForecaster):
    """Works on both sides of an axis at once, which parallel and opposite directions share.

    Each axis is scaled so that the errors of the fit have a mean absolute deviation of one along
    it. A forecaster therefore sees the same numbers in kW as in MW, and in a small zone as in a
    large one.
    """

    def fit(
        self, record: Record, rows: Rows, errors: Array, directions: Array, tau: float, seed: int
    ) -> tuple[Array, Array]:
        lengths = np.linalg.norm(directions, axis=1)
        units = directions / np.where(lengths > 0, lengths, 1.0)[:, None]
        # An axis points the way in which the forecast is positive: towards more net load.
        level = units @ np.nan_to_num(record.forecast[rows]).mean(0)
        leading = units[np.arange(len(units)), (np.abs(units) > 1e-9).argmax(1)]
        against = np.where(np.abs(level) > 1e-9, level, leading) < 0
        units = np.where(against[:, None], -units, units)
        _, first, axis_of = np.unique(
            units.round(12) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        deviation = _deviation(errors @ units[first].T)
        self._keep(
            axes=units[first] / deviation[:, None],
            axis_of=axis_of,
            side_of=against.astype(np.int64),
            megawatts=np.maximum(lengths, 1e-9) * deviation[axis_of],
        )
        return self._directed(self._fit(record, rows, errors, tau, seed))

    def forward(self, record: Record, rows: Rows) -> tuple[Array, Array]:
        if not len(rows):
            shape = (0, len(self._kept("axis_of")))
            return np.empty(shape), np.empty(shape)
        return self._directed(self._bands(record, rows))

    @abstractmethod
    def _fit(self, record: Record, rows: Rows, errors: Array, tau: float, seed: int) -> Bands:
        """Register the buffers, and give the rows' bands out of sample."""

    @abstractmethod
    def _bands(self, record: Record, rows: Rows) -> Bands:
        """The bands of at least one row."""

    def _directed(self, bands: Bands) -> tuple[Array, Array]:
        axis, side, size = (self._kept(name) for name in ("axis_of", "side_of", "megawatts"))
        scales = np.maximum(bands.scales[:, axis, side], LEAST_SCALE)
        return bands.offsets[:, axis, side] * size, scales * size

    def _reserve(self, bands: Bands, errors: Array, tau: float) -> float:
        """The mean MW with which bands hold a share tau of (n, d) errors."""
        offsets, scales = self._directed(bands)
        along = errors @ self._kept("axes").T
        sides = np.stack([along, -along], -1)[:, self._kept("axis_of"), self._kept("side_of")]
        scores = (sides * self._kept("megawatts") - offsets) / scales
        radius = float(np.quantile(scores.max(1), tau))
        return float(np.maximum(offsets + radius * scales, 0).sum(1).mean())


def _deviation(values: Array) -> Array:
    """The mean distance of each column of (n, A) values from its median, the largest 1% capped."""
    distance = np.abs(values - np.median(values, axis=0))
    capped = np.minimum(distance, np.quantile(distance, 0.99, axis=0)).mean(0)
    deviation = np.where(capped > 0, capped, distance.mean(0))
    return np.maximum(deviation, 1e-4 * max(deviation.max(), np.abs(values).mean()) or 1e-3)


def kinds_of(record: Record, rows: Rows) -> Rows:
    """The (d,) kind of each series, as a position in KINDS, since a name says nothing sure.

    Solar all but vanishes at some hour of every day. Wind often falls far below its mean.
    Everything else, a series with no forecast included, counts as load.
    """
    size = np.abs(np.nan_to_num(record.forecast[rows]))
    hours = record.local.hour.to_numpy()[rows]
    hourly = np.stack([size[hours == hour].mean(0) for hour in np.unique(hours)])
    solar = hourly.min(0) < 0.1 * hourly.max(0)
    wind = np.quantile(size, 0.1, axis=0) < 0.55 * size.mean(0)
    return np.select([solar, wind], [KINDS.index("solar"), KINDS.index("wind")])
