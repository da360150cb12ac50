"""Reserve that zones share over ties."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, sparse, stats

import reserve_learning as rl
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.model.rules import Rules
from reserve_learning.study.ties import megawatts_alone, tie_table

ENDS = ["from", "to", "forward_mw", "backward_mw"]


def normal(deviations, hours, seed=0):
    """Independent errors of zones a, b, ..., in a shuffled order but with exact quantiles."""
    rng, times = (
        np.random.default_rng(seed),
        pd.date_range("2024", periods=hours, freq="h", tz="UTC"),
    )
    exact = stats.norm.ppf((np.arange(hours) + 0.5) / hours)
    errors = {chr(97 + at): size * rng.permutation(exact) for at, size in enumerate(deviations)}
    forecast = pd.DataFrame(5000 + rng.uniform(0, 900, (hours, len(errors))), times, list(errors))
    return rl.History(forecast, forecast + pd.DataFrame(errors, times))


def tied(zones, ties, **options):
    ties = pd.DataFrame(ties, columns=ENDS) if isinstance(ties, list) else ties
    system = rl.megawatts_system(
        zones, zones={each: [each] for each in zones}, ties=ties, **options
    )
    return rl.zonal_program(system)


def thirds(history):
    times = history.forecast.index
    cuts = None, times[len(times) // 3], times[2 * len(times) // 3], None
    return [history.between(*cuts[at : at + 2]) for at in range(3)]


def mean_mw(schedule):
    return schedule.groupby("zone")[["up_mw", "down_mw"]].mean()


@pytest.mark.parametrize("capacity", [0.0, np.inf])
def test_two_normal_zones_need_what_the_closed_forms_say(capacity):
    early, later, _ = thirds(normal([30, 40], 60_000))
    shape = rl.fit(early, tied(["a", "b"], [["a", "b", capacity, capacity]]), "moment_polytope")
    model = shape.calibrate(later)
    apart, pooled = 70 * stats.norm.ppf((1 + 0.95**0.5) / 2), 50 * stats.norm.ppf(0.975)
    total = mean_mw(model.predict(later.between(None, later.forecast.index[2]))).sum().mean()
    assert total == pytest.approx(pooled if capacity else apart, rel=0.02)
    assert model.calibration.on == "adequacy"


def uncovered_by_flows(short, ends, capacity):
    """The least MW left over after any flow, by an LP."""
    zones, ties = len(short), len(ends)
    into = np.zeros((zones, ties))
    into[ends[:, 1], range(ties)], into[ends[:, 0], range(ties)] = 1, -1
    bounds = [*zip(-capacity[:, 1], capacity[:, 0], strict=True), *[(0, None)] * zones]
    cost = np.append(np.zeros(ties), np.ones(zones))
    return optimize.linprog(cost, -np.hstack([into, np.eye(zones)]), -short, bounds=bounds).fun


@pytest.mark.parametrize("seed", range(4))
def test_adequacy_and_uncovered_megawatts_are_those_of_a_flow_lp(seed):
    """On a random graph with floors. A unit and a tie trip in every other case."""
    rng, count = np.random.default_rng(seed), 4 + 2 * seed
    pairs = np.column_stack(np.triu_indices(count, 1))
    ends = rng.permuted(pairs[rng.choice(len(pairs), count + seed, replace=False)], axis=1)
    capacity = rng.choice([0.0, 5, 12, 30], (len(ends), 2))
    history = normal(rng.uniform(10, 40, count), 900, seed)
    zones = np.array(history.series)
    program = tied(zones, [[*pair, *mw] for pair, mw in zip(zones[ends], capacity, strict=True)])
    trips = {"name": ["unit", "-".join(zones[ends[0, ::-1]])], "mw": [25, 20], "zone": ["b", ""]}
    chance = 0.2 * (seed % 2)
    rules = {"trips": trips | {"probability": [chance] * 2}} if chance else {}
    early, later, test = thirds(history)
    shape = rl.fit(early, program, "moment_polytope", tau=0.5, floor_up_mw={"a": 30}, **rules)
    test = test.between(None, test.forecast.index[16])
    result = rl.evaluate(shape.calibrate(later), program, test)
    expected = np.zeros((len(test), 4))
    for unit, tie in [(0, 0), (0, 1), (1, 0), (1, 1)][: 1 + 3 * (seed % 2)]:
        weight = np.where([unit, tie], chance, 1 - chance).prod()
        left = (capacity - 20 * tie * (np.arange(len(ends)) == 0)[:, None]).clip(min=0)
        for row, errors in enumerate(test.errors.to_numpy() + 25 * unit * (zones == "b")):
            up = uncovered_by_flows(errors - result.margins["up"].iloc[row].to_numpy(), ends, left)
            long = -errors - result.margins["down"].iloc[row].to_numpy()
            down = uncovered_by_flows(long, ends[:, ::-1], left)
            expected[row] += weight * np.array(
                [up + down < 1e-7, up < 1e-7, down < 1e-7, up + down]
            )
    found = result.intervals[["adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"]]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert 0 < found["adequacy"].mean() < 1


CHAIN = [["a", "b", 25, 15], ["b", "c", 10, 30]]
TRIPS = {"name": ["unit", "b-c"], "mw": [40, 30], "probability": [0.05, 0.1], "zone": ["a", ""]}


@pytest.fixture(scope="module")
def three():
    return thirds(normal([30, 20, 25], 2880))


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"tau_up": 0.95, "tau_down": 0.8, "floor_up_mw": {"b": 35}, "floor_down_mw": 12},
        {"trips": TRIPS, "block_hours": 4},
        {"trips": TRIPS, "max_uncovered_mw": 0.6, "own_share": {"c": 0.9}},
    ],
    ids="+".join,
)
@pytest.mark.parametrize("method", ["contextual_polytope", "budget"])
@pytest.mark.filterwarnings("ignore:.*were used to calibrate")
def test_each_rule_is_just_met_with_ties(three, stepped, tmp_path, method, rules):
    """On the calibration rows, where that holds whatever the data."""
    program, (early, later, _) = tied(list("abc"), CHAIN), three
    shape = rl.fit(early, program, stepped(method), tau=0.9, delay_hours=0, **rules)
    shape.calibrate(later).save(tmp_path / "model.safetensors")
    model = rl.load_model(tmp_path / "model.safetensors")
    result = rl.evaluate(model, program, later)
    spare = [result.intervals[column].mean() - tau for column, tau in result.levels.items()]
    uncovered = result.intervals["uncovered_mw"].mean()
    assert min(spare) > -0.005  # the first rows have lost their recent errors
    assert 0.45 < uncovered <= 0.6 if "max_uncovered_mw" in rules else max(spare) < 0.007
    alone = rl.evaluate(model, tied(list("abc"), None), later).intervals
    assert alone["adequacy"].mean() < result.intervals["adequacy"].mean() - 0.03
    if "own_share" in rules:
        least = model.predict(later).groupby("zone")["up_mw"].min()["c"]
        assert least > 0.9 * 25 * 0.9 * stats.norm.ppf((1 + 0.9 ** (1 / 3)) / 2)

    curve = model.demand_curve(later, 1000, [0.8]).pivot(index="time", columns="zone")["up_mw"]
    if not rules and method == "budget":
        ends, capacity = np.array([[0, 1], [1, 2]]), np.array(CHAIN)[:, 2:].astype(float)
        short = (later.errors - curve).to_numpy()
        groups = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 1, 1]])
        imports = [(g[ends[:, ::-1]] > g[ends]).ravel() @ capacity.ravel() for g in groups]
        assert (short @ groups.T <= imports).all(1).mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("rules", [{}, {"trips": TRIPS}, {"max_uncovered_mw": 0.7}], ids="+".join)
def test_the_radius_of_training_has_its_derivative(three, rules):
    early = three[0].between(None, three[0].forecast.index[120])
    asked = Rules(0.9, floor_up_mw={"b": 30}, **rules)
    pipeline = Pipeline.of(tied(list("abc"), CHAIN), asked, early)
    target, errors = pipeline.targets()[-1], torch.tensor(early.errors.to_numpy())

    def radius(offsets, scales):
        shape = rl.Polytope(pipeline.directions.matrix, offsets, scales)
        measured, ticks = target.settlement.measure(shape, errors), early.forecast.index.asi8

        def quantile(scores, weights, tau):
            return rl.smoothed_quantile(scores, tau, 0.2, weights=weights)

        return target.smooth_radius(measured, ticks, torch.ones(120).double(), quantile)

    start = torch.tensor([[-3.0, 1, 0, 2, -30, 1], [29, 11, 22, 28, 14, 25]], dtype=torch.float64)
    assert torch.autograd.gradcheck(radius, tuple(start.requires_grad_()), eps=1e-6, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*were used to calibrate")
def test_static_sizing_comes_near_the_exact_chance_constraint():
    """The exact one is a mixed-integer program that chooses the hours to miss."""
    history = normal([30, 40], 8000)
    early, later = history.between(None, "2024-11-10"), history.between("2024-11-10")
    program, cost = tied(["a", "b"], [["a", "b", 40, 40]], prices={"a": 1, "b": 3}), {}
    for method in ("moment_polytope", "chance_constrained"):
        quick = rl.Method.named(method, static={"steps": 100, "quantile_size": 2048})
        model = rl.fit(early, program, quick, tau=0.9).calibrate(later)
        cost[method] = rl.evaluate(model, program, later).intervals["cost"].mean()
    groups = np.kron(np.eye(2), [[1, 0], [0, 1], [1, 1]])
    errors = later.errors.to_numpy()
    needs = np.hstack([errors, -errors]) @ groups.T - [40, 40, 0] * 2
    missed = len(needs) + 1 - int(np.ceil(0.9 * (len(needs) + 1))) - 1
    floors = np.sort(needs, axis=0)[-missed - 1]
    rows, own = np.nonzero(needs > floors)
    excused = sparse.csr_array(
        ((needs - floors)[rows, own], (range(len(rows)), rows)), (len(rows), len(needs))
    )
    count = np.append(np.zeros(4), np.ones(len(needs)))
    constraints = [
        (sparse.hstack([groups[own], excused]), needs[rows, own], np.inf),
        (count[None], 0, missed),
    ]
    prices, most = np.append([1, 3, 1, 3], np.zeros(len(needs))), np.where(count, 1, np.inf)
    exact = optimize.milp(prices, integrality=count, bounds=(0, most), constraints=constraints).fun
    assert exact <= cost["chance_constrained"] < 1.07 * exact < 0.95 * cost["moment_polytope"]


def by_hour(times, a_b, issued=None):
    rows = pd.DataFrame(
        {"time": times, "from": "a", "to": "b", "forward_mw": a_b, "backward_mw": a_b}
    )
    fixed = pd.DataFrame([[None, "b", "c", 200, 200]], columns=["time", *ENDS])
    rows = rows if issued is None else rows.assign(issue_time=issued)
    return pd.concat([rows.astype({"time": str}), fixed], ignore_index=True)


@pytest.fixture(scope="module")
def varying(three):
    """The tie from a is out on every fourth day. The table ends with the calibration rows."""
    times = three[0].forecast.index.append(three[1].forecast.index)
    program = tied(list("abc"), by_hour(times, np.where(times.day % 4, 60.0, 0.0)))
    return rl.fit(three[0], program, "moment_polytope", tau=0.9, delay_hours=0)


def test_the_zone_behind_a_closed_tie_holds_more_and_a_missing_one_is_closed(varying, three):
    model, test = varying.calibrate(three[1]), three[2]
    times = test.forecast.index
    usual, closed = (mean_mw(model.predict(test, ties=by_hour(times, mw))) for mw in (60.0, 0.0))
    assert (closed.loc["a"] > 1.4 * usual.loc["a"]).all()
    with pytest.warns(rl.ReserveWarning, match="no capacity.* 960 intervals.*count as closed"):
        pd.testing.assert_frame_equal(mean_mw(model.predict(test)), closed)
    for mw in (60.0, 0.0):
        found = rl.evaluate(model, tied(list("abc"), by_hour(times, mw)), test).intervals
        assert 0.85 < found["adequacy"].mean() < 0.97


def test_a_ring_whose_ties_all_close_holds_each_zone_alone():
    zones = list("abcdefghijk")
    ring = [[zone, zones[at - 1]] for at, zone in enumerate(zones)]
    early, later, test = thirds(normal([30] * 11, 12_000))
    wide, closed = (
        tied(zones, [[*ends, mw, mw] for ends in each])
        for mw, each in ((120, ring), (0, ring[::-1]))
    )
    model = rl.fit(early, wide, "moment_polytope").calibrate(later)
    found = rl.evaluate(model, closed, test.between(None, test.forecast.index[24]))
    alone = 30 * stats.norm.ppf((1 + 0.95 ** (1 / 11)) / 2)
    assert found.margins.mean(axis=None) == pytest.approx(alone, rel=0.05)


def test_with_trips_closed_ties_cost_what_none_do_and_open_ones_less(three):
    trips = {"name": list("xyz"), "mw": [300] * 3, "probability": [0.04] * 3, "zone": list("abc")}
    total = {}
    for mw in (None, 0, 100):
        ties = None if mw is None else [["a", "b", mw, mw], ["b", "c", mw, mw]]
        shape = rl.fit(three[0], tied(list("abc"), ties), "moment_polytope", tau=0.98, trips=trips)
        total[mw] = mean_mw(shape.calibrate(three[1]).predict(three[2])).sum().sum()
    assert total[0] == pytest.approx(total[None], rel=0.05) and total[100] < 0.7 * total[None]


def test_a_ties_trip_sets_no_zones_floor(three):
    trips = {"name": ["u", "a-b"], "mw": [200, 20], "probability": [1e-3] * 2, "zone": ["a", ""]}
    rules = {"trips": trips, "floor_up_mw": "largest_trip"}
    assert rl.fit(three[0], tied(list("abc"), CHAIN), "percentile", **rules).rules.floor_up_mw == {
        "a": 200
    }


def test_no_capacity_from_after_the_gate_changes_a_schedule(three):
    early, later, test = three
    model = rl.fit(early, tied(list("abc"), CHAIN), "moment_polytope", gate="6h").calibrate(later)
    times, found = test.forecast.index[:24], {}
    for hours in (7, 5):
        ties = by_hour(times, 0.0, times - pd.Timedelta(hours=hours))[:-1]
        found[hours] = model.predict(test.between(None, times[-1]), ties=ties)
    pd.testing.assert_frame_equal(found[5], model.predict(test.between(None, times[-1])))
    assert found[7]["up_mw"].sum() > 1.1 * found[5]["up_mw"].sum()


def test_a_daily_job_keeps_the_capacities_that_it_was_given(varying, three, tmp_path):
    model, test = varying.calibrate(three[1], calibration="online"), three[2]
    times, days = test.forecast.index[:96], []
    capacity = np.repeat([0.0, 60, 10, 60], 24)
    for first in range(0, 96, 24):
        day, ties = slice(first, first + 24), {"state": tmp_path / "state"}
        rows = test.between(times[first], times[first] + pd.Timedelta(days=1))
        days.append(model.predict(rows, ties=by_hour(times[day], capacity[day]), **ties))
    whole = test.between(None, times[-1] + test.step)
    once = model.predict(whole, ties=by_hour(times, capacity))
    pd.testing.assert_frame_equal(pd.concat(days, ignore_index=True), once)


def test_an_outage_beats_the_models_own_table_and_outlasts_its_run(three, tmp_path):
    early, later, test = three
    times = pd.date_range(early.forecast.index[0], test.forecast.index[-1], freq="h")
    program = tied(list("abc"), by_hour(times, 60.0))
    model = rl.fit(early, program, "moment_polytope", block_hours=4).calibrate(later)
    ends = test.forecast.index[[0, 24, 48]]
    today, tomorrow = test.between(*ends[:2]), test.between(*ends[1:])
    closed = model.predict(tomorrow, ties=pd.DataFrame([["a", "b", 0, 0]], columns=ENDS))
    assert closed["up_mw"].sum() > 1.15 * model.predict(tomorrow)["up_mw"].sum()
    one_hour_a_block = by_hour(tomorrow.forecast.index, np.tile([60.0, 0, 60, 60], 6))
    model.predict(today, ties=one_hour_a_block, state=tmp_path / "state")
    kept = model.predict(tomorrow, state=tmp_path / "state")
    pd.testing.assert_frame_equal(*(each[each["zone"] == "a"] for each in (kept, closed)))


def test_a_hub_with_no_error_holds_its_own_trip():
    early, later, test = thirds(normal([30, 0, 25], 1500))
    trips = {"name": ["unit"], "mw": [300], "probability": [0.1], "zone": ["b"]}
    with warnings.catch_warnings(action="ignore", category=rl.ReserveWarning):  # b is constant
        shape = rl.fit(early, tied(list("abc"), CHAIN), "moment_polytope", trips=trips)
        up = mean_mw(shape.calibrate(later).predict(test))["up_mw"]
    assert 300 - 25 - 30 <= up["b"] + 1e-6 < 310 and up[["a", "c"]].max() < 150


def test_the_worth_of_a_tie_and_the_megawatts_alone_have_their_closed_forms():
    """With no capacity, 100 MW more pool the two zones."""
    early, later, test = thirds(normal([15, 20], 18_000))
    program = tied(["a", "b"], [["a", "b", 0, 0]])
    model = rl.fit(early, program, "moment_polytope").calibrate(later)
    result = rl.evaluate(model, program, test)
    apart = stats.norm.ppf((1 + 0.95**0.5) / 2)
    (tie,) = tie_table(result).itertuples()
    assert tie.saving == pytest.approx(2 * (35 * apart - 25 * stats.norm.ppf(0.975)), rel=0.1)
    assert tie.binding_share == pytest.approx(1 - result.intervals["adequacy"].mean(), abs=0.006)
    wide = tied(["a", "b"], [["a", "b", 100, 100]], prices={"a": 1, "b": 9})
    leaning = rl.Method.named(
        "polytope", static={"steps": 25, "learning_rate": 0.05, "patience": None}
    )
    result = rl.evaluate(rl.fit(early, wide, leaning).calibrate(later), wide, test)
    assert result.margins["up", "b"].mean() < result.margins["up", "a"].mean()
    np.testing.assert_allclose(megawatts_alone(result), apart * np.array([15, 20] * 2), rtol=0.07)


def test_a_study_judges_zones_alone_as_alone():
    ours = replace(rl.Method.named("contextual_polytope"), name="zones_alone", ties=False)
    assert rl.Method.named("zones_alone") == ours
    history, program = normal([30, 20, 25], 2400), tied(list("abc"), CHAIN)
    methods = {
        "shared": rl.Method.named("moment_polytope"),
        "alone": rl.Method.named("moment_polytope", ties=False),
    }
    found = rl.compare(history, program, methods, calibrate_on="adequacy", report=False).results
    plain = rl.compare(history, tied(list("abc"), None), ["moment_polytope"], report=False).results
    columns = ["reserve_mw", "adequacy", "uncovered_mw", "matched_cost"]
    assert list(found.loc["alone", columns]) == pytest.approx(list(plain.iloc[0][columns]))
    assert found.at["shared", "matched_cost"] < 0.8 * found.at["alone", "matched_cost"]


def test_a_method_that_shares_does_not_resume_from_one_that_does_not(three, stepped, tmp_path):
    program, shared = tied(list("abc"), CHAIN), stepped("polytope", 25)
    alone = rl.fit(three[0], program, replace(shared, name="alone", ties=False), folder=tmp_path)
    after, fresh = (rl.fit(three[0], program, shared, folder=each) for each in (tmp_path, None))
    assert after.sets.static.equal(fresh.sets.static)
    assert not after.sets.static.allclose(alone.sets.static)


@pytest.fixture(scope="module")
def fleet():
    """Zone a makes all the energy that it can export, so only b's reserve can serve b."""
    offers = {"zone": ["a", "b"], "energy_cost": [10.0, 50], "reserve_cost": 1.0}
    units = pd.DataFrame(offers | {"p_min_mw": 0.0, "p_max_mw": 2e4, "down_reserve_cost": 1.0})
    zones = pd.DataFrame({"load_mw": [5000.0, 5000]}, ["a", "b"])
    ties = pd.DataFrame([["a", "b", 500, 500]], columns=ENDS)
    return rl.System(units, zones, pd.DataFrame(np.eye(2), zones.index, zones.index), ties=ties)


