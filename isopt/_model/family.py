"""The base of all sampling families."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from isopt._errors import ModelError
from isopt._sampling.blocks import Law, Samplers, Table
from isopt._types import Array

METHODS = ("draw", "log_ratio", "grad_log_ratio")


class Family:
    """Samplers P_mu for a law P, among which isopt learns the best. Subclass it for your own.

    A subclass sets `mu` and defines the three methods, each of which gets a value of mu in the
    shape of `mu`. Every valid P_mu must be able to draw all that P can.

    Attributes:
        mu: The `cp.Variable` that picks a sampler. Constraints on it go in the problem's list.
            After a solve, its value is the learned sampler.
        constraints: What keeps mu valid. Each problem that uses the family adds them to its own.

    Examples:
        Exponential laws of any rate, as samplers for the one of rate 1:

        >>> class Rate(isopt.Family):
        ...     def __init__(self):
        ...         self.mu = cp.Variable(name="log_rate")
        ...         self.constraints = [self.mu >= -5, self.mu <= 0]
        ...
        ...     def draw(self, rng, mu, rows):
        ...         return rng.exponential(np.exp(-mu), rows)
        ...
        ...     def log_ratio(self, x, mu):
        ...         return np.expm1(mu) * x - mu
        ...
        ...     def grad_log_ratio(self, x, mu):
        ...         return np.exp(mu) * x - 1
        >>> Rate().draw(np.random.default_rng(0), -2.0, 3).shape
        (3,)
    """

    mu: cp.Variable
    constraints: Sequence[cp.Constraint] = ()

    def draw(self, rng: np.random.Generator, mu: ArrayLike, rows: int) -> Array:
        """Independent draws from P_mu, with shape `(rows,)` or `(rows, r)`."""
        raise NotImplementedError

    def log_ratio(self, x: ArrayLike, mu: ArrayLike) -> Array:
        """log(dP/dP_mu) at each draw, with shape `(rows,)`."""
        raise NotImplementedError

    def grad_log_ratio(self, x: ArrayLike, mu: ArrayLike) -> Array:
        """The gradient of `log_ratio` in mu, with shape `(rows, *mu.shape)`."""
        raise NotImplementedError


class BuiltIn(Family):
    """The public face of `Samplers` that are a map from normal noise."""

    def __init__(self, source: Any, samplers: Samplers, shape: tuple[int, ...], name: str) -> None:
        self._source = source
        self._samplers = _ByColumns(samplers) if len(shape) > 1 else samplers
        self.mu = cp.Variable(shape, name=f"{name}.mu")
        self.constraints = []

    def draw(self, rng: np.random.Generator, mu: ArrayLike, rows: int) -> Array:
        """Independent draws from P_mu, with shape `(rows,)` or `(rows, r)`."""
        noise = rng.standard_normal((rows, self._samplers.noise))
        return self._samplers.draw(self._flat(mu), noise, rng)[0]

    def log_ratio(self, x: ArrayLike, mu: ArrayLike) -> Array:
        """log(dP/dP_mu) at each draw, with shape `(rows,)`."""
        return self._samplers.log_ratio(self._batch(x), self._flat(mu))

    def grad_log_ratio(self, x: ArrayLike, mu: ArrayLike) -> Array:
        """The gradient of `log_ratio` in mu, with shape `(rows, *mu.shape)`."""
        gradient = self._samplers.grad_log_ratio(self._batch(x), self._flat(mu))
        return gradient.reshape(len(gradient), *self.mu.shape, order="F")

    def _flat(self, mu: ArrayLike) -> Array:
        flat = np.asarray(mu, dtype=float).reshape(-1, order="F")
        if flat.size != self.mu.size:
            raise ModelError(f"{self.mu.name()} has shape {self.mu.shape}, not {np.shape(mu)}.")
        return flat

    def _batch(self, x: ArrayLike) -> Array:
        batch, shape = np.asarray(x, dtype=float), self._samplers.shape
        if batch.ndim == 0 or batch.shape[1:] != shape:
            expected = f"(rows, {', '.join(map(str, shape))})" if shape else "(rows,)"
            raise ModelError(f"A batch of draws has shape {expected}, not {batch.shape}.")
        return batch


class _ByColumns:
    """Samplers with a matrix mu. They count its entries as a draw's, by rows; CVXPY by columns."""

    def __init__(self, inner: Samplers) -> None:
        self.inner, self.shape, self.noise = inner, inner.shape, inner.noise
        self.law: Law | Table | None = inner.law
        self.foreign = inner.foreign
        self.outward = np.arange(np.prod(self.shape)).reshape(self.shape).ravel(order="F")
        self.inward = np.argsort(self.outward)

    def neutral(self) -> Array:
        return self.inner.neutral()[self.outward]

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.inner.draw(mu[self.inward], noise, rng)

    def log_ratio(self, x: Array, mu: Array) -> Array:
        return self.inner.log_ratio(x, mu[self.inward])

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        return self.inner.grad_log_ratio(x, mu[self.inward])[:, self.outward]

    def information(self, mu: Array) -> Array | None:
        matrix = self.inner.information(mu[self.inward])
        return None if matrix is None else matrix[np.ix_(*[self.outward] * matrix.ndim)]
