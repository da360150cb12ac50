import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl

HOUR = np.array([143.0, 262.0, 71.0])  # load_w, load_e, wind
MARGINS = np.array([17.0, 41.0, 33.0, 95.0, 52.0])  # up for each, then down for the loads


def solve(program, *arguments):
    return rl.DispatchLayer(program).solve(*arguments)


def zones_of(system, limit):
    return replace(system, network=None, zones=system.zones.assign(transfer_limit_mw=[None, limit]))


def test_reserve_behind_a_full_line_is_passed_over(ring):
    plain = solve(rl.requirement_program(ring()), [30.0])
    assert list(plain.reserves) == pytest.approx([30, 0, 0])
    assert plain.cost == pytest.approx(150 * 10 + 50 * 30 + 30 * 1)

    proven = solve(rl.deliverable_program(ring()), [30.0])
    assert list(proven.dispatch) == pytest.approx([150, 0, 50])
    assert list(proven.reserves) == pytest.approx([0, 0, 30])
    assert proven.cost == pytest.approx(150 * 10 + 50 * 30 + 30 * 5)
    assert list(proven.nodal_price) == pytest.approx([10, 20, 30])
    assert proven.nodal_reserve_price["a"] <= 1 + 1e-9  # so a's offer is not worth taking
    assert proven.reserve_price["z"] == proven.nodal_reserve_price["c"] == pytest.approx(5)
    assert proven.line_price["ac"] == pytest.approx(30)


@pytest.mark.parametrize(
    ("down_cost", "up", "down"),
    [
        (np.nan, [0, 60, 0], [0, 0, 0]),
        (0.5, [0, 60, 0], [30, 0, 0]),
        (1.5, [0, 0, 30], [0, 0, 0]),
    ],
)
def test_reserve_is_sent_around_the_line_where_that_is_cheaper(ring, down_cost, up, down):
    """Two MW up at b and one down at a bring one to c, for 4 $/h and the price of going down."""
    program = rl.deliverable_program(ring(reserve_cost=[1.0, 2, 5], down_reserve_cost=down_cost))
    solution = solve(program, [30.0, 0.0][: len(program.labels)])
    assert list(solution.reserves) == pytest.approx(up)
    assert list(solution.down_reserves) == pytest.approx(down)


def test_down_reserve_is_bought_only_where_priced_and_curtailment_cannot_do(system):
    assert list(rl.deliverable_program(system, down_reserve=False).labels["kind"]) == ["up"] * 3
    program = rl.deliverable_program(zones_of(system, None), hourly=True)
    assert list(program.labels.index[3:]) == ["load_w down", "load_e down"]
    for fall, bought in ((60, 0), (100, 100 - 71)):
        solution = solve(program, [0, 0, 0, fall, 0], HOUR)
        assert solution.down_reserves.to_dict() == pytest.approx(
            {"ga": bought, "gc": 0, "gd": 0, "gf": 0}
        )


@pytest.mark.parametrize("hourly", [False, True])
def test_generation_can_lose_no_more_than_its_forecast(system, hourly):
    system = replace(zones_of(system, None), renewables_mw=pd.Series({"wind": 71.0}))
    layer = rl.DispatchLayer(rl.deliverable_program(system, hourly=hourly))
    hour = torch.tensor(HOUR, requires_grad=True) if hourly else None
    margins = torch.tensor([[0, 0, 50.0, 0, 0], [0, 0, 500, 0, 0]], requires_grad=True)
    solution = layer.solve(margins, hour)
    assert list(solution.reserves.sum(axis=1)) == pytest.approx([50, 71])
    assert list(solution.shortfall_mw) == [0, 0]
    layer(margins, hour).sum().backward()
    assert margins.grad[:, 2].tolist() == pytest.approx([2, 0])


def test_generation_with_no_forecast_is_hedged_in_full_and_a_negative_one_not_at_all(system):
    zonal = zones_of(system, None)
    assert solve(rl.deliverable_program(zonal), [0, 0, 90, 0, 0]).reserves.sum() == pytest.approx(
        90
    )
    night = solve(rl.deliverable_program(zonal, hourly=True), [0, 0, 90, 0, 0], [143, 262, -2])
    assert night.reserves.sum() == pytest.approx(0) == night.shortfall_mw


def test_zones_share_reserve_as_far_as_their_limit_lets_them(system):
    """The east imports all of its 250 MW, so its unit at 4 $/MW holds what the limit keeps out."""
    solution = solve(rl.deliverable_program(zones_of(system, 270)), [0, 50, 0, 0, 0])
    assert solution.zone_reserves.to_dict() == pytest.approx({"west": 20, "east": 30})
    lifted = rl.deliverable_program(zones_of(system, 270), transfers=False)
    assert solve(lifted, [0, 50, 0, 0, 0]).zone_reserves["west"] == pytest.approx(50)


@pytest.mark.parametrize("build", [rl.deliverable_program, rl.requirement_program])
def test_the_base_dispatch_is_the_network_programs(system, build):
    costs = []
    for options in ({}, {"outages": True}, {"outages": ["ce"], "emergency_factor": 1.1}):
        own, network = (each(system, **options) for each in (build, rl.network_program))
        own, network = (solve(each, np.zeros(len(each.labels))) for each in (own, network))
        assert own.cost == pytest.approx(network.cost)
        assert list(own.flows) == pytest.approx(list(network.flows))
        costs.append(round(own.cost))
    assert len(set(costs)) == 3


