"""Refusing a model that cannot fit in memory, before any of it is built."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

from isopt._errors import ModelError

# The constraints stay sparse, but a face's basis, the answer's covariance and their
# factorisations are square in the columns. This allows for eight such arrays at once.
BYTES_PER_PAIR = 8 * 8
USUAL_MEMORY = 16 * 2**30  # where the system does not tell
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory() -> int:
    """The bytes of memory that this machine, or this container, has."""
    total = USUAL_MEMORY
    with contextlib.suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def check_size(columns: int, auxiliaries: int = 0) -> None:
    """Refuse a set with more columns than the solver could hold."""
    limit = math.isqrt(memory() // BYTES_PER_PAIR)
    total = columns + auxiliaries
    if total > limit:
        lifted = f", and {auxiliaries:,} more for its piecewise-linear atoms" if auxiliaries else ""
        raise ModelError(
            f"The model is too large for memory. It has {columns:,} scalar variables{lifted}, "
            f"which need about {BYTES_PER_PAIR * total**2 / 2**30:,.1f} GiB. With this machine's "
            f"{memory() / 2**30:,.1f} GiB, the limit is {limit:,}. Use fewer variables, "
            "for instance by grouping them."
        )
