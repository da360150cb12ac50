import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import reserve_learning as rl
from reserve_learning.model.rules import Rules
from reserve_learning.targets.directions import Directions


def test_the_caps_radius_has_the_derivative_of_its_root(program):
    directions = Directions.of(torch.tensor(program.directions), program.labels)
    directions = directions.with_floors({"north": 14}, None)
    cap = Rules(max_uncovered_mw=0.7).targets(directions, "adequacy")[-1]
    errors = torch.tensor(np.random.default_rng(0).normal(0, 10, (300, 3)))

    def radius(offsets, scales):
        shape = rl.Polytope(directions.matrix, offsets, scales)
        return cap.smooth_radius(cap.measure(shape, errors), None, None)

    offsets = torch.tensor([-20.0, 1, 0, 2], dtype=torch.float64, requires_grad=True)
    scales = torch.tensor([9.0, 10, 12, 8], dtype=torch.float64, requires_grad=True)

    def uncovered(r):
        margins = (offsets + r * scales).clamp(min=directions.floor)
        return (errors @ directions.matrix.T - margins).clamp(min=0).sum(1).mean().item() - 0.7

    assert radius(offsets, scales).item() == pytest.approx(optimize.brentq(uncovered, 0, 20))
    assert torch.autograd.gradcheck(radius, (offsets, scales), eps=1e-5, atol=1e-5)


def test_in_training_an_error_that_a_floor_holds_asks_for_no_radius():
    labels = pd.DataFrame({"kind": ["up"], "element": ["a"]})
    directions = Directions.of(torch.ones(1, 1).double(), labels).with_floors(10, None)
    (level,) = Rules(0.5).targets(directions, "adequacy")
    errors, scales = torch.tensor([[0.0, 0, 20, 30, 40], [0.1, 0.1, 10, 10, 10]]).double()[
        ..., None
    ]
    measured = level.measure(rl.Polytope(directions.matrix, 0 * scales, scales), errors)
    assert level.smooth_radius(measured, None, lambda scores, _, tau: scores.quantile(tau)) == 2
