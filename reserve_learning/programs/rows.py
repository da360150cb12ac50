"""Families of constraints, and how they stack into one program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


@dataclass(frozen=True)
class Rows:
    """``lower + shift @ c <= matrix @ x <= upper + shift @ c``, for the conditions c."""

    names: Sequence[str]
    matrix: sparse.csr_array
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    shift: np.ndarray | None = None
    lazy: bool = False


@dataclass(frozen=True)
class RobustRows:
    """``matrix @ x + margins[direction] <= bound``."""

    matrix: sparse.csr_array
    direction: np.ndarray
    bound: np.ndarray | float = 0.0
    lazy: bool = False


def stack_rows(
    rows: dict[str, Rows], robust: dict[str, RobustRows], conditions: pd.Series | None
) -> dict[str, Any]:
    """Return the arguments of ``RobustProgram`` that state these rows, in this order."""
    shift = None
    if conditions is not None:
        shift = sparse.vstack(
            [
                sparse.csr_array(
                    (each.matrix.shape[0], len(conditions)) if each.shift is None else each.shift
                )
                for each in rows.values()
            ]
        )
    return {
        "matrix": sparse.vstack([each.matrix for each in rows.values()]),
        "lower": _joined(rows, "lower"),
        "upper": _joined(rows, "upper"),
        "lazy": _joined(rows, "lazy"),
        "row_names": _joined(rows, "names").tolist(),
        "shift": shift,
        "conditions": conditions,
        "robust_matrix": sparse.vstack([each.matrix for each in robust.values()]),
        "robust_bound": _joined(robust, "bound"),
        "robust_direction": _joined(robust, "direction"),
        "robust_lazy": _joined(robust, "lazy"),
    }


def select_prices(families: dict[str, Rows] | dict[str, RobustRows], key: str) -> sparse.csr_array:
    """Return the matrix that picks one family's prices from those of all the families."""
    return selectors({name: each.matrix.shape[0] for name, each in families.items()})[key]


def selectors(sizes: dict[str, int]) -> dict[str, sparse.csr_array]:
    """Cut a vector into named blocks, and return the matrix that picks each."""
    identity = sparse.eye_array(sum(sizes.values()), format="csr")
    ends = np.cumsum(list(sizes.values()))
    return {
        name: identity[end - size : end]
        for (name, size), end in zip(sizes.items(), ends, strict=True)
    }


def membership(groups: np.ndarray, count: int) -> sparse.csr_array:
    """Return (count, members), which adds members up by the group that each belongs to."""
    members = np.arange(len(groups))
    return sparse.csr_array((np.ones(len(groups)), (groups, members)), shape=(count, len(groups)))


def _joined(families: dict[str, Rows] | dict[str, RobustRows], field: str) -> np.ndarray:
    return np.concatenate(
        [np.broadcast_to(getattr(each, field), each.matrix.shape[0]) for each in families.values()]
    )
