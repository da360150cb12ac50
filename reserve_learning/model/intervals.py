"""Intervals as a model sees them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.history.findings import unsettled
from reserve_learning.history.timing import Timing
from reserve_learning.sets.family import Context


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WindowedContext(Context):
    """A context whose ``features`` are (n, window, c): each interval's, after those before it.

    They are gathered when read, so choose the rows first. A step of the window that has no
    forecast repeats the step before it; at the window's start, the first that has one.

    Attributes:
        table: (N, c) the features of every interval that a window may hold.
        steps: (N,) the rising places of those on the time grid.
        ends: (n,) the place of each of the context's own intervals.
    """

    features: Tensor = field(init=False)
    table: Tensor
    steps: Tensor
    ends: Tensor
    window: int

    def __getattr__(self, name: str) -> Tensor:
        if name != "features":
            raise AttributeError(name)
        wanted = self.ends[:, None] + torch.arange(1 - self.window, 1, device=self.ends.device)
        latest = torch.searchsorted(self.steps, wanted, right=True) - 1
        first = torch.searchsorted(self.steps, wanted[:, :1].contiguous())
        return self.table[latest.clamp(min=first)]

    @property
    def given(self) -> Tensor:
        """(n,) how many steps of each window have a forecast."""
        first = torch.searchsorted(self.steps, self.ends - self.window, right=True)
        return torch.searchsorted(self.steps, self.ends, right=True) - first

    def to(self, device: torch.device) -> Self:
        """The same context on another device."""
        return replace(super().to(device), table=self.table.to(device), steps=self.steps.to(device))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        return replace(
            self,
            forecast=change(self.forecast),
            hour=change(self.hour),
            quantiles=None if self.quantiles is None else change(self.quantiles),
            ends=change(self.ends),
        )


@dataclass(frozen=True, eq=False)
class Intervals:
    """The n intervals of a history that have a forecast.

    Attributes:
        forecast: As given, NaN for gaps. The context has them filled in.
        errors: (n, d), NaN throughout a row that has a gap or a glitch.
        informed: (n,) whether the recent errors that the context needs were on record.
        glitches: (n,) whether the row has one.
        recognised: (n,) from which actual on that could be told, as in ``Screening``.
        unchecked: (n, d) the errors with their glitches.
    """

    forecast: pd.DataFrame
    errors: Tensor
    context: Context
    informed: NDArray[np.bool_]
    glitches: NDArray[np.bool_]
    recognised: NDArray[np.int64]
    unchecked: Tensor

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
            self.recognised[rows],
            self.unchecked[mask],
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

    def as_known_before(self, end: pd.Timestamp) -> Self:
        """The rows before ``end``, with the start of a fault that only later ones reveal."""
        rows = self.between(None, end)
        hidden = rows.glitches & (rows.recognised >= end.value)
        errors = rows.unchecked.where(torch.tensor(hidden)[:, None], rows.errors)
        return replace(rows, errors=errors, glitches=rows.glitches & ~hidden)

    def unsettled(self, timing: Timing) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
        """The periods ``[start, end)`` of last known actuals in which a fault had begun and could
        not yet be told, if a gate fell in them. The rows then looked ``as_known_before(end)``.
        """
        periods = unsettled(self.times, self.recognised)
        known = timing.last_known(self.times if periods else self.times[:0])
        return [(start, end) for start, end in periods if ((known >= start) & (known < end)).any()]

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
