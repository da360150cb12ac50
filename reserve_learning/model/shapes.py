"""The set of each interval under the operator's rules, and what a target makes of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import Risk, RiskCurve
from reserve_learning.history.timing import Timing
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.rules import Rules
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.model import SetModel
from reserve_learning.settlement.base import Rows
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.targets import Target
from reserve_learning.settlement.ties import by_zone
from reserve_learning.settlement.trips import Trips

Measure = Callable[[UncertaintySet, Tensor], Tensor]
#: By a settlement's class and faces.
Measured = dict[tuple[type, bytes], Array]


@dataclass(frozen=True, eq=False)
class Shapes:
    """The learned sets, as training, calibration and prediction all see them.

    Attributes:
        trip_allowance: (m,) as for ``Directions.ruled``.
    """

    sets: SetModel
    directions: Directions
    timing: Timing
    rules: Rules
    trip_allowance: Tensor | None

    def ruled(self, shape: UncertaintySet, ticks: np.ndarray, blocks: np.ndarray) -> UncertaintySet:
        """From the sets of n intervals as they were learned. See ``Directions.ruled``."""
        shared = None if self.timing.block_hours is None else blocks
        return self.directions.ruled(shape, ticks, shared, self.trip_allowance)

    def slices(self, blocks: np.ndarray) -> list[slice]:
        """Rows whose sets take a few tens of megabytes. No slice cuts a block."""
        cuts = [each.start for each in self.sets.slices(len(blocks), self.directions.matrix)]
        firsts = np.flatnonzero(np.diff(blocks, prepend=blocks[:1] - 1))
        ends = np.union1d(firsts[np.searchsorted(firsts, cuts, "right") - 1], [len(blocks)])
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    def parts(self, intervals: Intervals) -> Iterator[tuple[slice, UncertaintySet]]:
        """The sets of those slices, with no gradient."""
        blocks = self.timing.block_starts(intervals.times).asi8
        ticks = intervals.times.as_unit("ns").asi8
        for rows in self.slices(blocks):
            with torch.no_grad():
                shape = self.ruled(self.sets(intervals.context[rows]), ticks[rows], blocks[rows])
            yield rows, shape

    @torch.no_grad()
    def measure(self, intervals: Intervals, measures: Sequence[Measure]) -> list[Array]:
        """Each measure of the intervals, in one pass. A missing error is taken as zero."""
        errors = intervals.errors.nan_to_num()
        found = [
            [each(shape, errors[rows]) for each in measures]
            for rows, shape in self.parts(intervals)
        ]
        return [torch.cat(parts).numpy() for parts in zip(*found, strict=True)]

    def risks(
        self, intervals: Intervals, targets: Sequence[Target], kept: Measured | None = None
    ) -> list[Risk]:
        """The intervals that have an error, as a calibrator sees them for each target.

        Args:
            kept: What earlier calls measured of the same intervals, at any level. It is added to.
        """
        kept = {} if kept is None else kept
        settlements = [target.settlement for target in targets]
        keys = [(type(each), each.faces.tobytes()) for each in settlements]
        if any(key not in kept for key in keys):
            measured = self.measure(intervals, [each.measure for each in settlements])
            kept.update(zip(keys, measured, strict=True))
        forecast, weights = intervals.forecast.to_numpy(), self.weights(intervals)
        rows = Rows(intervals.times, forecast, intervals.known, intervals.dispatchable)
        return [
            target.risk(kept[key], rows, self.timing.step, weights)
            for target, key in zip(targets, keys, strict=True)
        ]

    def tails(self, intervals: Intervals) -> list[RiskCurve]:
        """As in ``Calibration``."""
        directions, known = self.directions, intervals.known
        trips = Trips(directions, self.rules.trips)
        zones = by_zone(directions, directions.of_kind("up", "down"), trips)
        if not zones.has_tails:
            return []
        (measured,) = self.measure(intervals, [zones.measure])
        return zones.tails(measured[known], intervals.times[known])

    def weights(self, intervals: Intervals) -> Array:
        """How much each interval that has an error counts toward a level."""
        weight = self.rules.shortage_weight
        weights = self.directions.weights(intervals.errors, weight).numpy()
        return weights[intervals.known] / ((1 + weight) / 2)
