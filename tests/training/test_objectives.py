import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import reserve_learning as rl
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules
from reserve_learning.sets.ellipsoid import NormalisedEllipsoids
from reserve_learning.sets.family import Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.polytope import Polytopes
from reserve_learning.training.objectives import Profiled, SharedSensitivity, objective_of
from reserve_learning.training.samples import Ranks, Sample


def start(history, program, family, **rules):
    """The pipeline, all rows, and the family's first sets."""
    pipeline = Pipeline.of(program, Rules(keep_glitches=True, **rules), history)
    generation, end = pipeline.directions.generation, history.forecast.index[-1]
    rows = Preprocessor.fit(history, pipeline.rules, generation, end).intervals(history)
    evidence = Evidence(rows.errors, rows.context, pipeline.directions.matrix, 0.9, history.series)
    return pipeline, Sample.of(rows, pipeline), SetModel(family, family.start(evidence))


def one_series(errors):
    times = pd.date_range("2024", periods=len(errors), freq="h", tz="UTC")
    return rl.History.from_imbalance(pd.DataFrame({"u": errors}, times))


def covering(count):
    return rl.RobustProgram([1.0], [[1.0]] * count, [[-1.0]] * count, 0, series=["u"])


def test_pinball_loss_is_least_at_the_median_and_the_level():
    history = one_series(stats.expon.ppf((np.random.default_rng(0).permutation(2000) + 0.5) / 2000))
    pipeline, sample, model = start(history, covering(10), family := Polytopes(), tau=0.9)
    for variant in objective_of("pinball", pipeline, 0.5, "gaussian", True).variants():
        median, upper = sample.errors.quantile(torch.tensor([0.5, variant.level]).double())
        scale = (upper - median) / family.deviation
        model.static.data = torch.cat([(median - family.mean) / family.deviation, scale.log()])
        (gradient,) = torch.autograd.grad(
            variant.loss(model, sample, sample, Ranks()), model.static
        )
        assert gradient.abs().max() < 1e-6


@pytest.mark.parametrize(("count", "levels"), [(2, [0.95, 0.975]), (22, [0.975, 0.99, 0.995])])
def test_more_directions_try_higher_levels(count, levels):
    pipeline = Pipeline.of(covering(count), Rules(0.95), one_series(np.arange(9.0)))
    variants = objective_of("pinball", pipeline, 0.5, "gaussian", True).variants()
    assert [each.level for each in variants] == pytest.approx(levels)


@pytest.mark.parametrize(("varies", "kind"), [(False, Profiled), (True, SharedSensitivity)])
def test_algorithm_1_stands_in_only_where_all_contexts_share_a_set(parts, program, varies, kind):
    family = NormalisedEllipsoids()
    family.reads_context = varies
    pipeline, sample, model = start(parts[1], program, family)
    shared = objective_of("shared", pipeline, 0.5, "gaussian", False)
    assert type(shared.for_static_stage(model, sample)) is kind


TRIPS = [{"name": "cable", "mw": 40.0, "probability": 0.07, "zone": "south"}]


@pytest.mark.parametrize(
    ("build", "rules"),
    [
        (rl.zonal_program, {}),
        (rl.zonal_program, {"calibrate_on": "adequacy"}),
        (rl.zonal_program, {"block_hours": 8}),
        (rl.zonal_program, {"trips": TRIPS, "tau_up": 0.95, "tau_down": 0.9}),
        (rl.zonal_program, {"trips": TRIPS, "max_uncovered_mw": 0.5, "floor_up_mw": 20.0}),
        (rl.deliverable_program, {"floor_up_mw": {"south": 150.0}}),
    ],
    ids=lambda it: "+".join(it) if isinstance(it, dict) else it.__name__,
)
@pytest.mark.filterwarnings("ignore:.*(were used to calibrate|part of 1 block)")
def test_training_costs_what_the_calibrated_model_costs(small_system, parts, stepped, build, rules):
    """With a narrow kernel, and on the same rows. Each rule moves that cost by far more."""
    program, later = build(small_system), parts[1].between("2024-04-11", "2024-05-02")
    shape = rl.fit(parts[0], program, stepped("contextual_exact", 5), tau=0.9, **rules)
    found = rl.evaluate(shape.calibrate(later), program, later).intervals.mean()
    pipeline = Pipeline.of(program, shape.rules, later)
    pipeline = pipeline.fitted(shape.preprocessor.intervals(parts[0]))
    sample = Sample.of(shape.preprocessor.intervals(later), pipeline)
    cost = objective_of("profiled", pipeline, 0.01, "gaussian", True).held_out(shape.sets, sample)
    near = 0.12 if "max_uncovered_mw" in rules else 0.02  # the split radius allows for a worst miss
    assert abs(cost - found["cost"]) < near * found["uncertainty_cost"]


def test_a_block_is_trained_on_its_own_mean():
    """Errors are large in every other hour. Hourly margins follow that, and a block's cannot."""
    sizes = np.tile([1.0, 5.0], 600)
    history = one_series(sizes * np.random.default_rng(0).normal(size=1200))

    class ByHour(Polytopes):
        reads_context = True

        def forward(self, parameters, context):
            odd = (context.hour % 2)[:, None]
            return rl.Polytope(self.directions, 0 * odd, (parameters[1] * odd).exp())

    slopes = {}
    for hours in (None, 2):
        pipeline, sample, model = start(history, covering(1), ByHour(), block_hours=hours)
        objective = objective_of("profiled", pipeline, 0.1, "gaussian", True)
        loss = objective.loss(model, sample, sample, Ranks())
        slopes[hours] = torch.autograd.grad(loss, model.static)[0][1]
        drawn = sample.single().drawn(100, np.random.default_rng(0)).context.hour
        assert (drawn[1::2] == drawn[::2] + 1).all() == bool(hours)
    assert slopes[None] < -1 and abs(slopes[2]) < 1e-9
