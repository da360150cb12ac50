"""The layer against an LP that is written out again here and solved cold by SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from reserve_learning.layer import bases, batch, highs
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import Readout, RobustProgram
from reserve_learning.layer.standard import Vertices

KINDS = ["random", "degenerate", "short", "signed"]


def draw(kind, seed, samples=40):
    """Return the arguments of a program, and margins and conditions at which it is feasible.

    Degenerate programs have small integers everywhere, and a repeated row and column. Short ones
    have margins far above what can be held, and a shortage cost below some rows' prices. Signed
    ones are short, and have negative margins too.
    """
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n, m, r, q, k = rng.integers([5, 2, 6, 2, 1], [12, 6, 14, 5, 3])
    whole = np.round if kind == "degenerate" else np.asarray

    def entries(*shape):
        return whole(rng.normal(size=shape) * (rng.random(shape) < 0.7))

    cost, robust, matrix = whole(3 * rng.normal(size=n)), entries(r, n), entries(q, n)
    if kind == "degenerate":
        robust[1], matrix[:, 1], cost[1] = robust[0], matrix[:, 0], cost[0]
        robust[:, 1] = robust[:, 0]
    inside, nominal = whole(rng.uniform(2, 8, n)), whole(rng.uniform(1, 3, k))
    # Moving the conditions by one moves the feasible point `inside` along a column of `drift`.
    drift = np.sign(entries(n, k))
    rest = inside - drift @ nominal
    below, above = whole(rng.uniform(0, 3, (2, q)))
    below[0] = above[0] = 0
    above[1] = np.inf
    spec = {
        "cost": cost,
        "directions": rng.normal(size=(m, 3)),
        "robust_matrix": robust,
        "robust_bound": robust @ rest + whole(rng.uniform(0, 4, r)),
        "robust_direction": rng.integers(m, size=r),
        "robust_shift": robust @ drift,
        "matrix": matrix,
        "lower": matrix @ rest - below,
        "upper": matrix @ rest + above,
        "shift": matrix @ drift,
        "conditions": nominal,
        "bounds": (np.zeros(n), np.full(n, 10.0)),
        "constant": 500.0,
        "shortage_cost": 2.0 if kind in ("short", "signed") else 1000.0,
    }
    margins = rng.uniform(0, 30 if kind == "short" else 3, (samples, m))
    margins = whole(margins * (rng.random((samples, m)) < 0.9) - (kind == "signed"))
    return spec, margins, nominal + whole(rng.uniform(-1, 1, (samples, k)))


def make_layer(spec, lazy=False, **options):
    rows, robust = len(spec["lower"]), len(spec["robust_bound"])
    masks = {"lazy": np.arange(rows) % 2 == 1, "robust_lazy": np.arange(robust) % 4 > 0}
    tables = {
        "row": Readout(range(rows), "row_prices", np.eye(rows)),
        "robust": Readout(range(robust), "robust_prices", np.eye(robust)),
    }
    return DispatchLayer(RobustProgram(**spec, **(masks if lazy else {}), tables=tables), **options)


def with_free_variables(spec):
    """The same program, with its bounds as rows."""
    n = len(spec["cost"])
    return spec | {
        "matrix": np.vstack([spec["matrix"], np.eye(n)]),
        "shift": np.vstack([spec["shift"], np.zeros((n, len(spec["conditions"])))]),
        "lower": np.append(spec["lower"], np.zeros(n)),
        "upper": np.append(spec["upper"], np.full(n, 10)),
        "bounds": (None, None),
    }


def draw_priced(kind, seed, samples):
    """With prices too. Degenerate ones are small integers, and tie for the repeated column."""
    spec, margins, conditions = draw(kind, seed, samples)
    rng, n = np.random.default_rng(seed), len(spec["cost"])
    matrix, prices = (
        rng.normal(size=(n, 4)) * (rng.random((n, 4)) < 0.6),
        rng.normal(0, 3, (samples, 4)),
    )
    if kind == "degenerate":
        matrix, prices = matrix.round()[[0, 0, *range(2, n)]], (prices / 3).round()
        spec["cost"] = spec["cost"] * (seed % 2)  # so that in some samples nothing costs anything
    return spec | {"prices": prices[-1], "price_matrix": matrix}, margins, conditions, prices


def cold_cost(spec, margins, conditions, whole=None):
    """The LP over (x, shortfall), as RobustProgram's docstring states it."""
    keeps = np.eye(len(margins))[spec["robust_direction"]]
    ordinary = np.hstack([spec["matrix"], np.zeros((len(spec["matrix"]), len(margins)))])
    moved = spec["shift"] @ conditions
    sides = np.vstack([np.hstack([spec["robust_matrix"], -keeps]), ordinary, -ordinary])
    room = spec["robust_bound"] + spec["robust_shift"] @ conditions - keeps @ margins
    limits = np.concatenate([room, spec["upper"] + moved, -spec["lower"] - moved])
    result = linprog(
        np.concatenate([spec["cost"], np.full(len(margins), spec["shortage_cost"])]),
        sides[np.isfinite(limits)],
        limits[np.isfinite(limits)],
        bounds=[*zip(*spec["bounds"], strict=True), *((0, max(each, 0)) for each in margins)],
        integrality=None if whole is None else np.append(whole, 0 * margins),
        options={"mip_rel_gap": 0},
    )
    assert result.success
    return result.fun + spec["constant"]


