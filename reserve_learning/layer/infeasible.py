"""Say where, and by how much, a program has no solution."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from reserve_learning.layer.standard import StandardForm
from reserve_learning.names import listed

NEGLIGIBLE = 1e-8
MOST_NAMED = 5


def explain_infeasibility(form: StandardForm, sample: np.ndarray) -> str | None:
    """Word the least total violation of the rows with no margin held; None if there is none."""
    from scipy.optimize import linprog  # slow to import, and needed only on the way to an error

    program, n = form.program, form.variables
    given = np.concatenate([sample[: form.conditions], sample[form.conditions :].clip(max=0)])
    taken = form.matrix[:, n:] @ given
    above, below = (np.flatnonzero(np.isfinite(b)) for b in (form.row_upper, form.row_lower))
    rows = np.concatenate([above, below])
    sides = sparse.vstack([form.matrix[above][:, :n], -form.matrix[below][:, :n]])
    # Among equal explanations, blame a balance before a limit.
    weights = np.where(form.row_lower[rows] == form.row_upper[rows], 1.0, 1.001)
    with ThreadPoolExecutor(1) as apart:  # or SciPy's HiGHS would fix this thread's pool size
        result = apart.submit(
            linprog,
            np.concatenate([np.zeros(n), weights]),
            A_ub=sparse.hstack([sides, -sparse.eye_array(len(rows))]),
            b_ub=np.concatenate([(form.row_upper - taken)[above], (taken - form.row_lower)[below]]),
            bounds=np.vstack(
                [np.column_stack(program.bounds), np.tile([0, np.inf], (len(rows), 1))]
            ),
            options={"primal_feasibility_tolerance": 1e-9},
        ).result()
    if not result.success or result.x[n:].sum() <= NEGLIGIBLE:
        return None

    misses = result.x[n:]
    worst = np.argsort(-misses, kind="stable")[: max(1, np.count_nonzero(misses > NEGLIGIBLE))]
    names = [*program.row_names, *program.labels.index[program.robust_direction]]
    places = [
        f"'{names[rows[at]]}' is {'over' if at < len(above) else 'short'} by {misses[at]:.6g}"
        for at in worst[:MOST_NAMED]
    ]
    places = list(dict.fromkeys(places))
    if len(worst) > len(places):
        places.append(f"and {len(worst) - len(places)} more")
    # A balance that misses is a symptom. The cause is the limits whose duals hold it back.
    holding = rows[form.lazy[rows] & (np.abs(result.ineqlin.marginals) > NEGLIGIBLE)]
    limits = list(dict.fromkeys(names[row] for row in holding))
    cause = f"The limits at fault: {listed(limits)}. " if limits else ""
    if any("after losing" in limit for limit in limits):
        cause += "A higher emergency_factor widens the limits after an outage. "
    return (
        f"The program has no solution even at zero margins. At best it misses by "
        f"{misses.sum():.6g} in total (MW, in a dispatch): {', '.join(places)}. {cause}"
        "Add capacity, widen the limits or change the load."
    )
