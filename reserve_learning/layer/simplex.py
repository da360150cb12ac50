"""The compiled dual simplex method, which takes each sample from a known basis to its optimum.

A sample moves only bounds, so every optimal basis stays dual feasible and gives a plane under the
cost. A sample starts from its highest plane, and is seldom more than a few pivots from its optimum.

The *tableau* of a basis is ``d values / d nonbasic values``. Its *lines*, the rows and columns, are
sparse. A known basis's lines are computed when first needed, and cached. A pivot subtracts
``outer(column, row)`` from the tableau, so a sample keeps only the two lines of each of its pivots.
Fixed values never enter and free ones never leave, so their entries are set aside as a line's
*tail*, which is applied once after the last pivot.
"""

from typing import Any, NamedTuple

import numpy as np

from reserve_learning.layer.jit import kernel, subroutine
from reserve_learning.layer.standard import AT_LOWER, AT_UPPER, BASIC

# Numba need not test an unsigned index for being negative.
signed: Any = np.int64
unsigned: Any = np.uint64

ROW, COLUMN = 0, 1
FEASIBLE = 1e-9
SMALLEST_PIVOT = 1e-9
ZERO = 1e-13  # an entry of the tableau below this is rounding


class Bases(NamedTuple):
    """Known bases, each in a slot.

    A basis is factored into *steps*: ``v[target] += factor * v[source]``. Taken in turn, they
    turn a vector of nonbasic values into one of all values.
    """

    in_tail: np.ndarray  # (2, values), masks of the fixed values and of the free ones
    basis: np.ndarray  # (slots, values)
    basic: np.ndarray  # (slots, rows), the basic values
    values: np.ndarray  # (slots, values), after the steps that no parameter affects
    reduced: np.ndarray  # (slots, values)
    planes: np.ndarray  # (1 + parameters, slots): the intercept, then the slopes
    steps: np.ndarray  # (slots, 3): the first step, the first that is left to take, and the end
    target: np.ndarray
    source: np.ndarray
    factor: np.ndarray


class Workspace(NamedTuple):
    """What one thread writes to. Entries are the nonzeros of lines, one line after another."""

    spans: np.ndarray  # (slots, values, 3): a cached line's first entry or 0, its tail's, the end
    cached_index: np.ndarray  # the first holds the number of entries in use
    cached_value: np.ndarray
    starts: np.ndarray  # of the sample's lines: 2 * pivot + ROW or COLUMN
    subjects: np.ndarray  # the value whose row or column each of those is
    indices: np.ndarray
    value: np.ndarray
    # Entries of the same kind and index are linked. Links count the entries of earlier samples
    # too, so that none needs to be erased.
    past: np.ndarray  # (1,), that count
    latest: np.ndarray  # (2, values), a link to the last entry of each kind and index
    earlier: np.ndarray  # for each entry, a link to the one before
    dense: np.ndarray  # (values,), zero between uses
    lower: np.ndarray
    upper: np.ndarray
    infeasible: np.ndarray  # a list of the values that may be out of bounds
    listed: np.ndarray  # (values,), a mask of that list
    heights: np.ndarray  # (slots,)


@subroutine
def _cache_line(bases: Bases, work: Workspace, slot: int, at: int) -> None:
    """Compute a known basis's row for a basic value, or its column for a nonbasic one."""
    dense, index, value = work.dense, work.cached_index, work.cached_value
    if index[0] + len(dense) >= len(index):
        index[0] = 0
        for each in range(len(work.spans)):
            for j in range(len(dense)):
                work.spans[each, j, 0] = 0
    is_row, first, end = bases.basis[slot, at] == BASIC, bases.steps[slot, 0], bases.steps[slot, 2]
    dense[at] = 1.0
    if is_row:
        for back in range(first, end):
            step = unsigned(first + (end - back) - unsigned(1))
            dense[bases.source[step]] += bases.factor[step] * dense[bases.target[step]]
    else:
        for step in range(first, end):
            dense[bases.target[step]] += bases.factor[step] * dense[bases.source[step]]
    top, in_tail = signed(index[0]) + 1, bases.in_tail[ROW if is_row else COLUMN]
    for part in range(2):
        work.spans[slot, at, part] = top
        for j in range(len(dense)):
            index[unsigned(top)], value[unsigned(top)] = j, dense[j]
            belongs = (in_tail[j] == part) & ((not is_row) | (bases.basis[slot, j] != BASIC))
            top += belongs & (abs(dense[j]) > ZERO)
    for j in range(len(dense)):
        dense[j] = 0.0
    work.spans[slot, at, 2], index[0] = top, top - 1


