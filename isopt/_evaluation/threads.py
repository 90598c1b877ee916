"""The threads that isopt starts by itself, for streams that run none of the user's code."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import threadpoolctl

from isopt._evaluation.program import Stream
from isopt._sampling.blocks import is_foreign

NAME = "isopt-nets"
MOST_THREADS = 8  # the interpreter's lock leaves nothing for more to gain


def is_native(stream: Stream) -> bool:
    """Whether drawing and evaluating it takes only isopt's own array code."""
    terms = (term.generated and not (term.simulated or term.polyhedral) for term in stream.terms)
    return all(terms) and not any(map(is_foreign, stream.blocks))


class Threads:
    """They start when there is first work for them, and end with the solve."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self._streams = streams
        self._pool: ThreadPoolExecutor | None = None
        self.count = _allowed()

    @property
    def usable(self) -> bool:
        """Whether there are several, and this is not one: a task that awaits others may hang."""
        return self.count > 1 and not threading.current_thread().name.startswith(NAME)

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """[function(streams, task) for task in tasks], under the caller's `np.errstate`."""
        self._pool = self._pool or ThreadPoolExecutor(self.count, NAME)
        context = contextvars.copy_context()
        work = functools.partial(function, self._streams)
        return list(self._pool.map(lambda task: context.copy().run(work, task), tasks))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _allowed() -> int:
    """The cores that this process may use, within OMP_NUM_THREADS and any limit on BLAS."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, MOST_THREADS]
    if (asked := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()).isdecimal():
        limits.append(max(int(asked), 1))
    # A user's limit holds every library. One alone may just be built without threads, as SCS's is.
    return min(*limits, max(_BLAS.limits(), default=MOST_THREADS))


class _Blas:
    """Holds BLAS to one thread for as long as anyone asks. Its setting is the whole process's."""

    def __init__(self) -> None:
        self._forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._before: list[int] | None = None

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers

    def limits(self) -> list[int]:
        """Each library's threads, as the user has left them."""
        return self._before or [library.get_num_threads() or 1 for library in self._libraries]

    @contextlib.contextmanager
    def single(self) -> Iterator[None]:
        holder = object()
        try:
            with self._lock:
                self._holders.add(holder)
                if self._before is None:
                    self._before = self.limits()
                    self._set([1] * len(self._before))
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                if not self._holders and self._before is not None:
                    self._set(self._before)
                    self._before = None

    def _set(self, counts: Sequence[int]) -> None:
        for library, count in zip(self._libraries, counts, strict=True):
            library.set_num_threads(count)


_BLAS = _Blas()


def blas_for(streams: Sequence[Stream]) -> contextlib.AbstractContextManager[None]:
    """One BLAS thread if these streams are native, wherever they run.

    BLAS's threads would fight ours for the cores, and their number can change a sum's last bit.
    """
    return _BLAS.single() if all(map(is_native, streams)) else contextlib.nullcontext()
