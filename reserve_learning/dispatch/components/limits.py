"""The limits of lines, ties and transfers: on energy alone, or with room for the errors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.dispatch.builder import Builder
from reserve_learning.dispatch.linear import Linear, membership
from reserve_learning.dispatch.transmission import NEGLIGIBLE, LineLimits
from reserve_learning.errors import InputError
from reserve_learning.grid.tie_table import CAPACITIES, is_timed
from reserve_learning.grid.ties import ENDLESS_MW, capacity_names


def flow_limits(
    dispatch: Builder, outages: bool | Iterable[str] = False, emergency_factor: float | None = None
) -> None:
    """Energy keeps every limit, if need be after an outage."""
    keep_limits(dispatch, dispatch.flows, _noted_limits(dispatch, outages, emergency_factor))


def tie_capacities(dispatch: Builder) -> None:
    """The ties' capacities. If they vary, they are conditions, which follow the series'."""
    rows, ties = dispatch.system.ties, dispatch.transmission.ties
    assert rows is not None
    least = rows[CAPACITIES].fillna(0.0).groupby(rows["name"]).min().loc[ties.index]
    nominal = pd.Series(least.to_numpy().ravel("F"), capacity_names(ties.index))
    if not is_timed(rows).any():
        dispatch.capacities = Linear(nominal.index, constant=nominal)
        return
    if dispatch.conditions is None:
        raise InputError(
            f"{rows.attrs['source']}: the capacities vary with time, but the program is for one "
            "fixed hour. Set dispatch.hourly=true, or give each tie one row with no time."
        )
    dispatch.conditions = pd.concat([dispatch.conditions, nominal.clip(upper=ENDLESS_MW)])
    dispatch.capacities = dispatch.symbols("conditions", nominal.index)


def transfer_margins(dispatch: Builder) -> None:
    """Imports plus the up margin, and exports plus the down margin, keep a zone's limit."""
    limits = pd.Series(dispatch.transmission.transfer_limits, dispatch.zones).dropna()
    export = dispatch.net_export[limits.index]
    up, down = (dispatch.margins[limits.index + way] for way in (" up", " down"))
    price = dispatch.require("the imports of {}", -export + up <= limits)
    price += dispatch.require("the exports of {}", export + down <= limits)
    dispatch.table("transfer_price", -price.spread(dispatch.zones))


def unenforced_lines(dispatch: Builder) -> None:
    """Say so, if a program on zones leaves out rated lines."""
    network = dispatch.system.network
    if network is not None and (network.lines["rating_mw"] > 0).any():
        dispatch.notes.append(
            "The zonal program enforces no line's rating, and nor does its replay. For that, use "
            "dispatch=network or dispatch=deliverable."
        )


def line_margins(
    dispatch: Builder,
    shares: sparse.csr_array,
    outages: bool | Iterable[str],
    emergency_factor: float | None,
) -> None:
    """Each limit keeps a margin for the flow that errors add, once the units have responded.

    Args:
        shares: (units, zones) in which they balance each zone's error.
    """
    network, exposure = dispatch.transmission.network, dispatch.system.exposure
    assert network is not None
    errors = network.bus_exposure(exposure).to_numpy()
    at = membership(dispatch.nodes.get_indexer(dispatch.units["bus"]), len(dispatch.nodes))
    by_line = network.flows(at @ (shares @ exposure.to_numpy()) - errors)
    limits = _noted_limits(dispatch, outages, emergency_factor)
    directions, labels, direction_of_limit = _line_directions(
        limits, by_line, network.lines.index, np.abs(errors).sum(axis=0)
    )
    margins = dispatch.add_margins(directions, labels).take(direction_of_limit)
    keep_limits(dispatch, dispatch.flows, limits, margins=margins)


def keep_limits(
    dispatch: Builder,
    flows: Linear,
    limits: LineLimits,
    when: str = "",
    margins: Linear | float = 0.0,
) -> None:
    """Keep these flows within the limits, forward and then in reverse, and show their prices."""
    branches, count = dispatch.transmission.branches, len(limits.names)
    on_lines, lazy = dispatch.transmission.by_line, dispatch.transmission.network is not None
    most = dispatch.capacities if limits.ratings is None else np.tile(limits.ratings, 2)
    ways = [f"{name} {way}{when}" for way in ("forward", "reverse") for name in limits.names]
    loading = flows.mapped(sparse.vstack([limits.weights, -limits.weights]), ways)
    price = -dispatch.require("{}", loading + margins <= most, lazy=lazy)
    either_way = membership(np.tile(np.arange(count), 2), count)
    by_limit = price.mapped(either_way, [name + when for name in limits.names])
    name, tables = "line_price" if on_lines else "transfer_price", dispatch.tables
    tables[name] = by_limit.totals(branches[limits.lines], branches) + tables.get(name, 0.0)
    if on_lines:
        tables["limit_price"] = Linear.stack([tables.get("limit_price", Linear([])), by_limit])


def _noted_limits(
    dispatch: Builder, outages: bool | Iterable[str], emergency_factor: float | None
) -> LineLimits:
    limits = dispatch.transmission.limits(outages, emergency_factor)
    dispatch.notes += limits.notes
    return limits


def _line_directions(
    limits: LineLimits, exposure: np.ndarray, lines: pd.Index, scale: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """Find the distinct directions in which errors push on the limits.

    Args:
        limits: The limits.
        exposure: (lines, d), the flow that each MW of error adds once reserves have responded.
        lines: The lines' names.
        scale: (d,), the size of each series' exposure, against which rounding error is judged.

    Returns:
        The directions, their labels, and for each limit forward, then for each limit in reverse,
        the direction that it keeps a margin for.
    """
    forward = limits.weights @ exposure
    step = NEGLIGIBLE * np.where(scale > 0, scale, 1.0)
    forward[np.abs(forward) < step] = 0.0
    both = np.vstack([forward, 0.0 - forward])
    keys = np.round(both / step).astype(np.int64)
    which = pd.factorize(np.array([row.tobytes() for row in keys], dtype=object))[0]
    _, first, sharing = np.unique(which, return_index=True, return_counts=True)
    names = []
    for row, count in zip(first, sharing, strict=True):
        reverse, limit = divmod(row, len(forward))
        others = f", and {count - 1} alike" if count > 1 else ""
        names.append(f"{limits.names[limit]} {'reverse' if reverse else 'forward'}{others}")
    labels = pd.DataFrame(
        {"kind": "line", "element": lines[np.tile(limits.lines, 2)[first]]},
        index=pd.Index(names, name="direction", dtype=object),
    )
    return both[first], labels, which
