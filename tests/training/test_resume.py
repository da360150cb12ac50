"""Checkpoints, interrupts, and users' own callbacks and loggers."""

import logging
import os
import random
import select
import shlex
import signal
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger

import reserve_learning as rl
from reserve_learning.cli.main import main
from reserve_learning.errors import InputError

pytestmark = pytest.mark.slow

TINY = ["data.hours=1500", "system=megawatts", "method.static.steps=25", "report=false"]
TINY += ["method=contextual_exact"]

# Presses Ctrl-C at a known step, once.
INTERRUPTER = """
import os, pathlib, signal
from lightning.pytorch import Callback

class Once(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 30 and not (flag := pathlib.Path("pressed")).exists():
            flag.touch()
            os.kill(os.getpid(), signal.SIGINT)
"""


class Watcher(Callback):
    """Notes the contextual steps that it sees, and can send its process a signal at one."""

    def __init__(self):
        self.steps, self.signals = [], {}

    def on_train_batch_start(self, trainer, module, batch, index):
        if module.model.encoder is not None:
            self.steps.append(trainer.global_step)
            if trainer.global_step in self.signals:
                signal.raise_signal(self.signals[trainer.global_step])


class Inflate(Callback):
    """Has the encoder spoil the set, so that it cannot gain."""

    def on_train_batch_end(self, trainer, module, *_):
        if module.model.encoder is not None:
            module.model.encoder[-1].bias.data[0] = 10


def sending(number, step):
    watcher = Watcher()
    watcher.signals[step] = number
    return watcher


@pytest.fixture(autouse=True)
def default_signals():
    """A shell starts background commands with interrupts ignored, and children inherit that."""
    handlers = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def fit(small_history, small_system, quick):
    program = rl.zonal_program(small_system)

    def run(*callbacks, steps=75, rows=400, method=None, trainer=None, **options):
        history = small_history.between(None, small_history.forecast.index[rows])
        method = method or quick("contextual_exact", steps)
        trainer = {"callbacks": list(callbacks), **(trainer or {})}
        return rl.fit(history, options.pop("program", program), method, trainer=trainer, **options)

    return run


def assert_same(one, other):
    torch.testing.assert_close(one.sets.state_dict(), other.sets.state_dict(), rtol=0, atol=0)
    assert one.provenance["curves"] == other.provenance["curves"]


def global_state():
    loggers = [logging.getLogger(name) for name in ("", "reserve_learning", "lightning.pytorch")]
    return {
        "torch": torch.get_rng_state().tolist(),
        "numpy": np.random.get_state()[1].tolist(),  # noqa: NPY002
        "python": random.getstate(),
        "modes": (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()),
        "flags": (torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark),
        "logging": [(each.level, each.propagate, list(each.handlers)) for each in loggers],
        "signals": {number: signal.getsignal(number) for number in signal.valid_signals()},
        "warnings": list(warnings.filters),
        "environment": dict(os.environ),
    }


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_run_in_a_terminal_shows_a_bar_and_resumes_exactly_after_an_interrupt(
    tmp_path, monkeypatch, capfd
):
    import pty
    import termios

    keys = [*TINY, "method.contextual.steps=60", "method.contextual.patience=null"]
    program = [sys.executable, "-m", "reserve_learning"]
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    (tmp_path / "interrupter.py").write_text(INTERRUPTER)
    shown = b""
    with subprocess.Popen(
        [*program, "train", *keys, "+trainer.callbacks.press._target_=interrupter.Once", "out=cut"],
        cwd=tmp_path,
        stdout=terminal,
        stderr=terminal,
    ) as process:
        while select.select([screen], [], [], 0.02)[0] or process.poll() is None:
            if select.select([screen], [], [], 0)[0]:
                shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    text = shown.decode()
    assert process.returncode == 130, text
    assert "contextual_exact (contextual stage):" in text
    assert "/60" in text
    assert "Traceback" not in text
    assert not (tmp_path / "cut/results.csv").exists()

    name, *again = shlex.split(text.partition("To resume, run:")[2].strip().splitlines()[0])
    assert name == "reserve-learning"
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    assert main(again) == 0
    resumed = capfd.readouterr()
    assert "(contextual stage) from step 25." in resumed.out
    assert "Warning" not in resumed.err
    assert "step/s" not in resumed.err  # no bar in a log

    assert main(["train", *keys, f"out={tmp_path / 'whole'}"]) == 0
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    assert (cut / "results.csv").read_text() == (whole / "results.csv").read_text()
    model = "models/contextual_exact.safetensors"
    assert_same(rl.load_model(cut / model), rl.load_model(whole / model))


