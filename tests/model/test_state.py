"""A daily job that is given only the new rows."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import reserve_learning as rl

ZONE = "Europe/Berlin"
DAYS = pd.date_range("2024-03-15", periods=20, tz=ZONE)  # the clocks change on the 31st


def gate_of(day):
    return day - pd.DateOffset(days=1) + pd.DateOffset(hours=10)


def rows(frame, start, end):
    return frame[(frame.index >= start) & (frame.index < end)]


@pytest.fixture(scope="module")
def whole(small_history):
    weather = small_history.forecast[["wind"]].rename(columns={"wind": "gusts"}) ** 0.5
    return rl.History(small_history.forecast, small_history.actual, timezone=ZONE, features=weather)


def calibrated(whole, program, method, **rules):
    model = rl.fit(whole.between(None, "2024-03-01"), program, method, gate="10:00", **rules)
    return model.calibrate(whole.between("2024-03-01", gate_of(DAYS[0])), calibration="online")


@pytest.fixture(scope="module")
def simple(whole, program):
    return calibrated(whole, program, "moment_polytope")


def news(whole, number, actual=None):
    """A day's forecasts, and the actuals that came since the last gate."""
    day, gate = DAYS[number], gate_of(DAYS[number])
    first = day if number else gate
    since = gate_of(day - pd.DateOffset(days=1)) if number else gate
    actual = rows(whole.actual, since, gate) if actual is None else actual
    forecast = rows(whole.forecast, first, DAYS[number + 1])
    return rl.History(
        forecast, actual, timezone=ZONE, features=rows(whole.features, first, DAYS[-1])
    )


def run(model, whole, number, state, actual=None):
    return model.predict(news(whole, number, actual), start=DAYS[number], state=state)


