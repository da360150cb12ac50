"""The Trainer that ``fit`` gives each stage, with its logs, checkpoint and processes."""

import copy
import logging
import math
import multiprocessing
import os
import pickle
import signal
import socket
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.seed import isolate_rng
from torch import distributed
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException
from tqdm import tqdm

from reserve_learning import errors
from reserve_learning.errors import InputError
from reserve_learning.training.checkpoints import (
    AtomicIO,
    StageCheckpoint,
    adopt_earlier,
    checkpoint_path,
    copy_twin,
    saved_steps,
)
from reserve_learning.training.data_module import ReserveDataModule
from reserve_learning.training.method import STEPS_PER_EPOCH

log = logging.getLogger(__name__)

_LOGGERS = ("lightning.pytorch", "lightning.fabric")
_VARIABLES = ("MASTER_ADDR", "MASTER_PORT", "WORLD_SIZE", "CUBLAS_WORKSPACE_CONFIG")
# Advice that does not apply, or that the caller has no way to follow.
_NOTICES = (
    ".*LeafSpec",
    "(GPU|TPU) available but not used",
    "The number of training batches .* is smaller than the logging interval",
    "The `srun` command is available",
    "Checkpoint directory .* exists and is not empty",  # the static stage has written there
    "The dirpath has changed from",  # each run has a log folder of its own
    "Be aware that when using `ckpt_path`",  # only callbacks that do not steer can differ
)


class Run:
    """Trains one ``ReserveModule`` after another.

    Args:
        folder: Where to keep ``checkpoints/`` and ``logs/``.
        options: Arguments of the ``Trainer``, or a function that makes them anew for each stage.
            Callbacks and loggers join the built-in ones.
    """

    def __init__(self, folder: Path | None = None, options: Any = None) -> None:
        self.folder, self.options = folder, options
        self._unused: dict[Callback, dict[str, Any]] = {}

    def train(self, module: Any, data: ReserveDataModule) -> None:
        """From the stage's checkpoint, if there is one."""
        if not module.stage.steps:
            return
        options = self.options() if callable(self.options) else self.options or {}
        data.trainer = None  # or the last stage's would be sent to spawned processes
        name = module.method.name, module.stage_name
        title = "{} ({} stage)".format(*name)
        logs = self.folder and self.folder.joinpath("logs", *name)
        settings: dict[str, Any] = {"default_root_dir": logs} | _settings(module, options)
        callbacks = _listed("callbacks", settings.pop("callbacks", None), Callback)
        loggers = _listed("logger", settings.pop("logger", None), Logger)
        module.saves_model = _any_is(callbacks, Checkpoint)
        watched = bool(callbacks or loggers or options.get("profiler"))  # they must see it all
        shares_with = None if watched or logs is None or logs.exists() else logs
        self._renew(callbacks)
        if logs is not None and options.get("logger") is not False:
            loggers.insert(0, CSVLogger(logs.parent, logs.name))
        steps, path = settings["max_steps"], None
        if self.folder is not None and settings.get("enable_checkpointing", True):
            processes = {key: settings.get(key, 1) for key in ("devices", "num_nodes")}
            stem = self.folder / "checkpoints" / "-".join(name)
            path = checkpoint_path(stem, module, {**options, **processes}, callbacks)
        if path is not None:
            callbacks.append(StageCheckpoint(path, steps))
            plugins = _plugins(settings)
            if not _any_is(plugins, CheckpointIO):
                settings["plugins"] = [*plugins, AtomicIO()]
            if shares_with and not path.exists():
                copy_twin(path, shares_with)
            if not path.exists():
                replay = cache(partial(_replay, module, data, options))
                adopt_earlier(path, module, math.inf if steps == -1 else steps, replay)
        start = path if path is not None and path.exists() else None
        if start is not None:
            done = saved_steps(start)
            log.info("Resuming %s from step %d.", title, done, extra={"progress": True})
            # Under max_steps, Lightning would end the saved epoch a second time.
            settings["max_steps"] = -1
            callbacks.append(_StopAt(steps))
        if settings["enable_progress_bar"] and not _any_is(callbacks, ProgressBar):
            callbacks.append(_ProgressBar(title, steps))
        settings.setdefault("enable_checkpointing", _any_is(callbacks, Checkpoint))

        with _isolated():
            try:
                trainer = Trainer(callbacks=callbacks, logger=loggers or False, **settings)
            except (TypeError, ValueError, RuntimeError, MisconfigurationException) as error:
                raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
            _check(trainer, module, data, steps)
            module.log_every = 1 if watched else settings["log_every_n_steps"] or 1
            with _managed_processes(trainer, module, callbacks, loggers):
                _fit(trainer, module, data, start)
        if not module.steps:
            raise InputError(
                f"{title}: the trainer took no step. Check its max_steps, max_epochs, max_time, "
                "limit_train_batches and callbacks. To skip a stage, set the method's steps to 0."
            )
        if module.steps < module.stage.steps and not module.out_of_patience:
            log.info(
                f"{title}: the trainer stopped after {module.steps} of {module.stage.steps} steps."
            )

    def _renew(self, callbacks: list[Callback]) -> None:
        """The same objects serve one stage after another, but Lightning expects one run of each."""
        for each in callbacks:
            if isinstance(each, EarlyStopping):
                each.wait_count = each.stopped_epoch = 0
                each.best_score = torch.tensor(torch.inf if each.mode == "min" else -torch.inf)
            elif isinstance(each, ModelCheckpoint):
                state = {name: vars(each)[name] for name in vars(ModelCheckpoint())}
                vars(each).update(copy.deepcopy(self._unused.setdefault(each, state)))


