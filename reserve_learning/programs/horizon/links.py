"""Families of rows that reach back in time, and how they stack into a coupling."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from reserve_learning.layer.coupling import Coupling, Unstarted
from reserve_learning.programs.horizon.options import Horizon

_GAP = 0.01  # on RTS-GMLC, half of it takes several times as long
_TIGHT_GAP, _FEW_INTEGERS = 1e-4, 250


@dataclass(frozen=True)
class Link:
    """``lower <= by_lag[0] @ x[t] + by_lag[1] @ x[t - 1] + ... <= upper``."""

    names: Sequence[str]
    by_lag: Sequence[sparse.csr_array]
    unstarted: Unstarted
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = 0.0


def stack_links(links: Sequence[Link], integer: np.ndarray, horizon: Horizon) -> Coupling:
    """The coupling of these rows. ``integer`` is (n,), the variables that are on or off."""
    links = [each for each in links if len(each.names)]
    width = len(integer) * max([2, *(len(each.by_lag) for each in links)])
    matrices = [sparse.hstack(each.by_lag, format="csr") for each in links]
    for matrix in matrices:
        matrix.resize(matrix.shape[0], width)
    whole = sparse.vstack([sparse.csr_array((0, width)), *matrices], format="csr")
    whole.eliminate_zeros()

    def joined(field: str) -> np.ndarray:
        parts = [np.broadcast_to(getattr(each, field), len(each.names)) for each in links]
        return np.concatenate([np.zeros(0), *parts])

    usual_gap = _TIGHT_GAP if integer.sum() * horizon.length <= _FEW_INTEGERS else _GAP
    return Coupling(
        tuple(name for each in links for name in each.names),
        whole,
        joined("lower"),
        joined("upper"),
        joined("unstarted").astype(int),
        integer & horizon.integer,
        usual_gap if horizon.mip_gap is None else float(horizon.mip_gap),
        horizon.time_limit,
        np.zeros(len(integer)),
    )


def scaled(factors: Any, rows: sparse.csr_array) -> sparse.csr_array:
    """Each row times its factor."""
    return sparse.csr_array(sparse.diags_array(np.asarray(factors, dtype=float)) @ rows)
