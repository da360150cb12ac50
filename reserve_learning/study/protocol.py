"""Put methods through the same folds: one for a comparison, many for a backtest."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.calibration.quantile import check_tau
from reserve_learning.calibration.risk import Misses
from reserve_learning.errors import InputError, warn
from reserve_learning.history.calendar import Calendar
from reserve_learning.history.history import History
from reserve_learning.history.splits import Fold, complete_times
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.calibration import Calibration
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.model import CalibrationRows, ReserveModel
from reserve_learning.model.preprocessor import sound_times
from reserve_learning.model.rules import Rules
from reserve_learning.settlement.directions import Directions
from reserve_learning.study.evaluate import Evaluator
from reserve_learning.study.incumbent import Incumbent
from reserve_learning.study.metrics import replay_means
from reserve_learning.study.results import Findings
from reserve_learning.study.scorecard import Evaluation
from reserve_learning.training.dataset import check_seed
from reserve_learning.training.fit import TrainerOptions, fit
from reserve_learning.training.method import Method

log = logging.getLogger(__name__)

_FRONTIER: Sequence[float] = (0.8, 0.9, 0.95, 0.975, 0.99)
_FRONTIER_SOLVES = 240  # for each method and level, over all folds
_FRONTIER_BLOCKS = 28
# Load is seldom shed, and its cost is least at a high level, so a replay needs more of both.
_REPLAY_FRONTIER = (0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
_REPLAY_VARIABLES = 3_000_000  # times the intervals solved, for each method and level
_FEW_ROWS = pd.Timedelta(days=7)  # what a calibrator keeps that starts from the fit's own scores


@dataclass(frozen=True)
class Plan:
    """What all methods of a study share.

    Attributes:
        taus: Further levels to calibrate and evaluate at, with each shape fixed.
        frontier: Whether to sketch cost against reliability, for the report.
        replay: Whether to report service and realised cost under any calibration.
        test_days: Judge only so many days of each test period, evenly spread. Calibrators still
            follow them all.
        held_out_cost: Whether to measure what a search for settings should lower.
    """

    rules: Rules = field(default_factory=Rules)
    seed: int = 0
    calibrator: Calibrator = field(default_factory=Calibrator)
    taus: Sequence[float] = ()
    frontier: bool = True
    trainer: TrainerOptions = None
    replay: bool = False
    test_days: int | None = None
    held_out_cost: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.taus, list | tuple):
            raise InputError(f"taus is {self.taus!r}, but must be a list, such as [0.9,0.99].")
        for tau in self.taus:
            check_tau(tau)
        check_seed(self.seed)
        if (days := self.test_days) is not None and (type(days) is not int or days < 1):
            raise InputError(f"test_days is {days!r}, but must be a whole number of at least 1.")

    @property
    def levels(self) -> list[float]:
        """Those that are evaluated in full."""
        return sorted({self.rules.tau, *self.taus})

    def fits_latest_rows(self, method: Method) -> bool:
        """Whether the method's own scores, made out of sample, can start the calibrator."""
        return self.calibrator.follows_actuals and method.forecasts_quantiles


