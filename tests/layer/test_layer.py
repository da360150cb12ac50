"""The layer's interface, on a two-unit dispatch whose answers can be worked out by hand.

A cheap unit (100 MW, 10 $/MWh) and a dear one (50 MW, 20 $/MWh) serve 120 MW for 1,400 $/h. The
dear one has 30 MW to spare, and holds reserve at 2 $/MWh.
"""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import highspy
import numpy as np
import pandas as pd
import pytest
import torch

from reserve_learning.errors import InfeasibleError, InputError, SolverError
from reserve_learning.layer import highs
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import Readout, RobustProgram

approx = partial(pytest.approx, rel=1e-12, abs=1e-9)


def two_units(**changes):
    arguments = {
        "cost": [10, 20, 1, 2],
        "directions": [[1.0, -1.0]],
        "robust_matrix": [[0, 0, -1, -1]],
        "robust_bound": 0,
        "matrix": [[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]],
        "lower": [0, -np.inf, -np.inf],
        "upper": [0, 100, 0],
        "conditions": pd.Series({"load": 120, "capacity": 50}),
        "shift": [[1, 0], [0, 0], [0, 1]],
        "row_names": ["load balance", "cheap", "dear"],
        "labels": pd.DataFrame({"kind": "up", "element": "north"}, index=["north up"]),
        "tables": {
            "dispatch": Readout(["cheap", "dear"], "variables", np.eye(2, 4)),
            "headroom": Readout(["dear"], "variables", [[0, -1, 0, 0]], [50]),
            "energy_price": Readout(["north"], "row_prices", [[1, 0, 0]]),
            "reserve_price": Readout(["north"], "robust_prices", [[1]]),
            "doubled": Readout(["north"], "margin_prices", [[2]], [1]),
        },
    }
    return RobustProgram(**(arguments | changes))


def by_hand(margins):
    return 1400 + 2 * margins.clip(0, 30) + 1000 * (margins - 30).clip(0)


@pytest.fixture(params=[True, False], ids=["reuse", "highs"])
def layer(request):
    return DispatchLayer(two_units(), reuse_bases=request.param)


def test_cost_and_gradients(layer):
    margins = torch.tensor([[-5.0], [10], [45]], requires_grad=True)
    conditions = torch.tensor([120.0, 50], requires_grad=True)
    cost = layer(margins, conditions)
    (cost * torch.tensor([1, 2, 3])).sum().backward()
    assert cost.tolist() == approx([1400, 1420, 1460 + 15_000])
    assert margins.grad.flatten().tolist() == approx([0, 2 * 2, 3 * 1000])
    assert conditions.grad.tolist() == approx([20 + 2 * 20 + 3 * 1018, 3 * -998])


def test_at_zero_margin_the_gradient_is_the_price_of_the_first_unit():
    # The row x + margin <= 4 binds at once, and is dearer than shortage in the second program.
    for price, slope in ((7, 7), (5000, 1000)):
        program = RobustProgram([-price], [[1]], [[1]], 4, shortage_cost=1000)
        margins = torch.zeros(40, 1, requires_grad=True)
        DispatchLayer(program)(margins).sum().backward()
        np.testing.assert_allclose(margins.grad, slope)


def test_shortage_never_buys_more_than_the_margin():
    layer = DispatchLayer(RobustProgram([-5000], [[1]], [[1]], 4, shortage_cost=1000))
    solution = layer.solve(np.tile([[3.0], [-1.0]], (30, 1)))
    np.testing.assert_allclose(solution.variables[0], [4, 5] * 30)
    np.testing.assert_allclose(solution.shortfall_mw, [3, 0] * 30, atol=1e-9)
    np.testing.assert_allclose(solution.margin_price.iloc[:, 0], [1000, 5000] * 30)


