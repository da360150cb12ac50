import numpy as np
import pandas as pd
import pytest

from reserve_learning import System
from reserve_learning.grid.network import Network

NAN = np.nan


@pytest.fixture
def system():
    """Two zones in a mesh, with a double circuit, a phase shifter, and a spur to bus f."""
    buses = {"zone": ["west"] * 3 + ["east"] * 3, "load_mw": [0, 60, 90, 140, 80, 30]}
    lines = [
        ["ab", "a", "b", 900, 0, 150, 190],
        ["ac", "a", "c", 700, 0, 170, 200],
        ["bc", "b", "c", 500, 0, NAN, NAN],
        ["bd1", "b", "d", 400, 0, 45, 80],
        ["bd2", "b", "d", 400, 0, 45, 80],
        ["ce", "c", "e", 600, -2, 110, 125],
        ["de", "d", "e", 800, 0, 90, NAN],
        ["ef", "e", "f", 300, 0, 70, 70],
    ]
    line_columns = ["name", "from_bus", "to_bus", "susceptance_mw_per_rad", "shift_deg"]
    units = {
        "bus": list("acdf"),
        "zone": ["west", "west", "east", "east"],
        "p_min_mw": [20, 0, 0, 0],
        "p_max_mw": [420, 200, 240, 80],
        "energy_cost": [10.0, 23.0, 41.0, 34.0],
        "reserve_cost": [2.0, 3.0, 5.0, 4.0],
        "down_reserve_cost": [1.0, NAN, 1.5, NAN],
    }
    zones = ["west", "east"]
    return System(
        pd.DataFrame(units, index=["ga", "gc", "gd", "gf"]),
        pd.DataFrame({"load_mw": [150, 250]}, index=zones),
        pd.DataFrame({"load_w": [1, 0], "load_e": [0, 1], "wind": [-1, 0]}, index=zones),
        network=Network(
            pd.DataFrame(buses, index=list("abcdef")),
            pd.DataFrame(lines, columns=[*line_columns, "rating_mw", "emergency_rating_mw"]),
            sites=pd.DataFrame({"wind": [1.0]}, index=["b"]),
        ),
    )


@pytest.fixture
def ring():
    """Three equal lines. Line ac carries 2/3 of a's output and 1/3 of b's, and is full."""

    def ring(**offers):
        units = {"bus": list("abc"), "zone": "z", "p_min_mw": 0.0, "p_max_mw": 300.0}
        units |= {"energy_cost": [10.0, 40, 30], "reserve_cost": [1.0, 3, 5], **offers}
        lines = {"from_bus": list("aba"), "to_bus": list("bcc"), "susceptance_mw_per_rad": 1e3}
        return System(
            pd.DataFrame(units, index=list("abc")),
            pd.DataFrame({"load_mw": [200]}, index=["z"]),
            pd.DataFrame({"load": [1]}, index=["z"]),
            network=Network(
                pd.DataFrame({"zone": "z", "load_mw": [0, 0, 200]}, index=list("abc")),
                pd.DataFrame(lines | {"rating_mw": [NAN, NAN, 100]}, index=["ab", "bc", "ac"]),
            ),
        )

    return ring
