"""Which methods meet the target, and which one the page puts forward."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from reserve_learning.report.blocks import Cell, Key, amount, percent
from reserve_learning.report.canvas import COLOURS
from reserve_learning.study.results import ROUNDING_MW, Study


@dataclass(frozen=True, eq=False)
class Ranking:
    """A study as the page reads it. ``money`` is False where the cost is just the total MW."""

    study: Study
    money: bool

    @property
    def unit(self) -> str:
        """Of the cost."""
        return "$/h" if self.money else "MW"

    @cached_property
    def results(self) -> pd.DataFrame:
        """The study's results, with two flags.

        ``below``: the adequacy is significantly below the row's level. Where misses are
        weighted, so is this test. ``short``: some interval has shortfall.
        """
        study = self.study
        below = [
            each.is_below("adequacy", each.model.calibrated().tau, study.seed)
            for each in study.evaluations
        ]
        short = [each.intervals["shortfall_mw"].max() > ROUNDING_MW for each in study.evaluations]
        return study.results.assign(below=below, short=short)

    @cached_property
    def main(self) -> pd.DataFrame:
        """The rows at the study's own level, by method."""
        rows = self.results[self.results["tau"] == self.study.tau]
        return rows.set_index("method", drop=False).rename_axis(None)

    @cached_property
    def passing(self) -> list[str]:
        """The methods that are not below the target and have no shortfall, cheapest first."""
        rows = self.main[~self.main["below"] & ~self.main["short"]]
        return list(rows.sort_values("cost", kind="stable").index)

    @cached_property
    def featured(self) -> str:
        """The method shown in detail: the cheapest that passes.

        If none does, the least short of those not below the target, or else the most adequate.
        """
        if self.passing:
            return self.passing[0]
        reached = self.main[~self.main["below"]]
        best = reached["shortfall_mw"].idxmin() if len(reached) else self.main["adequacy"].idxmax()
        return str(best)

    @cached_property
    def keys(self) -> dict[str, Key]:
        """Each method's number and colour, which are the same all over the page."""
        return {
            name: Key(name, COLOURS[place % len(COLOURS)], number=place + 1)
            for place, name in enumerate(self.study.main)
        }

    def reliability(self, rows: pd.DataFrame) -> dict[str, list[Cell]]:
        """The columns of adequacy and shortfall, which go wherever a saving is shown."""
        return {
            "Adequacy\n95% CI": [
                Cell(percent(row.adequacy), span(row, "adequacy"), "bad" * row.below)
                for row in rows.itertuples()
            ],
            "Shortfall\nmean MW": [
                Cell(
                    shortfall(row.shortfall_mw),
                    f"leaves {percent(row.delivered_adequacy)} adequate",
                    "bad",
                )
                if row.short
                else Cell("none")
                for row in rows.itertuples()
            ],
        }


def span(row: object, column: str) -> str:
    """The confidence interval of a share in a row of results."""
    if getattr(row, column) == 1:
        return "in every interval"
    return " to ".join(percent(getattr(row, f"{column}_{end}")) for end in ("low", "high"))


def shortfall(mean_mw: float) -> str:
    """A mean shortfall that is not zero, however small."""
    return "under 0.01" if mean_mw < 0.01 else amount(mean_mw)
