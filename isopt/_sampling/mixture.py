"""Mixtures of normal laws, as samplers for independent standard normal scores.

Scores are stored one coordinate to a line, with shape (dimension, rows).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isopt._sampling.noise import TINY, quantile
from isopt._types import Array, Index

LAW_SHARE = 1 / 32  # of the draws come from the law itself, so that no ratio exceeds 32
EVEN_SHARE = 0.25  # are spread nearly evenly over the modes, so that small ones are not lost
TWIN_SHARE = 0.2  # of a narrow mode's draws have unit spread, and catch what it leaves out


@dataclass(frozen=True, eq=False)
class Component:
    """A normal law that is shifted and stretched along a few axes, and round across them."""

    axes: Array  # (rank, dimension), orthonormal; balanced draws are finest along the first
    centre: Array  # (rank,)
    spreads: Array  # (rank,)
    rest: float = 1.0  # the spread across the axes

    @classmethod
    def at(cls, mean: Array, spread: float = 1.0) -> Component:
        """The round law about a mean."""
        length = np.linalg.norm(mean)
        axis = mean / length if length else np.eye(1, mean.size)[0]
        return cls(axis[None], np.array([length]), np.array([spread]), spread)

    @property
    def mean(self) -> Array:
        return self.centre @ self.axes

    @property
    def divergence(self) -> float:
        """Kullback and Leibler's, from the standard normal law."""
        rank, dimension = self.axes.shape
        across = (dimension - rank) * stretch(self.rest**2)
        return float(self.centre @ self.centre / 2 + stretch(self.spreads**2).sum() + across)

    @property
    def is_wide(self) -> bool:
        return max(self.rest, self.spreads.max()) > 1

    @property
    def is_shift(self) -> bool:
        return self.rest == 1 and bool(np.all(self.spreads == 1))


class Stack:
    """Components side by side, padded to one rank, so that one product serves them all."""

    def __init__(self, components: Sequence[Component]) -> None:
        rank = max(component.centre.size for component in components)
        self.rest = np.array([component.rest for component in components])
        self.axes = np.zeros((len(components), rank, components[0].axes.shape[1]))
        self.centre = np.zeros((len(components), rank))
        self.spreads = np.repeat(self.rest[:, None], rank, axis=1)
        for k, component in enumerate(components):
            own = k, slice(component.centre.size)
            self.axes[own], self.centre[own], self.spreads[own] = (
                component.axes,
                component.centre,
                component.spreads,
            )
        self.is_round = bool(np.all(self.spreads == self.rest[:, None]))
        self.is_scaled = bool(np.any(self.rest != 1))
        self.linear = np.einsum("kr,krd->kd", self.centre / self.spreads**2, self.axes)
        self.constant = -(
            ((self.centre / self.spreads) ** 2 / 2 + np.log(self.spreads)).sum(axis=1)
            + (self.axes.shape[2] - rank) * np.log(self.rest)
        )

    def log_densities(self, z: Array) -> Array:
        """Log densities relative to the standard normal law, with shape (components, rows)."""
        logs = np.dot(self.linear, z)
        logs += self.constant[:, None]
        if self.is_scaled:
            logs += (1 - self.rest[:, None] ** -2) / 2 * np.einsum("dn,dn->n", z, z)
        if not self.is_round:
            bends = (self.rest[:, None] ** -2 - self.spreads**-2) / 2
            owners, axes = np.nonzero(bends)
            terms = np.zeros((len(logs), owners.size))
            terms[owners, np.arange(owners.size)] = bends[owners, axes]
            logs += np.dot(terms, np.dot(self.axes[owners, axes], z) ** 2)
        return logs


