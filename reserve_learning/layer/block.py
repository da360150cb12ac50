"""Join any program's intervals into the program of one block."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.layer.program import RobustProgram, Unstarted
from reserve_learning.layer.solution import Answers, Optima, State


class Block(RobustProgram):
    """``length`` copies of a program, and the rows that couple them. Its cost is their sum.

    Its conditions are each interval's in turn and then, if it is ``started``, what the earlier
    intervals add to the rows that reach them. So a starting state too moves only bounds.

    Attributes:
        interval: The program of one interval.
        coupled: The ordinary rows that tie the intervals together.
        limits: Those of them that stand for a limit, and not for a definition.
    """

    def __init__(self, interval: RobustProgram, length: int, started: bool) -> None:
        coupling = interval.coupling
        assert coupling is not None
        self.interval, self.length, self.started = interval, length, started
        rows, self._carry = _coupling_rows(interval, length, started)
        carried = np.flatnonzero(np.diff(self._carry.indptr))
        self._carry = self._carry[carried]
        moved = -sparse.eye_array(len(rows["lower"]), format="csc")[:, carried]
        self.coupled = length * len(interval.lower) + np.arange(len(rows["lower"]))
        self.limits = self.coupled[rows["limits"]]
        whole = coupling.integer | (False if interval.integer is None else interval.integer)

        def repeated(name: str) -> Any:
            part = getattr(interval, name)
            if sparse.issparse(part):
                return sparse.kron(sparse.eye_array(length), part, format="csr")
            return np.tile(part, length)

        m = len(interval.directions)
        # Saved models rely on this stream, which NumPy has frozen.
        shares = np.random.RandomState(0).random((length, len(interval.cost)))
        shift = sparse.block_diag([repeated("shift"), moved], format="csr")
        robust_shift = repeated("robust_shift")
        robust_shift.resize(robust_shift.shape[0], shift.shape[1])
        labels = pd.concat([interval.labels] * length)
        priced: dict[str, Any] = {}
        if interval.prices is not None:
            prices = pd.Series(repeated("prices"), _numbered(interval.prices.index, length))
            priced = {"prices": prices, "price_matrix": repeated("price_matrix")}
        super().__init__(
            repeated("cost") + (shares * coupling.tie_break).ravel(),
            np.ones((length * m, 1)),  # sets see single intervals, so nothing reads these
            repeated("robust_matrix"),
            repeated("robust_bound"),
            robust_direction=(interval.robust_direction + m * np.arange(length)[:, None]).ravel(),
            robust_lazy=repeated("robust_lazy"),
            matrix=sparse.vstack([repeated("matrix"), rows["matrix"]]),
            lower=np.concatenate([repeated("lower"), rows["lower"]]),
            upper=np.concatenate([repeated("upper"), rows["upper"]]),
            lazy=np.concatenate([repeated("lazy"), np.zeros(len(rows["lower"]))]),
            row_names=[*_numbered(interval.row_names, length), *rows["names"]],
            bounds=(np.tile(interval.bounds[0], length), np.tile(interval.bounds[1], length)),
            constant=length * interval.constant,
            shortage_cost=interval.shortage_cost,
            conditions=pd.Series(0.0, _condition_names(interval, length, len(carried))),
            shift=shift,
            robust_shift=robust_shift,
            labels=labels.set_axis(_numbered(interval.labels.index, length)),
            integer=np.tile(whole, length),
            mip_gap=coupling.mip_gap,
            time_limit=coupling.time_limit,
            variable_names=_numbered(_variable_names(interval), length) if whole.any() else None,
            **priced,
        )

    def coarse(self, factor: int) -> "Block":
        """A block with no start, of which each interval stands for so many alike ones.

        Each of its coupling rows is the mean of theirs.
        """
        interval = copy.copy(self.interval.relaxed())
        coupling = interval.coupling
        assert coupling is not None
        lags, places = np.indices((coupling.lags + 1, factor)).reshape(2, -1)
        shares = sparse.csr_array(
            (np.full(len(lags), 1 / factor), (lags, -((places - lags) // factor)))
        )
        matrix = coupling.matrix @ sparse.kron(shares, sparse.eye_array(len(interval.cost)))
        interval.coupling = replace(coupling, matrix=sparse.csr_array(matrix))
        return Block(interval, -(-self.length // factor), False)

    def means(self, sample: np.ndarray, factor: int) -> np.ndarray:
        """That block's sample for one of this one's."""
        own, margins = self.length * self.interval.shift.shape[1], self.shift.shape[1]
        conditions, _, *others = np.split(sample, [own, margins, margins + len(self.directions)])
        firsts = np.arange(0, self.length, factor)
        counts = np.diff(firsts, append=self.length)[:, None]
        parts = (each.reshape(self.length, -1) for each in (conditions, *others))
        return np.concatenate([(np.add.reduceat(it, firsts) / counts).ravel() for it in parts])

    def states(self) -> np.ndarray:
        """The bounded variables of an interval that an equality hands on to the next."""
        coupling, (lower, upper) = self.interval.coupling, self.interval.bounds
        assert coupling is not None
        columns = coupling.matrix[np.flatnonzero(coupling.lower == coupling.upper)].indices
        handed = np.unique(columns[columns >= len(lower)] % len(lower))
        return handed[np.isfinite(upper - lower)[handed]]

    def carried(self, start: State) -> np.ndarray:
        """The (b, c) conditions of b starting states."""
        earlier, end = start
        state = np.hstack([end, *earlier.swapaxes(0, 1)[::-1]])
        return np.asarray(state @ self._carry.T)

    def by_interval(self, answers: Answers, prices: np.ndarray | None) -> Optima:
        """The optima of b blocks, as those of their ``b * length`` intervals, at their prices."""
        whole, interval = answers.optima(), self.interval
        count = len(whole.cost) * self.length
        ordinary, robust = len(interval.lower), len(interval.robust_bound)

        def split(table: Any, width: int) -> sparse.csr_array:
            return sparse.csr_array(table.reshape((count, width)))

        duals = [
            split(whole.duals[:, : self.length * ordinary], ordinary),
            split(whole.duals[:, len(self.lower) :], robust),
        ]
        variables = whole.variables.reshape(count, len(interval.cost))
        shortfall = split(whole.shortfall, len(interval.directions))
        shortage = interval.shortage_cost * shortfall.sum(axis=1)
        if prices is None:
            paid = variables @ interval.nominal_cost
        else:
            bought = variables @ interval.price_matrix
            paid = variables @ interval.cost + (bought * prices.reshape(bought.shape)).sum(axis=1)
        return Optima(
            paid + interval.constant + shortage,
            variables,
            sparse.hstack(duals, format="csr"),
            split(whole.margin_prices, len(interval.directions)),
            shortfall,
            whole.gap.repeat(self.length),
        )


def _coupling_rows(
    interval: RobustProgram, length: int, started: bool
) -> tuple[dict[str, Any], sparse.csr_array]:
    """Return the rows, and their coefficients on ``(end, x[-1], ..., x[-lags])``.

    Where a starting state cuts a cyclic row's circle open, one more row closes it on ``end``.
    """
    coupling, n = interval.coupling, len(interval.cost)
    assert coupling is not None
    entries, count = coupling.matrix.tocoo(), len(coupling.names)
    lag, column = np.divmod(entries.col, n)
    time = np.arange(length)[:, None]
    row, source, column, value, kind = (
        each.ravel()
        for each in np.broadcast_arrays(
            entries.row + count * time,
            time - lag,
            column,
            entries.data,
            coupling.unstarted[entries.row],
        )
    )
    names = _numbered(coupling.names, length)
    lower, upper = (np.tile(each, length) for each in (coupling.lower, coupling.upper))
    limits = np.tile(coupling.unstarted == Unstarted.CYCLIC, length) | (lower < upper)
    dropped = (kind == Unstarted.OPENING) & ((row >= count) | started)
    wraps = (source < 0) & (kind == Unstarted.CYCLIC)
    if not started:
        source = np.where(wraps, length - 1, source)
        dropped |= (source < 0) & (kind == Unstarted.DROPPED)

    def matrix(chosen: np.ndarray, at: np.ndarray, width: int, rows: Any = row) -> sparse.csr_array:
        places = (rows[chosen], (n * at + column)[chosen])
        return sparse.csr_array((value[chosen], places), (len(names), n * width))

    inside = matrix(source >= 0, source, length)
    carry = matrix((source < 0) & started, -source, coupling.lags + 1)
    if started:
        closed = np.unique(row[wraps])
        last = matrix(wraps, np.full(len(row), length - 1), length)[closed]
        ends = matrix(wraps, np.zeros(len(row), int), coupling.lags + 1)[closed]
        inside, carry = sparse.vstack([inside, last]), sparse.vstack([carry, -ends])
        names += [f"{coupling.names[each]} at the end" for each in closed]
        lower, upper = (np.concatenate([each, np.zeros(len(closed))]) for each in (lower, upper))
        limits = np.concatenate([limits, np.ones(len(closed), bool)])
    kept = np.setdiff1d(np.arange(len(names)), row[dropped])
    rows = {
        "matrix": inside.tocsr()[kept],
        "lower": lower[kept],
        "upper": upper[kept],
        "limits": limits[kept],
        "names": [names[each] for each in kept],
    }
    return rows, carry.tocsr()[kept]


def _variable_names(interval: RobustProgram) -> Sequence[str]:
    """A variable that has no name is named after an entry of a table that shows it alone."""
    if interval.variable_names is not None:
        return interval.variable_names
    names = [f"variable {at}" for at in range(len(interval.cost))]
    for title, table in interval.tables.items():
        for row in np.flatnonzero(np.diff(table.matrix.indptr) == 1):
            at = table.matrix.indices[table.matrix.indptr[row]]
            if table.source == "variables":
                names[at] = f"the {title} of {table.names[int(row)]}"
    return names


def _numbered(names: Any, length: int) -> list[str]:
    return [f"{name} in interval {t}" for t in range(1, length + 1) for name in names]


def _condition_names(interval: RobustProgram, length: int, carried: int) -> list[str]:
    own = () if interval.conditions is None else interval.conditions.index
    return [*_numbered(own, length), *(f"starting state {each}" for each in range(carried))]
