"""The one door to the oracles: it counts the budget, and is where workers plug in."""

from __future__ import annotations

import functools
import itertools
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from isopt._evaluation.moments import Summary, summarise
from isopt._evaluation.oracle import Key, Kind, Query, answer, grain_of
from isopt._evaluation.outputs import Output, joined
from isopt._evaluation.program import Program, Stream, View, Window
from isopt._evaluation.tails import hinged
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Draws, Sampler
from isopt._types import Array

CHUNK_ENTRIES = 2**18  # numbers in one array of a chunk: about the size of the second cache
CHUNK_ROWS = (256, 8192)  # enough to hide the interpreter's cost; few enough to share out
CHUNK_ARRAYS = 8  # about as many as are alive at once
SCORE_ROWS = 384  # of a net teach mu, for each entry: the net then lines up with the tail

Outputs = list[Output]  # for each term of a stream


class Workers(Protocol):
    """Somewhere to run tasks, which already holds the program's streams."""

    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """[function(streams, task) for task in tasks]."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows of a net, to be drawn, evaluated and summarised."""

    stream: int
    view: View
    point: Array
    sampler: Sampler
    mu: Array
    importance: Importance
    net: Net
    start: int
    stop: int


def _summarise(
    streams: Sequence[Stream], chunk: Chunk, ask: Callable[[Query], Outputs] | None = None
) -> Summary:
    ask = ask or functools.partial(answer, streams)
    stream = streams[chunk.stream]
    draws = sampling.draw(
        stream.blocks, chunk.sampler, chunk.mu, chunk.net, chunk.start, chunk.stop
    )
    grain = grain_of(chunk.stop - chunk.start)
    key, windows = chunk.net.key, chunk.view.windows
    query = Query(chunk.stream, "both", chunk.point, draws.values, key, grain, chunk.start, windows)
    mu = chunk.mu if chunk.start < SCORE_ROWS * chunk.mu.size else None
    return summarise(stream, chunk.view, draws, ask(query), chunk.importance, mu)


class Evaluator:
    """Evaluates the program's streams. No choice of workers changes what it returns."""

    def __init__(self, program: Program, workers: Workers | None = None) -> None:
        self.program, self.workers = program, workers
        self.rows = 0  # no oracle has been asked for more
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

    def spend(self, rows: int) -> None:
        """Count rows that each stream is about to be asked for."""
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
        grain = grain_of(len(values[0]))
        return self._ask(Query(stream, kind, point, values, key, grain, 0, windows))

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
        groups = []
        for net, (index, sampler) in itertools.product(nets, enumerate(samplers)):
            own, size = Net((*net.key, index), net.rows), min(self.chunk, net.rows)
            starts, view = range(0, net.rows, size), program.view(index)
            groups.append(
                [
                    Chunk(index, view, point, sampler, mu, importance, own, s, s + size)
                    for s in starts
                ]
            )
        chunks = [chunk for group in groups for chunk in group]
        if self.workers is not None and len(chunks) >= self.workers.count:
            parts = iter(self.workers.map(_summarise, chunks))
        else:  # any workers then share out the rows of each chunk
            parts = (_summarise(self.program.streams, chunk, self._ask) for chunk in chunks)
        sums = [functools.reduce(operator.add, (next(parts) for _ in group)) for group in groups]
        return [sums[start : start + len(samplers)] for start in range(0, len(sums), len(samplers))]

    def _ask(self, query: Query) -> Outputs:
        streams = self.program.streams
        idle = query.kind == "value" and not any(term.value for term in streams[query.stream].terms)
        if self.workers is None or idle:
            return answer(streams, query)
        size = query.grain * -(-query.rows // (query.grain * self.workers.count))
        shares = [
            replace(
                query,
                values=tuple(block[start : start + size] for block in query.values),
                offset=query.offset + start,
            )
            for start in range(0, query.rows, size)
        ]
        return list(map(joined, zip(*self.workers.map(answer, shares), strict=True)))
