"""Settle by replay: find the least radius from which each interval is served."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.settlement.base import Losses, Rows, Settlement
from reserve_learning.settlement.directions import Directions, Reach
from reserve_learning.settlement.market import by_block
from reserve_learning.settlement.replay import Replay, Schedule

# Radii, where 0 and 1 are those at which the total up margin holds the net error in half of the
# fit's intervals and in 99.5% of them.
_GRID = (0.0, 0.25, 0.5, 0.75, 1.0, 1.4, 2.0)  # every interval is replayed at these,
_FURTHER = (3.0, 5.0, 10.0, 20.0)  # and one that fails at the last, at these until it is served
_NEVER = 21.0
_PLACES = np.array([*_GRID, *_FURTHER, _NEVER])
_BISECTIONS = 5
_SHARES = np.arange(1, 16) / 16  # of the way between two radii, for a block
_BLOCK_ROWS = 1500  # whose schedules at all radii are held at once

#: What counts as a miss.
SHED, LEFT_OVER, EITHER = range(3)


class _Trial(NamedTuple):
    """n intervals to replay, with their radius counted on the grid."""

    reach: Reach
    errors: Array
    forecast: Array
    times: pd.DatetimeIndex

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.reach.take(rows), *(each[rows] for each in self[1:]))


@dataclass(frozen=True, eq=False)
class ServiceSearch:
    """Finds the least radius from which each interval is served, and remembers it.

    Service need not rise with the radius, so that is the last failure on a grid, refined. The
    grid is fixed by the fit. So a score depends on its own interval alone, as a guarantee needs;
    with a horizon or with blocks, on its own block.

    Methods take the (n, 2 m + 2 d) offsets, spreads, errors and forecasts of some times.

    Attributes:
        start, unit: The radius at 0 on the grid, and the distance from there to 1.
        earlier: By the name of a curve, some of the fit's intervals out of sample: their weights,
            then those columns. They are replayed only if a calibrator starts from them.
    """

    directions: Directions
    replay: Replay
    start: float
    unit: float
    earlier: Mapping[str, pd.DataFrame]
    _found: dict[str, dict[bytes, Array]] = field(
        default_factory=partial(defaultdict, dict), init=False, repr=False
    )

    @staticmethod
    def scale(directions: Directions, measured: Array, largest_trip: float) -> tuple[float, float]:
        """``start`` and ``unit``, from some of the fit's intervals."""
        offsets, spreads, errors, _ = _parts(directions, measured)
        up = directions.of_kind("up")
        beyond = errors @ directions.net.numpy() - offsets[:, up].sum(1)
        spread = spreads[:, up].sum(1).clip(min=1e-30)
        median, upper = map(float, np.quantile(beyond / spread, [0.5, 0.995]))
        # However small the errors are, the grid must reach well beyond the largest trip.
        unit = max(upper - median, largest_trip / float(np.median(spread)) / _FURTHER[1])
        return median, unit or abs(median) or 1.0

    def radii(self, places: Array | float) -> Array:
        """Those at these places on the grid."""
        return np.asarray(self.start + self.unit * places)

    @property
    def trip_radii(self) -> Array:
        """Where a curve needs points, since trips carry its losses beyond the intervals' scores."""
        places = np.geomspace(_GRID[1], _FURTHER[-1], 64)
        return self.radii(places if len(self.replay.outages.chances) > 1 else places[:0])

    def places(self, measured: Array, times: pd.DatetimeIndex, side: int) -> Array:
        """(n, s) where on the grid each scenario stops shedding load, or leaving power over."""
        market = self.replay.market
        joined = market.program.horizon or market.groups().horizon > 1
        search = self._by_block if joined else self._by_interval
        return self._kept(f"places {side}", measured, times, lambda trial, _: search(trial, side))

    def sizes(self, measured: Array, times: pd.DatetimeIndex) -> Array:
        """(n, s, k) the MW that are shed at each of the grid's places before those."""
        places = self.places(measured, times, SHED)

        def find(trial: _Trial, rows: np.ndarray) -> Array:
            groups = self.replay.market.groups().blocks(trial.times)
            sizes = np.zeros((*places[rows].shape, len(_PLACES)))
            for at, place in enumerate(_PLACES[:-1]):
                wanted = places[rows] > place
                if len(own := np.flatnonzero(groups.holding(wanted.any(1)))):
                    some = trial.take(own)
                    found = self._imbalances(some, self._schedule(some, place), wanted[own])
                    sizes[own, :, at] = found[..., SHED]
            return sizes

        return self._kept("sizes", measured, times, find)

    def _kept(
        self,
        what: str,
        measured: Array,
        times: pd.DatetimeIndex,
        find: Callable[[_Trial, np.ndarray], Array],
    ) -> Array:
        offsets, spreads, errors, forecast = _parts(self.directions, measured)
        reach = Reach(offsets, spreads, self.directions.floor.numpy())
        trial, groups = _Trial(reach, errors, forecast, times), self.replay.market.groups()
        data = np.hstack([measured, self.replay.market.capacity(times)])
        return by_block(
            self._found[what], data, groups.blocks(times), lambda at: find(trial.take(at), at)
        )

    def _schedule(self, trial: _Trial, places: Array | float) -> Schedule:
        margins = trial.reach.margins(self.radii(np.reshape(places, (-1, 1))))
        return self.replay.schedule(margins, trial.forecast, trial.times)

    def _imbalances(self, trial: _Trial, schedule: Schedule, wanted: np.ndarray) -> Array:
        lengths = self.replay.market.calendar.blocks(trial.times).lengths
        return self.replay.imbalances(schedule, trial.forecast, trial.errors, lengths, wanted)

    def _by_interval(self, trial: _Trial, side: int) -> Array:
        with self.replay.market.naming_the_interval(trial.forecast, trial.times):
            return self._bisect(trial, side)

    def _bisect(self, trial: _Trial, side: int) -> Array:
        """Each interval is cleared at radii of its own."""
        shape = len(trial.times), len(self.replay.outages.chances)
        low, high = np.full(shape, np.nan), np.full(shape, _NEVER)

        def narrow(wanted: np.ndarray, places: Array | float) -> None:
            rows, scenarios = wanted.nonzero()
            if not len(rows):
                return
            tried = np.broadcast_to(places, shape)[wanted]
            pairs, pair = np.unique(np.column_stack([rows, tried]), axis=0, return_inverse=True)
            some, asked = (
                trial.take(pairs[:, 0].astype(int)),
                np.zeros((len(pairs), shape[1]), bool),
            )
            asked[pair, scenarios] = True
            found = self._imbalances(some, self._schedule(some, pairs[:, 1]), asked)
            failed = found[pair, scenarios, side] > 0
            low[wanted] = np.where(failed, tried, low[wanted])
            high[wanted] = np.where(failed, high[wanted], tried)

        for place in _GRID[::-1]:
            narrow(np.isnan(low), place)
        for place in _FURTHER:
            narrow(high == _NEVER, place)
        between = ~np.isnan(low) & (high < _NEVER)
        for _ in range(_BISECTIONS):
            narrow(between, (low + high) / 2)
        return high

    def _by_block(self, trial: _Trial, side: int) -> Array:
        market = self.replay.market
        groups = market.groups().blocks(trial.times)
        size, every = groups.count_for(_BLOCK_ROWS), np.arange(len(groups))
        with market.progress(len(groups) * len(_GRID), "Calibrating on service"):
            parts = [groups.rows(every[first : first + size]) for first in every[::size]]
            return np.concatenate([self._sweep(trial.take(rows), side) for rows in parts])

    def _sweep(self, trial: _Trial, side: int) -> Array:
        """Blocks are cleared on the grid alone. Between two radii, the schedules are mixed: the
        program is convex, so a mixture holds the margins between.
        """
        groups = self.replay.market.groups().blocks(trial.times)
        high = np.zeros((len(trial.times), len(self.replay.outages.chances)))
        failed, rows, before = np.ones(high.shape, dtype=bool), np.arange(len(high)), None
        for low, place in pairwise((np.nan, *_GRID, *_FURTHER)):
            if before is not None and place in _FURTHER:
                kept = groups[rows].holding(failed[rows].max(1))
                if not kept.any():
                    break
                rows, before = rows[kept], before.take(kept)
            some, wanted = trial.take(rows), failed[rows] | (place in _GRID)
            schedule = self._schedule(some, place)
            fails = self._imbalances(some, schedule, wanted)[..., side] > 0
            if before is not None and (turned := failed[rows] & ~fails).any():
                shares = self._least_share(some, before, schedule, turned, side)
                high[rows] = np.where(turned, low + (place - low) * shares, high[rows])
            failed[rows], before = fails, schedule
        return np.where(failed, _NEVER, high)

    def _least_share(
        self, trial: _Trial, before: Schedule, after: Schedule, wanted: np.ndarray, side: int
    ) -> Array:
        """(n, s) the share of the way between schedules from which each ``wanted`` is served."""
        blocks = self.replay.market.calendar.blocks(trial.times)
        own = np.flatnonzero(blocks.holding(wanted.max(1)))
        rows, lengths = np.tile(own, len(_SHARES)), np.tile(blocks[own].lengths, len(_SHARES))
        mixed = before.take(rows).toward(after.take(rows), _SHARES.repeat(len(own)))
        data = trial.forecast[rows], trial.errors[rows]
        failed = self.replay.imbalances(mixed, *data, lengths, wanted[rows])[..., side] > 0
        failed, shares = failed.reshape(len(_SHARES), len(own), -1), np.zeros(wanted.shape)
        shares[own] = (_SHARES[:, None, None] * failed).max(axis=0) + _SHARES[0]
        return shares


