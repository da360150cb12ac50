"""A user's own rows, variables and costs. On the ring, a is cheapest for energy and reserve."""

import pickle
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reserve_learning as rl


@dataclass(frozen=True)
class Cap:
    mw: float = 120.0

    def __call__(self, dispatch):
        price = dispatch.require("the cap", dispatch.output["a"] <= self.mw)
        dispatch.table("cap_price", price)


def solve(program, up=30.0):
    margins = np.where(program.labels["kind"] == "up", up, 0.0)
    return rl.DispatchLayer(program).solve(margins)


@pytest.fixture
def plate(ring):
    return lambda **offers: replace(ring(**offers), network=None)


@pytest.fixture(scope="module")
def periods():
    """To fit on, to calibrate on and to test on."""
    times = pd.date_range("2024-01-01", periods=720, freq="h", tz="UTC")
    forecast = pd.DataFrame({"load": 200.0}, times)
    history = rl.History(forecast, forecast + np.random.default_rng(0).normal(0, 20, (720, 1)))
    return [history.between(*ends) for ends in pairwise([None, times[400], times[696], None])]


@pytest.mark.parametrize(
    ("build", "reserves"),
    [
        (rl.zonal_program, [30, 0, 0]),
        (rl.requirement_program, [30, 0, 0]),
        (rl.network_program, [10, 10, 10]),
        (rl.deliverable_program, [0, 30, 0]),  # the row holds with the reserve deployed too
    ],
)
def test_a_row_on_output_binds_every_program(ring, build, reserves):
    solution = solve(build(ring(), components=[Cap()]))
    assert_allclose(solution.dispatch, [120, 0, 80], atol=1e-9)
    assert_allclose(solution.reserves, reserves, atol=1e-9)
    assert solution.cost == pytest.approx(3600 + np.dot(reserves, [1, 3, 5]))
    if build is not rl.deliverable_program:
        assert solution.cap_price.item() == pytest.approx(10 - 30)


def test_the_rows_stay_in_all_that_is_made_from_a_program(ring):
    spec = {"_target_": f"{__name__}.Cap", "mw": 90}
    program = pickle.loads(pickle.dumps(rl.deliverable_program(ring(), components=spec)))
    for each in (program, program.plain("system"), program.with_requirements()):
        assert solve(each).dispatch["a"] == pytest.approx(90)


def test_variables_margins_and_costs(plate):
    def own(dispatch):
        dispatch.require("local", dispatch.up[["b", "c"]].sum() >= dispatch.margins["z up"] / 3)
        over = dispatch.variables("over", upper=15)
        dispatch.require("fuel", dispatch.output[dispatch.units["energy_cost"] < 20] <= 150 + over)
        dispatch.pay("penalty", 4 * over)
        dispatch.pay("energy", pd.Series({"c": 2, "b": 0, "a": 1}) * dispatch.output)
        dispatch.table("over", over)

    solution = solve(rl.zonal_program(plate(), components=own))
    assert_allclose(solution.reserves, [20, 10, 0])
    assert solution.over.to_dict() == pytest.approx({"over": 15})
    parts = {"energy": 165 * 11 + 35 * 32, "reserve": 20 + 30, "penalty": 60}
    assert solution.cost_parts.to_dict() == pytest.approx(parts)
    assert solution.margin_price["z up"] == pytest.approx(2 / 3 + 3 / 3)


def test_a_row_can_follow_the_forecasts(plate):
    def inertia(dispatch):
        dispatch.require("inertia", dispatch.output["b"] >= 0.1 * dispatch.load["z"])

    layer = rl.DispatchLayer(rl.zonal_program(plate(), hourly=True, components=inertia))
    assert_allclose(layer.solve([0.0], [[100], [250]]).dispatch["b"], [10, 25])


@pytest.mark.parametrize(("step", "reached"), [("1h", 140), ("15min", 110)])
def test_a_row_in_time_follows_the_step_of_the_data(plate, step, reached):
    def slow(dispatch):
        output = dispatch.output["a"]
        dispatch.require("slow", output - output.before() <= 40 * dispatch.hours)

    program = rl.zonal_program(plate(), hourly=True, horizon=2, components=slow)
    assert not program.notes
    layer = rl.DispatchLayer(program.at_step(pd.Timedelta(step)))
    assert_allclose(layer.solve([0.0], [[100], [200]]).dispatch["a"], [100, reached])


def test_ties_are_one_component(system):
    def tie(dispatch):
        flow = dispatch.variables("west to east", -20, 60)
        dispatch.require("the tie", dispatch.net_export["west"] == flow)

    program = rl.deliverable_program(replace(system, network=None), components=tie)
    solution = rl.DispatchLayer(program).solve([0, 25.0, 0, 0, 0])
    assert solution.net_export["west"] == pytest.approx(60)
    assert solution.zone_reserves.to_dict() == pytest.approx({"west": 0, "east": 25})


