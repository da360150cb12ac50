"""Small quantile networks with a linear path, all trained at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from reserve_learning.sets.quantiles.base import Array
from reserve_learning.sets.quantiles.features import Inputs
from reserve_learning.sets.quantiles.learned import FOLDS, Samples

HIDDEN, STEPS, BATCH, RATE, DECAY = 16, 60, 256, 0.003, 0.3


class Networks(NamedTuple):
    """The weights of k networks with c inputs and h hidden units.

    Attributes:
        first: (k, c, h + 3) to the hidden units, and straight to the outputs.
        first_bias: (k, 1, h + 3).
        second: (k, h, 3) from the hidden units to the outputs.
    """

    first: Tensor
    first_bias: Tensor
    second: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """The (k, m, 3) median, upper and lower quantile for (k, m, c) inputs."""
        both = torch.baddbmm(self.first_bias, values, self.first)
        hidden, linear = both.split([self.second.shape[1], 3], -1)
        median, spread = torch.baddbmm(linear, hidden.relu(), self.second).split([1, 2], -1)
        reach = spread.clamp(-6, 3).exp() * spread.new_tensor([2.5, -2.5])
        return torch.cat([median, median + reach], -1)


def train(samples: Samples, level: float, random: np.random.Generator) -> Networks:
    """One network for each fold, which learns from the other folds by quantile loss."""
    given = samples.inputs
    mean, deviation = given.values.mean(1), np.maximum(given.values.std(1), 0.1)
    values = torch.from_numpy(np.ascontiguousarray((given.values.T - mean) / deviation))
    target = torch.from_numpy((samples.errors - given.centre) / given.unit).float()[:, None]
    count = len(mean)
    first = random.normal(0, 0.5 / count**0.5, (FOLDS, count, HIDDEN + 3))
    first[..., HIDDEN:] = 0
    first[:, given.values.std(1) < 1e-6] = 0
    start = (first, np.zeros((FOLDS, 1, HIDDEN + 3)), np.zeros((FOLDS, HIDDEN, 3)))
    networks = Networks(*(torch.tensor(w, dtype=torch.float32, requires_grad=True) for w in start))
    pools = [np.flatnonzero(samples.fold != fold) for fold in range(FOLDS)]
    batches = np.stack([random.choice(p if len(p) else 1, (STEPS, BATCH)) for p in pools], 1)
    levels = torch.tensor([0.5, level, 1 - level], dtype=torch.float32)
    optimiser = torch.optim.AdamW(networks, lr=RATE, weight_decay=DECAY)
    with torch.enable_grad():
        for step, batch in enumerate(torch.from_numpy(batches)):
            optimiser.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
            miss = target[batch] - networks(values[batch])
            optimiser.zero_grad()
            torch.maximum(levels * miss, (levels - 1) * miss).mean().backward()
            optimiser.step()
    weights, bias, second = (w.detach() for w in networks)
    weights = weights / torch.from_numpy(deviation)[:, None]
    return Networks(weights, bias - torch.from_numpy(mean)[None] @ weights, second)


def predict(networks: Networks, given: Inputs, fold: int) -> Array:
    """The (3, m) quantiles by one fold's network."""
    member = Networks(*(weights[fold : fold + 1].cpu().double() for weights in networks))
    found = member(torch.from_numpy(given.values).double().T[None])[0].numpy().T
    return given.centre + given.unit * found
