"""A problem as the solver sees it: arrays and functions of arrays, always to be minimised.

A point holds the user's variables end to end, each in Fortran order, then auxiliary columns.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from isopt._projection.polyhedron import Polyhedron
from isopt._sampling.blocks import Block
from isopt._types import Array, Mask


@dataclass(frozen=True)
class Argument:
    """One variable of an oracle."""

    name: str
    shape: tuple[int, ...]
    columns: slice


@dataclass(frozen=True, eq=False)
class Term:
    """`weight` times one expectation."""

    name: str
    weight: float
    sign: float  # of its curvature: 1 if convex, -1 if concave, 0 if affine
    grad: Callable[..., Any]
    value: Callable[..., Any] | None
    batched: bool
    generated: bool  # isopt wrote the oracles, so they agree and leave their arguments alone
    arguments: tuple[Argument, ...]
    blocks: tuple[int, ...]  # those of its stream's blocks that it reads
    listed: bool  # `x` is their columns side by side, not one block as it is

    @cached_property
    def noisy(self) -> frozenset[str]:
        """Which of "grad" and "value" take an `rng`."""
        return frozenset(kind for kind in ("grad", "value") if _takes_rng(getattr(self, kind)))


def _takes_rng(oracle: Any) -> bool:
    try:
        return "rng" in inspect.signature(oracle).parameters
    except (TypeError, ValueError):  # None, or a compiled function with no signature
        return False


@dataclass(frozen=True, eq=False)
class Stream:
    """Terms that see the same draws. Streams are independent of each other."""

    blocks: tuple[Block, ...]
    terms: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Exact:
    """constant + linear @ x + x @ quadratic @ x / 2 + a smooth rest: all but the expectations."""

    constant: float
    linear: Array
    quadratic: sparse.csr_array | None = None
    smooth_value: Callable[[Array], float] | None = None
    smooth_gradient: Callable[[Array], Array] | None = None  # finite on all of the feasible set

    @property
    def curved(self) -> bool:
        return self.quadratic is not None or self.smooth_gradient is not None

    def value(self, point: Array) -> float:
        total = self.constant + self.linear @ point
        if self.quadratic is not None:
            total += point @ (self.quadratic @ point) / 2
        if self.smooth_value is not None:
            total += self.smooth_value(point)
        return float(total)

    def gradient(self, point: Array) -> Array:
        total = self.linear
        if self.quadratic is not None:
            total = total + self.quadratic @ point
        if self.smooth_gradient is not None:
            total = total + self.smooth_gradient(point)
        return total


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `exact` plus the terms over `theta`, with samplers from `mu`."""

    theta: Polyhedron
    mu: Polyhedron
    exact: Exact
    streams: tuple[Stream, ...]
    declared: int  # the columns of `theta` that are not auxiliary

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for stream in self.streams for term in stream.terms)

    @cached_property
    def sampled(self) -> int:
        """The leading columns of `theta`, which are those that some oracle reads."""
        return max((a.columns.stop for term in self.terms for a in term.arguments), default=0)

    @cached_property
    def curved(self) -> Mask:
        """The columns along which the objective may not be linear."""
        reach = self.sampled if self.exact.smooth_gradient is None else self.declared
        curved = np.arange(self.theta.size) < reach
        if self.exact.quadratic is not None:
            curved |= self.exact.quadratic.diagonal() > 0
        return curved
