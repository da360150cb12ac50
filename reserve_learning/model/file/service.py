"""The replay and its search for a radius, as a header and arrays."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.dispatch.real_time import Actuals
from reserve_learning.grid.ties import Ties
from reserve_learning.history.timing import Timing
from reserve_learning.layer.program import Ceilings, Coupling, Readout, RobustProgram
from reserve_learning.settlement.day_replay import DayReplay, Dynamics
from reserve_learning.settlement.directions import Directions
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.replay import Outages, Replay
from reserve_learning.settlement.service import ServiceSearch

_VECTORS = ("cost", "directions", "bounds", "lower", "upper", "lazy")
_ROBUST_VECTORS = ("robust_bound", "robust_direction", "robust_lazy")
_MATRICES = ("matrix", "robust_matrix")
_SHIFTS = ("shift", "robust_shift")
_COUPLING_VECTORS = ("lower", "upper", "unstarted", "integer", "tie_break")
_COUPLING_PLAIN = ("names", "mip_gap", "time_limit")
_PLAIN = ("constant", "shortage_cost", "series", "row_names")


def write_search(search: ServiceSearch, arrays: dict[str, Any]) -> dict[str, Any]:
    """Add the arrays, under ``service.``, and return the header."""
    replay, day_ahead = search.replay, search.replay.market.program
    parts = {"actuals": asdict(replay.actuals), "outages": replay.outages._asdict()}
    if day_ahead.ceilings is not None:
        parts["ceilings"] = asdict(day_ahead.ceilings)
    if isinstance(replay, DayReplay):
        parts["dynamics"] = asdict(replay.dynamics)
    own = {f"{name}.{key}": each for name, part in parts.items() for key, each in part.items()}
    own["least"] = replay.market.least
    ties, capacities = replay.market.ties.saved() if replay.market.ties else (None, {})
    own |= {f"ties.{key}": each for key, each in capacities.items()}
    for name, table in search.earlier.items():
        own |= {f"{name}.times": table.index.as_unit("ns").asi8, f"{name}.rows": table.to_numpy()}
    header = {
        "start": search.start,
        "unit": search.unit,
        "ties": ties,
        "earlier": list(search.earlier),
        "value_of_lost_load": replay.value_of_lost_load,
        "day_ahead": _write_program("day_ahead", day_ahead, own),
        "real_time": _write_program("real_time", replay.real_time, own),
    }
    arrays |= {f"service.{name}": each for name, each in own.items()}
    return header


def read_search(
    header: dict[str, Any], arrays: dict[str, np.ndarray], directions: Directions, timing: Timing
) -> ServiceSearch:
    """From that header, and the arrays under ``service.``."""
    day_ahead = _read_program("day_ahead", header["day_ahead"], arrays)
    if "ceilings.fixed" in arrays:
        day_ahead.ceilings = Ceilings(arrays["ceilings.fixed"], arrays["ceilings.shift"])
    outages = Outages.none()  # format 2 has no trips here, and no requirements
    if "outages.chances" in arrays:
        outages = Outages(*(arrays[f"outages.{name}"] for name in Outages._fields))
    capacities = {key[5:]: each for key, each in arrays.items() if key.startswith("ties.")}
    ties = header.get("ties") and Ties.restored(header["ties"], capacities)
    parts = (
        Market(day_ahead, timing, arrays.get("least", np.zeros(0)), ties),
        _read_program("real_time", header["real_time"], arrays),
        Actuals(*(arrays[f"actuals.{each.name}"] for each in fields(Actuals))),
        header["value_of_lost_load"],
        outages,
    )
    replay = Replay(*parts)
    if day_ahead.horizon is not None:
        dynamics = Dynamics(*(arrays[f"dynamics.{each.name}"] for each in fields(Dynamics)))
        replay = DayReplay(*parts, dynamics)
    earlier = {
        name: pd.DataFrame(
            arrays[f"{name}.rows"], pd.to_datetime(arrays[f"{name}.times"], utc=True)
        )
        for name in header["earlier"]
    }
    return ServiceSearch(directions, replay, header["start"], header["unit"], earlier)


def _write_program(name: str, program: RobustProgram, arrays: dict[str, Any]) -> dict[str, Any]:
    arrays |= {f"{name}.{key}": getattr(program, key) for key in (*_VECTORS, *_ROBUST_VECTORS)}
    matrices = {key: getattr(program, key) for key in (*_MATRICES, *_SHIFTS)}
    for key, table in program.tables.items():
        matrices[key] = table.matrix
        if table.offset is not None:
            arrays[f"{name}.{key}.offset"] = table.offset
    in_time = {}
    if (coupling := program.coupling) is not None:
        matrices["coupling"] = coupling.matrix
        arrays |= {f"{name}.coupling.{key}": getattr(coupling, key) for key in _COUPLING_VECTORS}
        plain = {key: getattr(coupling, key) for key in _COUPLING_PLAIN}
        in_time = {"horizon": program.horizon, "coupling": plain}
    for key, matrix in matrices.items():
        for part in ("data", "indices", "indptr", "shape"):
            arrays[f"{name}.{key}.{part}"] = getattr(matrix, part)
    conditions = program.conditions
    return {
        **{key: getattr(program, key) for key in _PLAIN},
        **in_time,
        "labels": program.labels.to_dict("tight"),
        "conditions": None if conditions is None else conditions.to_dict(),
        "tables": {key: [list(each.names), each.source] for key, each in program.tables.items()},
    }


def _read_program(name: str, header: dict[str, Any], arrays: dict[str, Any]) -> RobustProgram:
    def matrix(key: str) -> sparse.csr_array:
        *parts, shape = (
            arrays[f"{name}.{key}.{part}"] for part in ("data", "indices", "indptr", "shape")
        )
        made = sparse.csr_array(tuple(parts), tuple(shape))
        made.check_format()  # an index out of range would crash the solvers
        return made

    conditions = header["conditions"]
    program = RobustProgram(
        **{key: header[key] for key in _PLAIN},
        **{key: arrays[f"{name}.{key}"] for key in (*_VECTORS, *_ROBUST_VECTORS)},
        **{key: matrix(key) for key in (*_MATRICES, *(_SHIFTS if conditions else ()))},
        labels=pd.DataFrame.from_dict(header["labels"], "tight"),
        conditions=conditions and pd.Series(conditions),
        tables={
            key: Readout(names, source, matrix(key), arrays.get(f"{name}.{key}.offset"))
            for key, (names, source) in header["tables"].items()
        },
    )
    if "horizon" in header:
        vectors = {key: arrays[f"{name}.coupling.{key}"] for key in _COUPLING_VECTORS}
        program.horizon = int(header["horizon"])
        program.coupling = Coupling(matrix=matrix("coupling"), **vectors, **header["coupling"])
    return program
