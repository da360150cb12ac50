"""What programs and configs written against the first release rely on."""

import pytest
from hydra.utils import get_object

import reserve_learning as rl
from reserve_learning.instantiate import build

TARGETS = {
    "data.files.read_history": "read_history",
    "data.rts_gmlc.rts_gmlc_history": "rts_gmlc_history",
    "data.synthetic.synthetic_history": "synthetic_history",
    "dispatch.network.network_program": "network_program",
    "dispatch.zonal.zonal_program": "zonal_program",
    "grid.ieee118.ieee118_system": "ieee118_system",
    "grid.megawatts.megawatts_system": "megawatts_system",
    "grid.read.read_system": "read_system",
    "grid.rts_gmlc.rts_gmlc_system": "rts_gmlc_system",
}
FAMILIES = [
    "budget.Budgets",
    "ellipsoid.FreeEllipsoids",
    "ellipsoid.NormalisedEllipsoids",
    "oracle.TrueFactor",
    "polytope.Polytopes",
    "row_space.RowSpaceCovariance",
    "rules.HourlyPercentiles",
    "rules.LoadShare",
]


@pytest.mark.parametrize("path", TARGETS)
def test_hydra_finds_each_target(path):
    assert get_object(f"reserve_learning.{path}") is getattr(rl, TARGETS[path])


@pytest.mark.parametrize("path", FAMILIES)
def test_each_family_is_where_it_was(path):
    assert isinstance(build("family", {"_target_": f"reserve_learning.sets.{path}"}), rl.SetFamily)


def test_a_config_with_an_old_target_runs():
    spec = {"_target_": "reserve_learning.data.synthetic.synthetic_history", "hours": 30}
    assert len(build("data", spec)) == 30
