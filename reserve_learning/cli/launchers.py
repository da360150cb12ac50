"""Find the launcher that a sweep asks for, and make up for what its plugin leaves out."""

import os
import site
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from hydra.errors import MissingConfigException
from omegaconf import DictConfig

from reserve_learning.errors import InputError

# For each of Hydra's names of a launcher: our extra, which is also in the plugin's name.
_EXTRAS = {
    "joblib": "joblib",
    "ray": "ray",
    "submitit_local": "submitit",
    "submitit_slurm": "submitit",
}


def refuse_missing_plugin(error: Exception) -> None:
    """If ``error`` comes of a launcher that is not installed, say how to install it."""
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group == "hydra/launcher" and (extra := _EXTRAS.get(name)):
            raise InputError(
                f"This launcher needs the extra '{extra}'. In the project's folder, run "
                f'pip install ".[{extra}]"; or anywhere, pip install hydra-{extra}-launcher.'
            ) from error


def is_serial(launcher: DictConfig) -> bool:
    """Whether jobs run one after another, from this process."""
    return str(launcher._target_).endswith(".BasicLauncher")


def prepared(launcher: DictConfig) -> AbstractContextManager[None]:
    """The context to run a sweep in, given its ``hydra.launcher``."""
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
        (Path(home) / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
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