def check_precision(precision: object) -> None:
    """Sets are always in float64, so the Trainer's precision is only the encoder's."""
    if str(precision) not in ("None", "32", "32-true", "64", "64-true"):
        raise InputError(
            f"The trainer's precision is {precision!r}, but margins need at least float32. "
            "Use 32-true or 64-true."
        )


def _settings(module: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    check_precision(options.get("precision"))
    settings = {
        "accelerator": "cpu",
        "max_steps": module.stage.steps,
        "max_epochs": -1,
        "min_epochs": 0,  # or min_steps would be rounded up to an epoch
        "num_sanity_val_steps": 0,
        "log_every_n_steps": STEPS_PER_EPOCH,
        "enable_model_summary": False,
        "enable_progress_bar": True,
        **options,
        **_device_options(
            options, module.model.varies or module.rows.pipeline.program.conditions is not None
        ),
    }
    if settings["max_steps"] == settings["max_epochs"] == -1:  # -1 is Lightning's "not set"
        settings["max_steps"] = module.stage.steps
    if settings.get("gradient_clip_val", 0) is None:  # to the module, None means the method's
        settings["gradient_clip_val"] = 0
    return settings


def _replay(module: Any, data: ReserveDataModule, options: Mapping[str, Any], steps: int) -> float:
    """The held-out loss after so many steps. The module is left as it was."""
    kept = ("precision", "gradient_clip", "accumulate_grad_batches", "limit_train_batches")
    own = {name: each for name, each in options.items() if name.startswith(kept)}
    state = copy.deepcopy(module.state_dict())
    with _isolated():
        settings = _settings(module, own | {"max_steps": steps, "enable_progress_bar": False})
        _fit(Trainer(logger=False, enable_checkpointing=False, **settings), module, data, None)
    loss = float(module.curve[max(module.curve)])
    module.load_state_dict(state)
    return loss


def _fit(trainer: Trainer, module: Any, data: ReserveDataModule, start: Path | None) -> None:
    try:
        trainer.fit(module, data, ckpt_path=start, weights_only=True)
    except SIGTERMException:  # Lightning's exit code would be 0
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:  # Lightning's answer to an interrupt
        if trainer.interrupted and isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error


def _check(trainer: Trainer, module: Any, data: ReserveDataModule, steps: int) -> None:
    """Refuse settings that Lightning accepts, but that would not do what they say."""
    _check_least_length(trainer, steps)
    if trainer.limit_val_batches == 0 and module.stage.patience is not None:
        raise InputError(
            "With no validation, training cannot stop early or keep its best state. "
            "Set the method's patience to null, or leave validation on."
        )
    if (processes := trainer.num_devices * trainer.num_nodes) > 1:
        next(iter(data.train_dataloader())).check_shared_among(processes)


def _check_least_length(trainer: Trainer, steps: int) -> None:
    """Lightning lets a maximum override a minimum, and says nothing."""
    limit = trainer.limit_train_batches
    epoch = min(limit, STEPS_PER_EPOCH) if isinstance(limit, int) else int(limit * STEPS_PER_EPOCH)
    least = max(trainer.min_steps or 0, (trainer.min_epochs or 0) * epoch)
    ends = [steps] if steps != -1 else []
    if trainer.max_epochs is not None and trainer.max_epochs != -1:
        ends.append(trainer.max_epochs * epoch)
    if ends and least > min(ends):
        raise InputError(
            f"min_steps or min_epochs asks for {least} steps, but training ends after "
            f"{min(ends)}. Raise the method's steps, or the trainer's max_steps or max_epochs."
        )


def _any_is(objects: list[Any], kind: type) -> bool:
    return any(isinstance(each, kind) for each in objects)


def _plugins(options: Mapping[str, Any]) -> list[Any]:
    plugins = options.get("plugins") or []
    return list(plugins) if isinstance(plugins, list | tuple) else [plugins]


def _listed(key: str, given: Any, kind: type) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    if isinstance(given, Mapping):
        given = list(given.values())
    listed = list(given) if isinstance(given, list | tuple) else [given]
    for each in listed:
        if not isinstance(each, kind):
            raise InputError(
                f"trainer.{key} holds {each!r}, which is no lightning.pytorch {kind.__name__}. "
                f"On the command line, write +trainer.{key}.NAME._target_=MODULE.CLASS."
            )
    return listed


class _StopAt(Callback):
    """Stands in for ``max_steps``."""

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def on_train_start(self, trainer: Trainer, *args: Any) -> None:
        trainer.should_stop |= trainer.global_step == self.steps

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        self.on_train_start(trainer)


class _ProgressBar(ProgressBar):
    """One bar for the whole stage, where Lightning's own restarts each short epoch."""

    def __init__(self, name: str, steps: int) -> None:
        super().__init__()
        self.name, self.steps = name, steps
        self.bar: Any = None
        self.shown = True

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = tqdm(
            desc=self.name,
            total=None if self.steps == -1 else self.steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=None if self.shown else True,  # None: only on a terminal
        )

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is not None:
            self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()
        self.bar = None

    def on_exception(self, *args: Any) -> None:
        if self.bar is not None:
            self.bar.close()


def _silence_lightning() -> None:
    """Drop Lightning's notices about hardware and add-ons, for the rest of the process."""
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    for notice in _NOTICES:
        warnings.filterwarnings("ignore", notice)


@contextmanager
def _isolated() -> Iterator[None]:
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
            _silence_lightning()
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


def _device_options(options: Mapping[str, Any], shareable: bool) -> dict[str, Any]:
    """The trainer's ``devices``, ``num_nodes``, ``strategy`` and ``plugins``.

    Args:
        shareable: Whether a step has more than one program to solve.
    """
    devices, nodes = options.get("devices", 1), options.get("num_nodes", 1)
    strategy, plugins = options.get("strategy", "auto"), _plugins(options)
    if _any_is(plugins, ClusterEnvironment):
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
def _managed_processes(trainer: Trainer, *sent: object) -> Iterator[None]:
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
        _silence_lightning()  # this is a spawned process, so its global state is ours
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
