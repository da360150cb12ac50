"""Hand a verb to Hydra, as one job or as a sweep."""

import importlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from reserve_learning.cli import configs, launchers, sweep
from reserve_learning.cli.console import console
from reserve_learning.cli.job import Job, quoted
from reserve_learning.cli.overrides import explain, separate
from reserve_learning.cli.usage import STUDIES
from reserve_learning.conf_folder import CONF
from reserve_learning.errors import InputError, SolverError

_MULTIRUN = ("-m", "--multirun")
_LAUNCHER_KEYS = ("launcher", "hydra/launcher")
_RESTARTS = 3  # of a pool that has lost a worker; Ray has the same default


def launch(verb: str, arguments: list[str]) -> int:
    """Run the verb, and return the exit code."""
    flags, overrides = separate(arguments)
    only_shows = any(flag.partition("=")[0] in ("--cfg", "-c", "--info", "-i") for flag in flags)
    configs.register()
    if any(flag in _MULTIRUN for flag in flags):
        if only_shows:
            raise InputError("--cfg and --info show one job. Drop -m, and give each key one value.")
        return _sweep(verb, [flag for flag in flags if flag not in _MULTIRUN], overrides)
    for each in overrides:
        if each.partition("=")[0] in _LAUNCHER_KEYS and not only_shows:
            raise InputError(f"{each} runs the jobs of a sweep. Add -m, as in -m seed=0,1,2.")

    failures: list[Exception] = []

    def task(config: DictConfig) -> None:
        try:
            _job(verb, config)
        except (InputError, SolverError) as error:
            failures.append(error)  # raised here, it would get a preamble from Hydra

    with _explained(verb, overrides):
        _run(verb, task, [*flags, *overrides])
    if failures:
        raise failures[0]
    return 0


def _job(verb: str, config: DictConfig) -> None:
    values: dict[str, Any] = configs.plain(config, verb)
    # Imported here, so that predict and calibrate load no training stack.
    module = importlib.import_module(
        f"reserve_learning.cli.{'studies' if verb in STUDIES else 'daily'}"
    )
    with console() as speaker:
        module.run(verb, values, Path(str(values["out"])).expanduser(), speaker)


def _sweep(verb: str, flags: list[str], overrides: list[str]) -> int:
    with _explained(verb, overrides):
        out, launcher = _plan(verb, flags, overrides)
    job = Job(
        verb,
        sweep=uuid.uuid4().hex,
        arguments=[*flags, *(each for each in overrides if each.startswith("hydra.searchpath="))],
        environment={
            name: os.environ[name]
            for name in ("HOME", "USERPROFILE", "OMP_NUM_THREADS")
            if name in os.environ
        },
        sees_folder=str(Path.cwd()) in sys.path,
        echo=launchers.is_serial(launcher),
    )
    arguments = ["-m", *flags, *overrides, f"hydra.sweep.dir={quoted(str(out.absolute()))}"]
    if not job.echo:
        print(f"Launching. Each job writes its output to job.log, in its folder under {out}.")
    failure = None
    with launchers.prepared(launcher):
        for _ in range(1 + _RESTARTS):
            try:
                with _explained(verb, overrides):
                    _run(verb, job.run, arguments)
                failure = None
            except InputError:
                raise
            except Exception as error:  # each plugin has its own kinds
                failure = error
            if not isinstance(failure, BrokenExecutor):
                break

    jobs = sweep.records(out, job.sweep)
    code = sweep.conclude(verb, out, jobs) if jobs else 1
    if failure is not None:
        cause = next(iter(str(failure).strip().splitlines()), "")
        raise InputError(
            f"The launcher failed, so jobs may be missing. {type(failure).__name__}: {cause}"
        ) from failure
    return code


def _plan(verb: str, flags: list[str], overrides: list[str]) -> tuple[Path, DictConfig]:
    """The sweep's folder, made if need be, and its ``hydra.launcher``."""
    fixed = []
    for each in OverridesParser.create().parse_overrides(overrides):
        key, line = each.key_or_group, str(each.input_line)
        if not each.is_sweep_override():
            fixed.append(line)
        elif key in ("out", *_LAUNCHER_KEYS):
            raise InputError(f"{key} cannot be swept. Give it one value; quote one with a comma.")
    words = [part for flag in flags for part in flag.split("=", flag.startswith("-"))]
    if folders := [words[at + 1] for at, w in enumerate(words) if w in ("--config-dir", "-cd")]:
        if not Path(folders[-1]).is_dir():
            raise InputError(f"--config-dir {folders[-1]}: there is no such folder.")
        fixed.insert(0, f"hydra.searchpath=[{quoted(f'file://{Path(folders[-1]).absolute()}')}]")
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = hydra.compose(verb, fixed, return_hydra_config=True)
    out = Path(str(config.out)).expanduser()
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out}: a sweep needs a folder there ({error.strerror}). Choose another with out=..."
        ) from error
    return out, config.hydra.launcher


def _run(verb: str, task: Callable[[DictConfig], None], arguments: list[str]) -> None:
    application = hydra.main(str(CONF), verb, version_base="1.3")(task)
    # Without the variable, Hydra prints its own traceback and exits.
    with (
        patch.object(sys, "argv", ["reserve-learning", *arguments]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        application()


@contextmanager
def _explained(verb: str, overrides: list[str]) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        launchers.refuse_missing_plugin(error)
        raise InputError(explain(error, verb, configs.known_keys(verb, overrides))) from error
