"""A program's directions, their names, and the least margin of each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.names import find_name

#: MW for every zone, or by zone.
Floor: TypeAlias = float | Mapping[str, float] | pd.Series | None


@dataclass(frozen=True, eq=False)
class Directions:
    """All that a model keeps of the program that it was trained for.

    Attributes:
        matrix: (m, d).
        labels: A row for each direction, with its ``kind`` and its ``element``.
        floor: (m,) MW, never negative: a margin below zero would be no reserve at all.
    """

    matrix: Tensor
    labels: pd.DataFrame
    floor: Tensor

    @classmethod
    def of(cls, matrix: Tensor, labels: pd.DataFrame) -> Self:
        """A program's, with floors of zero."""
        return cls(matrix, labels[["kind", "element"]], matrix.new_zeros(len(matrix)))

    @property
    def net(self) -> Tensor:
        """(d,) how each series counts in the net load of all zones together."""
        return self.matrix[torch.tensor(self.of_kind("up"))].sum(0)

    @property
    def generation(self) -> NDArray[np.bool_]:
        """(d,) which series are generation."""
        return np.asarray((self.net < 0).numpy())

    @cached_property
    def zonal(self) -> np.ndarray:
        """The positions of the directions that are a zone's up or down margin."""
        return np.flatnonzero(self.of_kind("up", "down"))

    @property
    def zonal_columns(self) -> pd.MultiIndex:
        """The ``(direction, zone)`` of each of those."""
        return self._zonal_columns.copy()

    @cached_property
    def _zonal_columns(self) -> pd.MultiIndex:
        labels = self.labels.iloc[self.zonal][["kind", "element"]].astype(str)
        return pd.MultiIndex.from_frame(labels, names=["direction", "zone"])

    def of_kind(self, *kinds: str) -> NDArray[np.bool_]:
        """(m,) which directions are of these kinds, such as ``up`` and ``down``."""
        return np.array([kind in kinds for kind in self._kinds], dtype=bool)

    @cached_property
    def _kinds(self) -> list[str]:
        return list(self.labels["kind"])

    def with_floors(self, up_mw: Floor, down_mw: Floor) -> Self:
        """Raise the floors of the zones' up and down margins."""
        floor = self.floor.clone()
        for kind, given in (("up", up_mw), ("down", down_mw)):
            if given is None:
                continue
            rows = np.flatnonzero(self.of_kind(kind))
            zones = [str(zone) for zone in self.labels["element"].iloc[rows]]
            if not zones:
                raise InputError(
                    f"floor.{kind}_mw is set, but no zone has a {kind} margin. "
                    "Leave it out, or give generators a down_reserve_cost."
                )
            by_zone = (
                given if isinstance(given, Mapping | pd.Series) else dict.fromkeys(zones, given)
            )
            for zone, value in by_zone.items():
                if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                    raise InputError(
                        f"floor.{kind}_mw is {value!r}, but must be MW of at least 0: one number, "
                        "or one for each zone, such as '{north: 300, south: 450}'."
                    )
                name = find_name(zone, zones, what="zone", where=f"floor.{kind}_mw")
                row = rows[zones.index(name)]
                floor[row] = max(float(floor[row]), float(value))
        return replace(self, floor=floor)

    def weights(self, errors: Tensor, shortage_weight: float) -> Tensor:
        """(n,) ``shortage_weight`` where the zones together are short, and 1 elsewhere."""
        short = errors @ self.net > 0
        return torch.ones_like(errors[:, 0]).masked_fill(short, shortage_weight)
