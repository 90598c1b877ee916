"""Sort weighted scores into modes: follow the known ones, and find new ones.

This is EM for round normal clusters, started with too many. Each draw is scored by what the other
draws predict for it, so that a cluster cannot live on its own noise, in any dimension.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._sampling.mixture import log_sum_exp
from isopt._types import Array, Index, Mask

MOST_MODES = 48  # each one costs time in every draw
MOST_BIRTHS = 12  # candidates in one call
MOST_DRAWS = 2048  # more add little to the choice of clusters, and are thinned
SWEEPS = 3  # of EM, between two rounds of pruning
POWER_STEPS = 8  # enough to find an axis that stands out
SEED_LENGTH = 2.5  # a candidate starts at most this far toward its draw, which is mostly noise
NEAR = 1.5  # two round laws this many spreads apart do no better than one
LEAST_GAIN = 0.1  # nats for each unit of its own mass, which any cluster must earn...
BIRTH_COST = 3.0  # ...and nats in all against luck: this for a new one, half for a known one
EMPTY = 1e-300  # stands for no weight at all


@dataclass(frozen=True, eq=False)
class Clusters:
    """Round normal laws, each with the point that its mean is shrunk toward."""

    origins: Index  # the known mode that each one follows, or -1 if it is new
    anchors: Array  # (clusters, dimension)
    means: Array  # (clusters, dimension)
    variances: Array  # at least 1
    masses: Array

    def take(self, keep: Mask) -> Clusters:
        return Clusters(*(field[keep] for field in vars(self).values()))

    def log_densities(self, z: Array) -> Array:
        """Each one's mass times its density, with shape (clusters, draws)."""
        variances = self.variances[:, None]
        logs = _squared_distances(self.means, z) / variances + len(z) * np.log(variances)
        return np.log(self.masses)[:, None] - logs / 2


def cluster(known: Clusters, z: Array, weights: Array, rng: np.random.Generator) -> Clusters:
    """The clusters that the draws bear out, and known ones on which the draws are silent."""
    if len(weights) > MOST_DRAWS:
        chances = np.minimum(MOST_DRAWS * np.sqrt(weights) / np.sqrt(weights).sum(), 1)
        kept = rng.random(len(weights)) < chances
        z, weights = z[:, kept], weights[kept] / chances[kept]
    weights = weights / weights.sum()
    prior = _with_births(known, z, weights, rng)
    shares = normalise(prior.log_densities(z))
    silent = np.zeros(len(shares), bool)
    silent[: len(known.masses)] = normalise(known.log_densities(z)).sum(axis=1) < 1
    for cost in (0.0, BIRTH_COST / 2, BIRTH_COST):
        for _ in range(SWEEPS):
            fitted, logs = _sweep(prior, z, weights, shares)
            shares = normalise(logs)
        costs = np.where(silent, -np.inf, np.where(prior.origins < 0, cost, cost / 2))
        keep, shares = _prune(fitted, weights, shares, costs)
        prior, silent = prior.take(keep), silent[keep]
        if len(shares) == 1:
            break
    return _sweep(prior, z, weights, shares)[0]


def normalise(logs: Array) -> Array:
    """Each draw's shares among the rows of `logs`."""
    return np.exp(logs - log_sum_exp(logs))


def _squared_distances(points: Array, z: Array) -> Array:
    lengths = np.einsum("kd,kd->k", points, points)
    return lengths[:, None] - 2 * np.dot(points, z) + np.einsum("dn,dn->n", z, z)


