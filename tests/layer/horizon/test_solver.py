"""The solver of large and integer blocks: its answers, its gap, and what it says of no answer."""

from itertools import product

import highspy
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import reserve_learning as rl
from reserve_learning.errors import InfeasibleError
from reserve_learning.grid.network import Network
from reserve_learning.layer import highs, solvers
from reserve_learning.layer.integer import _NOTHING, IntegerSearch
from reserve_learning.layer.layer import clear_all_but_blocks
from reserve_learning.layer.solvers import BlockSolver

COAL = {"energy_cost": 10, "p_min_mw": 40, "p_max_mw": 200, "start_cost": 1}


def cost_and_gradient(layer, margins, conditions):
    inputs = [each.clone().requires_grad_() for each in (margins, conditions)]
    cost = layer(*inputs)
    return cost, *torch.autograd.grad(cost.sum(), inputs)


def test_large_blocks_are_solved_as_small_ones(day_system, build, days, as_large, monkeypatch):
    program = build(day_system, hourly=True, horizon=4)
    inputs, small = days(program, 10), rl.DispatchLayer(program)
    expected, first = cost_and_gradient(small, *inputs), small.solve(*inputs)
    following = small.solve(*inputs, start=first)
    as_large()
    monkeypatch.setattr(highs, "RETRIES", ())  # which would hide a fault in the substitution
    large = rl.DispatchLayer(program)
    for _ in range(2):  # cold, and from each day's own basis
        assert_close(cost_and_gradient(large, *inputs), expected)
    assert large.served == (0, 20)
    np.testing.assert_allclose(large.solve(*inputs, start=first).cost, following.cost)


@pytest.mark.parametrize("commitment", ["relaxed", "integer"])
@pytest.mark.parametrize("builder", [rl.network_program, rl.deliverable_program])
def test_lazy_rows_change_no_cost(day_system, days, as_large, builder, commitment):
    as_large()
    lazy, eager = (
        builder(day_system, hourly=True, horizon=3, commitment=commitment, mip_gap=0) for _ in "ab"
    )
    assert lazy.lazy.any() or lazy.robust_lazy.any()
    eager.lazy[:] = eager.robust_lazy[:] = False
    found, expected = (rl.DispatchLayer(each).solve(*days(lazy, 4)) for each in (lazy, eager))
    assert found.line_price.to_numpy().any()
    np.testing.assert_allclose(found.cost, expected.cost, rtol=1e-7)
    assert found.gap.max() < 1e-6


@pytest.mark.parametrize(("commitment", "count"), [("relaxed", 20), ("integer", 4)])
def test_threads_change_no_bit(day_system, days, as_large, monkeypatch, commitment, count):
    as_large()
    program = rl.network_program(
        day_system, hourly=True, horizon=3, commitment=commitment, time_limit=np.inf
    )
    solutions = []
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        solutions.append(rl.DispatchLayer(program).solve(*days(program, count)))
    for table in ("cost", "gap", "variables", "margin_price"):
        np.testing.assert_array_equal(*(getattr(each, table) for each in solutions))


@pytest.mark.parametrize("commitment", ["relaxed", "integer"])
def test_a_guide_changes_no_cost(day_system, days, priced, as_large, monkeypatch, commitment):
    """Eleven intervals are guided by three, and those by one. The loads are far from smooth."""
    as_large()
    keywords = {"horizon": 11, "step": "30min", "commitment": commitment, "mip_gap": 0}
    program = priced(rl.network_program(day_system, hourly=True, **keywords))
    margins, conditions = days(program, 2)
    first, costs = rl.DispatchLayer(program).solve(margins, conditions), []
    monkeypatch.setattr(highs, "RETRIES", ())
    for long in (np.inf, 3):
        monkeypatch.setattr(solvers, "_LONG", long)
        layer = rl.DispatchLayer(program)
        costs.append([layer(scale * margins, conditions) for scale in (1, 2)])
        costs[-1].append(layer.solve(margins, conditions, 5 * program.prices, start=first).cost)
    assert_close(*costs)


def test_a_peak_that_the_guide_cannot_see_is_served(one_zone, as_large):
    as_large()
    units = {"base": {"energy_cost": 10, "p_max_mw": 100}, "peaker": COAL | {"energy_cost": 90}}
    layer, load = one_zone(units, horizon=24), np.full((24, 1), 50.0)
    load[13] = 150
    assert layer.solve([0.0], load).dispatch.peaker.sum() == pytest.approx(50)
    load[12:16] = 400
    assert "misses by 400 in total" in complaint(layer, load[:, 0])


