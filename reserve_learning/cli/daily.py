"""The verbs that use a saved model: predict and calibrate. They load no training stack."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from reserve_learning.calibration.calibrator import calibrator_from
from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.history.read import read_as_trained
from reserve_learning.instantiate import build
from reserve_learning.model.model import ReserveModel, load_model
from reserve_learning.names import counted
from reserve_learning.outputs import write_csv, write_file
from reserve_learning.reading.paths import find_files
from reserve_learning.transcript import Transcript

_CSV = (".csv", ".txt", "")
#: For each key that names an output: what it is, the endings that it may have, and an example.
_OUTPUTS = {
    "out": ("the schedule is a CSV file", _CSV, "schedule.csv"),
    "demand_curve": ("the demand curve is a CSV file", _CSV, "curve.csv"),
    "picture": ("the picture is a page for a browser", (".html", ".htm"), "tomorrow.html"),
    "state": ("the state is one file", None, "daily.state"),
}
_FILES = ("forecast", "actual", "imbalance", "features")


def run(verb: str, config: dict[str, Any], out: Path, transcript: Transcript) -> None:
    """Load the model and the data, and do what the verb says."""
    model = load_model(str(config["model"]), plugins=config["plugins"])
    ahead = verb == "predict"
    history = _read_for(model, config["data"], transcript, ahead, config.get("block_hours"))
    if ahead:
        _predict(model, history, config, transcript)
    else:
        _calibrate(model, history, config["data"].get("start"), config, out)


def _predict(
    model: ReserveModel, history: History, config: dict[str, Any], transcript: Transcript
) -> None:
    paths, start, state, curve = _outputs(config), config["data"].get("start"), None, None
    ties = config["ties"]
    with ExitStack() as stack:
        if "state" in paths:
            opened = model.open_state(paths["state"], history, start, config["withdraw"], ties)
            state = stack.enter_context(opened)
            model, history, start = model.with_ties(state.ties), state.history, state.start
        elif ties is not None:
            model = model.with_ties(ties, history.between(start).forecast.index)
        schedule = model.predict(
            history,
            start=start,
            block_hours=config["block_hours"],
            floor_up_mw=config["floor"]["up_mw"],
            floor_down_mw=config["floor"]["down_mw"],
            explain=config["explain"],
        )
        if "demand_curve" in paths:
            value, levels = config["value_of_lost_load"], config["levels"]
            curve = model.demand_curve(history, value, levels, start=start)
        # The state comes first: whoever finds the schedule may trust that its rows are kept.
        if state is not None:
            state.save()
            known = history.errors.dropna().index
            last = f"to {known[-1]:%Y-%m-%d %H:%M} UTC" if len(known) else "of no interval yet"
            print(f"Wrote {paths['state']}, with the actuals {last}.")
        write_csv(paths["out"], schedule)
        times, up = schedule["time"], schedule.groupby("time")["up_mw"].sum()
        print(
            f"Wrote {paths['out']}: {counted(len(up), 'time')} from {times.min():%Y-%m-%d %H:%M} "
            f"to {times.max():%Y-%m-%d %H:%M} UTC, for "
            f"{counted(schedule['zone'].nunique(), 'zone')}, at "
            f"{model.calibrated().rules.describe()}. Up reserve totals {up.min():,.0f} to "
            f"{up.max():,.0f} MW."
        )
        if curve is not None:
            write_csv(paths["demand_curve"], curve)
            print(f"Wrote {paths['demand_curve']}: {counted(curve['level'].nunique(), 'level')}.")
        if "picture" in paths:
            from reserve_learning.report.picture import write_picture

            timing = model.preprocessor.timing
            write_picture(
                paths["picture"],
                model,
                schedule,
                history.forecast.last_valid_index() + timing.step,
                history.timezone if timing.timezone == "UTC" else timing.timezone,
                block_hours=config["block_hours"],
                curve=curve,
                warnings=transcript.warnings,
            )
            print(f"Wrote {paths['picture']}.")


def _outputs(config: dict[str, Any]) -> dict[str, Path]:
    """The files to write, by key. None may be an input, or another of them."""
    if (config["demand_curve"] is None) != (config["value_of_lost_load"] is None) or (
        config["demand_curve"] is None and config["levels"] is not None
    ):
        raise InputError(
            "A demand curve needs its file and a value of lost load in $/MWh. Give both, as in "
            "demand_curve=curve.csv value_of_lost_load=9000."
        )
    if config["withdraw"] is not None and config["state"] is None:
        raise InputError("withdraw removes actuals from a state. Add state=FILE, or blank them.")
    sides = filter(None, [*map(config["data"].get, _FILES), config["ties"]])
    inputs = [file for paths in sides for file in find_files(paths, [])]
    taken = {
        file.expanduser().resolve(): "an input" for file in (*inputs, Path(str(config["model"])))
    }
    paths = {
        key: Path(str(config[key])).expanduser() for key in _OUTPUTS if config[key] is not None
    }
    for key, path in paths.items():
        what, endings, example = _OUTPUTS[key]
        switch = key != "out" and str(path).lower() in ("true", "false")
        if path.is_dir() or switch or (endings and path.suffix.lower() not in endings):
            raise InputError(f"{key}={path}: {what}. Name one: {key}={example}.")
        if (use := taken.setdefault(path.resolve(), f"also {key}")) != f"also {key}":
            raise InputError(f"{key}={path} is {use}, and would be overwritten. Name another file.")
    return paths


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
        ties=config["ties"],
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


def _read_for(
    model: ReserveModel,
    data: dict[str, Any],
    transcript: Transcript,
    ahead: bool,
    block_hours: int | None,
) -> History:
    """The history up to ``data.end``, with the model's series and step.

    Args:
        ahead: Whether an imbalance, which has no forecasts to name the intervals to come, gets
            blank rows for the period of ``data.start`` and ``data.end``.
        block_hours: The blocks of this run's schedule, beside any that the model was trained for.
    """
    data, preprocessor = dict(data), model.preprocessor
    start, end, step = (data.pop(key, None) for key in ("start", "end", "step"))
    forecasts = bool(preprocessor.scales.low.any() or preprocessor.scales.high.any())
    if forecasts and data.get("imbalance") is not None:
        raise InputError(
            "This model was trained on forecasts, so an imbalance cannot stand in for them. Give "
            "data.forecast=FILE, and data.actual=FILE if there are actuals."
        )
    if ahead and not forecasts and "imbalance" in data and not any(map(data.get, _FILES)):
        if start is None:
            raise InputError(
                "This model needs no forecasts. Name the day to schedule with data.start=DATE, "
                "and give the latest rows with data.imbalance=FILE."
            )
        return _blank(model, data["timezone"]).extended(start, end).between(start, end)
    timing = preprocessor.timing
    if block_hours is not None:
        replace(timing, block_hours=block_hours)  # refuses what is no block
        timing = replace(
            timing, block_hours=math.lcm(int(block_hours), int(timing.block_hours or 1))
        )
    history = read_as_trained(
        data,
        model.provenance,
        timing,
        preprocessor.series,
        lambda options, rules: build("data", options, **rules),
    )
    lead = timing.gate is not None and timing.gate.time is None
    if lead and timing != preprocessor.timing and len(history.issued):
        warn(
            f"Each block of {timing.block_hours} hours takes the issues known at its own gate. The "
            "model learned the errors of later ones, so its margins may be too small. Train it "
            f"with block_hours={timing.block_hours}."
        )
    history = preprocessor.conform(history if step is None else history.resample(step))
    transcript.note(*history.notes)
    if ahead and not history.has_forecasts:
        history = history.extended(start, end)
        if start is None and end is None and history.actual.iloc[-1].notna().all():
            transcript.note(
                "Every interval has its imbalance. For a day to come, add data.start=DATE."
            )
    return history.between(None, end)


def _blank(model: ReserveModel, timezone: Any) -> History:
    """Two intervals on the model's grid, with nothing known."""
    timing = model.preprocessor.timing
    times = pd.date_range(end=model.fitted[0], periods=2, freq=timing.step)
    blank = pd.DataFrame(np.nan, times, list(model.preprocessor.series))
    zone = timezone if isinstance(timezone, str) else timing.timezone
    return History.from_imbalance(blank, timezone=zone)
