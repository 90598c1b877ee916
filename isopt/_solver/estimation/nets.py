"""Independent estimates, one from each balanced net, and the answer that they make together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation.batch import Proposal
from isopt._evaluation.moments import Moments
from isopt._sampling import sampler as sampling
from isopt._sampling.noise import Net
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.quantities import (
    Oracles,
    Quantity,
    mean_excess,
    order_statistic,
    quantities,
)
from isopt._types import Array, Mask

RATE = 1.5  # a balanced net's variance falls about as this power of its rows
LARGEST_GAIN = 1e290  # over plain sampling, so that sums of it are numbers


@dataclass(frozen=True, eq=False)
class Replicate:
    """One net's estimate of each quantity."""

    rows: int
    levels: Array  # the value at risk, where there is one
    values: Array  # what a CVaR adds to that; a mean; the probability of the side that is counted
    atoms: Mask  # the levels that are atoms of their laws
    resolution: float = 1.0  # its least error, in shares of one draw

    @classmethod
    def of(cls, rows: int, figures: Sequence[tuple[float, float, bool]]) -> Replicate:
        levels, values, atoms = map(np.array, zip(*figures, strict=True))
        return cls(rows, levels, values, atoms)


@dataclass(frozen=True, eq=False)
class Tally:
    """All the nets so far."""

    replicates: tuple[Replicate, ...] = ()
    moments: tuple[Moments, ...] = ()  # of each quantity's sizes

    def add(self, replicate: Replicate, moments: Sequence[Moments]) -> Tally:
        if self.moments:
            moments = [old + new for old, new in zip(self.moments, moments, strict=True)]
        return Tally((*self.replicates, replicate), tuple(moments))

    @property
    def rows(self) -> int:
        return sum(replicate.rows for replicate in self.replicates)

    @property
    def shares(self) -> Array:
        """Of the replicates in the answer. They depend on no draw, and so add no bias."""
        shares = np.array([replicate.rows for replicate in self.replicates], float) ** RATE
        return shares / shares.sum()


def measured(
    oracles: Oracles, proposal: Proposal, targets: Sequence[Target], net: Net
) -> tuple[Replicate, list[Moments]]:
    """One net of each stream. Only its losses and weights are held whole."""
    program, evaluator = oracles.run.program, oracles.run.evaluator
    size = min(evaluator.chunk, net.rows)
    losses = [np.empty((stream.entries[-1].stop, net.rows)) for stream in program.streams]
    ratios = np.empty((len(losses), net.rows))

    def fill(start: int) -> None:
        evaluator.spend(size)
        for index, (blocks, sampler) in enumerate(
            zip(program.blocks, proposal.samplers, strict=True)
        ):
            own, rows = Net((*net.key, index), net.rows), slice(start, start + size)
            draws = sampling.draw(blocks, sampler, proposal.mu, own, start, start + size)
            losses[index][:, rows] = oracles.losses(index, draws.values, (*own.key, start))
            ratios[index, rows] = np.exp(draws.log_ratio)

    evaluator.each(fill, range(0, net.rows, size), size)
    figures, moments = [], []
    for quantity, target in zip(quantities(program), targets, strict=True):
        own_losses, ratio = losses[quantity.stream][quantity.place], ratios[quantity.stream]
        figures.append(figure(quantity, target, own_losses, ratio / net.rows))
        moments.append(moments_of(target.own(quantity).sizes(quantity, own_losses), ratio))
    return Replicate.of(net.rows, figures), moments


def figure(
    quantity: Quantity, target: Target, losses: Array, weights: Array, exact: bool = False
) -> tuple[float, float, bool]:
    """A quantity's entries in a `Replicate`."""
    if quantity.kind == "mean":  # weighting only the rest spares the centre the weights' noise
        return 0.0, target.level + float(weights @ (losses - target.level)), False
    if quantity.kind == "probability":
        return 0.0, float(weights @ (quantity.holds(losses) == (target.side > 0))), False
    level, atom = order_statistic(losses, weights, quantity.probability, quantity.closed, exact)
    if quantity.kind == "quantile":
        return level, 0.0, atom
    return level, mean_excess(losses, weights, level, quantity.probability), False


def moments_of(sizes: Array, ratios: Array) -> Moments:
    """Of one quantity's sizes."""
    moments = Moments.of(np.array([ratios @ sizes]), sizes, ratios)
    return replace(moments, plain=min(moments.plain, LARGEST_GAIN * len(sizes)))
