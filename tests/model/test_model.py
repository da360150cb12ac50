import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.model.model import CalibrationRows
from reserve_learning.model.rules import Rules
from reserve_learning.model.schedule import by_zone


@pytest.mark.parametrize("calibration", ["split", "block", "online"])
def test_a_saved_model_predicts_the_evaluations_margins(
    contextual, program, small_history, parts, cuts, tmp_path, calibration
):
    model = contextual.calibrate(parts[1], calibration=calibration)
    expected = by_zone(rl.evaluate(model, program, small_history, start=cuts[1]).margins)
    model.save(tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors")
    # The test rows alone are enough, since the model remembers the errors before them.
    pd.testing.assert_frame_equal(loaded.predict(parts[2]), expected, rtol=1e-9)


@pytest.mark.parametrize("calibration", ["split", "online"])
@pytest.mark.parametrize("row", [0, 137, 500])
@pytest.mark.filterwarnings("ignore:Check the feed")
def test_no_later_actual_changes_a_requirement(contextual, parts, changed, calibration, row):
    model = contextual.calibrate(parts[1], calibration=calibration)
    later = changed(parts[2], slice(row, None), parts[2].actual[row:] + 90)
    before, after = (model.predict(test).set_index("time") for test in (parts[2], later))
    # The row's interval ends an hour after it starts, and is known 48 hours after that.
    known = parts[2].actual.index[row] + pd.Timedelta(hours=49)
    pd.testing.assert_frame_equal(
        before[before.index < known], after[after.index < known], check_exact=True
    )
    assert not before.loc[known].equals(after.loc[known])


@pytest.mark.filterwarnings("ignore:Check the feed")
def test_online_does_not_use_the_last_calibration_actuals_early(contextual, parts, changed):
    recent = changed(parts[1], slice(-48, None), parts[1].actual[-48:] + 90)
    before, after = (
        contextual.calibrate(rows, calibration="online").predict(parts[2])
        for rows in (parts[1], recent)
    )
    pd.testing.assert_frame_equal(before[:2], after[:2])
    assert not before[2:4].equals(after[2:4])


def test_online_recovers_the_level_that_split_loses(parts, program):
    shape = rl.fit(parts[0], program, "moment_polytope")
    errors = np.tile(parts[2].errors * 1.6, (6, 1))
    times = pd.date_range(parts[2].actual.index[0], periods=len(errors), freq="h")
    forecast = pd.DataFrame(np.tile(parts[2].forecast, (6, 1)), times, parts[2].series)
    drifted = rl.History(forecast, forecast + errors)
    split, online = (
        rl.evaluate(shape.calibrate(parts[1], calibration=kind), program, drifted).summary()
        for kind in ("split", "online")
    )
    assert split["adequacy"] < 0.85
    assert online["adequacy"] == pytest.approx(0.95, abs=0.01)


@pytest.mark.filterwarnings("ignore:800 of the 800 rows were used to calibrate")
def test_calibrating_on_adequacy_gives_that_level(parts, program):
    shape = rl.fit(parts[0], program, "covariance")
    rates = {
        on: rl.evaluate(shape.calibrate(parts[1], calibrate_on=on), program, parts[1]).summary()
        for on in ("coverage", "adequacy")
    }
    assert rates["coverage"]["coverage"] == rates["adequacy"]["adequacy"] == 761 / 800
    assert rates["adequacy"]["cost"] < rates["coverage"]["cost"]


def test_without_actuals_it_uses_the_radius_calibrated_for_that(contextual, parts, caplog):
    caplog.set_level("INFO", "reserve_learning")
    model = contextual.calibrate(parts[1])
    memory = contextual.preprocessor.memory  # as before those rows, less the errors
    memory = {name: rows for name, rows in memory.items() if name != "errors"}
    model = replace(model, preprocessor=replace(model.preprocessor, memory=memory))
    schedule = model.predict(rl.History(parts[1].forecast))
    assert "800 of 800 intervals have no recent actuals" in caplog.text
    along = (parts[1].errors @ model.directions.matrix.numpy().T).to_numpy()
    margins = np.hstack([schedule[side].to_numpy().reshape(-1, 2) for side in ("up_mw", "down_mw")])
    assert (along <= margins + 1e-7).all(1).sum() == 761  # ceil(801 * 0.95)
    assert np.abs(along - margins).min() < 1e-7  # and the last of them only just


def test_calibrate_again_keeps_settings_and_shape(contextual, parts):
    first = contextual.calibrate(parts[1], calibration="online", calibrate_on="adequacy")
    second = first.calibrate(parts[2], tau=0.99)
    assert (second.calibration.calibrator.kind, second.calibration.on) == ("online", "adequacy")
    assert second.calibration.radius > first.calibration.radius
    assert second.sets is first.sets
    assert contextual.calibration is None


def test_refuses_data_that_the_shape_has_seen(contextual, small_history, parts, cuts):
    with pytest.raises(
        rl.InputError, match=r"2,400 of the 4,000 rows.*data.start=2024-04-10T00:00Z"
    ):
        contextual.calibrate(small_history)
    assert contextual.calibrate(small_history, start=cuts[0]).calibration.rows == 1600


def test_names_the_skipped_step(contextual, parts):
    with pytest.raises(rl.InputError, match="Call calibrate"):
        contextual.predict(parts[2])
    with pytest.raises(rl.InputError, match=r"rl\.History\(forecast, actual\)"):
        contextual.calibrate(parts[1].forecast)


def test_a_direction_without_a_margin_is_blank(small_system, parts):
    program = rl.zonal_program(small_system, transfers=False)
    schedule = rl.fit(parts[0], program, "covariance").calibrate(parts[1]).predict(parts[2])
    assert list(schedule) == ["time", "zone", "up_mw", "down_mw"]
    assert schedule["down_mw"].isna().equals(schedule["zone"] == "south")


def test_blocks_follow_the_local_clock_through_its_change(contextual, parts):
    model = contextual.calibrate(parts[1])
    times = pd.date_range("2024-10-27", "2024-10-27 23:00", freq="h", tz="Europe/Berlin")
    day = rl.History(parts[2].forecast[:25].set_axis(times))
    hourly, blocks = model.predict(day), model.predict(day, block_hours=4)
    north = blocks.query("zone == 'north'")
    assert list(north["time"].dt.tz_convert("Europe/Berlin").dt.hour) == [0, 4, 8, 12, 16, 20]
    up = hourly.query("zone == 'north'")["up_mw"].to_numpy()
    assert list(north["up_mw"]) == [up[:5].max(), *up[5:].reshape(5, 4).max(1)]
    pd.testing.assert_frame_equal(model.predict(day, block_hours=1), hourly)
    with pytest.warns(rl.ReserveWarning, match="only part of 1 block"):
        model.predict(day.between(times[2]), block_hours=4)
    with pytest.raises(rl.InputError, match="divide the day"):
        model.predict(day, block_hours=5)


def test_warns_of_strange_and_missing_forecasts(contextual, parts, changed):
    model = contextual.calibrate(parts[1])
    usual = model.predict(parts[2])["up_mw"].max()
    with pytest.warns(rl.ReserveWarning, match="'wind' lie far outside.* 1 interval"):
        schedule = model.predict(changed(parts[2], [3], 1e8, "forecast", 2))
    assert schedule["up_mw"].max() < 2 * usual
    with pytest.warns(rl.ReserveWarning, match="missing in 1 interval.*interpolated"):
        schedule = model.predict(changed(parts[2], [3], np.nan, "forecast", 2))
    assert len(schedule.dropna()) == 1600
    blank = changed(parts[2], [3], np.nan, "forecast")
    with pytest.warns(rl.ReserveWarning, match="no schedule, for 1 interval"):
        assert len(model.predict(rl.History(blank.forecast))) == 1598


def test_series_match_by_name_and_finer_steps_are_averaged(contextual, parts):
    model = contextual.calibrate(parts[1])
    forecast = parts[2].forecast[:24]
    quarters = forecast.reindex(pd.date_range(forecast.index[0], periods=96, freq="15min")).ffill()
    shuffled = quarters[["wind", "coast", "city"]].rename(columns=str.upper)
    pd.testing.assert_frame_equal(*(model.predict(rl.History(f)) for f in (shuffled, forecast)))


@pytest.mark.parametrize(
    ("name", "on"), [("moment_polytope", "coverage"), ("covariance", "adequacy")]
)
def test_an_error_that_the_floors_hold_is_no_miss_online(parts, program, name, on):
    shape = rl.fit(parts[0], program, name, floor_up_mw=150, floor_down_mw=150)
    model = shape.calibrate(parts[1], calibration="online", calibrate_on=on)
    result = rl.evaluate(model, program, parts[2])
    np.testing.assert_allclose(result.margins, 150)
    assert result.intervals["covered" if on == "coverage" else "adequate"].all()


def test_online_warns_of_actuals_that_it_has_not_seen(parts, program, changed):
    model = rl.fit(parts[0], program, "covariance").calibrate(parts[1], calibration="online")
    with pytest.warns(rl.ReserveWarning, match="actuals of 151 of the 751 intervals"):
        model.predict(parts[2].between(parts[2].actual.index[600]))
    with pytest.warns(rl.ReserveWarning, match="actuals of 24 intervals are not used"):
        model.predict(rl.History(parts[2].forecast[24:48], parts[2].actual[:24]))


def test_absent_rows_are_holes_in_the_schedule(contextual, parts):
    forecast = parts[2].forecast[:24]
    with pytest.warns(rl.ReserveWarning, match="no schedule, for 4 intervals"):
        contextual.calibrate(parts[1]).predict(rl.History(forecast.drop(forecast.index[5:9])))


def test_calibrate_and_evaluate_warn_of_doubtful_data(contextual, program, parts):
    with (
        pytest.warns(rl.ReserveWarning, match="a copy of the forecasts"),
        pytest.raises(rl.InputError, match="no row to calibrate on"),
    ):
        contextual.calibrate(rl.History(parts[1].forecast, parts[1].forecast))
    with pytest.warns(rl.ReserveWarning, match="far outside|almost no reserve"):
        contextual.calibrate(rl.History(parts[1].forecast / 1000, parts[1].actual / 1000))
    with pytest.warns(rl.ReserveWarning, match="were used to calibrate"):
        rl.evaluate(contextual.calibrate(parts[1]), program, parts[1])


@pytest.mark.parametrize("kind", ["split", "online"])
def test_a_row_without_recent_errors_takes_the_radius_for_that(contextual, parts, program, kind):
    model = contextual.calibrate(parts[1], calibration=kind)
    radius = model.calibration.radii["level"]
    radii = rl.evaluate(model, program, parts[2].between(parts[2].actual.index[400]))
    first = radii.intervals["radius"].iloc[0]
    later = rl.evaluate(model, program, parts[2]).intervals["radius"].iloc[48]
    assert first - later == pytest.approx(radius.without_recent - radius.value)
    assert abs(radius.without_recent - radius.value) > 1e-6


@pytest.mark.filterwarnings("ignore:Check the feed")
def test_the_online_calibrator_takes_no_fitted_row(parts, program, small_history, cuts, changed):
    model = rl.fit(parts[0], program, "moment_polytope").calibrate(parts[1], calibration="online")
    other = changed(small_history, slice(2400), small_history.actual[:2400] + 90)
    expected = model.predict(parts[2])
    for start in (None, cuts[1]):  # from the start, the fitted rows are read too
        found = model.predict(other, start=start)[-len(expected) :].reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_the_online_calibrator_weighs_a_shortage(parts, program):
    shape = rl.fit(parts[0], program, "moment_polytope", shortage_weight=7)
    model = shape.calibrate(parts[1], calibration="online")
    radii = rl.evaluate(model, program, parts[2]).intervals
    surplus = radii["weight"] / 4 * (0.95 - radii["adequacy"])
    state = model.calibration.radii["level"].state
    steps = radii["radius"].diff()[49:100] / (0.03 * state["unit"])
    np.testing.assert_allclose(steps, surplus[:51], atol=0.01)  # beside a little that is deferred


@pytest.mark.filterwarnings("ignore:Check the feed")
def test_an_earlier_calibration_takes_no_fitted_row(parts, program, small_history, cuts, changed):
    model = rl.fit(parts[1], program, "moment_polytope").calibrate(parts[0], calibration="online")
    other = changed(small_history, slice(2400, 3200), parts[1].actual + 90)
    with pytest.warns(rl.ReserveWarning, match="cannot follow drift"):
        expected = model.predict(parts[2])
    pd.testing.assert_frame_equal(model.predict(other, start=cuts[1]), expected)


def test_a_forecaster_refuses_rows_that_it_cannot_place(contextual, parts):
    model, forecast = contextual.calibrate(parts[1]), parts[2].forecast[:20]
    times = pd.date_range(forecast.index[0], periods=20, freq="90min")
    with pytest.raises(rl.InputError, match="cannot give a step"):
        model.predict(rl.History(forecast.set_axis(times)))
    with pytest.raises(rl.InputError, match="No interval has a forecast"):
        model.shape(rl.History(forecast, parts[2].actual).between(times[-1]))


def test_a_copy_and_a_pickle_give_the_same_schedule(contextual, parts):
    model = contextual.calibrate(parts[1], calibration="online")
    day = parts[2].between(None, parts[2].actual.index[72])
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(other.predict(day), model.predict(day))


def test_rows_that_are_calibrated_again_give_the_radii_of_new_ones(parts, program):
    model = rl.fit(parts[0], program, "covariance")
    intervals = model.preprocessor.intervals(parts[1], parts[1].forecast.index[0])
    kept, by_direction = CalibrationRows.of(model, parts[1], intervals), Rules(tau_up=0.9)
    for on, rules in [
        ("coverage", Rules(0.9)),
        ("adequacy", Rules(0.9)),
        ("adequacy", Rules(0.8)),
        ("adequacy", by_direction),
    ]:
        found = kept.calibrate(Calibrator("split"), on, rules).radii
        for target in model.targets_of(rules, on):
            (risk,) = model.shapes.risks(intervals, [target])
            radius, _ = Calibrator("split").start(risk, risk.times[-1], None)
            assert found[target.name].value == pytest.approx(radius)