def test_a_requirement_is_held_in_its_zone_or_anywhere(system):
    by_zone = solve(rl.requirement_program(system), [10, 20, 5, 7])
    assert list(by_zone.zone_reserves) == pytest.approx([10, 20])
    assert list(by_zone.zone_down_reserves) == pytest.approx([5, 7])
    whole = rl.requirement_program(system, "system")
    assert whole.directions.tolist() == [[1, 1, -1], [-1, -1, 1]]
    solution = solve(whole, [30, 12])
    assert list(solution.zone_reserves) == pytest.approx([30, 0])
    assert list(solution.reserve_price) == pytest.approx([2, 2])
    assert list(solution.down_reserve_price) == pytest.approx([1, 1])


def assert_slope(price, cost, step=1e-3):
    """At a kink a dual may be anything between the slopes on its two sides."""
    left, right = (cost(0) - cost(-step)) / step, (cost(step) - cost(0)) / step
    assert min(left, right) - 1e-4 <= price <= max(left, right) + 1e-4
    return abs(price) > 1e-3 and abs(left - right) < 1e-4


@pytest.mark.parametrize("limit", [None, 130.0])
def test_each_dual_against_finite_differences(system, limit):
    lines = system.network.lines.assign(rating_mw=0.8 * system.network.lines["rating_mw"])
    tight = replace(system, network=replace(system.network, lines=lines))
    system = tight if limit is None else zones_of(system, limit)
    program = rl.deliverable_program(system, hourly=True, outages=limit is None and ["bd1"])
    layer, sharp = rl.DispatchLayer(program), {}
    solution = layer.solve(MARGINS, HOUR)
    inputs = torch.tensor(np.append(MARGINS, HOUR), requires_grad=True)
    layer(inputs[:5], inputs[5:]).backward()
    sharp["gradient"] = [
        assert_slope(
            slope, lambda h, e=unit: layer.solve(MARGINS + h * e[:5], HOUR + h * e[5:]).cost
        )
        for slope, unit in zip(inputs.grad.tolist(), np.eye(8), strict=True)
    ]
    assert list(solution.margin_price) == pytest.approx(inputs.grad[:5].tolist())
    # Each load is spread as its zone's is, so its margins' prices are the zone's.
    assert list(solution.reserve_price) == pytest.approx(inputs.grad[:2].tolist())
    assert list(solution.down_reserve_price) == pytest.approx(inputs.grad[3:5].tolist())
    assert list(solution.energy_price) == pytest.approx(inputs.grad[5:7].tolist())

    def moved(rows, step):
        other, chosen = copy.copy(program), np.isin(program.row_names, rows)
        assert chosen.any()
        other.lower, other.upper = program.lower + step * chosen, program.upper + step * chosen
        return solve(other, MARGINS, HOUR).cost

    def check(table, rows, sign=1):
        sharp[table] = [
            assert_slope(price, lambda h, name=name: sign * moved(rows(name), h))
            for name, price in getattr(solution, table).items()
            if rows(name)
        ]

    def limits_of(name):
        return [row for row in program.row_names if row.startswith(f"{name} ")]

    if limit is None:
        check("nodal_price", lambda bus: [f"the power balance at {bus}"])
        for table, way, sign in (("reserve", "up", 1), ("down_reserve", "down", -1)):
            row = f"the power balance at {{}} with {way} reserve deployed"
            check(f"nodal_{table}_price", lambda bus, row=row: [row.format(bus)], sign)
        check("line_price", limits_of, -1)
        assert solution.limit_price.sum() == pytest.approx(solution.line_price.sum())
    else:
        check("transfer_price", lambda zone: limits_of(f"the transfer limit of {zone}"), -1)
    assert all(map(any, sharp.values())), sharp


def test_what_cannot_be_built_is_refused(system):
    with pytest.raises(rl.InputError, match="need rated lines"):
        rl.deliverable_program(zones_of(system, 200), outages=True)
    with pytest.raises(rl.InputError, match="Did you mean 'system'"):
        rl.requirement_program(system, "sistem")
    with pytest.raises(rl.InputError, match="every entry is zero"):
        rl.deliverable_program(replace(system, exposure=0 * system.exposure))
    with pytest.raises(rl.InputError, match="system=megawatts has none"):
        rl.deliverable_program(rl.megawatts_system(["load"]))
    weak = replace(system, generators=system.generators.assign(p_max_mw=90))
    with pytest.raises(rl.InfeasibleError, match="40 MW short"):
        rl.deliverable_program(weak)
    with pytest.raises(rl.InputError, match=r"Give shape \(\.\.\., 5\)"):
        solve(rl.deliverable_program(system), [1.0])


@pytest.mark.parametrize("horizon", [None, 2])
def test_requirements_are_floors_under_the_awards(ring, horizon):
    system = ring(reserve_cost=[1.0, 4, 5], down_reserve_cost=[2.0, 9, 9], ramp_mw_per_h=250.0)
    program = rl.deliverable_program(system, horizon=horizon).with_requirements()
    assert list(program.labels["kind"]) == ["up", "down", "up requirement", "down requirement"]
    assert not program.directions[2:].any()
    margins = np.array([30.0, 0, 50, 10])
    solution = solve(program, margins if horizon is None else np.tile(margins, (horizon, 1)))
    # What must be delivered is held at c, and the rest of the floor where it is cheapest.
    assert np.allclose(solution.reserves, [20, 0, 30])
    assert np.allclose(solution.down_reserves, [10, 0, 0])
