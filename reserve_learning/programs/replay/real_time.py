"""The dispatch of what really happened, with each unit held to a range."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.parts.base_dispatch import limit_prices, turns_down_free
from reserve_learning.programs.parts.demand import nodal_demand
from reserve_learning.programs.parts.operation import Operation
from reserve_learning.programs.parts.transmission import Transmission
from reserve_learning.programs.rows import RobustRows, Rows, membership, selectors, stack_rows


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
        system, by_bus = transmission.system, transmission.network is not None
        units, series = system.generators, system.exposure.columns
        demand, nodal = (nodal_demand(system, by_bus=by_bus, hourly=it) for it in (hourly, True))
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
    transmission: Transmission,
    actuals: Actuals,
    value_of_lost_load: float,
    foresight_hours: float | None = None,
) -> RobustProgram:
    """The cheapest dispatch within the normal limits. It always has a solution.

    Its tables are by node: ``shed``, load that is lost; ``excess``, power that is still missing
    with all of the node's load shed; and ``surplus``, power that nothing can absorb. It also has
    the ``fuel`` cost, and the ``congestion`` price of each branch.

    If the system is joined in time, two more conditions follow those of ``actuals``: whether each
    switched unit is on, and the output that keeps each storage to its plan, which it leaves only
    where no unit can help. With ``foresight_hours``, the length of an interval, the program has
    the horizon instead, and chooses both itself.
    """
    system, links, nodes = transmission.system, transmission.links, transmission.islands.index
    units, sites, loads = system.generators, actuals.sites, actuals.loads
    sizes = {"links": links.flows.shape[1], "renewables": len(sites), "shed": len(loads)}
    operation = Operation(system, sizes | {"excess": len(nodes), "surplus": len(nodes)})
    select, output, base = operation.select, operation.output, operation.base
    fuel, constant = operation.fuel, operation.constant
    given_plan = foresight_hours is None
    given = selectors(
        {"need": len(nodes), "available": len(sites), "sheddable": len(loads)}
        | {"least": len(units), "most": len(units)}
        | {"on": select["on"].shape[0] * given_plan, "plan": len(operation.stores) * given_plan}
    )

    at = membership(nodes.get_indexer(units[transmission.location]), len(nodes))
    shed = membership(loads, len(nodes)) @ select["shed"]
    supply = at @ output + membership(sites, len(nodes)) @ select["renewables"]
    supply += shed + select["excess"] - select["surplus"]
    need, limits = links.leaving @ links.fixed_flows - at @ base, transmission.limits()
    rows = {
        "balance": Rows(
            nodes, supply - links.leaving @ links.flows @ select["links"], need, need, given["need"]
        ),
        "available": Rows(nodes[sites], select["renewables"], upper=0.0, shift=given["available"]),
        "sheddable": Rows(nodes[loads], select["shed"], upper=0.0, shift=given["sheddable"]),
        "least": Rows(units.index, output, lower=-base, shift=given["least"]),
        "most": Rows(units.index, output, upper=-base, shift=given["most"]),
        **transmission.rows(select["links"], limits),
    }

    width, none = output.shape[1], 0 * output
    joined = operation.rows(none, none) if operation.horizon else {}
    leaving_plan = np.zeros(width)
    if not given_plan:
        rows |= joined
        fuel = fuel + operation.commitment_cost
    elif operation.horizon:
        stores, dearest = operation.stores, max(operation.steps["slope"].max(), 0.0)
        change = select["discharge"] - select["charge"]
        rows |= {name: joined[name] for name in joined.keys() & {"pieces"}} | {
            "on": Rows(units.index[operation.switched], select["on"], 0.0, 0.0, given["on"]),
            "plan": Rows(units.index[stores], output[stores] - change, 0.0, 0.0, given["plan"]),
        }
        leaving_plan = min(2 * dearest + 1, (dearest + value_of_lost_load) / 2) * abs(change).sum(0)
    # Dearer than shedding, or dumping power behind a full line would pass for serving the load.
    last_resorts = (shed + 2 * (select["excess"] + select["surplus"])).sum(axis=0)
    no_margin = {"none": RobustRows(sparse.csr_array((0, width)), np.zeros(0))}
    branches = transmission.branches
    congestion = membership(limits.lines, len(branches)) @ limit_prices(rows, limits)
    program = RobustProgram(
        fuel + leaving_plan + value_of_lost_load * last_resorts,
        np.zeros((1, 1)),
        **stack_rows(rows, no_margin, np.zeros(given["need"].shape[1])),
        bounds=operation.bounds(),
        constant=constant,
        tables={
            "fuel": Readout(["fuel"], "variables", fuel[None], [constant]),
            "shed": Readout(list(nodes), "variables", shed),
            "excess": Readout(list(nodes), "variables", select["excess"]),
            "surplus": Readout(list(nodes), "variables", select["surplus"]),
            "congestion": Readout(list(branches), "row_prices", congestion),
            "dispatch": Readout(list(units.index), "variables", output, base),
            **operation.tables(),
        },
    )
    if operation.horizon and foresight_hours is not None:
        program.horizon = operation.horizon.length
        program.coupling = operation.coupling(none, none, foresight_hours)
    return program