@subroutine
def _line(bases: Bases, work: Workspace, slot: int, at: int, line: int) -> int:
    """Write a line of the sample's present tableau. Return its end, or 0 if there is no room."""
    dense, index, value, kind = work.dense, work.indices, work.value, line & 1
    first = top = unsigned(work.starts[line])
    room = unsigned(len(index) - len(dense) - 2)  # up to here, one more line fits
    if top > room:
        return 0
    if (bases.basis[slot, at] == BASIC) == (kind == ROW):
        if work.spans[slot, at, 0] == 0:
            _cache_line(bases, work, slot, at)
        for entry in range(work.spans[slot, at, 0], work.spans[slot, at, 1]):
            index[top], value[top] = work.cached_index[entry], work.cached_value[entry]
            top += unsigned(1)
    elif kind == ROW:
        index[top], value[top] = at, 1.0
        top += unsigned(1)
    crossing, other = work.latest[1 - kind, at] - work.past[0], line
    if crossing <= 0:
        return signed(top)

    for entry in range(first, top):
        dense[index[entry]] = value[entry]
    while crossing > 0 and top <= room:
        weight, other = value[crossing], other - 2
        while work.starts[other - kind] > crossing:  # find that entry's pivot
            other -= 2
        for entry in range(work.starts[other], work.starts[other + 1]):
            j = index[entry]
            was = dense[j]
            dense[j] = was - weight * value[entry]
            index[top] = j
            top += unsigned(was == 0)
        crossing = work.earlier[crossing] - work.past[0]
    end = first
    for entry in range(first, top):
        j = index[entry]
        total, dense[j] = dense[j], 0.0
        index[end], value[end] = j, total
        end += unsigned(abs(total) > ZERO)
    return signed(end) if top <= room else 0


@subroutine
def _leaving(work: Workspace, x: Any, count: int) -> tuple[int, int]:
    """Return the value that is furthest out of bounds, or -1, and the list's new length."""
    worst, leaving, kept = FEASIBLE, -1, 0
    for place in range(count):
        j = work.infeasible[unsigned(kept)] = work.infeasible[place]
        violation = max(work.lower[j] - x[j], x[j] - work.upper[j])
        work.listed[j] = violation > FEASIBLE
        kept += violation > FEASIBLE
        leaving = signed(j) if violation > worst else leaving
        worst = max(worst, violation)
    return leaving, kept


@subroutine
def _apply_tails(bases: Bases, work: Workspace, slot: int, lines: int, x: Any, d: Any) -> None:
    """Move the free values and price the fixed ones, by the net change from the known basis."""
    for line in range(lines):
        at, is_row = work.subjects[line], line & 1 == ROW
        was = bases.basis[slot, at]
        if work.listed[at] or (was == BASIC) != is_row:
            continue
        work.listed[at] = True
        if work.spans[slot, at, 0] == 0:
            _cache_line(bases, work, slot, at)
        rest = work.lower[at] if was == AT_LOWER else work.upper[at]
        changed, change = (d, -d[at]) if is_row else (x, x[at] - rest)
        for entry in range(work.spans[slot, at, 1], work.spans[slot, at, 2]):
            changed[work.cached_index[entry]] += change * work.cached_value[entry]
    for line in range(lines):
        work.listed[work.subjects[line]] = False


