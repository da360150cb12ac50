from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.calibration.risk import Misses, MissSizes, RiskCurve

HOUR = pd.Timedelta(hours=1)
DAY = 24
YEAR = 365 * DAY
EMPTY = {"times": np.zeros(0, np.int64), "account": np.zeros((0, 4))}
EMPTY |= {"unit": np.array(1.0), "grace": np.array(180.0 * DAY)}


def misses(scores, tau=0.95, step=HOUR, weights=1.0):
    times, ones = pd.date_range("2024", periods=len(scores), freq=step), np.ones(len(scores))
    return Misses(times, step, weights * ones, np.asarray(scores, float), ones < 0, 1 - tau, 1.0)


def follow(risk, lag=49, state=EMPTY, gain=0.007):
    """The correction of each interval to a radius of zero, and the last state."""
    online, known = rl.Calibrator("online"), risk.times - lag * risk.step
    state = online.follow(state | {"gain": np.array(gain)}, risk, np.zeros(len(known)), known)
    return online.corrections(state, known), state


def calibrated(count, seed=0):
    """Scores less their 95% quantile, in units of its distance from the median."""
    return np.random.default_rng(seed).normal(size=count) / 1.645 - 1


def test_follows_the_stated_update():
    found, _ = follow(misses([9.0, -9, 9, -9, -9], tau=0.75), lag=2, gain=0.1)
    np.testing.assert_allclose(found, [0, 0, 0.075, 0.05, 0.125])


def test_a_miss_counts_by_its_weight():
    risk = misses([9.0, 9, -9, 0], tau=0.75, weights=np.array([2, 0.5, 4, 1]))
    found, _ = follow(risk, lag=1, gain=0.1)
    np.testing.assert_allclose(found, [0, 0.15, 0.1875, 0.0875])


def test_an_hour_of_misses_moves_it_as_far_at_any_step():
    hours, quarters = (follow(misses([9] * (2 * n + 1), step=HOUR / n), lag=1)[0] for n in (1, 4))
    assert hours[-1] == pytest.approx(2 * 0.95 * 0.007)
    assert quarters[-1] == pytest.approx(hours[-1])


def test_is_gentle_with_chance_and_brisk_with_drift():
    found, _ = follow(misses([99.0] * 200), lag=1)
    np.testing.assert_allclose(np.diff(found)[[0, 40, 60, 190]] / 0.95, [0.007, 0.007, 0.03, 0.03])


