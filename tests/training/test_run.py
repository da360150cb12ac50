"""The trainer's settings do what they say, or are refused."""

import logging

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, GradientAccumulationScheduler
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy

import reserve_learning as rl


class Stop(Callback):
    """Asks to stop once that many steps are taken."""

    def __init__(self, steps):
        self.steps = steps

    def on_train_start(self, trainer, *_):
        trainer.should_stop |= trainer.global_step == self.steps

    on_train_batch_end = on_train_start


class StopAfterEpoch(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


class Inflate(Callback):
    """Raises one margin by a hundred deviations, which no step can make up for."""

    def on_train_batch_end(self, trainer, module, *_):
        module.model.static.data[0] = 100


@pytest.fixture(scope="module")
def fit(small_history, program):
    history = small_history.between(None, small_history.forecast.index[400])

    def fit(trainer=None, steps=50, name="polytope", **stage):
        stage = {"steps": steps, **stage}
        method = rl.Method.named(name, static=stage, contextual=stage)
        return rl.fit(history, program, method, trainer=trainer)

    return fit


@pytest.fixture(scope="module")
def losses(fit):
    """The held-out loss after each step."""
    return fit({"val_check_interval": 1}, 30).provenance["curves"]["static"]["held_out_loss"]


@pytest.mark.parametrize(
    ("trainer", "steps", "judged"),
    [
        ({"max_steps": 20}, 50, [20]),
        ({"max_steps": 30}, 5, [25, 30]),
        ({"max_steps": -1}, 5, [5]),
        ({"max_steps": -1, "max_epochs": 1}, 5, [25]),
        ({"max_epochs": 2, "limit_train_batches": 3}, 50, [3, 6]),
        ({"limit_train_batches": 0.2}, 12, [5, 10, 12]),
        ({"val_check_interval": 4}, 10, [4, 8, 10]),
        ({"val_check_interval": 20, "max_epochs": 1}, 50, [20, 25]),
        ({"check_val_every_n_epoch": 3}, 30, [30]),
        ({"fast_dev_run": 3}, 50, [3]),
        ({"callbacks": Stop(7)}, 50, [7]),
        ({"callbacks": Stop(2), "min_steps": 7}, 50, [7]),
        ({"callbacks": StopAfterEpoch(), "check_val_every_n_epoch": 2}, 50, [25]),
        ({"callbacks": EarlyStopping("val_loss")}, 5, [5]),
    ],
)
def test_the_last_step_is_judged_however_training_ends(fit, losses, caplog, trainer, steps, judged):
    with caplog.at_level(logging.INFO, "reserve_learning"):
        model = fit(trainer, steps)
    curve = model.provenance["curves"]["static"]
    assert curve["steps"] == [0, *judged]
    assert (f"stopped after {judged[-1]} of {steps} steps" in caplog.text) == (judged[-1] < steps)
    assert curve["held_out_loss"][-1] == pytest.approx(losses[judged[-1]], rel=1e-9)
    # The errors are biased and the costs uneven, so the first steps gain.
    assert not curve["kept_start"]
    assert model.sets.static.any()


def test_a_start_that_is_kept_gets_a_note(fit, caplog):
    with caplog.at_level(logging.INFO, "reserve_learning"):
        model = fit({"callbacks": Inflate()}, 2)
    assert not model.sets.static.any()
    assert "training did not beat its start" in caplog.text


def test_a_last_step_that_diverges_is_refused(fit):
    class Spoil(Callback):
        def on_train_end(self, trainer, module):
            module.objective.held_out = lambda *_: torch.tensor(torch.nan)

    with pytest.raises(rl.InputError, match="diverged at step 2"):
        fit({"callbacks": Spoil(), "limit_val_batches": 0}, 2, patience=None)


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"max_steps": 0}, "took no step"),
        ({"max_epochs": 0}, "took no step"),
        ({"max_time": {"seconds": 0}}, "took no step"),
        ({"limit_train_batches": 0}, "took no step"),
        ({"callbacks": Stop(0)}, "took no step"),
        ({"min_steps": 51}, "asks for 51 steps, but training ends after 50"),
        ({"min_epochs": 3}, "asks for 75 steps, but training ends after 50"),
        ({"min_steps": 30, "max_epochs": 1}, "asks for 30 steps, but training ends after 25"),
        ({"overfit_batches": 1}, "overfit_batches"),
        *(({"precision": each}, "at least float32") for each in (16, "bf16-mixed", "bf16-true")),
        ({"plugins": MixedPrecision("bf16-mixed", "cpu")}, "precision"),
        (
            {
                "strategy": SingleDeviceStrategy(
                    precision_plugin=MixedPrecision("bf16-mixed", "cpu")
                )
            },
            "precision",
        ),
    ],
)
def test_what_would_not_do_as_it_says_is_refused_in_one_line(fit, trainer, message):
    with pytest.raises(rl.InputError, match=message) as caught:
        fit(trainer)
    assert "\n" not in str(caught.value)


def test_a_trainer_is_refused_in_one_line(fit):
    with pytest.raises(rl.InputError, match=r"^trainer is a Trainer.*ReserveModule in your own.$"):
        fit(Trainer(logger=False))


@pytest.mark.parametrize(
    "trainer",
    [{"callbacks": GradientAccumulationScheduler({0: 4})}, {"accumulate_grad_batches": 4}],
)
def test_an_accumulated_step_has_four_batches_and_their_mean_gradient(fit, trainer):
    class Spy(Callback):
        def __init__(self):
            self.gradients = []

        def on_train_start(self, trainer, module):
            (parameter,) = (each for each in module.parameters() if each.requires_grad)
            self.hook = parameter.register_hook(lambda each: self.gradients.append(each.clone()))

        def on_train_end(self, *_):
            self.hook.remove()

    spy = Spy()
    trainer = trainer | {"callbacks": [spy, *filter(None, [trainer.get("callbacks")])]}
    stage = {"optimizer": "sgd", "learning_rate": 1e-6, "quantile_size": 100, "patience": None}
    model = fit(trainer, 1, **stage)
    assert len({tuple(each.tolist()) for each in spy.gradients}) == 4
    torch.testing.assert_close(model.sets.static, -1e-6 * sum(spy.gradients))


@pytest.mark.parametrize(
    ("precision", "dtype"), [("32-true", torch.float32), ("64-true", torch.float64)]
)
@pytest.mark.parametrize("default", [torch.float32, torch.float64])
def test_the_encoder_trains_in_the_precision_asked_even_under_autocast(
    fit, precision, dtype, default
):
    seen = set()

    class Spy(Callback):
        def on_train_start(self, trainer, module):
            if module.model.encoder is not None:
                self.hook = module.model.encoder.register_forward_hook(
                    lambda _, inputs, output: seen.add(output.dtype)
                )

        def on_train_end(self, trainer, module):
            if module.model.encoder is not None:
                self.hook.remove()  # the finished model runs in float64

    torch.set_default_dtype(default)
    try:
        with torch.autocast("cpu", torch.bfloat16):
            fit({"precision": precision, "callbacks": Spy()}, 2, "contextual_exact")
    finally:
        torch.set_default_dtype(torch.float32)
    assert seen == {dtype}
