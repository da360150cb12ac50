"""What joins one interval to the next: commitment, ramps and storage."""

import numpy as np
import pandas as pd

from reserve_learning.dispatch.builder import Builder
from reserve_learning.dispatch.linear import Linear
from reserve_learning.layer.program import Unstarted


def commitment(dispatch: Builder) -> None:
    """The starts and stops of the units that can be switched off, and their minimum times.

    The rows are those of Rajan and Takriti (2005), which are the convex hull of one unit's on and
    off sequences. ``starts`` and ``stops`` are rates, per hour, so that costs stay in $/h.
    """
    steps_while_on(dispatch)
    own, hours = dispatch.units["switched"], dispatch.hours
    units, on = dispatch.units[own].fillna({"start_cost": 0, "no_load_cost": 0}), dispatch.on[own]
    offers = units["start_cost"] * dispatch.starts[own] + units["no_load_cost"] * on
    dispatch.pay("commitment", offers)
    starts, stops = hours * dispatch.starts[own], hours * dispatch.stops[own]
    dispatch.require("the starts and stops of {}", on - on.before() == starts - stops)
    for way, changes, state in (("up", starts, on), ("down", stops, 1 - on)):
        # A time that is not a whole number of intervals is rounded up.
        held = np.ceil(units[f"min_{way}_h"].fillna(0.0).to_numpy() / hours - 1e-9)
        earlier = [(held > lag) * changes.before(lag) for lag in range(1, int(held.max(initial=0)))]
        recent = Linear(on.names, {key: it for each in earlier for key, it in each.terms.items()})
        name = f"the minimum {way} time of {{}}"
        dispatch.require(name, changes + recent <= state, unstarted=Unstarted.TRUNCATED)
    if own.any():  # or a change that never was could hold the next block to a minimum time
        name = "the starts and stops before the block"
        dispatch.require(name, (starts + stops).sum() <= 0, unstarted=Unstarted.OPENING)


def steps_while_on(dispatch: Builder) -> None:
    """A unit that is partly on has that part of each step, which keeps the relaxation tight."""
    unit, width = dispatch.steps["unit"], dispatch.steps["upper"].to_numpy()
    switched = dispatch.units["switched"].to_numpy(bool)
    own = np.flatnonzero(switched[unit] & unit.duplicated(keep="last"))
    on = dispatch.on.take(unit.to_numpy()[own])
    dispatch.require("a cost step of {}", dispatch.on_steps.take(own) <= width[own] * on)
    dispatch.table("commitment", dispatch.on)


def ramps(dispatch: Builder) -> None:
    """The ramp limits that can bind, which a unit's change of output and its reserve share.

    For units that are switched, these are the tight rows of Knueven, Ostrowski and Watson (2020),
    written on the output above the minimum. In its first and its last interval, a unit reaches its
    minimum or one interval's ramp, whichever is more. A block with no starting state opens as if
    each output had been steady.
    """
    units, hours, on = dispatch.units, dispatch.hours, dispatch.on
    above, up, down = dispatch.above, dispatch.up, dispatch.down
    starts, stops = hours * dispatch.starts, hours * dispatch.stops
    ramp, span = hours * units["ramp_mw_per_h"], units["p_max_mw"] - units["p_min_mw"]
    limited = ramp < span
    span = span.where(units["switched"], 0.0)
    first = np.fmin((ramp - units["p_min_mw"]).clip(lower=0.0), span)
    ramp, slow = ramp.where(limited, 0.0), first < span

    def limit(what: str, own: pd.Series, use: Linear, unstarted: Unstarted | None = None) -> None:
        dispatch.require(f"the {what} of {{}}", use[own] <= 0, unstarted=unstarted)

    rise, headroom = above - above.before(), above + up - span * on
    limit("ramp up", limited, up + rise - ramp * on - (first - ramp) * starts)
    limit("ramp down", limited, down - rise - ramp * on.before() - (first - ramp) * stops)
    limit("start-up ramp", slow, headroom + (span - first) * starts, Unstarted.TRUNCATED)
    limit("shut-down ramp", slow, headroom.before() + (span - first) * stops)
    for way, held in (("up", up), ("down", down)):
        limit(f"opening ramp {way}", limited & held.varies(), held - ramp * on, Unstarted.OPENING)


def storage(dispatch: Builder) -> None:
    """Stored energy from one interval to the next, and the energy behind its reserve.

    The round trip's loss is split evenly between charging and discharging.
    """
    charge, discharge = storage_variables(dispatch)
    table, stored, require = dispatch.storage, dispatch.stored, dispatch.require
    output, up, down = (it[table.index] for it in (dispatch.output, dispatch.up, dispatch.down))
    each_way, backed = np.sqrt(table["efficiency"]), table["reserve_hours"]
    require("the output of {}", output == discharge - charge)
    require("the power of {}", charge + discharge <= table["power_mw"])
    require("the energy behind the reserve of {}", backed / each_way * up <= stored)
    room = table["energy_mwh"] - stored
    require("the room behind the reserve of {}", backed * each_way * down <= room)
    gain = dispatch.hours * (each_way * charge - discharge / each_way)
    require("the stored energy of {}", stored - stored.before() == gain, unstarted=Unstarted.CYCLIC)


def storage_variables(dispatch: Builder) -> tuple[Linear, Linear]:
    """Add the energy that is stored, and return the MW that charge and that discharge."""
    charge, discharge, dispatch.stored = (
        dispatch.variables(dispatch.storage.index, upper=most, last=True)
        for most in (np.inf, np.inf, dispatch.storage["energy_mwh"])
    )
    dispatch.table("stored_mwh", dispatch.stored)
    return charge, discharge
