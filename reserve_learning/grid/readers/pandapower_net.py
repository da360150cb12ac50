"""Turn a pandapower net into a case."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.cases.case import Case
from reserve_learning.grid.readers.pandapower_branches import buses_and_lines
from reserve_learning.grid.readers.pandapower_tables import (
    CHARACTERISTICS,
    ELEMENTS,
    LOADS,
    OTHERS,
    copied_net,
    require_sound,
)
from reserve_learning.grid.readers.pandapower_units import add_units, bidding_loads
from reserve_learning.names import counted, listed


def pandapower_case(source: Mapping[str, Any]) -> Case:
    """Convert a pandapower net, or the tables of one. The source is left as it is."""
    with _quiet():
        try:
            net = copied_net(source)
            require_sound(net)
            bidding = bidding_loads(net)
            net.load = net.load.drop(bidding.index)
            case = buses_and_lines(net)
            add_units(case, net, bidding)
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
    for name in LOADS:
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
        and name not in (*ELEMENTS, *OTHERS, *CHARACTERISTICS)
        and not name.startswith(("res_", "_"))
        and not name.endswith(("std_types", "geodata"))
    ]
    case.notes.append("The DC model ignores losses, reactive power and voltage limits.")
    if ignored:
        case.notes.append(f"Ignored the tables {listed(ignored, most=20)}.")
