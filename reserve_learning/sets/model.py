"""A family, its static parameters and an optional encoder: context in, sets out."""

import torch
from torch import Tensor, nn

from reserve_learning.errors import InputError
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.family import Context, SetFamily


class SetModel(nn.Module):
    """The set for each context. Without an encoder, the parameters are the same for all."""

    def __init__(self, family: SetFamily, parameters: Tensor) -> None:
        super().__init__()
        self.family = family
        self.static = nn.Parameter(parameters.clone())
        self.encoder: nn.Sequential | None = None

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
            features: (n, c) rows to find the encoder's width with.
        """
        encoder = encoder.float().eval()
        shape = tuple(features.shape)
        try:
            with torch.no_grad():
                encoded = encoder(features.float())
        except RuntimeError as error:
            raise InputError(
                f"The encoder fails on features of shape {shape}: {error}. "
                f"Build it for {shape[1]} inputs."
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
            change = self.encoder(context.features.to(head))  # type: ignore[arg-type]
            parameters = self.family.adapt(parameters, change.to(parameters))
        return self.family(parameters, context)

    def slices(self, rows: int, directions: Tensor) -> list[slice]:
        """Cut ``rows`` so that each part's sets and margins take some tens of megabytes."""
        count, size = directions.shape
        width = (count + size) * size if self.varies else count
        step = max(1, 2_000_000 // width)
        return [slice(start, start + step) for start in range(0, rows, step)]
