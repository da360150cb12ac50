"""The studies as functions. The command builds a history and a program, and calls them."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import yaml

from reserve_learning.calibration.calibrator import Calibrator, calibrator_from
from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.history.history import History
from reserve_learning.history.splits import Fold, complete_times, holdout, rolling
from reserve_learning.history.synthetic import SERIES
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.model import ReserveModel
from reserve_learning.model.preprocessor import with_series
from reserve_learning.model.rules import Rules
from reserve_learning.model.schedule import by_zone
from reserve_learning.names import counted, listed
from reserve_learning.outputs import clear_drafts, write_csv, write_file
from reserve_learning.reading.options import Options
from reserve_learning.reading.paths import find_files
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.terminal import answer, results_table
from reserve_learning.settings import check_kinds, defaults_of, unknown_key
from reserve_learning.study.incumbent import Incumbent
from reserve_learning.study.paper_limits import paper_limits
from reserve_learning.study.protocol import Plan, run_study
from reserve_learning.study.results import Findings
from reserve_learning.study.scorecard import INCUMBENT, Evaluation
from reserve_learning.training.method import Method
from reserve_learning.transcript import Transcript, transcribed

log = logging.getLogger(__name__)

Methods: TypeAlias = str | Method | Sequence[str | Method] | Mapping[str, str | Method] | None

#: The groups from which the command builds the history and the program.
INPUTS = ("data", "system", "dispatch")

_FLAT = {
    "floor_up_mw": "floor.up_mw",
    "floor_down_mw": "floor.down_mw",
    "start": "backtest.start",
    "refit_days": "backtest.refit_days",
}
_UNFINISHED = "unfinished.yaml"


class Study:
    """What ``compare`` or ``backtest`` found. It prints as text, and shows itself in a notebook.

    Attributes:
        results: The table of ``results.csv``, indexed by method. With ``taus``, a method has a
            row for each level.
        models: By method, calibrated; after a backtest, those of the last refit.
        evaluations: By method, and for any ``incumbent``: each test interval, as from ``evaluate``.
        frontier: The table of ``frontier.csv``.
        missed_targets: A sentence for each result that is significantly below its level.
    """

    def __init__(self, findings: Findings, said: Transcript, config: str, out: Path | None) -> None:
        self._findings, self._config, self._out = findings, config, out
        self._notes, self._warnings = said.notes, said.warnings
        self._ranking = Ranking(findings, findings.in_money)
        self.results: pd.DataFrame = findings.results.set_index("method")
        self.evaluations: dict[str, Evaluation] = findings.judged
        self.frontier: pd.DataFrame = findings.frontier
        self.missed_targets: list[str] = findings.missed_targets
        source = {key: said.config[key] for key in INPUTS if key in said.config}
        self.models: dict[str, ReserveModel] = {
            name: replace(each.model, provenance={**each.model.provenance, "config": source})
            for name, each in findings.main.items()
        }

    @cached_property
    def schedules(self) -> dict[str, pd.DataFrame]:
        """By method, and for any ``incumbent``: the test's ``time, zone, up_mw, down_mw``."""
        return {name: by_zone(each.margins) for name, each in self.evaluations.items()}

    def report(self, path: str | Path) -> None:
        """Write the report, as one HTML page."""
        from reserve_learning.report.page import write_report

        if not isinstance(path, str | Path) or Path(path).expanduser().is_dir():
            raise InputError(f"{path}: the report is one file. Name it, as in 'report.html'.")
        texts = {"notes": self._notes, "warnings": self._warnings}
        write_report(self._ranking, Path(path).expanduser(), config=self._config, **texts)

    def __repr__(self) -> str:
        table = [results_table(self._ranking), *self._findings.shortfalls]
        return "\n".join([*table, "", answer(self._ranking, self._out and self._out / "models")])

    def _repr_html_(self) -> str:
        from reserve_learning.report.page import notebook_view

        return notebook_view(self._ranking, self._warnings)


