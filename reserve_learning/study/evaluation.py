"""Run a calibrated model through unseen data, dispatching every interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution
from reserve_learning.model import checks
from reserve_learning.model.conditions import conditions_of, naming_the_interval
from reserve_learning.model.model import ReserveModel, Time, first_time
from reserve_learning.model.preprocessor import Intervals
from reserve_learning.study.metrics import block_bootstrap, summarise
from reserve_learning.training.samples import spread_rows

_FIRST_COLUMNS = ("method", "cost", "uncertainty_cost", "reserve_mw", "shortfall_mw", "radius")
_ZONE_TABLES = {
    "zone_reserves": "reserve_mw",
    "zone_down_reserves": "down_reserve_mw",
    "reserve_price": "reserve_price",
    "down_reserve_price": "down_reserve_price",
    "transfer_price": "transfer_price",
    "energy_price": "energy_price",
}
_TOLERANCE = 1e-9  # relative; an error that equals its margin but for rounding is held


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a model did on a period, interval by interval.

    Attributes:
        model: The model; after a backtest, the last one.
        intervals: By time: ``cost``, ``uncertainty_cost``, ``energy_cost``, ``reserve_cost``,
            ``shortage_cost``, ``reserve_mw``, ``shortfall_mw``, ``radius``, ``exceedance_mw``,
            ``weight``, and whether the error was ``covered``, ``adequate`` (within every margin)
            and ``delivered`` (within what was left of them after shortfall).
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
        row = {
            "method": self.model.method["name"],
            "calibration_rate": done.rate,
            **summarise(self.intervals, self.model.preprocessor.step, seed),
            "tau": done.tau,
            "calibration": done.calibrator.kind,
            "calibrate_on": done.on,
            "glitch_rows": self.glitch_rows,
        }
        return pd.Series(dict.fromkeys(_FIRST_COLUMNS) | row)

    @property
    def beyond(self) -> pd.DataFrame:
        """By how many MW each of ``errors`` passes its margin; not positive where it holds."""
        return self.errors - self.margins - _TOLERANCE * self.errors.abs()

    def is_below_target(self, column: str, seed: int) -> bool:
        """Whether the weighted share of ``covered``, ``adequate`` or ``delivered`` intervals is
        significantly below the calibrated level."""
        surplus = self.intervals["weight"] * (self.intervals[column] - self.model.calibrated().tau)
        # An interval that ends exactly on the level must not fall below it by rounding.
        return block_bootstrap(surplus, self.model.preprocessor.step, seed)[1] < -1e-12

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One evaluation from those of consecutive periods."""
        sizes = [len(part.intervals) for part in parts]
        tables = {
            name: pd.concat([getattr(part, name) for part in parts])
            for name in ("intervals", "margins", "errors")
        }
        for name in ("zones", "lines", "buses", "limits"):
            tables[name] = _mean([getattr(part, name) for part in parts], sizes)
        return cls(parts[-1].model, **tables, glitch_rows=sum(part.glitch_rows for part in parts))


def evaluate(
    model: ReserveModel, program: RobustProgram, history: History, *, start: Time = None
) -> Evaluation:
    """Dispatch each interval at the margins that ``predict`` gives, and compare with its error.

    Args:
        program: One with the directions that the model was fitted for.
        start: Evaluate from this time. Earlier rows serve only as the record of recent errors.
    """
    return Evaluator(program).run(model, history, start)


