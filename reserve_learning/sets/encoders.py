"""Encoders map (n, c) features to (n, h) values. Any module that does so is one."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class MLP(nn.Module):
    """Linear layers with ReLUs. With no hidden layer, the features pass unchanged.

    Args:
        inputs: The number of features.
        hidden: The width of each layer.
        dropout: The share of each layer's outputs to zero in training.
        skip: Append the features to the last layer's outputs, so that a linear rule, such as
            following last week's bias, need not be learned through the layers.
    """

    def __init__(
        self,
        inputs: int,
        *,
        hidden: Sequence[int] = (128, 64),
        dropout: float = 0.0,
        skip: bool = False,
    ) -> None:
        super().__init__()
        self.skip = skip
        self.layers = nn.Sequential()
        for before, after in pairwise([inputs, *hidden]):
            self.layers.extend([nn.Linear(before, after), nn.ReLU(), nn.Dropout(dropout)])

    def forward(self, features: Tensor) -> Tensor:
        encoded = self.layers(features)
        return torch.cat([encoded, features], dim=-1) if self.skip else encoded
