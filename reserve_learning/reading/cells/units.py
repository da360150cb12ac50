"""Recognise units in headers, and convert power and energy to MW."""

import re
from itertools import pairwise

import numpy as np

from reserve_learning.reading import steps
from reserve_learning.reading.timezones import HOUR

_UNIT = re.compile(r"(?i)(?<![a-z/])(?<!/ )(?<!per[ _])(万k|[kmg])w(h(?!/h))?(?:h/h)?(?![a-z])")
_SPELT_OUT = re.compile(r"(?i)(k(?=ilo)|m(?=ega)|g(?=iga))\w{3}watts?(?:[ -]?(h)ours?)?")
_PREFIXES = {"k": 1e-3, "M": 1.0, "万k": 10.0, "G": 1e3}


def unit_in(header: str) -> str | None:
    """Return the unit of power or energy that a header names. A price per MWh has none.

    >>> unit_in("Wind [MWh]"), unit_in("load_kw"), unit_in("Price (EUR/MWh)")
    ('MWh', 'kW', None)
    """
    header = _SPELT_OUT.sub(r"\1w\2", header)
    found = _UNIT.findall(re.sub(r"(?<=[a-z])(?=[MG]Wh?\b)", " ", header))
    if not found:
        return None
    prefix, hours = found[-1]
    return f"{prefix.upper().replace('K', 'k')}W{hours.lower()}"


def megawatts_per(unit: str, times: np.ndarray, values: np.ndarray, step: int | None) -> np.ndarray:
    """Return the mean MW that one ``unit`` stands for in each of these sorted intervals.

    ``step`` is the length of a lone interval, if it is known.
    """
    factors = np.full(len(times), _PREFIXES[unit.partition("W")[0]])
    if not unit.endswith("h") or not len(times):
        return factors
    lengths = steps.durations(times, steps.usual_step(times) or step or HOUR)
    # A few rows at another step. Wider ones may be gaps, so their energies have to show it.
    distances, sizes = np.diff(times), np.abs(values)
    edges = np.flatnonzero(np.diff(distances, prepend=0, append=0))
    for first, end in pairwise(edges.tolist()):
        own, usual = int(distances[first]), lengths[first]
        at_an_end = first == 0 or end == len(distances)
        if own == usual or HOUR % own:
            continue
        rows = slice(first, end + (end == len(distances)))
        beside = np.r_[sizes[max(first - 2, 0) : first], sizes[rows.stop : rows.stop + 2]]
        if (end - first > 1 or at_an_end) and len(beside):
            ratio = np.sqrt(own / usual)
            larger = np.median(sizes[rows]) > ratio * np.median(beside)
            if larger if own > usual else own >= HOUR // 12:
                lengths[rows] = own
    return factors * HOUR / lengths
