"""The default sampler of one stream: how it draws, and how it learns from its draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from isopt._sampling import rows as tables
from isopt._sampling.adaptation.cross_entropy import fit, target_weights
from isopt._sampling.blocks import Block, Chosen, Law, Table, tables_of
from isopt._sampling.mixture import Mixture, reflection
from isopt._sampling.noise import Net, chunk
from isopt._sampling.rows import Rows
from isopt._types import Array, Index

WIDE_POTENTIAL = 100.0  # that a mixture must have, to make up for the balance of widened laws
LONG_SHIFT = 1.0  # turning to follow a shorter one costs more balance than it gains
PROBES = 32  # draws that test whether a family's log ratio follows one direction of its noise...
ALIGNED = 0.9  # ...by having at least this correlation with it

_UNUSED = np.random.default_rng(0)  # for families that are maps of their noise: seeding is slow


@dataclass(frozen=True, eq=False)
class Sampler:
    """What has been learned for the blocks whose sampler the user left open."""

    mixture: Mixture | None  # of the joint scores of the laws; None samples them plainly
    tables: tuple[Rows, ...]
    landmarks: tuple[Array, ...] = ()  # scores of draws once missed, where each search looks again


@dataclass(frozen=True, eq=False)
class Draws:
    """A batch of draws, with what a sampler needs to learn from them."""

    values: tuple[Array, ...]  # one for each block
    log_ratio: Array  # log(dP/dQ), for the sampler Q that made them
    scores: Array  # (rows, scores of all the laws)
    picks: Index  # (rows, tables)

    def take(self, index: Index | slice) -> Draws:
        values = tuple(value[index] for value in self.values)
        return Draws(values, self.log_ratio[index], self.scores[index], self.picks[index])


def join(batches: Sequence[Draws]) -> Draws:
    """Batches end to end."""
    if len(batches) == 1:
        return batches[0]
    return Draws(
        tuple(map(np.concatenate, zip(*(batch.values for batch in batches), strict=True))),
        np.concatenate([batch.log_ratio for batch in batches]),
        np.concatenate([batch.scores for batch in batches]),
        np.concatenate([batch.picks for batch in batches]),
    )


def initial(blocks: tuple[Block, ...]) -> Sampler:
    """Plain sampling."""
    return Sampler(None, tuple(map(tables.plain, tables_of(blocks))))


def width(blocks: tuple[Block, ...]) -> int:
    """The columns of noise in one draw, or the numbers in it if they are more."""
    return max(sum(map(_columns, blocks)), sum(int(np.prod(block.shape)) for block in blocks))


def draw(
    blocks: tuple[Block, ...], sampler: Sampler, mu: Array, net: Net, start: int, stop: int
) -> Draws:
    """The draws that rows start:stop of a net map to."""
    # The best columns of a net are its first. Tables take one each, then laws, then families.
    first = len(sampler.tables)
    last = first + sum(block.scores for block in blocks if isinstance(block, Law))
    noise = chunk(net, start, stop, sum(map(_columns, blocks)))

    scores = noise.normals(slice(first, last))
    log_ratio = np.zeros(stop - start)
    if sampler.mixture is not None:
        noise.slide(first)
        sampler.mixture.transform(noise.uniforms(first), scores)
        log_ratio += sampler.mixture.log_ratio(scores)

    picks = np.empty((stop - start, first), np.intp)
    for j, rows in enumerate(sampler.tables):
        picks[:, j] = rows.pick(noise.uniforms(j))

    chosen = tuple(block for block in blocks if isinstance(block, Chosen))
    drawn: list[Array] = []
    if chosen:
        is_far, turn = _survey(chosen, np.asarray(mu, float).tobytes())
        if is_far:
            noise.slide(last)
        normals = noise.normals(slice(last, None))
        if turn:
            normals -= np.dot(turn[1], np.dot(turn[0], normals))
        mapped = all(block.samplers.noise for block in chosen)
        rng = _UNUSED if mapped else np.random.default_rng(net.seed(start))
        drawn, family_ratio = _draw_chosen(chosen, mu, normals.T, rng)
        log_ratio += family_ratio
    log_ratio += table_ratio(blocks, sampler, picks)
    return Draws(realise(blocks, scores.T, picks, drawn), log_ratio, scores.T, picks)


def refit(
    blocks: tuple[Block, ...],
    sampler: Sampler,
    draws: Draws,
    sizes: Array,
    rng: np.random.Generator,
) -> Sampler:
    """Move toward the density proportional to sizes * p; the same object if nothing is learned."""
    if not np.any(sizes > 0):
        return sampler
    mixture = sampler.mixture
    widened = all(isinstance(block, Law) and block.widened for block in blocks)
    plain = widened and not mixture and target_weights(draws.log_ratio, sizes)[1] < WIDE_POTENTIAL
    if draws.scores.shape[1] and not plain:
        mixture = fit(mixture, draws.scores.T, draws.log_ratio, sizes, rng)
    own = tables_of(blocks)
    learned = tuple(
        tables.refit(table, rows, picks, draws.log_ratio, sizes, rng)
        for table, rows, picks in zip(own, sampler.tables, draws.picks.T, strict=True)
    )
    if mixture is sampler.mixture and learned == sampler.tables:
        return sampler
    return replace(sampler, mixture=mixture, tables=learned)


def realise(
    blocks: Sequence[Block], scores: Array, picks: Index, drawn: Sequence[Array]
) -> tuple[Array, ...]:
    """Each block's values, given the laws' scores, the tables' rows and the families' draws."""
    values, column, table_picks, family_draws = [], 0, iter(picks.T), iter(drawn)
    for block in blocks:
        if isinstance(block, Law):
            own = scores[:, column : column + block.scores]
            if block.parts is None:
                values.append(block.from_scores(own))
            else:
                table, noise = block.parts
                values.append(table.data.take(next(table_picks), axis=0) + noise(own))
            column += block.scores
        elif isinstance(block, Table):
            values.append(block.data.take(next(table_picks), axis=0))
        else:
            values.append(next(family_draws))
    return tuple(values)


def table_ratio(blocks: Sequence[Block], sampler: Sampler, picks: Index) -> Array | float:
    """The tables' share of the log ratio."""
    own = tables_of(blocks)
    return sum(
        rows.log_ratio(table, column)
        for table, rows, column in zip(own, sampler.tables, picks.T, strict=True)
    )