@pytest.mark.parametrize("name", ["contextual_exact", "contextual"])
def test_fit_goes_on_from_the_last_whole_epoch(fit, quick, tmp_path, name):
    stage = {"steps": 60, "batch_size": 4}
    method = rl.Method.named(name, static={"steps": 2}, contextual=stage)
    for step in (30, 55):
        with pytest.raises(KeyboardInterrupt):
            fit(sending(signal.SIGINT, step), method=method, folder=tmp_path)
    watcher = Watcher()
    assert_same(fit(watcher, method=method, folder=tmp_path), fit(method=method))
    assert watcher.steps == list(range(50, 60))


@pytest.mark.parametrize(
    ("trainer", "first"),
    [
        ({"limit_train_batches": 4, "min_steps": 35}, 28),
        ({"val_check_interval": 20}, 25),
        ({"check_val_every_n_epoch": 2}, 25),
    ],
)
def test_other_epochs_and_validations_resume_exactly_too(fit, tmp_path, trainer, first):
    stage = {"steps": 35, "patience": 25, "batch_size": 4}
    method = rl.Method.named("contextual_exact", static={"steps": 0}, contextual=stage)
    options = {"method": method, "trainer": trainer}
    with pytest.raises(KeyboardInterrupt):
        fit(sending(signal.SIGINT, 30), **options, folder=tmp_path)
    watcher = Watcher()
    assert_same(fit(watcher, **options, folder=tmp_path), fit(**options))
    assert watcher.steps == list(range(first, 35))


def test_a_terminated_fit_does_not_pass_for_a_success(fit):
    with pytest.raises(SystemExit) as caught:
        fit(sending(signal.SIGTERM, 2), steps=5)
    assert caught.value.code == 143


@pytest.mark.parametrize("ending", ["steps", "part of an epoch", "patience", "callback"])
def test_a_finished_fit_gives_the_same_again(fit, tmp_path, ending):
    stage = {
        "steps": {"steps": 50},
        "part of an epoch": {"steps": 30, "patience": None},
        "patience": {"steps": 500, "patience": 25},
        "callback": {"steps": 500, "patience": None},
    }[ending]
    method = rl.Method.named("contextual_exact", static={"steps": 0}, contextual=stage)
    models, watchers = [], [Watcher(), Watcher()]
    for watcher in watchers:
        stop = [EarlyStopping("val_loss", min_delta=1e9, patience=2)] * (ending == "callback")
        stop += [Inflate()] * (ending == "patience")
        models.append(fit(watcher, *stop, method=method, folder=tmp_path))
    assert_same(*models)
    assert len(watchers[0].steps) == {"patience": 25, "callback": 75}.get(ending, stage["steps"])
    assert watchers[1].steps == (list(range(50, 75)) if ending == "callback" else [])


def test_a_damaged_checkpoint_is_named(fit, quick, tmp_path):
    fit(method=quick("polytope"), folder=tmp_path)
    (checkpoint,) = (tmp_path / "checkpoints").iterdir()
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    with pytest.raises(InputError, match=f"{checkpoint.name}: the checkpoint is damaged"):
        fit(method=quick("polytope"), folder=tmp_path)


def test_lightnings_callbacks_and_loggers_serve_both_stages(fit, tmp_path):
    def run(watcher):
        saver = ModelCheckpoint(tmp_path / "kept", monitor="val_loss", save_top_k=-1)
        stopper = EarlyStopping("val_loss", min_delta=1e9, patience=2)
        logger = CSVLogger(tmp_path, "own")
        callbacks = watcher, saver, stopper, LearningRateMonitor()
        stage = {"steps": 200, "patience": 100}
        method = rl.Method.named("contextual_exact", static=stage, contextual=stage)
        return fit(*callbacks, method=method, trainer={"logger": logger}, folder=tmp_path / "run")

    curves = run(Watcher()).provenance["curves"]
    assert curves["static"]["steps"] == curves["contextual"]["steps"] == [0, 25, 50, 75]
    assert len(list((tmp_path / "kept").iterdir())) == 6
    logged = pd.read_csv(tmp_path / "own/version_0/metrics.csv")
    assert set(logged["lr-AdamW"].dropna()) == {0.01, 0.003}
    assert logged["train_loss"].count() == 6
    losses = [loss for curve in curves.values() for loss in curve["held_out_loss"][1:]]
    np.testing.assert_allclose(logged["val_loss"].dropna(), losses, rtol=1e-6)

    watcher = Watcher()
    assert run(watcher).provenance["curves"] == curves
    assert watcher.steps[0] == 50


