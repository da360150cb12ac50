"""A stand-in for the paper's system: the IEEE 118-bus case in ten zones, with seeded offers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.read import read_system
from reserve_learning.grid.readers.pandapower_case118 import case118
from reserve_learning.grid.system import System
from reserve_learning.history.synthetic import REGIONS, SERIES

# Offers and footprints are made up, and sized so that the covariance baseline costs about the
# paper's 100,000 $/h, of which 9,100 is reserve.
_ENERGY_COST = (14.0, 41.0)
_RESERVE_COST = (2.0, 15.0)
# The share of each region's solar and wind that lies in the first of its two zones.
_FOOTPRINT = {"solar": (0.6, 0.35, 0.45, 0.3, 0.65), "wind": (0.35, 0.6, 0.55, 0.4, 0.45)}


def ieee118_system(seed: int = 42) -> System:
    """Build the system, with no transfer limits. ``seed`` draws the offers.

    Zone k holds buses 12 k - 11 to 12 k, and region r is the zones 2 r - 1 and 2 r. A region's
    load error is shared by its zones' loads.

    This is the command's ``system.paper_limits=false``. For its default, which sets the limits by
    the paper's rule, pass the system and the data to ``with_paper_limits``.
    """
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"system.seed is {seed!r}, but must be a whole number of at least 0.")
    grid = case118()
    case = read_system(grid, zones={bus: f"zone_{int(bus) // 12 + 1}" for bus in grid.buses.index})
    zones = [f"zone_{number + 1}" for number in range(2 * REGIONS)]
    load = case.zones["load_mw"][zones].to_numpy().reshape(REGIONS, 2)
    exposure = pd.DataFrame(0.0, zones, SERIES)
    for source, first in {"load": load[:, 0] / load.sum(1), **_FOOTPRINT}.items():
        sign = 1 if source == "load" else -1
        for region, share in enumerate(first):
            pair = zones[2 * region : 2 * region + 2]
            exposure.loc[pair, f"{source}_{region + 1}"] = [sign * share, sign * (1 - share)]
    generator, count = np.random.default_rng(seed), len(case.generators)
    generators = case.generators.assign(
        energy_cost=generator.uniform(*_ENERGY_COST, count).round(2),
        reserve_cost=generator.uniform(*_RESERVE_COST, count).round(2),
        down_reserve_cost=np.nan,
        reserve_max_mw=np.nan,
    )
    assert case.network is not None
    return System(
        generators,
        case.zones.loc[zones],
        exposure,
        notes=(f"The IEEE 118-bus case in 10 zones, with made-up offers (seed {seed}).",),
        network=replace(case.network, sites=None),
    )
