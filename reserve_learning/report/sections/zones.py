"""Reserves and prices by zone."""

from collections.abc import Callable, Iterable, Sequence

from reserve_learning.report.blocks import (
    Block,
    Entry,
    Folded,
    Paragraph,
    Section,
    Table,
    amounts,
    with_bars,
)
from reserve_learning.report.ranking import Ranking
from reserve_learning.study.evaluation import Evaluation

_MOST_ZONES = 200

_HELD = {"reserve_mw": "Up reserve held", "down_reserve_mw": "Down reserve held"}
_PRICES = {
    "reserve_price": "Up price",
    "down_reserve_price": "Down price",
    "transfer_price": "Transfer price",
    "energy_price": "Energy price",
}


def zones_section(ranking: Ranking) -> Section:
    """A table for each method."""
    title = "Reserves and prices by zone" if ranking.money else "Reserves by zone"
    return Section("zones", title, by_method(ranking, lambda each: _zones(each, ranking.money)))


def by_method(ranking: Ranking, make: Callable[[Evaluation], Sequence[Block]]) -> list[Block]:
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
    if len(zones) > _MOST_ZONES:
        caption += f" These are the largest {_MOST_ZONES} of {len(zones):,}; zones.csv has all."
        zones = means["up"].nlargest(_MOST_ZONES).index
    columns: dict[str, Iterable[Entry]] = {"Zone": map(str, zones)}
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
