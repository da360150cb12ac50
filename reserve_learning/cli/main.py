"""The entry point: pick the verb, give help, and turn what goes wrong into an exit code.

It imports no library until a verb runs, so that help is instant.
"""

import atexit
import gc
import io
import os
import shlex
import sys
from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from reserve_learning.errors import InputError, SolverError, unknown_name

#: For each verb: what it does, an example, and its own keys.
VERBS = {
    "compare": (
        "Fit several methods, test them on the same data, and write a report.",
        "reserve-learning compare experiment=rivals data=files data.forecast=forecast.csv "
        "data.actual=actual.csv system=megawatts out=study",
        "  methods=[A,B]        the methods to compare\n"
        "  experiment=NAME      rivals, for a first run on real data; elia, baselines, rts_gmlc,\n"
        "                       rts_gmlc_days; the paper's coupled, decoupled or tau_sweep\n",
    ),
    "train": (
        "Fit, calibrate and test one method, and save its model.",
        "reserve-learning train method=polytope tau=0.99 out=run",
        "  method=NAME          contextual_polytope by default\n",
    ),
    "backtest": (
        "Replay history with periodic refits, and write a report.",
        "reserve-learning backtest 'methods=[covariance,polytope]' calibration=online out=run",
        "  methods=[A,B]        the methods to replay\n"
        "  backtest.start=0.5   the share of the rows before the first origin\n"
        "  backtest.refit_days=90\n",
    ),
    "calibrate": (
        "Set a saved model's radius from new actuals, without training.",
        "reserve-learning calibrate model=run/models/polytope.safetensors "
        "data.forecast=forecast.csv data.actual=actual.csv out=updated",
        "  tau, tau_up, tau_down, calibration, calibrate_on   by default, as last calibrated\n"
        "  out=FOLDER           gets models/METHOD.safetensors\n",
    ),
    "predict": (
        "Write the reserve schedule for a forecast.",
        "reserve-learning predict model=run/models/polytope.safetensors "
        "data.forecast=tomorrow.csv out=schedule.csv",
        "  state=FILE           keeps earlier runs' rows, so that each needs only the new ones\n"
        "  withdraw=DAY         remove that day's actuals from the state\n"
        "  explain=true         add the rule that set each value\n"
        "  picture=FILE.html    show the schedule on one page\n"
        "  demand_curve=FILE    with value_of_lost_load=9000, and perhaps levels=[0.9,0.99]\n"
        "  block_hours=4        publish each block's largest requirement\n"
        "  floor.up_mw=MW       also floor.down_mw; one number, or '{zone: MW}'\n"
        "  out=FILE             the schedule\n",
    ),
}

#: The verbs that fit models; the others use a saved one.
STUDIES = ("compare", "train", "backtest")

_STUDY_KEYS = """\
  data=NAME            synthetic; files, with data.forecast and data.actual; rts_gmlc
  system=NAME          ieee118; file, with system.path; megawatts; rts_gmlc
  dispatch=NAME        coupled, decoupled, requirement, deliverable or network
  dispatch.horizon=24  whole days, with ramps and storage; also dispatch.commitment=integer
  calibration=NAME     split, block or online
  calibrate_on=NAME    coverage, adequacy or service; replay=true reports service in any case
  sweeper=optuna       with -m, search for the settings of lowest cost on held-out rows
  tau=0.95  seed=0  out=FOLDER

An operator's inputs and rules:
  data.imbalance=FILE  the errors alone, in place of forecast and actual
  data.features=FILE   further inputs, such as weather
  gate=10:00           when reserves are set: a time on the day before, or a lead such as 6h
  trips=FILE           name, mw, probability, zone
  tau_up, tau_down     a level for each direction apart, in place of tau
  max_uncovered_mw=MW  a cap on the mean MW beyond the margins
  block_hours=4        requirements are constant in blocks
  incumbent=FILE       the schedule in use, to judge beside the methods

Methods: covariance, independent, static, contextual, oracle (the paper's); polytope,
contextual_polytope, contextual_exact, budget; row_space, moment_polytope, likelihood,
percentile, quantile_regression, load_share (baselines); rolling_percentile, mosaic,
wasserstein, boosted_quantile (rivals).
"""
_MODEL_KEYS = """\
  model=FILE           a saved model
  data.forecast=FILE   also data.actual, data.features and data.timezone
  data.imbalance=FILE  in place of forecast and actual
  data.start=TIME      also data.end; earlier rows serve only as the record of recent errors
"""
_FLAGS = """\
  -m                   sweep: seed=0,1,2 runs three jobs and combines their results
  -m launcher=NAME     run the jobs side by side: joblib, ray, submitit or slurm
  --cfg job            print every key and its value, and run nothing
  --config-dir FOLDER  also look there for configs
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``reserve-learning VERB [-m] [overrides]``, and return the exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # its encoding may lack a letter of some name
            stream.reconfigure(errors="backslashreplace")
    verb, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if verb in ("-h", "--help", "help"):
        print(_usage(rest[0] if rest and rest[0] in VERBS else None))
        return 0
    if verb == "--version":
        print(f"reserve-learning {version('reserve-learning')}")
        return 0
    if verb not in VERBS:
        print(f"Error: {unknown_name('verb', verb, VERBS)}", file=sys.stderr)
        return 2
    if "-h" in rest or "--help" in rest:
        print(_usage(verb))
        return 0

    # The tensors are small, so more threads gain little, and with one a result does not depend
    # on the launcher that ran it. Workers inherit this.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if arguments is None:  # the process is ours
        # The libraries bring a million objects that never die. To search them for cycles, as
        # they are imported and again at exit, would take a tenth of a run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    if not any(each.startswith("out=") for each in rest):
        rest.insert(0, f"out={_new_output(verb, sweep='-m' in rest or '--multirun' in rest)}")
    try:
        from reserve_learning.cli.launch import launch

        return launch(verb, rest, fits=verb in STUDIES)
    except (InputError, SolverError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("Error: memory ran out. Use less data, or a smaller program.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        again = shlex.join(["reserve-learning", verb, *rest])
        print(
            "\nInterrupted." + f" To resume, run:\n  {again}" * (verb in STUDIES), file=sys.stderr
        )
        return 130


def _new_output(verb: str, sweep: bool) -> str:
    stem, suffix = f"runs/{verb}-{datetime.now():%Y%m%d-%H%M%S}", ""
    if verb == "predict" and not sweep:
        suffix = ".csv"
    if Path(stem + suffix).exists():
        stem += f"-{os.getpid()}"
    return stem + suffix


def _usage(verb: str | None) -> str:
    """The help for one verb, or for all."""
    if verb is None:
        verbs = "".join(
            f"  {name:<10} {does}\n             {example}\n\n"
            for name, (does, example, _) in VERBS.items()
        )
        return (
            "usage: reserve-learning VERB [-m] [KEY=VALUE ...]\n\n"
            "Learn the cheapest reserve requirements that meet a stated reliability.\n\n"
            f"{verbs}'reserve-learning VERB --help' lists a verb's keys."
        )
    does, example, keys = VERBS[verb]
    shared = _STUDY_KEYS if verb in STUDIES else _MODEL_KEYS
    return (
        f"usage: reserve-learning {verb} [-m] [KEY=VALUE ...]\n\n{does}\n\n"
        f"Example:\n  {example}\n\nKeys:\n{keys}{shared}\nFlags:\n{_FLAGS}".rstrip()
    )
