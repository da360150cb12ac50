"""The four programs, each a choice of components: who holds reserve, and what it must cover."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.dispatch.builder import Component
from reserve_learning.dispatch.components import balance, in_time, limits, reserves, units
from reserve_learning.dispatch.components.deployment import deployment
from reserve_learning.dispatch.horizon import TIME_LIMIT, JoinedSystem, with_horizon
from reserve_learning.dispatch.transmission import Transmission
from reserve_learning.dispatch.unit_program import Recipe, UnitProgram
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.grid.system import System
from reserve_learning.instantiate import build

Components = Component | Iterable[Component | Mapping[str, Any]] | None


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
    components: Components = (),
) -> UnitProgram:
    """Build the zonal economic dispatch of a system.

    Each zone's units hold its up margin, and its down margin too where any of them offers down
    reserve. A transfer limit bounds imports plus the up margin, and exports plus the down margin.
    The directions are +A_z for every zone, then -A_z for each zone that has an enforced limit or
    down reserve. If the system has a fleet and ties, energy keeps those in place of the limits.

    Args:
        system: The system. Its lines, if it has any, only say which zones share an island.
        transfers: Whether to enforce the ties, or else the zones' ``transfer_limit_mw``.
        hourly: Whether the series' forecasts, in MW, are the program's conditions. They then set
            the load where exposure is positive, and free capacity where it is negative.
        shortage_cost: The price of a MW of margin that is not met, in $/MWh.
        horizon: The number of intervals in a block, which the system's ramps, storage and
            commitment then join. A layer takes ``(..., horizon, m)`` margins.
        commitment: ``"relaxed"``, the default, or ``"integer"``. With no horizon, it sets one of 1.
        step: The length of an interval. By default that of the data, or with none an hour.
        mip_gap, time_limit: An integer block is solved to this share of its cost, or for this
            many seconds. The gap is by default 0.01, or 0.0001 up to 250 on-off decisions.
        components: Functions of your own, each of which is given the ``Builder`` and adds rows,
            variables or costs to it. Those on outputs and flows bind the replay too.

    Raises:
        InfeasibleError: If the fixed hour's load cannot be served.
    """
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    transmission = Transmission(system, None, transfers)
    parts: tuple[Component, ...] = (
        *_energy(transmission, hourly, reserves.unit_awards),
        balance.exports,
        partial(reserves.requirement, also_down=~np.isnan(transmission.transfer_limits)),
        limits.flow_limits if transmission.tied else limits.transfer_margins,
        limits.unenforced_lines,
    )
    return UnitProgram(Recipe(transmission, parts, _own(components), shortage_cost))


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
    components: Components = (),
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
        horizon, commitment, step, mip_gap, time_limit, components: As for ``zonal_program``.

    Raises:
        InfeasibleError: If the units cannot meet the fixed hour's load. That the lines cannot
            carry it shows at the first solve.
    """
    if system.network is None:
        raise InputError(
            "The network program needs buses and lines, and this system has only zones. Read a "
            "MATPOWER or pandapower case, or use the zonal program (dispatch=coupled)."
        )
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    shares, notes = reserves.participation(system)
    transmission = Transmission(system, system.network)
    parts: tuple[Component, ...] = (
        *_energy(transmission, hourly, partial(reserves.shared_awards, shares=shares)),
        reserves.requirement,
        partial(limits.line_margins, shares=shares, **_security(outages, emergency_factor)),
    )
    return UnitProgram(Recipe(transmission, parts, _own(components), shortage_cost, tuple(notes)))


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
    components: Components = (),
) -> UnitProgram:
    """Build the dispatch that most markets run: energy keeps the limits, and reserve need not.

    The directions are up for every zone, then down for each in which a unit offers down reserve.

    Args:
        system: The system. Its rated lines are kept, or else its ties, or else transfer limits.
        by: ``"zone"``, or ``"system"`` for one requirement that any unit may hold.
        down_reserve: False ignores the down offers, so that units are turned down for free.
        transfers, hourly, shortage_cost: As for ``zonal_program``.
        outages, emergency_factor: As for ``network_program``.
        horizon, commitment, step, mip_gap, time_limit, components: As for ``zonal_program``.
    """
    if by not in ("zone", "system"):
        raise InputError(unknown_name("dispatch.by", by, ("zone", "system")))
    system = system if down_reserve else reserves.without_down_offers(system)
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    transmission = Transmission.of(system, transfers)
    parts: tuple[Component, ...] = (
        *_energy(transmission, hourly, reserves.unit_awards),
        partial(limits.flow_limits, **_security(outages, emergency_factor)),
        balance.exports,
        partial(reserves.requirement, by=by),
    )
    return UnitProgram(Recipe(transmission, parts, _own(components), shortage_cost))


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
    components: Components = (),
) -> UnitProgram:
    """Build the dispatch that chooses each unit's award, and proves that it can be delivered.

    Each series has an up margin: the MW by which a load may rise or generation fall. Together
    they are one bad hour, which a second dispatch must serve with each unit within its awards
    and every limit kept. If any unit offers down reserve, each load has a down margin too, and a
    third dispatch serves that hour. Renewables may be curtailed in all of them.

    A generation margin cannot pass its forecast: the layer cuts it there.

    Args:
        system: The system. Its rated lines are kept, or else its ties, or else transfer limits.
        down_reserve: False ignores the down offers, so that units are turned down for free.
        transfers, hourly, shortage_cost: As for ``zonal_program``.
        outages, emergency_factor: As for ``network_program``; they bind the base dispatch.
        horizon, commitment, step, mip_gap, time_limit, components: As for ``zonal_program``.

    Raises:
        InfeasibleError: If the units cannot meet the fixed hour's load.
    """
    if not system.has_fleet:
        raise InputError(
            "The deliverable program needs units and their offers, and system=megawatts has none. "
            "Describe them (system=file), or use dispatch=coupled."
        )
    system = system if down_reserve else reserves.without_down_offers(system)
    own, security = _own(components), _security(outages, emergency_factor)
    plain = partial(
        requirement_program,
        system,
        transfers=transfers,
        **security,
        hourly=hourly,
        shortage_cost=shortage_cost,
        horizon=horizon,
        commitment=commitment,
        step=step,
        mip_gap=mip_gap,
        time_limit=time_limit,
        components=own,
    )
    system = with_horizon(system, horizon, commitment, step, mip_gap, time_limit)
    transmission = Transmission.of(system, transfers)
    parts: tuple[Component, ...] = (
        *_energy(transmission, hourly, partial(reserves.unit_awards, free_down=True)),
        partial(limits.flow_limits, **security),
        balance.exports,
        deployment,
    )
    return UnitProgram(Recipe(transmission, parts, own, shortage_cost, plain=plain))


