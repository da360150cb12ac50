"""Every method, with every calibrator and every program."""

import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.conf_folder import CONF
from reserve_learning.model.schedule import by_zone

FOLDER = CONF / "method"
METHODS = sorted(file.name.removesuffix(".yaml") for file in FOLDER.iterdir())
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


@pytest.mark.slow
@pytest.mark.parametrize("build", PROGRAMS)
@pytest.mark.parametrize("name", METHODS)
def test_works_or_refuses_clearly(small_system, parts, quick, tmp_path, name, build):
    program = PROGRAMS[build](small_system)
    if name == "oracle":
        with pytest.raises(rl.InputError, match="synthetic generator"):
            rl.fit(parts[0], program, name)
        return
    shape = rl.fit(parts[0], program, quick(name, 5))
    for calibration in ("split", "block", "online"):
        for on, column in (("coverage", "covered"), ("adequacy", "adequate")):
            model = shape.calibrate(parts[1], calibration=calibration, calibrate_on=on)
            result = rl.evaluate(model, program, parts[2])
            intervals = result.intervals
            assert 0.915 < intervals[column].mean() < (1 if calibration == "block" else 0.98)
            assert (intervals["adequate"] >= intervals["covered"]).all()
            assert (intervals["uncertainty_cost"] > 0).all()
    model.save(tmp_path / "model.safetensors")
    schedule = rl.load_model(tmp_path / "model.safetensors").predict(parts[2])
    pd.testing.assert_frame_equal(schedule, by_zone(result.margins), rtol=1e-9)
