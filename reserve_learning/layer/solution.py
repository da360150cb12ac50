"""What a solve reports: the cost, the shortfall, and tables by name."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import unknown_name
from reserve_learning.layer.program import BUILT_IN_TABLES, RobustProgram
from reserve_learning.layer.standard import AT_UPPER, BASIC, StandardForm, Vertices, WorkingProgram

Wanted = Literal["gradient", "basis", "tables"]


def index_of(places: np.ndarray) -> np.ndarray | slice:
    """Increasing places as a slice, if they skip none, which is quicker and needs no copy."""
    if len(places) and (last := places.item(-1)) - (first := places.item(0)) < len(places):
        return slice(first, last + 1)
    return places


class SparseTable:
    """A ``(samples, width)`` matrix that is filled block by block, and keeps no zeros."""

    def __init__(self, samples: int, width: int) -> None:
        self._shape = (samples, width)
        self._blocks = [(np.empty(0), np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp))]

    def put(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Set the ``(len(rows), len(columns))`` values."""
        down, across = values.nonzero()
        self._blocks.append((values[down, across], rows[down], columns[across]))

    def matrix(self) -> sparse.csr_array:
        values, rows, columns = map(np.concatenate, zip(*self._blocks, strict=True))
        return sparse.csr_array((values, (rows, columns)), self._shape)


