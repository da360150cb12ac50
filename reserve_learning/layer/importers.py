"""Read a linear program from CVXPY or from a file, as the arguments of ``RobustProgram``."""

import gzip
import re
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError, unknown_name

_MAXIMISES = "The problem maximises, so the cost is the negative of its objective."
_ROLES = ("margins", "conditions", "prices")
_SHAPED = ("PSD", "NSD", "hermitian", "symmetric", "diag", "sparsity", "complex", "imag")
_HARMLESS = re.compile("less than or equal to|reading as free format|excessively|scaling", re.I)


def direction_arguments(directions: Any) -> dict[str, Any]:
    """A DataFrame of directions names them by its index, and the series by its columns."""
    if not isinstance(directions, pd.DataFrame):
        return {"directions": directions}
    names = directions.index.astype(str).rename("direction")
    labels = pd.DataFrame({"kind": "up", "element": names}, names)
    return {"directions": directions, "labels": labels, "series": list(directions.columns)}


class _Linear(NamedTuple):
    """``lower + shift @ c <= matrix @ x + keeps @ margins <= upper + shift @ c``."""

    matrix: sparse.csr_array
    keeps: sparse.csr_array
    shift: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: np.ndarray

    def take(self, rows: np.ndarray) -> "_Linear":
        return _Linear(*(each[rows] for each in self))


def _row_arguments(rows: _Linear) -> dict[str, Any]:
    """Those that keep a margin, which is one at most, have only an upper bound and are robust."""
    keeping = np.diff(rows.keeps.indptr) > 0
    robust, plain = rows.take(np.flatnonzero(keeping)), rows.take(np.flatnonzero(~keeping))
    scale = sparse.diags_array(1 / robust.keeps.data)
    shifts = {"shift": plain.shift, "robust_shift": scale @ robust.shift}
    return {
        "matrix": plain.matrix,
        "lower": plain.lower,
        "upper": plain.upper,
        "row_names": list(plain.names),
        "robust_matrix": scale @ robust.matrix,
        "robust_bound": robust.upper / robust.keeps.data,
        "robust_direction": robust.keeps.indices,
        **(shifts if rows.shift.shape[1] else {}),
    }


def mps_arguments(path: Any, margins: Mapping[str, Any], directions: Any) -> dict[str, Any]:
    """See ``RobustProgram.from_mps``."""
    import highspy

    model, path = _read_model(Path(path)), Path(path)
    lp, kinds = model.lp_, highspy.HighsVarType
    columns, names = list(lp.col_names_), pd.Index(lp.row_names_)
    if (curved := np.flatnonzero(model.hessian_.value_)).size:
        raise InputError(
            f"{path}: the objective is quadratic in '{columns[model.hessian_.index_[curved[0]]]}', "
            "so this is not a linear program. Make it piecewise linear."
        )
    for name, kind in zip(columns, lp.integrality_, strict=False):
        if kind not in (kinds.kContinuous, kinds.kInteger):
            raise InputError(
                f"{path}: '{name}' is semi-continuous, so this is not a linear program. "
                "State it with a binary variable."
            )
    held = lp.a_matrix_
    matrix = sparse.csc_array((held.value_, held.index_, held.start_), (len(names), len(columns)))
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    if not isinstance(margins, Mapping) or not margins:
        raise InputError(
            "margins must map the name of each row that keeps one to its direction, "
            "as in {'reserve': 0}."
        )
    keeps = sparse.lil_array((len(names), len(np.atleast_2d(directions))))
    signs = np.ones(len(names))
    for name, direction in margins.items():
        if name not in names:
            raise InputError(f"{path}: {unknown_name('row', name, names)}")
        at = names.get_loc(name)
        if np.isfinite(lower[at]) and np.isfinite(upper[at]):
            raise InputError(
                f"{path}: row '{name}' is an equality or a range, so it has no one side for a "
                "margin to tighten. State each side as a row of its own."
            )
        keeps[at, _direction(name, direction, directions, keeps.shape[1])] = 1.0
        if np.isfinite(lower[at]):
            signs[at], lower[at], upper[at] = -1.0, -np.inf, -lower[at]
    matrix, none = sparse.diags_array(signs) @ matrix, sparse.csr_array((len(names), 0))
    sense = -1.0 if lp.sense_ == highspy.ObjSense.kMaximize else 1.0
    return {
        **_row_arguments(_Linear(matrix.tocsr(), keeps.tocsr(), none, lower, upper, names.values)),
        "cost": sense * np.array(lp.col_cost_),
        "constant": sense * lp.offset_,
        "bounds": (lp.col_lower_, lp.col_upper_),
        "integer": [kind == kinds.kInteger for kind in lp.integrality_] or None,
        "variable_names": columns,
        "notes": [_MAXIMISES] * (sense < 0),
    }


