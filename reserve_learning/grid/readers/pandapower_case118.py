"""The IEEE 118-bus case from pandapower's data file, without the seconds of importing pandapower.

This is no general reader. It knows only what that net holds: lines, transformers with ratio taps
on the high side, loads and generators, all in service.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.readers.pandapower_files import parse_json


def case118() -> Case:
    """The case, with no line ratings: pandapower's are placeholders, above the whole load."""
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
