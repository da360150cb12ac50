"""A finished study, and the tables and warnings that are read off it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reserve_learning.history.features import local_times
from reserve_learning.history.history import History
from reserve_learning.history.splits import Fold, complete_times
from reserve_learning.study.evaluation import Evaluation
from reserve_learning.study.metrics import block_bootstrap

#: MW of shortfall that are only the solver's rounding.
ROUNDING_MW = 1e-6

_REFERENCES = ("rolling_percentile", "covariance")


@dataclass(frozen=True, eq=False)
class Study:
    """What several methods did on the same folds.

    Attributes:
        tau: The level that the shapes were trained for.
        evaluations: One for each method and level.
        frontier: ``method, tau, uncertainty_cost, reserve_mw, shortfall_mw, coverage,
            adequacy`` at several levels, with each shape fixed. Away from the study's own
            levels, the costs and MW come from a sample of the intervals.
    """

    history: History
    folds: tuple[Fold, ...]
    tau: float
    seed: int
    evaluations: list[Evaluation]
    frontier: pd.DataFrame

    @property
    def main(self) -> dict[str, Evaluation]:
        """Each method's evaluation at the study's own level."""
        return self._at(self.tau)

    @property
    def reference(self) -> str:
        """What costs are compared with: the rolling rule, ``covariance``, or the first."""
        return next(name for name in (*_REFERENCES, *self.main) if name in self.main)

    @cached_property
    def results(self) -> pd.DataFrame:
        """The table of ``results.csv``.

        ``saving`` is the share of the reference's cost that a method saves. It is blank if
        either pays for shortfall; ``cost_difference`` always includes that payment.
        """
        rows = []
        for each in self.evaluations:
            base = self._at(each.model.calibrated().tau)[self.reference].intervals
            difference = each.intervals["cost"] - base["cost"]
            low, high = block_bootstrap(difference, self.history.step, self.seed)
            short = max(base["shortfall_mw"].max(), each.intervals["shortfall_mw"].max())
            plain = short <= ROUNDING_MW and base["cost"].mean() > 0
            rows.append(
                {
                    **each.summary(self.seed),
                    "reference": self.reference,
                    "saving": 0.0 - difference.mean() / base["cost"].mean() if plain else np.nan,
                    "cost_difference": difference.mean(),
                    "cost_difference_low": low,
                    "cost_difference_high": high,
                    "seed": self.seed,
                }
            )
        return pd.DataFrame(rows)

    @cached_property
    def breakdown(self) -> pd.DataFrame:
        """``method, by, group, adequacy, rows``: by local month and hour, zone and direction."""
        tables = []
        for method, each in self.main.items():
            local = local_times(each.intervals.index, self.history.timezone)
            held = each.beyond <= 0
            adequate = each.intervals["adequacy"]
            groups = {
                "month": adequate.groupby(local.strftime("%Y-%m")),
                "hour": adequate.groupby(local.hour),
            }
            for by in ("zone", "direction"):
                groups[by] = (
                    held.T.groupby(level=by, sort=False).all().stack().groupby(level=0, sort=False)
                )
            for by, group in groups.items():
                table = group.agg(adequacy="mean", rows="size").reset_index(names="group")
                tables.append(table.assign(method=method, by=by, group=table["group"].astype(str)))
        return pd.concat(tables, ignore_index=True)[["method", "by", "group", "adequacy", "rows"]]

    @property
    def parts(self) -> pd.DataFrame:
        """``fold, part, first, last, rows`` of the complete rows."""
        times, rows = complete_times(self.history), []
        for number, fold in enumerate(self.folds, start=1):
            spans = {
                "train": (times[0], fold.tune_start),
                "tune": (fold.tune_start, fold.calibration_start),
                "calibration": (fold.calibration_start, fold.calibration_end),
                "test": (fold.test_start, fold.test_end),
            }
            for part, (start, end) in spans.items():
                inside = times[(times >= start) & (times < end)]
                rows.append((number, part, inside[0], inside[-1], len(inside)))
        return pd.DataFrame(rows, columns=["fold", "part", "first", "last", "rows"])

    def table(self, name: str) -> pd.DataFrame:
        """All methods' ``zones``, ``lines``, ``buses`` or ``limits`` in one table."""
        tables = {method: getattr(each, name) for method, each in self.main.items()}
        return pd.concat(tables, names=["method"]).reset_index()

    @property
    def warnings(self) -> list[str]:
        """What a reader must know before trusting the results."""
        return [*self.missed_targets, *self.shortfalls]

    @cached_property
    def missed_targets(self) -> list[str]:
        """A sentence, with a remedy, for each result that is significantly below its level."""
        said = []
        for each in self.evaluations:
            done, intervals = each.model.calibrated(), each.intervals
            name, rules, remedy = each.model.method["name"], done.rules, done.calibrator.remedy
            checks = [(done.on, "covered" if done.on == "coverage" else done.on, "tau", remedy)]
            if rules.tau_up is not None:
                checks = [
                    (f"adequacy {way}", f"adequacy_{way}", f"tau_{way}", remedy)
                    for way in ("up", "down")
                ]
            advice = "Add units or line capacity, or lower tau."
            checks.append(("adequacy after shortfall", "delivered_adequacy", "tau", advice))
            for what, column, key, advice in checks:
                level = getattr(rules, key)
                if each.is_below(column, level, self.seed):
                    share = np.average(intervals[column], weights=intervals["weight"])
                    said.append(
                        f"{name}: test {what} is {share:.{3 + (level > 0.995)}f}, significantly "
                        f"below {key}={level:g}. {advice}"
                    )
                    break
            uncovered, cap = intervals["uncovered_mw"], rules.max_uncovered_mw
            if cap and block_bootstrap(uncovered, self.history.step, self.seed)[0] > cap:
                said.append(
                    f"{name}: {uncovered.mean():,.2f} MW are uncovered on average, significantly "
                    f"above max_uncovered_mw={cap:g}. {remedy}"
                )
            said += filter(None, [each.glitch_warning])
        return said

    @property
    def shortfalls(self) -> list[str]:
        """A sentence for each result whose margins the system could not always hold."""
        said = []
        for each in self.evaluations:
            intervals = each.intervals
            if (short := intervals["shortfall_mw"] > ROUNDING_MW).any():
                said.append(
                    f"{each.model.method['name']}: at tau={each.model.calibrated().tau:g} the "
                    f"system cannot hold the margins in {short.mean():.1%} of the intervals. The "
                    f"shortfall averages {intervals['shortfall_mw'].mean():,.2f} MW and adds "
                    f"{intervals['shortage_cost'].mean():,.0f} $/h to the cost; counting it, "
                    f"adequacy is {intervals['delivered_adequacy'].mean():.3f}."
                )
        return said

    def _at(self, tau: float) -> dict[str, Evaluation]:
        return {
            each.model.method["name"]: each
            for each in self.evaluations
            if each.model.calibrated().tau == tau
        }
