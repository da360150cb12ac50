"""A method names a set family, an encoder and an objective, and how to optimise them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import yaml
from torch import nn

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.instantiate import build, known_keys
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.sets.family import SetFamily
from reserve_learning.sets.quantiles.base import QuantileForecaster
from reserve_learning.settings import CONF
from reserve_learning.training.objectives import Objective, objective_of

#: The method that ``fit`` and the verb ``train`` use unless told otherwise.
RECOMMENDED = "contextual_polytope"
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
        confidence: With a patience, keep the best state only if held-out rows show with this
            confidence that it is cheaper than the start, and not that it is dearer at a stricter
            level. None keeps it whenever its held-out loss is lower.
    """

    steps: int = 1000
    optimizer: str = "adam"
    learning_rate: float = 0.003
    clip: float | None = None
    weight_decay: float = 0.0
    batch_size: int = 64
    quantile_size: int | None = 2048
    patience: int | None = 250
    confidence: float | None = None

    def __post_init__(self) -> None:
        if self.optimizer not in ("adam", "sgd"):
            raise InputError(unknown_name("optimizer", self.optimizer, ("adam", "sgd")))
        sure = self.confidence
        if sure is not None and not (isinstance(sure, Real) and 0 < float(sure) < 1):
            raise InputError(
                f"The training setting confidence is {sure!r}, but must lie between 0 and 1."
            )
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


_STATIC = Stage(learning_rate=0.01, quantile_size=2048, patience=100)
_CONTEXTUAL = Stage(learning_rate=0.003, quantile_size=1024, patience=200, weight_decay=1.0)


