"""Run the evaluator's tasks on the user's executor, which does all of the scheduling."""

from __future__ import annotations

import contextlib
import math
import os
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

from isopt._errors import ModelError, OracleError
from isopt._runtime.options import is_dask_client
from isopt._runtime.remote import Failure, Function, Job, Missing, Streams, attempt, pack, serve

POLL = 0.25  # seconds between two looks at an executor that has not replied
PATIENCE = 10.0  # seconds with no worker before the user is told: more than a restart takes
RECOUNT = 1.0  # seconds between two counts of a cluster's workers


class OutOfTime(KeyboardInterrupt):
    """The time limit has passed, and no worker is on the tasks. It ends a run as Ctrl-C does."""


def connect(executor: Any, streams: Streams, deadline: float = math.inf) -> Pool | None:
    """The evaluator's workers. The executor is borrowed, and never shut down."""
    if executor is None:
        return None
    if isinstance(executor, ThreadPoolExecutor):
        return Threads(executor, streams, deadline)
    return (Cluster if is_dask_client(executor) else Processes)(executor, streams, deadline)


class Pool(ABC):
    """Maps a function over tasks. Subclasses say how one task travels."""

    def __init__(self, executor: Any, streams: Streams, deadline: float) -> None:
        self._executor, self._streams, self._deadline = executor, streams, deadline
        self.count = self._size()
        self._finished: list[int] = []  # the last round's tasks, in the order in which they ended

    def map(self, function: Function, tasks: Iterable[Any]) -> list[Any]:
        """`[function(streams, task) for task in tasks]`, or the first failure in that order."""
        pending: dict[Any, int] = {}
        try:
            replies = self._collect(function, list(tasks), pending)
        except Warning:  # which the user has made an error
            raise
        except Exception as error:
            if isinstance(error, BrokenExecutor):
                pending.clear()  # it is failing them itself, and would trip over a cancelled one
            raise OracleError(
                f"The executor failed with {error!r}. If a worker died, the oracle may have "
                "crashed it or used up its memory. Solve again with a working executor; with a "
                "checkpoint, the run carries on from here."
            ) from error
        finally:
            if pending:
                self._cancel(list(pending))
        if isinstance(replies, Failure):
            raise replies.error from replies.cause
        return replies

    def _collect(
        self, function: Function, tasks: list[Any], pending: dict[Any, int]
    ) -> list[Any] | Failure:
        """The replies in order. `pending` holds the index of each future still awaited."""
        done: SimpleQueue[Any] = SimpleQueue()  # unlike `futures.wait`, safe to interrupt
        replies: dict[int, Any] = {}

        def send(indices: Sequence[int], missed: bool) -> None:
            futures = self._submit(function, [tasks[index] for index in indices], missed)
            for index, future in zip(indices, futures, strict=True):
                pending[future] = index
                future.add_done_callback(done.put)

        # Idle workers queue for tasks in the order in which they finished. So each gets the same
        # share as last time, and with it the draws whose second stages it can start warm.
        again = len(tasks) == len(self._finished) == self.count
        send(self._finished if again else range(len(tasks)), missed=False)
        for wanted in range(len(tasks)):
            while wanted not in replies:
                futures = [self._next(done, pending), *(done.get() for _ in range(done.qsize()))]
                for future, reply in zip(futures, self._fetch(futures), strict=True):
                    if isinstance(reply, Missing):
                        send([pending.pop(future)], missed=True)
                    else:
                        replies[pending.pop(future)] = reply
            if isinstance(replies[wanted], Failure):
                return replies[wanted]
        self._finished = list(replies)
        return [replies[index] for index in range(len(tasks))]

    def _next(self, done: SimpleQueue[Any], pending: Iterable[Any]) -> Any:
        """The next future to end. A call that has begun is awaited, whatever the time."""
        since, told = time.monotonic(), False
        while True:
            with contextlib.suppress(Empty):
                return done.get(timeout=POLL)
            now = time.monotonic()
            if self._is_working(pending):
                since = now
            elif now >= self._deadline and done.empty():
                self._announce("so the run ends at its `time_limit` with the result so far")
                raise OutOfTime
            elif now - since >= PATIENCE and not told:
                told = True
                self._announce("and the run is waiting for one. Ctrl-C gives the result so far")

    def _announce(self, what: str) -> None:
        warnings.warn(
            f"The executor has no worker free for isopt's tasks, {what}. Add or restart workers.",
            RuntimeWarning,
            stacklevel=2,
        )

    def _is_working(self, futures: Iterable[Any]) -> bool:
        if any(future.running() or future.done() for future in futures):
            return True
        # Other executors need not mark the futures that have begun.
        marks = isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor)
        return not marks and time.monotonic() < self._deadline + PATIENCE

    def _size(self) -> int:
        # Executors have no public size. A wrong guess costs speed, and never changes the answer.
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    @abstractmethod
    def _submit(self, function: Function, tasks: list[Any], missed: bool) -> Iterable[Any]:
        """A future of each task's reply. `missed` says that the last reply was Missing."""

    def _fetch(self, futures: list[Any]) -> list[Any]:
        return [future.result() for future in futures]

    def _cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


