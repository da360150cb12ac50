"""What the units make, what that costs, and the limits that it shares with their reserves."""

import numpy as np
import pandas as pd

from reserve_learning.dispatch.builder import Builder
from reserve_learning.grid.system import System


def generation(dispatch: Builder) -> None:
    """Each unit's output, in steps of one marginal cost. A switched one may be partly on."""
    units = dispatch.units.index
    switched = dispatch.units["switched"].to_numpy(bool)
    steps, least, at_least = _cost_steps(dispatch.system, switched)
    owners = units[steps["unit"]]
    dispatch.steps = steps
    dispatch.on_steps = dispatch.variables(owners, *steps[["lower", "upper"]].to_numpy().T)
    on, dispatch.starts, dispatch.stops = (
        dispatch.variables(units[switched], upper=most, last=True).spread(units)
        for most in (1.0, np.inf, np.inf)
    )
    dispatch.on = on + ~switched
    dispatch.above = dispatch.on_steps.totals(owners, units)
    dispatch.output = dispatch.above + least * dispatch.on
    dispatch.pay("energy", steps["slope"].to_numpy() * dispatch.on_steps)
    dispatch.pay("energy", at_least * dispatch.on)
    dispatch.table("dispatch", dispatch.output)


def unit_limits(dispatch: Builder) -> None:
    """Keep each unit within its limits, with its reserves."""
    units, on, output = dispatch.units, dispatch.on, dispatch.output
    least, most = units["p_min_mw"], units["p_max_mw"]
    own = np.isfinite(most) & dispatch.up.varies() | units["switched"]
    dispatch.require("the headroom of {}", (output + dispatch.up)[own] <= most * on[own])
    own = np.isfinite(least) & dispatch.down.varies()
    dispatch.require("the footroom of {}", least * on[own] <= (output - dispatch.down)[own])


def _cost_steps(
    system: System, switched: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Cut the units' ranges into steps of one slope each.

    Returns:
        The steps, each unit's output with all its steps at zero, and the cost of that output. A
        curve's end slopes reach on to the unit's limits.
    """
    units, curves = system.generators, system.cost_curves
    points = {} if curves is None else dict(list(curves.groupby("unit")))
    steps, base, at_base = [], np.zeros(len(units)), np.zeros(len(units))
    offers = units[["p_min_mw", "p_max_mw", "energy_cost"]]
    for unit, (name, p_min, p_max, offer) in enumerate(offers.itertuples()):
        if not np.isnan(offer):
            start = base[unit] = p_min if switched[unit] else 0.0
            steps.append((unit, p_min - start, p_max - start, offer))
            at_base[unit] = offer * start
            continue
        power, cost = points[name]["p_mw"].to_numpy(), points[name]["cost"].to_numpy()
        slopes = np.diff(cost) / np.diff(power)
        start = base[unit] = p_min if p_min > -np.inf else min(power[0], p_max)
        widths = np.diff([start, *np.clip(power[1:-1], start, p_max), p_max])
        lower = [p_min - start, *np.zeros(len(widths) - 1)]
        steps += [(unit, *step) for step in zip(lower, widths, slopes, strict=True)]
        at_base[unit] = np.max(cost[:-1] + slopes * (start - power[:-1]))
    return pd.DataFrame(steps, columns=["unit", "lower", "upper", "slope"]), base, at_base
