"""What calibration needs to know of the rows that a shape was fitted on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.risk import RiskCurve
from reserve_learning.history.history import History
from reserve_learning.model.inputs.intervals import Intervals
from reserve_learning.model.inputs.preprocessor import Preprocessor
from reserve_learning.model.rules import Rules
from reserve_learning.model.shapes import Shapes
from reserve_learning.programs.replay.replay import Replay
from reserve_learning.targets.directions import Directions
from reserve_learning.targets.service import measure_faces
from reserve_learning.targets.service_search import ServiceSearch
from reserve_learning.targets.trips import Trips
from reserve_learning.targets.zonal import UpTails

WITHOUT_RECENT = "{} without recent errors"

_ROWS_WITHOUT_RECENT = 3000
_SERVICE_ROWS, _SERVICE_CELLS = 2000, 500_000
_MOST_ZONES = 256  # a program of one's own may call every direction a zone's


@dataclass(frozen=True, eq=False)
class FitSummary:
    """Measured once, by ``fit``.

    Attributes:
        trip_allowance: As in ``Shapes``.
        largest_miss_mw: The most uncovered MW of one interval, at the level's radius. It bounds
            the loss in the guarantee of ``max_uncovered_mw``.
        curves: By target, the losses out of sample, if the method forecasts its own rows so.
        tails: Likewise, as in ``Calibration``.
        service: What calibration on service needs, if the program has a replay.
    """

    trip_allowance: Tensor | None = None
    largest_miss_mw: float = 0.0
    curves: Mapping[str, RiskCurve] = field(default_factory=dict)
    tails: Sequence[RiskCurve] = ()
    service: ServiceSearch | None = None


def trip_allowance(errors: Tensor, directions: Directions, rules: Rules) -> Tensor | None:
    """(m,) how far trips raise each direction's quantile, at its share of the misses."""
    if not (trips := Trips(directions, rules.trips)):
        return None
    zonal, up = directions.zonal, directions.of_kind("up")[directions.zonal]
    misses = np.full(len(zonal), (1 - rules.tau) / len(zonal))
    if rules.tau_up is not None and rules.tau_down is not None:
        misses = np.where(
            up, (1 - rules.tau_up) / up.sum(), (1 - rules.tau_down) / max(sum(~up), 1)
        )
    allowance = torch.zeros_like(directions.floor)
    along = (errors @ directions.matrix[zonal].T).numpy()
    allowance[zonal] = torch.from_numpy(trips.allowances(along, 1 - misses))
    return allowance


def summarise(
    shapes: Shapes, preprocessor: Preprocessor, history: History, rows: Intervals, rules: Rules
) -> FitSummary:
    """From the rows of ``history`` that were fitted on, with their quantiles out of sample."""
    summary = FitSummary(shapes.trip_allowance)
    if preprocessor.forecaster is None and rules.max_uncovered_mw is None:
        return summary
    targets = rules.targets(shapes.directions, "adequacy")
    if rows.informed.mean() > 0.5:
        rows = rows[rows.informed]
    risks = dict(zip((each.name for each in targets), shapes.risks(rows, targets), strict=True))
    if "cap" in risks:
        radius = min(risk.plain_radius() for name, risk in risks.items() if name != "cap")
        summary = replace(summary, largest_miss_mw=float(risks["cap"].losses(radius).max()))
    if preprocessor.forecaster is None:
        return summary
    curves = {name: RiskCurve.of(risk) for name, risk in risks.items()}
    if preprocessor.recent_errors:
        some = rows.times[spread_rows(len(rows), _ROWS_WITHOUT_RECENT).unique().numpy()]
        others = shapes.risks(preprocessor.without_recent_errors(history, some), targets)
        for name, risk in zip(risks, others, strict=True):
            curve = replace(RiskCurve.of(risk), weight=curves[name].weight)
            curves[WITHOUT_RECENT.format(name)] = curve
    return replace(summary, curves=curves, tails=up_tails(shapes, rows, rules))


def service_search(
    shapes: Shapes, preprocessor: Preprocessor, history: History, rows: Intervals, replay: Replay
) -> ServiceSearch:
    """From the same rows as ``summarise``. Nothing is solved yet."""

    def measured(some: Intervals) -> pd.DataFrame:
        (faces,) = shapes.measure(some, [partial(measure_faces, shapes.directions)])
        columns = [shapes.weights(some)[:, None], faces, some.forecast.to_numpy()[some.known]]
        return pd.DataFrame(np.hstack(columns), some.times[some.known])

    if rows.informed.mean() > 0.5:
        rows = rows[rows.informed]
    most = min(_SERVICE_ROWS, max(200, _SERVICE_CELLS // len(shapes.directions.matrix)))
    some = rows[spread_rows(len(rows), most).unique().numpy()]
    fewer = some.times[::2]
    if (blocks := replay.blocks(rows.times)) is not None and blocks.calendar.horizon > 1:
        count = blocks.count_for(most)
        some, fewer = rows[blocks.spread(count)], rows.times[blocks.spread(count // 3 + 1)]
    earlier = {"service": measured(some)}
    scale = ServiceSearch.scale(shapes.directions, earlier["service"].to_numpy()[:, 1:])
    if preprocessor.forecaster is None:  # these rows are then not out of sample
        return ServiceSearch(replay, *scale, {})
    if preprocessor.recent_errors:
        others = preprocessor.without_recent_errors(history, fewer)
        earlier[WITHOUT_RECENT.format("service")] = measured(others)
    return ServiceSearch(replay, *scale, earlier)


def up_tails(shapes: Shapes, intervals: Intervals, rules: Rules) -> list[RiskCurve]:
    """For each zone, the chance that it is short at each radius."""
    if not 0 < len(shapes.directions.zonal) <= _MOST_ZONES:
        return []
    tails = UpTails(shapes.directions, Trips(shapes.directions, rules.trips))
    (measured,) = shapes.measure(intervals, [tails.measure])
    return tails.curves(measured, intervals.times[intervals.known])


def spread_rows(count: int, most: int) -> Tensor:
    """At most ``most`` of ``count`` rows. Golden-ratio steps keep in time with no daily cycle."""
    if count <= most:
        return torch.arange(count)
    golden = torch.arange(most, dtype=torch.float64) * 0.6180339887498949 % 1
    return (golden * count).long().sort().values
