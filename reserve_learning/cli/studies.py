"""The verbs that fit models: build the inputs, call the function, and print what it found."""

import sys
import textwrap
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.history.history import History
from reserve_learning.instantiate import build
from reserve_learning.training.method import Method
from reserve_learning.transcript import Transcript
from reserve_learning.verbs import INPUTS, backtest, check_keys, compare, with_paper_limits


def run(verb: str, config: dict[str, Any], methods: dict[str, Any], said: Transcript) -> None:
    """Run the study. ``methods`` has the settings of each, by name."""
    function = backtest if verb == "backtest" else compare
    chosen = [Method.from_settings({"name": name, **own}) for name, own in methods.items()]
    keys = {key: each for key, each in config.items() if key not in (*INPUTS, "method", "methods")}
    keys["trainer"] = partial(_trainer, config["trainer"])
    check_keys(function.__name__, keys)
    said.config = config

    history, system = _inputs(config, said)
    if config["system"].get("paper_limits") and config["dispatch"].get("transfers"):
        system = with_paper_limits(system, history, function.__name__, **keys)
    said.note(*system.notes)
    program = build("dispatch", config["dispatch"], system)
    if config["dispatch"].get("hourly"):
        _compare_loads(history, system, said)

    study = function(history, program, chosen, **keys)
    report = ", report.html" * config["report"]
    print(f"\n{study}\n\nWrote results.csv{report} and models/ in {config['out']}")
    if missed := study.missed_targets:  # set apart, where they cannot be overlooked
        lines = [textwrap.fill(f"WARNING: {text}", 79, subsequent_indent="  ") for text in missed]
        print("", "!" * 79, *lines, "!" * 79, sep="\n", file=sys.stderr, flush=True)


def _inputs(config: dict[str, Any], said: Transcript) -> tuple[History, System]:
    data = dict(config["data"])
    start, end, step = (data.pop(key, None) for key in ("start", "end", "step"))
    timing = {key: config[key] for key in ("gate", "block_hours")}
    history = build("data", data, **timing).between(start, end)
    if history.actual.isna().all(axis=None):
        raise InputError("There are no actuals to learn from. Set data.actual=FILE.")
    if step is not None:
        history = history.resample(step)
    said.note(*history.notes)

    spec = {key: value for key, value in config["system"].items() if key != "paper_limits"}
    source = [str(spec.pop("path"))] if "path" in spec else []
    system = build("system", spec, *source, series=history.series)
    try:
        return history.select(system.exposure.columns), system
    except InputError as error:
        where = f"the system in {source[0]}" if source else "this system"
        raise InputError(
            f"The data do not fit {where}. {error} With no grid model, set system=megawatts."
        ) from error


def _compare_loads(history: History, system: System, said: Transcript) -> None:
    """Hourly forecasts replace the system's own load, so they had better be of its size."""
    shares = system.exposure.clip(lower=0)
    fixed = system.zones["load_mw"][shares.any(axis=1)].sum()
    hourly = (shares @ history.forecast.median()).sum()
    text = f"Hourly load, typically {hourly:,.0f} MW, replaces the system's {fixed:,.0f} MW."
    if fixed > 0 and not 0.5 < hourly / fixed < 2:
        said.warn(f"{text} Check that the series are the whole load of their zones.")
    elif fixed > 0:
        said.note(text)


def _trainer(options: dict[str, Any]) -> dict[str, Any]:
    """Fresh callbacks and loggers, since they hold the state of one stage."""
    try:
        made: dict[str, Any] = instantiate(options, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from error
    return made