def test_callbacks_and_loggers_can_be_named_on_the_command_line(tmp_path):
    keys = [
        "+trainer.callbacks.stop._target_=lightning.pytorch.callbacks.EarlyStopping",
        "+trainer.callbacks.stop.monitor=val_loss",
        "+trainer.callbacks.stop.min_delta=1e9",
        "+trainer.callbacks.stop.patience=1",
        "+trainer.callbacks.rate._target_=lightning.pytorch.callbacks.LearningRateMonitor",
        "+trainer.callbacks.keep._target_=lightning.pytorch.callbacks.ModelCheckpoint",
        "+trainer.logger.own._target_=lightning.pytorch.loggers.CSVLogger",
        f"+trainer.logger.own.save_dir='{tmp_path / 'own'}'",
    ]
    assert main(["train", *TINY, *keys, f"out={tmp_path}"]) == 0
    logged = pd.read_csv(tmp_path / "own/lightning_logs/version_1/metrics.csv")
    assert logged["val_loss"].count() == 2
    assert logged["lr-AdamW"].max() == 0.003
    assert any(tmp_path.glob("logs/contextual_exact/contextual/**/*step=50.ckpt"))


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"callbacks": [EarlyStopping]}, "is no lightning.pytorch Callback"),
        ({"logger": "csv"}, "is no lightning.pytorch Logger"),
        ({"callbacks": [EarlyStopping("loss")]}, "val_loss"),
        ({"callbacks": [LearningRateMonitor()]}, "no logger"),
        ({"max_step": 3}, "max_step"),
        ({"limit_val_batches": 0}, "leave validation on"),
    ],
)
def test_bad_trainer_settings_are_refused(fit, trainer, message):
    with pytest.raises(InputError, match=message):
        fit(steps=2, trainer=trainer)


@pytest.mark.parametrize("interrupt", [False, True])
def test_fit_leaves_the_process_as_it_was(fit, tmp_path, monkeypatch, capfd, interrupt):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "7")  # as seed_everything leaves it
    before = global_state()
    with suppress(KeyboardInterrupt):
        fit(
            sending(signal.SIGINT, 5 if interrupt else -1),
            steps=6,
            trainer={"deterministic": True},
        )
    assert global_state() == before
    assert capfd.readouterr() == ("", "")
    assert not any(tmp_path.iterdir())


def test_a_slurm_job_is_not_taken_for_one_rank_of_many(fit, monkeypatch):
    alone = fit(steps=2)
    for name, value in {"NTASKS": "4", "JOB_NAME": "sweep", "JOB_ID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert_same(fit(steps=2), alone)


def test_the_log_has_the_steps_that_are_asked_for_and_the_last(fit, quick, tmp_path):
    losses, logs = [], []
    reader = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: losses.append(trainer.callback_metrics["train_loss"])
    )
    options = {"method": quick("polytope", 12), "trainer": {"log_every_n_steps": 5}}
    for name, callbacks in {"read": [reader], "unread": []}.items():
        fit(*callbacks, **options, folder=tmp_path / name)
        logs.append(pd.read_csv(tmp_path / name / "logs/polytope/static/version_0/metrics.csv"))
    assert len({float(loss) for loss in losses}) == 12
    assert list(logs[1].dropna(subset="train_loss")["step"]) == [4, 9, 11]
    pd.testing.assert_frame_equal(*logs)


def test_a_model_checkpoint_saves_each_stage_even_at_the_same_step(fit, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    model = fit(saver, steps=2)
    assert len(list(tmp_path.iterdir())) == 2
    assert_same(rl.ReserveModule.load_from_checkpoint(saver.best_model_path).to_model(), model)
