"""Ramp limits, which a unit's change of output and its reserve share.

For units that are switched, these are the tight rows of Knueven, Ostrowski and Watson (2020),
written on the output above the minimum.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.layer.coupling import Unstarted
from reserve_learning.programs.horizon.links import Link, scaled


class Movement(NamedTuple):
    """Each is (units, n). A unit that is always on has no entry in the last three."""

    above: sparse.csr_array  # the output, less a constant, or less the minimum while on
    up: sparse.csr_array
    down: sparse.csr_array
    on: sparse.csr_array
    starts: sparse.csr_array  # per hour
    stops: sparse.csr_array


def ramp_links(units: pd.DataFrame, moves: Movement, hours: float) -> list[Link]:
    """The rows that can bind, for intervals of so many hours.

    In its first and its last interval, a unit reaches its minimum or one interval's ramp,
    whichever is more. A block with no starting state opens as if each output had been steady.
    """
    above, up, down, on = moves[:4]
    starts, stops = hours * moves.starts, hours * moves.stops
    switched, ramp = units["switched"].to_numpy(bool), hours * units["ramp_mw_per_h"].to_numpy()
    least, span = units["p_min_mw"].to_numpy(), (units["p_max_mw"] - units["p_min_mw"]).to_numpy()
    limited = ramp < span
    # What follows is for switched units, and zero for the others.
    rate = np.where(switched & limited, ramp, 0.0)
    span = np.where(switched, span, 0.0)
    first = np.where(switched, np.fmin(np.clip(ramp - least, 0.0, None), span), 0.0)
    slow = first < span

    def link(
        what: str, own: np.ndarray, by_lag: list, unstarted: Unstarted, upper: np.ndarray
    ) -> Link:
        names = [f"the {what} of {name}" for name in units.index[own]]
        rows = np.flatnonzero(own)
        return Link(names, [each[rows] for each in by_lag], unstarted, upper=upper[own])

    fixed, zero = np.where(switched, 0.0, ramp), np.zeros(len(units))
    rising = [above + up - scaled(rate, on) - scaled(first - rate, starts), -above]
    falling = [down - above - scaled(first - rate, stops), above - scaled(rate, on)]
    headroom = above + up - scaled(span, on)
    opening = [
        link(
            f"opening ramp {way}",
            limited & (held.sum(axis=1) > 0),
            [held - scaled(rate, on)],
            Unstarted.OPENING,
            fixed,
        )
        for way, held in (("up", up), ("down", down))
    ]
    return [
        link("ramp up", limited, rising, Unstarted.DROPPED, fixed),
        link("ramp down", limited, falling, Unstarted.DROPPED, fixed),
        link(
            "start-up ramp",
            slow,
            [headroom + scaled(span - first, starts)],
            Unstarted.TRUNCATED,
            zero,
        ),
        link(
            "shut-down ramp", slow, [scaled(span - first, stops), headroom], Unstarted.DROPPED, zero
        ),
        *opening,
    ]
