"""How the command's own process manages its memory."""

import atexit
import ctypes
import gc
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of glibc's mallopt


def tune_memory() -> None:
    """Spend less time on collecting and returning memory, for the rest of the process."""
    # The libraries bring a million objects that never die. Searching them for cycles, as they
    # are imported and again at exit, would take a tenth of a run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if platform.system() == "Linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        # Keep freed arrays' pages for the next ones, which would have to fault them in again.
        libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_TRIM_THRESHOLD, 256 * 2**20)
