"""Turn a pandapower net into a case. pandapower itself works out branches and loads."""

import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.case import NO_LIMIT_MW, Case, Cost, only_takes_power, require_finite
from reserve_learning.grid.schema import as_names
from reserve_learning.names import counted, listed

# The tables that are read, each with the columns that must be finite where it is in service.
_BRANCHES = {
    "line": ["length_km", "x_ohm_per_km", "parallel"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "parallel"],
    "trafo3w": ["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"],
    "impedance": ["xft_pu", "sn_mva"],
}
_LOADS = {
    "load": ["p_mw", "scaling"],
    "shunt": ["p_mw", "step"],
    "storage": ["p_mw", "scaling"],
    "motor": ["pn_mech_mw", "efficiency_percent", "loading_percent", "scaling"],
    "ward": ["ps_mw", "pz_mw"],
    "xward": ["ps_mw", "pz_mw"],
    "asymmetric_load": ["p_a_mw", "p_b_mw", "p_c_mw"],
    "asymmetric_sgen": ["p_a_mw", "p_b_mw", "p_c_mw"],
}
_SOURCES = {"ext_grid": [], "gen": ["p_mw"], "sgen": ["p_mw", "scaling"], "dcline": ["p_mw"]}
_ELEMENTS = {"bus": ["vn_kv"], **_BRANCHES, **_LOADS, **_SOURCES}
_OTHERS = ("switch", "poly_cost", "pwl_cost")
_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def pandapower_case(source: Mapping[str, Any]) -> Case:
    """Convert a pandapower net, or the tables of one. The source is left as it is."""
    with _quiet():
        try:
            net = _copied_net(source)
            _require_sound(net)
            bidding = _bidding_loads(net)
            net.load = net.load.drop(bidding.index)
            case = _buses_and_lines(net)
            _add_units(case, net, bidding)
        except InputError:
            raise
        except (LookupError, AttributeError, TypeError, ValueError, UserWarning) as error:
            raise InputError(
                f"pandapower cannot model this net ({type(error).__name__}: {error}). Check that "
                "pandapower.rundcpp runs on it."
            ) from error
    _note_ignored(case, source, net)
    return case


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back pandapower's remarks for a moment: they are about its own solvers."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _note_ignored(case: Case, source: Mapping[str, Any], net: Any) -> None:
    for name in _LOADS:
        table = net[name]
        live = table["in_service"] & table["bus"].isin(net.bus.index[net.bus["in_service"]])
        case.leave_out(name.replace("_", " "), table.index[~live], "out of service")
        if "controllable" in table and (count := int((table["controllable"] & live).sum())):
            case.notes.append(f"Held {counted(count, f'controllable {name}')} at p_mw, at no cost.")
    if net.ext_grid["in_service"].sum() > 1:
        case.notes.append("Each external grid is a unit of its own; their angles are not fixed.")
    ignored = [
        name
        for name, table in source.items()
        if isinstance(table, pd.DataFrame)
        and len(table)
        and name not in (*_ELEMENTS, *_OTHERS, *_CHARACTERISTICS)
        and not name.startswith(("res_", "_"))
        and not name.endswith(("std_types", "geodata"))
    ]
    case.notes.append("The DC model ignores losses, reactive power and voltage limits.")
    if ignored:
        case.notes.append(f"Ignored the tables {listed(ignored, most=20)}.")


def _copied_net(source: Mapping[str, Any]) -> Any:
    """Copy the electrical tables into a new net of today's format, with the right dtypes."""
    import pandapower

    net = pandapower.create_empty_network(
        sn_mva=float(source.get("sn_mva", 1.0)), f_hz=float(source.get("f_hz", 50.0))
    )
    for name in (*_ELEMENTS, *_OTHERS, *_CHARACTERISTICS):
        if isinstance(table := source.get(name), pd.DataFrame) and len(table):
            dtypes = net[name].dtypes if name in net else pd.Series()
            net[name] = _typed(table.drop(columns="geo", errors="ignore"), name, dtypes)
    version = str(source.get("format_version", source.get("version", net.format_version)))
    if _numbered(version) < [2]:
        raise InputError(
            f"The net has pandapower's format {version}, in kW. Load it in pandapower and save it "
            "again."
        )
    if _numbered(version) < _numbered(net.format_version):  # a newer format is read as it is
        net.version = net.format_version = version
        pandapower.convert_format(net)
    return net


def _numbered(version: str) -> list[int]:
    return [int(part) for part in version.split(".") if part.isdecimal()]


