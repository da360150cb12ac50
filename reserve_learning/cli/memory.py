"""How the command's own process manages its memory."""

import atexit
import ctypes
import gc
import platform
import sys
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of glibc's mallopt
_MANY_MODULES = 20  # so many new ones are a library's


def tune_memory() -> None:
    """Spend less time on collecting and returning memory, for the rest of the process."""
    # The libraries bring a million objects that never die. Searching them for cycles, as they
    # are imported and again at exit, would take a tenth of a run.
    modules = len(sys.modules)

    def exempt_imports(phase: str, _: Any) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules + _MANY_MODULES:
            modules = len(sys.modules)
            gc.freeze()

    gc.set_threshold(100_000)
    gc.callbacks.append(exempt_imports)
    atexit.register(gc.freeze)
    if platform.system() == "Linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        # Keep freed arrays' pages for the next ones, which would have to fault them in again.
        libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_TRIM_THRESHOLD, 256 * 2**20)