class Optima(NamedTuple):
    """All that the tables of some samples are read from; see ``Answers``."""

    cost: np.ndarray
    variables: np.ndarray
    duals: sparse.csr_array
    margin_prices: sparse.csr_array
    shortfall: sparse.csr_array
    gap: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        """Those at these positions."""
        return type(self)(*(each[rows] for each in self))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Those of all parts, in turn."""
        fields: list[Any] = [
            sparse.vstack(each, "csr") if sparse.issparse(each[0]) else np.concatenate(each)
            for each in zip(*parts, strict=True)
        ]
        return cls(*fields)


class State(NamedTuple):
    """Where b blocks start.

    Attributes:
        earlier: (b, lags, n) the variables of the intervals before, in time order; zero where
            there were none.
        end: (b, n) those on which the cyclic rows must end.
    """

    earlier: np.ndarray
    end: np.ndarray

    @classmethod
    def after(cls, variables: np.ndarray, start: "State | None", lags: int) -> Self:
        """The state after blocks with these (b, T, n) variables."""
        earlier = np.zeros((len(variables), lags, variables.shape[-1]))
        past = np.concatenate([earlier if start is None else start.earlier, variables], axis=1)
        return cls(past[:, -lags:].copy(), variables[:, -1].copy())


class Answers:
    """What is wanted of each sample's optimum, as the solvers fill it in.

    Prices and shortfalls stay sparse: a network has many rows and directions, and few that bind.

    Attributes:
        cost: ``(samples,)``.
        gradient: shaped as the samples, for ``"gradient"`` and ``"basis"``.
        variables: ``(samples, n)``, for ``"basis"`` and ``"tables"``.
        basis: ``(samples, columns + rows)`` of the standard form, for ``"basis"``. A parameter's
            column is at its upper bound if it moves with the parameter.
        duals: ``(samples, rows)``, the change in cost for each unit of a row's bound.
        margin_prices: ``(samples, m)``, the change in cost for each unit of margin.
        shortfall: ``(samples, m)``, the margin that is not held.
        gap: ``(samples,)``, as in ``Solution``. The last four are ``"tables"``.
    """

    def __init__(self, form: StandardForm, samples: int, wanted: Wanted) -> None:
        self.wanted, self.cost = wanted, np.empty(samples)
        if wanted != "tables":
            self.gradient = np.empty((samples, form.parameters + form.prices))
        if wanted == "gradient":
            return
        rows, columns = form.matrix.shape
        self.variables = np.empty((samples, form.variables))
        if wanted == "basis":
            self.basis = np.full((samples, columns + rows), BASIC, dtype=np.int8)
            self.basis[:, :columns] = AT_UPPER
            return
        self.duals = SparseTable(samples, rows)
        self.margin_prices = SparseTable(samples, form.parameters - form.conditions)
        self.shortfall = SparseTable(samples, form.parameters - form.conditions)
        self.gap = np.zeros(samples)

    def optima(self) -> Optima:
        """The answers, if ``"tables"`` were wanted."""
        tables = self.duals.matrix(), self.margin_prices.matrix(), self.shortfall.matrix()
        return Optima(self.cost, self.variables, *tables, self.gap)

    def record(
        self,
        at: np.ndarray,
        samples: np.ndarray,
        working: WorkingProgram,
        optima: Vertices,
        cost: np.ndarray,
        slopes: np.ndarray,
    ) -> None:
        """Keep the proven optima of some samples, whose places in the batch are ``at``."""
        rows = index_of(at)
        self.cost[rows] = cost
        if self.wanted != "tables":
            self.gradient[rows] = slopes
        if self.wanted == "gradient":
            return
        given = samples[:, working.parameters]
        self.variables[rows] = optima.values[:, : working.given.start]
        if self.wanted == "basis":
            basis = optima.basis.copy()
            held = basis[:, working.given]
            held[(held != BASIC) & (given < working.floor)] = AT_UPPER
            self.basis[at[:, None], working.places] = basis
            return
        k = working.form.conditions  # the conditions come first among the parameters
        directions, missing = working.parameters[k:] - k, given - optima.values[:, working.given]
        self.duals.put(at, working.rows, optima.reduced[:, working.given.stop :])
        self.margin_prices.put(at, directions, slopes[:, k + directions])
        self.shortfall.put(at, directions, missing[:, k:].clip(0))


class Solution:
    """The optimum for each sample of a batch. Nothing here is differentiable.

    Each name in :attr:`tables` is an attribute, built when first read: a Series for one sample,
    and for a batch a DataFrame with a row for each sample of the flattened batch. Every program
    has ``shortfall`` and ``margin_price``, by direction, and ``variables``. With a horizon,
    a table has a row for each interval of each sample.

    Attributes:
        cost: The optimal cost, shortage included; a float, or an array of the batch's shape. With
            a horizon, the mean over a block's intervals.
        shortfall_mw: The margin that is not held, summed over directions; shaped as ``cost``.
        gap: The most by which the cost can pass the optimum, as a share of it; shaped as ``cost``.
            It is zero unless the program has integers.
    """

    def __init__(
        self,
        program: RobustProgram,
        optima: Optima,
        shape: tuple[int, ...] | None = None,
        start: State | None = None,
    ) -> None:
        """By default each row of ``optima`` is a sample."""
        shape = optima.cost.shape if shape is None else shape
        self._program, self.optima, self._start = program, optima, start
        self._single = not shape and len(optima.cost) == 1

        def by_sample(values: np.ndarray) -> Any:
            means = values.reshape(*shape, len(values) // max(1, math.prod(shape)) or 1).mean(-1)
            return means if shape else float(means)

        self.cost, self.gap = by_sample(optima.cost), by_sample(optima.gap)
        self.shortfall_mw = by_sample(optima.shortfall.sum(axis=1))

    def fits(self, program: RobustProgram) -> bool:
        """Whether a block of that program can follow these."""
        own, other = self._program.coupling, program.coupling
        if own is None or other is None or own.matrix.shape != other.matrix.shape:
            return False
        return tuple(own.names) == tuple(other.names) and bool((own.integer >= other.integer).all())

    def final_state(self) -> State:
        """What the blocks that follow these start from."""
        assert self._program.coupling is not None
        blocks, (rows, width) = np.size(self.cost), self.optima.variables.shape
        own = self.optima.variables.reshape(blocks, rows // blocks if blocks else 1, width)
        return State.after(own, self._start, self._program.coupling.lags)

    @property
    def tables(self) -> tuple[str, ...]:
        """The names of the tables that this solution has."""
        return (*self._program.tables, *BUILT_IN_TABLES)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self.tables:
            raise AttributeError(unknown_name("table", name, self.tables))
        names, values = self._read(name)
        values = (values.toarray() if sparse.issparse(values) else values) + 0.0  # no -0.0
        table = (
            pd.Series(values[0], index=names, name=name)
            if self._single
            else pd.DataFrame(values, columns=names)
        )
        setattr(self, name, table)
        return table

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.tables})

    def __repr__(self) -> str:
        head = (
            f"cost={self.cost:.2f}, shortfall_mw={self.shortfall_mw:.2f}"
            if isinstance(self.cost, float)
            else f"batch={self.cost.shape}"
        )
        return f"Solution({head}, tables={self.tables})"

    def _read(self, name: str) -> tuple[Any, Any]:
        """Return a table's labels and its ``(samples, labels)`` values."""
        if name == "shortfall":
            return self._program.labels.index, self.optima.shortfall
        if name == "margin_price":
            return self._program.labels.index, self._source("margin_prices")
        if name == "variables":
            return self._program.variable_names, self._source("variables")
        readout = self._program.tables[name]
        values = self._source(readout.source) @ readout.matrix.T
        if readout.offset is not None:
            values = (values.toarray() if sparse.issparse(values) else values) + readout.offset
        return pd.Index(readout.names), values

    def _source(self, source: str) -> np.ndarray | sparse.csr_array:
        if source == "variables":
            return self.optima.variables
        if source == "margin_prices":
            return self.optima.margin_prices
        ordinary = self._program.matrix.shape[0]
        if source == "row_prices":
            return self.optima.duals[:, :ordinary]
        return (-self.optima.duals[:, ordinary:]).maximum(0)
