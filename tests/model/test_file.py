import os
import pickle
from pathlib import Path

import pandas as pd
import pytest
import safetensors
import safetensors.torch
import torch

import reserve_learning as rl

FORMAT_1 = Path(__file__).parent / "format_1"
FORMAT_2 = Path(__file__).parent / "format_2"


@pytest.fixture
def path(contextual, parts, tmp_path):
    contextual.calibrate(parts[1]).save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize(
    "model", sorted(FORMAT_1.glob("*.safetensors")), ids=lambda path: path.stem
)
def test_format_1_still_gives_its_schedule(model):
    history = rl.read_history(FORMAT_1 / "forecast.csv", FORMAT_1 / "actual.csv")
    expected = pd.read_csv(FORMAT_1 / "schedules.csv", parse_dates=["time"], index_col="method")
    found = rl.load_model(model).predict(history, start="2024-05-15T00:00Z")
    pd.testing.assert_frame_equal(found, expected.loc[model.stem].reset_index(drop=True), rtol=1e-7)


@pytest.mark.parametrize(
    "model", sorted(FORMAT_2.glob("*.safetensors")), ids=lambda path: path.stem
)
def test_format_2_still_gives_its_schedule(model):
    sides = {side: FORMAT_2 / f"{side}.csv" for side in ("forecast", "actual", "features")}
    expected = pd.read_csv(FORMAT_2 / "schedules.csv", parse_dates=["time"], index_col="method")
    found = rl.load_model(model).predict(rl.read_history(**sides), start="2024-04-02T22:00Z")
    pd.testing.assert_frame_equal(found, expected.loc[model.stem].reset_index(drop=True), rtol=1e-5)


def test_holds_its_provenance(path):
    model = rl.load_model(path)
    assert model.method["name"] == "contextual_polytope"
    assert model.provenance["train_rows"] == 1800
    assert model.provenance["versions"]["torch"].split("+")[0] == torch.__version__.split("+")[0]
    assert model.fitted[1] == pd.Timestamp("2024-04-09 23:00Z")


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda raw: raw[: len(raw) // 2], "truncated"),
        (lambda raw: b"", "truncated"),
        (lambda raw: pickle.dumps({"a": 1}), "not a model"),
        (lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "checksum"),
        (lambda raw: safetensors.torch.save({"w": torch.ones(1)}), "not a reserve-learning model"),
        (lambda raw: raw.replace(b'"format_version":"3"', b'"format_version":"4"'), "Upgrade"),
    ],
)
def test_a_bad_file_gets_a_clear_error(path, spoil, complaint):
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(rl.InputError, match=f"model.safetensors: .*{complaint}"):
        rl.load_model(path)


def test_an_interrupted_write_leaves_the_old_file(path, contextual, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    old = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        contextual.save(path)
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]


def test_the_online_calibrator_of_format_1_can_be_passed_on(parts, program):
    old = rl.load_model(FORMAT_1 / "contextual_polytope.safetensors").calibration.calibrator
    model = rl.fit(parts[0], program, "covariance").calibrate(parts[1], calibration=old)
    assert model.calibration.calibrator == rl.Calibrator("online", gain=0.03, memory_days=14)


def test_what_serves_later_calls_survives_a_save(path, contextual, parts):
    models = contextual.calibrate(parts[1]), rl.load_model(path)
    late = rl.History(parts[2].forecast[-24:])  # it takes the radius for no recent errors
    pd.testing.assert_frame_equal(*(model.predict(late) for model in models))
    first, second = (model.calibrate(parts[2], calibration="online") for model in models)
    assert first.calibration.radius == pytest.approx(second.calibration.radius, rel=1e-9)
    pd.testing.assert_frame_equal(first.demand_curve(late, 100), second.demand_curve(late, 100))
