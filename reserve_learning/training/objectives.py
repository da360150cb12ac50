"""What training minimises: the dispatch cost, or a baseline's statistical loss."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from reserve_learning.calibration.quantile import smoothed_quantile
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid
from reserve_learning.sets.model import SetModel
from reserve_learning.settlement.targets import Target, radii_by_face
from reserve_learning.training.profiled import score_unit
from reserve_learning.training.samples import Ranks, Sample
from reserve_learning.training.whitening import FixedEllipsoids

_HELD_OUT_SOLVES = 512
_MISS_SHARES = (1, 2, 5, 10)


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """A loss on a batch, and the same loss on held-out rows.

    Attributes:
        bandwidth, kernel, relative: Of the smoothed quantile, as for ``ProfiledCost``.
    """

    #: Whether the loss is a cost in $/h.
    is_cost: ClassVar[bool] = False

    pipeline: Pipeline
    bandwidth: float
    kernel: str
    relative: bool

    @property
    def layer(self) -> DispatchLayer:
        """That which it dispatches with."""
        return self.pipeline.layer

    @property
    def profiled(self) -> "Profiled":
        """The cost with its exact gradient, under the same settings."""
        return Profiled(self.pipeline, self.bandwidth, self.kernel, self.relative)

    @abstractmethod
    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        """The mean loss on ``batch``, this process's share. The radius comes from ``scored``."""

    def held_out(self, model: SetModel, sample: Sample) -> Tensor:
        """The mean loss on rows that take no gradient."""
        parts = self.parts(model, sample)
        losses = [len(part) * self.loss(model, part, part, Ranks()) for part in parts]
        return torch.stack(losses).sum() / len(sample)

    def variants(self) -> list[Self]:
        """The settings of this objective to choose among, by their cost on held-out rows."""
        return [self]

    def held_out_cost(self, model: SetModel, sample: Sample) -> Tensor:
        """The mean cost of those rows in $/h, whatever the objective."""
        return self.profiled.held_out(model, sample)

    def for_static_stage(self, model: SetModel, sample: Sample) -> "Objective":
        """What trains ``model`` before it has an encoder."""
        return self

    def unit(self, start: float, sample: Sample) -> float:
        """What to divide the loss by, so that steps do not depend on the units of the data.

        Args:
            start: The loss on ``sample`` before training.
        """
        return 1.0

    def parts(self, model: SetModel, sample: Sample) -> list[Sample]:
        """The rows in pieces that fit in memory, with whole blocks."""
        return [sample[rows] for rows in self.pipeline.shapes(model).slices(sample.blocks.labels)]


class Profiled(Objective):
    """The profiled cost with its exact gradient: Algorithm 1, and its contextual form.

    Its margins and radii are those of the rules that the model will be used under.
    """

    is_cost = True

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        measured = [ranks.pool(each, scored) for each in self.measure(model, ranks.share(scored))]
        return self.costs(model, batch, self.radii(measured, scored)).mean()

    def held_out(self, model: SetModel, sample: Sample) -> Tensor:
        parts = [self.measure(model, part) for part in self.parts(model, sample)]
        radii = self.radii([torch.cat(each) for each in zip(*parts, strict=True)], sample)
        solved = sample.spaced(_HELD_OUT_SOLVES)
        sharing = self.pipeline.directions.sharing
        if not (model.varies or (sharing and sharing.ties.varies)) and solved.conditions is None:
            solved = solved[solved.blocks.spread(1)]
        costs = [self.costs(model, it, radii).expand(len(it)) for it in self.parts(model, solved)]
        return torch.cat(costs).mean()

    def unit(self, start: float, sample: Sample) -> float:
        """A ten-thousandth of the uncertainty cost: about a dollar an hour in the paper."""
        zero = torch.zeros_like(self.pipeline.directions.floor)
        certain = self._dispatched(zero, sample.spaced(_HELD_OUT_SOLVES)).mean()
        return 1e-4 * max(start - float(certain), 0.0) or 1.0

    @cached_property
    def _targets(self) -> list[Target]:
        return self.pipeline.targets()

    def _shape(self, model: SetModel, sample: Sample) -> UncertaintySet:
        return self._ruled(model, model(sample.context), sample)

    def _ruled(self, model: SetModel, shape: UncertaintySet, sample: Sample) -> UncertaintySet:
        return self.pipeline.shapes(model).ruled(shape, sample.periods.ticks, sample.periods.labels)

    def measure(self, model: SetModel, sample: Sample) -> list[Tensor]:
        """For each target, what its radius is set from, by row."""
        shape = self._shape(model, sample)
        return [target.settlement.measure(shape, sample.errors) for target in self._targets]

    def radii(self, measured: list[Tensor], sample: Sample) -> Tensor:
        """(m,) the radius of each direction."""
        radii = [
            target.smooth_radius(each, sample.blocks.ticks, sample.weights, self._quantile)
            for target, each in zip(self._targets, measured, strict=True)
        ]
        return radii_by_face(self._targets, radii)

    def _quantile(self, scores: Tensor, weights: Tensor, tau: float) -> Tensor:
        """Of (n, s) scores by scenario. Rare trips must not widen the bandwidth."""
        unit = score_unit(scores[:, 0]) if self.relative else 1.0
        return unit * smoothed_quantile(
            scores / unit, tau, self.bandwidth, kernel=self.kernel, weights=weights
        )

    def costs(self, model: SetModel, sample: Sample, radii: Tensor) -> Tensor:
        """The dispatch cost of each row, or one for all if they are alike."""
        reach = self.pipeline.directions.reach(self._shape(model, sample))
        return self._dispatched(reach.margins(radii.to(reach.spreads)), sample)

    def _dispatched(self, margins: Tensor, sample: Sample) -> Tensor:
        return self.pipeline.market.cost(margins, sample.conditions, sample.blocks)


