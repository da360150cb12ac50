"""A checkpoint is found again by the same inputs, and by no others."""

import logging
import shutil
import threading

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor
from torch import nn

import reserve_learning as rl
from reserve_learning.errors import ReserveWarning
from reserve_learning.training import run
from reserve_learning.training.checkpoints import checkpoint_path


class Named(Callback):
    def __init__(self, steps):
        self.steps = steps


class Renamed(Callback):
    def __init__(self, steps):
        self.when = steps


@pytest.fixture
def fit(small_history, program, quick, tmp_path):
    def fit(rows=400, program=program, method=None, history=small_history, **options):
        history = history.between(None, small_history.forecast.index[rows])
        return rl.fit(history, program, method or quick("polytope"), folder=tmp_path, **options)

    return fit


@pytest.fixture
def inputs(fit, monkeypatch):
    """The checkpoint that the last stage of a fit would have. Nothing is trained."""

    def inputs(**changes):
        calls = []
        with monkeypatch.context() as patch:
            patch.setattr(
                run, "checkpoint_path", lambda *given: calls.append(checkpoint_path(*given))
            )
            patch.setattr(run, "_fit", lambda _, module, *rest: setattr(module, "steps", 1))
            fit(**changes)
        return calls[-1]

    return inputs


def with_offer(system, unit, price):
    generators = system.generators.copy()
    generators.loc[unit, "reserve_cost"] = price
    return rl.zonal_program(rl.System(generators, system.zones, system.exposure))


def test_every_setting_has_a_checkpoint_of_its_own(inputs, quick, small_system):
    def encoded(activation):
        return {"method": quick("polytope", encoder=activation)}

    changes = [
        {},
        {"rows": 401},
        {"tau": 0.9},
        {"seed": 1},
        {"shortage_weight": 2.0},
        # Neither these floors nor these offers change the cost of the start.
        {"floor_up_mw": 1.0},
        {"floor_down_mw": 1.0},
        {"program": with_offer(small_system, "peaker", 500.0)},
        {"program": with_offer(small_system, "peaker", 600.0)},
        {"program": rl.zonal_program(small_system, transfers=False)},
        {"method": quick("polytope", bandwidth=0.4)},
        {"method": quick("polytope", kernel="logistic")},
        {"method": quick("polytope", 50)},
        encoded(nn.LeakyReLU(0.1)),
        encoded(nn.LeakyReLU(0.2)),
        {**encoded(nn.Flatten()), "window": 2},
        {**encoded(nn.Flatten()), "window": 3},
        {"trainer": {"gradient_clip_val": 0.01}},
        *({"trainer": {"callbacks": EarlyStopping("val_loss", patience=n)}} for n in (1, 2)),
        *({"trainer": {"callbacks": kind([n])}} for kind in (Named, Renamed) for n in (1, 2)),
    ]
    paths = [inputs(**each) for each in changes]
    assert len(set(paths)) == len(changes)

    passive = {"callbacks": LearningRateMonitor(), "enable_progress_bar": False, "devices": 1}
    assert inputs(trainer=passive) == paths[0]


@pytest.mark.parametrize("side", ["forecast", "actual"])
def test_every_value_of_the_history_counts(inputs, small_history, changed, side):
    other = changed(small_history, 399, getattr(small_history, side).iloc[399] + 1e-6, side)
    assert inputs(history=other) != inputs()


def test_a_rerun_resumes_only_with_the_same_floor(fit, tmp_path, caplog):
    caplog.set_level(logging.INFO, "reserve_learning")
    fit()
    fit(floor_up_mw=1.0)
    fit(trainer={"enable_checkpointing": False})
    assert "Resuming" not in caplog.text
    fit(floor_up_mw=1.0)
    assert "Resuming polytope (static stage) from step 25" in caplog.text
    assert len(list((tmp_path / "checkpoints").iterdir())) == 2


def test_a_damaged_checkpoint_of_an_earlier_release_is_left_in_place(fit, write, caplog):
    names = ["polytope-static-0123456789ab.ckpt", "polytope-static-0123456789ab-01234567.ckpt"]
    old = [write(b"old", f"checkpoints/{name}") for name in names]
    write(b"old", "checkpoints/other_polytope-static-0123456789ab.ckpt")
    with caplog.at_level(logging.INFO, "reserve_learning"):
        fit()
    assert "Resuming" not in caplog.text
    assert caplog.text.count("left in place, and the stage is trained afresh") == 2
    assert all(str(path) in caplog.text and path.read_bytes() == b"old" for path in old)


