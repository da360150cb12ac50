"""Read a system from tables, from a MATPOWER case or from a pandapower net."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.case import Case
from reserve_learning.grid.matpower import parse_matpower
from reserve_learning.grid.network import Network
from reserve_learning.grid.offers import (
    complete_costs,
    count_dispatchable_loads,
    fix_loads_without_bids,
    make_offers,
)
from reserve_learning.grid.pandapower_files import parse_json, read_excel
from reserve_learning.grid.pandapower_net import pandapower_case
from reserve_learning.grid.placement import (
    bus_zones,
    default_exposure,
    given_exposure,
    split_by_island,
)
from reserve_learning.grid.series import as_list
from reserve_learning.grid.system import System
from reserve_learning.grid.tables import read_tables
from reserve_learning.grid.tie_table import TieSource, load_ties
from reserve_learning.names import listed

_SOURCES = (
    "Give a folder of tables, a MATPOWER .m file, a pandapower .json or .xlsx file, or a "
    "pandapower net."
)


def read_system(
    source: str | Path | Mapping[str, Any] | Case,
    *,
    zones: Mapping[Any, Any] | str | Path | None = None,
    exposure: pd.DataFrame | str | Path | None = None,
    series: Iterable[str] | None = None,
    generation: Iterable[str] = (),
    segments: int | None = None,
    energy_cost: float | None = None,
    reserve_cost: float | None = None,
    down_reserve_cost: float | None = None,
    ties: TieSource | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> System:
    """Read a system. Its ``notes`` list every default that was used and all that was ignored.

    A folder of tables is complete in itself. The options from ``zones`` to ``down_reserve_cost``
    supply what a power flow case lacks.

    Args:
        source: A folder of tables, a MATPOWER ``.m`` file, a pandapower ``.json`` or ``.xlsx``
            file, or a pandapower net.
        zones: Each bus's zone, as a mapping or a file with the columns ``bus`` and ``zone``. A
            bus is MATPOWER's bus number or the index of ``net.bus``. By default, the case's areas.
        exposure: A table or a file with a column ``bus`` or ``zone``, then one for each series:
            + for load and - for generation.
        series: The series to place when there is no exposure. One named like a zone or a bus
            lands there, and any other is spread by load. By default, a load series for each zone.
        generation: Those of ``series`` that are generation, by name or by a pattern like ``wind*``.
        segments: Into how many equal pieces a polynomial cost is cut. By default, as many as keep
            the total cost within 0.5%.
        energy_cost: The offer of units that have no cost in the case, in $/MWh.
        reserve_cost: Every unit's offer for up reserve. By default a fifth of its mean marginal
            cost, and at least 1 $/MWh.
        down_reserve_cost: Every unit's offer for down reserve. By default there is none.
        ties: A file or a table, as for ``System``. It takes the place of a folder's ``ties.csv``.
        decimal: ``"point"`` or ``"comma"``, for tables that leave it open.
        encoding: The code page of files that leave it open.
    """
    reading = {"decimal": decimal, "encoding": encoding}
    prices = {
        "energy_cost": energy_cost,
        "reserve_cost": reserve_cost,
        "down_reserve_cost": down_reserve_cost,
    }
    for option, price in prices.items():
        if price is not None and not isinstance(price, int | float):
            raise InputError(f"{option} is {price!r}. Give one number, in $/MWh.")
    ties = None if ties is None else load_ties(ties, **reading)
    generation = as_list(generation)
    unsigned = ["The exposure gives each series its sign, so generation is not used."]
    if isinstance(source, str | Path) and (folder := Path(source).expanduser()).is_dir():
        for option, value in {"zones": zones, "exposure": exposure, **prices}.items():
            if value is not None:
                raise InputError(
                    f"{source}: {option} is for a MATPOWER or pandapower case. A folder of tables "
                    "states its own, so edit the tables instead."
                )
        system = read_tables(folder, ties=ties, **reading)
        notes = (*system.notes, *_forced_exports(system.generators))
        return replace(system, notes=(*notes, *unsigned) if generation else notes)

    with _naming(source):
        case = _read_case(source, encoding)
        case.drop_idle_islands()
        fix_loads_without_bids(case)
        complete_costs(case, energy_cost)
        count_dispatchable_loads(case)
        units, curves = make_offers(
            case, segments=segments, reserve_cost=reserve_cost, down_reserve_cost=down_reserve_cost
        )
        undivided, order, zone_notes = bus_zones(case, zones, **reading)
        zone, order, island_notes = split_by_island(case, undivided, order)
        network = Network(case.buses[["load_mw"]].assign(zone=zone), case.lines)
        if exposure is None:
            series = order if series is None else series
            sites, exposure_notes = default_exposure(network, undivided, series, generation)
        else:
            sites, exposure_notes = given_exposure(case, network, undivided, exposure, **reading)
            exposure_notes += unsigned if generation else []
        return System(
            generators=units.assign(zone=units["bus"].map(zone)),
            zones=network.buses.groupby("zone")[["load_mw"]].sum().loc[order],
            exposure=sites.groupby(zone).sum(),
            notes=(
                *case.notes,
                *_forced_exports(units),
                *zone_notes,
                *island_notes,
                *exposure_notes,
            ),
            network=replace(network, sites=sites),
            cost_curves=curves,
            ties=ties,
        )


def _forced_exports(units: pd.DataFrame) -> list[str]:
    """A note on the units that can only take power, and yet are no dispatchable load."""
    taken = -units["p_max_mw"][(units["p_max_mw"] < 0) & ~units.get("dispatchable_load", np.False_)]
    if taken.empty:
        return []
    return [
        f"Output is always negative for {listed(taken.index)}. That counts as an export of at "
        f"least {taken.sum():,.6g} MW, which no forecast replaces and no error lands on. If it is "
        "load, state it as load."
    ]


@contextmanager
def _naming(source: object) -> Iterator[None]:
    """Start each complaint with the file that it is about."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | Path):
            raise
        raise InputError(f"{source}: {error}") from error


def _read_case(source: object, encoding: str | None) -> Case:
    if isinstance(source, Case):
        return source
    if isinstance(source, Mapping) and isinstance(source.get("bus"), pd.DataFrame):
        return pandapower_case(source)
    if not isinstance(source, str | Path):
        raise InputError(f"Cannot read a system from a {type(source).__name__}. {_SOURCES}")
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"There is no such file or folder. {_SOURCES}")
    match path.suffix.lower():
        case ".m":
            return parse_matpower(_text(path, encoding))
        case ".json":
            return pandapower_case(parse_json(_text(path, encoding)))
        case ".xlsx" | ".xlsm":
            return pandapower_case(read_excel(path))
        case ".p" | ".pkl" | ".pickle":
            raise InputError("Loading a pickle can run code. Save the net with pandapower.to_json.")
    raise InputError(f"A system cannot be read from this kind of file. {_SOURCES}")


def _text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
        return raw.decode(encoding or json.detect_encoding(raw), errors="replace")
    except (OSError, LookupError) as error:
        raise InputError(f"It cannot be read ({error}).") from error
