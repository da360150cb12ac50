"""The compiled dual simplex method, which takes each sample from a known basis to its optimum.

A sample moves only bounds, so every optimal basis stays dual feasible and gives a plane under the
cost. A sample starts from its highest plane, and is seldom more than a few pivots from its optimum.

The *tableau* of a basis is ``d values / d nonbasic values``, and its *lines* are its rows and
columns. A known basis's lines are computed when first needed, and cached. A pivot subtracts
``outer(column, row)`` from the tableau, so a sample keeps only the two lines of each of its pivots.
Columns are sparse. Rows are dense, with a *seat* for each nonbasic value that can enter; a value
that leaves takes the seat of the one that enters. Fixed values never enter and free ones never
leave, so their entries are set aside as a line's *tail*, which is applied after the last pivot.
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
STRIDE = 32  # rows are padded to a multiple of this, so that they fill whole vectors
LAST_SEAT = 2**20 - 1


class Bases(NamedTuple):
    """Known bases, each in a slot.

    A basis is factored into *steps*: ``v[target] += factor * v[source]``. Taken in turn, they
    turn a vector of nonbasic values into one of all values.
    """

    in_tail: np.ndarray  # (2, values), masks of the fixed values and of the free ones
    basis: np.ndarray  # (slots, values)
    basic: np.ndarray  # (slots, rows), the basic values
    seated: np.ndarray  # (slots, values), the value in each seat, and then the others
    seats: np.ndarray  # (slots,), their number
    values: np.ndarray  # (slots, values), after the steps that no parameter affects
    reduced: np.ndarray  # (slots, values)
    planes: np.ndarray  # (1 + parameters, slots): the intercept, then the slopes
    steps: np.ndarray  # (slots, 3): the first step, the first that is left to take, and the end
    target: np.ndarray
    source: np.ndarray
    factor: np.ndarray


class Workspace(NamedTuple):
    """What one thread writes to. Entries are the numbers of lines, one line after another."""

    spans: np.ndarray  # (slots, values, 3): a cached line's first entry or 0, its tail's, the end
    cached_index: np.ndarray  # the first holds the number of entries in use
    cached_value: np.ndarray
    subjects: np.ndarray  # (pivots, 2), the value that left and the one that entered
    swapped: np.ndarray  # (pivots,), their seat
    rows: np.ndarray  # one after another, each less 1 in the seat that was swapped
    starts: np.ndarray  # of the columns' entries
    indices: np.ndarray
    value: np.ndarray
    # Entries of the same index are linked, back to the pivot at which that value entered. Links
    # count the entries of earlier samples too, so that none needs to be erased.
    past: np.ndarray  # (1,), that count
    latest: np.ndarray  # (values,), a link to the last entry of each index
    earlier: np.ndarray  # for each entry, a link to the one before
    seated: np.ndarray  # for each seat: its value,
    way: np.ndarray  # the sign with which that can move, or 0,
    price: np.ndarray  # and its reduced cost
    dense: np.ndarray  # (values,), zero between uses
    lower: np.ndarray
    upper: np.ndarray
    infeasible: np.ndarray  # a list of the values that may be out of bounds
    listed: np.ndarray  # (values,), a mask of that list
    heights: np.ndarray  # (slots,)


@subroutine
def _padded(seats: int) -> int:
    return (seats + STRIDE - 1) & -STRIDE


@subroutine
def _cache_line(bases: Bases, work: Workspace, slot: int, at: int) -> None:
    """Compute a known basis's row for a basic value, or its column for a nonbasic one."""
    dense, index, value = work.dense, work.cached_index, work.cached_value
    if index[0] + len(dense) + STRIDE >= len(index):
        index[0] = 0
        for each in range(len(work.spans)):
            for j in range(len(dense)):
                work.spans[each, j, 0] = 0
    is_row, first, end = bases.basis[slot, at] == BASIC, bases.steps[slot, 0], bases.steps[slot, 2]
    dense[at] = 1.0
    if is_row:
        for back in range(first, end):
            step = unsigned(first + (end - back) - unsigned(1))
            weight = dense[bases.target[step]]
            if weight != 0:
                dense[bases.source[step]] += bases.factor[step] * weight
    else:
        for step in range(first, end):
            weight = dense[bases.source[step]]
            if weight != 0:
                dense[bases.target[step]] += bases.factor[step] * weight
    top, in_tail = signed(index[0]) + 1, bases.in_tail[ROW if is_row else COLUMN]
    for part in range(2):
        work.spans[slot, at, part] = top
        if is_row and part == 0:
            for seat in range(_padded(bases.seats[slot])):
                total = dense[bases.seated[slot, seat]] if seat < bases.seats[slot] else 0.0
                value[unsigned(top)] = total if abs(total) > ZERO else 0.0
                top += 1
            continue
        for j in range(len(dense)):
            if in_tail[j] == part and abs(dense[j]) > ZERO:
                index[unsigned(top)], value[unsigned(top)] = j, dense[j]
                top += (not is_row) | (bases.basis[slot, j] != BASIC)
    for j in range(len(dense)):
        dense[j] = 0.0
    work.spans[slot, at, 2], index[0] = top, top - 1


