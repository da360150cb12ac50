"""The set of each interval under the operator's rules, and what a target makes of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.risk import Risk
from reserve_learning.history.timing import Timing
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.polytope import Polytope
from reserve_learning.targets.base import Target
from reserve_learning.targets.directions import Directions

Measure = Callable[[UncertaintySet, Tensor], Tensor]
#: By a target's class and name.
Measured = dict[tuple[type, str], Array]


@dataclass(frozen=True, eq=False)
class Shapes:
    """The learned sets. With blocks or trips, each becomes the polytope of its margins.

    Attributes:
        trip_allowance: (m,) MW added to the offsets, so that no radius has to stretch the
            errors' spread over a unit's size; or None.
    """

    sets: SetModel
    directions: Directions
    timing: Timing
    shortage_weight: float
    trip_allowance: Tensor | None

    def parts(self, intervals: Intervals) -> Iterator[tuple[slice, UncertaintySet]]:
        """The sets, a few tens of megabytes at a time. No part cuts a block."""
        blocks = self.timing.block_starts(intervals.times).asi8
        cuts = [each.start for each in self.sets.slices(len(blocks), self.directions.matrix)]
        ends = np.union1d(np.searchsorted(blocks, blocks[cuts]), [len(blocks)])
        for start, end in pairwise(ends.tolist()):
            with torch.no_grad():
                shape = self._ruled(self.sets(intervals.context[start:end]), blocks[start:end])
            yield slice(start, end), shape

    def measure(self, intervals: Intervals, measures: Sequence[Measure]) -> list[Array]:
        """Each measure of the intervals that have an error, in one pass."""
        return [each[intervals.known] for each in self._measure_all(intervals, measures)]

    def risks(
        self, intervals: Intervals, targets: Sequence[Target], kept: Measured | None = None
    ) -> list[Risk]:
        """The intervals that have an error, as a calibrator sees them for each target.

        Args:
            kept: What earlier calls measured of the same intervals, at any level. It is added to.
        """
        known, risks, kept = intervals.known, [], {} if kept is None else kept
        weights = np.full(len(known), np.nan)
        weights[known] = self.weights(intervals)
        keys = [(type(target), target.name) for target in targets]
        if any(key not in kept for key in keys):
            measured = self._measure_all(intervals, [target.measure for target in targets])
            kept.update(zip(keys, measured, strict=True))
        for target, key in zip(targets, keys, strict=True):
            each, rows = kept[key], known
            if target.reads_forecasts:
                each, rows = np.hstack([each, intervals.forecast]), known | intervals.dispatchable
            times = intervals.times[rows]
            risks.append(target.risk(each[rows], times, self.timing.step, weights[rows]))
        return risks

    def weights(self, intervals: Intervals) -> Array:
        """How much each interval that has an error counts toward a level."""
        weights = self.directions.weights(intervals.errors, self.shortage_weight).numpy()
        return weights[intervals.known] / ((1 + self.shortage_weight) / 2)

    @torch.no_grad()
    def _measure_all(self, intervals: Intervals, measures: Sequence[Measure]) -> list[Array]:
        errors = intervals.errors.nan_to_num()
        found = [
            [each(shape, errors[rows]) for each in measures]
            for rows, shape in self.parts(intervals)
        ]
        return [torch.cat(parts).numpy() for parts in zip(*found, strict=True)]

    def _ruled(self, shape: UncertaintySet, blocks: np.ndarray) -> UncertaintySet:
        if self.timing.block_hours is None and self.trip_allowance is None:
            return shape
        matrix = self.directions.matrix
        offsets, spreads = (each.expand(len(blocks), -1) for each in shape.support(matrix))
        if self.timing.block_hours is not None:
            _, member, sizes = torch.tensor(blocks).unique(return_inverse=True, return_counts=True)
            totals = offsets.new_zeros(len(sizes), len(matrix))
            offsets, spreads = (
                (totals.index_add(0, member, each) / sizes[:, None])[member]
                for each in (offsets, spreads)
            )
        if self.trip_allowance is not None:
            offsets = offsets + self.trip_allowance
        return Polytope(matrix, offsets, spreads)
