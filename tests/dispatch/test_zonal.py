from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog

from reserve_learning import DispatchLayer, System, read_system, zonal_program
from reserve_learning.errors import InfeasibleError

NAN = np.nan
COLUMNS = ["name", "zone", "p_min_mw", "p_max_mw", "energy_cost", "reserve_cost"]
COLUMNS += ["down_reserve_cost", "reserve_max_mw"]
# north up, east up, south up, north down, east down, south down
MARGINS = np.array([31.0, 22.0, 43.0, 12.0, 9.0, 17.0])


@pytest.fixture
def system():
    units = [
        ["n1", "north", 0, 400, 10.0, 2.0, NAN, 25],
        ["n2", "north", 0, 100, 33.0, 5.0, NAN, NAN],
        ["e1", "east", 20, 150, 24.0, 3.0, 1.5, 6],
        ["e2", "east", 0, 200, 27.0, 4.0, 2.5, NAN],
        ["s1", "south", 10, 300, 45.0, 6.0, NAN, NAN],
    ]
    zones = {"load_mw": [100, 230, 220], "transfer_limit_mw": [150, NAN, 120]}
    exposure = {"demand_n": [1, 0, 0], "demand_es": [0, 0.5, 0.5], "wind": [0, -0.25, -0.75]}
    index = ["north", "east", "south"]
    return System(
        pd.DataFrame(units, columns=COLUMNS),
        pd.DataFrame(zones, index=index),
        pd.DataFrame(exposure, index=index),
    )


def textbook_cost(system, up, down, transfers=True):
    """The paper's LP over (g, r, d), written out row by row."""
    units, n = system.generators, len(system.generators)
    g, r, d = np.split(np.eye(3 * n), 3)
    rows = list(zip(g + r, units.p_max_mw, strict=True))
    rows += zip(d - g, -units.p_min_mw, strict=True)
    for zone, (load, limit) in system.zones.iterrows():
        inside = (units.zone == zone).to_numpy()
        rows.append((-r[inside].sum(0), -up[zone]))
        if units.down_reserve_cost[inside].notna().any():
            rows.append((-d[inside].sum(0), -down[zone]))
        if transfers and not np.isnan(limit):
            rows.append((-g[inside].sum(0), limit - load - up[zone]))
            rows.append((g[inside].sum(0), limit + load - down[zone]))
    most = units.reserve_max_mw.fillna(np.inf)
    upper = [*units.p_max_mw, *most, *most.where(units.down_reserve_cost.notna(), 0)]
    result = linprog(
        [*units.energy_cost, *units.reserve_cost, *units.down_reserve_cost.fillna(0)],
        *zip(*rows, strict=True),
        A_eq=[g.sum(0)],
        b_eq=[system.zones.load_mw.sum()],
        bounds=[(0, top) for top in upper],
    )
    assert result.success
    return result.fun


def solve(system, margins=MARGINS, conditions=None, **options):
    return DispatchLayer(zonal_program(system, **options)).solve(margins, conditions)


def with_zone(system, zone, column, change):
    zones = system.zones.copy()
    zones.loc[zone, column] += change
    return replace(system, zones=zones)


def test_directions_are_up_for_all_then_down_where_hedged(system):
    exposure = system.exposure.to_numpy()
    coupled, decoupled = zonal_program(system), zonal_program(system, transfers=False)
    np.testing.assert_array_equal(coupled.directions, np.vstack([exposure, -exposure]))
    np.testing.assert_array_equal(decoupled.directions, np.vstack([exposure, -exposure[[1]]]))
    assert list(decoupled.labels.kind) == ["up", "up", "up", "down"]
    assert list(decoupled.labels.element) == ["north", "east", "south", "east"]


@pytest.mark.parametrize("transfers", [True, False])
def test_cost_matches_a_textbook_lp(system, transfers):
    layer = DispatchLayer(zonal_program(system, transfers))
    labels = layer.program.labels
    for margins in np.random.default_rng(0).uniform(0, 60, (15, len(labels))):
        up, down = (
            pd.Series(margins, labels.element)[(labels.kind == kind).to_numpy()]
            for kind in ("up", "down")
        )
        expected = textbook_cost(system, up, down, transfers)
        assert layer.solve(margins).cost == pytest.approx(expected, rel=1e-9)


def test_gradient_is_mu_plus_lambda_and_matches_finite_differences(system):
    layer = DispatchLayer(zonal_program(system))
    margins = torch.tensor(MARGINS, requires_grad=True)
    assert torch.autograd.gradcheck(layer, margins, eps=1e-3)
    layer(margins).backward()
    solution = layer.solve(MARGINS)
    mu, lam = solution.reserve_price, solution.transfer_price
    assert solution.net_export.north > 0 > solution.net_export.south
    assert min(lam.north, lam.south, solution.down_reserve_price.east, *mu) > 0
    expected = [mu.north, mu.east, mu.south + lam.south]
    expected += [lam.north, solution.down_reserve_price.east, 0]
    np.testing.assert_allclose(margins.grad, expected, atol=1e-8)


@pytest.mark.parametrize("zone", ["north", "east", "south"])
def test_energy_and_transfer_prices_match_finite_differences(system, zone):
    base = solve(system)
    dearer = solve(with_zone(system, zone, "load_mw", 0.01))
    looser = solve(with_zone(system, zone, "transfer_limit_mw", 0.01))
    assert (dearer.cost - base.cost) / 0.01 == pytest.approx(base.energy_price[zone])
    assert (base.cost - looser.cost) / 0.01 == pytest.approx(base.transfer_price[zone], abs=1e-6)


