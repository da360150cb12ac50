"""The RTS-GMLC test system (data by DOE/NREL/Alliance)."""

import numpy as np
import pandas as pd

from reserve_learning.grid.case import Case, Cost, convex_hull, slopes
from reserve_learning.grid.network import Network
from reserve_learning.grid.offers import make_offers
from reserve_learning.grid.system import System
from reserve_learning.grid.tie_table import TieSource, load_ties
from reserve_learning.history.rts_gmlc import read_market, series_of, source_folder

_THERMAL = ["CC", "CT", "STEAM", "NUCLEAR"]
_BASE_MVA = 100.0
_NOTES = (
    "RTS-GMLC is provided by DOE/NREL/Alliance.",
    "With no horizon, a thermal unit may run anywhere from zero, on the convex hull of its "
    "heat-rate curve and the origin. With one, it has its own curve, minimum output, ramp and "
    "minimum times. A start costs what it would just after the minimum down time: hot, warm or "
    "cold. The nuclear unit must run.",
    "The data have no reserve offers. A unit asks 20% of its mean marginal cost for up reserve and "
    "10% for down, as far as it can ramp in an hour. The battery asks as much as the cheapest. The "
    "nuclear unit holds none, and on the network oil units do not respond either.",
    "The system's own reserves are 10- and 20-minute products, and 5-minute regulation. A unit "
    "could hold less of those than of the one-hour reserve here.",
    "Wind, solar (rooftop included) and hydro are free and curtailable up to their forecast, and "
    "hold no reserve. An area's solar and hydro are shared among its plants by capacity.",
    "Left out the concentrating solar plant, the synchronous condensers and the DC line. "
    "Emergency ratings are the short-term ones.",
    "The fixed hour has the year's mean forecasts.",
    "Real-time load is a constant times day-ahead load, so its error is a bias with no noise. "
    "Real-time hydro is an interpolation of the day-ahead hours, so its error comes only from "
    "our hourly means of that. Solar errors are zero at night. Area 2 has no wind.",
)


def rts_gmlc_system(*, ties: TieSource | None = None) -> System:
    """Build the 73-bus system in its three areas, exposed to the series of ``rts_gmlc_series``.

    It needs the extra ``rts``. Its ``notes`` say what is assumed and left out.
    """
    bus, branch, plants = (
        pd.read_csv(source_folder() / "SourceData" / f"{name}.csv", index_col=0)
        for name in ("bus", "branch", "gen")
    )
    typical = read_market("DAY_AHEAD").mean()
    area = bus["Area"]
    sites = _sites(bus, plants)[typical.index]
    loads = typical[typical.index.str.startswith("load")]
    buses = pd.DataFrame({"zone": area, "load_mw": sites[loads.index] @ loads})
    lines = _lines(branch)

    thermal = plants[plants["Unit Type"].isin(_THERMAL)]
    nuclear = thermal["Unit Type"] == "NUCLEAR"
    units = pd.DataFrame(
        {
            "bus": thermal["Bus ID"],
            "zone": thermal["Bus ID"].map(area),
            "p_min_mw": thermal["PMin MW"].where(nuclear, 0.0),
            "p_max_mw": thermal["PMax MW"],
            "reserve_max_mw": (60 * thermal["Ramp Rate MW/Min"]).mask(nuclear, 0.0),
        }
    )
    reach = units[["p_max_mw", "reserve_max_mw"]].min(axis=1)
    units["participation"] = reach.mask(thermal["Fuel"] == "Oil", 0.0)
    costs: dict[str, Cost] = {
        name: convex_hull(_fuel_cost(unit)) for name, unit in thermal.iterrows()
    }
    units, curves = make_offers(Case(buses, units, lines, costs))
    commitment, committed_curves = _commitment(thermal[~nuclear])
    storage = _storage(plants, area).assign(reserve_cost=units["reserve_cost"][~nuclear].min())
    return System(
        generators=units.assign(
            down_reserve_cost=units["reserve_cost"] / 2,
            ramp_mw_per_h=60 * thermal["Ramp Rate MW/Min"],
        ).join(commitment),
        zones=buses.groupby("zone").sum(),
        exposure=sites.groupby(area).sum().round(12),
        notes=_NOTES,
        network=Network(buses, lines, sites),
        cost_curves=curves,
        renewables_mw=typical.drop(loads.index),
        storage=storage,
        committed_curves=committed_curves,
        ties=None if ties is None else load_ties(ties),
    )


