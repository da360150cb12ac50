import numpy as np
import pytest
from scipy.optimize import brentq

import reserve_learning as rl
from reserve_learning.errors import InputError, ReserveWarning

LINE = [(1, 2, 0.1, 0)]


def true_cost(units, load):
    """The least cost of polynomial units on one bus: all run at the same marginal cost."""

    def output(price, low, high, cost):
        def excess(mw):
            return np.polyval(np.polyder(cost), mw) - price

        high = min(high, 1e6)
        return low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)

    price = brentq(lambda price: sum(output(price, *unit[1:]) for unit in units) - load, 0, 1e5)
    return sum(np.polyval(unit[3], output(price, *unit[1:])) for unit in units)


@pytest.mark.parametrize("p_max", [9999, 1e10, "Inf"])
def test_a_placeholder_limit_changes_neither_cost_nor_price(case_file, solve, p_max):
    system = rl.read_system(case_file({1: 0, 2: 100}, [(1, 0, p_max, [1, 1, 0])] * 40, LINE))
    solution = solve(system)
    assert solution.cost == pytest.approx(350, rel=1e-4)
    assert solution.nodal_price["2"] == pytest.approx(6)
    assert system.generators.reserve_cost.tolist() == pytest.approx([0.2 * 101] * 40)


@pytest.mark.parametrize("seed", range(6))
def test_any_fleet_is_within_half_a_percent_at_other_loads_and_behind_a_line(
    case_file, solve, seed
):
    rng = np.random.default_rng(seed)
    units = [
        (bus, 0, rng.choice([30, 500, 9999, np.inf]), 10 ** rng.uniform(-2, 1, 2 + degree) * mask)
        for bus in (1, 2)
        for degree, mask in [(1, [1, 1, 0]), (1, [1, 0, 0]), (2, [0.01, 1, 1, 0])] * 3
    ]
    system = rl.read_system(case_file({1: 0, 2: 100}, units, LINE))
    for load in (40, 100, 270):
        assert solve(system, 0, [load]).cost == pytest.approx(true_cost(units, load), rel=0.005)
    congested = rl.read_system(case_file({1: 0, 2: 100}, units, [(1, 2, 0.1, 2)]))
    expected = true_cost(units[:9], 2) + true_cost(units[9:], 98)
    assert solve(congested).cost == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("grid", "expected"),
    [
        ([50, 0], -15_500),  # the unit runs until 10 + mw / 20 reaches 50, at 800 MW
        ([50, 100], -15_400),
        ([[0, 0], [10, 500], [20, 1200]], -15_500),
        ([0.025, 50, 0], -7_698.75),  # the two meet at 405 MW
    ],
)
def test_a_unit_with_no_limits_imports_and_exports(case_file, solve, grid, expected):
    units = [(1, "-Inf", "Inf", grid), (2, 0, "Inf", [0.025, 10, 0])]
    system = rl.read_system(case_file({1: 0, 2: 10}, units, LINE))
    for build in (rl.network_program, rl.zonal_program):
        assert solve(system, build=build).cost == pytest.approx(expected, rel=1e-4)


def test_endless_trade_is_refused_unless_a_line_limits_it(case_file, solve):
    units = [(1, "-Inf", "Inf", [20, 0]), (2, "-Inf", "Inf", [50, 0])]
    system = rl.read_system(case_file({1: 0, 2: 10}, units, [(1, 2, 0.1, 100)]))
    assert solve(system).cost == pytest.approx(100 * 20 - 90 * 50)
    with pytest.raises(InputError, match=r"'gen 1' sells without limit at 20.*'gen 2' buys"):
        rl.zonal_program(system)
    with pytest.raises(InputError, match="no minimum"):
        rl.network_program(rl.read_system(case_file({1: 0, 2: 10}, units, LINE)))


@pytest.mark.parametrize("cost", [[-0.05, 30, 0], [[0, 0], [100, 3000], [200, 4000]]])
def test_a_cost_that_segments_cannot_follow_draws_a_warning(case_file, solve, cost):
    path = case_file({1: 0, 2: 100}, [(1, 0, 200, cost)], LINE)
    with pytest.warns(ReserveWarning, match="cannot follow the cost of 'gen 1'"):
        system = rl.read_system(path)
    assert solve(system).cost == pytest.approx(2000)
    assert any("not convex" in note for note in rl.read_system(path, segments=10).notes)
