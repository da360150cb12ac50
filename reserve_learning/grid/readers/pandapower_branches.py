"""The buses and lines of a pandapower net. pandapower itself works out branches and loads."""

from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.readers.pandapower_tables import (
    BRANCHES,
    CHARACTERISTICS,
    LOADS,
    element_names,
)
from reserve_learning.grid.schema import as_names
from reserve_learning.names import listed


def buses_and_lines(net: Any) -> Case:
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
        for row, label in enumerate(element_names(net, ["trafo3w"]).values()):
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
    for name in ("bus", "switch", *BRANCHES, *LOADS, *CHARACTERISTICS):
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
    names = element_names(net, list(BRANCHES))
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
