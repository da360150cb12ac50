"""The directions in which the zones keep margins."""

import numpy as np
import pandas as pd

from reserve_learning.grid.system import System


def zone_directions(system: System, down: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the directions and labels: up for every zone, then down for those at ``down``."""
    exposure, zones = system.exposure.to_numpy(), system.zones.index
    labels = pd.DataFrame(
        {"kind": ["up"] * len(zones) + ["down"] * len(down), "element": [*zones, *zones[down]]}
    )
    labels.index = pd.Index(labels["element"] + " " + labels["kind"], name="direction")
    return np.vstack([exposure, 0.0 - exposure[down]]), labels
