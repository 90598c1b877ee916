"""The search for draws that matter, but that the sampler does not reach.

It sweeps widened scores of the nominal law, climbs from what it finds to the likeliest points
nearby, and then measures them with a mixture of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from isopt._sampling import rows as tables
from isopt._sampling.adaptation.clusters import normalise
from isopt._sampling.adaptation.cross_entropy import (
    LEAST_DIVERGENCE,
    combine,
    improve,
    target_weights,
)
from isopt._sampling.adaptation.design_points import climb
from isopt._sampling.blocks import Block, Chosen, Law, tables_of
from isopt._sampling.mixture import Component, Mixture, Stack, log_sum_exp
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Draws, Sampler, draw, initial, join, realise, table_ratio
from isopt._types import Array, Index, Mask

# The sweep's spreads, and their shares. The widest puts 2% of its draws beyond a 1e-12 edge.
SPREADS = {0.3: 0.02, 1.5: 0.18, 2.2: 0.35, 3.3: 0.45}
# Many draws land on the limit, so it is not round: a law with a 10% spread would put them on zero.
FARTHEST = 9.7  # no score goes beyond this, so that oracles do not overflow...
OUTDO = 5.0  # ...or beyond this many spreads from one of the sampler's modes, if that is further
SWEEP, CLIMB = 0.3, 0.4  # shares of the rows; the rest measure
LIKE_SIZE = 1 / 8  # a climber keeps to sizes of at least this share of its first
MEASURES = 2  # rounds of measuring, each with a better mixture
REACHED_ROWS = 64  # draws from the sampler itself, to set the find beside what it does reach
WORTH_ADDING = 0.25  # a find's second moment under the sampler, over the squared mean size
# A sampler can forget a region that few of its draws hit, so the sweep revisits the last finds.
LANDMARKS, LANDMARK_SPREADS, LANDMARK_SHARE = 4, (0.03, 0.3), 0.03
NEGLIGIBLE = 1e-3  # a mode with this share of the find is not added


@dataclass(frozen=True, eq=False)
class Finding:
    """What a search found."""

    missed: float  # an estimate of E[size; unreached]
    sampler: Sampler  # with components added for it; the same object if there are none
    draws: Draws  # the last round, weighted for the proposal that made it
    sizes: Array  # zero where the sampler reaches


def explore(
    blocks: tuple[Block, ...],
    sampler: Sampler,
    mu: Array,
    size_of: Callable[[tuple[Array, ...]], Array],
    rng: np.random.Generator,
    rows: int,
    reach: float,
    alternatives: Sequence[Array] = (),
) -> Finding:
    """Look for draws whose size times likelihood ratio exceeds `reach`, on at most `rows` rows.

    Families whose nominal law is unknown are drawn at `mu` and at its `alternatives`.
    """
    search = _Search(blocks, sampler, mu, size_of, rng, reach, [mu, *alternatives], rows)
    proposal = search.widened()
    draws, sizes = search.sample(proposal, max(int(SWEEP * rows), 1))
    if not sizes.any() and search.left:
        draws, sizes = search.sample(proposal, max(search.left // 2, 1))
    if not sizes.any():
        return Finding(0.0, sampler, search.restrict(draws), sizes)

    reached = search.reached(min(REACHED_ROWS, search.left // 8)) if reach > 0 else 0.0
    peaks = search.climb(draws, sizes, int(search.left * CLIMB / (1 - SWEEP)))
    found = search.learn(replace(proposal, mixture=None), draws, sizes)
    if found.mixture is not None and len(peaks):
        climbed = Mixture(tuple(map(Component.at, peaks)), np.full(len(peaks), 1 / len(peaks)))
        found = replace(found, mixture=combine(found.mixture, climbed, 0.95))
    estimates = [search.missed(draws, sizes)]
    for rounds in range(min(MEASURES, search.left), 0, -1):
        fresh, fresh_sizes = search.sample(found, search.left // rounds)
        if fresh_sizes.any():
            draws, sizes = fresh, fresh_sizes
            estimates.append(search.missed(draws, sizes))
            found = search.learn(found, draws, sizes)

    # The sweep's own estimate is far too low in many dimensions, so it is a last resort.
    missed = float(np.mean(estimates[1:] or estimates))
    sizes = search.unreached(draws, sizes)
    if missed > 0 and sizes.any():
        weights, share = target_weights(draws.log_ratio, sizes)[0], missed / (missed + reached)
        excess = _weighted(sizes, search.log_ratio(draws, sampler) - np.log(missed + reached))
        if share * (weights @ excess) > WORTH_ADDING:
            sampler = search.extend(found, draws, weights, share)
    return Finding(missed, sampler, search.restrict(draws), sizes)


class _Search:
    """The stream with each family replaced by its nominal law, and the rows left to spend on it."""

    def __init__(
        self,
        blocks: tuple[Block, ...],
        sampler: Sampler,
        mu: Array,
        size_of: Callable[[tuple[Array, ...]], Array],
        rng: np.random.Generator,
        reach: float,
        mus: list[Array],
        rows: int,
    ) -> None:
        self.blocks, self.sampler, self.mu, self.size_of = blocks, sampler, mu, size_of
        self.rng, self.reach, self.left = rng, reach, rows
        self.narrow = _narrow(sampler)
        modes = sampler.mixture.modes if sampler.mixture else ()
        edges = (np.abs(m.mean).max() + OUTDO * max(m.rest, *m.spreads) for m in modes)
        self.farthest = max([FARTHEST, *edges])
        self.nominal = tuple(_nominal(block, self.farthest) for block in blocks)
        self.tables = tables_of(self.nominal)
        self.opaque = {j: b for j, b in enumerate(self.nominal) if isinstance(b, Chosen)}
        self.mus = mus if self.opaque else mus[:1]
        # Which of the nominal scores and tables belong to the sampler, and not to a family.
        own_scores, own_tables = [], []
        for block, nominal in zip(blocks, self.nominal, strict=True):
            if isinstance(nominal, Law):
                own_scores += [isinstance(block, Law)] * nominal.scores
            own_tables += [not isinstance(block, Chosen)] * len(tables_of([nominal]))
        self.own_scores, self.own_tables = np.array(own_scores, bool), np.array(own_tables, bool)

    def widened(self) -> Sampler:
        evened = tuple(
            replace(rows, probabilities=(rows.probabilities + 3 / len(rows.order)) / 4)
            for rows in initial(self.nominal).tables
        )
        if not self.own_scores.size:
            return Sampler(None, evened)
        *spreads, widest = SPREADS
        spreads.append(widest * self.farthest / FARTHEST)
        modes = tuple(Component.at(np.zeros(self.own_scores.size), spread) for spread in spreads)
        sweep = Mixture(modes, np.array(list(SPREADS.values())))
        if marks := [Component.at(z, s) for z in self.sampler.landmarks for s in LANDMARK_SPREADS]:
            again = Mixture(tuple(marks), np.full(len(marks), 1 / len(marks)))
            sweep = combine(sweep, again, LANDMARK_SHARE)
        return Sampler(sweep, evened)

    def sample(self, proposal: Sampler, rows: int) -> tuple[Draws, Array]:
        mus = self.mus[:rows]
        batches = [self._draw(self.nominal, proposal, mu, rows // len(mus)) for mu in mus]
        draws = join(batches)
        if len(mus) > 1:  # weigh each draw for the even mixture of the alternatives
            ratios = np.array([self._family_ratio(self.opaque, draws, mu) for mu in mus])
            every = np.arange(ratios.shape[1])
            own = ratios[every // (rows // len(mus)), every]
            pooled = np.log(len(mus)) - log_sum_exp(-ratios.clip(-1e300, 1e300))
            draws = replace(draws, log_ratio=draws.log_ratio - own + pooled)
        return draws, self.unreached(draws, self._sizes(draws.values), self.narrow)

    def reached(self, rows: int) -> float:
        """The mean size that the sampler reaches, roughly."""
        if not rows:
            return 0.0
        draws = self._draw(self.blocks, self.sampler, self.mu, rows)
        weighted = _weighted(self._sizes(draws.values), draws.log_ratio)
        return float(np.minimum(weighted, self.reach).mean())

    def climb(self, draws: Draws, sizes: Array, rows: int) -> Array:
        """The scores of likely unreached points. Other blocks stay as each climber found them."""
        if not self.own_scores.size:
            return draws.scores[:0]
        hits = np.flatnonzero(sizes)
        hits = hits[np.argsort(np.linalg.norm(draws.scores[hits], axis=1))]
        seeds, levels = draws.take(hits), np.maximum(LIKE_SIZE * sizes[hits], self.reach)

        def inside(scores: Array, starts: Index) -> Mask:
            picks, drawn = seeds.picks[starts], [seeds.values[j][starts] for j in self.opaque]
            values = realise(self.nominal, scores, picks, drawn)
            own = self._sizes(values)
            probes = Draws(values, np.zeros(len(starts)), scores, picks)
            # A gap between modes has edges on all sides, so large sizes count even where reached.
            return (own > levels[starts]) | (self.unreached(probes, own, self.narrow) > 0)

        return climb(seeds.scores, inside, rows, self.rng)

    def learn(self, proposal: Sampler, draws: Draws, sizes: Array) -> Sampler:
        mixture = None
        if self.own_scores.size:
            weights = target_weights(draws.log_ratio, sizes)[0]
            mixture = improve(proposal.mixture, draws.scores.T, draws.log_ratio, weights, self.rng)
        learned = tuple(
            tables.refit(table, rows, picks, draws.log_ratio, sizes, self.rng)
            for table, rows, picks in zip(self.tables, proposal.tables, draws.picks.T, strict=True)
        )
        return Sampler(mixture, learned)

    def extend(self, found: Sampler, draws: Draws, weights: Array, share: float) -> Sampler:
        """The sampler, with components for a find that holds that share of the ideal density."""
        old, mixture = self.sampler, self.sampler.mixture
        if found.mixture is not None and self.own_scores.any():
            logs = Stack(found.mixture.modes).log_densities(draws.scores.T)
            masses = normalise(logs + np.log(found.mixture.masses)[:, None]) @ weights
            modes = [self._own_component(mode) for mode in found.mixture.modes]
            moved = np.array([mode.divergence > LEAST_DIVERGENCE for mode in modes])
            if (kept := np.flatnonzero((masses > NEGLIGIBLE) & moved)).size:
                masses = masses[kept] + found.mixture.masses[kept]
                added = Mixture(tuple(modes[k] for k in kept), masses / masses.sum())
                mixture = combine(mixture, added, share)
        own = [self.own_tables.nonzero()[0], old.tables]
        merged = tuple(
            tables.merge(self.tables[j], rows, found.tables[j], share)
            for j, rows in zip(*own, strict=True)
        )
        if mixture is old.mixture and merged == old.tables:
            return old
        landmarks = (*old.landmarks, draws.scores[weights.argmax()].copy())[-LANDMARKS:]
        return Sampler(mixture, merged, landmarks)

    def restrict(self, draws: Draws) -> Draws:
        """The draws, with only the scores and rows that the sampler knows."""
        scores, picks = draws.scores[:, self.own_scores], draws.picks[:, self.own_tables]
        return replace(draws, scores=scores, picks=picks)

    def log_ratio(self, draws: Draws, sampler: Sampler) -> Array:
        """log(dP/dQ) under a sampler for the stream's own blocks."""
        own = self.restrict(draws)
        chosen = {j: block for j, block in enumerate(self.blocks) if isinstance(block, Chosen)}
        total = self._family_ratio(chosen, draws, self.mu)
        total += table_ratio(self.blocks, sampler, own.picks)
        if sampler.mixture is not None:
            total += sampler.mixture.log_ratio(own.scores.T)
        return total

    def unreached(self, draws: Draws, sizes: Array, sampler: Sampler | None = None) -> Array:
        """The sizes, with zeros where the sampler under test, or another, reaches."""
        if self.reach == 0:
            return sizes
        weighted = _weighted(sizes, self.log_ratio(draws, sampler or self.sampler))
        return np.where(weighted > self.reach, sizes, 0.0)

    def missed(self, draws: Draws, sizes: Array) -> float:
        return float(_weighted(self.unreached(draws, sizes), draws.log_ratio).mean())

    def _sizes(self, values: tuple[Array, ...]) -> Array:
        self.left -= len(values[0])
        return self.size_of(values)

    def _draw(self, blocks: tuple[Block, ...], sampler: Sampler, mu: Array, rows: int) -> Draws:
        net = Net((int(self.rng.integers(2**62)),), 1 << (rows - 1).bit_length())
        return draw(blocks, sampler, mu, net, 0, net.rows).take(slice(rows))

    def _own_component(self, mode: Component) -> Component:
        return (
            mode if self.own_scores.all() else Component.at(mode.mean[self.own_scores], mode.rest)
        )

    @staticmethod
    def _family_ratio(chosen: dict[int, Chosen], draws: Draws, mu: Array) -> Array:
        total = np.zeros(len(draws.log_ratio))
        for j, block in chosen.items():
            total += block.samplers.log_ratio(draws.values[j], mu[block.columns])
        return total


def _nominal(block: Block, farthest: float) -> Block:
    law = block.samplers.law or block if isinstance(block, Chosen) else block
    if not isinstance(law, Law):
        return law
    return replace(law, from_scores=lambda z: law.from_scores(z.clip(-farthest, farthest)))


def _narrow(sampler: Sampler) -> Sampler:
    """The sampler without its wide components.

    They reach the far draws of a sweep even where they miss the likely ones that those lead to.
    Shaped ones stay, as they are wide only along the axes of a radial tail.
    """
    if (mixture := sampler.mixture) is None or mixture.shaped:
        return sampler
    kept = [k for k, mode in enumerate(mixture.modes) if not mode.is_wide]
    masses = mixture.masses[kept]
    narrowed = Mixture(tuple(mixture.modes[k] for k in kept), masses / masses.sum())
    return replace(sampler, mixture=narrowed if kept else None)


def _weighted(sizes: Array, log_ratio: Array) -> Array:
    """Sizes times ratios, capped short of overflow. A size of 0 gives 0 whatever its ratio."""
    hits, weighted = sizes > 0, np.zeros(len(sizes))
    weighted[hits] = np.exp(np.minimum(np.log(sizes[hits]) + log_ratio[hits], 680))
    return weighted
