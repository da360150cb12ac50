"""When, where and by how much the margins failed."""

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
from reserve_learning.report.ranking import Ranking, span, way_of

_ACROSS = 24  # months or hours in one table
_MOST_LEVEL_NAMES = 7  # of methods across a table; more are turned on their side
_OPEN_ZONES = 20
_MOST_ZONES = 200
_SHADES = (1.0, 1.5, 2.0, 4.0)  # multiples of the allowed miss rate
_SHARES = {
    "all margins": "adequacy",
    "up": "adequacy_up",
    "down": "adequacy_down",
    "at peak load": "peak_adequacy",
}


def misses_section(ranking: Ranking) -> Section:
    """The size of the misses, then their rate by month, hour, direction and zone."""
    allowed = " and ".join(
        f"{level(1 - tau)} {way_of(column)}".strip() for column, tau in ranking.levels.items()
    )
    captions = {
        "month": (
            f"The target allows {allowed} over the whole period, and promises nothing for one "
            f"month or hour. Cells darken past that rate, and again past {_SHADES[1]:g}, "
            f"{_SHADES[2]:g} and {_SHADES[3]:g} times it. With few intervals in a cell, a dark one "
            "may be chance."
        ),
        "hour": f"Months and hours are in {ranking.study.history.timezone}.",
    }
    if ranking.study.main[ranking.featured].judge.trips:
        captions["month"] += " Rates here and below are chances that count the trips."
    blocks: list[Block] = [_shares(ranking), _sizes(ranking)]
    last = list(ranking.levels)[-1]
    for by, caption in captions.items():
        for column in ranking.levels:
            what = f"Misses {way_of(column)}".strip()
            title = f"{what} by {by}{' of day' * (by == 'hour')}, % of intervals"
            blocks += _across(ranking, by, column, title, caption * (column == last))
    return Section("misses", "Misses", [*blocks, *_zones(ranking)])


def _shares(ranking: Ranking) -> Table:
    rows = ranking.judged
    columns: dict[str, Iterable[Entry]] = {"Method": ranking.keys.values()}
    caption = "A miss is an interval in which the error passes a margin, before any shortfall."
    if ranking.study.main[ranking.featured].judge.trips:
        caption += " Each figure here counts the trips by their chances."
    elif (rows["coverage"] < rows["adequacy"]).any():
        columns["Coverage\n95% CI"] = [
            Cell(percent(row.coverage), span(row, "coverage")) for row in rows.itertuples()
        ]
        caption += (
            " Coverage is the share of intervals in which the error lay in the method's set. An "
            "error outside the set may still be within every margin."
        )
    for name, column in _SHARES.items():
        if rows[column].notna().any():
            columns[f"Adequacy\n{name}"] = map(percent, rows[column])
    if rows["peak_adequacy"].notna().any():
        caption += " Peak load is the top tenth of the intervals by forecast net load."
    columns["Uncovered\nmean MW"] = amounts(rows["uncovered_mw"])
    return Table.of("How often", columns, caption)


def _sizes(ranking: Ranking) -> Table:
    rows, judged = ranking.judged, ranking.study.judged.values()
    sizes = rows[["mean_exceedance_mw", "max_exceedance_mw"]].replace(0.0, np.nan)
    columns: dict[str, Iterable[Entry]] = {
        "Method": ranking.keys.values(),
        "Misses\nintervals": [f"{(~each.intervals['adequate']).sum():,}" for each in judged],
        "Mean miss\nMW": amounts(sizes["mean_exceedance_mw"], least=1),
        "Largest miss\nMW": amounts(sizes["max_exceedance_mw"], least=1),
        "Longest run\nhours": [f"{round(hours, 2):,g}" for hours in rows["longest_miss_hours"]],
    }
    caption = "The size of a miss is the most by which the error passes one margin."
    if ranking.study.main[ranking.featured].judge.trips:
        caption += " These are the misses that happened, by the error alone, with no trip added."
    return Table.of("How large and how long", columns, caption)


def _rates(ranking: Ranking, by: str, column: str) -> tuple[pd.DataFrame, pd.Series]:
    """The miss rate by group and method, and the intervals in each group."""
    rows = ranking.study.breakdown[ranking.study.breakdown["by"] == by]
    rates = 1 - rows.pivot(index="group", columns="method", values=column)
    rates = rates.reindex(index=rows["group"].unique(), columns=list(ranking.keys))
    return rates, rows.groupby("group")["rows"].max()


def _shaded(rate: float, tau: float) -> Cell:
    if np.isnan(rate):
        return Cell(BLANK)
    shade = sum(rate > each * (1 - tau) + 1e-12 for each in _SHADES)
    text = "<0.1" if 0 < rate < 0.0005 else f"{100 * rate:.{int(0 < rate < 0.0995)}f}"
    return Cell(text, tone=f"shade{shade}" if rate else "quiet")


def _across(ranking: Ranking, by: str, column: str, title: str, caption: str) -> list[Table]:
    (rates, counts), tables = _rates(ranking, by, column), []
    for start in range(0, len(rates), _ACROSS):
        part = rates.iloc[start : start + _ACROSS]
        head = [
            Cell(f"{pd.Timestamp(group):%b}", group[:4]) if by == "month" else Cell(group)
            for group in part.index
        ]
        rows: list[list[Entry]] = [
            [key, *(_shaded(rate, ranking.levels[column]) for rate in part[name])]
            for name, key in ranking.keys.items()
        ]
        rows.append(["intervals", *(Cell(str(counts[g]), tone="quiet") for g in part.index)])
        last = start + _ACROSS >= len(rates)
        tables.append(Table(title * (not start), ["Method", *head], rows, caption * last, "heat"))
    return tables


def _zones(ranking: Ranking) -> list[Block]:
    caption = "The target is for all zones' margins at once, so each should miss less often."
    if "adequacy" in ranking.levels:
        caption = (
            "The target is for all margins at once, so one zone or direction should miss less "
            "often than it allows."
        )
    if any(len(each.buses) for each in ranking.study.main.values()):
        caption += " The margins of lines count towards adequacy, but belong to no row here."
    worst = _rates(ranking, "zone", "adequacy")[0].max(axis=1)
    shown, total = worst.index, len(worst)
    if total > _MOST_ZONES:
        shown = worst.nlargest(_MOST_ZONES).index
        caption += f" These are the worst {_MOST_ZONES} of {total:,} zones; adequacy.csv has all."
    if total < 2 and "adequacy" not in ranking.levels:
        return []  # the first table has said it all
    rows: list[list[Entry]] = []
    for column, tau in ranking.levels.items():
        parts = [_rates(ranking, "direction", column)[0]]
        if total > 1:
            zones = _rates(ranking, "zone", column)[0].loc[shown].rename(index=zone_name)
            way = f", {way_of(column)}" * bool(way_of(column))
            parts = [parts[0].rename(index="{}, any zone".format), zones.add_suffix(way, axis=0)]
        rows += [
            [str(name), *(_shaded(rate, tau) for rate in rates)]
            for name, *rates in pd.concat(parts).dropna(how="all").itertuples()
        ]
    title = "Misses by direction and zone, % of intervals"
    style = "heat methods" + " upright" * (len(ranking.keys) > _MOST_LEVEL_NAMES)
    table = Table(title, ["Margin", *ranking.keys.values()], rows, caption, style)
    return [table if total <= _OPEN_ZONES else Folded(f"Misses in {total:,} zones", [table])]
