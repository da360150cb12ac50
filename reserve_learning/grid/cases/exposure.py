"""Place forecast errors on a case's buses."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.cases.zones import indexed_by_place
from reserve_learning.grid.network import Network
from reserve_learning.grid.schema import Column, as_names, fill_numbers, require_known
from reserve_learning.grid.series import series_signs
from reserve_learning.names import listed, name_key
from reserve_learning.reading.tables.read import read_table


def given_exposure(
    case: Case,
    network: Network,
    undivided: pd.Series,
    exposure: pd.DataFrame | str | Path,
    **reading: Any,
) -> tuple[pd.DataFrame, list[str]]:
    """Return a user's exposure by bus, with notes. Buses and zones that it omits get none.

    ``undivided`` is each bus's zone before zones were split by island.
    """
    title = "exposure"
    if isinstance(exposure, str | Path):
        title, exposure = str(exposure), _read_exposure(exposure, **reading)
    notes = list(getattr(exposure, "attrs", {}).get("notes", ()))
    key = _bus_or_zone(exposure, title, [set(undivided), set(network.buses["zone"])])
    table = indexed_by_place(exposure, title, key)
    table = fill_numbers(table, title, dict.fromkeys(table.columns, Column()))
    if key == "zone":
        network = _zoned_as_named(network, undivided, table.index)
        zones = pd.Index(network.buses["zone"].unique())
        require_known(table.index, title, "zone", zones)
        notes.append("A zone's exposure is shared among its buses by their load.")
        if missing := [zone for zone in zones if zone not in table.index]:
            notes.append(f"No error lands on zone {listed(missing)}, which the exposure omits.")
        return network.bus_exposure(table.reindex(zones, fill_value=0.0)), notes
    table = table[table.any(axis=1) | ~table.index.isin(case.aliases)]
    for bus in table.index:
        if case.aliases.get(bus, bus) is None:
            raise InputError(f"{title}: bus '{bus}' is out of service. Move its exposure.")
    table = table.groupby([case.aliases.get(bus, bus) for bus in table.index]).sum()
    require_known(table.index, title, "bus", network.buses.index)
    table = table.reindex(network.buses.index, fill_value=0.0)
    zone = network.buses["zone"]
    cancels = (table.groupby(zone).sum().abs() < 1e-9 * table.abs().groupby(zone).sum()).stack()
    for name, series in cancels.index[cancels]:
        raise InputError(
            f"{title}: the exposure to '{series}' cancels out within zone '{name}'. Split it "
            "into a load series and a generation series."
        )
    return table, notes


def _read_exposure(path: str | Path, **reading: Any) -> pd.DataFrame:
    columns = read_table(path, **reading).columns
    series = [name for name in columns if name_key(name) not in ("bus", "zone")]
    table = read_table(path, numbers=series, **reading)
    return table.rename(columns={name: name_key(name) for name in columns if name not in series})


def _bus_or_zone(exposure: pd.DataFrame, title: str, zonings: list[set[str]]) -> str:
    if not isinstance(exposure, pd.DataFrame):
        raise InputError(f"exposure must be a DataFrame or a path, not {type(exposure).__name__}.")
    keys = [key for key in ("bus", "zone") if key in [*exposure.columns, exposure.index.name]]
    if len(keys) == 1:
        return keys[0]
    if not keys and set(as_names(exposure.index)) in zonings:
        return "zone"
    raise InputError(
        f"{title}: say where the errors land with one column, named either 'bus' or 'zone'. The "
        "other columns are the series."
    )


def default_exposure(
    network: Network, undivided: pd.Series, series: Iterable[str], generation: Iterable[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Land each series on the zone or the bus that it is named after, or else spread it by load."""
    signs, note = series_signs(series, generation)
    network = _zoned_as_named(network, undivided, signs.index)
    buses, shares, zones = network.buses, network.load_shares(), network.buses["zone"].unique()
    places = {name_key(f"{word}{bus}"): ("bus", bus) for bus in buses.index for word in ("", "bus")}
    places |= {
        name_key(f"{word}{zone}"): ("zone", zone) for zone in zones for word in ("", "zone", "area")
    }
    load = buses["load_mw"].clip(lower=0.0)
    everywhere = load / load.sum() if load.any() else pd.Series(1 / len(load), index=load.index)
    columns = {}
    landed: dict[str, list[str]] = {"zone": [], "bus": [], "system": []}
    for name, sign in signs.items():
        level, place = places.get(name_key(name), ("system", ""))
        if level == "zone":
            columns[name] = sign * shares * (buses["zone"] == place)
        else:
            columns[name] = sign * (everywhere if level == "system" else buses.index == place)
        landed[level].append(name)
    rules = {
        "zone": "on the zone of that name, shared by load",
        "bus": "on the bus of that name",
        "system": "on all buses, shared by load",
    }
    where = "; ".join(f"{listed(names)} {rules[key]}" for key, names in landed.items() if names)
    notes = [f"No exposure was given, so the errors land by default: {where}.", note]
    return pd.DataFrame(columns, index=buses.index) + 0.0, notes


def _zoned_as_named(network: Network, undivided: pd.Series, names: Iterable[str]) -> Network:
    """A zone's name covers all its islands, unless the part on some island is named too."""
    parts = set(map(name_key, set(network.buses["zone"]) - set(undivided)))
    if not parts or parts & set(map(name_key, names)):
        return network
    return replace(network, buses=network.buses.assign(zone=undivided))