def cost_and_gradient(layer, margins, conditions):
    inputs = [torch.tensor(each, requires_grad=True) for each in (margins, conditions)]
    cost = layer(*inputs)
    return cost.detach().numpy(), torch.cat(torch.autograd.grad(cost.sum(), inputs), -1).numpy()


def assert_same_slopes(spec, margins, conditions, found, expected, step=1e-2):
    """At a kink two right gradients may differ, so there each slope must support the true cost."""
    points, m = np.hstack([margins, conditions]), margins.shape[1]
    for at, j in np.argwhere(~np.isclose(found, expected, rtol=1e-7, atol=1e-8)):
        here = cold_cost(spec, margins[at], conditions[at])
        for move in (step, -step if j >= m else -min(step, points[at, j])):
            moved = points[at] + move * np.eye(points.shape[1])[j]
            assert here + move * found[at, j] <= cold_cost(spec, *np.split(moved, [m])) + 1e-10


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", KINDS)
def test_cost_is_exact_and_gradient_is_a_subgradient(kind, seed):
    spec, margins, conditions = draw(kind, seed)
    expected = np.array([cold_cost(spec, *each) for each in zip(margins, conditions, strict=True)])
    points = np.hstack([margins, conditions])
    for lazy in (False, True):
        for reuse in (False, True):
            layer = make_layer(spec, lazy, reuse_bases=reuse)
            for _ in range(1 + reuse):
                cost, gradient = cost_and_gradient(layer, margins, conditions)
                np.testing.assert_allclose(cost, expected, rtol=1e-9)
                # Each sample's plane lies under every sample's true cost. The cost is convex
                # between any two samples whose negative margins are the same ones.
                steps = points[None] - points[:, None]
                planes = cost[:, None] + np.einsum("ip,ijp->ij", gradient, steps)
                convex = ((margins[None] < 0) == (margins[:, None] < 0)).all(axis=-1)
                assert (planes <= expected + 1e-7)[convex].all()
            assert (layer.served.bases > 0) == reuse


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["random", "degenerate", "short"])
def test_samples_seen_before_need_no_solver(kind, seed):
    spec, margins, conditions = draw(kind, seed)
    layer = make_layer(spec, lazy=True)
    for _ in range(2):
        layer(margins, conditions)
    solves, rows = layer.served.highs, len(layer._joined._usual[0].solver._highs.working.rows)
    layer(margins, conditions)
    # Where the optimum is not unique, another path may end at one that breaks a waiting row.
    entered = len(layer._joined._usual[0].solver._highs.working.rows) - rows
    assert layer.served.highs - solves <= entered


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_solutions_are_feasible_and_their_prices_complementary(kind, seed, lazy):
    spec, margins, conditions = draw(kind, seed, samples=150)
    layer = make_layer(spec, lazy)
    solution = layer.solve(margins, conditions)
    assert min(layer.served) > 0
    x, shortfall = solution.variables.to_numpy(), solution.shortfall.to_numpy()
    mu, y = solution.robust.to_numpy(), solution.row.to_numpy()

    paid = x @ spec["cost"] + spec["constant"] + spec["shortage_cost"] * shortfall.sum(axis=1)
    np.testing.assert_allclose(solution.cost, paid, rtol=1e-10)
    np.testing.assert_allclose(solution.shortfall_mw, shortfall.sum(axis=1))
    assert (shortfall >= 0).all() and (shortfall <= margins.clip(0) + 1e-8).all()
    assert (x >= -1e-8).all() and (x <= 10 + 1e-8).all()

    slack = spec["robust_bound"] + conditions @ spec["robust_shift"].T - x @ spec["robust_matrix"].T
    slack -= (margins - shortfall)[:, spec["robust_direction"]]
    assert (slack >= -1e-8).all() and (mu >= 0).all() and (mu * slack < 1e-6).all()
    activity = x @ spec["matrix"].T - conditions @ spec["shift"].T
    over, under = spec["upper"] - activity, activity - spec["lower"]
    assert (over >= -1e-8).all() and (under >= -1e-8).all()
    assert (under[y > 1e-7] < 1e-8).all() and (over[y < -1e-7] < 1e-8).all()
    reduced = spec["cost"] - y @ spec["matrix"] + mu @ spec["robust_matrix"]
    assert (x[reduced > 1e-7] < 1e-8).all() and (x[reduced < -1e-7] > 10 - 1e-8).all()

    summed = mu @ np.eye(margins.shape[1])[spec["robust_direction"]]
    capped = np.where(margins < 0, summed, summed.clip(max=spec["shortage_cost"]))
    np.testing.assert_allclose(solution.margin_price, capped, atol=1e-7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("kind", ["random", "short", "signed"])
def test_gradcheck(kind, reuse):
    spec, margins, conditions = draw(kind, 1, samples=4)
    inputs = [torch.tensor(each, requires_grad=True) for each in (margins + 0.01, conditions)]
    layer = make_layer(spec, lazy=True, reuse_bases=reuse)
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-5, atol=1e-5, check_forward_ad=True)


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e6])
def test_units_change_neither_the_cost_nor_the_reuse(unit):
    spec, margins, conditions = draw("random", 2, samples=300)
    plain = make_layer(spec)
    expected = plain(margins, conditions)
    amounts = {name: spec[name] * unit for name in ("robust_bound", "lower", "upper", "conditions")}
    prices = {name: spec[name] / unit for name in ("cost", "shortage_cost")}
    layer = make_layer(spec | amounts | prices | {"bounds": (0, 10 * unit)})
    np.testing.assert_allclose(layer(margins * unit, conditions * unit), expected, rtol=1e-9)
    assert layer.served.highs <= 2 * plain.served.highs


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (bases, "MOST_BASES", 2),
        (bases, "MOST_ENTRIES", 160),
        (bases, "MOST_ENTRIES", 10),
        (bases, "MOST_PIVOTS", 0),
        (bases, "MOST_PIVOTS", 1),
        (batch, "CHUNK", 1),
        (batch, "PIVOTS_PER_BASIS", 0),
    ],
)
def test_at_its_limits_the_cache_stays_bounded_and_exact(monkeypatch, module, limit, value):
    spec, margins, conditions = draw("short", 0, samples=400)
    expected = cost_and_gradient(make_layer(spec, reuse_bases=False), margins, conditions)
    monkeypatch.setattr(module, limit, value)
    layer = make_layer(spec, lazy=True)
    for part in np.split(np.arange(400), 20):
        cost, gradient = cost_and_gradient(layer, margins[part], conditions[part])
        np.testing.assert_allclose(cost, expected[0][part], rtol=1e-9)
        assert_same_slopes(spec, margins[part], conditions[part], gradient, expected[1][part])
        if known := layer._joined._usual[0].solver._known:
            assert len(known) <= bases.MOST_BASES
            assert len(known._bases.factor) <= bases.MOST_ENTRIES
    assert (layer.served.bases > 0) == (bases.MOST_ENTRIES > 10)


