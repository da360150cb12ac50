"""Every method, with every program and with every calibrator."""

from itertools import product

import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.model.schedule import by_zone
from reserve_learning.settings import CONF

FOLDER = CONF / "method"
# With no ties, those two are contextual_polytope and polytope again.
METHODS = sorted({file.stem for file in FOLDER.iterdir()} - {"zones_alone", "chance_constrained"})
PROGRAMS = {
    "coupled": rl.zonal_program,
    "decoupled_hourly": lambda system: rl.zonal_program(system, transfers=False, hourly=True),
    "secure_hourly": lambda system: rl.network_program(
        system, outages=True, emergency_factor=1.5, hourly=True
    ),
    "megawatts": lambda system: rl.zonal_program(
        rl.megawatts_system(system.exposure.columns, generation=["wind"])
    ),
    "own": lambda system: rl.RobustProgram(
        [1.0, 3.0], [[1, 1, 0], [0, 0, 1]], [[-1, 0], [0, -1]], 0, series=system.exposure.columns
    ),
}
# A method takes the next of these with each program, so five programs give it every calibrator.
CALIBRATIONS = list(product(("coverage", "adequacy"), ("split", "block", "online")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were used to calibrate")
@pytest.mark.parametrize("build", PROGRAMS)
@pytest.mark.parametrize("name", METHODS)
def test_works_or_refuses_clearly(small_system, small_history, stepped, tmp_path, name, build):
    program, times = PROGRAMS[build](small_system), small_history.actual.index[[500, 740, 800]]
    past, later = small_history.between(None, times[0]), small_history.between(*times[::2])
    if name == "oracle":
        with pytest.raises(rl.InputError, match="synthetic generator"):
            rl.fit(past, program, name)
        return
    on, kind = CALIBRATIONS[(METHODS.index(name) + list(PROGRAMS).index(build)) % 6]
    calibrator = rl.Calibrator(kind, block_hours=6)
    shape = rl.fit(past, program, stepped(name), tau=0.9)
    model = shape.calibrate(later.between(None, times[1]), calibration=calibrator, calibrate_on=on)
    result = rl.evaluate(model, program, later)
    intervals = result.intervals
    # Of the 240 calibration rows, split holds ceil(241 * 0.9), and block 6 * 41 * 0.9 or more.
    held = intervals["covered" if on == "coverage" else "adequate"][:240].sum()
    expected, slack = {"split": (217, 1), "block": (222, 1), "online": (216, 23)}[kind]
    assert held == pytest.approx(expected, abs=slack)
    assert (intervals["adequate"] >= intervals["covered"]).all()
    assert intervals["uncertainty_cost"].mean() > 0
    model.save(tmp_path / "model.safetensors")
    schedule = rl.load_model(tmp_path / "model.safetensors").predict(later, start=times[1])
    pd.testing.assert_frame_equal(schedule, by_zone(result.margins[240:]), rtol=1e-9)
