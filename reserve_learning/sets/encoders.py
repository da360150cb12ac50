"""Encoders map (n, c) or (n, window, c) features to (n, h) values. Any such module is one."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn


class MLP(nn.Sequential):
    """Linear layers with ReLUs. With no hidden layer, the features pass unchanged.

    Args:
        inputs: The number of features.
        hidden: The width of each layer.
        dropout: The share of each layer's outputs to zero in training.
        window: The number of intervals in a window, whose features are then laid side by side.
    """

    def __init__(
        self,
        inputs: int,
        *,
        hidden: Sequence[int] = (128, 64),
        dropout: float = 0.0,
        window: int | None = None,
    ) -> None:
        super().__init__()
        for before, after in pairwise([inputs * (window or 1), *hidden]):
            self.extend([nn.Linear(before, after), nn.ReLU(inplace=True), nn.Dropout(dropout)])

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.flatten(1) if features.ndim == 3 else features)
