"""Every program, under every ``calibrate_on``, with each of the operator's rules.

A model is judged on its own calibration rows. There the split radius must reach each target, and
only just reach one of them, whatever the data. The schedule is judged apart from the product.
"""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl

PROGRAMS = {
    "zonal": rl.zonal_program,
    "network": rl.network_program,
    "requirement": rl.requirement_program,
    "deliverable": rl.deliverable_program,
}
TRIPS = pd.DataFrame(
    {"name": ["hydro", "cable"], "mw": [30.0, 20.0], "probability": 0.05, "zone": ["", "south"]}
)
RULES = {
    "trips": {"trips": TRIPS},
    "cap": {"max_uncovered_mw": 1.0},
    "floors": {"floor_up_mw": {"south": 12.0}, "floor_down_mw": {"north": 8.0}},
    "blocks": {"block_hours": 6},
    "directions": {"tau_up": 0.9, "tau_down": 0.8},
    "horizon": {},
}
HALVES = [{"trips", *others} for others in itertools.combinations(list(RULES)[1:], 2)]
SETTINGS = list(itertools.product(PROGRAMS, ["coverage", "adequacy", "service"]))
CASES = [
    (*setting, tuple(name for name in RULES if (name in half) is first))
    for setting, half in zip(SETTINGS, itertools.cycle(HALVES))
    for first in (True, False)
] + [("deliverable", "service", tuple(RULES))]
ROWS = 192


def test_the_cases_have_every_pair():
    found = {(program, on, name) for program, on, names in CASES for name in names}
    assert len(found) == len(SETTINGS) * len(RULES)
    together = {pair for *_, names in CASES[:-1] for pair in itertools.combinations(names, 2)}
    assert together == set(itertools.combinations(RULES, 2))


@pytest.fixture(scope="module")
def system(small_system):
    """Every unit is paid to go down, so that a long hour can leave power over."""
    units = small_system.generators.assign(
        ramp_mw_per_h=[150.0, np.nan, 150, np.nan], down_reserve_cost=[1.0, 3, 2, 4]
    )
    lines = small_system.network.lines.assign(rating_mw=[500.0, 500, 300])
    zones = small_system.zones.assign(transfer_limit_mw=[np.nan, 400])
    network = replace(small_system.network, lines=lines)
    return replace(small_system, generators=units, network=network, zones=zones)


def held_by_schedule(schedule, history, system, trips):
    """The chance that the zones' MW hold, up, down and both, and the MW that they leave."""
    up, down = (schedule.pivot(index="time", columns="zone")[way] for way in ("up_mw", "down_mw"))
    errors, found = history.errors @ system.exposure.T, np.zeros(4)
    for out in itertools.product([0, 1], repeat=2) if trips else [(0, 0)]:
        chance = np.where(out, 0.05, 0.95).prod() if trips else 1.0
        net = errors + TRIPS["mw"].to_numpy() * out
        short, long = (net - up).clip(lower=0), (-net - down).clip(lower=0).fillna(0.0)
        held = [(each < 1e-6).all(axis=1).mean() for each in (short, long, short + long)]
        found += chance * np.array([*held, (short + long).sum(axis=1).mean()])
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("name", "on", "names"), CASES, ids=lambda it: "+".join(np.ravel(it)))
def test_each_target_is_just_reached(system, small_history, stepped, tmp_path, name, on, names):
    rules = {"tau": 0.85} | {key: it for each in names for key, it in RULES[each].items()}
    program = PROGRAMS[name](system, hourly=True, horizon=4 if "horizon" in names else None)
    early = small_history.between("2024-01-02", "2024-01-20")
    later = small_history.between("2024-01-20", "2024-01-28")
    shape = rl.fit(early, program, stepped("budget"), calibrate_on=on, **rules)
    shape.calibrate(later).save(tmp_path / "model.safetensors")
    model = rl.load_model(tmp_path / "model.safetensors")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*were used to calibrate")
        result = rl.evaluate(model, program, later)
    means, schedule = result.intervals.mean(), model.predict(later)
    assert len(result.intervals) == ROWS and means["shortfall_mw"] < 1e-6

    about_margins = {"trips", "blocks", "directions"} & set(names)
    of = {"coverage": "adequacy" if about_margins else "covered"}.get(on, on)
    levels = {f"{of}_up": 0.9, f"{of}_down": 0.8} if "directions" in names else {of: 0.85}
    spare = [means[column] - level for column, level in levels.items()]
    assert min(spare) > (-0.011 if on == "service" else 0)  # blocks hand on their state in a test
    replayed = name == "deliverable" and on == "service"
    uncovered = means["unserved_mw" if replayed else "uncovered_mw"]
    if "cap" in names:
        assert uncovered <= 1.0
    assert min(spare) < 0.04 or ("cap" in names and uncovered > 0.5)

    by_zone = schedule.set_index(["time", "zone"])
    judged = result.margins.stack("zone", future_stack=True).reindex(by_zone.index)
    if "horizon" not in names or name != "deliverable":  # a schedule takes each block on its own
        np.testing.assert_allclose(by_zone, judged[["up", "down"]], atol=1e-6)
    if name in ("zonal", "requirement"):
        columns = ["adequacy_up", "adequacy_down", "adequacy", "uncovered_mw"]
        own = held_by_schedule(schedule, later, system, "trips" in names)
        np.testing.assert_allclose(own, means[columns], atol=1e-6)
    if "floors" in names:
        assert by_zone.xs("south", level="zone")["up_mw"].min() >= 12
        assert result.margins["down", "north"].min() >= 8 - 1e-6
    if "blocks" in names:
        for table in (by_zone, judged):
            sixes = table.unstack("zone").to_numpy().reshape(ROWS // 6, 6, -1)
            assert np.nanmax(np.ptp(sixes, axis=1)) < 1e-6

    curve = model.demand_curve(later, 9000, [0.8, 0.95]).set_index(["time", "zone", "level"])
    assert set(curve["price"]) == {1800, 450}
    low, high = (curve["up_mw"].xs(level, level="level").unstack("zone") for level in (0.8, 0.95))
    assert (high >= low).all(axis=None) and high.sum().sum() > 1.1 * low.sum().sum()
    if name != "deliverable":
        errors = later.errors @ system.exposure.T
        lost = TRIPS["mw"].to_numpy() * ("trips" in names)
        held = 0.95 * (errors <= high).mean() + 0.05 * (errors + lost <= high).mean()
        np.testing.assert_allclose(held, 0.95, atol=0.011)
