"""Turn margins into awards and their cost: a program, as a history's intervals use it."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.dispatch.blocks import interval_costs, solve_blocks
from reserve_learning.dispatch.unit_program import UnitProgram, at_step
from reserve_learning.errors import InfeasibleError, InputError, unknown_name, warn
from reserve_learning.grid.ties import ENDLESS_MW, Ties
from reserve_learning.history.calendar import Blocks, Calendar
from reserve_learning.history.timing import Timing
from reserve_learning.layer.layer import DispatchLayer, joined_of
from reserve_learning.layer.program import RobustProgram
from reserve_learning.layer.solution import Optima, Solution
from reserve_learning.names import counted
from reserve_learning.settlement.directions import Directions, Floor

#: Fewer MW than this are the solver's rounding.
ROUNDING_MW = 1e-4

_CELLS = 2_000_000  # variables times intervals to hold at once
_MOST_KEPT = 1_000_000


@dataclass(frozen=True, eq=False)
class Market:
    """A program at the data's step, under the operator's floors and blocks.

    As a rule the margins are the zones' reserves, and those rules act on them. The deliverable
    program's margins are the series' errors, and it chooses the reserves. There the rules become
    a requirement for each zone, which the program keeps after its own margins.

    Methods take the (n, m) margins and the (n, d) forecasts of the intervals at some times.

    Attributes:
        least: (z,) the floors of those requirements. Empty if the program has none.
        ties: Those on which a fleet's energy flows.
    """

    program: RobustProgram
    timing: Timing
    least: Array = field(default_factory=lambda: np.zeros(0))
    ties: Ties | None = None

    @classmethod
    def of(cls, program: RobustProgram, timing: Timing) -> Self:
        """With no requirements yet."""
        if not isinstance(program, RobustProgram):
            raise InputError(
                f"program is a {type(program).__name__}, and not a RobustProgram. Build one with "
                "zonal_program, network_program or RobustProgram."
            )
        program = at_step(program, timing.step)
        if isinstance(program, UnitProgram) and program.transmission.tied:
            return cls(program, timing, ties=Ties.of(program.transmission.system, timing))
        for name in () if program.conditions is None else program.conditions.index:
            if name not in program.series:
                raise InputError(
                    "A program's conditions must be forecasts of its series. "
                    + unknown_name("condition", name, program.series)
                )
        return cls(program, timing)

    def ruled(self, up_mw: Floor, down_mw: Floor) -> Self:
        """With those that these floors and the blocks need."""
        rules = up_mw, down_mw, self.timing.block_hours
        if self.buys_margins or all(each is None for each in rules):
            return self
        assert isinstance(self.program, UnitProgram)
        least = Directions.of_zones(self.zones).with_floors(up_mw, down_mw).floor.numpy()
        program = self.program if len(self.least) else self.program.with_requirements()
        return replace(self, program=program, least=least)

    @property
    def buys_margins(self) -> bool:
        """Whether the awards are the margins themselves."""
        return self.program.ceilings is None

    def directions(self, up_mw: Floor = None, down_mw: Floor = None) -> Directions:
        """Those along which a set gives margins, with the floors where they act on margins."""
        own = slice(len(self.program.labels) - len(self.least))
        directions = Directions.of(self.layer.directions[own], self.program.labels.iloc[own])
        return directions.with_floors(up_mw, down_mw) if self.buys_margins else directions

    @cached_property
    def layer(self) -> DispatchLayer:
        """It keeps what it has solved."""
        return DispatchLayer(self.program)

    @cached_property
    def relaxed(self) -> Self:
        """With any commitment relaxed."""
        return replace(self, program=self.program.relaxed()) if self.program.has_integers else self

    @cached_property
    def calendar(self) -> Calendar:
        """Of the program's samples. A program with no horizon has one of one interval."""
        return Calendar(self.program.horizon or 1, self.timing.step, self.timing.timezone)

    @cached_property
    def periods(self) -> Calendar:
        """Of the blocks in which requirements are constant."""
        span = pd.Timedelta(hours=self.timing.block_hours or 0)
        return replace(self.calendar, horizon=max(1, span // self.timing.step))

    def groups(self, with_periods: bool = False) -> Calendar:
        """Of the intervals whose awards depend on one another, or also whose margins do."""
        joined = self.periods.horizon if with_periods or len(self.least) else 1
        return replace(self.calendar, horizon=math.lcm(self.calendar.horizon, joined))

    @cached_property
    def zones(self) -> pd.MultiIndex:
        """The ``(direction, zone)`` of each award. A zone with no down offer has only one."""
        up, down = (self.program.tables[name] for name in ("zone_reserves", "zone_down_reserves"))
        offered = np.array(down.names, dtype=object)[down.matrix.sum(axis=1) > 0]
        pairs = [*(("up", zone) for zone in up.names), *(("down", zone) for zone in offered)]
        return pd.MultiIndex.from_tuples(pairs, names=["direction", "zone"])

    def needed(self, times: pd.DatetimeIndex, known: np.ndarray, sound: np.ndarray) -> np.ndarray:
        """The positions of the ``known`` rows, and of the ``sound`` ones in their groups."""
        own = np.flatnonzero(known | sound)
        return own[self.groups().blocks(times[own]).holding(known[own])]

    def cost(self, margins: Tensor, conditions: Tensor | None, blocks: Blocks) -> Tensor:
        """Each interval's cost, with its gradient. Each sample of the program stands alone."""
        if len(self.least):
            least = margins.new_tensor(self.least).expand(*margins.shape[:-1], -1)
            margins = torch.cat([margins, least], dim=-1)
        if self.program.horizon is None:
            return self.layer(margins, conditions)
        if blocks.calendar != self.calendar:
            blocks = self.calendar.blocks(pd.to_datetime(blocks.ticks, utc=True))
        return interval_costs(self.layer, margins, conditions, blocks)

    def required(self, margins: Array, forecast: Array, times: pd.DatetimeIndex) -> Array:
        """The margins, and then the zones' requirements.

        In a block, a zone must hold the most that any of its intervals would be awarded.
        """
        if not len(self.least):
            return margins
        required = np.hstack([margins, np.tile(self.least, (len(margins), 1))])
        if self.periods.horizon > 1:
            parts = [self.bought(each) for _, each in self.relaxed.clear(required, forecast, times)]
            required[:, margins.shape[1] :] = self.schedule(parts, times)
        return required

    def clear(
        self, required: Array, forecast: Array, times: pd.DatetimeIndex, **chain: Any
    ) -> Iterator[tuple[slice, Solution]]:
        """Some rows at a time, and their solution, with a row for each interval.

        Args:
            chain: For ``solve_blocks``. By default each block stands alone.
        """
        for rows in self.chunks(len(required)):
            conditions = self.conditions(forecast[rows], times[rows])
            if self.program.horizon is None:
                yield rows, self.layer.solve(required[rows], conditions)
            else:
                blocks, chain = self.calendar.blocks(times), {"carry": False} | chain
                optima = solve_blocks(self.layer, required, conditions, blocks, **chain)
                yield rows, Solution(self.program, optima)

    def awards(self, margins: Array, forecast: Array, times: pd.DatetimeIndex) -> pd.DataFrame:
        """The MW that the program buys, by time and by ``zones``."""
        parts, short = [], 0
        for _, cleared in self.clear(self.required(margins, forecast, times), forecast, times):
            short += int(np.count_nonzero(significant(cleared.shortfall_mw)))
            parts.append(self.bought(cleared))
        if short:
            warn(
                f"In {counted(short, 'interval')} the units and lines cannot deliver all that the "
                "level needs. The schedule has what they can. Add capacity, or lower tau."
            )
        return self.schedule(parts, times)

    def bought(self, cleared: Solution) -> Array:
        """(n, z) the awards in a solution."""
        up, down = cleared.zone_reserves, cleared.zone_down_reserves
        offered = self.zones.get_level_values("zone")[up.shape[1] :]
        return np.asarray(np.hstack([up, down[offered]]).clip(min=0))

    def schedule(self, parts: list[Array], times: pd.DatetimeIndex) -> pd.DataFrame:
        """Those of consecutive solutions, as one table that is constant in each block."""
        table = pd.DataFrame(np.vstack(parts), times, self.zones)
        if not len(self.least):
            return table
        return table.groupby(self.timing.block_starts(times)).transform("max")

    def conditions(self, forecast: Array, times: pd.DatetimeIndex) -> Array | None:
        """What the program follows, if anything: forecasts, and then the ties' capacities."""
        if (conditions := self.program.conditions) is None:
            return None
        series = self.program.series
        own = forecast[:, [series.index(name) for name in conditions.index if name in series]]
        return own if own.shape[1] == len(conditions) else np.hstack([own, self.capacity(times)])

    def with_ties(self, ties: Ties) -> Self:
        """At other capacities."""
        assert self.ties is not None
        same = np.array_equal(ties.fixed, self.ties.fixed, equal_nan=True) and not ties.varies
        if not (same or self.ties.varies):
            raise InputError(
                "ties: this model's dispatch was built for fixed capacities, and cannot take "
                "others. Train again, with a column time in system.ties."
            )
        return replace(self, ties=ties)

    def capacity(self, times: pd.DatetimeIndex) -> Array:
        """(n, 2 T) of the ties that energy flows on, forward and then backward."""
        if self.ties is None:
            return np.zeros((len(times), 0))
        return np.minimum(self.ties.capacity(times.as_unit("ns").asi8), ENDLESS_MW)

    @contextmanager
    def naming_the_interval(self, forecast: Any, times: pd.DatetimeIndex) -> Iterator[None]:
        """If some batch of these rows cannot be served, say at what time that first happens."""
        try:
            yield
        except InfeasibleError as error:
            conditions = self.conditions(np.asarray(forecast), times)
            if conditions is None or self.program.horizon is not None:  # a block has named itself
                raise
            layer, zero = DispatchLayer(self.program), np.zeros(len(self.program.directions))
            first, last, cause = 0, len(times), error
            while last - first > 1:
                middle = (first + last) // 2
                try:
                    layer(zero, conditions[first:middle])
                    first = middle
                except InfeasibleError:
                    last = middle
            try:
                layer(zero, conditions[first])
            except InfeasibleError as own:
                cause = own
            raise InfeasibleError(
                f"The forecasts for {times[first]:%Y-%m-%d %H:%M} UTC are the first that cannot "
                f"be served. {cause} To leave such intervals out, blank them in the data."
            ) from error

    def chunks(self, count: int, whole: Blocks | None = None) -> list[slice]:
        """Rows that are few enough for the whole solution of each. A horizon keeps all together.

        Args:
            whole: Blocks that no chunk may cut.
        """
        size = max(1, count if self.program.horizon else _CELLS // len(self.program.cost))
        cuts = np.arange(0, count, size)
        if whole is not None:
            cuts = whole.firsts[np.searchsorted(whole.firsts, cuts, "right") - 1]
        return [slice(*ends) for ends in pairwise(np.union1d(cuts, [count]).tolist())]

    def warn_of_gaps(self, optima: Optima, times: pd.DatetimeIndex) -> None:
        """Name the blocks whose search for a commitment ran out of time."""
        blocks, coupling = self.calendar.blocks(times), self.program.coupling
        gaps = optima.gap[blocks.firsts]
        if coupling and (late := np.count_nonzero(gaps > coupling.mip_gap + 1e-6)):
            warn(
                f"In {counted(int(late), 'block')} of {len(gaps):,}, the time_limit of "
                f"{coupling.time_limit:g} s ended the search above the mip_gap of "
                f"{coupling.mip_gap:g}; the worst is {gaps.max():.2%}, in "
                f"{blocks.name(gaps.argmax())}. Raise dispatch.time_limit to close it."
            )

    def progress(self, blocks: int, label: str) -> AbstractContextManager[Any]:
        """Show the way through so many blocks, if they are the slow ones of a horizon."""
        if self.program.horizon is None:
            return nullcontext()
        return joined_of(self.layer).progress.over(blocks, label)


def significant(megawatts: Array) -> Array:
    """With the solver's rounding taken for zero."""
    return np.where(megawatts < ROUNDING_MW, 0.0, megawatts)


def by_block(
    kept: dict[bytes, Array], data: Array, blocks: Blocks, find: Callable[[np.ndarray], Array]
) -> Array:
    """A result for each row of ``data``, which depends on its block's rows alone.

    Args:
        kept: What earlier calls found. It is added to.
        find: Gives the results of the rows, of whole blocks, that are new.
    """
    if len(kept) > _MOST_KEPT:
        kept.clear()
    ends = pairwise([*blocks.firsts, len(data)])
    keys = [hashlib.sha256(data[first:last].tobytes()).digest() for first, last in ends]
    if new := sorted({key: at for at, key in enumerate(keys) if key not in kept}.values()):
        found = np.split(find(blocks.rows(new)), blocks.lengths[new].cumsum()[:-1])
        kept.update(zip([keys[at] for at in new], found, strict=True))
    return np.concatenate([kept[key] for key in keys])
