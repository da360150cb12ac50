"""Recognise units in headers, and convert power and energy to MW."""

import re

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


def megawatts_per(unit: str, times: np.ndarray) -> np.ndarray:
    """Return the mean MW that one ``unit`` stands for in each of these sorted intervals."""
    factors = np.full(len(times), _PREFIXES[unit.partition("W")[0]])
    if unit.endswith("h") and len(times):
        factors *= HOUR / steps.durations(times, steps.usual_step(times) or HOUR)
    return factors
