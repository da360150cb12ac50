from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reserve_learning as rl
from reserve_learning.history.splits import holdout, rolling
from reserve_learning.model.rules import Rules
from reserve_learning.study.metrics import block_bootstrap, longest_run
from reserve_learning.study.paper_limits import PAPER_SPLIT, paper_limits, paper_program
from reserve_learning.study.protocol import Plan, run_study

HOUR = pd.Timedelta(hours=1)


def study(history, program, names=("covariance", "moment_polytope"), folds=None, tau=0.95, **plan):
    methods = [rl.Method.named(n) if isinstance(n, str) else n for n in names]
    folds = folds or [holdout(history, PAPER_SPLIT)]
    return run_study(
        history, program, methods, folds, Plan(**{"frontier": False, "rules": Rules(tau)} | plan)
    )


@pytest.fixture(scope="module")
def short(small_history):
    return small_history.between(None, small_history.actual.index[1000])


def test_the_split_counts_only_complete_rows(small_history, program, changed):
    gappy = changed(small_history, slice(10, 110), np.nan, column=1)
    assert list(study(gappy, program).parts["rows"]) == [2340, 780, 390, 390]


def test_results_add_up(small_history, program):
    done = study(small_history, program, taus=[0.9, 0.99], frontier=True)
    results = done.results.set_index(["method", "tau"])
    np.testing.assert_allclose(results["cost"], results["energy_cost"] + results["reserve_cost"])
    certain = rl.DispatchLayer(program)(np.zeros(4)).item()
    np.testing.assert_allclose(results["uncertainty_cost"], results["cost"] - certain)
    assert results.loc["covariance", "cost"].is_monotonic_increasing
    ours, base = results.loc["moment_polytope", 0.95], results.loc["covariance", 0.95]
    assert ours["saving"] == pytest.approx(1 - ours["cost"] / base["cost"])
    assert ours["coverage"] == ours["adequacy"]
    margins = done.main["covariance"].margins.iloc[0]
    # The south's down margin only keeps headroom on its transfer limit.
    assert base["reserve_mw"] == pytest.approx(margins.sum() - margins["down", "south"])
    assert done.frontier.groupby("method")["uncertainty_cost"].is_monotonic_increasing.all()
    parts = done.breakdown.query("method == 'moment_polytope'").groupby("by")
    for by in ("month", "hour"):
        part = parts.get_group(by)
        assert np.average(part["adequacy"], weights=part["rows"]) == pytest.approx(ours["adequacy"])
    assert (parts.get_group("zone")["adequacy"] >= ours["adequacy"]).all()


def test_shortfall_is_reported_and_blanks_the_saving(small_history, small_system):
    scarce = replace(small_system, generators=small_system.generators.assign(reserve_max_mw=10.0))
    done = study(small_history, rl.zonal_program(scarce))
    assert (done.results["shortfall_mw"] > 10).all()
    assert done.results["saving"].isna().all()
    assert (done.results["delivered_adequacy"] < 0.8).all()
    assert ["cannot hold the margins" in each for each in done.shortfalls] == [True, True]
    assert ["after shortfall" in each for each in done.missed_targets] == [True, True]


def test_a_missed_target_is_announced_with_its_remedy(small_history, program, changed):
    late = slice(3600, None)
    drifted = changed(small_history, late, (small_history.actual + small_history.errors)[late])
    calm = changed(small_history, late, (small_history.actual - small_history.errors / 2)[late])
    assert study(calm, program).warnings == []
    warnings = study(drifted, program).warnings
    assert len(warnings) == 2
    assert all("significantly below" in c and "calibration=online" in c for c in warnings)


@pytest.mark.filterwarnings("ignore:Check the feed")
def test_calibration_and_test_data_never_reach_the_shape(short, program, stepped, changed):
    other = changed(short, slice(800, None), short.actual[800:] + 30)
    models = [
        study(history, program, [stepped("contextual_polytope")]).evaluations[0].model
        for history in (short, other)
    ]
    first, second = (m.sets.state_dict() | m.preprocessor.forecaster.state_dict() for m in models)
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])


@pytest.mark.parametrize(("kind", "rows"), [("split", [820]), ("online", [560, 700, 820])])
@pytest.mark.filterwarnings("ignore:Check the feed")
def test_a_backtest_never_looks_ahead(short, program, stepped, changed, kind, rows):
    folds = rolling(short, PAPER_SPLIT, 0.6, 10, Rules().timing(short))  # from rows 600 and 840
    methods, calibrator = [stepped("contextual_polytope")], rl.Calibrator(kind)

    def margins(history):
        return study(history, program, methods, folds, calibrator=calibrator).evaluations[0].margins

    before = margins(short)
    assert before.index.equals(short.actual.index[600:])
    for row in rows:
        after = margins(changed(short, slice(row, None), short.actual[row:] + 30))
        assert (before != after).any(axis=1).idxmax() == short.actual.index[row + 49]


