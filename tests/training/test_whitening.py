"""Scores and solutions with no gradient, against NumPy's dense solver."""

import numpy as np
import pytest
import torch

from reserve_learning.sets.ellipsoid import FreeEllipsoids, NormalisedEllipsoids
from reserve_learning.sets.encoders import MLP
from reserve_learning.sets.family import Context, Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.training.whitening import FixedEllipsoids


@pytest.mark.parametrize("family", [NormalisedEllipsoids, FreeEllipsoids])
@pytest.mark.parametrize("encoder", [None, torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "size"), [(1025, 6), (40, 1)])
def test_whitening_solves_against_the_factors_of_the_model(family, encoder, rows, size):
    torch.manual_seed(0)
    errors = 30 * torch.randn(rows, size).double().cumsum(1) + 5
    context = Context(torch.randn(rows, 3).double(), errors, torch.zeros(rows, dtype=torch.long))
    directions, sets = torch.eye(size).double(), family()
    model = SetModel(sets, sets.start(Evidence(errors, context, directions, 0.9, ())))
    if encoder is not None:
        model.attach(MLP(3, hidden=[8]), context.features)
        for parameter in model.encoder[-1].parameters():
            torch.nn.init.normal_(parameter, std=0.1)
        model.encoder.to(encoder)
    model.requires_grad_(False)
    given, shapes = errors.clone(), model(context)
    factor = shapes.factor.expand(rows, -1, -1).numpy()
    centred = errors if shapes.centre is None else errors - shapes.centre
    white = np.linalg.solve(factor, centred.numpy()[..., None])
    back = np.linalg.solve(factor.swapaxes(1, 2), white)

    found = FixedEllipsoids(model, context).whiten(errors)

    expected = np.linalg.norm(white, axis=(1, 2)), white[..., 0].T, back[..., 0].T
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())
    assert errors.equal(given)
