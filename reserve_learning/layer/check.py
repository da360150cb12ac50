"""The proof that an answer is optimal, from the program's own data and nothing of the solver's."""

from typing import Any, NamedTuple

import numpy as np

from reserve_learning.layer.jit import kernel, subroutine
from reserve_learning.layer.standard import DUAL_TOLERANCE, WorkingProgram

LAZY_TOLERANCE = 1e-8  # a lazy row counts as violated beyond this
GAP_TOLERANCE = 1e-9
ROUNDING = 1e-13  # of a sum, as a share of its terms
SUMS = 11  # vectors of scratch space
LANES = 64  # samples that are checked side by side, as vectors


class Verdict(NamedTuple):
    """The price of each of some answers, and how far it is from proven."""

    cost: np.ndarray
    violation: np.ndarray  # of the worst row or bound, each less the rounding of its own terms
    gap: np.ndarray  # relative; infinite if the duals are infeasible
    excess: np.ndarray  # the worst violation of a waiting row
    slopes: np.ndarray  # shaped as the samples: d cost / d sample
    proven: np.ndarray  # whether the three measures are within their tolerances


def check(
    working: WorkingProgram,
    samples: np.ndarray,
    values: np.ndarray,
    reduced: np.ndarray,
    tolerance: float,
) -> Verdict:
    """Judge answers to ``(s, parameters + prices)`` samples, allowing a violation of ``tolerance``.

    Of the ``(s, working values)`` arrays, only the columns' values and the rows' duals are read.
    """
    form, count = working.form, len(samples)
    totals = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    out = (*totals, np.zeros(samples.shape), np.empty(count, bool))
    _check(
        *working.checked,
        tolerance,
        (samples, values, reduced),
        np.empty((SUMS + 2 * len(form.cost), min(count, LANES))),
        out,
    )
    return Verdict(*out)


@subroutine
def _activity(matrix: Any, row: int, point: Any, activity: Any, lanes: int) -> None:
    pointers, indices, data = matrix[:3]
    for s in range(lanes):
        activity[s] = 0.0
    for entry in range(pointers[row], pointers[row + 1]):
        coefficient, column = data[entry], point[indices[entry]]
        for s in range(lanes):
            activity[s] += coefficient * column[s]


@subroutine
def _terms(matrix: Any, row: int, point: Any, lane: int) -> float:
    """The sum of the sizes of a row's terms."""
    pointers, indices, data = matrix[:3]
    total = 0.0
    for entry in range(pointers[row], pointers[row + 1]):
        total += abs(data[entry] * point[indices[entry], lane])
    return total


@subroutine
def _discounted(violation: float, terms: float, tolerance: float) -> float:
    """Large terms excuse the rounding of their own row or bound, and of no other."""
    return violation - 1e-4 * tolerance * terms


@subroutine
def _claim(multiplier: float, over: float, under: float, negligible: float) -> float:
    """A multiplier's share of the duality gap.

    It claims the bound that its sign points to, so a claim on an infinite bound is infinite.
    """
    distance = under if multiplier > 0 else over
    return 0.0 if abs(multiplier) <= negligible else -abs(multiplier) * distance


