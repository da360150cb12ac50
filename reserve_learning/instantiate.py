"""Call what a config's ``_target_`` names, as Hydra does, with errors that name the key."""

import copy
import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

from torch import nn

from reserve_learning.errors import InputError, unknown_name

#: The attribute in which a module keeps the arguments that it was built with, for its model file.
ARGUMENTS = "_built_with"


def build(key: str, spec: Any, *arguments: Any, **offered: Any) -> Any:
    """Call the target with ``arguments`` and the rest of ``spec``, whose own targets come first.

    Hydra's ``_args_``, ``_partial_`` and ``_recursive_`` mean what they do there.

    Args:
        key: Where ``spec`` stands in the config.
        offered: Further keyword arguments, passed only to a target that takes them.
    """
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        raise InputError(f"{key} is {spec!r}. Give it a _target_, the dotted path of a class.")
    options = dict(spec)
    path, later = options.pop("_target_"), options.pop("_partial_", False)
    options.pop("_convert_", None)  # the values are plain already
    target = _resolve(key, path)
    if options.pop("_recursive_", True):
        options = {name: _nested(f"{key}.{name}", each) for name, each in options.items()}
    arguments = (*arguments, *options.pop("_args_", ()))
    try:
        signature = inspect.signature(target)
    except ValueError:  # one written in C has none
        pass
    else:
        options = {name: offered[name] for name in offered.keys() & signature.parameters} | options
        _check_keys(key, signature, len(arguments), options)
        try:
            (signature.bind_partial if later else signature.bind)(*arguments, **options)
        except TypeError as error:
            raise InputError(f"{key}: '{path}' does not fit these settings: {error}.") from error
    if later:
        return partial(target, *arguments, **options)
    kept = None
    if isinstance(target, type) and issubclass(target, nn.Module):
        with suppress(TypeError, RuntimeError):  # what cannot be copied cannot be saved either
            kept = copy.deepcopy((arguments, options))
    made = target(*arguments, **options)
    if kept:
        vars(made)[ARGUMENTS] = kept
    return made


def known_keys(key: str, kind: type, settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return ``settings``, if each is a field of the dataclass ``kind``."""
    names = [each.name for each in fields(kind)]
    for name in settings:
        if name not in names:
            raise InputError(unknown_name(f"key of {key}", name, names))
    return settings


def _resolve(key: str, path: Any) -> Any:
    try:
        target = path if callable(path) else pkgutil.resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: '{path}' cannot be imported ({error}). Check the spelling, and that its "
            "folder is on PYTHONPATH."
        ) from error
    if not callable(target):
        raise InputError(f"{key}: '{path}' cannot be called. Name a class or a function in it.")
    return target


def _nested(key: str, value: Any) -> Any:
    """``value`` with the targets in it built; itself, if it has none."""
    if isinstance(value, Mapping):
        if "_target_" in value:
            return build(key, value)
        built = {name: _nested(f"{key}.{name}", each) for name, each in value.items()}
        return value if all(built[name] is value[name] for name in built) else built
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | range):
        items = [_nested(f"{key}.{at}", each) for at, each in enumerate(value)]
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    return value


def _check_keys(key: str, signature: inspect.Signature, placed: int, options: Mapping) -> None:
    taken = signature.parameters
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        for name in options.keys() - taken.keys():
            raise InputError(
                f"{unknown_name(f'key of {key}', name, list(taken)[placed:])} "
                f"To drop it, add ~{key}.{name}."
            )
