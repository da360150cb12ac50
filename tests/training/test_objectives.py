import pytest
import torch
from scipy import stats

import reserve_learning as rl
from reserve_learning.model.rules import Rules
from reserve_learning.sets.ellipsoid import NormalisedEllipsoids
from reserve_learning.sets.family import Context, Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.sets.polytope import Polytopes
from reserve_learning.training.objectives import Pinball, Profiled, SharedSensitivity
from reserve_learning.training.samples import Ranks, Sample


@pytest.mark.parametrize("level", [None, 0.99])
def test_pinball_loss_is_least_at_the_median_and_the_level(level):
    layer = rl.DispatchLayer(rl.RobustProgram([1.0], [[1.0]], [[-1.0]], 0))
    errors = torch.tensor(stats.expon.ppf((torch.arange(2000) + 0.5) / 2000)).double()[:, None]
    context = Context(errors, errors, errors[:, 0])
    sample, family = Sample(errors, context, torch.ones(2000), None), Polytopes()
    model = SetModel(family, family.start(Evidence(errors, context, layer.directions, 0.9, ("u",))))
    median, upper = errors.quantile(errors.new_tensor([0.5, level or 0.9]))
    shift, scale = (median - family.mean) / family.deviation, (upper - median) / family.deviation
    model.static.data = torch.cat([shift, scale.log()])
    Pinball(rl.ProfiledCost(layer, 0.9), [], level).loss(model, sample, sample, Ranks()).backward()
    assert model.static.grad.abs().max() < 1e-6


@pytest.mark.parametrize(("count", "levels"), [(2, [0.95, 0.975]), (22, [0.975, 0.99, 0.995])])
def test_more_directions_try_higher_levels(count, levels):
    program = rl.RobustProgram([1.0], [[1.0]] * count, [[-1.0]] * count, 0)
    variants = Pinball(rl.ProfiledCost(rl.DispatchLayer(program), 0.95), []).variants()
    assert [each.level for each in variants] == pytest.approx(levels)


@pytest.mark.parametrize(("varies", "kind"), [(False, Profiled), (True, SharedSensitivity)])
def test_algorithm_1_stands_in_only_where_all_contexts_share_a_set(
    contextual, program, varies, kind
):
    layer, family = rl.DispatchLayer(program), NormalisedEllipsoids()
    family.reads_context = varies
    errors = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    context = Context(errors, errors, errors[:, 0])
    evidence = Evidence(errors, context, layer.directions, 0.9, program.series)
    targets = Rules(0.9).targets(contextual.directions, "coverage")
    shared = SharedSensitivity(rl.ProfiledCost(layer, 0.9), targets)
    model, sample = (
        SetModel(family, family.start(evidence)),
        Sample(errors, context, torch.ones(50), None),
    )
    assert type(shared.for_static_stage(model, sample)) is kind
