"""The capacities of a system's ties in each interval, as they were known at its gate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from reserve_learning.grid.system import System
from reserve_learning.grid.tie_table import (
    CAPACITIES,
    ENDS,
    TieSource,
    checked_ties,
    each_tie,
    is_timed,
    read_times,
    require_distinct,
)
from reserve_learning.history.timing import Timing
from reserve_learning.reading.steps import durations, usual_step
from reserve_learning.reading.timezones import DAY, HOUR, MINUTE, NO_TIME, utc_index

#: Stands for an endless capacity where a number must be finite.
ENDLESS_MW = 1e7


@dataclass(frozen=True, eq=False)
class Ties:
    """T ties, in arrays alone. Capacities are in MW: T forward, and then T backward.

    Attributes:
        ends: (T, 2) the positions in ``zones`` of each tie's ``from`` and ``to``.
        fixed: (2T,) where no row with a time applies; NaN for none.
        table: By UTC interval start, what those rows give; NaN where there is none.
        step: The length of an interval, in nanoseconds.
    """

    zones: tuple[str, ...]
    names: tuple[str, ...]
    ends: np.ndarray
    fixed: np.ndarray
    table: pd.DataFrame
    step: int

    @classmethod
    def of(cls, system: System, timing: Timing) -> Self | None:
        """Those of a system, if it has any."""
        if system.ties is None:
            return None
        ties, zones = each_tie(system.ties), system.zones.index
        ends = np.column_stack([zones.get_indexer(ties[end]) for end in ENDS])
        names, fixed = tuple(ties.index), np.full(2 * len(ties), np.nan)
        none = _table(names, np.zeros(0, np.int64), np.zeros((0, len(fixed))))
        blank = cls(tuple(zones), names, ends, fixed, none, timing.step.value)
        return blank.updated(system.ties, timing)

    @property
    def varies(self) -> bool:
        """Whether any capacity depends on the time."""
        return not self.table.empty

    def capacity(self, ticks: np.ndarray) -> np.ndarray:
        """(n, 2T) in the intervals that start at these UTC nanoseconds. A missing one is 0."""
        found = self._at(ticks)
        return np.where(np.isnan(found), 0.0, found)

    def missing(self, ticks: np.ndarray) -> np.ndarray:
        """(n,) where some tie has neither a row nor a fixed capacity."""
        return np.asarray(np.isnan(self._at(ticks)).any(axis=1))

    def updated(self, source: TieSource, timing: Timing) -> Self:
        """These, with a later file or table of the same ties laid over them, or a ``table``."""
        if isinstance(source, pd.DataFrame) and source.columns.equals(self.table.columns):
            later, fixed = source, self.fixed
        else:
            known = np.column_stack([self.names, np.array(self.zones)[self.ends]]).tolist()
            rows = checked_ties(source, self.zones, pd.DataFrame(known))
            own = rows[~is_timed(rows)].set_index("name")[CAPACITIES]
            given = np.tile(np.isin(self.names, own.index), 2)
            fixed = np.where(given, own.reindex(self.names).to_numpy().ravel("F"), self.fixed)
            later = _by_interval(rows[is_timed(rows)], self.names, fixed, timing)
        times = self.table.index.union(later.index)
        table = later.reindex(times).fillna(self.table.reindex(times))
        return replace(self, fixed=fixed, table=_table(self.names, times.asi8, table.to_numpy()))

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A header and arrays, for a model file."""
        header = {"zones": list(self.zones), "names": list(self.names), "step": self.step}
        arrays = {"ends": self.ends, "fixed": self.fixed, "times": self.table.index.asi8}
        return header, arrays | {"capacities": np.ascontiguousarray(self.table)}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """From what ``saved`` gave."""
        zones, names = tuple(header["zones"]), tuple(header["names"])
        table = _table(names, arrays["times"], arrays["capacities"])
        return cls(zones, names, arrays["ends"], arrays["fixed"], table, header["step"])

    @cached_property
    def _rows(self) -> np.ndarray:
        """The table's with the fixed capacities in its gaps, and then those alone."""
        given = self.table.to_numpy()
        return np.vstack([np.where(np.isnan(given), self.fixed, given), self.fixed])

    def _at(self, ticks: np.ndarray) -> np.ndarray:
        """An interval that lies across two of the table's has the lesser."""
        times = self.table.index.asi8
        if not len(times):
            return np.tile(self.fixed, (len(ticks), 1))
        late = (ticks - times[0]) % self.step
        starts = np.stack([ticks - late, ticks + -late % self.step])
        at = np.searchsorted(times, starts).clip(max=len(times) - 1)
        return np.asarray(self._rows[np.where(times[at] == starts, at, -1)].min(axis=0))


