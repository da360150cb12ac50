"""What the replay found: realised cost against service, and where and when load was shed."""

import pandas as pd

from reserve_learning.history.features import local_times
from reserve_learning.names import counted, listed
from reserve_learning.report.blocks import (
    GREY,
    INK,
    MISS,
    Block,
    Cell,
    Columns,
    Folded,
    Gallery,
    Key,
    Panel,
    Paragraph,
    Section,
    Table,
    with_bars,
    with_intervals,
)
from reserve_learning.report.canvas import address, as_days, new_axes, show_times
from reserve_learning.report.frontier import frontier_panel
from reserve_learning.report.ranking import Ranking, shortfall, span
from reserve_learning.report.verdict import replay_cautions
from reserve_learning.report.words import amounts, only, percent, sampled_in_words
from reserve_learning.study.results import ROUNDING_MW
from reserve_learning.study.scorecard import Evaluation

_MOST_ROWS = 10
_SYSTEM_WIDE = "anywhere: no limit bound"


def service_summary(ranking: Ranking) -> list[Block]:
    """The replay's table, and those at the further levels."""
    study = ranking.study
    value = study.rows[0].rules.value_of_lost_load
    caption = (
        "The replay fixes what was bought, reveals the actuals and dispatches again. Service is "
        "the share of intervals in which it shed no load. Realised cost is the reserve payments, "
        f"the fuel{', starts and no-load costs' * bool(study.calendar)}, and the lost load at "
        f"{value:,g} $/MWh. Perfect foresight knows the actuals and buys no reserve, but may lose "
        f"load too. {replay_cautions(ranking)}"
    ).strip()
    others = ranking.at_other_targets(lambda tau: _results(ranking, tau, ""))
    return [_results(ranking, study.tau, caption), *others]


def service_section(ranking: Ranking) -> Section:
    """Empty unless there was a replay."""
    study, name = ranking.study, ranking.featured
    if study.rows[0].shed is None:
        return Section("service", "", [])
    panels = [
        frontier_panel(ranking, "service", "above_foresight", "Cost above foresight", "$/h"),
        frontier_panel(ranking, "service", "reserve_mw", "Reserve", "MW"),
    ]
    legend = list(ranking.keys.values())
    legend += [Key(f"target, {ranking.target()}", INK, "dashed")] * ("service" in ranking.levels)
    legend += [Key("with shortfall", MISS, "ring")] * bool(
        study.frontier["shortfall_mw"].max() > ROUNDING_MW
    )
    caption = (
        "Each line is one shape, calibrated to several levels in turn, and the numbered point is "
        f"the one for {ranking.target()}. More reserve costs more and loses less load, so the "
        "realised cost has a least value. "
    ) + sampled_in_words(
        study,
        "In a long test or a large system, levels with no table of results are estimated from a "
        "sample of the intervals.",
    )
    others = [
        Folded(f"Load shed under {other}", _shed(ranking, each))
        for other, each in study.judged.items()
        if other != name
    ]
    blocks = [
        *([] if ranking.by_replay else service_summary(ranking)),
        Gallery(panels, legend, caption),
        _least_cost(ranking),
        *_shed(ranking, study.main[name]),
        *others,
    ]
    return Section("service", "Service and realised cost", blocks)


def _results(ranking: Ranking, tau: float, caption: str) -> Table:
    rows = ranking.results[ranking.results["tau"] == tau].sort_values("realised_cost")
    columns: Columns = {
        **ranking.named(rows["method"]),
        "Reserve\nmean MW": [
            Cell(text, f"{shortfall(row.shortfall_mw)} short" * row.short, "bad" * row.short)
            for text, row in zip(amounts(rows["reserve_mw"]), rows.itertuples(), strict=True)
        ],
        "Service\n95% CI": [
            Cell(percent(row.service), span(row, "service")) for row in rows.itertuples()
        ],
        "Unserved\nMW, 95% CI": with_intervals(rows, "unserved_mw"),
        "Realised cost\n$/h": amounts(rows["realised_cost"]),
        "Of it, lost load\n$/h": amounts(rows["lost_load_cost"]),
        "Above foresight\n$/h, 95% CI": with_intervals(rows, "above_foresight"),
    }
    if ranking.by_replay:
        if "service" not in ranking.levels:  # then the column above is not what is judged
            columns |= ranking.reliability(rows)
        columns[f"Target\n{ranking.target(tau)}"] = [ranking.status(r) for r in rows.itertuples()]
    return Table.of(f"The replay at a target of {ranking.target(tau)}", columns, caption, "results")


