import itertools
from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize

import reserve_learning as rl
from reserve_learning.sets.budget import Budget
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid, covariance_factor
from reserve_learning.sets.fixed import Cylinder


def normal(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def factor(seed, *batch, size=4):
    return 0.4 * normal(seed, *batch, size, size).tril(-1) + torch.diag_embed(
        normal(seed + 1, *batch, size).abs() + 0.5
    )


DIRECTIONS = normal(9, 6, 4)
SETS = {
    "ellipsoid": lambda: rl.Ellipsoid(factor(0), normal(2, 4)),
    "ellipsoids": lambda: CholeskyEllipsoid(factor(0, 300), normal(2, 300, 4)),
    "polytope": lambda: rl.Polytope(DIRECTIONS, normal(0, 6), normal(1, 6).exp()),
    "polytopes": lambda: rl.Polytope(DIRECTIONS, normal(0, 300, 6), normal(1, 300, 6).exp()),
    "budget": lambda: Budget(normal(0, 4).exp(), 2.5),
    "cylinder": lambda: Cylinder(torch.linalg.qr(normal(0, 4, 4)).Q, rl.Ellipsoid(factor(0))),
}


@pytest.mark.parametrize("name", SETS)
def test_coverage_implies_adequacy(name):
    shape, errors = SETS[name](), 2 * normal(5, 300, 4)
    margins = shape.margins(DIRECTIONS, shape.score(errors))
    assert (errors @ DIRECTIONS.T <= margins + 1e-9).all()


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("least", [0.0, 2.0])
def test_adequacy_score_is_the_smallest_radius_that_holds(name, least):
    shape, errors, floor = SETS[name](), 2 * normal(5, 300, 4), torch.full((6,), least)
    along, scores = errors @ DIRECTIONS.T, shape.adequacy_score(errors, DIRECTIONS, floor)

    def holds(radius):
        return (along <= shape.margins(DIRECTIONS, radius).clamp(min=least)).all(-1)

    assert holds(scores + 1e-9).all()
    assert holds(scores - 1e-6).equal((along <= least).all(-1))


def test_ellipsoid_matches_mahalanobis_for_any_factor():
    root, errors = normal(0, 4, 4), normal(1, 9, 4)
    covariance = (root @ root.T).numpy()
    squares = np.einsum("ni,ij,nj->n", errors, np.linalg.inv(covariance), errors)
    widths = np.einsum("mi,ij,mj->m", DIRECTIONS, covariance, DIRECTIONS)
    for shape in (rl.Ellipsoid(root), CholeskyEllipsoid(torch.linalg.cholesky(root @ root.T))):
        np.testing.assert_allclose(shape.score(errors), np.sqrt(squares))
        np.testing.assert_allclose(shape.margins(DIRECTIONS, 3.0), 3 * np.sqrt(widths))


def test_ellipsoid_broadcasts_and_keeps_its_dtype():
    shape = rl.Ellipsoid(factor(0, 2, 3).float())
    assert shape.score(normal(0, 5, 2, 3, 4)).shape == (5, 2, 3)
    assert shape.score(normal(0, 4)).shape == (2, 3)
    margins = shape.margins(DIRECTIONS, torch.ones(2, 3))
    assert (margins.shape, margins.dtype) == ((2, 3, 6), torch.float32)


def test_derivatives_are_zero_at_the_kinks():
    def total(root):
        shape = rl.Ellipsoid(root)
        return shape.score(torch.zeros(4)) + shape.margins(torch.zeros(1, 4), 2.0).sum()

    assert total(factor(0).requires_grad_()) == 0
    assert not torch.autograd.functional.jacobian(total, factor(0)).any()
    assert not torch.autograd.functional.hessian(total, factor(0)).any()


BUILDERS = {
    "ellipsoid": (rl.Ellipsoid, factor(0), normal(2, 4)),
    "cholesky": (CholeskyEllipsoid, factor(0, 300), normal(2, 300, 4)),
    "polytope": (partial(rl.Polytope, DIRECTIONS), normal(0, 6), normal(1, 6).exp()),
    "budget": (partial(Budget, budget=2.3), normal(0, 4).exp()),
    "cylinder": (lambda b, f: Cylinder(b, rl.Ellipsoid(f)), normal(0, 4, 4), factor(0)),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_neither_half_precision_nor_autocast_rounds_the_results(name, dtype):
    def results(shape):
        errors, floor = normal(5, 300, 4), torch.full((6,), 0.3)
        adequacy = shape.adequacy_score(errors, DIRECTIONS, floor)
        return shape.score(errors), shape.margins(DIRECTIONS, 1001.0) / 1001, adequacy

    build, *tensors = BUILDERS[name]
    tensors = [each.to(dtype) for each in tensors]
    shape = build(*tensors)
    for each in tensors:
        each.mul_(2)  # as an optimiser would, after the set was built
    with torch.autocast("cpu", torch.bfloat16):
        found = results(shape)
    expected = [each.float() for each in results(build(*(each.double() for each in tensors)))]
    torch.testing.assert_close(found, expected, rtol=3e-5, atol=3e-5)


def test_polytope_gradient_matches_finite_differences():
    errors = normal(3, 12, 4)
    inputs = (normal(0, 12, 6).requires_grad_(), normal(1, 6).exp().requires_grad_())
    assert torch.autograd.gradcheck(
        lambda offsets, scales: rl.Polytope(DIRECTIONS, offsets, scales).score(errors), inputs
    )


@pytest.mark.parametrize("budget", [1, 1.7, 3, 9])
def test_budget_margins_match_a_linear_program(budget):
    scales = normal(0, 4).exp()
    signs = np.array(list(itertools.product([-1, 1], repeat=4)))
    for direction, margin in zip(
        DIRECTIONS, Budget(scales, budget).margins(DIRECTIONS, 2.0), strict=True
    ):
        best = optimize.linprog(
            (-direction * scales).numpy(), signs, [2 * budget] * 16, bounds=(-2, 2)
        )
        assert margin.item() == pytest.approx(-best.fun)


def test_singular_covariance_is_regularised_and_said_so():
    errors = normal(0, 500, 2)
    errors = torch.cat([errors, errors[:, :1], torch.full((500, 1), 7.0)], dim=1)
    with pytest.warns(rl.ReserveWarning, match="singular in 2 of 4"):
        root = covariance_factor(errors)
    assert rl.Ellipsoid(root).score(errors).median() < 2  # the constant inflates nothing


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rl.Ellipsoid(torch.ones(2, 3)), r"\(\.\.\., d, d\)"),
        (lambda: rl.Ellipsoid(torch.eye(2)).score(torch.ones(5, 3)), "over 2 series"),
        (lambda: rl.Ellipsoid(torch.zeros(2, 2)).score(torch.ones(2)), "singular"),
        (lambda: SETS["polytope"]().margins(-DIRECTIONS, 1.0), "its own directions"),
        (lambda: Budget(torch.ones(2), 0.5), "at least 1"),
    ],
)
def test_refuses(call, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        call()


@pytest.mark.parametrize("factors", [(), (4,)])
@pytest.mark.parametrize("directions", [(), (5,), (4, 5)])
def test_an_ellipsoid_broadcasts_its_directions_as_a_product_does(factors, directions):
    rng = np.random.default_rng(0)
    factor, along = rng.normal(size=(*factors, 3, 3)), rng.normal(size=(*directions, 3))
    spreads = rl.Ellipsoid(torch.tensor(factor)).support(torch.tensor(along))[1]
    np.testing.assert_allclose(
        spreads.numpy(), np.linalg.norm(along @ factor, axis=-1), strict=True
    )