def _energy(transmission: Transmission, hourly: bool, awards: Component) -> tuple[Component, ...]:
    """What every program has: units that serve the forecasts, and leave room for their awards.

    Degenerate duals, and the ties between equal offers, depend on this order.
    """
    joined = (in_time.commitment, in_time.ramps, in_time.storage)
    return (
        units.generation,
        awards,
        partial(balance.forecasts, hourly=hourly),
        *([limits.tie_capacities] if transmission.tied else []),
        balance.flows,
        balance.balance,
        units.unit_limits,
        *(joined if isinstance(transmission.system, JoinedSystem) else ()),
        balance.forecast_limits if hourly else balance.require_servable,
        balance.require_bounded,
    )


def _security(outages: Any, emergency_factor: float | None) -> dict[str, Any]:
    """These keywords, in a form that can be read again whenever the program is rebuilt."""
    listing = isinstance(outages, Iterable) and not isinstance(outages, str)
    return {"outages": tuple(outages) if listing else outages, "emergency_factor": emergency_factor}


def _own(components: Any) -> tuple[Component, ...]:
    several = isinstance(components, Iterable) and not isinstance(components, str | Mapping)
    given = components if several else [] if components is None else [components]
    own = tuple(build("dispatch.components", it) if isinstance(it, Mapping) else it for it in given)
    for each in own:
        if not callable(each) or isinstance(each, type):
            raise InputError(
                f"components has {each!r}. Give a function of the dispatch, an object that can be "
                "called so, or in a config a _target_ that makes one."
            )
    return own
