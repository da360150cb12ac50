"""Ramps, storage and commitment, on days small enough to solve on paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

STEPS = pytest.mark.parametrize(("step", "hours"), [("1h", 1.0), ("15min", 0.25)])
FAST = {"energy_cost": 50, "reserve_cost": 5, "down_reserve_cost": 5}
SLOW = {"energy_cost": 10, "reserve_cost": 1, "down_reserve_cost": 1}
CHEAP_THEN_DEAR = {"cheap": {"energy_cost": 10, "p_max_mw": 100}, "dear": {"energy_cost": 50}}
BATTERY = {"power_mw": 20, "energy_mwh": 100, "efficiency": 0.81, "reserve_cost": 1}


def solve(layer, load, up=0.0, down=0.0, start=None):
    load, up, down = np.broadcast_arrays(np.array(load, float), up, down)
    margins = np.column_stack([up, down])[:, : len(layer.directions)]
    return layer.solve(margins, load[:, None], start=start)


def same(found, expected):
    assert_allclose(found, expected, atol=1e-6)


@STEPS
@pytest.mark.parametrize("order", [1, -1], ids=["rising", "falling"])
def test_a_ramp_limits_the_change_of_output(one_zone, step, hours, order):
    layer = one_zone({"slow": SLOW | {"ramp_mw_per_h": 20}, "fast": FAST}, horizon=2, step=step)
    day, reached = solve(layer, [50, 100][::order]), 50 + 20 * hours
    same(day.dispatch.slow, [50, reached][::order])
    same(day.cost, (10 * (50 + reached) + 50 * (100 - reached)) / 2)


@STEPS
def test_energy_and_up_reserve_share_a_ramp(one_zone, step, hours):
    units = {"slow": SLOW | {"ramp_mw_per_h": 20 / hours}, "fast": FAST}
    layer = one_zone(units, horizon=3, step=step)
    day = solve(layer, [50, 65, 55], up=40)
    # The first interval has the whole ramp. A rise of 15 leaves 5, and a fall of 10 makes it 30.
    same(day.reserves.slow, [20, 5, 30])
    same(day.cost, (10 * 170 + 55 + 5 * 65) / 3)


@pytest.mark.parametrize("switched", [{}, {"start_cost": 0}])
@pytest.mark.parametrize(
    ("horizon", "way", "table"),
    [(3, "up", "reserves"), (1, "up", "reserves"), (1, "down", "down_reserves")],
)
def test_a_ramp_limits_reserve_in_the_first_interval_too(one_zone, horizon, switched, way, table):
    free = {"energy_cost": 50, "reserve_cost": 20, "down_reserve_cost": 20}
    units = {"slow": SLOW | {"ramp_mw_per_h": 5} | switched, "free": free}
    day = solve(one_zone(units, horizon=horizon), [100] * horizon, **{way: 80})
    same(getattr(day, table).slow, 5)
    # To hold 75 MW down, the free unit must make them, at 40 $/MWh more.
    same(day.cost, 2505 if way == "up" else 2505 + 75 * 40)


@STEPS
def test_energy_and_down_reserve_share_a_ramp(one_zone, step, hours):
    units = {"slow": SLOW | {"ramp_mw_per_h": 20 / hours}, "fast": FAST}
    layer = one_zone(units, horizon=2, step=step)
    day = solve(layer, [100, 85], down=[0, 12])
    # Each MW moved to the fast unit in the first interval costs 40, and frees a MW of the ramp.
    # In the second it costs 40 too, but takes as much of the ramp as it lets that unit hold.
    same(day.dispatch.slow, [93, 85])
    same(day.down_reserves.slow, [0, 12])
    same(day.cost, (10 * 178 + 50 * 7 + 12) / 2)


@STEPS
@pytest.mark.parametrize("order", [1, -1], ids=["charges first", "discharges first"])
def test_storage_loses_its_round_trip_and_ends_as_it_began(one_zone, step, hours, order):
    day = solve(one_zone(CHEAP_THEN_DEAR, BATTERY, horizon=2, step=step), [50, 150][::order])
    same(day.dispatch.battery, [-20, 16.2][::order])
    same(np.diff(day.stored_mwh.battery), -18 * hours * order)
    same(day.cost, (10 * 170 + 50 * (50 - 16.2)) / 2)


@pytest.mark.parametrize(("step", "charged"), [("1h", 4), ("15min", 16)])
def test_storage_holds_no_more_than_its_energy(one_zone, step, charged):
    layer = one_zone(CHEAP_THEN_DEAR, BATTERY | {"energy_mwh": 3.6}, horizon=2, step=step)
    day = solve(layer, [50, 150])
    same(day.dispatch.battery, [-charged, 0.81 * charged])
    same(day.stored_mwh.battery, [3.6, 0])


@pytest.mark.parametrize(("efficiency", "charged"), [(0.19, 0), (0.21, 20)])
def test_storage_runs_only_if_the_prices_pay_for_its_loss(one_zone, efficiency, charged):
    layer = one_zone(CHEAP_THEN_DEAR, BATTERY | {"efficiency": efficiency}, horizon=2)
    same(solve(layer, [50, 150]).dispatch.battery, [-charged, efficiency * charged])


@STEPS
@pytest.mark.parametrize("lasting", [None, 2.0])
def test_the_reserve_of_storage_is_backed_by_energy_or_room(one_zone, step, hours, lasting):
    battery = BATTERY | {"energy_mwh": 9} | ({"reserve_hours": lasting} if lasting else {})
    layer, lasting = one_zone({"unit": FAST}, battery, horizon=2, step=step), lasting or 1
    up, down = solve(layer, [80, 80], up=30), solve(layer, [80, 80], down=30)
    same(up.reserves.battery, 9 * 0.9 / lasting)
    same(up.cost, 50 * 80 + 5 * 30 - 4 * 9 * 0.9 / lasting)
    same(down.down_reserves.battery, 9 / 0.9 / lasting)
    # A MWh of room backs more than a MWh of energy, so asked for both it stays empty.
    both = solve(layer, [80, 80], up=30, down=30)
    same(both.stored_mwh.battery, 0)
    same(both.cost, 50 * 80 + 5 * 60 - 4 * 9 / 0.9 / lasting)


def test_storage_that_charges_can_offer_more_than_its_power(one_zone):
    units = {name: unit | {"reserve_cost": 5} for name, unit in CHEAP_THEN_DEAR.items()}
    day = solve(one_zone(units, BATTERY, horizon=2), [50, 150], up=60)
    same(day.reserves.battery, [40, 20 - 16.2])


def committed(one_zone, horizon, step="1h", commitment="integer", **columns):
    """A unit at 10 $/MWh that makes at least 40 MW while it is on, and one at 50."""
    units = {"coal": {"energy_cost": 10, "p_min_mw": 40, "p_max_mw": 100, **columns}, "fast": FAST}
    return one_zone(units, horizon=horizon, step=step, commitment=commitment, mip_gap=0)


@pytest.mark.parametrize("columns", [{"start_cost": 0}, {"p_min_mw": 0, "min_output_mw": 40}])
def test_a_unit_is_off_below_its_minimum_output(one_zone, columns):
    day = solve(committed(one_zone, 3, **columns), [60, 30, 120])
    same(day.commitment, [[1, 1], [0, 1], [1, 1]])
    same(day.cost, (600 + 1500 + 1000 + 1000) / 3)


@STEPS
@pytest.mark.parametrize("pays", [True, False])
def test_a_start_costs_the_same_whatever_the_step(one_zone, step, hours, pays):
    saving = 2 * 60 * 40 * hours
    price = saving + (-1 if pays else 1)
    day = solve(committed(one_zone, 3, step, start_cost=price), [30, 60, 60])
    same(day.commitment.coal, [0, pays, pays])
    same(day.cost * 3 * hours, 50 * 150 * hours - pays)
    same(day.cost_parts.commitment.sum() * hours, price * pays)


def test_being_on_in_the_first_interval_is_no_start(one_zone):
    day = solve(committed(one_zone, 3, start_cost=1e4, min_up_h=3), [60, 30, 30])
    same(day.cost, (600 + 3000) / 3)


@STEPS
def test_the_no_load_cost_is_for_each_hour_on(one_zone, step, hours):
    day = solve(committed(one_zone, 2, step, no_load_cost=2000), [49, 51])
    same(day.commitment.coal, [0, 1])
    same(day.cost, (50 * 49 + 2000 + 510) / 2)


@STEPS
@pytest.mark.parametrize(("intervals", "runs"), [(2, 1), (2.1, 0), (3, 0)])
def test_a_unit_starts_only_if_it_can_stay_on(one_zone, step, hours, intervals, runs):
    layer = committed(one_zone, 5, step, min_up_h=intervals * hours)
    # The day's end cuts the last run short, which is allowed.
    same(solve(layer, [30, 60, 60, 30, 60]).commitment.coal, [0, runs, runs, 0, 1])


@STEPS
@pytest.mark.parametrize(("intervals", "on"), [(1, "11011"), (2, "11001"), (3, "10001")])
def test_a_unit_that_stops_stays_off(one_zone, step, hours, intervals, on):
    layer = committed(one_zone, 5, step, min_down_h=intervals * hours)
    same(solve(layer, [90, 70, 30, 60, 90]).commitment.coal, list(map(int, on)))


@pytest.mark.parametrize(("ramp", "first"), [(10, 40), (55, 55), (70, 70)])
def test_a_unit_starts_and_stops_at_its_minimum_or_one_ramp(one_zone, ramp, first):
    day = solve(committed(one_zone, 5, start_cost=0, ramp_mw_per_h=ramp), [0, 150, 150, 150, 0])
    same(day.dispatch.coal, [0, first, min(first + ramp, 100), first, 0])


def test_a_unit_that_is_off_holds_no_reserve(one_zone):
    day = solve(committed(one_zone, 2, start_cost=0), [30, 60], up=50)
    same(day.reserves, [[0, 50], [40, 10]])


def test_the_relaxation_pays_for_the_part_of_a_unit_that_it_uses(one_zone):
    relaxed, whole = (
        solve(committed(one_zone, 2, commitment=kind, no_load_cost=500, start_cost=200), [0, 60])
        for kind in ("relaxed", "integer")
    )
    same(relaxed.commitment.coal, [0, 0.6])
    same([relaxed.cost, whole.cost], [(600 + 0.6 * 700) / 2, (600 + 700) / 2])
    assert relaxed.gap == whole.gap == 0


def chain(layer, loads, **margins):
    """Solve the blocks in turn, each from the end of the one before."""
    blocks = [None]
    for load in np.reshape(loads, (-1, layer.program.horizon)):
        blocks.append(solve(layer, load, start=blocks[-1], **margins))
    return blocks[1:]


def joined(blocks, table, unit):
    return np.hstack([getattr(block, table)[unit] for block in blocks])


@STEPS
@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_a_minimum_down_time_carries_over_blocks(one_zone, step, hours, horizon):
    layer = committed(one_zone, horizon, step, min_down_h=5 * hours)
    blocks = chain(layer, [90, 30, 60, 60, 60, 60, 60, 60])
    # A block of four sees that the unit would be back sooner had it never been on.
    expected = [0, 0, 1, 1, 1, 1, 1, 1] if horizon == 4 else [1, 0, 0, 0, 0, 0, 1, 1]
    same(joined(blocks, "commitment", "coal"), expected)


@STEPS
@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_a_minimum_up_time_carries_over_blocks(one_zone, step, hours, horizon):
    layer = committed(one_zone, horizon, step, min_up_h=5 * hours, no_load_cost=2000)
    blocks = chain(layer, [30, 100, 45, 45, 45, 45, 45, 45])
    same(joined(blocks, "commitment", "coal"), [0, 1, 1, 1, 1, 1, 0, 0])


def test_a_start_is_paid_for_at_the_border_of_two_blocks(one_zone):
    blocks = chain(committed(one_zone, 2, start_cost=300), [30, 30, 60, 60, 60, 60])
    same([block.cost for block in blocks], [1500, 600 + 150, 600])


@STEPS
def test_a_ramp_carries_over_blocks(one_zone, step, hours):
    units = {"slow": SLOW | {"ramp_mw_per_h": 20 / hours}, "fast": FAST}
    blocks = chain(one_zone(units, horizon=2, step=step), [50, 50, 150, 150, 110, 105], up=30)
    same(joined(blocks, "dispatch", "slow"), [50, 50, 70, 90, 110, 105])
    same(joined(blocks, "reserves", "slow"), [20, 20, 0, 0, 0, 25])


def test_stored_energy_carries_over_blocks(one_zone):
    layer = one_zone(CHEAP_THEN_DEAR, BATTERY | {"energy_mwh": 9}, horizon=2)
    # It ends the first block empty, so it has nothing for the next one's dear first interval.
    same(joined(chain(layer, [50, 150, 150, 50]), "stored_mwh", "battery"), [9, 0, 0, 0])
    # It ends the first block full, and must end each later one so.
    blocks = chain(layer, [150, 50, 50, 150, 150, 50])
    same(joined(blocks, "stored_mwh", "battery"), [0, 9, 9, 9, 0, 9])
