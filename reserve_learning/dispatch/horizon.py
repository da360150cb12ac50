"""The keywords of a program's builder that join its intervals, and the system that they see."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.grid.system import COMMITMENT_COLUMNS, System
from reserve_learning.names import listed

#: The default of ``time_limit``.
TIME_LIMIT = 60.0

_GAP = 0.01  # on RTS-GMLC, half of it takes several times as long
_TIGHT_GAP, _FEW_INTEGERS = 1e-4, 250
_LONGEST = 2016  # a week of five-minute intervals
_LONGEST_MINIMUM = 8784.0  # hours; a row has a term for each interval of a minimum time


@dataclass(frozen=True)
class Horizon:
    """The checked keywords; see ``zonal_program``."""

    length: int
    integer: bool
    step: pd.Timedelta | None
    mip_gap: float | None
    time_limit: float

    @classmethod
    def of(
        cls, horizon: Any, commitment: Any, step: Any, mip_gap: Any, time_limit: Any
    ) -> Self | None:
        """None if neither a horizon nor a commitment is asked for."""
        if commitment not in (None, "relaxed", "integer"):
            raise InputError(unknown_name("commitment", commitment, ("relaxed", "integer")))
        if horizon is not None and not (_is(Integral, horizon) and 1 <= horizon <= _LONGEST):
            raise InputError(
                f"horizon is {horizon!r}. Give the number of intervals in a block, from 1 to "
                f"{_LONGEST}: for a day, 24 hours or 96 quarter-hours."
            )
        if mip_gap is not None and not (_is(Real, mip_gap) and 0 <= mip_gap < 1):
            raise InputError(f"mip_gap is {mip_gap!r}. Give a share of the cost, such as 0.001.")
        if not (_is(Real, time_limit) and time_limit > 0):
            raise InputError(f"time_limit is {time_limit!r}. Give the seconds for each block.")
        step = _step(step)
        if horizon is None and commitment is None:
            return None
        return cls(int(horizon or 1), commitment == "integer", step, mip_gap, float(time_limit))

    def gap(self, switched: int) -> float:
        """The ``mip_gap`` of a block in which so many units can be switched off."""
        usual = _TIGHT_GAP if switched * self.length <= _FEW_INTEGERS else _GAP
        return usual if self.mip_gap is None else float(self.mip_gap)


@dataclass(frozen=True, eq=False, repr=False)
class JoinedSystem(System):
    """A system as a program with a horizon sees it.

    Each storage is also a generator that runs from minus its power to plus, so that every program
    treats its reserve as any unit's. A unit that can be switched off has ``switched`` set, and
    its ``p_min_mw`` and its curve are those that apply while it is on.
    """

    horizon: Horizon | None = None

    def __post_init__(self) -> None:
        """Its parts have been checked as a ``System``."""


def with_horizon(system: System, *keywords: Any) -> System:
    """The system to build a program on, given the keywords that ``Horizon.of`` takes."""
    if (horizon := Horizon.of(*keywords)) is None:
        return system
    units = system.generators
    given = units.reindex(columns=["ramp_mw_per_h", *COMMITMENT_COLUMNS])
    switched = given[list(COMMITMENT_COLUMNS)].notna().any(axis=1)
    for name in units.index[switched & ((units["p_min_mw"] < 0) | np.isinf(units["p_max_mw"]))]:
        raise InputError(
            f"generators, row '{name}': a unit that can be switched off needs a p_min_mw of at "
            f"least 0 and a finite p_max_mw. Correct them, or blank {listed(COMMITMENT_COLUMNS)}."
        )
    for column in ("min_up_h", "min_down_h"):
        for name, hours in given.loc[given[column] > _LONGEST_MINIMUM, column].items():
            raise InputError(
                f"generators, row '{name}': {column} is {hours:g}, more than a year. Give hours. "
                f"For a unit that must always run, blank {listed(COMMITMENT_COLUMNS)}."
            )
    units = units.assign(
        **given,
        switched=switched,
        p_min_mw=np.fmax(units["p_min_mw"], given["min_output_mw"]),
    )
    curves, own = system.cost_curves, system.committed_curves
    if curves is not None and own is not None:
        curves = pd.concat([curves[~curves["unit"].isin(own["unit"])], own], ignore_index=True)
    if system.storage is not None and len(system.storage):
        units = pd.concat([units, _as_generators(system.storage, units)])
    parts = {each.name: getattr(system, each.name) for each in fields(System)}
    parts.update(generators=units, cost_curves=curves)
    return JoinedSystem(**parts, horizon=horizon)


def in_time(system: System) -> tuple[Horizon | None, pd.DataFrame, pd.DataFrame]:
    """A system's horizon, units and storage. With no horizon, none is switched and none stores."""
    columns = ["power_mw", "energy_mwh", "efficiency", "reserve_hours"]
    none = pd.DataFrame(index=pd.Index([], dtype=object), columns=columns, dtype=float)
    if not isinstance(system, JoinedSystem):
        return None, system.generators.assign(switched=False), none
    return system.horizon, system.generators, none if system.storage is None else system.storage


def left_out(system: System, own_rows: bool) -> list[str]:
    """A note, if the system has data for a horizon and there is none, or the other way round.

    Args:
        own_rows: Whether the program has any row in time, as a user's component can give it.
    """
    given = system.generators.reindex(columns=["ramp_mw_per_h", *COMMITMENT_COLUMNS]).notna().any()
    parts = {
        "ramps": given.iloc[0],
        "commitment": given.iloc[1:].any(),
        "storage": system.storage is not None and len(system.storage),
    }
    if isinstance(system, JoinedSystem) == (any(parts.values()) or own_rows):
        return []
    if isinstance(system, JoinedSystem):
        return [
            "The system has no ramps, storage or commitment data, so the horizon changes nothing."
        ]
    return [
        f"Each interval stands alone, without the system's {listed(n for n in parts if parts[n])}."
        " To use them, set a horizon: dispatch.horizon=24 for a day of hours."
    ]


def _as_generators(storage: pd.DataFrame, units: pd.DataFrame) -> pd.DataFrame:
    """Storage offers down reserve at its ``reserve_cost``, in the zones that buy any."""
    buying = storage["zone"].isin(units.loc[units["down_reserve_cost"].notna(), "zone"])
    columns = {
        **storage.filter(["zone", "bus", "reserve_cost"]),
        "p_min_mw": -storage["power_mw"],
        "p_max_mw": storage["power_mw"],
        "energy_cost": 0.0,
        "down_reserve_cost": storage["reserve_cost"].where(buying),
        "switched": False,
    }
    if "participation" in units:
        columns["participation"] = storage.get("participation", 0.0)
    return pd.DataFrame(columns)


def _is(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _step(step: Any) -> pd.Timedelta | None:
    if step is None:
        return None
    try:
        length = pd.Timedelta(step)
    except ValueError:
        length = pd.NaT
    if not pd.Timedelta(minutes=1) <= length <= pd.Timedelta(days=1):
        raise InputError(f"step is {step!r}. Give the length of an interval, such as '15min'.")
    return length
