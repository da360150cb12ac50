"""Make Hydra's overrides easy to type, and its complaints easy to act on."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException

from reserve_learning.errors import InputError, unknown_name

_PATHS = (
    "out",
    "model",
    "data.forecast",
    "data.actual",
    "data.imbalance",
    "data.features",
    "system.path",
    "trips",
    "incumbent",
    "state",
    "demand_curve",
    "picture",
)
_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--cfg", "-c", "--package", "-p", "--info", "-i")
_FLAGS = ("-m", "--multirun", "--resolve", *_FLAGS_WITH_VALUE)
_CALIBRATED = ("tau", "tau_up", "tau_down", "calibration", "calibrate_on")
# Keys that exist only once another choice has been made.
_NEEDS = {
    "data.forecast": "data=files",
    "data.actual": "data=files",
    "data.imbalance": "data=files",
    "data.features": "data=files",
    "data.timezone": "data=files",
    "system.path": "system=file",
    "system.generation": "system=megawatts",
    "system.zones": "system=megawatts",
    "dispatch.outages": "dispatch=network",
    "calibration.gain": "calibration=online",
    "calibration.block_hours": "calibration=block",
}


def separate(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags, and the overrides, quoted where its grammar needs that."""
    flags, overrides, words = [], [], iter(arguments)
    for word in words:
        if not word.startswith("-"):
            overrides.append(word)
        elif word.partition("=")[0] not in _FLAGS:
            raise InputError(
                f"{unknown_name('flag', word, [f for f in _FLAGS if f.startswith('--')])} "
                "Settings are written without dashes, as in tau=0.99."
            )
        else:
            flags += [word, next(words, "")] if word in _FLAGS_WITH_VALUE else [word]
    sweep = "-m" in flags or "--multirun" in flags
    return flags, [_quoted(each, sweep) for each in overrides]


def _quoted(override: str, sweep: bool) -> str:
    """Take file and column names as typed, with their brackets, commas and accents."""
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        raise InputError(
            f"'{override}' is not a setting. Write KEY=VALUE, with no spaces around =."
        )
    plain = not value.startswith(("'", '"', "[", "{")) and "${" not in value
    if key in _PATHS and plain and value != "null" and not (sweep and "," in value):
        return f"{key}={_quote(value)}"
    if _parses(override):
        return override
    if plain:
        return f"{key}={_quote(value)}"
    if value.startswith("[") and value.endswith("]") and not set(value) & set("'\""):
        return f"{key}=[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    raise InputError(
        f"The setting {override} cannot be parsed. Close every bracket, and put names with "
        "unusual characters in quotes, as in \"data.columns=['Load (MW)']\"."
    )


def _quote(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True


def explain(error: Exception, verb: str, known: Mapping[str, Any]) -> str:
    """Reword a complaint of Hydra's. ``known`` is the config with the user's groups chosen."""
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return unknown_name(group, name, error.options)
    if found := re.search(r"Could not override '([^']+)'", text):
        key = found[1]
        if verb == "predict" and key.partition(".")[0] in _CALIBRATED:
            return f"{key} is part of the model. Change it with the verb calibrate."
        if verb in ("predict", "calibrate") and key in ("gate", "trips", "max_uncovered_mw"):
            return f"{key} is part of the model, and applies as in training. To change it, train."
        meant = next(iter(get_close_matches(key, _NEEDS, n=1, cutoff=0.9)), key)
        if meant != key and meant not in _dotted(known):
            return f"Unknown key '{key}'. Did you mean '{meant}'? It goes with {_NEEDS[meant]}."
        if key in _NEEDS and (verb == "calibrate" or key.partition(".")[0] in known):
            return f"The key {key} goes with {_NEEDS[key]}. Add that to the command."
        if key == "methods" and verb == "train":
            return "train fits one method: set method=NAME. For several, use compare."
        if key.startswith("trainer."):
            return f"To pass a further argument to Lightning's Trainer, write +{key}=..."
        return unknown_key(key, known)
    if "Ambiguous value" in text:
        return (
            f"{text.splitlines()[0]}. For a sweep, add -m; for a list, write KEY=[A,B]; for text "
            "with a comma, write \"KEY='A,B'\"."
        )
    return " ".join(line.strip() for line in text.split("\nConfig search path")[0].splitlines())


def unknown_key(key: str, known: Mapping[str, Any]) -> str:
    """Name the nearest key, and list those beside it."""
    keys = [each for each in _dotted(known) if not each.endswith("_target_")]
    keys += ["launcher", *(["experiment"] if "methods" in known else [])]
    parent = key.rpartition(".")[0]
    beside = [each for each in keys if each.rpartition(".")[0] == parent]
    deeper = [each for each in keys if each.endswith("." + key.rpartition(".")[2])]
    message = unknown_name("key", key, beside or keys)
    if deeper:  # the right name in the wrong place
        message = re.sub(
            r"( Did you mean .*\?)? Choose", f" Did you mean '{deeper[0]}'? Choose", message
        )
    return message


def _dotted(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in config.items():
        yield f"{prefix}{name}"
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