def test_too_few_calibration_rows_are_refused_before_training(small_history, program):
    with pytest.raises(rl.InputError, match=r"calibration part.*at least 999 samples"):
        study(small_history, program, ["oracle"], tau=0.999)


def test_the_frontier_ends_where_the_rows_cannot_certify_it(small_history, program):
    done = study(small_history, program, frontier=True, tau=0.9, calibrator=rl.Calibrator("block"))
    assert set(done.frontier["tau"]) == {0.8, 0.9}  # 17 days


def test_bootstrap_matches_the_normal_interval_and_widens_with_dependence():
    values = np.random.default_rng(0).normal(size=9600)
    low, high = block_bootstrap(values, HOUR)
    days = np.mean([np.roll(values, hour) for hour in range(24)], axis=0)  # every circular block
    assert high - low == pytest.approx(2 * stats.norm.ppf(0.975) * days.std() / 20, rel=0.06)
    # The same hours in quarters hold no more information.
    quarters = block_bootstrap(values.repeat(4), HOUR / 4)
    assert quarters == pytest.approx((low, high), abs=0.003)
    low, high = block_bootstrap(values[:400].repeat(24), HOUR)
    assert high - low > 3 * (quarters[1] - quarters[0])  # 4 is expected


def test_a_gap_breaks_a_run_of_misses():
    times = pd.Timestamp("2024-01-01") + HOUR / 2 * pd.Index([0, 1, 2, 4, 5, 6, 7])
    misses = pd.Series([True, True, True, True, True, False, True], times)
    assert longest_run(misses, HOUR / 2) == 1.5
    assert longest_run(misses & False, HOUR / 2) == 0


