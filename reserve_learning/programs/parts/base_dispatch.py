"""The dispatch of the forecasts, with an award for each unit, that reserve rules are added to."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from reserve_learning.grid.system import System
from reserve_learning.layer.readout import Readout
from reserve_learning.programs.parts.demand import Demand
from reserve_learning.programs.parts.feasibility import require_balance, require_transfers
from reserve_learning.programs.parts.fleet import Fleet
from reserve_learning.programs.parts.line_limits import LineLimits
from reserve_learning.programs.parts.transmission import Transmission
from reserve_learning.programs.rows import RobustRows, membership, select_prices, stack_rows


def without_down_offers(system: System) -> System:
    """The system with no price on down reserve."""
    return replace(system, generators=system.generators.assign(down_reserve_cost=np.nan))


def turns_down_free(system: System) -> np.ndarray:
    """(units,) which need no award to be turned down: those in a zone with no offer to do so."""
    units = system.generators
    offered = units["down_reserve_cost"].notna().groupby(units["zone"]).transform("any")
    return np.asarray(~offered)


class BaseDispatch:
    """Balances each node and keeps each limit, if need be after an outage.

    Args:
        unpaid: (units,) which have room to go down although they make no offer.
        more: As for ``Fleet``.

    Attributes:
        rows: By family. A builder adds its own.
        up, down: (zones, n) the reserve that is bought in each zone.
    """

    def __init__(
        self,
        transmission: Transmission,
        demand: Demand,
        outages: bool | Iterable[str],
        emergency_factor: float | None,
        unpaid: np.ndarray | bool = False,
        more: Mapping[str, int] | None = None,
    ) -> None:
        self.transmission, self.demand = transmission, demand
        system, links = transmission.system, transmission.links
        units, zones = system.generators, system.zones.index
        own, paid = sparse.eye_array(len(units), format="csr"), units["down_reserve_cost"].notna()
        lowered = own[:, np.flatnonzero(paid | unpaid)]
        fleet = self.fleet = Fleet(
            system, demand, transmission.location, own, lowered, links.flows.shape[1], more
        )
        if demand.conditions is None and transmission.network is None:
            limits = transmission.transfer_limits
            require_transfers(*fleet.export_range(), limits, transmission.islands)
        elif demand.conditions is None:
            require_balance(*fleet.export_range(), transmission.islands)
        fleet.require_bounded(transmission.markets())

        self._flows = links.flows @ fleet.select["links"]
        self._limits = {"": transmission.limits(outages, emergency_factor)}
        self.rows = fleet.rows(links.leaving @ self._flows, links.leaving @ links.fixed_flows)
        self.rows |= transmission.rows(fleet.select["links"], self._limits[""])
        self._awarded_down = sparse.diags_array(paid.to_numpy(float)) @ fleet.down
        home = membership(zones.get_indexer(units["zone"]), len(zones))
        self.up, self.down = home @ fleet.up, home @ self._awarded_down

    def limit_flows(self, change: sparse.csr_array, when: str) -> None:
        """Keep the normal limits too once the links have changed by ``change @ x``."""
        self._limits[when] = self.transmission.limits()
        links = self.fleet.select["links"] + change
        self.rows |= self.transmission.rows(links, self._limits[when], when)

    def arguments(
        self, robust: dict[str, RobustRows], tables: Mapping[str, Readout]
    ) -> dict[str, Any]:
        """Those of ``UnitProgram``, but for the directions."""
        transmission, system = self.transmission, self.transmission.system
        notes = list(self._limits[""].notes)
        if transmission.network is not None and system.zones["transfer_limit_mw"].notna().any():
            notes.append("The lines' ratings take the place of the zones' transfer limits.")
        return {
            "transmission": transmission,
            "fleet": self.fleet,
            **stack_rows(self.rows, robust, self.demand.conditions),
            "series": list(system.exposure.columns),
            "tables": {**self._tables(), **tables},
            "notes": notes,
        }

    def prices(self, name: str, nodal: str, by_node: sparse.csr_array) -> dict[str, Readout]:
        """A price by zone, weighted by load, and on a network by bus as well."""
        transmission = self.transmission
        zones = list(transmission.system.zones.index)
        tables = {name: Readout(zones, "row_prices", transmission.zone_means() @ by_node)}
        if transmission.network is not None:
            tables[nodal] = Readout(list(self.demand.nodes), "row_prices", by_node)
        return tables

    def _tables(self) -> dict[str, Readout]:
        transmission, links = self.transmission, self.transmission.links
        zones, branches = list(transmission.system.zones.index), list(transmission.branches)
        export = transmission.zone_totals() @ links.leaving
        by_limit = sparse.vstack(
            [limit_prices(self.rows, limits, when) for when, limits in self._limits.items()]
        )
        limited = np.concatenate([limits.lines for limits in self._limits.values()])
        by_branch = Readout(branches, "row_prices", membership(limited, len(branches)) @ by_limit)
        units = list(transmission.system.generators.index)
        tables = {
            **self.fleet.tables(),
            "down_reserves": Readout(units, "variables", self._awarded_down),
            "zone_reserves": Readout(zones, "variables", self.up),
            "zone_down_reserves": Readout(zones, "variables", self.down),
            "net_export": Readout(
                zones, "variables", export @ self._flows, export @ links.fixed_flows
            ),
            **self.prices("energy_price", "nodal_price", select_prices(self.rows, "balance")),
        }
        if transmission.network is None:
            return tables | {"transfer_price": by_branch}
        names = [name + when for when, limits in self._limits.items() for name in limits.names]
        return tables | {
            "flows": Readout(branches, "variables", self._flows, links.fixed_flows),
            "line_price": by_branch,
            "limit_price": Readout(names, "row_prices", by_limit),
        }


def limit_prices(rows: dict[str, Any], limits: LineLimits, when: str = "") -> sparse.csr_array:
    """From the rows' prices to what one more MW of each limit would save, in either direction."""
    count = len(limits.names)
    return -membership(np.tile(np.arange(count), 2), count) @ select_prices(rows, f"limits{when}")
