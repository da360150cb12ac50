"""What every quantile forecaster does."""

import importlib
import inspect
import pkgutil
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray
from torch import nn

from reserve_learning.history.record import Record
from reserve_learning.sets import quantiles

Array = NDArray[np.float64]
Rows = NDArray[np.int64]


class QuantileForecaster(nn.Module, ABC):
    """Gives each interval and direction an offset and a scale: margin = offset + radius * scale.

    The offset is about the median of ``direction @ error``, and offset plus scale about its upper
    quantile. A row's result depends on no error that it may not know, on no later row, and not
    on which other rows are asked for. Where too little is known, what was measured in ``fit``
    stands in.

    A subclass takes plain values as keyword arguments, and keeps what it measures in buffers.
    Both are saved with the model, so that it needs no code for saving or loading.
    """

    #: Whether it makes use of the record's ``features``.
    reads_features: ClassVar[bool] = False

    _known: ClassVar[dict[str, type["QuantileForecaster"]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        QuantileForecaster._known[cls.__name__] = cls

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


def known_forecasters() -> dict[str, type[QuantileForecaster]]:
    """Every forecaster of this package, and every other one whose module has been imported."""
    for module in pkgutil.iter_modules(quantiles.__path__):
        importlib.import_module(f"{quantiles.__name__}.{module.name}")
    known = QuantileForecaster._known
    return {name: kind for name, kind in known.items() if not inspect.isabstract(kind)}
