"""What training minimises: the dispatch cost, or a baseline's statistical loss."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.programs.horizon.days import interval_costs
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid
from reserve_learning.sets.model import SetModel
from reserve_learning.targets.base import Target, radii_by_face
from reserve_learning.targets.level import Coverage
from reserve_learning.training.profiled import ProfiledCost
from reserve_learning.training.samples import Ranks, Sample
from reserve_learning.training.whitening import FixedEllipsoids

_HELD_OUT_SOLVES = 512
_MISS_SHARES = (1, 2, 5, 10)


class Objective(ABC):
    """A loss on a batch, and the same loss on held-out rows."""

    #: Whether the loss is a cost in $/h.
    is_cost = False

    def __init__(self, profiled: ProfiledCost, targets: Sequence[Target]) -> None:
        self.profiled, self.targets = profiled, targets
        self.layer, self.directions = profiled.layer, profiled.layer.directions

    @abstractmethod
    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        """The mean loss on ``batch``, this process's share. The radius comes from ``scored``."""

    def held_out(self, model: SetModel, sample: Sample) -> Tensor:
        """The mean loss on rows that take no gradient."""
        parts = [sample[rows] for rows in model.slices(len(sample), self.directions)]
        losses = [len(part) * self.loss(model, part, part, Ranks()) for part in parts]
        return torch.stack(losses).sum() / len(sample)

    def variants(self) -> list[Self]:
        """The settings of this objective to choose among, by their cost on held-out rows."""
        return [self]

    def held_out_cost(self, model: SetModel, sample: Sample) -> Tensor:
        """The mean cost of those rows in $/h, whatever the objective."""
        return Profiled(self.profiled, self.targets).held_out(model, sample)

    def for_static_stage(self, model: SetModel, sample: Sample) -> "Objective":
        """What trains ``model`` before it has an encoder."""
        return self

    def unit(self, start: float, sample: Sample) -> float:
        """What to divide the loss by, so that steps do not depend on the units of the data.

        Args:
            start: The loss on ``sample`` before training.
        """
        return 1.0


class Profiled(Objective):
    """The profiled cost with its exact gradient: Algorithm 1, and its contextual form."""

    is_cost = True

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        share = ranks.share(scored)
        measured = [ranks.pool(each, len(scored)) for each in self._measure(model, share)]
        return self._cost(model, batch, self._radii(measured, scored))

    def held_out(self, model: SetModel, sample: Sample) -> Tensor:
        parts = [sample[rows] for rows in model.slices(len(sample), self.directions)]
        measured = zip(*(self._measure(model, part) for part in parts), strict=True)
        radii = self._radii([torch.cat(each) for each in measured], sample)
        solved = sample.spaced(_HELD_OUT_SOLVES)
        if not model.varies and solved.conditions is None:
            solved = solved[:1] if solved.blocks is None else solved.spaced(1)
        if solved.blocks is not None:
            return self._cost(model, solved, radii)
        parts = [solved[rows] for rows in model.slices(len(solved), self.directions)]
        costs = [len(part) * self._cost(model, part, radii) for part in parts]
        return torch.stack(costs).sum() / len(solved)

    def unit(self, start: float, sample: Sample) -> float:
        """A ten-thousandth of the uncertainty cost: about a dollar an hour in the paper."""
        solved, zero = sample.spaced(_HELD_OUT_SOLVES), torch.zeros_like(self.directions[:, 0])
        certain = self._dispatched(zero, solved)
        return 1e-4 * max(start - float(certain), 0.0) or 1.0

    def _measure(self, model: SetModel, sample: Sample) -> list[Tensor]:
        shape = model(sample.context)
        return [target.measure(shape, sample.errors) for target in self.targets]

    def _radii(self, measured: list[Tensor], sample: Sample) -> Tensor:
        """(m,) the radius of each direction."""
        radii = [
            target.smooth_radius(each, sample.weights, self.profiled.radius)
            for target, each in zip(self.targets, measured, strict=True)
        ]
        return radii_by_face(self.targets, radii)

    def _cost(self, model: SetModel, sample: Sample, radii: Tensor) -> Tensor:
        offsets, spreads = model(sample.context).support(self.directions)
        floor = self.targets[0].directions.floor.to(spreads)
        margins = (offsets + radii.to(spreads) * spreads).clamp(min=floor)
        return self._dispatched(margins, sample)

    def _dispatched(self, margins: Tensor, sample: Sample) -> Tensor:
        layer = self.profiled.layer
        return interval_costs(layer, margins, sample.conditions, sample.blocks).mean()


