"""A program with a horizon, from the fit to the report."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.history.calendar import Calendar
from reserve_learning.history.splits import holdout
from reserve_learning.model.rules import Rules
from reserve_learning.report.page import write_report
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.terminal import results_table
from reserve_learning.sets.family import Context
from reserve_learning.settlement.market import Market
from reserve_learning.study.protocol import Plan, run_study
from reserve_learning.study.results import is_unable
from reserve_learning.training.samples import Ranks, Sample

SPRING = "2024-03-29", "2024-04-03"  # the 31st has 23 hours


@pytest.fixture(scope="module")
def system(small_system):
    units = small_system.generators.assign(
        ramp_mw_per_h=[40.0, np.nan, 60, np.nan],
        start_cost=[np.nan, np.nan, np.nan, 300],
        no_load_cost=[np.nan, np.nan, np.nan, 50],
    )
    battery = {"zone": "south", "bus": "c", "power_mw": 20.0, "energy_mwh": 40.0}
    storage = pd.DataFrame([battery | {"efficiency": 0.81, "reserve_cost": 1.0}], ["battery"])
    return replace(small_system, generators=units, storage=storage)


@pytest.fixture(scope="module")
def days(system):
    return rl.zonal_program(system, hourly=True, horizon=24)


@pytest.fixture(scope="module")
def model(days, small_history, stepped):
    shape = rl.fit(small_history.between(None, "2024-02-01"), days, stepped("polytope"))
    return shape.calibrate(small_history.between("2024-02-01", "2024-02-15"))


def blanked(history, side, time, hours):
    tables = {"forecast": history.forecast.copy(), "actual": history.actual.copy()}
    first = tables[side].index.get_loc(pd.Timestamp(time, tz=history.timezone))
    tables[side].iloc[first : first + hours] = np.nan
    return rl.History(**tables, timezone=history.timezone)


def test_evaluation_is_the_layer_on_local_days_that_hand_on_their_state(
    model, system, days, small_history
):
    test = small_history.between(*SPRING)
    found = rl.evaluate(model, days, test)
    assert found.intervals.index.equals(test.forecast.index)
    local, before = test.forecast.index.tz_convert(test.timezone), None
    for _, day in found.margins.groupby(local.date):
        layer = rl.DispatchLayer(rl.zonal_program(system, hourly=True, horizon=len(day)))
        before = layer.solve(day.to_numpy(), test.forecast.loc[day.index], start=before)
        assert found.intervals.loc[day.index, "cost"].mean() == pytest.approx(before.cost)
    parts = found.intervals[["energy_cost", "reserve_cost", "commitment_cost", "shortage_cost"]]
    assert np.allclose(parts.sum(axis=1), found.intervals["cost"])


def test_a_day_is_dispatched_through_missing_actuals_and_cut_at_missing_forecasts(
    model, days, small_history
):
    test = small_history.between(*SPRING)
    whole = rl.evaluate(model, days, test).intervals
    through = rl.evaluate(model, days, blanked(test, "actual", "2024-03-30 10:00", 3)).intervals
    assert len(through) == len(whole) - 3
    assert np.allclose(through["cost"], whole.loc[through.index, "cost"])
    cut = rl.evaluate(model, days, blanked(test, "forecast", "2024-03-30 10:00", 3), replay=True)
    assert cut.intervals.index.equals(through.index)
    assert cut.intervals["realised_cost"].notna().all()


def test_with_nothing_to_join_a_horizon_changes_no_result(small_system, small_history, stepped):
    found = []
    for horizon in (None, 1, 24):
        program = rl.zonal_program(small_system, hourly=True, horizon=horizon)
        assert ("the horizon changes nothing" in " ".join(program.notes)) == bool(horizon)
        shape = rl.fit(small_history.between(None, "2024-02-01"), program, stepped("static"))
        fitted = shape.calibrate(small_history.between("2024-02-01", "2024-02-15"))
        found.append(rl.evaluate(fitted, program, small_history.between(*SPRING), replay=True))
    for each in found[1:]:
        pd.testing.assert_frame_equal(
            each.intervals[found[0].intervals.columns], found[0].intervals
        )


def test_quarter_hours_scale_the_ramps(system, small_history, stepped):
    sides = (small_history.forecast, small_history.actual)
    history = rl.History(*(side[:400].resample("15min").interpolate() for side in sides))
    program = rl.zonal_program(system, hourly=True, horizon=8)
    shape = rl.fit(history.between(None, "2024-01-09"), program, stepped("static"))
    fitted = shape.calibrate(history.between("2024-01-09", "2024-01-14"))
    test = history.between("2024-01-15", "2024-01-15 02:00")
    found = rl.evaluate(fitted, program, test)
    quarters, hours = (
        rl.DispatchLayer(rl.zonal_program(system, hourly=True, horizon=8, step=step))(
            found.margins.to_numpy(), test.forecast
        )
        for step in ("15min", "1h")
    )
    assert found.intervals["cost"].mean() == pytest.approx(float(quarters))
    assert quarters > hours + 1
    with pytest.raises(rl.InputError, match="built with a step of 1 hours"):
        rl.fit(history, rl.zonal_program(system, horizon=8, step="1h"))


def test_steps_and_processes_take_whole_days():
    times = pd.date_range("2024-03-20", periods=500, freq="h", tz="UTC")
    blocks = Calendar(24, pd.Timedelta("1h"), "Europe/Berlin").blocks(times)
    rows = torch.arange(500.0)[:, None]
    sample = Sample(rows, Context(rows, rows, rows[:, 0]), torch.ones(500), None, blocks, blocks)
    whole = {(first, length) for first, length in zip(blocks.firsts, blocks.lengths, strict=True)}
    for seed in range(10):
        batch = sample.drawn(64, np.random.default_rng(seed))
        shares = [Ranks(rank, 2).share(batch) for rank in range(2)]
        assert [each.samples for each in (batch, *shares)] == [3, 2, 1]
        for share in shares:
            firsts = share.errors[share.blocks.firsts, 0].long().tolist()
            assert set(zip(firsts, share.blocks.lengths, strict=True)) <= whole


def test_training_on_days_sees_what_single_hours_cannot():
    """The east's reserve is free while nothing moves, but needs a ramp that the day uses up."""
    units = pd.DataFrame(
        {
            "zone": ["east", "east", "west"],
            "p_min_mw": 0.0,
            "p_max_mw": [1000.0, 1000, 1000],
            "energy_cost": [10.0, 50, 50],
            "reserve_cost": [0.5, 30, 4],
            "ramp_mw_per_h": [1.0, np.nan, np.nan],
        }
    )
    zones = pd.DataFrame({"load_mw": [300.0, 300]}, ["east", "west"])
    system = rl.System(units, zones, pd.DataFrame(np.eye(2), zones.index, zones.index))
    times = pd.date_range("2024", periods=2400, freq="h", tz="UTC")
    forecast = pd.DataFrame(300.0, times, zones.index)
    history = rl.History(forecast, forecast + np.random.default_rng(0).normal(0, 20, (2400, 2)))
    method, east = rl.Method.named("polytope", static={"steps": 100, "patience": None}), {}
    for horizon in (None, 24):
        shape = rl.fit(history, rl.zonal_program(system, horizon=horizon), method, tau=0.9)
        with torch.no_grad():
            margins = shape.shape(history).margins(shape.directions.matrix, 1.0).reshape(-1, 2)[0]
        east[horizon] = float(margins[0] / margins[1])
    assert east[24] < 0.9 < 1.1 < east[None]


