"""The programs in layers that release 22f96b9 pickled can still be built on."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl

LAYERS = pickle.loads(
    lzma.decompress((Path(__file__).parents[1] / "released/layers_2.xz").read_bytes())
)


def program(name):
    return pickle.loads(LAYERS[name][0]).program


@pytest.mark.parametrize("name", ["zonal day", "network day", "deliverable day"])
def test_ramps_follow_another_step(name):
    old = program(name)
    new = old.at_step(pd.Timedelta("15min"))
    assert new.has_integers == old.has_integers and new.matrix is old.matrix
    # The 60 MW an hour are all that each of the two units can hold in a block's first interval.
    margins = np.where(new.labels["kind"] == "up", 40.0, 0.0)
    held = rl.DispatchLayer(new).solve(margins).reserves.iloc[0]
    assert held.tolist() == pytest.approx([15, 15])


def test_a_deliverable_one_takes_floors():
    layer = rl.DispatchLayer(program("deliverable").with_requirements())
    assert layer.solve([0.0, 0, 12, 34]).zone_reserves.tolist() == pytest.approx([12, 34])
