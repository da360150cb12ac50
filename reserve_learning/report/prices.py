"""Reserves and prices by zone, what ties save, and a network's binding lines and nodal prices."""

from collections.abc import Callable, Sequence

import pandas as pd

from reserve_learning.report.blocks import (
    Block,
    Columns,
    Folded,
    Paragraph,
    Section,
    Table,
    with_bars,
)
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.words import amounts, only, percent
from reserve_learning.study.scorecard import Evaluation
from reserve_learning.study.ties import MORE_MW

_MOST_ZONES = 200

_HELD = {"reserve_mw": "Up reserve held", "down_reserve_mw": "Down reserve held"}
_PRICES = {
    "reserve_price": "Up price",
    "down_reserve_price": "Down price",
    "transfer_price": "Transfer price",
    "energy_price": "Energy price",
}
_MOST_LINES = 20
_MOST_BUSES = 10  # at each end of the prices


def zones_section(ranking: Ranking) -> Section:
    """A table for each method."""
    title = "Reserves and prices by zone" if ranking.money else "Reserves by zone"
    return Section("zones", title, _by_method(ranking, lambda each: _zones(each, ranking.money)))


def _by_method(ranking: Ranking, make: Callable[[Evaluation], Sequence[Block]]) -> list[Block]:
    """The featured method's blocks, then each other's folded away."""
    main, first = ranking.study.judged, ranking.featured
    if not (blocks := make(main[first])):
        return []
    lead = f"Means over the test period, for {first}."
    if ranking.money and ranking.judged["short"].any():
        lead += " In an interval with shortfall, prices reflect the penalty for it."
    others = [Folded(f"The same for {m}", make(each)) for m, each in main.items() if m != first]
    return [Paragraph(lead), *blocks, *others]


def _zones(each: Evaluation, money: bool) -> list[Block]:
    if "up" not in each.margins:
        return []
    means, peaks = each.margins.mean(), each.margins.max()
    zones, caption = means["up"].index, "A margin is the requirement that the method sets."
    zones = zones.union(each.zones.index.map(str), sort=False)  # a margin may be the system's
    caption += only(_MOST_ZONES, len(zones), "largest", "zones.csv")
    if len(zones) > _MOST_ZONES:
        zones = means["up"].nlargest(_MOST_ZONES).index
    columns: Columns = {"Zone": map(str, zones)}
    for way in each.margins.columns.unique("direction"):
        columns[f"{way.capitalize()} margin\nmean MW"] = with_bars(means[way].reindex(zones))
        columns[f"{way.capitalize()} margin\npeak MW"] = amounts(peaks[way].reindex(zones))
    if money:
        table = each.zones.rename(index=str).reindex(zones)
        used = table.columns[(table.abs() > 1e-9).any()]
        for column in used.intersection(list(_HELD)):
            columns[f"{_HELD[column]}\nMW"] = amounts(table[column])
        for column in used.intersection(list(_PRICES)):
            columns[f"{_PRICES[column]}\n$/MWh"] = with_bars(table[column], 2)
        caption += (
            " A price is what one more MW of reserve or load would add to an hour's cost; a "
            "transfer price is what one more MW of transfer limit would save. Reserves and prices "
            "that are zero in every zone are left out."
        )
        if "down" in each.margins and "down_reserve_mw" not in used:
            caption += " Here a down margin only keeps headroom under a transfer limit."
    return [Table.of("", columns, caption)]


def ties_section(ranking: Ranking) -> Section:
    """Empty unless some method shares reserve."""
    if (name := ranking.sharer) is None:
        return Section("ties", "", [])
    each, (alone, ties) = ranking.study.main[name], ranking.sharing
    blocks = [_ways_to_share(ranking), _alone_and_shared(each, alone), _ties(ranking, each, ties)]
    return Section("ties", "Sharing over ties", blocks)


def _ways_to_share(ranking: Ranking) -> Table:
    def way(each: Evaluation) -> str:
        if each.sharing is None:
            return "judged alone"
        on_cost = each.sharing.free and each.model.method["objective"] in ("profiled", "shared")
        return "shares trained on cost" if on_cost else "shared pro rata"

    rows = ranking.main
    columns: Columns = {
        **ranking.named(rows.index),
        "With ties": map(way, ranking.study.main.values()),
        "Reserve\nmean MW": amounts(rows["reserve_mw"]),
        "Adequacy": map(percent, rows["adequacy"]),
        "Uncovered\nmean MW": with_bars(rows["uncovered_mw"]),
        "Largest miss\nMW": amounts(rows["max_exceedance_mw"]),
    }
    caption = (
        "Sharing makes misses larger, since a miss is then that of many zones at once; "
        "max_uncovered_mw bounds them. Pro rata, each zone keeps its own margins, and one radius "
        "lowers them all. A method that is judged alone gets no help from the ties."
    )
    return Table.of("", columns, caption)


def _alone_and_shared(each: Evaluation, alone: pd.Series) -> Table:
    means = pd.DataFrame({"alone": alone, "shared": each.margins.mean()}).dropna(axis=1, how="all")
    zones = means["shared"]["up"].nlargest(_MOST_ZONES).index
    columns: Columns = {"Zone": [*map(str, zones), "all zones"]}
    for way, own in means.groupby(level="direction", sort=False):
        for how, values in own.droplevel("direction").items():
            figures = amounts([*values.reindex(zones), values.sum()])
            columns[f"{way.capitalize()}, {how}\nmean MW"] = figures
    caption = "Shared is what the method required."
    if "alone" in means:
        caption += (
            " Alone is what would just have met the target with no ties, found after the fact from "
            "the same sets."
        )
    caption += only(_MOST_ZONES, len(means["shared"]["up"]), "largest", "zones.csv")
    return Table.of(f"Each zone's reserve under {each.name}", columns, caption)


def _ties(ranking: Ranking, each: Evaluation, ties: pd.DataFrame) -> Table:
    shown = ties.sort_values("saving", ascending=False, kind="stable").head(_MOST_LINES)
    columns: Columns = {
        "Tie": map(str, shown.index),
        "Forward\nmean MW": amounts(shown["forward_mw"]),
        "Backward\nmean MW": amounts(shown["backward_mw"]),
        "Binding\nshare of intervals": map(percent, shown["binding_share"].clip(upper=1).round(12)),
        f"{MORE_MW:g} MW more would save\n{ranking.unit}": with_bars(shown["saving"]),
    }
    caption = "A tie binds where the dispatch fills it, and the saving is at its price there."
    if each.sharing is not None and each.sharing.free:
        caption = (
            "A tie binds where it is full while load is still short, or power left over. The "
            "saving is that of the reserve at equal adequacy, with the sets as they are, if that "
            "one tie were wider each way. It is found after the fact."
        )
    caption += only(_MOST_LINES, len(ties), "most valuable", "ties.csv")
    return Table.of(f"The ties under {each.name}", columns, caption)


def network_section(ranking: Ranking) -> Section:
    """Empty unless the program is a network."""
    nodal = ranking.money and any(len(each.buses) for each in ranking.study.main.values())
    return Section("network", "Lines and buses", _by_method(ranking, _network) if nodal else [])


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
    caption += only(_MOST_LINES, len(table), "dearest", f"{noun}s.csv")
    columns: Columns = {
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
    columns: Columns = {
        "Bus": map(str, prices.index),
        "Price\n$/MWh": with_bars(prices, 2),
    }
    return Table.of(title, columns, caption, "half")
