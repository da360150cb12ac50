"""A power system: its units, its zones, and how forecast errors land on the zones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.network import Network
from reserve_learning.grid.schema import (
    Column,
    fill_numbers,
    indexed,
    references,
    require_known,
)
from reserve_learning.grid.tie_table import checked_ties
from reserve_learning.names import listed

_GENERATOR_COLUMNS = {
    "p_min_mw": Column(unlimited=-np.inf),
    "p_max_mw": Column(unlimited=np.inf),
    "energy_cost": Column(default=np.nan),
    "reserve_cost": Column(least=0.0),
    "down_reserve_cost": Column(default=np.nan, least=0.0),
    "reserve_max_mw": Column(default=np.nan, least=0.0, unlimited=np.inf),
}
#: A generator with a value in any of these can be switched off, in a program with a horizon.
COMMITMENT_COLUMNS = ("start_cost", "no_load_cost", "min_up_h", "min_down_h", "min_output_mw")
# These are not filled in where they are absent.
_HORIZON_COLUMNS = {
    "ramp_mw_per_h": Column(default=np.nan, least=0.0, unlimited=np.inf),
    **dict.fromkeys(COMMITMENT_COLUMNS, Column(default=np.nan, least=0.0)),
}
_ZONE_COLUMNS = {"load_mw": Column(), "transfer_limit_mw": Column(default=np.nan, least=0.0)}
_STORAGE_COLUMNS = {
    "power_mw": Column(least=0.0),
    "energy_mwh": Column(least=0.0),
    "efficiency": Column(),
    "reserve_cost": Column(least=0.0),
    "reserve_hours": Column(default=1.0, least=0.0),
}


@dataclass(frozen=True, eq=False)
class System:
    """The tables that a program is built from.

    The tables are checked and copied. Names become text, and may be a table's index or its
    column ``name`` or ``zone``. Optional columns are filled in. To change a system, use
    ``dataclasses.replace``, which checks it again.

    Attributes:
        generators: Indexed by name. ``zone, p_min_mw, p_max_mw, energy_cost, reserve_cost``;
            optional ``down_reserve_cost`` and ``reserve_max_mw``, NaN for none. With a network,
            also ``bus``, and optionally ``participation``, a unit's weight in balancing its zone.
            A unit marked ``dispatchable_load`` stands for cutting back the load at its place.
            For programs with a horizon, optionally ``ramp_mw_per_h, start_cost, no_load_cost,
            min_up_h, min_down_h``, and ``min_output_mw`` if a unit that is on must make more than
            ``p_min_mw``.
        zones: Indexed by zone. ``load_mw``; optional ``transfer_limit_mw``, NaN for none.
        exposure: Zones by series, + for load and - for generation.
        notes: What the reader assumed or ignored, one sentence each.
        network: The buses and lines. Each zone must lie within one island.
        cost_curves: Points ``unit, p_mw, cost`` ($/h) of convex piecewise-linear costs. A curve
            applies to a unit whose ``energy_cost`` is NaN, so setting that column replaces it.
        renewables_mw: The forecast of generation series in the fixed hour, by series. That
            much is available, free and curtailable. Zero for a series that is not listed.
        storage: For programs with a horizon. Indexed by name. ``zone, power_mw, energy_mwh,
            efficiency, reserve_cost``; optional ``reserve_hours``, for how long its reserve must
            be backed (1). With a network, also ``bus``, and optionally ``participation``.
        committed_curves: As ``cost_curves``, for units while they are on, and without their
            ``no_load_cost``. In programs with a horizon they replace those units' ``cost_curves``.
        ties: Over which zones share. ``from, to, forward_mw, backward_mw``; optional ``name``, and
            ``time`` with a time of issue for capacities that vary. It may be given as a file.
    """

    generators: pd.DataFrame
    zones: pd.DataFrame
    exposure: pd.DataFrame
    notes: tuple[str, ...] = ()
    network: Network | None = None
    cost_curves: pd.DataFrame | None = None
    renewables_mw: pd.Series | None = None
    storage: pd.DataFrame | None = None
    committed_curves: pd.DataFrame | None = None
    ties: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        zones = fill_numbers(indexed(self.zones, "zones", "zone"), "zones", _ZONE_COLUMNS)
        if zones.empty:
            raise InputError("zones: the table has no rows. Add a zone.")
        generators = _checked_generators(self.generators, zones.index)
        storage = self.storage
        if storage is not None:
            storage = _checked_storage(storage, zones.index, generators.index)
        if self.network is not None:
            generators = _placed(generators, "generators", self.network)
            storage = None if storage is None else _placed(storage, "storage", self.network)
            _require_same_load(zones, self.network)
            _require_zones_within_islands(self.network)
        exposure = _checked_exposure(self.exposure, zones.index)
        ties = None if self.ties is None else checked_ties(self.ties, zones.index)
        said = () if ties is None else ties.attrs["notes"]
        checked = {
            "generators": generators,
            "zones": zones,
            "exposure": exposure,
            "notes": (*self.notes, *(note for note in said if note not in self.notes)),
            "ties": ties,
            "cost_curves": _checked_curves(self.cost_curves, "cost_curves", generators),
            "committed_curves": _checked_curves(
                self.committed_curves, "committed_curves", generators
            ),
            "storage": storage,
            "renewables_mw": _checked_renewables(self.renewables_mw, exposure),
        }
        for field, value in checked.items():
            object.__setattr__(self, field, value)

    @property
    def has_fleet(self) -> bool:
        """Whether the units are real, and not the free and endless ones of ``megawatts_system``."""
        units = self.generators
        return not (units["energy_cost"].eq(0) & np.isinf(units["p_max_mw"])).all()

    def zone_islands(self) -> pd.Series:
        """Return the number of each zone's island, from zero. With no network there is one."""
        if self.network is None:
            return pd.Series(0, self.zones.index)
        by_zone = self.network.islands().groupby(self.network.buses["zone"]).first()
        return by_zone.loc[self.zones.index]

    def __repr__(self) -> str:
        grid = self.network
        lines = "" if grid is None else f", {len(grid.buses)} buses, {len(grid.lines)} lines"
        storage = "" if self.storage is None else f"{len(self.storage)} storage, "
        return (
            f"System({len(self.generators)} units, {storage}{len(self.zones)} zones, "
            f"{self.exposure.shape[1]} series{lines})"
        )