def _typed(table: pd.DataFrame, title: str, dtypes: pd.Series) -> pd.DataFrame:
    index = pd.to_numeric(table.index, errors="coerce")
    if index.isna().any():
        raise InputError(
            f"The table '{title}' has a row labelled '{table.index[index.isna()][0]}'. It needs "
            "one header row, and each element's index in its first column."
        )
    table = table.set_axis(index.astype(np.int64)).infer_objects()
    if table.index.has_duplicates:
        raise InputError(f"{title} {table.index[table.index.duplicated()][0]} is listed twice.")
    for column, cells in table.items():
        kind = dtypes[column].kind if column in dtypes else "O"
        if kind == "b" or column in ("controllable", "tap_dependency_table", "tap_phase_shifter"):
            flags = cells.astype(str).str.strip().str.lower().map(_FLAGS)
            for row in cells.index[flags.isna() & cells.notna()]:
                raise InputError(f"{title} {row}: {column} is '{cells[row]}'. Write True or False.")
            default = column == "in_service" or (title, column) == ("gen", "controllable")
            table[column] = flags.fillna(default).astype(bool)
        elif kind in "iuf" or column in ("min_p_mw", "max_p_mw", "max_loading_percent"):
            require_finite(table.loc[cells.notna() & (cells.dtype == object), [column]], title)
            table[column] = pd.to_numeric(cells)
    return table


def _require_sound(net: Any) -> None:
    """Refuse missing columns, blank values and unknown buses."""
    for name, columns in _ELEMENTS.items():
        table = net[name]
        if missing := [column for column in ("in_service", *columns) if column not in table]:
            raise InputError(f"The table '{name}' has no column {listed(missing)}. Add it.")
        require_finite(table.loc[table["in_service"].astype(bool), columns], name)
        for column in table.columns.intersection(_BUS_COLUMNS):
            for row, bus in table.loc[~table[column].isin(net.bus.index), column].items():
                raise InputError(f"{name} {row}: {column} {bus} is not in the table 'bus'.")
    for row in net.bus.index[net.bus["in_service"] & (net.bus["vn_kv"] <= 0)]:
        raise InputError(f"bus {row}: vn_kv is not above zero. Give the bus its rated voltage.")
    if not net.bus["in_service"].any():
        raise InputError("No bus is in service.")


def _element_names(net: Any, tables: list[str]) -> dict[tuple[str, int], str]:
    """Name elements as the net does where that is unambiguous, and else like "line 3"."""
    keys = [(table, row) for table in tables for row in net[table].index]
    given = pd.Series([name for table in tables for name in net[table]["name"]], dtype=object)
    given = pd.Series(as_names(given), dtype=object)
    plain = [f"{table} {row}" for table, row in keys]
    usable = given.str.contains(r"[^\d]") & ~given.duplicated(keep=False) & ~given.isin(plain)
    return dict(zip(keys, np.where(usable, given, plain).tolist(), strict=True))


