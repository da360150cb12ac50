"""The command's own process spares imports the garbage collector, but not what follows them."""

import subprocess
import sys

PROGRAM = """
import gc, weakref
from reserve_learning.cli.memory import tune_memory

class Cycle:
    def __init__(self):
        self.itself = self

tune_memory()
import asyncio
gc.collect(0)
frozen, garbage = gc.get_freeze_count(), weakref.ref(Cycle())
gc.collect(0)
print(frozen > 0, garbage() is None)
"""


def test_what_imports_make_is_frozen_and_later_garbage_is_collected():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, check=True)
    assert done.stdout.split() == [b"True", b"True"]
