"""Today's code gives what a release gave. ``write.py`` wrote the values."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hydra.utils import get_object

HERE = Path(__file__).parent
cases = SimpleNamespace(**runpy.run_path(str(HERE / "cases.py")))

# The history is short, and one of its versions has a burst of errors.
pytestmark = pytest.mark.filterwarnings("ignore::reserve_learning.ReserveWarning")


def golden(file):
    values = json.loads((HERE / f"{file}.json").read_text())
    return pytest.mark.parametrize(("name", "expected"), values.items(), ids=list(values))


def assert_close(found, expected, rtol, atol):
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol, atol, err_msg=key)


@golden("programs")
def test_a_program_has_its_cost_and_tables(name, expected):
    assert_close(cases.solved(name), expected, 1e-6, 1e-5)


@golden("fits")
def test_a_fit_has_its_schedule_and_results(name, expected):
    assert_close(cases.fitted(name), expected, 2e-3, 2e-3)  # encoders train in single precision


@golden("saved")
def test_a_saved_model_has_its_schedule_and_demand_curve(name, expected):
    assert_close(cases.used(name), expected, 1e-6, 1e-6)


@golden("configs")
def test_a_command_has_its_keys_and_defaults(name, expected):
    found = cases.config(name)
    for key, value in expected.items():
        if key.endswith("_target_"):  # it may have moved, if the old path still leads to it
            assert get_object(found[key]) is get_object(value), key
        elif value == {}:
            assert key in found or any(each.startswith(f"{key}.") for each in found)
        else:
            assert found[key] == value, key


@golden("signatures")
def test_a_call_that_worked_still_binds_alike(name, expected):
    found = cases.signature(name)
    takes_any = any(each.startswith("VAR_KEYWORD") for each in found.values())
    placed = [key for key, each in expected.items() if each.startswith("POSITIONAL")]
    assert [key for key in found if found[key].startswith("POSITIONAL")][: len(placed)] == placed
    for key, each in expected.items():
        kind, default = each.split(" ", 1)
        if kind.startswith("VAR_"):
            assert each in found.values(), key
        elif key not in found:
            assert takes_any, key
        elif default != "required":
            assert found[key].split(" ", 1)[1] == default, key
    for key in found.keys() - expected.keys():
        assert found[key].startswith("VAR_") or not found[key].endswith("required"), key
