"""Find the least radius from which the replay serves each interval."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from reserve_learning.calibration.inputs import Array
from reserve_learning.errors import InfeasibleError
from reserve_learning.history.calendar import Blocks
from reserve_learning.layer.layer import joined_of
from reserve_learning.programs.replay.day_replay import DayReplay
from reserve_learning.programs.replay.dynamics import Schedule
from reserve_learning.programs.replay.replay import Replay
from reserve_learning.targets.directions import Directions

# Radii, where 0 and 1 are those at which the total up margin holds the net error in half of the
# fit's intervals and in 99.5% of them.
_GRID = (0.0, 0.25, 0.5, 0.75, 1.0, 1.4, 2.0)  # every interval is replayed at these,
_FURTHER = (3.0, 5.0, 10.0, 20.0)  # and one that fails at the last, at these until it is served
_NEVER = 21.0
_BISECTIONS = 5
_SHARES = np.arange(1, 16) / 16  # of the way between two radii, for a block
_BLOCK_ROWS = 1500  # whose schedules at all radii are held at once
_MOST_KEPT = 1_000_000


@dataclass(frozen=True, eq=False)
class ServiceSearch:
    """Finds the least radius from which each interval is served, and remembers it.

    Service need not rise with the radius, so that is the last failure on a grid, bisected. The
    grid is fixed by the fit. So a score depends on its own interval alone, as a guarantee needs;
    with a horizon, on its own block.

    Attributes:
        start, unit: The radius at 0 on the grid, and the distance from there to 1.
        earlier: By the name of a curve, some of the fit's intervals out of sample, as ``Service``
            measures them. They are replayed only if a calibrator starts from them.
    """

    replay: Replay
    start: float
    unit: float
    earlier: Mapping[str, pd.DataFrame]
    _found: dict[bytes, Array] = field(default_factory=dict, repr=False)

    @staticmethod
    def scale(directions: Directions, measured: Array) -> tuple[float, float]:
        """``start`` and ``unit``, from some of the fit's intervals."""
        offsets, spreads, errors, _ = _parts(directions, measured)
        up = directions.of_kind("up")
        beyond = errors @ directions.net.numpy() - offsets[:, up].sum(1)
        radii = beyond / spreads[:, up].sum(1).clip(min=1e-30)
        median, upper = map(float, np.quantile(radii, [0.5, 0.995]))
        return median, upper - median or abs(median) or 1.0

    @property
    def never(self) -> float:
        """The score of an interval that is served at no radius."""
        return self.start + self.unit * _NEVER

    def scores(self, directions: Directions, measured: Array, times: pd.DatetimeIndex) -> Array:
        """(n,) from the (n, 2 m + 2 d) offsets, spreads, errors and forecasts."""
        if len(self._found) > _MOST_KEPT:
            self._found.clear()
        blocks = self.replay.blocks(times)
        firsts = np.arange(len(times)) if blocks is None else blocks.firsts
        groups = [slice(*ends) for ends in pairwise([*firsts, len(times)])]
        keys = [hashlib.sha256(measured[rows].tobytes()).digest() for rows in groups]
        if new := [at for at, key in enumerate(keys) if key not in self._found]:
            found = np.empty(len(times))
            if blocks is None:
                found[new] = self._by_interval(directions, measured[new], times[new])
            else:
                self._by_block(directions, measured, blocks, np.array(new), found)
            self._found.update((keys[at], self.start + self.unit * found[groups[at]]) for at in new)
        return np.concatenate([np.empty(0), *(self._found[key] for key in keys)])

    def _by_interval(
        self, directions: Directions, measured: Array, times: pd.DatetimeIndex
    ) -> Array:
        try:
            return self._bisect(directions, measured)
        except InfeasibleError:
            for row, time in zip(measured, times, strict=True):
                try:
                    self._served(directions, row[None], 0.0)
                except InfeasibleError as error:
                    raise InfeasibleError(
                        f"The forecasts for {time:%Y-%m-%d %H:%M} UTC cannot be served. {error} "
                        "To leave such intervals out, blank them in the data."
                    ) from error
            raise

    def _bisect(self, directions: Directions, measured: Array) -> Array:
        """(n,) the scores, on the scale of the grid."""

        def fails(rows: np.ndarray, places: Array | float) -> np.ndarray:
            return ~self._served(directions, measured[rows], places)

        low, high = np.full(len(measured), np.nan), np.full(len(measured), _NEVER)
        for place in _GRID[::-1]:
            failed = fails(rows := np.flatnonzero(np.isnan(low)), place)
            low[rows[failed]], high[rows[~failed]] = place, place
        for place in _FURTHER:
            failed = fails(rows := np.flatnonzero(high == _NEVER), place)
            low[rows[failed]], high[rows[~failed]] = place, place
        rows = np.flatnonzero(~np.isnan(low) & (high < _NEVER))
        for _ in range(_BISECTIONS):
            failed = fails(rows, middle := (low + high)[rows] / 2)
            low[rows[failed]], high[rows[~failed]] = middle[failed], middle[~failed]
        return high

    def _by_block(
        self, directions: Directions, measured: Array, blocks: Blocks, new: np.ndarray, out: Array
    ) -> None:
        replay, size = self.replay, blocks.count_for(_BLOCK_ROWS)
        assert isinstance(replay, DayReplay)
        with joined_of(replay.layer).progress.over(len(new) * len(_GRID), "Calibrating on service"):
            for first in range(0, len(new), size):
                rows = blocks.rows(new[first : first + size])
                out[rows] = self._sweep(replay, directions, measured[rows], blocks[rows])

    def _sweep(
        self, replay: DayReplay, directions: Directions, measured: Array, blocks: Blocks
    ) -> Array:
        """(n,) the scores of whole blocks, on the scale of the grid.

        Blocks are cleared on the grid alone. Between two radii, the schedules are mixed: the
        program is convex, so a mixture holds the margins between.
        """
        errors, forecast = _parts(directions, measured)[2:]
        high, failed = np.zeros(len(measured)), np.ones(len(measured), dtype=bool)
        rows, before = np.arange(len(measured)), None
        for low, place in pairwise((np.nan, *_GRID, *_FURTHER)):
            if before is not None and place in _FURTHER:
                kept = blocks[rows].holding(failed[rows])
                if not kept.any():
                    break
                rows, before = rows[kept], before.take(kept)
            own, data = blocks[rows], (forecast[rows], errors[rows])
            schedule = replay.schedule(
                self._margins(directions, measured[rows], place), data[0], own
            )
            served = replay.serves(schedule, *data, own.lengths)
            if before is not None and (turned := failed[rows] & served).any():
                shares = _least_share(replay, before, schedule, *data, own, turned)
                high[rows[turned]] = low + (place - low) * shares
            failed[rows] = ~served & (failed[rows] | (place in _GRID))
            before = schedule
        return np.where(failed, _NEVER, high)

    def _margins(self, directions: Directions, measured: Array, places: Array | float) -> Array:
        offsets, spreads = _parts(directions, measured)[:2]
        radii = self.start + self.unit * np.reshape(places, (-1, 1))
        return np.maximum(offsets + radii * spreads, directions.floor.numpy())

    def _served(self, directions: Directions, measured: Array, places: Array | float) -> np.ndarray:
        errors, forecast = _parts(directions, measured)[2:]
        return self.replay.served(self._margins(directions, measured, places), forecast, errors)


def _least_share(
    replay: DayReplay,
    before: Schedule,
    after: Schedule,
    forecast: Array,
    errors: Array,
    blocks: Blocks,
    wanted: np.ndarray,
) -> Array:
    """For each ``wanted`` row, the share of the way between schedules from which it is served."""
    own = np.flatnonzero(blocks.holding(wanted))
    rows, lengths = np.tile(own, len(_SHARES)), np.tile(blocks[own].lengths, len(_SHARES))
    mixed = before.take(rows).toward(after.take(rows), _SHARES.repeat(len(own)))
    failed = ~replay.serves(mixed, forecast[rows], errors[rows], lengths).reshape(-1, len(own))
    return np.asarray((_SHARES[:, None] * failed).max(axis=0)[wanted[own]] + _SHARES[0])


def _parts(directions: Directions, measured: Array) -> list[Array]:
    m, d = directions.matrix.shape
    return np.hsplit(measured, [m, 2 * m, 2 * m + d])
