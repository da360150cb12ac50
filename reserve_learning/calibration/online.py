"""Online calibration: follow the target under drift, from actuals that arrive late."""

from collections import deque
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.calibration.calibrator import Calibrator, State
from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import Risk, RiskCurve
from reserve_learning.errors import InputError

_HOUR = 3.6e12  # nanoseconds

# Corrections are in units: the distance from the median score to the calibrated radius.
_GENTLE_GAIN = 0.007  # for a set that follows drift by itself, at a level of 0.95
_BRISK_GAIN = 0.03  # for any other, and for a correction that chance cannot explain
_NOISE = 0.35  # the largest correction that it can
_BURST = 0.3  # how far above its usual level a correction must stand to be dropped back,
_FEWEST_MISSES = 20  # and the hours of misses behind that, at the least
_USUAL_HOURS = 30 * 24  # the usual level takes this long to move by as much
_REPAY_HOURS = 180 * 24  # what a drop forgave is made up for over this long,
_MOST_REPAID = 0.75  # out of at most this share of the allowed loss
_GRACE_HOURS = 180 * 24  # once more is owed than this long allows,
_DUE = 0.2  # this share of the rest stays on the balance

# A row of the account, after an interval. All are in hours of misses beyond those allowed.
_BALANCE, _USUAL, _DEFERRED, _AT_USUAL = range(4)


@dataclass(frozen=True)
class Online(Calibrator):
    """Keeps an account of the misses beyond those allowed, and corrects the radius by it.

    The correction is gentle while the balance could be chance, since a radius that chases noise
    costs MW, and brisk beyond that. After a burst, the balance drops back to its usual level as
    soon as that level would have been enough for ``memory_days``. The difference is deferred and
    made up for slowly, so over any period

        misses beyond those allowed = change in the balance + change in what is deferred.

    Of what is owed beyond half a year's allowance, a fifth cannot be deferred. So a growing debt
    raises the radius until the misses stop, and the debt is bounded for any bounded scores.

    Attributes:
        gain: How far an hour of misses moves the radius, as a share of the distance from the
            median score to the calibrated radius. By default 0.03; but forecast quantiles follow
            drift by themselves, so for them 0.007 at a level of 0.95, and 0.016 at 0.99.
        memory_days: How long the radius stays up after a burst of large errors.
    """

    follows_actuals = True
    remedy = "Raise calibration.gain, or refit on more recent data."

    gain: float | None = None
    memory_days: float = 4.0

    def __post_init__(self) -> None:
        self._require_positive()

    def radius(self, risk: Risk) -> float:
        return risk.plain_radius()

    def start(
        self, risk: Risk, known: pd.Timestamp, earlier: RiskCurve | None
    ) -> tuple[float, State]:
        """The state has the ``account`` and its ``times``; ``unit``, ``gain`` and ``grace``."""
        if (past := risk.until(known)) is None:
            if earlier is None:
                raise InputError(
                    "No actual of the calibration data is known yet when the next reserves are "
                    "set. Give a longer period, or use calibration=split."
                )
            curve = earlier
        else:
            curve = RiskCurve.of(past).pooled(earlier)
        # The guarantee does not rest on the start, but a level beyond the rows would be a guess.
        risk.require_enough(curve.weight)
        radius = curve.radius(risk.allowed)
        state = {"times": np.zeros(0, np.int64), "account": np.zeros((0, 4))}
        # Rarer misses make the account less noisy, so each may move the radius further.
        gentle = min(_GENTLE_GAIN * (0.05 / (risk.allowed * risk.in_misses)) ** 0.5, _BRISK_GAIN)
        gain = self.gain or (_BRISK_GAIN if earlier is None else gentle)
        settings = {"unit": curve.unit(radius), "gain": gain, "grace": _GRACE_HOURS}
        return radius, state | {name: np.array(each, float) for name, each in settings.items()}

    def follow(self, state: State, risk: Risk, radii: Array, known: pd.DatetimeIndex) -> State:
        old = len(state["times"])
        first = int(np.searchsorted(risk.times.asi8, state["times"].max(initial=-(2**62)), "right"))
        times = np.concatenate([state["times"], risk.times.asi8[first:]])
        # Row k + 1 is the account after interval k; row 0 is the empty one.
        account = np.vstack([np.zeros(4), state["account"], np.zeros((len(times) - old, 4))])
        available = np.searchsorted(times, known.asi8[first:], "right")
        recent = np.searchsorted(times, times - round(24 * self.memory_days * _HOUR), "right")
        hours = risk.step / pd.Timedelta(hours=1)
        allowed = risk.allowed * risk.in_misses
        if "grace" in state:
            grace, share = float(state["grace"]) * allowed, _MOST_REPAID
        else:  # saved when any amount could be deferred; it keeps its schedules
            grace, share = np.inf, min(risk.urgency / 3, _MOST_REPAID)
        most_repaid = share * allowed * hours
        pace = risk.urgency * hours / _REPAY_HOURS
        burst, done = max(_BURST / float(state["gain"]), _FEWEST_MISSES), 0
        while done < len(available):
            # These intervals use only outcomes that are booked, so their radii are settled.
            end = max(done + 1, int(np.searchsorted(available, old + done, "right")))
            rows, then = slice(first + done, first + end), account[available[done:end]]
            tried = radii[rows] + _correction(state, then[:, [_BALANCE, _USUAL]].T)
            surplus = [(hours * risk.surplus(each, rows)).tolist() for each in tried]
            balance, usual, deferred, at_usual = account[old + done].tolist()
            for row, own, other in zip(range(old + done, old + end), *surplus, strict=True):
                repaid = min(deferred * pace, most_repaid)
                balance, deferred = balance + own + repaid, deferred - repaid
                at_usual += other
                if balance > usual + burst and at_usual <= account[recent[row], _AT_USUAL]:
                    balance, deferred = usual, deferred + balance - usual
                if deferred > grace:
                    called = deferred - grace - (1 - _DUE) * max(balance + deferred - grace, 0.0)
                    balance, deferred = balance + max(called, 0.0), deferred - max(called, 0.0)
                usual += min(max(balance - usual, -burst), burst) * hours / _USUAL_HOURS
                account[row + 1] = balance, usual, deferred, at_usual
            done = end
        return {**state, "times": times, "account": account[1:]}

    def carry_over(self, state: State, earlier: State) -> State:
        return {**earlier, "unit": state["unit"]}  # the new shape's scores have their own scale

    def corrections(self, state: State, known: pd.DatetimeIndex) -> Array:
        balance = np.append(0.0, state["account"][:, _BALANCE])
        available = np.searchsorted(state["times"], known.asi8, "right")
        return _correction(state, balance[available])

    def deferred(self, state: State) -> float:
        """The hours of misses that are still to be made up for, and do not yet raise the radius."""
        return float(state["account"][-1:, _DEFERRED].sum())


def _correction(state: State, balance: Array) -> Array:
    gain = float(state["gain"])
    drift = balance - balance.clip(-_NOISE / gain, _NOISE / gain)
    return float(state["unit"]) * (gain * balance + max(_BRISK_GAIN - gain, 0.0) * drift)


@dataclass(frozen=True)
class OnlineFormat1(Calibrator):
    """The rule that models of format 1 were saved with, so that they keep their schedules.

    Each known outcome moves the correction by ``gain * weight * (miss - allowed)``.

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
            after[row + 1] = min(correction, max(excess[peaks[0]], 0.0) + 0.5)
        return np.asarray(state["unit"] * after[np.searchsorted(times, known.asi8, "right")])
