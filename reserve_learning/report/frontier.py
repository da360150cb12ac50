"""What each method pays for each level of reliability."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from reserve_learning.report.blocks import (
    INK,
    MISS,
    Columns,
    Folded,
    Gallery,
    Key,
    Panel,
    Section,
    Table,
)
from reserve_learning.report.canvas import address, new_axes, tick
from reserve_learning.report.ranking import Ranking, shortfall, way_of
from reserve_learning.report.words import (
    BLANK,
    amounts,
    level,
    percent,
    sampled_in_words,
)
from reserve_learning.study.results import ROUNDING_MW

_TICKS = (0.0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999, 0.99999)
_WIDE = 20  # values that span a larger ratio get a logarithmic axis


def frontier_section(ranking: Ranking) -> Section:
    """Cost and MW against achieved adequacy; by direction, where the levels are."""
    study, each = ranking.study, ranking.shown
    panels = [
        frontier_panel(ranking, share, f"{way}_mw", f"{way.capitalize()} reserve", "MW")
        if (way := way_of(share))
        else frontier_panel(ranking, share, "reserve_mw", "Reserve", "MW")
        for share in ranking.levels
    ]
    if ranking.money:
        panels.insert(
            0, frontier_panel(ranking, "adequacy", "uncertainty_cost", "Uncertainty cost", "$/h")
        )
    legend = [*ranking.keys.values(), Key(f"target, {ranking.target()}", INK, "dashed")]
    if (study.frontier["shortfall_mw"] > ROUNDING_MW).any():
        legend.append(Key("with shortfall, so the adequacy is not all delivered", MISS, "ring"))
    caption = (
        "Lower and further right is better; compare methods above the same adequacy. Each line "
        "is one shape, calibrated to several levels in turn, and the numbered point is the one for "
        f"{ranking.target()}. The horizontal axis stretches towards 100%. "
    ) + sampled_in_words(
        study,
        "At levels with no table of results above, the amounts are estimated from a sample of the "
        "intervals.",
    )
    caption += " Adequacy counts the trips." * bool(each.judge.trips)
    if each.rules.max_uncovered_mw is not None:
        caption += " The cap on uncovered MW holds at every level, so a line ends where it binds."
    points = Folded("The frontier's points as a table", [_points(ranking)])
    return Section("frontier", "Reliability frontier", [Gallery(panels, legend, caption), points])


def frontier_panel(ranking: Ranking, share: str, column: str, title: str, unit: str) -> Panel:
    """``column`` of the frontier against the adequacy ``share``."""
    study, points = ranking.study, ranking.study.frontier.dropna(subset=share)
    target = ranking.levels.get(share)  # None for all margins, where the levels are by direction
    # A period with no miss has no place on a scale of nines, so it stands just past one miss.
    fewest = min(1 / ranking.main["test_rows"].max(), 1 - (target or study.tau))
    perfect = -np.log10(fewest) + 0.4

    def place(adequacy: Iterable[float]) -> np.ndarray:
        return -np.log10(np.maximum(1 - np.fromiter(adequacy, float), 10**-perfect))

    achieved = f"{share.replace('_', ' ').capitalize()} achieved on the test period"
    axes = new_axes(achieved, f"{title}, {unit}", (4.8, 3.6))
    ticks = {} if target is None else {place([target])[0]: level(target)}
    for at in ticks:
        axes.axvline(at, color=INK, linestyle="--", linewidth=0.9)
    marked: list[tuple[Key, tuple[float, float]]] = []
    for name, own in points.sort_values("tau").groupby("method", sort=False):
        key, x, y = ranking.keys[name], place(own[share]), own[column].to_numpy()
        axes.plot(x, y, "o-", color=key.colour, linewidth=1.3, markersize=3)
        main = (own["tau"].fillna(study.tau) == study.tau).to_numpy()
        short = (own["shortfall_mw"] > ROUNDING_MW).to_numpy()
        axes.plot(x[short], y[short], "o", color=MISS, markersize=8, fillstyle="none", mew=0.8)
        axes.plot(x[main], y[main], "o", color=key.colour, markersize=5.5, zorder=3)
        marked += [(key, spot) for spot in zip(x[main], y[main], strict=True)]

    low, high = axes.get_xlim()
    candidates = [(x, level(t)) for x, t in zip(place(_TICKS), _TICKS, strict=True)]
    for x, label in [(perfect, "no miss"), *(c for c in candidates if c[0] < perfect - 0.39)]:
        if low <= x <= high and all(abs(x - other) > (high - low) / 8 for other in ticks):
            ticks[x] = label
    axes.set_xticks(list(ticks), list(ticks.values()))
    least, most = points[column].min(), points[column].max()
    wide = least > 0 and most > _WIDE * least
    if wide:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if most < 1e3 * least else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value, value)))
        axes.yaxis.set_minor_locator(NullLocator())
    _number(axes, marked)
    description = f"{title} against achieved adequacy, with a line for each method"
    return Panel(title, address(axes), description, "The vertical axis is logarithmic." * int(wide))


def _number(axes: Axes, marked: list[tuple[Key, tuple[float, float]]]) -> None:
    """Tie a numbered disc to each point, at the nearest place that hides no other of them."""
    axes.autoscale_view()
    scale = 72 / axes.figure.dpi  # from pixels to points
    spots = axes.transData.transform([spot for _, spot in marked]).reshape(-1, 2) * scale
    low, high = axes.bbox.get_points() * scale
    turns = np.radians([135, 180, 90, 315, 225, 270, 45, 0])
    around = np.column_stack([np.cos(turns), np.sin(turns)])
    shifts = np.concatenate([reach * around for reach in (15, 29, 43, 57)])
    taken = list(spots)
    for (key, spot), at in zip(marked, spots, strict=True):
        places = at + shifts
        room = np.linalg.norm(places[:, None] - np.array(taken), axis=-1).min(1).clip(max=13)
        inside = ((places > low + 6) & (places < high - 2)).all(1)
        best = int((room * inside).argmax())
        taken.append(places[best])
        axes.annotate(
            str(key.number),
            spot,
            tuple(shifts[best]),
            textcoords="offset points",
            color="white",
            fontsize=7,
            ha="center",
            va="center",
            bbox={"boxstyle": "circle,pad=0.25", "color": key.colour},
            arrowprops={"arrowstyle": "-", "color": key.colour, "lw": 0.6, "patchA": None},
        )


def _points(ranking: Ranking) -> Table:
    points, shares = ranking.study.frontier, list(ranking.levels)
    columns: Columns = {
        **ranking.named(points["method"]),
        "Calibrated to": [ranking.target(tau) if tau > 0 else BLANK for tau in points["tau"]],
        **{
            share.replace("_", " ").capitalize(): map(percent, points[share])
            for share in ["coverage"] * any(map(ranking.overshoots, ranking.study.main)) + shares
        },
        "Uncovered\nmean MW": amounts(points["uncovered_mw"]),
        "Reserve\nmean MW": amounts(points["reserve_mw"]),
        "Shortfall\nmean MW": [
            shortfall(mw) if mw > ROUNDING_MW else "none" for mw in points["shortfall_mw"]
        ],
    }
    if ranking.money:
        columns["Uncertainty cost\n$/h"] = amounts(points["uncertainty_cost"])
    return Table.of("", columns)