def capacity_names(names: Any) -> list[str]:
    """Those of the 2T capacities."""
    return [f"{name} {way}" for way in ("forward", "backward") for name in names]


def _table(names: tuple[str, ...], times: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, utc_index(times), capacity_names(names), dtype=float)


def _by_interval(
    rows: pd.DataFrame, names: tuple[str, ...], fixed: np.ndarray, timing: Timing
) -> pd.DataFrame:
    """Cut rows and intervals into common slots. An interval has the least of its slots."""
    if rows.empty:
        return _table(names, np.zeros(0, np.int64), np.zeros((0, len(fixed))))
    starts, issued = read_times(rows, timing.timezone)
    real = starts != NO_TIME  # and not in an hour that the clocks skip
    rows, issued = rows[real], issued[real]
    starts = (starts[real] + MINUTE // 2) // MINUTE * MINUTE  # stamps may be a few seconds off
    require_distinct(rows, rows[["name"]].assign(start=starts, issued=issued))
    step, ends = timing.step.value, _ends(starts, timing)
    origin = starts[0] - (_wall(starts[:1], timing)[0] % step) * ((ends - starts).min() < step)
    slot = int(np.gcd.reduce([step, *np.unique([starts, ends]) - origin]))
    counts = (ends - starts) // slot
    row = np.repeat(np.arange(len(rows)), counts)
    times = starts[row] + slot * (np.arange(len(row)) - np.repeat(counts.cumsum() - counts, counts))
    intervals, at = np.unique(times - (times - origin) % step, return_inverse=True)
    closes = (timing.last_known(utc_index(intervals)) + timing.delay + timing.step).asi8
    tie = pd.Index(names).get_indexer(rows["name"])
    slots = rows[CAPACITIES].fillna(0.0).assign(tie=tie, issued=issued).iloc[row]
    slots = slots.assign(time=times, at=at)[issued[row] <= closes[at]]
    slots = slots.sort_values("issued").drop_duplicates(["tie", "time"], keep="last")
    values = np.full((len(intervals), 2, len(names)), np.nan)
    by_interval = slots.groupby(["at", "tie"])[CAPACITIES]
    least, whole = by_interval.min(), by_interval.size().to_numpy()[:, None] == step // slot
    at, tie = (least.index.get_level_values(level) for level in (0, 1))
    otherwise = np.where(np.isnan(fixed), 0.0, fixed).reshape(2, -1).T[tie]
    values[at, :, tie] = np.where(whole, least, np.minimum(least, otherwise))
    return _table(names, intervals, values.reshape(len(intervals), -1))


def _ends(starts: np.ndarray, timing: Timing) -> np.ndarray:
    """A row lasts the table's step. Scattered rows, which show none, last an interval each."""
    distinct, at = np.unique(starts, return_inverse=True)
    step, interval = usual_step(distinct) or timing.step.value, timing.step.value
    if step <= max(interval, HOUR):
        return np.asarray(starts + durations(distinct, step)[at])
    wall = _wall(starts, timing)
    if DAY % step == 0 and not (wall % step).any():
        ends = pd.DatetimeIndex(wall + step)
        first_pass = np.ones(len(ends), bool)
        return np.asarray(ends.tz_localize(timing.timezone, first_pass, "shift_forward").asi8)
    return starts + (step if DAY % step == 0 and not (starts % step).any() else interval)


def _wall(times: np.ndarray, timing: Timing) -> np.ndarray:
    return np.asarray(utc_index(times).tz_convert(timing.timezone).tz_localize(None).asi8)
