"""Which series a name or a pattern means, and which of them are generation."""

import re
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

import pandas as pd

from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.names import find_name, listed, name_key, similar_names, without_units, words

_RENEWABLE = re.compile(r"wind(?!sor|ow|ham)|solar|pv\d*$|photovolt|fotovolt|eoli|(on|off)shore")
_WILDCARDS = {"*": ".*", "?": "."}


def series_signs(series: Iterable[str], generation: Iterable[str]) -> tuple[pd.Series, str]:
    """Return +1 for each load series and -1 for each generation series, and a note that says so."""
    signs = pd.Series(1.0, index=as_list(series))
    if signs.empty:
        raise InputError("There are no series. Name at least one.")
    if signs.index.has_duplicates:
        twice = signs.index[signs.index.duplicated()][0]
        raise InputError(f"More than one series is named '{twice}'. Rename one.")
    for name in as_list(generation):
        signs[find_series(name, signs.index, "generation")] = -1.0
    suspects = [name for name in signs.index if any(map(_RENEWABLE.match, words(name)))]
    if suspects and (signs > 0).all():
        example = ",".join(f"'{name}'" for name in suspects)
        warnings.warn(
            f"Every series counts as load, but {listed(suspects)} may be generation, whose errors "
            f'have the opposite sign. If so, set generation ("system.generation=[{example}]").',
            ReserveWarning,
            stacklevel=3,
        )
    load, supply = (listed(signs.index[signs == sign], most=20) or "none" for sign in (1, -1))
    return signs, f"Series that count as load: {load}. As generation: {supply}."


def is_pattern(name: str, series: pd.Index) -> bool:
    """Whether a name has a ``*`` or a ``?``, and is not itself the name of a series."""
    return any(mark in name for mark in _WILDCARDS) and not similar_names(name, series)


def find_series(name: str, series: pd.Index, where: str) -> list[str]:
    """Return the series that a name means, or all that a pattern matches.

    Case and units do not count. Spacing counts only while something matches with it, so that
    ``wind_*`` takes ``Wind Onshore`` and leaves ``Windsor``.
    """
    if not is_pattern(name, series):
        return [find_name(name, series, what="series", where=where)]
    for spell in (_evenly_spaced, name_key):
        pattern = re.compile("".join(_WILDCARDS.get(c, re.escape(c)) for c in spell(name)))
        if found := [
            each
            for each in series
            if pattern.fullmatch(spell(each)) or pattern.fullmatch(spell(without_units(each)))
        ]:
            return found
    by_key = {name_key(each): each for each in series}
    nearest = [by_key[key] for key in get_close_matches(name_key(name), by_key, n=5, cutoff=0.0)]
    raise InputError(
        f"{where}: the pattern '{name}' matches no series. The nearest are {listed(nearest)}. "
        "Correct it; * stands for any text, and ? for one character."
    )


def as_list(names: Iterable[str] | None) -> list[str]:
    """Return one name, several or none as a list of text."""
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [str(name) for name in names] if several else [str(names)]


def _evenly_spaced(name: str) -> str:
    return " ".join(name_key(part) for part in re.split(r"[\s_-]+", name))