class Threads(Pool):
    """Workers that share this process's memory, so that nothing is pickled."""

    def _submit(self, function: Function, tasks: list[Any], missed: bool) -> Iterable[Any]:
        return (self._executor.submit(attempt, function, self._streams, task) for task in tasks)


class Processes(Pool):
    """Workers that may live anywhere. The first job for each of them carries the payload."""

    def __init__(self, executor: Any, streams: Streams, deadline: float) -> None:
        super().__init__(executor, streams, deadline)
        self._payload = pack(streams)
        self._token = uuid.uuid4().hex
        self._sent = 0

    def _submit(self, function: Function, tasks: list[Any], missed: bool) -> Iterable[Any]:
        loaded = len(tasks) if missed else self.count - self._sent
        self._sent += len(tasks)
        payloads = (self._payload if index < loaded else None for index in range(len(tasks)))
        jobs = zip(tasks, payloads, strict=True)
        return self._dispatch([Job(function, task, self._token, load) for task, load in jobs])

    def _dispatch(self, jobs: list[Job]) -> Iterable[Any]:
        return (self._executor.submit(serve, job) for job in jobs)


class Cluster(Processes):
    """The workers of a Dask Client. Dask itself runs a killed worker's jobs again."""

    _counted = -math.inf
    _held: Sequence[Any] = ()

    def map(self, function: Function, tasks: Iterable[Any]) -> list[Any]:
        replies = super().map(function, tasks)
        if time.monotonic() > self._counted + RECOUNT:  # a cluster may grow and shrink
            with contextlib.suppress(Exception):  # the next task reports a lost scheduler
                self.count = self._size()
        return replies

    def _is_working(self, futures: Iterable[Any]) -> bool:
        return bool(self._executor.nthreads())

    def _size(self) -> int:
        if self._executor.status != "running":
            raise ModelError(
                f"`executor` is a Dask Client that is {self._executor.status}. Pass a running one."
            )
        self._counted = time.monotonic()
        return max(sum(self._executor.nthreads().values()), 1)

    def _dispatch(self, jobs: list[Job]) -> Iterable[Any]:
        """As one message, since Dask holds back any that follows another within 10 ms.

        For that reason too, the last round's futures are released only after this is sent.
        """
        loaded = any(job.payload for job in jobs)
        with warnings.catch_warnings() if loaded else contextlib.nullcontext():
            if loaded:  # Dask's advice is to scatter large data, but that dies with its worker
                warnings.filterwarnings("ignore", "Sending large graph")
            self._held = self._executor.map(serve, jobs, pure=False)
        return self._held

    def _fetch(self, futures: list[Any]) -> list[Any]:
        return self._executor.gather(futures)

    def _cancel(self, futures: list[Any]) -> None:
        with contextlib.suppress(Exception):  # a lost scheduler has nothing left to cancel
            self._executor.cancel(futures)
