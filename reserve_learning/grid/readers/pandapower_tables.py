"""The tables of a pandapower net that are read: copied, typed, checked and named."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import require_finite
from reserve_learning.grid.schema import as_names
from reserve_learning.names import listed

# The tables that are read, each with the columns that must be finite where it is in service.
BRANCHES = {
    "line": ["length_km", "x_ohm_per_km", "parallel"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "parallel"],
    "trafo3w": ["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"],
    "impedance": ["xft_pu", "sn_mva"],
}
LOADS = {
    "load": ["p_mw", "scaling"],
    "shunt": ["p_mw", "step"],
    "storage": ["p_mw", "scaling"],
    "motor": ["pn_mech_mw", "efficiency_percent", "loading_percent", "scaling"],
    "ward": ["ps_mw", "pz_mw"],
    "xward": ["ps_mw", "pz_mw"],
    "asymmetric_load": ["p_a_mw", "p_b_mw", "p_c_mw"],
    "asymmetric_sgen": ["p_a_mw", "p_b_mw", "p_c_mw"],
}
SOURCES = {"ext_grid": [], "gen": ["p_mw"], "sgen": ["p_mw", "scaling"], "dcline": ["p_mw"]}
ELEMENTS = {"bus": ["vn_kv"], **BRANCHES, **LOADS, **SOURCES}
OTHERS = ("switch", "poly_cost", "pwl_cost")
CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def copied_net(source: Mapping[str, Any]) -> Any:
    """Copy the electrical tables into a new net of today's format, with the right dtypes."""
    import pandapower

    net = pandapower.create_empty_network(
        sn_mva=float(source.get("sn_mva", 1.0)), f_hz=float(source.get("f_hz", 50.0))
    )
    for name in (*ELEMENTS, *OTHERS, *CHARACTERISTICS):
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


def require_sound(net: Any) -> None:
    """Refuse missing columns, blank values and unknown buses."""
    for name, columns in ELEMENTS.items():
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


def element_names(net: Any, tables: list[str]) -> dict[tuple[str, int], str]:
    """Name elements as the net does where that is unambiguous, and else like "line 3"."""
    keys = [(table, row) for table in tables for row in net[table].index]
    given = pd.Series([name for table in tables for name in net[table]["name"]], dtype=object)
    given = pd.Series(as_names(given), dtype=object)
    plain = [f"{table} {row}" for table, row in keys]
    usable = given.str.contains(r"[^\d]") & ~given.duplicated(keep=False) & ~given.isin(plain)
    return dict(zip(keys, np.where(usable, given, plain).tolist(), strict=True))
