"""The dispatch that components add to, and how it becomes the arrays of a program."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.dispatch.horizon import in_time
from reserve_learning.dispatch.linear import Constraint, Linear, Symbols
from reserve_learning.dispatch.transmission import Transmission
from reserve_learning.errors import InputError
from reserve_learning.layer.program import Ceilings, Coupling, Readout, Unstarted

Component = Callable[["Builder"], object]

_VARIABLES, _CONDITIONS, _MARGINS = map(Symbols, ("variables", "conditions", "margins"))
_AWARDS = Symbols("awards")  # what a redispatch cannot choose
_SOURCES = ("variables", "row_prices", "robust_prices")


class _Rows(NamedTuple):
    expression: Linear
    lower: np.ndarray
    upper: np.ndarray
    lazy: np.ndarray
    unstarted: np.ndarray


class Builder:
    """One interval of a dispatch. Components read its expressions, and add to it in turn.

    Attributes:
        system: The system. With a horizon, each storage is one of its units too.
        units, storage: Its tables. Without a horizon, no unit is ``switched`` and none stores.
        zones, nodes: Their names. A node is a bus where lines are modelled, and else a zone.
        hours: The length of an interval, with a horizon.
        output, up, down, on: By unit: the MW that it makes and holds, and 1 while it is on.
        stored: By storage, the MWh at the interval's end.
        zone_up, zone_down, net_export, load: By zone, in MW.
        renewables: By node that has any, the MW that are not curtailed.
        flows: By line or tie, or with neither each zone's net export.
        margins: By direction, as in the program's ``labels``.
        scenarios: The redispatches that the program holds, each as the attributes that differ.
    """

    output: Linear
    up: Linear
    down: Linear
    on: Linear
    zone_up: Linear
    zone_down: Linear
    flows: Linear
    renewables: Linear
    # What the built-in components hand to one another
    steps: pd.DataFrame  # of cost: ``unit``, a position, and ``lower, upper, slope``
    on_steps: Linear  # the MW on each
    above: Linear  # by unit, the MW on all its steps
    starts: Linear  # by unit and hour
    stops: Linear
    links: Linear  # the free variables behind the flows
    forecasts: Linear  # by series; zero in the fixed hour
    capacities: Linear  # of the ties, forward and then backward
    nodal_load: Linear
    available: Linear  # as ``renewables``, their forecast
    standby: Linear  # what they draw where that is negative

    def __init__(self, transmission: Transmission, hours: float) -> None:
        self.transmission, self.system, self.hours = transmission, transmission.system, hours
        self.horizon, self.units, self.storage = in_time(self.system)
        self.zones, self.nodes = self.system.zones.index, transmission.islands.index
        self.margins = self.stored = Linear([])
        self.conditions: pd.Series | None = None
        self.costs: dict[str, Linear] = {}
        self.tables: dict[str, Linear] = {}
        self.scenarios: dict[str, dict[str, Linear]] = {}
        self.notes: list[str] = []
        self._counts = Counter[str]()
        self._bounds: list[np.ndarray] = []
        self._rows = defaultdict[str, list[_Rows]](list)
        self._margins: list[tuple[np.ndarray, pd.DataFrame, Ceilings | None]] = []

    @property
    def load(self) -> Linear:
        """By zone."""
        return self.nodal_load.mapped(self.transmission.zone_totals(), self.zones)

    @property
    def net_export(self) -> Linear:
        """By zone."""
        leaving = self.transmission.zone_totals() @ self.transmission.links.leaving
        return self.flows.mapped(leaving, self.zones)

    def variables(
        self, names: Iterable[Any], lower: Any = 0.0, upper: Any = np.inf, *, last: bool = False
    ) -> Linear:
        """Add a variable for each name.

        Args:
            last: Puts their columns after all others. They are those that a horizon adds.
        """
        new = self.symbols("variables", [names] if isinstance(names, str) else names)
        bounds = np.stack([new.numbers(each) for each in (lower, upper, last)])
        for name in new.names[~(bounds[0] <= bounds[1])]:
            raise InputError(
                f"The variable '{name}' needs a lower bound at or below its upper one."
            )
        self._bounds.append(bounds)
        return new

    def symbols(self, kind: str, names: Iterable[Any]) -> Linear:
        """Add an entry for each name to a vector, such as that of the ``"conditions"``."""
        names, first = [str(each) for each in names], self._counts[kind]
        self._counts[kind] += len(names)
        own = sparse.eye_array(len(names), self._counts[kind], k=first, format="csr")
        return Linear(names, {Symbols(kind): own})

    def add_margins(
        self, directions: np.ndarray, labels: pd.DataFrame, ceilings: Ceilings | None = None
    ) -> Linear:
        """Add margins, with their directions and labels as for ``RobustProgram``."""
        self._margins.append((directions, labels, ceilings))
        new = self.symbols("margins", labels.index)
        self.margins = Linear.stack([self.margins, new])
        return new

    def require(
        self,
        name: str,
        constraint: Constraint,
        *,
        lazy: bool = False,
        unstarted: Unstarted | None = None,
    ) -> Linear:
        """Add rows, and return their prices: what it costs to raise each one's right side by one.

        A row that keeps a margin lets it fall short, at the shortage cost. All others are hard.

        Args:
            name: For error messages. ``{}`` stands for the name of each entry.
            lazy: Whether the solver gets a row only once it is violated.
            unstarted: What a row in time does in a block with no starting state. By default it
                holds only where it does not reach back beyond the block.
        """
        rows, sense = _checked(name, constraint), constraint.sense
        names, count = rows.names, len(rows.names)
        kind, scale = "row_prices", np.ones(count)
        if unstarted is not None or any(lag for _, lag in rows.terms):
            if self.horizon is None:
                raise InputError(f"'{name}' looks at an earlier interval. Set dispatch.horizon.")
            _require_only(name, rows, "a row in time")
            kind = "prices in time"
        elif _MARGINS in rows.terms:
            scale = _per_margin(name, constraint)
            kind, rows, sense, scale = "robust_prices", scale * rows, "<=", -scale
        pattern = name if "{}" in name or count == 1 else name + " at {}"
        self._rows[kind].append(
            _Rows(
                Linear([pattern.replace("{}", each) for each in names], rows.terms),
                np.where(sense == "<=", -np.inf, 0.0 - rows.constant),
                np.where(sense == ">=", np.inf, 0.0 - rows.constant),
                np.full(count, lazy),
                np.full(count, unstarted or Unstarted.DROPPED),
            )
        )
        return scale * self.symbols(kind, names)

    def pay(self, part: str, cost: Linear) -> None:
        """Add the sum of some $/h to the cost, and to an entry of the table ``cost_parts``.

        A replay pays ``"energy"`` on what really happens, and any other part as it was scheduled.
        """
        _require_only(part, _checked(part, cost == 0), "a cost", lags=False)
        self.costs[part] = self.costs.get(part, 0.0) + cost.sum()

    def table(self, name: str, values: Linear) -> None:
        """Let solutions show an expression, or the prices of rows, under this name."""
        if name in (*self.tables, "cost_parts"):
            raise InputError(f"There is a table '{name}' already. Choose another name.")
        if len(values.terms) > 1 or values.terms.keys() - set(map(Symbols, _SOURCES)):
            raise InputError(
                f"The table '{name}' cannot be read off a solution. Give it this interval's "
                "variables, or the prices of rows that do not look at an earlier one."
            )
        self.tables[name] = values

    def arguments(self) -> dict[str, Any]:
        """Those of ``RobustProgram`` that state the variables, the rows and the tables."""
        rows, robust = self._stacked("row_prices"), self._stacked("robust_prices")
        cost = sum(self.costs.values(), Linear([""]))
        parts = Linear.stack(list(self.costs.values()))
        tables = self.tables | {"cost_parts": Linear(self.costs, parts.terms, parts.constant)}
        arguments = {
            "cost": self._matrix(cost).toarray()[0],
            "constant": cost.constant[0],
            "bounds": tuple(np.hstack(self._bounds)[:2, self._order()]),
            "matrix": self._matrix(rows.expression),
            "lower": rows.lower,
            "upper": rows.upper,
            "lazy": rows.lazy,
            "row_names": rows.expression.names,
            "robust_matrix": self._matrix(robust.expression),
            "robust_bound": robust.upper,
            "robust_direction": self._matrix(robust.expression, _MARGINS).indices,
            "robust_lazy": robust.lazy,
            "tables": {name: self._readout(each) for name, each in tables.items()},
        }
        if count := self._counts["conditions"]:
            arguments |= {
                "conditions": np.zeros(count) if self.conditions is None else self.conditions,
                "shift": -self._matrix(rows.expression, _CONDITIONS),
                "robust_shift": -self._matrix(robust.expression, _CONDITIONS),
            }
        return arguments

    def directions(self) -> tuple[np.ndarray, pd.DataFrame, Ceilings | None]:
        """Those of all margins, with their labels and any ceilings."""
        directions, labels, given = zip(*self._margins, strict=True)
        width = self._counts["conditions"]
        limits = [
            own or Ceilings(np.full(len(each), np.inf), np.zeros((len(each), width)))
            for own, each in zip(given, labels, strict=True)
        ]
        ceilings = Ceilings(
            np.concatenate([each.fixed for each in limits]),
            np.vstack([each.shift for each in limits]),
        )
        return np.vstack(directions), pd.concat(labels), ceilings if any(given) else None

    def joined(self) -> tuple[int, Coupling] | tuple[None, None]:
        """The program's ``horizon`` and ``coupling``."""
        if self.horizon is None:
            return None, None
        rows, on = self._stacked("prices in time"), self.columns(self.on)
        lags = max([1, *(lag for _, lag in rows.expression.terms)])
        by_lag = [self._matrix(rows.expression, Symbols("variables", k)) for k in range(lags + 1)]
        matrix = sparse.hstack(by_lag, format="csr")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return self.horizon.length, Coupling(
            names=tuple(rows.expression.names),
            matrix=matrix,
            lower=rows.lower,
            upper=rows.upper,
            unstarted=rows.unstarted.astype(int),
            integer=on & self.horizon.integer,
            mip_gap=self.horizon.gap(int(on.sum())),
            time_limit=self.horizon.time_limit,
            tie_break=np.zeros(len(on)),
        )

    def columns(self, expression: Linear) -> np.ndarray:
        """(n,) which of the program's variables an expression has."""
        return np.asarray(abs(self._matrix(expression)).sum(axis=0) > 0)

    def _order(self) -> np.ndarray:
        return np.argsort(np.hstack(self._bounds)[2], kind="stable")

    def _matrix(self, expression: Linear, symbols: Symbols = _VARIABLES) -> sparse.csr_array:
        matrix = expression.matrix(symbols, self._counts[symbols.kind])
        return matrix[:, self._order()] if symbols.kind == "variables" else matrix

    def _stacked(self, kind: str) -> _Rows:
        families = [each for each in self._rows[kind] if len(each.lower)]
        arrays = (np.concatenate([[], *(each[at] for each in families)]) for at in range(1, 5))
        return _Rows(Linear.stack([each.expression for each in families]), *arrays)

    def _readout(self, values: Linear) -> Readout:
        symbols = next(iter(values.terms), _VARIABLES)
        offset = values.constant if values.constant.any() else None
        source: Any = symbols.kind
        return Readout(list(values.names), source, self._matrix(values, symbols), offset)


