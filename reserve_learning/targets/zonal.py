"""Targets that need each zone's own margin: uncovered MW, and adequacy with trips."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.inputs import Array
from reserve_learning.calibration.risk import ExpectedMisses, Misses, MissSizes, Risk, RiskCurve
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.targets.base import Quantile, Target
from reserve_learning.targets.directions import Directions
from reserve_learning.targets.level import Adequacy
from reserve_learning.targets.trips import OutageTable, Trips


@dataclass(frozen=True, eq=False)
class UncoveredCap(Target):
    """The error beyond the zones' margins, summed over them, averages at most ``cap`` MW.

    Attributes:
        bound: The most MW that the guarantee reckons with in one interval.
    """

    cap: float
    bound: float
    trips: Trips

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        return _zonal_faces(self.directions, shape, errors)

    def risk(
        self, measured: Array, times: pd.DatetimeIndex, step: pd.Timedelta, weights: Array
    ) -> Risk:
        faces = _Faces(measured, self.directions)

        def loss(radii: Array | float, rows: slice) -> Array:
            return np.asarray(self.trips.uncovered(faces.room(radii, rows)).sum(1))

        ones = np.ones(len(times))  # shortage_weight applies to the level alone
        return MissSizes(times, step, ones, *faces.scores(), self.cap, self.bound, loss)

    def smooth_radius(self, measured: Tensor, weights: Tensor, quantile: Quantile) -> Tensor:
        """The root, with its implicit derivative: one Newton step from it, which is zero."""
        unused = pd.DatetimeIndex(np.arange(len(measured)))
        risk = self.risk(measured.numpy(force=True), unused, pd.Timedelta(1), np.ones(0))
        root = risk.plain_radius()
        along, offsets, spreads = measured.chunk(3, dim=-1)
        margins = offsets + root * spreads
        floor = self.directions.floor[self.directions.zonal].to(margins)
        missed = (along > margins) & (margins > floor)
        lifted = (margins * missed).sum()
        slope = float((spreads.detach() * missed).sum()) or 1.0
        return root - (lifted - lifted.detach()) / slope


@dataclass(frozen=True, eq=False)
class AdequacyWithTrips(Adequacy):
    """The chance that every margin of ``faces`` holds the error and the trips averages ``tau``."""

    trips: Trips

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """(n, 2 + 3 z): the score of the faces that are not a zone's, then the zones' faces."""
        lines = self.faces & ~self.directions.of_kind("up", "down")
        if lines.any():
            others = Adequacy("", "", self.directions, lines, self.tau).measure(shape, errors)
        else:
            others = errors.new_tensor([-torch.inf, 1.0]).expand(len(errors), 2)
        return torch.cat([others, _zonal_faces(self.directions, shape, errors)], dim=-1)

    def risk(
        self, measured: Array, times: pd.DatetimeIndex, step: pd.Timedelta, weights: Array
    ) -> Risk:
        faces, own = _Faces(measured[:, 2:], self.directions), self.faces[self.directions.zonal]
        lines = np.where(measured[:, 1] > 0, -np.inf, measured[:, 0])

        def loss(radii: Array | float, rows: slice) -> Array:
            return 1 - self.trips.held(faces.room(radii, rows), own) * (lines[rows] <= radii)

        scores, floored = faces.scores(own)
        scores, floored = np.maximum(scores, lines), floored & np.isinf(lines)
        return ExpectedMisses(times, step, weights, scores, floored, 1 - self.tau, 1.0, loss)


def _zonal_faces(directions: Directions, shape: UncertaintySet, errors: Tensor) -> Tensor:
    """(n, 3 z): the errors along the zones' directions, then the offsets, then the spreads."""
    matrix = directions.matrix.to(errors)
    along = errors @ matrix[directions.zonal].T
    support = [each[..., directions.zonal].expand_as(along) for each in shape.support(matrix)]
    return torch.cat([along, *support], dim=-1)


class _Faces:
    """What ``_zonal_faces`` measured."""

    def __init__(self, measured: Array, directions: Directions) -> None:
        self.along, self.offsets, self.spreads = map(np.ascontiguousarray, np.hsplit(measured, 3))
        self.floor = directions.floor.numpy()[directions.zonal]

    def room(self, radii: Array | float, rows: slice) -> Array:
        margins = self.offsets[rows] + np.reshape(radii, (-1, 1)) * self.spreads[rows]
        return np.asarray(np.maximum(margins, self.floor) - self.along[rows])

    def scores(self, own: np.ndarray | slice = slice(None)) -> tuple[Array, np.ndarray]:
        """As ``Adequacy`` measures them, from the errors alone."""
        along, offsets, floor = self.along[:, own], self.offsets[:, own], self.floor[own]
        spreads = self.spreads[:, own].clip(min=1e-9 * self.spreads.max() + 1e-30)
        below = along <= floor
        worst = np.where(below, -np.inf, (along - offsets) / spreads).max(1)
        floored = below.all(1)
        return np.where(floored, ((floor - offsets) / spreads).min(1), worst), floored


@dataclass(frozen=True, eq=False)
class UpTails:
    """Measures how the chance that each zone is short falls with the radius, floors apart."""

    directions: Directions
    trips: Trips

    def measure(self, shape: UncertaintySet, errors: Tensor) -> Tensor:
        """As ``Target.measure``."""
        return _zonal_faces(self.directions, shape, errors)

    def curves(self, measured: Array, times: pd.DatetimeIndex) -> list[RiskCurve]:
        """One for each up direction."""
        faces, ones = _Faces(measured, self.directions), np.ones(len(times))
        up = np.flatnonzero(self.directions.of_kind("up")[self.directions.zonal])
        curves = []
        for column in up.tolist():
            gap = faces.along[:, column] - faces.offsets[:, column]
            spread = faces.spreads[:, column].clip(min=1e-9 * faces.spreads.max() + 1e-30)
            parts = (times, pd.Timedelta(1), ones, gap / spread, ones < 0, 0.01, 1.0)
            if (table := self.trips.tables.get(column)) is None:
                curves.append(RiskCurve.of(Misses(*parts)))
                continue
            reach = table.sizes[-1] / np.median(spread) + parts[3].max()
            risk = ExpectedMisses(*parts, partial(_chance_beyond, table, gap, spread))
            curves.append(RiskCurve.of(risk, np.linspace(np.median(parts[3]), reach, 64)))
        return curves


def _chance_beyond(
    table: OutageTable, gap: Array, spread: Array, radii: Array | float, rows: slice
) -> Array:
    return table.beyond(radii * spread[rows] - gap[rows])
