"""A network's binding lines and nodal prices."""

from collections.abc import Iterable

import pandas as pd

from reserve_learning.report.blocks import (
    Block,
    Entry,
    Paragraph,
    Section,
    Table,
    percent,
    with_bars,
)
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.sections.zones import by_method
from reserve_learning.study.evaluation import Evaluation

_MOST_LINES = 20
_MOST_BUSES = 10  # at each end of the prices


def network_section(ranking: Ranking) -> Section:
    """Empty unless the program is a network."""
    nodal = ranking.money and any(len(each.buses) for each in ranking.study.main.values())
    return Section("network", "Lines and buses", by_method(ranking, _network) if nodal else [])


def _network(each: Evaluation) -> list[Block]:
    if not len(each.lines):
        return [Paragraph("No line's limit binds in any interval."), *_buses(each.buses["price"])]
    about_lines = (
        "A line binds when its flow and its margin together reach a rating. Its price is what one "
        "more MW of rating would save, averaged over all intervals."
    )
    blocks: list[Block] = [_binding(each.lines, "line", about_lines)]
    if set(each.limits.index) != set(each.lines.index):
        about_limits = "Each line has a limit for the intact grid, and one for each outage."
        blocks.append(_binding(each.limits, "limit", about_limits))
    return [*blocks, *_buses(each.buses["price"])]


def _binding(table: pd.DataFrame, noun: str, caption: str) -> Table:
    shown = table.nlargest(_MOST_LINES, "price")
    if len(shown) < len(table):
        caption += f" These are the dearest {len(shown)} of {len(table):,}; {noun}s.csv has all."
    columns: dict[str, Iterable[Entry]] = {
        noun.capitalize(): map(str, shown.index),
        "Binding\nshare of intervals": map(percent, shown["binding_share"].clip(upper=1).round(12)),
        "Price\n$/MWh": with_bars(shown["price"], 2),
    }
    return Table.of(f"Binding {noun}s", columns, caption)


def _buses(prices: pd.Series) -> list[Table]:
    ranked = prices.sort_values(ascending=False, kind="stable")
    caption = "What one more MW of load at the bus would add to an hour's cost."
    if len(prices) <= 2 * _MOST_BUSES:
        return [_nodal("Nodal prices", ranked, caption)]
    rest = (
        f"The median of {len(prices):,} buses is {prices.median():z,.2f} $/MWh; buses.csv has all."
    )
    return [
        _nodal("Highest nodal prices", ranked.head(_MOST_BUSES), caption),
        _nodal("Lowest nodal prices", ranked[::-1].head(_MOST_BUSES), rest),
    ]


def _nodal(title: str, prices: pd.Series, caption: str) -> Table:
    columns: dict[str, Iterable[Entry]] = {
        "Bus": map(str, prices.index),
        "Price\n$/MWh": with_bars(prices, 2),
    }
    return Table.of(title, columns, caption, "half")
