"""The one door to the oracles: it counts the budget, and is where workers plug in."""

from __future__ import annotations

import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from isopt._evaluation import tasks
from isopt._evaluation.moments import Summary
from isopt._evaluation.oracle import Key, Kind, Query, answer, grain_of
from isopt._evaluation.outputs import Output, joined
from isopt._evaluation.program import Program, Stream, Window
from isopt._evaluation.tails import hinged
from isopt._evaluation.tasks import Chunk, Sum, Task
from isopt._evaluation.threads import Threads, blas_for, is_native
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Draws, Sampler
from isopt._types import Array

CHUNK_ENTRIES = 2**18  # numbers in one array of a chunk: about the size of the second cache
CHUNK_ROWS = (256, 8192)  # enough to hide the interpreter's cost; few enough to share out
CHUNK_ARRAYS = 8  # about as many as are alive at once
TASK_CHUNKS = 16  # at most: a task then dwarfs its round trip, yet Ctrl-C does not wait long
THREADED = 0.5  # of a chunk: shorter arrays leave threads waiting on the interpreter's lock
BUSY = 0.75  # of the workers' time; if whole chunks would fill less, their rows are shared out

Item = TypeVar("Item")
Reply = TypeVar("Reply")
Outputs = list[Output]  # for each term of a stream


class Workers(Protocol):
    """Somewhere to run tasks, which already holds the program's streams."""

    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """[function(streams, task) for task in tasks]."""


