"""The Lightning module that trains a set model, static or contextual."""

import copy
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.model import SetModel
from reserve_learning.training.objectives import Objective
from reserve_learning.training.samples import Ranks, Sample
from reserve_learning.training.stage import STEPS_PER_EPOCH, Stage


class ShapeModule(LightningModule):
    """Minimises an objective over a model's trainable parameters.

    It logs ``train_loss`` and ``val_loss``, in $/h where the objective is the cost. The best
    state and the curve are part of the module's state, so they survive a checkpoint and come
    back from spawned processes.

    Args:
        held_out: The rows on which the starting state is scored, as the first to beat.
    """

    curve: Tensor

    def __init__(
        self, model: SetModel, objective: Objective, stage: Stage, held_out: Sample, seed: int
    ) -> None:
        super().__init__()
        self.model, self.objective, self.stage, self.seed = model.eval(), objective, stage, seed
        self.best = copy.deepcopy(model).requires_grad_(False)
        with torch.no_grad():
            self.unit = objective.unit(model, held_out)
            first = objective.held_out(model, held_out)
        # Entry k is the held-out loss after k epochs.
        epochs = -(-stage.steps // STEPS_PER_EPOCH)
        self.register_buffer("curve", first.new_full((epochs + 1,), torch.inf))
        self.curve[0] = first
        self.train()

    @property
    def best_epoch(self) -> int:
        """The epoch with the lowest held-out loss; 0 if training never beat the start."""
        return int(self.curve.argmin())

    @property
    def out_of_patience(self) -> bool:
        """Whether the held-out loss has gone too long without a gain."""
        waited = self.global_step - self.best_epoch * STEPS_PER_EPOCH
        return self.stage.patience is not None and waited >= self.stage.patience

    @torch.no_grad()
    def finish(self, held_out: Sample) -> None:
        """Leave the model in the state to use: the best one, if the stage stops early."""
        self.model.eval()
        # Lightning does not validate a last epoch that the number of steps cuts short.
        cut_short = self.stage.steps % STEPS_PER_EPOCH and self.curve[-2].isfinite()
        if cut_short and self.curve[-1].isinf():
            self._record(-1, self.objective.held_out(self.model, held_out))
        if self.stage.patience is not None:
            self.model.load_state_dict(self.best.state_dict())

    def summary(self) -> dict[str, Any]:
        """The held-out curve in plain values, for a model's provenance."""
        epochs = self.curve.isfinite().nonzero().squeeze(-1)
        return {
            "steps": (epochs * STEPS_PER_EPOCH).clamp(max=self.stage.steps).tolist(),
            "held_out_loss": self.curve[epochs].tolist(),
            "is_cost": self.objective.is_cost,
            "kept_start": self.best_epoch == 0 and self.stage.patience is not None,
        }

    def configure_optimizers(self) -> torch.optim.Optimizer:
        kind = torch.optim.AdamW if self.stage.optimizer == "adam" else torch.optim.SGD
        return kind(
            [parameter for parameter in self.model.parameters() if parameter.requires_grad],
            lr=self.stage.learning_rate,
            weight_decay=self.stage.weight_decay,
        )

    def on_train_start(self) -> None:
        self._stop_if_stale()

    def training_step(self, rows: tuple[Sample, Sample], index: int) -> Tensor:
        batch, scored = rows
        ranks = Ranks(self.global_rank, self.trainer.world_size)
        if self.global_step % STEPS_PER_EPOCH == 0:
            # A degenerate dual depends on the solver's past; a resumed run must have the same.
            self.objective.profiled.layer.clear()
        entropy = np.random.SeedSequence([self.seed, self.global_step, ranks.rank])
        torch.default_generator.manual_seed(int(entropy.generate_state(1)[0]))  # for dropout
        loss = self.objective.loss(self.model, ranks.share(batch), scored, ranks)
        if not loss.isfinite():
            raise InputError(
                f"Training diverged at step {self.global_step}. Lower the method's learning_rate."
            )
        weight = ranks.weight(len(batch))
        self.log("train_loss", loss.detach() * weight, batch_size=len(batch), sync_dist=True)
        return loss * (weight / self.unit)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if self.model.static.requires_grad:
            with torch.no_grad():
                self.model.static.copy_(self.model.family.project(self.model.static))

    def validation_step(self, sample: Sample, index: int) -> None:
        # Solvers with different pasts round differently, and all processes must stop together.
        loss = self.trainer.strategy.broadcast(self.objective.held_out(self.model, sample).cpu())
        loss = loss.to(self.device)
        self.log("val_loss", loss, prog_bar=True, batch_size=len(sample))
        if self.trainer.sanity_checking:
            return
        self._record(min(-(-self.global_step // STEPS_PER_EPOCH), len(self.curve) - 1), loss)
        self._stop_if_stale()

    def _record(self, epoch: int, loss: Tensor) -> None:
        if loss < self.curve.min():
            self.best.load_state_dict(self.model.state_dict())
        self.curve[epoch] = torch.minimum(self.curve[epoch], loss)

    def _stop_if_stale(self) -> None:
        if self.out_of_patience:
            self.trainer.should_stop = True
