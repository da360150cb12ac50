"""A system for those with no grid model: every MW of reserve, up or down, costs one."""

import re
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, ReserveWarning
from reserve_learning.grid.system import System
from reserve_learning.names import find_name, listed, words

_RENEWABLE = re.compile(r"wind(?!sor|ow|ham)|solar|pv\d*$|photovolt|fotovolt|eoli|(on|off)shore")


def megawatts_system(
    series: Iterable[str],
    *,
    generation: Iterable[str] = (),
    zones: Mapping[str, Iterable[str]] | None = None,
) -> System:
    """Build a system whose zonal program costs exactly the total margin in MW, up plus down.

    Args:
        series: The names of the series.
        generation: Those that are generation, such as wind. The others are load.
        zones: The series in each zone. Errors offset one another only within a zone. By default
            all series are in one zone, ``"system"``.

    Names are matched regardless of case and spacing.
    """
    signs, note = series_signs(series, generation)
    groups = {"system": signs.index} if zones is None else zones
    if not isinstance(groups, Mapping):
        raise InputError(
            f"zones is {zones!r}. Give each zone's series, as in {{north: [load_n, wind_n]}}."
        )
    exposure = pd.DataFrame(0.0, index=list(groups), columns=signs.index)
    for zone, members in groups.items():
        for member in _several(members):
            name = find_name(member, signs.index, what="series", where=f"Zone '{zone}'")
            if len(other := exposure.index[exposure[name] != 0]):
                raise InputError(
                    f"The series '{name}' is listed in zone '{other[0]}' and again in zone "
                    f"'{zone}'. List each series once."
                )
            exposure.loc[zone, name] = signs[name]
        if not exposure.loc[zone].any():
            raise InputError(f"Zone '{zone}' has no series. Give it some, or remove it.")
    if len(left := exposure.columns[~exposure.any()]):
        raise InputError(
            f"No zone lists the series {listed(left)}. Add each to a zone, or leave it out of "
            "the data."
        )
    offer = {"energy_cost": 0.0, "reserve_cost": 1.0, "down_reserve_cost": 1.0}
    units = {"zone": exposure.index, "p_min_mw": -np.inf, "p_max_mw": np.inf, **offer}
    return System(
        generators=pd.DataFrame(units, index=exposure.index),
        zones=pd.DataFrame({"load_mw": 0.0}, index=exposure.index),
        exposure=exposure,
        notes=("There is no grid model: the cost is the total reserve in MW, up plus down.", note),
    )


def series_signs(series: Iterable[str], generation: Iterable[str]) -> tuple[pd.Series, str]:
    """Return +1 for each load series and -1 for each generation series, and a note that says so."""
    signs = pd.Series(1.0, index=[str(name) for name in _several(series)])
    if signs.empty:
        raise InputError("There are no series. Name at least one.")
    if signs.index.has_duplicates:
        twice = signs.index[signs.index.duplicated()][0]
        raise InputError(f"More than one series is named '{twice}'. Rename one.")
    for name in _several(generation):
        signs[find_name(name, signs.index, what="series", where="generation")] = -1.0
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


def _several(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)
