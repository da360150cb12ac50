"""Compose configs: a job's own as plain values, and one for each method that it lists."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from reserve_learning.cli.overrides import explain, unknown_key
from reserve_learning.conf_folder import CONF
from reserve_learning.errors import InputError
from reserve_learning.model.method import Method

_GROUPS = ("data", "system", "dispatch", "calibration", "method", "experiment")


def register() -> None:
    """Put ``Method``'s defaults under every method's config, so that each can be overridden."""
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
    known = known_keys(verb, list(HydraConfig.get().overrides.task))
    _check_kinds(values, known)
    floors = [f"floor.{key}" for key in values.get("floor", {}) if key not in known["floor"]]
    if verb == "train" and "methods" in values:
        raise InputError("train fits one method. Use compare for an experiment, or for several.")
    for key in (*(values.keys() - known.keys() - {"calibration"}), *floors):
        raise InputError(unknown_key(key, known))
    return values


def _check_kinds(values: dict[str, Any], defaults: dict[str, Any], prefix: str = "") -> None:
    """Refuse text for a switch, since 'no' would count as true, and a value for a whole group."""
    for key, default in defaults.items():
        name, value = prefix + key, values.get(key, default)
        if isinstance(default, dict) and default and not name.startswith("method."):
            if not isinstance(value, dict):
                raise InputError(
                    f"{name} is a group of keys: {', '.join(default)}. Set {name}.KEY."
                )
            _check_kinds(value, default, f"{name}.")
        elif isinstance(default, bool) and not isinstance(value, bool | list):
            raise InputError(f"{name} is {value!r}, but must be true or false.")


def known_keys(verb: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The verb's config with only the choices of groups applied, where they are valid."""
    choices = [each.split(",")[0] for each in overrides if each.partition("=")[0] in _GROUPS]
    with _hydra():
        try:
            config = compose(verb, choices)
        except HydraException:
            config = compose(verb)
    values: Any = OmegaConf.to_container(config)
    return values


def methods_of(config: dict[str, Any], verb: str) -> list[Method]:
    """The job's methods. Each is composed as if by ``method=NAME``, with the same overrides."""
    job = HydraConfig.get()
    typed = list(job.overrides.task)
    keys = [each.lstrip("+~").partition("=")[0] for each in typed]
    if verb == "train" or ("method" in keys and "methods" not in keys):
        return [Method.from_settings({"name": job.runtime.choices["method"], **config["method"]})]
    names = [config["methods"]] if isinstance(config["methods"], str) else config["methods"]
    if not isinstance(names, list) or not names or len(set(map(str, names))) < len(names):
        raise InputError(
            f"methods is {names!r}. List each once, as in methods=[covariance,static]."
        )
    if "methods" not in keys and job.runtime.choices["data"] != "synthetic":
        names = [name for name in names if name != "oracle"]
    others = [each for each, key in zip(typed, keys, strict=True) if key != "method"]
    folders = [s.path for s in job.runtime.config_sources if s.provider == "command-line"]
    search = [f"hydra.searchpath={[f'file://{folder}' for folder in folders]}"] if folders else []
    methods = []
    with _hydra():
        for name in names:
            try:
                own = compose(verb, [f"method={name}", *others, *search])
            except HydraException as error:
                raise InputError(f"methods, '{name}': {explain(error, verb, config)}") from error
            settings: Any = OmegaConf.to_container(own.method, resolve=True)
            methods.append(Method.from_settings({"name": str(name), **settings}))
    return methods


@contextmanager
def _hydra() -> Iterator[None]:
    """A Hydra to compose with. The one of a running job is set aside meanwhile."""
    register()
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = outer
