"""A finished study, and the tables and warnings that are read off it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from reserve_learning.calibration.quantile import Array
from reserve_learning.history.calendar import Calendar
from reserve_learning.history.features import local_times
from reserve_learning.history.history import History
from reserve_learning.history.splits import Fold, complete_times
from reserve_learning.names import counted
from reserve_learning.study.metrics import Resamples, block_bootstrap, central
from reserve_learning.study.scorecard import Evaluation, imbalances, level_key

#: MW of shortfall that are only the solver's rounding.
ROUNDING_MW = 1e-6

_TRIFLE = 1e-3  # of the reserve
_REFERENCES = ("rolling_percentile", "covariance")
_SHARES = ["adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"]
_WORDS = {"covered": "coverage", "delivered_adequacy": "adequacy after shortfall"}


@dataclass(frozen=True, eq=False)
class Findings:
    """What several methods did on the same folds.

    Attributes:
        tau: The level that the shapes were trained for.
        evaluations: One for each method and level.
        frontier: Each method's cost, MW and adequacy at several levels, with its shape fixed,
            and the incumbent's. Away from the study's own levels, the costs and MW come from a
            sample of the intervals. With a horizon all do, with any commitment relaxed.
        calendar: Of a program with a horizon.
        test_days: As in ``Plan``.
        held_out_costs: By method, if the plan asked for them.
        deferred: By method and target, what its calibrator had yet to make up for at the end.
    """

    history: History
    folds: tuple[Fold, ...]
    tau: float
    seed: int
    evaluations: list[Evaluation]
    frontier: pd.DataFrame
    calendar: Calendar | None = None
    test_days: int | None = None
    held_out_costs: dict[str, float] = field(default_factory=dict)
    deferred: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def main(self) -> dict[str, Evaluation]:
        """Each method's evaluation at the study's own level."""
        return self._at(self.tau)

    @property
    def incumbent(self) -> Evaluation | None:
        """The schedule in use, on the same intervals."""
        return self.main[self.reference].incumbent

    @property
    def judged(self) -> dict[str, Evaluation]:
        """``main``, and the incumbent."""
        return self.main | {each.name: each for each in filter(None, [self.incumbent])}

    @property
    def rows(self) -> list[Evaluation]:
        """The evaluation behind each row of ``results``."""
        return [*self.evaluations, *filter(None, [self.incumbent])]

    @property
    def in_money(self) -> bool:
        """Whether costs are money. With no grid model they are just the total MW."""
        tables = [each.intervals for each in self.evaluations]
        return not all(np.allclose(each["cost"], each["reserve_mw"]) for each in tables)

    @cached_property
    def matched_costs(self) -> dict[str, Array]:
        """Each method's ``matched_cost``, on the same resamples."""
        count = len(self.main[self.reference].intervals)
        resamples = Resamples(count, self.history.step, self.seed)
        return {name: each.matched_cost(resamples) for name, each in self.main.items()}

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
        for each in self.rows:
            base = self._at(each.rules.tau)[self.reference].intervals
            difference = each.intervals["cost"] - base["cost"]
            if not each.judge.judged.all():  # an incumbent that buys less than the rules ask
                difference *= np.nan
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
                    **self._matched(each),
                    "seed": self.seed,
                }
            )
        table = pd.DataFrame(rows)
        if self.held_out_costs:
            costs = table["method"].map(self.held_out_costs)
            table["held_out_cost"] = costs.where(table["tau"] == self.tau)
        return table

    def _matched(self, each: Evaluation) -> dict[str, float]:
        cost = difference = np.full(2, np.nan)
        if each is self.main.get(each.name):
            cost = self.matched_costs[each.name]
            difference = cost - self.matched_costs[self.reference]
        low, high = central(difference[1:])
        return {
            "matched_cost": cost[0],
            "matched_difference": difference[0],
            "matched_difference_low": low,
            "matched_difference_high": high,
        }

    @cached_property
    def breakdown(self) -> pd.DataFrame:
        """The table of ``adequacy.csv``: by local month and hour, zone and direction."""
        tables = []
        for method, each in self.judged.items():
            local = local_times(each.intervals.index, self.history.timezone)
            groups = {
                "month": each.intervals[_SHARES].groupby(local.to_period("M")),
                "hour": each.intervals[_SHARES].groupby(local.hour),
            }
            parts = {by: group.mean().assign(rows=group.size()) for by, group in groups.items()}
            parts |= {by: _by_margins(each, by) for by in ("zone", "direction")}
            for by, part in parts.items():
                table = part.rename(index=str).reset_index(names="group")
                tables += [table.assign(method=method, by=by)] * bool(len(table))
        columns = ["method", "by", "group", "adequacy", "rows", *_SHARES[1:]]
        return pd.concat(tables, ignore_index=True)[columns]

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

    @property
    def tables(self) -> dict[str, pd.DataFrame | None]:
        """What is written as CSV, by the file's name; None for a table that this study lacks."""
        on_network, shed = len(self.table("buses")) > 0, None
        if self.rows[0].shed is not None:
            shed = self.table("shed").assign(limits=lambda rows: rows["limits"].map("; ".join))
        return {
            "adequacy": self.breakdown,
            "frontier": self.frontier,
            "zones": self.table("zones"),
            **{n: self.table(n) if on_network else None for n in ("lines", "limits", "buses")},
            "shed": shed,
            "results": self.results,
        }

    def table(self, name: str) -> pd.DataFrame:
        """All methods' ``zones``, ``lines``, ``buses`` or ``limits`` in one table."""
        tables = {method: getattr(each, name) for method, each in self.judged.items()}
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
            rules, remedy = done.rules, done.calibrator.remedy
            checks = [
                (column, level, f"{level_key(column)}={level:g}", remedy)
                for column, level in each.levels.items()
            ]
            asked = rules.describe()
            if rules.tau_up is None:
                checks = [("covered" if done.on == "coverage" else done.on, *checks[0][1:])]
            else:
                asked = f"the {rules.tau:g} that follows from {asked}"
            short = intervals["shortfall_mw"].max() > ROUNDING_MW
            if done.on != "service" and (rules.tau_up is None or short):
                advice = "Add units or line capacity, or lower the level."
                checks.append(("delivered_adequacy", rules.tau, asked, advice))
            missed = [check for check in checks if each.is_below(*check[:2], self.seed)]
            for column, level, asked, advice in missed[: len(each.levels)]:
                share = np.average(intervals[column], weights=intervals["weight"])
                said.append(
                    f"{each.name}: test {_WORDS.get(column, column.replace('_', ' '))} is "
                    f"{share:.{3 + (level > 0.995)}f}, significantly below {asked}. {advice}"
                )
            if each.passes_cap(self.seed):
                said.append(
                    f"{each.name}: {intervals[each.capped].mean():,.2f} MW are "
                    f"{each.capped.removesuffix('_mw')} on average, significantly above "
                    f"max_uncovered_mw={rules.max_uncovered_mw:g}. {remedy}"
                )
            said += filter(None, [each.glitch_warning])
        return said

    @property
    def shortfalls(self) -> list[str]:
        """A sentence for each result whose margins the system could not always hold."""
        said = []
        for each in self.rows:
            intervals = each.intervals
            at = f" at {each.rules.describe()}" * (each is not self.incumbent)
            if (short := intervals["shortfall_mw"] > ROUNDING_MW).any() and not is_unable(each):
                said.append(
                    f"{each.name}:{at} up to {intervals['shortfall_mw'].max():.2g} MW of margin "
                    f"went unheld in {counted(int(short.sum()), 'interval')}. That may be cheaper "
                    "than one more start; a higher dispatch.shortage_cost then holds it."
                )
            elif short.any():
                said.append(
                    f"{each.name}:{at} the "
                    f"system cannot hold the margins in {short.mean():.1%} of the intervals. The "
                    f"shortfall averages {intervals['shortfall_mw'].mean():,.2f} MW and adds "
                    f"{intervals['shortage_cost'].mean():,.0f} $/h to the cost; counting it, "
                    f"adequacy is {intervals['delivered_adequacy'].mean():.3f}."
                )
            said += imbalances(each.name + at, intervals)
        if any(map(_wants_ties, self.rows)):
            said[-1] += (
                " A zone's transfer_limit_mw is no tie: it limits trade, and shares no reserve. To "
                "let zones share, give system.ties."
            )
        return said

    def _at(self, tau: float) -> dict[str, Evaluation]:
        return {each.name: each for each in self.evaluations if each.rules.tau == tau}


