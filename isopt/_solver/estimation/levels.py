"""Which draws matter to each quantity, from one batch.

A tail that few draws reach is replaced by a nearer one, to which the sampler can adapt, as in the
multilevel cross-entropy method (Rubinstein and Kroese, 2004).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._sampling import weighting
from isopt._solver.estimation.quantities import Quantity, mean_excess, order_statistic
from isopt._types import Array

LEAST_MASS = 1e-305  # one over it is still a number
LARGEST = 1e306  # of a size
UNFORESEEN = 1e50  # the size of a loss beyond a CVaR's threshold, where none has been seen
PROGRESS = 0.4  # a level has moved on if its tail has less than this share of the last one's mass


@dataclass(frozen=True, eq=False)
class Target:
    """What a sampler should aim at for one quantity. Its `sizes` have a mean of about 1."""

    level: float = 0.0  # where the tail begins; for a mean, the centre of its losses
    side: int = 0  # -1 if an event is likelier than not, and its opposite is counted; 0 at first
    tie: float = 0.0  # the share of the draws at the level itself that the tail holds
    spread: float = 0.0  # the mean excess over the level
    mass: float = 1.0  # the tail's probability; for a mean, the mean distance from the centre
    arrived: bool = False  # at the quantity's own tail, with enough draws in it
    stalls: int = 0  # batches in a row that have come no nearer

    def sizes(self, quantity: Quantity, losses: Array) -> Array:
        return np.minimum(self._shape(quantity, losses) / self.mass, LARGEST)

    def unit(self, quantity: Quantity) -> float:
        """The change in the quantity that a mean size of 1 stands for."""
        return self.spread if quantity.kind in ("cvar", "quantile") else self.mass

    def own(self, quantity: Quantity) -> Target:
        """For a probability, the event itself in place of a nearer level."""
        if quantity.kind != "probability":
            return self
        return replace(self, level=0.0, tie=float(quantity.closed == (self.side > 0)))

    def _shape(self, quantity: Quantity, losses: Array) -> Array:
        if quantity.kind == "mean":
            return np.abs(losses - self.level)
        excess = self.side * losses - self.level
        inside = np.where(excess == 0, self.tie, excess > 0)
        if quantity.kind != "cvar":
            return inside
        if self.spread > 0:
            return (inside + np.maximum(excess, 0) / self.spread) / 2
        return np.where(excess > 0, UNFORESEEN, inside)


def aimed(quantity: Quantity, old: Target, losses: Array, weights: Array, elite: int) -> Target:
    """The next target: the quantity's own tail if it holds enough draws, else the `elite`'s."""
    if quantity.kind == "mean":
        new = Target(order_statistic(losses, weights / weights.sum(), 0.5, False, True)[0], 1)
        weighted = weights * new._shape(quantity, losses)
        new = replace(new, arrived=quantity.known or weighting.effective(weighted) >= elite / 2)
        moved = weighted.sum() * PROGRESS > old.mass or not old.side
    else:
        new = _tail(quantity, old, losses, weights, elite)
        weighted = weights * new._shape(quantity, losses)
        moved = LEAST_MASS < weighted.sum() < PROGRESS * old.mass
    mass = max(float(weighted.sum()), LEAST_MASS) if weighted.any() else old.mass
    return replace(new, mass=mass, stalls=0 if new.arrived or moved else old.stalls + 1)


def _tail(quantity: Quantity, old: Target, losses: Array, weights: Array, elite: int) -> Target:
    if quantity.kind == "probability":
        side = old.side or (1 if weights @ quantity.holds(losses) <= weights.sum() / 2 else -1)
        target = Target(side=side).own(quantity)
    else:
        target = _at_quantile(quantity, losses, weights)
    losses = target.side * losses
    hits = np.count_nonzero(losses >= target.level if target.tie else losses > target.level)
    if hits >= elite / 2 or (old.arrived and hits):
        return replace(target, arrived=True)
    level = float(np.partition(losses, -elite)[-elite])
    # Of an atom, the draws beyond it lead further, unless they are too few and the atom is rare.
    beyond, at = np.count_nonzero(losses > level), np.count_nonzero(losses == level)
    held = beyond < elite / 4 and at < len(losses) / 2 and not old.stalls
    spread = float(np.maximum(losses - level, 0).sum()) / max(int(beyond), 1)
    return Target(level, target.side, float(held), spread)


def _at_quantile(quantity: Quantity, losses: Array, weights: Array) -> Target:
    probability = quantity.probability
    level = order_statistic(losses, weights, probability, quantity.closed, True)[0]
    at = weights[losses == level].sum()
    spread = mean_excess(losses, weights, level, probability)
    return Target(level, 1, min(probability / at, 1.0) if at else 1.0, spread)
