from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.cli.main import main
from reserve_learning.history.splits import holdout, rolling
from reserve_learning.model.rules import Rules
from reserve_learning.report.page import write_report
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.terminal import answer
from reserve_learning.report.verdict import verdict
from reserve_learning.study.incumbent import Incumbent
from reserve_learning.study.protocol import Plan, run_study


@pytest.fixture(scope="module")
def deliverable(small_system):
    return rl.deliverable_program(small_system, hourly=True)


def test_margins_that_hold_are_served_and_nothing_beats_foresight(small_system, parts):
    program = rl.network_program(small_system, hourly=True)
    model = rl.fit(parts[0], program, "percentile", tau=0.8).calibrate(parts[1])
    assert "service" not in rl.evaluate(model, program, parts[2]).summary()
    result = rl.evaluate(model, program, parts[2], replay=True)
    intervals, row = result.intervals, result.summary()
    assert (intervals["service"] >= intervals["delivered"]).all()
    assert row["adequacy"] < row["service_low"] < row["service"] < row["service_high"] < 1
    assert intervals["above_foresight"].min() > 0
    assert row["lost_load_cost"] == pytest.approx(10_000 * row["unserved_mw"])
    assert result.shed["unserved_mw"].sum() == pytest.approx(intervals["unserved_mw"].sum())
    assert set(result.shed.index) == set(intervals.index[intervals["service"] == 0])


@pytest.mark.parametrize("by_zone", [False, True])
def test_an_incumbent_is_bought_as_a_plain_requirement(small_system, parts, by_zone):
    program = rl.deliverable_program(small_system, hourly=True, down_reserve=False)
    model = rl.fit(parts[0], program, "percentile").calibrate(parts[1], calibrate_on="service")
    times = parts[2].forecast.index
    schedule = pd.DataFrame({"time": times, "up_mw": 30.0})
    if by_zone:
        schedule = pd.concat([schedule.assign(zone="north"), schedule.assign(zone="south")])
    result = rl.evaluate(model, program, parts[2], incumbent=schedule)
    intervals, total = result.incumbent.intervals, 60 if by_zone else 30
    assert (intervals["reserve_mw"] == total).all()
    short = (parts[2].errors @ np.array([1, 1, -1]) - total).clip(lower=0)
    assert (intervals["unserved_mw"] >= short - 1e-4).all()
    assert np.isclose(intervals["unserved_mw"], short, atol=1e-4).mean() > 0.9
    assert result.summary()["service"] > 0.92


