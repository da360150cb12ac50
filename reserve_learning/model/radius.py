"""A model's calibration: from scores on unseen data to the radius at each later time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.calibration.conformal import block_radius, conformal_radius
from reserve_learning.calibration.inputs import Array, check_tau
from reserve_learning.calibration.online import track
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.model.instantiate import known_keys

OUTCOMES = ("excess", "weight", "floored")

_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Scored:
    """n intervals as a calibrator sees them.

    Attributes:
        scores: NaN where the actual is not known.
        informed: Whether the set had the recent errors that it uses.
        floored: Whether the floors alone hold the error, so that it is no miss at any radius.
    """

    times: pd.DatetimeIndex
    scores: Array
    weights: Array
    informed: NDArray[np.bool_]
    floored: NDArray[np.bool_]

    def within(self, radii: Array | float) -> NDArray[np.bool_]:
        """Which intervals are no miss at these radii."""
        return (self.scores <= radii) | self.floored


@dataclass(frozen=True)
class Calibrator:
    """How to turn scores into a radius.

    Attributes:
        kind: ``split``, ``block`` or ``online``.
        block_hours: For ``block``, the length of the blocks that are taken as exchangeable.
        gain: For ``online``, how far an hour of misses moves the radius, as a share of the
            distance from the median score to the calibrated radius.
        memory_days: For ``online``, how long a burst of large errors may hold the radius up.
    """

    kind: str = "split"
    block_hours: float = 24.0
    gain: float = 0.03
    memory_days: float = 14.0

    def __post_init__(self) -> None:
        if self.kind not in _RADII:
            raise InputError(unknown_name("calibration", self.kind, _RADII))
        for name in ("block_hours", "gain", "memory_days"):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not 0 < value < np.inf:
                raise InputError(f"calibration.{name} is {value!r}, but must be above 0.")

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From a config's plain values."""
        return cls(**known_keys("calibration", cls, settings))


def _split(
    calibrator: Calibrator, hours: Array, scores: Array, weights: Array, tau: float
) -> float:
    equal = (weights == weights[0]).all()
    return float(conformal_radius(scores, tau, weights=None if equal else weights))


def _block(
    calibrator: Calibrator, hours: Array, scores: Array, weights: Array, tau: float
) -> float:
    blocks = ((hours - hours[0]) / calibrator.block_hours + 1e-9).astype(np.int64)
    try:
        return block_radius(scores, tau, blocks, weights)
    except InputError as error:
        raise InputError(f"{error} Or set a shorter calibration.block_hours.") from error


# The online calibrator starts from the split radius, and corrects it as actuals arrive.
_RADII = {"split": _split, "block": _block, "online": _split}


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of calibrating.

    Attributes:
        on: Whose scores were used, ``coverage`` or ``adequacy``.
        radius: For ``online``, the radius that is then corrected.
        blind_radius: The radius that gives the same level when recent errors are missing.
        rate: The share of the calibration scores within ``radius``.
        rows, start, end: The calibration data.
        unit: The size of a unit of online correction, in the units of the radius.
        outcomes: For ``online``, the ``OUTCOMES`` of each interval seen so far.
    """

    calibrator: Calibrator
    on: str
    tau: float
    radius: float
    blind_radius: float
    rate: float
    rows: int
    start: pd.Timestamp
    end: pd.Timestamp
    unit: float
    outcomes: pd.DataFrame

    @classmethod
    def measure(
        cls,
        calibrator: Calibrator,
        on: str,
        tau: float,
        scored: Scored,
        blind_scores: Array,
        delay: pd.Timedelta,
    ) -> Self:
        """Calibrate on rows that all have a score.

        Args:
            blind_scores: The same rows' scores with the recent errors withheld.
        """
        tau, times = check_tau(tau), scored.times
        online = calibrator.kind == "online"
        # The last actuals are not yet known when the next interval's requirement is set.
        used = times <= times[-1] - delay if online else np.ones(len(times), dtype=bool)
        if not used.any():
            raise InputError(
                f"The calibration data span less than the delay of {delay / _HOUR:g} hours. "
                "Give more, or use calibration=split."
            )
        radius, blind = (
            _RADII[calibrator.kind](
                calibrator, _hours(times[used]), scores[used], scored.weights[used], tau
            )
            for scores in (scored.scores, blind_scores)
        )
        middle, upper = np.quantile(scored.scores[used], [0.5, 0.9])
        unit = float(max(radius - middle, upper - middle)) or abs(radius) or 1.0
        outcomes = _outcomes(scored, np.where(scored.informed, radius, blind), unit)
        rate = float(scored.within(radius).mean())
        kept = outcomes if online else outcomes[:0]
        return cls(
            calibrator, on, tau, radius, blind, rate, len(times), times[0], times[-1], unit, kept
        )

    def base(self, informed: NDArray[np.bool_]) -> Array:
        """The (n,) calibrated radius of each row, before any online correction."""
        return np.where(informed, self.radius, self.blind_radius)

    def corrected(
        self, scored: Scored, step: pd.Timedelta, lag: pd.Timedelta
    ) -> tuple[Array, pd.DataFrame]:
        """The (n,) online radius at each time, and the outcomes with those of ``scored``."""
        base = self.base(scored.informed)
        new = _outcomes(scored, base, self.unit)
        new[new.index <= self.end] = np.nan  # counted already, or seen by the shape
        outcomes = self.outcomes.combine_first(new)
        corrections = track(
            _hours(outcomes.index),
            outcomes["excess"].to_numpy(),
            outcomes["weight"].to_numpy(),
            outcomes["floored"].to_numpy() > 0,
            tau=self.tau,
            lag=lag / _HOUR,
            gain=self.calibrator.gain * (step / _HOUR),
            memory=24 * self.calibrator.memory_days,
        )
        now = corrections[outcomes.index.get_indexer(scored.times)]
        return base + self.unit * now, outcomes.dropna()


def _outcomes(scored: Scored, base: Array, unit: float) -> pd.DataFrame:
    excess = (scored.scores - base) / unit
    columns = np.column_stack([excess, scored.weights, scored.floored])
    return pd.DataFrame(columns, scored.times, OUTCOMES)


def _hours(times: pd.DatetimeIndex) -> Array:
    return ((times - times[0]) / _HOUR).to_numpy()
