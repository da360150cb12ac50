"""A progress bar over blocks, for the solves that take long enough to need one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


class Progress:
    """Counts solved blocks. It shows on a terminal alone, and after two seconds."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._worst = 0.0

    @contextmanager
    def over(self, blocks: int, title: str) -> Iterator[None]:
        """Count so many. Within another count, they are part of that."""
        if self._bar is not None:
            yield
            return
        self._worst = 0.0
        with tqdm(
            total=blocks, desc=title, unit="block", delay=2, leave=False, disable=None
        ) as bar:
            self._bar = bar
            try:
                yield
            finally:
                self._bar = None

    def update(self, blocks: int, gap: float = 0.0) -> None:
        """So many more are done, with this gap. With none, only the clock moves."""
        if self._bar is not None:
            if gap > self._worst:
                self._worst = gap
                self._bar.set_postfix_str(f"worst gap {gap:.2%}", refresh=False)
            self._bar.miniters = 0
            self._bar.update(blocks)
