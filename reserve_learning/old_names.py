"""The dotted paths that configs, model files and pickles of earlier releases hold.

A pickle and Hydra both import such a path's module by name. So where that module is gone, an
importer of last resort stands one in, which looks each name up when it is first asked for.
"""

import pkgutil
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "reserve_learning"

#: Each released path, and where its object is now, as ``module:name``. A bare name is one that
#: the package exports, and so may move freely. A module that exists must hold its old names itself.
OLD_NAMES = {
    # Configs
    "calibration.block.Block": "calibration.split:Block",
    "data.files.read_history": "read_history",
    "data.rts_gmlc.rts_gmlc_history": "rts_gmlc_history",
    "data.synthetic.synthetic_history": "synthetic_history",
    "dispatch.network.network_program": "network_program",
    "dispatch.zonal.zonal_program": "zonal_program",
    "grid.ieee118.ieee118_system": "ieee118_system",
    "grid.megawatts.megawatts_system": "megawatts_system",
    "grid.read.read_system": "read_system",
    "grid.rts_gmlc.rts_gmlc_system": "rts_gmlc_system",
    "history.files.read.read_history": "read_history",
    "history.rts_gmlc.rts_gmlc_history": "rts_gmlc_history",
    "history.synthetic.synthetic_history": "synthetic_history",
    "programs.deliverable.deliverable_program": "deliverable_program",
    "programs.network.network_program": "network_program",
    "programs.requirement.requirement_program": "requirement_program",
    "programs.zonal.zonal_program": "zonal_program",
    "sets.oracle.TrueFactor": "sets.fixed:TrueFactor",
    "sets.quantile_polytope.QuantilePolytopes": "sets.polytope:QuantilePolytopes",
    "sets.quantiles.boosted.BoostedQuantile": "sets.quantiles.learned:BoostedQuantile",
    "sets.quantiles.ensemble.Ensemble": "sets.quantiles.learned:Ensemble",
    "sets.quantiles.wasserstein.Wasserstein": "sets.quantiles.rolling:Wasserstein",
    "sets.row_space.RowSpaceCovariance": "sets.fixed:RowSpaceCovariance",
    "sets.rules.HourlyPercentiles": "sets.fixed:HourlyPercentiles",
    "sets.rules.LoadShare": "sets.fixed:LoadShare",
    # Pickles of layers, their solutions and methods
    "dispatch.batch.BatchSolver": "layer.batch:BatchSolver",
    "dispatch.layer.DispatchLayer": "DispatchLayer",
    "dispatch.program.RobustProgram": "RobustProgram",
    "dispatch.solution.Readout": "Readout",
    "grid.system.System": "System",
    "layer.coupling.Coupling": "layer.program:Coupling",
    "layer.horizon.joined.Joined": "layer.solvers:Joined",
    "layer.layer.DispatchLayer": "DispatchLayer",
    "layer.program.RobustProgram": "RobustProgram",
    "layer.readout.Readout": "Readout",
    "layer.solution.Solution": "Solution",
    "model.method.Method": "Method",
    "programs.horizon.options.Horizon": "dispatch.horizon:Horizon",
    "programs.horizon.options.JoinedSystem": "dispatch.horizon:JoinedSystem",
    "programs.parts.demand.Demand": "dispatch.released:Unused",
    "programs.parts.fleet.Fleet": "dispatch.released:Unused",
    "programs.parts.operation.Operation": "dispatch.released:Unused",
    "programs.parts.transmission.Links": "dispatch.transmission:Links",
    "programs.parts.transmission.Transmission": "dispatch.transmission:Transmission",
    "programs.unit_program.UnitProgram": "dispatch.released:ReleasedProgram",
    "training.profiled.ProfiledCost": "ProfiledCost",
    "training.stage.Stage": "training.method:Stage",
}


class _Importer:
    """Finds and loads the modules of ``OLD_NAMES``, and no others."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not any(f"{_PACKAGE}.{old}".startswith(f"{name}.") for old in OLD_NAMES):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """It has no code."""


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = OLD_NAMES.get(f"{self.__name__}.{name}".removeprefix(f"{_PACKAGE}."))
        if home is None:
            raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")
        return pkgutil.resolve_name(f"{_PACKAGE}{'.' if ':' in home else ':'}{home}")


def install() -> None:
    """Answer for the old modules, after Python's own importers have found no file."""
    if not any(isinstance(each, _Importer) for each in sys.meta_path):
        sys.meta_path.append(_Importer())
