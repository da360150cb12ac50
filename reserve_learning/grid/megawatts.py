"""A system for those with no grid model: every MW of reserve, up or down, costs one."""

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.series import as_list, find_series, is_pattern, series_signs
from reserve_learning.grid.system import System
from reserve_learning.grid.tie_table import ENDS, TieSource, checked_ties, load_ties
from reserve_learning.names import find_name, listed


def megawatts_system(
    series: Iterable[str],
    *,
    generation: Iterable[str] = (),
    zones: Mapping[str, Iterable[str]] | None = None,
    ties: TieSource | None = None,
    prices: Mapping[str, float] | None = None,
) -> System:
    """Build a system whose zonal program costs exactly the total margin in MW, up plus down.

    Args:
        series: The names of the series.
        generation: Those that are generation, such as wind. The others are load.
        zones: The series in each zone. Errors offset one another only within a zone, and over
            ties. By default all series are in one zone, ``"system"``; with ties, each is the zone
            of its name.
        ties: A file or a table, as for ``System``.
        prices: By zone, the price of a MW for an hour, up or down. The cost is then money.

    Names are matched regardless of case and spacing, and may be patterns such as ``wind*``. A
    series that one zone names in full is left out of the other zones' patterns.
    """
    signs, note = series_signs(series, generation)
    ties = None if ties is None else load_ties(ties)
    groups = _default_zones(signs.index, ties) if zones is None else zones
    if not isinstance(groups, Mapping):
        raise InputError(
            f"zones is {zones!r}. Give each zone's series, as in {{north: [load_n, wind_n]}}."
        )
    exposure = pd.DataFrame(0.0, index=list(groups), columns=signs.index)
    for name, zone in _zone_of_series(groups, signs.index).items():
        exposure.loc[zone, name] = signs[name]
    for zone in exposure.index[~exposure.any(axis=1)]:
        raise InputError(f"Zone '{zone}' has no series. Give it some, or remove it.")
    if len(left := exposure.columns[~exposure.any()]):
        raise InputError(
            f"No zone lists the series {listed(left)}. Add each to a zone, or leave it out of "
            "the data."
        )
    price = 1.0 if prices is None else _by_zone(prices, exposure.index)
    cost = "the total reserve in MW" if prices is None else "each zone's price times its reserve"
    offer = {"energy_cost": 0.0, "reserve_cost": price, "down_reserve_cost": price}
    units = {"zone": exposure.index, "p_min_mw": -np.inf, "p_max_mw": np.inf, **offer}
    return System(
        generators=pd.DataFrame(units, index=exposure.index),
        zones=pd.DataFrame({"load_mw": 0.0}, index=exposure.index),
        exposure=exposure,
        notes=(f"There is no grid model: the cost is {cost}, up plus down.", note),
        ties=ties,
    )


def _default_zones(series: pd.Index, ties: pd.DataFrame | None) -> Mapping[str, Iterable[str]]:
    if ties is None:
        return {"system": series}
    rows = checked_ties(ties, series, hint="To group the series into zones, set zones.")
    if len(left := series.difference(rows[ENDS].to_numpy().ravel(), sort=False)):
        raise InputError(
            f"{ties.attrs['source']}: no tie names the series {listed(left)} as a zone. Say which "
            "zone each series is in, as in system.zones={north: [load_n, wind_n]}."
        )
    return {name: [name] for name in series}


def _by_zone(prices: Mapping[str, float], zones: pd.Index) -> list[float]:
    if not isinstance(prices, Mapping | pd.Series):
        raise InputError(f"prices is {prices!r}. Give each zone's, as in {{north: 5, south: 8}}.")
    given = {find_name(name, zones, what="zone", where="prices"): it for name, it in prices.items()}
    for zone in map(str, zones):
        if not isinstance(price := given.get(zone), Real) or not 0 < float(price) < np.inf:
            raise InputError(f"prices: zone '{zone}' has {price!r}. Give each a price above 0.")
    return [given[str(zone)] for zone in zones]


def _zone_of_series(zones: Mapping[str, Iterable[str]], series: pd.Index) -> dict[str, str]:
    named: dict[str, str] = {}
    matched: dict[str, str] = {}
    entries = [(zone, entry) for zone, members in zones.items() for entry in as_list(members)]
    for zone, entry in sorted(entries, key=lambda each: is_pattern(each[1], series)):
        placed = matched if is_pattern(entry, series) else named
        for name in find_series(entry, series, f"Zone '{zone}'"):
            if placed is matched and name in named:
                continue
            if placed.setdefault(name, zone) != zone:
                raise InputError(
                    f"The series '{name}' is listed in zone '{placed[name]}' and again in zone "
                    f"'{zone}'. List each series once; its full name wins over a pattern."
                )
    return named | matched
