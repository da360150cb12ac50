"""The table of a system's batteries and other storage."""

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.schema import Column, fill_numbers, indexed, references

_COLUMNS = {
    "power_mw": Column(least=0.0),
    "energy_mwh": Column(least=0.0),
    "efficiency": Column(),
    "reserve_cost": Column(least=0.0),
    "reserve_hours": Column(default=1.0, least=0.0),
}


def checked_storage(table: pd.DataFrame, zones: pd.Index, units: pd.Index) -> pd.DataFrame:
    """Return a checked copy, indexed by name. ``units`` are the names of the generators."""
    storage = fill_numbers(indexed(table, "storage", "name"), "storage", _COLUMNS)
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
