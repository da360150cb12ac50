"""Compare what was found in some files with what was found in those that a model learned from.

A *reading* is plain data, so that a model's file can hold it: the ``options`` that were given, and
by side what was ``found``, as ``Options.findings`` gives it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from reserve_learning.errors import warn
from reserve_learning.reading.timezones import same_clock


def as_plain(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are set, as JSON would give them back."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, Iterable) and not isinstance(value, str):
            return [plain(each) for each in value]
        return value if value is None or type(value) in (bool, int) else str(value)

    return {name: plain(value) for name, value in options.items() if value is not None}


def still_known(trained: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return by side what was found in training, but for what other ``options`` now decide."""
    changed = {name for name in options if options[name] != trained.get("options", {}).get(name)}
    return {
        side: {key: value for key, value in found.items() if key.split()[0] not in changed}
        for side, found in trained.get("found", {}).items()
    }


def warn_of_differences(
    reading: Mapping[str, Any], provenance: Mapping[str, Any], times: np.ndarray, remedy: str
) -> None:
    """Warn of each side that was read otherwise than in a model's training, at these UTC times."""
    trained = still_known(provenance.get("reading", {}), reading.get("options", {}))
    for side, found in reading.get("found", {}).items():
        differences: dict[str, str] = {}
        for key, before in trained.get(side, {}).items():
            name, now = key.split()[0], found.get(key, before)
            same = now == before or name in ("time", "minutes")
            if name == "timezone":
                same = same_clock(now, before, times)
            elif name == "unit" and found.get("minutes") == 60:  # hourly MWh are MW
                same = now.rstrip("h") == before.rstrip("h")
            if not same:
                differences.setdefault(name, f"{name} {now}, where training had {before}")
        if said := "; ".join(differences.values()):
            warn(f"The files of the {side} were read with {said}. {remedy}")
