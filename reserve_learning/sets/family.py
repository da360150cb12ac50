"""A family turns a vector of free parameters into a set, so that any optimiser can shape it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from reserve_learning.sets.base import UncertaintySet


@dataclass(frozen=True)
class Context:
    """What is known ahead of each of n intervals. It holds no actual of the interval itself.

    Attributes:
        features: (n, c) standardised inputs for an encoder.
        forecast: (n, d) MW.
        hour: (n,) the local hour of day, 0 to 23.
        quantiles: (n, 2, P) forecast offsets and scales in MW, for a family that reads them.
    """

    features: Tensor
    forecast: Tensor
    hour: Tensor
    quantiles: Tensor | None = None

    def __post_init__(self) -> None:
        if self.quantiles is not None:  # training draws rows, so each should lie in one piece
            object.__setattr__(self, "quantiles", self.quantiles.contiguous())

    def __len__(self) -> int:
        return self.hour.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return self._mapped(lambda each: take_rows(each, rows))

    def to(self, device: torch.device) -> Self:
        """The same context on another device."""
        return self._mapped(lambda each: each.to(device))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors = {name: each for name, each in vars(self).items() if each is not None}
        return type(self)(**{name: change(each) for name, each in tensors.items()})


@dataclass(frozen=True)
class Evidence:
    """What a family starts from.

    Attributes:
        errors: (n, d) training errors, MW.
        context: Their context.
        directions: (m, d) the program's directions.
        tau: The target level.
        series: The names of the d series.
        forecast_directions: (P, d) those of the context's quantiles.
    """

    errors: Tensor
    context: Context
    directions: Tensor
    tau: float
    series: tuple[str, ...]
    forecast_directions: Tensor | None = None


class SetFamily(nn.Module, ABC):
    """A parametrised family of sets.

    A subclass takes its settings as keyword arguments, and keeps what it measures in buffers,
    torch modules or plain attributes. All are saved with the model, so it needs no code for that.
    """

    #: Whether ``forward`` reads its context, and so gives a batch of sets with no encoder.
    reads_context: ClassVar[bool] = False
    #: Whether it stands on the quantiles that ``method.quantiles`` forecasts.
    reads_quantiles: ClassVar[bool] = False

    @abstractmethod
    def start(self, evidence: Evidence) -> Tensor:
        """Register the buffers, and return the (p,) parameters to start from."""

    @abstractmethod
    def forward(self, parameters: Tensor, context: Context) -> UncertaintySet:
        """The sets, in MW, for (p,) or (n, p) parameters."""

    def project(self, parameters: Tensor) -> Tensor:
        """The nearest valid (p,) parameters; called after each step of static training."""
        return parameters

    def change_size(self, parameters: Tensor) -> int:
        """How many values ``adapt`` takes from an encoder for each interval."""
        return len(parameters)

    def adapt(self, parameters: Tensor, change: Tensor) -> Tensor:
        """Move (p,) static parameters by an encoder's (n, c) output. Zero must change nothing."""
        return parameters + change


def take_rows(values: Tensor, rows: Tensor | slice) -> Tensor:
    """``values[rows]``. For a list of row numbers, ``index_select`` is several times as fast."""
    if isinstance(rows, Tensor) and rows.dtype == torch.long and rows.ndim == 1:
        return values.index_select(0, rows.to(values.device))
    return values[rows]


def deviations(values: Tensor) -> Tensor:
    """The standard deviation of each column of (n, k) values, kept above zero."""
    deviation = values.std(0)
    largest = float(torch.maximum(deviation.max(), 1e-6 * values.abs().max()))
    return deviation.clamp(min=1e-3 * largest or 1.0)