def _with_births(known: Clusters, z: Array, weights: Array, rng: np.random.Generator) -> Clusters:
    """Add candidates at heavy draws, since a heavy draw is one that the sampler serves badly."""
    count = min(MOST_BIRTHS, 2 + len(weights) // 4, len(weights), MOST_MODES - len(known.masses))
    seeds = z[:, np.argsort(rng.exponential(size=len(weights)) / (weights**2 + EMPTY))[:count]]
    seeds = np.hstack([_extremes(known, z, weights, rng), seeds])[
        :, : MOST_MODES - len(known.masses)
    ]
    count = seeds.shape[1]
    parents = np.vstack([known.means, np.zeros(len(z))])
    anchors = parents[_squared_distances(parents, seeds).argmin(axis=0)]
    steps = seeds.T - anchors
    squares = np.einsum("kd,kd->k", steps, steps) + EMPTY
    reach = np.maximum(1 - len(z) / squares, np.minimum(SEED_LENGTH / np.sqrt(squares), 1))
    return Clusters(
        np.concatenate([known.origins, np.full(count, -1)]),
        np.vstack([known.anchors, anchors]),
        np.vstack([known.means, anchors + reach[:, None] * steps]),
        np.concatenate([known.variances, np.ones(count)]),
        np.concatenate([known.masses, np.full(count, 1 / (count + len(known.masses)))]),
    )


def _extremes(known: Clusters, z: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Points far out at both ends of the axis along which the draws stray most from their modes."""
    nearest = known.means[known.log_densities(z).argmax(axis=0)].T
    strays = z - nearest
    axis = rng.standard_normal(len(z))
    for _ in range(POWER_STEPS):
        axis = strays @ (weights * (axis @ strays))
        axis /= np.linalg.norm(axis) + EMPTY
    x = axis @ strays
    ends = [x.argmin(), x.argmax()]
    return nearest[:, ends] + np.outer(axis, x[ends])


def _sweep(prior: Clusters, z: Array, weights: Array, shares: Array) -> tuple[Clusters, Array]:
    """Refit the clusters, and score each draw under the fit that leaves it out."""
    dimension = len(z)
    own = shares * weights
    masses = own.sum(axis=1, keepdims=True) + EMPTY
    own /= masses
    noises = own * weights / masses
    noise = noises.sum(axis=1, keepdims=True).clip(1e-9, 1e9)  # one over the effective draws
    noise[masses <= 2 * EMPTY] = 1e9

    steps = np.dot(own, z.T) - prior.anchors
    step_squares = np.einsum("kd,kd->k", steps, steps)[:, None]
    squares = _squared_distances(prior.anchors, z)
    along = np.dot(steps, z) - np.einsum("kd,kd->k", steps, prior.anchors)[:, None]

    scatter = ((own * squares).sum(axis=1, keepdims=True) - step_squares) / dimension
    variances = (scatter + noise * prior.variances[:, None]) / np.maximum(noise, 1)
    variances[variances < 1 + np.sqrt(8 * noise / dimension)] = 1
    drift = np.maximum(step_squares / dimension - variances * noise, 0)  # the prior's variance
    means = prior.anchors + drift / (drift + variances * noise) * steps

    others = np.maximum(1 - own, 1e-6)
    other_noise = np.maximum(noise - noises, 1e-9 * noise + 1e-6 * own**2) / others**2
    trust = drift / (drift + variances * other_noise)
    pull = trust / others
    push = 1 + pull * own
    errors = push**2 * squares - 2 * pull * push * along + pull**2 * step_squares
    spread = variances + drift * (1 - trust)
    # Before the draws speak, the known modes share the weight of about one draw each.
    unit = weights @ weights
    floors = unit * np.where(prior.origins < 0, 0.5, len(masses) * prior.masses)[:, None]
    logs = np.log(masses * others + floors) - (errors / spread + dimension * np.log(spread)) / 2
    fitted = Clusters(prior.origins, prior.anchors, means, variances[:, 0], (masses + floors)[:, 0])
    return fitted, logs


def _prune(fitted: Clusters, weights: Array, shares: Array, costs: Array) -> tuple[Mask, Array]:
    """Merge clusters that are near, then drop those that earn too little, the worst first."""
    new = fitted.origins < 0
    keep = np.ones(len(new), bool)
    variances = fitted.variances
    near = _squared_distances(fitted.means, fitted.means.T) < NEAR**2 * variances[:, None]
    near &= np.abs(np.log(variances[:, None] / variances)) < NEAR / np.sqrt(fitted.means.shape[1])
    for k in np.lexsort([-fitted.masses, new]):
        if keep[k]:
            twins = near[k] & keep
            twins[k] = False
            shares[k] += shares[twins].sum(axis=0)
            keep[twins] = False
        near[:, k] = False

    while keep.sum() > 1:
        alive = np.flatnonzero(keep)
        own = shares[alive] + 1e-12
        own /= own.sum(axis=0)
        masses = own @ weights
        gains = (np.log1p(-masses) - np.log1p(-own) @ weights) / masses
        noise = own @ weights**2 / masses**2
        margins = gains - LEAST_GAIN - costs[alive] * noise
        if margins.min() >= 0:
            break
        keep[alive[margins.argmin()]] = False
    shares = shares[keep] + 1e-100
    return keep, shares / shares.sum(axis=0)
