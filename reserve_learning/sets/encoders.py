"""Encoders map (n, c) features to (n, h) values. Any module that does so is one."""

from collections.abc import Sequence
from itertools import pairwise

from torch import nn


class MLP(nn.Sequential):
    """Linear layers with ReLUs. With no hidden layer, the features pass unchanged.

    Args:
        inputs: The number of features.
        hidden: The width of each layer.
        dropout: The share of each layer's outputs to zero in training.
    """

    def __init__(
        self, inputs: int, *, hidden: Sequence[int] = (128, 64), dropout: float = 0.0
    ) -> None:
        super().__init__()
        for before, after in pairwise([inputs, *hidden]):
            self.extend([nn.Linear(before, after), nn.ReLU(inplace=True), nn.Dropout(dropout)])
