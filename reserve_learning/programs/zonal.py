"""The paper's dispatch: a copper plate for each island, reserves by zone, and transfer limits."""

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.grid.system import System
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.horizon.options import TIME_LIMIT, with_horizon
from reserve_learning.programs.parts.demand import nodal_demand
from reserve_learning.programs.parts.directions import up_and_down
from reserve_learning.programs.parts.feasibility import require_transfers
from reserve_learning.programs.parts.fleet import Fleet
from reserve_learning.programs.parts.transmission import Transmission
from reserve_learning.programs.rows import (
    RobustRows,
    Rows,
    membership,
    select_prices,
    stack_rows,
)
from reserve_learning.programs.unit_program import UnitProgram


def zonal_program(
    system: System,
    transfers: bool = True,
    *,
    hourly: bool = False,
    shortage_cost: float | None = None,
    horizon: int | None = None,
    commitment: str | None = None,
    step: str | pd.Timedelta | None = None,
    mip_gap: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> UnitProgram:
    """Build the zonal economic dispatch of a system.

    Each zone's units hold its up margin, and its down margin too where any of them offers down
    reserve. A transfer limit bounds imports plus the up margin, and exports plus the down margin.
    The directions are +A_z for every zone, then -A_z for each zone that has an enforced limit or
    down reserve.

    Args:
        system: The system. Its lines, if it has any, only say which zones share an island.
        transfers: Whether to enforce the zones' ``transfer_limit_mw``.
        hourly: Whether the series' forecasts, in MW, are the program's conditions. They then set
            the load where exposure is positive, and free capacity where it is negative.
        shortage_cost: The price of a MW of margin that is not met, in $/MWh.
        horizon: The number of intervals in a block, which the system's ramps, storage and
            commitment then join. A layer takes ``(..., horizon, m)`` margins.
        commitment: ``"relaxed"``, the default, or ``"integer"``. With no horizon, it sets one of 1.
        step: The length of an interval. By default that of the data, or with none an hour.
        mip_gap, time_limit: An integer block is solved to this share of its cost, or for this
            many seconds. The gap is by default 0.01, or 0.0001 up to 250 on-off decisions.

    Raises:
        InfeasibleError: If the fixed hour's load cannot be served.
    """
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    units, zones = system.generators, system.zones.index
    count = len(zones)
    home = zones.get_indexer(units["zone"])
    offering = np.flatnonzero(units["down_reserve_cost"].notna())
    transmission = Transmission(system, None, transfers)
    limits = transmission.transfer_limits
    limited, reserving = np.flatnonzero(~np.isnan(limits)), np.unique(home[offering])
    hedged_down = np.union1d(limited, reserving)
    down_direction = count + np.searchsorted(hedged_down, np.arange(count))

    demand = nodal_demand(system, by_bus=False, hourly=hourly)
    own = sparse.eye_array(len(units), format="csr")
    fleet = Fleet(system, demand, "zone", own, own[:, offering], links=count)
    islands = transmission.islands
    if not hourly:
        require_transfers(*fleet.export_range(), limits, islands)
    fleet.require_bounded(transmission.markets())

    export = fleet.select["links"]
    up = membership(home, count) @ fleet.select["up"]
    down = membership(home[offering], count) @ fleet.select["down"]
    rows = fleet.rows(export, np.zeros(count))
    total = transmission.links.totals @ export
    rows["exports"] = Rows(["the balance of the zones' exports"] * total.shape[0], total, 0.0, 0.0)
    robust = {
        "up": RobustRows(-up, np.arange(count)),
        "down": RobustRows(-down[reserving], down_direction[reserving]),
        "import": RobustRows(-export[limited], limited, limits[limited]),
        "export": RobustRows(export[limited], down_direction[limited], limits[limited]),
    }

    down_price = membership(reserving, count) @ select_prices(robust, "down")
    transfer_price = membership(limited, count) @ (
        select_prices(robust, "import") + select_prices(robust, "export")
    )
    directions, labels = up_and_down(system.exposure, hedged_down)
    return UnitProgram(
        transmission,
        fleet,
        **stack_rows(rows, robust, demand.conditions),
        directions=directions,
        labels=labels,
        series=list(system.exposure.columns),
        shortage_cost=shortage_cost,
        notes=_unenforced_lines(system),
        tables={
            **fleet.tables(),
            "zone_reserves": Readout(list(zones), "variables", up),
            "zone_down_reserves": Readout(list(zones), "variables", down),
            "net_export": Readout(list(zones), "variables", export),
            "energy_price": Readout(list(zones), "row_prices", select_prices(rows, "balance")),
            "reserve_price": Readout(list(zones), "robust_prices", select_prices(robust, "up")),
            "down_reserve_price": Readout(list(zones), "robust_prices", down_price),
            "transfer_price": Readout(list(zones), "robust_prices", transfer_price),
        },
    )


def _unenforced_lines(system: System) -> list[str]:
    if system.network is None or not (system.network.lines["rating_mw"] > 0).any():
        return []
    return [
        "The zonal program enforces no line's rating, and nor does its replay. For that, use "
        "dispatch=network or dispatch=deliverable."
    ]
