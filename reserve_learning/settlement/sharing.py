"""What a model keeps of the ties, and how its margins answer a change in their capacity."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from reserve_learning.calibration.quantile import Array
from reserve_learning.errors import warn
from reserve_learning.grid.ties import ENDLESS_MW, Ties
from reserve_learning.names import counted

_MOST_GROUPS = 512
_MISS_SHARE = 4  # a group's quantile misses so many times less often than the level


@dataclass(frozen=True, eq=False)
class Sharing:
    """The ties over which zones lend reserve.

    Sets and radii are learned at the ties' usual capacity. In an interval with other capacities,
    each zone's margins move by as much as its share of the neediest group that it belongs to.

    Attributes:
        free: Whether all capacity is free for reserve. With a fleet, energy takes some, and only
            a replay can judge the rest.
        usual: (2 T,) the median capacities of the fit.
        groups: (G, Z) connected groups of zones: the smallest, and whole islands.
        deviations: (Z,) of each zone's error.
        quantiles: (2, G) of each group's error less its mean, up and down.
    """

    ties: Ties
    free: bool
    usual: Array | None = None
    groups: Array | None = None
    deviations: Array | None = None
    quantiles: Array | None = None

    def fitted(self, errors: Array, ticks: np.ndarray, tau: float) -> Self:
        """From the zones' (n, Z) errors in the fit's intervals."""
        groups = _groups(self.ties.ends, len(self.ties.zones))
        level, totals = 1 - (1 - tau) / _MISS_SHARE, (errors - errors.mean(0)) @ groups.T
        quantiles = np.stack([np.quantile(way * totals, level, axis=0) for way in (1, -1)])
        usual = np.median(self.capacity(ticks), axis=0)
        return replace(
            self, usual=usual, groups=groups, deviations=errors.std(0), quantiles=quantiles
        )

    def capacity(self, ticks: np.ndarray) -> Array:
        """(n, 2 T) MW, forward and then backward, in the intervals that start at these times."""
        return np.minimum(self.ties.capacity(ticks), ENDLESS_MW)

    def allowance(self, ticks: np.ndarray) -> Array | None:
        """(n, 2, Z) the MW that each zone's margins gain; None at the usual capacity."""
        if self.usual is None or ((capacity := self.capacity(ticks)) == self.usual).all():
            return None
        distinct, which = np.unique(capacity, axis=0, return_inverse=True)
        return np.asarray((self._needs(distinct) - self._needs(self.usual[None]))[which])

    def _needs(self, capacity: Array) -> Array:
        assert not (self.groups is None or self.deviations is None or self.quantiles is None)
        tails, heads = (self.groups[:, each] for each in self.ties.ends.T)
        entering = np.hstack([heads > tails, tails > heads])  # (G, 2 T)
        leaving = np.roll(entering, len(self.ties.names), axis=1)
        lent = np.stack([capacity @ entering.T, capacity @ leaving.T], axis=1)
        shares = (self.quantiles - lent) / (self.groups @ self.deviations).clip(min=1e-30)
        worst = [shares[..., members > 0].max(-1) for members in self.groups.T]
        return np.asarray(np.stack(worst, axis=-1) * self.deviations)

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A header and arrays, for a model file."""
        header, arrays = self.ties.saved()
        own = {name: it for name, it in vars(self).items() if isinstance(it, np.ndarray)}
        return {"ties": header, "free": self.free}, own | {
            f"ties.{k}": v for k, v in arrays.items()
        }

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, Any]) -> Self:
        """From those."""
        own = {key: each for key, each in arrays.items() if not key.startswith("ties.")}
        ties = {key.removeprefix("ties."): arrays[key] for key in arrays.keys() - own.keys()}
        return cls(Ties.restored(header["ties"], ties), header["free"], **own)


def warn_of_missing_capacity(ties: Ties, times: pd.DatetimeIndex) -> None:
    """Say where a tie counts as closed for want of a figure."""
    if (missing := ties.missing(times.as_unit("ns").asi8)).any():
        warn(
            f"Some ties have no capacity, or none that was known at the gate, in "
            f"{counted(int(missing.sum()), 'interval')}, the first at "
            f"{times[missing][0]:%Y-%m-%d %H:%M} UTC. They count as closed there, which takes more "
            "reserve. Give those rows in system.ties, or to predict as ties=FILE."
        )


def _groups(ends: np.ndarray, zones: int) -> Array:
    """All connected groups, size by size while they are few; and each island."""
    neighbours = [{*ends[(ends == zone).any(1)].ravel().tolist(), zone} for zone in range(zones)]

    def around(group: frozenset[int]) -> frozenset[int]:
        return group.union(*(neighbours[zone] for zone in group))

    found = layer = islands = {frozenset([zone]) for zone in range(zones)}
    while layer := {group | {zone} for group in layer for zone in around(group) - group}:
        if len(found) + len(layer) > _MOST_GROUPS:
            break
        found = found | layer
    while islands != (larger := set(map(around, islands))):
        islands = larger
    ordered = sorted(map(sorted, found | islands))
    return np.array([np.isin(np.arange(zones), group) for group in ordered], dtype=float)
