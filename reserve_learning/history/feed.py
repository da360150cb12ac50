"""Feed checks: tell the faults of meters and exports from large errors that really happened.

What cannot be real is left out. What could be, such as a plant that stays at zero, is kept and
warned of, since leaving out a real error would overstate the reliability. A check reads no later
row than the one at which it recognises a run, so a backtest finds what a daily job would have.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.errors import InputError
from reserve_learning.history.features import Array, Scales
from reserve_learning.history.findings import NEVER, Finding, Screening
from reserve_learning.history.history import History
from reserve_learning.history.splits import complete_times

Mask = NDArray[np.bool_]

_T = TypeVar("_T")
_HOUR = pd.Timedelta(hours=1)
_NEAR_ZERO = 0.02  # of a series' size
_FLAT = 0.85  # a load whose least forecast is this share of its largest may be one factory's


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
    _last: dict[bytes, Screening] = field(default_factory=dict, init=False, repr=False)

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
        rows = _Rows.of(forecast, errors, history.step)
        # Each method of a study measures the same rows.
        key = rows.digest(generation.tolist())
        return _kept(
            history.measured, key, lambda: cls._measure(rows, forecast, errors, generation)
        )

    @classmethod
    def _measure(
        cls, rows: "_Rows", forecast: pd.DataFrame, errors: pd.DataFrame, generation: Mask
    ) -> Self:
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
        return replace(checks, habits=dict.fromkeys(("copied", "scattered copies", "stuck"), exact))

    def saved(self) -> dict[str, NDArray[Any]]:
        """As arrays."""
        arrays = {each.name: getattr(self, each.name) for each in fields(self)[:-2]}
        return arrays | {f"habits.{kind}": each for kind, each in self.habits.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """From those arrays."""
        habits = {kind: arrays[key] for kind in _CHECKS if (key := f"habits.{kind}") in arrays}
        return cls(**{each.name: arrays[each.name] for each in fields(cls)[:-2]}, habits=habits)

    def __call__(self, history: History) -> Screening:
        """Check a history that has these series, in this order."""
        rows = _Rows.of(history.forecast, history.errors, history.step)
        # A fit reads one history half a dozen times.
        return _kept(self._last, rows.digest(history.series), lambda: self._screen(history, rows))

    def _screen(self, history: History, rows: "_Rows") -> Screening:
        recognised, findings = np.full(rows.errors.shape, NEVER), []
        explained = np.zeros(rows.errors.shape, bool)
        for kind, check in _CHECKS.items():
            pattern, habit = check(self, rows), self.habits.get(kind, np.False_)
            if not (runs := list(_runs(pattern, rows.step, ~habit))):
                continue
            own = np.full(rows.errors.shape, NEVER)
            impossible = np.broadcast_to(pattern.impossible, self.low.shape)
            for column, cells, told in runs:
                if impossible[column]:
                    own[cells, column] = np.maximum(rows.ticks[cells], rows.ticks[told])
            if pattern.spreads:
                own = np.where(pattern.inside, own.min(1, keepdims=True), own)
            for column, cells, told in runs:
                if explained[cells, column].mean() > 0.5 and not impossible[column]:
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


class _Rows(NamedTuple):
    """(n,) times in nanoseconds, and (n, d) MW. An actual with no forecast is NaN."""

    ticks: NDArray[np.int64]
    step: pd.Timedelta
    forecast: Array
    actual: Array
    errors: Array
    gaps: Mask

    @classmethod
    def of(cls, forecast: pd.DataFrame, errors: pd.DataFrame, step: pd.Timedelta) -> "_Rows":
        expected, error = (np.asfortranarray(each, float) for each in (forecast, errors))
        ticks = forecast.index.as_unit("ns").asi8
        return cls(ticks, step, expected, expected + error, error, np.isnan(error))

    def digest(self, also: object) -> bytes:
        """Equal only for the same rows."""
        digest = hashlib.sha1(repr((also, self.step)).encode(), usedforsecurity=False)
        for values in (self.ticks, self.forecast, self.errors):
            digest.update(values.ravel("K").data)
        return digest.digest()


def _kept(kept: dict[bytes, _T], key: bytes, make: Callable[[], _T]) -> _T:
    """What one of the last few calls made for this key, or else a new one."""
    kept[key] = kept.pop(key) if key in kept else make()
    for old in list(kept)[:-3]:
        del kept[old]
    return kept[key]


class _Pattern(NamedTuple):
    """What one check sees in (n, d) cells. A gap neither ends a run nor adds to it.

    Attributes:
        inside: The cells that a run goes on through.
        faulty: Those of them that are wrong if the run is a fault.
        evidence: How much each counts toward the ``hours`` that tell a fault from chance.
        impossible: Whether such a run cannot be real, in all series or (d,) in each.
        spreads: Whether the fault of one series explains all that look so in the same rows.
        habit: A series has a habit if so large a share of its training rows is ``inside``.
    """

    inside: Mask
    faulty: Mask
    evidence: NDArray[Any]
    gaps: Mask
    hours: float
    impossible: Mask | bool = False
    spreads: bool = False
    habit: float = 0.2


def _zero_load(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A smelter can go to zero. A large region's load cannot, nor all loads at once."""
    loads, least = feed._loads, _NEAR_ZERO * feed.low
    faulty = ((np.abs(rows.actual) <= least) | (np.abs(rows.forecast) <= least)) & loads
    at = np.flatnonzero(faulty.any(1))
    larger = np.maximum(np.abs(rows.actual[at]), np.abs(rows.forecast[at]))
    zero = faulty[at] & ((larger > feed.low / 2) | (larger == 0))
    load = np.where(feed.generation, 0.0, feed.mean.clip(min=0))
    together = (zero @ load)[:, None] >= 0.75 * load.sum()
    region = (load >= load.sum() / 4) & (feed.low < _FLAT * feed.high)
    faulty[at] = zero & (together | region)
    return _Pattern(faulty, faulty, faulty, rows.gaps, 0, loads)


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
    return _Pattern(same, faulty, evidence, rows.gaps, 12, sure, spreads=True)