class SharedSensitivity(Profiled):
    """Algorithm 2 as published: all contexts share one quantile sensitivity.

    Each factor L_i of the batch gets the boxed gradient, with ``grad rho`` replaced by the
    kernel-weighted mean of the tuning scores' gradients, each at its own factor. That is a
    gradient of coverage alone. Under other rules, the encoder is only judged by them.
    """

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        shapes = _ellipsoids(model, batch, "shared")
        scores, white, back = FixedEllipsoids(model, scored.context).whiten(scored.errors)
        pooled = scores.requires_grad_()
        radius = self._quantile(pooled[:, None], scored.weights, self.pipeline.rules.tau)
        (kernel,) = torch.autograd.grad(radius, pooled)
        # A score's gradient is -back white' / score, and zero at a score of zero.
        shared = back.mul_(-kernel / pooled.detach().clamp(min=1e-300)) @ white.T
        moved = (shared * (shapes.factor - shapes.factor.detach())).sum((-2, -1))
        margins = self.pipeline.directions.reach(shapes).margins(
            (radius.detach() + moved)[..., None]
        )
        return self._dispatched(margins, batch).mean()

    def for_static_stage(self, model: SetModel, sample: Sample) -> Objective:
        """With one set for all contexts, this is Algorithm 1."""
        _ellipsoids(model, sample[:1], "shared")
        return self if model.varies else self.profiled

    def _shape(self, model: SetModel, sample: Sample) -> UncertaintySet:
        return self._ruled(model, FixedEllipsoids(model, sample.context), sample)


class Likelihood(Objective):
    """The Gaussian negative log likelihood for each series, up to a constant."""

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        shapes = _ellipsoids(model, batch, "likelihood")
        volume = shapes.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (shapes.score(batch.errors).square() / 2 + volume).mean() / shapes.size


@dataclass(frozen=True, eq=False)
class Pinball(Objective):
    """Quantile regression in each direction: the median at radius 0, and a level at radius 1.

    Attributes:
        share: The level misses so many times less often than ``tau``.
    """

    share: int = 1

    def __str__(self) -> str:
        return f"the quantile level {self.level:.6g}"

    @property
    def level(self) -> float:
        """That of each direction."""
        return max(1 - (1 - self.pipeline.rules.tau) / self.share, 0.75)

    def variants(self) -> list[Self]:
        """All directions must hold together, so each may need a level far above ``tau``."""
        shares = [each for each in _MISS_SHARES if each <= len(self.pipeline.directions.matrix)]
        return [replace(self, share=each) for each in shares[-3:]]

    def loss(self, model: SetModel, batch: Sample, scored: Sample, ranks: Ranks) -> Tensor:
        directions = self.pipeline.directions.matrix
        offsets, spreads = model(batch.context).support(directions)
        above = batch.errors @ directions.to(offsets).T - offsets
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
    return OBJECTIVES[name](pipeline, bandwidth, kernel, relative)


def _ellipsoids(model: SetModel, sample: Sample, objective: str) -> CholeskyEllipsoid:
    shapes = model(sample.context)
    if not isinstance(shapes, CholeskyEllipsoid):
        raise InputError(
            f"The objective '{objective}' is for ellipsoids, but the family is "
            f"{type(model.family).__name__}. Set method.objective=profiled."
        )
    return shapes
