"""The load and the renewables at each node, and the flows that balance it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from reserve_learning.dispatch.builder import Builder
from reserve_learning.dispatch.linear import Linear
from reserve_learning.dispatch.transmission import Transmission
from reserve_learning.errors import InfeasibleError, InputError
from reserve_learning.grid.system import System
from reserve_learning.names import listed

# How far below zero a renewable forecast may go, as a share of the fleet's capacity.
_STANDBY_SHARE = 0.01


@dataclass(frozen=True)
class Demand:
    """Load and free capacity by node. Each is a fixed part plus a matrix times the conditions.

    Attributes:
        nodes: The names of the zones or buses.
        load, available: The fixed parts (nodes,), in MW.
        load_shift, available_shift: (nodes, d); zero in the fixed hour.
        conditions: The nominal forecasts, or None in the fixed hour.
    """

    nodes: pd.Index
    load: np.ndarray
    load_shift: np.ndarray
    available: np.ndarray
    available_shift: np.ndarray
    conditions: pd.Series | None

    @property
    def sites(self) -> np.ndarray:
        """The positions of the nodes that have free capacity."""
        return np.flatnonzero(self.available + self.available_shift.sum(axis=1))


def nodal_demand(transmission: Transmission, hourly: bool) -> Demand:
    """Work out the demand by bus or by zone.

    With ``hourly``, a place that a series feeds with positive exposure takes its load from the
    forecasts, in place of its fixed load. Places are buses where the system has them, even for a
    zonal program, so that both programs serve the same load.
    """
    system, by_bus = transmission.system, transmission.network is not None
    places, exposure = _places(system)
    zone = places["zone"]

    def by_zone(values: pd.Series | pd.DataFrame) -> np.ndarray:
        return values.groupby(zone).sum().loc[system.zones.index].to_numpy()

    def by_node(values: pd.Series | pd.DataFrame) -> np.ndarray:
        return values.to_numpy() if by_bus else by_zone(values)

    nodes = places.index if by_bus else system.zones.index
    load, load_exposure, supply_exposure = (
        places["load_mw"],
        exposure.clip(lower=0.0),
        (-exposure).clip(lower=0.0),
    )
    forecasts = pd.Series(0.0, index=exposure.columns)
    if system.renewables_mw is not None:
        forecasts.update(system.renewables_mw)
    if not hourly:
        no_shift = np.zeros((len(nodes), len(forecasts)))
        return Demand(
            nodes, by_node(load), no_shift, by_node(supply_exposure @ forecasts), no_shift, None
        )
    fed = load_exposure.any(axis=1)
    forecasts += _nominal_loads(by_zone(load_exposure), by_zone(load.where(fed, 0.0)))
    fixed = by_node(load.where(~fed, 0.0))
    return Demand(
        nodes,
        fixed,
        by_node(load_exposure),
        np.zeros(len(nodes)),
        by_node(supply_exposure),
        forecasts,
    )


def forecasts(dispatch: Builder, hourly: bool) -> None:
    """Load and renewables. If ``hourly``, they follow the program's conditions."""
    demand, nodes = nodal_demand(dispatch.transmission, hourly), dispatch.nodes
    series, sites = dispatch.system.exposure.columns, nodes[demand.sites]
    given = dispatch.symbols("conditions", series) if hourly else Linear(series)
    dispatch.conditions, dispatch.forecasts = demand.conditions, given
    dispatch.nodal_load = given.mapped(demand.load_shift, nodes) + demand.load
    available = given.mapped(demand.available_shift, nodes) + demand.available
    dispatch.available = available.take(demand.sites)
    made = dispatch.variables(sites, upper=np.inf if hourly else dispatch.available.constant)
    most = _STANDBY_SHARE * dispatch.units["p_max_mw"].clip(lower=0.0).sum()
    dispatch.standby = dispatch.variables(sites if hourly else [], upper=most).spread(sites)
    dispatch.renewables = made - dispatch.standby
    # A negative forecast is drawn from the grid. The surcharge keeps that from being a choice.
    dispatch.pay("energy", dispatch.steps["slope"].abs().max() * dispatch.standby)
    dispatch.table("renewables", dispatch.renewables)


def forecast_limits(dispatch: Builder) -> None:
    """Renewables make at most their forecast. A load gives up at most its share of the hour's."""
    dispatch.require("the renewable forecast at {}", dispatch.renewables <= dispatch.available)
    units = dispatch.units
    loads = units[units.reindex(columns=["dispatchable_load"])["dispatchable_load"].eq(True)]
    places, by_place = _places(dispatch.system)
    at = loads["zone" if dispatch.system.network is None else "bus"]
    fixed, exposure = (
        places.loc[at, "load_mw"].to_numpy(),
        by_place.loc[at].clip(lower=0).to_numpy(),
    )
    most = loads["p_max_mw"].to_numpy()
    follows = exposure.any(axis=1) & (most > 0)
    share = most[follows] / np.maximum(fixed, most)[follows]
    own = dispatch.forecasts.mapped(share[:, None] * exposure[follows], loads.index[follows])
    dispatch.require("the load that {} can give up", dispatch.output[own.names] <= own)


def flows(dispatch: Builder) -> None:
    """Free variables that move power between nodes: angles, flows on ties, or exports."""
    dispatch.links, change = free_flows(dispatch)
    dispatch.flows = change + dispatch.transmission.links.fixed_flows
    dispatch.table("net_export", dispatch.net_export)
    if dispatch.transmission.by_line:
        dispatch.table("flows", dispatch.flows)


