import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import reserve_learning as rl
from reserve_learning.history.timing import Timing
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.replay import Replay
from reserve_learning.settlement.trips import trips_table

VALUE = 2000.0


def hours(rows):
    return pd.date_range("2024", periods=len(rows), freq="h", tz="UTC")


def replay_of(program, value=VALUE, trips=None, floor=None, block_hours=None):
    timing = Timing(pd.Timedelta("1h"), "UTC", pd.Timedelta(0), None, block_hours)
    return Replay.of(Market.of(program, timing).ruled(floor, None), value, trips_table(trips))


def replayed(program, margins, errors, forecast=0.0, **rules):
    errors = np.atleast_2d(errors).astype(float)
    margins = np.broadcast_to(margins, (len(errors), len(program.labels))).astype(float)
    return replay_of(program, **rules).run(margins, forecast + 0 * errors, errors, hours(errors))


def test_reserve_behind_a_full_line_serves_no_load(ring):
    plain = replayed(rl.requirement_program(ring()), 30.0, [[20], [-80]])
    assert list(plain.intervals["service"]) == [0, 1]
    assert list(plain.intervals["unserved_mw"]) == pytest.approx([20, 0])
    assert list(plain.intervals["realised_cost"]) == pytest.approx(
        [30 + 1500 + 1500 + 20 * VALUE, 30 + 1200]
    )
    assert plain.shed.to_numpy().tolist() == [["c", pytest.approx(20), ("ac",)]]

    proven = replayed(rl.deliverable_program(ring()), 30.0, [[20], [30], [34]]).intervals
    assert list(proven["unserved_mw"]) == pytest.approx([0, 0, 4])
    assert proven["realised_cost"].iloc[0] == pytest.approx(150 + 1500 + 70 * 30)


def test_load_that_is_shed_with_no_limit_binding_has_no_place(ring):
    shed = replayed(rl.zonal_program(ring()), 30.0, [[45]]).shed
    assert shed.to_numpy().tolist() == [["", pytest.approx(15), ()]]


def test_over_generation_and_a_deficit_beyond_the_load_are_reported(ring):
    system = ring(down_reserve_cost=1.0)
    long = replayed(rl.requirement_program(system), [0.0, 25.0], [[-40]]).intervals.iloc[0]
    assert (long["service"], long["surplus_mw"]) == (1, pytest.approx(15))

    # With no forecast to lose, the plant's error is a draw that cannot be shed.
    system = replace(ring(), exposure=pd.DataFrame({"plant": [-1]}, index=["z"]))
    short = replayed(rl.zonal_program(system), 10.0, [[-250]]).intervals.iloc[0]
    assert (short["unserved_mw"], short["excess_mw"]) == pytest.approx((240, 40))
    listed = replace(system, renewables_mw=pd.Series({"plant": 60.0}))
    assert replayed(rl.zonal_program(listed), 10.0, [[-250]]).intervals[
        "unserved_mw"
    ].tolist() == pytest.approx([50])


def test_zones_help_one_another_up_to_their_limit(system):
    zones = system.zones.assign(transfer_limit_mw=[None, 270])
    program = rl.requirement_program(replace(system, network=None, zones=zones))
    outcome = replayed(program, [50.0, 0, 0, 0], [[0, 15, 0], [0, 35, 0]])
    assert list(outcome.intervals["unserved_mw"]) == pytest.approx([0, 15])
    assert outcome.shed[["place", "limits"]].to_numpy().tolist() == [["east", ("east",)]]