def test_tables_add_up(system):
    solution, units = solve(system), system.generators
    made = solution.dispatch.groupby(units.zone).sum() - system.zones.load_mw
    np.testing.assert_allclose(solution.net_export, made[system.zones.index])
    np.testing.assert_allclose(solution.zone_reserves, MARGINS[:3])
    np.testing.assert_allclose(solution.zone_down_reserves, [0, 9, 0])
    assert solution.reserves.n1 == pytest.approx(25)
    assert solution.down_reserves.e1 <= 6 + 1e-9
    assert solution.cost_parts.energy == pytest.approx(solution.dispatch @ units.energy_cost)
    assert solution.cost_parts.sum() == pytest.approx(solution.cost)


def test_a_zone_with_no_units_falls_short(system):
    bare = replace(system, generators=system.generators.drop("s1"))
    solution = solve(bare, [0, 0, 40, 0], transfers=False, shortage_cost=500)
    assert solution.shortfall["south up"] == pytest.approx(40)
    assert solution.cost - solution.cost_parts.sum() == pytest.approx(40 * 500)


@pytest.mark.parametrize(
    ("zone", "change", "message"),
    [
        ("east", 650, "50 MW short with every unit at p_max_mw. Add"),
        ("east", 390, "40 MW short.*transfer_limit_mw"),
        ("south", 230, "'south' must import 150 MW, which is 30 MW more"),
        ("east", -530, "makes 10 MW more than its load"),
    ],
)
def test_a_load_that_cannot_be_served_is_refused_with_the_amount(system, zone, change, message):
    with pytest.raises(InfeasibleError, match=message):
        zonal_program(with_zone(system, zone, "load_mw", change))


def test_a_cost_curve_prices_like_one_unit_for_each_segment(system):
    units = system.generators.copy()
    units.loc["e2", "energy_cost"] = NAN
    # The curve stops short of both of the unit's limits, so its end slopes must reach on.
    curve = pd.DataFrame({"unit": "e2", "p_mw": [10, 50, 60], "cost": [290, 1050, 1330]})
    curved = replace(system, generators=units, cost_curves=curve)
    split = pd.concat([units.drop("e2"), units.loc[["e2", "e2"]].set_axis(["low", "high"])])
    split.loc[["low", "high"], ["p_max_mw", "energy_cost"]] = [[50, 19.0], [150, 28.0]]
    for extra in (-150, 0, 250):
        zero = dict.fromkeys(system.zones.index, 0)
        plain = with_zone(replace(system, generators=split), "east", "load_mw", extra)
        solution = solve(with_zone(curved, "east", "load_mw", extra), np.zeros(6))
        assert solution.cost == pytest.approx(100 + textbook_cost(plain, zero, zero))


def test_hourly_forecasts_set_the_load_and_free_capacity(system):
    free = [["we", "east", 0, 10, 0.0, 0.0, NAN, 0], ["ws", "south", 0, 30, 0.0, 0.0, NAN, 0]]
    plain = replace(
        system,
        generators=pd.concat(
            [system.generators, pd.DataFrame(free, columns=COLUMNS).set_index("name")]
        ),
        zones=system.zones.assign(load_mw=[80, 205, 205]),
    )
    up, down = (pd.Series(side, system.zones.index) for side in np.split(MARGINS, 2))
    hourly = solve(system, conditions=[80.0, 410.0, 40.0], hourly=True)
    assert hourly.cost == pytest.approx(textbook_cost(plain, up, down))
    assert hourly.renewables.to_dict() == pytest.approx({"east": 10, "south": 30})


def test_hourly_cost_is_differentiable_in_the_forecasts(system):
    layer = DispatchLayer(zonal_program(system, hourly=True))
    inputs = (torch.tensor(x, requires_grad=True) for x in (MARGINS, np.array([80, 411, 40.0])))
    assert torch.autograd.gradcheck(layer, tuple(inputs), eps=1e-3)


def test_nominal_forecasts_keep_the_fixed_hour(system):
    windy = replace(system, renewables_mw=pd.Series({"wind": 40.0}))
    nominal = zonal_program(windy, hourly=True).conditions
    assert nominal.to_dict() == pytest.approx({"demand_n": 100, "demand_es": 450, "wind": 40})
    fixed, hourly = (solve(windy, np.ones(4), transfers=False, hourly=h) for h in (False, True))
    assert hourly.cost == pytest.approx(fixed.cost)
    assert fixed.renewables.sum() == pytest.approx(40)


def test_a_zone_that_no_load_series_feeds_keeps_its_fixed_load(system):
    partial = replace(system, exposure=system.exposure.drop(columns="demand_n"))
    assert solve(partial, conditions=[400.0, 0.0], hourly=True).dispatch.sum() == pytest.approx(500)


def test_renewables_are_curtailed_and_small_negative_forecasts_are_drawn(system):
    surplus = solve(system, np.zeros(6), [50.0, 100.0, 900.0], hourly=True)
    assert surplus.renewables.sum() == pytest.approx(150 - 30)
    night = solve(system, np.zeros(6), [100.0, 400.0, -2.0], hourly=True)
    assert night.dispatch.sum() == pytest.approx(502)
    with pytest.raises(InfeasibleError, match="renewable forecast at south"):
        solve(system, np.zeros(6), [100.0, 400.0, -40.0], hourly=True)


def test_nyiso_at_zero_margins(real_data):
    system = read_system(real_data / "nyiso" / "system")
    assert solve(system, np.zeros(11)).cost == pytest.approx(411_410.05, abs=0.01)


def test_says_that_it_ignores_line_ratings(small_system):
    assert "dispatch=network" in zonal_program(small_system).notes[0]
