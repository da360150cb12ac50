"""What training minimises: the dispatch cost, or a baseline's statistical loss."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid
from reserve_learning.sets.model import SetModel
from reserve_learning.training.profiled import ProfiledCost
from reserve_learning.training.samples import Ranks, Sample

_HELD_OUT_SOLVES = 512


class Objective(ABC):
    """A loss on a batch, and the same loss on held-out rows."""

    #: Whether the loss is a cost in $/h.
    is_cost = False

    def __init__(self, profiled: ProfiledCost) -> None:
        self.profiled = profiled
        self.directions = profiled.layer.directions

    @abstractmethod
    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        """The mean loss on ``batch``, this process's share. The radius comes from ``scored``."""

    def held_out(self, model: SetModel, sample: Sample) -> Tensor:
        """The mean loss on rows that take no gradient."""
        parts = [sample[rows] for rows in model.slices(len(sample), self.directions)]
        losses = [len(part) * self.loss(model, part, part, Ranks()) for part in parts]
        return torch.stack(losses).sum() / len(sample)

    def unit(self, model: SetModel, sample: Sample) -> float:
        """What to divide the loss by, so that steps do not depend on the units of the data."""
        return 1.0


class Profiled(Objective):
    """The profiled cost with its exact gradient: Algorithm 1, and its contextual form."""

    is_cost = True

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        share = ranks.share(scored)
        scores = ranks.pool(self.profiled.scores(model(share.context), share.errors), len(scored))
        radius = self.profiled.radius(scores, scored.weights)
        return self.profiled.cost(model(batch.context), radius, batch.conditions)

    def held_out(self, model: SetModel, sample: Sample) -> Tensor:
        radius = self.profiled.radius(self._scores(model, sample), sample.weights)
        solved = sample.spaced(_HELD_OUT_SOLVES)
        if not model.varies and solved.conditions is None:
            solved = solved[:1]
        parts = [solved[rows] for rows in model.slices(len(solved), self.directions)]
        costs = [
            len(part) * self.profiled.cost(model(part.context), radius, part.conditions)
            for part in parts
        ]
        return torch.stack(costs).sum() / len(solved)

    def unit(self, model: SetModel, sample: Sample) -> float:
        """A ten-thousandth of the uncertainty cost: about a dollar an hour in the paper."""
        conditions = sample.spaced(_HELD_OUT_SOLVES).conditions
        certain = self.profiled.layer(torch.zeros_like(self.directions[:, 0]), conditions).mean()
        return 1e-4 * max(float(self.held_out(model, sample) - certain), 0.0) or 1.0

    def _scores(self, model: SetModel, sample: Sample) -> Tensor:
        parts = [sample[rows] for rows in model.slices(len(sample), self.directions)]
        return torch.cat([self.profiled.scores(model(part.context), part.errors) for part in parts])


class SharedSensitivity(Profiled):
    """Algorithm 2 as published: all contexts share one quantile sensitivity.

    Each factor L_i of the batch gets the boxed gradient, with ``grad rho`` replaced by the
    kernel-weighted mean of the tuning scores' gradients, each at its own factor.
    """

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        shapes = _ellipsoids(model, batch, "shared")
        scores, gradients = [], []
        with torch.no_grad():
            for start in range(0, len(scored), 1024):
                part = scored[start : start + 1024]
                tuning = _ellipsoids(model, part, "shared")
                errors = part.errors if tuning.centre is None else part.errors - tuning.centre
                white = torch.linalg.solve_triangular(tuning.factor, errors[..., None], upper=False)
                back = torch.linalg.solve_triangular(tuning.factor.mT, white, upper=True)
                scores.append(white.norm(dim=(-2, -1)))
                gradients.append(torch.cat([back, white], dim=-1))
        pooled = torch.cat(scores).requires_grad_()
        radius = self.profiled.radius(pooled, scored.weights)
        (kernel,) = torch.autograd.grad(radius, pooled)
        back, white = torch.cat(gradients).unbind(-1)
        # A score's gradient is -back white' / score, and zero at a score of zero.
        shared = -(back.T * (kernel / pooled.detach().clamp(min=1e-300))) @ white
        moved = (shared * (shapes.factor - shapes.factor.detach())).sum((-2, -1))
        return self.profiled.cost(shapes, radius.detach() + moved, batch.conditions)


class Likelihood(Objective):
    """The Gaussian negative log likelihood for each series, up to a constant."""

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        shapes = _ellipsoids(model, batch, "likelihood")
        volume = shapes.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (shapes.score(batch.errors).square() / 2 + volume).mean() / shapes.size


class Pinball(Objective):
    """Quantile regression in each direction: the median at radius 0, and ``tau`` at radius 1."""

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        offsets, spreads = model(batch.context).support(self.directions)
        above = batch.errors @ self.directions.to(offsets).T - offsets
        level = max(self.profiled.tau, 0.75)
        # Each level's loss is weighted by how steep it is near its optimum, so both count.
        upper = torch.maximum(level * (above - spreads), (level - 1) * (above - spreads))
        return (above.abs() / 2 + upper / (2 * (level * (1 - level)) ** 0.5)).mean()

    def unit(self, model: SetModel, sample: Sample) -> float:
        return float(self.held_out(model, sample)) or 1.0


OBJECTIVES: dict[str, type[Objective]] = {
    "profiled": Profiled,
    "shared": SharedSensitivity,
    "likelihood": Likelihood,
    "pinball": Pinball,
}


def _ellipsoids(model: SetModel, sample: Sample, objective: str) -> CholeskyEllipsoid:
    shapes = model(sample.context)
    if not isinstance(shapes, CholeskyEllipsoid):
        raise InputError(
            f"The objective '{objective}' is for ellipsoids, but the family is "
            f"{type(model.family).__name__}. Set method.objective=profiled."
        )
    return shapes
