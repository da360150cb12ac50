"""What a model did on a period, interval by interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.calibration.quantile import Array
from reserve_learning.model.model import ReserveModel
from reserve_learning.model.rules import Rules
from reserve_learning.settlement.judge import AMPLE, TOLERANCE, Judge
from reserve_learning.settlement.sharing import Sharing
from reserve_learning.study.metrics import (
    Resamples,
    block_bootstrap,
    central,
    replay_summary,
    summarise,
)
from reserve_learning.study.rescaling import Growth, Rescaler

INCUMBENT = "incumbent"

_FIRST_COLUMNS = ("method", "cost", "uncertainty_cost", "reserve_mw", "shortfall_mw", "radius")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a model did on a period, interval by interval.

    Attributes:
        model: The model; after a backtest, the last one. For an incumbent, the model on whose
            rows and under whose rules it was judged.
        intervals: By time: ``cost``, ``uncertainty_cost``, ``energy_cost``, ``reserve_cost``,
            ``shortage_cost``, ``reserve_mw``, ``shortfall_mw``, ``radius``, ``exceedance_mw``,
            ``uncovered_mw``, ``net_load_mw`` (as forecast), ``weight``, and whether the error was
            ``covered``, ``adequate`` (within every margin) and ``delivered`` (within what was
            left of them after shortfall). ``adequacy``, ``adequacy_up``, ``adequacy_down`` and
            ``delivered_adequacy`` are chances that count the trips too; with none, 0 or 1. With
            ties, they and ``uncovered_mw`` are after the best flows, or with a fleet the replay's.
            A replay adds ``service``, ``unserved_mw``, ``realised_cost``, ``above_foresight``,
            ``lost_load_cost``, ``excess_mw`` and ``surplus_mw``, as means over the trips; and with
            levels by direction, ``service_up`` and ``service_down``. A horizon adds
            ``commitment_cost``, and integer commitment the ``mip_gap`` that was reached. Actuals
            at a finer step than the model's add ``finer_adequacy``, that of their intervals.
        margins: By time and ``(direction, zone)``, MW. NaN where an incumbent gives none. For the
            deliverable program, what it bought.
        errors: Likewise, the errors along those directions.
        zones: Mean reserves and prices by zone.
        lines: By line that ever binds: ``binding_share`` and mean ``price``.
        buses: By bus: mean ``price``.
        limits: By line limit that ever binds, with its direction and outage, as for ``lines``.
        glitch_rows: The rows of the period that were left out as glitches.
        judge: Which directions were judged, and with which trips.
        procured: Which columns of ``margins`` are reserve.
        growth: How the margins move with the radius. None for an incumbent, which has none.
        incumbent: The schedule in use, on the same intervals, if one was given.
        shed: After a replay, by time: ``place``, ``unserved_mw`` and the ``limits`` that bound.
    """

    model: ReserveModel
    intervals: pd.DataFrame
    margins: pd.DataFrame
    errors: pd.DataFrame
    zones: pd.DataFrame
    lines: pd.DataFrame
    buses: pd.DataFrame
    limits: pd.DataFrame
    glitch_rows: int
    judge: Judge
    procured: NDArray[np.bool_]
    growth: Growth | None
    incumbent: "Evaluation | None" = None
    shed: pd.DataFrame | None = None

    def summary(self, seed: int = 0) -> pd.Series:
        """This evaluation's row of ``results.csv``."""
        done, own = self.model.calibrated(), self.growth is not None
        rules = {
            key: getattr(done.rules, key) for key in ("tau_up", "tau_down", "max_uncovered_mw")
        }
        row = {
            "method": self.name,
            "calibration_rate": done.rate if own else np.nan,
            **summarise(self.intervals, self.step, seed),
            **replay_summary(self.intervals, self.step, seed),
            "tau": done.tau,
            **{key: value for key, value in rules.items() if value is not None},
            "calibration": done.calibrator.kind if own else None,
            "calibrate_on": done.on if own else None,
            "glitch_rows": self.glitch_rows,
        }
        for column in sorted(self.levels.keys() - {"adequacy", "service"}, reverse=True):
            ends = block_bootstrap(self.intervals[column], self.step, seed)
            row[f"{column}_low"], row[f"{column}_high"] = ends
        if self.incumbent is not None and self.sized_by_margins:
            row |= self._needed(self.incumbent, seed)
        return pd.Series(dict.fromkeys(_FIRST_COLUMNS) | row)

    @property
    def name(self) -> str:
        """The method's, or ``incumbent``."""
        return INCUMBENT if self.growth is None else str(self.model.method["name"])

    @property
    def rules(self) -> Rules:
        """Those that it is judged by."""
        return self.model.calibrated().rules

    @property
    def step(self) -> pd.Timedelta:
        """The length of an interval."""
        return self.model.preprocessor.step

    @property
    def levels(self) -> dict[str, float]:
        """The levels that were asked for, by the column of ``intervals`` that must reach each."""
        rules = self.rules
        of = "service" if self.on_service else "adequacy"
        if rules.tau_up is None or rules.tau_down is None:
            return {of: rules.tau}
        held = {
            f"{of}_{way}": level
            for way, level in (("up", rules.tau_up), ("down", rules.tau_down))
            if self.intervals[f"adequacy_{way}"].notna().all()
        }
        return held or {of: rules.tau_up}  # no direction is a zone's

    @property
    def on_service(self) -> bool:
        """Whether its levels are of the replay."""
        return self.model.calibrated().on == "service"

    @property
    def capped(self) -> str:
        """The column of ``intervals`` whose mean ``max_uncovered_mw`` bounds."""
        return (
            "unserved_mw"
            if self.model.sized_by_replay(self.model.calibrated().on)
            else "uncovered_mw"
        )

    @property
    def sized_by_margins(self) -> bool:
        """Whether its level is one of the zones' margins, so that others can be matched to it."""
        return not self.model.replays

    @property
    def reserves(self) -> pd.DataFrame:
        """``up_mw`` and ``down_mw`` by time: the two parts of ``reserve_mw``."""
        ways = self.margins.columns.get_level_values("direction")
        held = np.nan_to_num(self.margins.to_numpy()) * self.procured
        totals = {f"{way}_mw": held[:, ways == way].sum(1) for way in ("up", "down")}
        return pd.DataFrame(totals, self.margins.index)

    def matched_cost(self, resamples: Resamples) -> Array:
        """The mean cost with the radius moved so that the rules are just met on these intervals.

        It is given for the intervals as they are, then for each resample.
        """
        if not self.sized_by_margins:
            return np.full(len(resamples), np.nan)
        rescaler = self._rescaler(self.judge, resamples)
        shifts = rescaler.shifts(self.levels)
        if self.rules.max_uncovered_mw is not None:
            shifts = rescaler.capped(shifts, self.rules.max_uncovered_mw)
        return resamples.means(self.intervals["cost"]) + rescaler.added_cost(shifts)

    @property
    def sharing(self) -> Sharing | None:
        """The ties that it was judged with."""
        return self.judge.directions.sharing or self.model.directions.sharing

    @property
    def settler(self) -> Any:
        """What judges ``room``: with the trips, and with any flows over ties."""
        return self.judge.at(self.intervals.index)

    @property
    def room(self) -> Array:
        """(n, z) margin less error."""
        return np.asarray(
            (self.margins - self.errors + TOLERANCE * self.errors.abs()).fillna(AMPLE)
        )

    @property
    def beyond(self) -> pd.DataFrame:
        """By how many MW each of ``errors`` passes its margin and what its ties bring in."""
        netted = pd.DataFrame(self.settler.netted(self.room), *self.margins.axes)
        return -netted.where(self.margins.notna())

    def is_below(self, column: str, level: float, seed: int) -> bool:
        """Whether the weighted mean of a column of shares is significantly below ``level``."""
        surplus = self.intervals["weight"] * (self.intervals[column] - level)
        # An interval that ends exactly on the level must not fall below it by rounding.
        return bool(surplus.mean() < 0) and block_bootstrap(surplus, self.step, seed)[1] < -1e-12

    def misses_levels(self, seed: int) -> bool:
        """Whether an adequacy is significantly below its level."""
        return any(self.is_below(column, level, seed) for column, level in self.levels.items())

    def passes_cap(self, seed: int) -> bool:
        """Whether the uncovered MW are significantly above ``max_uncovered_mw``."""
        cap, uncovered = self.rules.max_uncovered_mw, self.intervals[self.capped]
        return cap is not None and block_bootstrap(uncovered, self.step, seed)[0] > cap

    @property
    def glitch_warning(self) -> str | None:
        """A sentence, if the rows that were left out could change the verdict."""
        share = self.glitch_rows / (len(self.intervals) + self.glitch_rows)
        for column, tau in self.levels.items():
            adequacy = float(self.intervals[column].mean())
            worst = adequacy * (1 - share)
            if worst < tau and (adequacy >= tau or share >= 0.1 * (1 - tau)):
                return (
                    f"{self.name}: {self.glitch_rows:,} of the test rows were left out as "
                    f"glitches. If they were real and missed, {column.replace('_', ' ')} is "
                    f"{worst:.4f} and not {adequacy:.4f}, against "
                    f"{level_key(column)}={tau:g}. Check them; "
                    "keep_glitches=true keeps them."
                )
        return None

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One evaluation from those of consecutive periods."""
        sizes = [len(part.intervals) for part in parts]
        tables = {
            name: pd.concat([getattr(part, name) for part in parts])
            for name in ("intervals", "margins", "errors")
        }
        for name in ("zones", "lines", "buses", "limits"):
            tables[name] = _mean([getattr(part, name) for part in parts], np.array(sizes))
        if parts[0].shed is not None:
            tables["shed"] = pd.concat([part.shed for part in parts])
        growths = [part.growth for part in parts if part.growth is not None]
        return replace(
            parts[-1],
            **tables,
            glitch_rows=sum(part.glitch_rows for part in parts),
            growth=Growth.join(growths) if growths else None,
        )

    def _rescaler(self, judge: Judge, resamples: Resamples) -> Rescaler:
        assert self.growth is not None
        settler, weights = judge.at(self.intervals.index), self.intervals["weight"].to_numpy()
        return Rescaler(self.growth, judge, settler, weights, resamples)

    def _needed(self, incumbent: "Evaluation", seed: int) -> dict[str, float]:
        """The MW that reach the incumbent's adequacy, along the margins that it gives."""
        resamples = Resamples(len(self.intervals), self.step, seed)
        rescaler = self._rescaler(incumbent.judge, resamples)
        achieved = {name: incumbent.intervals[name].to_numpy() for name in incumbent.levels}
        needed = rescaler.reserve_mw(rescaler.shifts(achieved), self.procured)
        difference = needed - resamples.means(incumbent.intervals["reserve_mw"])
        row: dict[str, float] = {}
        for name, values in {"needed_mw": needed, "needed_difference": difference}.items():
            # With no miss to match, one error sets the result, and no resample has a larger one.
            low, high = central(values[1:]) if incumbent.fewest_misses >= 1 else (np.nan, np.nan)
            row |= {name: float(values[0]), f"{name}_low": low, f"{name}_high": high}
        return row

    @property
    def fewest_misses(self) -> float:
        """How many intervals missed, or would with the trips, under the level with the fewest."""
        return min(float((1 - self.intervals[name]).sum()) for name in self.levels)