def optimal_power_flow(system, actual, least, most):
    """With shift factors, dense. It shares no code with the replay."""
    buses, lines, units = system.network.buses, system.network.lines, system.generators
    names = buses.index.to_numpy()[:, None]
    ends = (1.0 * (names == lines.from_bus.to_numpy()) - (names == lines.to_bus.to_numpy())).T
    b = lines.susceptance_mw_per_rad.to_numpy()
    factors = (b[:, None] * ends) @ np.linalg.pinv(ends.T @ (b[:, None] * ends), hermitian=True)
    forced = -b * np.radians(lines.shift_deg.to_numpy())
    share = buses.load_mw / buses.load_mw.groupby(buses.zone).transform("sum")
    load = (share * buses.zone.map({"west": actual[0], "east": actual[1]})).to_numpy()
    into = np.hstack([names == units.bus.to_numpy(), names == "b", np.eye(6), -np.eye(6)])
    fixed, rating = forced - factors @ (load + ends.T @ forced), lines.rating_mw.fillna(1e6)
    found = linprog(
        [*units.energy_cost, 0, *[VALUE] * 6, *[2 * VALUE] * 6],
        np.vstack([factors @ into, -factors @ into]),
        np.concatenate([rating - fixed, rating + fixed]),
        into.sum(0)[None],
        [load.sum()],
        [
            *zip(least, most, strict=True),
            (0, actual[2]),
            *((0, mw) for mw in load),
            *[(0, None)] * 6,
        ],
    )
    return found.fun, found.x[5:11].sum()


@pytest.mark.parametrize(
    "build", [rl.deliverable_program, rl.requirement_program, rl.network_program]
)
def test_against_an_independent_optimal_power_flow(system, build):
    rng, units = np.random.default_rng(0), system.generators
    program = build(system, hourly=True)
    forecast = np.array([150, 250, 90]) + rng.uniform(-25, 25, (25, 3))
    errors = rng.uniform(-45, 45, (25, 3))
    margins = rng.uniform(5, 25, (25, 1)) * np.linalg.norm(program.directions, axis=1)
    found = replayed(program, margins, errors, forecast).intervals
    best = replay_of(program).foresight_cost(forecast, errors, hours(errors))
    cleared = rl.DispatchLayer(program).solve(margins, forecast)
    least, most = cleared.dispatch - cleared.down_reserves, cleared.dispatch + cleared.reserves
    for row, actual in enumerate(forecast + errors):
        cost, shed = optimal_power_flow(system, actual, least.iloc[row], most.iloc[row])
        own = found.iloc[row]
        paid = own["realised_cost"] - cleared.cost_parts["reserve"][row]
        assert paid + 2 * VALUE * own["surplus_mw"] == pytest.approx(cost)
        assert own["unserved_mw"] == pytest.approx(shed, abs=1e-4)
        free, _ = optimal_power_flow(system, actual, units.p_min_mw, units.p_max_mw)
        assert best[row] == pytest.approx(free)
    assert 0.1 < found["service"].mean() < 0.9


def test_trips_against_an_independent_optimal_power_flow(system):
    """Two units trip whole, and a cable that is no unit takes 20 MW out of the east."""
    rng, units = np.random.default_rng(3), system.generators
    program, names = rl.deliverable_program(system, hourly=True), list(units.index[[0, 2]])
    chances = np.array([0.1, 0.2, 0.3])
    trips = {"name": [*names, "cable"], "mw": [1e4, 1e4, 20], "zone": ["", "", "east"]}
    forecast = np.array([150, 250, 90]) + rng.uniform(-25, 25, (6, 3))
    errors, margins = rng.uniform(-30, 30, (6, 3)), rng.uniform(10, 60, (6, 5))
    outcome = replayed(program, margins, errors, forecast, trips=trips | {"probability": chances})
    cleared = rl.DispatchLayer(program).solve(margins, forecast)
    least, most = cleared.dispatch - cleared.down_reserves, cleared.dispatch + cleared.reserves
    expected = np.zeros((6, 2))
    for out in itertools.product([False, True], repeat=3):
        running = ~units.index.isin(np.array(names)[list(out[:2])])
        for row, actual in enumerate(forecast + errors + [0, 20 * out[2], 0]):
            ranges = least.iloc[row] * running, most.iloc[row] * running
            shed = optimal_power_flow(system, actual, *ranges)[1]
            expected[row] += np.where(out, chances, 1 - chances).prod() * np.array(
                [shed < 1e-4, shed]
            )
    found = outcome.intervals[["service", "unserved_mw"]]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert 0.1 < found["service"].mean() < 0.9
    assert outcome.shed["unserved_mw"].sum() == pytest.approx(found["unserved_mw"].sum())


