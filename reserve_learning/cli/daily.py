"""The verbs that use a saved model: predict and calibrate. They load no training stack."""

from pathlib import Path
from typing import Any

import yaml

from reserve_learning.calibration.calibrator import calibrator_from
from reserve_learning.cli.console import Console
from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.instantiate import build
from reserve_learning.model.model import ReserveModel, load_model
from reserve_learning.names import counted
from reserve_learning.outputs import write_csv, write_file
from reserve_learning.reading.files.paths import find_files

_FILES = ("forecast", "actual", "imbalance", "features")
_NOT_READING = ("_target_", *_FILES, "start", "end", "step")


def run(verb: str, config: dict[str, Any], out: Path, console: Console) -> None:
    """Load the model and the data, and do what the verb says."""
    model = load_model(str(config["model"]), plugins=config["plugins"])
    data = dict(config["data"])
    start, end, step = (data.pop(key, None) for key in ("start", "end", "step"))
    history = _read(data, model, console).between(None, end)
    history = model.preprocessor.conform(history if step is None else history.resample(step))
    console.note(*history.notes)
    (_predict if verb == "predict" else _calibrate)(model, history, start, config, out)


def _predict(
    model: ReserveModel, history: History, start: Any, config: dict[str, Any], out: Path
) -> None:
    if out.is_dir() or out.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"out={out}: the schedule is a CSV file. Name one: out=schedule.csv.")
    sides = [config["data"].get(side) for side in _FILES]
    inputs = [file.resolve() for paths in sides if paths for file in find_files(paths, [])]
    if out.resolve() in (*inputs, Path(str(config["model"])).expanduser().resolve()):
        raise InputError(f"out={out} is an input, and would be overwritten. Name another file.")
    schedule = model.predict(
        history,
        start=start,
        block_hours=config["block_hours"],
        floor_up_mw=config["floor"]["up_mw"],
        floor_down_mw=config["floor"]["down_mw"],
    )
    write_csv(out, schedule)
    times = schedule["time"]
    up = schedule.groupby("time")["up_mw"].sum()
    print(
        f"Wrote {out}: {counted(len(up), 'time')} from {times.min():%Y-%m-%d %H:%M} to "
        f"{times.max():%Y-%m-%d %H:%M} UTC, for {counted(schedule['zone'].nunique(), 'zone')}, "
        f"at {model.calibrated().rules.describe()}. Up reserve totals {up.min():,.0f} to "
        f"{up.max():,.0f} MW."
    )


def _calibrate(
    model: ReserveModel, history: History, start: Any, config: dict[str, Any], out: Path
) -> None:
    settings = config.get("calibration")
    new = model.calibrate(
        history,
        calibration=None if settings is None else calibrator_from(settings),
        calibrate_on=config["calibrate_on"],
        **{key: config[key] for key in ("tau", "tau_up", "tau_down")},
        start=start,
    )
    path = out
    if out.suffix != ".safetensors":
        path = out / "models" / f"{Path(model.method['name']).name}.safetensors"
        write_file(out / "calibrate.yaml", yaml.safe_dump(config, sort_keys=False))
    new.save(path)
    done, last = new.calibrated(), model.calibration
    unused = len(history.between(start)) - done.rows
    print(
        f"Calibrated ({done.calibrator.kind}, on {done.on}) at {done.rules.describe()} on "
        f"{counted(done.rows, 'row')}; left out {unused:,} with gaps or glitches. The radius is "
        f"{done.radius:.4f}{'' if last is None else f', and was {last.radius:.4f}'}.\nWrote {path}"
    )


def _read(data: dict[str, Any], model: ReserveModel, console: Console) -> History:
    """Read the data as in training; failing that, take the model's series by their names."""
    trained, series = model.provenance.get("config", {}).get("data", {}), model.preprocessor.series
    # Only keys that this command has are taken over, and never a target or a path.
    earlier = {
        key: trained[key]
        for key in data
        if key not in _NOT_READING and data[key] is None and trained.get(key) is not None
    }
    plain = {key: value for key, value in earlier.items() if not key.endswith("columns")}
    picked = any(data[key] is not None for key in data if key.endswith("columns"))
    attempts = [plain]
    if "columns" in data and not picked:
        forecasts_only = {key: value for key, value in earlier.items() if key != "actual_columns"}
        attempts = [earlier, forecasts_only, plain, plain | {"columns": list(series)}]
    failures = []
    for used in (each for at, each in enumerate(attempts) if each not in attempts[:at]):
        try:
            history: History = build("data", data | used, gate=model.rules.gate)
            history.select(series)
        except InputError as error:
            failures.append(error)
            continue
        if kept := [f"data.{key}={used[key]}" for key in used if used[key] is earlier.get(key)]:
            console.note(f"Read as in training: {', '.join(kept)}.")
        return history
    raise failures[0]
