import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.trips import OutageTable, Trips, scenarios, trips_table


@pytest.fixture(scope="module")
def directions(program):
    return Directions.of(torch.tensor(program.directions), program.labels)


@pytest.mark.parametrize("seed", range(3))
def test_matches_a_count_of_all_states(directions, seed):
    rng = np.random.default_rng(seed)
    units = pd.DataFrame(
        {
            "name": list("abcde"),
            "mw": [300, 300, 120.5, -200, 80],
            "probability": rng.uniform(0, 0.3, 5),
            "zone": ["north", "NORTH", "south", "south", "north"],
        }
    )
    errors, margins = rng.normal(0, 100, (50, 2)), rng.uniform(50, 500, (50, 4))
    held, up, uncovered = np.zeros((3, 50))
    for out in map(np.array, itertools.product([0, 1], repeat=5)):
        chance = np.where(out, units["probability"], 1 - units["probability"]).prod()
        lost = (units["mw"] * out).groupby(units["zone"].str.lower()).sum().to_numpy()
        beyond = np.hstack([errors + lost, -errors - lost]) - margins
        held += chance * (beyond <= 0).all(1)
        up += chance * (beyond[:, :2] <= 0).all(1)
        uncovered += chance * beyond.clip(min=0).sum(1)
    trips, room = Trips(directions, trips_table(units)), margins - np.hstack([errors, -errors])
    np.testing.assert_allclose(trips.held(room), held, atol=1e-12)
    np.testing.assert_allclose(trips.held(room, [0, 1]), up, atol=1e-12)
    np.testing.assert_allclose(trips.uncovered(room).sum(1), uncovered, atol=1e-9)


def test_many_units_keep_a_small_table_that_errs_on_the_safe_side():
    units = pd.DataFrame({"mw": np.random.default_rng(0).uniform(50, 900, 60), "probability": 0.01})
    table = OutageTable.of(units)
    assert len(table.sizes) <= 40_000
    assert table.chances.sum() == pytest.approx(1)
    assert 1 <= table.sizes @ table.chances / (0.01 * units["mw"].sum()) < 1.02


@pytest.mark.parametrize("count", [1, 3, 7, 40])
def test_scenarios_have_each_single_trip_and_the_chance_of_any_total(count):
    rng = np.random.default_rng(count)
    chances, sizes = rng.uniform(0.005, 0.04, count), rng.uniform(50, 900, count).round()
    out, weights = scenarios(chances, sizes)
    assert not out[0].any() and len(out) <= count + 25 and weights.sum() == pytest.approx(1)
    few = out.sum(1) < 2
    assert few.sum() == count + 1
    np.testing.assert_allclose(weights[few], np.where(out[few], chances, 1 - chances).prod(1))
    room = np.linspace(0, 3000, 50)
    exact = OutageTable.of(pd.DataFrame({"mw": sizes, "probability": chances})).beyond(room)
    found = (out @ sizes > room[:, None]) @ weights
    several = weights[~few].sum() * (count > 3)
    np.testing.assert_allclose(found, exact, rtol=0.3 * (count > 3), atol=1e-12 + several / 500)


def test_a_chance_in_percent_is_a_hundredth(write, parts, program):
    schedules = []
    for column, chance in (("probability (%)", 0.5), ("probability", 0.005)):
        trips = write(f"name,mw,{column},zone\nunit,300,{chance},north\n")
        model = rl.fit(parts[0], program, "percentile", trips=trips).calibrate(parts[1])
        schedules.append(model.predict(parts[2]))
    pd.testing.assert_frame_equal(*schedules)
    assert schedules[0]["up_mw"].max() < 150


def test_a_floor_follows_each_zones_largest_trip(parts, program, small_system):
    """A unit of the system needs no zone."""
    trips = {"name": ["coal", "hydro", "gas", "export"], "mw": [200, 150, 90, -70]}
    trips |= {"probability": [1e-4] * 4, "zone": ["", "", "", "north"]}
    floors = dict.fromkeys(("floor_up_mw", "floor_down_mw"), "largest_trip")
    model = rl.fit(parts[0], program, "percentile", trips=trips, **floors).calibrate(parts[1])
    least = model.predict(parts[2]).groupby("zone")[["up_mw", "down_mw"]].min()
    assert [*least["up_mw"], least.at["north", "down_mw"]] == [200, 90, 70]
    pooled = rl.requirement_program(small_system, "system")
    assert rl.fit(parts[0], pooled, "percentile", trips=trips, **floors).rules.floor_up_mw == 200
    with pytest.raises(rl.InputError, match="largest_trip, but there are none"):
        rl.fit(parts[0], program, "percentile", **floors)


def test_zones_that_are_numbers_keep_their_names():
    trips = {"name": [7, 8], "mw": [1, 1], "probability": [0.1, 0.1], "zone": [1, None]}
    assert trips_table(trips)[["name", "zone"]].to_numpy().tolist() == [["7", "1"], ["8", ""]]


def test_reads_a_file_as_a_spreadsheet_saves_it(write):
    table = trips_table(write("Name;MW;Probability;Zone\nDoel 4;1039,5;0,002;north\n"))
    assert table.to_dict("records") == [
        {"name": "Doel 4", "mw": 1039.5, "probability": 0.002, "zone": "north"}
    ]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name,mw,probability\na,100,2\n", "line 2: probability is '2.0'.*from 0 to 1"),
        ("name,mw,probability\na,,0.1\n", "line 2: mw"),
        ("name,mw,probability\na,1,0.1\na,2,0.1\n", "line 3: name.*twice"),
        ("name,mw,probability\na,1,0.1\n", "'a': the zone is missing"),
        ("name,mw,probability,zone\na,1,0.1,nort\n", "Did you mean 'north'"),
    ],
)
def test_refuses(directions, write, text, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        Trips(directions, trips_table(write(text)))
