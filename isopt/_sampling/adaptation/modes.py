"""Estimate the shift and the spread of one mode from the draws that belong to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from isopt._sampling.mixture import Component, stretch
from isopt._types import Array

SHORT = 0.5  # a shorter mean has no direction worth following
MEAN_DRAWS = 32  # effective draws that suffice to place a mode
SHAPE_DRAWS = 8  # fewer for its spread, which drifts outward under flattened weights
MOST_AXES = 6  # of its own spread, for one component
LEAST_GAIN = 0.25  # nats that a spread must earn, since a plain shift keeps the best balance
EDGE = 0.25  # beyond a plane at c, the variance is about 1 / (1 + c²); this share of that is thin
MARGIN = 1.3  # fitted narrow spreads are widened, since too narrow costs far more than too wide
THINNEST = 1e-7  # of a spread, so that its square survives beside 1
DRAWS_PER_AXIS = 1.1  # effective draws for each dimension, below which no new axes are sought


@dataclass(frozen=True, eq=False)
class Evidence:
    """A batch as one mode sees it."""

    z: Array  # (dimension, rows), all of the batch
    log_ratio: Array
    importance: Array  # each draw's weight under the ideal density
    shares: Array  # the mode's share of each draw that matters, and 0 for the others

    def weights(self, enough: float) -> tuple[Array, float, float]:
        """The mode's own weights, one over their effective number, and their flattening power."""
        own = np.flatnonzero(self.shares > 1e-9 * self.shares.max())
        flat, power = temper(self.importance[own], enough, self.shares[own])
        weights = np.zeros(len(self.shares))
        weights[own] = flat
        return weights, float(flat**2 @ (1 / self.shares[own])), power


def estimate(
    old: Component | None, anchor: Array, variance: float, evidence: Evidence
) -> Component:
    """A mode's next component. Its cluster has that variance, and started from the anchor."""
    weights, noise, power = evidence.weights(MEAN_DRAWS)
    if old is None and noise > 1 / 2:
        mean = beside(evidence.z @ weights)
    elif old is not None and old.rest == 1 and anchor @ anchor > SHORT**2:
        mean = _follow(anchor, evidence, weights, noise, power)
    else:
        mean = anchor + shrink(evidence.z @ weights - anchor, variance * noise)
    return _shape(mean, old, evidence.z, *evidence.weights(SHAPE_DRAWS)[:2])


def temper(weights: Array, enough: float, shares: Array | None = None) -> tuple[Array, float]:
    """Flatten weights until half the draws, or `enough`, are effective, and normalise them.

    A few heavy draws would otherwise pull the whole mixture to themselves. Flattening makes the
    step a partial one, and fades as the sampler improves. The power that does it comes second.
    """
    shares = np.ones(len(weights)) if shares is None else shares
    weights = weights / weights.max()
    target = min(enough, shares.sum() / 2)
    for power in np.linspace(1, 0, 11):
        flat = weights**power
        if (shares @ flat) ** 2 >= target * (shares @ flat**2) > 0:
            break
    return shares * flat / (shares @ flat), float(power)


def beside(point: Array) -> Array:
    """A mean for a mode known by one draw: the draw, or just its coordinates that stand out."""
    sparse = shrink(point, float(np.mean(point**2)))
    return sparse if sparse @ sparse > 1 else point


def shrink(step: Array, noise: float) -> Array:
    """Shrink a vector whose entries have errors of variance `noise`.

    Entries that stand out are kept, and James and Stein's rule is applied to the rest.
    """
    small = step**2 < (2 * np.log(step.size) + 1) * noise
    square = step[small] @ step[small]
    return np.where(small, max(1 - small.sum() * noise / square, 0) if square else 0, 1) * step


def _follow(mean: Array, evidence: Evidence, weights: Array, noise: float, power: float) -> Array:
    """Move a known mode's mean: along itself, which is easy, and then across."""
    z = evidence.z
    length = np.linalg.norm(mean)
    axis = mean / length
    x = axis @ z - length
    # These turn the batch into draws from the plain shift to the old mean.
    base = evidence.log_ratio + length * x
    base = np.exp(base - base.max())
    bins = (x.clip(-5, 5) + 5) * np.sqrt(base.sum() ** 2 / (base @ base)) / 4
    bins = bins.astype(np.intp)

    def across(terms: Array) -> tuple[Array, float]:
        # Whatever depends on x alone has no mean across the axis, and so only adds noise.
        terms = terms - base * (np.bincount(bins, terms) / (np.bincount(bins, base) + 1e-300))[bins]
        total = z @ terms
        return total - (total @ axis) * axis, float(terms @ terms)

    new_length = length + (weights @ x) / (1 + noise / 2)
    if noise > 1 / 8:  # too few draws to bin
        step = z @ weights - (length + weights @ x) * axis
        return new_length * axis + shrink(step, noise)
    step, noise = across(weights)

    # Where the region has a flat edge, the unweighted draws inside it lean along its normal.
    # That uses every draw near the edge, so it is far more precise; it is used if it agrees.
    inside = base * (evidence.importance > 0)
    lean = (inside - base * inside.sum() / base.sum()) @ x
    if lean > 3 * np.sqrt(inside @ inside):
        turn, turn_noise = across(inside * new_length / lean)
        misfit = power * turn - step  # flattened weights take only that much of the step
        allowed = special.chdtri(len(z), 1e-3) * (noise + power**2 * turn_noise)
        if power**2 * turn_noise < noise and misfit @ misfit < allowed:
            turn = shrink(turn, turn_noise)
            return (new_length * axis + turn) / (1 + (1 - power) * (turn @ turn) / new_length**2)
    return new_length * axis + shrink(step, noise)


