"""Compile a function with Numba when it is first called, and keep the result for later runs."""

import logging
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger("reserve_learning")

# Without fastmath, a sample's answer is the same in any vector lane. Kernels allocate nothing, so
# they can do without Numba's runtime and its reference counts.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def subroutine(function: Callable) -> Any:
    """Compile a part of a kernel. It must be in the kernel's file, whose changes Numba watches."""
    return numba.njit(
        function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS
    )


def kernel(function: Callable, variant: str = "") -> Any:
    """Compile a function that Python calls, always with the same types of arguments.

    Args:
        variant: Names a copy for other types, with cache files of its own. Numba leaves out the
            branches that an argument of None rules out, so no one waits for code they never run.
    """
    if variant:
        function = FunctionType(function.__code__, function.__globals__)
        function.__qualname__ += f"_{variant}"
    ready: list[Callable] = []

    @wraps(function)
    def call(*arguments: Any) -> None:
        if ready:
            return ready[0](*arguments)
        types = tuple(map(numba.typeof, arguments))
        try:
            ready.append(_compile(function, types, cache=True))
        except (RuntimeError, OSError):  # no folder can be written, or the disk is full
            ready.append(_compile(function, types, cache=False))
        return ready[0](*arguments)

    return call


def _compile(function: Callable, types: tuple, cache: bool) -> Callable:
    compiled = numba.njit(cache=cache, no_cfunc_wrapper=True, **OPTIONS)(function)
    with event.install_listener("numba:compile", _Notice(cache)):
        try:
            compiled.compile(types)
        except Exception:  # a damaged cache file may fail in any way; a real fault comes again
            compiled.recompile()  # empties the cache's index
            compiled.compile(types)
    compiled.disable_compile()
    return compiled


class _Notice(event.Listener):
    """Says why the run waits, if the compiler starts."""

    given = False

    def __init__(self, cache: bool) -> None:
        self._remedy = (
            "Later runs load it from a cache."
            if cache
            else "It cannot be cached: set NUMBA_CACHE_DIR to a folder that can be written."
        )

    def on_start(self, _: event.Event) -> None:
        if not _Notice.given:
            _Notice.given = True
            logger.info("Compiling the layer's solver, which takes some seconds. %s", self._remedy)

    def on_end(self, _: event.Event) -> None:
        pass
