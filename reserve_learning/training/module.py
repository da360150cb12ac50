"""The Lightning module that trains a set model, static or contextual."""

import copy
import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.layer.layer import clear_all_but_days
from reserve_learning.sets.model import SetModel
from reserve_learning.training.objectives import Objective
from reserve_learning.training.samples import Ranks, Sample
from reserve_learning.training.stage import Stage


class ShapeModule(LightningModule):
    """Minimises an objective over a model's trainable parameters.

    It logs ``train_loss`` and ``val_loss``, in $/h where the objective is the cost. The best
    state and the attributes below are part of the module's state, so they survive a checkpoint
    and come back from spawned processes.

    Args:
        held_out: The rows on which the starting state is scored, as the first to beat.

    Attributes:
        curve: The held-out loss, by the number of steps before it was taken.
        steps: How many steps have been taken.
    """

    def __init__(
        self, model: SetModel, objective: Objective, stage: Stage, held_out: Sample, seed: int
    ) -> None:
        super().__init__()
        self.model, self.objective, self.stage, self.seed = model.eval(), objective, stage, seed
        self.best = copy.deepcopy(model).requires_grad_(False)
        with torch.no_grad():
            self.curve = {0: float(objective.held_out(model, held_out))}
            self.unit = objective.unit(self.curve[0], held_out)
        self.steps = 0
        #: Whether a callback may read ``train_loss`` at steps that no logger writes.
        self.watched = True
        self.train()

    @property
    def best_step(self) -> int:
        """The step with the lowest held-out loss; 0 if training never beat the start."""
        return min(self.curve, key=self.curve.__getitem__)

    @property
    def kept_start(self) -> bool:
        """Whether the state to use is the one that training began with."""
        return self.best_step == 0 and self.stage.patience is not None

    @property
    def out_of_patience(self) -> bool:
        """Whether the held-out loss has gone too long without a gain."""
        waited = max(self.curve) - self.best_step
        return self.stage.patience is not None and waited >= self.stage.patience

    @torch.no_grad()
    def finish(self, held_out: Sample) -> None:
        """Leave the model in the state to use: the best one, if the stage stops early."""
        self.model.eval()
        if self.steps not in self.curve:  # many settings end training between two validations
            clear_all_but_days(self.objective.layer)
            self._record(float(self.objective.held_out(self.model, held_out)))
        if self.stage.patience is not None:
            self.model.load_state_dict(self.best.state_dict())
        elif math.isinf(self.curve[self.steps]):
            raise self._diverged()

    def summary(self) -> dict[str, Any]:
        """The held-out curve in plain values, for a model's provenance."""
        finite = {step: loss for step, loss in self.curve.items() if math.isfinite(loss)}
        return {
            "steps": list(finite),
            "held_out_loss": list(finite.values()),
            "is_cost": self.objective.is_cost,
            "kept_start": self.kept_start,
        }

    def get_extra_state(self) -> dict[str, Any]:
        return {"curve": dict(self.curve), "steps": self.steps}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.curve, self.steps = dict(state["curve"]), state["steps"]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        kind = torch.optim.AdamW if self.stage.optimizer == "adam" else torch.optim.SGD
        return kind(
            [parameter for parameter in self.model.parameters() if parameter.requires_grad],
            lr=self.stage.learning_rate,
            weight_decay=self.stage.weight_decay,
            fused=self.stage.optimizer == "adam",
        )

    def on_train_start(self) -> None:
        self._stop_if_out_of_patience()

    def training_step(self, rows: tuple[Sample, Sample], index: int) -> Tensor:
        batch, scored = rows
        ranks = Ranks(self.global_rank, self.trainer.world_size)
        if index == 0:
            # A degenerate dual depends on the solver's past; a resumed run must have the same.
            clear_all_but_days(self.objective.layer)
        entropy = np.random.SeedSequence([self.seed, self.global_step, ranks.rank])
        torch.default_generator.manual_seed(int(entropy.generate_state(1)[0]))  # for dropout
        share = ranks.share(batch)
        loss = self.objective.loss(self.model, share, scored, ranks)
        if not math.isfinite(loss.item()):
            raise self._diverged()
        weight = ranks.weight(len(share), len(batch))
        if self.watched or self._loggers_write():
            self.log("train_loss", loss.detach() * weight, batch_size=len(batch), sync_dist=True)
        return loss * (weight / self.unit)

    def optimizer_zero_grad(self, epoch: int, index: int, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:  # as zero_grad does, but without its costly wrappers
            for parameter in group["params"]:
                parameter.grad = None

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if self.model.static.requires_grad:
            with torch.no_grad():
                self.model.static.copy_(self.model.family.project(self.model.static))

    def on_train_batch_end(self, *args: Any) -> None:
        self.steps = self.global_step
        if self.steps == self.trainer.max_steps:
            self.trainer.should_stop = True  # so Lightning validates an epoch that is cut short

    def validation_step(self, sample: Sample, index: int) -> None:
        # Solvers with different pasts round differently, and all processes must stop together.
        loss = self.trainer.strategy.broadcast(self.objective.held_out(self.model, sample).cpu())
        loss = loss.to(self.device)
        self.log("val_loss", loss, prog_bar=True, batch_size=len(sample))
        if self.trainer.sanity_checking:
            return
        self._record(float(loss))
        self._stop_if_out_of_patience()

    def _loggers_write(self) -> bool:
        """Whether this step's metrics are kept. To log the others takes a tenth of a small step."""
        trainer, step = self.trainer, self.global_step + 1
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        return trainer.should_stop or step == trainer.max_steps or step % (every or 1) == 0

    def _record(self, loss: float) -> None:
        if loss < min(self.curve.values()):
            self.best.load_state_dict(self.model.state_dict())
        self.curve[self.steps] = loss if math.isfinite(loss) else math.inf

    def _diverged(self) -> InputError:
        return InputError(
            f"Training diverged at step {self.steps}. Lower the method's learning_rate."
        )

    def _stop_if_out_of_patience(self) -> None:
        if self.out_of_patience:
            self.trainer.should_stop = True
