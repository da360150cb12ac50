"""A linear program whose constraints keep margins against uncertain errors."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.layer.importers import cvxpy_arguments, direction_arguments, mps_arguments

BUILT_IN_TABLES = ("shortfall", "margin_price", "variables")
_TAKEN = (*BUILT_IN_TABLES, "cost", "shortfall_mw", "tables")


@dataclass(frozen=True, eq=False)
class Readout:
    """A named table that is read off a solution as ``matrix @ v + offset``.

    Attributes:
        names: One label for each entry of the table.
        source: What ``v`` is. ``"variables"``: the decisions ``x``. ``"row_prices"``: the change
            in cost for each unit that an ordinary row's bounds rise. ``"robust_prices"``: the
            dual of each robust row, never negative. ``"margin_prices"``: the change in cost for
            each unit of margin.
        matrix: ``(len(names), len(v))``, dense or sparse.
        offset: ``(len(names),)``, or None for zero.
    """

    names: Sequence[Any]
    source: Literal["variables", "row_prices", "robust_prices", "margin_prices"]
    matrix: Any
    offset: Any = None


class Unstarted(IntEnum):
    """What a row does where it reaches back beyond a block that was given no starting state."""

    DROPPED = 0
    TRUNCATED = 1  # the earlier variables count as zero
    CYCLIC = 2  # the block follows its own end; such a row reaches back by one interval
    OPENING = 3  # it holds in the first interval of such a block, and nowhere else


@dataclass(frozen=True, eq=False)
class Coupling:
    """The r rows ``lower <= matrix @ (x[t], x[t - 1], ..., x[t - lags]) <= upper``, for every t.

    Attributes:
        matrix: (r, (lags + 1) n).
        unstarted: (r,) of ``Unstarted``.
        integer: (n,) the variables that must be whole.
        mip_gap, time_limit: When the search for whole numbers stops: at this relative gap, or
            after so many seconds for a block.
        tie_break: (n,) in each interval, a fixed random share of this joins a variable's cost, to
            choose among equal optima. It is not reported as cost.
    """

    names: tuple[str, ...]
    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    unstarted: np.ndarray
    integer: np.ndarray
    mip_gap: float
    time_limit: float
    tie_break: np.ndarray

    @property
    def lags(self) -> int:
        """How many intervals the rows reach back."""
        return int(self.matrix.shape[1] // len(self.integer) - 1)


@dataclass(frozen=True, eq=False)
class Ceilings:
    """The most that each margin can be: ``fixed + shift @ conditions``, and at least zero.

    The cost stops rising there. That is not convex, so the layer cuts the margins before the LP.
    """

    fixed: np.ndarray
    shift: np.ndarray


class RobustProgram:
    """A robust linear program, stated with arrays or SciPy sparse matrices::

        minimise    (cost + price_matrix @ prices) @ x + constant + shortage_cost * sum(shortfall)
        subject to  robust_matrix @ x + (margins - shortfall)[robust_direction]
                        <= robust_bound + robust_shift @ conditions
                    lower + shift @ conditions <= matrix @ x <= upper + shift @ conditions
                    bounds[0] <= x <= bounds[1]
                    0 <= shortfall <= max(margins, 0)

    Margin ``j`` is the largest value of ``directions[j] @ error`` over an uncertainty set. Only a
    margin may fall short; the rows themselves are hard. Treat a program as read-only.

    Args:
        cost: ``(n,)``, the price of each variable.
        directions: ``(m, d)``, the exposure of each margin to the ``d`` errors.
        robust_matrix: ``(r, n)``.
        robust_bound: ``(r,)``, or one number for all rows.
        robust_direction: ``(r,)`` integers, the margin that each robust row keeps. Rows may share
            one. By default row ``j`` keeps margin ``j``.
        matrix: ``(q, n)``, the ordinary rows.
        lower: ``(q,)``, or one number; minus infinity by default.
        upper: ``(q,)``, or one number; infinity by default.
        bounds: The lower and the upper bound of ``x``, each ``(n,)``, one number, or None for
            no bound.
        constant: A fixed part of the cost.
        shortage_cost: The price of each unit of margin that is not held. By default 1000, or ten
            times the dearest variable's, at the nominal prices, if that is more.
        conditions: ``(k,)``, the values that apply when a call gives none; a Series names them.
        robust_shift: ``(r, k)``.
        shift: ``(q, k)``.
        prices: ``(p,)``, the prices that apply when a call gives none; a Series names them.
        price_matrix: ``(n, p)``.
        integer: ``(n,)`` booleans, the variables that must be whole.
        mip_gap, time_limit: The search for whole numbers stops at this share of a sample's cost,
            or after so many seconds for a sample.
        lazy: ``(q,)`` booleans, the ordinary rows that reach the solver only once violated. They
            change the speed, never the optimal cost.
        robust_lazy: ``(r,)`` booleans, the same for robust rows.
        series: The names of the ``d`` errors.
        labels: A row for each direction, indexed by a unique name, with columns ``kind`` and
            ``element``.
        row_names: The names of the ordinary rows, for error messages.
        variable_names: Those of the variables, for them and for ``solution.variables``.
        tables: Further tables that each solution offers, by name.
        notes: What the program's builder assumed or left out, one sentence each.

    Attributes:
        horizon: The number of intervals that a sample joins, or None. All of the above is then
            the program of one interval, and ``coupling`` ties it to the earlier ones.
        unset: Which of ``"conditions"`` and ``"prices"`` have no true nominal values, so that
            every call must give them.
    """

    ceilings: Ceilings | None = None
    horizon: int | None = None
    coupling: Coupling | None = None
    unset: tuple[str, ...] = ()
    # A program that was pickled before these existed takes them from here.
    prices: pd.Series | None = None
    price_matrix: sparse.csr_array | None = None
    integer: np.ndarray | None = None
    variable_names: tuple[str, ...] | None = None

    def __init__(
        self,
        cost: Any,
        directions: Any,
        robust_matrix: Any,
        robust_bound: Any,
        *,
        robust_direction: Any = None,
        matrix: Any = None,
        lower: Any = None,
        upper: Any = None,
        bounds: tuple[Any, Any] = (0.0, np.inf),
        constant: float = 0.0,
        shortage_cost: float | None = None,
        conditions: Any = None,
        robust_shift: Any = None,
        shift: Any = None,
        prices: Any = None,
        price_matrix: Any = None,
        integer: Any = None,
        mip_gap: float = 1e-4,
        time_limit: float = 60.0,
        lazy: Any = None,
        robust_lazy: Any = None,
        series: Sequence[str] | None = None,
        labels: pd.DataFrame | None = None,
        row_names: Sequence[str] | None = None,
        variable_names: Sequence[str] | None = None,
        tables: Mapping[str, Readout] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.cost = _array("cost", cost, (None,))
        self.directions = _array("directions", directions, (None, None))
        n, (m, d) = len(self.cost), self.directions.shape
        if not (n and m and d):
            raise _refuse("cost and directions must not be empty. Give at least one of each.")
        self.constant = float(_array("constant", constant, ()))
        if (prices is None) != (price_matrix is None):
            raise _refuse("prices go with price_matrix. Give the one that is missing.")
        if (nominal := _nominal("prices", prices)) is not None:
            self.prices = nominal
            self.price_matrix = _matrix("price_matrix", price_matrix, (n, len(nominal)))
        self.shortage_cost = _shortage_cost(shortage_cost, self.nominal_cost)
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise _refuse("bounds must be a pair (lower, upper), each a number or an array.")
        self.bounds = _interval(("bounds[0]", "bounds[1]"), bounds[0], bounds[1], n)
        if (whole := _mask("integer", integer, n)).any():
            self.integer = whole
        self.mip_gap, self.time_limit = _search_limits(mip_gap, time_limit)

        self.robust_matrix = _matrix("robust_matrix", robust_matrix, (None, n))
        r = self.robust_matrix.shape[0]
        self.robust_bound = _array("robust_bound", robust_bound, (r,), allow=np.inf)
        self.robust_direction = _robust_direction(robust_direction, r, m)
        self.robust_lazy = _mask("robust_lazy", robust_lazy, r)

        self.matrix = _matrix("matrix", matrix, (0 if matrix is None else None, n))
        q = self.matrix.shape[0]
        if (lower is None and upper is None) != (matrix is None) and (q or matrix is None):
            raise _refuse("matrix goes with lower, upper or both. Give the part that is missing.")
        self.lower, self.upper = _interval(("lower", "upper"), lower, upper, q)
        self.lazy = _mask("lazy", lazy, q)

        if conditions is None and (shift is not None or robust_shift is not None):
            raise _refuse("shift and robust_shift need conditions. Give their nominal values.")
        self.conditions = _nominal("conditions", conditions)
        k = 0 if self.conditions is None else len(self.conditions)
        self.shift = _matrix("shift", shift, (q, k))
        self.robust_shift = _matrix("robust_shift", robust_shift, (r, k))

        self.series = _names("series", series, d, "error_{}")
        _unique("series", self.series)
        self.row_names = _names("row_names", row_names, q, "row {}")
        if variable_names is not None:
            self.variable_names = _names("variable_names", variable_names, n, "")
        self.labels = _labels(labels, m)
        widths = {"variables": n, "row_prices": q, "robust_prices": r, "margin_prices": m}
        self.tables = {name: _table(name, each, widths) for name, each in (tables or {}).items()}
        self.notes = tuple(notes)

    @staticmethod
    def from_cvxpy(
        problem: Any,
        margins: Any,
        directions: Any,
        conditions: Any = None,
        prices: Any = None,
        *,
        condition_names: Sequence[str] | None = None,
        **keywords: Any,
    ) -> "RobustProgram":
        """State a CVXPY problem that is linear, or convex and piecewise linear.

        The variables are those of ``problem.variables()``, in turn and flattened, and then any
        that the restatement needs. Each Variable is also a table of a solution, under its name.
        Any other Parameter is fixed at its value. A maximum becomes the minimum of its negative.

        Args:
            margins: The ``(m,)`` Parameter that tightens inequalities. Like any margin, it may
                fall short, at ``shortage_cost``.
            directions: ``(m, d)``; a DataFrame names the margins and the series.
            conditions: A vector Parameter in the constraints. Its value is the nominal one.
            prices: A vector Parameter in the objective, likewise.
            condition_names: For ``fit``, the series whose forecast each condition is.
            keywords: Others of the constructor, such as ``shortage_cost`` or ``labels``.
        """
        arguments, variables = cvxpy_arguments(problem, margins, conditions, prices)
        _array("directions", directions, (margins.size, None))
        if condition_names is not None and conditions is not None:
            names = _names("condition_names", condition_names, conditions.size, "")
            arguments["conditions"].index = names
        names, select = arguments["variable_names"], sparse.eye_array(len(arguments["cost"]))
        tables = {
            name: Readout([names[at] for at in own], "variables", select.tocsr()[own])
            for name, own in variables.items()
            if _may_name_a_table(name)
        }
        keywords["tables"] = tables | dict(keywords.get("tables") or {})
        program = RobustProgram(**arguments | direction_arguments(directions) | keywords)
        given = {"conditions": conditions, "prices": prices}
        program.unset = tuple(at for at, it in given.items() if it is not None and it.value is None)
        return program

    @staticmethod
    def from_mps(
        path: str | Path, margins: Mapping[str, Any], directions: Any, **keywords: Any
    ) -> "RobustProgram":
        """Read a linear program from an MPS file, which may be gzipped.

        The variables keep the file's order and names. A maximum becomes the minimum of its
        negative.

        Args:
            margins: For the name of each inequality that a margin tightens, its row of
                ``directions``: a position, a name, or the row itself.
            directions: ``(m, d)``; a DataFrame names the margins and the series.
            keywords: Others of the constructor, such as ``shortage_cost`` or ``prices``.
        """
        _array("directions", directions, (None, None))
        arguments = mps_arguments(path, margins, directions)
        return RobustProgram(**arguments | direction_arguments(directions) | keywords)

    @property
    def nominal_cost(self) -> np.ndarray:
        """``(n,)`` the cost of each variable at the nominal prices."""
        if self.prices is None:
            return self.cost
        return self.cost + self.price_matrix @ self.prices.to_numpy()

    @property
    def has_integers(self) -> bool:
        """Whether some variables must be whole."""
        return self.integer is not None or bool(self.coupling and self.coupling.integer.any())

    def relaxed(self) -> Self:
        """The same program, but that no variable must be whole."""
        if not self.has_integers:
            return self
        program = copy.copy(self)
        program.integer = None
        if self.coupling is not None:
            program.coupling = replace(self.coupling, integer=np.zeros_like(self.coupling.integer))
        return program

    def __repr__(self) -> str:
        prices = "" if self.prices is None else f", prices={len(self.prices)}"
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        return (
            f"RobustProgram(variables={len(self.cost)}, rows={self.matrix.shape[0]}, "
            f"robust_rows={self.robust_matrix.shape[0]}, directions={len(self.directions)}, "
            f"series={len(self.series)}, conditions={self.shift.shape[1]}{prices}{horizon})"
        )


def _refuse(complaint: str) -> InputError:
    return InputError(f"RobustProgram: {complaint}")


def _check_shape(name: str, found: tuple[int, ...], shape: tuple[int | None, ...]) -> None:
    """Compare shapes, where None stands for any length."""
    if len(found) != len(shape) or any(
        want not in (None, have) for want, have in zip(shape, found, strict=True)
    ):
        wanted = str(shape).replace("None", "any")
        raise _refuse(f"{name} has shape {found}. Give it shape {wanted}.")


def _array(name: str, value: Any, shape: tuple[int | None, ...], allow: float = 0.0) -> np.ndarray:
    """Copy into a float array. One number fills a known length; ``allow`` admits one infinity."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value).astype(float)
    except (TypeError, ValueError) as error:
        raise _refuse(f"{name} is not an array of numbers ({error}).") from None
    if array.ndim == 0 and len(shape) == 1 and shape[0] is not None:
        array = np.full(shape[0], array)
    _check_shape(name, array.shape, shape)
    bad = ~np.isfinite(array) & (array != allow)
    if bad.any():
        place = np.argwhere(bad)[0].tolist() or ""
        raise _refuse(f"{name}{place} is {array[bad][0]}. Give a finite number.")
    return array


