"""Print what the library says: notes to standard output, warnings to standard error."""

import logging
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from reserve_learning.errors import ReserveWarning


class Console(logging.Handler):
    """Says each thing once, and keeps it for the report."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def note(self, *notes: str) -> None:
        """Say what was read, assumed or left out."""
        for text in notes:
            if text not in self.notes:
                self.notes.append(text)
                print(text, flush=True)

    def warn(self, text: str) -> None:
        """Say why a result deserves less trust."""
        if text not in self.warnings:
            self.warnings.append(text)
            print(f"WARNING: {text}", file=sys.stderr, flush=True)

    def alert(self, texts: list[str]) -> None:
        """Set the most serious warnings apart, where they cannot be missed."""
        if texts:
            rule = "!" * 79
            lines = [
                textwrap.fill(f"WARNING: {text}", 79, subsequent_indent="  ") for text in texts
            ]
            print("", rule, *lines, rule, sep="\n", file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "progress", False):
            print(record.getMessage(), flush=True)
        else:
            self.note(record.getMessage())


@contextmanager
def console() -> Iterator[Console]:
    """Route the library's log and its warnings to a new console."""
    handler, logger = Console(), logging.getLogger("reserve_learning")
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            others = warnings.showwarning

            def show(message: Warning | str, category: type[Warning], *a: Any, **k: Any) -> None:
                if issubclass(category, ReserveWarning):
                    handler.warn(str(message))
                else:
                    others(message, category, *a, **k)

            warnings.simplefilter("always", ReserveWarning)
            warnings.showwarning = show
            yield handler
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]
