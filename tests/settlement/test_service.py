import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.model.schedule import by_zone


@pytest.fixture(scope="module")
def deliverable(small_system):
    return rl.deliverable_program(small_system, hourly=True)


@pytest.fixture(scope="module")
def shape(parts, deliverable):
    return rl.fit(parts[0], deliverable, "rolling_percentile", tau=0.9)


@pytest.fixture(scope="module")
def city():
    """One zone, whose one unit holds any reserve. So the load shed is the error beyond it."""
    unit = {"zone": "z", "p_min_mw": 0.0, "p_max_mw": 1e4, "energy_cost": 10.0, "reserve_cost": 1.0}
    system = rl.System(
        pd.DataFrame([unit | {"down_reserve_cost": 1.0}], ["unit"]),
        pd.DataFrame({"load_mw": [900.0]}, ["z"]),
        pd.DataFrame({"city": [1.0]}, ["z"]),
    )
    return rl.deliverable_program(system, hourly=True)


CABLE = [{"name": "cable", "mw": 30.0, "probability": 0.06}]


@pytest.mark.parametrize(
    "rules",
    [
        {"tau": 0.95, "trips": CABLE},
        {"tau": 0.7, "max_uncovered_mw": 0.5, "trips": CABLE},
        {"tau_up": 0.95, "tau_down": 0.8},
        {"tau": 0.95, "trips": CABLE, "block_hours": 4},
        {"block_hours": 1, "tau": 0.95, "trips": CABLE},
    ],
    ids="+".join,
)
def test_with_nothing_to_strand_the_replay_agrees_with_arithmetic(city, parts, rules):
    """Service has only the up margins under one level, so adequacy gets a down level of its own."""
    early, later = parts[0].select(["city"]), parts[1].between("2024-04-11", "2024-05-11")
    later = later.select(["city"])
    by_direction = rules if "tau_up" in rules else rules | {"tau_up": rules["tau"]}
    shape = rl.fit(early, city, "moment_polytope", **by_direction)
    margins = [
        shape.calibrate(later, calibrate_on=on).predict(later)[["up_mw", "down_mw"]].mean()
        for on in ("service", "adequacy")
    ]
    if "max_uncovered_mw" in rules:  # arithmetic would count the MW below too
        beyond = later.errors["city"] - margins[0]["up_mw"]
        shed = 0.94 * beyond.clip(lower=0).mean() + 0.06 * (beyond + 30).clip(lower=0).mean()
        assert 0.4 < shed <= 0.5
    else:
        assert margins[0]["up_mw"] == pytest.approx(margins[1]["up_mw"], abs=0.5)
    if "tau_down" in rules:
        assert margins[0]["down_mw"] == pytest.approx(margins[1]["down_mw"], abs=0.5)


def test_the_demand_curve_of_service_is_the_quantile_of_errors_and_trips(city, parts):
    early, later = (part.select(["city"]) for part in parts[:2])
    shape = rl.fit(early, city, "moment_polytope", trips=CABLE, calibrate_on="service")
    curve = shape.calibrate(later).demand_curve(later, 1000, [0.75, 0.9, 0.99])
    errors = later.errors["city"]
    for level, up in curve.groupby("level")["up_mw"].mean().items():
        held = 0.94 * (errors <= up).mean() + 0.06 * (errors + 30 <= up).mean()
        assert 1 - held == pytest.approx(1 - level, rel=0.15)


def test_the_score_is_just_past_the_last_failure(city, parts, monkeypatch):
    """The error is here the radius from which a row is served; the forecast, a later gap."""

    def imbalances(_, margins, forecast, errors, lengths, wanted):
        failed = (margins[:, :1] < errors) | (np.abs(margins[:, :1] - forecast) <= 0.1)
        return failed[..., None].repeat(2, axis=-1) * 1.0

    fitted = rl.fit(parts[0].select(["city"]), city, "moment_polytope").summary.service
    monkeypatch.setattr(type(fitted.replay), "schedule", lambda _, margins, *others: margins)
    monkeypatch.setattr(type(fitted.replay), "imbalances", imbalances)
    rows = [(-3, 99), (0.6, 99), (0.3, 1.0), (4.0, 99), (50.0, 99)]
    measured, times = np.array([(0.0, 0, 1, 1, *row) for row in rows]), parts[0].forecast.index[:5]
    places = replace(fitted, start=0.0, unit=1.0).places(measured, times, 0)[:, 0]
    beyond = places - [0, 0.6, 1.1, 4.0, 21]
    assert (beyond >= -1e-12).all() and (beyond <= [0, 0.01, 0.02, 0.07, 0]).all()


