import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.targets.directions import Directions
from reserve_learning.targets.trips import OutageTable, Trips, trips_table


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
