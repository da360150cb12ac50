"""Which method is put forward, and what is said under an operator's rules."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reserve_learning as rl
from reserve_learning.history.splits import holdout
from reserve_learning.model.rules import Rules
from reserve_learning.report.page import write_report
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.terminal import answer, results_table
from reserve_learning.report.verdict import verdict
from reserve_learning.study.incumbent import Incumbent
from reserve_learning.study.protocol import Plan, run_study
from reserve_learning.study.scorecard import Evaluation

PROGRAM = rl.zonal_program(rl.megawatts_system(["load"]))
UNIT = [{"name": "reactor", "mw": 500, "probability": 0.02}]


def history_of(by_night):
    """Normal errors of 100 MW by day."""
    times = pd.date_range("2023", periods=4800, freq="h", tz="UTC")
    forecast = pd.DataFrame({"load": 5000.0 + times.hour}, times)
    noise = np.random.default_rng(0).normal(size=len(times))
    return rl.History(forecast, forecast.add(noise * np.where(times.hour < 12, by_night, 100), 0))


def study_of(history, names, schedule=None, frontier=False, **rules):
    incumbent = None
    if schedule is not None:
        incumbent = Incumbent.of(pd.DataFrame(schedule, history.actual.index), history, PROGRAM)
    methods, folds = map(rl.Method.named, names), [holdout(history, [0.3, 0.1, 0.3, 0.3])]
    plan = Plan(Rules(**rules), frontier=frontier)
    return run_study(history, PROGRAM, list(methods), folds, plan, incumbent=incumbent)


def as_learned(each: Evaluation, name: str) -> Evaluation:
    method = each.model.method | {"name": name, "objective": "profiled"}
    return replace(each, model=replace(each.model, method=method))


def test_landing_at_a_lower_adequacy_does_not_beat_a_simple_rule(tmp_path):
    history = history_of(100)
    study = study_of(history, ["moment_polytope"])
    (simple,) = study.evaluations
    level = 1 - (1 - simple.intervals["adequacy"].mean()) * 1.1
    test = history.between(study.folds[0].test_start)
    with pytest.warns(rl.ReserveWarning, match="used to calibrate"):
        lower = rl.evaluate(simple.model.calibrate(test, tau=level), PROGRAM, test)
    lower = as_learned(replace(lower, model=simple.model), "learned")
    ranking = Ranking(replace(study, evaluations=[simple, lower]), False)
    assert ranking.passing == ["learned", "moment_polytope"]
    assert ranking.main.at["learned", "cost_difference_high"] < 0
    assert ranking.main.at["learned", "matched_difference"] == pytest.approx(0, abs=1e-3)
    assert verdict(ranking)[0].startswith("moment_polytope meets the 95% target")
    assert answer(ranking, tmp_path).endswith(f"model={tmp_path}/moment_polytope.safetensors")


@pytest.mark.parametrize(("saved", "featured"), [(1.0, "moment_polytope"), (30.0, "learned")])
def test_a_saving_must_pass_its_sampling_error(saved, featured):
    study = study_of(history_of(100), ["moment_polytope"])
    (simple,) = study.evaluations
    swings = 50 * np.sin(2 * np.pi * np.arange(len(simple.intervals)) / 240)
    intervals = simple.intervals.assign(cost=simple.intervals["cost"] - saved + swings)
    learned = as_learned(replace(simple, intervals=intervals), "learned")
    ranking = Ranking(replace(study, evaluations=[simple, learned]), False)
    assert ranking.main.at["learned", "matched_difference"] == pytest.approx(-saved)
    assert ranking.featured == featured


def test_a_learned_method_that_is_clearly_better_is_put_forward():
    study = study_of(history_of(10), ["moment_polytope", "percentile"], tau=0.9)
    simple, hourly = study.evaluations
    ranking = Ranking(replace(study, evaluations=[simple, as_learned(hourly, "learned")]), False)
    assert (ranking.simple, ranking.featured) == (["moment_polytope"], "learned")
    # One margin for all hours may miss by day alone; margins by the hour miss all day long.
    needs = 2 * 100 * stats.norm.ppf(0.9), 2 * 55 * stats.norm.ppf(0.95)
    assert ranking.main["matched_cost"].tolist() == pytest.approx(needs, rel=0.1)


@pytest.mark.parametrize(
    ("megawatts", "headline", "support"),
    [
        ((400, 100), r"At the adequacy .* 8\d\.\d%, .* 2\d\d MW \(95% CI: .* 500 MW", "MW less"),
        ((900, 900), r"Your schedule of 1,800 MW never missed in the test", "does not show"),
    ],
)
def test_the_first_sentence_is_about_the_incumbent(megawatts, headline, support):
    schedule = dict(zip(("up_mw", "down_mw"), megawatts, strict=True))
    said = verdict(Ranking(study_of(history_of(100), ["moment_polytope"], schedule), False))
    assert re.match(headline, said[0])
    assert support in said[1][0]


def test_a_better_incumbent_is_called_one():
    history = history_of(10)
    margin = np.where(history.actual.index.hour < 12, 25, 200)
    study = study_of(history, ["moment_polytope"], {"up_mw": margin, "down_mw": margin})
    assert re.match(r"That is \d+ MW more \(", verdict(Ranking(study, False))[1][0])


def test_the_rules_are_stated_and_judged_everywhere(tmp_path):
    rules = {"tau_up": 0.99, "tau_down": 0.9, "trips": UNIT, "block_hours": 4, "gate": "07:00"}
    schedule = {"up_mw": 300, "down_mw": 400}
    study = study_of(history_of(100), ["covariance"], schedule, True, max_uncovered_mw=9, **rules)
    ranking = Ranking(study, False)
    write_report(ranking, tmp_path / "report.html")
    page = re.sub(
        r"<style>.*</style>|<[^>]*>", "", (tmp_path / "report.html").read_text(), flags=re.S
    )
    for text in (page, " ".join(f"{results_table(ranking)} {answer(ranking, tmp_path)}".split())):
        assert "the target of 99% up and 90% down and the cap of 9 MW" in text
        assert all(each in text for each in ("1 possible trip", "blocks of 4 hours", "at 07:00"))
        assert not re.search(r"(?<![\d.])89%|0\.89\b", text)
    # No error passes 300 MW often, but with the unit's trip the up margin is short of its level.
    theirs = ranking.judged.loc["incumbent"]
    assert theirs["below"]
    assert theirs["adequacy"] > study.tau
    rows = study.breakdown.query("method == 'incumbent'").set_index(["by", "group"])
    held = 0.98 * stats.norm.cdf(3) + 0.02 * stats.norm.cdf(-2)
    assert rows.at[("direction", "up"), "adequacy"] == pytest.approx(held, abs=0.003)
    assert rows.at[("zone", "system"), "adequacy"] == pytest.approx(theirs["adequacy"])


def test_a_method_above_the_cap_does_not_pass():
    study = study_of(history_of(100), ["moment_polytope"], max_uncovered_mw=5)
    (each,) = study.evaluations
    worse = replace(each, intervals=each.intervals.assign(uncovered_mw=6.0))
    headline, said = verdict(Ranking(replace(study, evaluations=[worse]), False))
    assert headline == "moment_polytope does not meet the 95% target and the cap of 5 MW uncovered."
    assert "above the cap, significantly" in said[0]


@pytest.mark.filterwarnings("ignore:Check the feed")
def test_the_report_says_what_the_online_calibrator_has_deferred():
    calm = history_of(100)
    actual = calm.actual.copy()
    actual.iloc[-200:-128] += 400  # three days of misses
    studies = [
        rl.compare(history, PROGRAM, "moment_polytope", calibration=kind, tau=0.99, report=False)
        for history, kind in ((calm, "split"), (rl.History(calm.forecast, actual), "online"))
    ]
    assert "deferred" not in studies[0]._repr_html_()
    hours = int(re.search(r"had deferred (\d+) hours of misses", studies[1]._repr_html_())[1])
    assert 20 < hours <= (1 - studies[1].evaluations["moment_polytope"].intervals["adequacy"]).sum()


def test_service_by_direction_with_trips_and_a_cap_is_reported(
    small_history, small_system, tmp_path
):
    trips = [{"name": "gas", "mw": 30, "probability": 0.02, "zone": "south"}]
    rules = {"tau_up": 0.9, "tau_down": 0.8, "trips": trips, "max_uncovered_mw": 5}
    study = rl.compare(
        small_history.between(None, "2024-01-20"),
        rl.deliverable_program(small_system),
        "moment_polytope",
        calibrate_on="service",
        split=[0.4, 0.1, 0.25, 0.25],
        report=False,
        **rules,
    )
    study.report(tmp_path / "report.html")
    page, row = (tmp_path / "report.html").read_text(encoding="utf-8"), study.results.iloc[0]
    assert f"{row['service_down']:.3f}" in repr(study)
    assert "Service down" in page
    for text in (page, " ".join(repr(study).split())):
        assert "90% up and 80% down for service and the cap of 5 MW unserved" in text
        assert "counts the trips by their chances" in text
