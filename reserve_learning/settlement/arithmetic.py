"""Settle by arithmetic: each margin is awarded as it stands, and holds the error or does not."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.calibration.risk import ExpectedMisses, Misses, RiskCurve
from reserve_learning.sets.base import UncertaintySet, face_score
from reserve_learning.settlement.base import Losses, Rows, Settlement
from reserve_learning.settlement.directions import Reach
from reserve_learning.settlement.trips import OutageTable, Trips

_MOST_ZONES = 256  # a program of one's own may call every direction a zone's


@dataclass(frozen=True, eq=False)
class Adequacy(Settlement):
    """An interval misses if any margin of ``faces`` fails."""

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """(n, 2): the least radius that holds each error, and whether floors alone hold it."""
        matrix, floor = self.directions.matrix.to(errors), self.directions.floor.to(errors)
        if self.faces.all():
            scores = shape.adequacy_score(errors, matrix, floor)
        else:
            own = torch.tensor(self.faces)
            matrix, floor = matrix[own], floor[own]
            scores = face_score(errors, matrix, *self.directions.reach(shape).along(own))
        floored = (matrix @ errors.T - floor[:, None]).amax(0) <= 0
        return torch.stack([scores, floored.to(scores)], dim=-1)

    def losses(self, measured: Array, rows: Rows) -> Losses:
        return Losses(measured[rows.known, 0], measured[rows.known, 1] > 0)

    def scenario_scores(self, measured: Tensor, ticks: np.ndarray) -> tuple[Tensor, Tensor]:
        """For training: the (n, s) scores under each scenario of trips, and their (s,) chances.

        Args:
            ticks: (n,) when the intervals start, in nanoseconds.
        """
        scores, floored = measured.unbind(-1)
        return self._needed(scores, floored > 0)[:, None], scores.new_ones(1)

    def _needed(self, scores: Tensor, floored: Tensor) -> Tensor:
        """A narrow set leaves its floors only at a large radius, which no error has asked for."""
        if self.directions.floor[torch.tensor(self.faces)].all():
            return torch.where(floored, scores.min(), scores)
        return scores


@dataclass(frozen=True, eq=False)
class Coverage(Adequacy):
    """An interval misses if its error lies outside the set, as in the paper."""

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        if shape.faces_are_margins:
            return super().measure(shape, errors)
        scores = shape.score(errors)
        return torch.stack([scores, torch.zeros_like(scores)], dim=-1)


@dataclass(frozen=True, eq=False)
class ByZone(Adequacy):
    """Adequacy that keeps each zone's own margin, and so can count trips and uncovered MW."""

    trips: Trips

    def settler(self, ticks: np.ndarray) -> Any:
        """What judges the (n, z) room of the zones' margins, in the intervals at these times."""
        return self.trips

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """(n, 2 + 3 z): the lines as ``Adequacy`` measures them, then along the zones' directions
        the errors, the offsets and the spreads.
        """
        directions, zonal = self.directions, self.directions.zonal
        lines = self.faces & ~directions.of_kind("up", "down")
        if lines.any():
            others = Adequacy(directions, lines).measure(shape, errors)
        else:
            others = errors.new_tensor([-torch.inf, 1.0]).expand(len(errors), 2)
        along = errors @ directions.matrix.to(errors)[zonal].T
        reach = directions.reach(shape).along(zonal).repeated(len(errors))
        return torch.cat([others, along, reach.offsets, reach.spreads], dim=-1)

    def losses(self, measured: Array, rows: Rows) -> Losses:
        parts = self._parts(known := torch.from_numpy(measured[rows.known]))
        scores, floored = (each.numpy() for each in self._scores(*parts))
        lines, along, reach = parts[0].numpy(), *self._arrays(known)

        def room(radii: Array | float, some: slice) -> Array:
            return np.asarray(reach.take(some).margins(np.reshape(radii, (-1, 1))) - along[some])

        def missed(radii: Array | float, some: slice) -> Array:
            return 1 - self.trips.held(room(radii, some), self._own) * (lines[some] <= radii)

        def megawatts(radii: Array | float, some: slice) -> Array:
            return np.asarray(self.trips.uncovered(room(radii, some)).sum(1))

        return Losses(scores, floored, missed, megawatts)

    def scenario_scores(self, measured: Tensor, ticks: np.ndarray) -> tuple[Tensor, Tensor]:
        lines, along, reach = self._parts(measured)
        added, chances = (along.new_tensor(each) for each in self.trips.scenarios)
        each = lines[:, None], along[:, None] + added, reach.take((slice(None), None))
        return self._needed(*self._scores(*each)), chances

    def root_with_gradient(self, measured: Tensor, ticks: np.ndarray, root: float) -> Tensor:
        """A radius that leaves some MW uncovered, as it must move to leave the same MW."""
        _, along, reach = self._parts(measured)
        margins = reach.margins(root)
        missed = along.new_tensor(self.settler(ticks).missed((margins - along).numpy(force=True)))
        missed = missed * (margins > reach.floor)
        lifted = (margins * missed).sum()
        slope = float((reach.spreads.detach() * missed).sum()) or 1.0
        return root - (lifted - lifted.detach()) / slope  # one Newton step, of length zero

    def tails(self, measured: Array, times: pd.DatetimeIndex) -> list[RiskCurve]:
        """For each zone, the chance that it is short at each radius, floors apart."""
        along, reach = self._arrays(torch.from_numpy(measured))
        ones, curves = np.ones(len(times)), []
        for column in np.flatnonzero(self.directions.of_kind("up")[self.directions.zonal]).tolist():
            gap = along[:, column] - reach.offsets[:, column]
            spread = reach.spreads[:, column].clip(min=1e-9 * reach.spreads.max() + 1e-30)
            parts = (times, pd.Timedelta(1), ones, gap / spread, ones < 0, 0.01, 1.0)
            if (table := self.trips.tables.get(column)) is None:
                curves.append(RiskCurve.of(Misses(*parts)))
                continue
            far = table.sizes[-1] / np.median(spread) + parts[3].max()
            risk = ExpectedMisses(*parts, partial(_chance_beyond, table, gap, spread))
            curves.append(RiskCurve.of(risk, np.linspace(np.median(parts[3]), far, 64)))
        return curves

    @property
    def has_tails(self) -> bool:
        """Whether there are zones, and few enough to keep a curve for each."""
        return 0 < len(self.directions.zonal) <= _MOST_ZONES

    @property
    def _own(self) -> NDArray[np.bool_]:
        return self.faces[self.directions.zonal]

    def _parts(self, measured: Tensor) -> tuple[Tensor, Tensor, Reach]:
        """The lines' score, or minus infinity; and the zones' errors and reach."""
        along, offsets, spreads = measured[:, 2:].chunk(3, dim=-1)
        floor = self.directions.floor[self.directions.zonal].to(along)
        lines = measured[:, 0].masked_fill(measured[:, 1] > 0, -torch.inf)
        return lines, along, Reach(offsets, spreads, floor)

    def _arrays(self, measured: Tensor) -> tuple[Array, Reach]:
        """The zones' errors and reach, for NumPy."""
        _, along, reach = self._parts(measured)
        return along.contiguous().numpy(), Reach(*(each.contiguous().numpy() for each in reach))

    def _scores(self, lines: Tensor, along: Tensor, reach: Reach) -> tuple[Tensor, Tensor]:
        """As ``Adequacy`` measures them."""
        own, least = torch.tensor(self._own), 1e-9 * reach.spreads.detach().max() + 1e-30
        along, (offsets, spreads, floor) = along[..., own], reach.along(own)
        spreads, below = spreads.clamp(min=least), along <= floor
        worst = ((along - offsets) / spreads).masked_fill(below, -torch.inf).amax(-1)
        floored = below.all(-1)
        scores = torch.where(floored, ((floor - offsets) / spreads).amin(-1), worst)
        return scores.maximum(lines), floored & lines.isinf()


def _chance_beyond(
    table: OutageTable, gap: Array, spread: Array, radii: Array | float, rows: slice
) -> Array:
    return table.beyond(radii * spread[rows] - gap[rows])
