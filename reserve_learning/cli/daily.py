"""The verbs that use a saved model: predict and calibrate. They load no training stack."""

from pathlib import Path
from typing import Any

import yaml

from reserve_learning.cli.console import Console
from reserve_learning.data.history import History
from reserve_learning.data.names import counted, match_names
from reserve_learning.errors import InputError
from reserve_learning.outputs import write_csv, write_file
from reserve_learning.study.model import ReserveModel
from reserve_learning.study.model_file import load_model
from reserve_learning.study.radius import Calibrator
from reserve_learning.study.targets import build

_NOT_READING = ("_target_", "forecast", "actual", "start", "end", "step")


def run(verb: str, config: dict[str, Any], out: Path, console: Console) -> None:
    """Load the model and the data, and do what the verb says."""
    model = load_model(str(config["model"]), plugins=config["plugins"])
    data = dict(config["data"])
    start, end, step = (data.pop(key, None) for key in ("start", "end", "step"))
    history = _read(data, model, console).between(None, end)
    history = model.observer.conform(history if step is None else history.resample(step))
    console.note(*history.notes)
    (_predict if verb == "predict" else _calibrate)(model, history, start, config, out)


def _predict(
    model: ReserveModel, history: History, start: Any, config: dict[str, Any], out: Path
) -> None:
    inputs = [config["model"], config["data"].get("forecast"), config["data"].get("actual")]
    if out.is_dir() or any(out.resolve() == Path(str(each)).resolve() for each in inputs):
        raise InputError(f"out={out} is a folder or an input. Name a new file: out=schedule.csv.")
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
        f"at tau={model.calibrated().tau:g}. Up reserve totals {up.min():,.0f} to "
        f"{up.max():,.0f} MW."
    )


def _calibrate(
    model: ReserveModel, history: History, start: Any, config: dict[str, Any], out: Path
) -> None:
    settings = config.get("calibration")
    new = model.calibrate(
        history,
        calibration=None if settings is None else Calibrator.from_settings(settings),
        calibrate_on=config["calibrate_on"],
        tau=config["tau"],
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
        f"Calibrated ({done.calibrator.kind}, on {done.on}) at tau={done.tau:g} on "
        f"{counted(done.rows, 'row')}; left out {unused:,} with gaps or glitches. The radius is "
        f"{done.radius:.4f}{'' if last is None else f', and was {last.radius:.4f}'}.\nWrote {path}"
    )


def _read(data: dict[str, Any], model: ReserveModel, console: Console) -> History:
    """Read the data as they are; if that does not give the model's series, as in training."""
    trained = model.provenance.get("config", {}).get("data", {})
    # Only keys that this command has are taken over, and never a target or a path.
    earlier = {
        key: trained[key]
        for key in data
        if key not in _NOT_READING and data[key] is None and trained.get(key) is not None
    }
    if not earlier:
        return build("data", data)
    picks = [key for key in earlier if key.endswith("columns")]
    if data.get("actual") is None and trained.get("actual") is not None:
        earlier.pop("actual_columns", None)
    attempts = [{key: earlier[key] for key in earlier if key not in picks}]
    if picks:
        attempts += [earlier, {key: earlier[key] for key in earlier if key != "actual_columns"}]
    for used in attempts:
        try:
            history: History = build("data", data | used)
        except InputError:
            if used is attempts[-1]:
                raise
            continue
        if len(match_names(model.observer.series, history.series)) == len(model.observer.series):
            break
    if used:
        console.note(f"Read as in training: {', '.join(f'data.{k}={v}' for k, v in used.items())}.")
    return history
