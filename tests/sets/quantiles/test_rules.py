"""The rolling rules, against plain loops and linear programs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm

from reserve_learning.errors import InputError
from reserve_learning.sets.quantiles.base import KINDS, kinds_of
from reserve_learning.sets.quantiles.mosaic import Mosaic, Quadratic
from reserve_learning.sets.quantiles.rolling import RollingPercentile, Wasserstein

SIDES = np.array([[1.0, -1.0, -1.0], [-1.0, 1.0, 1.0]])


def window_of(record, row, days):
    """The known errors of the last days at the row's hour and its two neighbours."""
    end = record.times[record.known[row]].floor("h")
    recent = (record.times < end) & (record.times >= end - pd.Timedelta(days=days))
    near = np.isin((record.local.hour - record.local[row].hour) % 24, (23, 0, 1))
    errors = record.errors[recent & near]
    return errors[~np.isnan(errors).any(1)]


@pytest.mark.parametrize("step", ["1h", "15min"])
def test_rolling_percentile_is_the_stated_rule_across_gaps_and_a_clock_change(make_record, step):
    record = make_record(days=50, step=step, start="2021-02-20")
    record.errors[::7, 1] = np.nan
    rows = np.flatnonzero(~np.isnan(record.errors).any(1))
    forecaster = RollingPercentile(window_days=30)
    offsets, scales = forecaster.fit(record, rows, record.errors[rows], SIDES, 0.95, 0)
    for place in range(len(rows) // 3, len(rows), 61):
        median, upper = np.quantile(window_of(record, rows[place], 30) @ SIDES.T, [0.5, 0.975], 0)
        np.testing.assert_allclose([offsets[place], scales[place]], [median, upper - median])


@pytest.mark.parametrize(("drift", "days"), [(0, 90), (10, 30)])
def test_the_window_is_short_only_where_errors_drift(make_record, drift, days):
    record = make_record(days=300)
    record.errors[:, 0] += drift * (np.arange(7200) / 24 - 150)
    rows = np.arange(2400, 7200)
    chosen, fixed = (
        RollingPercentile(window_days=given).fit(record, rows, record.errors[rows], SIDES, 0.95, 0)
        for given in (None, days)
    )
    assert np.array_equal(chosen, fixed)


@pytest.mark.parametrize("kind", [RollingPercentile, Mosaic, Wasserstein])
@pytest.mark.parametrize("days", [0, -3, 2.5, "30d", True])
def test_a_bad_window_is_refused(kind, days):
    with pytest.raises(InputError, match="window_days"):
        kind(window_days=days)


@pytest.mark.parametrize("tau", [0.8, 0.95, 0.99])
def test_wasserstein_margin_is_the_worst_cvar_of_the_dual_program(make_record, tau):
    """Mohajerin Esfahani and Kuhn's Corollary 5.1, for the loss max(t, t + (w e - t) / alpha)."""
    record, rows, radius = make_record(days=40), np.arange(960), 0.37
    forecaster = Wasserstein(window_days=25)
    offsets, scales = forecaster.fit(record, rows, record.errors, SIDES, tau, 0)
    errors, alpha = window_of(record, 900, 25), min(6 * (1 - tau), 1)
    count, covariance = len(errors), np.cov(errors.T, bias=True)
    for side, direction in enumerate(SIDES):
        # The variables are t, lambda, and one bound on the loss for each sample.
        pieces = [np.tile([slope, 0], (count, 1)) for slope in (1, 1 - 1 / alpha)]
        least = np.sqrt(direction @ covariance @ direction) / alpha
        solved = linprog(
            np.r_[0, radius, np.full(count, 1 / count)],
            np.block([[piece, -np.eye(count)] for piece in pieces]),
            np.r_[np.zeros(count), -errors @ direction / alpha],
            bounds=[(None, None), (least, None)] + [(None, None)] * count,
        )
        assert offsets[900, side] + radius * scales[900, side] == pytest.approx(solved.fun)


def test_the_quadratic_is_near_the_exact_quantile_regression():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 1000)
    y = x + (1 + 0.5 * x + x**2) * random.normal(size=1000)
    design, identity = np.vander(x, 3), sparse.eye(1000)
    exact = linprog(
        np.r_[0, 0, 0, np.full(1000, 0.975), np.full(1000, 0.025)],
        A_eq=sparse.hstack([design, identity, -identity]),
        b_eq=y,
        bounds=[(None, None)] * 3 + [(0, None)] * 2000,
    )
    padded = (np.r_[values, np.full(200, np.nan)][None] for values in (x, y))
    regression = Quadratic(*padded, 0.975)
    miss = y - regression.at(x, np.zeros(1000, int))
    plain = y - regression.plain
    loss, plain_loss = (np.maximum(0.975 * m, -0.025 * m).sum() for m in (miss, plain))
    assert exact.fun <= loss < exact.fun + 0.15 * (plain_loss - exact.fun)


def test_mosaic_follows_each_kind_of_forecast(make_record):
    record = make_record(days=200)
    fitted, rows = np.arange(500), np.arange(4000, 4800)
    assert [KINDS[kind] for kind in kinds_of(record, fitted)] == ["load", "wind", "solar"]
    forecaster = Mosaic()
    forecaster.fit(record, fitted, record.errors[fitted], SIDES, 0.95, 0)
    truth = 40 + norm.ppf(0.975) * np.linalg.norm(record.forecast[rows] * [0.01, 0.15, 0.1], axis=1)
    calm = replace(record, forecast=record.forecast * [1, 0, 1])
    seen, unseen = (
        np.abs(np.sum(forecaster(given, rows), 0)[:, 0] - truth).mean() for given in (record, calm)
    )
    assert seen < 0.65 * unseen