def compare(
    history: History, program: RobustProgram, methods: Methods = None, **keys: Any
) -> Study:
    """Fit, calibrate and test several methods on one split of the history.

    Args:
        methods: A list of built-in names or of ``Method``s, or a mapping from your own names to
            either. By default, those of the verb.
        keys: Those of the verb, with its defaults, such as ``tau=0.99`` or
            ``calibration="online"``. A group is a dictionary: ``floor={"up_mw": 100}``. Nothing is
            written unless ``out`` names a folder.
    """
    return _run("compare", history, program, methods, keys)


def backtest(
    history: History, program: RobustProgram, methods: Methods = None, **keys: Any
) -> Study:
    """Replay the history, fitting each method anew from time to time on what was known by then.

    The arguments are those of ``compare``. ``start`` is the share of the rows before the first
    test, and ``refit_days`` the time between fits. An encoder that is given as a module starts
    each fit from the weights that it has now, so it must not have been trained on the test rows.
    """
    return _run("backtest", history, program, methods, keys)


def with_paper_limits(
    system: System, history: History, verb: str = "compare", **keys: Any
) -> System:
    """The system with transfer limits by the paper's rule, as ``system=ieee118`` sets them.

    They follow from ``tau`` and from the rows that a study first trains and tunes on. So give
    the ``verb``, ``"compare"`` or ``"backtest"``, and any ``keys`` that the study will get.
    A system with ties is returned as it is, since they take the place of transfer limits.
    """
    if verb not in ("compare", "backtest"):
        raise InputError(f"verb is {verb!r}, but must be 'compare' or 'backtest'.")
    _require("system", system, System, "ieee118_system")
    _require("history", history, History, "read_history")
    if system.ties is not None:
        return system
    keys, history = _with_defaults(verb, keys), history.select(system.exposure.columns)
    rules = _rules(keys, system)
    return paper_limits(system, history, _folds(history, rules, keys)[0], rules.tau)[0]


