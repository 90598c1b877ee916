"""Fit a mixture to the density proportional to size * p, from one batch of scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from isopt._sampling.adaptation import covariances
from isopt._sampling.adaptation.clusters import MOST_MODES, Clusters, cluster, normalise
from isopt._sampling.adaptation.modes import SHORT, Evidence, beside, estimate, temper
from isopt._sampling.mixture import LAW_SHARE, Component, Mixture
from isopt._types import Array

# Plain sampling keeps every coordinate balanced, which is worth more than a small gain.
# Its second moment over the ideal one is the most that any sampler can gain.
LEAST_POTENTIAL = 3.0  # below this, sampling stays plain
HIGH_POTENTIAL = 8.0  # above this, any progress is taken
CLEAR_GAIN = 2.0  # and in between, the mixture must cut the second moment by this factor
LEAST_DIVERGENCE = 0.2  # nats; modes that all lie this near the law are noise
LEAST_MASS = 1e-6  # a mode with less is forgotten
CLUSTER_DRAWS = 128  # effective draws, beyond one a dimension, that suffice to find the modes
MOST_TRIALS = 12  # modes placed at the heaviest draws, in one call...
HEAVY = 4.0  # ...if they outweigh the next by this factor
EXPLORER_SHARE = 0.25  # of the draws, at most
EXPLORER_ROWS = 64  # draws a batch that look for new modes
EXPLORER_DEPTH = 2.0  # their spread puts the known modes this many spreads out...
EXPLORER_NATS = 7.0  # ...unless that is about this far from the law, where weights tell nothing
CATCH_UP = (
    1.0  # a mode whose draws all miss moves outward, to a mass that is this many nats less...
)
POOR = 0.06  # of the draws are effective: with fewer, round modes may be the wrong shape...
SHAPE_DRAWS = 96  # ...and so many that matter can show a better one
FEW_MODES = 4  # so few cannot fit a batch's own noise, and are judged on it
HYSTERESIS = 0.4  # nats of the second moment that it takes to change from one kind to the other
MISSED_HITS = 12  # ...unless this many should have hit, and then it is forgotten


def target_weights(log_ratio: Array, sizes: Array) -> tuple[Array, float]:
    """The draws' weights under the ideal density, and plain sampling's second moment over its."""
    with np.errstate(divide="ignore"):
        log_sizes = np.log(sizes)
    logs = log_sizes + log_ratio
    weights = np.exp(logs - logs.max())
    total = weights.sum()
    weights /= total
    log_mean = logs.max() + np.log(total / len(sizes))
    return weights, float(weights @ np.exp(np.minimum(log_sizes - log_mean, 600)))


def fit(
    mixture: Mixture | None, z: Array, log_ratio: Array, sizes: Array, rng: np.random.Generator
) -> Mixture | None:
    """The next mixture, or None where plain sampling does as well. Some size must be positive."""
    if mixture is not None and len(mixture.modes) > MOST_MODES:
        return mixture  # they were placed from outside, and no batch has the draws to move so many
    weights, potential = target_weights(log_ratio, sizes)
    if potential < LEAST_POTENTIAL:
        return None
    fitted = improve(mixture, z, log_ratio, weights, rng)
    if max(mode.divergence for mode in fitted.modes) < LEAST_DIVERGENCE:
        return None
    if potential < HIGH_POTENTIAL:
        plain = weights * (sizes / sizes.max())
        if CLEAR_GAIN * plain @ np.exp(fitted.log_ratio(z)) > plain.sum():
            return None
    if (shaped := _shaped(mixture, fitted, z, log_ratio, weights, sizes, rng)) is not None:
        return shaped
    return _exploring(_with_trials(fitted, z, weights), len(sizes))


def _shaped(
    old: Mixture | None,
    fitted: Mixture,
    z: Array,
    log_ratio: Array,
    weights: Array,
    sizes: Array,
    rng: np.random.Generator,
) -> Mixture | None:
    """A mixture with covariances, where many draws matter but round modes weigh them unevenly."""
    hits = np.flatnonzero(weights > 1e-100)
    if old is None or len(hits) < SHAPE_DRAWS:
        return None
    if not old.shaped and POOR * len(weights) * (weights @ weights) < 1:
        return None
    if len(fitted.modes) <= FEW_MODES:  # it may only be the old sampler that lagged
        gains = np.exp(np.minimum(fitted.log_ratio(z[:, hits]) - log_ratio[hits], 600))
        if POOR * len(weights) * (weights[hits] ** 2 @ gains) < 1:
            return None
    sample = covariances.Sample(z[:, hits], weights[hits], np.log(sizes[hits]))
    return covariances.challenger(
        old, fitted, sample, -HYSTERESIS if old.shaped else HYSTERESIS, rng
    )


def improve(
    mixture: Mixture | None, z: Array, log_ratio: Array, weights: Array, rng: np.random.Generator
) -> Mixture:
    """One step from a mixture, or from the law itself, toward the weighted draws."""
    old = mixture or _law(len(z))
    hits = np.flatnonzero(weights > 1e-100)
    means = np.array([mode.mean for mode in old.modes])
    variances = np.array([max(mode.rest, 1.0) ** 2 for mode in old.modes])
    known = Clusters(np.arange(len(means)), means, means, variances, old.allotted)
    found = cluster(known, z[:, hits], temper(weights[hits], CLUSTER_DRAWS + len(z))[0], rng)
    all_shares = normalise(found.log_densities(z[:, hits]))

    # The old masses count for two draws a mode, so that one lucky draw starves none of them.
    memory = 2 * len(all_shares) * (weights @ weights)
    modes, masses = [], []
    for k, (origin, own) in enumerate(zip(found.origins, all_shares, strict=True)):
        before, mass = old.modes[origin] if origin >= 0 else None, own @ weights[hits]
        if before is None or (own.sum() >= 0.5 and mass > 0):
            shares = np.zeros(len(weights))
            shares[hits] = own
            evidence = Evidence(z, log_ratio, weights, shares)
            modes.append(estimate(before, found.anchors[k], found.variances[k], evidence))
        elif old.allotted[origin] * len(hits) < MISSED_HITS or len(all_shares) == 1:
            modes.append(_outward(before))
        else:
            continue
        masses.append(mass + (0 if before is None else memory * old.masses[origin]))
    return _heaviest(modes, np.array(masses) / sum(masses))


def combine(mixture: Mixture | None, added: Mixture, share: float) -> Mixture:
    """A mixture, or the law itself, with further modes that hold that share of the mass."""
    old = mixture or _law(added.modes[0].axes.shape[1])
    share = max(share, LEAST_MASS**0.5)
    masses = np.concatenate([(1 - share) * old.masses, share * added.masses])
    most = MOST_MODES if len(old.modes) <= MOST_MODES else len(masses)
    both = _heaviest([*old.modes, *added.modes], masses, most)
    return replace(old, modes=both.modes, masses=both.masses)


def _law(dimension: int) -> Mixture:
    return Mixture((Component.at(np.zeros(dimension)),), np.ones(1))


def _heaviest(modes: list[Component], masses: Array, most: int = MOST_MODES) -> Mixture:
    kept = [k for k in np.argsort(-masses)[:most] if masses[k] > LEAST_MASS]
    return Mixture(tuple(modes[k] for k in kept), masses[kept] / masses[kept].sum())


def _with_trials(mixture: Mixture, z: Array, weights: Array) -> Mixture:
    """Try a mode at each heavy draw that no shift accounts for.

    One draw proves nothing, but the trial's own draws soon will.
    """
    dimension = len(z)
    top = np.argsort(-weights)[: min(MOST_TRIALS + 1, np.count_nonzero(weights))]
    means = [mode.mean for mode in mixture.modes if not mode.is_wide]
    trials, masses = [], []
    for j in top[weights[top] > HEAVY * weights[top[-1]]]:
        point = z[:, j]
        if all(np.sum((point - mean) ** 2) > special.chdtri(dimension, 1e-3) for mean in means):
            means.append(beside(point))
            trials.append(Component.at(means[-1]))
            masses.append(weights[j])
    if not trials:
        return mixture
    return combine(mixture, Mixture(tuple(trials), np.array(masses) / sum(masses)), sum(masses) / 2)


def _exploring(mixture: Mixture, rows: int) -> Mixture:
    """Add a wide component where the modes may leave something out."""
    means = np.array([mode.mean for mode in mixture.modes])
    count, dimension = means.shape
    radius = float(mixture.masses @ np.linalg.norm(means, axis=1))

    # More modes than their span has sides are tiles on one curved region, with gaps between them.
    _, lengths, axes = np.linalg.svd(means * np.sqrt(mixture.allotted)[:, None], False)
    rank = np.count_nonzero(lengths > max(lengths[0] / 5, 1))
    if rank > 1 and count > 2 * rank:
        spreads = np.full(rank, np.sqrt(1 + radius**2 / rank))
        cover = Component(axes[:rank], np.zeros(rank), spreads)
        return replace(mixture, explorer=cover, explorer_share=EXPLORER_SHARE)

    # A small batch misses modes. Keep looking for them, as far out as the known ones lie.
    share = min(EXPLORER_ROWS / rows, EXPLORER_SHARE)
    spread = min(radius / EXPLORER_DEPTH, 1 + (EXPLORER_NATS / dimension) ** 0.5)
    if share < LAW_SHARE or spread < 1.25:
        return mixture
    explorer = Component(mixture.modes[0].axes[:1], np.zeros(1), np.full(1, spread), spread)
    return replace(mixture, explorer=explorer, explorer_share=share)


def _outward(mode: Component) -> Component:
    length = np.linalg.norm(mode.centre)
    if not mode.is_shift or length < SHORT:
        return mode
    return Component(mode.axes, mode.centre * (1 + CATCH_UP / length**2), mode.spreads)