def test_service_holds_its_level_in_simulation(small_system, small_history):
    """With 39 rows at 0.9, a new interval is served with a chance of 36 in 40."""
    times, rng = small_history.forecast.index, np.random.default_rng(0)
    program = rl.deliverable_program(small_system, hourly=True)
    shape = rl.fit(small_history.between(None, times[800]), program, "moment_polytope", tau=0.9)
    model = shape.calibrate(small_history.between(times[800], times[900]), calibrate_on="service")
    rows = model.preprocessor.intervals(small_history, times[800]).between(times[800])
    (target,), replay = model.targets(), model.summary.service.replay
    (risk,) = model.shapes.risks(rows, [target])
    offsets, spreads = (
        each.numpy() for each in model.shape(small_history).support(model.directions.matrix)
    )
    shares = []
    for _ in range(300):
        old, new = np.split(rng.permutation(len(rows))[:139], [39])
        parts = ("times", "weights", "scores", "floored")
        few = replace(risk, **{name: getattr(risk, name)[np.sort(old)] for name in parts})
        margins = np.tile((offsets + rl.Calibrator().radius(few) * spreads).clip(0), (100, 1))
        forecast, errors = rows.forecast.to_numpy()[new], rows.errors.numpy()[new]
        schedule, every = (
            replay.schedule(margins, forecast, rows.times[new]),
            np.ones((100, 1), bool),
        )
        shed = replay.imbalances(schedule, forecast, errors, np.ones(100), every)[..., 0]
        shares.append(np.mean(shed == 0))
    assert 0.888 < np.mean(shares) < 0.915  # 3.7 standard errors, and the bisection's margin


