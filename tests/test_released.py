"""What configs and pickles of earlier releases rely on. The lists are taken from those releases."""

import importlib
import lzma
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from hydra.utils import get_object, instantiate

import reserve_learning as rl
from reserve_learning.instantiate import build
from reserve_learning.old_names import OLD_NAMES

RELEASED = Path(__file__).parent / "released"
TARGETS = (RELEASED / "targets.txt").read_text().split()
LAYERS = {
    f"{path.stem} {name}": saved
    for path in sorted(RELEASED.glob("layers_*.xz"))
    for name, saved in pickle.loads(lzma.decompress(path.read_bytes())).items()
}


@pytest.mark.parametrize("path", TARGETS)
def test_each_released_target_is_found_by_hydra_and_by_us(path):
    found, name = get_object(path), path.rpartition(".")[2]
    assert found is pkgutil.resolve_name(path)
    assert found.__name__ == name
    assert found is getattr(rl, name, found)


def test_no_module_hides_an_old_name():
    for path in OLD_NAMES:
        module, _, name = f"reserve_learning.{path}".rpartition(".")
        assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.parametrize("make", [instantiate, lambda spec: build("data", spec)])
def test_a_config_with_an_old_target_runs(make):
    spec = {"_target_": "reserve_learning.data.synthetic.synthetic_history", "hours": 30}
    assert len(make(spec)) == 30


@pytest.mark.parametrize("path", ["data.files.read_it", "data.file.read_history", "dat.files"])
def test_a_misspelt_old_target_is_refused(path):
    with pytest.raises(rl.InputError, match="cannot be imported"):
        build("data", {"_target_": f"reserve_learning.{path}"})


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_that_a_release_pickled_gives_its_cost(name):
    pickled, margins, cost = LAYERS[name]
    layer = pickle.loads(pickled)
    assert layer(margins).item() == pytest.approx(cost)
    assert pickle.loads(pickle.dumps(layer)).solve(margins).cost == pytest.approx(cost)


def test_an_old_module_loads_nothing_until_a_name_is_used():
    code = (
        "import sys, reserve_learning.data.files; assert not {'pandas', 'torch'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
