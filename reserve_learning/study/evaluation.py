"""What a model did on a period, interval by interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from reserve_learning.model.model import ReserveModel
from reserve_learning.study.metrics import block_bootstrap, summarise

_FIRST_COLUMNS = ("method", "cost", "uncertainty_cost", "reserve_mw", "shortfall_mw", "radius")
#: Relative; an error that equals its margin but for rounding is held.
TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a model did on a period, interval by interval.

    Attributes:
        model: The model; after a backtest, the last one.
        intervals: By time: ``cost``, ``uncertainty_cost``, ``energy_cost``, ``reserve_cost``,
            ``shortage_cost``, ``reserve_mw``, ``shortfall_mw``, ``radius``, ``exceedance_mw``,
            ``uncovered_mw``, ``net_load_mw`` (as forecast), ``weight``, and whether the error was
            ``covered``, ``adequate`` (within every margin) and ``delivered`` (within what was
            left of them after shortfall). ``adequacy``, ``adequacy_up``, ``adequacy_down`` and
            ``delivered_adequacy`` are chances that count the trips too; with none, 0 or 1.
        margins: By time and ``(direction, zone)``, MW.
        errors: Likewise, the errors along those directions.
        zones: Mean reserves and prices by zone.
        lines: By line that ever binds: ``binding_share`` and mean ``price``.
        buses: By bus: mean ``price``.
        limits: By line limit that ever binds, with its direction and outage, as for ``lines``.
        glitch_rows: The rows of the period that were left out as glitches.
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

    def summary(self, seed: int = 0) -> pd.Series:
        """This evaluation's row of ``results.csv``."""
        done = self.model.calibrated()
        rules = {
            key: getattr(done.rules, key) for key in ("tau_up", "tau_down", "max_uncovered_mw")
        }
        row = {
            "method": self.model.method["name"],
            "calibration_rate": done.rate,
            **summarise(self.intervals, self.model.preprocessor.step, seed),
            "tau": done.tau,
            **{key: value for key, value in rules.items() if value is not None},
            "calibration": done.calibrator.kind,
            "calibrate_on": done.on,
            "glitch_rows": self.glitch_rows,
        }
        return pd.Series(dict.fromkeys(_FIRST_COLUMNS) | row)

    @property
    def beyond(self) -> pd.DataFrame:
        """By how many MW each of ``errors`` passes its margin; not positive where it holds."""
        return self.errors - self.margins - TOLERANCE * self.errors.abs()

    def is_below(self, column: str, level: float, seed: int) -> bool:
        """Whether the weighted mean of a column of shares is significantly below ``level``."""
        surplus = self.intervals["weight"] * (self.intervals[column] - level)
        # An interval that ends exactly on the level must not fall below it by rounding.
        return block_bootstrap(surplus, self.model.preprocessor.step, seed)[1] < -1e-12

    @property
    def glitch_warning(self) -> str | None:
        """A sentence, if the rows that were left out could change the verdict."""
        tau, rows = self.model.calibrated().tau, len(self.intervals)
        share = self.glitch_rows / (rows + self.glitch_rows)
        adequacy = float(self.intervals["adequacy"].mean())
        worst = adequacy * (1 - share)
        if worst >= tau or (adequacy < tau and share < 0.1 * (1 - tau)):
            return None
        return (
            f"{self.model.method['name']}: {self.glitch_rows:,} of the test rows were left out as "
            f"glitches. If they were real and missed, adequacy is {worst:.4f} and not "
            f"{adequacy:.4f}, against tau={tau:g}. Check them; keep_glitches=true keeps them."
        )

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
        return cls(parts[-1].model, **tables, glitch_rows=sum(part.glitch_rows for part in parts))


def _mean(tables: Sequence[pd.DataFrame], sizes: np.ndarray) -> pd.DataFrame:
    """The weighted mean of tables, where a missing row counts as zeros."""
    weighted = [table * share for table, share in zip(tables, sizes / sizes.sum(), strict=True)]
    filled = [table for table in weighted if len(table)]
    return pd.concat(filled).groupby(level=0, sort=False).sum() if filled else tables[0]
