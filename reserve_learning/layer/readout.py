"""A named table that a program asks its solutions for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

BUILT_IN_TABLES = ("shortfall", "margin_price", "variables")


@dataclass(frozen=True, eq=False)
class Readout:
    """A named table that is read off a solution as ``matrix @ v + offset``.

    Attributes:
        names: One label for each entry of the table.
        source: What ``v`` is. ``"variables"``: the decisions ``x``. ``"row_prices"``: the change
            in cost for each unit that an ordinary row's bounds rise. ``"robust_prices"``: the
            dual of each robust row, never negative. ``"margin_prices"``: the change in cost for
            each unit of margin.
        matrix: ``(len(names), len(v))``, dense or sparse.
        offset: ``(len(names),)``, or None for zero.
    """

    names: Sequence[Any]
    source: Literal["variables", "row_prices", "robust_prices", "margin_prices"]
    matrix: Any
    offset: Any = None
