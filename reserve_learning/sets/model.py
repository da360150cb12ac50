"""A family, its static parameters and an optional encoder: context in, sets out."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.family import Context, Evidence, SetFamily
from reserve_learning.sets.polytope import Polytope

_ENCODED_ROWS = 4096  # at a time, since each may bring a window of features


def _called(module: nn.Module, features: Tensor) -> Any:
    """A model is used in float64. A network that makes float32 tensors of its own stays in that."""
    try:
        return module(features)
    except (RuntimeError, ValueError):
        training = any(each.requires_grad for each in module.parameters())
        if training or features.dtype != torch.float64:
            raise
        return copy.deepcopy(module).float()(features.float())


class Network(SetFamily):
    """A user's trained module from features to sets, as a family with no parameters."""

    reads_context = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def start(self, evidence: Evidence) -> Tensor:
        return evidence.errors.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> UncertaintySet:
        held = (each for each in (*self.parameters(), *self.buffers()) if each.is_floating_point())
        shape = _called(self.module, context.features.to(next(held, parameters)))
        name = type(self.module).__name__
        if not isinstance(shape, UncertaintySet):
            raise InputError(
                f"{name} returns a {type(shape).__name__}. Return an UncertaintySet in MW, such as "
                "an Ellipsoid or a Polytope."
            )
        if isinstance(shape, Polytope) and not (shape.scales >= 0).all():
            raise InputError(
                f"{name} returns a polytope with a scale that is negative or NaN, so a larger "
                "radius would not widen it. Pass the scales through softplus or exp."
            )
        return shape


class SetModel(nn.Module):
    """The set for each context. Without an encoder, the parameters are the same for all."""

    def __init__(self, family: SetFamily, parameters: Tensor) -> None:
        super().__init__()
        self.family = family
        self.static = nn.Parameter(parameters.clone())
        self.encoder: nn.Sequential | None = None

    @classmethod
    def of_module(cls, module: nn.Module) -> Self:
        """The sets that a module gives for a context's features."""
        return cls(Network(module), torch.zeros(0, dtype=torch.float64))

    @property
    def varies(self) -> bool:
        """Whether the set depends on the context."""
        return self.encoder is not None or self.family.reads_context

    def attach(self, encoder: nn.Module, features: Tensor) -> None:
        """Let ``encoder`` move the parameters, through a linear head that starts at zero.

        So the model starts at its static solution, whatever the encoder. The encoder is cast
        to float32, which halves the time of training. Call ``double`` afterwards, so that a
        requirement does not depend on which other rows were in its batch.

        Args:
            features: (n, c) or (n, window, c) rows to find the encoder's width with.
        """
        encoder = encoder.float().eval()
        shape = tuple(features.shape)
        try:
            with torch.no_grad():
                encoded = encoder(features.float())
        except RuntimeError as error:
            raise InputError(
                f"The encoder fails on features of shape {shape}: {error}. "
                f"Build it for {shape[-1]} inputs."
            ) from error
        if not isinstance(encoded, Tensor) or encoded.ndim != 2 or len(encoded) != len(features):
            raise InputError(
                f"The encoder must map features of shape {shape} to one tensor of shape "
                f"({shape[0]}, h). Wrap it in a module that does."
            )
        head = nn.Linear(
            encoded.shape[1], self.family.change_size(self.static), dtype=torch.float32
        )
        nn.init.zeros_(head.weight)
        nn.init.zeros_(head.bias)
        self.static.requires_grad_(False)
        self.encoder = nn.Sequential(encoder, head)

    def forward(self, context: Context) -> UncertaintySet:
        parameters: Tensor = self.static
        if self.encoder is not None:
            head = self.encoder[-1].weight
            change = _called(self.encoder, context.features.to(head))  # type: ignore[arg-type]
            parameters = self.family.adapt(parameters, change.to(parameters))
        return self.family(parameters, context)

    def slices(self, rows: int, directions: Tensor) -> list[slice]:
        """Cut ``rows`` so that each part's sets and margins take some tens of megabytes."""
        count, size = directions.shape
        width = (count + size) * size if self.varies else count
        step = max(1, 2_000_000 // width)
        if self.encoder is not None or isinstance(self.family, Network):
            step = min(step, _ENCODED_ROWS)
        return [slice(start, start + step) for start in range(0, rows, step)]
