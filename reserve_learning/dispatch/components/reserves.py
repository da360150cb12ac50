"""Who holds reserve, and the requirements that say how much."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.dispatch.builder import Builder
from reserve_learning.dispatch.horizon import in_time
from reserve_learning.dispatch.linear import Linear
from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.names import listed


def unit_awards(dispatch: Builder, free_down: bool = False) -> None:
    """Each unit has an award of its own, in the directions that it offers.

    Args:
        free_down: Whether the units of a zone with no down offer have room to go down, unpaid.
    """
    units = dispatch.units
    own, paid = sparse.eye_array(len(units), format="csr"), units["down_reserve_cost"].notna()
    lowered = np.flatnonzero(paid | (turns_down_free(dispatch.system) & free_down))
    _, dispatch.up = _reserve(dispatch, own, units.index, "reserve_cost")
    _, dispatch.down = _reserve(
        dispatch, own[:, lowered], units.index[lowered], "down_reserve_cost"
    )
    awarded = paid * dispatch.down
    dispatch.zone_up = dispatch.up.totals(units["zone"], dispatch.zones)
    dispatch.zone_down = awarded.totals(units["zone"], dispatch.zones)
    _show(dispatch, awarded)


def shared_awards(dispatch: Builder, shares: sparse.csr_array) -> None:
    """Each zone has one award in each direction, which units hold in (units, zones) shares."""
    zones = dispatch.zones
    dispatch.zone_up, dispatch.up = _reserve(dispatch, shares, zones, "reserve_cost")
    dispatch.zone_down, dispatch.down = _reserve(dispatch, shares, zones, "down_reserve_cost")
    _show(dispatch, dispatch.down)


def requirement(dispatch: Builder, by: str = "zone", also_down: np.ndarray | bool = False) -> None:
    """Each zone, or the ``"system"``, holds its up margin, and its down margin where it can.

    Args:
        also_down: (zones,) which have a down margin for another component to keep.
    """
    zones, exposure = dispatch.zones, dispatch.system.exposure
    covers = np.eye(len(zones))
    if by == "system":
        covers, exposure = np.ones((1, len(zones))), exposure.sum().to_frame("system").T
    prices = _hold(dispatch, covers, exposure, also_down)
    for name, price in zip(("reserve_price", "down_reserve_price"), prices, strict=True):
        dispatch.table(name, price.spread(exposure.index).mapped(covers.T, zones))


def floors(dispatch: Builder) -> None:
    """A requirement for each zone that no error moves: its margins are given in MW."""
    _hold(
        dispatch, np.eye(len(dispatch.zones)), 0.0 * dispatch.system.exposure, kind=" requirement"
    )


def up_and_down(
    exposure: pd.DataFrame, down: np.ndarray, kind: str = ""
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the directions and labels: up for every row, then down for those at ``down``."""
    rows, names = exposure.to_numpy(), exposure.index
    kinds = [f"up{kind}"] * len(names) + [f"down{kind}"] * len(down)
    labels = pd.DataFrame({"kind": kinds, "element": [*names, *names[down]]})
    labels.index = pd.Index(labels["element"] + " " + labels["kind"], name="direction")
    return np.vstack([rows, 0.0 - rows[down]]), labels


def without_down_offers(system: System) -> System:
    """The system with no price on down reserve."""
    return replace(system, generators=system.generators.assign(down_reserve_cost=np.nan))


def turns_down_free(system: System) -> np.ndarray:
    """(units,) which need no award to be turned down: those in a zone with no offer to do so."""
    units = system.generators
    offered = units["down_reserve_cost"].notna().groupby(units["zone"]).transform("any")
    return np.asarray(~offered)


def participation(system: System) -> tuple[sparse.csr_array, list[str]]:
    """Return each unit's share (units, zones) in balancing each zone's error, and notes."""
    (_, units, storage), zones = in_time(system), system.zones.index
    if "participation" in units.columns:
        weights = units["participation"].to_numpy()
    else:
        weights = np.fmin(units["p_max_mw"] - units["p_min_mw"], units["reserve_max_mw"]).to_numpy()
        weights = np.where(np.isinf(weights), max(system.zones["load_mw"].sum(), 1.0), weights)
        weights = np.where(units.index.isin(storage.index), 0.0, weights)
    islands = system.zone_islands()
    home = units["zone"].to_numpy()[:, None] == zones.to_numpy()
    in_reach = islands[units["zone"]].to_numpy()[:, None] == islands.to_numpy()
    unbalanced = (weights @ in_reach == 0) & system.exposure.any(axis=1).to_numpy()
    if unbalanced.any():
        raise InputError(
            f"No unit can balance an error in zone {listed(zones[unbalanced])}. Give one a range "
            "between p_min_mw and p_max_mw, and a participation and a reserve_max_mw above zero."
        )
    borrowing = (weights @ home == 0) & (weights @ in_reach > 0)
    shares = weights[:, None] * np.where(borrowing, in_reach, home)
    notes = []
    if borrowing.any():
        notes.append(
            f"No unit in zone {listed(zones[borrowing])} can respond, so the units of the whole "
            f"{'island' if islands.any() else 'system'} hold its reserve."
        )
    if units["down_reserve_cost"][weights > 0].isna().any():
        notes.append(
            "Units with no down_reserve_cost hold their share of down reserve unpaid, so training "
            "has little reason to keep down_mw small. Give a price if it matters."
        )
    if units["switched"][weights > 0].any():
        notes.append(
            "Shares are fixed, so a unit that has one must be on while its zone holds a margin. "
            "Give units that should be free to stop a participation of 0, or use "
            "dispatch=deliverable."
        )
    totals = shares.sum(axis=0)
    return sparse.csr_array(shares / np.where(totals > 0, totals, 1.0)), notes


def _reserve(
    dispatch: Builder, shares: sparse.csr_array, names: pd.Index, offer: str
) -> tuple[Linear, Linear]:
    """Add k awards, which units hold in (units, k) shares. Return them, and each unit's MW."""
    units, entries = dispatch.units, shares.tocoo()
    most = np.where(np.isin(np.arange(len(names)), entries.col), np.inf, 0.0)
    offered = units["reserve_max_mw"].fillna(np.inf).to_numpy()
    np.minimum.at(most, entries.col, offered[entries.row] / entries.data)
    awards = dispatch.variables(names, upper=most)
    held = awards.mapped(shares, units.index)
    dispatch.pay("reserve", units[offer].fillna(0.0) * held)
    return awards, held


def _show(dispatch: Builder, awarded_down: Linear) -> None:
    dispatch.table("reserves", dispatch.up)
    dispatch.table("down_reserves", awarded_down)
    dispatch.table("zone_reserves", dispatch.zone_up)
    dispatch.table("zone_down_reserves", dispatch.zone_down)


def _hold(
    dispatch: Builder,
    covers: np.ndarray,
    exposure: pd.DataFrame,
    also_down: np.ndarray | bool = False,
    kind: str = "",
) -> list[Linear]:
    """Add and keep the margins of areas, which cover (areas, zones). Return their two prices."""
    up, down = (it.mapped(covers, exposure.index) for it in (dispatch.zone_up, dispatch.zone_down))
    offered = down.varies()
    margins = dispatch.add_margins(
        *up_and_down(exposure, np.flatnonzero(offered | also_down), kind)
    )
    return [
        dispatch.require(
            f"the {way} reserve of {{}}", held >= margins[held.names + f" {way}{kind}"]
        )
        for way, held in (("up", up), ("down", down[offered]))
    ]
