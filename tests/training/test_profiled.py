from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import reserve_learning as rl
from reserve_learning.sets.ellipsoid import NormalisedEllipsoids
from reserve_learning.sets.family import Context, Evidence
from reserve_learning.sets.model import SetModel
from reserve_learning.training.objectives import Likelihood, SharedSensitivity
from reserve_learning.training.samples import Ranks

FACTOR = np.array([[20.0, 0, 0], [5, 15, 0], [-8, 3, 30]])


@pytest.fixture(scope="module")
def layer(small_system):
    return rl.DispatchLayer(rl.zonal_program(small_system))


def draw(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 3)) * [18, 20, 25]


def quantile_and_sensitivity(factors, errors):
    """The paper's smoothed quantile, and its kernel-weighted mean of the scores' gradients."""
    inverses = np.broadcast_to(np.linalg.inv(factors), (len(errors), 3, 3))
    white = np.einsum("nij,nj->ni", inverses, errors)
    scores = np.linalg.norm(white, axis=1)
    rho = optimize.brentq(lambda r: stats.norm.cdf((r - scores) / 0.5).mean() - 0.95, 0, 99)
    omega = stats.norm.pdf((rho - scores) / 0.5)
    gradients = -np.einsum("nji,nj,nk->nik", inverses, white, white) / scores[:, None, None]
    return rho, np.average(gradients, axis=0, weights=omega)


def boxed(layer, factor, rho, sensitivity):
    directions = layer.directions.numpy()
    sigma = np.linalg.norm(directions @ factor, axis=1)
    mu = layer.solve(rho * sigma).margin_price.to_numpy()
    envelope = sum(
        price * rho * np.outer(w, w) @ factor / width
        for price, w, width in zip(mu, directions, sigma, strict=True)
    )
    return envelope + (mu @ sigma) * sensitivity


def gradient(layer, errors):
    factor = torch.tensor(FACTOR, requires_grad=True)
    rl.ProfiledCost(layer, 0.95)(rl.Ellipsoid(factor), torch.tensor(errors)).backward()
    return factor.grad.numpy()


def test_gradient_is_the_papers_boxed_estimator(layer):
    errors = draw(400)
    expected = boxed(layer, FACTOR, *quantile_and_sensitivity(FACTOR, errors))
    assert np.abs(expected).max() > 1
    np.testing.assert_allclose(gradient(layer, errors), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"kernel": "logistic"}, {"relative": True}])
@pytest.mark.parametrize("batch", [(), (30,)])
def test_gradient_matches_finite_differences(layer, options, batch):
    rng, errors = np.random.default_rng(1), torch.tensor(draw(30))
    scale = torch.tensor(rng.uniform(0.7, 1.3, (*batch, 3, 1)), requires_grad=True)
    centre = torch.tensor(rng.normal(size=(*batch, 3)), requires_grad=True)
    cost = rl.ProfiledCost(layer, 0.9, **options)
    assert torch.autograd.gradcheck(
        lambda s, c: cost(rl.Ellipsoid(s * torch.tensor(FACTOR), c), errors),
        (scale, centre),
        atol=1e-4,
    )


def test_polytope_gradient_matches_finite_differences_with_floors_and_weights(layer):
    errors, floor = torch.tensor(draw(60)), torch.tensor([0.0, 90, 10, 0])
    cost = rl.ProfiledCost(layer, 0.9, relative=True, floor=floor)
    weights = 1 + 2.0 * (errors[:, 0] > 0)
    offsets = torch.tensor([1.0, -2, 3, 0.5], dtype=torch.float64, requires_grad=True)
    scales = torch.tensor([20.0, 23, 18, 25], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda b, s: cost(rl.Polytope(layer.directions, b, s), errors, weights=weights),
        (offsets, scales),
        atol=1e-4,
    )