def test_what_cannot_be_keyed_trains_with_no_checkpoint_and_says_so(fit, tmp_path):
    with pytest.warns(ReserveWarning, match="polytope-static trains with no checkpoint.* a lock"):
        fit(trainer={"callbacks": Named(threading.Lock())})
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.parametrize("release", [1, 2])
def test_a_checkpoint_of_an_earlier_release_resumes_only_the_run_that_wrote_it(
    fit, tmp_path, caplog, release
):
    def encoded(steps, seed=0, **stage):
        stage = {"steps": steps, "patience": None, "batch_size": 4, **stage}
        method = rl.Method.named("contextual_exact", static={"steps": 0}, contextual=stage)
        return fit(method=method, seed=seed)

    whole = encoded(30)
    (tmp_path / "checkpoints").rename(tmp_path / "aside")
    encoded(25)
    (new,) = (tmp_path / "checkpoints").iterdir()
    checkpoint = torch.load(new)
    del checkpoint["reserve_learning"]
    if release == 1:
        curve = checkpoint["state_dict"].pop("_extra_state")["curve"]
        checkpoint["state_dict"]["curve"] = torch.tensor([*curve.values(), torch.inf], dtype=float)
    key = "0123456789ab-01234567" if release == 1 else "0123456789abcdef0123"
    torch.save(checkpoint, old := new.with_name(f"contextual_exact-contextual-{key}.ckpt"))
    new.unlink()
    before = old.read_bytes()

    caplog.set_level(logging.INFO, "reserve_learning")
    encoded(25, seed=1)
    encoded(2)
    assert "Resuming" not in caplog.text
    resumed = encoded(30)
    assert "(contextual stage) from step 25" in caplog.text
    torch.testing.assert_close(resumed.sets.state_dict(), whole.sets.state_dict(), rtol=0, atol=0)
    assert old.read_bytes() == before


def test_contextual_takes_over_the_stage_that_static_has_trained(fit, quick, tmp_path, caplog):
    caplog.set_level(logging.INFO, "reserve_learning")
    alone = fit(method=quick("contextual", 2), trainer={"enable_checkpointing": False})
    shutil.rmtree(tmp_path / "logs")
    fit(method=quick("static", 2))
    shared = fit(method=quick("contextual", 2))
    assert "(static stage) from step 2" in caplog.text
    assert shared.provenance["curves"] == alone.provenance["curves"]
    torch.testing.assert_close(shared.sets.state_dict(), alone.sets.state_dict(), rtol=0, atol=0)
    own, other = (
        (tmp_path / "logs" / name / "static/version_0/metrics.csv").read_text()
        for name in ("contextual", "static")
    )
    assert own == other


@pytest.mark.parametrize(
    "change",
    [
        {"tau": 0.9},
        {"trainer": {"callbacks": LearningRateMonitor()}},
        {"trainer": {"profiler": "simple"}},
    ],
)
def test_a_stage_that_differs_or_is_watched_is_not_taken_over(fit, quick, caplog, change):
    caplog.set_level(logging.INFO, "reserve_learning")
    fit(method=quick("static", 2))
    fit(method=quick("contextual", 2), **change)
    assert "Resuming" not in caplog.text


def test_a_twin_that_is_damaged_or_has_logs_of_other_runs_is_left_alone(
    fit, quick, tmp_path, caplog
):
    caplog.set_level(logging.INFO, "reserve_learning")
    fit(method=quick("static", 2))
    (twin,) = (tmp_path / "checkpoints").iterdir()
    twin.write_bytes(b"junk")
    with pytest.raises(rl.InputError, match=f"{twin.name}: the checkpoint is damaged"):
        fit(method=quick("static", 2))
    fit(method=quick("contextual", 2))
    shutil.rmtree(tmp_path / "logs/contextual")
    for name in ("static", "contextual"):
        fit(method=quick(name, 2), seed=1)
    assert "Resuming" not in caplog.text


def test_taking_over_a_stage_never_replaces_an_earlier_log(fit, quick, tmp_path):
    fit(300, method=quick("contextual", 2))
    log = tmp_path / "logs/contextual/static/version_0/metrics.csv"
    earlier = log.read_text()
    for name in ("static", "contextual"):
        fit(method=quick(name, 2))
    assert log.read_text() == earlier
