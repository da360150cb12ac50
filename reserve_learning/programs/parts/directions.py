"""The directions in which zones, or series, keep margins."""

import numpy as np
import pandas as pd


def up_and_down(exposure: pd.DataFrame, down: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the directions and labels: up for every row, then down for those at ``down``."""
    rows, names = exposure.to_numpy(), exposure.index
    labels = pd.DataFrame(
        {"kind": ["up"] * len(names) + ["down"] * len(down), "element": [*names, *names[down]]}
    )
    labels.index = pd.Index(labels["element"] + " " + labels["kind"], name="direction")
    return np.vstack([rows, 0.0 - rows[down]]), labels