def run_study(
    history: History,
    program: RobustProgram,
    methods: Sequence[Method],
    folds: Sequence[Fold],
    plan: Plan,
    folder: Path | None = None,
    incumbent: Incumbent | None = None,
) -> Findings:
    """Fit, calibrate and evaluate each method on each fold.

    Args:
        folder: For logs and checkpoints.
        incumbent: A schedule to judge beside the methods. All are tested where it has values.
    """
    usable, skipped_glitches = _usable_folds(history, program, methods, folds, plan, incumbent)
    on = plan.rules.level_on()
    replay = plan.replay or on == "service"
    evaluator = Evaluator(program, plan.rules.timing(history), plan.rules, replay, history.finer)
    further, solves = _FRONTIER, _FRONTIER_SOLVES
    if evaluator.replays:
        further, solves = _REPLAY_FRONTIER, max(solves, _REPLAY_VARIABLES // len(program.cost))
    calendar = evaluator.calendar
    # Relaxed and integer points, or those of some days and of all, would not make one curve.
    all_sketched = plan.frontier and calendar is not None
    if calendar is not None and calendar.horizon > 1:
        solves = max(_FRONTIER_SOLVES, _FRONTIER_BLOCKS * calendar.horizon)
    levels = sorted({*plan.levels, *further}) if plan.frontier else plan.levels
    solves = max(24, solves // len(usable))
    clock = calendar or Calendar(1, history.step, history.timezone)

    def fitted(method: Method, fold: Fold, end: pd.Timestamp, part: str) -> ReserveModel:
        return fit(
            history.between(None, end),
            program,
            method,
            seed=plan.seed,
            tune_start=fold.tune_start,
            folder=folder and folder / part,
            trainer=plan.trainer,
            **vars(plan.rules),
        )

    evaluations, points, in_use, held_out, deferred = [], [], [], {}, {}
    for method in methods:
        parts: dict[float, list[Evaluation]] = {tau: [] for tau in plan.levels}
        earlier: dict[float, Calibration] = {}
        for number, (fold, late_start) in enumerate(usable, start=1):
            several = len(folds) > 1
            count = f", fold {number} of {len(usable)}" * several
            log.info("Fitting %s%s.", method.name, count, extra={"progress": True})
            start = late_start if plan.fits_latest_rows(method) else fold.calibration_start
            shape = fitted(method, fold, start, f"folds/{number}" * several)
            # A later fold's calibration part lies in an earlier one's test period.
            if plan.held_out_cost and number == 1:
                unseen = shape
                if start != fold.calibration_start:
                    unseen = fitted(method, fold, fold.calibration_start, "folds/held_out")
                held_out[method.name] = _held_out_cost(
                    unseen, history, fold, plan, evaluator, clock
                )
            recent = history.between(start - shape.preprocessor.lookback, fold.test_end)
            rows = shape.preprocessor.intervals(recent, start)
            early = rows.as_known_before(fold.calibration_end).between(start)
            ready = CalibrationRows.of(shape, recent, early)
            known = history.between(start, fold.calibration_end)
            shape = replace(shape, preprocessor=shape.preprocessor.remembering(known))
            tested = rows if incumbent is None else incumbent.tested(rows)
            tested = _on_some_days(tested, fold.test_start, plan.test_days, clock)
            for tau in tuple(levels):
                try:
                    done = ready.calibrate(plan.calibrator, on, shape.rules.at(tau))
                except InputError:
                    if tau in parts:
                        raise
                    levels.remove(tau)  # the frontier ends where the rows cannot certify it
                    continue
                if plan.calibrator.follows_actuals and tau in earlier:
                    done = done.continuing(earlier[tau])
                model = replace(shape, calibration=done)
                followed = model.following(rows)
                earlier[tau] = followed.calibrated()
                if tau in parts:
                    result = evaluator.run(followed, tested, fold.test_start)
                    parts[tau].append(replace(result, model=model))
                if tau in parts and not all_sketched:
                    point = _point(result)
                else:
                    point = evaluator.sketch(followed, tested, fold.test_start, solves)
                points.append({"method": method.name, "tau": tau, **point})
                if incumbent is not None and method is methods[0] and tau == plan.rules.tau:
                    own = tested.between(fold.test_start)
                    in_use.append(evaluator.run_incumbent(incumbent, model, own))
        deferred[method.name] = earlier[plan.rules.tau].deferred
        for joined in map(Evaluation.join, parts.values()):
            evaluations.append(replace(joined, glitch_rows=joined.glitch_rows + skipped_glitches))
    if late := [method.name for method in methods if plan.fits_latest_rows(method)]:
        log.info(
            f"{', '.join(late)}: fitted on the calibration part too, but for its last "
            f"{_FEW_ROWS.days} days. The online radius starts from scores made out of sample."
        )
    kept = tuple(fold for fold, _ in usable)
    frontier = _frontier([point for point in points if point["tau"] in levels])
    if in_use:
        judged = replace(Evaluation.join(in_use), glitch_rows=evaluations[0].glitch_rows)
        evaluations = [
            replace(each, incumbent=judged) if each.rules.tau == plan.rules.tau else each
            for each in evaluations
        ]
        point = _frontier([{"method": judged.name, "tau": plan.rules.tau, **_point(judged)}])
        frontier = pd.concat([frontier, point.assign(tau=np.nan)], ignore_index=True)
    if plan.rules.tau_up is not None:
        asked = {tau: plan.rules.at(tau) for tau in levels}
        for key in ("tau_up", "tau_down"):
            frontier[key] = frontier["tau"].map({t: getattr(r, key) for t, r in asked.items()})
    return Findings(
        history,
        kept,
        plan.rules.tau,
        plan.seed,
        evaluations,
        frontier,
        calendar,
        plan.test_days,
        held_out,
        deferred,
    )


def _held_out_cost(
    shape: ReserveModel,
    history: History,
    fold: Fold,
    plan: Plan,
    evaluator: Evaluator,
    clock: Calendar,
) -> float:
    """The mean cost of the fold's calibration part, at the radius that just meets the rules there.

    ``shape`` must have seen none of that part. Nothing later is read.
    """
    start, on = fold.calibration_start, plan.rules.level_on().replace("coverage", "adequacy")
    recent = history.between(start - shape.preprocessor.lookback, fold.calibration_end)
    rows = shape.preprocessor.intervals(recent, start)
    ready = CalibrationRows.of(shape, recent, rows.between(start))
    model = replace(shape, calibration=ready.calibrate(Calibrator("split"), on, shape.rules))
    judged = evaluator.run(model, _on_some_days(rows, start, plan.test_days, clock), start)
    return float(judged.intervals["cost"].mean())


def _usable_folds(
    history: History,
    program: RobustProgram,
    methods: Sequence[Method],
    folds: Sequence[Fold],
    plan: Plan,
    incumbent: Incumbent | None,
) -> tuple[list[tuple[Fold, pd.Timestamp]], int]:
    """Find out before any training which folds have the rows that they need.

    Returns:
        Each such fold with the start of its last few calibration rows, and the number of
        glitches in the test periods of the others.
    """
    directions = Directions.of(torch.tensor(program.directions), program.labels)
    usable, glitches, failures, timing = [], 0, [], plan.rules.timing(history)
    covered = times = complete_times(history)
    if incumbent is not None:
        covered = incumbent.covered(times[times >= folds[0].test_start])
    for fold in folds:
        sound = sound_times(history, plan.rules, directions.generation, fold.tune_start)
        known = sound[sound < fold.calibration_end]
        own = known[known >= fold.calibration_start]
        try:
            if not len(own) or not len(_within(sound, fold)):
                part = "test period" if len(own) else "calibration part"
                raise InputError(
                    f"Its {part} has no usable row: all are gaps or glitches. Check the data."
                )
            if not _within(sound, fold).isin(covered).any():
                raise InputError("The incumbent covers none of its usable rows.")
            pooled = all(map(plan.fits_latest_rows, methods))
            _check_calibration_rows(known if pooled else own, history, plan)
        except InputError as error:
            failures.append((fold, error))
            glitches += len(_within(times, fold)) - len(_within(sound, fold))
            continue
        unknown = (own > timing.known_at(fold.test_start)).sum()
        usable.append((fold, own[-min(len(own), max(_FEW_ROWS // history.step, unknown, 2))]))
    if not usable:
        raise failures[0][1]
    for fold, failure in failures:
        warn(
            f"Skipped the fold that is tested from {fold.test_start:%Y-%m-%d %H:%M} UTC. {failure}"
        )
    return usable, glitches


def _on_some_days(
    rows: Intervals, first: pd.Timestamp, days: int | None, calendar: Calendar
) -> Intervals:
    """Only so many days from ``first``, or the blocks that hold them, if those are longer."""
    if days is None:
        return rows
    day = pd.Timedelta(days=1) // calendar.step
    calendar = replace(calendar, horizon=max(day, calendar.horizon))
    tested = calendar.blocks(rows.times[rows.known & (rows.times >= first)])
    chosen = tested.labels[tested.spread(tested.count_for(days * day))]
    kept = np.isin(calendar.blocks(rows.times).labels, chosen)
    return replace(rows.only(kept), glitches=rows.glitches & kept)


def _within(times: pd.DatetimeIndex, fold: Fold) -> pd.DatetimeIndex:
    return times[(times >= fold.test_start) & (times < fold.test_end)]


def _check_calibration_rows(times: pd.DatetimeIndex, history: History, plan: Plan) -> None:
    rules, ones = plan.rules.at(max(plan.levels)), np.ones(len(times))
    tau = max(rules.tau, rules.tau_up or 0, rules.tau_down or 0)
    risk = Misses(times, history.step, ones, ones.cumsum(), ones < 0, 1 - tau, 1.0)
    try:
        plan.calibrator.start(risk, rules.timing(history).known_at(times[-1] + history.step), None)
    except InputError as error:
        raise InputError(f"Too few rows in the calibration part. {error}") from error


def _point(evaluation: Evaluation) -> dict[str, float]:
    means = evaluation.intervals.mean()
    return {
        **means[["uncertainty_cost", "reserve_mw", "shortfall_mw"]],
        **evaluation.reserves.mean(),
        "coverage": means["covered"],
        **means[["adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"]],
        **replay_means(evaluation.intervals),
        "test_rows": len(evaluation.intervals),
    }


def _frontier(points: list[dict[str, Any]]) -> pd.DataFrame:
    """The mean over folds, weighted by their rows."""
    table = pd.DataFrame(points).set_index(["method", "tau"])
    rows = table.pop("test_rows")
    totals = table.mul(rows, axis=0).groupby(level=[0, 1], sort=False).sum(min_count=1)
    return totals.div(rows.groupby(level=[0, 1], sort=False).sum(), axis=0).reset_index()
