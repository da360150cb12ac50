"""Which processes train a stage of ``fit``, and how the caller's is kept as it was."""

import logging
import multiprocessing
import os
import pickle
import signal
import socket
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.seed import isolate_rng
from torch import distributed
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from reserve_learning import errors
from reserve_learning.errors import InputError

log = logging.getLogger(__name__)

_LOGGERS = ("lightning.pytorch", "lightning.fabric")
_VARIABLES = ("MASTER_ADDR", "MASTER_PORT", "WORLD_SIZE", "CUBLAS_WORKSPACE_CONFIG")
# Advice that does not apply, or that the caller has no way to follow.
_NOTICES = (
    ".*LeafSpec",
    "(GPU|TPU) available but not used",
    "It is recommended to use.*sync_dist",
    "The number of training batches .* is smaller than the logging interval",
    "The `srun` command is available",
    "Checkpoint directory .* exists and is not empty",  # the static stage has written there
    "The dirpath has changed from",  # each run has a log folder of its own
    "Be aware that when using `ckpt_path`",  # only callbacks that do not steer can differ
)


def silence_lightning() -> None:
    """Drop Lightning's notices about hardware and add-ons, for the rest of the process."""
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    for notice in _NOTICES:
        warnings.filterwarnings("ignore", notice)


@contextmanager
def isolated() -> Iterator[None]:
    """Silence Lightning and turn autocast off, then put back all that a trainer changes."""
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    variables = {name: os.environ.get(name) for name in _VARIABLES}
    interrupt = signal.getsignal(signal.SIGINT)
    strict = torch.are_deterministic_algorithms_enabled()
    lenient = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    try:
        with (
            warnings.catch_warnings(),
            isolate_rng(include_cuda=False),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
        ):
            silence_lightning()
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN is not interrupt:
            signal.signal(signal.SIGINT, interrupt)
        if torch.are_deterministic_algorithms_enabled() != strict:
            torch.use_deterministic_algorithms(strict, warn_only=lenient)
        torch.backends.cudnn.benchmark = benchmark


def device_options(options: Mapping[str, Any], shareable: bool) -> dict[str, Any]:
    """The trainer's ``devices``, ``num_nodes``, ``strategy`` and ``plugins``.

    Args:
        shareable: Whether a step has more than one program to solve.
    """
    devices, nodes = options.get("devices", 1), options.get("num_nodes", 1)
    strategy, plugins = options.get("strategy", "auto"), options.get("plugins") or []
    plugins = list(plugins) if isinstance(plugins, list | tuple) else [plugins]
    if any(isinstance(each, ClusterEnvironment) for each in plugins):
        return {"devices": devices}
    if TorchElasticEnvironment.detect() and (devices, nodes, strategy) != (1, 1, "auto"):
        return _under_torchrun(devices, strategy)
    if nodes != 1:
        raise InputError("To train on several nodes, start the program with torchrun on each.")
    # Left to itself, Lightning would take a sweep's Slurm job for a rank, and its signals too.
    placed = {"devices": devices, "plugins": [*plugins, LightningEnvironment()]}
    if devices == 1 or strategy not in ("auto", "ddp_spawn"):
        return placed
    if not shareable and isinstance(devices, int) and devices > 1:
        log.info("A static set needs one solve for each step, so one process trains it.")
        return placed | {"devices": 1, "strategy": "auto"}
    return placed | {"strategy": _LoopbackSpawn(start_method="spawn")}


@contextmanager
def managed_processes(trainer: Trainer, *sent: object) -> Iterator[None]:
    """Run a trainer so that its processes end with it, and their errors come back as ours.

    Args:
        sent: What spawned processes will be handed that may be the user's own.
    """
    strategy = trainer.strategy
    cluster = getattr(strategy.launcher, "cluster_environment", None)  # if it starts scripts
    if cluster is not None and not cluster.creates_processes_externally:
        raise InputError(
            "This strategy would run the whole program again for each process. Leave the strategy "
            "out, and devices=N spawns them for training alone; or start the program with torchrun."
        )
    if not isinstance(strategy, _LoopbackSpawn):
        yield
        return
    try:
        pickle.dumps(sent)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            "Training in several processes needs a method, callbacks and loggers that can be "
            f"pickled ({error}). Define them at the top level of a module."
        ) from error
    with TemporaryDirectory(prefix="reserve-learning-") as folder:
        others = set(multiprocessing.active_children())
        strategy.init_method = Path(folder, "store").as_uri()
        try:
            yield
        except ProcessRaisedException as error:
            for kind in (errors.InputError, errors.InfeasibleError, errors.SolverError):
                _, found, text = str(error).rpartition(f"\n{errors.__name__}.{kind.__name__}: ")
                if found:
                    raise kind(text.strip()) from error
            raise
        except ProcessExitedException as error:
            raise InputError(
                f"A training process died ({error}). Check that memory suffices, and that a "
                'script calls fit under `if __name__ == "__main__":`.'
            ) from error
        finally:
            # After an interrupt, Lightning leaves its processes running.
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
                process.join()


def _under_torchrun(devices: Any, strategy: Any) -> dict[str, Any]:
    here, world = (int(os.environ[name]) for name in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
    if isinstance(devices, int) and devices not in (-1, 1, here):
        raise InputError(f"devices is {devices}, but torchrun started {here} on this node.")
    if isinstance(strategy, str) and any(way in strategy for way in ("spawn", "fork", "notebook")):
        raise InputError("torchrun has started the processes already. Set the strategy to ddp.")
    strategy = "ddp" if strategy == "auto" else strategy
    return {"devices": here, "num_nodes": world // here, "strategy": strategy}


class _LoopbackSpawn(DDPStrategy):
    """Processes on one machine. They meet in a file and talk over loopback."""

    init_method = ""

    def setup_distributed(self) -> None:
        silence_lightning()  # this is a spawned process, so its global state is ours
        for _, name in socket.if_nameindex():
            if name in ("lo", "lo0"):
                os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
        self.set_world_ranks()
        distributed.init_process_group(
            "nccl" if self.root_device.type == "cuda" else "gloo",
            self.init_method,
            rank=self.global_rank,
            world_size=self.world_size,
        )
        super().setup_distributed()