def _checked_generators(table: pd.DataFrame, zones: pd.Index) -> pd.DataFrame:
    units = fill_numbers(indexed(table, "generators", "name"), "generators", _GENERATOR_COLUMNS)
    if units.empty:
        raise InputError("generators: the table has no rows. Add a unit.")
    units["zone"] = references(units, "generators", "zone", zones)
    crossed = units[units["p_min_mw"] > units["p_max_mw"]]
    if len(crossed):
        unit = crossed.iloc[0]
        raise InputError(
            f"generators, row '{unit.name}': p_min_mw ({unit['p_min_mw']:g}) is above p_max_mw "
            f"({unit['p_max_mw']:g}). Correct one of them."
        )
    given = {name: column for name, column in _HORIZON_COLUMNS.items() if name in units}
    units = fill_numbers(units, "generators", given)
    if "min_output_mw" in units:
        for name in units.index[units["min_output_mw"] > units["p_max_mw"]]:
            raise InputError(
                f"generators, row '{name}': min_output_mw is above p_max_mw. Correct one of them."
            )
    return units


def _placed(units: pd.DataFrame, title: str, network: Network) -> pd.DataFrame:
    units["bus"] = references(units, title, "bus", network.buses.index)
    at = network.buses["zone"].loc[units["bus"]].to_numpy()
    if (misplaced := units["zone"] != at).any():
        unit = units[misplaced].iloc[0]
        raise InputError(
            f"{title}, row '{unit.name}': it is in zone '{unit['zone']}', but its bus "
            f"'{unit['bus']}' is in zone '{at[misplaced][0]}'. Correct one of them."
        )
    if "participation" in units.columns:
        return fill_numbers(units, title, {"participation": Column(least=0.0)})
    return units


