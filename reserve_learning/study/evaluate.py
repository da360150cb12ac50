"""Run a calibrated model through unseen data, dispatching every interval."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.history.timing import Timing
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, Solution
from reserve_learning.model import checks
from reserve_learning.model.intervals import Intervals
from reserve_learning.model.model import ReserveModel, Time, first_time
from reserve_learning.model.rules import Rules
from reserve_learning.settlement.day_replay import replay_of
from reserve_learning.settlement.directions import Directions, Reach
from reserve_learning.settlement.judge import Judge
from reserve_learning.settlement.market import by_block
from reserve_learning.settlement.replay import NO_REPLAY, Outcome
from reserve_learning.settlement.sharing import warn_of_missing_capacity
from reserve_learning.settlement.targets import radii_by_face
from reserve_learning.study.incumbent import Incumbent, Schedule
from reserve_learning.study.metrics import replay_means
from reserve_learning.study.rescaling import Dispatched, Growth
from reserve_learning.study.scorecard import Evaluation

_ZONE_TABLES = {
    "zone_reserves": "reserve_mw",
    "zone_down_reserves": "down_reserve_mw",
    "reserve_price": "reserve_price",
    "down_reserve_price": "down_reserve_price",
    "transfer_price": "transfer_price",
    "energy_price": "energy_price",
}


#: Rows, their reach from the radius that they use, and their ``radius`` and ``covered``.
_Part = tuple[Intervals, Reach, pd.DataFrame]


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
    timing, history = model.preprocessor.timing, model.conform(history)
    evaluator = Evaluator(program, timing, model.rules, replay, history.finer)
    own, other = model.directions.matrix, evaluator.directions.matrix
    if own.shape != other.shape or not own.allclose(other):
        raise InputError(
            "The program's directions are not those that the model was fitted for. "
            "Use the same system and dispatch, or fit again."
        )
    if model.ties is not None and evaluator.directions.sharing is not None:
        assert isinstance(program, UnitProgram)
        model = model.with_ties(
            program.transmission.system.ties, history.between(start).forecast.index
        )
    first = first_time(history, start)
    rows = model.read(history, first)
    tested = rows[rows.known & (rows.times >= first)]
    checks.require_unseen(tested, model.fitted, model.preprocessor.step, "evaluate")
    checks.warn_of_reused_rows(tested, model.calibrated())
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
    """Evaluates models on one program under one set of rules, and keeps what they share.

    Args:
        replay: Whether to replay. The deliverable program always is.
        finer: The history at the finer step of its actuals, if it has one.
    """

    def __init__(
        self,
        program: RobustProgram,
        timing: Timing,
        rules: Rules,
        replay: bool,
        finer: History | None = None,
    ) -> None:
        if not isinstance(replay, bool):
            raise InputError(f"replay is {replay!r}, but must be true or false.")
        self._given, self._finer = program, finer
        self.market, self.directions, self._rules = rules.market(program, timing)
        self.program, self.replay = self.market.program, None
        self.replays = replay or not self.market.buys_margins or self.directions.replayed
        if self.replays:
            self.replay = replay_of(self.market, rules.value_of_lost_load, self._rules.trips)
            if self.replay is None:
                raise InputError(NO_REPLAY)
        self.calendar = self.market.calendar if self.program.horizon else None
        self._certain: dict[bytes, Array] = {}
        self._others: dict[bytes, Evaluator] = {}

    def run(self, model: ReserveModel, rows: Intervals, first: pd.Timestamp) -> Evaluation:
        """Evaluate the rows from ``first``, whose actuals the model has followed."""
        if (other := self._for(model)) is not self:
            return other.run(model, rows, first)
        judge, tested = self._judge(model), rows.between(first)
        if (sharing := self.directions.sharing) is not None:
            warn_of_missing_capacity(sharing.ties, tested.times)
        with self._naming(tested[tested.known]):
            parts = [
                self._part(model, judge, own, reach.margins(0.0), known, reach)
                for own, reach, known in self._parts(model, rows, first)
            ]
        return replace(Evaluation.join(parts), glitch_rows=int(tested.glitches.sum()))

    def run_incumbent(
        self, incumbent: Incumbent, model: ReserveModel, rows: Intervals
    ) -> Evaluation:
        """Judge a schedule under the model's rules, on the rows that have an error."""
        if (plain := incumbent.program) is not self._given:
            other = Evaluator(plain, self.market.timing, self._rules, True, self._finer)
            return other.run_incumbent(incumbent, model, rows)
        judge = Judge(
            replace(self.directions, floor=0 * self.directions.floor),
            self._rules.trips,
            incumbent.given,
        )
        tested, parts = rows[self._needed(rows)], []
        with self._naming(tested):
            for some in self._chunks(tested):
                own = tested[some]
                known = pd.DataFrame({"radius": np.nan, "covered": np.nan}, own.times)
                parts.append(self._part(model, judge, own, incumbent.margins(own.times), known))
        return replace(Evaluation.join(parts), glitch_rows=int(rows.glitches.sum()))

    def sketch(
        self, model: ReserveModel, rows: Intervals, first: pd.Timestamp, solves: int
    ) -> dict[str, float]:
        """The misses of every row, and the costs of about ``solves`` of them at most."""
        if (other := self._for(model)) is not self:
            return other.sketch(model, rows, first, solves)
        judge, tested = self._judge(model), rows.between(first)
        tested = tested[tested.known]
        chosen = tested.times[self.market.groups().blocks(tested.times).sample(solves)]
        misses, costs = [], []
        with self._naming(tested):
            for own, reach, known in self._parts(model, rows, first):
                margins = reach.margins(0.0)
                judged = judge.misses(margins, own.errors.nan_to_num(), own.times)
                misses.append(known.assign(**judged)[own.known])
                if (some := own.times.isin(chosen)).any():
                    sample = own[some], margins[some], known[some]
                    part = self._relaxed._part(model, judge, *sample, tables=False)
                    costs.append(part.intervals.join(part.reserves))
        means, solved = pd.concat(misses).mean(), pd.concat(costs)
        if model.directions.replayed:
            means = solved.mean()
        return {
            **solved[["uncertainty_cost", "reserve_mw", "shortfall_mw", "up_mw", "down_mw"]].mean(),
            "coverage": means["covered"],
            **means[["adequacy", "adequacy_up", "adequacy_down", "uncovered_mw"]],
            **replay_means(solved),
            "test_rows": len(tested),
        }

    @cached_property
    def _relaxed(self) -> "Evaluator":
        """For estimates from a sample, which need many solves."""
        if not self.program.has_integers:
            return self
        return Evaluator(self._given.relaxed(), self.market.timing, self._rules, self.replays)

    def _for(self, model: ReserveModel) -> "Evaluator":
        """Another, if the program must keep floors that this model's fit has set."""
        if self.market.buys_margins or model.buyer is None or model.rules.own_share is None:
            return self
        if np.array_equal(model.buyer.least, self.market.least):
            return self
        if (key := model.buyer.least.tobytes()) not in self._others:
            timing = self.market.timing
            self._others = {key: Evaluator(self._given, timing, model.rules, True, self._finer)}
        return self._others[key]

    def _judge(self, model: ReserveModel) -> Judge:
        """With this program's ties, unless the model's method does without."""
        sharing = self.directions.sharing if model.method.get("ties", True) else None
        return Judge(replace(model.directions, sharing=sharing), model.rules.trips)

    def _naming(self, rows: Intervals) -> AbstractContextManager[None]:
        return self.market.naming_the_interval(rows.forecast, rows.times)

    def _conditions(self, rows: Intervals) -> Tensor | None:
        conditions = self.market.conditions(rows.forecast.to_numpy(), rows.times)
        return None if conditions is None else torch.tensor(conditions)

    def _needed(self, rows: Intervals) -> np.ndarray:
        return self.market.needed(rows.times, rows.known, rows.dispatchable)

    def _chunks(self, rows: Intervals) -> list[slice]:
        return self.market.chunks(len(rows), self.market.groups().blocks(rows.times))

    def _parts(self, model: ReserveModel, rows: Intervals, first: pd.Timestamp) -> Iterator[_Part]:
        """Those to dispatch, a few at a time."""
        rows = rows.between(model.preprocessor.timing.block_starts(pd.DatetimeIndex([first]))[0])
        skipped = rows.times.searchsorted(first)
        needed = skipped + self._needed(rows[skipped:])
        parts = _sets_in_parts(model, rows)
        if self.calendar is not None:  # each block starts where the last one ended
            _, reaches, tables = zip(*parts, strict=True)
            offsets, spreads, floors = zip(*reaches, strict=True)
            whole = Reach(torch.cat(offsets), torch.cat(spreads), floors[0])
            parts = iter([(slice(0, len(rows)), whole, pd.concat(tables))])
        for part, reach, known in parts:
            tested = needed[(needed >= part.start) & (needed < part.stop)]
            for chunk in self._chunks(rows[tested]):
                some = tested[chunk] - part.start
                yield rows[tested[chunk]], reach.take(some), known.iloc[some]

    def _part(
        self,
        model: ReserveModel,
        judge: Judge,
        rows: Intervals,
        margins: Tensor,
        known: pd.DataFrame,
        reach: Reach | None = None,
        *,
        tables: bool = True,
    ) -> Evaluation:
        outcome = self._replayed(rows, margins.numpy())
        solution = self._cleared(rows, margins.numpy(), outcome)
        certain_cost = self._certain_cost(rows)[rows.known]
        if not rows.known.all():
            kept = np.flatnonzero(rows.known).tolist()
            rows, margins, known = rows[rows.known], margins[kept], known.iloc[kept]
            reach = reach and reach.take(kept)
        directions, own = judge.directions, slice(margins.shape[1])
        held = margins - torch.tensor(solution.shortfall.to_numpy()[:, own])
        delivered, columns = judge.misses(held, rows.errors, rows.times), directions.zonal_columns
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
            **judge.misses(margins, rows.errors, rows.times),
            **self._finer_adequacy(judge, margins, rows.times),
            "delivered": delivered["adequate"],
            "delivered_adequacy": delivered["adequacy"],
            "net_load_mw": rows.forecast.to_numpy() @ directions.net.numpy(),
            "weight": directions.weights(rows.errors, model.rules.shortage_weight).numpy(),
        }
        intervals = {name: np.broadcast_to(values, len(rows)) for name, values in figures.items()}
        along = (rows.errors @ directions.matrix[directions.zonal].T).numpy()
        growth = None
        if reach is not None:
            duals = torch.tensor(solution.margin_price.to_numpy()[:, own]).expand_as(margins)
            given = self._conditions(rows), reach, duals
            blocks = self.market.calendar.blocks(rows.times)
            whole = Dispatched(self._relaxed.market, directions, *given, blocks, len(rows))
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
        return evaluation if outcome is None else self._with_replay(evaluation, rows, outcome)

    def _replayed(self, rows: Intervals, margins: Array) -> Outcome | None:
        """In a block, the forecast of a row with no error is taken to come true."""
        if self.replay is None:
            return None
        data = rows.forecast.to_numpy(), rows.errors.nan_to_num().numpy(), rows.times
        outcome = self.replay.run(margins, *data)
        above = outcome.intervals["realised_cost"] - self.replay.foresight_cost(*data)
        return outcome._replace(intervals=outcome.intervals.assign(above_foresight=above))

    def _cleared(self, rows: Intervals, margins: Array, outcome: Outcome | None) -> Solution:
        """Of the rows that have an error. It has one row for all, if they are all the same."""
        required, optima = (outcome.required, outcome.cleared) if outcome else (margins, None)
        if (
            self.calendar is None
            and self.program.conditions is None
            and not np.ptp(required, 0).any()
        ):
            return self.market.layer.solve(required[:1])
        optima = optima or self._chained(required, rows).optima
        self.market.warn_of_gaps(optima, rows.times)
        return Solution(self.program, optima.take(np.flatnonzero(rows.known)))

    def _chained(self, required: Array, rows: Intervals) -> Solution:
        cleared = self.market.clear(required, rows.forecast.to_numpy(), rows.times, carry=True)
        return Solution(self.program, Optima.join([each.optima for _, each in cleared]))

    def _certain_cost(self, rows: Intervals) -> Array:
        """At zero margins. It is solved once."""
        zero = np.zeros((len(rows), len(self.program.labels)))
        if self.calendar is not None:
            if (key := rows.times.asi8.tobytes()) not in self._certain:
                self._certain[key] = self._chained(zero, rows).cost
            return self._certain[key]
        if (conditions := self._conditions(rows)) is None:
            return self.market.layer(zero[0]).numpy().repeat(len(rows))
        blocks = self.market.calendar.blocks(rows.times)
        return by_block(
            self._certain,
            conditions.numpy(),
            blocks,
            lambda new: self.market.layer(zero[0], conditions[new]).numpy(),
        )

    def _with_replay(self, evaluation: Evaluation, rows: Intervals, outcome: Outcome) -> Evaluation:
        replayed = outcome.intervals.assign(service_up=outcome.intervals["service"])
        balanced, imbalance = replayed.pop("balanced"), replayed.pop("untripped_mw")
        if evaluation.judge.directions.replayed:
            judged = {"adequacy": balanced, "delivered_adequacy": balanced}
            judged |= {"adequacy_up": replayed["service"], "uncovered_mw": replayed["unserved_mw"]}
            if evaluation.intervals["adequacy_down"].notna().all():
                judged["adequacy_down"] = replayed["service_down"]
            judged["exceedance_mw"] = imbalance
            judged["adequate"] = judged["delivered"] = imbalance == 0
            evaluation = replace(evaluation, intervals=evaluation.intervals.assign(**judged))
        if evaluation.rules.tau_up is None:
            replayed = replayed.drop(columns=["service_up", "service_down"])
        shed = outcome.shed[outcome.shed.index.isin(rows.times)]
        evaluation = replace(evaluation, intervals=evaluation.intervals.join(replayed), shed=shed)
        if self.market.buys_margins:
            return evaluation
        # In place of the series' margins, the schedule: what was bought in each zone.
        assert isinstance(self.program, UnitProgram)
        awards, exposure = outcome.awards.loc[rows.times], self.program.transmission.system.exposure
        ways, zones = (awards.columns.get_level_values(name) for name in ("direction", "zone"))
        matrix = exposure.loc[zones].to_numpy() * np.where(ways == "up", 1.0, -1.0)[:, None]
        means = awards.mean().unstack("direction").reindex(columns=["up", "down"]).fillna(0.0)
        directions = Directions.of_zones(awards.columns, torch.tensor(matrix))
        return replace(
            evaluation,
            intervals=evaluation.intervals.assign(reserve_mw=awards.sum(axis=1)),
            margins=awards,
            errors=pd.DataFrame(rows.errors.numpy() @ matrix.T, awards.index, awards.columns),
            zones=evaluation.zones.assign(reserve_mw=means["up"], down_reserve_mw=means["down"]),
            judge=Judge(directions, self._rules.trips),
            procured=np.ones(len(zones), dtype=bool),
        )

    def _finer_adequacy(
        self, judge: Judge, margins: Tensor, times: pd.DatetimeIndex
    ) -> dict[str, Array]:
        """The share of each interval's finer steps that its margins hold."""
        if (finer := self._finer) is None:
            return {}
        errors, shares = finer.errors[list(self.program.series)], {}
        for part in range(self.market.timing.step // finer.step):
            own = torch.tensor(errors.reindex(times + part * finer.step).to_numpy())
            held = judge.misses(margins, own.nan_to_num(), times)["adequacy"]
            shares[part] = np.where(own.isnan().any(1), np.nan, held)
        return {"finer_adequacy": pd.DataFrame(shares).mean(axis=1).to_numpy()}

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
) -> Iterator[tuple[slice, Reach, pd.DataFrame]]:
    radii, targets, judge = model.radii(rows), model.targets(), Judge(model.directions, None)
    for part, shape, reach in model.reaches(rows, radii):
        radius = radii_by_face(targets, torch.tensor(radii[part]).unbind(-1))
        errors = rows.errors[part].nan_to_num()
        if shape.faces_are_margins:
            covered = judge.room(reach.margins(0.0), errors).amin(-1) >= 0
        else:
            covered = shape.score(errors) <= radius.amin(-1)
        known = pd.DataFrame({"radius": radius.amax(-1), "covered": covered}, rows.times[part])
        yield part, reach, known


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
