"""One page that shows a schedule: the total, each zone, and what more reserve is worth."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from reserve_learning.model.model import ReserveModel
from reserve_learning.names import counted
from reserve_learning.report.blocks import (
    COLOURS,
    INK,
    Block,
    Cell,
    Entry,
    Gallery,
    Key,
    Panel,
    Table,
    write_page,
)
from reserve_learning.report.canvas import address, as_days, new_axes, show_times
from reserve_learning.report.words import (
    amounts,
    levels_in_words,
    rules_in_words,
    zone_name,
)

_COLOURS = {"up": COLOURS[5], "down": COLOURS[1]}
_MOST_ZONES = 12
_MOST_PERIODS = 25  # a day of hours, in a table
_HOUR = pd.Timedelta(hours=1)


def write_picture(
    path: Path,
    model: ReserveModel,
    schedule: pd.DataFrame,
    end: pd.Timestamp,
    timezone: str,
    *,
    block_hours: int | None = None,
    curve: pd.DataFrame | None = None,
    warnings: Iterable[str] = (),
) -> None:
    """Write the page.

    Args:
        schedule, curve: As from ``predict`` and ``demand_curve``.
        end: Of the schedule's last interval.
        block_hours: If each row of the schedule is a block.
    """
    ways = [way for way in _COLOURS if schedule[f"{way}_mw"].notna().any()]
    table = schedule.assign(time=schedule["time"].dt.tz_convert(timezone)).set_index("time")
    table = table.rename(columns={f"{way}_mw": way for way in ways})
    zones = {str(zone): own[ways] for zone, own in table.groupby("zone", sort=False)}
    total = table[ways].groupby(level="time").sum()
    length = model.preprocessor.step if block_hours is None else block_hours * _HOUR
    ends = _ends(total.index, length, end)
    shown = sorted(zones, key=lambda zone: -zones[zone][ways[0]].mean())[:_MOST_ZONES]

    legend = [Key(f"{way} reserve", _COLOURS[way], "patch") for way in ways]
    whole = "All zones together" if len(zones) > 1 else zone_name(shown[0])
    panels = [_steps(whole[0].upper() + whole[1:], total, ends, (9.6, 2.5))]
    caption = f"Times are in {timezone}." + " Down reserve is drawn below zero." * ("down" in ways)
    blocks: list[Block] = [Gallery(panels, legend, caption, "wide")]
    blocks += _periods(total, ends)
    if len(zones) > 1:
        panels = [_steps(zone, zones[zone], ends, (2.9, 1.45)) for zone in zones if zone in shown]
        caption = "Each zone has its own scale."
        if len(zones) > _MOST_ZONES:
            caption += f" These are the {_MOST_ZONES} largest of {len(zones):,}."
        blocks.append(Gallery(panels, [], caption, "tiny"))
    if curve is not None:
        blocks.append(_demand(curve, shown[0], timezone, small=len(zones) > 1))

    days = dict.fromkeys(f"{time:%Y-%m-%d}" for time in (total.index[0], ends[-1] - _HOUR / 3600))
    ranges = [
        f"{' to '.join(dict.fromkeys(amounts(total[w].agg(['min', 'max']))))} MW {w}" for w in ways
    ]
    where = f", summed over {counted(len(zones), 'zone')}" * (len(zones) > 1)
    done = model.calibrated()
    write_page(
        path,
        "picture.html",
        headline=f"{' to '.join(days)}: {' and '.join(ranges)}{where}",
        scope=(
            f"From {model.method['name']}, calibrated until {done.end:%Y-%m-%d} to a target of "
            f"{levels_in_words(done.rules, ways)}{' for service' * (done.on == 'service')}. "
            f"{rules_in_words(model)}"
        ),
        warnings=list(warnings),
        blocks=blocks,
    )


def _ends(starts: pd.DatetimeIndex, length: pd.Timedelta, end: pd.Timestamp) -> pd.DatetimeIndex:
    """Each row holds until the next, unless there is a gap. The clocks may add an hour."""
    following = starts[1:].append(pd.DatetimeIndex([end]).tz_convert(starts.tz))
    slack = _HOUR * int(length > _HOUR)
    return following.where(following <= starts + length + slack, starts + length)


def _steps(
    title: str, megawatts: pd.DataFrame, ends: pd.DatetimeIndex, size: tuple[float, float]
) -> Panel:
    axes, starts = new_axes("", "MW", size), megawatts.index
    edges = starts.union(ends)
    for way, values in megawatts.reindex(edges[:-1]).items():
        heights, colour = values.to_numpy() * (1 if way == "up" else -1), _COLOURS[str(way)]
        axes.stairs(heights, as_days(edges), fill=True, color=colour, alpha=0.25, linewidth=0)
        axes.stairs(heights, as_days(edges), baseline=None, color=colour, linewidth=1.3)
    axes.axhline(0, color=INK, linewidth=0.6)
    show_times(axes, starts[0], ends[-1], most=round(1.6 * size[0]))
    return Panel(title, address(axes), f"{title}. The reserve in MW through time")


def _periods(total: pd.DataFrame, ends: pd.DatetimeIndex) -> list[Table]:
    """The figures of one day: by period where it has few, and else each hour's largest."""
    if ends[-1] - total.index[0] > _MOST_PERIODS * _HOUR:
        return []
    title, rows = "MW from each time on", total[total.ne(total.shift()).any(axis=1)]
    if len(rows) > _MOST_PERIODS:
        hours = total.index - pd.to_timedelta(total.index.minute, "min")
        title, rows = "The largest MW of each hour", total.groupby(hours).max()
    head: list[Entry] = ["", *(Cell(f"{time:%H:%M}") for time in rows.index)]
    body = [[str(way), *amounts(values)] for way, values in rows.items()]
    return [Table(title, head, body, style="heat periods")]


def _demand(curve: pd.DataFrame, zone: str, timezone: str, small: bool) -> Gallery:
    own = curve[curve["zone"] == zone]
    time = own["time"].iloc[int(np.argmax(own["up_mw"]))]
    own = own[own["time"] == time]
    axes = new_axes("Up reserve, MW", "Worth, $/MWh", (9.6, 1.7 if small else 2.5))
    axes.plot(own["up_mw"], own["price"], "o-", color=_COLOURS["up"], lw=1.3, ms=4, clip_on=False)
    axes.set_ylim(bottom=0)
    when = f"{time.tz_convert(timezone):%Y-%m-%d %H:%M}"
    title = f"What one more MW of up reserve is worth in {zone_name(zone)} at {when}"
    caption = (
        "The value of lost load times the chance that the reserve falls short. This is the "
        "interval whose curve reaches furthest."
    )
    return Gallery([Panel(title, address(axes), title)], [], caption, "wide")