def _buses_and_lines(net: Any) -> Case:
    """Return the buses and lines: switches resolved, taps applied, loads and shunts summed."""
    from pandapower.pypower import idx_brch, idx_bus

    bus, branch, position, spans = _bus_branch_model(net)
    live = net.bus.index[net.bus["in_service"]].sort_values()
    members = pd.Series(as_names(live), index=position[live])
    names = members[~members.index.duplicated()]
    buses = pd.DataFrame(
        {
            "area": as_names(net.bus.loc[names.astype(int), "zone"]),
            "load_mw": bus[names.index, idx_bus.PD] + bus[names.index, idx_bus.GS],
            "zone_like": names.to_numpy(),
        },
        index=names.to_numpy(),
    )
    merged = {name: names[at] for at, name in members.items() if names[at] != name}

    kinds, labels = _branch_labels(net, spans)
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)
    closed = branch[:, idx_brch.BR_STATUS] > 0
    if "trafo3w" in spans:
        for row, label in enumerate(_element_names(net, ["trafo3w"]).values()):
            windings = spans["trafo3w"][0] + row + len(net.trafo3w) * np.arange(3)
            outer, inner = (
                ends[windings, side][closed[windings]] for side in ([0, 1, 1], [1, 0, 0])
            )
            reached = names.reindex(outer).dropna()
            if len(reached) > 1:
                names[inner[0]] = star = f"{label} star"
                buses.loc[star] = [buses.at[reached.iloc[0], "area"], 0.0, reached.iloc[0]]
    closed &= np.isin(ends, names.index).all(axis=1)
    looped = closed & (ends[:, 0] == ends[:, 1])
    kept = closed & ~looped
    tap = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
    reactance = branch[:, idx_brch.BR_X] * tap
    for label in labels[kept & ~np.isfinite(reactance)]:
        raise InputError(
            f"The reactance of '{label}' is undefined. Correct its data, or join its buses with "
            "a switch."
        )
    lines = pd.DataFrame(
        {
            "from_bus": names.reindex(ends[:, 0]).to_numpy(),
            "to_bus": names.reindex(ends[:, 1]).to_numpy(),
            "susceptance_mw_per_rad": np.where(reactance == 0, np.inf, net.sn_mva / reactance),
            "shift_deg": branch[:, idx_brch.SHIFT],
            "rating_mw": np.where(kinds == "switch", 0.0, branch[:, idx_brch.RATE_A]),
        },
        index=labels,
    )[kept]
    lines["rating_mw"] = lines["rating_mw"].replace(np.inf, 0.0)

    off = as_names(net.bus.index.difference(live))
    case = Case(buses, pd.DataFrame(), lines, {}, {**merged, **dict.fromkeys(off)})
    case.leave_out("bus", off, "out of service")
    case.leave_out("line", labels[~closed & (kinds != "xward")], "out of service or switched open")
    case.leave_out("line", labels[looped], "bypassed by closed switches")
    if merged:
        pairs = [f"{name} into {kept_bus}" for name, kept_bus in merged.items()]
        case.notes.append(f"Closed switches merge bus {listed(pairs)}.")
    if len(unrated := lines.index[~(lines["rating_mw"] > 0)]):
        case.notes.append(
            f"As in pandapower's OPF, a line with no max_loading_percent or a zero rating is "
            f"unlimited: {listed(unrated)}."
        )
    return case


