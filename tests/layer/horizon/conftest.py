import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import reserve_learning as rl
from reserve_learning.layer import solvers


@pytest.fixture(scope="session")
def day_system(small_system):
    """``small_system`` with two slow units, two that can be switched off, and a battery."""
    units = small_system.generators.assign(
        ramp_mw_per_h=[70, np.nan, 90, np.nan],
        min_output_mw=[np.nan, np.nan, 120, 60],
        start_cost=[np.nan, np.nan, 900, 350],
        no_load_cost=[np.nan, np.nan, 410, 230],
        min_up_h=[np.nan, np.nan, 2, 1],
        min_down_h=[np.nan, np.nan, 2, 2],
        participation=[1.0, 2, 3, 0],
    )
    battery = {"zone": "south", "bus": "c", "power_mw": 30, "energy_mwh": 45, "efficiency": 0.9}
    storage = pd.DataFrame([battery | {"reserve_cost": 1.3}], index=["battery"])
    return replace(small_system, generators=units, storage=storage)


@pytest.fixture(params=["zonal", "network", "deliverable", "requirement"])
def build(request):
    return getattr(rl, f"{request.param}_program")


@pytest.fixture(scope="session")
def days():
    """Random margins and conditions for some blocks of an hourly program on ``small_system``."""

    def days(program, *batch, seed=0):
        rng, shape = np.random.default_rng(seed), (*batch, program.horizon)
        margins = rng.uniform(5, 40, (*shape, len(program.directions)))
        conditions = rng.uniform([250, 350, 50], [450, 620, 150], (*shape, 3))
        return torch.tensor(margins), torch.tensor(conditions)

    return days


@pytest.fixture(scope="session")
def priced():
    """The same program, with a price that is added to each of its costs but those of zero."""

    def priced(program):
        program = copy.copy(program)
        program.price_matrix = sparse.eye_array(len(program.cost), format="csr")[
            :, program.cost > 0
        ]
        program.prices = pd.Series(np.ones(program.price_matrix.shape[1]))
        return program

    return priced


@pytest.fixture
def as_large(monkeypatch):
    """From this call on, every new block is solved as a large one is."""
    return lambda: monkeypatch.setattr(solvers, "_MOST_PIVOTED", 0)
