"""Energy on ties, against a transport LP that is written out here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import reserve_learning as rl
from reserve_learning.dispatch.real_time import Actuals, real_time_program

COLUMNS = ["from", "to", "forward_mw", "backward_mw"]
ZONES = list("abcde")


def random_system(seed, **more):
    """A unit in each zone, on a graph with a loop. Zone e may have no tie."""
    rng = np.random.default_rng(seed)
    pairs = ["ab", "cb", "ac", "cd", *(["ed"] * (seed % 2))]
    ties = [[*pair, *rng.choice([0, 15, 40, 70, np.inf], 2)] for pair in pairs]
    units = {"zone": ZONES, "p_min_mw": 0, "p_max_mw": 200, "energy_cost": rng.uniform(10, 60, 5)}
    return rl.System(
        pd.DataFrame(units | {"reserve_cost": rng.uniform(1, 9, 5), **more}, ZONES),
        pd.DataFrame({"load_mw": rng.uniform(30, 120, 5)}, ZONES),
        pd.DataFrame(np.eye(5), ZONES, ZONES),
        ties=pd.DataFrame(ties, columns=COLUMNS),
    )


def transport_cost(system, load, margins, capacities, shared=False):
    """Its variables are outputs, reserves and flows, then outputs and flows with errors."""
    units, ties = system.generators, system.ties.drop_duplicates("name")
    into = np.array([(ties["to"] == zone) * 1.0 - (ties["from"] == zone) for zone in ZONES])
    own, none, still = np.eye(5), np.zeros((5, 5)), 0 * into
    forward, backward = np.reshape(capacities, (2, -1))
    flows = list(zip(-backward, forward, strict=True))
    held = [(0 if shared else each, None) for each in margins]
    return linprog(
        np.r_[units["energy_cost"], units["reserve_cost"], np.zeros(5 + 2 * len(ties))],
        np.block([[own, own, still, none, still], [-own, -own, still, own, still]]),
        np.r_[units["p_max_mw"], np.zeros(5)],
        np.block([[own, none, into, none, still], [none, none, still, own, into]]),
        np.r_[load, load + shared * margins],
        [(0, None)] * 5 + held + flows + [(0, None)] * 5 + flows,
    ).fun


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "build", [rl.zonal_program, rl.requirement_program, rl.deliverable_program]
)
def test_costs_and_the_price_of_a_tie(build, seed):
    system, margins = random_system(seed), np.random.default_rng(seed).uniform(0, 40, 5)
    capacities = system.ties[COLUMNS[2:]].to_numpy().T

    def cost(more=0.0):
        load, shared = system.zones["load_mw"].to_numpy(), build is rl.deliverable_program
        return transport_cost(system, load, margins, capacities + more, shared)

    solution = rl.DispatchLayer(build(system)).solve(margins)
    assert solution.cost == pytest.approx(cost())
    assert solution.line_price.sum() == pytest.approx((cost() - cost(1e-3)) / 1e-3, abs=1e-4)
    assert solution.net_export["d"] == pytest.approx(-solution.flows.filter(like="-d").sum())


def varying(system):
    later = system.ties.assign(forward_mw=25.0, backward_mw=np.inf, time="2024-01-01 00:00")
    return replace(system, ties=pd.concat([system.ties, later], ignore_index=True))


def test_capacities_that_vary_are_conditions_after_the_series():
    system, rng = varying(random_system(0)), np.random.default_rng(0)
    with pytest.raises(rl.InputError, match=r"vary with time.*hourly=true"):
        rl.deliverable_program(system)
    program = rl.deliverable_program(system, hourly=True)
    assert list(program.conditions.index[4:7]) == ["e", "a-b forward", "c-b forward"]
    load, margins, capacities = (
        rng.uniform(30, 120, 5),
        rng.uniform(0, 40, 5),
        rng.uniform(0, 60, 8),
    )
    found = rl.DispatchLayer(program).solve(margins, np.r_[load, capacities]).cost
    assert found == pytest.approx(transport_cost(system, load, margins, capacities, shared=True))


@pytest.mark.parametrize(("horizon", "foresight"), [(None, None), (2, None), (2, 1.0)])
def test_real_time_takes_the_capacities_last(horizon, foresight):
    system, rng = random_system(1, start_cost=[0, *[np.nan] * 4]), np.random.default_rng(0)
    program = rl.zonal_program(system, hourly=True, horizon=horizon)
    actuals = Actuals.of(program.transmission, True)
    load, capacities, far = rng.uniform(30, 120, 5), rng.uniform(0, 60, 10), np.full((1, 5), np.inf)
    on = [1.0] * bool(horizon and not foresight)
    conditions = np.r_[actuals.conditions(load[None], -far, far)[0], on, capacities]
    layer = rl.DispatchLayer(real_time_program(program, actuals, 1000.0, foresight))
    found = layer.solve([0.0], conditions)
    assert found.cost == pytest.approx(transport_cost(system, load, np.zeros(5), capacities))


def test_what_gives_way_to_what(system):
    ties = pd.DataFrame([["west", "east", 50, 0]], columns=COLUMNS)
    system = replace(system, ties=ties, zones=system.zones.assign(transfer_limit_mw=10.0))
    unrated = replace(system.network, lines=system.network.lines.assign(rating_mw=np.nan))
    for program, note, export in [
        (rl.zonal_program(system), "ties' capacities take the place", 50),
        (rl.requirement_program(replace(system, network=unrated)), "ties' capacities take", 50),
        (rl.zonal_program(system, transfers=False), "transfers=false lifts them", 250),
        (rl.deliverable_program(system), "the lines take their place", None),
        (rl.network_program(system), "the lines take their place", None),
    ]:
        assert note in " ".join(program.notes)
        found = rl.DispatchLayer(program).solve(np.zeros(len(program.labels))).net_export["west"]
        assert found == pytest.approx(export) if export else 50 < found < 250
    assert "2 groups of zones" in " ".join(rl.zonal_program(random_system(0)).notes)


def test_with_no_fleet_the_program_is_unchanged():
    ties = pd.DataFrame([["x", "y", 5, 5, "2024-01-01"]], columns=[*COLUMNS, "time"])
    systems = (
        rl.megawatts_system(["x", "y"], zones={"x": "x", "y": "y"}, ties=it) for it in (None, ties)
    )
    alone, tied = map(rl.zonal_program, systems)
    assert not (alone.matrix != tied.matrix).nnz and alone.tables.keys() == tied.tables.keys()