@kernel
def _check(
    matrix: Any,
    pricing: Any,
    bounds: Any,
    layout: Any,
    numbers: Any,
    tolerance: float,
    answers: Any,
    scratch: Any,
    out: Any,
) -> None:
    pointers, indices, data, row_lower, row_upper = matrix
    cost, lower, upper, weights, dual_scale = bounds
    rows, waiting, places, floor, parameters = layout
    constant, shortage_cost, largest_cost, least_dual_tolerance = numbers
    costs, violations, gaps, excesses, slopes, proven = out
    samples, values, reduced = answers
    sums, point, charged = scratch[:SUMS], scratch[SUMS:], scratch[(SUMS + len(scratch)) // 2 :]
    activity, dual, given, worst, excess, gap = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    paid, short, size, largest, negligible = sums[6], sums[7], sums[8], sums[9], sums[10]
    width, n, priced = len(cost), len(cost) - len(floor), samples.shape[1] > parameters

    for first in range(0, len(samples), LANES):
        lanes = min(LANES, len(samples) - first)
        tile, its_slopes = samples[first:], slopes[first:]
        its_values, its_reduced = values[first:], reduced[first:]
        for at in range(len(sums)):
            for s in range(lanes):
                sums[at, s] = 0.0
        if len(waiting):  # the margins that only they keep are held in full
            for p in range(parameters):
                column = point[n + p]
                for s in range(lanes):
                    column[s] = tile[s, p]
        for j in range(width):
            column, charge = point[places[j]], charged[places[j]]
            for s in range(lanes):
                column[s], charge[s] = its_values[s, j], 0.0

        for j in range(n if priced else 0):  # a column's own prices are a charge against its cost
            x, charge = point[j], charged[j]
            for entry in range(pricing[0][j], pricing[0][j + 1]):
                at, coefficient = parameters + np.int64(pricing[1][entry]), pricing[2][entry]
                for s in range(lanes):
                    charge[s] -= coefficient * tile[s, at]
                    its_slopes[s, at] += coefficient * x[s]
            for s in range(lanes):
                paid[s] -= charge[s] * x[s]
                size[s] += abs(charge[s] * x[s])
                largest[s] = max(largest[s], abs(cost[j] - charge[s]))
        for s in range(lanes):
            own = min(1.0, largest[s] if largest[s] > 0 else largest_cost)
            negligible[s] = max(DUAL_TOLERANCE * own, least_dual_tolerance)

        for i in range(len(rows)):
            j, row, charging, broken = width + i, rows[i], False, False
            low, high, weight = lower[j], upper[j], weights[j]
            _activity(matrix, row, point, activity, lanes)
            for s in range(lanes):
                dual[s] = its_reduced[s, j]
                charging |= dual[s] != 0
            for s in range(lanes):
                over, under = activity[s] - high, low - activity[s]
                given[s] = weight * max(over, under)
                broken |= given[s] > tolerance
                gap[s] += _claim(dual[s], over, under, negligible[s])
            for s in range(lanes if broken else 0):
                worst[s] = max(
                    worst[s], _discounted(given[s], _terms(matrix, row, point, s), tolerance)
                )
            if charging:
                for s in range(lanes):
                    negligible[s] = max(negligible[s], ROUNDING * abs(dual[s]))
                for entry in range(pointers[row], pointers[row + 1]):
                    coefficient, charge = data[entry], charged[indices[entry]]
                    for s in range(lanes):
                        charge[s] += coefficient * dual[s]
        for row in waiting:
            low, high = row_lower[row], row_upper[row]
            _activity(matrix, row, point, activity, lanes)
            for s in range(lanes):
                excess[s] = max(excess[s], max(activity[s] - high, low - activity[s]))

        for j in range(n):
            x, charge = point[j], charged[j]
            price, low, high, scale = cost[j], lower[j], upper[j], dual_scale[j]
            for s in range(lanes):
                over, under = x[s] - high, low - x[s]
                worst[s] = max(worst[s], _discounted(max(over, under), abs(x[s]), tolerance))
                gap[s] += _claim(price - charge[s], over, under, scale * negligible[s])
            for s in range(lanes):
                paid[s] += price * x[s]
                size[s] += abs(price * x[s])
        for p in range(len(floor)):
            j = n + p
            held, charge, parameter = point[places[j]], charged[places[j]], places[j] - n
            price, low, scale = cost[j], floor[p], dual_scale[j]
            for s in range(lanes):
                given[s] = tile[s, parameter]
                # One more unit of margin is either held or paid for as shortage, whichever is
                # cheaper. Below zero it can only be held, and so can a condition.
                slope = 0.0 - charge[s]
                its_slopes[s, parameter] = min(slope, shortage_cost) if given[s] >= low else slope
            for s in range(lanes):
                over, under = held[s] - given[s], min(given[s], low) - held[s]
                worst[s] = max(worst[s], _discounted(max(over, under), abs(held[s]), tolerance))
                gap[s] += _claim(price - charge[s], over, under, scale * negligible[s])
                short[s] -= over

        for s in range(lanes):
            total = paid[s] + constant + shortage_cost * short[s]
            # A value that is not finite slips through max, but spoils the total.
            violation = worst[s] + 0.0 * total
            relative, at = gap[s] / (1 + size[s]), first + s
            costs[at], violations[at] = total, violation
            gaps[at], excesses[at] = relative, excess[s]
            feasible = violation <= tolerance and excess[s] <= LAZY_TOLERANCE
            proven[at] = feasible and relative <= GAP_TOLERANCE
