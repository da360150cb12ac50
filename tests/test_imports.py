import subprocess
import sys

import pytest

import reserve_learning as rl

HEAVY = "lightning hydra omegaconf pandapower matplotlib"


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "import reserve_learning as rl; rl.DispatchLayer, rl.zonal_program, rl.read_system, "
            "rl.ProfiledCost, rl.Ellipsoid, rl.conformal_radius, rl.RobustProgram",
            f"{HEAVY} numba",
        ),
        ("from reserve_learning.cli.main import main; main(['--help'])", f"{HEAVY} torch numpy"),
    ],
    ids=["layer", "help"],
)
def test_loads_only_what_it_needs(code, absent):
    script = f"{code}; import sys; print(sorted(set({absent.split()}) & set(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "[]"


def test_every_public_name_exists_and_is_documented():
    assert sorted(rl._HOMES) == sorted(rl.__all__)
    assert all(getattr(rl, name).__doc__ for name in rl.__all__)