def test_a_guide_leaves_few_pivots_for_the_whole_block(day_system, as_large, monkeypatch):
    as_large()
    program = rl.network_program(day_system, hourly=True, horizon=48, step="15min")
    conditions = np.outer(1 + 0.3 * np.sin(np.arange(48) / 8), [330, 450, 100])
    pivots, solve = [], highs.WarmSolver.solve

    def counted(solver, sample):
        before, found = solver.pivots, solve(solver, sample)
        pivots.append(solver.pivots - before)
        return found

    monkeypatch.setattr(highs.WarmSolver, "solve", counted)
    for long in (24, np.inf):
        monkeypatch.setattr(solvers, "_LONG", long)
        rl.DispatchLayer(program)(np.full(len(program.directions), 20.0), conditions)
    assert 5 * pivots[0] < pivots[1]


def knapsack(one_zone, seed, **keywords):
    """Units that run flat out or not at all, solved for a few loads, and by trying every choice."""
    rng = np.random.default_rng(seed)
    sizes, prices, load = rng.uniform(20, 60, 7), rng.uniform(10, 20, 7), rng.uniform(70, 200, 6)
    units = {
        f"unit {at}": {"p_min_mw": size, "p_max_mw": size, "energy_cost": price, "start_cost": 0}
        for at, (size, price) in enumerate(zip(sizes, prices, strict=True))
    }
    units["dear"] = {"energy_cost": 60, "p_max_mw": 500, "reserve_cost": 2}
    choices = np.array(list(product([0, 1], repeat=7)))
    rest = load[:, None] - choices @ sizes
    least = np.where(rest >= 0, choices @ (sizes * prices) + 60 * rest, np.inf).min(axis=1)
    layer = one_zone(units, commitment="integer", **keywords)
    return layer.solve([30.0], load[:, None]), least + 2 * 30


@pytest.mark.parametrize("mip_gap", [0, 0.1, 0.5])
def test_the_gap_bounds_the_distance_from_the_optimum(one_zone, mip_gap):
    solution, least = knapsack(one_zone, 0, mip_gap=mip_gap, time_limit=np.inf)
    excess = 1 - least / solution.cost
    assert (excess > -1e-9).all() and (excess <= solution.gap + 1e-7).all()
    assert solution.gap.max() <= mip_gap + 1e-7
    assert mip_gap < 0.5 or excess.max() > 1e-3


def test_when_time_is_up_the_answer_is_whole_and_its_gap_honest(one_zone, monkeypatch):
    monkeypatch.setattr(IntegerSearch, "_seconds_left", lambda _: 0.0)
    solution, least = knapsack(one_zone, 0, mip_gap=0)
    excess = 1 - least / solution.cost
    assert np.isin(solution.commitment, (0, 1)).all()
    assert excess.max() > 1e-3 and (excess <= solution.gap + 1e-7).all()


def test_when_time_is_up_few_more_programs_are_solved(one_zone, monkeypatch):
    runs, run = [], highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: runs.append(1) or run(highs))
    unit = {"energy_cost": 10, "p_max_mw": 100, "no_load_cost": 50}
    layer = one_zone({"unit": unit}, horizon=64, commitment="integer", time_limit=1e-9)
    assert layer.solve([0.0], np.linspace(10, 90, 64)[:, None]).cost == pytest.approx(550)
    assert len(runs) < 12  # and not one for each of the 64 fractions


def test_a_line_that_only_the_best_commitment_overloads_is_kept(monkeypatch):
    """The relaxation keeps the line. The far unit alone would be best, but overloads it."""
    monkeypatch.setattr(IntegerSearch, "_dive", lambda _: _NOTHING)
    sizes, buses = [60.0, 100, 100, 200], ["near", "far", "near", "near"]
    units = {"bus": buses, "zone": "z", "p_min_mw": [*sizes[:3], 0], "p_max_mw": sizes}
    units |= {"energy_cost": [10, 11, 12, 90], "reserve_cost": 0, "start_cost": [0, 0, 0, np.nan]}
    line = {"from_bus": ["far"], "to_bus": "near", "susceptance_mw_per_rad": 1e3, "rating_mw": 80}
    system = rl.System(
        pd.DataFrame(units, index=["small", "far", "third", "dear"]),
        pd.DataFrame({"load_mw": [100]}, index=["z"]),
        pd.DataFrame({"load": [1]}, index=["z"]),
        network=Network(
            pd.DataFrame({"zone": "z", "load_mw": [100, 0]}, index=["near", "far"]),
            pd.DataFrame(line, index=["line"]),
        ),
    )
    solution = rl.DispatchLayer(rl.requirement_program(system, commitment="integer")).solve([0.0])
    assert (solution.cost, solution.gap) == pytest.approx((1200, 0))


