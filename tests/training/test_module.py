"""The public modules in a Trainer of the user's own."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hydra.utils import instantiate
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.optim import LBFGS, SGD, AdamW
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau

import reserve_learning as rl

# Lightning's own, from torch's newer API and from the hardware.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*LeafSpec", "ignore:.*does not have many workers", "ignore:.*available but not used"
)

TRAINED = [
    "static",
    "polytope",
    "budget",
    "contextual",
    "contextual_exact",
    "contextual_polytope",
    "likelihood",
    "quantile_regression",
]


class Recurrent(nn.Module):
    def __init__(self, names):
        super().__init__()
        self.gru = nn.GRU(len(names), 4, batch_first=True)

    def forward(self, windows):
        return self.gru(windows)[1][0]


class Widths(LightningModule):
    """A network from elsewhere: a polytope whose faces are fitted by least squares."""

    def __init__(self, data):
        super().__init__()
        self.directions = data.directions.float()
        self.linear = nn.Linear(len(data.feature_names), len(self.directions))

    def forward(self, features):
        scales = 20 * self.linear(features).exp()
        return rl.Polytope(self.directions, 0 * scales, scales)

    def training_step(self, batch):
        features, errors = batch
        return (self(features).scales - (errors @ self.directions.T).abs()).square().mean()

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return AdamW(self.parameters(), lr=0.02)


def trainer(steps=-1, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options.setdefault("enable_checkpointing", "callbacks" in options and saves(options))
    return Trainer(accelerator="cpu", max_steps=steps, **quiet, **options)


def saves(options):
    return any(isinstance(each, ModelCheckpoint) for each in options["callbacks"])


def trained(data, method=None, steps=3, **options):
    module = rl.ReserveModule.from_data(data, method, **options)
    trainer(steps).fit(module, datamodule=data)
    return module


def assert_same(one, other):
    torch.testing.assert_close(one.sets.state_dict(), other.sets.state_dict(), rtol=0, atol=0)
    assert one.provenance["curves"] == other.provenance["curves"]


@pytest.fixture(scope="module")
def history(small_history):
    return small_history.between(None, small_history.forecast.index[400])


@pytest.fixture(scope="module")
def later(small_history):
    return small_history.between(*small_history.forecast.index[[400, 700]])


@pytest.fixture(scope="module")
def data(history, program):
    return rl.ReserveDataModule(history, program, seed=3, gate="10:00")


@pytest.fixture(scope="module")
def last(small_history):
    return small_history.between(*small_history.forecast.index[[700, 724]])


@pytest.fixture(scope="module")
def schedule(later, last):
    return lambda model: model.calibrate(later).predict(last)


@pytest.mark.parametrize("name", TRAINED)
def test_every_method_gives_the_weights_of_fit_and_comes_back_from_a_checkpoint(
    history, program, data, quick, schedule, tmp_path, caplog, name
):
    caplog.set_level("INFO", "reserve_learning")
    method = quick(name, 4)
    expected = rl.fit(history, program, method, seed=3, gate="10:00")
    variant = int("level 0.975" in caplog.text) if name == "quantile_regression" else None
    module, own = rl.ReserveModule.from_data(data, method, variant=variant), trainer(4)
    (before,) = own.validate(module, datamodule=data, verbose=False)
    assert before["val_loss"] == pytest.approx(module.curve[0], rel=1e-6)
    own.fit(module, datamodule=data)
    assert_same(module.to_model(), expected)

    own.save_checkpoint(tmp_path / "last.ckpt")
    loaded = rl.ReserveModule.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    pd.testing.assert_frame_equal(schedule(loaded.to_model()), schedule(expected))
    (tested,) = trainer().test(loaded, datamodule=data, verbose=False)
    assert tested["test_loss"] == pytest.approx(module.curve[4], rel=1e-6)
    assert_same(loaded.to_model(), expected)
    (sets,) = trainer().predict(loaded, datamodule=data)
    assert sets.margins(data.directions, 1.0).isfinite().all()


def test_both_stages_can_be_trained_by_hand(history, program, data, stepped):
    static = trained(data, stepped("static", 3))
    before = static.to_model()
    module = trained(data, stepped("contextual", 3), start=static)
    expected = rl.fit(history, program, stepped("contextual", 3), seed=3, gate="10:00")
    assert_same(module.to_model(), expected)
    assert_same(static.to_model(), before)


def test_the_methods_patience_holds_unless_the_optimiser_is_the_users(data, caplog):
    method = rl.Method.named("polytope", static={"patience": 1, "learning_rate": 1.0})
    stopped = trained(data, method, 30)
    assert stopped.steps == 25
    assert "patience of 1 steps has run out" in caplog.text
    assert "to_model: training did not beat its start" in caplog.text
    assert not stopped.to_model().sets.static.any()  # the steps were far too long
    own = trained(data, method, 30, optimizer=partial(AdamW, lr=1.0))
    assert own.steps == 30
    assert own.to_model().sets.static.equal(own.model.static)


def test_a_gain_that_is_not_clear_is_given_up_also_after_a_checkpoint(data, tmp_path):
    def method(confidence):
        return rl.Method.named("polytope", static={"confidence": confidence})

    assert trained(data, method(None)).to_model().sets.static.any()
    module, own = rl.ReserveModule.from_data(data, method(1 - 1e-15)), trainer(3)
    own.fit(module, datamodule=data)
    own.save_checkpoint(tmp_path / "last.ckpt")
    loaded = rl.ReserveModule.load_from_checkpoint(tmp_path / "last.ckpt")
    trainer().validate(loaded, datamodule=data, verbose=False)
    for each in (module, loaded):
        assert each.curve[3] < each.curve[0]
        assert not each.to_model().sets.static.any()
        assert each.to_model().provenance["curves"]["static"]["kept_start"]


def test_a_recurrent_encoder_gets_a_window_and_is_saved(history, program, schedule, tmp_path):
    data = rl.ReserveDataModule(history, program, window=6)
    new, shapes = partial(Recurrent, data.feature_names), set()
    encoder = new()
    before = encoder.gru.weight_ih_l0.clone()
    hook = encoder.register_forward_pre_hook(lambda _, given: shapes.add(given[0].shape[1:]))
    method = rl.Method.named("contextual", static={"steps": 2})
    module = rl.ReserveModule.from_data(data, method, encoder=encoder, optimizer=AdamW)
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    trainer(3, callbacks=[saver]).fit(module, datamodule=data)
    hook.remove()
    assert shapes == {(6, len(data.feature_names))}
    assert not encoder.gru.weight_ih_l0.equal(before)

    expected = schedule(module.to_model())
    assert expected["up_mw"].nunique() > 24
    with pytest.raises(rl.InputError, match=r"load_from_checkpoint\(path, encoder="):
        rl.ReserveModule.load_from_checkpoint(saver.best_model_path)
    loaded = rl.ReserveModule.load_from_checkpoint(saver.best_model_path, encoder=new())
    pd.testing.assert_frame_equal(schedule(loaded.to_model()), expected)
    features = torch.randn(5, 6, len(data.feature_names))
    assert loaded(features).factor.equal(module(features).factor)
    module.to_model().save(tmp_path / "model.safetensors")
    model = rl.load_model(tmp_path / "model.safetensors", encoder=new())
    pd.testing.assert_frame_equal(schedule(model), expected)


@pytest.mark.parametrize("own", [False, True])
def test_fit_takes_a_window_too(history, program, stepped, schedule, tmp_path, own):
    data = rl.ReserveDataModule(history, program, window=3)
    encoder = {"encoder": Recurrent(data.feature_names)} if own else {}
    model = rl.fit(history, program, stepped("contextual", **encoder), window=3)
    assert_same(model, trained(data, stepped("contextual"), 2, **encoder).to_model())
    model.save(tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors", **encoder)
    pd.testing.assert_frame_equal(schedule(loaded), schedule(model))


@pytest.mark.parametrize("limit", [{"steps": 35}, {"max_epochs": 2}])
def test_a_trainer_resumes_exactly(data, stepped, tmp_path, limit):
    def run(module, **options):
        saver = ModelCheckpoint(tmp_path, "{step}", monitor="val_loss", save_top_k=-1)
        callbacks = [saver, EarlyStopping("val_loss", patience=5)]
        trainer(**limit, callbacks=callbacks).fit(module, datamodule=data, **options)
        return module.to_model()

    whole = run(rl.ReserveModule.from_data(data, stepped("contextual_exact")))
    loaded = rl.ReserveModule.load_from_checkpoint(tmp_path / "step=25.ckpt")
    with pytest.warns(UserWarning, match="exists and is not empty"):
        assert_same(run(loaded, ckpt_path=tmp_path / "step=25.ckpt"), whole)


def test_resuming_needs_the_optimizer_that_the_checkpoint_had(data, tmp_path):
    own = {"stage": "static", "optimizer": partial(SGD, lr=1e-3)}
    first = trainer(2)
    first.fit(rl.ReserveModule.from_data(data, "static", **own), datamodule=data)
    first.save_checkpoint(tmp_path / "own.ckpt")
    loaded = rl.ReserveModule.load_from_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(rl.InputError, match="trained with your own optimizer"):
        trainer(3).fit(loaded, datamodule=data, ckpt_path=tmp_path / "own.ckpt")


class Single(nn.Linear):
    def forward(self, features):
        return super().forward(features.float())


def test_an_encoder_that_insists_on_float32_gives_the_same_schedule(data, stepped, schedule):
    schedules = []
    for kind in (nn.Linear, Single):
        torch.manual_seed(0)
        encoder = kind(len(data.feature_names), 3)
        module = trained(data, stepped("contextual"), encoder=encoder)
        schedules.append(schedule(module.to_model()))
    pd.testing.assert_frame_equal(*schedules, rtol=1e-4)


def test_start_goes_on_with_other_rows_and_remembers_both(data, later, program, stepped):
    first = trained(data, stepped("contextual_exact"))
    other = rl.ReserveDataModule(later, program, gate="10:00")
    with pytest.raises(rl.InputError, match="start=module"):
        trainer(1).fit(first, datamodule=other)
    second = rl.ReserveModule.from_data(other, start=first)
    weights = [dict(each.model.named_parameters()) for each in (first, second)]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert second.to_model().fitted == (first.to_model().fitted[0], later.forecast.index[-1])


def test_other_data_are_tested_whole_as_the_model_reads_them(data, later, program, stepped):
    module = trained(data, stepped("likelihood"))
    other = rl.ReserveDataModule(later, program)
    (tested,) = trainer().test(module, datamodule=other, verbose=False)
    sets = module.to_model().shape(later)
    normal = torch.distributions.MultivariateNormal(sets.centre, scale_tril=sets.factor)
    mean = -normal.log_prob(torch.tensor(later.errors.to_numpy())).mean() / 3
    assert tested["test_loss"] == pytest.approx(mean.item() - np.log(2 * np.pi) / 2, rel=1e-5)
    assert list(module.curve) == [0, 3]


def test_each_step_and_seed_draws_rows_of_its_own(history, program, stepped):
    class Rows(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(tuple(batch.errors[:, 0].tolist()))

    seen = []
    for seed in (0, 0, 1):
        data = rl.ReserveDataModule(history, program, seed=seed, batch_size=5)
        module = rl.ReserveModule.from_data(data, "polytope")
        loaders = data.train_dataloader(), data.val_dataloader()
        trainer(2, callbacks=[Rows()]).fit(module, *loaders)
    assert seen[:2] == seen[2:4]
    assert len(set(seen)) == 4
    assert {len(each) for each in seen} == {5}


@pytest.mark.parametrize(
    ("scheduler", "rate"),
    [
        (partial(ExponentialLR, gamma=0.5), 0.5**6),
        (lambda it: {"scheduler": ExponentialLR(it, 0.5), "interval": "epoch"}, 0.5**3),
        (partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.9), 0.5**2),
    ],
)
def test_a_scheduler_moves_by_steps_unless_it_needs_epochs(data, scheduler, rate):
    module = rl.ReserveModule.from_data(data, "polytope", scheduler=scheduler)
    own = trainer(max_epochs=3, limit_train_batches=2)
    own.fit(module, datamodule=data)
    assert own.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.01 * rate)


def test_a_line_search_beats_as_many_plain_steps(data):
    searched = partial(LBFGS, max_iter=5, line_search_fn="strong_wolfe")
    plain, found = (
        trained(data, "static", 2, optimizer=each).curve
        for each in (partial(SGD, lr=1e-4), searched)
    )
    assert found[2] < plain[2] < plain[0]


@pytest.mark.parametrize("optimizer", [None, AdamW])
def test_the_tuner_sets_the_rate_and_the_batch_and_leaves_no_trace(
    history, program, stepped, tmp_path, optimizer
):
    data = rl.ReserveDataModule(history, program)
    module = rl.ReserveModule.from_data(data, stepped("contextual_exact"), optimizer=optimizer)
    own = trainer(2, default_root_dir=tmp_path)
    rate = Tuner(own).lr_find(module, datamodule=data, num_training=40).suggestion()
    assert 1e-4 < rate < 0.1  # the method's own is 0.003
    size = Tuner(own).scale_batch_size(module, datamodule=data, steps_per_trial=1, init_val=128)
    assert size == data.batch_size >= 300  # all the training rows
    assert (module.steps, list(module.curve)) == (0, [0])
    assert not module.model.encoder[-1].weight.any()
    own.fit(module, datamodule=data)
    assert module.steps == 2
    assert own.optimizers[0].param_groups[0]["lr"] == rate


def test_hydra_builds_both(stepped):
    def target(path, **keys):
        return {"_target_": f"reserve_learning.{path}", **keys}

    program = target("zonal_program", system=target("ieee118_system"))
    history = target("synthetic_history", hours=300)
    data = instantiate(target("ReserveDataModule", history=history, program=program, window=2))
    steps = {"steps": 2, "patience": None}
    keys = {
        "method": target("Method.named", name="contextual", static=steps, encoder={"hidden": [4]}),
        "optimizer": {"_target_": "torch.optim.AdamW", "_partial_": True, "lr": 0.01},
    }
    built = instantiate(target("ReserveModule.from_data", **keys), data=data)
    bare = instantiate(target("ReserveModule", **keys))
    for module in (built, bare):
        trainer(2).fit(module, datamodule=data)
    assert built.model.encoder[-1].weight.any()
    assert_same(built.to_model(), bare.to_model())


def test_a_network_trained_elsewhere_is_calibrated_evaluated_and_saved(
    data, later, last, program, schedule, tmp_path
):
    net = Widths(data)
    trainer(20).fit(net, datamodule=data)
    model = rl.ReserveModel.from_module(net, data)
    assert net.linear.weight.dtype == torch.float32
    calibrated, sets = model.calibrate(later), model.shape(later)
    scores = np.sort(sets.score(torch.tensor(later.errors.to_numpy())))
    assert calibrated.calibration.radius == pytest.approx(scores[286 - 1])  # ceil(301 * 0.95)
    margins = calibrated.shape(last).margins(data.directions, calibrated.calibration.radius)
    np.testing.assert_allclose(rl.evaluate(calibrated, program, last).margins, margins)
    model.save(tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors", encoder=Widths(data))
    pd.testing.assert_frame_equal(schedule(loaded), schedule(model))


def test_training_leaves_the_random_state_alone(data, stepped):
    before = torch.get_rng_state()
    trained(data, stepped("contextual_exact")).to_model()
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"method": "statik"}, "Did you mean 'static'"),
        ({"method": "mosaic"}, "trains nothing. Use rl.fit"),
        ({"encoder": nn.GRU}, "Give an instance"),
        ({"encoder": nn.Linear(2, 2)}, "Build it for 17 inputs"),
        ({"optimizer": "adam"}, "functools.partial"),
        ({"optimizer": SGD(nn.Linear(1, 1).parameters())}, "function that makes one"),
        ({"optimizer": partial(SGD, rate=1)}, "cannot be made"),
        ({"scheduler": lambda optimizer: None}, "must make a torch scheduler"),
        ({"start": "last.ckpt"}, "load_from_checkpoint"),
        ({"stage": "contextual"}, "Choose from: static"),
        ({"variant": 1}, "Choose from: 0"),
    ],
)
def test_bad_arguments_are_refused(data, stepped, options, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        trained(data, **{"method": stepped("polytope", 0)} | options)


def test_what_does_not_fit_together_is_refused(history, program, data):
    polytope = rl.ReserveModule.from_data(data, "polytope")
    refusals = {
        "same family": lambda: rl.ReserveModule.from_data(data, "static", start=polytope),
        "The data are a History": lambda: rl.ReserveModule.from_data(history),
        "seen no data": rl.ReserveModule().to_model,
        "to_model": lambda: polytope(history),
        "Did you mean 'gate'": lambda: rl.ReserveDataModule(history, program, gaet="10:00"),
        "window is 0": lambda: rl.ReserveDataModule(history, program, window=0),
        "batch_size is 0": lambda: rl.ReserveDataModule(history, program, batch_size=0),
        "Expected a History": lambda: rl.ReserveDataModule(history.errors, program),
        "returns a Tensor": lambda: rl.ReserveModel.from_module(nn.Identity(), data),
        "feature_names": lambda: rl.ReserveModel.from_module(nn.Linear(2, 2), data),
        "at least float32": lambda: trainer(1, precision="bf16-mixed").fit(polytope, data),
    }
    for complaint, call in refusals.items():
        with pytest.raises(rl.InputError, match=complaint):
            call()


@pytest.mark.slow
def test_a_plain_trainer_gives_the_papers_static_cost(real_data):
    folder = real_data / "paper"
    history = rl.read_history(folder / "forecast.csv.gz", folder / "actual.csv.gz")
    program = rl.zonal_program(rl.read_system(folder / "system"))
    calibration, test = history.forecast.index[[len(history) * 8 // 10, len(history) * 9 // 10]]
    data = rl.ReserveDataModule(history.between(None, calibration), program)
    model = trained(data, "static", 200).to_model().calibrate(history.between(calibration, test))
    cost = rl.evaluate(model, program, history.between(test)).summary()["cost"]
    assert cost == pytest.approx(95_683, rel=1e-3)  # the sample covariance costs 100,496
