"""Place a case's buses in zones, each within one island."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.schema import indexed, references, require_known
from reserve_learning.names import listed
from reserve_learning.reading.tables.read import read_table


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
    table = indexed_by_place(table, title, "bus")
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


def indexed_by_place(table: pd.DataFrame, title: str, key: str) -> pd.DataFrame:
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
