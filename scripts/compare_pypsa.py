"""Hold a day's dispatch of RTS-GMLC against PyPSA's, with the network, the battery and ramps.

A linear day must cost the same to 1e-8. An integer day is checked twice: PyPSA, held to our
commitment, must give our cost to 1e-8; and left to itself, neither side's cost may be below the
other's proven bound. Needs ``pypsa`` 1.2.4 and the extra ``rts``. It exits with 1 on a mismatch.

    python scripts/compare_pypsa.py [--days DATE ...] [--integer-days DATE ...]

What had to be aligned:

- PyPSA has no piecewise costs, so on both sides a unit asks the mean slope of its curve.
- Our first interval is free: no ramp leads to it, being on in it is no start, and being off is no
  stop. PyPSA's units were on for long before, and its row for a stop in that interval is lifted.
- A unit's start-up and shut-down limits are its minimum output or one ramp, whichever is more.
- Minimum times are rounded up to whole hours, and end with the day.
- The battery loses the root of its round trip each way, and ends as it began. Its charging and
  discharging share its power, which is a row added to PyPSA's model.
- PyPSA has no reserves, so the case with a requirement adds its rows through linopy.
- The linear cases have no commitment at all, since the two sides relax it differently.

The system's own hourly ramps hardly bind, so other cases scale them down.
"""

import argparse
import logging
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

import reserve_learning as rl
from reserve_learning.grid.system import COMMITMENT_COLUMNS

DAYS = ("2020-01-15", "2020-04-15", "2020-07-15", "2020-10-15")
INTEGER_DAYS = ("2020-01-15", "2020-07-15")
TOLERANCE = 1e-8
RESERVE_SHARE = 0.1  # of the load


def linear_system(system, ramp_scale, committed):
    """The system with one price for each unit, and its ramps scaled."""
    own = system.committed_curves
    curves = pd.concat([own, system.cost_curves[~system.cost_curves["unit"].isin(own["unit"])]])
    span = curves.groupby("unit").last() - curves.groupby("unit").first()
    units = system.generators
    units = units.assign(
        energy_cost=units["energy_cost"].fillna(span["cost"] / span["p_mw"]),
        ramp_mw_per_h=ramp_scale * units["ramp_mw_per_h"],
    )
    if not committed:
        units[list(COMMITMENT_COLUMNS)] = np.nan
    return replace(system, generators=units)


def pypsa_network(system, forecast):
    """The same day in PyPSA's terms."""
    n, grid, units, storage = pypsa.Network(), system.network, system.generators, system.storage
    n.set_snapshots(range(len(forecast)))
    n.add("Bus", grid.buses.index)
    n.add(
        "Line",
        grid.lines.index,
        bus0=grid.lines["from_bus"],
        bus1=grid.lines["to_bus"],
        x=1 / grid.lines["susceptance_mw_per_rad"],
        s_nom=grid.lines["rating_mw"],
    )
    exposure, hours = grid.bus_exposure(system.exposure), forecast.set_axis(n.snapshots)
    load, free = (hours @ (sign * exposure).clip(lower=0).T for sign in (1, -1))
    n.add("Load", load.columns, bus=load.columns, p_set=load)
    free = free.loc[:, free.any()]
    peak = free.max()
    n.add("Generator", free.columns, bus=free.columns, p_nom=peak, p_max_pu=free / peak)

    size, least = units["p_max_mw"], np.fmax(units["p_min_mw"], units["min_output_mw"])
    ramp = (units["ramp_mw_per_h"] / size).clip(upper=1)
    times = np.ceil(units[["min_up_h", "min_down_h"]].fillna(0)).clip(upper=len(hours)).astype(int)
    n.add(
        "Generator",
        units.index,
        bus=units["bus"],
        p_nom=size,
        p_min_pu=least / size,
        marginal_cost=units["energy_cost"],
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
        committable=units["start_cost"].notna(),
        start_up_cost=units["start_cost"].fillna(0),
        stand_by_cost=units["no_load_cost"].fillna(0),
        min_up_time=times["min_up_h"],
        min_down_time=times["min_down_h"],
        up_time_before=len(hours),
        ramp_limit_start_up=np.maximum(ramp, least / size),
        ramp_limit_shut_down=np.maximum(ramp, least / size),
    )
    n.add(
        "StorageUnit",
        storage.index,
        bus=storage["bus"],
        p_nom=storage["power_mw"],
        max_hours=storage["energy_mwh"] / storage["power_mw"],
        efficiency_store=np.sqrt(storage["efficiency"]),
        efficiency_dispatch=np.sqrt(storage["efficiency"]),
        cyclic_state_of_charge=True,
    )
    return n


def pypsa_model(system, forecast):
    """Its linopy model, with our conventions."""
    model = pypsa_network(system, forecast).optimize.create_model(include_objective_constant=False)
    both_ways = model["StorageUnit-p_dispatch"] + model["StorageUnit-p_store"]
    model.add_constraints(both_ways <= system.storage["power_mw"].to_xarray(), name="power")
    if "Generator-status" in model.variables:
        stops = model.constraints["Generator-com-transition-shut-down"]
        stops.update(rhs=0 * stops.rhs)
    return model


