"""The cache of compiled code, tried on a small kernel in processes of their own."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from reserve_learning.layer.jit import kernel

SCRIPT = """
import logging
import numpy as np
from reserve_learning.layer.jit import kernel

@kernel
def double(x):
    x[0] *= 2

logging.basicConfig()
logging.getLogger("reserve_learning").setLevel(logging.INFO)
x = np.ones(1)
double(x), double(x)
assert x[0] == 4
"""


@pytest.fixture
def run(tmp_path):
    """Run the script in some processes at once, where nothing can be written beside it."""
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "__pycache__").touch()  # a file, since permissions do not stop root

    def run(home, processes=1):
        env = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
        command = [sys.executable, tmp_path / "script.py"]
        started = [
            subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True)
            for _ in range(processes)
        ]
        said = "".join(each.communicate()[1] for each in started)
        assert not any(each.returncode for each in started), said
        return said

    return run


def test_only_first_runs_compile_and_they_say_so(run, tmp_path):
    assert "Later runs load it from a cache" in run(tmp_path / "home", processes=2)
    assert run(tmp_path / "home") == ""


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0), ("nbc", 0.5)])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, monkeypatch, ending, kept):
    def double(x):
        x[0] *= 2

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel(double)(x := np.ones(1))
    (path,) = tmp_path.rglob(f"*.{ending}")
    size = int(kept * path.stat().st_size)
    path.write_bytes(path.read_bytes()[:size])
    kernel(double)(x)
    assert x[0] == 4 and path.stat().st_size > size


def test_with_nowhere_to_write_it_runs_and_names_the_remedy(run, tmp_path):
    assert "set NUMBA_CACHE_DIR" in run(tmp_path / "__pycache__")