def _columns(block: Block) -> int:
    if isinstance(block, Chosen):
        return block.samplers.noise
    return block.scores + bool(block.parts) if isinstance(block, Law) else 1


def _draw_chosen(
    chosen: tuple[Chosen, ...], mu: Array, noise: Array, rng: np.random.Generator
) -> tuple[list[Array], Array]:
    values, log_ratio, column = [], np.zeros(len(noise)), 0
    for block in chosen:
        own = noise[:, column : column + block.samplers.noise]
        value, ratio = block.samplers.draw(mu[block.columns], own, rng)
        values.append(value)
        log_ratio += ratio
        column += block.samplers.noise
    return values, log_ratio


@lru_cache(maxsize=8)
def _survey(chosen: tuple[Chosen, ...], mu_bytes: bytes) -> tuple[bool, tuple[Array, Array] | None]:
    """Whether the families are far from their laws, and any reflection for their noise.

    It lays the first column, which is the best balanced, along the slope of their log ratio.
    """
    mapped = tuple(block for block in chosen if block.samplers.noise)
    if not (columns := sum(map(_columns, mapped))):
        return False, None
    rng = np.random.default_rng(0)
    probes = rng.standard_normal((PROBES, columns))
    noise = np.vstack([np.zeros(columns), np.eye(columns), probes])
    log_ratio = _draw_chosen(mapped, np.frombuffer(mu_bytes), noise, rng)[1].clip(-1e100, 1e100)
    slope = log_ratio[1 : columns + 1] - log_ratio[0]
    seen, foretold = (x - x.mean() for x in (log_ratio[-PROBES:], probes @ slope))
    aligned = seen @ foretold > ALIGNED * np.linalg.norm(seen) * np.linalg.norm(foretold)
    if columns > 1 and aligned and (length := np.linalg.norm(slope)) > LONG_SHIFT:
        return True, reflection(slope[None] / length)[1:]
    return bool(seen.std() > LONG_SHIFT), None
