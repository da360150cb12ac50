"""The operator's rules, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import reserve_learning as rl
from reserve_learning.model.rules import Rules
from reserve_learning.model.schedule import by_zone

ROWS = 4000
UNIT = [{"name": "unit", "mw": 1000, "probability": 0.02}]
ONE_ZONE = rl.zonal_program(rl.megawatts_system(["load"]))
NORMAL = stats.norm(0, 100)


@pytest.fixture(scope="module")
def normal():
    """Three periods whose errors are the quantiles of a normal, so there is no sampling error."""
    rng, exact = np.random.default_rng(0), NORMAL.ppf((np.arange(ROWS) + 0.5) / ROWS)
    times = pd.date_range("2023", periods=3 * ROWS, freq="h", tz="UTC")
    forecast = pd.DataFrame({"load": 5000.0}, times)
    errors = np.concatenate([rng.permutation(exact) for _ in range(3)])
    whole = rl.History(forecast, forecast.add(errors, axis=0))
    return [
        whole.between(times[k * ROWS], times[(k + 1) * ROWS - 1] + whole.step) for k in range(3)
    ]


def tried(parts, calibration="split", method="moment_polytope", program=ONE_ZONE, **rules):
    model = rl.fit(parts[0], program, method, **rules).calibrate(parts[1], calibration=calibration)
    return rl.evaluate(model, program, parts[2])


@pytest.mark.parametrize("method", ["moment_polytope", "covariance"])
def test_each_direction_has_its_own_level(normal, method):
    result = tried(normal, method=method, tau_up=0.99, tau_down=0.9)
    np.testing.assert_allclose(result.margins, [[232.6, 128.2]] * ROWS, atol=1)
    row = result.summary()[["adequacy_up", "adequacy_down", "adequacy", "tau"]]
    np.testing.assert_allclose(row.astype(float), [0.99, 0.9, 0.89, 0.89], atol=6e-4)


def test_a_level_says_how_many_rows_it_needs(normal):
    model = rl.fit(normal[0], ONE_ZONE, "moment_polytope", tau_up=0.999)
    with pytest.raises(rl.InputError, match="at least 999 samples, but there are 500"):
        model.calibrate(normal[1].between(None, normal[1].forecast.index[500]))


@pytest.mark.parametrize("method", ["moment_polytope", "covariance"])
def test_a_trip_is_added_by_convolution(normal, method):
    result = tried(normal, method=method, tau_up=0.99, tau_down=0.99, trips=UNIT)
    up, down = result.margins.iloc[0]
    assert up == pytest.approx(1000, abs=5)
    assert 0.98 * NORMAL.sf(down) == pytest.approx(0.01, abs=4e-4)
    row, held = result.summary(), 0.98 * NORMAL.cdf(up) + 0.02 * NORMAL.cdf(up - 1000)
    assert row["adequacy_up"] == pytest.approx(held, abs=1e-5)
    assert row["uncovered_mw"] == pytest.approx(0.02 * beyond(up - 1000) + beyond(down), rel=0.02)


def test_under_a_joint_level_a_trip_does_not_raise_the_down_margin(normal):
    result = tried(normal, tau=0.99, trips=UNIT)
    up, down = result.margins.iloc[0]
    assert 1000 < up < 1100
    assert down < 280
    assert result.summary()["adequacy"] == pytest.approx(0.99, abs=5e-4)


def beyond(margin):
    """The expected normal error beyond a margin."""
    return 100**2 * NORMAL.pdf(margin) - margin * NORMAL.sf(margin)


@pytest.mark.parametrize(("cap", "rule"), [(0.5, "uncovered"), (10.0, "level")])
def test_the_larger_radius_of_the_cap_and_the_level_applies(normal, cap, rule):
    result = tried(normal, max_uncovered_mw=cap)
    bound = result.model.summary.largest_miss_mw
    assert bound == pytest.approx(NORMAL.ppf(1 - 0.5 / ROWS) - 196, abs=1)
    capped = optimize.brentq(lambda m: (2 * ROWS * beyond(m) + bound) / (ROWS + 1) - cap, 0, 900)
    np.testing.assert_allclose(result.margins, max(capped, 196), atol=1.5)
    assert result.summary()["uncovered_mw"] <= cap
    schedule = result.model.predict(normal[2], explain=True, floor_down_mw=400, block_hours=None)
    assert schedule[["up_rule", "down_rule"]].drop_duplicates().to_numpy().tolist() == [
        [rule, "floor"]
    ]


def test_online_follows_the_cap_under_drift(normal):
    drifted = [*normal[:2], rl.History(normal[2].forecast, normal[2].actual + normal[2].errors / 2)]
    split, online = (
        tried(drifted, kind, max_uncovered_mw=2.0).intervals["uncovered_mw"][1000:].mean()
        for kind in ("split", "online")
    )
    assert split > 8
    assert 1 < online < 3


def test_training_under_a_cap_misses_in_proportion_to_price(normal):
    # The first-order condition: a MW more removes uncovered MW equal to the chance of a miss.
    program = rl.RobustProgram([1.0, 4.0], [[1.0], [-1.0]], -np.eye(2), 0, series=["load"])
    method = rl.Method.named("polytope", static={"steps": 100, "patience": None})
    result = tried(normal, method=method, program=program, tau=0.5, max_uncovered_mw=5.0)
    cheap, dear = NORMAL.sf(result.margins.iloc[0])
    assert dear / cheap == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("kind", ["split", "online"])
@pytest.mark.filterwarnings("ignore:The forecasts cover only part")
def test_blocks_are_constant_and_buy_less_than_each_blocks_largest(parts, program, kind):
    every_hour = tried(parts, kind, "percentile", program).model.predict(parts[2], block_hours=4)
    result = tried(parts, kind, "percentile", program, block_hours=4)
    local = result.margins.index.tz_convert("Europe/Berlin")
    blocks = result.margins.groupby([local.date, local.hour // 4])
    assert (blocks.max() == blocks.min()).all(axis=None)
    assert result.margins["up"].mean(axis=None) < every_hour["up_mw"].mean()
    assert result.model.calibration.rate == pytest.approx(0.95, abs=0.01)


def test_a_demand_curve_is_the_value_of_lost_load_times_the_chance(normal):
    model = tried(normal, trips=UNIT).model
    curve = model.demand_curve(normal[2], 9000, [0.5, 0.9, 0.995], start=normal[2].actual.index[-1])
    chance = 0.98 * NORMAL.sf(curve["up_mw"]) + 0.02 * NORMAL.sf(curve["up_mw"] - 1000)
    np.testing.assert_allclose(curve["price"], [4500, 900, 45])
    np.testing.assert_allclose(curve["price"], 9000 * chance, rtol=0.05)
    with pytest.raises(rl.InputError, match="at least 9999 samples"):
        model.demand_curve(normal[2], 9000, [0.9999])


@pytest.fixture(scope="module")
def ruled(parts, program, quick):
    """Our method under every rule at once, with a feature."""
    trips = pd.DataFrame(UNIT).assign(mw=60, zone="south")
    rules = {"tau_up": 0.98, "tau_down": 0.9, "max_uncovered_mw": 1.0, "block_hours": 4}
    history = [with_weather(part) for part in parts]
    method = quick("contextual_polytope", 5)
    model = rl.fit(history[0], program, method, gate="10:00", trips=trips, **rules)
    return model.calibrate(history[1], calibration="online")


def with_weather(history, actual=None):
    weather = history.forecast[["wind"]].rename(columns={"wind": "gusts"}) ** 0.5
    actual = history.actual if actual is None else actual
    return rl.History(history.forecast, actual, timezone=history.timezone, features=weather)


@pytest.mark.filterwarnings("ignore:The forecasts cover only part")
def test_the_rules_are_kept_in_the_file(ruled, parts, program, tmp_path):
    test = with_weather(parts[2])
    ruled.save(tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors")
    assert loaded.rules.settings() == ruled.rules.settings()
    result = rl.evaluate(ruled, program, test)
    pd.testing.assert_frame_equal(loaded.predict(test), by_zone(result.margins), rtol=1e-9)
    pd.testing.assert_series_equal(rl.evaluate(loaded, program, test).summary(), result.summary())
    pd.testing.assert_frame_equal(loaded.demand_curve(test, 100), ruled.demand_curve(test, 100))


@pytest.mark.parametrize(("hour", "first_day"), [("09:00", "2024-05-21"), ("10:00", "2024-05-22")])
@pytest.mark.filterwarnings("ignore:The forecasts cover only part", "ignore:Check the feed")
def test_no_actual_after_the_gate_changes_a_requirement(ruled, parts, hour, first_day):
    later = parts[2].actual.copy()
    later[pd.Timestamp(f"2024-05-20 {hour}", tz="Europe/Berlin") :] += 90
    before, after = (ruled.predict(with_weather(parts[2], each)) for each in (None, later))
    differs = before["time"][(before != after).any(axis=1)]
    assert differs.min() == pd.Timestamp(first_day, tz="Europe/Berlin")


@pytest.mark.filterwarnings("ignore:The forecasts cover only part")
def test_a_missing_feature_is_refused_and_a_blank_one_is_announced(ruled, parts):
    with pytest.raises(rl.InputError, match=r"features 'gusts'.*data\.features"):
        ruled.predict(parts[2])
    test = with_weather(parts[2])
    before = ruled.predict(test)
    test.features.iloc[-1] = np.nan
    with pytest.warns(rl.ReserveWarning, match="'gusts' are missing in 1 interval"):
        after = ruled.predict(test)
    pd.testing.assert_frame_equal(before[:-8], after[:-8], rtol=1e-12)
    assert not before.equals(after)


@pytest.mark.parametrize(
    ("rules", "complaint"),
    [
        ({"tau_up": 99}, "tau_up is 99"),
        ({"tau_up": 0.4, "tau_down": 0.5}, "more than 1"),
        ({"max_uncovered_mw": 0}, "above 0"),
        ({"block_hours": 5}, "divide the day"),
        ({"gate": "noon"}, "neither a time nor a lead"),
        ({"trips": 3}, "Give a file or a table"),
        ({"keep_glitches": "false"}, "true or false"),
        ({"tau_upp": 0.9}, "Did you mean 'tau_up'"),
    ],
)
def test_refuses(parts, program, rules, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.fit(parts[0], program, "covariance", **rules)


@pytest.mark.parametrize("kind", ["split", "block", "online"])
@pytest.mark.parametrize("weight", [1, 1.001])
def test_an_error_that_a_floor_holds_asks_for_no_radius(normal, kind, weight):
    # Every other hour has a hundredth of the load, and of the error. The floors hold all of those.
    share = np.tile([[1], [0.01]], (ROWS // 2, 1))
    parts = [rl.History(share * part.forecast, share * part.actual) for part in normal]
    rules = {"floor_up_mw": 50, "floor_down_mw": 50, "shortage_weight": weight}
    result = tried(parts, kind, "load_share", **rules)
    margin = 5000 * result.model.calibration.radius
    assert margin == pytest.approx(NORMAL.isf(0.05), abs=20)  # the others may miss twice as often


@pytest.mark.parametrize("name", ["static", "contextual"])
def test_no_gradient_passes_a_margin_that_is_at_its_floor(parts, program, stepped, name):
    trained, start = (
        rl.fit(parts[1], program, method, floor_up_mw=150, floor_down_mw=150).sets.static
        for method in (stepped(name), "covariance")
    )
    np.testing.assert_allclose(trained, start, atol=1e-12)


@pytest.mark.parametrize("levels", [{"tau_up": 0}, {"tau_down": 0}, {"tau": 0, "tau_up": 0.9}])
def test_a_level_of_zero_is_not_taken_for_none(levels):
    with pytest.raises(rl.InputError, match=f"{next(iter(levels))} is 0"):
        Rules().at(**{"tau": None} | levels)


def labelled(kind, directions):
    labels = pd.DataFrame({"kind": kind, "element": ["a", "b"]})
    return rl.RobustProgram([1.0, 1.0], directions, -np.eye(2), 0, series=["load"], labels=labels)


@pytest.mark.parametrize("method", ["moment_polytope", "covariance"])
def test_a_cap_that_no_radius_can_reach_is_refused(normal, method):
    rules = {"trips": [UNIT[0] | {"zone": "b"}], "max_uncovered_mw": 5}
    with pytest.raises(rl.InputError, match="No radius reaches the target"):
        tried(normal, method=method, program=labelled("up", [[1.0], [0.0]]), **rules)


def test_a_program_without_zones_has_no_trips_and_an_empty_schedule(normal):
    lines = labelled("line", [[1.0], [-1.0]])
    with pytest.raises(rl.InputError, match="label the directions"):
        rl.fit(normal[0], lines, "covariance", trips=UNIT)
    model = rl.fit(normal[0], lines, "covariance").calibrate(normal[1])
    assert model.predict(normal[2], explain=True, block_hours=4).empty


def test_no_part_of_a_long_history_cuts_a_block(parts, program, monkeypatch):
    model = rl.fit(parts[0], program, "percentile", block_hours=4).calibrate(parts[1])
    days = parts[2].between("2024-05-15", "2024-05-17")
    expected = model.predict(days)
    slices = [slice(start, start + 7) for start in range(0, 48, 7)]
    monkeypatch.setattr(model.sets, "slices", lambda *_: slices)
    pd.testing.assert_frame_equal(model.predict(days), expected)


def test_another_level_keeps_the_directions_shares_of_the_misses():
    rules = Rules(tau_up=0.99, tau_down=0.91).at(0.8)
    assert (rules.tau, rules.tau_up, rules.tau_down) == (0.8, 0.98, 0.82)


def test_a_demand_curve_moves_with_the_online_radius(normal):
    model = rl.fit(normal[0], ONE_ZONE, "moment_polytope").calibrate(
        normal[1], calibration="online"
    )
    days = normal[2].between(None, normal[2].actual.index[200])
    curve, schedule = model.demand_curve(days, 100, [0.9])["up_mw"], model.predict(days)["up_mw"]
    assert np.ptp(schedule) > 1
    assert np.ptp(curve - schedule) < 1e-6