@pytest.mark.parametrize("kernel", ["gaussian", "logistic"])
@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("kind", ["ellipsoid", "polytope"])
def test_hessian_matches_finite_differences(layer, kernel, relative, kind):
    errors, floor = torch.tensor(draw(40)), torch.tensor([0.0, 90, 10, 0])
    profiled = rl.ProfiledCost(layer, 0.9, kernel=kernel, relative=relative, floor=floor)

    def cost(values):
        shift, scale = 10 * values[:4], values[4:].exp()
        shape = rl.Polytope(layer.directions, shift, 20 * scale)
        if kind == "ellipsoid":
            shape = rl.Ellipsoid(scale[:3, None] * torch.tensor(FACTOR), shift[:3])
        return profiled(shape, errors, weights=1 + 2.0 * (errors[:, 0] > 0))

    values = torch.linspace(-0.2, 0.3, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.functional.hessian(cost, values).abs().max() > 10
    assert torch.autograd.gradgradcheck(cost, values, torch.ones((), dtype=torch.float64))


def test_half_precision_and_autocast_round_neither_margins_nor_floors(layer):
    errors, factor = torch.tensor(draw(40)), torch.tensor(FACTOR)  # whole numbers, so exact
    cost = rl.ProfiledCost(layer, 0.9, relative=True, floor=torch.tensor([0, 90.2, 0, 0]))
    expected = cost(rl.Ellipsoid(factor), errors).item()
    with torch.autocast("cpu", torch.bfloat16):
        found = cost.bfloat16()(rl.Ellipsoid(factor.bfloat16()), errors).item()
    assert found == pytest.approx(expected, rel=1e-6)


def test_relative_bandwidth_makes_the_scale_irrelevant(layer):
    cost, errors = rl.ProfiledCost(layer, 0.95, relative=True), torch.tensor(draw(300))
    small, large = (cost(rl.Ellipsoid(torch.tensor(k * FACTOR)), errors) for k in (1e-3, 1e3))
    assert small.item() == pytest.approx(large.item(), rel=1e-10)


def test_estimate_converges_to_the_population_gradient(layer):
    # Under errors drawn with the factor itself, scores are chi-distributed and isotropic.
    chi = stats.chi(3)
    rho = optimize.brentq(
        lambda r: chi.expect(lambda s: stats.norm.cdf((r - s) / 0.5)) - 0.95, 1, 9
    )
    kernel = [chi.expect(lambda s, k=k: s**k * stats.norm.pdf((rho - s) / 0.5)) for k in (0, 1)]
    truth = boxed(layer, FACTOR, rho, -np.linalg.inv(FACTOR).T * kernel[1] / kernel[0] / 3)
    rng = np.random.default_rng(0)
    misses = [
        np.mean(
            [
                np.linalg.norm(gradient(layer, rng.normal(size=(count, 3)) @ FACTOR.T) - truth)
                for _ in range(repeats)
            ]
        )
        for count, repeats in ((200, 100), (3200, 60), (51_200, 20))
    ]
    assert misses[0] > 2.5 * misses[1] > 6 * misses[2]  # the root of 16 is 4
    assert misses[2] < 0.03 * np.linalg.norm(truth)


@pytest.fixture
def contextual(layer, parts):
    """A model whose parameters are its features, a sample for it, and an objective's settings."""
    errors = torch.tensor(draw(50))
    features = 0.1 * torch.tensor(np.random.default_rng(2).normal(size=(50, 6)))
    context = Context(features, errors, torch.zeros(50, dtype=torch.int64))
    family = NormalisedEllipsoids()
    model = SetModel(family, family.start(Evidence(errors, context, layer.directions, 0.95, ())))
    model.attach(torch.nn.Identity(), features)
    model.double().encoder[1].weight.data = torch.eye(6, dtype=torch.float64)
    dataset = rl.ReserveDataModule(parts[1], layer.program).dataset
    sample = replace(dataset.own_rows.train[:50], errors=errors, context=context)
    return model, sample, (dataset.pipeline, 0.5, "gaussian", False)


def test_algorithm_2_passes_the_shared_task_gradient_upstream(layer, contextual):
    model, sample, settings = contextual
    batch, bias = sample[:8], model.encoder[1].bias
    loss = SharedSensitivity(*settings).loss(model, batch, sample, Ranks())
    tuning = model(sample.context).factor.detach().numpy()
    shared = quantile_and_sensitivity(tuning, sample.errors.numpy())
    task = torch.tensor(np.stack([boxed(layer, factor, *shared) for factor in tuning[:8]]))
    published = (task * model(batch.context).factor).sum() / 8
    torch.testing.assert_close(*(torch.autograd.grad(each, bias) for each in (loss, published)))
    traces = np.square(tuning).sum((1, 2)) / model.family.scale.item() ** 2
    np.testing.assert_allclose(traces, 3)


def test_likelihood_is_the_gaussian_one(contextual):
    model, sample, settings = contextual
    loss = Likelihood(*settings).loss(model, sample, sample, Ranks())
    gaussian = torch.distributions.MultivariateNormal(
        torch.zeros(3).double(), scale_tril=model(sample.context).factor
    )
    expected = -gaussian.log_prob(sample.errors).mean() / 3 - np.log(2 * np.pi) / 2
    assert loss.item() == pytest.approx(expected.item())


@pytest.mark.parametrize("batch", [(2, 1), (4,)])
def test_shapes_that_do_not_match_the_errors_are_refused(layer, batch):
    shapes = rl.Ellipsoid(torch.tensor(FACTOR).expand(*batch, 3, 3))
    with pytest.raises(rl.InputError, match="does not fit"):
        rl.ProfiledCost(layer, 0.95)(shapes, torch.tensor(draw(30)))


def test_takes_arrays_and_tables(layer):
    errors, cost = draw(50), rl.ProfiledCost(layer, 0.9)
    expected = cost(rl.Ellipsoid(torch.tensor(FACTOR)), torch.tensor(errors))
    for given in (errors[::-1], pd.DataFrame(errors), errors.tolist()):
        torch.testing.assert_close(cost(rl.Ellipsoid(FACTOR.tolist()), given), expected)


def test_a_batch_too_small_for_the_level_warns(layer):
    cost, shape = rl.ProfiledCost(layer, 0.99), rl.Ellipsoid(FACTOR)
    for count in (8, 98):
        with pytest.warns(rl.ReserveWarning, match=r"fewer than 99 errors .* level 0\.99"):
            cost(shape, draw(count))
    cost(shape, draw(99))


def test_training_does_not_warn_of_its_own_small_batches(parts, program):
    stage = {"steps": 1, "batch_size": 8, "quantile_size": 8}
    model = rl.fit(parts[1], program, rl.Method.named("polytope", static=stage), tau=0.99)
    assert model.provenance["curves"]["static"]


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope"])
@pytest.mark.parametrize("transform", ["vmap", "compile"])
def test_a_relative_bandwidth_works_under_transforms(layer, kind, transform):
    errors, factor, faces = torch.tensor(draw(40)), torch.tensor(FACTOR), layer.directions.clone()
    profiled = rl.ProfiledCost(layer, 0.9, relative=True, floor=torch.tensor([0.0, 90, 10, 0]))

    def cost(scales):
        if kind == "ellipsoid":
            return profiled(rl.Ellipsoid(scales[:3, None] * factor), errors)
        return profiled(rl.Polytope(faces, torch.zeros(4), 20 * scales), errors)

    scales = torch.linspace(0.5, 2, 8, dtype=torch.float64).reshape(2, 4).requires_grad_()
    expected = torch.stack([cost(each) for each in scales])
    if transform == "vmap":
        found = torch.vmap(cost)(scales)
    else:
        found = torch.compile(
            lambda rows: torch.stack([cost(rows[0]), cost(rows[1])]),
            fullgraph=True,
            backend="eager",
        )(scales)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(it.sum(), scales) for it in (found, expected)))


def test_a_compiled_cost_warns_of_a_small_batch_too(layer):
    cost, factor = rl.ProfiledCost(layer, 0.99), torch.tensor(FACTOR)
    compiled = torch.compile(
        lambda errors: cost(rl.Ellipsoid(factor), errors), fullgraph=True, backend="eager"
    )
    with pytest.warns(rl.ReserveWarning, match="fewer than 99"):
        compiled(torch.tensor(draw(8)))
