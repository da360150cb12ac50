"""Ridge regressions that are as cautious as their samples are few.

Errors last for hours or days, so a year of rows holds far less than its count suggests. The penalty
is therefore set from how much the loss's gradient varies between blocks of rows. It is eased only
where the held-out folds gain clearly, as they do from fresh actuals or a telling feature.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.learned import FOLDS, held_out

#: From targets and predictions to the loss and its slope. Its curvature is about one, or less.
Loss = Callable[[Array, Array], tuple[Array, Array]]

#: Where Huber's loss turns from square to linear.
KNEE = 1.5
#: A size counts for no more than this many times its prediction.
LARGEST_RATIO = 6.0
#: The share of the held-out loss that a weaker penalty must save.
CLEAR_GAIN = 0.03

_MEAN, _DEVIATION, _WEIGHT = range(3)


def huber(target: Array, prediction: Array) -> tuple[Array, Array]:
    """The loss of a location, which lies between the mean and the median."""
    miss = prediction - target
    slope = miss.clip(-KNEE, KNEE)
    return slope * (miss - slope / 2), slope


def gamma(target: Array, prediction: Array) -> tuple[Array, Array]:
    """The loss of the logarithm of a positive target's mean."""
    excess = np.log(target) - prediction
    capped = np.minimum(excess, np.log(LARGEST_RATIO))
    ratio = np.exp(capped)
    return ratio * (1 + excess - capped) - excess - 1, 1 - ratio


def fit(values: NDArray[np.float32], target: Array, block: Rows, loss: Loss, prior: float) -> Array:
    """For each fold, a linear model of the (m,) target on the (c, m) inputs of the other folds.

    Args:
        values: The inputs.
        target: What to predict.
        block: (m,) the block of each sample. Blocks are dealt to the folds in turn.
        loss: What to minimise.
        prior: How large the weight of a standardised input is expected to be.

    Returns:
        (FOLDS, 3, c + 1) the mean, deviation and weight of each input, and of a constant.
    """
    count, fold = len(target), block % FOLDS
    models = np.zeros((FOLDS, 3, len(values) + 1))
    models[:, _MEAN, :-1] = values.mean(1, dtype=np.float64)
    models[:, _DEVIATION, :-1] = np.maximum(values.std(1, dtype=np.float64), 0.1)
    models[:, _DEVIATION, -1] = 1 / 8  # The constant is all but free.
    design = _standardised(models[0], values)
    grams = np.stack([(part := design[:, fold == k]) @ part.T for k in range(FOLDS)])
    curvature = grams.sum(0) - grams
    learns = fold != np.arange(FOLDS)[:, None]

    slope = loss(target, np.zeros(count))[1]
    by_block = sparse.csr_array((slope - slope.mean(), (block, np.arange(count)))) @ design.T
    noise = (by_block**2).sum(0)[design.std(1) > 1e-6] / count
    penalty = max(np.median(noise) if len(noise) else 0.0, 1e-3) / prior**2

    weights, least = np.zeros(models[:, _WEIGHT].shape), np.inf
    for eased in penalty / 8.0 ** np.arange(5):
        inverse = np.linalg.inv(curvature + eased * np.eye(len(design)))
        for _ in range(6):
            gradient = (loss(target, weights @ design)[1] * learns) @ design.T + eased * weights
            weights -= 0.9 * (inverse @ gradient[..., None])[..., 0]
        found = loss(target, held_out(weights @ design, fold))[0].mean()
        if found > (1 - CLEAR_GAIN) * least:
            break
        models[:, _WEIGHT], least = weights, found
    return models


def predict(models: Array, values: NDArray[np.float32]) -> Array:
    """The (k, m) predictions of (k, 3, c + 1) models for (c, m) inputs."""
    return models[:, _WEIGHT] @ _standardised(models[0], values)


def _standardised(model: Array, values: NDArray[np.float32]) -> Array:
    design = np.empty((len(values) + 1, values.shape[1]))
    for row, given, mean, deviation in zip(design, [*values, 1.0], *model[:_WEIGHT], strict=True):
        np.subtract(given, mean, out=row)  # row by row, which stays in the cache
        row /= deviation
        row.clip(-8, 8, out=row)
    return design