@pytest.mark.parametrize("factor", [1.001, np.nan])
@pytest.mark.parametrize("field", ["values", "reduced"])
def test_a_wrong_candidate_is_never_served(monkeypatch, field, factor):
    spec, margins, conditions = draw("random", 0)
    expected = cost_and_gradient(make_layer(spec, reuse_bases=False), margins, conditions)
    pivot, spoilt = bases.pivot, []

    def spoiled(*arguments):
        pivot(*arguments)
        getattr(Vertices(*arguments[-2]), field)[1::2] *= factor
        spoilt.extend(arguments[-1][1::2])

    monkeypatch.setattr(bases, "pivot", spoiled)
    layer = make_layer(spec)
    cost, gradient = cost_and_gradient(layer, margins, conditions)
    np.testing.assert_allclose(cost, expected[0], rtol=1e-9)
    assert_same_slopes(spec, margins, conditions, gradient, expected[1])
    assert layer.served.highs > len(spoilt) > 0 and layer.served.bases > 0


@pytest.mark.parametrize("kind", ["degenerate", "signed"])
def test_answers_do_not_depend_on_the_number_of_threads(monkeypatch, kind):
    spec, margins, conditions = draw(kind, 2, samples=1500)
    monkeypatch.setattr(batch, "CHUNK", 1)
    found, solve = [], bases.KnownBases.solve
    for threads in (1, 3):
        used = set()
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        monkeypatch.setattr(
            bases.KnownBases, "solve", lambda *args, used=used: used.add(args[-1]) or solve(*args)
        )
        solution = make_layer(spec, lazy=True).solve(margins, conditions)
        found.append(np.column_stack([solution.cost, solution.variables, solution.robust]))
        assert len(used) == threads
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["random", "short", "signed"])
def test_gradcheck_of_the_variables(kind, seed, reuse):
    spec, margins, conditions = draw(kind, seed, samples=3)
    inputs = [torch.tensor(each, requires_grad=True) for each in (margins + 0.01, conditions)]
    layer = make_layer(spec, lazy=True, reuse_bases=reuse)
    x = layer.variables(*inputs).detach()
    np.testing.assert_allclose(x, layer.solve(*inputs).variables, atol=1e-9)
    assert torch.autograd.gradcheck(layer.variables, inputs, eps=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_highs_is_needed_only_to_start_and_to_take_in_lazy_rows(monkeypatch, kind, seed):
    """A fault in the pivots costs no exactness, so only the count of solves can show it."""
    spec, margins, conditions = draw(kind, seed, samples=200)
    layer = make_layer(with_free_variables(spec))
    expected = layer(margins, conditions)
    assert layer.served.highs == 1

    monkeypatch.setattr(batch, "LONGEST_PAUSE", 0)
    entered, solve = [], highs.WarmSolver.solve

    def watched(solver, sample):
        before, optimum = solver.working, solve(solver, sample)
        entered.append(solver.working is not before)
        return optimum

    monkeypatch.setattr(highs.WarmSolver, "solve", watched)
    np.testing.assert_allclose(make_layer(spec, True)(margins, conditions), expected, rtol=1e-9)
    assert all(entered[1:])


@pytest.mark.parametrize("shape", ["bounded", "free", "lazy"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_at_its_own_prices_each_sample_costs_what_highs_finds(kind, seed, shape):
    spec, *inputs = draw_priced(kind, seed, samples=60)
    layer = make_layer(with_free_variables(spec) if shape == "free" else spec, shape == "lazy")
    margins, conditions, prices = inputs
    given = torch.tensor(prices, requires_grad=True)
    cost = layer(margins, conditions, given)
    assert layer.served.highs == 1 or shape == "lazy"
    np.testing.assert_allclose(cost.detach(), make_layer(spec, reuse_bases=False)(*inputs), 1e-9)
    slopes = torch.autograd.grad(cost.sum(), given)[0].numpy()
    for at in (20, 59):  # the cost is concave in the prices, so each plane lies above it
        own = spec | {"cost": spec["cost"] + spec["price_matrix"] @ prices[at]}
        assert cost[at].item() == pytest.approx(cold_cost(own, margins[at], conditions[at]), 1e-9)
        others = layer(margins[at], conditions[at], prices).numpy()
        assert (others <= cost[at].item() + (prices - prices[at]) @ slopes[at] + 1e-7).all()
    np.testing.assert_allclose(layer(margins, conditions), layer(*inputs[:2], prices[-1]), 1e-9)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("kind", ["random", "short", "signed"])
def test_gradcheck_with_prices(kind):
    spec, margins, *others = draw_priced(kind, 1, samples=2)
    inputs = [torch.tensor(each, requires_grad=True) for each in (margins + 0.01, *others)]
    layer, close = make_layer(spec, lazy=True), {"eps": 1e-5, "atol": 1e-5, "fast_mode": True}
    assert torch.autograd.gradcheck(layer, inputs, check_forward_ad=True, **close)
    assert torch.autograd.gradgradcheck(layer, inputs, check_fwd_over_rev=True, **close)
    assert torch.autograd.gradcheck(layer.variables, inputs, **close)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_prices_may_be_of_any_size_whatever_the_nominal_ones(unit):
    spec, margins, conditions, prices = draw_priced("random", 0, samples=60)
    spec |= {"cost": 0 * spec["cost"], "constant": 0, "prices": np.zeros(4)}
    layer = make_layer(spec | {"shortage_cost": 1000 * unit})
    expected = make_layer(spec)(margins, conditions, prices)
    np.testing.assert_allclose(layer(margins, conditions, prices * unit) / unit, expected, 1e-7)
    assert layer.served.highs == 1


def test_a_vertex_that_is_best_at_other_prices_is_never_served(monkeypatch):
    spec, *inputs = draw_priced("random", 0, samples=40)
    pivot = bases.pivot_at_prices

    def stale(program, pricing, known, work, samples, *out):
        samples = samples.copy()
        samples[:, -4:] = spec["prices"]
        pivot(program, pricing, known, work, samples, *out)

    monkeypatch.setattr(bases, "pivot_at_prices", stale)
    expected = make_layer(spec, reuse_bases=False)(*inputs)
    np.testing.assert_allclose(make_layer(spec)(*inputs), expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["random", "short"])
def test_integers_cost_what_scipy_finds_and_have_the_slopes_of_their_fixed_values(kind, seed):
    spec, *inputs = draw_priced(kind, seed, samples=2)
    spec["lower"], spec["upper"] = spec["lower"] - 2, spec["upper"] + 2
    whole = np.arange(len(spec["cost"])) % 2 == 0
    layer = make_layer(spec | {"integer": whole, "mip_gap": 0}, lazy=True)
    solution, given = layer.solve(*inputs), [torch.tensor(it, requires_grad=True) for it in inputs]
    slopes = torch.autograd.grad(layer(*given).sum(), given)
    for at, x in enumerate(solution.variables.to_numpy()):
        margins, conditions, prices = (each[at] for each in inputs)
        own = spec | {"cost": spec["cost"] + spec["price_matrix"] @ prices}
        assert solution.cost[at] == pytest.approx(cold_cost(own, margins, conditions, whole), 1e-6)
        fixed = make_layer(spec | {"bounds": (np.where(whole, x, 0), np.where(whole, x, 10))})
        expected = torch.autograd.grad(fixed(*(each[at] for each in given)), given)
        for found, slope, each in zip(slopes, expected, given, strict=True):
            torch.testing.assert_close((found * each)[at], (slope * each)[at])  # a zero is a kink
    assert (DispatchLayer(layer.program.relaxed())(*inputs).numpy() < solution.cost - 1e-6).all()


def separate_markets(count):
    """Each margin is bought at 1 up to one unit, and at 2 beyond: 2**count optimal bases."""
    cost, capacity = np.repeat([1, 2], count), np.repeat([1, np.inf], count)
    supply = -np.tile(np.eye(count), 2)
    return DispatchLayer(RobustProgram(cost, np.eye(count), supply, 0, bounds=(0, capacity)))


def test_pivots_serve_bases_that_highs_never_found():
    margins = np.random.default_rng(0).uniform(0, 2, (1500, 16))
    layer = separate_markets(16)
    np.testing.assert_allclose(layer(margins), (margins + (margins - 1).clip(0)).sum(axis=1))
    assert len(np.unique(margins > 1, axis=0)) > 1400 and layer.served.highs == 1


def test_a_change_of_regime_inside_a_batch_costs_few_solves():
    margins = np.linspace(0, 1.5, 3000)[:, None]
    layer = separate_markets(1)
    solution = layer.solve(margins)
    np.testing.assert_allclose(solution.margin_price[1:], 1 + (margins[1:] > 1))
    assert sum(layer.served) == 3000 and layer.served.highs == 1


def test_reuse_that_never_pays_is_seldom_tried_and_resumes_when_it_does(monkeypatch):
    monkeypatch.setattr(bases, "MOST_PIVOTS", 0)
    tries, solve = [], bases.KnownBases.solve
    monkeypatch.setattr(bases.KnownBases, "solve", lambda *args: tries.append(1) or solve(*args))
    margins = np.random.default_rng(0).uniform(0, 2, (600, 30))
    layer = separate_markets(30)
    for sample in margins:
        layer(sample)
    assert layer.served.bases == 0 and 0 < len(tries) < 20
    layer(np.tile(margins[0], (2000, 1)))
    assert layer.served.bases > 1500


def test_clear_makes_a_used_layer_answer_as_a_new_one_bit_for_bit():
    spec, margins, conditions = draw("degenerate", 3, samples=300)
    used = make_layer(spec, lazy=True)
    used(margins[::-1], conditions[::-1])
    used.clear()
    new = make_layer(spec, lazy=True)
    for part in np.split(np.arange(300), [1, 9, 100]):
        first, second = (cost_and_gradient(x, margins[part], conditions[part]) for x in (used, new))
        np.testing.assert_array_equal(first[0], second[0])
        np.testing.assert_array_equal(first[1], second[1])
    assert new.served.bases > 0
