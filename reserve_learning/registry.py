"""The classes that a model file may name: the built-in ones, and which of a user's are meant.

A file names a built-in class by its bare name, and any other as ``module:Class``. So neither can
stand in for the other, and a built-in class may move. No name in a file is ever imported.
"""

import importlib
import sys
from collections.abc import Collection, Iterator
from typing import Any

from torch import nn

from reserve_learning.errors import InputError, warn

#: The module of each built-in class. Model files hold these names, so they must never change.
BUILT_IN = {
    "family": {
        "Budgets": "sets.budget",
        "FreeEllipsoids": "sets.ellipsoid",
        "HourlyPercentiles": "sets.fixed",
        "LoadShare": "sets.fixed",
        "NormalisedEllipsoids": "sets.ellipsoid",
        "Polytopes": "sets.polytope",
        "QuantilePolytopes": "sets.polytope",
        "RowSpaceCovariance": "sets.fixed",
        "TrueFactor": "sets.fixed",
    },
    "forecaster": {
        "Band": "sets.quantiles.band",
        "BoostedQuantile": "sets.quantiles.learned",
        "Ensemble": "sets.quantiles.learned",
        "Mosaic": "sets.quantiles.mosaic",
        "RollingPercentile": "sets.quantiles.rolling",
        "Wasserstein": "sets.quantiles.rolling",
    },
    "encoder": {"MLP": "sets.encoders"},
    "calibrator": {
        "Block": "calibration.split",
        "Online": "calibration.online",
        "OnlineFormat1": "calibration.online",
        "Split": "calibration.split",
    },
}
HOMES = {name: home for homes in BUILT_IN.values() for name, home in homes.items()}


def built_in(name: str) -> Any:
    """The built-in class of that name."""
    if name not in HOMES:
        raise InputError(f"this release has no built-in {name}. Upgrade reserve-learning.")
    return getattr(importlib.import_module(f"{__package__}.{HOMES[name]}"), name)


def name_of(kind: type) -> str:
    """What a model file calls a class."""
    if kind.__name__ in HOMES and built_in(kind.__name__) is kind:
        return kind.__name__
    return f"{kind.__module__}:{kind.__qualname__}"


def own_subclasses(*bases: type) -> Iterator[Any]:
    """The subclasses that users have defined so far. Of siblings, the latest comes last."""
    for base in bases:
        kind: type
        for kind in type.__subclasses__(base):
            if not is_within(kind.__module__, [__package__]):
                yield kind
            yield from own_subclasses(kind)


def find(name: str, bases: tuple[type, ...], trusted: Collection[str]) -> Any:
    """The class that a file names, among those that are already defined.

    Args:
        bases: A subclass of these was written for model files, and needs no further trust.
        trusted: The modules and packages whose other classes may be used.
    """
    module, _, qualified = name.rpartition(":")
    if not module:
        return built_in(name)

    def usable(kind: Any, holder: str) -> bool:
        if not isinstance(kind, type):
            return False
        offered = issubclass(kind, nn.Module) and is_within(holder, trusted)
        return offered or issubclass(kind, bases) or is_within(kind.__module__, trusted)

    # A module may pass on a class that has moved, but each script is another ``__main__``.
    found = defined(module, qualified)
    if usable(found, module) and (module != "__main__" or found.__module__ == module):
        return found
    bare = qualified.rpartition(".")[2]
    namesakes = [kind for kind in own_subclasses(*bases) if kind.__name__ == bare]
    if local := [kind for kind in namesakes if name_of(kind) == name]:
        return local[-1]

    # The class may have moved since: into a plugin, or between a script and a module.
    offered = {kind for each in trusted if usable(kind := defined(each, bare), each)}
    offered = {kind for kind in offered if not is_within(kind.__module__, [__package__, "torch"])}
    moved = offered or {kind for kind in namesakes if "__main__" in (module, kind.__module__)}
    if len(moved) != 1:
        raise InputError(
            f"{bare} of {module} is not a built-in class, and a model file never imports code or "
            f"calls a function. If you trust the module, set plugins=[{module}]; if the class has "
            "moved, name its new module there."
        )
    (found,) = moved
    if not (offered and (module == "__main__" or is_within(module, trusted))):
        warn(
            f"The model was saved with {bare} of {module}, and now uses that of "
            f"{found.__module__}. If they are the same code, save the model again."
        )
    return found


def defined(module: str, qualified: str) -> Any:
    """What a module that is already imported holds under that name, or None. It runs no code."""
    first, *inner = qualified.split(".")
    found = getattr(sys.modules.get(module), "__dict__", {}).get(first)
    for name in inner:  # through classes only, since a module's imports lead anywhere
        found = vars(found).get(name) if isinstance(found, type) else None
    return found


def is_within(module: str, packages: Collection[str]) -> bool:
    """Whether a module is one of these, or lies inside one."""
    return any(f"{module}.".startswith(f"{each}.") for each in packages)
