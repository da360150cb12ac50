"""Read a system from a folder of tables."""

from pathlib import Path

from reserve_learning.data.tables import read_table
from reserve_learning.grid.system import System


def read_tables(
    folder: str | Path, *, decimal: str | None = None, encoding: str | None = None
) -> System:
    """Read the generators, zones and exposure tables."""
    numbers = ["p_min_mw", "p_max_mw", "energy_cost", "reserve_cost", "down_reserve_cost"]
    numbers += ["reserve_max_mw", "load_mw", "transfer_limit_mw"]
    generators, zones, exposure = (
        read_table(Path(folder, f"{name}.csv"), numbers=numbers, decimal=decimal, encoding=encoding)
        for name in ("generators", "zones", "exposure")
    )
    return System(
        generators.set_index("name"),
        zones.set_index("zone"),
        exposure.set_index("zone").astype(float),
    )