def free_flows(dispatch: Builder) -> tuple[Linear, Linear]:
    """Add such variables, and return them with the flows that they cause."""
    model = dispatch.transmission.links.flows
    links = dispatch.variables(range(model.shape[1]), lower=-np.inf)
    return links, links.mapped(model, dispatch.transmission.branches)


def net_supply(dispatch: Builder, output: Linear, renewables: Linear, flows: Linear) -> Linear:
    """By node, what is made there less what flows out."""
    transmission, nodes = dispatch.transmission, dispatch.nodes
    made = output.totals(dispatch.units[transmission.location], nodes) + renewables.spread(nodes)
    return made - flows.mapped(transmission.links.leaving, nodes)


def balance(dispatch: Builder, unserved: Linear | float = 0.0) -> None:
    """Supply meets the load at each node, but for what is ``unserved`` there."""
    supply = net_supply(dispatch, dispatch.output, dispatch.renewables, dispatch.flows)
    price = dispatch.require("the power balance at {}", supply + unserved == dispatch.nodal_load)
    price_tables(dispatch, "energy_price", "nodal_price", price)


def exports(dispatch: Builder, change: Linear | float = 0.0, when: str = "") -> None:
    """The exports of an island's zones add up to nothing, even after a change of the links."""
    totals = dispatch.transmission.links.totals
    by_island = (dispatch.links + change).mapped(totals, [""] * totals.shape[0])
    dispatch.require(f"the balance of the zones' exports{{}}{when}", by_island == 0)


def price_tables(dispatch: Builder, name: str, nodal: str, by_node: Linear) -> None:
    """Show a price by zone, weighted by load, and on a network by bus as well."""
    dispatch.table(name, by_node.mapped(dispatch.transmission.zone_means(), dispatch.zones))
    if dispatch.transmission.network is not None:
        dispatch.table(nodal, by_node)


def require_servable(dispatch: Builder) -> None:
    """Refuse a fixed hour whose load plainly cannot be served, in the system's own terms."""
    transmission, units, nodes = dispatch.transmission, dispatch.units, dispatch.nodes
    islands, load = transmission.islands, dispatch.nodal_load.constant

    def by_node(limits: pd.Series) -> np.ndarray:
        return Linear(units.index, {}, limits).totals(units[transmission.location], nodes).constant

    least = by_node(units["p_min_mw"].mask(units["switched"], 0.0)) - load
    most = by_node(units["p_max_mw"]) + dispatch.available.spread(nodes).constant - load
    _require_balance(least, most, islands)
    if transmission.network is not None:
        return
    limits = transmission.transfer_limits
    for trade, needs in (("import", -most), ("export", least)):
        for zone, need, limit in zip(nodes, needs, limits, strict=True):
            if need > limit + 1e-6:
                raise InfeasibleError(
                    f"Zone '{zone}' must {trade} {need:,.6g} MW, which is {need - limit:,.6g} MW "
                    "more than its transfer_limit_mw. Raise the limit, or leave it blank."
                )
    qualifier = " or held back by its zone's transfer_limit_mw"
    _require_balance(np.fmax(least, -limits), np.fmin(most, limits), islands, qualifier)


def require_bounded(dispatch: Builder) -> None:
    """Refuse a unit that sells without limit for less than another buys without limit."""
    transmission, units, steps = dispatch.transmission, dispatch.units, dispatch.steps
    markets = transmission.markets()[dispatch.nodes.get_indexer(units[transmission.location])]
    unlimited = steps[np.isinf(steps["lower"]) | np.isinf(steps["upper"])]
    for _, market in unlimited.groupby(markets[unlimited["unit"]]):
        prices = market["slope"].set_axis(units.index[market["unit"]])
        sells, buys = (prices[np.isinf(market[end]).to_numpy()] for end in ("upper", "lower"))
        if sells.min() < buys.max() - 1e-9:
            raise InputError(
                f"'{sells.idxmin()}' sells without limit at {sells.min():g} $/MWh and "
                f"'{buys.idxmax()}' buys without limit at {buys.max():g}, so the cost has no "
                "minimum. Limit one of them, or rate the lines between them and use "
                "dispatch=network."
            )


def _require_balance(
    least: np.ndarray, most: np.ndarray, islands: pd.Series, qualifier: str = ""
) -> None:
    """Refuse an island whose nodes' exports, from ``least`` to ``most``, cannot add up to zero.

    ``islands`` has the island of each node, and its index is named ``bus`` or ``zone``.
    """
    for number, nodes in islands.groupby(islands).groups.items():
        inside = islands.to_numpy() == number
        place = "system" if inside.all() else f"island of {islands.index.name} {listed(nodes)}"
        if (short := -most[inside].sum()) > 1e-6:
            raise InfeasibleError(
                f"The {place} cannot serve its load: it is {short:,.6g} MW short with every unit "
                f"at p_max_mw{qualifier}. Add capacity, or lower load_mw."
            )
        if (surplus := least[inside].sum()) > 1e-6:
            raise InfeasibleError(
                f"The {place} makes {surplus:,.6g} MW more than its load with every unit at "
                f"p_min_mw{qualifier}. Lower p_min_mw, or leave out the units that are off."
            )


def _places(system: System) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the buses, or else the zones, with their ``zone`` and ``load_mw``, and exposure."""
    if system.network is None:
        return system.zones.assign(zone=system.zones.index).rename_axis(None), system.exposure
    return system.network.buses, system.network.bus_exposure(system.exposure)


def _nominal_loads(exposure: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Find the forecasts that come nearest to the zones' fixed loads and keep their total."""
    forecasts = nnls(exposure, load)[0]
    total = (exposure @ forecasts).sum()
    return forecasts * (max(load.sum(), 0.0) / total) if total > 0 else forecasts