@pytest.mark.parametrize("build", [rl.zonal_program, rl.requirement_program])
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.filterwarnings("ignore:.*were used to calibrate")
def test_with_a_fleet_only_what_energy_leaves_of_a_tie_carries_reserve(
    fleet, tmp_path, build, varies
):
    early, later, _ = thirds(normal([30, 40], 720))
    if varies:
        times = early.forecast.index.append(later.forecast.index)
        fleet = replace(fleet, ties=by_hour(times, np.where(times.day % 2, 500.0, 400.0))[:-1])
    program = build(fleet, hourly=True)
    trips = {"name": ["a-b"], "mw": [25.0], "probability": [0.1]}
    shape = rl.fit(early, program, "moment_polytope", tau=0.8, trips=trips)
    shape.calibrate(later).save(tmp_path / "model.safetensors")
    result = rl.evaluate(rl.load_model(tmp_path / "model.safetensors"), program, later)
    held, errors = 0.0, later.errors.to_numpy()
    up, down = (result.margins[way].to_numpy() for way in ("up", "down"))
    for chance, lost in ((0.9, 0), (0.1, 25)):
        within = (errors[:, 1] + lost <= up[:, 1]) & (-errors[:, 0] + lost <= down[:, 0])
        total = errors.sum(1)
        held = held + chance * (within & (total <= up.sum(1)) & (-total <= down.sum(1)))
    np.testing.assert_allclose(result.intervals["adequacy"], held, atol=1e-9)
    assert 0.8 <= held.mean() < 0.83
    curve = result.model.demand_curve(later, 1000, [0.7]).pivot(index="time", columns="zone")[
        "up_mw"
    ]
    served = [
        (errors[:, 1] + lost <= curve["b"]) & (total <= curve.sum(axis=1)) for lost in (0, 25)
    ]
    assert 0.9 * served[0].mean() + 0.1 * served[1].mean() == pytest.approx(0.7, abs=0.02)
    assert tie_table(result).at["a-b", "saving"] == pytest.approx(100 * 40)


