"""What a run knows so far, in arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isopt._evaluation.program import Program
from isopt._inference.trace import Trace
from isopt._sampling.sampler import Sampler
from isopt._types import Array, Mask


@dataclass(frozen=True, eq=False)
class Rows:
    """The state of each row of a polyhedron at the answer. Any limits follow theta's rows."""

    active: Mask  # true of every equality
    undecided: Mask  # the slack and the multiplier are both within the noise
    multipliers: Array  # gradient + A.T @ multipliers = 0; NaN if unknown

    @classmethod
    def unknown(cls, active: Mask, equal: Mask) -> Rows:
        return cls(active | equal, ~equal, np.full(active.size, np.nan))


@dataclass(frozen=True, eq=False)
class Errors:
    """The answer's sampling error, as replicates that have the same leading axis.

    The standard error of `c @ point` is the norm of `point @ c`, and likewise for any
    combination of the other fields. Intervals use Student's law with `freedom` degrees.
    """

    freedom: float
    point: Array  # (replicates, columns)
    multipliers: Array  # (replicates, rows of theta and limits)
    terms: Array  # (replicates, entries), for each expectation at the true optimum
    objective: Array  # (replicates,)
    flat: Array  # (directions, columns): the optimum may lie anywhere feasible along these
    excess: Array | None = None  # (replicates, limits), at the answer itself
    others: Array | None = None  # (points, columns + entries): moves to what may be optimal too

    def scaled(self, by: float) -> Errors:
        names = ["point", "multipliers", "terms", "objective"] + ["excess"] * (
            self.excess is not None
        )
        return replace(self, **{name: by * getattr(self, name) for name in names})


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """A decision, with all that is known of it. What is not known is NaN."""

    point: Array
    theta_rows: Rows
    terms: Array  # the vector of expectations at `point`; NaN with no value oracle
    errors: Errors | None  # None until the run knows any: intervals are then the whole range
    gap: float  # infinite until the run knows it; NaN where the method cannot know it
    unmet: Mask | None = None  # if the limits cannot be met, those at fault: `point` comes nearest
    variance_reduction: float = np.nan
    effective_samples: float = np.nan
    failed_checks: tuple[str, ...] = ()  # why the answer may be wrong, each with its remedy

    @staticmethod
    def unknown(program: Program, point: Array, active: Mask) -> Answer:
        """A point of which only the polyhedron's tight rows are known."""
        count = program.limit_count
        equal = np.pad(program.theta.equal, (0, count))
        rows = Rows.unknown(np.pad(active, (0, count))[: equal.size], equal)
        terms = np.full(program.weights.size, np.nan)
        return Answer(point=point, theta_rows=rows, terms=terms, errors=None, gap=np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Answer):
    """The answer so far, with the sampler and the path that led to it."""

    mu: Array
    mu_rows: Rows
    samples: int
    trace: Trace
    unbounded: bool = False  # `failed_checks` then says why
    samplers: tuple[Sampler, ...] = ()  # for each stream, where the method learns any
    warm_start: Any = None  # what the method can reuse in a solve that starts from this answer
