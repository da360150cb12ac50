"""The tables behind the answer at the top of the page."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from reserve_learning.report.blocks import (
    Block,
    Cell,
    Entry,
    Folded,
    Table,
    amount,
    amounts,
    percent,
    with_intervals,
)
from reserve_learning.report.ranking import Ranking
from reserve_learning.study.evaluation import INCUMBENT


def summary(ranking: Ranking) -> list[Block]:
    """The table of results, the incumbent's, and those at the further levels."""
    study, results = ranking.study, ranking.results
    each = study.main[ranking.featured]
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
    if others := sorted(set(results["tau"]) - {study.tau}):
        note = f"Each shape was fitted for {ranking.target()}; only its radius is set anew."
        title = f"Results at other targets: {'; '.join(map(ranking.target, others))}"
        blocks.append(Folded(title, [_table(ranking, tau, note) for tau in others]))
    return blocks


def _table(ranking: Ranking, tau: float, caption: str) -> Table:
    rows = ranking.results[ranking.results["tau"] == tau].sort_values("cost", kind="stable")
    columns: dict[str, Iterable[Entry]] = {"Method": [ranking.keys[m] for m in rows["method"]]}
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
    columns[f"Target\n{target}"] = [status(ranking, row) for row in rows.itertuples()]
    return Table.of(f"Test results at a target of {target}", columns, caption, "results")


def status(ranking: Ranking, row: Any) -> Cell:
    """Whether a row of results meets the target, and why not."""
    faults = ["below target"] * row.below + ["above cap"] * row.over + ["shortfall"] * row.unable
    if not ranking.study.judged[row.method].judge.judged.all():
        return Cell("not judged", "lacks some margins")
    if faults:
        return Cell("not met", ", ".join(faults), "bad")
    return Cell("met", "within sampling error" * row.near, "good")


def _at_incumbent(ranking: Ranking) -> Table:
    rows, held = ranking.main.sort_values("needed_mw"), ranking.judged.at[INCUMBENT, "reserve_mw"]
    change = rows["needed_difference"] / held if held else pd.Series(float("nan"), rows.index)
    columns: dict[str, Iterable[Entry]] = {
        "Method": [ranking.keys[name] for name in rows.index],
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
