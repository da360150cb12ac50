import numpy as np
import pytest

from reserve_learning.calibration.online import track

SETTINGS = {"tau": 0.95, "lag": 49, "gain": 0.03, "memory": 336}


def corrections(excess, **changes):
    hours = np.arange(len(excess), dtype=float)
    return track(
        hours, excess, np.ones(len(excess)), np.zeros(len(excess), bool), **SETTINGS | changes
    )


def calibrated(count, seed=0):
    """Scores less their 95% quantile, in units of its distance from the median."""
    return np.random.default_rng(seed).normal(size=count) / 1.645 - 1


def test_follows_the_stated_update():
    found = corrections(np.array([9.0, -9, 9, -9, -9]), lag=2, gain=1.0, tau=0.75)
    np.testing.assert_allclose(found, [0, 0, 0.75, 0.5, 1.25])


@pytest.mark.parametrize("tau", [0.95, 0.99])
@pytest.mark.parametrize("drift", [0.7, 3.0])
def test_tracks_the_target_when_the_scale_drifts(tau, drift):
    excess = (calibrated(17_000) + 1) * np.linspace(1, drift, 17_000) - 1
    assert abs(np.mean(excess <= 0) - tau) > 0.01
    assert np.mean(excess <= corrections(excess, tau=tau)) == pytest.approx(tau, abs=0.01)


def test_misses_obey_the_accounting_identity():
    excess = calibrated(5000) + 0.4
    found = corrections(excess, headroom=np.inf)
    counted = slice(0, 5000 - 49)
    surplus = np.sum(excess[counted] > found[counted]) - 0.05 * len(excess[counted])
    assert surplus == pytest.approx(found[-1] / 0.03)


def test_stays_finite_through_a_burst_and_recovers():
    excess = calibrated(4000)
    excess[1000:1168] = 1e8
    found = corrections(excess)
    assert found.max() <= 0.03 * 168 + 0.5
    # Once the burst has left the memory, only ordinary scores set the cap.
    assert found[1168 + 49 + 336 :].max() <= excess[1168:].max() + 0.5
    assert abs(found[3000:].mean()) < 0.2


def test_uses_no_outcome_younger_than_the_lag():
    excess = calibrated(600)
    excess[300] = -50  # no miss, so that changing it must show
    changed = excess.copy()
    changed[300:] = 50
    before, after = corrections(excess), corrections(changed)
    np.testing.assert_array_equal(before[:349], after[:349])
    assert after[349] > before[349]


def test_holds_still_without_outcomes():
    excess = calibrated(600)
    excess[200:] = np.nan
    assert np.ptp(corrections(excess)[248:]) == 0
