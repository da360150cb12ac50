"""Deployment scenarios: a proof that the awards can be delivered in a bad hour."""

import numpy as np
import pandas as pd

from reserve_learning.dispatch.builder import Builder
from reserve_learning.dispatch.components.balance import (
    exports,
    free_flows,
    net_supply,
    nodal_demand,
    price_tables,
)
from reserve_learning.dispatch.components.limits import keep_limits
from reserve_learning.dispatch.components.reserves import up_and_down
from reserve_learning.dispatch.linear import Linear
from reserve_learning.errors import InputError
from reserve_learning.layer.program import Ceilings


def deployment(dispatch: Builder) -> None:
    """Each series has an up margin, and each load a down margin too if that has a price.

    The margins of one direction together are an hour that a further dispatch must serve.
    """
    series = _Series(dispatch)
    names, priced = series.directions.index, dispatch.units["down_reserve_cost"].notna().any()
    loads = np.flatnonzero((series.size > 0) & priced)
    directions, labels = up_and_down(series.directions, loads)
    margins = dispatch.add_margins(directions, labels, series.ceilings(len(labels)))
    for way, own, table in (
        ("up", names, "reserve_price"),
        ("down", names[loads], "down_reserve_price"),
    ):
        price = Linear(dispatch.nodes)
        if len(own):
            errors = dispatch.variables(own)
            dispatch.require("the error of {}", errors >= margins[own + f" {way}"])
            price = _scenario(dispatch, series, way, errors.spread(names))
        price_tables(dispatch, table, f"nodal_{table}", price)


def _scenario(dispatch: Builder, series: "_Series", way: str, errors: Linear) -> Linear:
    """Serve the hour in which the series are off by ``errors``, as a change from the base.

    Each unit starts from the far end of its awards, and comes back by what is unused. Returns the
    price of reserve at each node.
    """
    sites, up, down = dispatch.renewables.names, dispatch.up, dispatch.down
    unused = dispatch.variables(dispatch.units.index)
    renewables = dispatch.variables(sites) - dispatch.standby
    links, moved = free_flows(dispatch)
    when, sign = f" with {way} reserve deployed", 1 if way == "up" else -1
    deployed = sign * ((up if way == "up" else down) - unused)
    added = errors.mapped(sign * series.added, dispatch.nodes)
    lost = errors.mapped(sign * series.lost, sites)
    supply = net_supply(dispatch, deployed, renewables - dispatch.renewables, moved)
    price = dispatch.require(f"the power balance at {{}}{when}", supply == added)
    dispatch.require(f"the awards of {{}}{when}", unused <= up + down)
    dispatch.require(f"the renewables at {{}}{when}", renewables + lost <= dispatch.available)
    keep_limits(dispatch, dispatch.flows + moved, dispatch.transmission.limits(), when)
    exports(dispatch, links, when)
    dispatch.scenarios[when] = {
        "output": dispatch.output + deployed,
        "renewables": renewables,
        "flows": dispatch.flows + moved,
        "nodal_load": dispatch.nodal_load + added,
    }
    return sign * price


class _Series:
    """The s series that land somewhere, and what a MW of each one's up margin does.

    Attributes:
        size: (s,) the MW of net load in a unit of the series; negative for generation.
        directions: (s, d).
        lost: (sites, s) the free capacity that goes.
        added: (nodes, s) the load that comes. Generation with no forecast to lose counts here.
    """

    def __init__(self, dispatch: Builder) -> None:
        system, nodal = dispatch.system, nodal_demand(dispatch.transmission, hourly=True)
        sites = dispatch.nodes.get_indexer(dispatch.renewables.names)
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

        self._conditions = 0 if dispatch.conditions is None else len(dispatch.conditions)
        self._forecast = pd.Series(system.renewables_mw, dtype=float).reindex(names).to_numpy()
        self._curtailed = (self.size < 0) & (bool(self._conditions) | ~np.isnan(self._forecast))
        self.lost = -nodal.available_shift[sites][:, used] * self._curtailed / self.size
        self.added = exposure / self.size
        self.added[sites] -= self.lost

    def ceilings(self, margins: int) -> Ceilings:
        """Generation can lose no more than its forecast."""
        rows, fixed = np.flatnonzero(self._curtailed), np.full(margins, np.inf)
        shift = np.zeros((margins, self._conditions))
        if self._conditions:
            forecasts = -self.directions.to_numpy()[rows]
            fixed[rows], shift[rows, : forecasts.shape[1]] = 0.0, forecasts
        else:
            fixed[rows] = (-self.size * self._forecast)[rows]
        return Ceilings(fixed, shift)
