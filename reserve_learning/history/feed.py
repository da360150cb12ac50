"""Feed checks: tell the faults of meters and exports from large errors that really happened.

What cannot be real is left out. What could be, such as a plant that stays at zero, is kept and
warned of, since leaving out a real error would overstate the reliability. A check reads no later
row than the one at which it recognises a run, so a backtest finds what a daily job would have.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.errors import InputError, warn
from reserve_learning.history.features import Array, Scales
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times
from reserve_learning.names import counted, listed

log = logging.getLogger(__name__)

Mask = NDArray[np.bool_]

#: In place of the time at which a sound value is recognised as a fault.
NEVER = np.iinfo(np.int64).max

_HOUR = pd.Timedelta(hours=1)
_NEAR_ZERO = 0.02  # of a series' size
_MANY_ROWS = 0.01  # of those given; a brief fault in fewer gets only a note
_BRIEF = {"impossible": 12 * _HOUR, "zero load": 2 * _HOUR}
_MOST_SPELLS = 3  # of one kind, that get a message each

_SYMPTOMS = {
    "zero load": "the load or its forecast is zero",
    "copied": "the actuals are a copy of the forecasts",
    "stuck": "the actuals do not move",
    "flipped": "the actuals have the opposite sign to the forecasts",
    "impossible": "the values are too far out to be real",
    "stopped": "the actuals are zero and the forecasts are not",
    "zero forecast": "the forecasts are all zero",
    "offset": "the actuals stay far from the forecasts",
}


@dataclass(frozen=True)
class Finding:
    """One spell of one fault in one series.

    Attributes:
        kind: ``zero load``, ``copied``, ``stuck``, ``flipped``, ``impossible``, ``stopped``,
            ``zero forecast`` or ``offset``.
        start, end: The start of its first interval, and the end of its last.
        rows: How many intervals between them show it.
        recognised: The start of the interval with which the spell was long enough to tell.
        left_out: Whether it cannot be real.
    """

    kind: str
    series: str
    start: pd.Timestamp
    end: pd.Timestamp
    rows: int
    recognised: pd.Timestamp
    left_out: bool


class Replayed(History):
    """A daily job's stored rows. Faults that ended by ``news`` were reported by an earlier run."""

    news: pd.Timestamp


@dataclass(frozen=True, eq=False)
class Screening:
    """What the checks found in a history.

    Attributes:
        recognised: (n, d) for each error that is left out, the start of the interval whose actual
            showed that it must be, in nanoseconds; ``NEVER`` for the others.
    """

    findings: list[Finding]
    recognised: pd.DataFrame

    @property
    def left_out(self) -> pd.DataFrame:
        """(n, d) which errors are left out."""
        return self.recognised != NEVER

    @classmethod
    def of_nothing(cls, history: History) -> Self:
        """With every value taken for real."""
        return cls([], pd.DataFrame(NEVER, history.forecast.index, history.series))

    def report(self, since: pd.Timestamp | None = None) -> None:
        """Warn of the findings that reach past ``since``."""
        many = self.left_out[since:].any(axis=1).mean() > _MANY_ROWS
        findings = [each for each in self.findings if since is None or each.end > since]
        findings.sort(key=lambda each: (not each.left_out, each.kind, each.start))
        for _, own in groupby(findings, lambda each: (each.left_out, each.kind)):
            spells = sorted(_overlapping(list(own)), key=_span, reverse=True)
            rest = [each for spell in spells[_MOST_SPELLS:] for each in spell]
            for spell in filter(None, [*spells[:_MOST_SPELLS], rest]):
                brief = all(_span([each]) < _BRIEF.get(each.kind, 0 * _HOUR) for each in spell)
                (log.info if brief and not many else warn)(_describe(spell))


