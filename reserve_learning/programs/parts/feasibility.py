"""Refuse a dispatch that plainly has no optimum, and say why in the system's own terms."""

import numpy as np
import pandas as pd

from reserve_learning.errors import InfeasibleError, InputError
from reserve_learning.names import listed


def require_balance(
    least: np.ndarray, most: np.ndarray, islands: pd.Series, qualifier: str = ""
) -> None:
    """Refuse an island whose nodes' exports, from ``least`` to ``most``, cannot add up to zero.

    ``islands`` has the island of each node, and its index is named ``bus`` or ``zone``.
    """
    for number, nodes in islands.groupby(islands).groups.items():
        inside = islands.to_numpy() == number
        place = "system" if inside.all() else f"island of {islands.index.name} {listed(nodes)}"
        if (short := -most[inside].sum()) > 1e-6:
            raise InfeasibleError(
                f"The {place} cannot serve its load: it is {short:,.6g} MW short with every unit "
                f"at p_max_mw{qualifier}. Add capacity, or lower load_mw."
            )
        if (surplus := least[inside].sum()) > 1e-6:
            raise InfeasibleError(
                f"The {place} makes {surplus:,.6g} MW more than its load with every unit at "
                f"p_min_mw{qualifier}. Lower p_min_mw, or leave out the units that are off."
            )


def require_transfers(
    least: np.ndarray, most: np.ndarray, limits: np.ndarray, islands: pd.Series
) -> None:
    """Refuse zones that cannot balance within their transfer limits, which are NaN for none."""
    require_balance(least, most, islands)
    for trade, needs in (("import", -most), ("export", least)):
        for zone, need, limit in zip(islands.index, needs, limits, strict=True):
            if need > limit + 1e-6:
                raise InfeasibleError(
                    f"Zone '{zone}' must {trade} {need:,.6g} MW, which is {need - limit:,.6g} MW "
                    "more than its transfer_limit_mw. Raise the limit, or leave it blank."
                )
    qualifier = " or held back by its zone's transfer_limit_mw"
    require_balance(np.fmax(least, -limits), np.fmin(most, limits), islands, qualifier)


def require_bounded(steps: pd.DataFrame, markets: pd.Series) -> None:
    """Refuse a unit that sells without limit below the price at which another buys without limit.

    Args:
        steps: The units' cost steps: ``unit``, a position, and ``lower, upper, slope``.
        markets: By unit, a label shared by those between which nothing limits the flow.
    """
    unlimited = steps[np.isinf(steps["lower"]) | np.isinf(steps["upper"])]
    for _, market in unlimited.groupby(markets.to_numpy()[unlimited["unit"]]):
        prices = market["slope"].set_axis(markets.index[market["unit"]])
        sells, buys = (prices[np.isinf(market[end]).to_numpy()] for end in ("upper", "lower"))
        if sells.min() < buys.max() - 1e-9:
            raise InputError(
                f"'{sells.idxmin()}' sells without limit at {sells.min():g} $/MWh and "
                f"'{buys.idxmax()}' buys without limit at {buys.max():g}, so the cost has no "
                "minimum. Limit one of them, or rate the lines between them and use "
                "dispatch=network."
            )
