"""Real sweeps, through each launcher in local mode."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from io import StringIO
from types import SimpleNamespace
from unittest.mock import patch

import pandas as pd
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton

import reserve_learning as rl
from reserve_learning.cli.main import main
from reserve_learning.cli.sweep import Job
from reserve_learning.history.synthetic import synthetic_history

pytestmark = pytest.mark.slow

# A user's own family, which goes wrong on two seeds.
FAMILY = """
import os, pathlib, signal
import torch
from reserve_learning.sets.polytope import Polytopes

def unlucky():
    if torch.initial_seed() == 13:
        if (flag := pathlib.Path("take the worker along")).exists():
            flag.unlink()
            os.kill(os.getppid(), signal.SIGKILL)
        os.kill(os.getpid(), signal.SIGKILL)
    if torch.initial_seed() == 14:
        raise ZeroDivisionError("a bug of the user's")
    return Polytopes()
"""
METHOD = """
family: {_target_: own_family.unlucky}
encoder: {_target_: reserve_learning.sets.encoders.MLP, hidden: [16], dropout: 0.3}
objective: profiled
static: {steps: 25}
contextual: {steps: 25, patience: null}
"""
STUDY = ["compare", "-m", "--config-dir", "own conf", "methods=[own,covariance]"]
STUDY += ["data.hours=600", "system=megawatts", "report=false"]


def installed(extra):
    return bool(find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{extra}_launcher"))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweeps")
    (folder / "own conf/method").mkdir(parents=True)
    (folder / "own conf/method/own.yaml").write_text(METHOD)
    (folder / "own_family.py").write_text(FAMILY)
    return folder


@pytest.fixture(scope="module")
def run(home):
    def command(*arguments):
        out, err = StringIO(), StringIO()
        path = os.pathsep.join(filter(None, [str(home), os.environ.get("PYTHONPATH")]))
        with (
            chdir(home),
            patch.dict(os.environ, PYTHONPATH=path),
            redirect_stdout(out),
            redirect_stderr(err),
        ):
            code = main(arguments)
        return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())

    return command


@pytest.fixture
def in_process(monkeypatch):
    """Run each job's command here, sparing it seconds of imports. Other tests start processes."""

    def wait(job, command, folder, log):
        hydra = dict(Singleton._instances)
        for own in (GlobalHydra, HydraConfig):
            del Singleton._instances[own]
        with log.open("w", encoding="utf-8") as file, redirect_stdout(file), redirect_stderr(file):
            code = main(command[command.index(job.verb) :])
        Singleton._instances.update(hydra)
        return code

    monkeypatch.setattr(Job, "_wait", wait)


@pytest.fixture(scope="module")
def serial(run):
    return run(*STUDY, "seed=13,0,14,1", "out=serial")


def test_a_sweep_ends_with_the_mean_and_spread_over_seeds(serial, home):
    jobs = pd.concat([pd.read_csv(home / f"serial/{job}/results.csv") for job in (1, 3)])
    results = pd.read_csv(home / "serial/results.csv")
    assert results["job"].tolist() == [1, 1, 3, 3]
    assert results["seed"].tolist() == [0, 0, 1, 1]
    summary = pd.read_csv(home / "serial/summary.csv", index_col="method")
    assert summary["runs"].to_dict() == {"covariance": 2, "own": 2}
    for method, costs in jobs.groupby("method")["cost"]:
        assert summary.at[method, "cost_mean"] == pytest.approx(costs.mean())
        assert summary.at[method, "cost_std"] == pytest.approx(costs.std())
        assert f"{costs.mean():,.0f} +- {costs.std():,.0f}" in serial.out


def test_each_failed_job_is_named_with_its_cause(serial, home):
    assert serial.code == 1
    assert "2 of 4 jobs succeeded" in serial.out
    assert "job 0 (seed=13): The process died on signal 9" in serial.err
    assert "job 2 (seed=14): ZeroDivisionError: a bug of the user's" in serial.err
    assert "Traceback" not in serial.err
    assert "own_family.py" in (home / "serial/2/job.log").read_text()