def check_keys(verb: str, keys: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the data, so that the command need not read them first."""
    _plan(_with_defaults(verb, keys) | {"floor": {}}, None)


def _run(
    verb: str, history: History, program: RobustProgram, given: Methods, keys: dict[str, Any]
) -> Study:
    _require("history", history, History, "read_history")
    _require("program", program, RobustProgram, "zonal_program")
    system = getattr(getattr(program, "transmission", program), "system", None)
    with transcribed() as said:
        keys = _with_defaults(verb, keys)
        if given is None:  # the oracle knows only the synthetic data; files leave notes
            synthetic = history.series == SERIES and not history.notes
            given = [name for name in keys["methods"] if name != "oracle" or synthetic]
        methods, plan = _methods(given, keys["method"]), _plan(keys, system)
        out = None if keys["out"] is None else Path(str(keys["out"])).expanduser()
        history = _usable(history, program, said)
        folds = _folds(history, plan.rules, keys)
        if plan.rules.gate is not None or plan.rules.block_hours is not None:
            log.info(f"The gate and the blocks follow the clock of {history.timezone}.")
        said.note(*(system.notes if system else ()), *program.notes)
        incumbent = _incumbent(keys, history, program, out)
        config = _as_yaml(said.config or keys, methods)
        if out is not None:  # until the run is done, an earlier run's results keep their config
            write_file(out / _UNFINISHED, config)
        findings = run_study(history, program, methods, folds, plan, out, incumbent)
        study = Study(findings, said, config, out)
        if out is not None:
            _write(study, out, keys["report"])
    return study


def _require(name: str, value: object, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} is a {type(value).__name__}, but must be a {kind.__name__}, as from "
            f"rl.{maker}."
        )


def _with_defaults(verb: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """All the verb's keys. A group keeps the defaults of those that are not given."""
    defaults: dict[str, Any] = defaults_of(verb) | {"out": None, "method": {}, "trainer": None}
    built = {key: defaults.pop(key) for key in (*INPUTS, "experiment")}
    keys = dict(defaults)
    for name, value in given.items():
        group, _, key = _FLAT.get(name, name).partition(".")
        if group in built:
            raise InputError(
                f"{group} is a key of the command alone. In Python, build the history and the "
                "program, and give the methods and the other keys."
            )
        if group not in defaults or (key and not isinstance(defaults[group], dict)):
            raise InputError(unknown_key(name, defaults))
        value = {key: value} if key else value
        merge = isinstance(keys[group], dict) and isinstance(value, Mapping)
        keys[group] = {**keys[group], **value} if merge else value
    check_kinds(keys, defaults)
    for group in keys.keys() & {"floor", "backtest"}:
        for key in keys[group].keys() - defaults[group].keys():
            raise InputError(unknown_key(f"{group}.{key}", defaults))
    return keys


def _methods(given: Methods, changes: Mapping[str, Any]) -> list[Method]:
    """``changes`` apply to each, as an override of ``method`` does on the command line."""
    if not isinstance(changes, Mapping):
        raise InputError(f"method is {changes!r}. Name the methods with methods=[...].")
    entries = [given] if isinstance(given, str | Method) else given
    if not isinstance(entries, Mapping | Sequence):
        raise InputError(f"methods is {given!r}. Give a list of names, or a mapping to Methods.")
    methods = []
    for each in entries.values() if isinstance(entries, Mapping) else entries:
        if not isinstance(each, str | Method):
            raise InputError(
                f"methods holds a {type(each).__name__}. Give a name, or "
                "rl.Method.named(name, ...)."
            )
        if isinstance(each, Method) and changes:
            raise InputError(f"method changes only built-in methods. Change {each.name} itself.")
        methods.append(Method.named(each, **changes) if isinstance(each, str) else each)
    if isinstance(entries, Mapping):
        methods = [replace(each, name=name) for name, each in zip(entries, methods, strict=True)]
    names = [each.name for each in methods]
    for name in names:
        if not isinstance(name, str) or name in ("", INCUMBENT) or re.search(r"^\.|[/\\]", name):
            raise InputError(
                f"A method cannot be named {name!r}. Choose a name that suits a file, other than "
                f"'{INCUMBENT}'."
            )
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"methods is {names!r}. List each once, as in methods=[covariance,static]."
        )
    return methods


def _plan(keys: Mapping[str, Any], system: System | None) -> Plan:
    calibrator = keys["calibration"]
    if isinstance(calibrator, Mapping):
        calibrator = calibrator_from(calibrator)
    return Plan(
        _rules(keys, system),
        calibrator=calibrator if isinstance(calibrator, Calibrator) else Calibrator(calibrator),
        frontier=keys["report"],
        **{each.name: keys[each.name] for each in fields(Plan) if each.name in keys},
    )


def _rules(keys: Mapping[str, Any], system: System | None) -> Rules:
    floors = {f"floor_{key}": _floor(value, system) for key, value in keys["floor"].items()}
    own = {each.name: keys[each.name] for each in fields(Rules) if each.name in keys}
    return Rules(**own, **floors)


def _floor(value: Any, system: System | None) -> Any:
    if not isinstance(value, str) or value != "largest_unit":
        return value
    if system is None:
        raise InputError("The floor largest_unit needs a program with units. Give it in MW.")
    units = system.generators
    if system.storage is not None:  # a program with a horizon lists it among the generators
        units = units[~units.index.isin(system.storage.index)]
    if "dispatchable_load" in units:
        units = units[~units["dispatchable_load"].astype(bool)]
    largest = units.groupby("zone")["p_max_mw"].max()
    if np.isinf(largest).any():
        raise InputError("The floor largest_unit needs units of a finite size. Give it in MW.")
    return largest


