"""Boosted trees, grown by LightGBM and kept as plain arrays.

A saved model is read and used without LightGBM. All splits of a tree are tested at once: each one
that sends a sample right rules out the leaves on its left, and the sample ends in the leftmost
leaf that remains (QuickScorer; Lucchese and others, 2015).
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from reserve_learning.sets.quantiles.base import Array, Rows
from reserve_learning.sets.quantiles.learned import FOLDS

LEAVES = 8
#: The most samples that one member learns from. Neighbouring intervals tell it little more.
MEMBER_SAMPLES = 8000

_FEATURE, _THRESHOLD, _KEPT, _VALUE = range(4)
_TINY = np.float32(1e-9)
_ALL = 2**LEAVES - 1
_LEFTMOST = np.array([max((mask & -mask).bit_length() - 1, 0) for mask in range(_ALL + 1)])


def grow(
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
    import lightgbm

    settings = {
        "num_leaves": LEAVES,
        "min_data_in_leaf": 80,
        "feature_fraction": 0.25,
        "max_bin": 31,
        "bin_construct_sample_cnt": 2000,
        "feature_pre_filter": False,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": torch.get_num_threads(),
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


def predict(forests: Array, values: NDArray[np.float32]) -> Array:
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
