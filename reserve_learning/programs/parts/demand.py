"""The load and the renewable capacity at each node, fixed or following the hour's forecasts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from reserve_learning.grid.system import System


@dataclass(frozen=True)
class Demand:
    """Load and free capacity by node. Each is a fixed part plus a matrix times the conditions.

    Attributes:
        nodes: The names of the zones or buses.
        load, available: The fixed parts (nodes,), in MW.
        load_shift, available_shift: (nodes, d); zero in the fixed hour.
        conditions: The nominal forecasts, or None in the fixed hour.
    """

    nodes: pd.Index
    load: np.ndarray
    load_shift: np.ndarray
    available: np.ndarray
    available_shift: np.ndarray
    conditions: pd.Series | None

    @property
    def sites(self) -> np.ndarray:
        """The positions of the nodes that have free capacity."""
        return np.flatnonzero(self.available + self.available_shift.sum(axis=1))


def nodal_demand(system: System, *, by_bus: bool, hourly: bool) -> Demand:
    """Work out the demand by bus or by zone.

    With ``hourly``, a place that a series feeds with positive exposure takes its load from the
    forecasts, in place of its fixed load. Places are buses where the system has them, even for a
    zonal program, so that both programs serve the same load.
    """
    places, exposure = _places(system)
    zone = places["zone"]

    def by_zone(values: pd.Series | pd.DataFrame) -> np.ndarray:
        return values.groupby(zone).sum().loc[system.zones.index].to_numpy()

    def by_node(values: pd.Series | pd.DataFrame) -> np.ndarray:
        return values.to_numpy() if by_bus else by_zone(values)

    nodes = places.index if by_bus else system.zones.index
    load, load_exposure, supply_exposure = (
        places["load_mw"],
        exposure.clip(lower=0.0),
        (-exposure).clip(lower=0.0),
    )
    forecasts = pd.Series(0.0, index=exposure.columns)
    if system.renewables_mw is not None:
        forecasts.update(system.renewables_mw)
    if not hourly:
        no_shift = np.zeros((len(nodes), len(forecasts)))
        return Demand(
            nodes, by_node(load), no_shift, by_node(supply_exposure @ forecasts), no_shift, None
        )
    fed = load_exposure.any(axis=1)
    forecasts += _nominal_loads(by_zone(load_exposure), by_zone(load.where(fed, 0.0)))
    fixed = by_node(load.where(~fed, 0.0))
    return Demand(
        nodes,
        fixed,
        by_node(load_exposure),
        np.zeros(len(nodes)),
        by_node(supply_exposure),
        forecasts,
    )


def load_at_units(system: System, units: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the case's load (units,) at each unit's place, and its (units, d) hourly exposure."""
    places, exposure = _places(system)
    at = units["zone" if system.network is None else "bus"]
    return places.loc[at, "load_mw"].to_numpy(), exposure.loc[at].clip(lower=0.0).to_numpy()


def _places(system: System) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the buses, or else the zones, with their ``zone`` and ``load_mw``, and exposure."""
    if system.network is None:
        return system.zones.assign(zone=system.zones.index).rename_axis(None), system.exposure
    return system.network.buses, system.network.bus_exposure(system.exposure)


def _nominal_loads(exposure: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Find the forecasts that come nearest to the zones' fixed loads and keep their total."""
    forecasts = nnls(exposure, load)[0]
    total = (exposure @ forecasts).sum()
    return forecasts * (max(load.sum(), 0.0) / total) if total > 0 else forecasts