@pytest.mark.parametrize("calibration", ["split", "block", "online"])
def test_a_model_file_alone_gives_the_megawatts_by_zone(
    shape, deliverable, parts, tmp_path, calibration
):
    model = shape.calibrate(parts[1], calibration=calibration, calibrate_on="service")
    result = rl.evaluate(model, deliverable, parts[2])
    means = result.intervals.mean()
    assert 0.86 < means["service"] < (0.97 if calibration == "block" else 0.94)
    assert means["adequacy"] < means["service"] - 0.1
    assert means["reserve_mw"] == pytest.approx(result.margins.sum(axis=1).mean())
    model.save(tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors")
    schedule = loaded.predict(parts[2])
    assert list(schedule["zone"][:2]) == ["north", "south"]
    pd.testing.assert_frame_equal(schedule, by_zone(result.margins), atol=1e-6)
    if calibration == "online":  # which starts from the fit's rows, so the file must hold them
        again = [each.calibrate(parts[2]).calibration.radius for each in (loaded, model)]
        assert again[0] == pytest.approx(again[1])


def test_the_online_radius_follows_service_under_drift(small_system, small_history, cuts, parts):
    program = rl.deliverable_program(small_system, hourly=True)
    shape = rl.fit(parts[0], program, "moment_polytope", tau=0.9, delay_hours=1)
    worse = rl.History(parts[2].forecast, parts[2].forecast + 2 * parts[2].errors)
    service = {}
    for kind in ("split", "online"):
        model = shape.calibrate(parts[1], calibration=kind, calibrate_on="service")
        service[kind] = rl.evaluate(model, program, worse).intervals["service"].mean()
    assert service["split"] < 0.8 < 0.84 < service["online"]


def test_other_programs_keep_their_rules_and_their_offers_to_themselves(program, parts, tmp_path):
    rules = {"floor_up_mw": 12.0, "block_hours": 4, "max_uncovered_mw": 3.0}
    shape, path = rl.fit(parts[0], program, "percentile", **rules), tmp_path / "model"
    shape.calibrate(parts[1], calibrate_on="service").save(path)
    model = rl.load_model(path)
    result = rl.evaluate(model, program, parts[2])
    means = result.intervals.mean()
    assert result.margins["up"].min(axis=None) >= 12
    assert means["service"] > 0.92 and means["uncovered_mw"] < 3.5
    rl.fit(parts[0], program, "percentile", calibrate_on="service").save(path)
    few = parts[1].between(None, parts[1].forecast.index[48])
    assert rl.load_model(path).calibrate(few).calibration.on == "service"
    shape.calibrate(parts[1]).save(path)
    with pytest.raises(rl.InputError, match="a model file keeps them only if"):
        rl.load_model(path).calibrate(parts[1], calibrate_on="service")


def test_a_service_out_of_reach_is_refused(small_system, parts):
    weak = replace(small_system, generators=small_system.generators.assign(reserve_max_mw=2.0))
    shape = rl.fit(parts[0], rl.deliverable_program(weak), "moment_polytope")
    with pytest.raises(rl.InputError, match="however much reserve is asked for"):
        shape.calibrate(parts[1], calibrate_on="service")
    with pytest.raises(rl.InputError, match="MW are shed on average however much"):
        rules = {"tau": 0.3, "max_uncovered_mw": 1.0, "calibrate_on": "service"}
        rl.fit(parts[0], rl.deliverable_program(weak), "moment_polytope", **rules).calibrate(
            parts[1]
        )
    with pytest.warns(rl.ReserveWarning, match="cannot deliver all"):
        shape.calibrate(parts[1]).predict(parts[2])


def test_an_hour_that_cannot_be_served_is_named(deliverable, parts, changed):
    shape = rl.fit(parts[0], deliverable, "moment_polytope", keep_glitches=True)
    model = shape.calibrate(parts[1], calibrate_on="service")
    for part, use in ((parts[1], model.calibrate), (parts[2], model.predict)):
        for side in ("forecast", "actual"):
            part = changed(part, 30, 1200.0, side, [0, 1])
        with (
            pytest.raises(rl.InfeasibleError, match=f"{part.forecast.index[30]:%Y-%m-%d %H:%M}"),
            warnings.catch_warnings(action="ignore", category=rl.ReserveWarning),
        ):
            use(part)


def test_floors_raise_what_the_deliverable_program_buys(shape, parts):
    model = shape.calibrate(parts[1])
    plain = model.predict(parts[2])
    north = plain["zone"] == "north"
    floor = plain.loc[north, "up_mw"].mean()
    raised = model.predict(parts[2], floor_up_mw={"north": floor}, explain=True)
    under = north & (plain["up_mw"] < floor)
    assert 0 < under.sum() < north.sum()
    assert raised["up_mw"].tolist() == pytest.approx(plain["up_mw"].mask(under, floor).tolist())
    assert (raised["up_rule"] == "floor").equals(under)


def test_one_level_of_service_replaces_those_by_direction(deliverable, parts, tmp_path):
    shape = rl.fit(parts[0], deliverable, "covariance", tau_up=0.95, tau_down=0.9)
    few = parts[1].between(None, parts[1].forecast.index[60])
    shape.calibrate(few, calibrate_on="service", tau=0.8).save(tmp_path / "model")
    done = rl.load_model(tmp_path / "model").calibrated()
    assert (done.on, done.rules.describe()) == ("service", "tau=0.8")


def test_blocks_of_a_schedule_and_a_service_with_no_fleet(shape, program, parts):
    model = shape.calibrate(parts[1], calibrate_on="service")
    with warnings.catch_warnings(action="ignore", category=rl.ReserveWarning):
        blocks = model.predict(parts[2], block_hours=24, explain=True)
    assert blocks["up_mw"].max() == pytest.approx(model.predict(parts[2])["up_mw"].max())
    no_grid = rl.zonal_program(
        rl.megawatts_system(program.series, generation=["wind"]), hourly=True
    )
    with pytest.raises(rl.InputError, match="needs units and their load"):
        rl.fit(parts[0], no_grid, "covariance").calibrate(parts[1], calibrate_on="service")
    with pytest.raises(rl.InputError, match="needs units and their load"):
        rl.fit(parts[0], no_grid, "covariance", calibrate_on="service")