def _direction(row: str, direction: Any, directions: Any, count: int) -> int:
    if isinstance(directions, pd.DataFrame) and isinstance(direction, str):
        if direction not in directions.index:
            raise InputError(unknown_name("direction", direction, directions.index))
        return list(directions.index).index(direction)
    for at, own in enumerate(np.atleast_2d(directions)):
        if np.array_equal(own, direction):
            return at
    if not isinstance(direction, Integral) or not 0 <= int(direction) < count:
        raise InputError(
            f"margins['{row}'] is {direction!r}. Give the position of a row of directions, from 0 "
            f"to {count - 1}; or that row itself, or its name if directions is a DataFrame."
        )
    return int(direction)


def _read_model(path: Path) -> Any:
    """HiGHS reads a copy, since it goes by the file's ending and takes only plain text."""
    import highspy

    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Give an MPS file.") from None
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    lines = re.split(r"\r\n|\r|\n", text)
    _require_numbers(path, lines)
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model.mps"), Path(folder, "log")
        copy.write_bytes("\n".join(lines).encode())
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        said = re.findall(r"(?:WARNING|ERROR): *(.*)", log.read_text(errors="replace"))
    # HiGHS reads on past an unknown row or a repeated entry, and leaves it out.
    faults = [each.replace(str(copy), path.name) for each in said if not _HARMLESS.search(each)]
    if faults or status == highspy.HighsStatus.kError or not highs.getNumCol():
        cause = " ".join(faults[0].split()).rstrip(".") if faults else "it has no variable"
        raise InputError(f"{path} is not a linear program in MPS format: {cause}. Export it again.")
    return highs.getModel()


def _require_numbers(path: Path, lines: Sequence[str]) -> None:
    """HiGHS would read '1,5' as 1, and a word as 0."""
    section = ""
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or line[0] == "*" or "'MARKER'" in line:
            continue
        if not line[0].isspace() and (len(words) < 3 or words[0] == "NAME"):
            section = words[0].upper()
            continue
        bounded = section == "BOUNDS" and words[0].upper() in ("UP", "LO", "FX", "LI", "UI")
        if bounded or section in ("COLUMNS", "RHS", "RANGES"):
            for word in words[-1:] if bounded or len(words) < 4 else words[-3::2]:
                if not re.fullmatch(
                    r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", word.lower()
                ):
                    raise InputError(
                        f"{path}, line {number}: '{word}' is not a number. Write it with a decimal "
                        "point, and names without spaces."
                    )
    if section != "ENDATA":
        raise InputError(
            f"{path} does not end in ENDATA, so it is cut short or not in MPS format. "
            "Export it again, as MPS."
        )


