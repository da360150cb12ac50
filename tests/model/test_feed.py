"""Faults of the daily feed are left out or warned of, and what is real stays."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import reserve_learning as rl

TIMES = pd.date_range("2024-01-01", periods=24 * 130, freq="h", tz="UTC")
NAMES = ["load", "wind", "solar"]
FIT, SERVICE = "2024-03-11", "2024-03-24 10:00"  # where calibration and service begin


def made(step="h", seed=0):
    """Forecasts and actuals, to a tenth of a MW."""
    times = pd.date_range(TIMES[0], TIMES[-1], freq=step)
    rng, hours = np.random.default_rng(seed), ((times - times[0]) / pd.Timedelta("1h")).to_numpy()
    weather = np.interp(hours, np.arange(300) * 12, rng.uniform(0.1, 1, 300))
    sun = np.sin((hours % 24 - 6) * np.pi / 12).round(9).clip(0)
    load = 5000 - 1200 * np.cos(hours * np.pi / 12) + 300 * weather
    forecast = pd.DataFrame(
        {"load": load, "wind": 2000 * weather, "solar": 900 * sun * weather}, times
    )
    spread = forecast * [0, 0.1, 0.1] + [260, 10, 0]
    return forecast.round(1), (forecast + spread * rng.normal(size=forecast.shape)).round(1)


FORECAST, ACTUAL = made()


def program_of(names):
    return rl.zonal_program(
        rl.megawatts_system(names, generation=[n for n in names if n not in ("load", "smelter")])
    )


def trained(history, method, **rules):
    model = rl.fit(
        history.between(None, FIT), program_of(history.series), method, gate="10:00", **rules
    )
    return model.calibrate(history.between(FIT, SERVICE), calibration="online")


@pytest.fixture(scope="module")
def model():
    return trained(rl.History(FORECAST, ACTUAL), "rolling_percentile")


def spoilt(fault, names, first, last, forecast=FORECAST, actual=ACTUAL):
    actual = actual.copy()
    actual.loc[first:last, names] = fault(
        forecast.loc[first:last, names], actual.loc[first:last, names]
    )
    return rl.History(forecast, actual)


def said(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **keywords), [str(each.message) for each in caught]


def zero(forecast, actual):
    return 0.0


def blank(forecast, actual):
    return np.nan


def copied(forecast, actual):
    return forecast


def stuck(forecast, actual):
    return ACTUAL.shift().loc[actual.index[0], actual.columns].to_numpy()


def flipped(forecast, actual):
    return -actual


@pytest.mark.parametrize(
    ("fault", "names", "last", "words"),
    [
        (zero, ["load"], "2024-04-01", "in 'load', the load or its forecast is zero"),
        (zero, NAMES, "2024-04-01", "in 'load', the load or its forecast is zero"),
        (copied, NAMES, "2024-04-21", "'load', 'wind' and 'solar', the actuals are a copy"),
        (copied, ["wind"], "2024-04-02", "in 'wind', the actuals are a copy"),
        (stuck, NAMES, "2024-04-04", "in 'load' and 'wind', the actuals do not move"),
        (flipped, ["wind"], "2024-04-10", "in 'wind', the actuals have the opposite sign"),
    ],
)
def test_what_cannot_be_real_is_as_if_it_were_blank(model, fault, names, last, words):
    found, warned = said(
        model.predict, spoilt(fault, names, "2024-04-01", last), start="2024-04-24"
    )
    right, _ = said(model.predict, spoilt(blank, names, "2024-04-01", last), start="2024-04-24")
    pd.testing.assert_frame_equal(found, right)
    end = pd.Timestamp(last) + pd.Timedelta(days=1)
    assert warned[0].startswith("Left out")
    assert words in warned[0]
    assert f"from 2024-04-01 00:00 to {end:%Y-%m-%d} 00:00 UTC" in warned[0]


@pytest.mark.parametrize(
    ("fault", "name", "words"),
    [
        (zero, "wind", "are zero and the forecasts are not"),
        (stuck, "wind", "do not move"),
        (lambda _, actual: actual + 1800, "load", "stay far from the forecasts"),
        (lambda _, actual: actual - 1800, "load", "stay far from the forecasts"),
    ],
)
def test_what_could_be_real_is_kept_and_warned_of(model, fault, name, words):
    history = spoilt(fault, [name], "2024-04-01", "2024-04-10")
    result, warned = said(rl.evaluate, model, program_of(NAMES), history, start="2024-04-01")
    assert (result.glitch_rows, len(result.intervals)) == (0, 39 * 24)
    assert f"in '{name}', the actuals {words} from 2024-04-01" in warned[0]


@pytest.mark.parametrize(("deviation", "words"), [(120, "far from"), (750, "to one side of")])
def test_an_offset_is_told_from_errors_that_persist(deviation, words):
    times = pd.date_range("2023-01-01", TIMES[-1].tz_localize(None), freq="h", tz="UTC")
    forecast = pd.DataFrame({"load": 5000 - 1200 * np.cos(times.hour * np.pi / 12)}, times)
    noise = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=len(times)))
    actual = forecast.add(deviation * noise, axis=0)
    model = trained(rl.History(forecast, actual), "percentile")
    actual.loc["2024-04-01":"2024-04-14"] += 1800
    _, warned = said(model.predict, rl.History(forecast, actual), start="2024-04-16")
    assert len(warned) == 1
    assert f"in 'load', the actuals stay {words} the forecasts" in warned[0]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda forecast, _: forecast.round(-1), "all but a copy"),
        (lambda forecast, actual: forecast + (actual - forecast) / 60, "all but a copy"),
        (lambda forecast, actual: forecast[forecast.index.hour < 8].combine_first(actual), "many"),
        (lambda forecast, actual: forecast[::3].combine_first(actual), "many"),
    ],
    ids=["rounded", "noisy", "each night", "every third"],
)
def test_copies_that_are_inexact_or_scattered_are_left_out_too(model, fault, words):
    history = spoilt(fault, NAMES, "2024-04-01", "2024-04-21")
    result, warned = said(rl.evaluate, model, program_of(NAMES), history, start="2024-04-01")
    changed = (history.actual != ACTUAL).any(axis=1).sum()
    assert changed - 4 <= result.glitch_rows <= changed + 1  # the first few cannot be told
    assert words in warned[0]


def test_a_hurricane_is_kept_and_a_slipped_decimal_is_not():
    forecast = FORECAST[["load"]]
    actual = forecast + (ACTUAL - FORECAST)[["load"]] / 3
    model = trained(rl.History(forecast, actual), "percentile")
    for share, left_out, words in ((0.2, 0, "under half"), (0.1, 12, "too far out")):
        spell = "2024-04-01 06:00", "2024-04-01 17:00"
        history = spoilt(lambda _, a, by=share: by * a, ["load"], *spell, forecast, actual)
        result, warned = said(rl.evaluate, model, program_of(["load"]), history, start=SERVICE)
        assert (result.glitch_rows, words in warned[0]) == (left_out, True)


def test_a_state_that_begins_before_the_calibrations_end_sees_a_fault_across_it(tmp_path):
    history = spoilt(copied, NAMES, "2024-03-24 02:00", "2024-03-24 17:00")
    model, day = trained(history, "rolling_percentile"), "2024-03-27"
    first = history.between("2024-03-22", "2024-03-27")
    said(model.predict, first, start="2024-03-26", state=tmp_path / "state")
    found = model.predict(history.between(day, "2024-03-28"), state=tmp_path / "state")
    whole, _ = said(model.predict, history.between(None, "2024-03-28"), start=day)
    pd.testing.assert_frame_equal(found, whole, rtol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_a_forecast_of_zero_for_all_of_tomorrow_is_warned_of(model, name):
    tomorrow = FORECAST.loc["2024-03-26"].assign(**{name: 0.0})
    _, warned = said(model.predict, rl.History(tomorrow))
    assert f"'{name}', the forecasts are all zero from 2024-03-26 00:00 to 2024-03-27" in warned[0]


def test_calm_hours_in_training_do_not_excuse_a_whole_day_of_zeros():
    calm = np.arange(len(TIMES)) % 50 < 3
    forecast, actual = (side[["wind"]].mul(~calm, axis=0) for side in (FORECAST, ACTUAL))
    model = trained(rl.History(forecast, actual), "percentile")
    _, warned = said(model.predict, rl.History(0 * forecast.loc["2024-03-26"]))
    assert "the forecasts are all zero" in warned[0]


def test_a_trip_and_a_storm_are_misses_with_no_warning(model):
    history = spoilt(zero, ["wind"], "2024-04-01", "2024-04-01")
    history = spoilt(
        lambda _, actual: 0.3 * actual + 1500,
        ["load"],
        "2024-04-05",
        "2024-04-05 20:00",
        actual=history.actual,
    )
    result = rl.evaluate(model, program_of(NAMES), history, start="2024-04-01")
    assert result.glitch_rows == 0
    assert result.intervals.loc[["2024-04-01 12:00Z", "2024-04-05 12:00Z"], "adequate"].sum() == 0


@pytest.mark.parametrize("step", ["h", "15min"])
def test_faults_in_training_and_calibration_are_as_if_they_were_blank(step):
    forecast, actual = made(step)
    models = []
    for first, second in ((copied, zero), (blank, blank)):
        history = spoilt(first, NAMES, "2024-01-10", "2024-01-30", forecast, actual)
        history = spoilt(second, ["load"], "2024-03-15", "2024-03-15", forecast, history.actual)
        model, warned = said(trained, history, "percentile")
        assert len(warned) == 2 * (first is copied)
        models.append(model.predict(history.between(SERVICE), start="2024-04-01"))
    pd.testing.assert_frame_equal(*models)


def test_keep_glitches_takes_everything_for_real(tmp_path):
    history = spoilt(copied, NAMES, "2024-04-01", "2024-04-21")
    trained(history, "percentile", keep_glitches=True).save(tmp_path / "model")
    model = rl.load_model(tmp_path / "model")
    result = rl.evaluate(model, program_of(NAMES), history, start="2024-04-01")
    assert (result.glitch_rows, len(result.intervals)) == (0, 39 * 24)


@pytest.mark.parametrize("method", ["rolling_percentile", "contextual"])
def test_a_daily_job_gives_the_backtests_schedule_while_a_run_is_too_short_to_tell(
    model, stepped, tmp_path, method
):
    if method == "contextual":
        model = trained(
            rl.History(FORECAST, ACTUAL), stepped(method, recent_errors=True), window=30
        )
    # Each begins a few hours before a gate.
    history = spoilt(copied, NAMES, "2024-03-26 03:00", "2024-03-27")
    history = spoilt(stuck, ["load"], "2024-03-29 06:00", "2024-03-29", actual=history.actual)
    days, warned, since = [], [], pd.Timestamp(SERVICE, tz="UTC")
    for day in pd.date_range("2024-03-26", "2024-04-02", tz="UTC"):
        gate, hour = day - pd.Timedelta(hours=14), pd.Timedelta(hours=1)
        news = rl.History(FORECAST[since : day + 23 * hour], history.actual[since : gate - hour])
        schedule, new = said(model.predict, news, start=day, state=tmp_path / "state")
        days.append(schedule)
        warned.append(len(new))
        since = gate
    whole, _ = said(model.predict, history.between(None, "2024-04-03"), start="2024-03-26")
    pd.testing.assert_frame_equal(pd.concat(days, ignore_index=True), whole, rtol=1e-9)
    assert warned == [0, 0, 1, 1, 0, 1, 0, 0]


def sound_but_odd():
    rng = np.random.default_rng(1)
    yield "rounded", rl.History(FORECAST.round(-2), ACTUAL.round(-2))
    coarse = (FORECAST[["load"]] + rng.normal(0, 15, (len(TIMES), 1))).round(-2)
    yield "rounded beyond its error", rl.History(FORECAST[["load"]].round(-2), coarse)
    out = np.arange(len(TIMES)) % 700 < 20
    trips = np.arange(len(TIMES)) % 100 < 2
    plant = {"plant": FORECAST["wind"] + 500, "fixed": 300.0, "unmetered": FORECAST["solar"]}
    actual = ACTUAL.assign(**plant | {"plant": plant["plant"].mask(out, 0.0)})
    yield "plants that follow their schedules", rl.History(FORECAST.assign(**plant), actual)
    smelter = 2400 + FORECAST["wind"] / 8
    actual = ACTUAL.assign(smelter=(smelter + rng.normal(0, 9, len(TIMES))).mask(trips, 0.0))
    yield "a large smelter that trips", rl.History(FORECAST.assign(smelter=smelter), actual)
    errors = (ACTUAL - FORECAST)[["load"]]
    yield "an imbalance", rl.History.from_imbalance(errors.round(-2).assign(outages=900.0 * out))


@pytest.mark.parametrize("history", [pytest.param(each, id=name) for name, each in sound_but_odd()])
@pytest.mark.filterwarnings("ignore:The errors' covariance is singular")
def test_sound_data_set_nothing_off(history):
    model = trained(history, "percentile")
    result = rl.evaluate(model, program_of(history.series), history, start="2024-03-25")
    assert result.glitch_rows == 0


def test_an_imbalance_that_stays_at_zero_is_left_out():
    errors = (ACTUAL - FORECAST)[["load"]]
    model = trained(rl.History.from_imbalance(errors), "percentile")
    errors.loc["2024-04-01":"2024-04-03"] = 0.0
    with pytest.warns(rl.ReserveWarning, match="Left out 71 rows.*do not move"):
        model.predict(rl.History.from_imbalance(errors), start="2024-04-05")


def test_the_findings_are_data(model):
    (found,) = model.preprocessor.check(
        spoilt(copied, ["load"], "2024-04-01", "2024-04-02")
    ).findings
    assert (found.kind, found.series, found.rows, found.left_out) == ("copied", "load", 48, True)
    assert (found.start, found.end) == (TIMES[91 * 24], TIMES[93 * 24])
    assert found.recognised == TIMES[91 * 24 + 11]


def test_tomorrows_forecasts_alone_move_mosaic_as_they_do_with_history():
    history = rl.History(FORECAST, ACTUAL).select(["wind"])
    model, rises = trained(history, "mosaic"), []
    for past in (history.between(None, "2024-04-30 10:00"), history.between(None, TIMES[1])):
        up = []
        for wind in (300.0, 1800.0):
            tomorrow = pd.DataFrame({"wind": wind}, FORECAST.loc["2024-05-01"].index)
            given = rl.History(pd.concat([past.forecast, tomorrow]), past.actual)
            up.append(said(model.predict, given, start="2024-05-01")[0]["up_mw"].mean())
        rises.append(up[1] - up[0])
    assert rises[1] == pytest.approx(rises[0], rel=0.3)
    assert rises[0] > 100


@pytest.mark.parametrize("fault", [zero, copied])
def test_a_model_of_format_2_is_protected_too(fault):
    folder = Path(__file__).parent / "state_1"
    model = rl.load_model(folder / "model.safetensors")
    forecast, actual, features = (
        pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True)
        for name in ("forecast", "actual", "features")
    )
    schedules = []
    for each in (fault, blank):
        history = spoilt(each, ["load"], "2024-02-12", "2024-02-12", forecast, actual)
        history = rl.History(forecast, history.actual, features=features)
        schedule, warned = said(model.predict, history, start=forecast.index[-24])
        assert [text[:16] for text in warned] == ["Left out 24 rows"] * (each is fault)
        schedules.append(schedule)
    pd.testing.assert_frame_equal(*schedules)


def test_a_mosaic_of_format_2_says_that_it_needs_history():
    folder = Path(__file__).parent / "format_2"
    model = rl.load_model(folder / "mosaic.safetensors")
    forecast = pd.read_csv(folder / "forecast.csv", index_col=0, parse_dates=True)
    _, warned = said(model.predict, rl.History(forecast.shift(60, "D")))
    assert any("do not follow the forecasts" in text for text in warned)


def test_a_window_that_lacks_its_forecasts_is_warned_of(stepped):
    history = rl.History(FORECAST, ACTUAL).select(["wind"])
    model = trained(history, stepped("likelihood"), window=30)
    _, warned = said(model.predict, history.between("2024-05-01", "2024-05-02"))
    assert any("for 14 intervals most of those have no forecast" in text for text in warned)