@subroutine
def _row(bases: Bases, work: Workspace, slot: int, at: int, turn: int, row: Any) -> None:
    """Write the row of a basic value, after the sample's first ``turn`` pivots."""
    since = turn - 1
    while since >= 0 and work.subjects[since, COLUMN] != at:
        since -= 1
    if since >= 0:
        for seat in range(len(row)):
            row[seat] = 0.0
        row[work.swapped[since]] = 1.0
    else:
        if work.spans[slot, at, 0] == 0:
            _cache_line(bases, work, slot, at)
        known = work.cached_value[work.spans[slot, at, 0] :]
        for seat in range(len(row)):
            row[seat] = known[seat]
    crossing, other = work.latest[at] - work.past[0], turn
    while crossing > 0:
        while work.starts[other] > crossing:  # find that entry's pivot
            other -= 1
        weight, before = work.value[crossing], work.rows[other * len(row) :]
        for seat in range(len(row)):
            row[seat] -= weight * before[seat]
        crossing = work.earlier[crossing] - work.past[0]


@subroutine
def _entering(work: Workspace, row: Any, sign: float, tie: float) -> int:
    """Return the seat that is cheapest for each unit of push, or else ``LAST_SEAT``.

    Of equals it pushes most. Positive floats are in the order of their bits, so with the seat in
    the lowest bits, this is one maximum of integers, which takes vector lanes.
    """
    best = 0
    for seat in range(len(row)):
        merit = (sign * row[seat] * work.way[seat] - SMALLEST_PIVOT) / (abs(work.price[seat]) + tie)
        best = max(best, (np.float64(merit).view(signed) | LAST_SEAT) - seat)
    return LAST_SEAT - (best & LAST_SEAT)


@subroutine
def _column(bases: Bases, work: Workspace, slot: int, seat: int, turn: int) -> int:
    """Write the column of a seat likewise. Return its end, or 0 if there is no room."""
    dense, index, value = work.dense, work.indices, work.value
    first = top = unsigned(work.starts[turn])
    room = unsigned(len(index) - len(dense) - 2)  # up to here, one more column fits
    if top > room:
        return 0
    since, at, width = turn - 1, signed(work.seated[seat]), _padded(bases.seats[slot])
    while since >= 0 and work.swapped[since] != seat:
        since -= 1
    if since < 0:
        if work.spans[slot, at, 0] == 0:
            _cache_line(bases, work, slot, at)
        for entry in range(work.spans[slot, at, 0], work.spans[slot, at, 1]):
            index[top] = j = work.cached_index[entry]
            dense[j] = work.cached_value[entry]
            top += unsigned(1)
    for other in range(max(since, 0), turn):
        weight = -1.0 if other == since else work.rows[other * width + seat]
        if abs(weight) > ZERO and top <= room:
            for entry in range(work.starts[other], work.starts[other + 1]):
                j = index[entry]
                was = dense[j]
                dense[j] = was - weight * value[entry]
                index[top] = j
                top += unsigned(was == 0)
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
        at, is_row = work.subjects[line >> 1, line & 1], line & 1 == ROW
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
        work.listed[work.subjects[line >> 1, line & 1]] = False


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

        seats, seated, way, price = bases.seats[start], work.seated, work.way, work.price
        for seat in range(seats):
            k = seated[seat] = bases.seated[start, seat]
            way[seat], price[seat] = basis[k], d[k]
        width = _padded(seats)
        for seat in range(seats, width):
            way[seat] = price[seat] = 0.0

        turn = 0
        while turn < len(work.swapped) and (turn + 1) * width <= len(work.rows):
            leaving, count = _leaving(work, x, count)
            if leaving < 0:
                break
            rising = x[leaving] < work.lower[leaving]
            sign, bound = (1.0, work.lower[leaving]) if rising else (-1.0, work.upper[leaving])
            pushes = work.rows[turn * width : (turn + 1) * width]
            _row(bases, work, start, leaving, turn, pushes)
            chosen = _entering(work, pushes, sign, tie)
            if chosen >= min(seats, LAST_SEAT):
                break
            starts[turn + 1] = _column(bases, work, start, chosen, turn)
            if starts[turn + 1] == 0:
                break

            entering, element, past = seated[chosen], pushes[chosen], work.past[0]
            dual, move = price[chosen] / element, bound - x[leaving]
            for seat in range(width):
                price[seat] -= dual * pushes[seat]
            pushes[chosen], work.latest[entering] = element - 1, 0
            for entry in range(starts[turn], starts[turn + 1]):
                k = work.infeasible[unsigned(count)] = index[entry]
                value[entry] /= element
                x[k] += move * value[entry]
                outside = max(work.lower[k] - x[k], x[k] - work.upper[k]) > FEASIBLE
                count += outside & (not work.listed[k])
                work.earlier[entry], work.latest[k] = work.latest[k], past + entry
            x[leaving], d[entering], basis[entering] = bound, 0.0, BASIC
            basis[leaving] = AT_LOWER if rising and movable[leaving] else AT_UPPER
            seated[chosen], price[chosen] = leaving, dual
            way[chosen], work.swapped[turn] = basis[leaving] * movable[leaving], chosen
            work.subjects[turn, ROW], work.subjects[turn, COLUMN] = leaving, entering
            turn += 1

        pivots[s] = turn
        work.past[0] += starts[turn]
        for seat in range(seats):
            d[seated[seat]] = price[seat]
        for place in range(count):
            work.listed[work.infeasible[place]] = False
        _apply_tails(bases, work, start, 2 * turn, x, d)
