"""What every quantile forecaster promises."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

from reserve_learning import registry
from reserve_learning.history.features import Record
from reserve_learning.sets.quantiles import learned

NAMES = ["BoostedQuantile", "Ensemble", "Mosaic", "RollingPercentile", "Wasserstein"]
NET = np.array([1.0, -1.0, -1.0])
#: Two sides of one axis, a multiple of it, a direction with no opposite, and none at all.
DIRECTIONS = np.array([NET, -NET, 2 * NET, [0.0, -1.0, 0.0], [0.0, 0.0, 0.0]])

pytestmark = pytest.mark.parametrize("name", NAMES)


@pytest.fixture(autouse=True)
def fewer_trees(monkeypatch):
    monkeypatch.setattr(learned, "QUANTILE_TREES", 10)


def build(name):
    return registry.built_in(name)(**({"window_days": 60} if name == "Mosaic" else {}))


def fit(name, record, rows, directions=DIRECTIONS, errors=None, seed=0):
    forecaster = build(name)
    errors = record.errors[rows] if errors is None else errors
    return forecaster, np.array(forecaster.fit(record, rows, errors, directions, 0.95, seed))


def cut(record, start, stop=None):
    part = slice(start, stop)
    return Record(
        record.times[part],
        record.local[part],
        record.step,
        record.forecast[part],
        record.errors[part],
        record.features[part],
        np.maximum(record.known[part] - start, 0),
    )


def assert_usable(result, rows, directions):
    offsets, scales = result
    assert offsets.shape == scales.shape == (len(rows), len(directions))
    assert offsets.dtype == scales.dtype == np.float64
    assert np.isfinite(result).all()
    assert (scales > 0).all()


def adequacy(result, errors, direction=0):
    offsets, scales = result
    return (errors @ DIRECTIONS[direction] <= (offsets + scales)[:, direction]).mean()


@pytest.fixture(scope="module")
def record(make_record):
    return make_record(days=260)


@pytest.fixture(scope="module")
def fitted(record):
    return functools.cache(lambda name: fit(name, record, np.arange(24 * 70)))


def test_it_reaches_about_the_median_and_the_upper_quantile(name, record, fitted):
    forecaster, during = fitted(name)
    rows = np.arange(24 * 200, 24 * 260)
    later = np.array(forecaster(record, rows))
    for result, errors in ((during, record.errors[: 24 * 70]), (later, record.errors[rows])):
        assert_usable(result, errors, DIRECTIONS)
        assert np.allclose(result[..., 2], 2 * result[..., 0])
        assert np.abs(result[..., 4]).max() < 1e-6
        for direction in (0, 1, 3):
            assert adequacy(result, errors, direction) > 0.93
            if name != "Wasserstein":
                assert adequacy(result, errors, direction) < 0.999
                assert 0.4 < adequacy(result * [[[1]], [[0]]], errors, direction) < 0.6


@pytest.mark.parametrize("gate", ["delay", "day ahead", "fresh"])
def test_a_row_depends_on_no_unknown_error_and_no_later_row(name, record, fitted, gate):
    position = np.arange(len(record.times))
    known = {"delay": position - 48, "day ahead": position // 24 * 24 - 14, "fresh": position}
    record = cut(replace(record, known=known[gate]), 0, 24 * 100)
    forecaster, _ = fitted(name)
    rows = np.array([2016, 2039, 2040, 2089, 2300])
    before = np.array(forecaster(record, rows))
    for place, row in enumerate(rows[:-1]):
        changed = replace(
            record, **{k: getattr(record, k).copy() for k in ("errors", "forecast", "features")}
        )
        changed.errors[record.known[row] :] += [900, -700, 300]
        changed.forecast[row + 1 :] *= 3
        changed.features[row + 1 :] += 9
        after = np.array(forecaster(changed, rows))
        np.testing.assert_allclose(after[:, place], before[:, place], rtol=1e-9, atol=1e-9)
        assert not np.allclose(after[:, -1], before[:, -1])


def test_a_row_is_the_same_alone_and_from_the_window_only(name, record, fitted):
    forecaster, _ = fitted(name)
    rows = np.arange(24 * 240, 24 * 250)
    together = np.array(forecaster(record, rows))
    for place in (0, 37, 101, 239):
        row = rows[place]
        start = record.known[row] - forecaster.window // record.step
        assert start > 0
        alone = np.array(forecaster(cut(record, start, row + 1), np.array([row - start])))
        np.testing.assert_allclose(alone[:, 0], together[:, place], rtol=1e-9, atol=1e-9)
    assert_usable(forecaster(record, rows[:0]), [], DIRECTIONS)


def test_the_fit_stands_in_for_what_is_missing(name, record, fitted):
    forecaster, _ = fitted(name)
    rows = np.arange(24 * 80, 24 * 110)
    usual = np.array(forecaster(record, rows))
    few = np.where(np.arange(len(record.times))[:, None] % 499 == 0, record.errors, np.nan)
    nothing = {k: np.nan * getattr(record, k) for k in ("errors", "forecast", "features")}
    for gaps in ({"errors": few}, *({k: v} for k, v in nothing.items()), nothing):
        result = np.array(forecaster(replace(record, **gaps), rows))
        assert_usable(result, rows, DIRECTIONS)
        assert adequacy(result, record.errors[rows]) > 0.88
        assert 0.6 < result[1, :, 0].mean() / usual[1, :, 0].mean() < 1.5


def test_it_fits_with_no_recent_errors(name, record):
    without_errors, rows = replace(record, errors=np.nan * record.errors), np.arange(24 * 40)
    forecaster, _ = fit(name, without_errors, rows, DIRECTIONS[:1], record.errors[rows])
    assert (
        adequacy(np.array(forecaster(without_errors, rows + 960)), record.errors[rows + 960]) > 0.9
    )


def test_it_follows_a_drift_in_bias_and_spread(name, record, fitted):
    forecaster, _ = fitted(name)
    rows = np.arange(24 * 220, 24 * 260)
    drifted = replace(record, errors=4 * record.errors + [2000, 0, 0])
    usual, result = (np.array(forecaster(given, rows)) for given in (record, drifted))
    assert 3 < result[1, :, 0].mean() / usual[1, :, 0].mean() < 5
    assert min(adequacy(result, drifted.errors[rows], side) for side in (0, 1)) > 0.92


def test_a_huge_error_moves_little(name, record, fitted):
    forecaster, _ = fitted(name)
    errors, rows = record.errors.copy(), np.arange(24 * 100, 24 * 110)
    errors[[24 * 30, 24 * 97], 0] += 3000
    errors[24 * 50 : 24 * 50 + 12] *= 10
    struck = replace(record, errors=errors)
    result = fit(name, struck, np.arange(24 * 70))[0](struck, rows)
    assert result[1][:, 0].mean() < 1.6 * forecaster(record, rows)[1][:, 0].mean()


def test_it_is_saved_as_tensors_and_changes_no_global_state(name, record, fitted):
    forecaster, during = fitted(name)
    assert not list(forecaster.children())
    loaded = build(name)
    for key, value in safetensors.torch.load(
        safetensors.torch.save(forecaster.state_dict())
    ).items():
        loaded.register_buffer(key, value)
    rows = np.arange(3000, 3030)
    assert np.array_equal(loaded(record, rows), forecaster(record, rows))

    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            torch.get_rng_state().tolist(),
            legacy[1].tolist(),
            legacy[2],
            torch.get_num_threads(),
        )

    before = state()
    assert np.array_equal(fit(name, record, np.arange(24 * 70))[1], during)
    assert state() == before


def test_kilowatts_give_the_same_as_megawatts(name, record):
    small, rows = cut(record, 0, 400), np.arange(400)
    large = replace(small, forecast=1024 * small.forecast, errors=1024 * small.errors)
    results = [fit(name, given, rows, DIRECTIONS[:2])[1] for given in (small, large)]
    np.testing.assert_allclose(results[1], 1024 * results[0], rtol=1e-6)


@pytest.mark.parametrize(("step", "days"), [("5min", 4), ("7h", 90), ("1D", 300), ("1h", 1 / 8)])
def test_any_step_and_few_rows(name, make_record, step, days):
    record = make_record(days=days, step=step, start="2021-03-26", delay=pd.Timedelta(step))
    rows = np.arange(len(record.times))
    forecaster, result = fit(name, record, rows, DIRECTIONS[:2])
    assert_usable(result, rows, DIRECTIONS[:2])
    assert_usable(forecaster(record, rows), rows, DIRECTIONS[:2])
    assert len(rows) < 100 or adequacy(result, record.errors) > 0.88


@pytest.mark.parametrize("case", ["imbalance", "constant", "zero", "night"])
def test_degenerate_series(name, record, case):
    record, rows = cut(record, 0, 500), np.arange(500)
    errors = {
        "imbalance": record.errors[:, :1],
        "constant": np.full((500, 1), 7.0),
        "zero": np.zeros((500, 1)),
        "night": record.errors[:, 2:],
    }[case]
    forecast = record.forecast[:, 2:] * (case == "night")
    record = replace(record, forecast=forecast, errors=errors, features=np.empty((500, 0)))
    directions = np.array([[1.0], [-1.0]])
    _, (offsets, scales) = fit(name, record, rows, directions)
    assert_usable((offsets, scales), rows, directions)
    assert (errors @ directions.T <= offsets + scales).mean() > 0.9
    if case in ("constant", "zero"):
        assert np.abs(offsets + scales - errors @ directions.T).max() < 0.01
