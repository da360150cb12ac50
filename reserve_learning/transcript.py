"""Keep what the library says during a run, for its report and for the terminal."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from reserve_learning.errors import ReserveWarning

_LOGGER = logging.getLogger("reserve_learning")


class Transcript(logging.Handler):
    """Holds each note and warning once.

    Attributes:
        config: The settings of the command that is running, if one is.
    """

    def __init__(self, echo: bool) -> None:
        super().__init__()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.config: dict[str, Any] = {}
        self._echo = echo
        self._passes_on = _LOGGER.propagate and _LOGGER.isEnabledFor(logging.INFO)

    def note(self, *notes: str) -> None:
        """Say what was read, assumed or left out."""
        for text in notes:
            if text not in self.notes:
                self.notes.append(text)
                if self._echo:
                    print(text, flush=True)

    def warn(self, text: str) -> None:
        """Say why a result deserves less trust."""
        if text not in self.warnings:
            self.warnings.append(text)
            if self._echo:
                print(f"WARNING: {text}", file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "progress", False):
            self.note(record.getMessage())
        elif self._echo:
            print(record.getMessage(), flush=True)
        if self._passes_on and not self._echo:
            logging.root.handle(record)


_OPEN: ContextVar[Transcript | None] = ContextVar("transcript", default=None)


@contextmanager
def transcribed(echo: bool = False) -> Iterator[Transcript]:
    """Route the library's log and its warnings to a transcript: the open one, or a new one.

    Args:
        echo: Print them as they come. Otherwise the caller's logging gets the notes as usual,
            and the warnings are issued at the end, so that no filter keeps one from the report.
    """
    if transcript := _OPEN.get():
        yield transcript
        return
    transcript, others = Transcript(echo), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, ReserveWarning):
            transcript.warn(str(message))
        else:
            others(message, category, *place)

    token, level, propagate = _OPEN.set(transcript), _LOGGER.level, _LOGGER.propagate
    _LOGGER.addHandler(transcript)
    _LOGGER.setLevel(logging.INFO)
    _LOGGER.propagate = False
    try:
        with warnings.catch_warnings(action="always", category=ReserveWarning):
            warnings.showwarning = show  # type: ignore[assignment]
            yield transcript
    finally:
        _OPEN.reset(token)
        _LOGGER.removeHandler(transcript)
        _LOGGER.setLevel(level)
        _LOGGER.propagate = propagate
        for text in () if echo else transcript.warnings:
            warnings.warn(text, ReserveWarning, stacklevel=5)