def add_reserve(model, system, requirement):
    """Up reserve for the whole system, from units that are always on and from storage."""
    units, storage = system.generators.to_xarray(), system.storage.to_xarray()
    output, stored = model["Generator-p"].sel(name=units.name), model["StorageUnit-state_of_charge"]
    held = model.add_variables(0, coords=output.coords, name="reserve")
    model.add_constraints(held <= units.reserve_max_mw)
    model.add_constraints(output + held <= units.p_max_mw)
    rise = (output + held - output.roll(snapshot=1)).isel(snapshot=slice(1, None))
    model.add_constraints(rise <= units.ramp_mw_per_h)
    model.add_constraints(held.isel(snapshot=0) <= units.ramp_mw_per_h)
    backed = model.add_variables(0, coords=stored.coords, name="storage reserve")
    net = model["StorageUnit-p_dispatch"] - model["StorageUnit-p_store"]
    model.add_constraints(net + backed <= storage.power_mw)
    model.add_constraints(backed * (storage.reserve_hours / storage.efficiency**0.5) - stored <= 0)
    needed = pd.Series(requirement).rename_axis("snapshot").to_xarray()
    model.add_constraints(held.sum("name") + backed.sum("name") >= needed)
    model.objective += (held * units.reserve_cost).sum() + (backed * storage.reserve_cost).sum()


def solved(model, **options):
    """The day's cost, and HiGHS's bound on it."""
    status, condition = model.solve(
        "highs", io_api="direct", output_flag=False, threads=1, **options
    )
    if status != "ok":
        raise SystemExit(f"PyPSA has no solution: {condition}.")
    return model.objective.value, model.solver_model.getInfo().mip_dual_bound


def linear_day(system, forecast, reserve):
    model = pypsa_model(system, forecast)
    if reserve:
        program = rl.requirement_program(
            system, "system", down_reserve=False, hourly=True, horizon=len(forecast)
        )
        margins = RESERVE_SHARE * forecast.filter(like="load").sum(axis=1).to_numpy()[:, None]
        add_reserve(model, system, margins[:, 0])
    else:
        program = rl.network_program(system, hourly=True, horizon=len(forecast))
        margins = np.zeros(len(program.directions))
    ours = len(forecast) * rl.DispatchLayer(program).solve(margins, forecast).cost
    theirs = solved(model)[0]
    difference = ours / theirs - 1
    return {
        "ours_$": ours,
        "pypsa_$": theirs,
        "difference": difference,
        "agrees": abs(difference) <= TOLERANCE,
    }


def integer_day(system, forecast, mip_gap, time_limit):
    program = rl.network_program(
        system,
        hourly=True,
        horizon=len(forecast),
        commitment="integer",
        mip_gap=mip_gap,
        time_limit=time_limit,
    )
    began = time.perf_counter()
    solution = rl.DispatchLayer(program).solve(np.zeros(len(program.directions)), forecast)
    ours, our_time = len(forecast) * solution.cost, time.perf_counter() - began
    model = pypsa_model(system, forecast)
    began = time.perf_counter()
    theirs, bound = solved(model, mip_rel_gap=mip_gap, time_limit=time_limit)
    their_time = time.perf_counter() - began

    status = model["Generator-status"]
    on = solution.commitment[status.indexes["name"]].round()
    model.add_constraints(status == status.labels.copy(data=on.to_numpy()), name="our commitment")
    difference = ours / solved(model, mip_rel_gap=0)[0] - 1
    overlap = max(bound, ours * (1 - solution.gap)) <= min(ours, theirs) * (1 + TOLERANCE)
    return {
        "ours_$": ours,
        "our_gap": solution.gap,
        "our_s": our_time,
        "pypsa_$": theirs,
        "pypsa_gap": 1 - bound / theirs,
        "pypsa_s": their_time,
        "difference_held": difference,
        "agrees": overlap and abs(difference) <= TOLERANCE,
    }


def show(title, rows):
    """Print a table, and return whether all of its rows agree."""
    table = pd.DataFrame(rows)
    styles = {"$": "{:,.2f}", "gap": "{:.2%}", "s": "{:.0f}", "difference": "{:.1e}"}
    formats = {
        column: style.format
        for column in table
        for word, style in styles.items()
        if word in column.split("_")
    }
    print(f"\n{title}\n{table.to_string(index=False, formatters=formats)}", flush=True)
    return all(row["agrees"] for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", nargs="*", default=DAYS, help="local dates in 2020")
    parser.add_argument("--integer-days", nargs="*", default=INTEGER_DAYS)
    parser.add_argument("--mip-gap", type=float, default=0.01)
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds, for each solve")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pypsa|linopy")

    system, history = rl.rts_gmlc_system(), rl.rts_gmlc_history()
    forecast = history.forecast.tz_convert(history.timezone)
    linear = [
        {"day": day, "ramps": scale, "reserve": reserve}
        | linear_day(linear_system(system, scale, False), forecast.loc[day], reserve)
        for day in options.days
        for scale, reserve in ((1.0, False), (0.15, False), (0.15, True))
    ]
    agrees = show("Linear days", linear)
    limits = options.mip_gap, options.time_limit
    integer = [
        {"day": day, "ramps": scale}
        | integer_day(linear_system(system, scale, True), forecast.loc[day], *limits)
        for day in options.integer_days
        for scale in (1.0, 0.3)
    ]
    return 0 if show("Integer days", integer) and agrees else 1


if __name__ == "__main__":
    sys.exit(main())