def _require_same_load(zones: pd.DataFrame, network: Network) -> None:
    references(network.buses, "buses", "zone", zones.index)
    totals = network.buses.groupby("zone")["load_mw"].sum()
    for zone, load in zones["load_mw"].items():
        if zone not in totals.index:
            raise InputError(f"zones, row '{zone}': no bus is in this zone. Remove the row.")
        if not np.isclose(load, totals[zone], rtol=1e-9, atol=1e-6):
            raise InputError(
                f"zones, row '{zone}': load_mw is {load:.10g}, but the zone's buses add up to "
                f"{totals[zone]:.10g}. Change both alike, or leave the network out."
            )


def _require_zones_within_islands(network: Network) -> None:
    islands = network.islands().groupby(network.buses["zone"])
    apart = network.buses["zone"][islands.transform("first") != network.islands()]
    for bus, zone in apart.items():
        raise InputError(
            f"buses, row '{bus}': no line joins it to the rest of zone '{zone}', so they cannot "
            "share reserve. Connect it, or give each island zones of its own."
        )


def _checked_exposure(table: pd.DataFrame, zones: pd.Index) -> pd.DataFrame:
    exposure = indexed(table, "exposure", "zone")
    if exposure.columns.empty:
        raise InputError("exposure: the table has no series. Add a column for each series.")
    require_known(exposure.index, "exposure", "zone", zones)
    if len(missing := zones.difference(exposure.index, sort=False)):
        raise InputError(
            f"exposure: there is no row for zone {listed(missing)}. Add one, with zeros if no "
            "error lands there."
        )
    return fill_numbers(exposure, "exposure", dict.fromkeys(exposure.columns, Column())).loc[zones]


def _checked_curves(
    table: pd.DataFrame | None, title: str, units: pd.DataFrame
) -> pd.DataFrame | None:
    needing = units[units["energy_cost"].isna()]
    curves = None
    if table is not None:
        curves = fill_numbers(table, title, {"p_mw": Column(), "cost": Column()})
        curves["unit"] = references(curves, title, "unit")
        curves = curves.sort_values(["unit", "p_mw"], ignore_index=True)
    points = {} if curves is None else dict(list(curves.groupby("unit")))
    for name in needing.index:
        if name not in points and title != "cost_curves":
            continue
        if name not in points:
            raise InputError(
                f"generators, row '{name}': energy_cost is blank or missing. Fill it in, in $/MWh."
            )
        widths = np.diff(points[name]["p_mw"])
        if not len(widths) or not widths.all():
            raise InputError(
                f"{title}, unit '{name}': a curve needs two or more points at different p_mw. "
                "Correct it, or give the unit an energy_cost."
            )
        slopes = np.diff(points[name]["cost"]) / widths
        if (np.diff(slopes) < -1e-6 * np.abs(slopes).max()).any():
            raise InputError(
                f"{title}, unit '{name}': the marginal cost falls as output rises, which a "
                "linear program cannot price. Give the curve's convex hull."
            )
    return curves


def _checked_renewables(given: pd.Series | None, exposure: pd.DataFrame) -> pd.Series | None:
    if given is None:
        return None
    table = indexed(pd.DataFrame({"the value": given}), "renewables_mw", "series")
    generation = exposure.columns[(exposure < 0).any()]
    require_known(table.index, "renewables_mw", "generation series", generation)
    checked = fill_numbers(table, "renewables_mw", {"the value": Column(least=0.0)})
    return checked["the value"].rename("renewables_mw")


def _checked_storage(table: pd.DataFrame, zones: pd.Index, units: pd.Index) -> pd.DataFrame:
    """Return a checked copy, indexed by name. ``units`` are the names of the generators."""
    storage = fill_numbers(indexed(table, "storage", "name"), "storage", _STORAGE_COLUMNS)
    storage["zone"] = references(storage, "storage", "zone", zones)
    for name, efficiency in storage["efficiency"].items():
        if not 0 < efficiency <= 1:
            raise InputError(
                f"storage, row '{name}': efficiency is {efficiency:g}. Give the share of the "
                "energy that a round trip returns, above 0 and at most 1, such as 0.85."
            )
        if name in units:
            raise InputError(f"storage, row '{name}': a generator has the same name. Rename one.")
    return storage