def _matrix(name: str, value: Any, shape: tuple[int | None, int]) -> sparse.csr_array:
    if value is None and shape[0] is not None:
        return sparse.csr_array(shape)
    if not sparse.issparse(value):
        return sparse.csr_array(_array(name, value, shape))
    _check_shape(name, value.shape, shape)
    matrix = sparse.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        at = np.argmin(np.isfinite(entries.data))
        place = f"[{entries.row[at]}, {entries.col[at]}]"
        raise _refuse(f"{name}{place} is {entries.data[at]}. Give a finite number.")
    return matrix


def _interval(
    names: tuple[str, str], lower: Any, upper: Any, size: int
) -> tuple[np.ndarray, np.ndarray]:
    low = _array(names[0], -np.inf if lower is None else lower, (size,), allow=-np.inf)
    high = _array(names[1], np.inf if upper is None else upper, (size,), allow=np.inf)
    if (low > high).any():
        at = np.argmax(low > high)
        raise _refuse(
            f"{names[0]}[{at}] is {low[at]:g}, above {names[1]}[{at}], which is {high[at]:g}. "
            "Swap them or widen them."
        )
    return low, high


def _shortage_cost(given: float | None, cost: np.ndarray) -> float:
    if given is None:
        return max(1000.0, 10 * float(np.abs(cost).max()))
    price = float(_array("shortage_cost", given, ()))
    if price <= 0:
        raise _refuse(f"shortage_cost is {price:g}, so no margin would be held. Make it positive.")
    return price


