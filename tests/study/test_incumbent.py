"""The schedule in use, and what a method needs at its adequacy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reserve_learning as rl
from reserve_learning.history.splits import rolling
from reserve_learning.model.rules import Rules
from reserve_learning.model.schedule import by_zone
from reserve_learning.outputs import write_csv
from reserve_learning.study.incumbent import Incumbent
from reserve_learning.study.metrics import Resamples, block_bootstrap, central
from reserve_learning.study.protocol import Plan, run_study

ROWS = 3000
ONE_ZONE = rl.zonal_program(rl.megawatts_system(["load"]))
NORMAL = stats.norm(0, 100)
UNIT = [{"name": "unit", "mw": 1000, "probability": 0.02}]


@pytest.fixture(scope="module")
def normal():
    """Three periods whose errors are the quantiles of a normal."""
    rng, exact = np.random.default_rng(0), NORMAL.ppf((np.arange(ROWS) + 0.5) / ROWS)
    times = pd.date_range("2023", periods=3 * ROWS, freq="h", tz="UTC")
    forecast = pd.DataFrame({"load": 5000.0}, times)
    actual = forecast.add(np.concatenate([rng.permutation(exact) for _ in range(3)]), axis=0)
    return [rl.History(forecast[k : k + ROWS], actual[k : k + ROWS]) for k in (0, ROWS, 2 * ROWS)]


def beside(normal, megawatts, **rules):
    model = rl.fit(normal[0], ONE_ZONE, "moment_polytope", **rules).calibrate(normal[1])
    schedule = pd.DataFrame(megawatts, normal[2].forecast.index)
    return rl.evaluate(model, ONE_ZONE, normal[2], incumbent=schedule)


def test_a_lopsided_schedule_is_matched_by_a_symmetric_one(normal):
    result = beside(normal, {"up_mw": 400.0, "down_mw": 130.0})
    theirs, ours = result.incumbent.summary(), result.summary()
    adequacy = NORMAL.cdf(400) - NORMAL.cdf(-130)
    assert (theirs["method"], theirs["reserve_mw"], theirs["cost"]) == ("incumbent", 530, 530)
    assert theirs["adequacy"] == pytest.approx(adequacy, abs=1 / ROWS)
    assert ours["needed_mw"] == pytest.approx(2 * NORMAL.ppf((1 + adequacy) / 2), abs=1)
    # By the delta method: half the misses of each are not the other's.
    error = np.sqrt((1 - adequacy) / ROWS) / NORMAL.pdf(ours["needed_mw"] / 2)
    width = ours["needed_mw_high"] - ours["needed_mw_low"]
    assert width == pytest.approx(2 * 1.96 * error, rel=0.25)


def test_levels_by_direction_are_matched_by_direction(normal):
    ours = beside(normal, {"up_mw": 230.0, "down_mw": 90.0}, tau_up=0.9, tau_down=0.99).summary()
    assert ours["needed_mw"] == pytest.approx(320, abs=2)
    # The two miss in the same intervals, so no resample tells them apart.
    assert ours["needed_mw_high"] - ours["needed_mw_low"] < 4


def test_the_incumbent_faces_the_same_trips(normal):
    result = beside(normal, {"up_mw": 1050.0, "down_mw": 200.0}, trips=UNIT, tau_up=0.99)
    held = 0.98 * NORMAL.cdf(1050) + 0.02 * NORMAL.cdf(50)
    assert result.incumbent.summary()["adequacy_up"] == pytest.approx(held, abs=1e-5)
    assert result.summary()["needed_mw"] == pytest.approx(1250, abs=2)


def test_a_schedule_that_never_misses_gives_no_interval(normal):
    ours = beside(normal, {"up_mw": 900.0, "down_mw": 900.0}).summary()
    assert ours["needed_mw"] == pytest.approx(2 * NORMAL.ppf(1 - 0.5 / ROWS), abs=0.1)
    assert ours[["needed_mw_low", "needed_mw_high"]].isna().all()


def test_a_direction_that_it_lacks_is_not_judged(normal):
    with pytest.warns(rl.ReserveWarning, match="no margin for 'system down'"):
        result = beside(normal, {"up_mw": 100.0})
    theirs = result.incumbent.summary()
    assert theirs["adequacy"] == pytest.approx(NORMAL.cdf(100), abs=1 / ROWS)
    assert np.isnan(theirs["adequacy_down"])
    assert result.summary()["needed_mw"] == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("build", [rl.zonal_program, rl.network_program])
def test_the_matched_cost_is_that_of_a_dispatch_at_the_moved_radius(parts, small_system, build):
    # So wide a set cannot be held, and its prices are the penalty: far from those at the target.
    scarce = replace(small_system, generators=small_system.generators.assign(reserve_max_mw=35.0))
    program = build(scarce)
    model = rl.fit(parts[0], program, "covariance", floor_up_mw={"south": 25}).calibrate(parts[1])
    with pytest.warns(rl.ReserveWarning, match="used to calibrate"):
        exact = rl.evaluate(model.calibrate(parts[2], calibrate_on="adequacy"), program, parts[2])
    wide = rl.History(parts[1].forecast, parts[1].actual + parts[1].errors)
    result = rl.evaluate(model.calibrate(wide), program, parts[2])
    assert result.intervals["shortfall_mw"].min() > 1
    matched = result.matched_cost(Resamples(len(parts[2]), parts[2].step, 0))[0]
    row = exact.summary()
    assert matched == pytest.approx(row["cost"], abs=0.02 * row["uncertainty_cost"])


def test_resamples_agree_with_the_bootstrap_of_a_mean():
    values, step = np.random.default_rng(0).normal(size=100).repeat(24), pd.Timedelta(hours=1)
    found = central(Resamples(len(values), step, 0).means(values)[1:])
    assert found == pytest.approx(block_bootstrap(values, step), abs=0.02)


def test_a_backtest_tests_all_on_the_rows_that_it_covers(small_history, program):
    folds = rolling(small_history, [0.6, 0.2, 0.1, 0.1], 0.5, 30, Rules().timing(small_history))
    plan, methods = Plan(frontier=False), [rl.Method.named("percentile")]
    alone = run_study(small_history, program, methods, folds, plan).main["percentile"]
    times = alone.margins.index
    kept = times[(times < folds[2].test_start)].delete(slice(100, 130))
    schedule = by_zone(alone.margins.loc[kept]).replace({"north": "North"})
    incumbent = Incumbent.of(schedule, small_history, program)
    with pytest.warns(rl.ReserveWarning) as caught:
        study = run_study(small_history, program, methods, folds, plan, incumbent=incumbent)
    assert f"lacks {len(times) - len(kept)} of the 2,000 test" in str(caught[0].message)
    assert "Skipped the fold" in str(caught[1].message)
    pd.testing.assert_frame_equal(study.main["percentile"].margins, alone.margins.loc[kept])
    same = ["cost", "reserve_mw", "adequacy", "adequacy_up", "uncovered_mw", "test_rows"]
    ours, theirs = study.results.set_index("method").loc[["percentile", "incumbent"], same].values
    np.testing.assert_allclose(ours, theirs)
    for table in (study.breakdown, study.frontier, study.table("zones")):
        assert list(table["method"].unique()) == ["percentile", "incumbent"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,up_mw\n2024-06-01T00:00Z,9\n", "names no zone, but the system has 'north'"),
        ("time,zone,up_mw\n2024-06-01T00:00Z,west,9\n", "names the zones 'west'"),
        ("time,zone,up_mw\n2019-06-01T00:00Z,north,9\n", "covers none of the test"),
        ("time,up_mw\n01/02/2024 00:00,9\n", r"incumbent_options\.date_order"),
    ],
)
@pytest.mark.filterwarnings("ignore:The incumbent has no margin")
def test_refuses(parts, program, write, text, complaint):
    model = rl.fit(parts[0], program, "covariance").calibrate(parts[1])
    with pytest.raises(rl.InputError, match=complaint):
        rl.evaluate(model, program, parts[2], incumbent=write(text))


def test_a_written_schedule_is_read_back_with_zones_that_look_like_formulas(tmp_path):
    times = pd.date_range("2024", periods=48, freq="h", tz="UTC")
    series = pd.DataFrame(100.0, times, ["a", "b"])
    system = rl.megawatts_system(["a", "b"], zones={"north": ["a"], "+380 kV": ["b"]})
    own = pd.DataFrame({"time": times, "zone": "north", "up_mw": 1.0, "down_mw": 1.0})
    write_csv(tmp_path / "own.csv", pd.concat([own, own.assign(zone="+380 kV", up_mw=7.0)]))
    read = Incumbent.of(tmp_path / "own.csv", rl.History(series, series), rl.zonal_program(system))
    assert read.given.all() and (read.megawatts["up", "+380 kV"] == 7).all()
