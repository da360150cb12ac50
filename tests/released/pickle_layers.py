"""Pickle layers, with their costs. Run it with a release: ``python pickle_layers.py NAME.xz``."""

import lzma
import pickle
import sys
from pathlib import Path

import pandas as pd

import reserve_learning as rl
from reserve_learning.grid.network import Network


def layers():
    units = {
        "zone": ["north", "south"],
        "bus": ["a", "b"],
        "p_min_mw": 0.0,
        "p_max_mw": 500.0,
        "energy_cost": [20.0, 45],
        "reserve_cost": [6.0, 2],
    }
    units = pd.DataFrame(units, ["coal", "gas"])
    zones = pd.DataFrame({"load_mw": [100.0, 300]}, ["north", "south"])
    exposure = pd.DataFrame([[1.0, 0], [0, 1]], zones.index, ["city", "coast"])
    buses = pd.DataFrame({"zone": ["north", "south"], "load_mw": [100.0, 300]}, ["a", "b"])
    line = {"from_bus": "a", "to_bus": "b", "susceptance_mw_per_rad": 1e3, "rating_mw": 150.0}
    network = Network(buses, pd.DataFrame(line, ["ab"]))
    system = rl.System(units, zones, exposure, network=network)
    programs = {"zonal": rl.zonal_program(system), "network": rl.network_program(system)}
    if hasattr(rl, "deliverable_program"):
        units = units.assign(ramp_mw_per_h=60.0, start_cost=100.0)
        slow = rl.System(units, zones, exposure, network=network)
        programs |= {
            "requirement": rl.requirement_program(system),
            "deliverable": rl.deliverable_program(system, hourly=True),
            "zonal day": rl.zonal_program(slow, hourly=True, horizon=3, commitment="integer"),
            "network day": rl.network_program(slow, horizon=3, commitment="relaxed"),
            "deliverable day": rl.deliverable_program(slow, hourly=True, horizon=3),
        }
    return {name: rl.DispatchLayer(program) for name, program in programs.items()}


if __name__ == "__main__":
    saved = {}
    for name, layer in layers().items():
        margins = [10.0] * len(layer.directions)
        saved[name] = pickle.dumps(layer), margins, layer(margins).item()
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(saved)))