@dataclass(frozen=True, eq=False)
class Mixture:
    """A sampler for some modes, with the safeguards that keep its likelihood ratio bounded."""

    modes: tuple[Component, ...]
    masses: Array  # their shares of the ideal density
    explorer: Component | None = (
        None  # a wide component at the origin, for what lies between the modes
    )
    explorer_share: float = 0.0
    shaped: bool = False  # the modes were fitted with covariances of their own

    @cached_property
    def allotted(self) -> Array:
        """Each mode's share of the draws."""
        even = self.masses**0.25
        return (1 - EVEN_SHARE) * self.masses + EVEN_SHARE * even / even.sum()

    @cached_property
    def _weighted_components(self) -> tuple[tuple[Component, ...], Array]:
        axis = self.modes[0].axes[:1]
        pairs = [(Component(axis, np.zeros(1), np.ones(1)), LAW_SHARE)]
        if self.explorer is not None:
            pairs.append((self.explorer, self.explorer_share))
        allotted = (1 - LAW_SHARE - self.explorer_share) * self.allotted
        for mode, weight in zip(self.modes, allotted, strict=True):
            if min(mode.rest, mode.spreads.min()) < 1:
                twin = Component(mode.axes, mode.centre, mode.spreads.clip(1), max(mode.rest, 1.0))
                pairs += [(twin, TWIN_SHARE * weight), (mode, (1 - TWIN_SHARE) * weight)]
            else:
                pairs.append((mode, weight))
        components, weights = zip(*pairs, strict=True)
        return components, np.array(weights)

    @property
    def components(self) -> tuple[Component, ...]:
        """The law itself, any explorer, the modes, and a unit-spread twin of each narrow one."""
        return self._weighted_components[0]

    @property
    def weights(self) -> Array:
        return self._weighted_components[1]

    @cached_property
    def stack(self) -> Stack:
        return Stack(self.components)

    def log_ratio(self, z: Array) -> Array:
        """log(dP/dQ), where P is standard normal and Q is the mixture."""
        logs = self.stack.log_densities(z)
        logs += np.log(self.weights)[:, None]
        return -log_sum_exp(logs)

    def transform(self, uniforms: Array, noise: Array) -> Index:
        """Turn standard normals into draws, in place, and return the component of each.

        A uniform picks the component, and what is left of it replaces the first coordinate.
        """
        stack, (signs, owners, gather, scatter) = self.stack, self._reflections
        edges = np.cumsum(self.weights) - self.weights
        picks = np.searchsorted(edges, uniforms, side="right") - 1
        left = (uniforms - edges[picks]) / self.weights[picks]
        noise[0] = quantile(left)
        rank = signs.shape[1]
        for j in range(rank):
            noise[j] *= (signs[:, j] * stack.spreads[:, j])[picks]
            noise[j] += (signs[:, j] * stack.centre[:, j])[picks]
        if stack.is_scaled:
            noise[rank:] *= stack.rest[picks]
        noise -= np.dot(scatter, np.dot(gather, noise) * (owners[:, None] == picks))
        return picks

    @cached_property
    def _reflections(self) -> tuple[Array, Index, Array, Array]:
        signs = np.ones_like(self.stack.centre)
        gathers, scatters = [], []
        for k, component in enumerate(self.components):
            signs[k, : len(component.axes)], gather, scatter = reflection(component.axes)
            gathers.append(gather)
            scatters.append(scatter)
        owners = np.repeat(np.arange(len(self.components)), [len(gather) for gather in gathers])
        return signs, owners, np.vstack(gathers), np.hstack(scatters)


def reflection(axes: Array) -> tuple[Array, Array, Array]:
    """Signs, G and S such that I - S G is orthogonal and takes coordinate j to ±axes[j].

    It is a product of Householder reflections, which disturb the other coordinates least.
    """
    rank, dimension = axes.shape
    signs, gather, scatter = np.ones(rank), np.zeros((rank, dimension)), np.zeros((dimension, rank))
    for j, axis in enumerate(axes):
        normal = axis - axis @ scatter @ gather
        signs[j] = -np.copysign(1, normal[j])
        normal[j] -= signs[j]
        normal *= np.sqrt(2 / (normal @ normal))
        gather[j], scatter[:, j] = normal, normal - scatter @ (gather @ normal)
    return signs, gather, scatter


def stretch(variance: Array | float) -> Array:
    """The divergence, along one axis, of that variance from 1."""
    variance = np.maximum(variance, TINY)
    return (variance - 1 - np.log(variance)) / 2


def log_sum_exp(logs: Array) -> Array:
    """Over the first axis, without the overhead of SciPy's."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))
