"""A method names a set family, an encoder and an objective, and how to optimise them."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import yaml
from torch import nn

from reserve_learning.conf_folder import CONF
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.instantiate import build, known_keys
from reserve_learning.sets.family import SetFamily
from reserve_learning.sets.quantiles.base import QuantileForecaster
from reserve_learning.training.stage import Stage

#: The method that ``fit`` and the verb ``train`` use unless told otherwise.
RECOMMENDED = "contextual_polytope"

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

    def __post_init__(self) -> None:
        if self.quantile_on not in ("train", "tune"):
            raise InputError(unknown_name("quantile_on", self.quantile_on, ("train", "tune")))
        if self.encoder is not None and self.objective is None:
            raise InputError(
                f"The method {self.name} has an encoder but nothing to train it on. "
                "Set method.objective=profiled."
            )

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
        settings = yaml.safe_load((folder / f"{name}.yaml").read_text())
        for key, value in changes.items():
            old = settings.get(key)
            merge = isinstance(old, dict) and isinstance(value, Mapping) and "_target_" not in value
            settings[key] = {**old, **value} if merge else value
        return cls.from_settings({"name": name, **settings})

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From plain values, as a config or a model file holds them."""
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
        encoder = build("method.encoder", self.encoder, inputs)
        if not isinstance(encoder, nn.Module):
            raise InputError(
                f"The encoder of {self.name} is a {type(encoder).__name__}, not a torch module."
            )
        return encoder
