from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from reserve_learning import System
from reserve_learning.errors import InputError
from reserve_learning.grid.network import Network

UNITS = pd.DataFrame(
    {"name": ["a", "b"], "zone": [1, 2], "bus": [10, 30], "p_min_mw": 0, "p_max_mw": 90}
).assign(energy_cost=20, reserve_cost=2)
ZONES = pd.DataFrame({"zone": [1, 2], "load_mw": [40, 0]})
EXPOSURE = pd.DataFrame({"load": [0.0, 1.0], "wind": [-1.0, -0.5]}, index=["2", "1"])
BUSES = pd.DataFrame({"bus": [10, 20, 30], "zone": [1, 1, 2], "load_mw": [10, 30, 0]})
LINES = pd.DataFrame({"from_bus": [10, 20], "to_bus": [20, 30], "susceptance_mw_per_rad": 50})
NETWORK = Network(BUSES, LINES)


def curve(*costs):
    points = pd.DataFrame({"unit": "a", "p_mw": 10 * np.arange(len(costs)), "cost": costs})
    return {"generators": UNITS.assign(energy_cost=[None, 20]), "cost_curves": points}


def test_tables_are_matched_by_name_completed_and_copied():
    system = System(UNITS, ZONES, EXPOSURE)
    assert system.exposure.load.to_dict() == {"1": 1.0, "2": 0.0}
    assert list(system.exposure.index) == list(system.generators.zone) == ["1", "2"]
    assert system.generators[["down_reserve_cost", "reserve_max_mw"]].isna().all(axis=None)
    assert system.zones.transfer_limit_mw.isna().all()
    assert "name" in UNITS and "reserve_max_mw" not in UNITS
    pd.testing.assert_frame_equal(replace(system).generators, system.generators)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generators": UNITS.drop(columns="p_max_mw")}, "column 'p_max_mw' is missing"),
        ({"generators": UNITS.assign(name="a")}, "more than one row is named 'a'"),
        ({"generators": UNITS.assign(zone=[1, 3])}, "row 'b': Unknown zone '3'"),
        ({"generators": UNITS.assign(p_min_mw=[0, 95])}, "row 'b': p_min_mw .95. is above"),
        ({"generators": UNITS.assign(p_max_mw=[1, "x"])}, "row 'b': p_max_mw is 'x'"),
        ({"generators": UNITS.assign(energy_cost=[1, None])}, "row 'b': energy_cost is blank"),
        ({"generators": UNITS.assign(reserve_cost=-1)}, "reserve_cost is -1. It must be at least"),
        ({"generators": UNITS.iloc[:0]}, "generators: the table has no rows"),
        ({"zones": ZONES.assign(load_mw=[np.inf, 0])}, "load_mw is inf"),
        ({"zones": ZONES.to_dict()}, "must be a pandas DataFrame"),
        ({"exposure": EXPOSURE.iloc[:1]}, "no row for zone '1'"),
        ({"exposure": EXPOSURE.assign(load=np.nan)}, "load is blank"),
        ({"renewables_mw": pd.Series({"load": 5})}, "Unknown generation series 'load'"),
        (curve(0, 300, 400), "marginal cost falls"),
        (curve(0), "two or more points"),
        ({"network": NETWORK, "generators": UNITS.assign(bus=10)}, "its bus '10' is in zone '1'"),
        ({"network": NETWORK, "zones": ZONES.assign(load_mw=41)}, "buses add up to 40"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(InputError, match=message):
        System(**{"generators": UNITS, "zones": ZONES, "exposure": EXPOSURE} | change)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (LINES.assign(to_bus=[20, 31]), "Unknown to_bus '31'"),
        (LINES.assign(susceptance_mw_per_rad=[1, 0]), "row '1': it has no susceptance"),
    ],
)
def test_bad_lines(lines, message):
    with pytest.raises(InputError, match=message):
        Network(BUSES, lines)


def test_a_zones_exposure_lands_on_its_sites_or_else_by_load():
    network = replace(NETWORK, sites=pd.DataFrame({"wind": [7.0]}, index=[10]))
    landed = network.bus_exposure(System(UNITS, ZONES, EXPOSURE).exposure)
    assert landed.to_dict("list") == {"load": [0.25, 0.75, 0], "wind": [-0.5, 0, -1]}
