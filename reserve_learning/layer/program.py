"""A linear program whose constraints keep margins against uncertain errors."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.layer.coupling import Coupling, RowsInTime
from reserve_learning.layer.readout import BUILT_IN_TABLES, Readout


@dataclass(frozen=True, eq=False)
class Ceilings:
    """The most that each margin can be: ``fixed + shift @ conditions``, and at least zero.

    The cost stops rising there. That is not convex, so the layer cuts the margins before the LP.
    """

    fixed: np.ndarray
    shift: np.ndarray


class RobustProgram:
    """A robust linear program, stated with arrays or SciPy sparse matrices::

        minimise    cost @ x + constant + shortage_cost * sum(shortfall)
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
            times the largest ``abs(cost)`` if that is more.
        conditions: ``(k,)``, the values that apply when a call gives none; a Series names them.
        robust_shift: ``(r, k)``.
        shift: ``(q, k)``.
        lazy: ``(q,)`` booleans, the ordinary rows that reach the solver only once violated. They
            change the speed, never the optimal cost.
        robust_lazy: ``(r,)`` booleans, the same for robust rows.
        series: The names of the ``d`` errors.
        labels: A row for each direction, indexed by a unique name, with columns ``kind`` and
            ``element``.
        row_names: The names of the ordinary rows, for error messages.
        tables: Further tables that each solution offers, by name.
        notes: What the program's builder assumed or left out, one sentence each.

    Attributes:
        horizon: The number of intervals that a sample joins, or None. All of the above is then
            the program of one interval, and ``coupling`` ties it to the earlier ones.
    """

    ceilings: Ceilings | None = None
    horizon: int | None = None
    coupling: Coupling | None = None
    rows_in_time: RowsInTime | None = None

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
        lazy: Any = None,
        robust_lazy: Any = None,
        series: Sequence[str] | None = None,
        labels: pd.DataFrame | None = None,
        row_names: Sequence[str] | None = None,
        tables: Mapping[str, Readout] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.cost = _array("cost", cost, (None,))
        self.directions = _array("directions", directions, (None, None))
        n, (m, d) = len(self.cost), self.directions.shape
        if not (n and m and d):
            raise _refuse("cost and directions must not be empty. Give at least one of each.")
        self.constant = float(_array("constant", constant, ()))
        self.shortage_cost = _shortage_cost(shortage_cost, self.cost)
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise _refuse("bounds must be a pair (lower, upper), each a number or an array.")
        self.bounds = _interval(("bounds[0]", "bounds[1]"), bounds[0], bounds[1], n)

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
        self.conditions = _conditions(conditions)
        k = 0 if self.conditions is None else len(self.conditions)
        self.shift = _matrix("shift", shift, (q, k))
        self.robust_shift = _matrix("robust_shift", robust_shift, (r, k))

        self.series = _names("series", series, d, "error_{}")
        _unique("series", self.series)
        self.row_names = _names("row_names", row_names, q, "row {}")
        self.labels = _labels(labels, m)
        widths = {"variables": n, "row_prices": q, "robust_prices": r, "margin_prices": m}
        self.tables = {name: _table(name, each, widths) for name, each in (tables or {}).items()}
        self.notes = tuple(notes)

    @property
    def has_integers(self) -> bool:
        """Whether some variables must be whole."""
        joined = self.coupling or self.rows_in_time
        return joined is not None and bool(joined.integer.any())

    def relaxed(self) -> Self:
        """The same program, but that no variable must be whole."""
        if self.coupling is None or not self.has_integers:
            return self
        program = copy.copy(self)
        program.coupling = replace(self.coupling, integer=np.zeros_like(self.coupling.integer))
        return program

    def __repr__(self) -> str:
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        return (
            f"RobustProgram(variables={len(self.cost)}, rows={self.matrix.shape[0]}, "
            f"robust_rows={self.robust_matrix.shape[0]}, directions={len(self.directions)}, "
            f"series={len(self.series)}, conditions={self.shift.shape[1]}{horizon})"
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
        raise _refuse(f"{name} is not a mask. Give True or False for each row.")
    return mask.astype(bool)


def _conditions(given: Any) -> pd.Series | None:
    if given is None:
        return None
    values = _array("conditions", given, (None,))
    names = given.index if isinstance(given, pd.Series) else None
    conditions = pd.Series(values, index=names)
    _unique("conditions", conditions.index)
    return conditions if len(conditions) else None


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


def _table(name: str, readout: Readout, widths: dict[str, int]) -> Readout:
    taken = (*BUILT_IN_TABLES, "cost", "shortfall_mw", "tables")
    if name in taken or not str(name).isidentifier() or name.startswith("_"):
        raise _refuse(
            f"a table cannot be named '{name}'. Use a Python name that does not start with an "
            f"underscore and is none of: {', '.join(taken)}."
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