@pytest.mark.parametrize(
    ("launcher", "keys"),
    [
        ("joblib", ["hydra.launcher.n_jobs=2"]),
        ("submitit", []),
        ("ray", ["hydra.launcher.ray.init.num_cpus=2"]),
    ],
)
def test_a_launcher_gives_the_serial_result_though_a_job_dies(serial, home, launcher, keys):
    if not installed(launcher):
        pytest.skip(f"the extra '{launcher}' is not installed")
    flag = home / "take the worker along"
    if launcher != "submitit":  # which waits a long while for a dead worker's answer
        flag.touch()
    command = [*STUDY, "seed=13,1", f"launcher={launcher}", *keys, f"out={launcher}"]
    done = subprocess.run(
        [sys.executable, "-m", "reserve_learning", *command],
        cwd=home,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "job 0 (seed=13): The process died on signal 9" in done.stderr
    assert "Traceback" not in done.stderr
    assert not flag.exists()
    for name in ("results.csv", "schedules/own.csv"):
        assert (home / launcher / "1" / name).read_text() == (home / "serial/3" / name).read_text()
    assert pd.read_csv(home / launcher / "summary.csv")["runs"].tolist() == [1, 1]


def test_calibrate_and_predict_can_be_swept(serial, run, home, in_process):
    history = synthetic_history(2000).between("2020-03-05", None)
    history.forecast.to_csv(home / "a forecast.csv")
    history.actual.to_csv(home / "actual.csv")
    model, forecast = "models/covariance.safetensors", "data.forecast=a forecast.csv"
    keys = [f"model=serial/1/{model}", forecast, "data.actual=actual.csv"]
    assert run("calibrate", "-m", *keys, "tau=0.8,0.9", "out=new levels").code == 0
    taus = [rl.load_model(home / f"new levels/{job}/{model}").calibrated().tau for job in (0, 1)]
    assert taus == [0.8, 0.9]

    models = f"model=new levels/0/{model},new levels/1/{model}"
    done = run("predict", "-m", models, forecast, "out=schedules")
    assert done.code == 0, done.err
    assert f"schedules/1: model=new levels/1/{model}" in done.out
    low, high = (pd.read_csv(home / f"schedules/{job}/schedule.csv")["up_mw"] for job in (0, 1))
    assert (high > low).all()


def test_a_second_sweep_into_a_folder_counts_only_its_own_jobs(serial, run, home, in_process):
    shutil.copytree(home / "serial", home / "twice")
    done = run(*STUDY, "methods=[covariance]", "seed=range(7,8)", "out=twice")
    assert done.code == 0, done.err
    assert pd.read_csv(home / "twice/results.csv")["seed"].tolist() == [7]
    assert json.loads((home / "twice/0/job.json").read_text())["error"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["launcher=joblib"], "Add -m"),
        (["sweeper=optuna"], "Add -m"),
        (["-m", "launcher=jobib"], "Did you mean 'joblib'?"),
        (["-m", "launcher=joblib,ray"], "launcher cannot be swept"),
        (["-m", "out=a,b"], "out cannot be swept"),
        (["-m", "out=own_family.py"], "a sweep needs a folder"),
        (["-m", "--cfg", "job"], "Drop -m"),
        (["-m", "--config-dir", "nowhere"], "no such folder"),
        (["-m", "method=static,statik"], "Did you mean 'static'?"),
        (["-m", "sede=0,1"], "Did you mean 'seed'?"),
        (["-m", "tau=interval(0.9,0.99)"], "does not support"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_job(run, home, arguments, message):
    done = run("train", "out=refused", *arguments)
    assert done.code == 1
    assert message in done.err
    assert not any(home.glob("refused/*/job.json"))


@pytest.mark.parametrize(
    ("plugin", "extra"),
    [("launcher=ray", "ray"), ("launcher=slurm", "submitit"), ("sweeper=optuna", "optuna")],
)
def test_a_missing_plugin_is_named_with_its_extra(run, monkeypatch, plugin, extra):
    Plugins.instance()  # a plugin adds its configs to the store when it is first found
    groups = ConfigStore.instance().repo["hydra"]
    for kind in ("launcher", "sweeper"):
        monkeypatch.setitem(groups, kind, {"basic.yaml": groups[kind]["basic.yaml"]})
    done = run("train", "-m", plugin, "seed=0,1")
    assert done.code == 1
    assert f'pip install ".[{extra}]"' in done.err


def test_the_slurm_config_submits_an_array(run, home, monkeypatch):
    if not installed("submitit"):
        pytest.skip("the extra 'submitit' is not installed")
    (home / "bin").mkdir()
    for name in ("srun", "sbatch"):  # a cluster that keeps the script and refuses it
        (home / "bin" / name).write_text('#!/bin/sh\ncp "$1" script.sh\necho closed >&2\nexit 1\n')
        (home / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}")
    keys = ["launcher=slurm", "hydra.launcher.partition=short", "seed=range(3)", "out=slurm"]
    done = run("train", "-m", *keys)
    assert done.code == 1
    assert "The launcher failed" in done.err
    assert "closed" in done.err
    script = (home / "script.sh").read_text()
    for option in ("array=0-2", "partition=short", "time=120", "mem=4GB", "cpus-per-task=1"):
        assert f"#SBATCH --{option}" in script


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # Optuna's own
def test_optuna_finds_the_lowest_held_out_cost_of_five_trials(run, home, in_process):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    keys = ["method=rolling_percentile", "data.hours=1500", "system=megawatts", "report=false"]
    search = ["sweeper=optuna", "hydra.sweeper.n_trials=5"]
    space = "method.quantiles.window_days=int(interval(3,40))"
    done = run("train", "-m", *keys, *search, space, "out=search")
    assert done.code == 0, done.err
    trials = pd.read_csv(home / "search/results.csv").set_index("method.quantiles.window_days")
    found = yaml.safe_load((home / "search/optimization_results.yaml").read_bytes())
    assert len(trials) == 5
    assert trials["held_out_cost"].nunique() > 1
    assert found["best_value"] == pytest.approx(trials["held_out_cost"].min())
    assert found["best_params"] == {trials.index.name: trials["held_out_cost"].idxmin()}
    assert f"search/{trials['job'].iloc[trials['held_out_cost'].argmin()]} has the low" in done.out


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_search_goes_on_past_a_trial_that_fails(run, home, in_process, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    wait, faults = Job._wait, ["seed=-1", "seed=0"]
    monkeypatch.setattr(
        Job, "_wait", lambda job, words, *rest: wait(job, [*words, faults.pop(0)], *rest)
    )
    keys = ["method=covariance", "data.hours=600", "system=megawatts", "report=false"]
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"]
    done = run("train", "-m", *keys, *search, "tau=interval(0.8,0.9)", "out=some")
    assert done.code == 1
    assert "1 of 2 jobs succeeded" in done.out
    assert "): seed is -1" in done.err
    assert yaml.safe_load((home / "some/optimization_results.yaml").read_bytes())["best_value"] > 0