@dataclass(frozen=True, eq=False)
class Service(Settlement):
    """An interval misses if its replay fails. The MW that it leaves uncovered are those shed.

    Attributes:
        side: A failure is load that is ``SHED``, power that is ``LEFT_OVER``, or ``EITHER``.
    """

    search: ServiceSearch
    side: int

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        return measure_faces(self.directions, shape, errors)

    def losses(self, measured: Array, rows: Rows) -> Losses:
        """A row with no error is dispatched only if it is part of a block."""
        search, chances = self.search, self.search.replay.outages.chances
        own = search.replay.market.needed(rows.times, rows.known, rows.dispatchable)
        data, known = (np.hstack([measured, rows.forecast])[own], rows.times[own]), rows.known[own]
        places = search.places(*data, self.side)[known]
        scores, sizes = search.radii(places), cache(lambda: search.sizes(*data)[known])

        def missed(radii: Array | float, some: slice) -> Array:
            return np.asarray((scores[some] > np.reshape(radii, (-1, 1))) @ chances)

        def megawatts(radii: Array | float, some: slice) -> Array:
            at = (np.broadcast_to(radii, len(places[some])) - search.start) / search.unit
            return np.asarray(_between(sizes()[some], places[some], at) @ chances)

        floored = np.zeros(len(scores), dtype=bool)
        return Losses(scores[:, 0].copy(), floored, missed if len(chances) > 1 else None, megawatts)

    @property
    def farthest(self) -> float:
        return float(self.search.radii(_FURTHER[-1] + 1e-6))


def measure_faces(directions: Directions, shape: UncertaintySet, errors: Tensor) -> Tensor:
    """(n, 2 m + d): the offsets, the spreads and the errors."""
    return torch.cat([*directions.reach(shape).repeated(len(errors))[:2], errors], dim=-1)


def _parts(directions: Directions, measured: Array) -> list[Array]:
    m, d = directions.matrix.shape
    return np.hsplit(measured, [m, 2 * m, 2 * m + d])


def _between(sizes: Array, ends: Array, places: Array) -> Array:
    """(n, s) the MW shed at (n,) places: straight lines through the grid, to zero at ``ends``."""
    places = places.clip(0, _NEVER)
    at, rows = np.searchsorted(_PLACES[1:-1], places, "right"), np.arange(len(places))
    left, right = _PLACES[at, None], np.minimum(_PLACES[at + 1, None], ends)
    share = ((places[:, None] - left) / (right - left).clip(min=1e-12)).clip(0, 1)
    return np.asarray((1 - share) * sizes[rows, :, at] + share * sizes[rows, :, at + 1])