def _search_limits(mip_gap: Any, time_limit: Any) -> tuple[float, float]:
    gap = float(_array("mip_gap", mip_gap, ()))
    seconds = float(_array("time_limit", time_limit, (), allow=np.inf))
    if not 0 <= gap < 1:
        raise _refuse(f"mip_gap is {gap:g}. Give a share of the cost, such as 0.001.")
    if seconds <= 0:
        raise _refuse(f"time_limit is {seconds:g}. Give the seconds for each sample.")
    return gap, seconds


def _robust_direction(given: Any, rows: int, directions: int) -> np.ndarray:
    if given is None:
        if rows != directions:
            raise _refuse(
                f"robust_matrix has {rows} rows but directions has {directions}. "
                "Give robust_direction, to say which direction each row keeps a margin for."
            )
        return np.arange(rows)
    index = _array("robust_direction", given, (rows,))
    bad = (index != np.round(index)) | (index < 0) | (index >= directions)
    if bad.any():
        raise _refuse(
            f"robust_direction[{np.argmax(bad)}] is {index[bad][0]:g}. "
            f"Give a row of directions, from 0 to {directions - 1}."
        )
    return index.astype(np.intp)


def _mask(name: str, given: Any, size: int) -> np.ndarray:
    mask = _array(name, False if given is None else given, (size,))
    if not np.isin(mask, (0, 1)).all():
        raise _refuse(f"{name} is not a mask. Give True or False for each entry.")
    return mask.astype(bool)