@pytest.mark.parametrize("horizon", [None, 4])
def test_the_replay_keeps_rows_on_output_and_pays_for_energy(plate, periods, horizon):
    def own(dispatch):
        Cap()(dispatch)
        dispatch.require("held", dispatch.up["a"] >= 1)  # which real time could not meet
        dispatch.pay("energy", 2 * dispatch.output["a"])
        dispatch.pay("fee", dispatch.output["c"])

    system = plate(ramp_mw_per_h=290.0)
    program = rl.zonal_program(system, horizon=horizon, components=own)
    model = rl.fit(periods[0], program, "percentile").calibrate(periods[1])
    found = rl.evaluate(model, program, periods[2], replay=True)
    error, held = periods[2].errors["load"], found.margins.iloc[:, 0]
    # All reserve is at a, where the cap strands it.
    assert_allclose(found.intervals["unserved_mw"], error.clip(lower=0), atol=1e-6)
    paid = found.intervals["realised_cost"] - found.intervals["lost_load_cost"]
    assert_allclose(paid, 12 * 120 + 30 * (80 + error.clip(upper=0)) + 80 + held)


def test_a_saved_model_replays_with_the_rows(plate, periods, tmp_path):
    def fitted(*components):
        system = plate(reserve_max_mw=[10, np.nan, np.nan])
        program = rl.zonal_program(system, components=components)
        return rl.fit(periods[0], program, "percentile").calibrate(
            periods[1], calibrate_on="service"
        )

    def up(model):
        return (
            model.calibrate(periods[1], calibrate_on="service").predict(periods[2])["up_mw"].iloc[0]
        )

    fitted(Cap()).save(tmp_path / "model.safetensors")
    # The 10 MW at a serve nothing, so as much again is needed.
    loaded = rl.load_model(tmp_path / "model.safetensors")
    assert up(loaded) == pytest.approx(up(fitted()) + 10, abs=1)


@pytest.mark.parametrize(
    ("add", "complaint"),
    [
        (lambda d: d.output["d"], "Unknown name 'd'.*a, b, c"),
        (lambda d: d.output[0], "Unknown name '0'"),
        (lambda d: d.output * d.up, "not linear"),
        (lambda d: d.output + d.up[["a", "b"]], "differ in length"),
        (lambda d: d.output <= [1, 2], "one for each entry"),
        (lambda d: d.output <= pd.Series({"a": 1}), "no value for 'b' and 'c'"),
        (lambda d: 0 <= d.output <= 5, "two rows"),
        (lambda d: d.output.before(-1), "0 or more"),
        (lambda d: d.require("x", d.output), "'x' has no variable or no comparison"),
        (lambda d: d.require("x", d.up <= d.units["reserve_max_mw"]), "'x' has a blank.*'a'"),
        (lambda d: d.require("x", np.inf * d.up <= 1), "'x' has a blank or infinite"),
        (lambda d: d.require("x", d.up <= d.up.before()), "Set dispatch.horizon"),
        (lambda d: d.require("x", d.up <= d.margins), "must tighten"),
        (lambda d: d.pay("x", d.margins), "no margin"),
        (lambda d: d.table("x", d.margins), "cannot be read off"),
        (lambda d: d.variables("x", 5, 2), "'x'.*lower"),
        (lambda d: d.variables("x", upper=d.load), "Give one number"),
        (lambda d: d.table("reserves", d.down), "a table 'reserves' already"),
        (Cap, "an object that can be called"),
        ("limits.cap", "components has 'limits.cap'"),
    ],
)
def test_a_mistake_is_named(plate, add, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.zonal_program(plate(), components=add)


def test_an_impossible_row_is_named(plate):
    def impossible(dispatch):
        dispatch.require("the least of {}", dispatch.output["b"] >= 5 * dispatch.output["b"] + 8)

    with pytest.raises(rl.InfeasibleError, match="the least of b"):
        solve(rl.zonal_program(plate(), components=impossible))


def test_expressions_are_what_the_same_arithmetic_gives_on_a_solution(system):
    weights = np.random.default_rng(0).normal(size=(3, 4))

    def formula(output, up, total):
        mixed = (3 - weights[0] * output) / weights[1] - (-up + weights[2]) + total(up)
        return mixed + sum(output) * 0.5

    def show(dispatch):
        late = dispatch.variables(["late"], 2, 2)  # so that the matrices differ in width
        dispatch.table("mixed", formula(dispatch.output, dispatch.up + late, lambda it: it.sum()))

    found = solve(rl.zonal_program(system, components=show))
    assert_allclose(found.mixed, formula(found.dispatch, found.reserves + 2, np.sum))
