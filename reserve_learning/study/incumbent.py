"""The schedule in use, laid on a history's intervals and a program's directions."""

import logging
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.errors import InputError, warn
from reserve_learning.history.history import History
from reserve_learning.history.schedule import read_schedule, schedule_at, schedule_from
from reserve_learning.layer.program import RobustProgram
from reserve_learning.model.intervals import Intervals
from reserve_learning.names import counted, listed, match_names
from reserve_learning.outputs import as_text
from reserve_learning.reading.paths import Paths
from reserve_learning.settlement.directions import Directions

log = logging.getLogger(__name__)

#: Files, a table as ``predict`` gives it, or one from ``read_schedule``.
Schedule: TypeAlias = Paths | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A schedule that is judged as it stands.

    An interval that it lacks is tested for no method. A margin that it lacks is not judged, and
    is zero in its dispatch.

    Attributes:
        megawatts: By the times that it covers whole, with a column for each margin given.
        given: (m,) which of the program's directions those are.
        program: What buys it: the study's, or for the deliverable program a plain requirement.
    """

    megawatts: pd.DataFrame
    given: NDArray[np.bool_]
    program: RobustProgram

    @classmethod
    def of(cls, source: Schedule, history: History, program: RobustProgram, **options: Any) -> Self:
        """``options`` are those of ``read_schedule``; the time zone is by default the history's."""
        if isinstance(source, pd.DataFrame):
            schedule = schedule_from(source, history.timezone)
        else:
            local = None if history.timezone == "UTC" else history.timezone
            schedule = read_schedule(source, **({"timezone": local} | options))
        for note in schedule.attrs.get("notes", ()):
            log.info(note)
        table = schedule_at(schedule, history.forecast.index, history.step, history.timezone)
        if isinstance(program, UnitProgram) and program.plain is not None:
            whole = set(table.columns.unique("zone")) <= {"", "system"}
            program = program.plain("system" if whole else "zone")
        directions = Directions.of(torch.tensor(program.directions), program.labels)
        columns = directions.zonal_columns
        table = _with_zones_of(table, columns)
        given = np.zeros(len(directions.matrix), dtype=bool)
        given[directions.zonal] = columns.isin(table.columns)
        if not given.all():
            lacking = [f"{zone} {way}" for way, zone in columns if (way, zone) not in table]
            others = len(given) - len(columns)
            names = [listed(lacking)] * bool(lacking)
            names += [counted(others, "direction") + " of lines or series"] * bool(others)
            warn(
                f"The incumbent has no margin for {', nor for '.join(names)}. It is judged, and "
                "the methods are matched to it, on the margins that it gives; so its cost and "
                "adequacy are not like those in the other rows. A replay counts the others as zero."
            )
        return cls(table[columns[given[directions.zonal]]].dropna(), given, program)

    def covered(self, tested: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Those of the test intervals that it covers. Says how many are lost."""
        own, times = tested[tested.isin(self.megawatts.index)], self.megawatts.index
        if not len(own):
            span = f"{times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}" if len(times) else "none"
            raise InputError(
                f"The incumbent covers none of the test intervals, {tested[0]:%Y-%m-%d} to "
                f"{tested[-1]:%Y-%m-%d}; of the history's, it covers {span}. Give it for that "
                "period, or move the period with data.end."
            )
        if len(own) < len(tested):
            warn(
                f"The incumbent lacks {len(tested) - len(own):,} of the "
                f"{counted(len(tested), 'test interval')}, the first at "
                f"{tested.difference(own)[0]:%Y-%m-%d %H:%M} UTC. They are left out of the test "
                "of every method too."
            )
        return own

    def tested(self, rows: Intervals) -> Intervals:
        """The rows, with nothing to dispatch or to judge where it has no margins."""
        return rows.only(rows.times.isin(self.megawatts.index))

    def margins(self, times: pd.DatetimeIndex) -> Tensor:
        """(n, m) MW."""
        margins = np.zeros((len(times), len(self.given)))
        margins[:, self.given] = self.megawatts.loc[times]
        return torch.from_numpy(margins)


def _with_zones_of(table: pd.DataFrame, columns: pd.MultiIndex) -> pd.DataFrame:
    """The columns that the program has, under its spelling of the zones."""
    own, zones = list(table.columns.unique("zone")), list(columns.unique("zone"))
    pairs = {own[0]: zones[0]} if len(own) == len(zones) == 1 else match_names(own, zones)
    pairs |= {as_text(zone): zone for zone in zones if as_text(zone) not in zones}
    table = table.rename(columns=pairs, level="zone")
    if not (known := table.columns.isin(columns)).any():
        if not zones:
            raise InputError(
                "An incumbent gives the zones' margins, but no direction of this program is of "
                "kind up or down. Leave it out, or label the directions."
            )
        named = f"the zones {listed(own)}" if any(own) else "no zone"
        remedy = "Give it a column zone with those names, or study the system as one zone."
        if len(zones) == 1:
            remedy = "Add its zones up, or study the system by zone."
        raise InputError(
            f"The incumbent names {named}, but the system has {listed(zones, most=12)}. {remedy}"
        )
    if not known.all():
        unused = [f"{zone} {way}" for way, zone in table.columns[~known]]
        warn(f"Left out the incumbent's {listed(unused)}: the program holds no such margin.")
    return table.loc[:, known]
