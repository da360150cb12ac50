"""A dispatch whose awards are proven deliverable in a bad hour: deployment scenarios."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.layer.program import Ceilings
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.horizon.options import TIME_LIMIT, with_horizon
from reserve_learning.programs.parts.base_dispatch import (
    BaseDispatch,
    turns_down_free,
    without_down_offers,
)
from reserve_learning.programs.parts.demand import Demand, nodal_demand
from reserve_learning.programs.parts.directions import up_and_down
from reserve_learning.programs.parts.transmission import Transmission
from reserve_learning.programs.requirement import requirement_program
from reserve_learning.programs.rows import RobustRows, Rows, membership, select_prices
from reserve_learning.programs.unit_program import UnitProgram, has_fleet


def deliverable_program(
    system: System,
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
    """Build the dispatch that chooses each unit's award, and proves that it can be delivered.

    Each series has an up margin: the MW by which a load may rise or generation fall. Together
    they are one bad hour, which a second dispatch must serve with each unit within its awards
    and every limit kept. If any unit offers down reserve, each load has a down margin too, and a
    third dispatch serves that hour. Renewables may be curtailed in all of them.

    A generation margin cannot pass its forecast: the layer cuts it there.

    Args:
        system: The system. Its rated lines are kept, or else its zones' transfer limits.
        down_reserve: False ignores the down offers, so that units are turned down for free.
        transfers, hourly, shortage_cost: As for ``zonal_program``.
        outages, emergency_factor: As for ``network_program``; they bind the base dispatch.
        horizon, commitment, step, mip_gap, time_limit: As for ``zonal_program``.

    Raises:
        InfeasibleError: If the units cannot meet the fixed hour's load.
    """
    if not has_fleet(system):
        raise InputError(
            "The deliverable program needs units and their offers, and system=megawatts has none. "
            "Describe them (system=file), or use dispatch=coupled."
        )
    system = system if down_reserve else without_down_offers(system)
    plain = partial(
        requirement_program,
        system,
        transfers=transfers,
        outages=outages,
        emergency_factor=emergency_factor,
        hourly=hourly,
        shortage_cost=shortage_cost,
        horizon=horizon,
        commitment=commitment,
        step=step,
        mip_gap=mip_gap,
        time_limit=time_limit,
    )
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    transmission = Transmission.of(system, transfers)
    demand = nodal_demand(system, by_bus=transmission.network is not None, hourly=hourly)
    series = _Series(transmission, demand)
    priced = system.generators["down_reserve_cost"].notna().any()
    loads = np.flatnonzero((series.size > 0) & priced)
    scenarios = {"up": np.arange(len(series.size)), **({"down": loads} if len(loads) else {})}

    links = transmission.links.flows.shape[1]
    sizes = {"unused": len(system.generators), "renewables": len(demand.sites), "links": links}
    more = {
        f"{way} {block}": size
        for way, own in scenarios.items()
        for block, size in {"errors": len(own), **sizes}.items()
    }
    base = BaseDispatch(
        transmission, demand, outages, emergency_factor, turns_down_free(system), more
    )
    select, robust = base.fleet.select, {}
    for way, own in scenarios.items():
        errors = select[f"{way} errors"]
        first = 0 if way == "up" else len(series.size)
        robust[way] = RobustRows(-errors, first + np.arange(len(own)))
        _add_scenario(base, series, way, membership(own, len(series.size)) @ errors)

    tables: dict[str, Readout] = {}
    up = select_prices(base.rows, "up balance")
    down = -select_prices(base.rows, "down balance") if len(loads) else 0 * up
    for name, price in (("reserve_price", up), ("down_reserve_price", down)):
        tables |= base.prices(name, f"nodal_{name}", price)
    bounds = base.fleet.objective()["bounds"]
    for way in scenarios:
        bounds[0][select[f"{way} links"].indices] = -np.inf
    directions, labels = up_and_down(series.directions, loads)
    return UnitProgram(
        **base.arguments(robust, tables),
        bounds=bounds,
        plain=plain,
        ceilings=series.ceilings(len(labels)),
        directions=directions,
        labels=labels,
        shortage_cost=shortage_cost,
    )


class _Series:
    """The s series that land somewhere, and what a MW of each one's up margin does.

    Attributes:
        size: (s,) the MW of net load in a unit of the series; negative for generation.
        directions: (s, d).
        lost: (sites, s) the free capacity that goes.
        added: (nodes, s) the load that comes. Generation with no forecast to lose counts here.
    """

    def __init__(self, transmission: Transmission, demand: Demand) -> None:
        system = transmission.system
        nodal = nodal_demand(system, by_bus=transmission.network is not None, hourly=True)
        exposure = nodal.load_shift - nodal.available_shift
        used = np.flatnonzero(exposure.any(axis=0))
        if not len(used):
            raise InputError(
                "exposure: every entry is zero, so no error lands anywhere. Fill it in."
            )
        names, exposure = system.exposure.columns[used], exposure[:, used]
        total, gross = exposure.sum(axis=0), np.abs(exposure).sum(axis=0)
        self.size = np.where(np.abs(total) > 1e-9 * gross, total, gross / 2)
        own = np.eye(system.exposure.shape[1])[used]
        self.directions = pd.DataFrame(self.size[:, None] * own, names)

        self._hourly = demand.conditions is not None
        self._forecast = pd.Series(system.renewables_mw, dtype=float).reindex(names).to_numpy()
        self._curtailed = (self.size < 0) & (self._hourly | ~np.isnan(self._forecast))
        self.lost = -nodal.available_shift[demand.sites][:, used] * self._curtailed / self.size
        self.added = exposure / self.size
        self.added[demand.sites] -= self.lost

    def ceilings(self, margins: int) -> Ceilings:
        """Generation can lose no more than its forecast."""
        rows, fixed = np.flatnonzero(self._curtailed), np.full(margins, np.inf)
        shift = np.zeros((margins, self.directions.shape[1] * self._hourly))
        if self._hourly:
            fixed[rows], shift[rows] = 0.0, -self.directions.to_numpy()[rows]
        else:
            fixed[rows] = (-self.size * self._forecast)[rows]
        return Ceilings(fixed, shift)


def _add_scenario(base: BaseDispatch, series: _Series, way: str, errors: sparse.csr_array) -> None:
    """Serve the hour in which the series are off by ``errors @ x``, as a change from the base.

    Each unit starts from the far end of its awards, and comes back by what is unused.
    """
    fleet, demand, links = base.fleet, base.demand, base.transmission.links
    unused, renewables, moved = (
        fleet.select[f"{way} {block}"] for block in ("unused", "renewables", "links")
    )
    when = f" with {way} reserve deployed"
    deployed = fleet.up - unused if way == "up" else unused - fleet.down
    errors = errors if way == "up" else -errors
    sites = membership(demand.sites, len(demand.nodes))
    base.rows[f"{way} balance"] = Rows(
        [f"the power balance at {node}{when}" for node in demand.nodes],
        fleet.at @ deployed
        + sites @ (renewables - fleet.select["renewables"])
        - links.leaving @ links.flows @ moved
        - sparse.csr_array(series.added) @ errors,
        0.0,
        0.0,
    )
    base.rows[f"{way} awards"] = Rows(
        [f"the awards of {name}{when}" for name in base.transmission.system.generators.index],
        unused - fleet.up - fleet.down,
        upper=0.0,
    )
    standby = fleet.select["renewables"] - fleet.renewables
    base.rows[f"{way} available"] = Rows(
        [f"the renewables at {node}{when}" for node in demand.nodes[demand.sites]],
        renewables - standby + sparse.csr_array(series.lost) @ errors,
        upper=demand.available[demand.sites],
        shift=demand.available_shift[demand.sites],
    )
    base.limit_flows(moved, when)
