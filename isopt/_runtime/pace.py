"""Keep a recurring chore to a small share of a run's time."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

SHARE = 0.01  # of the time; a chore that doubles in cost from one turn to the next stays under 2%


class Pace:
    """After a turn that took t seconds, the next is due in t / SHARE, or in `least`."""

    def __init__(self, least: float = 0.0) -> None:
        self._least = least
        self._next = -math.inf

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            now = time.monotonic()
            self._next = now + max((now - began) / SHARE, self._least)
