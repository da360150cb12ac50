"""What every calibrator can do."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning import registry
from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import Risk, RiskCurve
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.instantiate import build

#: What a calibrator keeps between calls. A model file saves it as it is.
State: TypeAlias = Mapping[str, NDArray[Any]]

# ``Calibrator(kind, ...)`` of any kind takes these, in this order. Only the kind named uses each.
_SHARED_KEYS = {"block_hours": "block", "gain": "online", "memory_days": "online"}


class _ByKind(type):
    """Makes ``Calibrator("block")`` give the subclass of that kind."""

    def __call__(cls: Any, *arguments: Any, **settings: Any) -> Any:
        if cls is not Calibrator:
            others = {"kind", *_SHARED_KEYS} - {each.name for each in fields(cls)}
            if arguments or not others & settings.keys():
                return super().__call__(*arguments, **settings)
            # ``dataclasses.replace`` calls the subclass, with the keys of any kind.
            settings = {"kind": cls.kind, **settings}
        placed = dict(zip(("kind", *_SHARED_KEYS), arguments, strict=False))
        if len(placed) < len(arguments) or placed.keys() & settings.keys():
            raise TypeError("Calibrator takes kind, block_hours, gain and memory_days, once each.")
        settings |= placed
        kinds = _kinds()
        if not isinstance(kind := settings.pop("kind", "split"), str) or kind not in kinds:
            raise InputError(unknown_name("calibration", kind, kinds))
        # A user's class stays theirs, though it shares a built-in's kind.
        chosen = cls if cls is not Calibrator and cls.kind == kind and cls.offered else kinds[kind]
        own = [each.name for each in fields(chosen)]
        for name in settings.keys() - {*own, *_SHARED_KEYS}:
            raise InputError(unknown_name("key of calibration", name, ["kind", *own]))

        def given(names: list[str]) -> dict[str, Any]:
            return {name: settings[name] for name in names if name in settings}

        made = chosen(**given(own))
        for name in _SHARED_KEYS.keys() - own:  # unused, but checked, and there to be read
            object.__setattr__(made, name, vars(kinds[_SHARED_KEYS[name]](**given([name])))[name])
        return made


@dataclass(frozen=True, init=False)
class Calibrator(metaclass=_ByKind):
    """Turns the losses of past intervals into a radius.

    ``Calibrator("online", gain=0.01)`` gives the calibrator of that kind: ``split``, ``block``
    or ``online``. To add one, subclass it as a frozen dataclass whose fields are its settings,
    and define ``radius``. One that moves the radius as actuals arrive also defines ``start`` and
    ``follow``. The settings and the state are saved with the model.
    """

    #: Its name in configs and results; by default that of its class, in lower case.
    kind: ClassVar[str]
    #: Whether ``follow`` needs the actuals that come after calibration.
    follows_actuals: ClassVar[bool] = False
    #: What to tell a user whose result is below its level.
    remedy: ClassVar[str] = "The errors may have drifted: use calibration=online."
    #: False for a rule that only saved models still use.
    offered: ClassVar[bool] = True

    def __init__(self, kind: str = "split", *arguments: float, **settings: Any) -> None:
        """Only a subclass without settings gets here."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.kind = cls.__dict__.get("kind", cls.__name__.lower())

    def radius(self, risk: Risk) -> float:
        """The radius, from intervals that the shape has not seen."""
        raise InputError(f"The calibrator {type(self).__name__} must define radius(self, risk).")

    def start(
        self, risk: Risk, known: pd.Timestamp, earlier: RiskCurve | None
    ) -> tuple[float, State]:
        """The radius, and the state to follow it from.

        Args:
            known: The last interval whose actual is known when the next reserves are set.
            earlier: The losses that the fit measured out of sample, if it did.
        """
        return self.radius(risk), {}

    def follow(self, state: State, risk: Risk, radii: Array, known: pd.DatetimeIndex) -> State:
        """The state after further intervals, some of which it may hold already.

        Args:
            radii: (n,) the radius of each, before any correction.
            known: (n,) the last interval whose actual each may use.
        """
        return state

    def carry_over(self, state: State, earlier: State) -> State:
        """The state after a refit, from the new one and the one that the last fit had reached."""
        return earlier

    def corrections(self, state: State, known: pd.DatetimeIndex) -> Array:
        """What to add to the radius of intervals that may use the actuals up to ``known``."""
        return np.zeros(len(known))

    def deferred(self, state: State) -> float:
        """The hours of misses that it has set aside, to make up for later."""
        return 0.0

    def settings(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    def renewed(self) -> "Calibrator":
        """The calibrator to use when a model that has this one is calibrated again."""
        return self

    def _require_positive(self) -> None:
        for name, value in self.settings().items():
            if value is None and getattr(type(self), name) is None:
                continue
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise InputError(f"calibration.{name} is {value!r}, but must be above 0.")


def calibrator_from(settings: Mapping[str, Any]) -> Calibrator:
    """From a config, which has a ``kind``, or the ``_target_`` of a subclass of one's own."""
    made = build("calibration", settings) if "_target_" in settings else Calibrator(**settings)
    if not isinstance(made, Calibrator):
        raise InputError(f"calibration is a {type(made).__name__}. Subclass Calibrator.")
    return made


def _kinds() -> dict[str, type[Calibrator]]:
    """By kind. A user's class cannot take a built-in's."""
    built_in = map(registry.built_in, registry.BUILT_IN["calibrator"])
    known = [*registry.own_subclasses(Calibrator), *built_in]
    return {each.kind: each for each in known if each.offered}
