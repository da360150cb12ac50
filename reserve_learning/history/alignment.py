"""Check the frames that make up a history, and lay them on one set of names and intervals."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import counted, listed, match_names, setting
from reserve_learning.reading import steps
from reserve_learning.reading.numbers import unit_in
from reserve_learning.reading.timezones import (
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    SET_TIMEZONE,
    check_timezone,
    fixed_zone,
    most_local,
    offsets_in,
    to_utc,
    utc_index,
)

_STEADY_ROWS = 24  # so many equal distances in a row are a step of their own
_PLANNED = 0.6  # the share of days, or of rows, that make a block's length its usual one
_REGULAR = 0.8  # the share of distances that make a step, where gaps could make one too


class Finer(NamedTuple):
    """Both sides before they were averaged. An imbalance has no forecast."""

    step: int
    forecast: pd.DataFrame | None
    actual: pd.DataFrame
    asked: bool = False  # whether the user chose the coarser step


def clean(frame: pd.DataFrame, side: str, zone: str | None, notes: list[str]) -> pd.DataFrame:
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


def with_names_of(forecast: pd.DataFrame, actual: pd.DataFrame) -> pd.DataFrame:
    pairs = match_names(forecast.columns, actual.columns, roles=True)
    alone = {
        "forecast": [name for name in forecast if name not in pairs],
        "actual": [name for name in actual if name not in pairs.values()],
    }
    if any(alone.values()):
        found = [f"only the {side} has {listed(names)}" for side, names in alone.items() if names]
        inputs = ""
        if len(alone["forecast"]) > len(alone["actual"]):
            inputs = (
                " Quantiles, ensemble members and other inputs that have no actual are features: "
                "give their file as data.features=FILE, and pick them with data.feature_columns."
            )
        raise InputError(
            f"The series differ: {'; '.join(found)}.{inputs} To keep those that both have, "
            f"{setting('columns', '[A,B]')}; to pair other names, set forecast_columns and "
            "actual_columns (data.forecast_columns=[A,B] data.actual_columns=[C,D])."
        )
    for name, other in pairs.items():
        if len({unit[0] for unit in map(unit_in, (name, other)) if unit}) > 1:
            raise InputError(f"'{name}' and '{other}' differ in their unit. Convert both to MW.")
    return actual[list(pairs.values())].set_axis(forecast.columns, axis=1, copy=False)


def align(sides: dict[str, pd.DataFrame], notes: list[str]) -> tuple[int, Finer | None]:
    """Bring all sides to one grid, in place. Return its step, and any actuals that were finer."""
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
    outcome = "actual" if "actual" in sides else "imbalance"
    finest = grids[outcome][0].step if outcome in sides else grid.step
    kept = Finer(finest, sides.get("forecast"), sides[outcome]) if finest < grid.step else None
    for side in sides:
        if finer := [each.step for each in grids[side] if each.step < grid.step]:
            sides[side], incomplete = steps.average(sides[side], own[side], grid)
            notes.append(averaging_note(side, finer, grid.step, incomplete))
    return grid.step, kept


def averaging_note(what: str, finer: list[int], step: int, incomplete: int) -> str:
    gaps = f"; {counted(incomplete, 'incomplete value')} became gaps" if incomplete else ""
    before = " and ".join(map(steps.describe_step, finer))
    return f"Averaged the {what} from {before} to {steps.describe_step(step)}{gaps}."


def calendar_zone(frames: Iterable[pd.DataFrame], notes: list[str]) -> str:
    """Choose the zone of the calendar from the indexes, or from what their reader found."""
    zones = []
    for frame in frames:
        if len(frame):
            try:
                zone = check_timezone(frame.index.tz)
            except InputError:
                zone = fixed_zone(pd.Timedelta(frame.index[0].utcoffset()).value)
            zones.append(frame.attrs.get("timezone", zone) if zone == "UTC" else zone)
    zone = most_local(zones) or "UTC"
    notes.append(f"Calendar features use {zone}, as the times do; for another, {SET_TIMEZONE}.")
    return zone


def on_intervals(
    frame: pd.DataFrame,
    times: pd.DatetimeIndex,
    step: pd.Timedelta,
    timezone: str = "UTC",
    *,
    uneven: bool = False,
) -> pd.DataFrame:
    """Return each column's mean over the intervals of length ``step`` that start at ``times``.

    A row holds for one step of its own table, or of its column if that is filled only at a
    coarser one. Blocks and days may be an hour longer or shorter where the clocks change. An
    interval that is not covered whole is NaN.

    Args:
        frame: Indexed by the sorted, distinct starts of its rows, with a time zone.
        times: With a time zone.
        step: The length of the intervals wanted.
        timezone: The clock that blocks follow, which tells where the last of them ends.
        uneven: Blocks may differ in length, as a schedule's do; see ``_uneven_ends``.
    """
    means = np.full((len(times), frame.shape[1]), np.nan, order="F")
    starts, wanted = frame.index.as_unit("ns").asi8, times.as_unit("ns").asi8
    length = pd.Timedelta(step).value
    if len(starts) > 1 and np.median(np.diff(starts)) >= 4 * MINUTE:  # a few seconds off
        starts = (starts + MINUTE // 2) // MINUTE * MINUTE
    ends = _ends(starts, length, timezone) if len(starts) else starts
    clock = (starts + offsets_in(timezone, starts)) % DAY if uneven else starts
    empty = frame.isna().all(axis=1).to_numpy()
    for column in range(frame.shape[1]):
        values = frame.iloc[:, column].to_numpy(dtype=float)
        known = ~np.isnan(values)
        own = ends[known]
        if 3 <= known.sum() <= (len(known) + 1) // 2 and _is_regular(np.diff(starts[known])):
            sparse = np.median(np.diff(starts[known])) > 1.5 * np.median(ends - starts)
            own = _ends(starts[known], length, timezone) if sparse else own
        # A time of day at which only other columns have values starts no block of this one.
        rows = np.isin(clock, clock[known]) | empty if uneven else np.zeros(0, dtype=bool)
        if rows.sum() > 1 and (held := _uneven_ends(starts[rows], timezone)) is not None:
            own = held[known[rows]]
        means[:, column] = _means(starts[known], own, values[known], wanted, length)
    return pd.DataFrame(means, times, frame.columns)


def _is_regular(distances: np.ndarray) -> bool:
    return bool((np.abs(distances / np.median(distances) - 1) < 0.11).mean() >= _REGULAR)


def _ends(starts: np.ndarray, fallback: int, timezone: str) -> np.ndarray:
    """Return where each row stops holding. A lone row at midnight holds for its day."""
    wall = starts + offsets_in(timezone, starts)
    distances = np.diff(starts)
    if len(distances):
        lengths = _lengths(distances, np.diff(wall))
    else:
        lengths = np.array([fallback if wall[0] % DAY else max(DAY, fallback)])
    ends = starts + lengths
    on_the_clock = (lengths > HOUR) & (wall % np.minimum(lengths, DAY) == 0)
    ends -= on_the_clock * (offsets_in(timezone, ends) - (wall - starts))
    # A missing row leaves a whole step. An hour more is a clock change, a few days a long month.
    slack = np.where(lengths > HOUR, np.maximum(HOUR, lengths // 8), 0)
    joined = distances <= (lengths + slack)[:-1]
    ends[:-1][joined] = starts[1:][joined]
    return ends


def _uneven_ends(starts: np.ndarray, timezone: str) -> np.ndarray | None:
    """Hold each row until the next; None if the rows have a step, and what lies between is gaps.

    Where the blocks follow a daily or weekly plan, a row that is missing from it leaves a gap.
    """
    wall = starts + offsets_in(timezone, starts)
    spans = np.diff(wall)
    planned = np.zeros(len(starts), dtype=np.int64)
    for period in (DAY, 7 * DAY):
        rows = pd.DataFrame({"place": wall[:-1] % period, "span": spans})
        counts = rows.value_counts()
        usual = counts[
            (counts > 1) & (counts > _PLANNED * counts.groupby("place").transform("sum"))
        ]
        plan = usual.reset_index("span")["span"].reindex(wall % period, fill_value=0).to_numpy()
        planned = np.where(plan > 0, plan, planned)
    lengths = _lengths(np.diff(starts), spans)
    if (np.abs(spans - lengths[:-1]) <= lengths[:-1] // 8).mean() > _PLANNED:
        # Nights without rows are gaps in hourly data, but one long block among blocks.
        longer = (lengths > HOUR) & (planned > lengths) & (planned < DAY)
        if not longer.any():
            return None
        planned = np.where(longer, planned, lengths)
    if not planned[-1]:  # the last row holds until the day's first block would start
        planned[-1] = (wall % DAY).min() - wall[-1] % DAY + DAY
    ends = starts + planned
    ends -= offsets_in(timezone, ends) - (wall - starts)
    joined = (planned[:-1] == 0) | (spans <= planned[:-1])
    ends[:-1][joined] = starts[1:][joined]
    return ends


def _lengths(distances: np.ndarray, on_the_clock: np.ndarray) -> np.ndarray:
    """Return the step in force at each row, (n,), from the distances between rows, (n - 1,)."""
    # An hour or less passes alike on any clock. Longer blocks follow the local one.
    steps = np.where((distances > HOUR) & (on_the_clock > 0), on_the_clock, distances)
    sizes, counts = np.unique(steps, return_counts=True)
    usual = int(sizes[counts.argmax()])
    if usual > DAY and not _is_regular(distances):  # scattered days, such as holidays
        usual = DAY
    firsts = np.r_[0, np.flatnonzero(np.diff(distances)) + 1]
    runs = np.diff(np.r_[firsts, len(distances)])
    steady = firsts[(runs >= _STEADY_ROWS) | (distances[firsts] == usual)]
    latest = np.searchsorted(steady, np.arange(len(distances) + 1), side="right")
    return np.r_[usual, distances[steady]][latest]


def _means(
    starts: np.ndarray, ends: np.ndarray, values: np.ndarray, wanted: np.ndarray, length: int
) -> np.ndarray:
    first = np.searchsorted(ends, wanted, side="right")
    counts = np.maximum(np.searchsorted(starts, wanted + length) - first, 0)
    interval = np.repeat(np.arange(len(wanted)), counts)
    row = np.arange(len(interval)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    begin = wanted[interval]
    shares = (np.minimum(ends[row], begin + length) - np.maximum(starts[row], begin)) / length
    covered = np.bincount(interval, shares, len(wanted))
    sums = np.bincount(interval, shares * values[row], len(wanted))
    return np.where(covered > 1 - 1e-9, sums, np.nan)
