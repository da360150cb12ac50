"""What the feed checks found, as data and as warnings."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.errors import warn
from reserve_learning.history.history import History
from reserve_learning.names import counted, listed

log = logging.getLogger(__name__)

#: In place of the time at which a sound value is recognised as a fault.
NEVER = np.iinfo(np.int64).max

_HOUR = pd.Timedelta(hours=1)
_MANY_ROWS = 0.01  # of those given; a brief fault in fewer gets only a note
_BRIEF = {"impossible": 12 * _HOUR, "zero load": 2 * _HOUR}
_MOST_SPELLS = 3  # of one kind, that get a message each

_SYMPTOMS = {
    "zero load": "the load or its forecast is zero",
    "copied": "the actuals are a copy of the forecasts",
    "scattered copies": "many of the actuals are a copy of the forecasts",
    "nearly copied": "the actuals are all but a copy of the forecasts",
    "stuck": "the actuals do not move",
    "flipped": "the actuals have the opposite sign to the forecasts",
    "impossible": "the values are too far out to be real",
    "collapsed": "the load is under half of its forecast",
    "stopped": "the actuals are zero and the forecasts are not",
    "zero forecast": "the forecasts are all zero",
    "offset": "the actuals stay far from the forecasts",
    "lasting offset": "the actuals stay to one side of the forecasts",
}


@dataclass(frozen=True)
class Finding:
    """One spell of one fault in one series.

    Attributes:
        kind: A key of ``_SYMPTOMS``, such as ``copied``.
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
