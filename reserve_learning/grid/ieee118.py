"""A stand-in for the paper's system: the IEEE 118-bus case in ten zones, with seeded offers."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.case import Case
from reserve_learning.grid.pandapower_files import parse_json
from reserve_learning.grid.read import read_system
from reserve_learning.grid.system import System
from reserve_learning.grid.tie_table import TieSource, load_ties
from reserve_learning.history.synthetic import REGIONS, SERIES

# Offers and footprints are made up, and sized so that the covariance baseline costs about the
# paper's 100,000 $/h, of which 9,100 is reserve.
_ENERGY_COST = (14.0, 41.0)
_RESERVE_COST = (2.0, 15.0)
# The share of each region's solar and wind that lies in the first of its two zones.
_FOOTPRINT = {"solar": (0.6, 0.35, 0.45, 0.3, 0.65), "wind": (0.35, 0.6, 0.55, 0.4, 0.45)}


def ieee118_system(seed: int = 42, *, ties: TieSource | None = None) -> System:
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
        ties=None if ties is None else load_ties(ties),
    )


def case118() -> Case:
    """The IEEE case, with no line ratings: pandapower's are placeholders, above the whole load.

    It is read from pandapower's data file, without the seconds of importing pandapower. This is no
    general reader. It knows only what that net holds: lines, transformers with ratio taps on the
    high side, loads and generators, all in service.
    """
    package = find_spec("pandapower")
    assert package and package.origin
    folder = Path(package.origin).parent / "networks" / "power_system_test_case_jsons"
    net = parse_json((folder / "case118.json").read_text("utf-8"))
    bus, line, trafo = (net[name].sort_index() for name in ("bus", "line", "trafo"))

    load = net["load"].groupby("bus")["p_mw"].sum().reindex(bus.index, fill_value=0.0)
    buses = pd.DataFrame({"area": "1", "load_mw": load}).rename(index=str)

    units = _named({name: net[name].sort_index() for name in ("ext_grid", "gen")})
    units = units[["bus", "min_p_mw", "max_p_mw"]].set_axis(["bus", "p_min_mw", "p_max_mw"], axis=1)
    costs = {
        f"{row.et} {row.element}": Polynomial(
            [row.cp0_eur, row.cp1_eur_per_mw, row.cp2_eur_per_mw2]
        )
        for row in net["poly_cost"].itertuples()
    }

    ohms = line["x_ohm_per_km"] * line["length_km"]
    line["susceptance_mw_per_rad"] = line["from_bus"].map(bus["vn_kv"]) ** 2 / ohms
    trafo["susceptance_mw_per_rad"] = trafo["sn_mva"] / _reactance(trafo)
    trafo = trafo.rename(columns={"hv_bus": "from_bus", "lv_bus": "to_bus"})
    kept = ["from_bus", "to_bus", "susceptance_mw_per_rad"]
    lines = _named({"line": line[kept], "trafo": trafo[kept]})
    return Case(
        buses,
        units.astype({"bus": str}).assign(dispatchable_load=False),
        lines.astype({"from_bus": str, "to_bus": str}),
        dict(costs),
    )


def _named(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join tables, with their rows named like "line 3"."""
    named = [table.rename(index=f"{name} {{}}".format) for name, table in tables.items()]
    return pd.concat([table.dropna(axis=1, how="all") for table in named])


def _reactance(trafo: pd.DataFrame) -> pd.Series:
    """In units of the transformer's rating, with its tap, and its T circuit as a pi circuit."""
    resistance, impedance = trafo["vkr_percent"] / 100, trafo["vk_percent"] / 100
    series = resistance + 1j * np.sqrt(impedance**2 - resistance**2)
    magnetising = -1j * trafo["i0_percent"].abs() / 100
    steps = (trafo["tap_pos"] - trafo["tap_neutral"]) * trafo["tap_step_percent"]
    return (1 + steps.fillna(0.0) / 100) * np.imag(series + series**2 * magnetising / 4)
