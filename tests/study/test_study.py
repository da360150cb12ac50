"""Studies from Python, and that the command gives the same."""

import logging
import warnings
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import reserve_learning as rl
from reserve_learning.cli.main import main
from reserve_learning.model.rules import Rules
from reserve_learning.settings import defaults_of

MEGAWATTS = rl.zonal_program(rl.megawatts_system(["city", "coast", "wind"], generation=["wind"]))
FILES = ["data=files", "data.forecast=forecast.csv", "data.actual=actual.csv", "system=megawatts"]
FILES += ["system.generation=[wind]", "data.timezone=Europe/Berlin", "report=false"]


@pytest.fixture(scope="module")
def short(small_history):
    return small_history.between(None, small_history.actual.index[1000])


def results_in(folder):
    return pd.read_csv(f"{folder}/results.csv", index_col="method", float_precision="round_trip")


def assert_same(results, folder):
    pd.testing.assert_frame_equal(results, results_in(folder), check_dtype=False, rtol=1e-9)


@pytest.mark.parametrize(
    ("verb", "typed", "keys"),
    [
        ("compare", "", {}),
        (
            "backtest",
            "calibration=online calibration.gain=0.1 backtest.refit_days=12 backtest.start=0.6 "
            "tau=0.9 gate=10:00 floor.up_mw=40 seed=3 held_out_cost=true",
            {
                "calibration": {"kind": "online", "gain": 0.1},
                "refit_days": 12,
                "backtest": {"start": 0.6},
                "tau": 0.9,
                "gate": "10:00",
                "floor_up_mw": 40,
                "seed": 3,
                "held_out_cost": True,
            },
        ),
    ],
)
def test_python_and_the_command_give_the_same(short, tmp_path, monkeypatch, verb, typed, keys):
    monkeypatch.chdir(tmp_path)
    short.forecast.to_csv("forecast.csv")
    short.actual.to_csv("actual.csv")
    methods = ["methods=[covariance,polytope]", "method.static.steps=2"]
    assert main([verb, *FILES, *methods, *typed.split(), "out=run"]) == 0
    study = getattr(rl, verb)(
        short, MEGAWATTS, ["covariance", "polytope"], method={"static": {"steps": 2}}, **keys
    )
    assert sorted(each.name for each in tmp_path.iterdir()) == ["actual.csv", "forecast.csv", "run"]
    assert_same(study.results, "run")
    written = pd.read_csv("run/schedules/polytope.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(study.schedules["polytope"], written, check_dtype=False)
    saved = rl.load_model("run/models/polytope.safetensors")
    assert study.models["polytope"].calibration.radius == pytest.approx(saved.calibration.radius)


def test_fit_has_the_defaults_of_the_verbs():
    keys = defaults_of("compare")
    keys |= {f"floor_{name}": value for name, value in keys["floor"].items()}
    assert {each.name: keys[each.name] for each in fields(Rules)} == vars(Rules())


@pytest.mark.parametrize(("verb", "limits"), [("compare", 0), ("compare", 1), ("backtest", 1)])
def test_both_118_bus_systems_are_reachable_from_both(tmp_path, verb, limits):
    typed = ["data.hours=1000", "methods=[covariance]", "tau=0.9", "report=false"]
    assert main([verb, *typed, f"system.paper_limits={bool(limits)}", f"out={tmp_path}"]) == 0
    history, system = rl.synthetic_history(1000), rl.ieee118_system()
    if limits:
        system = rl.with_paper_limits(system, history, verb, tau=0.9)
    study = getattr(rl, verb)(history, rl.zonal_program(system), ["covariance"], tau=0.9)
    assert_same(study.results, tmp_path)
    assert (study.evaluations["covariance"].zones["transfer_price"].max() > 1e-6) == limits


def test_a_study_shows_itself_and_writes_what_the_verb_does(short, tmp_path):
    in_use = pd.DataFrame({"up_mw": 90.0, "down_mw": 90.0}, short.actual.index)
    methods = {"<b>ours": rl.Method.named("percentile"), "theirs": "covariance"}
    study = rl.compare(short, MEGAWATTS, methods, incumbent=in_use, out=tmp_path, report=False)
    assert list(study.results.index) == list(study.schedules) == [*methods, "incumbent"]
    assert list(study.models) == list(methods)
    assert study.results.loc["incumbent", "reserve_mw"] == 180
    assert list(results_in(tmp_path)["cost"]) == list(study.results["cost"])
    assert yaml.safe_load((tmp_path / "config.yaml").read_bytes())["incumbent"] == "<DataFrame>"
    shown, reserve = study._repr_html_(), f"{study.results.loc['theirs', 'reserve_mw']:.0f}"
    assert all(reserve in text and "$" not in text for text in (shown, repr(study)))
    assert "&lt;b&gt;ours" in shown
    assert "<b>" not in shown


def test_the_report_has_every_warning_and_the_caller_keeps_control(short, tmp_path, caplog):
    partial = pd.DataFrame({"up_mw": 90.0}, short.actual.index)
    with warnings.catch_warnings(action="ignore"):
        rl.compare(short, MEGAWATTS, "covariance", incumbent=partial).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "The incumbent has no margin for" in page
    assert "Using 1,000 rows" in page
    assert not caplog.records
    with (
        caplog.at_level(logging.INFO, "reserve_learning"),
        pytest.warns(rl.ReserveWarning, match="has no margin for"),
    ):
        rl.compare(short, MEGAWATTS, "covariance", incumbent=partial, report=False)
    assert "Fitting covariance." in caplog.messages


def test_an_encoder_of_your_own_starts_afresh_in_each_fold(short, stepped):
    encoder = torch.nn.Sequential(torch.nn.LazyLinear(4), torch.nn.Tanh())
    encoder(torch.zeros(1, len(rl.fit(short, MEGAWATTS, "covariance").preprocessor.feature_names)))
    before = encoder[0].weight.detach().clone()
    method = stepped("contextual", steps=3, encoder=encoder)
    study = rl.backtest(short, MEGAWATTS, {"own": method}, refit_days=11, report=False)
    assert encoder[0].weight.equal(before)
    # The second of two folds, fitted with no other before it.
    origin = study.evaluations["own"].intervals.index[11 * 24]
    share = (short.actual.index.get_loc(origin) + 0.5) / 1000
    alone = rl.backtest(short, MEGAWATTS, {"own": method}, start=share, report=False)
    last, only = (each.models["own"].sets.state_dict() for each in (study, alone))
    assert all(last[name].equal(only[name]) for name in last)
    assert not any(value.shape == before.shape and value.equal(before) for value in last.values())


def test_the_held_out_cost_is_that_of_just_covering_the_calibration_part(short):
    study = rl.compare(short, MEGAWATTS, "covariance", held_out_cost=True, report=False)
    net = (short.errors[800:900] @ [1, 1, -1]).abs()
    assert study.results["held_out_cost"].item() == pytest.approx(2 * np.sort(net)[95])  # 96 of 100


@pytest.mark.parametrize(("verb", "first"), [("compare", 900), ("backtest", 500)])
def test_the_held_out_cost_owes_nothing_to_the_test_or_the_calibrator(short, changed, verb, first):
    def run(history, calibration):
        keys = {"refit_days": 11} if verb == "backtest" else {}
        keys |= {"calibration": calibration, "tau": 0.8, "held_out_cost": True, "report": False}
        return getattr(rl, verb)(history, MEGAWATTS, "rolling_percentile", **keys).results.iloc[0]

    usual = run(short, "split")
    other = changed(short, slice(first, None), (short.actual + short.errors / 2)[first:])
    assert (moved := run(other, "online"))["held_out_cost"] == usual["held_out_cost"]
    assert moved["cost"] > usual["cost"]


def test_no_shape_has_seen_the_rows_of_its_held_out_cost(small_history):
    """Online, a forecaster's own fit takes in all but a week of the calibration part."""
    keys = {"held_out_cost": True, "report": False}
    split, online = (
        rl.compare(small_history, MEGAWATTS, "rolling_percentile", calibration=kind, **keys)
        for kind in ("split", "online")
    )
    assert online.models["rolling_percentile"].fitted[1] > small_history.actual.index[3200]
    assert online.results["held_out_cost"].item() == split.results["held_out_cost"].item()


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"tua": 0.9}, "Unknown key 'tua'. Did you mean 'tau'"),
        ({"tau": 95}, "tau=0.95"),
        ({"tau": "high"}, "tau=0.95"),
        ({"calibration": "onlin"}, "Did you mean 'online'"),
        ({"calibrate_on": "adequate"}, "Did you mean 'adequacy'"),
        ({"methods": ["statik"]}, "Did you mean 'static'"),
        ({"methods": []}, "List each once"),
        ({"methods": ["static", "static"]}, "List each once"),
        ({"methods": {"../a": "static"}}, "cannot be named"),
        ({"methods": {"incumbent": "static"}}, "cannot be named"),
        ({"methods": [torch.nn.Linear(1, 1)]}, "holds a Linear"),
        ({"methods": ["oracle"]}, "data=synthetic"),
        ({"method": "static"}, "methods="),
        ({"method": {"static": {"steps": "many"}}}, "whole number"),
        ({"keep_glitches": "no"}, "true or false"),
        ({"floor": 100}, "Set floor.KEY"),
        ({"floor": {"up": 100}}, "Did you mean 'floor.up_mw'"),
        ({"floor_up_mw": "largest_unit"}, "finite size"),
        ({"split": [0.5, 0.5]}, "train, tune"),
        ({"split": [0.8, 0.1, 0.03, 0.07]}, "at least 19 samples"),
        ({"start": 2}, "backtest.start is 2"),
        ({"dispatch": "decoupled"}, "a key of the command alone"),
        ({"incumbent": 5}, "must be a schedule"),
        ({"history": pd.DataFrame()}, "must be a History"),
        ({"program": rl.megawatts_system(["city"])}, "must be a RobustProgram"),
    ],
)
def test_bad_arguments_get_the_errors_of_the_command(short, keys, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.backtest(**{"history": short, "program": MEGAWATTS, "methods": ["covariance"]} | keys)