class Evaluator:
    """Evaluates the program's streams. No choice of workers changes what it returns."""

    def __init__(self, program: Program, workers: Workers | None = None) -> None:
        self.program, self.workers = program, workers
        self._threads, self._lock = Threads(program.streams), threading.Lock()
        self.rows = 0  # no oracle has been asked for more draws
        # A draw costs a Response that takes differences several rows, but only one for a value.
        self._costs = [max(term.cost for term in stream.terms) for stream in program.streams]
        self.spared = [0] * len(self._costs)  # rows, for each stream
        self._began, self._rows_since = time.monotonic(), 0
        width = max(program.sampled, 1, *(sampling.width(s.blocks) for s in program.streams))
        self.chunk = int(np.clip(2 ** int(np.log2(max(CHUNK_ENTRIES // width, 1))), *CHUNK_ROWS))
        # Once glibc has freed a block of this size, it keeps a chunk's arrays for the next chunk.
        # Otherwise it may hand them back each time, and page faults take a third of the run.
        np.empty(CHUNK_ARRAYS * CHUNK_ENTRIES)

    @property
    def pace(self) -> float:
        """Rows a second so far, with all the solver's own work counted in."""
        return self._rows_since / max(time.monotonic() - self._began, 1e-9)

    @property
    def asked(self) -> int:
        """The most rows that one of the user's functions has been asked for."""
        streams = zip(self._costs, self.spared, strict=True)
        return max(self.rows * cost - spared for cost, spared in streams)

    def spend(self, rows: int) -> None:
        """Count rows that each stream is about to be asked for."""
        with self._lock:
            self.rows += rows
            self._rows_since += rows

    def draw(self, stream: int, sampler: Sampler, mu: Array, net: Net) -> Draws:
        """A whole net, for work that needs each draw."""
        blocks, size = self.program.streams[stream].blocks, min(self.chunk, net.rows)
        chunks = [
            sampling.draw(blocks, sampler, mu, net, start, start + size)
            for start in range(0, net.rows, size)
        ]
        return chunks[0] if len(chunks) == 1 else sampling.join(chunks)

    def raw(
        self,
        stream: int,
        kind: Kind,
        point: Array,
        values: tuple[Array, ...],
        key: Key,
        windows: tuple[Window | None, ...],
    ) -> Outputs:
        """What the stream's oracles return for these draws. The caller counts the rows."""
        return self.raws(stream, kind, [(point, values, key)], windows)[0]

    def raws(
        self,
        stream: int,
        kind: Kind,
        requests: Sequence[tuple[Array, tuple[Array, ...], Key]],
        windows: tuple[Window | None, ...],
    ) -> list[Outputs]:
        """`raw` for each (point, values, key), in one round trip to any workers."""
        own = self.program.streams[stream]
        queries = [
            Query(stream, kind, point, values, key, grain_of(own, len(values[0])), 0, windows)
            for point, values, key in requests
        ]
        if kind in ("value", "rows") and self._costs[stream] > 1:
            self.spared[stream] += (self._costs[stream] - 1) * sum(q.rows for q in queries)
        return self._ask(queries)

    def outputs(
        self, stream: int, kind: Kind, point: Array, values: tuple[Array, ...], key: Key
    ) -> Outputs:
        """Each term as it is stated, draw by draw, even where its mean is known."""
        terms = self.program.streams[stream].terms
        return list(map(hinged, terms, self.raw(stream, kind, point, values, key, ())))

    def summaries(
        self,
        program: Program,
        point: Array,
        samplers: Sequence[Sampler],
        mu: Array,
        importance: Importance,
        nets: Sequence[Net],
    ) -> list[list[Summary]]:
        """For each net, a summary for each stream, under this program's weights and windows."""
        self.spend(sum(net.rows for net in nets))
        found = []
        for index, sampler in enumerate(samplers):
            chunks = [
                Chunk(place, Net((*net.key, index), net.rows), start, start + size)
                for place, net in enumerate(nets)
                for size in [min(self.chunk, net.rows)]
                for start in range(0, net.rows, size)
            ]
            task = Task(index, program.view(index), point, sampler, mu, importance, chunks)
            found.append([total.summary for total in tasks.merged(self._sums(task))])
        return list(map(list, zip(*found, strict=True)))

    def each(
        self, function: Callable[[Item], Reply], items: Sequence[Item], rows: int
    ) -> list[Reply]:
        """[function(item) for item in items], on isopt's own threads where they may run and pay.

        The function may draw and evaluate, about so many rows for each item. It must not project,
        read the budget, or write anything that another item touches.
        """
        streams = self.program.streams
        if not all(map(is_native, streams)):
            return list(map(function, items))

        def attempt(_: Any, item: Item) -> Any:
            try:
                return function(item)
            except Exception as error:  # the others go on, so the rows spent are always the same
                return error

        with blas_for(streams):
            if self.workers is None and self._threads.usable and rows >= THREADED * self.chunk:
                replies = self._threads.map(attempt, items)
            else:
                replies = [attempt(None, item) for item in items]
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        return replies

    def close(self) -> None:
        """End the threads that it has started."""
        self._threads.close()

    def _sums(self, task: Task) -> Iterable[Sum]:
        streams, chunks, workers = self.program.streams, task.chunks, self.workers
        stream, count = streams[task.stream], len(chunks)
        if workers is None:
            short = chunks[0].stop < THREADED * self.chunk or count < 2
            if short or not self._threads.usable or not is_native(stream):
                return tasks.perform(streams, task)
            workers = self._threads
        elif count < BUSY * workers.count * math.ceil(count / workers.count):
            with blas_for([stream]):
                draws, queries = zip(*(task.drawn(stream, chunk) for chunk in chunks), strict=True)
                outputs = self._ask(queries)
                return list(map(functools.partial(task.summed, stream), chunks, draws, outputs))
        parts = min(count, workers.count * math.ceil(count / (workers.count * TASK_CHUNKS)))
        ends = [count * part // parts for part in range(parts + 1)]
        shares = [replace(task, chunks=chunks[a:b]) for a, b in itertools.pairwise(ends)]
        return itertools.chain.from_iterable(workers.map(tasks.perform, shares))

    def _ask(self, queries: Sequence[Query]) -> list[Outputs]:
        """Queries of one kind to one stream, whose rows any workers share out in one round."""
        streams, kind = self.program.streams, queries[0].kind
        idle = kind == "value" and not any(term.value for term in streams[queries[0].stream].terms)
        if self.workers is None or idle:
            return [answer(streams, query) for query in queries]
        count, grains = self.workers.count, [query.grains for query in queries]
        size = math.ceil(sum(grains) / count)
        shares: list[list[Query]] = [[] for _ in range(math.ceil(sum(grains) / size))]
        owners = []
        for owner, (query, first) in enumerate(zip(queries, np.cumsum([0, *grains]), strict=False)):
            ends = sorted({0, query.grains, *range(-first % size, query.grains, size)})
            for start, stop in itertools.pairwise(ends):
                shares[(first + start) // size].append(query.part(start, stop))
                owners.append(owner)
        replies = itertools.chain.from_iterable(self.workers.map(_answers, shares))
        pieces: list[list[Outputs]] = [[] for _ in queries]
        for owner, reply in zip(owners, replies, strict=True):
            pieces[owner].append(reply)
        return [list(map(joined, zip(*own, strict=True))) for own in pieces]


def _answers(streams: Sequence[Stream], queries: Sequence[Query]) -> list[Outputs]:
    with blas_for([streams[queries[0].stream]]):
        return [answer(streams, query) for query in queries]
