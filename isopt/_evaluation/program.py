"""A problem as the solver sees it: arrays and functions of arrays, always to be minimised.

A point holds the user's variables end to end, each in Fortran order, then auxiliary columns. The
terms' entries, end to end, make one vector of expectations. The objective is one combination of
that vector, and each limit is another.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._sampling.adaptation import natural_gradient
from isopt._sampling.blocks import Block
from isopt._types import Array, Index, Mask


@dataclass(frozen=True)
class Argument:
    """One variable of an oracle."""

    name: str
    shape: tuple[int, ...]
    columns: slice


@dataclass(frozen=True)
class Tail:
    """Marks a term whose oracles give a loss's excess u over a threshold t, entry by entry.

    A "cvar" term is E max(u, 0) / probability, and a "quantile" term is the quantile of u at
    1 - probability, so that t plus either is that measure of the loss. A "probability" term is
    P(u > 0). It has no threshold, and its `probability` is the one at which a limit on it alone
    binds, or NaN. No tail term has a negative weight.
    """

    kind: Literal["cvar", "quantile", "probability"]
    probability: float
    thresholds: slice  # their columns, one for each entry
    closed: bool = False  # the tail holds its own boundary: P(u >= 0), or the upper quantile
    affine: bool = False  # u is affine in the variables, so all curvature lies on the tail's edge


@dataclass(frozen=True, eq=False)
class Window:
    """What draws have shown of the law of a tail term's excess, near the edge of its tail."""

    anchor: Array  # the excess at which the tail is read: 0, unless few draws lie near that
    spread: Array  # the tail's probability over the density at its edge
    band: Array  # the half-width of the kernel that measures that density
    scales: Array  # of a joint event's rows, whose largest is its excess; none for each apart


@dataclass(frozen=True, eq=False)
class Pattern:
    """The nonzeros of a vector term's Jacobian. Its gradient is one array, (rows, nonzeros)."""

    entries: Index  # of the term, in Fortran order
    columns: Index  # of the point


@dataclass(frozen=True, eq=False)
class Term:
    """One expectation, or an array of them.

    The user's oracles are `grad` and perhaps `value`. Those that isopt generates have `joint`
    too, which returns both from one pass, as (values, gradients).
    """

    name: str
    sign: float  # of its curvature: 1 if convex, -1 if concave, 0 if affine
    grad: Callable[..., Any]
    value: Callable[..., Any] | None
    batched: bool
    arguments: tuple[Argument, ...]
    blocks: tuple[int, ...]  # those of its stream's blocks that it reads
    listed: bool  # `x` is their columns side by side, not one block as it is
    joint: Callable[..., Any] | None = None
    tail: Tail | None = None
    size: int = 1
    pattern: Pattern | None = None  # where `size` exceeds 1
    cost: int = 1  # rows that the user's function is asked for, for each draw
    mean: Array | None = None  # a draw at which the loss equals its mean, whatever the point
    event: Term | None = None  # the rows of a joint one; the oracles read a scale for each, last
    summands: Term | None = None  # a term whose entries add up to this one, and read few columns
    reads: Callable[[], sparse.csr_array | None] | None = None  # (entries, numbers in a draw)
    simulated: bool = False  # the loss calls a user's function, through a Response
    polyhedral: bool = False  # each draw's loss is the value of a linear program
    violation: Term | None = None  # then, a convex loss that is positive where that is infeasible

    @property
    def generated(self) -> bool:
        """Whether isopt wrote the oracles, which then agree and leave their arguments alone."""
        return self.joint is not None

    @property
    def chance(self) -> bool:
        """Whether it is a probability or a quantile, which need not be convex."""
        return self.tail is not None and self.tail.kind != "cvar"

    @cached_property
    def noisy(self) -> frozenset[str]:
        """Which of "grad" and "value" take an `rng`."""
        if self.generated:
            return frozenset()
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

    @cached_property
    def entries(self) -> tuple[slice, ...]:
        """Where each term stands among the stream's entries."""
        return _end_to_end([term.size for term in self.terms])


