"""The layer under autograd, torch.func and torch.compile, against closed forms."""

import gc

import numpy as np
import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from reserve_learning.dispatch.presets import network_program
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram

# PyTorch's own modules use parts of it that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

MARGINS = torch.tensor([[0.5, 3.0], [2.5, 0.25], [1.5, 1.75]], dtype=torch.float64)
STOCK = torch.tensor([[1.0], [2.0], [1.625]], dtype=torch.float64)


def two_markets(**more):
    """Each of two margins is bought at 1 up to the stock, and at 3 beyond it."""
    return DispatchLayer(
        RobustProgram(
            [1, 1, 3, 3],
            np.eye(2),
            -np.tile(np.eye(2), 2),
            0,
            matrix=np.eye(2, 4),
            upper=0,
            conditions=[1.0],
            shift=[[1], [1]],
            **more,
        )
    )


def variables(margins, stock):
    return torch.cat([torch.minimum(margins, stock), (margins - stock).relu()], -1)


def cost(margins, stock):
    return (margins + 2 * (margins - stock).relu()).sum(-1)


def at_prices():
    """Those pairs, where the second source gets cheaper as the stock grows."""
    layer = two_markets(prices=[0.0], price_matrix=[[0], [0], [-1.1], [-1.1]])

    def chosen(margins, stock):
        return variables(margins, stock * (1.1 * stock < 2))

    def paid(margins, stock):
        x = chosen(margins, stock)
        return (x[..., :2] + (3 - 1.1 * stock) * x[..., 2:]).sum(-1)

    return (
        (lambda margins, stock: layer(margins, stock, stock), paid),
        (lambda margins, stock: layer.variables(margins, stock, stock), chosen),
    )


def loss(function):
    return lambda margins, stock: function(margins**2, stock).square().sum()


@pytest.fixture(params=["cost", "variables", "priced cost", "priced variables"])
def pair(request):
    """One of the layer's functions, and its closed form."""
    if request.param.startswith("priced"):
        return at_prices()[request.param == "priced variables"]
    layer = two_markets()
    return (layer, cost) if request.param == "cost" else (layer.variables, variables)


TRANSFORMS = {
    "grad": lambda f: grad(loss(f), (0, 1)),
    "vmap": vmap,
    "vmap of one argument": lambda f: vmap(lambda *both: f(both[0], both[1][0]), (1, None)),
    "vmap of grad": lambda f: vmap(grad(loss(f), (0, 1))),
    "grad of vmap": lambda f: grad(loss(vmap(f)), (0, 1)),
    "jacrev": lambda f: jacrev(f, (0, 1)),
    "jacfwd": lambda f: jacfwd(f, (0, 1)),
    "hessian": lambda f: hessian(loss(f)),
    "double backward": lambda f: lambda *both: torch.autograd.functional.hessian(loss(f), both),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(pair, name):
    margins = MARGINS.T if name == "vmap of one argument" else MARGINS
    torch.testing.assert_close(*(TRANSFORMS[name](each)(margins, STOCK) for each in pair))


def test_one_compiled_graph_serves_any_layer_of_its_size():
    def both(cost, variables, margins, stock):
        return loss(cost)(margins, stock) + loss(variables)(margins, stock[0])

    compiled = torch.compile(both, fullgraph=True, backend="aot_eager")
    # PyTorch 2.6 gives the same answers, but compiles again for each layer.
    last = "fail_on_recompile" if torch.__version__ >= "2.13" else "default"
    for rows, stance in ((3, "default"), (2, "default"), (3, last)):
        layer = two_markets()
        inputs = [each[:rows].clone().requires_grad_() for each in (MARGINS, STOCK)]
        with torch.compiler.set_stance(stance):
            totals = compiled(layer, layer.variables, *inputs), both(cost, variables, *inputs)
        torch.testing.assert_close(*totals)
        torch.testing.assert_close(*(torch.autograd.grad(each, inputs) for each in totals))
        assert sum(layer.served) == 2 * rows


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_variables_keep_the_batch_shape_and_dtype_and_outlive_their_layer(shape):
    margins = torch.full((*shape, 2), 1.5, requires_grad=True)
    x = two_markets().variables(margins)
    gc.collect()
    torch.testing.assert_close(x, variables(margins, torch.ones(1)))
    (x @ torch.tensor([1.0, 2, 3, 4])).sum().backward()
    torch.testing.assert_close(margins.grad, torch.tensor([3.0, 4]).expand(*shape, 2))


def test_two_layers_chain():
    first, second = two_markets(), two_markets()

    def chained(cost, variables):
        return grad(lambda margins: cost(variables(margins, STOCK)[:, 2:] + 0.25, STOCK / 2).sum())

    found = chained(second, first.variables)(MARGINS)
    torch.testing.assert_close(found, chained(cost, variables)(MARGINS))
    assert set(found.round(decimals=6).flatten().tolist()) == {0, 1, 3}


@pytest.mark.parametrize("outages", [False, True])
def test_the_dispatch_on_a_network_matches_finite_differences(small_system, outages):
    security = {"outages": True, "emergency_factor": 1.5} if outages else {}
    program = network_program(small_system, hourly=True, **security)
    layer, rng = DispatchLayer(program), np.random.default_rng(0)
    margins = torch.tensor(rng.uniform(5, 120, (30, len(program.directions))))
    forecasts = torch.tensor([400.0, 500, 100] * rng.uniform(0.7, 1.1, (30, 3)))
    readout = torch.tensor(program.tables["dispatch"].matrix.toarray())

    def dispatch(*inputs):
        return layer.variables(*inputs) @ readout.T

    inputs = (margins, forecasts)
    steps = [torch.tensor(rng.normal(size=each.shape)) for each in inputs]
    ahead, behind = (
        dispatch(margins + size * steps[0], forecasts + size * steps[1]) for size in (1e-4, -1e-4)
    )
    slope = torch.autograd.functional.jvp(dispatch, inputs, tuple(steps))[1]
    torch.testing.assert_close(slope, (ahead - behind) / 2e-4, atol=1e-6, rtol=0)
    assert slope.abs().mean() > 0.1