class Redispatch(Builder):
    """A dispatch once the errors are known, as a user's component sees it.

    It adds to the builder that it is made from, but only the rows on what physically happens:
    none that has a reserve or a margin in it.

    Args:
        when: Ends the names of its rows.
        state: The attributes that differ.
        penalty: In real time, the price at which a row may be broken. A scenario, which has none,
            keeps every row and pays for nothing.
        in_time: Whether to keep the rows that look at an earlier interval.
    """

    def __init__(
        self,
        builder: Builder,
        when: str = "",
        state: Mapping[str, Linear] | None = None,
        penalty: float | None = None,
        in_time: bool = False,
    ) -> None:
        vars(self).update(vars(builder), **(state or {}))
        self._when, self._penalty, self._in_time = when, penalty, in_time
        for name in ("up", "down", "zone_up", "zone_down", "margins"):
            setattr(self, name, self.symbols(_AWARDS.kind, getattr(self, name).names))

    def require(self, name: str, constraint: Constraint, **options: Any) -> Linear:
        """Add the rows, if they are physical."""
        rows, sense = constraint.expression, constraint.sense
        if _has_awards(rows) or (any(lag for _, lag in rows.terms) and not self._in_time):
            return Linear(rows.names)
        if self._penalty is not None:
            over, under = self.variables(rows.names), self.variables(rows.names)
            super().pay("last resorts", self._penalty * (over + under))
            rows = rows - over + under
        return super().require(name + self._when, Constraint(rows, sense), **options)

    def pay(self, part: str, cost: Linear) -> None:
        """In real time, add a cost of energy."""
        if part == "energy" and _has_awards(cost):
            raise InputError("A cost of reserve is not 'energy'. Pay it as 'reserve'.")
        if part == "energy" and self._penalty is not None:
            super().pay(part, cost)

    def table(self, name: str, values: Linear) -> None:
        """Tables show the schedule alone."""


