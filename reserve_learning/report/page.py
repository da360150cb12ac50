"""The report, and the tables of results with which it opens."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from reserve_learning.report.background import data_section, methods_section, scope
from reserve_learning.report.blocks import (
    Block,
    Cell,
    Columns,
    Section,
    Table,
    render,
    with_intervals,
    write_page,
)
from reserve_learning.report.frontier import frontier_section
from reserve_learning.report.misses import misses_section, requirements_section
from reserve_learning.report.prices import network_section, ties_section, zones_section
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.service import service_section, service_summary
from reserve_learning.report.sets import sets_section
from reserve_learning.report.verdict import verdict
from reserve_learning.report.words import amount, amounts, percent
from reserve_learning.study.metrics import REPLICATES, RESCALED_REPLICATES
from reserve_learning.study.scorecard import INCUMBENT


def write_report(
    ranking: Ranking,
    path: str | Path,
    *,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    config: str = "",
) -> None:
    """Write the page for a comparison, a single method or a backtest.

    Args:
        notes: What was read, assumed or left out.
        warnings: Why the results deserve less trust, beyond the study's own.
        config: The resolved settings, as YAML.
    """
    makers = [service_section, ties_section, zones_section, network_section]
    if not ranking.by_replay:  # these take each zone's margin for the measure of success
        first = [_differences_section, frontier_section, requirements_section, misses_section]
        makers = [*first, *makers, sets_section]
    sections = [make(ranking) for make in (*makers, methods_section, data_section)]
    write_page(
        path,
        "page.html",
        **_opening(ranking, warnings),
        sections=[section for section in sections if section.blocks],
        notes=notes,
        config=config,
        replicates=f"{REPLICATES:,}",
        rescaled=f"{RESCALED_REPLICATES:,}",
        provenance=ranking.shown.model.provenance,
    )


def notebook_view(ranking: Ranking, warnings: Sequence[str]) -> str:
    """The opening of the report, as HTML whose styles reach nothing around it."""
    return render("notebook.html", **_opening(ranking, warnings))


def _opening(ranking: Ranking, warnings: Sequence[str]) -> dict[str, Any]:
    headline, paragraphs = verdict(ranking)
    return {
        "scope": scope(ranking),
        "passed": bool(ranking.passing),
        "headline": headline,
        "paragraphs": paragraphs,
        "study_warnings": ranking.study.warnings,
        "warnings": warnings,
        "summary": (service_summary if ranking.by_replay else _summary)(ranking),
    }


def _summary(ranking: Ranking) -> list[Block]:
    """The table of results, the incumbent's, and those at the further levels."""
    study, results = ranking.study, ranking.results
    each = ranking.shown
    margins = "every margin of that direction" if "tau_up" in results else "every margin"
    adequacy = f"the share of intervals in which {margins} held the error"
    if each.judge.trips:
        adequacy = f"the mean chance that {margins} held the error and the trips"
    caption = (
        f"Adequacy is {adequacy}, and CI is its confidence interval. Uncovered is the MW beyond "
        "the zones' margins, averaged over all intervals. A method meets the target if it is not "
        "significantly short of it"
    )
    caption += ", nor significantly above the cap" * ("max_uncovered_mw" in results)
    if ranking.money or results["short"].any():
        caption += ", and no interval has shortfall: margin that the system could not supply"
    caption += "."
    if ranking.money:
        caption += " Uncertainty cost is the dispatch cost less the cost with no margins at all."
    if len(ranking.judged) > 1:
        caption += (
            f" Saving is the share of the {'dispatch cost' if ranking.money else 'reserve'} of "
            f"{study.reference}, and is not given where either has shortfall."
        )
    blocks: list[Block] = [_table(ranking, study.tau, caption)]
    if study.incumbent is not None:
        blocks.append(_at_incumbent(ranking))
    note = f"Each shape was fitted for {ranking.target()}; only its radius is set anew."
    return blocks + ranking.at_other_targets(lambda tau: _table(ranking, tau, note))


