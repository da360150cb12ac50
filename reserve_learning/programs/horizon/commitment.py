"""Units that can be switched off: their starts and stops, and their minimum times.

The rows are those of Rajan and Takriti (2005), which are the convex hull of one unit's on and off
sequences. ``starts`` and ``stops`` are rates, per hour, so that costs stay in $/h.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.layer.coupling import Unstarted
from reserve_learning.programs.horizon.links import Link, scaled


def commitment_links(
    units: pd.DataFrame, select: Mapping[str, sparse.csr_array], hours: float
) -> list[Link]:
    """The rows of the ``units`` that are switched, for intervals of so many hours."""
    on, starts, stops = select["on"], hours * select["starts"], hours * select["stops"]
    names = [f"the starts and stops of {name}" for name in units.index]
    links = [Link(names, [on - starts + stops, -on], Unstarted.DROPPED, lower=0.0)]
    for way, changes, sign, upper in (("up", starts, -1, 0.0), ("down", stops, 1, 1.0)):
        # A time that is not a whole number of intervals is rounded up.
        held = np.ceil(units[f"min_{way}_h"].fillna(0.0).to_numpy() / hours - 1e-9)
        earlier = [scaled(held > lag, changes) for lag in range(1, int(held.max(initial=0)))]
        names = [f"the minimum {way} time of {name}" for name in units.index]
        links.append(Link(names, [changes + sign * on, *earlier], Unstarted.TRUNCATED, upper=upper))
    if len(units):  # or a change that never was could hold the next block to a minimum time
        changes = sparse.csr_array((starts + stops).sum(axis=0)[None])
        links.append(Link(["the starts and stops before the block"], [changes], Unstarted.OPENING))
    return links
