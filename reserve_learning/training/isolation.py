"""Keep Lightning's notices from the caller, and its changes from the caller's process."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.utilities.seed import isolate_rng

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