def _commitment(plants: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the columns of units that can be switched off, and their curves while they are on."""
    no_load, points = {}, []
    for name, unit in plants.iterrows():
        curve = convex_hull(_fuel_cost(unit)[1:])
        no_load[name] = max(curve[0, 1] - slopes(curve)[0] * curve[0, 0], 0.0)
        points += [(name, power, cost - no_load[name]) for power, cost in curve]
    heat = plants["Start Heat Hot MBTU"]
    for state in ("Warm", "Cold"):
        cooled = plants["Min Down Time Hr"] >= plants[f"Start Time {state} Hr"]
        heat = heat.mask(cooled, plants[f"Start Heat {state} MBTU"])
    columns = {
        "start_cost": heat * plants["Fuel Price $/MMBTU"] + plants["Non Fuel Start Cost $"],
        "no_load_cost": no_load,
        "min_up_h": plants["Min Up Time Hr"],
        "min_down_h": plants["Min Down Time Hr"],
        "min_output_mw": plants["PMin MW"],
    }
    return pd.DataFrame(columns), pd.DataFrame(points, columns=["unit", "p_mw", "cost"])


def _storage(plants: pd.DataFrame, area: pd.Series) -> pd.DataFrame:
    batteries = plants[plants["Unit Type"] == "STORAGE"]
    volumes = pd.read_csv(source_folder() / "SourceData" / "storage.csv", index_col=0)
    volume = volumes.loc[volumes["position"] == "head", "Max Volume GWh"]
    return pd.DataFrame(
        {
            "bus": batteries["Bus ID"],
            "zone": batteries["Bus ID"].map(area),
            "power_mw": batteries["PMax MW"],
            "energy_mwh": 1000 * volume[batteries.index],
            "efficiency": batteries["Storage Roundtrip Efficiency"] / 100,
        }
    )


def _sites(bus: pd.DataFrame, plants: pd.DataFrame) -> pd.DataFrame:
    """Return the exposure by bus: load by each bus's share, and generation by capacity."""
    load = bus.pivot(columns="Area", values="MW Load").add_prefix("load_")
    capacity = plants.groupby(["Bus ID", plants.index.map(series_of)])["PMax MW"].sum().unstack()
    return (load / load.sum()).join(-capacity / capacity.sum()).fillna(0.0)


def _lines(branch: pd.DataFrame) -> pd.DataFrame:
    reactance = branch["X"] * branch["Tr Ratio"].replace(0.0, 1.0)
    return pd.DataFrame(
        {
            "from_bus": branch["From Bus"],
            "to_bus": branch["To Bus"],
            "susceptance_mw_per_rad": _BASE_MVA / reactance,
            "rating_mw": branch["Cont Rating"],
            "emergency_rating_mw": branch["STE Rating"],
        }
    )


def _fuel_cost(unit: pd.Series) -> np.ndarray:
    """Return points of MW and $/h. Heat rates are in BTU/kWh, which is MMBTU per 1,000 MWh."""
    power = unit["PMax MW"] * np.array([0.0, *(unit[f"Output_pct_{k}"] for k in range(4))])
    heat_rates = np.array([unit["HR_avg_0"], *(unit[f"HR_incr_{k}"] for k in (1, 2, 3))])
    slopes = heat_rates / 1000 * unit["Fuel Price $/MMBTU"] + unit["VOM"]
    return np.column_stack([power, np.cumsum([0.0, *(np.diff(power) * slopes)])])
