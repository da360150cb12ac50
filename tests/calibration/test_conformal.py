import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.calibration.risk import Misses

HOUR = pd.Timedelta(hours=1)


def block_radius(scores, tau, blocks):
    ones, times = np.ones(len(scores)), pd.date_range("2024", periods=len(scores), freq=HOUR)
    risk = Misses(times, HOUR, ones, scores, ones < 0, 1 - tau, 1.0)
    return rl.Calibrator("block", block_hours=int((blocks == 0).sum())).radius(risk)


@pytest.mark.parametrize("percent", [7, 55, 90, 93, 95, 99])
def test_rank_is_exact_whatever_the_rounding(percent):
    for n in range(99, 400):
        rank = -(-(n + 1) * percent // 100)
        for tau in (percent / 100, 1 - (100 - percent) / 100, np.float32(percent / 100)):
            assert rl.conformal_radius(np.arange(n, 0, -1.0), tau) == rank


@pytest.mark.parametrize(("tau", "needed"), [(0.9, 9), (0.95, 19), (0.99, 99), (0.93, 14)])
def test_too_few_samples_are_refused_not_clipped(tau, needed):
    assert rl.conformal_radius(torch.arange(needed * 1.0), tau) == needed - 1
    with pytest.raises(rl.InputError, match=f"at least {needed} samples"):
        rl.conformal_radius(torch.arange(needed - 1.0), tau)


@pytest.mark.parametrize(("n", "tau"), [(4, 0.8), (9, 0.9), (12, 0.8), (19, 0.95), (200, 0.95)])
def test_coverage_holds_in_simulation(n, tau):
    # A uniform score's radius is its coverage.
    draws = np.random.default_rng(n).uniform(size=(3000, n))
    coverage = np.array([float(rl.conformal_radius(row, tau)) for row in draws])
    noise = 4 * coverage.std() / np.sqrt(len(coverage))
    assert tau - noise <= coverage.mean() <= tau + 1 / (n + 1) + noise


def test_weighted_coverage_holds_in_simulation():
    covered = []
    for row in np.random.default_rng(0).uniform(size=(1500, 80)):
        radius = float(rl.conformal_radius(row, 0.9, weights=np.where(row > 0.5, 4, 1)))
        covered.append(1 - 4 * (1 - radius) / 2.5)
    assert 0.897 <= np.mean(covered) <= 0.93


def test_blocks_of_one_are_split_conformal():
    scores = np.random.default_rng(0).normal(size=199)
    for tau in (0.5, 0.9, 0.95, 0.99):
        assert block_radius(scores, tau, np.arange(199)) == rl.conformal_radius(scores, tau)


def test_block_keeps_its_level_where_split_loses_it():
    rng, days = np.random.default_rng(0), np.arange(20).repeat(24)
    split, block = [], []
    for _ in range(1500):
        scores = rng.uniform(size=20)[days]  # every hour of a day is alike
        split.append(float(rl.conformal_radius(scores, 0.88)))
        block.append(block_radius(scores, 0.88, days))
    assert np.mean(split) < 0.87 < 0.88 < np.mean(block)


def test_too_few_blocks_are_refused():
    with pytest.raises(rl.InputError, match="at least 19 blocks, but there are 18"):
        block_radius(np.arange(18 * 24.0), 0.95, np.arange(18).repeat(24))