def _has_awards(expression: Linear) -> bool:
    return any(kind == _AWARDS.kind for kind, _ in expression.terms)


def _checked(name: str, constraint: Any) -> Linear:
    if not isinstance(constraint, Constraint):
        raise InputError(f"'{name}' has no variable or no comparison. Give it both: x <= 100.")
    rows = constraint.expression
    if any(kind not in ("variables", "conditions", "margins") for kind, _ in rows.terms):
        raise InputError(f"'{name}' has the price of a row in it. Show a price in a table.")
    faulty = np.isnan(rows.constant)
    for matrix in rows.terms.values():
        faulty |= np.isnan(matrix @ np.zeros(matrix.shape[1]))
    for entry in rows.names[faulty]:
        where = f" at '{entry}'" if entry else ""
        raise InputError(f"'{name}' has a blank or infinite number{where}. Fill it in.")
    return rows


def _require_only(name: str, expression: Linear, what: str, lags: bool = True) -> None:
    if any(kind != "variables" or (lag and not lags) for kind, lag in expression.terms):
        earlier = "" if lags else ", nor an earlier interval"
        raise InputError(
            f"'{name}': {what} can have no margin and no forecast in it{earlier}. Add a "
            "variable, and a row that bounds it by that."
        )


def _per_margin(name: str, constraint: Constraint) -> np.ndarray:
    """The factors that turn rows into ``... + margin <= bound``."""
    margins, sign = constraint.expression.terms[_MARGINS], 1 if constraint.sense == "<=" else -1
    if (
        constraint.sense == "=="
        or (np.diff(margins.indptr) != 1).any()
        or (sign * margins.data <= 0).any()
    ):
        raise InputError(
            f"'{name}': a row can keep one margin, which must tighten it, as in "
            "reserve >= 0.5 * margin. For several, add a variable above each."
        )
    return np.asarray(1 / margins.data)
