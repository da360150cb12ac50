"""The top of the page: the answer in words, and the table behind it."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from reserve_learning.names import counted
from reserve_learning.report.blocks import (
    Block,
    Cell,
    Entry,
    Folded,
    Table,
    amount,
    amounts,
    level,
    percent,
)
from reserve_learning.report.ranking import Ranking, shortfall, span
from reserve_learning.study.metrics import block_bootstrap

_FEW_DAYS = 30  # with fewer blocks than this, a bootstrap's interval tends to be too narrow


def verdict(ranking: Ranking) -> tuple[str, list[str]]:
    """The headline, and the paragraphs that support it."""
    study, name = ranking.study, ranking.featured
    row, target = ranking.main.loc[name], level(study.tau)
    alone = len(ranking.main) == 1
    if not ranking.passing:
        subject = f"{name} does not meet" if alone else "No method meets"
        headline = f"{subject} the {target} target" + " without shortfall" * (not row["below"])
        nearest = (
            "The most adequate"
            if row["below"]
            else "Of those whose margins reach it, within sampling error, the least short"
        )
        opening = "It" if alone else f"{nearest} is {name}. It"
    elif alone:
        headline, opening = f"{name} meets the {target} target", "It"
    else:
        which = "cheapest" if len(ranking.passing) > 1 else "only"
        headline, opening = f"{name} is the {which} method that meets the {target} target", "It"
        if which == "cheapest" and not ranking.money:
            headline = f"{name} meets the {target} target with the least reserve"

    if ranking.passing and _achieved(row) < study.tau:
        headline += ", within sampling error"

    cost = ""
    if ranking.money:
        cost = (
            f", at a dispatch cost of {amount(row['cost'])} $/h, of which "
            f"{amount(row['uncertainty_cost'])} $/h is due to uncertainty"
        )
        if row["short"]:
            cost += f", including {amount(row['shortage_cost'])} $/h of penalties for shortfall"
    sure = f" (95% confidence interval: {span(row, 'adequacy')})" * int(row["adequacy"] < 1)
    said = [
        f"{opening} requires {amount(row['reserve_mw'])} MW of reserve on average{cost}. "
        f"Its margins were adequate in {percent(row['adequacy'])} of the test intervals"
        f"{sure}, with {_shortfall(row)}. {_judged(row)}".strip()
    ]
    if ranking.passing and name != study.reference:
        said.append(_against_reference(ranking))
    if len(ranking.passing) > 1:
        said += _close_second(ranking) + _outright(ranking)
    days = row["test_rows"] * study.history.step / pd.Timedelta(days=1)
    if days < _FEW_DAYS:
        said.append(
            f"The test period holds only {counted(max(1, round(days)), 'day')} of data, so all "
            "confidence intervals here are rough, and probably too narrow."
        )
    return f"{headline}.", said


def summary(ranking: Ranking) -> list[Block]:
    """The table of results, and those at the further levels."""
    study, results = ranking.study, ranking.results
    caption = (
        "Adequacy is the share of intervals in which every margin held the forecast error, "
        "and CI is its confidence interval. Shortfall "
        "is margin that the system could not supply. A method meets the target if its adequacy "
        "is not significantly below it and no interval has shortfall."
    )
    if ranking.money:
        caption += " Uncertainty cost is the dispatch cost less the cost with no margins at all."
    if len(ranking.main) > 1:
        caption += (
            f" Saving is the share of the {'dispatch cost' if ranking.money else 'reserve'} of "
            f"{study.reference}, and is not given where either method has shortfall."
        )
    blocks: list[Block] = [_table(ranking, study.tau, caption)]
    if others := sorted(set(results["tau"]) - {study.tau}):
        note = f"Each shape was fitted for {level(study.tau)}; only its radius is set anew."
        title = f"Results at other targets: {', '.join(map(level, others))}"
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
    columns[f"Target\n{level(tau)}"] = [_status(row) for row in rows.itertuples()]
    return Table.of(f"Test results at a target of {level(tau)}", columns, caption, "results")


def _status(row: Any) -> Cell:
    faults = ["below target"] * row.below + ["shortfall"] * row.short
    if faults:
        return Cell("not met", ", ".join(faults), "bad")
    return Cell("met", "within sampling error" * (_achieved(row) < row.tau), "good")


def _achieved(row: Any) -> float:
    return float(getattr(row, "weighted_adequacy", row.adequacy))


def _judged(row: pd.Series) -> str:
    subject = "Before shortfall, its adequacy is" if row["short"] else "That is"
    if "weighted_adequacy" in row:
        subject = f"Its weighted adequacy, {percent(row['weighted_adequacy'])}, is"
    if row["below"]:
        return f"{subject} significantly below the target."
    if _achieved(row) < row["tau"]:
        return f"{subject} under the target, but by no more than sampling error can explain."
    return ""


def _shortfall(row: pd.Series) -> str:
    if not row["short"]:
        return "no shortfall"
    return (
        f"a mean shortfall of {shortfall(row['shortfall_mw'])} MW, after which "
        f"{percent(row['delivered_adequacy'])} were adequate"
    )


def _against_reference(ranking: Ranking) -> str:
    reference = ranking.study.reference
    row, base = ranking.main.loc[ranking.featured], ranking.main.loc[reference]
    sign = -1 if row["cost_difference"] <= 0 else 1
    ends = sorted(sign * row[f"cost_difference_{end}"] for end in ("low", "high"))
    size, low, high = amounts([sign * row["cost_difference"], *ends])
    text = (
        f"It {'costs' if ranking.money else 'requires'} {size} {ranking.unit} "
        f"{'less' if sign < 0 else 'more'} than {reference}"
    )
    asides = [percent(abs(row["saving"]))] if pd.notna(row["saving"]) else []
    if low != high:  # a difference that is the same every day has no sampling error
        asides.append(f"95% CI: {low} to {high} {ranking.unit}")
    text += f" ({'; '.join(asides)})" if asides else ""
    text += f", whose adequacy was {percent(base['adequacy'])}, with {_shortfall(base)}."
    if base["short"]:
        return f"{text} That difference includes penalties for shortfall, and is not a saving."
    if sign < 0 and base["adequacy_low"] > row["adequacy_high"]:
        return (
            f"{text} So some or all of the saving comes from buying less reliability; the "
            "frontier below compares the methods at equal adequacy."
        )
    return text


def _outright(ranking: Ranking) -> list[str]:
    """The next choice, for a reader who will accept no figure under the target."""
    rows = ranking.main.loc[ranking.passing]
    reached = [row for row in rows.itertuples() if _achieved(row) >= row.tau]
    if not reached or reached[0].method == ranking.featured:
        return []
    row = reached[0]
    return [
        f"The next that reached the target outright is {row.method}, with "
        f"{percent(row.adequacy)} adequacy and no shortfall, for "
        f"{amount(row.cost - rows['cost'].iloc[0])} {ranking.unit} more."
    ]


def _close_second(ranking: Ranking) -> list[str]:
    study, (first, second) = ranking.study, ranking.passing[:2]
    costs = [study.main[name].intervals["cost"] for name in (first, second)]
    low, _ = block_bootstrap((costs[1] - costs[0]).dropna(), study.history.step, study.seed)
    if low > 1e-9 * abs(costs[0].mean()):
        return []
    return [f"Its lead over {second}, which also meets the target, is within sampling error."]
