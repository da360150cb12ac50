"""Fit a method's shape to a history, for a program."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.instantiate import known_keys
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.model import ReserveModel, Time
from reserve_learning.model.rules import Rules
from reserve_learning.training.dataset import Dataset
from reserve_learning.training.method import RECOMMENDED, Method

log = logging.getLogger(__name__)

#: Arguments of Lightning's ``Trainer``, or a function that makes them anew for each stage.
TrainerOptions = Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None


def fit(
    history: History,
    program: RobustProgram,
    method: str | Method = RECOMMENDED,
    *,
    seed: int = 0,
    tune_start: Time = None,
    window: int | None = None,
    folder: str | Path | None = None,
    trainer: TrainerOptions = None,
    **rules: Any,
) -> ReserveModel:
    """Learn a shape from all of ``history``. Calibrate the result on later data before use.

    This trains a ``ReserveModule`` for each stage on a ``ReserveDataModule``.

    Args:
        program: With integer commitment, its relaxation is what trains and calibrates.
        method: A built-in method's name, or a ``Method``.
        tune_start: Where the tuning part begins; by default after three quarters of the rows.
        window: An encoder gets the features of so many intervals, ending with its own.
        folder: Where to keep CSV logs and checkpoints. The same call resumes from them.
        trainer: Arguments of Lightning's ``Trainer``, such as ``callbacks`` and ``logger``.
        rules: The operator's, named as the keys of the studies: ``tau`` (0.95), ``tau_up``,
            ``tau_down``, ``max_uncovered_mw``, ``trips``, ``block_hours``, ``floor_up_mw``,
            ``floor_down_mw``, ``shortage_weight``, ``gate``, ``delay_hours``, ``keep_glitches``,
            ``value_of_lost_load``, ``calibrate_on``.
    """
    method = Method.of(method)
    if not (trainer is None or isinstance(trainer, Mapping) or callable(trainer)):
        raise InputError(
            f"trainer is a {type(trainer).__name__}, but fit makes a Trainer for each stage. Give "
            "its arguments as a dict, or train an rl.ReserveModule in your own."
        )
    settings = {"seed": seed, "tune_start": tune_start, "window": window}
    settings |= known_keys("fit", Rules, rules)
    if method.objective is None:
        dataset = Dataset(history, program, **settings)  # type: ignore[arg-type]
        rows = dataset.rows(method := dataset.adapted(method))
        return rows.model(method, rows.start(method), {})

    # Lightning takes seconds to import, which a method that trains nothing is spared.
    from reserve_learning.training.data_module import ReserveDataModule
    from reserve_learning.training.module import ReserveModule
    from reserve_learning.training.run import Run

    data = ReserveDataModule(history, program, **settings)  # type: ignore[arg-type]
    run, trained = Run(Path(folder) if folder else None, trainer), []
    for variant in range(len(method.objectives(data.dataset.pipeline))):
        module = ReserveModule.from_data(data, method, stage="static", variant=variant)
        run.train(module, data)
        if method.encoder is not None:
            module = ReserveModule.from_data(data, start=module)
            run.train(module, data)
        trained.append(module)
    if len(trained) > 1:
        module = min(trained, key=ReserveModule.held_out_cost)
        log.info(f"{method.name}: {module.objective} was the cheapest on held-out rows.")
    return module.to_model()
