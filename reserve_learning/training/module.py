"""The Lightning module that trains a method's sets, static or contextual."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import LearningRateFinder
from torch import Tensor, nn
from torch.optim import LBFGS, SGD, AdamW, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from reserve_learning.errors import InputError, SolverError, unknown_name
from reserve_learning.layer.layer import clear_all_but_blocks
from reserve_learning.model.model import ReserveModel
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.family import Context
from reserve_learning.sets.model import SetModel
from reserve_learning.training.checkpoints import out_of_patience, packed, unpacked
from reserve_learning.training.data_module import Batch, ReserveDataModule
from reserve_learning.training.dataset import Curves, Dataset, Rows, frozen, seeded, take_over
from reserve_learning.training.method import RECOMMENDED, Method, Stage
from reserve_learning.training.objectives import Objective
from reserve_learning.training.run import Run, check_precision
from reserve_learning.training.samples import Ranks, Sample
from reserve_learning.training.selection import keeps

log = logging.getLogger(__name__)
_notices = logging.getLogger("lightning.pytorch")

_SAVED = ("stage_name", "variant", "unit", "key", "first")
_KEPT_START = {
    "static": "training did not beat its start clearly on held-out data, so that is kept.",
    "contextual": "the encoder did not beat the set that it started from clearly on held-out "
    "data, so that set is kept.",
}


class ReserveModule(LightningModule):
    """One stage of a method, for any Lightning ``Trainer``. Build it with ``from_data``.

    It logs ``train_loss``, ``val_loss`` and ``test_loss``, in $/h where the objective is the cost.
    If the stage has a ``patience``, the module stops the Trainer when that runs out, and
    ``to_model`` gives the best state on held-out rows. An ``optimizer`` or ``scheduler`` of your
    own turns that off, and leaves both to your callbacks.

    Args:
        plugins: For ``load_from_checkpoint``, as for ``load_model``.

    Attributes:
        model: The family, its static parameters and the encoder, as they stand.
        curve: The held-out loss, by the number of steps before it was taken.
        steps: How many steps have been taken.
        learning_rate: The Tuner sets it. None leaves that of your own optimiser.
    """

    model: SetModel
    objective: Objective

    def __init__(
        self,
        method: str | Method | Mapping[str, Any] = RECOMMENDED,
        *,
        encoder: nn.Module | Mapping[str, Any] | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        stage: str | None = None,
        variant: int | None = None,
        plugins: Iterable[str] = (),
    ) -> None:
        super().__init__()
        method = Method.from_settings(method) if isinstance(method, Mapping) else Method.of(method)
        method = method if encoder is None else replace(method, encoder=encoder)
        if method.objective is None:
            raise InputError(f"The method {method.name} trains nothing. Use rl.fit for it.")
        stages = ("static",) if method.encoder is None else ("static", "contextual")
        if stage is not None and stage not in stages:
            raise InputError(unknown_name(f"stage of {method.name}", stage, stages))
        self.stage_name = stage or stages[-1]
        _check_factory("optimizer", optimizer, "torch.optim.AdamW, lr=1e-3")
        _check_factory("scheduler", scheduler, "CosineAnnealingLR, T_max=500")
        self.new_optimizer, self.new_scheduler = optimizer, scheduler
        self.variant, self.plugins = variant, plugins
        self._follow(method)
        self.own_encoder = isinstance(encoder, nn.Module)
        self.curve: dict[int, float] = {}
        self.steps, self.unit, self.key = 0, 1.0, ""
        self.rows: Rows | None = None
        #: The state of the sets at the start, and whether some have clearly beaten it.
        self.first: dict[str, Tensor] = {}
        self.verdicts: dict[float, bool] = {}
        #: The curves of earlier stages, and the ends of each history that the sets have seen.
        self.earlier: Curves = {}
        self.seen: tuple[pd.Timestamp, ...] = ()
        #: The model of a checkpoint, which serves until the module is given its data again.
        self.saved: ReserveModel | None = None
        #: Whether a checkpoint holds that model.
        self.saves_model = True
        #: To log a step takes a tenth of a small one, so ``fit`` skips those that nothing reads.
        self.log_every = 1
        self.had_finder = False

    @classmethod
    def from_data(
        cls,
        data: ReserveDataModule,
        method: str | Method | None = None,
        *,
        encoder: nn.Module | Mapping[str, Any] | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        start: "ReserveModule | None" = None,
        stage: str | None = None,
        variant: int | None = None,
    ) -> Self:
        """A module for the method's last stage. What comes before that stage is done here.

        That is the forecast of quantiles, and the static parameters that an encoder starts from.

        Args:
            method: By default that of ``start``, or else ``contextual_polytope``.
            encoder: From ``data.feature_names``, ``(n, c)`` or ``(n, window, c)``, to ``(n, h)``.
                It is trained in place, in float32.
            optimizer: Makes one from the parameters, as ``partial(AdamW, lr=1e-3)`` does.
            scheduler: Makes one from the optimiser, or Lightning's dictionary for one. It moves
                with each step; ``ReduceLROnPlateau`` with each ``val_loss``.
            start: A trained module to go on from, on these data or on others. It is not changed.
            stage: ``"static"``, to train that stage of a method with an encoder yourself.
            variant: Which of the objective's settings to train, where ``fit`` tries several:
                pinball's quantile levels, from the lowest. By default the middle one.
        """
        if start is not None and not (isinstance(start, ReserveModule) and start.curve):
            raise InputError(
                f"start is a {type(start).__name__} with no trained sets. Give a ReserveModule "
                "that came from from_data or load_from_checkpoint."
            )
        if method is None:
            method = RECOMMENDED if start is None else start.method
        if start is not None and variant is None:
            variant = start.variant
        parts: dict[str, Any] = {"encoder": encoder, "optimizer": optimizer, "scheduler": scheduler}
        module = cls(method, **parts, stage=stage, variant=variant)
        module._begin(_checked(data), start)
        return module

    @property
    def stage(self) -> Stage:
        """The method's settings for this stage."""
        return getattr(self.method, self.stage_name)

    @property
    def out_of_patience(self) -> bool:
        """Whether the held-out loss has gone too long without a gain."""
        return out_of_patience(self.curve, self.stage.patience)

    def forward(self, inputs: Batch | Context | Tensor) -> UncertaintySet:
        """The sets in MW, with no radius yet, for a batch of the data module.

        If the family reads nothing else, the features alone will do.
        """
        self._require_sets()
        if isinstance(inputs, Tensor):
            inputs = self._context(inputs)
        elif isinstance(inputs, Batch):
            inputs = inputs.rows.context
        elif not isinstance(inputs, Context):
            raise InputError(
                f"The module takes a batch of its data, or features, not a {type(inputs).__name__}."
                " For the sets of a history, use to_model().shape(history)."
            )
        return self.model(inputs)

    def to_model(self) -> ReserveModel:
        """A copy of what has been learned, to calibrate on later data. See ``fit``."""
        model = self._model()
        for name, curve in model.provenance["curves"].items():
            if curve["kept_start"] and len(curve["steps"]) > 1:
                log.info(f"{self.method.name}: {_KEPT_START[name]}")
        return model

    # What follows is internal, or is called by Lightning.

    @torch.no_grad()
    def outcome(self) -> tuple[SetModel, Curves]:
        """A copy of the sets to use, and the curves of all stages so far."""
        self._require_sets()
        if self.rows is None:
            assert self.saved is not None
            return copy.deepcopy(self.saved.sets), self.saved.provenance["curves"]
        sets, curve, kept_start = copy.deepcopy(self.model).cpu().eval(), dict(self.curve), False
        if self.steps not in curve:  # many settings end training between two validations
            clear_all_but_blocks(self.objective.layer)
            curve[self.steps] = self._held_out_loss(sets)
        if self.stage.patience is not None:
            best = min(curve, key=curve.__getitem__)
            sets = sets if best == self.steps else copy.deepcopy(self.best).cpu().eval()
            kept_start = best == 0 or not self._clearly_better(sets, curve[best])
            if best and kept_start:
                sets.load_state_dict(self.first)
        elif math.isinf(curve[self.steps]):
            raise self._diverged()
        finite = {step: loss for step, loss in curve.items() if math.isfinite(loss)}
        summary = {
            "steps": list(finite),
            "held_out_loss": list(finite.values()),
            "is_cost": self.objective.is_cost,
            "kept_start": kept_start,
        }
        return sets, self.earlier | {self.stage_name: summary}

    @torch.no_grad()
    def held_out_cost(self) -> float:
        """That of the sets to use, in $/h, whatever the objective."""
        assert self.rows is not None
        sample = self.rows.held_out(self.method)
        return float(self.objective.held_out_cost(self.outcome()[0], sample))

    def judged_on(self, dataset: Dataset) -> tuple[Sample, Objective]:
        """The held-out rows of the module's own data, or all the rows of any other."""
        if self.rows is not None and dataset.key == self.key:
            return self.rows.held_out(self.method), self.objective
        source: Any = self.saved if self.rows is None else self.rows.pipeline
        pipeline = dataset.pipeline if self.method.ties else dataset.pipeline.alone()
        if not source.directions.matrix.equal(pipeline.directions.matrix):
            raise InputError("The module was trained for another program. Give the data its own.")
        preprocessor = source.preprocessor if self.rows is None else self.rows.remembering
        rows = preprocessor.intervals(preprocessor.conform(dataset.history))
        rows = rows[rows.known]
        pipeline = pipeline.fitted(rows)
        return Sample.of(rows, pipeline), self._objective(pipeline)

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision)
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            raise InputError(
                "overfit_batches cannot hold a batch fixed, since each step draws its own. "
                "Fit on a short history instead."
            )
        self.had_finder = self._has_finder()
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is None and self.rows is not None:  # it was given the loaders
            return
        if not self.curve:
            self._begin(_checked(data), None)
        elif _checked(data).dataset.key == self.key:
            self._attach(data.dataset)
        data.module = self

    def configure_optimizers(self) -> Any:
        parameters = [each for each in self.model.parameters() if each.requires_grad]
        if self.new_optimizer is not None:
            optimizer = _made("optimizer", self.new_optimizer, parameters, Optimizer)
        elif self.stage.optimizer == "adam":
            optimizer = AdamW(parameters, weight_decay=self.stage.weight_decay, fused=True)
        else:
            optimizer = SGD(parameters, weight_decay=self.stage.weight_decay)
        optimizer.register_step_post_hook(self._after_step)
        if self.learning_rate is not None:
            for group in optimizer.param_groups:
                group["lr"] = self.learning_rate
        if self.new_scheduler is None:
            return optimizer
        made = _made("scheduler", self.new_scheduler, optimizer, LRScheduler | Mapping)
        given = made if isinstance(made, Mapping) else {"scheduler": made}
        usual: dict[str, Any] = {"interval": "step"}
        if isinstance(given.get("scheduler"), ReduceLROnPlateau):
            epochs = self.trainer.check_val_every_n_epoch or 1
            usual = {"interval": "epoch", "frequency": epochs, "monitor": "val_loss"}
        return {"optimizer": optimizer, "lr_scheduler": {**usual, **given}}

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        # A clipped gradient would mislead a line search.
        if gradient_clip_val is None and not isinstance(optimizer, LBFGS):
            gradient_clip_val = self.stage.clip
        if gradient_clip_val:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_train_start(self) -> None:
        trainer = self.trainer
        if trainer.global_step:  # it has resumed
            trainer.should_stop |= self.out_of_patience
            if self.steps in self.curve:
                # Under max_steps Lightning ends the saved epoch again, and callbacks look for this.
                trainer.callback_metrics["val_loss"] = torch.tensor(self.curve[self.steps])

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        if index == 0:
            # A degenerate dual depends on the solver's past; a resumed run must have the same.
            clear_all_but_blocks(self.objective.layer)
        if self._finding_rate():
            return self._loss_for_finder(batch)
        loss = self._loss(self.model, batch)
        if (step := self.global_step + 1) % self.log_every == 0 or step == self.trainer.max_steps:
            self.log("train_loss", loss.detach(), batch_size=len(batch), sync_dist=True)
        return loss / self.unit

    def on_train_batch_end(self, *args: Any) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # so Lightning validates an epoch that is cut short

    def on_train_end(self) -> None:
        # Lightning's notices are seen by default, where ours are not. fit turns them off.
        heard = _notices.isEnabledFor(logging.INFO) and self.trainer.is_global_zero
        if not heard or self.stage.patience is None or self._finding_rate():
            return
        if self.out_of_patience:
            _notices.info(f"The method's patience of {self.stage.patience} steps has run out.")
        if self.outcome()[1][self.stage_name]["kept_start"]:
            _notices.info(f"to_model: {_KEPT_START[self.stage_name]} See the method's patience.")

    def validation_step(self, batch: Batch, index: int) -> None:
        if self._finding_rate():
            return
        loss = self._judge(batch, "val_loss")
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            if loss < min(self.curve.values()):
                self.best.load_state_dict(self.model.state_dict())
            self.curve[self.steps] = loss if math.isfinite(loss) else math.inf
            self.trainer.should_stop |= self.out_of_patience

    def test_step(self, batch: Batch, index: int) -> None:
        self._judge(batch, "test_loss")

    def get_extra_state(self) -> dict[str, Any]:
        # As state, these also come back from spawned processes.
        return {"curve": dict(self.curve), "steps": self.steps}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.curve, self.steps = dict(state["curve"]), state["steps"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["reserve_learning"] = {
            "model": packed(self._model) if self.saves_model else None,
            "trained": [name for name, each in self.model.named_parameters() if each.requires_grad],
            "own": self._own(),
            **{name: getattr(self, name) for name in _SAVED},
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.curve:  # it has its sets, and resumes
            given = checkpoint.get("reserve_learning", {}).get("own", self._own())
            if self.trainer.state.fn == "fit" and given != self._own():
                raise InputError(
                    f"The checkpoint was trained with {_described(given)}, and this module has "
                    f"{_described(self._own())}. To resume, give the same again. To go on in "
                    "another way, use from_data(data, start=module)."
                )
            return
        own: Any = self.method.encoder if self.own_encoder else None
        model = unpacked(checkpoint, own, self.plugins)
        saved = checkpoint["reserve_learning"]
        for name in _SAVED:
            setattr(self, name, saved[name])
        self._restore(model, checkpoint["state_dict"], saved["trained"])

    def _own(self) -> list[str]:
        parts = {"optimizer": self.new_optimizer, "scheduler": self.new_scheduler}
        return [name for name, part in parts.items() if part is not None]

    def _follow(self, method: Method) -> None:
        self.method = method
        if self.new_optimizer or self.new_scheduler:  # the patience was chosen for the method's
            changes: dict[str, Any] = {self.stage_name: replace(self.stage, patience=None)}
            self.method = replace(method, **changes)
        self.learning_rate = None if self.new_optimizer else self.stage.learning_rate

    def _begin(self, data: ReserveDataModule, start: "ReserveModule | None") -> None:
        """Measure the data, and build the sets that this stage starts from."""
        dataset = data.dataset
        self.method = self._adapted(dataset, start)
        if start is None and self.stage_name == "contextual":
            start = ReserveModule.from_data(data, self.method, stage="static", variant=self.variant)
            Run().train(start, copy.copy(data))  # the data may be in use by another Trainer
        rows = dataset.rows(self.method)
        self.model, self.key = rows.start(self.method), dataset.key
        if self.stage_name == "contextual":
            rows.attach_encoder(self.model, self.method, in_place=self.own_encoder)
        if start is not None:
            sets, curves = start.outcome()
            take_over(self.model, sets)
            self.earlier = {name: curves[name] for name in curves if name == "static"}
            self.seen = start.seen
        self.seen += (dataset.times[0], dataset.times[-1])
        self._attach(dataset)
        self.best = copy.deepcopy(self.model.eval()).requires_grad_(False)
        self.first = copy.deepcopy(self.model.state_dict())
        clear_all_but_blocks(self.objective.layer)
        with torch.no_grad(), rows.pipeline.naming_the_interval(rows.intervals):
            self.curve = {0: self._held_out_loss(self.model)}
            self.unit = self.objective.unit(self.curve[0], rows.held_out(self.method))
        self.train()
        data.module = self

    def _adapted(self, dataset: Dataset, start: "ReserveModule | None") -> Method:
        method = self.method
        if self.own_encoder:
            return replace(method, recent_errors=dataset.recent_errors, window=dataset.window)
        if start is not None and start.model.encoder is not None and method.encoder is not None:
            names = "encoder", "recent_errors", "window"
            method = replace(method, **{name: getattr(start.method, name) for name in names})
        return dataset.adapted(method)

    def _attach(self, dataset: Dataset) -> None:
        if self.rows is None or self.rows.dataset is not dataset:
            self.rows = dataset.rows(self.method)
            self.objective = self._objective(self.rows.pipeline)
            if self.stage_name == "static":
                self.objective = self.objective.for_static_stage(self.model, self.rows.train)

    def _objective(self, pipeline: Pipeline) -> Objective:
        variants = self.method.objectives(pipeline)
        variant = len(variants) // 2 if self.variant is None else self.variant
        if type(variant) is not int or not 0 <= variant < len(variants):
            raise InputError(unknown_name("variant", variant, range(len(variants))))
        return variants[variant]

    def _restore(self, model: ReserveModel, state: dict[str, Any], trained: list[str]) -> None:
        """Make sets like those of a checkpoint's model, for Lightning to load its state into."""
        method = Method.from_settings(model.method)
        if model.sets.encoder is not None and "_target_" not in model.method["encoder"]:
            method = replace(method, encoder=model.sets.encoder[0])
        self._follow(method)
        self.saved, self.model = replace(model, sets=frozen(model.sets)), model.sets
        self.earlier, self.seen = model.provenance["curves"], model.fitted
        if self.model.encoder is not None:
            self.model.encoder.to(state["model.encoder.1.weight"].dtype)
        self.best = copy.deepcopy(self.model)
        for name, each in self.model.named_parameters():
            each.requires_grad_(name in trained)
        self.train()

    def _model(self) -> ReserveModel:
        if self.rows is None and self.saved is not None:
            return self.saved
        sets, curves = self.outcome()
        assert self.rows is not None
        method = self.method
        if sets.encoder is None:
            method = replace(method, encoder=None)
        return self.rows.model(method, sets, curves, self.seen)

    def _loss(self, sets: SetModel, batch: Batch) -> Tensor:
        """On this process's share, weighted so that the processes' mean is the batch's."""
        assert self.rows is not None and batch.scored is not None
        ranks = Ranks(self.global_rank, self.trainer.world_size)
        if ranks.count > 1:
            batch.check_shared_among(ranks.count)
        share = ranks.share(batch.rows)
        entropy = [self.rows.dataset.seed, self.steps, ranks.rank, batch.number]
        dropout = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        with seeded(dropout), self.rows.pipeline.naming_the_interval(self.rows.intervals):
            loss = self.objective.loss(sets, share, batch.scored, ranks)
        if not math.isfinite(loss.item()):
            raise self._diverged()
        return loss * ranks.weight(len(share), len(batch))

    def _loss_for_finder(self, batch: Batch) -> Tensor | None:
        """The cost of energy would drown the finder's curve, so take out the start's loss."""
        start = self._loss(self.best, batch).detach()
        try:
            change = self._loss(self.model, batch) - start
        except (InputError, SolverError):  # this rate diverges
            self.trainer.should_stop = True
            return None
        # It stops at four times its least loss. A unit of cost is 1e-4 of the uncertainty's.
        return change / self.unit + (1e4 if self.objective.is_cost else 1.0)

    @torch.no_grad()
    def _after_step(self, *args: Any) -> None:
        self.steps += 1
        if self.model.static.requires_grad:
            self.model.static.copy_(self.model.family.project(self.model.static))

    def _clearly_better(self, sets: SetModel, loss: float) -> bool:
        """Whether to keep the best sets so far, whose held-out loss this is, over the start."""
        assert self.rows is not None
        if (confidence := self.stage.confidence) is None:
            return True
        if loss not in self.verdicts:  # each checkpoint asks
            start, held_out = copy.deepcopy(sets), self.rows.held_out(self.method)
            start.load_state_dict(self.first)
            self.verdicts[loss] = keeps(self.objective, start, sets, held_out, confidence)
        return self.verdicts[loss]

    def _held_out_loss(self, sets: SetModel) -> float:
        assert self.rows is not None
        loss = float(self.objective.held_out(sets, self.rows.held_out(self.method)))
        return loss if math.isfinite(loss) else math.inf

    def _judge(self, batch: Batch, name: str) -> float:
        assert batch.objective is not None
        # Solvers with different pasts round differently, and all processes must stop together.
        loss = self.trainer.strategy.broadcast(
            float(batch.objective.held_out(self.model, batch.rows))
        )
        self.log(name, loss, prog_bar=True, batch_size=len(batch), sync_dist=True)
        return loss

    def _has_finder(self) -> bool:
        return any(isinstance(each, LearningRateFinder) for each in self.trainer.callbacks)  # type: ignore[attr-defined]

    def _finding_rate(self) -> bool:
        """While it searches, the finder sets the Trainer's callbacks aside, itself included."""
        return self.had_finder and not self._has_finder()

    def _context(self, features: Tensor) -> Context:
        if self.model.family.reads_context:
            raise InputError(
                f"The sets of {self.method.name} depend on more than the features. Give a batch of "
                "the data module, or use to_model().shape(history)."
            )
        hours = features.new_zeros(len(features), dtype=torch.long)
        return Context(features, features.new_empty(len(features), 0), hours)

    def _require_sets(self) -> None:
        if not self.curve:
            raise InputError("The module has seen no data yet. Build it with from_data.")

    def _diverged(self) -> InputError:
        return InputError(
            f"Training diverged at step {self.steps}. Lower the method's learning_rate."
        )


def _described(own: list[str]) -> str:
    return f"your own {' and '.join(own)}" if own else "the method's optimizer"


def _checked(data: object) -> ReserveDataModule:
    if not isinstance(data, ReserveDataModule):
        raise InputError(
            f"The data are a {type(data).__name__}. Give rl.ReserveDataModule(history, program)."
        )
    return data


def _check_factory(name: str, factory: object, example: str) -> None:
    if factory is not None and not callable(factory):
        raise InputError(
            f"{name} is a {type(factory).__name__}. Give a function that makes one, such as "
            f"functools.partial({example})."
        )


def _made(name: str, factory: Callable[..., Any], argument: Any, kind: Any) -> Any:
    try:
        made = factory(argument)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} cannot be made ({error}). Check its arguments.") from error
    if not isinstance(made, kind):
        raise InputError(f"{name} gave a {type(made).__name__}. It must make a torch {name}.")
    return made
