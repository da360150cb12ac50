"""Learn the cheapest operating reserve requirements that meet a stated reliability.

Each name is imported when first used, so that the layer alone loads neither Lightning, Hydra,
pandapower nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

from reserve_learning import old_names

if TYPE_CHECKING:
    from reserve_learning.calibration.calibrator import Calibrator
    from reserve_learning.calibration.quantile import conformal_radius, smoothed_quantile
    from reserve_learning.dispatch.presets import (
        deliverable_program,
        network_program,
        requirement_program,
        zonal_program,
    )
    from reserve_learning.errors import InfeasibleError, InputError, ReserveWarning, SolverError
    from reserve_learning.grid.ieee118 import ieee118_system
    from reserve_learning.grid.megawatts import megawatts_system
    from reserve_learning.grid.read import read_system
    from reserve_learning.grid.rts_gmlc import rts_gmlc_system
    from reserve_learning.grid.system import System
    from reserve_learning.history.history import History
    from reserve_learning.history.read import read_history
    from reserve_learning.history.rts_gmlc import rts_gmlc_history
    from reserve_learning.history.schedule import read_schedule
    from reserve_learning.history.synthetic import synthetic_history
    from reserve_learning.layer.layer import DispatchLayer
    from reserve_learning.layer.program import Readout, RobustProgram
    from reserve_learning.layer.solution import Solution
    from reserve_learning.model.model import ReserveModel, load_model
    from reserve_learning.reading.read_series import read_series
    from reserve_learning.sets.base import UncertaintySet
    from reserve_learning.sets.ellipsoid import Ellipsoid
    from reserve_learning.sets.family import SetFamily
    from reserve_learning.sets.polytope import Polytope
    from reserve_learning.study.evaluate import evaluate
    from reserve_learning.training.data_module import ReserveDataModule
    from reserve_learning.training.fit import fit
    from reserve_learning.training.method import Method
    from reserve_learning.training.module import ReserveModule
    from reserve_learning.training.profiled import ProfiledCost
    from reserve_learning.verbs import Study, backtest, compare, with_paper_limits

_HOMES = {
    "Calibrator": "calibration.calibrator",
    "DispatchLayer": "layer.layer",
    "Ellipsoid": "sets.ellipsoid",
    "History": "history.history",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Method": "training.method",
    "Polytope": "sets.polytope",
    "ProfiledCost": "training.profiled",
    "Readout": "layer.program",
    "ReserveDataModule": "training.data_module",
    "ReserveModel": "model.model",
    "ReserveModule": "training.module",
    "ReserveWarning": "errors",
    "RobustProgram": "layer.program",
    "SetFamily": "sets.family",
    "Solution": "layer.solution",
    "SolverError": "errors",
    "Study": "verbs",
    "System": "grid.system",
    "UncertaintySet": "sets.base",
    "backtest": "verbs",
    "compare": "verbs",
    "conformal_radius": "calibration.quantile",
    "deliverable_program": "dispatch.presets",
    "evaluate": "study.evaluate",
    "fit": "training.fit",
    "ieee118_system": "grid.ieee118",
    "load_model": "model.model",
    "megawatts_system": "grid.megawatts",
    "network_program": "dispatch.presets",
    "read_history": "history.read",
    "read_schedule": "history.schedule",
    "read_series": "reading.read_series",
    "read_system": "grid.read",
    "requirement_program": "dispatch.presets",
    "rts_gmlc_history": "history.rts_gmlc",
    "rts_gmlc_system": "grid.rts_gmlc",
    "smoothed_quantile": "calibration.quantile",
    "synthetic_history": "history.synthetic",
    "with_paper_limits": "verbs",
    "zonal_program": "dispatch.presets",
}

__all__ = [
    "Calibrator",
    "DispatchLayer",
    "Ellipsoid",
    "History",
    "InfeasibleError",
    "InputError",
    "Method",
    "Polytope",
    "ProfiledCost",
    "Readout",
    "ReserveDataModule",
    "ReserveModel",
    "ReserveModule",
    "ReserveWarning",
    "RobustProgram",
    "SetFamily",
    "Solution",
    "SolverError",
    "Study",
    "System",
    "UncertaintySet",
    "backtest",
    "compare",
    "conformal_radius",
    "deliverable_program",
    "evaluate",
    "fit",
    "ieee118_system",
    "load_model",
    "megawatts_system",
    "network_program",
    "read_history",
    "read_schedule",
    "read_series",
    "read_system",
    "requirement_program",
    "rts_gmlc_history",
    "rts_gmlc_system",
    "smoothed_quantile",
    "synthetic_history",
    "with_paper_limits",
    "zonal_program",
]

old_names.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
