"""When, where and by how much the margins failed, and the margins over the errors."""

import numpy as np
import pandas as pd

from reserve_learning.names import counted
from reserve_learning.reading.steps import describe_step
from reserve_learning.report.blocks import (
    GREY,
    MISS,
    Block,
    Cell,
    Columns,
    Entry,
    Folded,
    Gallery,
    Key,
    Panel,
    Section,
    Table,
)
from reserve_learning.report.canvas import address, as_days, new_axes, show_times
from reserve_learning.report.ranking import Ranking, span, way_of
from reserve_learning.report.words import BLANK, amounts, level, percent, zone_name
from reserve_learning.study.scorecard import INCUMBENT, Evaluation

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
_DRAWN_ZONES = 3
_MOST_STEPS = 1000  # of a band; a longer one is averaged
_MOST_STRETCH = 2.5  # of the vertical scale, to fit the reference's margins
_WEEK = pd.Timedelta(days=7)
_WIDTHS = (pd.Timedelta(hours=1), pd.Timedelta(days=1))  # to average over; beyond them, a week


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
    if ranking.shown.judge.trips:
        captions["month"] += " Rates here and below are chances that count the trips."
    blocks: list[Block] = [_shares(ranking), _sizes(ranking)]
    last = list(ranking.levels)[-1]
    for by, caption in captions.items():
        for column in ranking.levels:
            what = f"Misses {way_of(column)}".strip()
            title = f"{what} by {by}{' of day' * (by == 'hour')}, % of intervals"
            blocks += _across(ranking, by, column, title, caption * (column == last))
    return Section("misses", "Misses", [*blocks, *_by_zone(ranking)])


def _shares(ranking: Ranking) -> Table:
    rows = ranking.judged
    columns: Columns = {"Method": ranking.keys.values()}
    caption = "A miss is an interval in which the error passes a margin, before any shortfall."
    caption += " An error that the ties cover is none." * bool(ranking.sharer)
    if ranking.shown.judge.trips:
        caption += " Each figure here counts the trips by their chances."
    elif ranking.shows_coverage:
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
    columns: Columns = {
        "Method": ranking.keys.values(),
        "Misses\nintervals": [f"{(~each.intervals['adequate']).sum():,}" for each in judged],
        "Mean miss\nMW": amounts(sizes["mean_exceedance_mw"], least=1),
        "Largest miss\nMW": amounts(sizes["max_exceedance_mw"], least=1),
        "Longest run\nhours": [f"{round(hours, 2):,g}" for hours in rows["longest_miss_hours"]],
    }
    caption = "The size of a miss is the most by which the error passes one margin."
    if ranking.shown.judge.trips:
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


def _by_zone(ranking: Ranking) -> list[Block]:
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


def requirements_section(ranking: Ranking) -> Section:
    """The whole test period and its worst week, in the zones with the largest errors."""
    study, name = ranking.study, ranking.featured
    each, step = study.main[name], study.history.step
    zones, times = zones_by_spread(each), each.intervals.index
    if not zones:
        return Section("bands", "", [])
    length = times[-1] + step - times[0]
    width = next((w for w in _WIDTHS if w >= max(step, length / _MOST_STEPS)), _WEEK)
    width = step if length / step <= _MOST_STEPS else max(step, width)

    panels = []
    for zone in zones[:_DRAWN_ZONES]:
        beyond = _beyond(each, zone)
        misses = int((beyond > 0).sum())
        note = (
            f"The error passed {passed(each)} in {misses:,} of {counted(len(times), 'interval')}."
        )
        panels.append(_panel(ranking, zone, times, width, "The whole test period", note))
        if length > _WEEK:
            middle = beyond.idxmax()
            start = min(max(middle - _WEEK / 2, times[0]), times[-1] + step - _WEEK)
            week = times[(times >= start) & (times < start + _WEEK)]
            which = "The week of the largest miss" if misses else "The week nearest to a miss"
            panels.append(_panel(ranking, zone, week, step, which, ""))

    legend = [
        Key(f"margins of {name}", ranking.keys[name].colour, "patch"),
        Key("actual error", GREY, "dot"),
        Key("miss", MISS, "dot"),
    ]
    legend[1:1] = _beside(ranking).values()
    caption = (
        "A zone's net error is positive when it is short: more load or less generation than "
        "forecast. The band reaches from the down margin, below zero, to the up margin. Where a "
        "zone has no down margin, the band stops at zero and a surplus is no miss. Times are in "
        f"{study.history.timezone}."
    )
    if each.judge.trips:
        caption += " The margins also hold room for trips, which the dots do not include."
    if each.sharing is not None:
        caption += " An error beyond the band is no miss if the ties cover it."
    if width > step:
        span = counted(width.days, "day") if width.days else describe_step(width.value)
        caption += (
            f" Over the whole period the margins are drawn as means of {span}, but each error is "
            "judged against its own interval's."
        )
    if len(zones) > _DRAWN_ZONES:
        caption += f" These are the {_DRAWN_ZONES} zones of {len(zones):,} whose errors vary most."
    return Section("bands", "Requirements and actual errors", [Gallery(panels, legend, caption)])


