"""Settle by flows: an interval is adequate if some flow within the ties covers every zone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import ExpectedMisses, RiskCurve
from reserve_learning.settlement.arithmetic import ByZone
from reserve_learning.settlement.base import Losses, Rows
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.flows import ABOVE_FLOOR, AT_FLOOR, OUTSIDE, Graph
from reserve_learning.settlement.trips import Trips


@dataclass(frozen=True, eq=False)
class Lending:
    """Judges the zones' margins as ``Trips`` does, but after the best flows in each scenario.

    Attributes:
        capacity: (n, 2 T) of the intervals that it judges.
        judged: (z,) the margins that count. Any other neither needs nor lends.
    """

    directions: Directions
    trips: Trips
    capacity: Array
    judged: NDArray[np.bool_]

    @cached_property
    def graph(self) -> Graph:
        """Of the margins that count."""
        assert self.directions.sharing is not None
        ties, faces = self.directions.sharing.ties, self.directions.faces_by_zone
        return Graph.of(ties.ends, np.where((faces >= 0) & self.judged[faces], faces, -1))

    def scenarios(self) -> Iterator[tuple[float, Array, Array]]:
        """Each one's chance, the (z,) MW that it adds to the errors, and its capacities."""
        assert self.directions.sharing is not None
        added, chances = self.trips.scenarios
        lost = np.tile(self.trips.lost_on(self.directions.sharing.ties.names), 2)
        for chance, errors, ties in zip(chances, added, lost, strict=True):
            yield chance, errors, (self.capacity - ties).clip(min=0)

    def netted(self, room: Array) -> Array:
        """(n, z) the room that is left with no trip."""
        return self.graph.lend(room, self.capacity)[0]

    def held(self, room: Array, columns: Any = slice(None)) -> Array:
        """(n,) the chance that the margins of ``columns`` all hold."""
        return 1 - self._mean(room, lambda left, *_: (left[:, columns] < 0).any(1))

    def uncovered(self, room: Array) -> Array:
        """(n, z) the expected MW that no flow covers."""
        return self._mean(room, lambda left, *_: (-left).clip(min=0))

    def missed(self, room: Array) -> Array:
        """(n, z) the chance that each margin lies in a group that is short."""
        return self._mean(room, lambda _, short, full: short)

    def binding(self, room: Array) -> Array:
        """(n, T) the chance that each tie is full into a group that is short."""
        return self._mean(room, lambda _, short, full: full)

    def _mean(self, room: Array, figure: Any) -> Array:
        each = (
            chance * figure(*self.graph.lend(room - added, capacity))
            for chance, added, capacity in self.scenarios()
        )
        return np.asarray(sum(each))


@dataclass(frozen=True, eq=False)
class Shared(ByZone):
    """An interval misses if some group of zones is short by more than its ties can bring in."""

    def settler(self, ticks: np.ndarray) -> Lending:
        assert self.directions.sharing is not None
        capacity = self.directions.sharing.capacity(ticks)
        return Lending(self.directions, self.trips, capacity, self._own)

    def losses(self, measured: Array, rows: Rows) -> Losses:
        ticks, known = rows.times.as_unit("ns").asi8[rows.known], torch.tensor(measured[rows.known])
        scores, floored, chances = (each.numpy() for each in self._by_scenario(known, ticks))
        needed, lending = np.where(floored, -np.inf, scores), self.settler(ticks)
        along, reach = self._arrays(known)

        def missed(radii: Array | float, some: slice) -> Array:
            return np.asarray((needed[some] > np.reshape(radii, (-1, 1))) @ chances)

        def megawatts(radii: Array | float, some: slice) -> Array:
            radii, found = np.broadcast_to(radii, len(needed[some])), np.zeros(len(needed[some]))
            if (short := needed[some].max(1) > radii).any():
                own = np.arange(len(needed))[some][short]
                room = reach.take(own).margins(radii[short, None]) - along[own]
                found[short] = (
                    replace(lending, capacity=lending.capacity[own]).uncovered(room).sum(1)
                )
            return found

        plain = len(chances) == 1
        return Losses(scores[:, 0].copy(), floored[:, 0], None if plain else missed, megawatts)

    def scenario_scores(self, measured: Tensor, ticks: np.ndarray) -> tuple[Tensor, Tensor]:
        scores, floored, chances = self._by_scenario(measured, ticks)
        return self._needed(scores, floored), chances

    def tails(self, measured: Array, times: pd.DatetimeIndex) -> list[RiskCurve]:
        """One for all zones: the chance that some group is short at each radius, floors apart."""
        directions = replace(self.directions, floor=0 * self.directions.floor)
        up = Shared(directions, directions.of_kind("up"), self.trips)
        found = up._by_scenario(torch.tensor(measured), times.as_unit("ns").asi8)
        scores, floored, chances = (each.numpy() for each in found)
        needed = np.where(floored, -np.inf, scores)
        parts = (
            times,
            pd.Timedelta(1),
            np.ones(len(times)),
            scores[:, 0],
            floored[:, 0],
            0.01,
            1.0,
        )
        risk = ExpectedMisses(*parts, lambda radius, some: (needed[some] > radius) @ chances)
        return [RiskCurve.of(risk, np.quantile(scores, np.linspace(0, 1, 64)))]

    def _by_scenario(self, measured: Tensor, ticks: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """(n, s) the least radius that serves each, and whether floors do; and the (s,) chances.

        Only the worst group has a gradient, so it is found first.
        """
        _, along, (offsets, spreads, floor) = self._parts(measured)
        spreads = spreads.clamp(min=1e-9 * spreads.detach().max() + 1e-30)
        leaving = ((floor - offsets) / spreads)[:, torch.tensor(self._own)].amin(-1)
        lending, found = self.settler(ticks), []
        plain, *reach = (each.numpy(force=True) for each in (along, offsets, spreads, floor))
        for _, added, capacity in lending.scenarios():
            worst = lending.graph.worst(plain + added, capacity, *reach)
            marks, imports = (torch.as_tensor(each, device=along.device) for each in worst)
            errors = (along + along.new_tensor(added)) * (marks != OUTSIDE)
            lacking = (errors - offsets * (marks == ABOVE_FLOOR) - floor * (marks == AT_FLOOR)).sum(
                1
            )
            floored, slope = ~marks.any(1), (spreads * (marks == ABOVE_FLOOR)).sum(1)
            score = (lacking - imports.to(lacking)) / slope.masked_fill(floored, 1.0)
            found.append((score.where(~floored, leaving), floored))
        scores, floored = (torch.stack(each, dim=1) for each in zip(*found, strict=True))
        return scores, floored, along.new_tensor(self.trips.scenarios[1])


def by_zone(directions: Directions, faces: NDArray[np.bool_], trips: Trips) -> ByZone:
    """The settlement that keeps each zone's margin: by flows if the zones share, else alone."""
    return (Shared if directions.lends else ByZone)(directions, faces, trips)
