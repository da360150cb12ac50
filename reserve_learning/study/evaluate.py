"""Run a calibrated model through unseen data, dispatching every interval."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.history.timing import Timing
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution
from reserve_learning.model import checks
from reserve_learning.model.inputs.conditions import conditions_of, naming_the_interval
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.model import ReserveModel, Time, first_time
from reserve_learning.model.rules import Rules
from reserve_learning.programs.unit_program import at_step
from reserve_learning.study.dispatcher import Dispatcher
from reserve_learning.study.evaluation import Evaluation
from reserve_learning.study.incumbent import Incumbent, Schedule
from reserve_learning.study.metrics import replay_means
from reserve_learning.study.misses import Judge
from reserve_learning.study.replay import Replayer
from reserve_learning.study.rescaling import Dispatched, Growth
from reserve_learning.targets.base import radii_by_face
from reserve_learning.targets.directions import Directions
from reserve_learning.training.samples import spread_rows

_ZONE_TABLES = {
    "zone_reserves": "reserve_mw",
    "zone_down_reserves": "down_reserve_mw",
    "reserve_price": "reserve_price",
    "down_reserve_price": "down_reserve_price",
    "transfer_price": "transfer_price",
    "energy_price": "energy_price",
}


_Part = tuple[Intervals, Tensor, pd.DataFrame, tuple[Tensor, Tensor]]


def evaluate(
    model: ReserveModel,
    program: RobustProgram,
    history: History,
    *,
    start: Time = None,
    incumbent: Schedule | None = None,
    replay: bool = False,
) -> Evaluation:
    """Dispatch each interval at the margins that ``predict`` gives, and compare with its error.

    Args:
        program: One with the directions that the model was fitted for. It may have another
            horizon or commitment.
        start: Evaluate from this time. Earlier rows serve only as the record of recent errors.
        incumbent: A schedule in use, as a file or a table of ``time, zone, up_mw, down_mw``. It
            is judged on the same rows and with the same trips, as the result's ``incumbent``.
        replay: Also dispatch the actuals with what was bought, for service and realised cost.
            A model that is calibrated on service, or of the deliverable program, always is.
    """
    replay = replay or model.calibrated().on == "service"
    timing, history = model.preprocessor.timing, model.preprocessor.conform(history)
    evaluator = Evaluator(program, timing, model.rules.value_of_lost_load, replay)
    own, other = model.directions.matrix, evaluator.layer.directions
    if own.shape != other.shape or not own.allclose(other):
        raise InputError(
            "The program's directions are not those that the model was fitted for. "
            "Use the same system and dispatch, or fit again."
        )
    first = first_time(history, start)
    rows = model.read(history, first)
    tested = rows[rows.known & (rows.times >= first)]
    checks.unseen(tested, model.fitted, model.preprocessor.step, "evaluate")
    checks.of_evaluation(tested, model.calibrated())
    followed, judged = model.following(rows), None
    if incumbent is not None:
        schedule = Incumbent.of(incumbent, history, program)
        schedule.covered(tested.times)
        rows = schedule.tested(rows)
        judged = evaluator.run_incumbent(schedule, model, rows.between(first))
    result = replace(evaluator.run(followed, rows, first), model=model, incumbent=judged)
    if result.glitch_warning:
        warn(result.glitch_warning)
    return result


class Evaluator:
    """Evaluates models on one program, keeping its layer and its costs at zero margins."""

    def __init__(
        self, program: RobustProgram, timing: Timing, rules: Rules | float, replay: bool
    ) -> None:
        value_of_lost_load = rules.value_of_lost_load if isinstance(rules, Rules) else rules
        self._given, self.program = program, at_step(program, timing.step)
        self._settings = timing, value_of_lost_load
        self.replayer = Replayer.of(self.program, value_of_lost_load, replay, timing)
        self.dispatcher = Dispatcher(self.program, timing, self.replayer)
        self.layer, self.calendar = self.dispatcher.layer, self.dispatcher.calendar
        self.replays = self.replayer is not None

    @cached_property
    def _relaxed(self) -> "Evaluator":
        """For estimates from a sample, which need many solves."""
        if not self.program.has_integers:
            return self
        return Evaluator(self.program.relaxed(), *self._settings, self.replayer is not None)

    def run(self, model: ReserveModel, rows: Intervals, first: pd.Timestamp) -> Evaluation:
        """Evaluate the rows from ``first``, whose actuals the model has followed."""
        judge, tested = Judge(model.directions, model.rules), rows.between(first)
        with naming_the_interval(tested[tested.known], self.program):
            parts = [self._part(model, judge, *part) for part in self._parts(model, rows, first)]
        return replace(Evaluation.join(parts), glitch_rows=int(tested.glitches.sum()))

    def run_incumbent(
        self, incumbent: Incumbent, model: ReserveModel, rows: Intervals
    ) -> Evaluation:
        """Judge a schedule under the model's rules, on the rows that have an error."""
        if (plain := incumbent.program) is not self._given:
            return Evaluator(plain, *self._settings, True).run_incumbent(incumbent, model, rows)
        directions = Directions.of(self.layer.directions, plain.labels)
        judge = Judge(directions, model.rules, incumbent.given)
        tested = rows[self.dispatcher.needed(rows)]
        parts = []
        with naming_the_interval(tested, self.program):
            for start in range(0, len(tested), self._size):
                own = tested[start : start + self._size]
                known = pd.DataFrame({"radius": np.nan, "covered": np.nan}, own.times)
                parts.append(self._part(model, judge, own, incumbent.margins(own.times), known))
        return replace(Evaluation.join(parts), glitch_rows=int(rows.glitches.sum()))

    def sketch(
        self, model: ReserveModel, rows: Intervals, first: pd.Timestamp, solves: int
    ) -> dict[str, float]:
        """The misses of every row, and the costs of about ``solves`` of them at most."""
        judge, tested = Judge(model.directions, model.rules), rows.between(first)
        tested = tested[tested.known]
        chosen = tested.times[spread_rows(len(tested), solves).numpy()]
        if (blocks := self.dispatcher.blocks(tested)) is not None and blocks.calendar.horizon > 1:
            chosen = tested.times[blocks.spread(blocks.count_for(solves))]
        misses, costs = [], []
        with naming_the_interval(tested, self.program):
            for own, margins, known, _ in self._parts(model, rows, first):
                judged = judge.misses(margins, own.errors.nan_to_num())
                misses.append(known.assign(**judged)[own.known])
                if (some := own.times.isin(chosen)).any():
                    sample = own[some], margins[some], known[some]
                    part = self._relaxed._part(model, judge, *sample, tables=False)
                    costs.append(part.intervals.join(part.reserves))
        means, solved = pd.concat(misses).mean(), pd.concat(costs)
        return {
            **solved[["uncertainty_cost", "reserve_mw", "shortfall_mw", "up_mw", "down_mw"]].mean(),
            "coverage": means["covered"],
            **means[["adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"]],
            **replay_means(solved),
            "test_rows": len(tested),
        }

    @property
    def _size(self) -> int:
        """So many rows are few enough for the whole solution of each. Blocks are not parted."""
        return sys.maxsize if self.program.horizon else max(1, 2_000_000 // len(self.program.cost))

    def _parts(self, model: ReserveModel, rows: Intervals, first: pd.Timestamp) -> Iterator[_Part]:
        """The rows to dispatch, their margins, their ``radius`` and ``covered``, and the margins
        before any floor with their spreads.
        """
        rows = rows.between(model.preprocessor.timing.block_starts(pd.DatetimeIndex([first]))[0])
        skipped = rows.times.searchsorted(first)
        needed = skipped + self.dispatcher.needed(rows[skipped:])
        parts = _sets_in_parts(model, rows)
        if self.program.horizon is not None:
            _, margins, known, unfloored, spreads = zip(*parts, strict=True)
            faces = torch.cat(unfloored), torch.cat(spreads)
            parts = iter([(slice(0, len(rows)), torch.cat(margins), pd.concat(known), *faces)])
        for part, margin, radii, before, spread in parts:
            tested = needed[(needed >= part.start) & (needed < part.stop)] - part.start
            for start in range(0, len(tested), self._size):
                some = tested[start : start + self._size]
                own = rows[part.start + some]
                yield own, margin[some], radii.iloc[some], (before[some], spread[some])

    def _part(
        self,
        model: ReserveModel,
        judge: Judge,
        rows: Intervals,
        margins: Tensor,
        known: pd.DataFrame,
        faces: tuple[Tensor, Tensor] | None = None,
        *,
        tables: bool = True,
    ) -> Evaluation:
        solution, certain_cost, outcome = self.dispatcher.clear(rows, margins)
        if not rows.known.all():
            kept = np.flatnonzero(rows.known).tolist()
            rows, margins, known = rows[rows.known], margins[kept], known.iloc[kept]
            faces = faces and (faces[0][kept], faces[1][kept])
        directions = judge.directions
        delivered = judge.misses(margins - torch.tensor(solution.shortfall.to_numpy()), rows.errors)
        columns = directions.zonal_columns
        zonal = np.where(judge.judged, margins.numpy(), np.nan)[:, directions.zonal]
        procured = np.array(self._procured(columns), dtype=bool)
        figures = {
            "cost": solution.cost,
            "uncertainty_cost": solution.cost - certain_cost,
            **_cost_parts(solution),
            "shortage_cost": self.program.shortage_cost * solution.shortfall_mw,
            "reserve_mw": np.nansum(zonal[:, procured], axis=1),
            "shortfall_mw": solution.shortfall_mw,
            **({"mip_gap": solution.gap} if self.program.has_integers else {}),
            **known,
            **judge.misses(margins, rows.errors),
            "delivered": delivered["adequate"],
            "delivered_adequacy": delivered["adequacy"],
            "net_load_mw": rows.forecast.to_numpy() @ directions.net.numpy(),
            "weight": directions.weights(rows.errors, model.rules.shortage_weight).numpy(),
        }
        intervals = {name: np.broadcast_to(values, len(rows)) for name, values in figures.items()}
        along = (rows.errors @ directions.matrix[directions.zonal].T).numpy()
        growth = None
        if faces is not None:
            duals = torch.tensor(solution.margin_price.to_numpy()).expand_as(margins)
            conditions, blocks = conditions_of(rows, self.program), self.dispatcher.blocks(rows)
            layer = self._relaxed.layer
            whole = Dispatched(layer, directions, conditions, *faces, duals, blocks, len(rows))
            growth = Growth.of(rows.errors, whole)
        evaluation = Evaluation(
            model,
            pd.DataFrame(intervals, rows.times),
            pd.DataFrame(zonal, rows.times, columns),
            pd.DataFrame(along, rows.times, columns),
            *(_tables(solution) if tables else (pd.DataFrame(),) * 4),
            0,
            judge,
            procured,
            growth,
        )
        if self.replayer is None or outcome is None:
            return evaluation
        return self.replayer.judged(evaluation, rows, outcome)

    def _procured(self, columns: pd.MultiIndex) -> list[bool]:
        """Every up margin is reserve; a down margin may only keep a transfer limit's headroom."""
        table = self.program.tables.get("zone_down_reserves")
        if table is None:
            return [True] * len(columns)
        unoffered = {
            str(zone)
            for zone, n in zip(table.names, np.diff(table.matrix.indptr), strict=True)
            if not n
        }
        return [kind == "up" or zone not in unoffered for kind, zone in columns]


def _sets_in_parts(
    model: ReserveModel, rows: Intervals
) -> Iterator[tuple[slice, Tensor, pd.DataFrame, Tensor, Tensor]]:
    radii, targets = model.radii(rows), model.targets()
    for part, shape, unfloored, spreads in model.unfloored(rows, radii):
        margins = unfloored.clamp(min=model.directions.floor)
        radius = radii_by_face(targets, torch.tensor(radii[part]).unbind(-1))
        errors = rows.errors[part].nan_to_num()
        if shape.faces_are_margins:
            covered = Judge.exceedance(margins, errors, model.directions) == 0
        else:
            covered = shape.score(errors) <= radius.amin(-1)
        known = pd.DataFrame({"radius": radius.amax(-1), "covered": covered}, rows.times[part])
        yield part, margins, known, unfloored, spreads.expand_as(margins)


def _cost_parts(solution: Solution) -> dict[str, np.ndarray]:
    if "cost_parts" not in solution.tables:
        return dict.fromkeys(("energy_cost", "reserve_cost"), np.array(np.nan))
    parts = solution.cost_parts.filter(["energy", "reserve", "commitment"])
    return {f"{part}_cost": parts[part].to_numpy() for part in parts}


def _tables(solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The ``zones``, ``lines``, ``buses`` and ``limits`` of an evaluation."""
    zones = {
        column: getattr(solution, table).mean()
        for table, column in _ZONE_TABLES.items()
        if table in solution.tables
    }
    prices = solution.nodal_price.mean() if "nodal_price" in solution.tables else []
    return (
        pd.DataFrame(zones).rename_axis("zone"),
        _binding(solution, "line_price").rename_axis("line"),
        pd.DataFrame({"price": prices}).rename_axis("bus"),
        _binding(solution, "limit_price").rename_axis("limit"),
    )


def _binding(solution: Solution, table: str) -> pd.DataFrame:
    prices = getattr(solution, table) if table in solution.tables else pd.DataFrame()
    found = pd.DataFrame({"binding_share": (prices > 1e-7).mean(), "price": prices.mean()})
    return found[found["binding_share"] > 0].astype(float)
