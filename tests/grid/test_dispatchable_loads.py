import pytest

import reserve_learning as rl

CHAIN = [(1, 2, 0.1, 0), (2, 3, 0.1, 0)]
UNITS = [(1, 0, 200, [10, 0]), (2, 0, 200, [30, 0])]


@pytest.fixture
def with_bid(case_file):
    def read(bid, most=150, load=0):
        return rl.read_system(case_file({1: 0, 2: load, 3: 0}, [*UNITS, (3, -most, 0, bid)], CHAIN))

    return read


@pytest.mark.parametrize("bid", [[5000, 0], [2, 5000, 7], [[-150, -9e5], [-50, -4e5], [0, 0]]])
def test_a_load_that_bids_high_is_as_a_fixed_one(with_bid, solve, bid):
    system = with_bid(bid)
    assert system.network.bus_exposure(system.exposure)["1"].tolist() == [0, 0, 1]
    # Each unit holds 10 MW up, at 2 and 6 $/MWh, and the dear one runs at 10 MW to go down.
    assert solve(system).cost == pytest.approx(1500)
    assert solve(system, 20).cost == pytest.approx(1500 + 280)
    assert solve(system, 20).dispatch.tolist() == pytest.approx([140, 10, 0])
    for build in (rl.network_program, rl.zonal_program):
        hour = solve(system, 5, [170], build)
        assert hour.dispatch[:2].sum() == pytest.approx(170)
        assert hour.reserves["gen 3"] == 0


@pytest.mark.parametrize(
    ("bid", "most", "served", "value"),
    [
        ([20, 0], 500, 160, 3200),  # all that the cheap unit has left
        ([20, 0], 9999, 160, 3200),
        ([0.25, 40, 0], 150, 60, 1500),  # until 40 - mw / 2 has fallen to 10
        ([[-150, -2500], [-50, -2000], [0, 0]], 150, 50, 2000),
        ([5, 0], 150, 0, 0),
    ],
)
def test_a_load_is_served_as_far_as_it_outbids_the_price(with_bid, solve, bid, most, served, value):
    system = with_bid(bid, most, load=40)
    assert system.network.buses.load_mw.tolist() == pytest.approx([0, 40, served])
    assert solve(system).cost == pytest.approx(10 * (40 + served), rel=1e-3)
    assert any(f"{value:,.2f} $/h lower" in note for note in system.notes)


def test_a_load_behind_a_full_line_is_cut_back_at_its_bid(case_file, solve):
    units = [*UNITS, (3, -150, 0, [70, 0])]
    path = case_file({1: 0, 2: 0, 3: 0}, units, [(1, 2, 0.1, 0), (2, 3, 0.1, 100)])
    solution = solve(rl.read_system(path))
    assert solution.dispatch.tolist() == pytest.approx([100, 0, 50])
    assert solution.nodal_price["3"] == pytest.approx(70)


@pytest.mark.parametrize("build", [rl.network_program, rl.zonal_program])
def test_a_load_cannot_give_up_more_than_the_hour_has(case_file, solve, build):
    path = case_file({1: 0, 2: 10, 3: 0}, [*UNITS, (3, -150, 0, [20, 0])], CHAIN)
    hour = solve(rl.read_system(path, series=["bus 2", "bus 3"]), 0, [300, 40], build)
    assert hour.dispatch.tolist() == pytest.approx([200, 100, 40])


def test_a_load_with_no_bid_is_fixed(case_file):
    path = case_file({1: 0, 2: 0, 3: 0}, [*UNITS, (3, -150, 0, [1, 0])], CHAIN)
    path.write_text(path.read_text().partition("mpc.gencost")[0])
    system = rl.read_system(path, energy_cost=30)
    assert list(system.generators.index) == ["gen 1", "gen 2"]
    assert system.network.buses.load_mw["3"] == 150


@pytest.mark.parametrize("least", [-50, "-Inf"])
def test_a_generator_that_must_take_power_is_named(case_file, least):
    def notes(*more):
        system = rl.read_system(case_file({1: 0, 2: 90, 3: 0}, [*UNITS, *more], CHAIN))
        return [note for note in system.notes if "export" in note]

    (note,) = notes((3, least, -50, [0, 0]))
    assert "gen 3" in note and "50 MW" in note
    assert not notes((3, -80, -50, [20, 0]), (3, -50, 50, [20, 0]))