def level_key(column: str) -> str:
    """The setting that a column must reach: ``tau_up`` for ``adequacy_up``, and else ``tau``."""
    return "tau" + "".join(column.partition("_")[1:])


def imbalances(name: str, intervals: pd.DataFrame) -> list[str]:
    """A sentence for each way in which the replay could not balance the grid."""
    causes = {
        "excess_mw": "power was still missing somewhere with all of the load there shed. It counts "
        "as unserved",
        "surplus_mw": "there was over-generation that neither down reserve nor curtailment could "
        "absorb. It counts only against tau_down",
    }
    return [
        f"{name}: in {count:,} of {len(intervals):,} replayed intervals, {cause}, and reaches "
        f"{intervals[column].max():,.1f} MW; see {column}."
        for column, cause in causes.items()
        if column in intervals and (count := int((intervals[column] > 0).sum()))
    ]


def _mean(tables: Sequence[pd.DataFrame], sizes: np.ndarray) -> pd.DataFrame:
    """The weighted mean of tables, where a missing row counts as zeros."""
    weighted = [table * share for table, share in zip(tables, sizes / sizes.sum(), strict=True)]
    filled = [table for table in weighted if len(table)]
    return pd.concat(filled).groupby(level=0, sort=False).sum() if filled else tables[0]
