"""Train a method's sets: the static parameters first, then the encoder."""

import copy
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from reserve_learning.errors import InputError
from reserve_learning.layer.layer import clear_all_but_days
from reserve_learning.model.method import Method
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.sets.model import SetModel
from reserve_learning.training.objectives import Objective, objective_of
from reserve_learning.training.samples import Sample

log = logging.getLogger(__name__)

#: Arguments of Lightning's ``Trainer``, or a function that makes them anew for each stage.
TrainerOptions = Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None
#: The held-out curve of each stage.
Curves = dict[str, dict[str, Any]]

_MOST_ENCODER_OUTPUTS = 20_000


@dataclass(frozen=True)
class Stages:
    """What the stages of one fit have in common."""

    method: Method
    train: Sample
    tune: Sample
    seed: int
    folder: Path | None
    trainer: TrainerOptions

    def run(self, start: SetModel, pipeline: Pipeline) -> tuple[SetModel, Curves]:
        """Train a copy of ``start`` for each variant of the objective, and keep the cheapest."""
        method = self.method
        objective = objective_of(
            str(method.objective),
            pipeline,
            method.bandwidth,
            method.kernel,
            method.relative_bandwidth,
        )
        _check_trainable(method, start)
        variants = objective.variants()
        trained = [self._train(copy.deepcopy(start), objective) for objective in variants]
        best = 0
        if len(trained) > 1:
            held_out = self._parts()[1]
            with torch.no_grad():
                costs = [objective.held_out_cost(sets, held_out) for sets, _ in trained]
            best = int(torch.stack(costs).argmin())
            log.info(f"{method.name}: {variants[best]} was the cheapest on held-out rows.")
        sets, curves = trained[best]
        if curves.get("contextual", {}).get("kept_start"):
            log.info(
                f"{method.name}: the encoder did not beat the set that it started from on "
                "held-out data, so that set is kept."
            )
        return sets, curves

    def _train(self, sets: SetModel, objective: Objective) -> tuple[SetModel, Curves]:
        first = objective.for_static_stage(sets, self.train)
        curves = {"static": self._stage("static", sets, first)}
        if self.method.encoder is not None:
            torch.default_generator.manual_seed(self.seed)
            features = self.train.context.features
            sets.attach(self.method.new_encoder(features.shape[1]), features[:2])
            curves["contextual"] = self._stage("contextual", sets, objective)
        return sets, curves

    def _parts(self) -> tuple[Sample, Sample]:
        """The rows that the quantile is taken over, and those that are held out."""
        on_tune = self.method.quantile_on == "tune"
        return (self.tune, self.train) if on_tune else (self.train, self.tune)

    def _stage(self, name: str, sets: SetModel, objective: Objective) -> dict[str, Any]:
        """Train ``sets`` in place, and return the held-out curve."""
        from reserve_learning.training.data_module import ErrorsDataModule
        from reserve_learning.training.module import ShapeModule
        from reserve_learning.training.run import run_stage

        stage, (scored, held_out) = getattr(self.method, name), self._parts()
        clear_all_but_days(objective.layer)
        module = ShapeModule(sets, objective, stage, held_out, self.seed)
        if stage.steps:
            options = self.trainer
            run_stage(
                module,
                ErrorsDataModule(self.train, scored, held_out, stage, self.seed),
                name=(self.method.name, name),
                folder=self.folder,
                options=options() if callable(options) else options or {},
            )
        return module.summary()


def _check_trainable(method: Method, sets: SetModel) -> None:
    if not len(sets.static):
        raise InputError(
            f"The family of {method.name} has no parameters to train. Set method.objective=null."
        )
    outputs = sets.family.change_size(sets.static)
    if method.encoder is not None and outputs > _MOST_ENCODER_OUTPUTS:
        raise InputError(
            f"The encoder of {method.name} would have to give {outputs:,} parameters for each "
            f"interval; the limit is {_MOST_ENCODER_OUTPUTS:,}. Use contextual_polytope, whose "
            "encoder does not grow with the program."
        )
