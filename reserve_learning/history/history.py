"""Forecasts and actuals of the same series, aligned on one time axis."""

import copy
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import counted, listed, match_names, setting
from reserve_learning.reading import steps
from reserve_learning.reading.cells.units import unit_in
from reserve_learning.reading.timezones import (
    HOUR,
    NO_TIME,
    SET_TIMEZONE,
    check_timezone,
    fixed_zone,
    offsets_in,
    to_utc,
    utc_index,
)


class History:
    """Forecasts and actuals in MW, matched by name and aligned in time.

    Columns are matched regardless of case, spacing and order; the forecast's names and order
    win. A finer step is averaged to the coarser, and an incomplete interval is a gap. No row
    is dropped.

    Args:
        forecast: One column for each series, indexed by the start of each interval.
        actual: The same series as they turned out, if known.
        timezone: The zone of indexes that carry none, and of local calendar features.
        notes: Sentences to put before the history's own.

    Attributes:
        forecast: float64 on a sorted UTC index, the union of both sides' times; NaN for gaps.
        actual: Of the same shape; all NaN if none was given.
        step: The length of an interval.
        timezone: The zone of local calendar features.
        notes: What was read, aligned and left out, one sentence each.
    """

    def __init__(
        self,
        forecast: pd.DataFrame,
        actual: pd.DataFrame | None = None,
        *,
        timezone: str | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        said = list(notes)
        zone = None if timezone is None else check_timezone(timezone)
        given = {"forecast": forecast} | ({} if actual is None else {"actual": actual})
        sides = {side: _clean(frame, side, zone, said) for side, frame in given.items()}
        if not len(forecast):
            raise InputError("The forecast has no rows. Give at least one interval.")
        if actual is not None:
            sides["actual"] = _with_names_of(sides["forecast"], sides["actual"])
        sides, step = _align({side: rows for side, rows in sides.items() if len(rows)}, said)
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
        self.timezone: str = zone or _own_zone(given.values(), said)
        self.notes: tuple[str, ...] = tuple(said)

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the series, in column order."""
        return tuple(self.forecast.columns)

    @property
    def errors(self) -> pd.DataFrame:
        """Actual minus forecast, in MW."""
        return self.actual - self.forecast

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
        return self._with(self.forecast.iloc[first:last], self.actual.iloc[first:last])

    def select(self, series: Iterable[str]) -> "History":
        """Keep these series, in this order and under this spelling."""
        wanted = [series] if isinstance(series, str) else [str(name) for name in series]
        if not wanted or len(set(wanted)) < len(wanted):
            raise InputError(f"Select at least one series, and each only once; got {wanted}.")
        pairs = match_names(wanted, self.series, roles=True)
        if missing := [name for name in wanted if name not in pairs]:
            raise InputError(
                f"The data lack the series {listed(missing, most=30)}; they have "
                f"{listed(self.series, most=30)}. Add what is missing, or rename: "
                f"{setting('columns', '{NEW:OLD}')}."
            )
        columns = list(pairs.values())
        unused = [name for name in self.series if name not in columns]
        note = f"Left out {len(unused)} series that nothing uses: {listed(unused)}."
        return self._with(
            self.forecast[columns].set_axis(wanted, axis=1, copy=False),
            self.actual[columns].set_axis(wanted, axis=1, copy=False),
            [note] if unused else [],
        )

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
        (forecast, some), (actual, more) = (
            steps.average(side, own, grid) for side in (self.forecast, self.actual)
        )
        result = self._with(forecast, actual, [_averaged("data", [own], length, some + more)])
        result.step = pd.Timedelta(length)
        return result

    def _with(
        self, forecast: pd.DataFrame, actual: pd.DataFrame, notes: Iterable[str] = ()
    ) -> "History":
        result = copy.copy(self)
        result.forecast, result.actual, result.notes = forecast, actual, (*self.notes, *notes)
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


def _duration(step: str | timedelta) -> int:
    try:
        length = int(pd.Timedelta(step.lower() if isinstance(step, str) else step).value)
    except ValueError:
        length = 0
    if length < 10**9:
        raise InputError(f"The step '{step}' is not a length of time. Write it as 15min or 1h.")
    return length


def _clean(frame: pd.DataFrame, side: str, zone: str | None, notes: list[str]) -> pd.DataFrame:
    """Copy one side as finite floats on a sorted UTC index without repeats."""
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(
            f"The {side} must be a DataFrame with a DatetimeIndex. Use set_index on its time "
            "column, or read files with read_history."
        )
    names = [str(name).strip() for name in frame.columns]
    if not names:
        raise InputError(f"The {side} has no columns. Give one for each series.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The {side} has several columns named {listed(twice)}. Rename them.")
    if frame.index.hasnans:
        raise InputError(f"The {side} has rows without a time (NaT). Remove them.")
    values = np.empty(frame.shape, order="F")
    for column, name in enumerate(names):
        values[:, column] = _floats(frame.iloc[:, column], f"The {side}'s column '{name}'")
    if infinite := int(np.isinf(values).sum()):
        values[np.isinf(values)] = np.nan
        notes.append(f"Took {counted(infinite, 'infinite value')} in the {side} for gaps.")
    times = _utc_times(frame.index, side, zone, notes)
    merged, values = steps.merge_rows(
        times,
        values,
        lambda row, other, column: (
            f"The {side} has two values for '{names[column]}' at "
            f"{steps.describe_time(times[row])}. Keep one row for each time."
        ),
    )
    if copies := len(times) - len(merged):
        notes.append(f"Merged {counted(copies, 'repeated row')} of the {side}.")
    return pd.DataFrame(values, utc_index(merged), names)


def _floats(column: pd.Series, what: str) -> np.ndarray:
    try:
        if column.dtype.kind not in "mMc":
            return pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        cause = f"it holds {column.dtype}"
    except (ValueError, TypeError) as error:
        cause = str(error)
    raise InputError(f"{what} is not numeric ({cause}). Drop it, or convert it to MW.")


def _utc_times(
    index: pd.DatetimeIndex, side: str, zone: str | None, notes: list[str]
) -> np.ndarray:
    times = index.as_unit("ns").asi8
    if index.tz is not None or not len(times):
        return times
    if zone is None:
        raise InputError(f"The times of the {side} carry no time zone: {SET_TIMEZONE}.")
    times, alone = to_utc(times, zone, lambda row: f"The {side}, row {row + 1}")
    if (times == NO_TIME).any():
        raise InputError(
            f"The {side} has the time {index[np.argmax(times == NO_TIME)]}, which the clocks of "
            f"{zone} skip. If its clock never changes, give a fixed offset such as "
            "timezone='UTC+01:00'."
        )
    if alone:
        notes.append(f"Took {counted(alone, 'row')} of a repeated hour for its first pass.")
    return times


def _with_names_of(forecast: pd.DataFrame, actual: pd.DataFrame) -> pd.DataFrame:
    pairs = match_names(forecast.columns, actual.columns, roles=True)
    alone = {
        "forecast": [name for name in forecast if name not in pairs],
        "actual": [name for name in actual if name not in pairs.values()],
    }
    if any(alone.values()):
        found = [f"only the {side} has {listed(names)}" for side, names in alone.items() if names]
        raise InputError(
            f"The series differ: {'; '.join(found)}. To keep those that both have, "
            f"{setting('columns', '[A,B]')}; to pair other names, set forecast_columns and "
            "actual_columns (data.forecast_columns=[A,B] data.actual_columns=[C,D])."
        )
    for name, other in pairs.items():
        if len({unit[0] for unit in map(unit_in, (name, other)) if unit}) > 1:
            raise InputError(f"'{name}' and '{other}' differ in their unit. Convert both to MW.")
    if list(pairs.values()) != list(actual.columns):
        actual = actual[list(pairs.values())]
    return actual.set_axis(forecast.columns, axis=1, copy=False)


def _align(sides: dict[str, pd.DataFrame], notes: list[str]) -> tuple[dict[str, pd.DataFrame], int]:
    """Bring all sides to one grid, and return its step."""
    found = {side: steps.usual_step(frame.index.asi8) for side, frame in sides.items()}
    fallback = min(filter(None, found.values()), default=HOUR)
    if not any(found.values()):
        notes.append("A single row shows no step; took it for one hour.")
    own = {side: step or fallback for side, step in found.items()}
    grids = {}
    for side in sides:
        sides[side], moved = steps.snap(sides[side], own[side], side)
        if moved:
            notes.append(
                f"Averaged {counted(moved, 'row')} of the {side} that lay off its step into "
                "their intervals."
            )
        grids[side] = steps.grids_of(sides[side], own[side])
    grid = steps.common_grid([each for side in grids.values() for each in side])
    if grid is None:
        starts = [
            f"the {side} has steps of {steps.describe_step(each.step)} from "
            f"{steps.describe_time(each.origin)}"
            for side in grids
            for each in grids[side]
        ]
        raise InputError(
            f"The intervals are offset and do not line up: {'; '.join(starts)}. Check each "
            "side's time zone, and whether its times mark the start or the end of an interval."
        )
    for side in sides:
        if finer := [each.step for each in grids[side] if each.step < grid.step]:
            sides[side], incomplete = steps.average(sides[side], own[side], grid)
            notes.append(_averaged(side, finer, grid.step, incomplete))
    return sides, grid.step


def _averaged(what: str, finer: list[int], step: int, incomplete: int) -> str:
    gaps = f"; {counted(incomplete, 'incomplete value')} became gaps" if incomplete else ""
    before = " and ".join(map(steps.describe_step, finer))
    return f"Averaged the {what} from {before} to {steps.describe_step(step)}{gaps}."


def _own_zone(frames: Iterable[pd.DataFrame], notes: list[str]) -> str:
    """Choose the zone of the calendar from the indexes, or from what their reader found."""
    zones = []
    for frame in frames:
        if len(frame):
            try:
                zone = check_timezone(frame.index.tz)
            except InputError:
                zone = fixed_zone(pd.Timedelta(frame.index[0].utcoffset()).value)
            zones.append(frame.attrs.get("timezone", zone) if zone == "UTC" else zone)
    zone = min(zones, key=lambda name: (name == "UTC", name.startswith("UTC")))
    notes.append(f"Calendar features use {zone}, as the times do; for another, {SET_TIMEZONE}.")
    return zone
