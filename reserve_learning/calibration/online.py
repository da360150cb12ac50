"""Online recalibration: follow the target under drift, from actuals that arrive late."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from reserve_learning.calibration.inputs import Array


def track(
    hours: Array,
    excess: Array,
    weights: Array,
    floored: NDArray[np.bool_],
    *,
    tau: float,
    lag: float,
    gain: float,
    memory: float,
    headroom: float = 0.5,
) -> Array:
    """The correction to add to the calibrated radius at each time.

    Once an outcome is known, the correction moves by ``gain * weight * (miss - (1 - tau))``.
    It never stands more than ``headroom`` above the largest excess of the last ``memory``
    hours (or above zero, if that is more). So it stays finite through a burst of misses, and
    comes down when the burst has left the memory rather than after twenty times its length.

    Args:
        hours: (n,) increasing times.
        excess: (n,) score less the calibrated radius, in the correction's units. NaN where the
            outcome is not known.
        weights: (n,) how much each outcome counts.
        floored: (n,) whether floors alone held the error. Its excess is then that of the radius
            at which every margin is at its floor.
        lag: An outcome at time s is used from time ``s + lag`` on. Positive.

    Returns:
        (n,) corrections. Each depends only on outcomes at least ``lag`` hours older.
    """
    known = np.searchsorted(hours, hours - lag + 1e-6, side="right")
    corrections = np.zeros(len(hours))
    peaks: deque[int] = deque()  # recent outcomes that no later one exceeds, oldest first
    correction, taken = 0.0, 0
    for now, available in enumerate(known):
        for past in range(taken, available):
            if np.isnan(excess[past]):
                continue
            beyond = bool(excess[past] > corrections[past])
            # At the floors, a lower radius would save nothing, and only delay a later rise.
            if not (beyond and floored[past]):
                correction += gain * weights[past] * (beyond - (1 - tau))
            while peaks and excess[peaks[-1]] <= excess[past]:
                peaks.pop()
            peaks.append(past)
            while hours[peaks[0]] <= hours[past] - memory:
                peaks.popleft()
            correction = min(correction, max(excess[peaks[0]], 0.0) + headroom)
        taken = available
        corrections[now] = correction
    return corrections
