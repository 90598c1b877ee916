"""Mixtures whose components each have a covariance, for regions that round modes serve badly.

A radial tail needs wide components that are not shifted, and a corner needs a thin one. They are
fitted by weighted EM (Geyer, Papaioannou and Straub, 2019), with diagonal or full covariances, and
judged by the estimator's second moment, half of it on draws that the fit has not seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isopt._sampling.adaptation.clusters import normalise
from isopt._sampling.adaptation.modes import assemble, shrink, temper
from isopt._sampling.mixture import Component, Mixture, Stack, log_sum_exp, stretch
from isopt._types import Array

LEAST_DRAWS = 12  # that matter, for each component of a fit
MOST_DRAWS = 2048  # more add little to a fit, and are thinned
FIT_DRAWS = 24  # effective draws for each component: weights are flattened until there are so many
COUNTS = (1, 2, 3, 4, 6, 9, 14)  # of components, tried in turn...
PATIENCE = 2  # ...until so many in a row are no better
SWEEPS = 8  # of EM
LARGEST_FULL = 32  # dimension for a full covariance
MARGIN = 1.15  # on each spread that is fitted, since too narrow costs far more than too wide
EARNED = 2.0  # nats over all of a component's draws, that an axis needs for a spread of its own
BETTER = 0.1  # nats of the second moment, that a larger fit must gain


class Sample(NamedTuple):
    """The draws that matter."""

    z: Array  # (dimension, draws)
    weights: Array  # under the ideal density
    log_sizes: Array

    def take(self, index: Array | slice) -> Sample:
        return Sample(self.z[:, index], self.weights[index], self.log_sizes[index])

    def log_moment(self, mixture: Mixture) -> float:
        """Of the weighted sizes under another sampler, up to a constant."""
        logs = np.log(self.weights) + self.log_sizes + mixture.log_ratio(self.z)
        return float(log_sum_exp(logs))


def fitted(
    old: Mixture | None, sample: Sample, rng: np.random.Generator
) -> tuple[Mixture | None, float]:
    """The best such mixture and its `log_moment`; None if the draws are too few for any."""
    order = rng.permutation(len(sample.weights))
    seen, unseen = (sample.take(order[half::2]) for half in (0, 1))
    seen = seen.take(slice(MOST_DRAWS))
    best: tuple[float, Mixture | None, bool] = np.inf, None, False
    for full in (False, True)[: 1 + (1 < len(sample.z) <= LARGEST_FULL)]:
        least, failures = np.inf, 0
        for shares in _starts(old, seen, full, rng):
            mixture = _maximised(seen, shares, full, SWEEPS)
            moment = unseen.log_moment(mixture)
            failures = 0 if moment < least - BETTER else failures + 1
            least = min(least, moment)
            if moment < best[0] - BETTER:
                best = moment, mixture, full
            if failures >= PATIENCE:
                break
    if best[1] is None:
        return None, np.inf
    whole = sample.take(order[: 2 * MOST_DRAWS])
    mixture = _maximised(whole, _shares(best[1], whole.z), best[2], SWEEPS // 2)
    return mixture, sample.log_moment(mixture)


def _starts(
    old: Mixture | None, sample: Sample, full: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """Each component's shares of the draws, for EM to begin with."""
    dimension, draws = sample.z.shape
    most = draws // (LEAST_DRAWS + 2 * dimension * full)
    if old is not None and old.shaped and len(old.modes) <= min(most, COUNTS[-1]):
        yield _shares(old, sample.z)
    # Squares tell apart the groups of coordinates that radial tails lie along, whatever the signs.
    features = sample.z if full else np.vstack([sample.z, np.abs(sample.z) * 2])
    chances, distances = temper(sample.weights, draws / 4)[0], np.zeros((0, draws))
    for count in (count for count in COUNTS if count <= most):
        while len(distances) < count:  # Arthur and Vassilvitskii's seeds
            odds = chances * (distances.min(axis=0) ** 2 + 1e-9 if len(distances) else 1)
            seed = features[:, [rng.choice(draws, p=odds / odds.sum())]]
            distances = np.vstack([distances, ((features - seed) ** 2).sum(axis=0)])
        yield normalise(-4 * distances / distances.min(axis=0).mean().clip(1e-9))


def _shares(mixture: Mixture, z: Array) -> Array:
    return normalise(Stack(mixture.modes).log_densities(z) + np.log(mixture.masses)[:, None])


def _maximised(sample: Sample, shares: Array, full: bool, sweeps: int) -> Mixture:
    z, dimension = sample.z, len(sample.z)
    weights, squares = temper(sample.weights, FIT_DRAWS * len(shares) + dimension)[0], z * z
    for sweep in range(sweeps + 1):
        own = shares * weights
        own = own[own.sum(axis=1) > 1e-9]
        masses = own.sum(axis=1)
        own /= masses[:, None]
        draws = 1 / np.einsum("kn,kn->k", own, own)
        means = own @ z.T
        # The law's own covariance counts for one draw, so that no component collapses on a few.
        trust = (draws / (draws + 1))[:, None]
        if full:
            centred = z - means[:, :, None]
            variances, axes = np.linalg.eigh((centred * own[:, None]) @ centred.mT)
            variances = trust * variances.clip(0) + 1 - trust
            distances = np.einsum("kdn,kd->kn", (axes.mT @ centred) ** 2, 1 / variances)
        else:
            variances = trust * (own @ squares.T - means**2).clip(0) + 1 - trust
            distances = (1 / variances) @ squares - 2 * (means / variances) @ z
            distances += (means**2 / variances).sum(axis=1, keepdims=True)
        if sweep < sweeps:
            constants = np.log(masses) - np.log(variances).sum(axis=1) / 2
            shares = normalise(constants[:, None] - distances / 2)
    frames = axes.mT if full else [None] * len(means)
    modes = tuple(map(_component, means, variances, frames, draws))
    return Mixture(modes, masses / masses.sum(), shaped=True)


def _component(mean: Array, variances: Array, axes: Array | None, draws: float) -> Component:
    """With only the spreads and the shifts that stand out from the noise of so many draws."""
    dimension = len(mean)
    blur = 0.0 if axes is None else np.sqrt(dimension / draws)  # Marchenko and Pastur's
    own = (draws * stretch(variances) > EARNED) & (np.abs(np.sqrt(variances) - 1) > blur)
    frame = np.eye(dimension) if axes is None else axes
    spreads = np.sqrt(np.where(own, variances, 1.0))
    mean = (spreads * shrink(frame @ mean / spreads, 1 / draws)) @ frame
    widened = variances * MARGIN ** (2 / np.sqrt(max(own.sum(), 1)))
    return assemble(mean, frame[own], widened[own], 1.0)
