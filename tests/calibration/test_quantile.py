from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from torch import func

import reserve_learning as rl

KERNELS = {"gaussian": stats.norm, "logistic": stats.logistic}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("seed", range(8))
def test_solves_its_equation_and_weighs_scores_by_the_kernel(kernel, seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.standard_t(3, 60) * 10 ** rng.uniform(-1, 2), rng.uniform(0.1, 3, 60)
    tau, bandwidth = rng.uniform(0.05, 0.995), values.std() * rng.uniform(0.1, 1)
    scores = torch.tensor(values, requires_grad=True)
    radius = rl.smoothed_quantile(
        scores, tau, bandwidth, kernel=kernel, weights=torch.tensor(weights)
    )
    radius.backward()
    z = (radius.item() - values) / bandwidth
    assert np.average(KERNELS[kernel].cdf(z), weights=weights) == pytest.approx(tau, abs=1e-11)
    density = weights * KERNELS[kernel].pdf(z)
    np.testing.assert_allclose(scores.grad, density / density.sum(), atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("weights", [None, np.arange(8.0)])
def test_three_derivatives_match_finite_differences(kernel, weights):
    scores = torch.tensor(np.random.default_rng(0).normal(size=(2, 4)), requires_grad=True)
    quantile = partial(rl.smoothed_quantile, tau=0.8, kernel=kernel, weights=weights)
    assert torch.autograd.gradcheck(quantile, scores)
    assert torch.autograd.gradgradcheck(quantile, scores)
    assert torch.autograd.gradgradcheck(func.grad(quantile), scores)


# Torch's forward mode and compiler use parts of torch that it has deprecated.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize(
    "hessian",
    [
        func.hessian,
        lambda f: func.jacrev(func.jacrev(f)),
        lambda f: func.jacfwd(func.jacfwd(f)),
        lambda f: torch.compile(func.jacrev(func.grad(f)), fullgraph=True, backend="eager"),
    ],
)
def test_every_transform_gives_the_same_hessian(hessian):
    scores = torch.tensor([0.3, -1.0, 1.2, 0.9], dtype=torch.float64)
    weights = torch.tensor([1.0, 2, 1, 3])

    def quantile(scores):
        return rl.smoothed_quantile(scores, 0.8, weights=weights)

    expected = torch.autograd.functional.hessian(quantile, scores)
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(hessian(quantile)(scores), expected)


def test_vmap_takes_a_quantile_of_each_column():
    def quantile(scores, weights):
        return rl.smoothed_quantile(scores, 0.8, weights=weights)

    scores, weights = torch.tensor(np.random.default_rng(0).uniform(size=(2, 6, 3)))
    both = func.grad_and_value(quantile)
    each = zip(*map(both, scores.T, weights.T), strict=True)
    torch.testing.assert_close(func.vmap(both, 1)(scores, weights), tuple(map(torch.stack, each)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_scores_give_a_radius_in_float32(dtype):
    with torch.autocast("cpu", dtype):
        radius = rl.smoothed_quantile(torch.full((7,), 1024.0, dtype=dtype), 0.95, 0.3)
    assert radius.item() == pytest.approx(1024 + 0.3 * stats.norm.ppf(0.95), rel=1e-6)


def test_equal_scores_give_the_kernels_own_quantile():
    radius = rl.smoothed_quantile(torch.full((7,), 3.0), 0.95, 0.5)
    assert radius.dtype == torch.float32
    assert radius.item() == pytest.approx(3 + 0.5 * stats.norm.ppf(0.95))


def test_a_whole_weight_counts_as_that_many_copies():
    scores = torch.tensor([1.0, 2.0, 5.0], dtype=torch.float64)
    weighted = rl.smoothed_quantile(scores, 0.6, weights=torch.tensor([1, 1, 3]))
    assert weighted.item() == pytest.approx(
        rl.smoothed_quantile(scores[[0, 1, 2, 2, 2]], 0.6).item()
    )


@pytest.mark.parametrize("bandwidth", [1e-9, 0.5])
def test_gradient_is_finite_where_every_density_underflows(bandwidth):
    scores = torch.tensor([0.0, 1e6], dtype=torch.float64, requires_grad=True)
    rl.smoothed_quantile(scores, 0.5, bandwidth).backward()
    assert scores.grad.sum().item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("scores", "options", "complaint"),
    [
        ([1.0], {"tau": 1.0}, "strictly between"),
        ([1.0], {"tau": 95}, "tau=0.95"),
        ([1.0], {"tau": float("nan")}, "strictly between"),
        ([1.0], {"tau": 0.9, "bandwidth": 0}, "bandwidth"),
        ([1.0], {"tau": 0.9, "kernel": "gauss"}, "Did you mean 'gaussian'"),
        ([1.0], {"tau": 0.9, "weights": torch.tensor([-1.0])}, "weights"),
        ([], {"tau": 0.9}, "no scores"),
        ([1.0, float("nan")], {"tau": 0.9}, "position 1"),
    ],
)
def test_refuses(scores, options, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.smoothed_quantile(torch.tensor(scores), **options)
