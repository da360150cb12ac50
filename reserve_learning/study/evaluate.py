"""Run a calibrated model through unseen data, dispatching every interval."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Solution
from reserve_learning.model import checks
from reserve_learning.model.inputs.conditions import conditions_of, naming_the_interval
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.model import ReserveModel, Time, first_time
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
        program: One with the directions that the model was fitted for.
        start: Evaluate from this time. Earlier rows serve only as the record of recent errors.
        incumbent: A schedule in use, as a file or a table of ``time, zone, up_mw, down_mw``. It
            is judged on the same rows and with the same trips, as the result's ``incumbent``.
        replay: Also dispatch the actuals with what was bought, for service and realised cost.
            A model that is calibrated on service, or of the deliverable program, always is.
    """
    replay = replay or model.calibrated().on == "service"
    replayer = Replayer.of(program, model.rules.value_of_lost_load, replay)
    evaluator, history = Evaluator(program, replayer), model.preprocessor.conform(history)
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

    def __init__(self, program: RobustProgram, replayer: Replayer | None = None) -> None:
        self.program, self.replayer = program, replayer
        self.layer = DispatchLayer(program)
        self._certain: dict[bytes, float] = {}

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
        if (plain := incumbent.program) is not self.program:
            replayer = Replayer.of(plain, model.rules.value_of_lost_load, True)
            return Evaluator(plain, replayer).run_incumbent(incumbent, model, rows)
        directions = Directions.of(self.layer.directions, plain.labels)
        judge, tested = Judge(directions, model.rules, incumbent.given), rows[rows.known]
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
        """The misses of every row, and the costs of at most ``solves`` of them."""
        judge, tested = Judge(model.directions, model.rules), rows.between(first)
        tested = tested[tested.known]
        chosen = tested.times[spread_rows(len(tested), solves).numpy()]
        misses, costs = [], []
        with naming_the_interval(tested, self.program):
            for own, margins, known, _ in self._parts(model, rows, first):
                misses.append(known.assign(**judge.misses(margins, own.errors)))
                if (some := own.times.isin(chosen)).any():
                    part = self._part(model, judge, own[some], margins[some], known[some])
                    costs.append(part.intervals.join(part.reserves))
        means = pd.concat(misses).mean()
        return {
            **pd.concat(costs)[["uncertainty_cost", "reserve_mw", "shortfall_mw"]].mean(),
            **pd.concat(costs)[["up_mw", "down_mw"]].mean(),
            "coverage": means["covered"],
            **means[["adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"]],
            **replay_means(pd.concat(costs)),
            "test_rows": len(tested),
        }

    @property
    def _size(self) -> int:
        """So many rows are few enough for the whole solution of each."""
        return max(1, 2_000_000 // len(self.program.cost))

    def _parts(
        self, model: ReserveModel, rows: Intervals, first: pd.Timestamp
    ) -> Iterator[tuple[Intervals, Tensor, pd.DataFrame, tuple[Tensor, Tensor]]]:
        """The rows that have an error, their margins, their ``radius`` and ``covered``, and the
        margins before any floor with their spreads.
        """
        rows = rows.between(model.preprocessor.timing.block_starts(pd.DatetimeIndex([first]))[0])
        radii, targets = model.radii(rows), model.targets()
        for part, shape, margins in model.margins(rows, radii):
            own, radius = rows[part], radii_by_face(targets, torch.tensor(radii[part]).unbind(-1))
            errors = own.errors.nan_to_num()
            if shape.faces_are_margins:
                covered = Judge.exceedance(margins, errors, model.directions) == 0
            else:
                covered = shape.score(errors) <= radius.amin(-1)
            known = pd.DataFrame({"radius": radius.amax(-1), "covered": covered}, own.times)
            tested = np.flatnonzero(own.known & (own.times >= first))
            offsets, spreads = shape.support(model.directions.matrix)
            unfloored, spreads = offsets + radius * spreads, spreads.expand_as(margins)
            for start in range(0, len(tested), self._size):
                some = tested[start : start + self._size]
                yield own[some], margins[some], known.iloc[some], (unfloored[some], spreads[some])

    def _part(
        self,
        model: ReserveModel,
        judge: Judge,
        rows: Intervals,
        margins: Tensor,
        known: pd.DataFrame,
        faces: tuple[Tensor, Tensor] | None = None,
    ) -> Evaluation:
        directions, conditions = judge.directions, conditions_of(rows, self.program)
        same = conditions is None and bool((margins == margins[0]).all())
        solution = self.layer.solve(margins[:1] if same else margins, conditions)
        delivered = judge.misses(margins - torch.tensor(solution.shortfall.to_numpy()), rows.errors)
        columns = directions.zonal_columns
        zonal = pd.DataFrame(margins[:, directions.zonal].numpy(), rows.times, columns)
        zonal.loc[:, ~judge.judged[directions.zonal]] = np.nan
        procured = np.array(self._procured(columns), dtype=bool)
        figures = {
            "cost": solution.cost,
            "uncertainty_cost": solution.cost - self._certain_cost(conditions),
            **_cost_parts(solution),
            "shortage_cost": self.program.shortage_cost * solution.shortfall_mw,
            "reserve_mw": zonal.loc[:, procured].sum(axis=1).to_numpy(),
            "shortfall_mw": solution.shortfall_mw,
            **known,
            **judge.misses(margins, rows.errors),
            "delivered": delivered["adequate"],
            "delivered_adequacy": delivered["adequacy"],
            "net_load_mw": rows.forecast.to_numpy() @ directions.net.numpy(),
            "weight": directions.weights(rows.errors, model.rules.shortage_weight).numpy(),
        }
        intervals = {name: np.broadcast_to(values, len(rows)) for name, values in figures.items()}
        along = (rows.errors @ directions.matrix[directions.zonal].T).numpy()
        zones = {
            column: getattr(solution, table).mean()
            for table, column in _ZONE_TABLES.items()
            if table in solution.tables
        }
        prices = solution.nodal_price.mean() if "nodal_price" in solution.tables else []
        growth = None
        if faces is not None:
            duals = torch.tensor(solution.margin_price.to_numpy()).expand_as(margins)
            costs = torch.tensor(intervals["cost"])
            whole = Dispatched(self.layer, directions, conditions, *faces, duals, costs, len(rows))
            growth = Growth.of(rows.errors, whole)
        evaluation = Evaluation(
            model,
            pd.DataFrame(intervals, rows.times),
            zonal,
            pd.DataFrame(along, rows.times, columns),
            pd.DataFrame(zones).rename_axis("zone"),
            _binding(solution, "line_price").rename_axis("line"),
            pd.DataFrame({"price": prices}).rename_axis("bus"),
            _binding(solution, "limit_price").rename_axis("limit"),
            0,
            judge,
            procured,
            growth,
        )
        return self.replayer.judged(evaluation, rows, margins) if self.replayer else evaluation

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


def _cost_parts(solution: Solution) -> dict[str, np.ndarray]:
    if "cost_parts" not in solution.tables:
        return dict.fromkeys(("energy_cost", "reserve_cost"), np.array(np.nan))
    return {f"{part}_cost": solution.cost_parts[part].to_numpy() for part in ("energy", "reserve")}


def _binding(solution: Solution, table: str) -> pd.DataFrame:
    prices = getattr(solution, table) if table in solution.tables else pd.DataFrame()
    found = pd.DataFrame({"binding_share": (prices > 1e-7).mean(), "price": prices.mean()})
    return found[found["binding_share"] > 0].astype(float)
