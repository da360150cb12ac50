"""Intervals as a model sees them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.sets.family import Context


@dataclass(frozen=True, eq=False)
class Intervals:
    """The n intervals of a history that have a forecast.

    Attributes:
        forecast: As given, NaN for gaps. The context has them filled in.
        errors: (n, d), NaN throughout a row that has a gap or a glitch.
        informed: (n,) whether the recent errors that the context needs were on record.
        glitches: (n,) whether the row has one.
    """

    forecast: pd.DataFrame
    errors: Tensor
    context: Context
    informed: NDArray[np.bool_]
    glitches: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.forecast)

    def __getitem__(self, rows: NDArray[Any] | slice) -> Self:
        mask = rows if isinstance(rows, slice) else torch.tensor(rows)
        return type(self)(
            self.forecast.iloc[rows],
            self.errors[mask],
            self.context[mask],
            self.informed[rows],
            self.glitches[rows],
        )

    def between(self, start: pd.Timestamp | None, end: pd.Timestamp | None = None) -> Self:
        """Those from ``start`` up to, but without, ``end``."""
        ends = [None if time is None else self.times.searchsorted(time) for time in (start, end)]
        return self[slice(*ends)]

    def only(self, kept: NDArray[np.bool_]) -> Self:
        """The same rows, with gaps for the forecasts and errors of those that are not kept."""
        errors = self.errors.masked_fill(torch.tensor(~kept)[:, None], torch.nan)
        forecast = self.forecast[kept].reindex(self.times)
        return replace(self, forecast=forecast, errors=errors)

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each interval, in UTC."""
        return self.forecast.index

    @property
    def known(self) -> NDArray[np.bool_]:
        """Which rows have an error."""
        return ~self.errors[:, 0].isnan().numpy()

    @property
    def dispatchable(self) -> NDArray[np.bool_]:
        """Which rows have sound forecasts, so that a block runs through them without an error."""
        return np.asarray(self.forecast.notna().all(axis=1)) & ~self.glitches