def _usable(history: History, program: RobustProgram, said: Transcript) -> History:
    """The program's series, with notes of how they were read and how many rows are whole."""
    if history.actual.isna().all(axis=None):
        raise InputError("There are no actuals to learn from. Set data.actual=FILE.")
    history = with_series(history, program.series)
    used = len(complete_times(history))
    gaps = len(history) - used
    left = f"left out {counted(gaps, 'row')} with gaps" if gaps else "none has a gap"
    said.note(*history.notes)
    log.info(f"Using {counted(used, 'row')} of {len(history.series)} series; {left}.")
    return history


def _folds(history: History, rules: Rules, keys: Mapping[str, Any]) -> list[Fold]:
    timing = rules.timing(history)
    if (refits := keys.get("backtest")) is None:
        return [holdout(history, keys["split"], timing)]
    return rolling(history, keys["split"], refits["start"], refits["refit_days"], timing)


def _incumbent(
    keys: Mapping[str, Any], history: History, program: RobustProgram, out: Path | None
) -> Incumbent | None:
    if (source := keys["incumbent"]) is None:
        return None
    if not isinstance(source, str | Path | list | tuple | pd.DataFrame):
        raise InputError(f"incumbent is {source!r}, but must be a schedule: incumbent=FILE.")
    if out is not None and not isinstance(source, pd.DataFrame):
        for file in find_files(source, []):
            if file.resolve().parent == (out / "schedules").resolve():
                raise InputError(f"incumbent={file} could be overwritten. Copy it, or change out.")
    options = {key: each for key, each in keys["incumbent_options"].items() if each is not None}
    if unknown := options.keys() - {each.name for each in fields(Options)}:
        raise InputError(f"incumbent_options has no key {listed(unknown)}. Leave it out.")
    return Incumbent.of(source, history, program, **options)


def _as_yaml(keys: Mapping[str, Any], methods: list[Method]) -> str:
    """The settings, for the record. A table or another object leaves the name of its class."""

    def plain(value: Any) -> Any:
        if isinstance(value, Calibrator):
            value = {"kind": value.kind, **value.settings()}
        if isinstance(value, Mapping | pd.Series):
            return {plain(key): plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, np.generic | Path):
            return str(value) if isinstance(value, Path) else value.item()
        simple = value is None or type(value) in (str, int, float, bool)
        return value if simple else f"<{type(value).__name__}>"

    config = {key: value for key, value in keys.items() if key not in ("method", "methods")}
    config["methods"] = {method.name: method.settings() for method in methods}
    return yaml.safe_dump(plain(config), sort_keys=False, allow_unicode=True)


def _tables(ranking: Ranking) -> dict[str, pd.DataFrame | None]:
    """What the ties save is slow to find, so only the method that is shown has it."""
    tables = {"ties": None, **ranking.study.tables}
    if (name := ranking.sharer) is not None:
        alone, ties = ranking.sharing
        zones = ranking.study.table("zones")
        for way, column in {"up": "alone_mw", "down": "alone_down_mw"}.items():
            own = zones["zone"].astype(str).map(alone.get(way, {}))
            zones[column] = own.where(zones["method"] == name)
        tables |= {"zones": zones, "ties": pd.concat({name: ties}, names=["method"]).reset_index()}
    return tables


def _write(study: Study, out: Path, report: bool) -> None:
    for name, model in study.models.items():
        model.save(out / "models" / f"{name}.safetensors")
    tables = {f"schedules/{name}": study.schedules.get(name) for name in (*study.models, INCUMBENT)}
    for name, table in (tables | _tables(study._ranking)).items():
        if table is None:  # an earlier run's would pass for this one's
            (out / f"{name}.csv").unlink(missing_ok=True)
        else:
            write_csv(out / f"{name}.csv", table)
    (out / _UNFINISHED).replace(out / "config.yaml")
    if report:
        study.report(out / "report.html")
    for folder in (*out.glob("checkpoints/**/"), *out.glob("folds/**/")):
        clear_drafts(folder)
    old = [path for path in sorted(out.glob("models/*")) if path.stem not in study.models]
    if old := old + ([] if report else list(out.glob("report.html"))):
        log.info(f"Left as an earlier run wrote them: {', '.join(map(str, old))}.")