def _nominal(name: str, given: Any) -> pd.Series | None:
    if given is None:
        return None
    names = given.index if isinstance(given, pd.Series) else None
    values = pd.Series(_array(name, given, (None,)), index=names)
    _unique(name, values.index)
    return values if len(values) else None


def _names(name: str, given: Sequence[str] | None, size: int, pattern: str) -> tuple[str, ...]:
    names = tuple(map(pattern.format, range(size)) if given is None else map(str, given))
    if len(names) != size:
        raise _refuse(f"{name} has {len(names)} names. Give {size}.")
    return names


def _unique(name: str, names: Any) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        twice = index[index.duplicated()][0]
        raise _refuse(f"{name} has the name '{twice}' more than once. Make the names unique.")


def _labels(given: pd.DataFrame | None, size: int) -> pd.DataFrame:
    if given is None:
        names = [f"direction_{j}" for j in range(size)]
        return pd.DataFrame({"kind": "up", "element": names}, pd.Index(names, name="direction"))
    if not isinstance(given, pd.DataFrame) or not {"kind", "element"} <= set(given.columns):
        raise _refuse("labels must be a DataFrame with the columns 'kind' and 'element'.")
    if len(given) != size:
        raise _refuse(f"labels has {len(given)} rows. Give one for each of {size} directions.")
    _unique("labels", given.index)
    return given.copy()


def _may_name_a_table(name: Any) -> bool:
    return name not in _TAKEN and str(name).isidentifier() and not name.startswith("_")


def _table(name: str, readout: Readout, widths: dict[str, int]) -> Readout:
    if not _may_name_a_table(name):
        raise _refuse(
            f"a table cannot be named '{name}'. Use a Python name that does not start with an "
            f"underscore and is none of: {', '.join(_TAKEN)}."
        )
    if not isinstance(readout, Readout):
        raise _refuse(f"tables['{name}'] is a {type(readout).__name__}. Give a Readout.")
    if readout.source not in widths:
        raise _refuse(f"tables['{name}']: {unknown_name('source', readout.source, widths)}")
    size = len(readout.names)
    matrix = _matrix(f"tables['{name}'].matrix", readout.matrix, (size, widths[readout.source]))
    if readout.offset is None:
        return replace(readout, matrix=matrix)
    offset = _array(f"tables['{name}'].offset", readout.offset, (size,))
    return replace(readout, matrix=matrix, offset=offset)
