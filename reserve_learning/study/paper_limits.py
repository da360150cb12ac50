"""The paper's rule for transfer limits, and the coupled program that results."""

from dataclasses import replace

import numpy as np

from reserve_learning.calibration.quantile import smoothed_quantile
from reserve_learning.dispatch.presets import zonal_program
from reserve_learning.errors import InfeasibleError
from reserve_learning.grid.ieee118 import ieee118_system
from reserve_learning.grid.system import System
from reserve_learning.history.history import History
from reserve_learning.history.splits import Fold, holdout
from reserve_learning.history.synthetic import synthetic_history
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import RobustProgram
from reserve_learning.training.fit import fit

PAPER_SPLIT = (0.6, 0.2, 0.1, 0.1)

_TIGHT, _LOOSE, _TIGHT_ZONES = 0.9, 1.5, 3
# The calibrated radius may exceed the tuning one, and calibration data must not shape the program.
_HEADROOM = 1.1


def paper_limits(
    system: System, history: History, fold: Fold, tau: float
) -> tuple[System, np.ndarray]:
    """Limit each zone to a multiple of what the covariance baseline uses without limits.

    The three zones of highest reserve price get 0.9, among those that leave the baseline
    without shortfall; the others get 1.5.

    Only the fold's training and tuning rows are used.

    Returns:
        The system, and the baseline's margin in each zone.
    """
    layer = DispatchLayer(zonal_program(system, transfers=False))
    history = history.between(None, fold.calibration_start)
    baseline = fit(history, layer.program, "covariance", tau=tau, tune_start=fold.tune_start)
    tuning = baseline.preprocessor.intervals(
        baseline.preprocessor.conform(history), fold.tune_start
    )
    shape = baseline.sets(tuning.context)
    radius = smoothed_quantile(shape.score(tuning[tuning.known].errors), tau)
    margins = shape.margins(layer.directions, radius).numpy()
    base = layer.solve(margins)
    used = base.net_export.abs() + margins

    def limited(tight: list[str]) -> System:
        limits = used * np.where(used.index.isin(tight), _TIGHT, _LOOSE)
        return replace(system, zones=system.zones.assign(transfer_limit_mw=limits))

    def feasible(tight: list[str]) -> bool:
        try:
            coupled = DispatchLayer(zonal_program(limited(tight)))
            return bool(coupled.solve(_HEADROOM * np.tile(margins, 2)).shortfall_mw < 1e-6)
        except InfeasibleError:
            return False

    tight: list[str] = []
    for zone in base.reserve_price.sort_values(ascending=False, kind="stable").index:
        if len(tight) < _TIGHT_ZONES and feasible([*tight, zone]):
            tight.append(zone)
    note = f"Transfer limits follow the paper's rule; tightened: {', '.join(tight) or 'none'}."
    return replace(limited(tight), notes=(*system.notes, note)), margins


def paper_program() -> tuple[RobustProgram, np.ndarray]:
    """The main study's coupled program, and the covariance baseline's (m,) margins."""
    history = synthetic_history()
    system, margins = paper_limits(ieee118_system(), history, holdout(history, PAPER_SPLIT), 0.95)
    return zonal_program(system), np.tile(margins, 2)
