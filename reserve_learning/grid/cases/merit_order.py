"""The cheapest dispatch of a case on its true costs, with no line limits and no reserve."""

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.cases.costs import Cost, convex_hull, slopes

_UNLIMITED_MW = 1e7
_BISECTIONS = 100


def merit_order_dispatch(case: Case, *, exports: bool = True) -> pd.Series:
    """Return each unit's output in MW, where each island has one price.

    Without ``exports``, no unit takes power unless it must. An island that cannot balance gets
    the outputs that come nearest.
    """
    low, high = (
        case.units[end].clip(-_UNLIMITED_MW, _UNLIMITED_MW) for end in ("p_min_mw", "p_max_mw")
    )
    output = (low if exports else low.clip(lower=high.clip(upper=0.0))).astype(float)
    island = case.islands()
    load = case.buses["load_mw"].groupby(island).sum()
    for number, names in output.groupby(case.units["bus"].map(island)).groups.items():
        offers = [_offer(case.costs[name], output[name], high[name]) for name in names]
        taken = _clear(np.vstack(offers), load[number] - output[names].sum())
        owners = np.repeat(np.arange(len(names)), [len(offer) for offer in offers])
        output[names] += np.bincount(owners, taken)
    return output.round(6)


def _offer(cost: Cost, low: float, high: float) -> np.ndarray:
    """Return blocks (n, 3): their MW, and their marginal cost at the start and at the end."""
    if not isinstance(cost, Polynomial):
        hull = convex_hull(cost)
        widths = np.diff([low, *np.clip(hull[1:-1, 0], low, high), high])
        return np.column_stack([widths, slopes(hull), slopes(hull)])
    power = np.array([low, high])
    if cost.degree() > 2:
        power = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 200))
    marginal = np.maximum.accumulate(cost.deriv()(power))
    return np.column_stack([np.diff(power), marginal[:-1], marginal[1:]])


def _clear(blocks: np.ndarray, demand: float) -> np.ndarray:
    """Return the MW taken from each block. Blocks at the clearing price share pro rata."""
    width, start, end = blocks.T

    def supply(price: float) -> np.ndarray:
        return width * np.clip((price - start) / np.maximum(end - start, 1e-12), 0.0, 1.0)

    below, above = start.min() - 1.0, end.max() + 1.0
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        below, above = (middle, above) if supply(middle).sum() < demand else (below, middle)
    least, more = supply(below), supply(above) - supply(below)
    return least + more * np.clip((demand - least.sum()) / max(more.sum(), 1e-12), 0.0, 1.0)