def is_unable(each: Evaluation) -> bool:
    """Whether it has shortfall; with integers, more than is left merely to save a start."""
    table = each.intervals
    if "mip_gap" in table and table["shortfall_mw"].sum() < _TRIFLE * table["reserve_mw"].sum():
        return False
    return bool(table["shortfall_mw"].max() > ROUNDING_MW)


def _wants_ties(each: Evaluation) -> bool:
    """Whether it has shortfall while a transfer limit binds."""
    limited = (each.zones.filter(["transfer_price"]) > 1e-7).any(axis=None)
    return each.sharing is None and limited and is_unable(each)


def _by_margins(each: Evaluation, by: str) -> pd.DataFrame:
    """The figures of each zone's or each direction's margins, trips included."""
    labels, given = each.margins.columns.to_frame(), each.margins.notna().all().to_numpy()
    room = each.room
    uncovered, rows = each.settler.uncovered(room).mean(0), {}

    def held(columns: np.ndarray) -> float:
        return float(each.settler.held(room, columns).mean()) if columns.any() else np.nan

    for group in labels.loc[given, by].unique():
        own = given & (labels[by] == group).to_numpy()
        ways = (held(own & (labels["direction"] == way).to_numpy()) for way in ("up", "down"))
        rows[group] = [held(own), *ways, uncovered[own].sum()]
    return pd.DataFrame.from_dict(rows, "index", columns=_SHARES).assign(rows=len(room))