def _bus_branch_model(net: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    """Return pandapower's bus and branch matrices, each bus's row, and each table's rows."""
    import pandapower
    from pandapower.converter.pypower.to_ppc import to_ppc

    passive = pandapower.create_empty_network(sn_mva=net.sn_mva, f_hz=net.f_hz)
    for name in ("bus", "switch", *_BRANCHES, *_LOADS, *_CHARACTERISTICS):
        if name in net:
            passive[name] = net[name].copy()
    for name in ("line", "trafo", "trafo3w"):
        passive[name]["max_loading_percent"] = passive[name].get("max_loading_percent", 0.0)
    # With a slack at every bus, none is dropped as unsupplied; islands are judged later.
    slacks = passive.bus.index[passive.bus["in_service"]]
    passive.ext_grid = pd.DataFrame(
        {"bus": slacks, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    )
    model = to_ppc(
        passive, init="flat", mode="pf", check_connectivity=False, calculate_voltage_angles=True
    )
    # The model holds only the branches in service, while the lookups count them all.
    in_service, lookups = model["internal"]["branch_is"], passive._pd2ppc_lookups
    branch = np.zeros((len(in_service), model["branch"].shape[1]))
    branch[in_service] = model["branch"].real
    return model["bus"].real, branch, lookups["bus"], lookups["branch"]


def _branch_labels(net: Any, spans: dict[str, Any]) -> tuple[np.ndarray, pd.Index]:
    names = _element_names(net, list(_BRANCHES))
    kinds, labels = [], []
    for kind in sorted(spans, key=spans.__getitem__):
        rows = net[kind].index
        if kind == "switch":
            switch, live = net.switch, net.bus.index[net.bus["in_service"]]
            joining = (
                (switch["et"] == "b") & switch["bus"].isin(live) & switch["element"].isin(live)
            )
            rows = rows[joining & switch["closed"] & (switch["z_ohm"] > 0)]
        own = [names.get((kind, row), f"{kind} {row}") for row in rows]
        if kind == "trafo3w":
            own = [f"{name} {side}" for side in ("hv", "mv", "lv") for name in own]
        kinds += [kind] * len(own)
        labels += own
    return np.array(kinds, dtype=object), pd.Index(labels, dtype=object)


def _bidding_loads(net: Any) -> pd.DataFrame:
    """Return the controllable loads in service that have a cost and a ``max_p_mw``."""
    costs = pd.concat([net.poly_cost, net.pwl_cost[net.pwl_cost["power_type"] == "p"]])
    loads = net.load.reindex(columns=["bus", "in_service", "controllable", "min_p_mw", "max_p_mw"])
    return loads[
        loads[["in_service", "controllable"]].eq(True).all(axis=1)
        & loads["bus"].isin(net.bus.index[net.bus["in_service"]])
        & loads.index.isin(costs.loc[costs["et"] == "load", "element"])
        & (loads["max_p_mw"] < NO_LIMIT_MW)
    ]


def _add_units(case: Case, net: Any, bidding: pd.DataFrame) -> None:
    """Add external grids, generators, DC lines and the loads that bid.

    What is not controllable has a fixed output.
    """
    names = _element_names(net, list(_SOURCES))
    units, off, unbounded = {}, [], []
    for (table, row), name in names.items():
        unit = net[table].loc[row]
        ends = as_names(unit[["from_bus", "to_bus"] if table == "dcline" else ["bus"]])
        at = [case.aliases.get(bus, bus) for bus in ends]
        if not unit["in_service"] or None in at:
            off.append(name)
        elif table == "dcline":
            sent = abs(unit["p_mw"])
            received = sent * (1 - unit["loss_percent"] / 100) - unit["loss_mw"]
            sender, receiver = at if unit["p_mw"] >= 0 else at[::-1]
            units[f"{name} sending"] = (sender, -sent, -sent)
            units[f"{name} receiving"] = (receiver, received, received)
        elif table == "ext_grid" or unit.get("controllable", table == "gen") or unit.get("slack"):
            limits = np.array([unit.get(end, np.nan) for end in ("min_p_mw", "max_p_mw")], float)
            given = np.abs(limits) < NO_LIMIT_MW
            unbounded += [] if given.all() else [name]
            slack = table == "ext_grid" or unit.get("slack")
            low, high = np.where(given, limits, [-np.inf if slack else 0.0, np.inf])
            units[name] = (at[0], low, high)
        else:
            output = unit["p_mw"] * unit["scaling"]
            units[name] = (at[0], output, output)
    for row, load in bidding.fillna({"min_p_mw": 0.0}).iterrows():
        names["load", row] = name = f"load {row}"
        bus = as_names([load["bus"]])[0]
        units[name] = (case.aliases.get(bus, bus), -load["max_p_mw"], 0.0 - load["min_p_mw"])
    case.units = pd.DataFrame(units.values(), list(units), ["bus", "p_min_mw", "p_max_mw"])
    kinds = case.units.index.map({name: table for (table, _), name in names.items()})
    case.units["dispatchable_load"] = (kinds == "load") | (
        only_takes_power(case.units) & (kinds != "ext_grid")
    )
    case.costs = _costs(net, {key: name for key, name in names.items() if name in units})
    case.leave_out("unit", off, "out of service")
    if unbounded:
        case.notes.append(
            f"Limits are missing for {listed(unbounded)}. Output then has no upper limit. An "
            "external grid or a slack has no lower one either; for other units it is 0."
        )
    if len(fixed := case.units.index[case.units["p_min_mw"] == case.units["p_max_mw"]]):
        case.notes.append(f"Output is fixed, with no reserve, for {listed(fixed)}.")


def _costs(net: Any, names: dict[tuple[str, int], str]) -> dict[str, Cost]:
    costs: dict[str, Cost] = {}
    active = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
    for table in (net.poly_cost, active):
        for row in table.itertuples():
            if (name := names.get((row.et, row.element))) is None:
                continue
            if name in costs:
                raise InputError(f"'{name}' has more than one cost. Remove all but one.")
            if table is active:
                costs[name] = _pwl_points(name, row.points)
            else:
                costs[name] = Polynomial([row.cp0_eur, row.cp1_eur_per_mw, row.cp2_eur_per_mw2])
            if row.et == "load":
                costs[name] = _as_negative_output(costs[name])
    return costs


def _as_negative_output(cost: Cost) -> Cost:
    """Restate a load's cost, given in the MW that it takes, in the MW that it gives."""
    if not isinstance(cost, Polynomial):
        return cost[::-1] * np.array([-1.0, 1.0])
    # pandapower's OPF flips the sign of a load's quadratic term. Only the convex one can be meant.
    return Polynomial([cost.coef[0], -cost.coef[1], abs(cost.coef[2])])


def _pwl_points(name: str, ranges: Any) -> np.ndarray:
    """Integrate pandapower's ranges ``[from MW, to MW, slope]``, as its OPF does."""
    low, high, slope = np.array(json.loads(ranges) if isinstance(ranges, str) else ranges, float).T
    if not np.allclose(low[1:], high[:-1]):
        raise InputError(f"pwl_cost of '{name}': each range must start where the last one ends.")
    cost = np.cumsum([low[0] * slope[0], *((high - low) * slope)])
    return np.column_stack([[low[0], *high], cost])
