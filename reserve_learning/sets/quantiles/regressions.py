"""Ridge regressions and boosted trees, with one member for each fold, kept as plain arrays.

Errors last for hours or days, so a year of rows holds far less than its count suggests. The penalty
is therefore set from how much the loss's gradient varies between blocks of rows. It is eased only
where the held-out folds gain clearly, as they do from fresh actuals or a telling feature.

LightGBM grows the trees, but a saved model is read and used without it. All splits of a tree are
tested at once: each one that sends a sample right rules out the leaves on its left, and the sample
ends in the leftmost leaf that remains (QuickScorer; Lucchese and others, 2015).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.sets.quantiles.base import Array, Rows

#: From targets and predictions to the loss and its slope. Its curvature is about one, or less.
Loss = Callable[[Array, Array], tuple[Array, Array]]

FOLDS = 4
#: Where Huber's loss turns from square to linear.
KNEE = 1.5
#: A size counts for no more than this many times its prediction.
LARGEST_RATIO = 6.0
#: The share of the held-out loss that a weaker penalty must save.
CLEAR_GAIN = 0.03

_MEAN, _DEVIATION, _WEIGHT = range(3)


def held_out(values: Array, fold: Rows) -> Array:
    """From the members' (FOLDS, m) values, that of the member that held each pair out."""
    return values[fold, np.arange(len(fold))]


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


def fit_lines(
    values: NDArray[np.float32], target: Array, block: Rows, loss: Loss, prior: float
) -> Array:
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


def predict_lines(models: Array, values: NDArray[np.float32]) -> Array:
    """The (k, m) predictions of (k, 3, c + 1) models for (c, m) inputs."""
    return models[:, _WEIGHT] @ _standardised(models[0], values)


def _standardised(model: Array, values: NDArray[np.float32]) -> Array:
    design = np.empty((len(values) + 1, values.shape[1]))
    for row, given, mean, deviation in zip(design, [*values, 1.0], *model[:_WEIGHT], strict=True):
        np.subtract(given, mean, out=row)  # row by row, which stays in the cache
        row /= deviation
        row.clip(-8, 8, out=row)
    return design


LEAVES = 8
#: The most samples that one member learns from. Neighbouring intervals tell it little more.
MEMBER_SAMPLES = 8000

_FEATURE, _THRESHOLD, _KEPT, _VALUE = range(4)
_TINY = np.float32(1e-9)
_ALL = 2**LEAVES - 1
_LEFTMOST = np.array([max((mask & -mask).bit_length() - 1, 0) for mask in range(_ALL + 1)])


def grow_trees(
    values: NDArray[np.float32],
    target: Array,
    fold: Rows,
    random: np.random.Generator,
    count: int,
    **settings: Any,
) -> Array:
    """For each fold, trees that predict the (m,) target from (c, m) inputs of the other folds.

    Args:
        values: The inputs.
        target: What to predict.
        fold: (m,) the fold of each sample.
        random: Chooses samples and inputs.
        count: The number of trees of each member.
        settings: LightGBM's parameters, its objective among them.

    Returns:
        (FOLDS, count, 4, LEAVES) each split's input, threshold and bit mask of the leaves that
        are not on its left, and each leaf's value.
    """
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise InputError(
            f"This method trains with LightGBM, which cannot be loaded ({error}). It needs OpenMP: "
            "run 'brew install libomp' on macOS, or 'apt install libgomp1' on Debian. Then "
            "'pip install lightgbm', if it is missing. Or use a method without it, such as mosaic."
        ) from error

    settings = {
        "num_leaves": LEAVES,
        "min_data_in_leaf": 80,
        "feature_fraction": 0.25,
        "max_bin": 31,
        "bin_construct_sample_cnt": 2000,
        "feature_pre_filter": False,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": 1,  # on macOS, its threads crash beside PyTorch's
        "verbose": -1,
    } | settings
    forests = np.zeros((FOLDS, count, 4, LEAVES))
    forests[:, :, _KEPT] = _ALL
    for member, forest in enumerate(forests):
        others = np.flatnonzero(fold != member) if fold.any() else np.arange(len(fold))
        some = np.sort(random.permutation(others)[:MEMBER_SAMPLES])
        seeded = settings | {"seed": int(random.integers(2**31))}
        data = lightgbm.Dataset(values.take(some, 1).T.copy(), target[some], params=seeded)
        grown = lightgbm.train(seeded, data, count, keep_training_booster=True).dump_model()
        for tree, found in zip(forest, grown["tree_info"], strict=False):
            _flatten(found["tree_structure"], tree, 0)
    return forests


def _flatten(node: dict[str, Any], tree: Array, first: int) -> int:
    """Write a node whose leftmost leaf is the given one into a tree. Return the next free leaf."""
    if "leaf_value" in node:
        tree[_VALUE, first] = node["leaf_value"]
        return first + 1
    middle = _flatten(node["left_child"], tree, first)
    kept = _ALL ^ (2**middle - 2**first)
    tree[:_VALUE, middle - 1] = node["split_feature"], node["threshold"], kept
    return _flatten(node["right_child"], tree, middle)


def predict_trees(forests: Array, values: NDArray[np.float32]) -> Array:
    """The (k, m) sums of (k, count, 4, LEAVES) trees for (c, m) inputs."""
    features, kept = forests[:, :, _FEATURE].astype(int), forests[:, :, _KEPT].astype(np.uint8)
    # Rounded down, a threshold parts single-precision inputs just as it did before.
    exact = forests[:, :, _THRESHOLD]
    near = exact.astype(np.float32)
    thresholds = np.where(near > exact, np.nextafter(near, np.float32(-np.inf)), near)
    # Trees split at zero, and the sign of a rounding error there differs between processors.
    # So an input that small counts as zero, which is to move the threshold just past it.
    past = np.where(thresholds >= 0, _TINY, np.nextafter(-_TINY, np.float32(-1)))
    thresholds = np.where(np.abs(thresholds) <= _TINY, past, thresholds)
    total = np.zeros((len(forests), values.shape[1]))
    for at in np.ndindex(forests.shape[:2]):
        left = values[features[at]] <= thresholds[at][:, None]
        masks = left.view(np.uint8) * np.uint8(_ALL) | kept[at][:, None]
        total[at[0]] += forests[at][_VALUE, _LEFTMOST].take(np.bitwise_and.reduce(masks))
    return total