def cvxpy_arguments(
    problem: Any, margins: Any, conditions: Any, prices: Any
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """See ``RobustProgram.from_cvxpy``. Also return the places of each Variable, by its name."""
    given = dict(zip(_ROLES, (margins, conditions, prices), strict=True))
    fixed = _require_linear(problem, given)
    form = _Canonical(problem)
    for parameter in problem.parameters():
        form.require_place(parameter, next((at for at in given if given[at] is parameter), None))
    values = np.zeros(form.objective.shape[1])
    values[-1] = 1.0
    for parameter in fixed:
        values[form.places(parameter)] = np.ravel(parameter.value, "F")
    m, k, p = (form.places(given[role]) for role in _ROLES)

    n, right = len(form.names), form.right @ values
    rows = _Linear(
        form.matrix,
        -form.right[:, m],
        form.right[:, k],
        np.where(form.equal, right, -np.inf),
        right,
        form.row_names,
    )
    rows, bounds = _without_bounds(rows, form.names)
    objective = form.objective @ values
    cost, pricing, names = objective[:n], form.objective[:n][:, p], list(form.names)

    def add(name: str, least: float = -np.inf, most: float = np.inf) -> sparse.csr_array:
        """One more variable, as a row that selects it."""
        nonlocal rows, bounds, cost
        names.append(name)
        rows.matrix.resize(len(rows.lower), len(names))
        pricing.resize(len(names), len(p))
        bounds, cost = np.column_stack([bounds, [least, most]]), np.append(cost, 0.0)
        return sparse.csr_array(([1.0], ([0], [len(names) - 1])), (1, len(names)))

    # A row that keeps several margins keeps, in their place, variables that cover them.
    several = np.diff(rows.keeps.indptr) > 1
    for j in np.unique(rows.keeps[np.flatnonzero(several)].indices):
        held, own = add(f"held {margins.name()}[{j}]"), sparse.eye_array(1, len(m), k=j)
        moved = sparse.csr_array(rows.keeps[:, [j]].multiply(several[:, None]))
        rows = rows._replace(matrix=rows.matrix + moved @ held, keeps=rows.keeps - moved @ own)
        rows = _with_row(rows, (-held, own, (1, len(k)), -np.inf, 0.0, names[-1]))
        several = np.append(several, False)
    if (alone := form.objective[[n]][:, k]).nnz:  # conditions that are paid for as they are
        paid = add(f"cost of {conditions.name()}")
        rows, cost[-1] = _with_row(rows, (paid, (1, len(m)), alone, 0.0, 0.0, names[-1])), 1.0
    if (alone := form.objective[[n]][:, p]).nnz:
        one = add("one", 1.0, 1.0)
        pricing = pricing + one.T @ alone

    notes = [f"The Parameter '{each.name()}' is fixed at its value." for each in fixed]
    arguments = {
        **_row_arguments(rows),
        "cost": cost,
        "constant": objective[n],
        "bounds": tuple(bounds),
        "integer": np.isin(np.arange(len(names)), form.whole),
        "variable_names": names,
        "notes": [_MAXIMISES] * (problem.objective.NAME == "maximize") + notes,
        **({"price_matrix": pricing} if len(p) else {}),
    }
    for role in _ROLES[1:]:
        if (parameter := given[role]) is not None:
            value = 0.0 if parameter.value is None else np.ravel(parameter.value)
            arguments[role] = pd.Series(value, _entries(parameter))
    return arguments, form.variables


def _with_row(rows: _Linear, row: tuple) -> _Linear:
    matrices = (
        sparse.vstack([old, sparse.csr_array(new)], format="csr")
        for old, new in zip(rows[:3], row, strict=False)
    )
    return _Linear(*matrices, *map(np.append, rows[3:], row[3:]))


def _without_bounds(rows: _Linear, names: Sequence[str]) -> tuple[_Linear, np.ndarray]:
    """Take out the rows that only bound one variable, and return them as (2, n) bounds."""
    counts = [np.diff(each.indptr) for each in rows[:3]]
    bounding = (counts[0] == 1) & (counts[1] + counts[2] == 0)
    own, bounds = rows.take(np.flatnonzero(bounding)), np.full((2, len(names)), np.inf)
    least, most = np.sort(np.array([own.lower, own.upper]) / own.matrix.data, axis=0)
    bounds[0] = -np.inf
    np.maximum.at(bounds[0], own.matrix.indices, least)
    np.minimum.at(bounds[1], own.matrix.indices, most)
    for at in np.flatnonzero(bounds[0] > bounds[1] + 1e-12 * np.abs(bounds).min(axis=0)).tolist():
        raise InputError(
            f"from_cvxpy: '{names[at]}' must be at least {bounds[0, at]:g} and at most "
            f"{bounds[1, at]:g}. Widen one of those constraints."
        )
    return rows.take(np.flatnonzero(~bounding)), np.sort(bounds, axis=0) + 0.0


def _require_linear(problem: Any, given: dict[str, Any]) -> list[Any]:
    """Refuse all but a linear program. Return the Parameters that have no role."""
    if not type(problem).__module__.startswith("cvxpy") or not hasattr(problem, "constraints"):
        raise InputError(f"from_cvxpy needs a cvxpy.Problem, not a {type(problem).__name__}.")
    import cvxpy

    if tuple(map(int, cvxpy.__version__.split(".")[:2])) < (1, 9):
        raise InputError(
            f"from_cvxpy needs CVXPY 1.9 or later, not {cvxpy.__version__}. "
            "Run: pip install 'reserve-learning[cvxpy]'"
        )
    fixed = {each.id: each for each in problem.parameters()}
    for role, each in given.items():
        if each is None and role != "margins":
            continue
        if not isinstance(each, cvxpy.Parameter) or each.ndim > 1:
            raise InputError(
                f"from_cvxpy: {role} must be one vector Parameter, not {_short(each)}."
            )
        if fixed.pop(each.id, None) is None:
            raise InputError(
                f"from_cvxpy: {role} is '{each.name()}', which is not in the problem or is given "
                "twice. Give a Parameter of the problem for each."
            )
    for leaf in (*problem.variables(), *problem.parameters()):
        for attribute in (each for each in _SHAPED if leaf.attributes.get(each)):
            raise InputError(
                f"from_cvxpy: '{leaf.name()}' is declared {attribute}, which a linear program of "
                "plain variables cannot be. Drop that, and state it as linear constraints."
            )
    kinds = cvxpy.constraints
    linear = (kinds.Equality, kinds.Inequality, kinds.Zero, kinds.NonNeg, kinds.NonPos)
    parts = {f"constraint {at}": each for at, each in enumerate(problem.constraints)}
    for name, part in {"the objective": problem.objective, **parts}.items():
        curved = next((each for each in _nodes(part) if not each.is_pwl()), None)
        if (
            curved is not None
            or not part.is_dcp()
            or not isinstance(part, (*linear, type(problem.objective)))
        ):
            raise InputError(
                f"from_cvxpy: {name} is not linear, nor convex and piecewise linear, so this is "
                f"not a linear program: {_short(part if curved is None else curved)}. Restate it."
            )
        if not part.is_dcp(dpp=True):
            inner = next((each for each in _nodes(part) if not each.is_dcp(dpp=True)), part)
            named = ", ".join(f"'{each.name()}'" for each in inner.parameters())
            raise InputError(
                f"from_cvxpy: {name} is not linear in the Parameter {named}: {_short(inner)}. "
                "Work that out beforehand, and give the result as the Parameter."
            )
    for each in fixed.values():
        if each.value is None:
            raise InputError(
                f"from_cvxpy: the Parameter '{each.name()}' has no value. Set one, or give it as "
                "the conditions or the prices."
            )
    return list(fixed.values())


def _nodes(part: Any) -> list[Any]:
    """The expressions within one, the innermost first."""
    return [node for argument in part.args for node in (*_nodes(argument), argument)]


def _short(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= 100 else f"{text[:97]}..."


def _entries(leaf: Any) -> list[str]:
    if not leaf.shape:
        return [leaf.name()]
    return [f"{leaf.name()}{list(at)}" for at in np.ndindex(leaf.shape)]


class _Canonical:
    """A problem as ``matrix @ x <= right @ (parameters, 1)``, with some rows equal.

    Its own Variables come first, each in NumPy's order, and then those that CVXPY adds.

    Attributes:
        objective: ``(n + 1, parameters + 1)``; its last row is the constant.
        multiplied: For each parameter that multiplies a variable in a row, one such row.
    """

    def __init__(self, problem: Any) -> None:
        import cvxpy

        if not problem.variables():
            raise InputError("from_cvxpy: the problem has no Variable. Give a linear program.")
        data, chain, _ = problem.get_problem_data(cvxpy.SCIPY)
        self._stuffed = stuffed = data[cvxpy.settings.PARAM_PROB]
        n, count, renamed = stuffed.x.size, stuffed.constr_size, chain.compose_var_id_map()
        self.names, self.variables, order = list[str](), dict[str, np.ndarray](), list[int]()
        for each in problem.variables():
            first = stuffed.var_id_to_col[renamed.get(each.id, [each.id])[0]]
            self.variables.setdefault(each.name(), len(order) + np.arange(each.size))
            order += (first + np.arange(each.size).reshape(each.shape, order="F")).ravel().tolist()
            self.names += _entries(each)
        self.names += [f"auxiliary[{at}]" for at in range(n - len(order))]
        order += np.setdiff1d(np.arange(n), order).tolist()
        binary = np.isin(order, data[cvxpy.settings.BOOL_IDX])
        self.whole = np.flatnonzero(binary | np.isin(order, data[cvxpy.settings.INT_IDX]))
        self.objective = sparse.csr_array(stuffed.q)[[*order, n]]
        self.objective.eliminate_zeros()

        # Its tensor has a row for each entry of (A, b), by columns, and A x + b is not negative.
        tensor, width = sparse.coo_array(stuffed.A), self.objective.shape[1]
        tensor.eliminate_zeros()
        (column, row), parameter = np.divmod(tensor.row, max(count, 1)), tensor.col
        inner, varying = column < n, parameter < width - 1
        self.multiplied = dict(zip(parameter[inner & varying], row[inner & varying], strict=True))
        matrix = sparse.csr_array((-tensor.data[inner], (row[inner], column[inner])), (count, n))
        right = sparse.csr_array(
            (tensor.data[~inner], (row[~inner], parameter[~inner])), (count, width)
        )
        own = {each.id: f"constraint {at}" for at, each in enumerate(problem.constraints)}
        names = [
            own.get(each.id, "a piecewise linear term") + f"[{at}]" * (each.size > 1)
            for each in stuffed.constraints
            for at in range(each.size)
        ]

        one, eye = sparse.eye_array(1, width, k=width - 1), sparse.eye_array(n, format="csr")
        lefts, rights = [matrix[:, order], -eye[binary], eye[binary]], [right]
        rights += [np.full((binary.sum(), 1), bound) @ one for bound in (0.0, 1.0)]
        names += 2 * [f"the bound of {self.names[at]}" for at in np.flatnonzero(binary)]
        for sign, moving, fixed in (
            (-1, stuffed.lb_tensor, stuffed.lower_bounds),
            (1, stuffed.ub_tensor, stuffed.upper_bounds),
        ):
            if moving is None and fixed is None:
                continue
            bound = sparse.csr_array(
                sparse.csr_array(fixed[:, None]) @ one if moving is None else moving
            )[order]
            finite = np.flatnonzero(np.isfinite(bound.sum(axis=1)))
            lefts.append(sign * eye[finite])
            rights.append(sign * bound[finite])
            names += [f"the bound of {self.names[at]}" for at in finite]
        self.matrix, self.right = (
            sparse.vstack(list(map(sparse.csr_array, each)), format="csr")
            for each in (lefts, rights)
        )
        self.right.eliminate_zeros()
        self.row_names = np.array(names, object)
        self.equal = np.arange(len(names)) < stuffed.cone_dims.zero

    def places(self, parameter: Any) -> np.ndarray:
        """A Parameter's columns, in CVXPY's order; none for None."""
        if parameter is None:
            return np.arange(0)
        return self._stuffed.param_id_to_col[parameter.id] + np.arange(parameter.size)

    def require_place(self, parameter: Any, role: str | None) -> None:
        """Refuse a Parameter that stands where its role cannot."""
        own, name = self.places(parameter), f"from_cvxpy: the Parameter '{parameter.name()}'"
        for at in np.intersect1d(own, list(self.multiplied)):
            raise InputError(
                f"{name} is in the matrix: it multiplies a variable in "
                f"{self.row_names[self.multiplied[at]]}. A sample can move only bounds and prices, "
                "so make it a constant."
            )
        bounds, costs = self.right[:, own].tocoo(), self.objective[:, own]
        if role == "prices" and bounds.nnz:
            raise InputError(
                f"{name} is given as prices, but is in {self.row_names[bounds.row[0]]}. Prices "
                "may be in the objective alone; give what moves a constraint as conditions."
            )
        if (role == "margins" and costs.nnz) or (role == "conditions" and costs[:-1].nnz):
            raise InputError(
                f"{name} is given as {role}, but is in the objective. Give what multiplies a "
                "variable there as prices."
            )
        loosened = bounds.row[(bounds.data > 0) | self.equal[bounds.row]]
        if role == "margins" and len(loosened):
            raise InputError(
                f"{name} is given as margins, but does not tighten {self.row_names[loosened[0]]}. "
                "Put a margin on the smaller side of an inequality, as in margin <= reserve."
            )
