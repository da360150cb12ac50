"""Hand a verb to Hydra, as one job or as a sweep."""

import importlib
import os
import sys
import uuid
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from reserve_learning.cli import configs, sweep
from reserve_learning.cli.console import console
from reserve_learning.cli.overrides import explain, separate
from reserve_learning.cli.usage import STUDIES
from reserve_learning.errors import InputError, SolverError


def launch(verb: str, arguments: list[str]) -> int:
    """Run the verb, and return the exit code."""
    flags, overrides = separate(arguments)
    sweeping = "-m" in flags or "--multirun" in flags
    token = uuid.uuid4().hex  # tells this sweep's jobs from an earlier one's in the same folder
    refusals: list[Exception] = []

    def task(config: DictConfig) -> None:
        if sweeping:
            folder = Path(HydraConfig.get().runtime.output_dir)
            out = folder / "schedule.csv" if verb == "predict" else folder
            sweep.guarded(lambda: _job(verb, config, out), folder, token)
        else:
            try:
                _job(verb, config, None)
            except (InputError, SolverError) as error:
                refusals.append(error)  # raised here, it would get a preamble from Hydra

    configs.register()
    application = hydra.main(f"pkg://{configs.PACKAGE}", verb, version_base="1.3")(task)
    # Without the variable, Hydra prints its own traceback and exits.
    with (
        patch.object(sys, "argv", ["reserve-learning", *flags, *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        try:
            application()
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            known = configs.known_keys(verb, overrides)
            raise InputError(explain(error, verb, known)) from error
    if refusals:
        raise refusals[0]
    if not sweeping:
        return 0
    out = next(each for each in reversed(arguments) if each.startswith("out="))
    return sweep.conclude(Path(out.removeprefix("out=").strip("'\"")), token)


def _job(verb: str, config: DictConfig, out: Path | None) -> None:
    values: dict[str, Any] = configs.plain(config, verb)
    out = out or Path(str(values["out"])).expanduser()
    # Imported here, so that predict and calibrate load no training stack.
    module = importlib.import_module(
        f"reserve_learning.cli.{'studies' if verb in STUDIES else 'daily'}"
    )
    with console() as speaker:
        module.run(verb, values, out, speaker)
