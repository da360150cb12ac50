"""Hand a verb to Hydra: as one job, or as a sweep through the launcher that was asked for.

Hydra's own entry point is not used, as its parser of arguments fails on Python 3.14.
"""

import argparse
import os
import site
import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn
from unittest.mock import patch

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from reserve_learning.cli import configs, sweep
from reserve_learning.cli.configs import explained, quoted
from reserve_learning.errors import InputError, SolverError, unknown_name
from reserve_learning.settings import CONF
from reserve_learning.transcript import transcribed

_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_FLAGS = ("--multirun", "--resolve", "--config-dir", "--cfg", "--package", "--info")
_RESTARTS = 3  # of a pool that has lost a worker; Ray has the same default


def launch(verb: str, arguments: list[str], fits: bool) -> int:
    """Run the verb, and return the exit code. ``fits`` says whether it is a study."""
    flags, overrides = _parse(arguments)
    if fits:
        configs.register_method_defaults()
    with initialize_config_dir(str(CONF), verb, version_base="1.3"), explained(verb, overrides):
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        if flags.multirun:
            return _sweep(partial(hydra.multirun, verb), verb, overrides, fits)
        if flags.cfg:
            hydra.show_cfg(verb, overrides, flags.cfg, flags.package, flags.resolve)
        elif flags.info:
            hydra.show_info(flags.info, verb, overrides)
        else:
            for each in overrides:
                if each.partition("=")[0] in sweep.PLUGIN_KEYS:
                    raise InputError(f"{each} is for a sweep. Add -m, as in -m seed=0,1,2.")
            failures: list[Exception] = []
            hydra.run(verb, partial(_job, verb, fits, failures), [*overrides, "hydra.mode=RUN"])
            for error in failures:
                raise error
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}.")


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Hydra's flags, and the overrides. ``--config-dir`` becomes one of those."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
    parser.add_argument("--package", "-p")
    parser.add_argument("--info", "-i", choices=_INFO, nargs="?", const="all")
    flags, words = parser.parse_known_args(arguments)
    for word in words:
        if word.startswith("-"):
            raise InputError(
                f"{unknown_name('flag', word, _FLAGS)} Settings are written without dashes, as "
                "in tau=0.99."
            )
    if flags.multirun and (flags.cfg or flags.info):
        raise InputError("--cfg and --info show one job. Drop -m, and give each key one value.")
    if flags.resolve and not flags.cfg:
        raise InputError("--resolve goes with --cfg job.")
    overrides = [configs.as_override(each, flags.multirun) for each in words]
    if (folder := flags.config_dir) is not None:
        if not folder.is_dir():
            raise InputError(f"--config-dir {folder}: there is no such folder.")
        typed = [each.partition("=")[2] for each in overrides if each.startswith(sweep.SEARCH)]
        paths = [quoted(f"file://{folder.absolute()}"), *(each[1:-1] for each in typed[-1:])]
        overrides = [each for each in overrides if not each.startswith(sweep.SEARCH)]
        overrides.append(f"{sweep.SEARCH}[{','.join(filter(None, paths))}]")
    return flags, overrides


def _job(verb: str, fits: bool, failures: list[Exception], config: DictConfig) -> None:
    try:
        values = configs.plain(config, verb)
        # Imported here, so that predict and calibrate load no training stack.
        with transcribed(echo=True) as said:
            if fits:
                from reserve_learning.cli import studies

                studies.run(verb, values, configs.methods_of(values, verb), said)
            else:
                from reserve_learning.cli import daily

                daily.run(verb, values, Path(str(values["out"])).expanduser(), said)
    except (InputError, SolverError, MemoryError) as error:
        failures.append(error)  # raised here, it would get a preamble from Hydra


