"""The dispatch of what really happened, with each unit held to a range."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from reserve_learning.dispatch.builder import Builder, Redispatch
from reserve_learning.dispatch.components import in_time
from reserve_learning.dispatch.components.balance import balance, exports, flows, nodal_demand
from reserve_learning.dispatch.components.limits import flow_limits
from reserve_learning.dispatch.components.reserves import turns_down_free
from reserve_learning.dispatch.components.units import generation, unit_limits
from reserve_learning.dispatch.linear import Linear
from reserve_learning.dispatch.transmission import Transmission
from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.grid.ties import capacity_names
from reserve_learning.layer.program import RobustProgram

_TABLES = (
    "fuel",
    "shed",
    "excess",
    "surplus",
    "congestion",
    "dispatch",
    "commitment",
    "stored_mwh",
)


@dataclass(frozen=True, eq=False)
class Actuals:
    """Turns the series and the awards into the conditions of ``real_time_program``.

    Attributes:
        load, available: (nodes,) the MW that do not follow the series.
        load_exposure, supply_exposure: (nodes, d) those that do.
        least: (d,) the lowest that a series can go: in the fixed hour, to a generation of zero.
        p_min, p_max: (units,) their limits.
        free_down: (units,) how far each may be turned down with no award.
        cut_back: (units,) the node of each dispatchable load, and -1 for any other unit.
    """

    load: np.ndarray
    available: np.ndarray
    load_exposure: np.ndarray
    supply_exposure: np.ndarray
    least: np.ndarray
    p_min: np.ndarray
    p_max: np.ndarray
    free_down: np.ndarray
    cut_back: np.ndarray

    @classmethod
    def of(cls, transmission: Transmission, hourly: bool) -> Self:
        """For a program that takes the forecasts as its conditions, or one that does not."""
        system = transmission.system
        units, series = system.generators, system.exposure.columns
        demand, nodal = (nodal_demand(transmission, it) for it in (hourly, True))
        least = np.full(len(series), -np.inf)
        if not hourly and system.renewables_mw is not None:
            least = -system.renewables_mw.reindex(series, fill_value=np.inf).to_numpy()
        reach = units["reserve_max_mw"].fillna(np.inf).to_numpy()
        loads = units.reindex(columns=["dispatchable_load"])["dispatchable_load"].eq(True)
        return cls(
            demand.load,
            demand.available,
            nodal.load_shift,
            nodal.available_shift,
            least,
            units["p_min_mw"].to_numpy(),
            units["p_max_mw"].to_numpy(),
            np.where(turns_down_free(system), reach, 0.0),
            np.where(loads, demand.nodes.get_indexer(units[transmission.location]), -1),
        )

    @property
    def sites(self) -> np.ndarray:
        """The nodes that can have free capacity."""
        return np.flatnonzero(self.supply_exposure.any(axis=1))

    @property
    def loads(self) -> np.ndarray:
        """The nodes that can have load to shed."""
        return np.flatnonzero((self.load > 0) | self.load_exposure.any(axis=1))

    def conditions(
        self, series: np.ndarray, least: np.ndarray, most: np.ndarray, on: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """From (n, d) actuals, or errors in the fixed hour, and each unit's (n, units) range.

        A unit must make its minimum as far as it is ``on``.
        """
        series = np.maximum(series, self.least)
        load = self.load + series @ self.load_exposure.T
        available = self.available + series @ self.supply_exposure.T
        least, most = np.maximum(least, self.p_min * on), np.minimum(most, self.p_max)
        sheddable, own = load.clip(min=0), np.flatnonzero(self.cut_back >= 0)
        most[:, own] = np.minimum(most[:, own], sheddable[:, self.cut_back[own]])
        least = np.minimum(least, most)
        np.subtract.at(sheddable.T, self.cut_back[own], most[:, own].clip(min=0).T)
        # A condition must be finite, and no unit can be asked for more than all else together.
        parts = np.hstack([load, available, least, most])
        far = 1 + np.abs(np.where(np.isfinite(parts), parts, 0.0)).sum(axis=1, keepdims=True)
        return np.hstack(
            [
                load - available.clip(max=0),
                available[:, self.sites].clip(min=0),
                sheddable[:, self.loads].clip(min=0),
                np.maximum(least, -far),
                np.minimum(most, far),
            ]
        )


def real_time_program(
    program: UnitProgram,
    actuals: Actuals,
    value_of_lost_load: float,
    foresight_hours: float | None = None,
) -> RobustProgram:
    """The cheapest dispatch within the normal limits. It always has a solution.

    Its tables are by node: ``shed``, load that is lost; ``excess``, power that is still missing
    with all of the node's load shed; and ``surplus``, power that nothing can absorb. It also has
    the ``fuel`` cost, and the ``congestion`` price of each branch.

    The physical rows of a user's components hold too, and are broken only where nothing else helps.

    If the system is joined in time, two more conditions follow those of ``actuals``: whether each
    switched unit is on, and the output that keeps each storage to its plan, which it leaves only
    where no unit can help. With ``foresight_hours``, the length of an interval, the program has
    the horizon instead, and chooses both itself. If energy flows on ties, their capacities are the
    last conditions, even where they are fixed, so that a tie can trip.
    """
    dispatch = Builder(program.transmission, foresight_hours or program.hours)
    generation(dispatch)
    flows(dispatch)
    _serve_actuals(dispatch, actuals, value_of_lost_load)
    foresees = foresight_hours is not None and dispatch.horizon is not None
    follows = dispatch.horizon is not None and not foresees
    planned = dispatch.units.index[dispatch.units["switched"]], dispatch.storage.index
    plan = [dispatch.symbols("conditions", names) for names in planned if follows]
    if dispatch.transmission.tied:
        names = capacity_names(dispatch.transmission.branches)
        dispatch.capacities = dispatch.symbols("conditions", names)
    flow_limits(dispatch)
    exports(dispatch)
    dispatch.up = dispatch.down = Linear(dispatch.units.index)
    dispatch.zone_up = dispatch.zone_down = Linear(dispatch.zones)
    dispatch.margins = Linear(program.labels.index)
    if foresees:
        for component in (unit_limits, in_time.commitment, in_time.ramps, in_time.storage):
            component(dispatch)
    elif follows:
        _follow_plan(dispatch, value_of_lost_load, *plan)
    for own in program.components:
        own(Redispatch(dispatch, penalty=4 * value_of_lost_load, in_time=foresees))

    fuel = dispatch.costs["energy"] + dispatch.costs.get("commitment", 0.0)
    dispatch.table("fuel", Linear(["fuel"], fuel.terms, fuel.constant))
    on_lines = dispatch.transmission.by_line
    dispatch.table("congestion", dispatch.tables["line_price" if on_lines else "transfer_price"])
    arguments = dispatch.arguments()
    tables = {name: each for name, each in arguments.pop("tables").items() if name in _TABLES}
    real_time = RobustProgram(**arguments, directions=np.zeros((1, 1)), tables=tables)
    if foresees:
        real_time.horizon, real_time.coupling = dispatch.joined()
    return real_time


def _serve_actuals(dispatch: Builder, actuals: Actuals, value_of_lost_load: float) -> None:
    """Balance each node with the conditions of ``actuals``, at the last by shedding or dumping."""
    nodes, units = dispatch.nodes, dispatch.units.index
    sites, loads = nodes[actuals.sites], nodes[actuals.loads]
    dispatch.nodal_load, available, sheddable, least, most = (
        dispatch.symbols("conditions", names) for names in (nodes, sites, loads, units, units)
    )
    dispatch.renewables, shed, excess, surplus = map(
        dispatch.variables, (sites, loads, nodes, nodes)
    )
    balance(dispatch, unserved=shed.spread(nodes) + excess - surplus)
    dispatch.require("the renewables at {}", dispatch.renewables <= available)
    dispatch.require("the load to shed at {}", shed <= sheddable)
    dispatch.require("the least output of {}", dispatch.output >= least)
    dispatch.require("the most output of {}", dispatch.output <= most)
    # Dearer than shedding, or dumping power behind a full line would pass for serving the load.
    dispatch.pay("last resorts", value_of_lost_load * (shed.spread(nodes) + 2 * (excess + surplus)))
    for name, values in {"shed": shed.spread(nodes), "excess": excess, "surplus": surplus}.items():
        dispatch.table(name, values)


def _follow_plan(dispatch: Builder, value_of_lost_load: float, on: Linear, plan: Linear) -> None:
    """Keep the commitment, and keep storage to its plan while any unit can help."""
    in_time.steps_while_on(dispatch)
    charge, discharge = in_time.storage_variables(dispatch)
    dispatch.require("the commitment of {}", dispatch.on[on.names] == on)
    dispatch.require("the plan of {}", dispatch.output[plan.names] == plan + discharge - charge)
    dearest = max(dispatch.steps["slope"].max(), 0.0)
    price = min(2 * dearest + 1, (dearest + value_of_lost_load) / 2)
    dispatch.pay("last resorts", price * (charge + discharge))