def _least_cost(ranking: Ranking) -> Table:
    points = ranking.study.frontier.dropna(subset="tau")
    best = points.loc[points.groupby("method", sort=False)["above_foresight"].idxmin()]
    ends = {points["tau"].min(): "the lowest tried", points["tau"].max(): "the highest tried"}
    columns: Columns = {
        **ranking.named(best["method"]),
        "Calibrated to": [Cell(ranking.target(tau), ends.get(tau, "")) for tau in best["tau"]],
        "Service": map(percent, best["service"]),
        "Reserve\nmean MW": amounts(best["reserve_mw"]),
        "Above foresight\n$/h": amounts(best["above_foresight"]),
    }
    caption = (
        "Chosen after the fact, and a few large events can decide it. It rises with "
        "value_of_lost_load. frontier.csv has every level."
    )
    return Table.of("The level at which the realised cost was least", columns, caption)


def _shed(ranking: Ranking, each: Evaluation) -> list[Block]:
    assert each.shed is not None
    legend = [
        Key(f"up reserve of {each.name}", ranking.keys[each.name].colour, "patch"),
        Key("net error of the system", GREY, "dot"),
        Key("load was shed", MISS, "dot"),
    ]
    caption = (
        "Load is shed where the error passes the reserve, or where a limit strands some of it."
    ) + " So can a ramp, or storage that earlier errors have drained." * bool(
        ranking.study.calendar
    )
    course = Gallery([_course(ranking, each)], legend, caption, "wide")
    if each.shed.empty:
        return [course, Paragraph(f"{each.name} shed no load in the test.")]
    shed = each.shed.assign(mwh=each.shed["unserved_mw"] * (each.step / pd.Timedelta(hours=1)))
    shed["place"] = shed["place"].replace("", _SYSTEM_WIDE)
    return [course, _places(shed), _spells(shed, each.step, ranking.study.history.timezone)]


def _course(ranking: Ranking, each: Evaluation) -> Panel:
    times = each.intervals.index.tz_convert(ranking.study.history.timezone)
    days = as_days(times)
    up, error = each.reserves["up_mw"], each.errors["up"].sum(axis=1).to_numpy()
    lost, colour = each.intervals["service"].to_numpy() < 0.5, ranking.keys[each.name].colour
    axes = new_axes("", "MW", (9.6, 2.8))
    edges = times.union(times + each.step)
    heights = up.reindex(edges.tz_convert("UTC"), fill_value=0.0)  # none where nothing was tested
    axes.fill_between(
        as_days(edges), heights, color=colour, alpha=0.3, lw=0, step="post", rasterized=True
    )
    axes.plot(days[error > 0], error[error > 0], ".", color=GREY, markersize=2, rasterized=True)
    axes.plot(days[lost], error[lost].clip(0), ".", color=MISS, markersize=5, rasterized=True)
    show_times(axes, times[0], times[-1] + each.step)
    axes.set_ylim(bottom=0)
    note = f"Load was shed in {lost.sum():,} of {counted(len(lost), 'interval')}."
    note += " Those that need a trip to shed load are not marked." * bool(each.judge.trips)
    description = "Up reserve and net errors through the test, with the intervals that shed load"
    return Panel("When load was shed", address(axes), description, note)


def _places(shed: pd.DataFrame) -> Table:
    groups = shed.groupby("place")
    energy = groups["mwh"].sum().nlargest(_MOST_ROWS)
    columns: Columns = {
        "Bus or zone": map(str, energy.index),
        "Intervals": [f"{count:,}" for count in groups.size()[energy.index]],
        "Unserved\nMWh": with_bars(energy),
        "At their limit\nmost often first": [_limits(groups.get_group(at)) for at in energy.index],
    }
    caption = (
        "Where no line or transfer limit bound, too little reserve could be had, and the load "
        "could be shed anywhere. Behind a limit, several buses may do equally well."
    )
    return Table.of(
        "Where load was shed",
        columns,
        caption + only(_MOST_ROWS, len(groups), "largest", "shed.csv"),
    )


def _spells(shed: pd.DataFrame, step: pd.Timedelta, timezone: str) -> Table:
    numbers = (shed.index.to_series().diff() > step).cumsum().to_numpy()
    groups = shed.assign(spell=numbers).groupby("spell")
    energy = groups["mwh"].sum().nlargest(_MOST_ROWS)
    spells = [groups.get_group(number) for number in energy.index]
    columns: Columns = {
        f"From\n{timezone}": [
            f"{local_times(spell.index, timezone)[0]:%Y-%m-%d %H:%M}" for spell in spells
        ],
        "Hours": [f"{spell.index.nunique() * step / pd.Timedelta(hours=1):g}" for spell in spells],
        "Peak\nMW": amounts(spell.groupby(level=0)["unserved_mw"].sum().max() for spell in spells),
        "Unserved\nMWh": with_bars(energy),
        "At their limit": map(_limits, spells),
    }
    return Table.of(
        "The worst spells", columns, only(_MOST_ROWS, len(groups), "largest", "shed.csv").strip()
    )


def _limits(shed: pd.DataFrame) -> str:
    names = shed["limits"].explode().value_counts().index
    return listed(names, most=4) if len(names) else "none"
