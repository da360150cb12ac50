"""Put methods through the same folds: one for a comparison, many for a backtest."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.calibration.inputs import check_tau
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.history.features import WINDOW
from reserve_learning.history.history import History
from reserve_learning.history.splits import Fold, complete_times
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.fit import fit
from reserve_learning.model.method import Method
from reserve_learning.model.model import RELIABILITIES, ReserveModel
from reserve_learning.model.radius import Calibration, Calibrator, Scored
from reserve_learning.study.evaluation import Evaluation, Evaluator
from reserve_learning.study.results import Study

log = logging.getLogger(__name__)

_FRONTIER = (0.8, 0.9, 0.95, 0.975, 0.99)
_FRONTIER_SOLVES = 240  # for each method and level, over all folds


@dataclass(frozen=True)
class Plan:
    """What all methods of a study share.

    Attributes:
        taus: Further levels to calibrate and evaluate at, with each shape fixed.
        frontier: Whether to sketch cost against reliability, for the report.
        fitting: Further keyword arguments of ``fit``.
    """

    tau: float = 0.95
    seed: int = 0
    calibrator: Calibrator = field(default_factory=Calibrator)
    calibrate_on: str = "coverage"
    taus: Sequence[float] = ()
    frontier: bool = True
    fitting: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.taus, list | tuple):
            raise InputError(f"taus is {self.taus!r}, but must be a list, such as [0.9,0.99].")
        for tau in (self.tau, *self.taus):
            check_tau(tau)
        if self.calibrate_on not in RELIABILITIES:
            raise InputError(unknown_name("calibrate_on", self.calibrate_on, RELIABILITIES))


def run_study(
    history: History,
    program: RobustProgram,
    methods: Sequence[Method],
    folds: Sequence[Fold],
    plan: Plan,
    folder: Path | None = None,
) -> Study:
    """Fit, calibrate and evaluate each method on each fold.

    Args:
        folder: For logs and checkpoints.
    """
    full = sorted({plan.tau, *plan.taus})
    _check_calibration_rows(history, folds[0], plan, max(full))
    levels = sorted({*full, *_FRONTIER}) if plan.frontier else full
    evaluator, solves = Evaluator(program), max(24, _FRONTIER_SOLVES // len(folds))
    evaluations, points = [], []
    for method in methods:
        parts: dict[float, list[Evaluation]] = {tau: [] for tau in full}
        outcomes: dict[float, pd.DataFrame] = {}
        for number, fold in enumerate(folds, start=1):
            several = len(folds) > 1
            log.info(
                "Fitting %s%s.",
                method.name,
                f", fold {number} of {len(folds)}" * several,
                extra={"progress": True},
            )
            shape = fit(
                history.between(None, fold.calibration_start),
                program,
                method,
                tau=plan.tau,
                seed=plan.seed,
                tune_start=fold.tune_start,
                folder=folder and folder / (f"folds/{number}" if several else ""),
                **plan.fitting,
            )
            known = history.between(fold.calibration_start, fold.calibration_end)
            test = history.between(fold.test_start - WINDOW - shape.preprocessor.lag, fold.test_end)
            for tau in tuple(levels):
                try:
                    model = shape.calibrate(
                        known, calibration=plan.calibrator, calibrate_on=plan.calibrate_on, tau=tau
                    )
                except InputError:
                    if tau in full:
                        raise
                    levels.remove(tau)  # the frontier ends where the rows cannot certify it
                    continue
                if several and plan.calibrator.kind == "online":
                    model, outcomes[tau] = _carry_over(model, outcomes.get(tau), test)
                if tau in full:
                    parts[tau].append(evaluator.run(model, test, fold.test_start))
                    point = _point(parts[tau][-1])
                else:
                    point = evaluator.sketch(model, test, fold.test_start, solves)
                points.append({"method": method.name, "tau": tau, **point})
        evaluations += [Evaluation.join(parts[tau]) for tau in full]
    return Study(history, tuple(folds), plan.tau, plan.seed, evaluations, _frontier(points))


def _carry_over(
    model: ReserveModel, outcomes: pd.DataFrame | None, test: History
) -> tuple[ReserveModel, pd.DataFrame]:
    """Keep the online calibrator's account of misses across a refit, and extend it by a fold."""
    if outcomes is not None:
        model = replace(model, calibration=replace(model.calibrated(), outcomes=outcomes))
    seen = model.preprocessor.intervals(model.preprocessor.conform(test))
    return model, model.radii(seen)[1]


def _check_calibration_rows(history: History, fold: Fold, plan: Plan, tau: float) -> None:
    """Find out before any training whether the calibration rows are enough for ``tau``."""
    times = complete_times(history.between(fold.calibration_start, fold.calibration_end))
    ones = np.ones(len(times))
    delay = pd.Timedelta(hours=plan.fitting.get("delay_hours", 48))
    try:
        Calibration.measure(
            plan.calibrator, "", tau, Scored(times, ones, ones, ones > 0, ones < 0), ones, delay
        )
    except InputError as error:
        raise InputError(f"Too few rows in the calibration part. {error}") from error


def _point(evaluation: Evaluation) -> dict[str, float]:
    means = evaluation.intervals.mean()
    return {
        **means[["uncertainty_cost", "reserve_mw", "shortfall_mw"]],
        "coverage": means["covered"],
        "adequacy": means["adequate"],
        "test_rows": len(evaluation.intervals),
    }


def _frontier(points: list[dict[str, Any]]) -> pd.DataFrame:
    """The mean over folds, weighted by their rows."""
    table = pd.DataFrame(points).set_index(["method", "tau"])
    rows = table.pop("test_rows")
    totals = table.mul(rows, axis=0).groupby(level=[0, 1], sort=False).sum()
    return totals.div(rows.groupby(level=[0, 1], sort=False).sum(), axis=0).reset_index()