def _scattered(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """Copies between real values: of every load at once, and in a sixth of the last day's rows."""
    same = np.abs(rows.errors) <= 1e-9 * feed.deviation
    whole = np.asarray(same[:, feed._loads].all(1))
    fine = np.zeros(len(whole), bool)
    for column in np.flatnonzero(feed._loads):
        fine[whole] |= ~_round(rows.actual[whole, column], feed.deviation[column] / 40)
    # One unbroken spell is left to ``_copied``, which knows where it ends.
    telling = fine & (_trailing(whole, rows, 5) < 1)
    inside = np.broadcast_to((whole | (_trailing(fine, rows, 24) > 0.16))[:, None], same.shape)
    faulty = same & whole[:, None] & (rows.forecast != 0)
    evidence = telling[:, None] & feed._loads
    return _Pattern(inside, faulty, evidence, rows.gaps, 12, feed._loads)


def _nearly_copied(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A copy that was rounded, or is of another issue. No load follows its forecast so closely."""
    size = np.abs(rows.errors) / feed.deviation
    near = size <= 1 / 16
    evidence = near & (size > 1 / 200) & feed._loads
    return _Pattern(near, near, evidence, rows.gaps, 24, feed._loads, spreads=True, habit=0.5)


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
    return _Pattern(same, same, evidence, rows.gaps, 6, sure, spreads=True)


def _flipped(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A tie or a store may run against its schedule. A series that has one sign cannot."""
    product = rows.actual * rows.forecast
    mirrored = np.abs(rows.actual + rows.forecast) < np.abs(rows.errors) / 3
    evidence = mirrored & (np.abs(rows.errors) > 5 * feed.deviation)
    one_sign = np.minimum(feed.high, -feed.low) <= _NEAR_ZERO * feed._size
    return _Pattern(product <= 0, product < 0, evidence, rows.gaps, 6, one_sign, habit=0.5)


def _too_far(feed: FeedChecks, rows: _Rows) -> _Pattern:
    found = _impossible(rows.forecast, rows.errors, feed.limits) & ~rows.gaps
    return _Pattern(found, found, found, rows.gaps, 0, impossible=True, habit=np.inf)


def _collapsed(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A hurricane or a blackout may take most of a system's load, and so may a lost meter."""
    low = (rows.actual < rows.forecast / 2) & (feed.limits[2] > 0)
    evidence = low & (rows.actual < feed.limits[2]) & (-rows.errors > feed.limits[1])
    return _Pattern(low, low, evidence, rows.gaps, 0)


def _stopped(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """A trip or a storm stops a plant for hours, so only over a day of it is worth a warning."""
    zero = np.abs(rows.actual) <= _NEAR_ZERO * feed._size
    expected = np.abs(rows.forecast) > 5 * _NEAR_ZERO * feed._size
    evidence = (zero & expected) * np.where(feed._loads, 10, 1)
    return _Pattern(zero, zero & expected, evidence, rows.gaps, 30, habit=0.5)


def _zero_forecast(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """For a whole day, of a series that has some hour at which it is hardly ever zero."""
    zero = (rows.forecast == 0) & (feed._size > feed.deviation.max())  # a smaller one moves nothing
    idle = np.abs(rows.actual) <= _NEAR_ZERO * feed._size
    evidence = zero.astype(float)
    yesterday = rows.ticks.searchsorted(rows.ticks - 24 * _HOUR.value)
    for column in np.flatnonzero(zero.any(0)):
        # A wind that has died down may stay so for longer. The sun sets every day.
        starts, ends = _edges(zero[:, column])
        faded = np.abs(rows.forecast[starts - 1, column]) <= 2 * _NEAR_ZERO * feed._size[column]
        calm = faded & (starts > 0) & ~zero[yesterday[starts], column]
        evidence[zero[:, column], column] = np.where(calm, 0.5, 1).repeat(ends - starts)
    return _Pattern(zero, zero & ~idle, evidence, np.isnan(rows.forecast), 23, habit=0.005)


def _offset(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """To one side in every interval. Errors that have merely grown change their sign."""
    shift = rows.errors - feed.bias
    size, side = np.abs(shift) / feed.deviation, np.sign(shift)
    far = (size > 1) & ~(side * _previous(shift) < -feed.deviation)
    # One that is small beside the errors of another series moves no reserve.
    telling = far & (np.abs(shift) > 2 * feed.deviation.max())
    evidence = np.where(size > 5, 1, (size > 3) / 4) * telling
    # A third of all normal errors are far, which is no habit.
    return _Pattern(far, far, evidence, rows.gaps, 24, habit=0.5)


def _lasting_offset(feed: FeedChecks, rows: _Rows) -> _Pattern:
    """Too small to show in every interval, but in the mean of each day."""
    shift = rows.errors - feed.bias
    mean = _trailing(shift, rows, 24)
    size = np.abs(mean) / feed.deviation
    inside, telling = size > 1, (np.abs(mean) > feed.deviation.max()) & ~rows.gaps
    evidence = np.where(size > 2, 1, (size > 1.4) / 2) * telling
    faulty = inside & (shift * mean > 0)
    return _Pattern(inside, faulty, evidence, rows.gaps, 6 * 24, habit=0.5)


#: A spell is reported under the first kind that explains it.
_CHECKS: dict[str, Callable[[FeedChecks, _Rows], _Pattern]] = {
    "zero load": _zero_load,
    "copied": _copied,
    "scattered copies": _scattered,
    "nearly copied": _nearly_copied,
    "stuck": _stuck,
    "flipped": _flipped,
    "impossible": _too_far,
    "collapsed": _collapsed,
    "stopped": _stopped,
    "zero forecast": _zero_forecast,
    "offset": _offset,
    "lasting offset": _lasting_offset,
}


def _runs(
    pattern: _Pattern, step: pd.Timedelta, checked: Mask | np.bool_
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
    often = pattern.inside.mean(0) > pattern.habit
    if pattern.impossible is False:  # a mere warning is given up only if it would come often
        found = [column for column, _, _ in _runs(pattern, rows.step, often)]
        often &= np.bincount(np.array(found, int), minlength=len(loads)) > 2
    for column in np.flatnonzero(often):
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


def _trailing(values: NDArray[Any], rows: _Rows, hours: int) -> Array:
    """The mean over the hours up to each row, without its gaps."""
    table = pd.DataFrame(values, pd.to_datetime(rows.ticks), dtype=float)
    return np.asarray(table.rolling(hours * _HOUR).mean()).reshape(values.shape)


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
    largest = typical[~generation].clip(min=0).sum() * np.where(low >= _FLAT * high, 0.75, 0.25)
    can_stop = generation | (typical < largest) | (high <= 0)
    low, high = np.where(can_stop, low.clip(max=0), low), np.where(can_stop, high.clip(0), high)
    # A series with no forecast, such as an imbalance, shows nothing of how large its units are.
    slack = np.where((low == 0) & (high == 0), 50 * usual_error, np.maximum(high, -low) / 4)
    return np.stack([low - slack, high + slack])


def _impossible(forecast: Array, errors: Array, limits: Array) -> Mask:
    """Which of (n, d) values are past their limit.

    An error under half of both its forecast and its actual is real: the series has grown. So is
    one whose forecast and actual both lie in the series' range, as when a plant trips, and
    one that leaves over an eighth of such a forecast, as a hurricane does.
    """
    found = np.abs(forecast) > limits[0]
    rows = np.flatnonzero((np.abs(errors) > limits[1]).any(1))
    expected, error = forecast[rows], errors[rows]
    actual = expected + error
    large = np.abs(error) > np.maximum(np.minimum(np.abs(expected), np.abs(actual)) / 2, limits[1])
    real = (expected >= limits[2]) & (np.maximum(expected, actual) <= limits[3])
    real &= actual >= np.minimum(limits[2], expected / 8)
    found[rows] |= large & ~real
    return np.asarray(found)
