"""Storage: its energy from one interval to the next, and the energy behind its reserve.

The round trip's loss is split evenly between charging and discharging. ``stored`` is the energy
at an interval's end.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.layer.coupling import Unstarted
from reserve_learning.programs.horizon.links import Link, scaled
from reserve_learning.programs.rows import Rows


def storage_rows(
    storage: pd.DataFrame,
    select: Mapping[str, sparse.csr_array],
    output: sparse.csr_array,
    up: sparse.csr_array,
    down: sparse.csr_array,
) -> dict[str, Rows]:
    """The rows within an interval, from each storage's output and reserves."""
    charge, discharge, stored = select["charge"], select["discharge"], select["stored"]
    each_way, backed = np.sqrt(storage["efficiency"]), storage["reserve_hours"]

    def names(what: str) -> list[str]:
        return [f"the {what} of {name}" for name in storage.index]

    return {
        "storage output": Rows(names("output"), output + charge - discharge, 0.0, 0.0),
        "storage power": Rows(
            names("power"), charge + discharge, upper=storage["power_mw"].to_numpy()
        ),
        "storage energy": Rows(
            names("energy behind the reserve"), scaled(backed / each_way, up) - stored, upper=0.0
        ),
        "storage room": Rows(
            names("room behind the reserve"),
            scaled(backed * each_way, down) + stored,
            upper=storage["energy_mwh"].to_numpy(),
        ),
    }


def storage_link(
    storage: pd.DataFrame, select: Mapping[str, sparse.csr_array], hours: float
) -> Link:
    """The balance of energy, for intervals of so many hours."""
    each_way, stored = np.sqrt(storage["efficiency"]), select["stored"]
    gain = scaled(each_way, select["charge"]) - scaled(1 / each_way, select["discharge"])
    names = [f"the stored energy of {name}" for name in storage.index]
    return Link(names, [stored - hours * gain, -stored], Unstarted.CYCLIC, lower=0.0)