@pytest.fixture(scope="module")
def buyer(system, small_history):
    program = rl.deliverable_program(system, hourly=True, horizon=6, commitment="integer")
    shape = rl.fit(small_history.between(None, "2024-02-01"), program, "percentile", tau=0.8)
    return shape.calibrate(
        small_history.between("2024-02-01", "2024-02-05"), calibrate_on="service"
    )


def test_a_blocks_scores_are_the_radii_from_which_it_is_served(buyer, small_history):
    rows = buyer.preprocessor.intervals(small_history.between("2024-02-01", "2024-02-05"))
    (risk,), replay = buyer.shapes.risks(rows, buyer.targets()), buyer.summary.service.replay
    scores, reach = risk.scores, buyer.directions.reach(buyer.sets(rows.context))
    data, every = (rows.forecast.to_numpy(), rows.errors.numpy()), np.ones((len(rows), 1), bool)
    lengths = replay.market.calendar.blocks(rows.times).lengths
    for radius in np.quantile(scores, [0.7, 0.85, 0.95], method="higher"):
        schedule = replay.schedule(reach.margins(radius).numpy(), data[0], rows.times)
        served = replay.imbalances(schedule, *data, lengths, every)[:, 0, 0] == 0
        assert np.mean(served == (scores <= radius)) > 0.95
    assert len(np.unique(scores)) > 10


def test_a_saved_model_keeps_its_days(buyer, small_history, tmp_path):
    buyer.save(tmp_path / "model.safetensors")
    loaded, test = rl.load_model(tmp_path / "model.safetensors"), small_history.between(*SPRING)
    assert loaded.buyer.calendar == buyer.buyer.calendar
    pd.testing.assert_frame_equal(loaded.predict(test), buyer.predict(test), atol=1e-6)
    radii = [each.calibrate(test).calibration.radius for each in (loaded, buyer)]
    assert radii[0] == pytest.approx(radii[1])


