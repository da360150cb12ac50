"""A dispatch on a DC network, whose reserves can be delivered, if need be after an outage."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.layer.readout import Readout
from reserve_learning.names import listed
from reserve_learning.programs.horizon.options import (
    TIME_LIMIT,
    JoinedSystem,
    with_horizon,
)
from reserve_learning.programs.parts.demand import nodal_demand
from reserve_learning.programs.parts.directions import up_and_down
from reserve_learning.programs.parts.feasibility import require_balance
from reserve_learning.programs.parts.fleet import Fleet
from reserve_learning.programs.parts.line_limits import line_directions, line_limits
from reserve_learning.programs.parts.transmission import Transmission
from reserve_learning.programs.rows import RobustRows, membership, select_prices, stack_rows
from reserve_learning.programs.unit_program import UnitProgram


def network_program(
    system: System,
    *,
    outages: bool | Iterable[str] = False,
    emergency_factor: float | None = None,
    hourly: bool = False,
    shortage_cost: float | None = None,
    horizon: int | None = None,
    commitment: str | None = None,
    step: str | pd.Timedelta | None = None,
    mip_gap: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> UnitProgram:
    """Build the security-constrained DC dispatch of a system that has a network.

    A zone's units balance its error in fixed shares, and each holds its share of the zone's up
    and down margins. So every flow is linear in the errors, and keeps a margin of its own. The
    directions are +A_z for every zone, -A_z for every zone, and then those of the lines.

    Args:
        system: The system. Shares follow its generators' ``participation`` where they have that
            column, and else the most reserve that each unit could hold.
        outages: True to withstand the loss of any one line, or the names of the lines to lose.
            Outages that would split the grid are skipped, and listed in the program's ``notes``.
        emergency_factor: The rating after an outage, as a multiple of the normal one. By default
            each line's ``emergency_rating_mw`` applies, or else its normal rating.
        hourly: Whether the series' forecasts, in MW, are the program's conditions. They then set
            the load where exposure is positive, and free capacity where it is negative.
        shortage_cost: The price of a MW of margin that is not met, in $/MWh.
        horizon, commitment, step, mip_gap, time_limit: As for ``zonal_program``.

    Raises:
        InfeasibleError: If the units cannot meet the fixed hour's load. That the lines cannot
            carry it shows at the first solve.
    """
    network = system.network
    if network is None:
        raise InputError(
            "The network program needs buses and lines, and this system has only zones. Read a "
            "MATPOWER or pandapower case, or use the zonal program (dispatch=coupled)."
        )
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    zones, buses, lines = system.zones.index, network.buses.index, network.lines.index
    all_zones = np.arange(len(zones))
    shares, notes = _participation(system)
    demand = nodal_demand(system, by_bus=True, hourly=hourly)
    transmission = Transmission(system, network)
    by_angle, shifted, leaving, _ = transmission.links
    fleet = Fleet(system, demand, "bus", shares, shares, links=by_angle.shape[1])
    if not hourly:
        require_balance(*fleet.export_range(), transmission.islands)
    fleet.require_bounded(transmission.markets())

    flows = by_angle @ fleet.select["links"]
    rows = fleet.rows(leaving @ flows, leaving @ shifted)

    errors = network.bus_exposure(system.exposure).to_numpy()
    at = membership(buses.get_indexer(system.generators["bus"]), len(buses))
    flow_exposure = network.flows(at @ (shares @ system.exposure.to_numpy()) - errors)
    limits = line_limits(network, outages, emergency_factor)
    limit_directions, line_labels, direction_of_limit = line_directions(
        limits, flow_exposure, lines, np.abs(errors).sum(axis=0)
    )
    loading = sparse.vstack([limits.weights, -limits.weights], format="csr")
    room = np.tile(limits.ratings, 2) - loading @ shifted
    robust = {
        "up": RobustRows(-fleet.select["up"], all_zones),
        "down": RobustRows(-fleet.select["down"], len(zones) + all_zones),
        "lines": RobustRows(loading @ flows, 2 * len(zones) + direction_of_limit, room, lazy=True),
    }

    export, nodal_price = transmission.zone_totals() @ leaving, select_prices(rows, "balance")
    energy_price = transmission.zone_means() @ nodal_price
    count = len(limits.names)
    limit_price = membership(np.tile(np.arange(count), 2), count) @ select_prices(robust, "lines")
    line_price = membership(limits.lines, len(lines)) @ limit_price
    directions, labels = up_and_down(system.exposure, all_zones)
    if system.zones["transfer_limit_mw"].notna().any():
        notes.append("The lines' ratings take the place of the zones' transfer limits.")
    return UnitProgram(
        transmission,
        fleet,
        **stack_rows(rows, robust, demand.conditions),
        directions=np.vstack([directions, limit_directions]),
        labels=pd.concat([labels, line_labels]),
        series=list(system.exposure.columns),
        shortage_cost=shortage_cost,
        notes=(*notes, *limits.notes),
        tables={
            **fleet.tables(),
            "zone_reserves": Readout(list(zones), "variables", fleet.select["up"]),
            "zone_down_reserves": Readout(list(zones), "variables", fleet.select["down"]),
            "net_export": Readout(list(zones), "variables", export @ flows, export @ shifted),
            "energy_price": Readout(list(zones), "row_prices", energy_price),
            "reserve_price": Readout(list(zones), "robust_prices", select_prices(robust, "up")),
            "down_reserve_price": Readout(
                list(zones), "robust_prices", select_prices(robust, "down")
            ),
            "nodal_price": Readout(list(buses), "row_prices", nodal_price),
            "flows": Readout(list(lines), "variables", flows, shifted),
            "line_price": Readout(list(lines), "robust_prices", line_price),
            "limit_price": Readout(limits.names, "robust_prices", limit_price),
        },
    )


def _participation(system: System) -> tuple[sparse.csr_array, list[str]]:
    """Return each unit's share (units, zones) in balancing each zone's error, and notes."""
    units, zones = system.generators, system.zones.index
    if "participation" in units.columns:
        weights = units["participation"].to_numpy()
    else:
        weights = np.fmin(units["p_max_mw"] - units["p_min_mw"], units["reserve_max_mw"]).to_numpy()
        weights = np.where(np.isinf(weights), max(system.zones["load_mw"].sum(), 1.0), weights)
        if system.storage is not None:
            weights = np.where(units.index.isin(system.storage.index), 0.0, weights)
    islands = system.zone_islands()
    home = units["zone"].to_numpy()[:, None] == zones.to_numpy()
    in_reach = islands[units["zone"]].to_numpy()[:, None] == islands.to_numpy()
    unbalanced = (weights @ in_reach == 0) & system.exposure.any(axis=1).to_numpy()
    if unbalanced.any():
        raise InputError(
            f"No unit can balance an error in zone {listed(zones[unbalanced])}. Give one a range "
            "between p_min_mw and p_max_mw, and a participation and a reserve_max_mw above zero."
        )
    borrowing = (weights @ home == 0) & (weights @ in_reach > 0)
    shares = weights[:, None] * np.where(borrowing, in_reach, home)
    notes = []
    if borrowing.any():
        notes.append(
            f"No unit in zone {listed(zones[borrowing])} can respond, so the units of the whole "
            f"{'island' if islands.any() else 'system'} hold its reserve."
        )
    if units["down_reserve_cost"][weights > 0].isna().any():
        notes.append(
            "Units with no down_reserve_cost hold their share of down reserve unpaid, so training "
            "has little reason to keep down_mw small. Give a price if it matters."
        )
    if isinstance(system, JoinedSystem) and units["switched"][weights > 0].any():
        notes.append(
            "Shares are fixed, so a unit that has one must be on while its zone holds a margin. "
            "Give units that should be free to stop a participation of 0, or use "
            "dispatch=deliverable."
        )
    totals = shares.sum(axis=0)
    return sparse.csr_array(shares / np.where(totals > 0, totals, 1.0)), notes
