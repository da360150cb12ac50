import numpy as np
import torch

from reserve_learning.sets.family import Context, Evidence
from reserve_learning.sets.polytope import QuantilePolytopes, forecast_directions


def test_many_directions_are_composed_from_the_series():
    rng = np.random.default_rng(0)
    errors = torch.tensor(rng.normal(size=(500, 3)) @ rng.normal(size=(3, 3)) + [1, -2, 5])
    directions = torch.tensor(rng.normal(size=(100, 3)))
    few = forecast_directions(directions, torch.tensor([7, 9]))
    assert len(few) == 2 + 2 * 3
    along = errors @ few.T
    quantiles = torch.stack([along.mean(0), along.std(0)])[None].clone()
    quantiles[0, 1, 0] *= 3  # a direction that is forecast keeps its own scale
    context, family = Context(errors[:1], errors[:1], errors[:1, 0], quantiles), QuantilePolytopes()
    start = family.start(Evidence(errors, context, directions, 0.95, tuple("abc"), few))
    shape, expected = family(start, context), errors @ directions.T
    np.testing.assert_allclose(shape.offsets[0], expected.mean(0))
    np.testing.assert_allclose(shape.scales[0] / expected.std(0), 1 + 2 * (np.arange(100) == 7))
