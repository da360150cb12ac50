"""Training in two processes, over gloo on loopback."""

import multiprocessing
import os
import pickle
import runpy
import subprocess
import sys
import warnings

import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import reserve_learning as rl
from reserve_learning.cli.main import main
from reserve_learning.errors import InputError

pytestmark = pytest.mark.slow

# Run alone or by torchrun, it saves the gradients that the encoder's optimiser is given.
SCRIPT = """
import os, pickle, sys
import torch
from lightning.pytorch import Callback, Trainer
import reserve_learning as rl

class Gradients(Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if module.model.encoder is not None:
            parameters = module.model.encoder.parameters()
            self.seen.append(torch.cat([each.grad.flatten() for each in parameters]))
            self.processes = trainer.world_size

def gradients(history, system, cases, folder, **trainer):
    found = {}
    trainer["precision"] = "64-true"  # in float32, rounding can put a ReLU on its other side
    for case, (name, batch, scored) in cases.items():
        stage = {"steps": 3, "batch_size": batch, "quantile_size": scored}
        stage |= {"optimizer": "sgd", "clip": 1.0}  # the spy looks before the clipping
        method = rl.Method.named(
            name, encoder={"dropout": 0.0}, static={"steps": 2}, contextual=stage
        )
        spy, program = Gradients(), rl.zonal_program(system)
        if case == "own trainer":
            data = rl.ReserveDataModule(history, program)
            module = rl.ReserveModule.from_data(data, method)
            own = {"max_steps": 3, "accumulate_grad_batches": 2, "default_root_dir": folder}
            own |= {"devices": int(os.environ.get("WORLD_SIZE", 1)), "accelerator": "cpu"}
            Trainer(callbacks=[spy], logger=False, **own, **trainer).fit(module, data)
        else:
            rl.fit(history, program, method, trainer={"callbacks": [spy], **trainer})
        found[case] = spy.processes, torch.stack(spy.seen)
    return found

if __name__ == "__main__":
    with open("inputs.pickle", "rb") as file:
        found = gradients(*pickle.load(file), "two", strategy="ddp")
    torch.save(found, f"rank{os.environ['RANK']}.pt")
    torch.distributed.destroy_process_group()
"""
CASES = {
    "own trainer": ("contextual_exact", 8, 200),
    "exact, uneven": ("contextual_exact", 3, 201),
    "polytope, uneven": ("contextual_polytope", 7, None),
    "shared": ("contextual", 8, None),
    "shared, uneven": ("contextual", 3, 101),
    "likelihood, uneven": ("likelihood", 5, 11),
    "pinball, uneven": ("quantile_regression", 5, 11),
}


@pytest.fixture(scope="module")
def history(small_history):
    return small_history.between(None, small_history.forecast.index[401])


@pytest.fixture(scope="module")
def gradients(history, small_system, tmp_path_factory):
    """For one process, and for each of two: the number of processes and gradients, by case."""
    folder = tmp_path_factory.mktemp("ranks")
    (folder / "script.py").write_text(SCRIPT)
    (folder / "inputs.pickle").write_bytes(pickle.dumps((history, small_system, CASES)))
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*torchrun, *loopback, "script.py"],
        cwd=folder,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LeafSpec|.*available but not used")
        run = runpy.run_path(str(folder / "script.py"))["gradients"]
        alone = run(history, small_system, CASES, folder / "one")
    saved = (next(folder.glob(f"{each}/checkpoints/*")) for each in ("one", "two"))
    one, two = (rl.ReserveModule.load_from_checkpoint(each).state_dict() for each in saved)
    torch.testing.assert_close(two, one, rtol=1e-8, atol=1e-8)
    return alone, *(torch.load(folder / f"rank{rank}.pt") for rank in (0, 1))


@pytest.mark.parametrize("case", CASES)
def test_two_processes_give_the_gradient_of_one(gradients, case):
    (one, alone), (two, first), (_, second) = (each[case] for each in gradients)
    assert (one, two) == (1, 2)
    assert torch.equal(first, second)
    error = (first - alone).norm(dim=1) / alone.norm(dim=1)
    assert error.max() < 1e-8


def test_two_devices_on_the_command_line_give_the_model_of_one(tmp_path, capfd):
    keys = ["data.hours=1500", "method.static.steps=5", "method.contextual.steps=30"]
    keys += [
        "method=contextual_exact",
        "system=megawatts",
        "method.encoder.dropout=0",
        "report=false",
    ]
    # Rounding must stay small: Adam would blow it up to whole steps, and float32 can flip a ReLU.
    keys += ["+trainer.precision=64-true"]
    keys += [f"method.contextual.{key}" for key in ("optimizer=sgd", "clip=10", "patience=null")]
    before = dict(os.environ, OMP_NUM_THREADS="")
    for devices in (1, 2):
        out = tmp_path / str(devices)
        assert main(["train", *keys, f"trainer.devices={devices}", f"out={out}"]) == 0
    assert dict(os.environ, OMP_NUM_THREADS="") == before
    said = "".join(capfd.readouterr())
    assert "Warning" not in said
    assert "distributed" not in said

    one, two = (
        rl.load_model(tmp_path / run / "models/contextual_exact.safetensors") for run in "12"
    )
    assert two.sets.encoder[-1].weight.abs().max() > 0.005  # the head starts at zero
    torch.testing.assert_close(two.sets.state_dict(), one.sets.state_dict(), rtol=0, atol=1e-8)
    costs = [pd.read_csv(tmp_path / run / "results.csv").at[0, "cost"] for run in "12"]
    assert costs[1] == pytest.approx(costs[0], rel=1e-8)


def test_an_error_in_a_spawned_process_comes_back_plain(history, small_system):
    stage = {"optimizer": "sgd", "learning_rate": 1e17}
    method = rl.Method.named("likelihood", static={"steps": 0}, contextual=stage)
    with pytest.raises(InputError, match="learning") as caught:
        rl.fit(history, rl.zonal_program(small_system), method, trainer={"devices": 2})
    assert "Traceback" not in str(caught.value)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"devices": 2, "strategy": "ddp"}, "run the whole program again"),
        ({"devices": 2, "num_nodes": 2}, "torchrun"),
        ({"devices": 65}, "A batch of 64 cannot be shared among 65"),
        ({"devices": 0}, "Lightning refuses"),
        ({"devices": 2, "callbacks": [type("Local", (Callback,), {})()]}, "pickled"),
    ],
)
def test_what_cannot_work_is_refused(history, small_system, quick, trainer, message):
    with pytest.raises(InputError, match=message):
        rl.fit(history, rl.zonal_program(small_system), quick("contextual_exact"), trainer=trainer)


@pytest.mark.parametrize(
    ("trainer", "message"),
    [({"devices": 3}, "torchrun started 2"), ({"strategy": "ddp_spawn"}, "strategy to ddp")],
)
def test_settings_must_agree_with_torchrun(
    history, small_system, quick, monkeypatch, trainer, message
):
    for name in ("TORCHELASTIC_RUN_ID", "WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        monkeypatch.setenv(name, "2")
    with pytest.raises(InputError, match=message):
        rl.fit(history, rl.zonal_program(small_system), quick("polytope"), trainer=trainer)
