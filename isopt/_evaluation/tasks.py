"""The work that goes to a worker: chunks of nets, which it draws, evaluates and adds up.

Sums are pairwise, along one binary tree for each net, so no way of sharing the chunks out changes
a bit of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from isopt._evaluation.moments import Summary, summarise
from isopt._evaluation.oracle import Query, answer, grain_of
from isopt._evaluation.outputs import Output
from isopt._evaluation.program import Stream, View
from isopt._evaluation.threads import blas_for
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Draws, Sampler
from isopt._types import Array

SCORE_ROWS = 384  # of a net teach mu, for each entry: the net then lines up with the tail


class Chunk(NamedTuple):
    """Some rows of a net."""

    place: int  # of the net, among those that are asked for together
    net: Net
    start: int
    stop: int


class Sum(NamedTuple):
    """Over some rows of a net."""

    place: int
    start: int
    stop: int
    summary: Summary


@dataclass(frozen=True, eq=False)
class Task:
    """Consecutive chunks of one stream, at one point."""

    stream: int
    view: View
    point: Array
    sampler: Sampler
    mu: Array
    importance: Importance
    chunks: Sequence[Chunk]

    def drawn(self, stream: Stream, chunk: Chunk) -> tuple[Draws, Query]:
        _, net, start, stop = chunk
        draws = sampling.draw(stream.blocks, self.sampler, self.mu, net, start, stop)
        grain, windows = grain_of(stream, stop - start), self.view.windows
        query = Query(self.stream, "both", self.point, draws.values, net.key, grain, start, windows)
        return draws, query

    def summed(self, stream: Stream, chunk: Chunk, draws: Draws, raw: Sequence[Output]) -> Sum:
        mu = self.mu if chunk.start < SCORE_ROWS * self.mu.size else None
        summary = summarise(stream, self.view, draws, raw, self.importance, mu)
        return Sum(chunk.place, chunk.start, chunk.stop, summary)


def perform(streams: Sequence[Stream], task: Task) -> list[Sum]:
    """As few sums as the tree allows."""
    stream = streams[task.stream]

    def summed(chunk: Chunk) -> Sum:
        draws, query = task.drawn(stream, chunk)
        return task.summed(stream, chunk, draws, answer(streams, query))

    with blas_for([stream]):
        return merged(map(summed, task.chunks))


def merged(sums: Iterable[Sum]) -> list[Sum]:
    """Consecutive sums, with each two halves of a node of the tree made one."""
    stack: list[Sum] = []
    for right in sums:
        while stack and _are_halves(stack[-1], right):
            left = stack.pop()
            right = Sum(left.place, left.start, right.stop, left.summary + right.summary)
        stack.append(right)
    return stack


def _are_halves(left: Sum, right: Sum) -> bool:
    size = left.stop - left.start
    aligned = left.start % (2 * size) == 0 and right.stop - right.start == size
    return left.place == right.place and aligned
