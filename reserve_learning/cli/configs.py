"""Compose configs with Hydra, make its overrides easy to type, and reword its complaints."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from hydra import compose
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.settings import check_kinds, dotted, unknown_key

_GROUPS = ("data", "system", "dispatch", "calibration", "method", "experiment")
_EXTRAS = ("joblib", "ray", "submitit", "optuna")  # each is also in its plugin's name
_PATHS = (
    "out",
    "model",
    "data.forecast",
    "data.actual",
    "data.imbalance",
    "data.features",
    "system.path",
    "system.ties",
    "trips",
    "incumbent",
    "state",
    "ties",
    "demand_curve",
    "picture",
)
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
    "system.prices": "system=megawatts",
    "dispatch.outages": "dispatch=network",
    "calibration.gain": "calibration=online",
    "calibration.block_hours": "calibration=block",
}


def register_method_defaults() -> None:
    """Put ``Method``'s defaults under every method's config, so that each can be overridden."""
    from reserve_learning.training.method import Method

    defaults = Method("", {}).settings()
    del defaults["name"]
    ConfigStore.instance().store("method_defaults", defaults, package="method")


def plain(config: DictConfig, verb: str) -> dict[str, Any]:
    """The resolved config, refusing keys that the verb would ignore."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(
            f"{verb} needs {error.full_key}=... See 'reserve-learning {verb} --help'."
        ) from error
    except OmegaConfBaseException as error:
        raise InputError(f"The config cannot be resolved: {str(error).splitlines()[0]}") from error
    known = _known_keys(verb, list(HydraConfig.get().overrides.task))
    check_kinds(values, known)
    floors = [f"floor.{key}" for key in values.get("floor", {}) if key not in known["floor"]]
    if verb == "train" and "methods" in values:
        raise InputError("train fits one method. Use compare for an experiment, or for several.")
    for key in (*(values.keys() - known.keys() - {"calibration"}), *floors):
        raise InputError(unknown_key(key, known))
    return values


def methods_of(config: dict[str, Any], verb: str) -> dict[str, Any]:
    """The settings of each method, composed as if by ``method=NAME`` with the same overrides."""
    job = HydraConfig.get()
    typed = [*job.overrides.hydra, *job.overrides.task]
    keys = [each.lstrip("+~").partition("=")[0] for each in typed]
    if verb == "train" or ("method" in keys and "methods" not in keys):
        return {job.runtime.choices["method"]: config["method"]}
    names = [config["methods"]] if isinstance(config["methods"], str) else config["methods"]
    if not isinstance(names, list) or not names or len(set(map(str, names))) < len(names):
        raise InputError(
            f"methods is {names!r}. List each once, as in methods=[covariance,static]."
        )
    if "methods" not in keys and job.runtime.choices["data"] != "synthetic":
        names = [name for name in names if name != "oracle"]
    others = [each for each, key in zip(typed, keys, strict=True) if key != "method"]
    methods = {}
    for name in map(str, names):
        with explained(verb, typed, f"methods, '{name}': "):
            own = compose(verb, [f"method={name}", *others])
            methods[name] = OmegaConf.to_container(own.method, resolve=True)
    return methods


def _known_keys(verb: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The verb's config with only the choices of groups applied, where they are valid."""
    choices = [each.split(",")[0] for each in overrides if each.partition("=")[0] in _GROUPS]
    try:
        config = compose(verb, choices)
    except HydraException:
        config = compose(verb)
    values: Any = OmegaConf.to_container(config)
    groups = ["launcher", "sweeper", *(["experiment"] if "methods" in values else [])]
    return values | dict.fromkeys(groups)


def as_override(override: str, sweep: bool) -> str:
    """Take file and column names as typed, with their brackets, commas and accents."""
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        raise InputError(
            f"'{override}' is not a setting. Write KEY=VALUE, with no spaces around =."
        )
    plain = not value.startswith(("'", '"', "[", "{")) and "${" not in value
    if key in _PATHS and plain and value != "null" and not (sweep and "," in value):
        return f"{key}={quoted(value)}"
    if _parses(override):
        return override
    if plain:
        return f"{key}={quoted(value)}"
    if value.startswith("[") and value.endswith("]") and not set(value) & set("'\""):
        return f"{key}=[{','.join(quoted(item.strip()) for item in value[1:-1].split(','))}]"
    raise InputError(
        f"The setting {override} cannot be parsed. Close every bracket, and put names with "
        "unusual characters in quotes, as in \"data.columns=['Load (MW)']\"."
    )


def quoted(text: str) -> str:
    """``text`` as the value of an override."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True


@contextmanager
def explained(verb: str, overrides: Sequence[str], opening: str = "") -> Iterator[None]:
    """Turn a complaint of Hydra's into an error that says what to type."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(opening + _explain(error, verb, _known_keys(verb, overrides))) from error


def _explain(error: Exception, verb: str, known: Mapping[str, Any]) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group.startswith("hydra/") and (extra := name.partition("_")[0]) in _EXTRAS:
            kind = group.removeprefix("hydra/")
            return (
                f"This {kind} needs the extra '{extra}'. In the project's folder, run "
                f'pip install ".[{extra}]"; or anywhere, pip install hydra-{extra}-{kind}.'
            )
        return unknown_name(group, name, error.options)
    if found := re.search(r"Could not override '([^']+)'", text):
        key = found[1]
        if verb == "predict" and key.partition(".")[0] in _CALIBRATED:
            return f"{key} is part of the model. Change it with the verb calibrate."
        if verb in ("predict", "calibrate") and key in ("gate", "trips", "max_uncovered_mw"):
            return f"{key} is part of the model, and applies as in training. To change it, train."
        meant = next(iter(get_close_matches(key, _NEEDS, n=1, cutoff=0.9)), key)
        if meant != key and meant not in dotted(known):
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
