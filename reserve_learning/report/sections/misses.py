"""When, where and by how much the margins failed, and how sure the cost differences are."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from reserve_learning.report.blocks import (
    BLANK,
    Block,
    Cell,
    Entry,
    Folded,
    Section,
    Table,
    amounts,
    level,
    percent,
    zone_name,
)
from reserve_learning.report.ranking import Ranking, span

_ACROSS = 24  # months or hours in one table
_MOST_LEVEL_NAMES = 7  # of methods across a table; more are turned on their side
_OPEN_ZONES = 20
_MOST_ZONES = 200
_SHADES = (1.0, 1.5, 2.0, 4.0)  # multiples of the allowed miss rate


def misses_section(ranking: Ranking) -> Section:
    """The size of the misses, then their rate by month, hour, direction and zone."""
    allowed = level(1 - ranking.study.tau)
    shading = (
        f"The target allows {allowed} over the whole period, and promises nothing for one month "
        f"or hour. Cells darken past that rate, and again past {_SHADES[1]:g}, {_SHADES[2]:g} and "
        f"{_SHADES[3]:g} times it. "
        "With few intervals in a cell, a dark one may be chance."
    )
    blocks: list[Block] = [
        _sizes(ranking),
        *_across(ranking, "month", "Misses by month, % of intervals", shading),
        *_across(
            ranking,
            "hour",
            "Misses by hour of day, % of intervals",
            f"Months and hours are in {ranking.study.history.timezone}.",
        ),
        *_zones(ranking),
    ]
    return Section("misses", "Misses", blocks)


def differences_section(ranking: Ranking) -> Section:
    """Each method's cost less the reference's, with its interval."""
    rows, reference = ranking.main, ranking.study.reference
    what = "Cost" if ranking.money else "Reserve"
    if len(rows) == 1:
        return Section("differences", "", [])
    ends = ("cost_difference", "cost_difference_low", "cost_difference_high")
    mean, low, high = np.reshape(amounts(rows[list(ends)].to_numpy().T.ravel(), "+"), (3, -1))
    own = (rows.index == reference).tolist()
    columns: dict[str, Iterable[Entry]] = {
        "Method": ranking.keys.values(),
        f"Difference\n{ranking.unit}": np.where(own, "reference", mean).tolist(),
        f"95% CI\n{ranking.unit}": [
            BLANK if same else f"{first} to {last}"
            for same, first, last in zip(own, low, high, strict=True)
        ],
        **ranking.reliability(rows),
    }
    caption = (
        "The mean difference, interval by interval; a negative one favours the method. Where its "
        "confidence interval includes zero, the test period cannot tell the two apart."
    )
    if rows["short"].any():
        caption += " Penalties for shortfall are included, and may outweigh all else."
    table = Table.of(f"{what} less that of {reference}", columns, caption, "results")
    return Section("differences", f"{what} differences", [table])


def _sizes(ranking: Ranking) -> Table:
    rows, main = ranking.main, ranking.study.main
    columns: dict[str, Iterable[Entry]] = {
        "Method": ranking.keys.values(),
        "Coverage\n95% CI": [
            Cell(percent(row.coverage), span(row, "coverage")) for row in rows.itertuples()
        ],
        "Adequacy": map(percent, rows["adequacy"]),
        "Misses\nintervals": [f"{(~each.intervals['adequate']).sum():,}" for each in main.values()],
        "Mean miss\nMW": amounts(rows["mean_exceedance_mw"].where(rows["adequacy"] < 1), least=1),
        "Largest miss\nMW": amounts(rows["max_exceedance_mw"].where(rows["adequacy"] < 1), least=1),
        "Longest run\nhours": [f"{round(hours, 2):,g}" for hours in rows["longest_miss_hours"]],
    }
    caption = (
        "A miss is an interval in which the error passes any margin, and its size is the most by "
        "which it passes one. Coverage is the share of intervals in which the error lay in the "
        "method's set. An error outside the set may still be within every margin, so adequacy is "
        "at least coverage. Misses are counted against the margins required, before shortfall."
    )
    return Table.of("How large and how long", columns, caption)


def _rates(ranking: Ranking, by: str) -> tuple[pd.DataFrame, pd.Series]:
    """The miss rate by group and method, and the intervals in each group."""
    rows = ranking.study.breakdown[ranking.study.breakdown["by"] == by]
    rates = 1 - rows.pivot(index="group", columns="method", values="adequacy")
    rates = rates.reindex(index=rows["group"].unique(), columns=list(ranking.keys))
    return rates, rows.groupby("group")["rows"].max()


def _shaded(rate: float, tau: float) -> Cell:
    if np.isnan(rate):
        return Cell(BLANK)
    shade = sum(rate > each * (1 - tau) + 1e-12 for each in _SHADES)
    text = "<0.1" if 0 < rate < 0.0005 else f"{100 * rate:.{int(0 < rate < 0.0995)}f}"
    return Cell(text, tone=f"shade{shade}" if rate else "quiet")


def _across(ranking: Ranking, by: str, title: str, caption: str) -> list[Table]:
    (rates, counts), tables = _rates(ranking, by), []
    for start in range(0, len(rates), _ACROSS):
        part = rates.iloc[start : start + _ACROSS]
        head = [
            Cell(f"{pd.Timestamp(group):%b}", group[:4]) if by == "month" else Cell(group)
            for group in part.index
        ]
        rows: list[list[Entry]] = [
            [key, *(_shaded(rate, ranking.study.tau) for rate in part[name])]
            for name, key in ranking.keys.items()
        ]
        rows.append(["intervals", *(Cell(str(counts[g]), tone="quiet") for g in part.index)])
        last = start + _ACROSS >= len(rates)
        tables.append(Table(title * (not start), ["Method", *head], rows, caption * last, "heat"))
    return tables


def _zones(ranking: Ranking) -> list[Block]:
    zones, directions = (_rates(ranking, by)[0] for by in ("zone", "direction"))
    caption = (
        "The target is for all margins at once, so one zone or direction should miss less often "
        "than it allows."
    )
    if any(len(each.buses) for each in ranking.study.main.values()):
        caption += " The margins of lines count towards adequacy, but belong to no row here."
    total = len(zones)
    if total > _MOST_ZONES:
        zones = zones.loc[zones.max(axis=1).nlargest(_MOST_ZONES).index]
        caption += f" These are the worst {_MOST_ZONES} of {total:,} zones; adequacy.csv has all."
    parts = [directions]
    if total > 1:
        parts = [directions.rename(index="{}, any zone".format), zones.rename(index=zone_name)]
    rows: list[list[Entry]] = [
        [str(name), *(_shaded(rate, ranking.study.tau) for rate in rates)]
        for name, *rates in pd.concat(parts).itertuples()
    ]
    title = "Misses by direction and zone, % of intervals"
    style = "heat methods" + " upright" * (len(ranking.keys) > _MOST_LEVEL_NAMES)
    table = Table(title, ["Margin", *ranking.keys.values()], rows, caption, style)
    return [table if total <= _OPEN_ZONES else Folded(f"Misses in {total:,} zones", [table])]