@pytest.mark.slow
def test_the_papers_system_leaves_the_baseline_feasible():
    program, margins = paper_program()
    assert rl.DispatchLayer(program).solve(margins).shortfall_mw == pytest.approx(0, abs=1e-6)
    history = rl.synthetic_history(4000)
    for seed in range(8):
        system = rl.ieee118_system(seed)
        limited, margins = paper_limits(system, history, holdout(history, PAPER_SPLIT), 0.95)
        solution = rl.DispatchLayer(rl.zonal_program(limited)).solve(np.tile(margins, 2))
        assert solution.shortfall_mw == pytest.approx(0, abs=1e-6)
        assert (solution.transfer_price > 1e-6).any()
    assert list(system.zones["load_mw"]) == [365, 341, 360, 395, 801, 222, 575, 453, 342, 388]
    assert len(system.generators) == 54
    assert system.generators["p_max_mw"].sum() == pytest.approx(9966, abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Check the feed")
def test_nyiso_matches_the_reference(real_data):
    folder = real_data / "nyiso"
    history = rl.read_history(folder / "forecast.csv", folder / "actual.csv")
    program = rl.zonal_program(rl.read_system(folder / "system"))
    base, static = (
        row for _, row in study(history, program, ["covariance", "static"]).results.iterrows()
    )
    assert base["radius"] == pytest.approx(6.9575, abs=5e-5)
    assert base["reserve_mw"] == pytest.approx(5233.97, abs=0.005)
    assert base["cost"] == pytest.approx(442_147.03, abs=0.005)
    assert base["cost"] - base["uncertainty_cost"] == pytest.approx(411_410.05, abs=0.005)
    assert base["coverage"] == pytest.approx(0.9960, abs=5e-5)
    assert static["uncertainty_cost"] < 0.75 * base["uncertainty_cost"]


@pytest.mark.parametrize("row", [700, 3700])
def test_an_interval_that_cannot_be_served_is_named(small_history, small_system, row):
    forecast, actual = small_history.forecast.copy(), small_history.actual.copy()
    for side in (forecast, actual):
        side.iloc[[row, row + 9], 0] += 2500
    program = rl.zonal_program(small_system, transfers=False, hourly=True)
    method = rl.Method.named("polytope", static={"steps": 1, "batch_size": 4000})
    short = forecast.iloc[row] @ [1, 1, -1] - 2000
    with pytest.raises(
        rl.InfeasibleError, match=f"{forecast.index[row]:%Y-%m-%d %H:%M} UTC.*by {short:.6g}"
    ):
        study(rl.History(forecast, actual), program, [method])


def test_the_papers_limits_come_from_training_and_tuning_rows_alone():
    history, system = rl.synthetic_history(1000), rl.ieee118_system()
    fold = holdout(history, PAPER_SPLIT)

    def limits(first):
        actual = history.actual.copy()
        actual[first:] += history.errors[first:]
        other = rl.History(history.forecast, actual)
        return paper_limits(system, other, fold, 0.95)[0].zones["transfer_limit_mw"]

    unchanged = paper_limits(system, history, fold, 0.95)[0].zones["transfer_limit_mw"]
    pd.testing.assert_series_equal(limits(fold.calibration_start), unchanged, check_exact=True)
    assert not np.allclose(limits(fold.tune_start), unchanged, rtol=0.05)


def backtest(history, program, names=("moment_polytope",), **plan):
    folds = rolling(history, PAPER_SPLIT, 0.5, 30, Rules().timing(history))
    return study(history, program, names, folds, calibrator=rl.Calibrator("online"), **plan)


def test_the_online_account_runs_through_refits(small_history, program):
    done = backtest(small_history, program)
    result, last = done.evaluations[0], done.folds[-1]
    state = result.model.calibration.radii["level"].state
    times = pd.to_datetime(state["times"], utc=True)
    assert times.equals(
        small_history.between(done.folds[0].calibration_start, last.test_start).actual.index
    )
    owed = pd.Series(state["account"][:, [0, 2]].sum(1), times)  # the balance, and what is deferred
    missed = ~result.intervals["adequate"][: times[-1]]
    assert owed.iloc[-1] - owed[missed.index[0] - HOUR] == pytest.approx((missed - 0.05).sum())


def test_online_a_forecaster_is_fitted_on_all_but_the_last_known_week(small_history, program):
    done = backtest(small_history, program, ["rolling_percentile", "moment_polytope"])
    fold, (late, early) = done.folds[-1], (each.model for each in done.evaluations)
    assert late.fitted[1] == fold.test_start - (48 + 7 * 24 + 1) * HOUR
    assert early.fitted[1] == fold.calibration_start - HOUR
    assert done.reference == "rolling_percentile"


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_fold_without_a_usable_row_is_skipped(small_history, program, changed):
    broken = changed(small_history, slice(3440, None), 1e8)
    with pytest.warns(rl.ReserveWarning, match="Skipped the fold.*2024-05-23 08:00.*no usable row"):
        done = backtest(broken, program)
    assert len(done.folds) == 2
    assert done.results[["test_rows", "glitch_rows"]].to_numpy().tolist() == [[1440, 560]]
    assert "If they were real and missed, adequacy is 0.6" in done.warnings[-1]


def test_the_sizes_and_sides_of_misses_are_what_the_margins_say(small_history, program):
    result = study(small_history, program, ["moment_polytope"]).evaluations[0]
    row, beyond = result.summary(), result.errors - result.margins
    assert row["uncovered_mw"] == pytest.approx(beyond.clip(lower=0).sum(axis=1).mean())
    for way in ("up", "down"):
        assert row[f"adequacy_{way}"] == pytest.approx((beyond[way] <= 0).all(axis=1).mean())
    peak = (small_history.forecast.loc[beyond.index] @ [1, 1, -1]).nlargest(40).index
    assert row["peak_adequacy"] == pytest.approx((beyond.loc[peak] <= 0).all(axis=1).mean())


def test_no_forecaster_is_fitted_on_actuals_that_a_long_delay_withholds(small_history, program):
    plan = {"rules": Rules(delay_hours=240), "calibrator": rl.Calibrator("online")}
    done = study(small_history, program, ["rolling_percentile"], **plan)
    assert done.evaluations[0].model.fitted[1] == done.folds[0].test_start - 241 * HOUR


@pytest.mark.parametrize("days", [7, 7.1])
def test_no_refit_cuts_a_block(small_history, days):
    timing = Rules(block_hours=4).timing(small_history)
    folds = rolling(small_history, PAPER_SPLIT, 0.5, days, timing)
    starts = pd.DatetimeIndex([fold.test_start for fold in folds])
    assert not (starts.tz_convert("Europe/Berlin").hour % 4).any()
    assert list(starts[1:]) == [fold.test_end for fold in folds[:-1]]


def test_with_a_gate_calibration_ends_with_what_the_test_may_know(small_history):
    fold = holdout(small_history, PAPER_SPLIT, Rules(gate="6h").timing(small_history))
    assert fold.calibration_end == fold.test_start - 6 * HOUR


def test_the_frontier_weighs_folds_by_their_rows(small_history, program):
    done = backtest(small_history, program)  # the last fold is the shortest
    for column in ("reserve_mw", "adequacy"):
        assert done.frontier[column].item() == pytest.approx(done.results[column].item())
