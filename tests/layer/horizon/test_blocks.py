"""What a layer with a horizon takes and gives."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import reserve_learning as rl
from reserve_learning.errors import InputError

COAL = {"energy_cost": 10, "p_min_mw": 40, "p_max_mw": 100, "min_up_h": 2}


@pytest.fixture(params=["relaxed", "integer"])
def layer(request, day_system):
    program = rl.zonal_program(day_system, hourly=True, horizon=3, commitment=request.param)
    return rl.DispatchLayer(program)


@pytest.mark.parametrize(("horizon", "commitment"), [(1, None), (None, "integer"), (3, "integer")])
def test_with_no_new_column_a_block_is_its_intervals(
    small_system, build, days, horizon, commitment
):
    alone = rl.DispatchLayer(build(small_system, hourly=True))
    joined = rl.DispatchLayer(
        build(small_system, hourly=True, horizon=horizon, commitment=commitment, step="15min")
    )
    margins, conditions = days(joined.program, 3)
    margins[0] *= 30  # so that some falls short
    inputs = margins.requires_grad_(), conditions.requires_grad_()
    costs = joined(*inputs), alone(*inputs).mean(-1)
    assert_close(*costs)
    assert_close(*(torch.autograd.grad(each.sum(), inputs) for each in costs))
    found, expected = joined.solve(*inputs), alone.solve(*inputs)
    np.testing.assert_allclose(found.cost, expected.cost.mean(-1))
    np.testing.assert_allclose(found.shortfall_mw, expected.shortfall_mw.mean(-1), atol=1e-6)
    for table in ("dispatch", "energy_price", "margin_price"):
        later = (getattr(each, table).iloc[joined.program.horizon :] for each in (found, expected))
        pd.testing.assert_frame_equal(*later, atol=1e-6)


def test_with_no_horizon_the_new_columns_change_nothing(small_system, day_system, build):
    units = day_system.generators[[*small_system.generators, "participation"]]
    old, new = build(replace(small_system, generators=units)), build(day_system)
    margins = np.full(len(old.directions), 20.0)
    assert rl.DispatchLayer(new)(margins) == rl.DispatchLayer(old)(margins)
    assert "set a horizon" in new.notes[-1] and new.notes[:-1] == old.notes


@pytest.mark.parametrize("batch", [(), (1,), (2, 2), (0,), (2, 0)])
def test_any_batch_shape(layer, days, batch):
    margins, conditions = (each.float() for each in days(layer.program, *batch))
    cost = layer(margins.requires_grad_(), conditions)
    assert (cost.shape, cost.dtype) == (batch, torch.float32)
    assert torch.autograd.grad(cost.sum(), margins)[0].shape == margins.shape
    assert layer.variables(margins, conditions).shape == (*batch, 3, len(layer.program.cost))
    first = layer.solve(margins, conditions)
    np.testing.assert_allclose(first.cost, cost.detach(), rtol=1e-6)
    for solution in (first, layer.solve(margins, conditions, start=first)):
        assert np.shape(solution.cost) == np.shape(solution.gap) == batch
        assert solution.dispatch.shape == (3 * np.prod(batch), 5)


def test_one_vector_serves_all_intervals(layer, days):
    margins, conditions = days(layer.program)
    same = margins[0].expand(3, -1), conditions[0].expand(3, -1)
    assert_close(layer(margins[0], conditions), layer(same[0], conditions))
    assert_close(layer(margins, conditions[0]), layer(margins, same[1]))
    assert_close(layer(margins[0], conditions[0]), layer(*same))


def test_a_horizon_of_one_needs_no_axis_for_it(day_system, days):
    layer = rl.DispatchLayer(rl.zonal_program(day_system, hourly=True, horizon=1))
    inputs = days(layer.program, 4)
    bare = [each[:, 0] for each in inputs]
    assert_close(layer(*bare), layer(*inputs))
    assert layer.variables(*bare).shape == (4, len(layer.program.cost))
    assert isinstance(layer.solve(bare[0][0]).dispatch, pd.Series)


def test_bad_input_is_refused(layer, days):
    margins, conditions = days(layer.program, 2)
    with pytest.raises(InputError, match=r"horizon of 3.* 2 intervals.*\(\.\.\., 3, 4\)"):
        layer(margins[:, :2], conditions[:, :2])
    with pytest.raises(InputError, match="do not broadcast"):
        layer(margins, conditions[:, :2])
    with pytest.raises(InputError, match="the program has 4"):
        layer(margins[..., :3], conditions)
    margins[1, 2, 0] = np.nan
    with pytest.raises(InputError, match=r"'north up in interval 3' is nan in sample \[1\]"):
        layer(margins, conditions)
    with pytest.raises(InputError, match=r"'north up' is nan in sample \[1, 2\]"):
        layer.solve(margins, conditions)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_of_a_used_layer_or_solution_works(layer, days, copied):
    inputs = days(layer.program, 2)
    first = layer.solve(*inputs)
    second, twin = layer.solve(*inputs, start=first), copied(layer)
    assert twin.served == (0, 0)
    assert_close(twin(*inputs), layer(*inputs))
    np.testing.assert_allclose(twin.solve(*inputs, start=copied(first)).cost, second.cost)


def test_each_block_has_its_own_start_or_all_have_one(one_zone):
    units = {"slow": {"energy_cost": 10, "ramp_mw_per_h": 20}, "fast": {"energy_cost": 50}}
    layer, high = one_zone(units, horizon=2), np.full((2, 2, 1), 150.0)
    each = layer.solve([0.0], [[[30.0], [30]], [[60], [70]]])
    assert layer.solve([0.0], high, start=each).dispatch.slow.tolist() == [50, 70, 90, 110]
    # A start may come from a block of another length.
    one = one_zone(units, horizon=3).solve([0.0], [40.0])
    assert layer.solve([0.0], high, start=one).dispatch.slow.tolist() == [60, 80, 60, 80]
    with pytest.raises(InputError, match=r"batch shape \(2,\), but the margins have \(\)"):
        layer.solve([0.0], start=each)


def test_a_start_from_another_program_is_refused(one_zone):
    layer = one_zone({"coal": COAL}, horizon=2, commitment="integer")
    others = [
        one_zone({"coal": COAL}),
        one_zone({"coal": COAL}, horizon=2, commitment="relaxed"),
        one_zone({"coal": COAL}, horizon=2, commitment="integer", step="15min"),
        one_zone({"oil": COAL}, horizon=2, commitment="integer"),
    ]
    for start in ("yesterday", *(other.solve([0.0]) for other in others)):
        with pytest.raises(InputError, match="start must be a solution of this program"):
            layer.solve([0.0], start=start)
    with pytest.raises(InputError, match="Only a program with a horizon has a start"):
        others[0].solve([0.0], start=layer.solve([0.0]))


def test_a_free_first_interval_binds_no_later_block(one_zone):
    """A start or a stop may be free there, but no optimum may have one that never was."""
    units = {"coal": COAL | {"min_up_h": 4, "min_down_h": 4}, "fast": {"energy_cost": 50}}
    program = one_zone(units, horizon=2).program
    changes = program.coupling.matrix[
        [program.coupling.names.index("the starts and stops before the block")]
    ]
    program.cost[changes.indices] -= 0.01  # as a tie may fall
    layer = rl.DispatchLayer(program)
    for before, after in ((0.0, 100.0), (100.0, 0.0)):
        first = layer.solve([0.0], [[before], [before]])
        second = layer.solve([0.0], [[after], [after]], start=first)
        np.testing.assert_allclose(second.dispatch.coal, after, atol=1e-6)


@pytest.mark.parametrize(
    ("keyword", "values", "message"),
    [
        ("horizon", [0, -1, 2.5, "24", True, 10**6], "Give the number of intervals"),
        ("commitment", ["binary", True, 1], "Choose from: relaxed, integer"),
        ("step", [15, "soon", "1s", "2d", "-1h", np.inf], "such as '15min'"),
        ("mip_gap", [-0.1, 1, "1%", np.nan], "Give a share of the cost"),
        ("time_limit", [0, -1, None, "60", np.nan], "Give the seconds"),
    ],
)
def test_bad_keywords_are_refused(day_system, build, keyword, values, message):
    for value in values:
        with pytest.raises(InputError, match=f"{keyword}.*{message}"):
            build(day_system, **{keyword: value})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"p_max_mw": np.inf}, "a finite p_max_mw"),
        ({"p_min_mw": -5}, "p_min_mw of at least 0"),
        ({"min_down_h": 1e9}, "min_down_h is 1e.09, more than a year"),
    ],
)
def test_a_unit_that_cannot_be_committed_is_named(one_zone, columns, message):
    one_zone({"coal": COAL | columns})
    with pytest.raises(InputError, match=f"row 'coal'.*{message}"):
        one_zone({"coal": COAL | columns}, horizon=2)
