"""The settings of one stage of training."""

from dataclasses import dataclass
from numbers import Real

from reserve_learning.errors import InputError, unknown_name

#: Steps between checks on held-out data, and between checkpoints.
STEPS_PER_EPOCH = 25


@dataclass(frozen=True)
class Stage:
    """How to optimise the static parameters, or the encoder.

    Attributes:
        steps: The most steps to take.
        optimizer: ``"adam"`` or ``"sgd"``.
        clip: The largest norm of a gradient, or None.
        weight_decay: Decoupled from the gradient, for Adam.
        batch_size: Intervals dispatched in a step; with a horizon, rounded to whole blocks.
        quantile_size: Errors that a step's quantile is taken over, or None for all.
        patience: Stop after this many steps with no gain on held-out data, and keep the best
            state, which may be the first. None takes every step and keeps the last.
    """

    steps: int = 1000
    optimizer: str = "adam"
    learning_rate: float = 0.003
    clip: float | None = None
    weight_decay: float = 0.0
    batch_size: int = 64
    quantile_size: int | None = 2048
    patience: int | None = 250

    def __post_init__(self) -> None:
        if self.optimizer not in ("adam", "sgd"):
            raise InputError(unknown_name("optimizer", self.optimizer, ("adam", "sgd")))
        least = {"steps": 0, "batch_size": 1, "quantile_size": 2, "patience": 1}
        for name in (*least, "learning_rate", "clip", "weight_decay"):
            value = getattr(self, name)
            if value is None and name in ("quantile_size", "patience", "clip"):
                continue
            kind, what = (int, "whole number") if name in least else (Real, "number")
            if not isinstance(value, kind) or not least.get(name, 0) <= float(value) < 1e18:
                raise InputError(
                    f"The training setting {name} is {value!r}, but must be a {what} of at "
                    f"least {least.get(name, 0)}."
                )