def test_the_deliverable_program_keeps_each_zones_own_share(fleet):
    history = normal([30, 40], 1200)
    cheap = replace(fleet, generators=fleet.generators.assign(reserve_cost=[9.0, 1]))
    program, least = rl.deliverable_program(cheap, hourly=True), {}
    for share in (None, 0.5):
        study = rl.compare(history, program, ["moment_polytope"], own_share=share, report=False)
        least[share] = study.schedules["moment_polytope"].groupby("zone")["up_mw"].min()["a"]
    assert least[None] == 0 and least[0.5] == pytest.approx(0.5 * 30 * 2.236, rel=0.15)


@pytest.mark.parametrize(
    ("rules", "complaint"),
    [
        ({"own_share": 70}, "own_share is 70, but must be from 0 to 1"),
        ({"own_share": {"x": 0.5}}, "own_share: Unknown zone 'x'"),
        ({"trips": {"name": ["b-a"], "mw": [-5], "probability": [0.1]}}, "capacity that the tie"),
    ],
)
def test_refuses(three, rules, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.fit(three[0], tied(list("abc"), CHAIN), "moment_polytope", **rules)


def test_a_model_with_no_ties_takes_none(three):
    model = rl.fit(three[0], tied(list("abc"), None), "moment_polytope").calibrate(three[1])
    with pytest.raises(rl.InputError, match="shares no reserve"):
        model.predict(three[2], ties=pd.DataFrame(CHAIN, columns=ENDS))