@dataclass(frozen=True, eq=False)
class Exact:
    """constant + linear @ x + x @ quadratic @ x / 2 + a convex rest: all but the expectations."""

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
class Limits:
    """weights @ expectations + constant + linear @ x + a convex rest <= 0, row by row."""

    names: tuple[str, ...]
    weights: sparse.csr_array  # (limits, entries)
    constant: Array
    linear: sparse.csr_array  # (limits, columns)
    smooth_value: Callable[[Array], Array] | None = None  # (limits,)
    smooth_jacobian: Callable[[Array], Array] | None = None  # (limits, columns)

    @cached_property
    def sampled(self) -> Mask:
        """The limits that hold an expectation."""
        return np.asarray(abs(self.weights).sum(axis=1) > 0)

    def exact_value(self, point: Array) -> Array:
        total = self.constant + self.linear @ point
        return total if self.smooth_value is None else total + self.smooth_value(point)

    def exact_jacobian(self, point: Array) -> Array:
        total = self.linear.toarray()
        return total if self.smooth_jacobian is None else total + self.smooth_jacobian(point)


class View(NamedTuple):
    """One stream's share of a program's `weights`, `emphasis`, `windows` and `bands`."""

    weights: Array
    emphasis: Array
    windows: tuple[Window | None, ...]
    bands: Array | None = None


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `exact + weights @ expectations` over `theta` and within `limits`."""

    theta: Polyhedron
    mu: Polyhedron  # of the families' samplers
    exact: Exact
    weights: Array
    streams: tuple[Stream, ...]
    declared: int  # the columns of `theta` that are not auxiliary
    limits: Limits | None = None
    windows: tuple[Window | None, ...] = ()  # for each term, once the solver knows any
    emphasis: Array | None = None  # how much each entry's value matters, if not by `weights`
    bands: Array | None = None  # for each entry, the half-width over which its jump is smoothed

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for stream in self.streams for term in stream.terms)

    @cached_property
    def term_entries(self) -> tuple[slice, ...]:
        """Where each term stands in the vector of expectations."""
        return _end_to_end([term.size for term in self.terms])

    @cached_property
    def stream_entries(self) -> tuple[slice, ...]:
        return _end_to_end([stream.entries[-1].stop for stream in self.streams])

    @property
    def blocks(self) -> list[tuple[Block, ...]]:
        return [stream.blocks for stream in self.streams]

    @property
    def neutral(self) -> Array:
        """The mu that is nearest to plain sampling; M may not hold it."""
        return natural_gradient.neutral(self.blocks, self.mu.size)

    @property
    def limit_count(self) -> int:
        return 0 if self.limits is None else len(self.limits.names)

    @cached_property
    def chance(self) -> bool:
        return any(term.chance for term in self.terms)

    @property
    def objective_curved(self) -> bool:
        pairs = zip(self.terms, self.term_entries, strict=True)
        return self.exact.curved or any(t.sign and self.weights[own].any() for t, own in pairs)

    @cached_property
    def cost(self) -> int:
        """The rows of the user's budget that one draw takes."""
        return max(term.cost for term in self.terms)

    def followed(self, metric: Metric) -> Metric:
        """The metric, with the columns that have no curvature following those that do."""
        return metric_fit.with_followers(metric, self.curved, self.theta)

    def mapped(self, change: Callable[[Term], Term]) -> Program:
        """With each term so changed; itself if none is."""
        streams = tuple(replace(own, terms=tuple(map(change, own.terms))) for own in self.streams)
        new = replace(self, streams=streams)
        return self if all(map(operator.is_, new.terms, self.terms)) else new

    def by_entry(self, of_terms: Sequence[Any]) -> np.typing.NDArray[Any]:
        """Something that is known of each term, repeated for each of its entries."""
        return np.repeat(of_terms, [term.size for term in self.terms])

    def view(self, stream: int) -> View:
        entries = self.stream_entries[stream]
        first = sum(len(earlier.terms) for earlier in self.streams[:stream])
        count = len(self.streams[stream].terms)
        emphasis = self.weights if self.emphasis is None else self.emphasis
        windows = self.windows[first : first + count] or (None,) * count
        bands = None if self.bands is None else self.bands[entries]
        return View(self.weights[entries], emphasis[entries], windows, bands)

    @cached_property
    def sampled(self) -> int:
        """The leading columns of `theta`, which are those that some oracle reads."""
        return max((a.columns.stop for term in self.terms for a in term.arguments), default=0)

    @cached_property
    def curved(self) -> Mask:
        """The columns along which the objective or a limit may not be linear."""
        smooth = self.exact.smooth_gradient or (self.limits and self.limits.smooth_jacobian)
        curved = np.arange(self.theta.size) < (self.declared if smooth else self.sampled)
        if self.exact.quadratic is not None:
            curved |= self.exact.quadratic.diagonal() > 0
        return curved


def _end_to_end(sizes: list[int]) -> tuple[slice, ...]:
    ends = np.cumsum([0, *sizes]).tolist()
    return tuple(map(slice, ends[:-1], ends[1:]))