@pytest.mark.parametrize("shape", [(), (1,), (70,), (2, 3, 4), (0,), (2, 0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_batch_shape_and_dtype(layer, shape, dtype):
    values = np.random.default_rng(0).uniform(-10, 50, (*shape, 1))
    margins = torch.tensor(values, dtype=dtype, requires_grad=True)
    cost = layer(margins)
    expected = by_hand(margins[..., 0])
    torch.testing.assert_close(cost, expected)
    gradients = [torch.autograd.grad(each.sum(), margins) for each in (cost, expected)]
    torch.testing.assert_close(*gradients)
    solution = layer.solve(margins)
    assert np.shape(solution.cost) == np.shape(solution.shortfall_mw) == shape
    assert all(getattr(solution, name).size >= np.prod(shape) for name in solution.tables)


@pytest.mark.parametrize(
    ("margins", "dtype"),
    [
        ([10], torch.float64),
        (np.array([10], dtype=np.float32), torch.float32),
        (np.broadcast_to(10.0, (1,)), torch.float64),
        (torch.tensor([10]), torch.float64),
        (torch.tensor([10], dtype=torch.bfloat16), torch.float32),
        (pd.Series({"north up": 10}), torch.float64),
    ],
)
def test_other_kinds_of_input(layer, margins, dtype):
    torch.testing.assert_close(layer(margins), torch.tensor(1420, dtype=dtype))


def test_margins_and_conditions_broadcast(layer):
    cost = layer(torch.tensor([[[0.0]], [[10.0]]]), [[110, 50], [120, 50], [130, 50]])
    np.testing.assert_allclose(cost, [[1200, 1400, 1600], [1220, 1420, 1620]])


def test_named_conditions_match_by_name(layer):
    assert layer([0], pd.Series({"capacity": 50, "load": 130})).item() == approx(1600)
    hours = pd.DataFrame({"capacity": 50, "load": [110, 130]})
    assert layer([0], hours).tolist() == approx([1200, 1600])


@pytest.mark.parametrize(
    ("margins", "conditions", "complaint"),
    [
        ([1, 2], None, r"margins have shape \(2,\), but the program has 1"),
        (3.0, None, r"margins have shape \(\)"),
        ([[1], [np.nan]], None, r"margin of 'north up' is nan in sample \[1\]"),
        ([1e20], None, "finite numbers below"),
        ([1], [np.inf, 50], "Condition 'load' is inf"),
        ([1], [120], r"conditions have shape \(1,\), but the program has 2"),
        (np.ones((3, 1)), np.ones((2, 2)), "do not broadcast"),
        (["many"], None, "not an array of numbers"),
        ([1j], None, "complex"),
        ([1], pd.Series({"lod": 1, "capacity": 2}), "Did you mean 'load'"),
    ],
)
def test_bad_input_is_refused(layer, margins, conditions, complaint):
    for call in (layer, layer.solve, layer.variables):
        with pytest.raises(InputError, match=complaint):
            call(margins, conditions)


@pytest.mark.parametrize("what", ["conditions", "prices"])
def test_conditions_and_prices_need_a_program_that_has_them(what):
    with pytest.raises(InputError, match=f"the program has none.*with {what}"):
        DispatchLayer(RobustProgram([1], [[1]], [[-1]], 0))([1], **{what: [2]})


def test_one_solution_by_name(layer):
    solution = layer.solve([45])
    assert (solution.cost, solution.shortfall_mw) == approx((16_460, 15))
    assert solution.dispatch.to_dict() == approx({"cheap": 100, "dear": 20})
    assert solution.headroom.to_dict() == approx({"dear": 30})
    assert solution.shortfall.to_dict() == approx({"north up": 15})
    assert solution.energy_price["north"] == approx(1018)
    assert solution.reserve_price["north"] == approx(1000)
    assert solution.margin_price["north up"] == approx(1000)
    assert solution.doubled["north"] == approx(2001)
    with pytest.raises(AttributeError, match="Did you mean 'dispatch'"):
        _ = solution.despatch


def test_a_batch_of_solutions_has_a_row_for_each_sample(layer):
    margins = np.linspace(1, 50, 120).reshape(3, 40, 1)
    solution = pickle.loads(pickle.dumps(layer.solve(margins)))
    np.testing.assert_allclose(solution.shortfall_mw, (margins[..., 0] - 30).clip(0), atol=1e-9)
    prices = np.where(margins.ravel() > 30, 1000, 2)
    np.testing.assert_allclose(solution.reserve_price["north"], prices)
    np.testing.assert_allclose(solution.dispatch, np.tile([100, 20], (120, 1)))


@pytest.mark.parametrize("lazy", [False, True])
def test_unserved_load_is_an_error_that_says_how_much(lazy):
    layer = DispatchLayer(two_units(lazy=[False, lazy, lazy]))
    with pytest.raises(InfeasibleError, match=r"Sample 1 of 2.*'load balance' is short by 25\."):
        layer([10], [[120, 50], [175, 50]])
    with pytest.raises(InfeasibleError, match=r"'load balance' is over by 3\."):
        layer([10], [-3, 50])
    assert layer([10]).item() == approx(1420)


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("how", ["a bound", "a row"])
def test_a_huge_number_elsewhere_excuses_no_violation(reuse, how):
    huge = {"bounds": ([0, 1e12 * (how == "a bound")], [100, 1e12])}
    rows = {"matrix": np.eye(2), "lower": [0, 1e12], "upper": [0, np.inf], "shift": [[1], [0]]}
    program = RobustProgram([10, 0], [[1]], [[0, 0]], 5, conditions=[50], **huge, **rows)
    layer = DispatchLayer(program, reuse_bases=reuse)
    assert layer([0], [50]) == 500
    for load in (101, 100.001):
        with pytest.raises(InfeasibleError):
            layer([0], [load])


def test_a_huge_price_elsewhere_hides_no_small_one():
    offers = [10.05, 10, 10.02, 1e12]
    program = RobustProgram(
        offers, [[1]], [[-1, -1, -1, -1]], 0, bounds=(0, 100), shortage_cost=1e13
    )
    layer = DispatchLayer(program)
    assert layer([[250], [50], [150]]).tolist() == approx([2504.5, 500, 1501])
    assert layer([301]).item() == pytest.approx(1e12 + 3007, abs=1)


def test_prices_broadcast_match_by_name_and_are_checked():
    offers = pd.Series({"cheap": 10, "dear": 20})
    layer = DispatchLayer(two_units(cost=[0, 0, 1, 2], prices=offers, price_matrix=np.eye(4, 2)))
    assert layer([10]).item() == approx(1420)
    hours = pd.DataFrame({"dear": [20, 5], "cheap": 10})
    assert layer([10], prices=hours).tolist() == approx([1420, 700 + 250 + 10])
    assert layer.solve([10], prices=hours).dispatch.dear.tolist() == approx([20, 50])
    prices = torch.tensor([10.0, 5], requires_grad=True)
    cost = layer(torch.zeros(3, 1), prices=prices)
    assert cost.dtype == torch.float32
    assert torch.autograd.grad(cost.sum(), prices)[0].tolist() == [3 * 70, 3 * 50]
    for given, complaint in (
        ([1], r"prices have shape \(1,\), but the program has 2"),
        ([[1, 2], [3, np.nan]], r"Price 'dear' is nan in sample \[1\]"),
        (np.ones((3, 2)), r"prices of shape \(3, 2\) .* do not broadcast"),
    ):
        with pytest.raises(InputError, match=complaint):
            layer([[1], [2]], prices=given)


def test_a_price_that_leaves_no_optimum_names_its_sample():
    layer = DispatchLayer(RobustProgram([0], [[1]], [[-1]], 0, prices=[1], price_matrix=[[1]]))
    with pytest.raises(InputError, match=r"Sample 2 of 3.*unbounded"):
        layer([4], prices=[[1], [0], [-1]])
    assert layer([4], prices=[3]) == 12


def test_integers_that_cannot_be_found_are_named_and_their_search_ends():
    odd = {"matrix": [[2, -2]], "lower": 1, "upper": 1, "integer": True, "row_names": ["odd"]}
    program = RobustProgram([1, 1], [[1]], [[-1, 0]], 0, **odd, variable_names=["vans", "cars"])
    with pytest.raises(
        InfeasibleError, match=r"whole numbers.*'odd' is .* by 1\..*'(vans|cars)' at"
    ):
        DispatchLayer(program)([0])


def test_a_robust_row_is_hard_at_zero_margin():
    layer = DispatchLayer(RobustProgram([1], [[1]], [[1]], 4, bounds=(6, 9)))
    with pytest.raises(InfeasibleError, match="'direction_0' is over by 2"):
        layer([5])


def test_only_the_full_program_counts_as_unbounded():
    held_by_a_lazy_row = RobustProgram([-1], [[1]], [[1]], 4, robust_lazy=True)
    assert DispatchLayer(held_by_a_lazy_row)([1]).item() == approx(-3)
    with pytest.raises(InputError, match="unbounded"):
        DispatchLayer(RobustProgram([-1], [[1]], [[-1]], 4))([1])


def test_lazy_rows_that_never_bind_stay_out_of_the_solver():
    limits = np.arange(10.0, 5010)
    program = RobustProgram(
        [-1], np.ones((5000, 1)), np.ones((5000, 1)), limits, bounds=(0, 1e4), robust_lazy=True
    )
    margins = np.random.default_rng(0).uniform(0, 5, (50, 5000))
    layer = DispatchLayer(program)
    np.testing.assert_allclose(layer(margins), -(limits - margins).min(axis=1))
    assert layer._joined._usual[0].solver._highs._highs.getNumRow() <= highs.FIRST_ROWS


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_used_layer_can_be_copied(layer, clone):
    margins = torch.linspace(0, 50, 50, dtype=torch.float64)[:, None]
    layer(margins)
    twin = clone(layer)
    assert twin.served == (0, 0) and sum(layer.served) == 50
    torch.testing.assert_close(twin(margins), by_hand(margins[:, 0]))
    assert (twin.served.bases > 0) == (layer.served.bases > 0)


def test_directions_stay_float64_and_out_of_checkpoints(layer):
    assert layer.float().directions.dtype == torch.float64
    assert layer.directions.tolist() == [[1, -1]] and not layer.state_dict()


def test_threads_can_share_a_layer(layer):
    batches = np.random.default_rng(0).uniform(0, 50, (8, 30, 1))
    with ThreadPoolExecutor(4) as pool:
        costs = torch.stack(list(pool.map(layer, batches)))
    np.testing.assert_allclose(costs, by_hand(batches[..., 0]))


# Wrong answers for a margin of 10, each of which HiGHS could call optimal.
FAULTS = {
    "broke a constraint": lambda z, y: (z - [0, 0, 0, 5, 0, 0, 0], y),
    "left a gap": lambda z, y: (z + np.array([-5, 5, 0, 0, 0, 0, 0]), y),
    "duals were infeasible": lambda z, y: (z, y * [1, 1, 1, -1]),
    "by nan": lambda z, y: (z * np.nan, y),
}


@pytest.mark.parametrize("fault", [*FAULTS, "no status"])
def test_a_bad_warm_answer_is_retried_cold(monkeypatch, fault):
    layer = DispatchLayer(two_units(), reuse_bases=False)
    layer([20])
    warm = layer._joined._usual[0].solver._highs._highs
    read, run = highs.WarmSolver._read, highs.WarmSolver._run

    def bad_read(self):
        return FAULTS[fault](*read(self)) if self._highs is warm else read(self)

    def bad_run(self):
        return highspy.HighsModelStatus.kUnknown if self._highs is warm else run(self)

    patch = ("_run", bad_run) if fault == "no status" else ("_read", bad_read)
    monkeypatch.setattr(highs.WarmSolver, *patch)
    solution = layer.solve([10])
    assert (solution.cost, solution.reserve_price["north"]) == approx((1420, 2))
    assert layer._joined._usual[0].solver._highs._highs is not warm


@pytest.mark.parametrize("fault", FAULTS)
def test_an_answer_that_is_bad_cold_too_is_an_error(monkeypatch, fault):
    read = highs.WarmSolver._read
    monkeypatch.setattr(highs.WarmSolver, "_read", lambda self: FAULTS[fault](*read(self)))
    with pytest.raises(SolverError, match=fault):
        DispatchLayer(two_units())([10])


SHARING = """
import multiprocessing, sys, warnings, highspy
from scipy.optimize import linprog
from reserve_learning.errors import InfeasibleError
from reserve_learning.layer.layer import DispatchLayer, RobustProgram

layer = DispatchLayer(RobustProgram([3], [[1]], [[-1]], 0), reuse_bases=False)

def theirs(threads):
    other = highspy.Highs()
    other.setOptionValue("output_flag", False)
    other.setOptionValue("threads", threads)
    other.addVar(0, 1)
    assert other.run() == highspy.HighsStatus.kOk

def ours(margin):
    assert abs(layer([margin]) - 3 * margin) < 1e-9

def in_turn():
    ours(1), theirs(2), ours(2), theirs(2), ours(3)

def forked(work):
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start(), child.join(60)
    assert child.exitcode == 0

ours(4), forked(in_turn), in_turn(), forked(lambda: ours(5))
try:
    DispatchLayer(RobustProgram([1], [[1]], [[1]], 4, bounds=(6, 9)))([5])
except InfeasibleError:
    warnings.simplefilter("ignore")
    print(linprog([1], options={"threads": 3}).success)
print({"lightning", "hydra", "pandapower", "matplotlib"} & set(sys.modules))
"""


def test_the_layer_imports_little_and_shares_highs_with_other_code_in_either_order():
    done = subprocess.run([sys.executable, "-c", SHARING], capture_output=True, text=True)
    assert done.stdout.split() == ["True", "set()"], done.stderr


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_autocast_and_short_floats_round_neither_the_conditions_nor_the_cost(dtype):
    margins = torch.tensor([45.0], dtype=dtype, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        cost = DispatchLayer(two_units())(margins, torch.tensor([120.125, 50]))
    cost.backward()
    assert cost.dtype == torch.float32 and cost == 16_460 + 1018 / 8
    assert margins.grad.dtype == dtype and margins.grad == 1000
