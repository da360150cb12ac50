import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import reserve_learning as rl
from reserve_learning.model.rules import Rules
from reserve_learning.settlement.base import Rows
from reserve_learning.settlement.directions import Directions


@pytest.mark.parametrize("chance", [0.0, 0.1])
def test_the_caps_radius_has_the_derivative_of_its_root(program, chance):
    directions = Directions.of(torch.tensor(program.directions), program.labels)
    directions = directions.with_floors({"north": 14}, None)
    trips = [{"name": "unit", "mw": 25, "probability": chance, "zone": "south"}]
    cap = Rules(max_uncovered_mw=0.7, trips=trips).targets(directions, "adequacy")[-1]
    errors = torch.tensor(np.random.default_rng(0).normal(0, 10, (300, 3)))

    def radius(offsets, scales):
        shape = rl.Polytope(directions.matrix, offsets, scales)
        return cap.smooth_radius(cap.settlement.measure(shape, errors), np.arange(300), None, None)

    offsets = torch.tensor([-20.0, 1, 0, 2], dtype=torch.float64, requires_grad=True)
    scales = torch.tensor([9.0, 10, 12, 8], dtype=torch.float64, requires_grad=True)

    def uncovered(r):
        margins = (offsets + r * scales).clamp(min=directions.floor)
        beyond, lost = errors @ directions.matrix.T - margins, torch.tensor([0, 25, 0, -25])
        sizes = [(beyond + out * lost).clamp(min=0).sum(1).mean().item() for out in (0, 1)]
        return (1 - chance) * sizes[0] + chance * sizes[1] - 0.7

    assert radius(offsets, scales).item() == pytest.approx(optimize.brentq(uncovered, 0, 20))
    assert torch.autograd.gradcheck(radius, (offsets, scales), eps=1e-5, atol=1e-5)


def test_in_training_an_error_that_a_floor_holds_asks_for_no_radius():
    labels = pd.DataFrame({"kind": ["up"], "element": ["a"]})
    directions = Directions.of(torch.ones(1, 1).double(), labels).with_floors(10, None)
    (level,) = Rules(0.5).targets(directions, "adequacy")
    errors, scales = torch.tensor([[0.0, 0, 20, 30, 40], [0.1, 0.1, 10, 10, 10]]).double()[
        ..., None
    ]
    measured = level.settlement.measure(rl.Polytope(directions.matrix, 0 * scales, scales), errors)
    assert (
        level.smooth_radius(measured, None, errors[:, 0], lambda it, _, tau: it.quantile(tau)) == 2
    )


def risks(rules, errors, weights):
    """For one zone's up margin along the first series, and a line along the second."""
    labels = pd.DataFrame({"kind": ["up", "line"], "element": ["a", "b"]})
    directions = Directions.of(torch.eye(2).double(), labels)
    shape = rl.Polytope(directions.matrix, *torch.tensor([[0.0, 0], [1, 1]]).double())
    errors, times = torch.tensor(errors).double(), pd.date_range("2024", periods=len(errors))
    rows = Rows(times, errors.numpy(), weights > 0, weights > 0)
    return [
        target.risk(
            target.settlement.measure(shape, errors).numpy(), rows, pd.Timedelta(1), weights
        )
        for target in rules.targets(directions, "adequacy")
    ]


def test_with_trips_the_lines_must_still_hold():
    rules = Rules(trips=[{"name": "unit", "mw": 10, "probability": 0.25}])
    (risk,) = risks(rules, [[1, 1], [1, 6], [-9, 1]], np.ones(3))
    np.testing.assert_allclose(risk.losses(5.0), [0.25, 1, 0])


def test_the_cap_weighs_every_interval_alike():
    _, cap = risks(Rules(max_uncovered_mw=1), [[10, 0], [0, 0]], np.array([3.0, 1]))
    assert cap.plain_radius() == pytest.approx(8)