@dataclass(frozen=True, eq=False)
class FeedChecks:
    """What each series is like when its feed is sound. Arrays are (d,), unless stated.

    Attributes:
        limits: (4, d) the largest forecast and error that are taken for real, then the range in
            which a series may take any value, whatever its forecast.
        low, mean, high: Of its forecasts.
        bias, deviation: Of its errors.
        generation: Whether it is.
        habits: For a kind of finding, the series that look so when sound, and are not checked.
        habits_known: Whether those were measured. If not, a plant may well follow its schedule.
    """

    limits: Array
    low: Array
    mean: Array
    high: Array
    bias: Array
    deviation: Array
    generation: Mask
    habits_known: Mask
    habits: Mapping[str, Mask]

    @classmethod
    def measure(cls, history: History, generation: Mask, end: pd.Timestamp) -> Self:
        """From the complete rows before ``end``, up to a tenth of which may be faulty."""
        times = complete_times(history)
        if len(times := times[times < end]) < 2:
            raise InputError(
                f"Too few rows: {len(times)} before {end:%Y-%m-%d %H:%M} have a forecast and an "
                "actual for every series. Give a longer history."
            )
        forecast, errors = history.forecast.loc[times], history.errors.loc[times]
        expected, error = forecast.to_numpy(), errors.to_numpy()
        limits = _limits(expected, error, generation)
        sound = ~_impossible(expected, error, limits).any(1)
        expected, error = (each[sound] if sound.any() else each for each in (expected, error))
        scales, bias = Scales.measure(expected, error), np.median(error, axis=0)
        # Twice the deviation of normal errors with this 80th percentile, which no fault moves far.
        most = np.quantile(np.abs(error - bias), 0.8, axis=0) / 0.64
        deviation = np.minimum(scales.error_deviation, np.where(most > 0, most, np.inf))
        low, high = np.quantile(expected, [0.05, 0.999], axis=0)
        known = np.ones(len(low), bool)
        checks = cls(
            limits, low, scales.forecast_mean, high, bias, deviation, generation, known, {}
        )
        rows = _Rows.of(forecast, errors, history.step)
        habits = {
            kind: _habitual(check(checks, rows), rows, checks._loads)
            for kind, check in _CHECKS.items()
        }
        return replace(checks, habits=habits)

    @classmethod
    def inferred(
        cls, limits: Array, scales: Scales, generation: Mask, errors: pd.DataFrame | None
    ) -> Self:
        """For a model of format 1 or 2, from its scales and the errors that it remembers."""
        sizes = scales.low, scales.forecast_mean, scales.high
        remembers = errors is not None and len(errors) > 1
        known = np.full(len(generation), remembers)
        checks = cls(
            limits, *sizes, scales.error_mean, scales.error_deviation, generation, known, {}
        )
        exact = scales.error_mean == 0
        if errors is not None and remembers:
            repeats = (errors.diff() == 0).groupby(errors.index.hour).mean().min().to_numpy()
            exact |= (repeats > 0.2) & ~checks._loads
        return replace(checks, habits={"copied": exact, "stuck": exact})

    def saved(self) -> dict[str, NDArray[Any]]:
        """As arrays."""
        arrays = {each.name: getattr(self, each.name) for each in fields(self)[:-1]}
        return arrays | {f"habits.{kind}": each for kind, each in self.habits.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """From those arrays."""
        habits = {kind: arrays[key] for kind in _CHECKS if (key := f"habits.{kind}") in arrays}
        return cls(**{each.name: arrays[each.name] for each in fields(cls)[:-1]}, habits=habits)

    def __call__(self, history: History) -> Screening:
        """Check a history that has these series, in this order."""
        rows = _Rows.of(history.forecast, history.errors, history.step)
        recognised, findings = np.full(rows.errors.shape, NEVER), []
        explained = np.zeros(rows.errors.shape, bool)
        for kind, check in _CHECKS.items():
            pattern, runs = check(self, rows), []
            habit = self.habits.get(kind, np.zeros(len(self.low), bool))
            own = np.full(rows.errors.shape, NEVER)
            for column, cells, told in _runs(pattern, rows.step, ~habit):
                runs.append((column, cells, told))
                if pattern.impossible[column]:
                    own[cells, column] = np.maximum(rows.ticks[cells], rows.ticks[told])
            if not runs:
                continue
            if pattern.spreads:
                own = np.where(pattern.inside, own.min(1, keepdims=True), own)
            for column, cells, told in runs:
                if explained[cells, column].mean() > 0.5 and not pattern.impossible[column]:
                    continue
                if not explained[cells, column].all():
                    start, last, when = history.forecast.index[[cells[0], cells[-1], told]]
                    name, gone = history.series[column], bool((own[cells, column] < NEVER).all())
                    end = last + rows.step
                    findings.append(Finding(kind, name, start, end, len(cells), when, gone))
                explained[cells, column] = True
            recognised = np.minimum(recognised, own)
        return Screening(findings, pd.DataFrame(recognised, history.forecast.index, history.series))

    @property
    def _size(self) -> Array:
        return np.asarray(np.maximum(self.high, -self.low))

    @property
    def _loads(self) -> Mask:
        """Those whose forecast moves as a population's demand does, and stays far from zero."""
        return ~self.generation & (self.low > 0.1 * self.high) & (self.low < 0.95 * self.high)


def unsettled(
    times: pd.DatetimeIndex, recognised: NDArray[np.int64]
) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """The periods in which a fault had begun but could not yet be told.

    While the last known actual is at or after a period's first time and before its second, just
    the rows that are recognised before the second are left out.

    Args:
        recognised: (n, ...) as in ``Screening``.
    """
    ticks = times.as_unit("ns").asi8
    late = np.nonzero((recognised < NEVER) & (ticks < recognised.T).T)
    begun, told = ticks[late[0]], recognised[late]
    ends = np.unique(told).tolist()
    return [
        (pd.Timestamp(max(begun[told >= end].min(), before), tz="UTC"), pd.Timestamp(end, tz="UTC"))
        for before, end in zip([-NEVER, *ends], ends, strict=False)
    ]


class _Rows(NamedTuple):
    """(n,) times in nanoseconds, and (n, d) MW. An actual with no forecast is NaN."""

    ticks: NDArray[np.int64]
    step: pd.Timedelta
    forecast: Array
    actual: Array
    errors: Array

    @classmethod
    def of(cls, forecast: pd.DataFrame, errors: pd.DataFrame, step: pd.Timedelta) -> "_Rows":
        expected, error = forecast.to_numpy(float), errors.to_numpy(float)
        return cls(forecast.index.as_unit("ns").asi8, step, expected, expected + error, error)


class _Pattern(NamedTuple):
    """What one check sees in (n, d) cells. A gap neither ends a run nor adds to it.

    Attributes:
        inside: The cells that a run goes on through.
        faulty: Those of them that are wrong if the run is a fault.
        evidence: How much each counts toward the ``hours`` that tell a fault from chance.
        impossible: (d,) whether such a run cannot be real.
        spreads: Whether the fault of one series explains all that look so in the same rows.
        habit: A series has a habit if so large a share of its training rows is ``inside``.
    """

    inside: Mask
    faulty: Mask
    evidence: NDArray[Any]
    gaps: Mask
    hours: float
    impossible: Mask
    spreads: bool = False
    habit: float = 0.2


def _zero_load(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A smelter can go to zero. A quarter of the system's load cannot, nor all loads at once."""
    loads = feed._loads
    sizes = np.abs(rows.actual), np.abs(rows.forecast)
    smaller, larger = np.minimum(*sizes), np.maximum(*sizes)
    zero = (smaller <= _NEAR_ZERO * feed.low) & ((larger > feed.low / 2) | (larger == 0))
    load = np.where(feed.generation, 0.0, feed.mean.clip(min=0))
    together = ((zero & loads) @ load)[:, None] >= 0.75 * load.sum()
    faulty = zero & loads & (together | (load >= load.sum() / 4))
    return _Pattern(faulty, faulty, faulty, np.isnan(rows.errors), 0, loads)


def _copied(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """Agreement says little where the forecast is small, stands still or is rounded."""
    same = np.abs(rows.errors) <= feed.deviation / 200
    large = same & (np.abs(rows.forecast) > feed.deviation)
    evidence = np.zeros(same.shape)
    for column in np.flatnonzero(large.sum(0) >= _count(12, rows.step)):
        cells, forecast = np.flatnonzero(large[:, column]), rows.forecast[:, column]
        changes = rows.ticks[(forecast != _previous(forecast)) & ~np.isnan(forecast)]
        still = rows.ticks[cells] - changes[changes.searchsorted(rows.ticks[cells], "right") - 1]
        values, deviation = rows.actual[cells, column], feed.deviation[column]
        weight = np.select(
            [_round(values, deviation), _round(values, deviation / 8)], [0, 1 / 8], 1
        )
        evidence[cells, column] = weight * (still < _HOUR.value)
    faulty, sure = same & (rows.forecast != 0), feed.habits_known | feed._loads
    return _Pattern(same, faulty, evidence, np.isnan(rows.errors), 12, sure, spreads=True)


def _stuck(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A load or an imbalance never stands still. A plant may, if it is curtailed."""
    # Actuals come from adding errors to forecasts, which is not exact.
    same = np.abs(rows.actual - _previous(rows.actual)) <= 1e-9 * feed.deviation
    imbalance = feed._size == 0
    telling = imbalance | ((np.abs(rows.actual) > _NEAR_ZERO * feed._size) & (rows.errors != 0))
    evidence = (same & telling & ~_impossible(rows.forecast, rows.errors, feed.limits)) / 4
    for column in np.flatnonzero(feed._loads):
        cells = np.flatnonzero(evidence[:, column])
        evidence[cells[~_round(rows.actual[cells, column], feed.deviation[column] / 8)], column] = 1
    sure = feed._loads | (imbalance & feed.habits_known)
    return _Pattern(same, same, evidence, np.isnan(rows.errors), 6, sure, spreads=True)


def _flipped(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A tie or a store may run against its schedule. A series that has one sign cannot."""
    product = rows.actual * rows.forecast
    mirrored = np.abs(rows.actual + rows.forecast) < np.abs(rows.errors) / 3
    evidence = mirrored & (np.abs(rows.errors) > 5 * feed.deviation)
    one_sign = np.minimum(feed.high, -feed.low) <= _NEAR_ZERO * feed._size
    return _Pattern(product <= 0, product < 0, evidence, np.isnan(rows.errors), 6, one_sign)


def _too_far(feed: FeedChecks, rows: _Rows) -> _Pattern:
    found = _impossible(rows.forecast, rows.errors, feed.limits) & ~np.isnan(rows.errors)
    always = np.ones(len(feed.low), bool)
    return _Pattern(found, found, found, np.isnan(rows.errors), 0, always, habit=np.inf)


def _stopped(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A trip or a storm stops a plant for hours, so only over a day of it is worth a warning."""
    zero = np.abs(rows.actual) <= _NEAR_ZERO * feed._size
    expected = np.abs(rows.forecast) > 5 * _NEAR_ZERO * feed._size
    evidence = (zero & expected) * np.where(feed._loads, 10, 1)
    never = np.zeros(len(feed.low), bool)
    return _Pattern(zero, zero & expected, evidence, np.isnan(rows.errors), 30, never)


def _zero_forecast(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """For a whole day, of a series that has some hour at which it is hardly ever zero."""
    zero = (rows.forecast == 0) & (feed._size > 0)
    idle = np.abs(rows.actual) <= _NEAR_ZERO * feed._size
    never = np.zeros(len(feed.low), bool)
    return _Pattern(zero, zero & ~idle, zero, np.isnan(rows.forecast), 23, never, habit=0.005)


def _offset(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """To one side in every interval. Errors that have merely grown change their sign."""
    size = (rows.errors - feed.bias) / feed.deviation
    far = (np.abs(size) > 2) & ~(np.sign(size) * _previous(size) < -2)
    never = np.zeros(len(feed.low), bool)
    return _Pattern(far, far, far & (np.abs(size) > 5), np.isnan(rows.errors), 24, never)


#: A spell is reported under the first kind that explains it.
_CHECKS: dict[str, Callable[[FeedChecks, _Rows], _Pattern]] = dict(
    zip(
        _SYMPTOMS,
        [_zero_load, _copied, _stuck, _flipped, _too_far, _stopped, _zero_forecast, _offset],
        strict=True,
    )
)


def _runs(
    pattern: _Pattern, step: pd.Timedelta, checked: Mask
) -> Iterator[tuple[int, NDArray[np.int64], int]]:
    """Each run that is long enough: its column, its faulty rows, and the row that told."""
    needed = _count(pattern.hours, step)
    for column in np.flatnonzero(checked & (pattern.evidence.sum(0) >= needed)):
        starts, ends = _edges((pattern.inside | pattern.gaps)[:, column])
        total = np.append(0.0, pattern.evidence[:, column].cumsum())
        long = total[ends] - total[starts] >= needed
        for start, end in zip(starts[long], ends[long], strict=True):
            if len(cells := start + np.flatnonzero(pattern.faulty[start:end, column])):
                yield int(column), cells, int(total.searchsorted(total[start] + needed)) - 1


def _habitual(pattern: _Pattern, rows: _Rows, loads: Mask) -> Mask:
    """(d,) which series look so at every hour of the day: mostly, or often and in many runs."""
    hours = rows.ticks // _HOUR.value % 24
    counts, habits = np.bincount(hours), np.zeros(len(loads), bool)
    for column in np.flatnonzero(pattern.inside.mean(0) > pattern.habit):
        inside = pattern.inside[:, column].copy()
        share = (np.bincount(hours, inside)[counts > 0] / counts[counts > 0]).min()
        starts, ends = _edges(inside)
        for longest in np.argsort(ends - starts)[-2:]:
            inside[starts[longest] : ends[longest]] = False
        others = (np.bincount(hours, inside)[counts > 0] / counts[counts > 0]).min()
        habits[column] = others > pattern.habit or share > (0.9 if loads[column] else 0.5)
    return habits


def _count(hours: float, step: pd.Timedelta) -> float:
    """So many hours in rows; but a few long intervals may agree by chance."""
    return max(hours * (_HOUR / step), min(hours, 6), 1)


def _edges(inside: Mask) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _previous(values: Array) -> Array:
    """The last value before each row that is not NaN."""
    return np.asarray(pd.DataFrame(values).ffill().shift()).reshape(values.shape)


def _round(values: Array, least: float) -> Mask:
    """Which values are multiples of a round unit, such as 25 or 100, of at least ``least``."""
    units = np.array([1, 2, 2.5, 5])
    counts = values[:, None] / (units * 10 ** np.ceil(np.log10(least / units)))
    return np.asarray((np.abs(counts - counts.round()) < 1e-6).any(1))


def _limits(forecast: Array, errors: Array, generation: Mask) -> Array:
    """An error must pass ten times the series' 99th percentile of errors, and half its 99th
    percentile of forecasts. A forecast must pass ten times the largest series.
    """

    def beyond(forecast: Array, error: Array) -> Array:
        largest = np.full_like(error, 10 * (forecast + error).max())
        return np.stack([largest, np.maximum(10 * error, 0.5 * forecast)])

    sizes = np.abs([forecast.T, errors.T]).swapaxes(1, 2)  # each series in one piece, to sort
    # A feed that fails for days reaches the 99th percentile, so first set aside what is gross
    # by the 90th. A series that is mostly zero has no such measure of its own.
    usual = np.quantile(sizes, 0.9, axis=1)
    rough = beyond(*usual)
    rough[1] = np.where(rough[1] > 0, rough[1], rough[0])
    gross = (sizes > rough[:, None]).any(0) & (rough[0] > 0)
    limits = beyond(*np.nanquantile(np.where(gross, np.nan, sizes), 0.99, axis=1))
    limits = np.where(limits > 0, limits, limits.max() or np.inf)
    sound = ~(sizes > limits[:, None]).any(0)
    real = _real_range(np.where(sound, forecast, np.nan), usual[1].max(), generation)
    return np.vstack([limits, real])


def _real_range(forecast: Array, usual_error: float, generation: Mask) -> Array:
    """(2, d). A plant, a cable or a smelter can go to zero; a system's whole load cannot."""
    forecast = np.where(np.isnan(forecast).all(0), 0.0, forecast)
    low, typical, high = np.nanquantile(forecast, [0.001, 0.5, 0.999], axis=0)
    can_stop = generation | (typical < typical[~generation].clip(min=0).sum() / 4) | (high <= 0)
    low, high = np.where(can_stop, low.clip(max=0), low), np.where(can_stop, high.clip(0), high)
    # A series with no forecast, such as an imbalance, shows nothing of how large its units are.
    slack = np.where((low == 0) & (high == 0), 50 * usual_error, np.maximum(high, -low) / 4)
    return np.stack([low - slack, high + slack])


def _impossible(forecast: Array, errors: Array, limits: Array) -> Mask:
    """Which of (n, d) values are past their limit.

    An error under half of both its forecast and its actual is real: the series has grown. So is
    one whose forecast and actual both lie in the series' range, as when a plant trips.
    """
    found = np.abs(forecast) > limits[0]
    rows = np.flatnonzero((np.abs(errors) > limits[1]).any(1))
    expected, error = forecast[rows], errors[rows]
    actual = expected + error
    large = np.abs(error) > np.maximum(np.minimum(np.abs(expected), np.abs(actual)) / 2, limits[1])
    real = (np.minimum(expected, actual) >= limits[2]) & (np.maximum(expected, actual) <= limits[3])
    found[rows] |= large & ~real
    return np.asarray(found)


def _overlapping(findings: Sequence[Finding]) -> Iterator[list[Finding]]:
    """Findings in the order of their starts, gathered into those that overlap in time."""
    spell, end = [findings[0]], findings[0].end
    for each in findings[1:]:
        if each.start >= end:
            yield spell
            spell = []
        spell.append(each)
        end = max(end, each.end)
    yield spell


def _span(spell: Sequence[Finding]) -> pd.Timedelta:
    return max(each.end for each in spell) - min(each.start for each in spell)


def _describe(findings: Sequence[Finding]) -> str:
    spells = list(_overlapping(sorted(findings, key=lambda each: each.start)))
    rows = counted(sum(max(each.rows for each in spell) for spell in spells), "row")
    first = spells[0][0]
    what = (
        f"in {listed(dict.fromkeys(each.series for each in findings), most=20)}, "
        f"{_SYMPTOMS[first.kind]}{f' in {len(spells):,} spells' * (len(spells) > 1)} from "
        f"{first.start:%Y-%m-%d %H:%M} to {first.start + _span(findings):%Y-%m-%d %H:%M} UTC"
    )
    if first.left_out:
        return (
            f"Left out {rows} with a glitch: {what}. Check the feed and its units. If they are "
            "real, train with keep_glitches=true."
        )
    return (
        f"Check the feed: {what} ({rows}). That could be real, so they are used. If it is not, "
        "correct or blank them; actuals that a state holds go with withdraw=DAY."
    )