@kernel
def pivot(program: Any, bases: Any, work: Any, samples: Any, vertices: Any, pivots: Any) -> None:
    """Fill in the vertices and the number of pivots of each sample.

    A sample that finds no pivot, or runs out of room, ends at a point that is not feasible.
    ``bases`` and ``work`` come as plain tuples, which Numba takes from Python faster.
    """
    parameters, floor, movable, n, tie = program
    bases, work = Bases(*bases), Workspace(*work)
    index, value, starts = work.indices, work.value, work.starts
    heights = work.heights[: len(bases.basis)]
    for s in range(len(samples)):
        sample, x, d, basis = samples[s], vertices[0][s], vertices[1][s], vertices[2][s]

        for slot in range(len(heights)):
            heights[slot] = bases.planes[0, slot]
        for p in range(len(parameters)):
            given = sample[parameters[p]]
            work.lower[n + p], work.upper[n + p] = min(given, floor[p]), given
            for slot in range(len(heights)):
                heights[slot] += given * bases.planes[1 + p, slot]
        start, highest = 0, heights[0]
        for slot in range(len(heights)):
            start = slot if heights[slot] > highest else start
            highest = max(highest, heights[slot])

        for j in range(len(x)):
            x[j], d[j] = bases.values[start, j], bases.reduced[start, j]
        for j in range(len(x)):
            basis[j] = bases.basis[start, j]
        for j in range(unsigned(n), unsigned(n + len(parameters))):
            bound = work.lower[j] if basis[j] == AT_LOWER else work.upper[j]
            x[j] = x[j] if basis[j] == BASIC else bound
        for step in range(bases.steps[start, 1], bases.steps[start, 2]):
            x[bases.target[step]] += bases.factor[step] * x[bases.source[step]]
        count = 0
        for row in range(bases.basic.shape[1]):
            b = work.infeasible[unsigned(count)] = bases.basic[start, row]
            count += max(work.lower[b] - x[b], x[b] - work.upper[b]) > FEASIBLE

        line = 0
        while line + 2 < len(starts):
            leaving, count = _leaving(work, x, count)
            if leaving < 0:
                break
            rising = x[leaving] < work.lower[leaving]
            sign, bound = (1.0, work.lower[leaving]) if rising else (-1.0, work.upper[leaving])

            # Of the values that push it towards its bound, the cheapest for each unit of push
            # enters; among equals, the one that pushes most.
            end, best, chosen = _line(bases, work, start, leaving, line + ROW), 0.0, 0
            for entry in range(starts[line], unsigned(end)):
                k = index[entry]
                push = sign * value[entry] * (basis[k] * movable[k])
                if push - SMALLEST_PIVOT > best * (abs(d[k]) + tie):
                    best, chosen = (push - SMALLEST_PIVOT) / (abs(d[k]) + tie), signed(entry)
            if chosen == 0:
                break
            entering, element = signed(index[chosen]), value[chosen]
            index[end], value[end], starts[line + 1] = leaving, -1.0, end + 1
            starts[line + 2] = _line(bases, work, start, entering, line + COLUMN)
            if starts[line + 2] == 0:
                break

            price, move, past = d[entering] / element, bound - x[leaving], work.past[0]
            for entry in range(starts[line], starts[line + 1]):
                k = index[entry]
                d[k] -= price * value[entry]
                work.earlier[entry], work.latest[ROW, k] = work.latest[ROW, k], past + entry
            for entry in range(starts[line + 1], starts[line + 2]):
                k = work.infeasible[unsigned(count)] = index[entry]
                value[entry] /= element
                x[k] += move * value[entry]
                outside = max(work.lower[k] - x[k], x[k] - work.upper[k]) > FEASIBLE
                count += outside & (not work.listed[k])
                work.earlier[entry], work.latest[COLUMN, k] = work.latest[COLUMN, k], past + entry
            x[leaving], d[entering], basis[entering] = bound, 0.0, BASIC
            basis[leaving] = AT_LOWER if rising and movable[leaving] else AT_UPPER
            work.subjects[line + ROW], work.subjects[line + COLUMN] = leaving, entering
            line += 2

        pivots[s] = line // 2
        work.past[0] += starts[line]
        for place in range(count):
            work.listed[work.infeasible[place]] = False
        _apply_tails(bases, work, start, line, x, d)