def zones_by_spread(each: Evaluation) -> list[str]:
    """The zones that have an up margin, from the most variable error to the least."""
    if "up" not in each.errors:
        return []
    return list(each.errors["up"].std().sort_values(ascending=False, kind="stable").index)


def passed(each: Evaluation) -> str:
    """What an error must pass to be a miss."""
    return "a margin" if each.sharing is None else "a margin and what the ties could bring"


def _beside(ranking: Ranking) -> dict[str, Key]:
    """Whose margins are drawn beside the featured method's, and how."""
    marks = {INCUMBENT: "line", ranking.study.reference: "dashed"}
    return {
        name: Key(f"margins of {name}", ranking.keys[name].colour, mark)
        for name, mark in marks.items()
        if name in ranking.keys and name != ranking.featured
    }


def _beyond(each: Evaluation, zone: str) -> pd.Series:
    """By how many MW the zone's error passes a margin; not positive where they hold."""
    return each.beyond.xs(zone, axis=1, level="zone").max(axis=1)


def _panel(
    ranking: Ranking,
    zone: str,
    times: pd.DatetimeIndex,
    width: pd.Timedelta,
    when: str,
    note: str,
) -> Panel:
    study, name = ranking.study, ranking.featured
    each, colour = study.main[name], ranking.keys[name].colour
    axes = new_axes("", "Net error, MW", (4.8, 2.6))

    x, up, down = _edges(each, zone, times, width)
    axes.fill_between(x, np.nan_to_num(down), up, color=colour, alpha=0.2, linewidth=0)
    for edge in (up, down):
        axes.plot(x, edge, color=colour, linewidth=0.8, zorder=3)

    errors = each.errors.loc[times, ("up", zone)].to_numpy()
    missed = _beyond(each, zone).loc[times].to_numpy() > 0
    x, size = as_days(times + study.history.step / 2), 3.5 if len(times) < 3000 else 2.0
    for rows, tint, scale, depth in ((~missed, GREY, 1, 2), (missed, MISS, 1.5, 4)):
        dots = axes.plot(x[rows], errors[rows], ".", color=tint, ms=size * scale, mew=0)
        dots[0].set(zorder=depth, rasterized=True)

    for other, key in _beside(ranking).items():
        own = axes.get_ylim()
        x, *edges = _edges(study.judged[other], zone, times, width)
        for edge in edges:
            axes.plot(x, edge, color=key.colour, ls="--" if key.mark == "dashed" else "-", lw=0.8)
        if other != INCUMBENT and np.ptp(axes.get_ylim()) > _MOST_STRETCH * np.ptp(own):
            axes.set_ylim(own)
            note += f" The margins of {other} run off the scale."

    local = times.tz_convert(study.history.timezone)
    show_times(axes, local[0], local[-1] + study.history.step)
    note = f"{local[0]:%Y-%m-%d} to {local[-1]:%Y-%m-%d}. {note}"
    title = f"{when} in {zone_name(zone)}"
    return Panel(title, address(axes), f"{title}. Margins of {name} over the actual errors", note)


def _edges(
    each: Evaluation, zone: str, times: pd.DatetimeIndex, width: pd.Timedelta
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of the band's steps: times, upper and lower edge. Gaps are NaN."""
    own = each.margins.xs(zone, axis=1, level="zone").reindex(times, columns=["up", "down"])
    means = own.resample(width, origin="start").mean()
    x = np.column_stack([as_days(means.index), as_days(means.index + width)]).ravel()
    return x, means["up"].to_numpy().repeat(2), -means["down"].to_numpy().repeat(2)