@dataclass(frozen=True)
class Method:
    """The contents of a file in ``conf/method``. Start from ``Method.named``.

    Attributes:
        name: For tables and file names.
        family: ``_target_``, the dotted path of a ``SetFamily``, and its keyword arguments.
        encoder: Likewise for a module that takes the number of features as its first argument;
            or a module itself; or None, for one set at all times.
        objective: ``profiled``, ``shared``, ``likelihood`` or ``pinball``; or None, to keep the
            family's start.
        static: How to train the static parameters.
        contextual: How to train the encoder, from the static solution.
        quantile_on: The part that the quantile is taken over in training, ``train`` or
            ``tune``. The other part is held out to stop early on.
        bandwidth, kernel, relative_bandwidth: As in ``ProfiledCost``.
        recent_errors: Whether the encoder and the quantiles may depend on known errors.
        quantiles: ``_target_`` and the arguments of the forecaster of each direction's quantiles,
            for a family that stands on them.
        uses_tune_rows: Whether a method that trains nothing is measured on the tuning rows too.
        window: The encoder gets the features of so many intervals, ending with its own.
        ties: False fits, calibrates and judges it as if the zones lent one another nothing.
    """

    name: str
    family: Mapping[str, Any]
    encoder: Mapping[str, Any] | nn.Module | None = None
    objective: str | None = None
    static: Stage = _STATIC
    contextual: Stage = _CONTEXTUAL
    quantile_on: str = "train"
    bandwidth: float = 0.5
    kernel: str = "gaussian"
    relative_bandwidth: bool = True
    recent_errors: bool = False
    quantiles: Mapping[str, Any] | None = None
    uses_tune_rows: bool = True
    window: int | None = None
    ties: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.ties, bool):
            raise InputError(f"method.ties is {self.ties!r}, but must be true or false.")
        if self.quantile_on not in ("train", "tune"):
            raise InputError(unknown_name("quantile_on", self.quantile_on, ("train", "tune")))
        if not isinstance(self.encoder, Mapping | nn.Module | None):
            raise InputError(
                f"The encoder is {self.encoder!r}. Give an instance of a torch module, or a "
                "mapping with a _target_."
            )
        if self.encoder is not None and self.objective is None:
            raise InputError(
                f"The method {self.name} has an encoder but nothing to train it on. "
                "Set method.objective=profiled."
            )

    @classmethod
    def of(cls, method: "str | Method") -> "Method":
        """The method that an argument stands for."""
        if not isinstance(method, str | Method):
            raise InputError(
                f"method is a {type(method).__name__}. Give a name, or rl.Method.named(name, ...)."
            )
        return cls.named(method) if isinstance(method, str) else method

    @classmethod
    def named(cls, name: str, **changes: Any) -> Self:
        """A built-in method, with some settings changed. Mappings are merged, key by key.

        >>> Method.named("static", static={"steps": 50}).static.learning_rate
        0.01
        """
        folder = CONF / "method"
        known = sorted(file.name.removesuffix(".yaml") for file in folder.iterdir())
        if name not in known:
            raise InputError(unknown_name("method", name, known))
        settings = yaml.safe_load((folder / f"{name}.yaml").read_text(encoding="utf-8"))
        for key, value in changes.items():
            old = settings.get(key)
            merge = isinstance(old, dict) and isinstance(value, Mapping) and "_target_" not in value
            settings[key] = {**old, **value} if merge else value
        return cls.from_settings({"name": name, **settings})

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From plain values, as a config or a model file holds them."""
        settings = _unwrapped(settings)
        stages = {
            key: replace(default, **known_keys(f"method.{key}", Stage, settings[key]))
            for key, default in (("static", _STATIC), ("contextual", _CONTEXTUAL))
            if isinstance(settings.get(key), Mapping)
        }
        return cls(**known_keys("method", cls, {**settings, **stages}))

    def settings(self) -> dict[str, Any]:
        """As plain values. A module given as the encoder leaves only the name of its class."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        if isinstance(self.encoder, nn.Module):
            values["encoder"] = {"module": type(self.encoder).__qualname__}
        return values | {"static": asdict(self.static), "contextual": asdict(self.contextual)}

    @property
    def forecasts_quantiles(self) -> bool:
        """Whether its sets stand on quantiles, which ``fit`` forecasts out of sample."""
        return self.quantiles is not None and self.new_family().reads_quantiles

    @property
    def measures_all_rows(self) -> bool:
        """Whether nothing is held out, since nothing is trained."""
        return self.objective is None and self.uses_tune_rows

    def objectives(self, pipeline: Pipeline) -> list[Objective]:
        """The variants of its objective. ``fit`` trains each, and keeps the cheapest."""
        smoothing = self.bandwidth, self.kernel, self.relative_bandwidth
        return objective_of(str(self.objective), pipeline, *smoothing).variants()

    def new_family(self) -> SetFamily:
        """The family, before it has seen data."""
        family = build("method.family", self.family)
        if not isinstance(family, SetFamily):
            raise InputError(
                f"The family of {self.name} is a {type(family).__name__}. Subclass SetFamily."
            )
        return family

    def new_forecaster(self) -> QuantileForecaster:
        """The forecaster of quantiles, before it has seen data."""
        forecaster = build("method.quantiles", self.quantiles)
        if not isinstance(forecaster, QuantileForecaster):
            raise InputError(
                f"The quantiles of {self.name} are a {type(forecaster).__name__}. Name a class of "
                "reserve_learning.sets.quantiles."
            )
        return forecaster

    def new_encoder(self, inputs: int) -> nn.Module:
        """A fresh encoder for that many features. A given module is copied, not changed."""
        if isinstance(self.encoder, nn.Module):
            return copy.deepcopy(self.encoder)
        encoder = build("method.encoder", self.encoder, inputs, window=self.window)
        if not isinstance(encoder, nn.Module):
            raise InputError(
                f"The encoder of {self.name} is a {type(encoder).__name__}, not a torch module."
            )
        return encoder


def _unwrapped(value: Any) -> Any:
    """With dicts and lists in place of the containers that Hydra's ``instantiate`` passes."""
    if isinstance(value, Mapping):
        return {key: _unwrapped(each) for key, each in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | tuple):
        return [_unwrapped(each) for each in value]
    return value
