"""The verbs' keys and their defaults, which Python and the command both take from ``conf``."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from reserve_learning.errors import InputError, unknown_name

_PACKAGE = Path(__file__).parent

#: Inside the package in a wheel, and beside it in a clone.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "base.yaml").exists() else _PACKAGE.parent / "conf"


def defaults_of(verb: str) -> dict[str, Any]:
    """The keys of a verb's config and of those that it builds on. A group has its choice's name."""
    own = yaml.safe_load((CONF / f"{verb}.yaml").read_text(encoding="utf-8"))
    inherited: dict[str, Any] = {}
    for entry in own.pop("defaults", ()):
        if isinstance(entry, dict):
            inherited |= entry
        elif entry != "base" and (CONF / f"{entry}.yaml").exists():
            inherited |= defaults_of(entry)
    return inherited | own


def check_kinds(values: Mapping[str, Any], defaults: Mapping[str, Any], prefix: str = "") -> None:
    """Refuse text for a switch, since 'no' would count as true, and a value for a whole group."""
    for key, default in defaults.items():
        name, value = prefix + key, values.get(key, default)
        if isinstance(default, dict) and default and not name.startswith("method."):
            if not isinstance(value, Mapping):
                raise InputError(
                    f"{name} is a group of keys: {', '.join(default)}. Set {name}.KEY."
                )
            check_kinds(value, default, f"{name}.")
        elif isinstance(default, bool) and not isinstance(value, list) and value not in (0, 1):
            raise InputError(f"{name} is {value!r}, but must be true or false.")


def unknown_key(key: str, known: Mapping[str, Any]) -> str:
    """Name the nearest key, and list those beside it."""
    keys = [each for each in dotted(known) if not each.endswith("_target_")]
    parent = key.rpartition(".")[0]
    beside = [each for each in keys if each.rpartition(".")[0] == parent]
    deeper = [each for each in keys if each.endswith("." + key.rpartition(".")[2])]
    message = unknown_name("key", key, beside or keys)
    if deeper:  # the right name in the wrong place
        message = re.sub(
            r"( Did you mean .*\?)? Choose", f" Did you mean '{deeper[0]}'? Choose", message
        )
    return message


def dotted(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Every key, at every depth."""
    for name, value in config.items():
        yield f"{prefix}{name}"
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{name}.")
