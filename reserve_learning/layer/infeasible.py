"""Say where, and by how much, a program has no solution."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reserve_learning.layer.block import Block
from reserve_learning.layer.standard import StandardForm
from reserve_learning.names import listed

NEGLIGIBLE = 1e-8
MOST_NAMED = 5
_RELUCTANT = 1e5  # the weight of a row that gives way only if nothing else can


class _Violation(NamedTuple):
    misses: np.ndarray  # by how much each row is over or, below zero, short
    holding: np.ndarray  # the rows that have a price
    variables: np.ndarray | None


def explain_infeasibility(
    form: StandardForm, sample: np.ndarray, whole: bool = False
) -> str | None:
    """Word the least total violation of the rows with no margin held; None if there is none.

    In a block, the rows between intervals are kept, so that the miss is in MW. Then they alone
    give way, to find which are at fault. ``whole`` keeps the integer variables so.
    """
    program = form.program
    names = [*program.row_names, *program.labels.index[program.robust_direction]]
    # Among equal explanations, blame a balance before a limit.
    equal = form.row_lower == form.row_upper
    weights = np.where(equal, 1.0, 1.001)
    bare = (form.row_lower == 0) & (abs(form.matrix[:, form.variables :]).sum(axis=1) == 0)
    weights[equal & bare] = 1.0005  # and a balance with a load before one that only defines
    if isinstance(program, Block):
        weights[program.coupled] = _RELUCTANT
    misses, holding, nearest = _least_violation(form, sample, weights, whole)
    if (total := np.abs(misses).sum()) <= NEGLIGIBLE:
        return None
    places = _worst(
        misses,
        lambda row, by: f"'{names[row]}' is {'over' if by > 0 else 'short'} by {abs(by):.6g}",
    )
    # A balance that misses is a symptom. The cause is the limits whose duals hold it back.
    limits = list(dict.fromkeys(names[row] for row in holding[form.lazy[holding]]))
    cause = f"The limits at fault: {listed(limits)}. " if limits else ""
    if any("after losing" in limit for limit in limits):
        cause += "A higher emergency_factor widens the limits after an outage. "
    if isinstance(program, Block):
        weights = np.full(len(names), np.inf)
        weights[program.limits] = np.where(equal[program.limits], _RELUCTANT, 1.0)
        if (eased := _least_violation(form, sample, weights, whole).misses).any():
            ways = _worst(eased, lambda row, by: f"'{names[row]}' by {abs(by):.6g}")
            cause += f"It would have one if it could pass {ways} (MW, MWh or units). "
    if whole and nearest is not None:
        cause += _fractions_needed(form, sample, nearest)
    return (
        f"The program has no solution{' in whole numbers' * whole} even at zero margins. At best "
        f"it misses by {total:.6g} in total (MW, in a dispatch): {places}. {cause}"
        "Add capacity, widen the limits or change the load."
    )


def _fractions_needed(form: StandardForm, sample: np.ndarray, nearest: np.ndarray) -> str:
    """Name the integer variables that must leave the ``nearest`` point for every row to hold."""
    program, whole = form.program, np.flatnonzero(np.asarray(form.program.integer))
    away = np.zeros(len(nearest))
    away[whole] = np.where(nearest < program.bounds[0] + 0.5, 1.0, -1.0)[whole]
    kept = np.full(len(form.row_lower), np.inf)
    if (relaxed := _least_violation(form, sample, kept, False, away).variables) is None:
        return ""
    values = relaxed[whole]
    names = [
        program.variable_names[at] if program.variable_names else f"variable {at}" for at in whole
    ]
    ways = _worst(values - values.round(), lambda at, _: f"'{names[at]}' at {values[at]:.6g}")
    return f"With fractions it has one: {ways}. "


def _least_violation(
    form: StandardForm,
    sample: np.ndarray,
    weights: np.ndarray,
    whole: bool,
    cost: np.ndarray | float = 0.0,
) -> _Violation:
    """The least weighted violation, plus any ``cost`` of the variables.

    A row of infinite weight is kept. If that cannot be done, nothing misses.
    """
    from scipy.optimize import linprog  # slow to import, and needed only on the way to an error

    program, n = form.program, form.variables
    margins = sample[form.conditions : form.parameters]
    given = np.concatenate([sample[: form.conditions], margins.clip(max=0)])
    taken = form.matrix[:, n:] @ given
    above, below = (np.flatnonzero(np.isfinite(b)) for b in (form.row_upper, form.row_lower))
    rows = np.concatenate([above, below])
    sides = sparse.vstack([form.matrix[above][:, :n], -form.matrix[below][:, :n]])
    soft = np.flatnonzero(np.isfinite(weights[rows]))
    options, integrality = {"primal_feasibility_tolerance": 1e-9}, None
    if whole and program.integer is not None:
        options["time_limit"] = program.time_limit
        integrality = np.concatenate([program.integer, np.zeros(len(soft))])
    with ThreadPoolExecutor(1) as apart:  # or SciPy's HiGHS would fix this thread's pool size
        result = apart.submit(
            linprog,
            np.concatenate([np.zeros(n) + cost, weights[rows[soft]]]),
            A_ub=sparse.hstack([sides, -sparse.eye_array(len(rows), format="csc")[:, soft]]),
            b_ub=np.concatenate([(form.row_upper - taken)[above], (taken - form.row_lower)[below]]),
            bounds=np.vstack(
                [np.column_stack(program.bounds), np.tile([0, np.inf], (len(soft), 1))]
            ),
            integrality=integrality,
            options=options,
        ).result()
    misses = np.zeros(len(weights))
    if not result.success:
        return _Violation(misses, rows[:0], None)
    np.add.at(misses, rows[soft], np.where(soft < len(above), 1, -1) * result.x[n:])
    return _Violation(misses, rows[np.abs(result.ineqlin.marginals) > NEGLIGIBLE], result.x[:n])


def _worst(misses: np.ndarray, word: Callable[[int, float], str]) -> str:
    sizes = np.abs(misses)
    worst = np.argsort(-sizes, kind="stable")[: max(1, np.count_nonzero(sizes > NEGLIGIBLE))]
    places = list(dict.fromkeys(word(row, misses[row]) for row in worst[:MOST_NAMED]))
    if len(worst) > len(places):
        places.append(f"and {len(worst) - len(places)} more")
    return ", ".join(places)
