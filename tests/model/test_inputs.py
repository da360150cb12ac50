"""What an encoder is given: named features, and windows of them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules

TIMES = pd.date_range("2024-01-01", periods=24 * 40, freq="h", tz="UTC")
RULES = Rules(gate="10:00")


def made(change=lambda forecast, actual, features: None):
    rng = np.random.default_rng(0)
    forecast = pd.DataFrame(rng.uniform(500, 900, (len(TIMES), 2)), TIMES, ["load", "wind"])
    actual = forecast + rng.normal(0, 20, forecast.shape)
    features = pd.DataFrame({"gusts": rng.normal(size=len(TIMES))}, TIMES)
    change(forecast, actual, features)
    return rl.History(forecast, actual, features=features)


def fitted(window=None):
    return Preprocessor.fit(made(), RULES, np.array([False, True]), TIMES[600], window=window)


def with_gaps(forecast, actual, features):
    forecast.iloc[700:703] = forecast.iloc[800:830] = np.nan
    forecast.iloc[860:865, 1] = np.nan


def test_each_name_is_that_of_the_input_which_its_source_moves():
    def moved(change):
        before, after = (
            fitted().intervals(each).context.features for each in (made(), made(change))
        )
        return [
            n for n, m in zip(fitted().feature_names, (before != after).any(0), strict=True) if m
        ]

    def windier(forecast, actual, features):
        actual["wind"] = (actual["wind"] + 5) * 1.01

    def gustier(forecast, actual, features):
        features += 1

    def tomorrow(forecast, actual, features):
        forecast.iloc[-1, 0] += 9

    assert [name.split(",")[0] for name in moved(windier)] == ["recent errors: wind"] * 3
    assert moved(gustier) == ["feature: gusts"]
    assert moved(tomorrow) == ["forecast: load"]


def test_a_window_holds_the_intervals_before_and_repeats_its_neighbour_over_a_gap():
    history = made(with_gaps)
    plain, rows = fitted().intervals(history), fitted(6).intervals(history)
    expected = {
        0: [0, 0, 0, 0, 0, 0],
        2: [0, 0, 0, 0, 1, 2],
        400: [395, 396, 397, 398, 399, 400],
        704: [699, 699, 699, 699, 703, 704],
        831: [830, 830, 830, 830, 830, 831],
    }
    for last, steps in expected.items():
        window = rows[rows.times == TIMES[last]].context.features[0]
        assert window.equal(plain.context.features[plain.times.get_indexer(TIMES[steps])])
    assert rows.context.features.shape == (len(rows), 6, len(fitted().feature_names))
    assert len(pickle.dumps(fitted(500).intervals(history))) < 1.5 * len(pickle.dumps(plain))


@pytest.mark.parametrize("row", [705, 840, 862])
def test_a_window_is_the_same_from_memory_with_only_what_was_known_at_the_gate(row):
    preprocessor, time = fitted(200), TIMES[row]

    def as_known(forecast, actual, features):
        with_gaps(forecast, actual, features)
        actual[actual.index > preprocessor.timing.known_at(time)] = np.nan

    known = made(as_known).between(None, TIMES[row + 1])
    header, arrays = preprocessor.remembering(known.between(None, TIMES[row - 3])).saved()
    restored = Preprocessor.restored(json.loads(json.dumps(header)), arrays, RULES)
    daily = restored.intervals(known.between(TIMES[row - 3])).between(time)
    whole = preprocessor.intervals(made(with_gaps)).between(time)
    torch.testing.assert_close(daily.context.features[0], whole.context.features[0])


@pytest.mark.parametrize("window", [0, 2.5, True, "24", 10**9])
def test_a_window_is_a_number_of_intervals(window):
    with pytest.raises(rl.InputError, match="whole number of intervals"):
        fitted(window)
