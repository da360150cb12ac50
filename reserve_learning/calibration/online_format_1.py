"""The online rule that models of format 1 were saved with, so that they keep their schedules."""

from collections import deque
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.calibration.calibrator import Calibrator, State
from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.online import Online
from reserve_learning.calibration.risk import Risk

_HOUR = 3.6e12  # nanoseconds
_HEADROOM = 0.5


@dataclass(frozen=True)
class OnlineFormat1(Calibrator):
    """Each known outcome moves the correction by ``gain * weight * (miss - allowed)``.

    The correction never stands more than half a unit above the largest excess of the last
    ``memory_days``, or above zero if that is more.

    The state has ``times`` and their ``outcomes`` (excess over the radius in units, weight,
    floored); and ``unit``, ``allowed``, ``step`` and ``lag``.
    """

    kind = "online"
    follows_actuals = True
    remedy = Online.remedy
    offered = False

    gain: float
    memory_days: float

    def renewed(self) -> Calibrator:
        return Online(self.gain, self.memory_days)

    def follow(self, state: State, risk: Risk, radii: Array, known: pd.DatetimeIndex) -> State:
        new = risk.times.asi8 > state["times"].max()
        excess = (risk.scores - radii) / state["unit"]
        outcomes = np.column_stack([excess, risk.weights, risk.floored])[new]
        return {
            **state,
            "times": np.concatenate([state["times"], risk.times.asi8[new]]),
            "outcomes": np.concatenate([state["outcomes"], outcomes]),
        }

    def corrections(self, state: State, known: pd.DatetimeIndex) -> Array:
        times, gain = state["times"], self.gain * state["step"] / _HOUR
        excess, weights, floored = state["outcomes"].T
        available = np.searchsorted(times, times - state["lag"], "right")
        after = np.zeros(len(times) + 1)  # the correction once that many outcomes are known
        peaks: deque[int] = deque()  # recent outcomes that no later one exceeds, oldest first
        for row, time in enumerate(times):
            correction = after[row]
            beyond = bool(excess[row] > after[available[row]])
            if not (beyond and floored[row]):
                correction += gain * weights[row] * (beyond - state["allowed"])
            while peaks and excess[peaks[-1]] <= excess[row]:
                peaks.pop()
            peaks.append(row)
            while times[peaks[0]] <= time - round(24 * self.memory_days * _HOUR):
                peaks.popleft()
            after[row + 1] = min(correction, max(excess[peaks[0]], 0.0) + _HEADROOM)
        return np.asarray(state["unit"] * after[np.searchsorted(times, known.asi8, "right")])
