"""Which line flows to limit, with every line in service and after each outage."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.grid.network import Network
from reserve_learning.names import counted, find_name, listed

# Each pair of a line and an outage can cost two rows and two directions.
_MOST_PAIRS = 1_000_000
# Shares of a MW below this are rounding error.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class LineLimits:
    """The limits ``abs(weights @ flows) <= ratings``, on the flows of the intact network.

    Attributes:
        names: A line's name, or for an outage such as ``"4-5 after losing 2-3"``.
        lines: The position of the line that each limit protects.
        weights: (limits, lines).
        ratings: In MW.
        notes: What was skipped.
    """

    names: list[str]
    lines: np.ndarray
    weights: sparse.csr_array
    ratings: np.ndarray
    notes: list[str]


def line_limits(
    network: Network, outages: bool | Iterable[str], emergency_factor: float | None
) -> LineLimits:
    """List the normal limits, and those limits after an outage that they do not imply."""
    names = network.lines.index
    normal = network.lines["rating_mw"].fillna(np.inf).to_numpy()
    emergency = _emergency_ratings(network.lines, emergency_factor)
    lost = _positions(outages, names)
    if emergency_factor is not None and not len(lost):
        raise InputError(
            "emergency_factor applies only after an outage, and none is secured. "
            "Set outages too (dispatch.outages=true), or leave it out."
        )
    if len(lost) * len(names) > _MOST_PAIRS:
        raise InputError(
            f"{len(lost):,} outages of {len(names):,} lines make more than {_MOST_PAIRS:,} pairs. "
            f"Set outages to a list of up to {_MOST_PAIRS // len(names):,} lines that matter most."
        )
    factors, islanding = network.outage_factors(lost)
    notes = []
    if islanding.any():
        notes.append(
            f"Skipped {counted(int(islanding.sum()), 'outage')} that would split the grid: "
            f"{listed(names[lost[islanding]], most=len(lost))}."
        )
    lost, factors = lost[~islanding], factors[:, ~islanding]
    factors[np.abs(factors) < _NEGLIGIBLE] = 0.0

    # A line cannot take up more than its share of the lost line's normal rating.
    most = normal[:, None] + np.abs(factors) * np.where(factors == 0, 0.0, normal[lost])
    at_risk = most > emergency[:, None]
    at_risk[lost, np.arange(len(lost))] = False
    line, outage = np.nonzero(at_risk)
    if len(lost):
        notes.append(
            f"Secured against {counted(len(lost), 'outage')}. Normal ratings leave "
            f"{counted(len(line), 'pair')} of a line and an outage to check."
        )
    rated = np.flatnonzero(np.isfinite(normal))
    if not len(rated) and not len(line):
        notes.append("No line has a rating, so the network limits nothing.")
    own = sparse.eye_array(len(names), format="csr")
    after = own[line] + sparse.diags_array(factors[line, outage]) @ own[lost[outage]]
    return LineLimits(
        names=[*names[rated], *(names[line] + " after losing " + names[lost[outage]])],
        lines=np.concatenate([rated, line]),
        weights=sparse.vstack([own[rated], after], format="csr"),
        ratings=np.concatenate([normal[rated], emergency[line]]),
        notes=notes,
    )


def line_directions(
    limits: LineLimits, exposure: np.ndarray, lines: pd.Index, scale: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """Find the distinct directions in which errors push on the limits.

    Args:
        limits: The limits.
        exposure: (lines, d), the flow that each MW of error adds once reserves have responded.
        lines: The lines' names.
        scale: (d,), the size of each series' exposure, against which rounding error is judged.

    Returns:
        The directions, their labels, and for each limit forward, then for each limit in reverse,
        the direction that it keeps a margin for.
    """
    forward = limits.weights @ exposure
    step = _NEGLIGIBLE * np.where(scale > 0, scale, 1.0)
    forward[np.abs(forward) < step] = 0.0
    both = np.vstack([forward, 0.0 - forward])
    keys = np.round(both / step).astype(np.int64)
    which = pd.factorize(np.array([row.tobytes() for row in keys], dtype=object))[0]
    _, first, sharing = np.unique(which, return_index=True, return_counts=True)
    names = []
    for row, count in zip(first, sharing, strict=True):
        reverse, limit = divmod(row, len(forward))
        others = f", and {count - 1} alike" if count > 1 else ""
        names.append(f"{limits.names[limit]} {'reverse' if reverse else 'forward'}{others}")
    labels = pd.DataFrame(
        {"kind": "line", "element": lines[np.tile(limits.lines, 2)[first]]},
        index=pd.Index(names, name="direction", dtype=object),
    )
    return both[first], labels, which


def _emergency_ratings(lines: pd.DataFrame, factor: float | None) -> np.ndarray:
    if factor is None:
        return lines["emergency_rating_mw"].fillna(lines["rating_mw"]).fillna(np.inf).to_numpy()
    if not isinstance(factor, int | float) or not 1 <= factor < np.inf:
        raise InputError(
            f"emergency_factor is {factor!r}. Give a multiple of the normal rating, 1 or more."
        )
    return factor * lines["rating_mw"].fillna(np.inf).to_numpy()


def _positions(outages: bool | Iterable[str], names: pd.Index) -> np.ndarray:
    if isinstance(outages, bool):
        return np.arange(len(names) if outages else 0)
    if not isinstance(outages, Iterable):
        raise InputError(f"outages is {outages!r}. Give true, false or a list of line names.")
    found = [
        name if name in names else find_name(name, names, what="line", where="outages")
        for name in ([outages] if isinstance(outages, str) else outages)
    ]
    return np.unique(names.get_indexer(found))
