"""The compiled simplex method, which takes each sample from a known basis to its optimum.

Where a sample moves only bounds, every optimal basis stays dual feasible and gives a plane under
the cost. A sample starts from its highest plane, and the dual method seldom needs more than a few
pivots. Where it has its own prices, the dual method counts each reduced cost of the wrong sign as
zero, and the primal method then finishes at the true ones.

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
from reserve_learning.layer.standard import AT_LOWER, AT_UPPER, BASIC, DUAL_TOLERANCE

# Numba need not test an unsigned index for being negative.
signed: Any = np.int64
unsigned: Any = np.uint64

ROW, COLUMN = 0, 1
FEASIBLE = 1e-9
SMALLEST_PIVOT = 1e-9
ZERO = 1e-13  # an entry of the tableau below this is rounding
STRIDE = 32  # rows are padded to a multiple of this, so that they fill whole vectors
LAST_SEAT = 2**20 - 1
NEAR = 1e-11  # values that are this near to their bounds tie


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
    planes: np.ndarray  # (1 + parameters + prices, slots): the intercept, then the slopes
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
    price: np.ndarray  # its reduced cost,
    true_price: np.ndarray  # and what that was at the start, before any was counted as zero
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
def _dearest(work: Workspace, width: int, negligible: float) -> int:
    """Return the seat whose move lowers the cost fastest, or else ``LAST_SEAT``; as above."""
    best = 0
    for seat in range(unsigned(width)):
        merit = -work.way[seat] * work.price[seat] - negligible
        best = max(best, (np.float64(merit).view(signed) | LAST_SEAT) - signed(seat))
    return LAST_SEAT - (best & LAST_SEAT)


@subroutine
def _blocking(work: Workspace, x: Any, turn: int, way: float) -> tuple[int, bool]:
    """Return the value that first meets a bound along a column, or -1, and if it is the lower."""
    best, blocking, falls = 0.0, -1, False
    for entry in range(work.starts[turn], work.starts[turn + 1]):
        k, rate = work.indices[entry], way * work.value[entry]
        room = x[k] - work.lower[k] if rate < 0 else work.upper[k] - x[k]
        merit = (abs(rate) - SMALLEST_PIVOT) / (max(room, 0.0) + NEAR)
        if merit > best:
            best, blocking, falls = merit, signed(k), rate < 0
    return blocking, falls


@subroutine
def _reprice(bases: Bases, slot: int, pricing: Any, sample: Any, d: Any) -> float:
    """Write a known basis's reduced costs at a sample's prices. Return a negligible one."""
    first_price, cost, pointers, indices, data, least_tolerance = pricing
    prices = sample[first_price:]
    for j in range(len(d)):
        d[j] = cost[j] if j < len(cost) else 0.0
    largest = 0.0
    for j in range(len(pointers) - 1):
        for entry in range(pointers[j], pointers[j + 1]):
            d[j] += data[entry] * prices[indices[entry]]
        largest = max(largest, abs(d[j]))
    first, end = bases.steps[slot, 0], bases.steps[slot, 2]
    for back in range(first, end):
        step = unsigned(first + (end - back) - unsigned(1))
        d[bases.source[step]] += bases.factor[step] * d[bases.target[step]]
    for row in range(bases.basic.shape[1]):
        d[bases.basic[slot, row]] = 0.0
    return max(DUAL_TOLERANCE * min(1.0, largest), least_tolerance) / 100 + 1e-14 * largest


@subroutine
def _restore_prices(work: Workspace, width: int, turns: int) -> None:
    """Take the true reduced costs through the pivots so far."""
    price = work.price
    for seat in range(unsigned(width)):
        price[seat] = work.true_price[seat]
    for turn in range(turns):
        row, chosen = work.rows[turn * width :], work.swapped[turn]
        dual = price[chosen] / (row[chosen] + 1)
        for seat in range(unsigned(width)):
            price[seat] -= dual * row[seat]


@subroutine
def _apply_tails(
    bases: Bases, work: Workspace, slot: int, lines: int, seats: int, x: Any, d: Any
) -> None:
    """Move the free values and price the fixed ones, by the net change from the known basis.

    That is in the pivots' lines, and in any of the first ``seats`` that went from bound to bound.
    """
    for line in range(lines + seats):
        is_row = line < lines and line & 1 == ROW
        at = (
            work.subjects[line >> 1, line & 1] if line < lines else bases.seated[slot, line - lines]
        )
        was = bases.basis[slot, at]
        rest = work.lower[at] if was == AT_LOWER else work.upper[at]
        changed, change = (d, -d[at]) if is_row else (x, x[at] - rest)
        if work.listed[at] or (was == BASIC) != is_row or change == 0:
            continue
        work.listed[at] = line < lines
        if work.spans[slot, at, 0] == 0:
            _cache_line(bases, work, slot, at)
        for entry in range(work.spans[slot, at, 1], work.spans[slot, at, 2]):
            changed[work.cached_index[entry]] += change * work.cached_value[entry]
    for line in range(lines):
        work.listed[work.subjects[line >> 1, line & 1]] = False


def _pivot(
    program: Any, pricing: Any, bases: Any, work: Any, samples: Any, vertices: Any, pivots: Any
) -> None:
    """Fill in the vertices and the number of pivots of each sample.

    A sample that finds no pivot, or runs out of room, ends at a point that is not optimal.
    ``bases`` and ``work`` come as plain tuples, which Numba takes from Python faster. ``pricing``
    is None where the samples have no prices.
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
        if pricing is not None:
            prices = sample[pricing[0] :]
            for p in range(len(prices)):
                given = prices[p]
                for slot in range(len(heights)):
                    heights[slot] += given * bases.planes[1 + len(parameters) + p, slot]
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
        if pricing is not None:
            negligible = _reprice(bases, start, pricing, sample, d)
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
        if pricing is not None:
            for seat in range(unsigned(width)):
                work.true_price[seat] = price[seat]
                price[seat] = price[seat] if way[seat] * price[seat] > 0 else 0.0

        turn, flips, primal, leaving, to_lower = 0, 0, False, -1, False
        while turn < len(work.swapped) and (turn + 1) * width <= len(work.rows):
            pushes, chosen = work.rows[turn * width : (turn + 1) * width], LAST_SEAT
            if not primal:
                leaving, count = _leaving(work, x, count)
                if leaving >= 0:
                    to_lower = x[leaving] < work.lower[leaving]
                    _row(bases, work, start, leaving, turn, pushes)
                    chosen = _entering(work, pushes, 1.0 if to_lower else -1.0, tie)
            if pricing is not None:
                if not primal and leaving < 0:
                    _restore_prices(work, width, turn)
                    primal = True
                if primal:
                    chosen = _dearest(work, width, negligible)
            if chosen >= min(seats, LAST_SEAT):
                break
            starts[turn + 1] = _column(bases, work, start, chosen, turn)
            if starts[turn + 1] == 0:
                break
            if pricing is not None and primal:
                leaving, to_lower = _blocking(work, x, turn, way[chosen])
                if leaving < 0:
                    break
                if leaving == seated[chosen]:  # it goes to its other bound, and stays nonbasic
                    bound = work.lower[leaving] if to_lower else work.upper[leaving]
                    move, flips = bound - x[leaving], flips + 1
                    for entry in range(starts[turn], starts[turn + 1]):
                        x[index[entry]] += move * value[entry]
                    x[leaving], basis[leaving], way[chosen] = bound, -basis[leaving], -way[chosen]
                    continue
                _row(bases, work, start, leaving, turn, pushes)

            bound = work.lower[leaving] if to_lower else work.upper[leaving]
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
            basis[leaving] = AT_LOWER if to_lower and movable[leaving] else AT_UPPER
            seated[chosen], price[chosen] = leaving, dual
            way[chosen], work.swapped[turn] = basis[leaving] * movable[leaving], chosen
            work.subjects[turn, ROW], work.subjects[turn, COLUMN] = leaving, entering
            turn += 1

        pivots[s] = turn + flips
        work.past[0] += starts[turn]
        for seat in range(seats):
            d[seated[seat]] = price[seat]
        for place in range(count):
            work.listed[work.infeasible[place]] = False
        _apply_tails(bases, work, start, 2 * turn, seats if flips else 0, x, d)


pivot, pivot_at_prices = kernel(_pivot), kernel(_pivot, "at_prices")
