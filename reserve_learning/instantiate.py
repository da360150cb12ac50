"""Call what a config's ``_target_`` names, with errors that name the config's key."""

import inspect
import pkgutil
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from reserve_learning.errors import InputError, unknown_name


def build(key: str, spec: Any, *arguments: Any, **offered: Any) -> Any:
    """Call the target with ``arguments`` and the rest of ``spec``.

    Args:
        key: Where ``spec`` stands in the config.
        offered: Further keyword arguments, passed only to a target that takes them.
    """
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        raise InputError(f"{key} is {spec!r}. Give it a _target_, the dotted path of a class.")
    options = dict(spec)
    path = options.pop("_target_")
    try:
        target = pkgutil.resolve_name(str(path))
        signature = inspect.signature(target)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"{key}: '{path}' cannot be imported ({error}). Check the spelling, and that its "
            "folder is on PYTHONPATH."
        ) from error
    taken = signature.parameters
    options = {name: value for name, value in offered.items() if name in taken} | options
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        for name in options.keys() - taken.keys():
            known = list(taken)[len(arguments) :]
            raise InputError(
                f"{unknown_name(f'key of {key}', name, known)} To drop it, add ~{key}.{name}."
            )
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        raise InputError(f"{key}: '{path}' does not fit these settings: {error}.") from error
    return target(*arguments, **options)


def known_keys(key: str, kind: type, settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return ``settings``, if each is a field of the dataclass ``kind``."""
    names = [each.name for each in fields(kind)]
    for name in settings:
        if name not in names:
            raise InputError(unknown_name(f"key of {key}", name, names))
    return settings