def test_a_backtest_is_judged_on_service(small_history, deliverable):
    history = small_history.between(None, small_history.forecast.index[2000])
    rules = Rules(tau=0.9, value_of_lost_load=500)
    folds = rolling(history, [0.5, 0.1, 0.3, 0.1], 0.6, 20, rules.timing(history))
    plan = Plan(replace(rules, calibrate_on="service"), calibrator=rl.Calibrator("online"))
    study = run_study(history, deliverable, [rl.Method.named("percentile")], folds, plan)
    (row,) = study.results.itertuples()
    assert len(folds) == 2 and abs(row.service - 0.9) < 0.03 and row.adequacy < 0.8
    assert row.lost_load_cost == pytest.approx(500 * row.unserved_mw)
    assert study.warnings == []
    (evaluation,) = study.evaluations
    worse = evaluation.intervals.assign(service=0.5, surplus_mw=[7.0] + [0.0] * (row.test_rows - 1))
    missed, surplus = replace(study, evaluations=[replace(evaluation, intervals=worse)]).warnings
    assert "test service is 0.500, significantly below tau=0.9" in missed
    assert "in 1 of 800 replayed intervals, there was over-generation" in surplus
    frontier = study.frontier.set_index("tau").loc[[0.9, 0.95, 0.99]]
    assert frontier["service"].is_monotonic_increasing
    assert frontier["unserved_mw"].is_monotonic_decreasing
    assert frontier["reserve_mw"].is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "sections"),
    [
        (["dispatch=deliverable", "calibrate_on=service"], {"service"}),
        (["dispatch=requirement", "replay=true"], {"service", "frontier"}),
    ],
)
def test_from_the_command_line(small_system, small_history, tmp_path, monkeypatch, keys, sections):
    monkeypatch.chdir(tmp_path)
    history = small_history.between(None, small_history.forecast.index[1000])
    for name in ("forecast", "actual"):
        getattr(history, name).to_csv(f"{name}.csv")
    small_system.generators.drop(columns="bus").to_csv("generators.csv", index_label="name")
    for name in ("zones", "exposure"):
        getattr(small_system, name).to_csv(f"{name}.csv", index_label="zone")
    hours = pd.DataFrame({"time": history.forecast.index, "up_mw": 15.0, "down_mw": 5.0})
    zones = [hours.assign(zone="north"), hours.assign(zone="south", down_mw=np.nan)]
    pd.concat(zones).to_csv("in_use.csv", index=False)
    data = ["data.forecast=forecast.csv", "data.actual=actual.csv"]
    study = ["system=file", "system.path=.", "incumbent=in_use.csv", "methods=[percentile]"]
    options = ["data=files", "tau=0.9", "split=[0.4,0.1,0.3,0.2]", "out=run"]
    assert main(["compare", *data, *study, *keys, *options]) == 0

    results = pd.read_csv("run/results.csv", index_col="method")
    assert results.at["incumbent", "reserve_mw"] == 35
    held = (history.errors[-200:] @ np.array([1, 1, -1]) <= 30).mean()
    assert results.at["incumbent", "service"] == pytest.approx(held)
    shed = pd.read_csv("run/shed.csv").groupby("method")["unserved_mw"].sum()
    assert (shed / results["test_rows"]).to_dict() == pytest.approx(
        results["unserved_mw"].to_dict()
    )
    page = Path("run/report.html").read_text()
    assert {name for name in ("service", "frontier") if f'id="{name}"' in page} == sections
    assert "Where load was shed" in page and "realised cost was least" in page
    assert f"{results.at['incumbent', 'above_foresight']:,.0f}" in page


@pytest.fixture(scope="module")
def study(small_system, small_history):
    """Two methods on service, and an incumbent that leaves the south out."""
    history = small_history.between(None, small_history.forecast.index[600])
    program = rl.deliverable_program(small_system, down_reserve=False)
    schedule = pd.DataFrame({"time": history.forecast.index, "zone": "north", "up_mw": 9.0})
    with pytest.warns(rl.ReserveWarning, match="no margin for 'south up'"):
        incumbent = Incumbent.of(schedule, history, program)
    methods = [rl.Method.named(name) for name in ("covariance", "independent")]
    plan = Plan(Rules(tau=0.9, calibrate_on="service"), frontier=False)
    folds = [holdout(history, [0.4, 0.1, 0.2, 0.3])]
    return run_study(history, program, methods, folds, plan, incumbent=incumbent)


def test_the_answer_opens_with_the_incumbent(study, tmp_path):
    ranking = Ranking(study, True)
    headline, (support, *_) = verdict(ranking)
    own, theirs = (ranking.judged.loc[name] for name in (ranking.featured, "incumbent"))
    assert headline.endswith(f"against {theirs['service']:.1%} with your 9.00 MW.")
    assert f"{theirs['realised_cost'] - own['realised_cost']:,.0f} $/h less than" in support
    assert "replayed with no reserve" in support and "sampling error" not in support
    assert " ".join(answer(ranking, tmp_path).split()).startswith(f"{headline} {support}")


def test_if_no_method_serves_enough_the_nearest_is_that_which_serves_most(study):
    first, second = (
        replace(each, intervals=each.intervals.assign(service=service, adequacy=1 - service))
        for each, service in zip(study.evaluations, (0.5, 0.6), strict=True)
    )
    assert Ranking(replace(study, evaluations=[first, second]), True).featured == second.name


@pytest.mark.filterwarnings("error::FutureWarning")
def test_a_report_with_one_interval_of_lost_load(study, tmp_path):
    one = [replace(each, shed=each.shed[:1]) for each in study.evaluations]
    write_report(Ranking(replace(study, evaluations=one), True), tmp_path / "report.html")
    assert "The worst spells" in (tmp_path / "report.html").read_text()