@pytest.mark.parametrize(("size", "needed"), [(400, 2e-4), (1e6, 0.5), (1e9, 50)])
def test_a_sliver_of_a_unit_is_not_rounded_away(one_zone, size, needed):
    units = {
        "cheap": {"energy_cost": 10, "p_max_mw": 100},
        "backstop": {"energy_cost": 50, "p_max_mw": size, "no_load_cost": 100},
    }
    solution = one_zone(units, horizon=2, commitment="integer").solve([0.0], [[50], [100 + needed]])
    assert solution.commitment.backstop.tolist() == [0, 1]
    assert solution.cost == pytest.approx((1500 + 100 + 50 * needed) / 2)


def complaint(layer, load, start=None):
    with pytest.raises(InfeasibleError) as caught:
        layer.solve([10.0], np.array(load, float)[..., None], start=start)
    return str(caught.value)


@pytest.mark.parametrize("large", [False, True])
def test_a_ramp_that_is_too_slow_is_named(one_zone, as_large, large):
    if large:
        as_large()
    layer = one_zone({"slow": {"energy_cost": 10, "ramp_mw_per_h": 20}}, horizon=3)
    message = complaint(layer, [[50, 50, 50], [50, 50, 100]])
    assert message.startswith("Sample 1 of 2") and "misses by 30 in total" in message
    assert "'the ramp up of slow in interval 3' by 30 " in message
    message = complaint(layer, [15, 15, 15], start=layer.solve([0.0], [50.0]))
    assert "'the ramp down of slow in interval 1' by 15 " in message
    assert layer.solve([0.0], [60.0]).cost == pytest.approx(600)


def test_a_battery_that_is_too_small_is_named(one_zone):
    battery = {"power_mw": 20, "energy_mwh": 10, "efficiency": 0.64, "reserve_cost": 1}
    layer = one_zone({"unit": {"energy_cost": 10, "p_max_mw": 100}}, battery, horizon=3)
    message = complaint(layer, [50, 112, 50])
    assert "in interval 2' is short by 4." in message
    assert "'the stored energy of battery in interval 2' by 5 " in message


def test_a_minimum_output_that_only_integers_break_is_named(one_zone):
    load = [50, 30, 100]
    assert one_zone({"coal": COAL}, horizon=3).solve([0.0], np.c_[load]).cost < np.inf
    message = complaint(one_zone({"coal": COAL}, horizon=3, commitment="integer"), load)
    assert "no solution in whole numbers" in message and "in interval 2' is over by 10." in message
    assert "'the commitment of coal in interval 2' at 0.75." in message


def test_a_minimum_time_that_only_integers_break_is_named(one_zone):
    layer = one_zone({"coal": COAL | {"min_down_h": 2}}, horizon=3, commitment="integer")
    message = complaint(layer, [50, 0, 60])
    assert "no solution in whole numbers" in message and "misses by 40 in total" in message
    assert "'the minimum down time of coal in interval 3'" in message


def test_training_keeps_the_bases_of_blocks_which_clear_drops(
    day_system, days, as_large, monkeypatch
):
    as_large()
    program = rl.zonal_program(day_system, hourly=True, horizon=3)
    layer, inputs, warm, solve = rl.DispatchLayer(program), days(program, 1), [], BlockSolver._one

    def watched(solver, sample, starts, *others):
        warm.append(bool(starts))
        return solve(solver, sample, starts, *others)

    monkeypatch.setattr(BlockSolver, "_one", watched)
    for clear in (clear_all_but_blocks, clear_all_but_blocks, rl.DispatchLayer.clear):
        clear(layer)
        layer(*inputs)
    assert warm == [False, True, False]
