"""What a model keeps of the ties, and how its margins answer a change in their capacity."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from reserve_learning.calibration.quantile import Array
from reserve_learning.errors import warn
from reserve_learning.grid.ties import ENDLESS_MW, Ties
from reserve_learning.names import counted

#: From some zones, their (n,) total errors and a level, by how much their trips raise it both ways.
ForTrips = Callable[[np.ndarray, Array, float], tuple[float, float]]

_MOST_GROUPS = 512
_AT_ONCE = 1024  # capacities
_MISS_SHARE = 4  # a group's quantile misses so many times less often than the level


@dataclass(frozen=True, eq=False)
class Sharing:
    """The ties over which zones lend reserve.

    Sets and radii are learned at the ties' usual capacity. In an interval with other capacities,
    each zone's margins move by as much as a plain estimate of its need does. That estimate is its
    share of the neediest group that it belongs to, raised until all groups hold together.

    Attributes:
        free: Whether all capacity is free for reserve. With a fleet, energy takes some, and only
            a replay can judge the rest.
        usual: (2 T,) the median capacities of the fit.
        groups: (G, Z) connected groups of zones: the smallest, and whole islands.
        deviations: (Z,) of each zone's error.
        quantiles: (2, G) of each group's error less its mean, up and down.
        tripped: (2, G) the same with the group's trips.
        misses: () the share of intervals that may miss.
    """

    ties: Ties
    free: bool
    usual: Any = None
    groups: Any = None
    deviations: Any = None
    quantiles: Any = None
    tripped: Any = None
    misses: Any = None
    _needs: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    def fitted(self, errors: Array, ticks: np.ndarray, tau: float, for_trips: ForTrips) -> Self:
        """From the zones' (n, Z) errors in the fit's intervals."""
        groups, zones = _groups(self.ties.ends, len(self.ties.zones)), np.array(self.ties.zones)
        level, totals = 1 - (1 - tau) / _MISS_SHARE, (errors - errors.mean(0)) @ groups.T
        quantiles = np.stack([np.quantile(way * totals, level, axis=0) for way in (1, -1)])
        some = totals[:: 1 + len(totals) // 1000].T
        raised = [
            for_trips(zones[it > 0], own, (1 + tau) / 2)
            for it, own in zip(groups, some, strict=True)
        ]
        usual, tripped = np.median(self.capacity(ticks), axis=0), quantiles + np.transpose(raised)
        deviations = errors.std(0).clip(min=1e-6 * errors.std(0).max())  # a hub may have no error
        measured = usual, groups, deviations, quantiles, tripped, np.array(1 - tau)
        return type(self)(self.ties, self.free, *measured)

    def capacity(self, ticks: np.ndarray) -> Array:
        """(n, 2 T) MW, forward and then backward, in the intervals that start at these times."""
        return np.minimum(self.ties.capacity(ticks), ENDLESS_MW)

    def trip_allowance(self) -> Array:
        """(2, Z) the MW by which trips raise each zone's share, at the usual capacity."""
        lent = self._lent(self.usual[None])
        return np.asarray(
            (self._shares(self.tripped, lent) - self._shares(self.quantiles, lent))[0]
        )

    def allowance(self, ticks: np.ndarray) -> Array | None:
        """(n, 2, Z) the MW that each zone's margins gain; None at the usual capacity."""
        if self.usual is None or ((capacity := self.capacity(ticks)) == self.usual).all():
            return None
        keys = [row.tobytes() for row in (self.usual, *capacity)]
        new = list(dict.fromkeys(key for key in keys if key not in self._needs))
        for first in range(0, len(new), _AT_ONCE):
            some = new[first : first + _AT_ONCE]
            found = self._need(np.array([np.frombuffer(key) for key in some]))
            self._needs.update(zip(some, found, strict=True))
        needs = np.array([self._needs[key] for key in keys])
        # With a fleet, energy may fill whatever a tie gains.
        return np.asarray((needs[1:] - needs[0]).clip(min=-np.inf if self.free else 0.0))

    def _need(self, capacity: Array) -> Array:
        """(n, 2, Z). With normal errors, the groups' chances of a miss add up to ``misses``."""
        lent = self._lent(capacity)
        sigma = (self.quantiles / -special.ndtri(self.misses / _MISS_SHARE)).clip(min=1e-30)
        room = (self._shares(self.quantiles, lent) @ self.groups.T + lent) / sigma
        slope, shift = self.groups @ self.deviations / sigma, np.zeros((len(lent), 1, 1))
        for step in 2.0 ** -np.arange(10):  # a bisection, in deviations
            short = special.ndtr(-room - shift * slope).sum((1, 2), keepdims=True) > self.misses
            shift += np.where(short, step, -step)
        return np.asarray(self._shares(self.tripped, lent) + shift * self.deviations)

    def _lent(self, capacity: Array) -> Array:
        """(n, 2, G) what may flow into each group, and out of it."""
        tails, heads = (self.groups[:, each] for each in self.ties.ends.T)
        entering = np.hstack([heads > tails, tails > heads])
        leaving = np.roll(entering, len(self.ties.names), axis=1)
        return np.stack([capacity @ entering.T, capacity @ leaving.T], axis=1)

    def _shares(self, quantiles: Array, lent: Array) -> Array:
        """The zones' (n, 2, Z) MW. Each group's need is shared as its zones would need alone."""
        alone = quantiles[:, self.groups.sum(1) == 1].clip(min=1e-3 * self.deviations + 1e-30)
        shares = (quantiles - lent) / (alone @ self.groups.T)
        worst = [shares[..., members > 0].max(-1) for members in self.groups.T]
        return np.asarray(np.stack(worst, axis=-1) * alone)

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
