"""Fit a mixture to the density proportional to size * p, from one batch of scores."""

from __future__ import annotations

import numpy as np

from isopt._sampling.clusters import Clusters, cluster, normalise
from isopt._sampling.mixture import Mixture, Part
from isopt._sampling.modes import Evidence, follow, shape, shrink
from isopt._types import Array

# Plain sampling keeps every coordinate balanced, which is worth more than a small gain.
# Its second moment over the ideal one is the most that any sampler can gain.
LITTLE_ROOM = 3.0  # below this, sampling stays plain
MUCH_ROOM = 8.0  # above this, any progress is taken
CLEAR_GAIN = 2.0  # and in between, the mixture must cut the second moment by this factor
LEAST_MASS = 1e-6  # a mode with less is forgotten
SHORT = 0.5  # a shorter mean has no direction worth following
CATCH_UP = 0.5  # how far a mode moves outward when none of its draws matter


def importance(log_ratio: Array, sizes: Array) -> tuple[Array, float]:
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
    weights, room = importance(log_ratio, sizes)
    if room < LITTLE_ROOM:
        return None
    fitted = improve(mixture, z, log_ratio, weights, rng)
    if all(mode.is_shift and not mode.centre.any() for mode in fitted.modes):
        return None
    if room < MUCH_ROOM:
        plain = weights * (sizes / sizes.max())
        if CLEAR_GAIN * plain @ np.exp(fitted.log_ratio(z)) > plain.sum():
            return None
    return fitted


def improve(
    mixture: Mixture | None, z: Array, log_ratio: Array, weights: Array, rng: np.random.Generator
) -> Mixture:
    """One step from a mixture, or from the law itself, toward the weighted draws."""
    old = mixture or Mixture((Part.at(np.zeros(len(z))),), np.ones(1))
    hits = np.flatnonzero(weights > 1e-100)
    means = np.array([mode.mean for mode in old.modes])
    variances = np.array([max(mode.rest, 1.0) ** 2 for mode in old.modes])
    known = Clusters(np.arange(len(means)), means, means, variances, old.allotted)
    found = cluster(known, z[:, hits], weights[hits], rng)
    all_shares = normalise(found.log_densities(z[:, hits]))

    modes, masses = [], all_shares @ weights[hits]
    for origin, anchor, own, mass in zip(
        found.origins, found.anchors, all_shares, masses, strict=True
    ):
        before = old.modes[origin] if origin >= 0 else None
        if before is not None and (own.sum() < 0.5 or mass == 0):
            modes.append(_outward(before))
            continue
        shares = np.zeros(len(weights))
        shares[hits] = own
        evidence = Evidence(z, log_ratio, shares, shares * weights / mass)
        if before is not None and anchor @ anchor > SHORT**2:
            mean = follow(anchor, evidence)
        else:
            mean = anchor + shrink(z @ evidence.weights - anchor, evidence.noise)
        modes.append(shape(mean, before, evidence))

    # The old masses count for two draws a mode, so that one lucky draw starves none of them.
    memory = 2 * len(modes) * (weights @ weights)
    masses += memory * np.where(found.origins >= 0, old.masses[found.origins], 0)
    masses /= masses.sum()
    kept = [k for k in np.argsort(-masses) if masses[k] > LEAST_MASS]
    return Mixture(tuple(modes[k] for k in kept), masses[kept] / masses[kept].sum())


def _outward(mode: Part) -> Part:
    length = np.linalg.norm(mode.centre)
    if not mode.is_shift or length < SHORT:
        return mode
    return Part(mode.axes, mode.centre * (1 + CATCH_UP / length**2), mode.spreads)
