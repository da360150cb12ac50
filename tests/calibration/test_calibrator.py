from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.calibration.risk import ExpectedMisses, Misses, MissSizes

HOUR = pd.Timedelta(hours=1)


def rows(scores):
    ones = np.ones(len(scores))
    return pd.date_range("2024", periods=len(scores), freq=HOUR), HOUR, ones, scores, ones < 0


def test_a_kind_names_its_class_and_takes_any_kinds_keys():
    assert rl.Calibrator().kind == "split"
    assert rl.Calibrator("block", 12.0, gain=0.5).block_hours == 12
    assert rl.Calibrator(kind="online", block_hours=6, gain=0.5).gain == 0.5
    assert isinstance(rl.Calibrator("online"), rl.Calibrator)
    split = rl.Calibrator(gain=0.5)
    assert (split.block_hours, split.gain, split.memory_days) == (24, 0.5, 4)
    assert split.settings() == {}
    with pytest.raises(TypeError, match="once each"):
        rl.Calibrator("block", 12, block_hours=6)


def test_replace_takes_any_kinds_keys_and_another_kind():
    assert replace(rl.Calibrator("online"), gain=0.5) == rl.Calibrator("online", gain=0.5)
    block = replace(rl.Calibrator("block", 12.0), gain=0.5)
    assert (block.kind, block.block_hours, block.gain) == ("block", 12, 0.5)
    assert replace(rl.Calibrator(), kind="block", block_hours=6) == rl.Calibrator("block", 6)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"kind": "onlin"}, "Did you mean 'online'"),
        ({"kind": "online", "gian": 1}, "Did you mean 'gain'"),
        ({"kind": "online", "gain": 0}, "above 0"),
        ({"kind": "split", "gain": -1}, "above 0"),
        ({"kind": "block", "block_hours": "day"}, "above 0"),
    ],
)
def test_refuses(settings, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.Calibrator(**settings)


@pytest.mark.parametrize("kind", ["split", "block"])
@pytest.mark.parametrize("seed", range(4))
def test_a_loss_given_as_a_function_calibrates_as_its_scores_do(kind, seed):
    scores = np.random.default_rng(seed).normal(size=1199)
    exact = Misses(*rows(scores), 0.1, 1.0)
    general = ExpectedMisses(*rows(scores), 0.1, 1.0, exact.losses)
    calibrator = rl.Calibrator(kind)
    assert calibrator.radius(general) == pytest.approx(calibrator.radius(exact), abs=1e-9)


def test_the_cap_on_a_bounded_loss_holds_in_simulation():
    means = []
    for errors in np.random.default_rng(0).uniform(size=(400, 120)):

        def loss(radii, part, errors=errors):
            return (errors[part] - radii).clip(0, 1)

        radius = MissSizes(*rows(errors), 0.03, 1.0, loss).radius()
        assert (loss(radius, slice(None)).sum() + 1) / 121 == pytest.approx(0.03)
        means.append((1 - radius) ** 2 / 2)
    assert 0.015 < np.mean(means) < 0.03


def test_a_cap_says_how_many_rows_it_needs():
    risk = MissSizes(*rows(np.arange(50.0)), 2.0, 500.0, None)
    with pytest.raises(rl.InputError, match=r"at least 249 samples.*500 MW.*there are 50"):
        risk.radius()


def test_within_a_block_intervals_count_by_their_weights():
    times, step, ones, scores, floored = rows(np.tile([1.0, 2.0], 99))
    pairs = rl.Calibrator("block", block_hours=2)
    for weight, radius in ((1, 2), (20, 1)):
        weights = ones * np.tile([weight, 1], 99)
        assert pairs.radius(Misses(times, step, weights, scores, floored, 0.1, 1.0)) == radius


def test_a_cap_counts_one_more_interval_at_its_bound_and_is_followed_as_a_level_of_95():
    risk = MissSizes(*rows(np.full(99, 10.0)), 2.0, 101.0, lambda r, part: np.ones(99) * (10 - r))
    assert risk.radius() == pytest.approx(9)  # 99 * 1 + 101 = 100 * 2
    np.testing.assert_allclose(risk.surplus(np.full(99, -30.0), slice(None)), 0.95)
