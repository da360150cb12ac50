"""A plain requirement, bought on the grid with no proof that it can be delivered."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.grid.system import System
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.horizon.options import TIME_LIMIT, with_horizon
from reserve_learning.programs.parts.base_dispatch import BaseDispatch, without_down_offers
from reserve_learning.programs.parts.demand import nodal_demand
from reserve_learning.programs.parts.directions import up_and_down
from reserve_learning.programs.parts.transmission import Transmission
from reserve_learning.programs.rows import RobustRows, select_prices
from reserve_learning.programs.unit_program import UnitProgram


def requirement_program(
    system: System,
    by: str = "zone",
    *,
    down_reserve: bool = True,
    transfers: bool = True,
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
    """Build the dispatch that most markets run: energy keeps the limits, and reserve need not.

    The directions are up for every zone, then down for each in which a unit offers down reserve.

    Args:
        system: The system. Its rated lines are kept, or else its zones' transfer limits.
        by: ``"zone"``, or ``"system"`` for one requirement that any unit may hold.
        down_reserve: False ignores the down offers, so that units are turned down for free.
        transfers, hourly, shortage_cost: As for ``zonal_program``.
        outages, emergency_factor: As for ``network_program``.
        horizon, commitment, step, mip_gap, time_limit: As for ``zonal_program``.
    """
    if by not in ("zone", "system"):
        raise InputError(unknown_name("dispatch.by", by, ("zone", "system")))
    system = system if down_reserve else without_down_offers(system)
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    transmission = Transmission.of(system, transfers)
    demand = nodal_demand(system, by_bus=transmission.network is not None, hourly=hourly)
    base = BaseDispatch(transmission, demand, outages, emergency_factor)

    zones = list(system.zones.index)
    exposure = system.exposure if by == "zone" else system.exposure.sum().to_frame("system").T
    covers = sparse.csr_array(np.eye(len(zones)) if by == "zone" else np.ones((1, len(zones))))
    up, down = covers @ base.up, covers @ base.down
    offering = np.flatnonzero(down.sum(axis=1))
    robust = {
        "up": RobustRows(-up, np.arange(len(exposure))),
        "down": RobustRows(-down[offering], len(exposure) + np.arange(len(offering))),
    }
    prices = {
        "reserve_price": covers.T @ select_prices(robust, "up"),
        "down_reserve_price": covers[offering].T @ select_prices(robust, "down"),
    }
    tables = {name: Readout(zones, "robust_prices", each) for name, each in prices.items()}
    directions, labels = up_and_down(exposure, offering)
    return UnitProgram(
        **base.arguments(robust, tables),
        directions=directions,
        labels=labels,
        shortage_cost=shortage_cost,
    )
