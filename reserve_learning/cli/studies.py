"""The verbs that fit models: compare, train and backtest."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from reserve_learning.calibration.calibrator import calibrator_from
from reserve_learning.cli.configs import methods_of
from reserve_learning.cli.console import Console
from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times, holdout, rolling
from reserve_learning.instantiate import build
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.rules import Rules
from reserve_learning.names import counted, listed
from reserve_learning.outputs import write_file
from reserve_learning.reading.files.paths import find_files
from reserve_learning.reading.options import Options
from reserve_learning.report.files import write_tables
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.terminal import answer, results_table
from reserve_learning.study.incumbent import Incumbent
from reserve_learning.study.paper_limits import with_paper_limits
from reserve_learning.study.protocol import Plan, run_study

_UNFINISHED = "unfinished.yaml"


def run(verb: str, config: dict[str, Any], out: Path, console: Console) -> None:
    """Read the inputs, run the study, and write all that it found under ``out``."""
    methods = methods_of(config, verb)
    rules = Rules(**{each.name: config[each.name] for each in fields(Rules) if each.name in config})
    plan = Plan(
        rules,
        config["seed"],
        calibrator_from(config["calibration"]),
        config["calibrate_on"],
        config["taus"],
        config["report"],
        lambda: _trainer(config["trainer"]),
        config["replay"],
        config["test_days"],
    )
    history, system = _inputs(config, console)
    timing = rules.timing(history)
    if verb == "backtest":
        first, days = config["backtest"]["start"], config["backtest"]["refit_days"]
        folds = rolling(history, config["split"], first, days, timing)
    else:
        folds = [holdout(history, config["split"], timing)]
    if rules.gate is not None or rules.block_hours is not None:
        console.note(f"The gate and the blocks follow the clock of {timing.timezone}.")
    if config["system"].get("paper_limits") and config["dispatch"].get("transfers"):
        system, _ = with_paper_limits(system, history, folds[0], rules.tau)
    console.note(*system.notes)
    program = build("dispatch", config["dispatch"], system)
    console.note(*program.notes)
    if config["dispatch"].get("hourly"):
        _compare_loads(history, system, console)
    incumbent = _incumbent(config, history, program, out)

    resolved = {key: value for key, value in config.items() if key not in ("method", "methods")}
    resolved["methods"] = {method.name: method.settings() for method in methods}
    text = yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True)
    # Until the run is done, an earlier run's results keep their own config.
    write_file(out / _UNFINISHED, text)
    floors = {f"floor_{key}": _floor(value, system) for key, value in config["floor"].items()}
    plan = replace(plan, rules=replace(rules, **floors))
    study = run_study(history, program, methods, folds, plan, out, incumbent)

    source = {key: resolved[key] for key in ("data", "system", "dispatch")}
    for name, evaluation in study.main.items():
        model = evaluation.model
        model = replace(model, provenance={**model.provenance, "config": source})
        model.save(out / "models" / f"{name}.safetensors")
    write_tables(study, out)
    (out / _UNFINISHED).replace(out / "config.yaml")
    ranking = Ranking(study, money="megawatts" not in config["system"]["_target_"])
    print("", results_table(ranking), *study.shortfalls, "", sep="\n")
    print(answer(ranking, out / "models"), end="\n\n")
    if config["report"]:
        from reserve_learning.report.page import write_report

        write_report(
            ranking,
            out / "report.html",
            notes=console.notes,
            warnings=console.warnings,
            config=text,
        )
    print(f"Wrote results.csv{', report.html' * config['report']} and models/ in {out}")
    old = [path for path in sorted(out.glob("models/*")) if path.stem not in study.main]
    old += [] if config["report"] else out.glob("report.html")
    if old:
        console.note(f"Left as an earlier run wrote them: {', '.join(map(str, old))}.")
    console.alert(study.missed_targets)


def _inputs(config: dict[str, Any], console: Console) -> tuple[History, System]:
    data = dict(config["data"])
    start, end, step = (data.pop(key, None) for key in ("start", "end", "step"))
    history = build("data", data, gate=config["gate"]).between(start, end)
    if history.actual.isna().all(axis=None):
        raise InputError("There are no actuals to learn from. Set data.actual=FILE.")
    if step is not None:
        history = history.resample(step)
    console.note(*history.notes)

    spec = {key: value for key, value in config["system"].items() if key != "paper_limits"}
    source = [str(spec.pop("path"))] if "path" in spec else []
    system = build("system", spec, *source, series=history.series)
    try:
        history = history.select(system.exposure.columns)
    except InputError as error:
        where = f"the system in {source[0]}" if source else "this system"
        raise InputError(
            f"The data do not fit {where}. {error} With no grid model, set system=megawatts."
        ) from error
    console.note(*history.notes)
    used = len(complete_times(history))
    gaps = len(history) - used
    left = f"left out {counted(gaps, 'row')} with gaps" if gaps else "none has a gap"
    console.note(f"Using {counted(used, 'row')} of {len(history.series)} series; {left}.")
    return history, system


def _incumbent(
    config: dict[str, Any], history: History, program: RobustProgram, out: Path
) -> Incumbent | None:
    if (path := config["incumbent"]) is None:
        return None
    if not isinstance(path, str | list):
        raise InputError(f"incumbent is {path!r}, but must be a schedule: incumbent=FILE.")
    for file in find_files(path, []):
        if file.resolve().parent == (out / "schedules").resolve():
            raise InputError(f"incumbent={file} could be overwritten. Copy it, or change out.")
    options = {key: each for key, each in config["incumbent_options"].items() if each is not None}
    if unknown := options.keys() - {each.name for each in fields(Options)}:
        raise InputError(f"incumbent_options has no key {listed(unknown)}. Leave it out.")
    return Incumbent.of(path, history, program, **options)


def _compare_loads(history: History, system: System, console: Console) -> None:
    """Hourly forecasts replace the system's own load, so they had better be of its size."""
    shares = system.exposure.clip(lower=0)
    fixed = system.zones["load_mw"][shares.any(axis=1)].sum()
    hourly = (shares @ history.forecast.median()).sum()
    said = f"Hourly load, typically {hourly:,.0f} MW, replaces the system's {fixed:,.0f} MW."
    if fixed > 0 and not 0.5 < hourly / fixed < 2:
        console.warn(f"{said} Check that the series are the whole load of their zones.")
    elif fixed > 0:
        console.note(said)


def _floor(value: Any, system: System) -> Any:
    if value != "largest_unit":
        return value
    units = system.generators
    if "dispatchable_load" in units:
        units = units[~units["dispatchable_load"].astype(bool)]
    largest = units.groupby("zone")["p_max_mw"].max()
    if np.isinf(largest).any():
        raise InputError("The floor largest_unit needs units of a finite size. Give it in MW.")
    return largest


def _trainer(options: dict[str, Any]) -> dict[str, Any]:
    """Fresh callbacks and loggers, since they hold the state of one stage."""
    try:
        made: dict[str, Any] = instantiate(options, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from error
    return made
