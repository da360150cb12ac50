"""Lend reserve over ties: the most that flows can cover, and the least radius that covers all.

A flow covers every zone exactly if no group of zones is short by more than its ties can bring in.
The worst such group is a minimum cut, so no group has to be listed. Arc a leads from
``tails[a]`` to the zone under which it is listed, and arc ``(a + T) % 2T`` leads back. Surplus
leaves a zone as reserve enters one, so the down direction only swaps each tie's two capacities.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from reserve_learning.calibration.quantile import Array
from reserve_learning.layer.jit import kernel, subroutine

_ROUNDING = 1e-10  # of a row's largest MW

#: The marks of a face in the group that sets a radius.
OUTSIDE, AT_FLOOR, ABOVE_FLOOR = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Graph:
    """Z zones and T ties. Methods take (n, z) MW along the faces and (n, 2 T) capacities.

    Attributes:
        firsts, arcs: The arcs into zone k are ``arcs[firsts[k] : firsts[k + 1]]``.
        tails: (2 T,) where each comes from.
        faces: (2, Z) each zone's up and down face, or -1. Such a zone neither needs nor lends.
    """

    firsts: np.ndarray
    arcs: np.ndarray
    tails: np.ndarray
    faces: np.ndarray

    @classmethod
    def of(cls, ends: np.ndarray, faces: np.ndarray) -> Self:
        """From each tie's (T, 2) zones."""
        tails, heads = np.append(ends[:, 0], ends[:, 1]), np.append(ends[:, 1], ends[:, 0])
        arcs = np.argsort(heads, kind="stable")
        firsts = np.searchsorted(heads[arcs], np.arange(faces.shape[1] + 1))
        return cls(*(np.array(each, np.int64, order="C") for each in (firsts, arcs, tails, faces)))

    def lend(
        self, room: Array, capacity: Array
    ) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
        """From margin less error, the same after the best flows.

        Returns:
            That room, in which the zones of a group that stays short share its deficit as they
            were short; which faces lie in such a group; and (n, T) which ties are full into one.
        """
        left, short = _own(room), np.zeros(room.shape, dtype=bool)
        full = np.zeros((len(room), len(self.tails) // 2), dtype=bool)
        _lend(self._graph, self.faces, _own(capacity), self._work(), (left, short, full))
        return left, short, full

    def worst(
        self, along: Array, capacity: Array, offsets: Array, spreads: Array, floor: Array
    ) -> tuple[np.ndarray, Array]:
        """The group that needs the largest radius: its faces' (n, z) marks, and its (n,) import.

        All are ``OUTSIDE`` where the floors alone are enough.
        """
        marks, imports = np.zeros(along.shape, dtype=np.int8), np.zeros(len(along))
        given = _own(along), _own(offsets), _own(spreads), _own(floor), _own(capacity)
        _worst(self._graph, self.faces, given, self._work(), (marks, imports))
        return marks, imports

    @property
    def _graph(self) -> tuple[np.ndarray, ...]:
        return self.firsts, self.arcs, self.tails

    def _work(self) -> tuple[np.ndarray, ...]:
        """Each zone's need and each arc's room; each zone's group, arc and search; and a queue."""
        zones = self.faces.shape[1]
        return np.zeros(zones), np.zeros(len(self.tails)), *np.zeros((4, zones), np.int64)


def _own(values: Array) -> Array:
    return np.array(values, float, order="C")


@subroutine
def _flow(graph: tuple, capacity: NDArray, way: int, work: tuple, rounding: float) -> bool:
    """Cover what can be of the zones' needs, and number the groups that stay short from 1."""
    firsts, arcs, tails = graph
    need, free, group, onward, seen, queue = work
    half, zones, search, short = len(tails) // 2, len(need), 0, False
    for arc in range(2 * half):
        free[arc] = capacity[(arc + way * half) % (2 * half)]
    for zone in range(zones):
        group[zone] = seen[zone] = 0
    for zone in range(zones):
        while need[zone] > rounding and not group[zone]:
            search += 1
            queue[0], seen[zone], at, count, source = zone, search, 0, 1, -1
            while at < count and source < 0:
                for place in range(firsts[queue[at]], firsts[queue[at] + 1]):
                    arc = arcs[place]
                    tail = tails[arc]
                    if free[arc] > rounding and seen[tail] != search and not group[tail]:
                        seen[tail], onward[tail], queue[count] = search, arc, tail
                        count += 1
                        if need[tail] < -rounding:
                            source = tail
                            break
                at += 1
            if source < 0:
                short = True
                for at in range(count):
                    group[queue[at]] = zone + 1
                break
            most, at = min(need[zone], -need[source]), source
            while at != zone:
                most, at = min(most, free[onward[at]]), tails[(onward[at] + half) % (2 * half)]
            at = source
            while at != zone:
                back = (onward[at] + half) % (2 * half)
                free[onward[at]] -= most
                free[back] += most
                at = tails[back]
            need[zone] -= most
            need[source] += most
    return short


@kernel
def _lend(graph: tuple, faces: NDArray, capacity: NDArray, work: tuple, out: tuple) -> None:
    tails, need, group = graph[2], work[0], work[2]
    (room, short, full), half, zones = out, len(graph[2]) // 2, len(work[0])
    for row in range(len(room)):
        for way in range(2):
            largest = 0.0
            for zone in range(zones):
                need[zone] = 0.0 if faces[way, zone] < 0 else -room[row, faces[way, zone]]
                largest = max(largest, need[zone])
            if largest <= 0:
                continue
            joining = _flow(graph, capacity[row], way, work, _ROUNDING * largest)
            while joining:  # groups that touch are one
                joining = False
                for tie in range(half):
                    one, other = group[tails[tie]], group[tails[tie + half]]
                    full[row, tie] |= (one == 0) != (other == 0)
                    if one and other and one != other:
                        group[tails[tie]] = group[tails[tie + half]] = min(one, other)
                        joining = True
            for number in range(zones + 1):
                deficit = lacked = 0.0
                for zone in range(zones if number == 0 or group[number - 1] == number else 0):
                    if group[zone] == number and faces[way, zone] >= 0:
                        deficit += need[zone] * (number > 0)
                        lacked += min(room[row, faces[way, zone]], 0.0)
                for zone in range(zones if lacked else 0):
                    face = faces[way, zone]
                    if group[zone] == number and face >= 0:
                        short[row, face] = number > 0
                        if room[row, face] < 0:
                            room[row, face] *= deficit / -lacked


@kernel
def _worst(graph: tuple, faces: NDArray, given: tuple, work: tuple, out: tuple) -> None:
    """Raise the radius until it covers the group that is short, and look for the next."""
    (along, offsets, spreads, floor, capacity), (marks, imports) = given, out
    tails, need, group = graph[2], work[0], work[2]
    half, zones = len(tails) // 2, len(need)
    for row in range(len(along)):
        radius, largest = -np.inf, 0.0
        for face in range(len(floor)):
            largest = max(largest, abs(along[row, face]))
        for way in range(2):
            while True:
                for zone in range(zones):
                    face, need[zone] = faces[way, zone], 0.0
                    if face >= 0:
                        margin = max(offsets[row, face] + radius * spreads[row, face], floor[face])
                        need[zone] = along[row, face] - margin
                if not _flow(graph, capacity[row], way, work, _ROUNDING * largest):
                    break
                brought = 0.0
                for arc in range(2 * half):
                    if group[tails[(arc + half) % (2 * half)]] and not group[tails[arc]]:
                        brought += capacity[row, (arc + way * half) % (2 * half)]
                # The group's margins are convex in the radius, so Newton's steps come from above.
                root = np.inf
                while True:
                    lacking, slope = -brought, 0.0
                    for zone in range(zones):
                        face = faces[way, zone]
                        if group[zone] and face >= 0:
                            rises = offsets[row, face] + root * spreads[row, face] >= floor[face]
                            lacking += along[row, face] - (
                                offsets[row, face] if rises else floor[face]
                            )
                            slope += spreads[row, face] * rises
                    if not (slope > 0 and lacking / slope < root):
                        break
                    root = lacking / slope
                if not radius < root < np.inf:
                    break
                radius, imports[row] = root, brought
                for face in range(len(floor)):
                    marks[row, face] = OUTSIDE
                for zone in range(zones):
                    face = faces[way, zone]
                    if group[zone] and face >= 0:
                        rises = offsets[row, face] + root * spreads[row, face] >= floor[face]
                        marks[row, face] = ABOVE_FLOOR if rises else AT_FLOOR
