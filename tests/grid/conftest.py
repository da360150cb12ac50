import numpy as np
import pytest

import reserve_learning as rl


@pytest.fixture
def case_file(tmp_path):
    """Write a MATPOWER case.

    ``loads`` are MW by bus, ``units`` are ``(bus, p_min, p_max, cost)`` and ``lines`` are
    ``(from, to, reactance, rating)``. A cost is coefficients, the highest first, or points.
    """

    def write(loads, units, lines):
        def cost(data):
            return f"{3 - np.ndim(data)} 0 0 {len(data)} {' '.join(map(str, np.ravel(data)))}"

        matrices = {
            "bus": [f"{bus} 1 {mw} 0 0 0 1" for bus, mw in loads.items()],
            "gen": [f"{bus} 0 0 0 0 1 100 1 {high} {low}" for bus, low, high, _ in units],
            "branch": [f"{a} {b} 0 {x} 0 {rating} 0 0 0 0 1" for a, b, x, rating in lines],
            "gencost": [cost(unit[3]) for unit in units],
        }
        text = "".join(f"mpc.{name} = [{';'.join(rows)}];\n" for name, rows in matrices.items())
        (tmp_path / "case.m").write_text(f"mpc.baseMVA = 100;\n{text}")
        return tmp_path / "case.m"

    return write


@pytest.fixture
def solve():
    """Solve a system so that it withstands any error of up to ``error_mw``."""

    def solve(system, error_mw=0.0, forecasts=None, build=rl.network_program, **options):
        program = build(system, hourly=forecasts is not None, **options)
        margins = error_mw * np.linalg.norm(program.directions, axis=1)
        return rl.DispatchLayer(program).solve(margins, forecasts)

    return solve