def _shape(mean: Array, old: Component | None, z: Array, weights: Array, noise: float) -> Component:
    """The component about a mean, with any spread that differs clearly from a plain shift's."""
    dimension, own = mean.size, weights > 1e-4 * noise
    weights, z = weights[own], z[:, own]
    if noise > 1 / 4:  # too few draws to judge a spread
        if old is None:
            return Component.at(mean)
        return assemble(mean, *_stretched(old), old.rest**2)
    centroid = z @ weights
    z = z - centroid[:, None]
    z *= np.sqrt(weights / (1 - noise))
    total = np.vdot(z, z)

    if DRAWS_PER_AXIS * dimension * noise < 1:
        variances, vectors = np.linalg.eigh(z @ z.T)
        axes, blur = vectors.T, np.sqrt((dimension - 1) * noise)
    else:
        axes, blur = (np.empty((0, dimension)) if old is None else _stretched(old)[0]), 0.0
        variances = ((axes @ z) ** 2).sum(axis=1)

    # Noise alone scatters the variances between Marchenko and Pastur's two edges.
    bulk = total / dimension if stretch(total / dimension) * dimension > LEAST_GAIN else 1.0
    if len(axes) == dimension <= MOST_AXES:  # there is room for each narrow axis to stand alone
        bulk = max(bulk, 1.0)
    thin = EDGE * bulk / (1 + (axes @ centroid) ** 2 / bulk)
    narrow = variances * np.exp(4 * np.sqrt(noise)) < (1 - blur) ** 2 * thin
    spike = dimension * weights.max() if blur else 0.0  # what one heavy draw adds along itself
    wide = variances > ((1 + blur) ** 2 + spike) * (1 + np.sqrt(noise)) * bulk
    gains = stretch(variances / bulk) * (narrow | wide)
    chosen = np.argsort(-gains)[: min(MOST_AXES, np.count_nonzero(gains > LEAST_GAIN))]

    # The rest is judged across the mean, since an edge narrows the draws along it.
    axes, variances, narrow = axes[chosen], variances[chosen], narrow[chosen]
    frame = _frame(mean, axes)
    free = dimension - len(frame)
    rest = max((total - np.sum((frame @ z) ** 2)) / free, THINNEST**2) if free else 1.0
    if free * stretch(rest) < LEAST_GAIN + 4 * noise or EDGE ** (1 / max(free, 1)) < rest < 1:
        rest = 1.0
    if not free and bulk > 1:
        rest = bulk

    # A thin axis is useless unless the mean lies on it to the same precision.
    mean = mean + (axes[narrow] @ (centroid - mean)) @ axes[narrow]
    if rest < EDGE:
        mean = centroid
    variances = np.where(narrow, variances * (MARGIN / (1 - blur**2)) ** 2, variances)
    if rest < 1:
        rest *= MARGIN ** (2 / np.sqrt(free))
    return assemble(mean, axes, variances, rest)


def _stretched(component: Component) -> tuple[Array, Array]:
    own = (component.spreads != component.rest) & (component.spreads != 1)
    return component.axes[own], component.spreads[own] ** 2


def _frame(mean: Array, axes: Array) -> Array:
    """The axes, and then the direction of whatever of the mean lies outside them."""
    outside = mean - (axes @ mean) @ axes
    outside -= (axes @ outside) @ axes
    length = np.linalg.norm(outside)
    return np.vstack([axes, outside / length]) if length > THINNEST else axes


def assemble(mean: Array, axes: Array, variances: Array, rest: float) -> Component:
    """The component with that mean, those variances along the axes, and `rest` across them."""
    if not len(axes):
        return Component.at(mean, np.sqrt(rest))
    frame = _frame(mean, axes)
    spreads = np.sqrt(np.append(variances, rest)[: len(frame)]).clip(THINNEST)
    centre = frame @ mean
    order = np.argsort(-(centre**2 / 2 + stretch(spreads**2)))
    return Component(frame[order], centre[order], spreads[order], float(np.sqrt(rest)))
