"""Mixtures whose components each have a covariance, for regions that round modes serve badly.

A radial tail needs wide components that are not shifted, and a corner needs a thin one. They are
fitted by weighted EM (Geyer, Papaioannou and Straub, 2019), with diagonal or full covariances, and
judged by the estimator's second moment, on draws that the fit has not seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isopt._sampling.adaptation.clusters import normalise
from isopt._sampling.adaptation.modes import assemble, shrink, temper
from isopt._sampling.mixture import Component, Mixture, Stack, log_sum_exp, stretch
from isopt._types import Array, Index

LEAST_DRAWS = 12  # that matter, for each component of a fit
MOST_DRAWS = 2048  # more add little to a fit, and are thinned
FIT_DRAWS = 24  # effective draws for each component: weights are flattened until there are so many
COUNTS = (1, 2, 3, 4, 6, 9, 14)  # of components, tried in turn...
PATIENCE = 2  # ...until so many in a row are no better
SWEEPS = 8  # of EM
LARGEST_FULL = 32  # dimension for a full covariance
MARGIN = 1.4  # on narrow spreads, since too narrow costs far more than too wide
EARNED = 2.0  # nats over all of a component's draws, that an axis needs for a spread of its own
PARSIMONY = 0.1  # nats of the second moment, that each further component must gain


class Sample(NamedTuple):
    """The draws that matter."""

    z: Array  # (dimension, draws)
    weights: Array  # under the ideal density
    log_sizes: Array

    def take(self, index: Index) -> Sample:
        return Sample(self.z[:, index], self.weights[index], self.log_sizes[index])

    def loss(self, mixture: Mixture) -> float:
        """The log of the second moment under another sampler, up to a constant.

        One heavy draw sways that figure, so it is averaged with twice the divergence, which equals
        it for a normal target but overlooks a small region that is left out.
        """
        logs, weights = (
            self.log_sizes + mixture.log_ratio(self.z),
            self.weights / self.weights.sum(),
        )
        return float(log_sum_exp(np.log(weights) + logs) / 2 + weights @ logs)


def challenger(
    old: Mixture, rival: Mixture, sample: Sample, margin: float, rng: np.random.Generator
) -> Mixture | None:
    """The best such mixture, if its `loss` is below the rival's by that margin."""
    order = rng.permutation(len(sample.weights))
    seen, unseen = sample.take(order[::2][:MOST_DRAWS]), sample.take(order[1::2])
    best: tuple[float, Mixture | None, bool] = np.inf, None, False
    for full in (False, True)[: 1 + (1 < len(sample.z) <= LARGEST_FULL)]:
        least, failures = np.inf, 0
        for shares in _starts(old, seen, full, rng):
            mixture = _maximised(seen, shares, full, SWEEPS)
            loss = unseen.loss(mixture) + PARSIMONY * len(mixture.modes)
            failures, least = 0 if loss < least else failures + 1, min(least, loss)
            if loss < best[0]:
                best = loss, mixture, full
            if failures >= PATIENCE:
                break
    if best[1] is None or unseen.loss(best[1]) > unseen.loss(rival) - margin:
        return None
    whole = sample.take(order[: 2 * MOST_DRAWS])
    return _maximised(whole, _shares(best[1], whole.z), best[2], SWEEPS // 2)


def _starts(old: Mixture, sample: Sample, full: bool, rng: np.random.Generator) -> Iterator[Array]:
    """Each component's shares of the draws, for EM to begin with."""
    dimension, draws = sample.z.shape
    most = draws // (LEAST_DRAWS + 2 * dimension * full)
    if old.shaped and len(old.modes) <= min(most, COUNTS[-1]):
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
    bulk = float(np.median(variances)) if axes is None else 1.0
    own = (draws * stretch(variances / bulk) > EARNED) & (
        np.abs((variances / bulk) ** 0.5 - 1) > blur
    )
    rest = float(variances[~own].mean()) if not own.all() else 1.0
    if np.count_nonzero(~own) * draws * stretch(rest) < 2 * EARNED:
        rest = 1.0
    frame = np.eye(dimension) if axes is None else axes
    spreads = np.sqrt(np.where(own, variances, rest))
    mean = (spreads * shrink(frame @ mean / spreads, 1 / draws)) @ frame
    widening = MARGIN ** (2 / np.sqrt(max(int(np.sum(spreads < 1)), 1)))
    variances = np.append(variances[own], rest)
    variances = np.where(variances < 1, np.minimum(widening * variances, 1.0), variances)
    return assemble(mean, frame[own], variances[:-1], variances[-1])
