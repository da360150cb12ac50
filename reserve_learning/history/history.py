"""Forecasts and actuals of the same series, aligned on one time axis."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, warn
from reserve_learning.history import alignment
from reserve_learning.history.alignment import on_intervals
from reserve_learning.history.timing import Timing
from reserve_learning.names import counted, listed, match_names, setting
from reserve_learning.reading import steps
from reserve_learning.reading.gate import Gate, block_starts
from reserve_learning.reading.options import warn_of_differences
from reserve_learning.reading.timezones import HOUR, check_timezone, offsets_in, utc_index
from reserve_learning.reading.totals import totals_in

_MOST_AHEAD = pd.Timedelta(days=366)
_BRIDGED = pd.Timedelta(days=7)  # of blank rows, between an imbalance and the period to come


class History:
    """Forecasts and actuals in MW, matched by name and aligned in time.

    Columns are matched regardless of case, spacing and order; the forecast's names and order
    win. A finer step is averaged to the coarser, and an incomplete interval is a gap. No row
    is dropped.

    Args:
        forecast: One column for each series, indexed by the start of each interval.
        actual: The same series as they turned out, if known.
        timezone: The zone of indexes that carry none, and of local calendar features.
        features: Further inputs that are known when reserves are set, such as weather. A finer
            step is averaged and a coarser one is held. They add no rows.
        notes: Sentences to put before the history's own.

    Attributes:
        forecast: float64 on a sorted UTC index, the union of both sides' times; NaN for gaps.
        actual: Of the same shape; all NaN if none was given.
        features: On the same index, with NaN for gaps; no columns if none were given.
        has_forecasts: False for a history of imbalances, whose forecast is zero.
        step: The length of an interval.
        timezone: The zone of local calendar features.
        notes: What was read, aligned and left out, one sentence each.
        reading: The ``options`` with which its files were read, and by side what was ``found``
            in them. Empty if it was made of DataFrames. A model keeps it.
        issued: When each interval's forecasts and features were published, as far as the files
            say; both in UTC nanoseconds.
    """

    def __init__(
        self,
        forecast: pd.DataFrame,
        actual: pd.DataFrame | None = None,
        *,
        timezone: str | None = None,
        features: pd.DataFrame | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        given = {"forecast": forecast} | ({} if actual is None else {"actual": actual})
        self._assemble(given, timezone, features, list(notes))

    def __copy__(self) -> "History":
        result = object.__new__(type(self))
        vars(result).update(vars(self))
        return result

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"measured": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open a history that an earlier release pickled."""
        vars(self).update(
            {"reading": {}, "issued": pd.Series(), "_finer": None, "measured": {}} | state
        )

    @classmethod
    def from_imbalance(
        cls,
        imbalance: pd.DataFrame,
        *,
        timezone: str | None = None,
        features: pd.DataFrame | None = None,
        notes: Iterable[str] = (),
    ) -> "History":
        """Build a history from errors alone, in MW. Positive is short, as for a load.

        The forecast is zero and the actual is the imbalance. Rows of NaN are kept: they are the
        intervals still to come.
        """
        history = cls.__new__(cls)
        history._assemble({"imbalance": imbalance}, timezone, features, list(notes))
        return history

    def _assemble(
        self,
        given: dict[str, pd.DataFrame],
        timezone: str | None,
        features: pd.DataFrame | None,
        said: list[str],
    ) -> None:
        zone = None if timezone is None else check_timezone(timezone)
        sides = {side: alignment.clean(frame, side, zone, said) for side, frame in given.items()}
        if not len(sides[first := next(iter(sides))]):
            raise InputError(f"The {first} has no rows. Give at least one interval.")
        if "actual" in sides:
            sides["actual"] = alignment.with_names_of(sides["forecast"], sides["actual"])
        sides = {side: rows for side, rows in sides.items() if len(rows)}
        step, self._finer = alignment.align(sides, said)
        self.has_forecasts: bool = "forecast" in sides
        if not self.has_forecasts:
            sides = {"forecast": _zeros_like(sides["imbalance"]), "actual": sides["imbalance"]}
        index = sides["forecast"].index
        if "actual" in sides and not index.equals(sides["actual"].index):
            index = index.union(sides["actual"].index)
            only = {side: len(index) - len(rows) for side, rows in sides.items()}
            said.append(
                f"Of {counted(len(index), 'interval')}, {only['forecast']:,} have no forecast "
                f"and {only['actual']:,} have no actual."
            )
        self.forecast: pd.DataFrame = sides["forecast"].reindex(index, copy=False)
        self.actual: pd.DataFrame = (
            sides["actual"].reindex(index, copy=False)
            if "actual" in sides
            else pd.DataFrame(np.nan, index, self.forecast.columns)
        )
        self.step: pd.Timedelta = pd.Timedelta(step)
        self.timezone: str = zone or alignment.calendar_zone(given.values(), said)
        self.features: pd.DataFrame = self._aligned_features(features, zone, said)
        self.notes: tuple[str, ...] = tuple(said)
        self._spares: tuple[pd.DataFrame, ...] = ()  # set aside: their forecast and their actual
        self._aliases = _aliases(given.values(), self.series)
        self.reading: dict[str, Any] = {}
        #: What the feed checks measured lately, by a digest of the rows. All its parts share it.
        self.measured: dict[bytes, Any] = {}
        # Of frames that were read under a gate, only that gate is known.
        gates = {getattr(each, "attrs", {}).get("gate") for each in (given[first], features)}
        closes = [Gate.parse(gate).closes(index, self.timezone).asi8 for gate in gates if gate]
        self.issued = pd.Series(np.max(closes, axis=0), index.asi8) if closes else pd.Series()
        if any(frame.attrs.get("totals") for frame in given.values()):
            vars(self).update(vars(self.without_totals()))

    def _aligned_features(
        self, features: pd.DataFrame | None, zone: str | None, notes: list[str]
    ) -> pd.DataFrame:
        index = self.forecast.index
        self._given_features = pd.DataFrame(np.empty((len(index), 0)), index)
        if features is None or (isinstance(features, pd.DataFrame) and not features.shape[1]):
            return self._given_features
        self._given_features = alignment.clean(features, "table of features", zone, notes)
        table = on_intervals(self._given_features, index, self.step, self.timezone)
        if gaps := int(table.isna().any(axis=1).sum()):
            notes.append(
                f"Of {counted(len(index), 'interval')}, {gaps:,} lack a value of the features "
                f"{listed(table.columns[table.isna().any()], 'or')}."
            )
        return table

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the series, in column order."""
        return tuple(self.forecast.columns)

    @property
    def errors(self) -> pd.DataFrame:
        """Actual minus forecast, in MW."""
        return self.actual - self.forecast

    @property
    def finer(self) -> "History | None":
        """The same intervals at the actuals' own step, if they were averaged from a finer one.

        Each interval becomes the same number of rows, over which a coarser forecast holds.
        """
        if self._finer is None:
            return None
        step, forecast, actual, _ = self._finer
        parts = np.arange(0, self.step.value, step)
        times = utc_index((self.forecast.index.asi8[:, None] + parts).ravel())
        result = copy.copy(self)
        result.step, result._finer, result._spares = pd.Timedelta(step), None, ()

        def spread(frame: pd.DataFrame) -> pd.DataFrame:
            return on_intervals(frame, times, result.step, self.timezone)

        result.actual = spread(actual.reindex(columns=self.series))
        result.forecast = (
            _zeros_like(result.actual)
            if forecast is None
            else spread(forecast.reindex(columns=self.series))
        )
        result.features = spread(self._given_features)
        return result

    def check_reading(self, timing: Timing, provenance: Mapping[str, Any] | None = None) -> None:
        """Warn where the way in which the data were read does not fit a model.

        Args:
            provenance: That of a trained model; None for one that is about to be fitted.
        """
        if len(self.issued) and (timing.gate or timing.block_hours):
            self._check_issues(timing)
        if provenance is not None and not self.reading.get("as_trained"):
            remedy = "Read them with the model's read_history, or set that option."
            warn_of_differences(self.reading, provenance, self.forecast.index.asi8, remedy)
        if provenance is None and self._finer and not self._finer.asked:
            fine, own = map(steps.describe_step, (self._finer.step, self.step.value))
            warn(
                f"The actuals are averaged from {fine} to {own}, which hides their swings. The "
                f"level is of those means, and fewer intervals of {fine} will hold. For a level "
                f"at that step, give all data at a step of {fine}."
            )

    def _check_issues(self, timing: Timing) -> None:
        starts, times = self.forecast.index, self.issued.index.to_numpy()
        row = np.maximum(starts.asi8.searchsorted(times, "right") - 1, 0)
        within = (times >= starts.asi8[0]) & (times < starts.asi8[row] + self.step.value)
        closes = block_starts(starts, timing.block_hours, timing.timezone)
        closes = closes if timing.gate is None else timing.gate.closes(closes, timing.timezone)
        if (within & (self.issued.to_numpy() > closes.asi8[row])).any():
            averaged = (within & (times > starts.asi8[row])).any()
            hours = timing.block_hours or math.ceil(self.step.value / HOUR) * averaged
            warn(
                "Some forecasts or features were published after the reserves of their "
                f"{'block' if timing.block_hours else 'interval'} are set. Their errors are too "
                "small, so the reliability is overstated. Use only what was known then: read the "
                f"history with gate='{timing.gate or '0h'}'"
                + (f" and block_hours={hours}." if hours else ".")
            )

    def __len__(self) -> int:
        return len(self.forecast)

    def __repr__(self) -> str:
        return (
            f"History({len(self.series)} series, {counted(len(self), 'interval')} of "
            f"{steps.describe_step(self.step.value)}, {self.timezone})"
        )

    def between(
        self, start: str | datetime | None = None, end: str | datetime | None = None
    ) -> "History":
        """Keep the intervals from ``start`` up to, but without, ``end``.

        Times that carry no zone are read in the history's own.
        """
        index = self.forecast.index
        first = 0 if start is None else index.searchsorted(self._instant(start, "start"))
        last = len(index) if end is None else index.searchsorted(self._instant(end, "end"))
        if first >= last:
            raise InputError(
                f"No interval lies between {start or 'the start'} and {end or 'the end'}. The "
                f"history runs from {steps.describe_time(index.asi8[0])} to "
                f"{steps.describe_time(index.asi8[-1])}; choose times within it."
            )
        return self._with_rows(lambda frame: frame.iloc[first:last])

    def extended(
        self, start: str | datetime | None = None, end: str | datetime | None = None
    ) -> "History":
        """Give an imbalance a blank row for each interval to come, with its features.

        Args:
            start: By default, where the rows end.
            end: By default, the end of the local day of ``start``.
        """
        if self.has_forecasts:
            raise InputError("Only an imbalance can be extended. Give the forecasts of that time.")
        if start is None and end is None:
            return self
        index, step = self.forecast.index, self.step
        first = index[-1] + step if start is None else self._instant(start, "start")
        midnight = first.tz_convert(self.timezone).date() + timedelta(days=1)
        last = self._instant(str(midnight) if end is None else end, "end")
        if last - max(first, index[-1]) > _MOST_AHEAD:
            raise InputError(f"The end '{end}' is over a year ahead. Schedule a shorter period.")
        first = min(first, max(index[-1], first - _BRIDGED))
        places = np.arange(-((index[0] - first) // step), -((index[0] - last) // step))
        times = index.union(index[0] + pd.to_timedelta(places * step.value))
        result = self._with_rows(lambda frame: frame.reindex(times))
        result.forecast = _zeros_like(result.actual)
        result.features = on_intervals(self._given_features, times, step, self.timezone)
        return result

    def select(self, series: Iterable[str]) -> "History":
        """Keep these series, in this order and under this spelling.

        A series that was set aside, such as a total, can be selected too.
        """
        wanted = [series] if isinstance(series, str) else [str(name) for name in series]
        if not wanted or len(set(wanted)) < len(wanted):
            raise InputError(f"Select at least one series, and each only once; got {wanted}.")
        forecast, actual = self.forecast, self.actual
        pairs = match_names(wanted, self.series, roles=True)
        if len(pairs) < len(wanted) and self._spares:
            forecast = pd.concat([forecast, self._spares[0]], axis=1)
            actual = pd.concat([actual, self._spares[1]], axis=1)
            pairs = match_names(wanted, forecast.columns, roles=True)
        aliases = {alias: n for alias, n in self._aliases.items() if n not in pairs.values()}
        others = match_names([name for name in wanted if name not in pairs], aliases, roles=True)
        pairs |= {name: aliases[alias] for name, alias in others.items()}
        if missing := [name for name in wanted if name not in pairs]:
            raise InputError(
                f"The data lack the series {listed(missing, most=30)}; they have "
                f"{listed(self.series, most=30)}. Add what is missing, or rename: "
                f"{setting('columns', '{NEW:OLD}')}."
            )
        columns = [pairs[name] for name in wanted]
        unused = [name for name in self.series if name not in columns]
        note = f"Left out {len(unused)} series that nothing uses: {listed(unused)}."
        result = copy.copy(self)
        result._spares, result._aliases = (), {}
        result.forecast = forecast[columns].set_axis(wanted, axis=1, copy=False)
        result.actual = actual[columns].set_axis(wanted, axis=1, copy=False)
        if self._finer:
            sides = (
                None if side is None else side.reindex(columns=columns).set_axis(wanted, axis=1)
                for side in (self._finer.forecast, self._finer.actual)
            )
            result._finer = self._finer._replace(forecast=next(sides), actual=next(sides))
        result.notes += (note,) if unused else ()
        spares = [name for name in columns if name not in self.series]
        for side, frame in {"forecast": forecast, "actual": actual}.items():
            blank = [name for name in spares if frame[name].isna().all()]
            if blank and frame.notna().any(axis=None):
                spares = [name for name in spares if name not in blank]
                warn(
                    f"These data have no {side} at all for {listed(blank)}, so the error of each "
                    "of their intervals stays unknown. Check the feed."
                )
        if spares:
            result.notes += (f"Used {listed(spares)} after all, as asked for by name.",)
        return result

    def without_totals(self, keep: Iterable[str] = ()) -> "History":
        """Set aside the series that only add up others, since their errors would count twice.

        Those in ``keep`` stay, with a note.
        """
        totals = totals_in(self.forecast, self.actual)
        kept = set(match_names(keep, self.series, roles=True).values())
        aside = [name for name in totals if name not in kept]
        result = self.setting_aside(aside)
        result.notes += tuple(
            f"'{name}' is {total}, so these errors count twice; it stays since it was picked."
            if name in kept
            else f"Left out '{name}', which is {total}, so as not to count it twice. To use it, "
            f"{setting('columns', '[A,B]')}."
            for name, total in totals.items()
        )
        return result

    def setting_aside(self, names: list[str]) -> "History":
        """Leave out these series until ``select`` asks for them."""
        result = copy.copy(self)
        if names:
            result._spares = self._spares_with(self.forecast[names], self.actual[names])
            result.forecast = self.forecast.drop(columns=names)
            result.actual = self.actual.drop(columns=names)
        return result

    def with_spares(self, other: "History") -> "History":
        """Set aside the series that only another reading of the same files has, for ``select``."""
        result = copy.copy(self)
        for forecast, actual in filter(None, [(other.forecast, other.actual), other._spares]):
            names = [name for name in forecast if name not in self.series]
            if names and other.step == self.step:
                sides = (side[names].reindex(self.forecast.index) for side in (forecast, actual))
                result._spares = result._spares_with(*sides)
        return result

    def _spares_with(self, *sides: pd.DataFrame) -> tuple[pd.DataFrame, ...]:
        if not self._spares:
            return sides
        joined = (pd.concat(pair, axis=1) for pair in zip(self._spares, sides, strict=True))
        return tuple(frame.loc[:, ~frame.columns.duplicated()] for frame in joined)

    def resample(self, step: str | timedelta) -> "History":
        """Average to a coarser step, counted from local midnight of the first day."""
        length, own = _duration(step), self.step.value
        if length == own:
            return self
        if length < own or length % own:
            raise InputError(
                f"Data at a step of {steps.describe_step(own)} cannot give a step of "
                f"{steps.describe_step(length)}. Choose a multiple of the data's step, or "
                "supply finer data."
            )
        first = self.forecast.index.asi8[:1]
        midnight = int((first - (first + offsets_in(self.timezone, first)) % (24 * HOUR))[0])
        grid = steps.Grid(length, midnight + (int(first[0]) - midnight) % own)
        incomplete = []

        def average(frame: pd.DataFrame) -> pd.DataFrame:
            means, count = steps.average(frame, own, grid)
            incomplete.append(count)
            return means

        result = self._with_rows(average)
        if not self.has_forecasts:
            result.forecast = _zeros_like(result.actual)
            result._spares = tuple(f for t in result._spares[1:] for f in (_zeros_like(t), t))
        result.step = pd.Timedelta(length)
        if self._finer is None and self.actual.notna().any(axis=None):
            forecast = self.forecast if self.has_forecasts else None
            result._finer = alignment.Finer(own, forecast, self.actual, asked=True)
        result.notes += (alignment.averaging_note("data", [own], length, sum(incomplete)),)
        return result

    def _with_rows(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> "History":
        result = copy.copy(self)
        result.forecast, result.actual = change(self.forecast), change(self.actual)
        result.features, result._spares = change(self.features), tuple(map(change, self._spares))
        return result

    def _instant(self, time: str | datetime, what: str) -> pd.Timestamp:
        problem = f"The {what} '{time}' is not a time. Write it as 2024-03-31 or 2024-03-31T06:00."
        if not isinstance(time, datetime) and not str(time).strip()[:4].isdigit():
            raise InputError(problem)  # 01/02/2024 would be a guess
        try:
            stamp = pd.Timestamp(time if isinstance(time, datetime) else str(time)).as_unit("ns")
        except ValueError as error:
            raise InputError(problem) from error
        if stamp.tz is None:
            return stamp.tz_localize(self.timezone, ambiguous=True, nonexistent="shift_forward")
        return stamp


def _aliases(frames: Iterable[pd.DataFrame], series: tuple[str, ...]) -> dict[str, str]:
    """Return the series for each other name that their reader found."""
    found = (each for frame in frames for each in frame.attrs.get("aliases", {}).items())
    return {alias: name for name, alias in found if name in series}


def _zeros_like(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(0.0, frame.index, frame.columns)


def _duration(step: str | timedelta) -> int:
    try:
        length = int(pd.Timedelta(step.lower() if isinstance(step, str) else step).value)
    except ValueError:
        length = 0
    if length < 10**9:
        raise InputError(f"The step '{step}' is not a length of time. Write it as 15min or 1h.")
    return length
