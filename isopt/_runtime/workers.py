"""Run the evaluator's tasks on the user's executor, which does all of the scheduling."""

from __future__ import annotations

import contextlib
import math
import os
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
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

        def send(index: int, missed: bool) -> None:
            future = self._submit(function, tasks[index], missed)
            pending[future] = index
            future.add_done_callback(done.put)

        for index in range(len(tasks)):
            send(index, missed=False)
        for wanted in range(len(tasks)):
            while wanted not in replies:
                futures = [self._next(done, pending), *(done.get() for _ in range(done.qsize()))]
                for future, reply in zip(futures, self._fetch(futures), strict=True):
                    if isinstance(reply, Missing):
                        send(pending.pop(future), missed=True)
                    else:
                        replies[pending.pop(future)] = reply
            if isinstance(replies[wanted], Failure):
                return replies[wanted]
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
    def _submit(self, function: Function, task: Any, missed: bool) -> Any:
        """A future of the task's reply. `missed` says that its last reply was Missing."""

    def _fetch(self, futures: list[Any]) -> list[Any]:
        return [future.result() for future in futures]

    def _cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


class Threads(Pool):
    """Workers that share this process's memory, so that nothing is pickled."""

    def _submit(self, function: Function, task: Any, missed: bool) -> Any:
        return self._executor.submit(attempt, function, self._streams, task)


class Processes(Pool):
    """Workers that may live anywhere. The first job for each of them carries the payload."""

    def __init__(self, executor: Any, streams: Streams, deadline: float) -> None:
        super().__init__(executor, streams, deadline)
        self._payload = pack(streams)
        self._token = uuid.uuid4().hex
        self._sent = 0

    def _submit(self, function: Function, task: Any, missed: bool) -> Any:
        self._sent += 1
        payload = self._payload if missed or self._sent <= self.count else None
        return self._dispatch(Job(function, task, self._token, payload))

    def _dispatch(self, job: Job) -> Any:
        return self._executor.submit(serve, job)


class Cluster(Processes):
    """The workers of a Dask Client. Dask itself runs a killed worker's jobs again."""

    _counted = -math.inf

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

    def _dispatch(self, job: Job) -> Any:
        if job.payload is None:
            return self._executor.submit(serve, job, pure=False)
        with warnings.catch_warnings():
            # Dask's advice is to scatter large data, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(serve, job, pure=False)

    def _fetch(self, futures: list[Any]) -> list[Any]:
        return self._executor.gather(futures)

    def _cancel(self, futures: list[Any]) -> None:
        with contextlib.suppress(Exception):  # a lost scheduler has nothing left to cancel
            self._executor.cancel(futures)