def _sweep(multirun: Any, verb: str, overrides: list[str], fits: bool) -> int:
    out, plugins = _plan(verb, overrides)
    searches = not str(plugins.sweeper._target_).endswith(".BasicSweeper")
    if searches and not fits:
        raise InputError(f"{verb} has no cost for a sweeper to lower. Leave the sweeper out.")
    job = sweep.Job(
        verb,
        sweep=uuid.uuid4().hex,
        arguments=[each for each in overrides if each.startswith(sweep.SEARCH)],
        environment={
            name: os.environ[name]
            for name in ("HOME", "USERPROFILE", "OMP_NUM_THREADS")
            if name in os.environ
        },
        sees_folder=str(Path.cwd()) in sys.path,
        echo=str(plugins.launcher._target_).endswith(".BasicLauncher"),
        searches=searches,
    )
    folder = f"hydra.sweep.dir={quoted(str(out.absolute()))}"
    if not job.echo:
        print(f"Launching. Each job writes its output to job.log, in its folder under {out}.")
    with _prepared(plugins.launcher):
        for _ in range(1 + _RESTARTS):
            try:
                with explained(verb, overrides):
                    multirun(job.run, [*overrides, folder, "hydra.mode=MULTIRUN"])
                failure = None
            except InputError:
                raise
            except Exception as error:  # each plugin has its own kinds
                failure = error
            if not isinstance(failure, BrokenExecutor):
                break

    jobs = sweep.records(out, job.sweep)
    code = sweep.conclude(out, jobs, tables=fits) if jobs else 1
    if failure is not None:
        cause = next(iter(str(failure).strip().splitlines()), "")
        raise InputError(
            f"The launcher{' or the sweeper' * searches} failed, so jobs may be missing. "
            f"{type(failure).__name__}: {cause}"
        ) from failure
    return code


def _plan(verb: str, overrides: list[str]) -> tuple[Path, DictConfig]:
    """The sweep's folder, made if need be, and Hydra's own config."""
    fixed = []
    for each in OverridesParser.create().parse_overrides(overrides):
        if not each.is_sweep_override():
            fixed.append(str(each.input_line))
        elif (key := each.key_or_group) in ("out", *sweep.PLUGIN_KEYS):
            raise InputError(f"{key} cannot be swept. Give it one value; quote one with a comma.")
    config = compose(verb, fixed, return_hydra_config=True)
    out = Path(str(config.out)).expanduser()
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out}: a sweep needs a folder there ({error.strerror}). Choose another with out=..."
        ) from error
    return out, config.hydra


def _prepared(launcher: DictConfig) -> AbstractContextManager[None]:
    """The context to run a sweep in. It makes up for what the launcher's plugin leaves out."""
    target = str(launcher._target_)
    if target.endswith(".RayLauncher"):
        return _private_ray() if launcher.ray.init.get("address") == "local" else nullcontext()
    return _patient_submitit() if "hydra_submitit_launcher" in target else nullcontext()


@contextmanager
def _private_ray() -> Iterator[None]:
    """Have Ray start on loopback, and contact no other host.

    Even with usage reporting off, Ray asks the cloud metadata addresses where it is running,
    unless the home folder holds a cluster config. So its daemons get a home that holds one.
    """
    with TemporaryDirectory(prefix="reserve-learning-", ignore_cleanup_errors=True) as home:
        (Path(home) / "ray_bootstrap_config.yaml").write_bytes(b"provider: {type: local}\n")
        variables = {
            "HOME": home,
            "USERPROFILE": home,
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_USAGE_STATS_ENABLED": "0",
            # On Linux too. Otherwise Ray swaps 127.0.0.1 for the machine's outward address.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        with patch.dict(os.environ, variables):
            import ray

            try:
                yield
            finally:
                ray.shutdown()


@contextmanager
def _patient_submitit() -> Iterator[None]:
    """Wait for every job, where the plugin would give up at the first that times out."""
    from submitit import AutoExecutor

    submit = AutoExecutor.map_array

    def submit_and_wait(*arguments: Any) -> list[Any]:
        jobs = submit(*arguments)
        try:
            for job in jobs:
                job.wait()
        except KeyboardInterrupt:  # left running, they would share folders with a resumed sweep
            for job in jobs:
                job.cancel(check=False)
            raise
        return jobs

    with patch.object(AutoExecutor, "map_array", submit_and_wait):
        yield
