"""A block's derivatives against finite differences, and under PyTorch's transforms."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.func import grad, jacfwd, jacrev, vmap
from torch.testing import assert_close

import reserve_learning as rl

# PyTorch's own modules use parts of it that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")


def assert_slopes(function, inputs, **options):
    inputs = [each.requires_grad_() for each in inputs]
    assert gradcheck(function, inputs, eps=1e-4, atol=1e-4, rtol=1e-4, **options)


@pytest.mark.parametrize("step", ["1h", "15min"])
def test_the_duals_are_the_slopes_of_the_cost(day_system, build, days, step):
    layer = rl.DispatchLayer(build(day_system, hourly=True, horizon=3, step=step))
    assert_slopes(layer, days(layer.program))


@pytest.mark.parametrize("commitment", ["relaxed", "integer"])
def test_so_are_those_of_large_and_integer_blocks(day_system, build, days, as_large, commitment):
    as_large()
    program = build(day_system, hourly=True, horizon=3, commitment=commitment, mip_gap=0)
    assert_slopes(rl.DispatchLayer(program), days(program, 2), fast_mode=True)


def test_the_prices_of_a_solution_are_those_of_its_intervals(day_system, days):
    layer = rl.DispatchLayer(rl.zonal_program(day_system, hourly=True, horizon=4, step="15min"))
    inputs = [each.requires_grad_() for each in days(layer.program)]
    by_margin, by_condition = torch.autograd.grad(layer(*inputs), inputs)
    solution = layer.solve(*inputs)
    assert_close(torch.tensor(solution.margin_price.to_numpy()), 4 * by_margin)
    assert_close(torch.tensor(solution.energy_price.to_numpy()), 4 * by_condition[:, :2])


@pytest.mark.parametrize("kind", ["small", "large", "integer"])
def test_the_variables_have_the_slopes_of_finite_differences(one_zone, as_large, kind):
    """Every price differs and the battery is emptied, so that the optimum is unique."""
    if kind == "large":
        as_large()
    units = {
        "slow": {"energy_cost": 10, "reserve_cost": 1, "ramp_mw_per_h": 20},
        "gas": {"energy_cost": 31, "reserve_cost": 2.3, "p_min_mw": 10, "p_max_mw": 70}
        | {"start_cost": 170, "no_load_cost": 110},
        "fast": {"energy_cost": 83, "reserve_cost": 7},
    }
    battery = {"power_mw": 15, "energy_mwh": 9, "efficiency": 0.81, "reserve_cost": 0.4}
    commitment = "integer" if kind == "integer" else "relaxed"
    layer = one_zone(units, battery, horizon=3, commitment=commitment, mip_gap=0)
    margins = torch.tensor([[13.0], [17], [23]], dtype=torch.float64)
    load = torch.tensor([[41.0], [103], [167]], dtype=torch.float64)
    assert_slopes(layer.variables, (margins, load), fast_mode=kind == "integer")


@pytest.fixture
def layer(day_system):
    return rl.DispatchLayer(rl.zonal_program(day_system, hourly=True, horizon=3))


def test_torch_func_agrees_with_autograd(layer, days):
    margins, conditions = days(layer.program, 4)
    expected = torch.autograd.grad(layer(margins.requires_grad_(), conditions).sum(), margins)[0]
    margins = margins.detach()
    assert_close(vmap(layer)(margins, conditions), layer(margins, conditions))
    assert_close(vmap(grad(layer))(margins, conditions), expected)
    assert_close(jacfwd(layer)(margins[0], conditions[0]), expected[0])

    def mean_cost(margins):
        return (layer.variables(margins, conditions[0]) @ torch.tensor(layer.program.cost)).mean()

    assert layer.solve(margins[0], conditions[0]).shortfall_mw == 0
    for jacobian in (jacrev, jacfwd):
        assert_close(jacobian(mean_cost)(margins[0]), expected[0])


@pytest.mark.parametrize("kind", ["small", "large", "integer"])
def test_each_interval_has_its_own_prices(day_system, days, priced, as_large, kind):
    if kind == "large":
        as_large()
    commitment = "integer" if kind == "integer" else "relaxed"
    plain = rl.network_program(day_system, hourly=True, horizon=3, commitment=commitment, mip_gap=0)
    layer, inputs = rl.DispatchLayer(program := priced(plain)), days(plain, 2)
    prices = (
        9
        * torch.rand(2, 3, len(program.prices), generator=torch.Generator().manual_seed(0)).double()
    )
    assert_slopes(layer, (*inputs, prices), fast_mode=True)
    first = layer.solve(*inputs, prices)
    assert_close(torch.tensor(first.cost), layer(*inputs, prices))

    plain.cost = plain.cost + program.price_matrix @ prices[0, 0].numpy(force=True)
    found, expected = (
        each.solve(*inputs, *more, start=first).cost
        for each, more in ((layer, [prices[0, 0]]), (rl.DispatchLayer(plain), []))
    )
    assert_close(found, expected)
    assert_close(layer(*inputs), layer(*inputs, program.prices))


def test_a_horizon_with_prices_compiles_to_one_graph(layer, days, priced):
    layer = rl.DispatchLayer(priced(layer.program))
    weights = torch.tensor(layer.program.cost)

    def total(*inputs):
        return (
            layer(*inputs) + layer(*inputs[:2]) + (layer.variables(*inputs) @ weights).sum()
        ).sum()

    prices = torch.linspace(0, 5, len(layer.program.prices), dtype=torch.float64)
    inputs = [each.requires_grad_() for each in (*days(layer.program, 2), prices)]
    totals = torch.compile(total, fullgraph=True, backend="aot_eager")(*inputs), total(*inputs)
    assert_close(*totals)
    assert_close(*(torch.autograd.grad(each, inputs) for each in totals))