def _table(ranking: Ranking, tau: float, caption: str) -> Table:
    rows = ranking.results[ranking.results["tau"] == tau].sort_values("cost", kind="stable")
    columns: Columns = ranking.named(rows["method"])
    if ranking.money:
        columns["Dispatch cost\n$/h"] = [
            Cell(cost, f"{amount(row.shortage_cost)} is penalty" * row.short)
            for cost, row in zip(amounts(rows["cost"]), rows.itertuples(), strict=True)
        ]
        columns["Uncertainty cost\n$/h"] = amounts(rows["uncertainty_cost"])
    columns["Reserve\nmean MW"] = amounts(rows["reserve_mw"])
    if len(rows) > 1:
        columns["Saving"] = [
            "reference" if row.method == row.reference else percent(row.saving)
            for row in rows.itertuples()
        ]
    columns |= ranking.reliability(rows)
    if "weighted_adequacy" in rows:
        columns["Weighted adequacy"] = map(percent, rows["weighted_adequacy"])
        caption += " Misses are weighted here, so the target applies to the weighted adequacy."
    columns["Uncovered\nmean MW"] = [
        Cell(text, tone="bad" * over)
        for text, over in zip(amounts(rows["uncovered_mw"]), rows["over"], strict=True)
    ]
    target = ranking.target(tau)
    columns[f"Target\n{target}"] = [ranking.status(row) for row in rows.itertuples()]
    return Table.of(f"Test results at a target of {target}", columns, caption, "results")


def _at_incumbent(ranking: Ranking) -> Table:
    rows, held = ranking.main.sort_values("needed_mw"), ranking.judged.at[INCUMBENT, "reserve_mw"]
    change = rows["needed_difference"] / held if held else pd.Series(float("nan"), rows.index)
    columns: Columns = {
        **ranking.named(rows.index),
        "Would have needed\nmean MW, 95% CI": with_intervals(rows, "needed_mw"),
        f"Less your {amount(held)} MW\nMW, 95% CI": with_intervals(rows, "needed_difference", "+"),
        "Change": ["+" * (share > 0) + percent(share) for share in change],
    }
    apart = ", in each direction apart," * ("tau_up" in rows)
    caption = (
        f"Each method's radius is moved after the fact{apart} until its adequacy on the test is "
        "that of the incumbent, your schedule. This is done anew in each resample."
    )
    caption += " The cap on uncovered MW plays no part here." * ("max_uncovered_mw" in rows)
    if ranking.study.judged[INCUMBENT].fewest_misses < 1:
        columns = {
            "Method": columns["Method"],
            "With hindsight\nmean MW": amounts(rows["needed_mw"]),
        }
        caption += " With no miss to match, these figures are a lower bound, and no saving."
    return Table.of("At the adequacy that your schedule achieved", columns, caption, "results")


def _differences_section(ranking: Ranking) -> Section:
    """Each row's cost less the reference's, with its interval."""
    rows, reference, unit = ranking.judged, ranking.study.reference, ranking.unit
    what = "Cost" if ranking.money else "Reserve"
    if len(rows) == 1:
        return Section("differences", "", [])

    def against(column: str) -> list[Cell]:
        cells = zip(rows.index, with_intervals(rows, column, "+"), strict=True)
        return [Cell("reference") if name == reference else cell for name, cell in cells]

    columns: Columns = {
        "Method": ranking.keys.values(),
        f"Difference as it stands\n{unit}, 95% CI": against("cost_difference"),
        **ranking.reliability(rows),
        f"{what} at equal adequacy\n{unit}": amounts(rows["matched_cost"]),
        f"Difference at equal adequacy\n{unit}, 95% CI": against("matched_difference"),
    }
    caption = (
        "A negative difference favours the method. Where its confidence interval includes zero, "
        "the test period cannot tell the two apart. For equal adequacy, each radius is moved after "
        "the fact until the target is just met, so that no method gains by having missed more. A "
        "learned method is put forward only if it then beats every simple rule that meets the "
        "target, beyond sampling error."
    )
    if ranking.money:
        caption += (
            " The cost of that move is estimated, by dispatching a sample of intervals again."
        )
    if rows["short"].any():
        caption += " Penalties for shortfall are included, and may outweigh all else."
    table = Table.of(f"{what} less that of {reference}", columns, caption, "results")
    return Section("differences", f"{what} differences", [table])
