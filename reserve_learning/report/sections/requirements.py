"""A method's requirements through time, over the errors that they had to hold."""

import numpy as np
import pandas as pd

from reserve_learning.names import counted
from reserve_learning.reading.steps import describe_step
from reserve_learning.report.blocks import GREY, MISS, Gallery, Key, Panel, Section, zone_name
from reserve_learning.report.canvas import address, as_days, new_axes, show_times
from reserve_learning.report.ranking import Ranking
from reserve_learning.study.evaluation import INCUMBENT, Evaluation

_MOST_ZONES = 3
_MOST_STEPS = 1000  # of a band; a longer one is averaged
_MOST_STRETCH = 2.5  # of the vertical scale, to fit the reference's margins
_WEEK = pd.Timedelta(days=7)
_WIDTHS = (pd.Timedelta(hours=1), pd.Timedelta(days=1))  # to average over; beyond them, a week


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
    for zone in zones[:_MOST_ZONES]:
        beyond = _beyond(each, zone)
        misses = int((beyond > 0).sum())
        note = f"The error passed a margin in {misses:,} of {counted(len(times), 'interval')}."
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
    if width > step:
        span = counted(width.days, "day") if width.days else describe_step(width.value)
        caption += (
            f" Over the whole period the margins are drawn as means of {span}, but each error is "
            "judged against its own interval's."
        )
    if len(zones) > _MOST_ZONES:
        caption += f" These are the {_MOST_ZONES} zones of {len(zones):,} whose errors vary most."
    return Section("bands", "Requirements and actual errors", [Gallery(panels, legend, caption)])


def zones_by_spread(each: Evaluation) -> list[str]:
    """The zones that have an up margin, from the most variable error to the least."""
    if "up" not in each.errors:
        return []
    return list(each.errors["up"].std().sort_values(ascending=False, kind="stable").index)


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
