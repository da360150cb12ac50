"""A program's directions, and the one function from a set to the margins along them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.names import find_name
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.sets.polytope import Polytope
from reserve_learning.settlement.sharing import Sharing

#: MW for every zone, or by zone.
Floor: TypeAlias = float | Mapping[str, float] | pd.Series | None


class Reach(NamedTuple):
    """(..., m) offsets and spreads, and the (m,) floors: all tensors, or all arrays."""

    offsets: Any
    spreads: Any
    floor: Any

    def margins(self, radii: Any) -> Any:
        """In MW, at radii that broadcast against the spreads."""
        return (self.offsets + radii * self.spreads).clip(min=self.floor)

    def moved(self, radii: Any) -> Self:
        """With the radius counted from these."""
        return self._replace(offsets=self.offsets + radii * self.spreads)

    def take(self, rows: Any) -> Self:
        """Those intervals."""
        return self._replace(offsets=self.offsets[rows], spreads=self.spreads[rows])

    def along(self, columns: Any) -> Self:
        """Those directions."""
        return type(self)(*(each[..., columns] for each in self))

    def repeated(self, count: int) -> Self:
        """With a row for each of so many intervals, even if they share one set."""
        offsets, spreads = (each.expand(count, -1) for each in self[:2])
        return self._replace(offsets=offsets, spreads=spreads)


@dataclass(frozen=True, eq=False)
class Directions:
    """All that a model keeps of the program that it was trained for.

    Attributes:
        matrix: (m, d).
        labels: A row for each direction, with its ``kind`` and its ``element``.
        floor: (m,) MW, never negative: a margin below zero would be no reserve at all.
        sharing: The ties, if the zones lend one another reserve.
    """

    matrix: Tensor
    labels: pd.DataFrame
    floor: Tensor
    sharing: Sharing | None = None

    @classmethod
    def of(cls, matrix: Tensor, labels: pd.DataFrame) -> Self:
        """A program's, with floors of zero."""
        return cls(matrix, labels[["kind", "element"]], matrix.new_zeros(len(matrix)))

    @classmethod
    def of_zones(cls, columns: pd.MultiIndex, matrix: Tensor | None = None) -> Self:
        """One for each ``(direction, zone)``; by default each along an axis of its own."""
        labels = columns.to_frame(index=False).set_axis(["kind", "element"], axis=1)
        labels.index = pd.Index(labels["element"] + " " + labels["kind"], name="direction")
        return cls.of(torch.eye(len(labels)).double() if matrix is None else matrix, labels)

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

    @property
    def lends(self) -> bool:
        """Whether margins are settled by flows over the ties."""
        return self.sharing is not None and self.sharing.free

    @property
    def replayed(self) -> bool:
        """Whether energy flows on those ties too, so that only a replay can settle."""
        return self.sharing is not None and not self.sharing.free

    @cached_property
    def faces_by_zone(self) -> np.ndarray:
        """(2, Z) the place in ``zonal`` of each tied zone's up and down margin, or else -1."""
        zones = () if self.sharing is None else self.sharing.ties.zones
        wanted = pd.MultiIndex.from_product([["up", "down"], zones])
        return np.asarray(self._zonal_columns.get_indexer(wanted).reshape(2, -1))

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

    def reach(self, shape: UncertaintySet) -> "Reach":
        """How the set's margins grow with its radius."""
        offsets, spreads = shape.support(self.matrix)
        return Reach(offsets, spreads, self.floor.to(spreads))

    def ruled(
        self,
        shape: UncertaintySet,
        ticks: np.ndarray,
        blocks: np.ndarray | None,
        allowance: Tensor | None,
    ) -> UncertaintySet:
        """The sets as the operator's rules make them, in training, calibration and use alike.

        With blocks, trips or ties that change, each set becomes the polytope of its margins.

        Args:
            ticks: (n,) when the intervals start, in nanoseconds.
            blocks: (n,) a number that the intervals of one block share. Each of them takes the
                block's mean offsets and spreads, and the most that its ties call for.
            allowance: (m,) MW added to the offsets, so that no radius has to stretch the errors'
                spread over the size of a unit that may trip.
        """
        for_ties = None if self.sharing is None else self.sharing.allowance(ticks)
        if blocks is None and allowance is None and for_ties is None:
            return shape
        offsets, spreads, _ = self.reach(shape)
        if blocks is not None and max(offsets.ndim, spreads.ndim) > 1:
            labels = torch.tensor(blocks, device=spreads.device)
            _, member, sizes = labels.unique(return_inverse=True, return_counts=True)
            totals = spreads.new_zeros(len(sizes), len(self.matrix))
            offsets, spreads = (
                (totals.index_add(0, member, each.expand(len(blocks), -1)) / sizes[:, None])[member]
                for each in (offsets, spreads)
            )
        if for_ties is not None:
            faces, added = self.faces_by_zone, np.zeros((len(ticks), len(self.matrix)))
            added[:, self.zonal[faces[faces >= 0]]] = for_ties[:, faces >= 0]
            if blocks is not None:
                added = pd.DataFrame(added).groupby(blocks).transform("max").to_numpy()
            offsets = offsets + offsets.new_tensor(added)
        if allowance is not None:
            offsets = offsets + allowance.to(offsets)
        return Polytope(self.matrix, offsets, spreads)

    def weights(self, errors: Tensor, shortage_weight: float) -> Tensor:
        """(n,) ``shortage_weight`` where the zones together are short, and 1 elsewhere."""
        short = errors @ self.net > 0
        return torch.ones_like(errors[:, 0]).masked_fill(short, shortage_weight)
