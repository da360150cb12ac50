"""Which methods meet the target, and which one is put forward."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.model.model import ReserveModel
from reserve_learning.report.blocks import (
    COLOURS,
    INK,
    Block,
    Cell,
    Columns,
    Folded,
    Key,
    Table,
)
from reserve_learning.report.words import (
    amount,
    levels_in_words,
    percent,
)
from reserve_learning.sets.fixed import TrueFactor
from reserve_learning.sets.quantiles.learned import LearnedForecaster
from reserve_learning.study.metrics import block_bootstrap, central
from reserve_learning.study.results import ROUNDING_MW, Findings, is_unable
from reserve_learning.study.scorecard import INCUMBENT, Evaluation, level_key
from reserve_learning.study.ties import megawatts_alone, tie_table


@dataclass(frozen=True, eq=False)
class Ranking:
    """A study as its reader is told it. ``money`` is False where the cost is just the total MW."""

    study: Findings
    money: bool

    @property
    def unit(self) -> str:
        """Of the cost."""
        return "$/h" if self.money else "MW"

    @cached_property
    def results(self) -> pd.DataFrame:
        """The study's results, with flags.

        ``below``: an adequacy is significantly below its level; where misses are weighted, so is
        this test. ``over``: the uncovered MW are significantly above their cap. ``near``: a rule
        is not kept, though perhaps by chance. ``short``: some interval has shortfall.
        ``unable``: that is more than a trifle which integer commitment leaves.
        """
        flags, seed = [], self.study.seed
        for each in self.study.rows:
            table, cap = each.intervals, each.rules.max_uncovered_mw or np.inf
            under = any(
                np.average(table[column], weights=table["weight"]) < tau
                for column, tau in each.levels.items()
            )
            flags.append(
                {
                    "below": each.misses_levels(seed),
                    "over": each.passes_cap(seed),
                    "near": under or table[each.capped].mean() > cap,
                    "short": table["shortfall_mw"].max() > ROUNDING_MW,
                    "unable": is_unable(each),
                }
            )
        return self.study.results.join(pd.DataFrame(flags))

    @cached_property
    def judged(self) -> pd.DataFrame:
        """The rows at the study's own level, by name: the methods, then the incumbent."""
        rows = self.results[self.results["tau"] == self.study.tau]
        return rows.set_index("method", drop=False).rename_axis(None)

    @cached_property
    def main(self) -> pd.DataFrame:
        """Those of the methods."""
        return self.judged.loc[list(self.study.main)]

    @property
    def levels(self) -> dict[str, float]:
        """The study's own, by the column that must reach each."""
        return self.study.main[self.study.reference].levels

    @property
    def by_replay(self) -> bool:
        """Whether methods are compared by realised cost, since no zone's margin sets the level."""
        return not all(each.sized_by_margins for each in self.study.main.values())

    @property
    def on_service(self) -> bool:
        """Whether the levels are of the replay."""
        return self.study.main[self.study.reference].on_service

    def target(self, tau: float | None = None) -> str:
        """The levels as they were set, or scaled to a joint ``tau``: ``99% up and 90% down``."""
        rules = self.study.main[self.study.reference].rules.at(tau)
        return levels_in_words(rules, map(way_of, self.levels))

    @cached_property
    def passing(self) -> list[str]:
        """The methods that keep the rules and have no shortfall, cheapest first."""
        rows = self.main[~self.main[["below", "over", "unable"]].any(axis=1)]
        return list(
            rows.sort_values("realised_cost" if self.by_replay else "cost", kind="stable").index
        )

    @cached_property
    def simple(self) -> list[str]:
        """The simple rules among those: the rolling rule, then the others by ``fair_cost``."""
        names = [name for name in self.passing if is_simple(self.study.main[name].model)]
        return sorted(names, key=lambda name: (name != "rolling_percentile", self.fair_cost(name)))

    @cached_property
    def featured(self) -> str:
        """The method that is put forward, and shown in detail.

        It is the first simple rule that no method beats, or else the best method that beats all
        simple rules. If none passes, it is the least short of those that keep the rules, or else
        the most reliable.
        """
        if not self.passing:
            reached = self.main[~self.main["below"] & ~self.main["over"]]
            shortest = len(reached) and reached["shortfall_mw"].idxmin()
            reliability = self.main["service" if self.on_service else "adequacy"]
            return str(shortest or reliability.idxmax())
        ranked = sorted(self.passing, key=self.fair_cost)
        unbeaten = [rule for rule in self.simple if not any(self.beats(m, rule) for m in ranked)]
        winners = [m for m in ranked if all(self.beats(m, rule) for rule in self.simple)]
        return (unbeaten or winners or sorted(self.simple, key=self.fair_cost))[0]

    @property
    def shown(self) -> Evaluation:
        """The featured method's evaluation."""
        return self.study.main[self.featured]

    @property
    def shows_coverage(self) -> bool:
        """Whether coverage says anything that adequacy does not."""
        if self.shown.rules.trips is not None or self.sharer:
            return False
        return bool((self.results["coverage"] < self.results["adequacy"]).any())

    @cached_property
    def sharer(self) -> str | None:
        """The method whose use of the ties is shown: the featured one, or the best that shares."""
        names = [name for name, each in self.study.main.items() if each.sharing is not None]
        return min(names, key=lambda m: (m != self.featured, self.fair_cost(m)), default=None)

    @cached_property
    def sharing(self) -> tuple[pd.Series, pd.DataFrame]:
        """That method's MW with no ties by ``(direction, zone)``, and its table of ties."""
        each = self.study.main[str(self.sharer)]
        return megawatts_alone(each), tie_table(each)

    def fair_cost(self, name: str) -> float:
        """The cost at the target, or as it stands for a radius that does not aim at adequacy."""
        row = self.main.loc[name]
        if self.by_replay:
            return float(row["realised_cost"])
        as_it_stands = self.overshoots(name) or pd.isna(row["matched_cost"])
        return float(row["cost" if as_it_stands else "matched_cost"])

    def overshoots(self, name: str) -> bool:
        """Whether it is calibrated on a coverage that asks for more than adequacy does."""
        row = self.main.loc[name]
        return bool(row["calibrate_on"] == "coverage" and row["coverage"] < row["adequacy"])

    def lead(self, name: str, other: str) -> tuple[float, float, float]:
        """How much less a method costs than another at equal adequacy, with the interval."""
        if self.by_replay:
            own, theirs = (self.study.judged[m].intervals["realised_cost"] for m in (name, other))
            step, seed = self.study.history.step, self.study.seed
            return float((theirs - own).mean()), *block_bootstrap(theirs - own, step, seed)
        saved = self.study.matched_costs[other] - self.study.matched_costs[name]
        return float(saved[0]), *central(saved[1:])

    def beats(self, name: str, other: str) -> bool:
        """Whether it is better at equal adequacy, beyond sampling error."""
        rounding = 1e-9 * abs(self.fair_cost(other))
        return self.fair_cost(name) < self.fair_cost(other) and self.lead(name, other)[1] > rounding

    @cached_property
    def keys(self) -> dict[str, Key]:
        """Each row's number and colour, which are the same all over the page."""
        return {
            name: Key(name, INK if name == INCUMBENT else COLOURS[at % len(COLOURS)], number=at + 1)
            for at, name in enumerate(self.study.judged)
        }

    def named(self, names: Iterable[str]) -> Columns:
        """The first column of a table of methods."""
        return {"Method": [self.keys[name] for name in names]}

    def status(self, row: Any) -> Cell:
        """Whether a row of results meets the target, and why not."""
        faults = ["below target"] * row.below + ["above cap"] * row.over
        faults += ["shortfall"] * row.unable
        if not self.study.judged[row.method].judge.judged.all():
            return Cell("not judged", "lacks some margins")
        if faults:
            return Cell("not met", ", ".join(faults), "bad")
        return Cell("met", "within sampling error" * row.near, "good")

    def at_other_targets(self, table: Callable[[float], Table]) -> list[Block]:
        """A table for each further level, folded away."""
        others = sorted(set(self.results["tau"]) - {self.study.tau})
        title = f"Results at other targets: {'; '.join(map(self.target, others))}"
        return [Folded(title, [*map(table, others)])] if others else []

    def reliability(self, rows: pd.DataFrame) -> Columns:
        """The columns of adequacy and shortfall, which go wherever a saving is shown."""
        columns: Columns = {}
        for column in self.levels:
            columns[f"{column.replace('_', ' ').capitalize()}\n95% CI"] = [
                Cell(percent(row[column]), span(row, column), "bad" * _fails(row, column))
                for _, row in rows.iterrows()
            ]
        if "finer_adequacy" in rows:
            columns["Adequacy\nat the actuals' step"] = map(percent, rows["finer_adequacy"])
        if self.money or rows["short"].any():
            columns["Shortfall\nmean MW"] = [
                Cell(
                    shortfall(row.shortfall_mw),
                    f"leaves {percent(row.delivered_adequacy)} adequate",
                    "bad",
                )
                if row.short
                else Cell("none")
                for row in rows.itertuples()
            ]
        return columns


def way_of(column: str) -> str:
    """``up`` for ``adequacy_up``, and nothing for a figure of all margins."""
    return column.partition("_")[2]


def span(row: Any, column: str) -> str:
    """The confidence interval of a share in a row of results."""
    if pd.isna(share := getattr(row, column)):
        return ""
    if share == 1:
        return "in every interval"
    return " to ".join(percent(getattr(row, f"{column}_{end}")) for end in ("low", "high"))


def shortfall(mean_mw: float) -> str:
    """A mean shortfall that is not zero, however small."""
    return "under 0.01" if mean_mw < 0.01 else amount(mean_mw)


def _fails(row: pd.Series, column: str) -> bool:
    key = level_key(column)
    return bool(row["below"] and (key == "tau" or row[f"{column}_high"] < row[key]))


def is_simple(model: ReserveModel) -> bool:
    """Whether it trains nothing, and stands on no trees, no networks and no known truth."""
    learns = isinstance(model.preprocessor.forecaster, LearnedForecaster)
    return not (model.method["objective"] or learns or isinstance(model.sets.family, TrueFactor))