def test_a_study_with_integers_reports_its_days_and_its_gap(system, small_history, tmp_path):
    history = small_history.between("2024-01-15", "2024-04-10")
    program = rl.zonal_program(system, hourly=True, horizon=12, commitment="integer")
    plan, folds = (
        Plan(Rules(tau=0.9), replay=True, test_days=2),
        [holdout(history, [0.6, 0.1, 0.1, 0.2])],
    )
    study = run_study(history, program, [rl.Method.named("percentile")], folds, plan)
    (row,) = study.results.itertuples()
    local = study.main["percentile"].intervals.index.tz_convert(history.timezone)
    assert row.test_rows == 48
    assert (local[0].hour, local[24].hour) == (0, 0)
    assert local[24] - local[0] > pd.Timedelta(days=2)
    assert 0 <= row.mip_gap <= row.max_mip_gap <= 1e-4 + 1e-6
    ranking = Ranking(study, money=True)
    write_report(ranking, tmp_path / "report.html")
    for text in (results_table(ranking), (tmp_path / "report.html").read_text()):
        text = " ".join(text.split())
        assert "The test is of 2 days" in text
        assert "Blocks of 12 hours from midnight, Europe/Berlin" in text
        assert "with integer commitment, to a gap of" in text
    (each,) = study.evaluations
    trifle = each.intervals.assign(shortfall_mw=0.01 * (np.arange(48) < 2))
    said = replace(study, evaluations=[replace(each, intervals=trifle)]).shortfalls[0]
    assert "up to 0.01 MW of margin went unheld in 2 intervals" in said


def test_an_infeasible_day_is_named_in_a_fit(system, small_history, stepped):
    slow = replace(system, generators=system.generators.assign(ramp_mw_per_h=0.5), storage=None)
    history = small_history.between(None, "2024-01-20")
    history = rl.History(*(each.assign(wind=0.0) for each in (history.forecast, history.actual)))
    with pytest.raises(rl.InfeasibleError, match=r"2024-01-\d\d.* fails.*'the ramp (up|down) of"):
        rl.fit(history, rl.zonal_program(slow, hourly=True, horizon=24), stepped("polytope"))


def test_some_test_days_are_whole_blocks_and_count_only_their_own_glitches(system, small_history):
    history = small_history.between(None, "2024-03-01")
    program = rl.zonal_program(system, hourly=True, horizon=48)
    plan = Plan(Rules(tau=0.9), frontier=False, test_days=4)
    folds, methods = [holdout(history, [0.5, 0.1, 0.1, 0.3])], [rl.Method.named("percentile")]
    times = run_study(history, program, methods, folds, plan).main["percentile"].intervals.index
    assert len(times) == 96
    assert (times[47] - times[0], times[95] - times[48]) == (pd.Timedelta(hours=47),) * 2
    actual = history.actual.copy()
    actual.loc[actual.index.difference(times)[-3]] = 1e6
    spoilt = rl.History(history.forecast, actual, timezone=history.timezone)
    assert run_study(spoilt, program, methods, folds, plan).main["percentile"].glitch_rows == 0


@pytest.mark.parametrize(
    ("shortfall", "integer", "unable"),
    [(0.0, False, False), (0.1, False, True), (0.1, True, False), (0.4, True, True)],
)
def test_only_integers_may_leave_a_trifle_of_the_margins_unheld(shortfall, integer, unable):
    table = pd.DataFrame({"reserve_mw": 100.0, "shortfall_mw": [0.0, shortfall]})
    table = table.assign(mip_gap=0.0) if integer else table
    assert is_unable(SimpleNamespace(intervals=table)) is unable


def test_a_block_that_ends_above_its_gap_is_named(system, small_history):
    program = rl.zonal_program(system, horizon=24, commitment="integer", mip_gap=0.01)
    market = Market.of(program, Rules().timing(small_history))
    times = small_history.between("2024-02-01", "2024-02-03").forecast.index
    market.warn_of_gaps(SimpleNamespace(gap=np.repeat([0.0, 0.009], 24)), times)
    with pytest.warns(rl.ReserveWarning, match=r"1 block of 2.*3\.00%, in the day 2024-02-02"):
        market.warn_of_gaps(SimpleNamespace(gap=np.repeat([0.009, 0.03], 24)), times)


@pytest.mark.parametrize("days", [0, 2.5, True, "7"])
def test_test_days_must_be_a_count(days):
    with pytest.raises(rl.InputError, match="test_days is"):
        Plan(test_days=days)