@pytest.mark.parametrize(("mw", "shed"), [(10, [5, 0]), (210, [205, 170]), (300, [225, 190])])
def test_a_unit_that_trips_loses_its_output_and_then_its_reserve(ring, mw, shed):
    """Unit a makes all 200 MW, and holds the 30 MW of reserve."""
    trips = {"name": ["a"], "mw": [mw], "probability": [0.25]}
    found = replayed(rl.zonal_program(ring()), 30.0, [[25], [-10]], trips=trips).intervals
    assert list(found["unserved_mw"] / 0.25) == pytest.approx(shed)
    assert list(found["service"]) == [0.75 if each else 1 for each in shed]


def test_the_deliverable_program_buys_its_floors_and_each_blocks_most(ring):
    program, margins = rl.deliverable_program(ring()), [[10], [30], [5], [8]]
    errors = [[25], [25], [25], [25]]
    floored = replayed(program, margins, errors, floor=9.0)
    assert list(floored.awards["up", "z"]) == pytest.approx([10, 30, 9, 9])
    blocks = replayed(program, margins, errors, block_hours=2)
    assert list(blocks.awards["up", "z"]) == pytest.approx([30, 30, 8, 8])
    # The first hour's further 20 MW are paid for, though they are the cheapest and are stranded.
    plain = replayed(program, margins, errors).intervals["realised_cost"]
    assert (blocks.intervals["realised_cost"] - plain).iloc[0] == pytest.approx(20)


@pytest.mark.slow
def test_against_pandapower():
    import pandapower
    from pandapower.networks import case5

    net = case5()
    system = rl.read_system(net, series=["load"], zones=dict.fromkeys(net.bus.index, "z"))
    replay = replay_of(rl.deliverable_program(system, hourly=True))
    cost = replay.foresight_cost(np.array([[1000.0]]), np.array([[150.0]]), hours([0]))
    net.load["p_mw"] *= 1.15
    pandapower.rundcopp(net)
    assert net.res_line["loading_percent"].max() == pytest.approx(100, abs=1e-3)
    assert cost[0] == pytest.approx(net.res_cost, rel=1e-6)


def test_the_bad_hour_itself_is_served(system):
    rng, program = np.random.default_rng(1), rl.deliverable_program(system, hourly=True)
    forecast = np.array([150, 250, 90]) + rng.uniform(-25, 25, (40, 3))
    margins = rng.uniform(0, 30, (40, 5))
    bad = margins[:, :3] * [1, 1, -1]
    assert replayed(program, margins, bad, forecast).intervals["service"].all()
    assert not replayed(program, margins, 1.5 * bad, forecast).intervals["service"].all()


def test_awards_do_not_depend_on_what_was_solved_before(system):
    twins = replace(system, generators=system.generators.assign(reserve_cost=3.0, energy_cost=20.0))
    program, rng = rl.deliverable_program(twins, hourly=True), np.random.default_rng(2)
    forecast = np.array([150, 250, 90]) + rng.uniform(-40, 40, (60, 3))
    margins = rng.uniform(0, 60, (60, 5))
    forward = replay_of(program).market.awards(margins, forecast, hours(margins))
    backward = replay_of(program).market.awards(margins[::-1], forecast[::-1], hours(margins))
    np.testing.assert_allclose(forward, backward[::-1], atol=1e-6)


def test_units_without_limits_and_loads_that_bid(ring):
    endless = ring(p_min_mw=[-np.inf, 0, 0], p_max_mw=[np.inf, 300, 300])
    replay = replay_of(rl.deliverable_program(endless))
    best = replay.foresight_cost(np.zeros((1, 1)), np.array([[-110.0]]), hours([0]))
    assert best == pytest.approx([900])

    # Unit c stands for cutting back 50 MW of the load, so only 150 MW are left to shed.
    bidding = ring(dispatchable_load=[False, False, True], reserve_max_mw=[np.nan, np.nan, 0])
    bidding = replace(bidding, exposure=pd.DataFrame({"plant": [-1]}, index=["z"]))
    found = replayed(rl.requirement_program(bidding), 0.0, [[-170]]).intervals.iloc[0]
    assert (found["unserved_mw"], found["excess_mw"]) == pytest.approx((170, 20))


def test_lost_load_must_be_dearer_than_any_unit(ring):
    with pytest.raises(rl.InputError, match=r"value_of_lost_load is 35 .* asks 40"):
        replayed(rl.zonal_program(ring()), 0.0, [[0]], value=35.0)
