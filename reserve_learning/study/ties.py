"""What sharing saved in a test, and what more capacity would save. Both are found in hindsight."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from reserve_learning.calibration.quantile import Array
from reserve_learning.errors import InputError
from reserve_learning.sets.polytope import Polytope
from reserve_learning.settlement.base import Rows
from reserve_learning.settlement.directions import Directions, Reach
from reserve_learning.settlement.sharing import Sharing
from reserve_learning.settlement.targets import radii_by_face
from reserve_learning.study.scorecard import Evaluation

MORE_MW = 100.0


def megawatts_alone(each: Evaluation) -> pd.Series:
    """By ``(direction, zone)``, the mean MW at which all zones would meet the rules with no ties.

    Sets that were trained to share lean on some zones. So each margin is first rescaled to run
    from its own median to its own quantile. NaN for the deliverable program, which has no margins
    by zone.
    """
    if each.growth is None or each.model.buyer:
        return each.margins.mean() * np.nan
    offsets, spreads = each.growth.unfloored, each.growth.spreads.clip(min=1e-9)
    level = 1 - (1 - each.rules.tau) / spreads.shape[1]
    low, high = np.quantile((each.growth.errors - offsets) / spreads, [0.5, level], axis=0)
    margins = _just_enough(each, None, offsets + low * spreads, (high - low) * spreads)
    return pd.Series(margins.mean(0), each.margins.columns)


def tie_table(each: Evaluation) -> pd.DataFrame:
    """By tie: its mean capacities, its ``binding_share``, and the ``saving`` of 100 MW more.

    With no fleet, a tie binds where it is full and load is still short, or power left over. The
    saving is then that of the reserve, at equal adequacy and with the sets as they are. With a
    fleet, a tie binds in the dispatch, and the saving is at its price there.
    """
    sharing, times = each.sharing, each.intervals.index
    assert sharing is not None and each.growth is not None
    ties, growth = sharing.ties, each.growth
    forward, backward = np.split(ties.capacity(times.as_unit("ns").asi8).mean(0), 2)
    table = pd.DataFrame(np.array(ties.zones)[ties.ends], list(ties.names), ["from", "to"])
    table = table.rename_axis("tie").assign(forward_mw=forward, backward_mw=backward)
    if not sharing.free:
        lines = each.lines.reindex(table.index, columns=["binding_share", "price"]).fillna(0.0)
        return table.assign(binding_share=lines["binding_share"], saving=MORE_MW * lines["price"])

    def cost(more: Array) -> float:
        wider = replace(ties, fixed=ties.fixed + more, table=ties.table + more)
        margins = _just_enough(each, Sharing(wider, True), growth.unfloored, growth.spreads)
        return float((growth.prices * margins).sum(1).mean())

    wider = MORE_MW * np.tile(np.eye(len(table)), 2)
    savings = cost(0 * wider[0]) - np.array([cost(more) for more in wider])
    return table.assign(binding_share=each.settler.binding(each.room).mean(0), saving=savings)


def _just_enough(
    each: Evaluation, sharing: Sharing | None, offsets: Array, spreads: Array
) -> Array:
    """The zones' (n, z) margins at the radii that just meet the rules on the test's own rows."""
    assert each.growth is not None
    own, times = each.model.directions, each.intervals.index
    zones = Directions.of_zones(own.zonal_columns)
    zones = replace(zones, floor=own.floor[own.zonal], sharing=sharing)
    shape = Polytope(zones.matrix, torch.tensor(offsets), torch.tensor(spreads))
    errors, every = torch.tensor(each.growth.errors), np.ones(len(times), dtype=bool)
    rows, weights = Rows(times, offsets, every, every), each.intervals["weight"].to_numpy()
    targets, radii = each.rules.targets(zones, "adequacy"), []
    for target in targets:
        measured = target.settlement.measure(shape, errors).numpy()
        try:
            radii.append(target.risk(measured, rows, each.step, weights).plain_radius())
        except InputError:  # no radius reaches it
            return offsets * np.nan
    by_face = radii_by_face(targets, torch.tensor(radii, dtype=torch.float64).unbind()).numpy()
    return np.asarray(Reach(offsets, spreads, zones.floor.numpy()).margins(by_face))
