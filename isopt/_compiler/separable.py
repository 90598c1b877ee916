"""Marginal likelihood ratios, for a vector of means whose entries each read one coordinate.

One sampler for many separate tails is little better than none, and it upsets the balance of every
coordinate. So each score is widened, and each entry is weighted by its own score's ratio alone.
An entry is then an integral in one dimension that vanishes at both ends, which nets do best of all.
It needs only that coordinate's marginal law, so any dependence among the coordinates is dropped.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from isopt._evaluation.program import Stream, Term
from isopt._sampling.blocks import Block, Law
from isopt._types import Array, Index

WIDENING = 2.5  # a tail of 1e-9 then holds 1% of the draws; the sampler adapts to rarer ones


def widened(streams: Sequence[Stream]) -> tuple[Stream, ...]:
    """The same terms in the same order, with the separable ones on widened draws of their own."""
    return tuple(part for stream in streams for part in _split(stream))


def _split(stream: Stream) -> Iterator[Stream]:
    for separable, group in itertools.groupby(stream.terms, partial(_is_separable, stream.blocks)):
        terms = tuple(group)
        if len(terms) == len(stream.terms) and not separable:
            yield stream
            continue
        used = sorted({place for term in terms for place in term.blocks})
        blocks = tuple(stream.blocks[place] for place in used)
        terms = tuple(replace(t, blocks=tuple(map(used.index, t.blocks))) for t in terms)
        if separable:
            laws = [law for block in blocks if (law := _apart(block))]
            blocks = tuple(map(_with_ratios, laws))
            terms = tuple(_weighted(term, laws) for term in terms)
        yield Stream(blocks, terms)


def _is_separable(blocks: Sequence[Block], term: Term) -> bool:
    if not term.pattern or term.tail or term.mean is not None or term.simulated or term.polyhedral:
        return False
    reads, own = term.reads and term.reads(), [blocks[place] for place in term.blocks]
    return (
        reads is not None
        and np.diff(reads.indptr).max() <= 1
        and all(map(_apart, own))
        and all(isinstance(block, Law) for block in blocks)  # a family serves only one stream
    )


def _apart(block: Block) -> Law | None:
    return block.apart() if isinstance(block, Law) else None


def _with_ratios(law: Law) -> Law:
    """The law of widened coordinates, each beside its likelihood ratio."""
    draw = partial(_draw, law.from_scores)
    return Law((law.scores, 2), law.scores, draw, foreign=law.foreign, widened=True)


def _draw(from_scores: Callable[[Array], Array], scores: Array) -> Array:
    ratios = WIDENING * np.exp((1 - WIDENING**2) / 2 * scores**2)
    return np.stack([from_scores(WIDENING * scores).reshape(scores.shape), ratios], axis=-1)


def _weighted(term: Term, laws: Sequence[Law]) -> Term:
    assert term.reads and term.joint and term.pattern and (reads := term.reads()) is not None
    drawn = np.flatnonzero(np.diff(reads.indptr))
    shape = (reads.shape[1],) if term.listed else laws[term.blocks[0]].shape
    own = _Weighted(term.joint, shape, drawn, reads.indices, term.pattern.entries)
    return replace(term, grad=own.grad, value=own.value, joint=own.joint, reads=None)


@dataclass(frozen=True, eq=False)
class _Weighted:
    """A term's oracles on those draws."""

    plain: Callable[..., Any]
    shape: tuple[int, ...]  # of a draw as that takes it
    drawn: Index  # the entries that read a coordinate
    coordinates: Index  # and which
    owners: Index  # the entry of each nonzero of the Jacobian

    def joint(self, *arguments: Any) -> tuple[Array, list[Array]]:
        *variables, x = arguments
        pairs = x.reshape(len(x), math.prod(self.shape), 2)
        values, (slopes,) = self.plain(*variables, pairs[..., 0].reshape(len(x), *self.shape))
        values = values.reshape(len(x), -1, order="F")
        ratios = np.ones_like(values)
        ratios[:, self.drawn] = pairs[:, self.coordinates, 1]
        return values * ratios, [slopes * ratios[:, self.owners]]

    def value(self, *arguments: Any) -> Array:
        return self.joint(*arguments)[0]

    def grad(self, *arguments: Any) -> list[Array]:
        return self.joint(*arguments)[1]
