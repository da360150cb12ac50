"""Place a case's buses in zones, each within one island, and forecast errors on its buses."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.case import Case
from reserve_learning.grid.network import Network
from reserve_learning.grid.schema import (
    Column,
    as_names,
    fill_numbers,
    indexed,
    references,
    require_known,
)
from reserve_learning.grid.series import series_signs
from reserve_learning.names import listed, name_key
from reserve_learning.reading.read_table import read_table


def bus_zones(
    case: Case, zones: Mapping[Any, Any] | str | Path | None, **reading: Any
) -> tuple[pd.Series, list[str], list[str]]:
    """Return each bus's zone, the zones in order, and notes."""
    if zones is None:
        return _areas(case)
    if isinstance(zones, str | Path):
        title, table = str(zones), read_table(zones, required=["bus", "zone"], **reading)
    elif isinstance(zones, Mapping | pd.Series):
        title, table = "zones", pd.DataFrame(list(zones.items()), columns=["bus", "zone"])
    else:
        raise InputError("zones must map each bus to its zone, or name a file that does.")
    notes = list(table.attrs.get("notes", ()))
    table = _indexed_by_place(table, title, "bus")
    given = pd.Series(references(table, title, "zone"), index=table.index, dtype=object)
    require_known(given.index, title, "bus", case.buses.index.union(list(case.aliases)))
    for merged, bus in case.aliases.items():
        if merged in given and bus is not None and given.get(bus, given[merged]) != given[merged]:
            raise InputError(
                f"{title}: a closed switch joins bus '{merged}' to bus '{bus}', so they cannot "
                "be in different zones. Give them the same one."
            )
    named = pd.Index(case.buses.get("zone_like", case.buses.index))
    if len(missing := named.difference(given.index, sort=False)):
        raise InputError(f"{title}: there is no zone for bus {listed(missing)}. Add each.")
    zone = given[named].set_axis(case.buses.index)
    order = pd.Index(given.unique())
    if len(empty := order.difference(zone, sort=False)):
        notes.append(f"Left out zone {listed(empty)}, with no bus in service.")
    return zone, list(order.drop(empty)), notes


def _indexed_by_place(table: pd.DataFrame, title: str, key: str) -> pd.DataFrame:
    """Index a user's table. A case's buses are numbers, which a file may spell "7.0" or "007"."""
    table = indexed(table, title, key)
    if key != "bus":
        return table
    numbers = pd.to_numeric(table.index, errors="coerce")
    return indexed(table.set_axis(table.index.where(numbers.isna(), numbers)), title, key)


def _areas(case: Case) -> tuple[pd.Series, list[str], list[str]]:
    area = case.buses["area"]
    if (area == "").all():
        note = "The case has no areas, so all buses are in one zone, 'system'; zones sets others."
        return pd.Series("system", index=area.index), ["system"], [note]
    if (area == "").any():
        raise InputError(
            f"Bus {listed(area.index[area == ''])} has no zone, though others do. Fill it in, or "
            "set zones to a map of bus and zone."
        )
    order = sorted(area.unique(), key=lambda name: (int(name) if name.isdecimal() else 0, name))
    return area, order, [f"The zones are the case's areas: {listed(order)}."]


def split_by_island(
    case: Case, zone: pd.Series, order: list[str]
) -> tuple[pd.Series, list[str], list[str]]:
    """Split the zones that span islands, since reserve cannot cross from one to another.

    The part with the most load keeps the name. Returns what ``bus_zones`` does.
    """
    island = case.islands()
    if (count := island.nunique()) == 1:
        return zone, order, []
    split, names = zone.copy(), []
    for name in order:
        names.append(name)
        load = case.buses["load_mw"][zone == name].groupby(island).sum()
        for number in load.index.drop(load.idxmax()):
            part = (zone == name) & (island == number)
            names.append(f"{name} (island of bus {part.idxmax()})")
            split[part] = names[-1]
    notes = [f"The network falls into {count} islands. Each balances by itself."]
    if added := [name for name in names if name not in order]:
        notes.append(f"Reserve cannot cross between islands, so {listed(added)} is a zone too.")
    return split, names, notes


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
    table = _indexed_by_place(exposure, title, key)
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