@pytest.mark.parametrize("tau", [0.95, 0.99])
@pytest.mark.parametrize("drift", [0.7, 3.0])
def test_tracks_the_target_when_the_scale_drifts(tau, drift):
    excess = (calibrated(17_000) + 1) * np.linspace(1, drift, 17_000) - 1
    assert abs(np.mean(excess <= 0) - tau) > 0.01
    assert np.mean(excess <= follow(misses(excess, tau))[0]) == pytest.approx(tau, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_every_miss_is_on_the_account(seed):
    excess = calibrated(5000, seed) + 0.2
    excess[1000:1100] = excess[3000:3200] = 50
    found, state = follow(misses(excess))
    balance, deferred = state["account"][-1, 0], rl.Calibrator("online").deferred(state)
    assert deferred > 100
    assert np.sum(excess > found) - 0.05 * len(excess) == pytest.approx(balance + deferred)


@pytest.mark.parametrize("gain", [0.007, 0.03])
@pytest.mark.parametrize("days", [3, 7])
def test_recovers_from_a_burst_within_days(days, gain):
    excess = np.tile(
        np.append(np.full(23, -0.5), 0.1), 250
    )  # a miss a day, a little under the level
    end = 1000 + days * DAY
    excess[1000:end] = 1e8
    found, _ = follow(misses(excess), gain=gain)
    assert 0.3 < found[end + 49] < 0.03 * days * DAY + 0.3
    assert found[end + 49 + 4 * DAY :].max() < 0.25


def test_a_lasting_rise_is_not_taken_for_a_burst():
    excess = np.append(calibrated(1000), calibrated(3000) + 2)
    found, state = follow(misses(excess))
    assert np.mean(excess[2000:] <= found[2000:]) == pytest.approx(0.95, abs=0.015)
    assert state["account"][-1, 2] == 0


def test_uses_no_outcome_younger_than_the_lag():
    excess = np.full(600, -1.0)
    changed = np.where(np.arange(600) < 300, excess, 50)
    before, after = (follow(misses(each))[0] for each in (excess, changed))
    np.testing.assert_array_equal(before[:349], after[:349])
    assert after[349] > before[349]


def test_in_parts_or_twice_gives_the_same_as_at_once():
    excess = calibrated(3000)
    excess[1000:1100] = 9
    risk, state = misses(excess), EMPTY
    for end in (700, 700, 1130, 2999):
        _, state = follow(risk.until(risk.times[end]), state=state)
    np.testing.assert_array_equal(state["account"], follow(risk)[1]["account"])


def test_does_not_sink_while_the_floors_alone_hold():
    risk = replace(misses(np.full(500, 0.1)), floored=np.ones(500, bool))
    assert not follow(risk)[0].any()


def test_starts_from_known_rows_pooled_with_those_of_the_fit():
    own, online = misses([*np.linspace(0, 1, 1000), *[50] * 48]), rl.Calibrator("online")
    known = own.times[999]
    assert online.start(own, known, None)[0] == pytest.approx(0.95, abs=0.002)
    earlier = RiskCurve.of(misses(np.linspace(0, 2, 3000)))
    assert online.start(own, known, earlier)[0] == pytest.approx(2 - 2 * 200 / 3000, abs=0.002)
    gains = [online.start(own, known, each)[1]["gain"] for each in (None, earlier)]
    assert gains == pytest.approx([0.03, 0.007])
    with pytest.raises(rl.InputError, match="at least 19 samples"):
        online.start(own, own.times[10], None)


def test_what_is_deferred_is_made_up_for_over_half_a_year():
    state = EMPTY | {"times": np.zeros(1, np.int64), "account": np.array([[0, 0, 18.0, 0]])}
    balance, _, deferred, _ = follow(misses([-9.0]), state=state)[1]["account"][-1]
    assert (balance, deferred) == pytest.approx((1 / 240 - 0.05, 18 - 1 / 240))


@pytest.mark.parametrize(("tau", "gain"), [(0.95, 0.007), (0.99, 0.007 * 5**0.5), (0.999, 0.03)])
def test_rarer_misses_get_a_larger_gain(tau, gain):
    risk = misses(calibrated(1000), tau)
    _, state = rl.Calibrator("online").start(risk, risk.times[-1], RiskCurve.of(risk))
    assert state["gain"] == pytest.approx(gain)


def test_a_refit_takes_the_old_account_and_the_new_unit():
    online, (found, earlier) = rl.Calibrator("online"), follow(misses([9.0] * 10), lag=1)
    state = online.carry_over(earlier | EMPTY | {"unit": np.array(3.0)}, earlier)
    known = misses([9.0] * 10).times - HOUR
    np.testing.assert_allclose(online.corrections(state, known), 3 * found)


def test_a_burst_of_uncovered_mw_is_made_up_for_sooner_than_one_of_misses():
    excess = np.full(600, -1.0)
    excess[100:200] = 50
    counted = misses(excess)
    sizes = MissSizes(**vars(counted), loss=counted.losses)
    repaid = [-np.diff(follow(risk)[1]["account"][-2:, 2]) for risk in (counted, sizes)]
    assert 0 < repaid[0] < 100 / (180 * DAY)
    assert repaid[1] == pytest.approx(0.05 * 0.75)


@pytest.mark.filterwarnings("ignore:Check the feed")  # it doubts the shifts, but keeps them
@pytest.mark.parametrize(("tau", "shifts"), [(0.99, 1), (0.99, 2), (0.95, 4)])
def test_meets_its_level_though_bad_spells_come_every_year(tau, shifts):
    """Normal errors, which shift by four deviations for three days at a time."""
    times = pd.date_range("2000", periods=13 * YEAR, freq="h", tz="UTC")
    errors = np.random.default_rng(0).normal(size=len(times))
    errors[YEAR:] += 4 * (np.arange(12 * YEAR) % (YEAR // shifts) < 3 * DAY)
    history = rl.History.from_imbalance(pd.DataFrame({"load": 100 * errors}, times))
    program = rl.zonal_program(rl.megawatts_system(history.series))
    model = rl.fit(history.between(None, times[YEAR // 2]), program, "moment_polytope", tau=tau)
    model = model.calibrate(history.between(*times[[YEAR // 2, YEAR]]), calibration="online")
    schedule, late = model.predict(history, start=times[7 * YEAR]), 100 * errors[7 * YEAR :]
    held = (late <= schedule["up_mw"]) & (-late <= schedule["down_mw"])
    assert held.mean() == pytest.approx(tau, abs=0.001)


def against(adversary, risk, gain, lag=48):
    """The losses beyond those allowed so far, when each score may depend on its own radius."""
    online, state = rl.Calibrator("online"), EMPTY | {"gain": np.array(gain)}
    known, found = risk.times - lag * risk.step, np.zeros(len(risk.times))
    for first in range(0, len(known), lag):
        rows = slice(first, first + lag)
        found[rows] = online.corrections(state, known[rows])
        risk.scores[rows] = adversary(first // lag, found[rows])
        state = online.follow(
            state, risk.until(risk.times[rows][-1]), 0 * found, known[: rows.stop]
        )
    return np.cumsum(risk.losses(found) - risk.allowed) * risk.in_misses


WORST = 1.0
ADVERSARIES = {
    "always just beyond": lambda turn, radii: np.minimum(radii + 0.5, WORST),
    "a burst after each drop": lambda turn, radii: WORST if turn % 5 == 0 else -1.0,
    "only when the radius is low": lambda turn, radii: np.where(radii < 0.9, WORST, -1.0),
    "long bursts, long calms": lambda turn, radii: WORST if turn % 60 < 12 else -1.0,
}


@pytest.mark.parametrize("sizes", [False, True], ids=["level", "cap"])
@pytest.mark.parametrize("name", ADVERSARIES)
def test_what_is_owed_is_bounded_whatever_the_scores(name, sizes):
    risk = misses(np.zeros(2 * YEAR))
    if sizes:
        scores = risk.scores
        risk = MissSizes(**vars(risk), loss=lambda r, rows: (scores[rows] - r).clip(0, 1))
    owed = against(ADVERSARIES[name], risk, gain=0.03)
    # The allowance of 180 days, five times the balance that holds all, and the misses in flight.
    assert owed.max() <= 0.05 * 180 * DAY + 5 * WORST / 0.03 + 48


def test_a_fifth_of_what_passes_the_grace_stays_on_the_balance():
    state = EMPTY | {"times": np.zeros(1, np.int64), "account": np.array([[0, 0, 316.05, 0]])}
    balance, _, deferred, _ = follow(misses([-9.0]), state=state)[1]["account"][-1]
    assert (balance, deferred) == pytest.approx((20, 296))


def test_a_state_from_before_the_limit_keeps_its_rule():
    state = {"times": np.zeros(1, np.int64), "account": np.array([[0, 0, 900.0, 0]]), "unit": 1.0}
    balance, _, deferred, _ = follow(misses([-9.0]), state=state)[1]["account"][-1]
    assert (balance, deferred) == pytest.approx((0.05 / 3 - 0.05, 900 - 0.05 / 3))