class SharedSensitivity(Profiled):
    """Algorithm 2 as published: all contexts share one quantile sensitivity.

    Each factor L_i of the batch gets the boxed gradient, with ``grad rho`` replaced by the
    kernel-weighted mean of the tuning scores' gradients, each at its own factor.
    """

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        shapes = _ellipsoids(model, batch, "shared")
        scores, white, back = FixedEllipsoids(model, scored.context).whiten(scored.errors)
        pooled = scores.requires_grad_()
        radius = self.profiled.radius(pooled, scored.weights)
        (kernel,) = torch.autograd.grad(radius, pooled)
        # A score's gradient is -back white' / score, and zero at a score of zero.
        shared = back.mul_(-kernel / pooled.detach().clamp(min=1e-300)) @ white.T
        moved = (shared * (shapes.factor - shapes.factor.detach())).sum((-2, -1))
        return self._dispatched(self.profiled.margins(shapes, radius.detach() + moved), batch)

    def for_static_stage(self, model: SetModel, sample: Sample) -> Objective:
        """With one set for all contexts and one level of coverage, this is Algorithm 1."""
        _ellipsoids(model, sample[:1], "shared")
        same = not model.varies and [*map(type, self.targets)] == [Coverage]
        return Profiled(self.profiled, self.targets) if same else self

    def _measure(self, model: SetModel, sample: Sample) -> list[Tensor]:
        shapes = FixedEllipsoids(model, sample.context)
        return [target.measure(shapes, sample.errors) for target in self.targets]


class Likelihood(Objective):
    """The Gaussian negative log likelihood for each series, up to a constant."""

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        shapes = _ellipsoids(model, batch, "likelihood")
        volume = shapes.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (shapes.score(batch.errors).square() / 2 + volume).mean() / shapes.size


class Pinball(Objective):
    """Quantile regression in each direction: the median at radius 0, and ``level`` at radius 1."""

    def __init__(
        self, profiled: ProfiledCost, targets: Sequence[Target], level: float | None = None
    ) -> None:
        super().__init__(profiled, targets)
        self.level = max(profiled.tau if level is None else level, 0.75)

    def __str__(self) -> str:
        return f"the quantile level {self.level:.6g}"

    def variants(self) -> list[Self]:
        """All directions must hold together, so each may need a level far above ``tau``."""
        shares = [each for each in _MISS_SHARES if each <= len(self.directions)][-3:]
        levels = [1 - (1 - self.profiled.tau) / each for each in shares]
        return [type(self)(self.profiled, self.targets, level) for level in levels]

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        offsets, spreads = model(batch.context).support(self.directions)
        above = batch.errors @ self.directions.to(offsets).T - offsets
        level = self.level
        # Each level's loss is weighted by how steep it is near its optimum, so both count.
        upper = torch.maximum(level * (above - spreads), (level - 1) * (above - spreads))
        return (above.abs() / 2 + upper / (2 * (level * (1 - level)) ** 0.5)).mean()

    def unit(self, start: float, sample: Sample) -> float:
        return start or 1.0


OBJECTIVES: dict[str, type[Objective]] = {
    "profiled": Profiled,
    "shared": SharedSensitivity,
    "likelihood": Likelihood,
    "pinball": Pinball,
}


def objective_of(
    name: str, pipeline: Pipeline, bandwidth: float, kernel: str, relative: bool
) -> Objective:
    """That of a method, with the settings of its smoothed quantile."""
    if name not in OBJECTIVES:
        raise InputError(unknown_name("objective", name, OBJECTIVES))
    layer, tau, floor = pipeline.layer, pipeline.rules.tau, pipeline.directions.floor
    profiled = ProfiledCost(layer, tau, bandwidth, kernel=kernel, relative=relative, floor=floor)
    return OBJECTIVES[name](profiled, pipeline.targets())


def _ellipsoids(model: SetModel, sample: Sample, objective: str) -> CholeskyEllipsoid:
    shapes = model(sample.context)
    if not isinstance(shapes, CholeskyEllipsoid):
        raise InputError(
            f"The objective '{objective}' is for ellipsoids, but the family is "
            f"{type(model.family).__name__}. Set method.objective=profiled."
        )
    return shapes