class Evaluator:
    """Evaluates models on one program, keeping its layer and its costs at zero margins."""

    def __init__(self, program: RobustProgram) -> None:
        self.program = program
        self.layer = DispatchLayer(program)
        self._certain: dict[bytes, float] = {}

    def run(self, model: ReserveModel, history: History, start: Time) -> Evaluation:
        """See ``evaluate``."""
        seen, radii, glitches = self._rows(model, history, start)
        covered = model.scored(seen, "coverage").within(radii)
        with naming_the_interval(seen, self.program):
            parts = [
                self._part(model, seen[part], radii[part], covered[part])
                for part in self._slices(model, len(seen))
            ]
        return replace(Evaluation.join(parts), glitch_rows=glitches)

    def sketch(
        self, model: ReserveModel, history: History, start: Time, solves: int
    ) -> dict[str, float]:
        """Coverage and adequacy on every row, and the costs on at most ``solves`` of them."""
        seen, radii, _ = self._rows(model, history, start)
        covered = model.scored(seen, "coverage").within(radii)
        some = spread_rows(len(seen), solves).numpy()
        with naming_the_interval(seen, self.program):
            parts = [
                self._part(model, seen[rows], radii[rows], covered[rows]).intervals
                for rows in (some[part] for part in self._slices(model, len(some)))
            ]
        return {
            **pd.concat(parts)[["uncertainty_cost", "reserve_mw", "shortfall_mw"]].mean(),
            "coverage": float(covered.mean()),
            "adequacy": float(model.scored(seen, "adequacy").within(radii).mean()),
            "test_rows": len(seen),
        }

    def _rows(
        self, model: ReserveModel, history: History, start: Time
    ) -> tuple[Intervals, np.ndarray, int]:
        directions = self.layer.directions
        if directions.shape != model.directions.matrix.shape or not directions.allclose(
            model.directions.matrix
        ):
            raise InputError(
                "The program's directions are not those that the model was fitted for. "
                "Use the same system and dispatch, or fit again."
            )
        history = model.preprocessor.conform(history)
        seen = model.preprocessor.intervals(history)
        radii = model.radii(seen)[0]
        period = seen.times >= first_time(history, start)
        rows = period & seen.known
        model.refuse_fitted(seen[rows], "evaluate")
        checks.of_evaluation(seen[rows], model.calibrated())
        return seen[rows], radii[rows], int(seen.glitches[period].sum())

    def _slices(self, model: ReserveModel, rows: int) -> list[slice]:
        """Parts small enough for the sets, and for the whole solution of each row."""
        size = model.sets.slices(1, self.layer.directions)[0].stop
        size = max(1, min(size, 2_000_000 // len(self.program.cost)))
        return [slice(start, start + size) for start in range(0, rows, size)]

    def _part(
        self, model: ReserveModel, seen: Intervals, radii: np.ndarray, covered: np.ndarray
    ) -> Evaluation:
        hedge, count = model.directions, len(seen)
        margins, conditions = model.margins(seen.context, radii), conditions_of(seen, self.program)
        same = conditions is None and bool((margins == margins[0]).all())
        solution = self.layer.solve(margins[:1] if same else margins, conditions)
        held = margins - torch.tensor(solution.shortfall.to_numpy())
        exceedance = _exceedance(margins, seen.errors, model).numpy()
        zonal = pd.DataFrame(margins[:, hedge.zonal].numpy(), seen.times, hedge.zonal_columns)
        columns = {
            "cost": solution.cost,
            "uncertainty_cost": solution.cost - self._certain_cost(conditions),
            **_cost_parts(solution),
            "shortage_cost": self.program.shortage_cost * solution.shortfall_mw,
            "reserve_mw": zonal.loc[:, self._procured(zonal.columns)].sum(axis=1).to_numpy(),
            "shortfall_mw": solution.shortfall_mw,
            "radius": radii,
            "covered": covered,
            "adequate": exceedance == 0,
            "delivered": _exceedance(held, seen.errors, model).numpy() == 0,
            "exceedance_mw": exceedance,
            "weight": hedge.weights(seen.errors, model.shortage_weight).numpy(),
        }
        intervals = {name: np.broadcast_to(values, count) for name, values in columns.items()}
        along = (seen.errors @ hedge.matrix[hedge.zonal].T).numpy()
        zones = {
            column: getattr(solution, table).mean()
            for table, column in _ZONE_TABLES.items()
            if table in solution.tables
        }
        nodal = "nodal_price" in solution.tables
        return Evaluation(
            model,
            pd.DataFrame(intervals, seen.times),
            zonal,
            pd.DataFrame(along, seen.times, zonal.columns),
            pd.DataFrame(zones).rename_axis("zone"),
            _binding(solution, "line_price").rename_axis("line"),
            pd.DataFrame({"price": solution.nodal_price.mean() if nodal else []}).rename_axis(
                "bus"
            ),
            _binding(solution, "limit_price").rename_axis("limit"),
            0,
        )

    def _procured(self, columns: pd.MultiIndex) -> list[bool]:
        """Every up margin is reserve; a down margin may only keep a transfer limit's headroom."""
        table = self.program.tables.get("zone_down_reserves")
        if table is None:
            return [True] * len(columns)
        offered = {
            str(zone)
            for zone, n in zip(table.names, np.diff(table.matrix.indptr), strict=True)
            if n
        }
        return [kind == "up" or zone in offered for kind, zone in columns]

    def _certain_cost(self, conditions: Tensor | None) -> np.ndarray:
        """The cost at zero margins, solved once for each set of conditions."""
        zero = torch.zeros_like(self.layer.directions[:, 0])
        keys = [b""] if conditions is None else [row.tobytes() for row in conditions.numpy()]
        if new := [row for row, key in enumerate(keys) if key not in self._certain]:
            costs = self.layer(zero, None if conditions is None else conditions[new])
            self._certain.update(
                zip([keys[row] for row in new], costs.reshape(-1).tolist(), strict=True)
            )
        return np.array([self._certain[key] for key in keys])


def _exceedance(margins: Tensor, errors: Tensor, model: ReserveModel) -> Tensor:
    """(n,) by how many MW each error passes its worst margin; 0 if every margin holds."""
    beyond = errors @ model.directions.matrix.T - margins
    rounding = _TOLERANCE * errors.abs().amax(-1)
    worst = beyond.amax(-1)
    return torch.where(worst > rounding, worst, 0.0)


def _cost_parts(solution: Solution) -> dict[str, np.ndarray]:
    if "cost_parts" not in solution.tables:
        return dict.fromkeys(("energy_cost", "reserve_cost"), np.array(np.nan))
    return {f"{part}_cost": solution.cost_parts[part].to_numpy() for part in ("energy", "reserve")}


def _binding(solution: Solution, table: str) -> pd.DataFrame:
    prices = getattr(solution, table) if table in solution.tables else pd.DataFrame()
    found = pd.DataFrame({"binding_share": (prices > 1e-7).mean(), "price": prices.mean()})
    return found[found["binding_share"] > 0].astype(float)


def _mean(tables: Sequence[pd.DataFrame], sizes: Sequence[int]) -> pd.DataFrame:
    """The weighted mean of tables, where a missing row counts as zeros."""
    weighted = [table * (size / sum(sizes)) for table, size in zip(tables, sizes, strict=True)]
    filled = [table for table in weighted if len(table)]
    return pd.concat(filled).groupby(level=0, sort=False).sum() if filled else tables[0]
