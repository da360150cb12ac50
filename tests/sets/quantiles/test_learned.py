"""The learned forecasters, on errors whose law is known."""

import sys
from dataclasses import replace

import lightgbm
import numpy as np
import pytest
from scipy.signal import lfilter

import reserve_learning as rl
from reserve_learning.sets.quantiles import features, learned, regressions
from reserve_learning.sets.quantiles.learned import BoostedQuantile, Ensemble

SIDES = np.array([[1.0, -1.0, -1.0], [-1.0, 1.0, 1.0]])
FITTED, LATER = np.arange(2400), np.arange(2400, 4800)


@pytest.fixture(scope="module")
def record(make_record):
    return make_record(days=200)


@pytest.fixture(autouse=True)
def fewer_trees(monkeypatch):
    monkeypatch.setattr(learned, "QUANTILE_TREES", 20)
    monkeypatch.setattr(learned, "QUANTILE_RATE", 0.15)


def forecasts(kind, record):
    forecaster = kind()
    during = forecaster.fit(record, FITTED, record.errors[FITTED], SIDES, 0.95, 0)
    return during, forecaster(record, LATER)


def test_saved_trees_predict_as_lightgbm_does(monkeypatch):
    boosters, train = [], lightgbm.train

    def spy(*args, **kwargs):
        boosters.append(train(*args, **kwargs))
        return boosters[-1]

    monkeypatch.setattr(lightgbm, "train", spy)
    random = np.random.default_rng(0)
    values = random.normal(size=(4, 1500)).astype(np.float32)
    target = 3 + values[0] * values[1] + np.abs(values[2])
    forests = regressions.grow_trees(
        values, target, np.arange(1500) % 4, random, 12, feature_fraction=1.0
    )
    edges = forests[:, :, 1].ravel().astype(np.float32)
    values = np.hstack([values, np.tile(edges, (4, 1))])
    expected = [booster.predict(values.T, num_threads=1) for booster in boosters]
    np.testing.assert_allclose(regressions.predict_trees(forests, values), expected, atol=1e-12)


@pytest.mark.parametrize("kind", [Ensemble, BoostedQuantile])
def test_the_fit_forecasts_its_rows_out_of_sample(kind, record):
    """Nothing foretells these errors, so only a model that saw them could lean their way."""
    random = np.random.default_rng(1)
    errors = random.normal(size=(2400, 3))
    without_errors = replace(
        record, errors=np.nan * record.errors, features=random.normal(size=(4800, 10))
    )
    offsets, _ = kind().fit(without_errors, FITTED, errors, SIDES, 0.95, 0)
    # The fit's median at each hour is the one thing that is measured on all rows.
    by_day = offsets[:, 0].reshape(-1, 24)
    assert np.corrcoef((by_day - by_day.mean(0)).ravel(), errors @ SIDES[0])[0, 1] < 0.08


@pytest.mark.parametrize("kind", [Ensemble, BoostedQuantile])
def test_it_learns_from_a_feature_and_from_each_kind_of_forecast(kind, record):
    told = replace(record, errors=record.errors + record.features * [80, 0, 0])
    _, (offsets, scales) = forecasts(kind, told)
    deviation = np.linalg.norm(record.forecast[LATER] * [0.01, 0.15, 0.1], axis=1)
    assert np.corrcoef(offsets[:, 0], record.features[LATER, 0])[0, 1] > 0.85
    assert np.corrcoef(scales.sum(1), deviation)[0, 1] > 0.6


def test_the_ensemble_makes_use_of_fresh_actuals(record):
    shocks = np.random.default_rng(2).normal(size=(4800, 1))
    errors = lfilter([1], [1, -0.95], shocks, axis=0) * [1, 0, 0]
    _, (offsets, scales) = forecasts(
        Ensemble, replace(record, errors=errors, known=np.arange(4800))
    )
    assert (errors[LATER, 0] - offsets[:, 0]).std() < 1.25  # The best is 1, and the mean's 3.2.
    assert scales.mean() == pytest.approx(1.96, rel=0.3)


def test_the_ensemble_holds_at_a_record_peak(record):
    load = record.forecast[:, :1] * np.linspace(1, 1.5, 4800)[:, None] ** 2
    errors = load**2 * 1e-6 * np.random.default_rng(3).normal(size=(4800, 1))
    growing = replace(record, forecast=load * [1, 0, 0], errors=errors * [1, 0, 0])
    _, (offsets, scales) = forecasts(Ensemble, growing)
    scores = ((growing.errors[LATER] @ SIDES.T - offsets) / scales).max(1)
    top = load[LATER, 0] > np.quantile(load[LATER], 0.9)
    assert (scores[top] <= np.quantile(scores, 0.95)).mean() > 0.9


def test_the_holidays_of_a_year(make_record):
    record, rows = make_record(days=365, step="1D", start="2024-01-01"), np.arange(365)
    norms = features.measure(record, rows, record.errors, SIDES[:1])
    given = features.inputs(record, rows, SIDES[:1], norms, slice(None))
    us, european = (
        " ".join(record.local[given.column(f"calendar/{name}_holiday") > 0].strftime("%m-%d"))
        for name in ("us", "european")
    )
    assert us == "01-01 05-27 07-04 09-02 11-28 11-29 12-25"
    assert european == "01-01 03-29 04-01 05-01 05-09 05-20 08-15 11-01 12-25"


def test_a_rounding_error_about_zero_takes_no_other_branch():
    random = np.random.default_rng(0)
    values = random.choice([-1, 0, 1], (1, 1500)).astype(np.float32)
    forests = regressions.grow_trees(values, 5.0 * values[0], np.arange(1500) % 4, random, 5)
    found = regressions.predict_trees(forests, np.array([[-1e-16, 0, 1e-16, 1]], dtype=np.float32))
    assert (found[:, :3] == found[:, :1]).all()
    assert (found[:, 3] > found[:, 0]).all()


def test_lightgbm_gets_one_thread_whatever_torch_has(monkeypatch, parts, program):
    def stop(settings, *arguments, **options):
        raise KeyboardInterrupt(settings["num_threads"])

    monkeypatch.setattr(lightgbm, "train", stop)
    monkeypatch.setattr("torch.get_num_threads", lambda: 8)
    with pytest.raises(KeyboardInterrupt, match=r"^1$"):
        rl.fit(parts[1], program, "boosted_quantile")


def test_a_failed_import_of_lightgbm_is_explained(monkeypatch, tmp_path, parts, program):
    (tmp_path / "lightgbm.py").write_text("raise OSError('Library not loaded: libomp.dylib')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lightgbm")
    with pytest.raises(rl.InputError, match=r"libomp\.dylib.*brew install libomp"):
        rl.fit(parts[1], program, "boosted_quantile")