def test_daily_runs_give_the_schedule_of_one(whole, quick, tmp_path, monkeypatch):
    whole = whole.select(["wind"])
    program = rl.zonal_program(rl.megawatts_system(["wind"], generation=["wind"]))
    model = calibrated(whole, program, quick("contextual_polytope", 5))
    state, days = tmp_path / "daily.state", []
    for number in range(19):
        if number == 11:
            with monkeypatch.context() as patch:
                patch.setattr(Path, "replace", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
                with pytest.raises(KeyboardInterrupt):
                    run(model, whole, number, state)
        days.append(run(model, whole, number, state))
        if number == 17:
            for again in (17, 3):
                pd.testing.assert_frame_equal(run(model, whole, again, state), days[again])
    month = model.predict(whole.between(None, DAYS[-1]), start=DAYS[0])
    pd.testing.assert_frame_equal(pd.concat(days, ignore_index=True), month, rtol=1e-9)
    with pytest.warns(rl.ReserveWarning):  # the state is what made the difference
        assert not model.predict(news(whole, 18), start=DAYS[18]).equals(days[18])


def test_late_and_corrected_actuals_count_as_if_they_had_always_been_there(whole, simple, tmp_path):
    state, given = tmp_path / "daily.state", {2: whole.actual[:0]}
    given[3] = rows(whole.actual, gate_of(DAYS[2]), gate_of(DAYS[3])) + 60
    given[5] = rows(whole.actual, gate_of(DAYS[1]), gate_of(DAYS[5]))
    with pytest.warns(rl.ReserveWarning, match="stay far from the forecasts"):
        days = [run(simple, whole, number, state, given.get(number)) for number in range(6)]
    right = [simple.predict(whole.between(None, DAYS[n + 1]), start=DAYS[n]) for n in (4, 5)]
    assert (days[4]["up_mw"] > right[0]["up_mw"]).all()
    pd.testing.assert_frame_equal(days[5], right[1])


@pytest.mark.filterwarnings("ignore::reserve_learning.ReserveWarning")
def test_runs_at_the_same_time_lose_no_rows(whole, simple, tmp_path):
    state = tmp_path / "daily.state"
    with ThreadPoolExecutor(5) as pool:
        list(pool.map(lambda number: run(simple, whole, number, state), range(5)))
    expected = simple.predict(whole.between(None, DAYS[6]), start=DAYS[5])
    pd.testing.assert_frame_equal(run(simple, whole, 5, state), expected)


def test_an_actual_with_no_forecast_is_warned_of_once(whole, simple, tmp_path):
    with pytest.warns(rl.ReserveWarning, match="actuals of 24 intervals are not used"):
        run(simple, whole, 3, tmp_path / "daily.state")
    run(simple, whole, 4, tmp_path / "daily.state", whole.actual[:0])


def test_the_rows_carry_over_to_a_new_model_of_the_same_data_only(whole, simple, program, tmp_path):
    state = tmp_path / "daily.state"
    for number in range(4):
        run(simple, whole, number, state)
    other = calibrated(whole, program, "percentile")
    expected = other.predict(whole.between(None, DAYS[5]), start=DAYS[4])
    pd.testing.assert_frame_equal(run(other, whole, 4, state), expected)
    before, larger = state.read_bytes(), rl.History(9 * whole.forecast, 9 * whole.actual)
    city = rl.zonal_program(rl.megawatts_system(["city"]))
    for history, own, complaint in ((larger, program, "far outside"), (whole, city, "the series")):
        with pytest.raises(rl.InputError, match=f"another model's.*{complaint}"):
            run(calibrated(history, own, "covariance"), history, 5, state)
    assert state.read_bytes() == before


@pytest.mark.parametrize("method", ["percentile", "rolling_percentile"])
def test_another_areas_model_of_like_size_is_warned_of(whole, tmp_path, method):
    whole = whole.select(["wind"])
    program = rl.zonal_program(rl.megawatts_system(["wind"], generation=["wind"]))
    simple = calibrated(whole, program, "percentile")
    state, smaller = tmp_path / "daily.state", rl.History(0.8 * whole.forecast, 0.8 * whole.actual)
    simple.predict(whole.between("2024-03-08", DAYS[1]), start=DAYS[0], state=state)
    right = run(simple, whole, 1, state)
    with pytest.warns(rl.ReserveWarning, match="perhaps of another area"):
        run(calibrated(smaller, program, method), smaller, 1, state)
    with pytest.warns(rl.ReserveWarning, match="perhaps of another area"):
        pd.testing.assert_frame_equal(run(simple, whole, 1, state), right)


def bad_day(whole, number):
    return rows(whole.actual, gate_of(DAYS[number - 1]), gate_of(DAYS[number])) + 25


def test_a_repeated_run_does_not_undo_a_correction(whole, simple, tmp_path):
    state = tmp_path / "daily.state"
    run(simple, whole, 0, state)
    run(simple, whole, 1, state, bad_day(whole, 1))
    run(simple, whole, 2, state, rows(whole.actual, gate_of(DAYS[0]), gate_of(DAYS[2])))
    with pytest.warns(rl.ReserveWarning, match="does not take back the actual values.*24 interv"):
        run(simple, whole, 1, state, bad_day(whole, 1))
    right = simple.predict(whole.between(None, DAYS[4]), start=DAYS[3])
    pd.testing.assert_frame_equal(run(simple, whole, 3, state), right)


def test_a_repeated_run_uses_its_own_forecasts_and_stores_the_later_ones(
    whole, simple, program, tmp_path
):
    state, model = tmp_path / "daily.state", calibrated(whole, program, "load_share")
    early = rl.History(1.01 * whole.forecast, whole.actual, timezone=ZONE)
    first = run(model, early, 0, state)
    assert not run(model, whole, 0, state).equals(first)
    with pytest.warns(rl.ReserveWarning, match="does not take back the forecast values"):
        pd.testing.assert_frame_equal(run(model, early, 0, state), first)
    with model.open_state(state, news(whole, 1), DAYS[1]) as kept:
        assert kept.history.forecast.loc[DAYS[0]].equals(whole.forecast.loc[DAYS[0]])


@pytest.mark.parametrize(
    ("withdraw", "series"),
    [
        ("2024-03-15", ["city", "coast", "wind"]),
        (
            ["2024-03-15/2024-03-15T07:00", "2024-03-15T06:00Z/2024-03-16"],
            ["city", "coast", "wind"],
        ),
        ({"Wind": "2024-03-15"}, ["wind"]),
    ],
)
def test_withdrawn_actuals_are_as_if_never_given(whole, simple, tmp_path, withdraw, series):
    state, actual = tmp_path / "daily.state", whole.actual.copy()
    actual.loc[DAYS[0] : DAYS[1] - whole.step, series] = float("nan")
    blanked = rl.History(whole.forecast, actual, timezone=ZONE)
    for number in range(3):
        run(simple, whole, number, state)
    with pytest.warns(rl.ReserveWarning, match="in 24 intervals.*are blank.*withdraw="):
        before = run(simple, whole, 3, state, rows(actual, DAYS[0], gate_of(DAYS[3])))

    def withdrawing():
        return simple.predict(news(whole, 3), start=DAYS[3], state=state, withdraw=withdraw)

    right = simple.predict(blanked.between(None, DAYS[4]), start=DAYS[3])
    assert not before.equals(right)
    pd.testing.assert_frame_equal(withdrawing(), right)
    if not isinstance(withdraw, str):  # the rest does not depend on how it is written
        return
    with pytest.warns(rl.ReserveWarning, match="does not take back"):
        run(simple, whole, 2, state)
    pd.testing.assert_frame_equal(run(simple, whole, 3, state), right)
    corrected = run(simple, whole, 3, state, rows(whole.actual, DAYS[0], DAYS[1]) + 25)
    assert not corrected.equals(right)
    pd.testing.assert_frame_equal(withdrawing(), corrected)


@pytest.mark.parametrize(
    ("withdraw", "complaint"),
    [
        ("yesterday", "must be a day"),
        (True, "must be a day"),
        ("2024-03-15T06:00", "a start and a later end"),
        ("2024-03-16/2024-03-15", "a later end"),
        ({"wnd": "2024-03-15"}, "Did you mean 'wind'"),
    ],
)
def test_what_to_withdraw_must_be_clear(whole, simple, tmp_path, withdraw, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        simple.predict(news(whole, 0), start=DAYS[0], state=tmp_path / "state", withdraw=withdraw)


def test_a_state_of_the_first_layout_opens_whole(tmp_path):
    """``state_1/write.py`` made the files with release 22f96b9."""
    folder = Path(__file__).parent / "state_1"
    state = shutil.copy(folder / "daily.state", tmp_path)
    model = rl.load_model(folder / "model.safetensors")
    forecast, actual, features, schedule = (
        pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True)
        for name in ("forecast", "actual", "features", "schedule")
    )
    last = rl.History(forecast[-24:], features=features[-24:])
    with model.open_state(state, last, None) as kept:
        for side, given in {"forecast": forecast, "actual": actual, "features": features}.items():
            stored = getattr(kept.history, side).dropna(how="all")
            pd.testing.assert_frame_equal(stored, given, check_freq=False, check_names=False)
    for _ in range(2):  # the second time, from the file that this release wrote
        found = model.predict(last, state=state)
        pd.testing.assert_frame_equal(
            found.set_index("time"), schedule, rtol=1e-7, check_dtype=False
        )


def test_no_other_file_is_taken_for_a_state(whole, simple, tmp_path):
    state = tmp_path / "daily.state"
    run(simple, whole, 0, state)
    simple.save(tmp_path / "model")
    for content in (state.read_bytes()[:-1] + b"\x01", (tmp_path / "model").read_bytes(), b"a,b"):
        state.write_bytes(content)
        with pytest.raises(rl.InputError, match="no state of predict, or it is damaged"):
            run(simple, whole, 1, state)
        assert state.read_bytes() == content
