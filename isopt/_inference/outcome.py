"""What a run knows so far, in arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from isopt._inference.trace import Trace
from isopt._types import Array, Mask


@dataclass(frozen=True, eq=False)
class Rows:
    """The state of each row of a polyhedron at the answer."""

    active: Mask  # true of every equality
    undecided: Mask  # the slack and the multiplier are both within the noise
    multipliers: Array  # gradient + A.T @ multipliers = 0; NaN if unknown


@dataclass(frozen=True, eq=False)
class Errors:
    """The answer's sampling error, as replicates that have the same leading axis.

    The standard error of `c @ point` is the norm of `point @ c`, and likewise for any
    combination of the other fields. Intervals use Student's law with `freedom` degrees.
    """

    freedom: float
    point: Array  # (replicates, columns)
    multipliers: Array  # (replicates, rows of theta)
    terms: Array  # (replicates, terms), for each expectation at the true optimum
    objective: Array  # (replicates,)
    flat: Array  # (directions, columns): the optimum may lie anywhere feasible along these


@dataclass(frozen=True, eq=False)
class Outcome:
    """The answer so far. What is not known is NaN."""

    point: Array
    mu: Array
    theta_rows: Rows
    mu_rows: Rows
    terms: Array  # each expectation at `point`, without its weight; NaN with no value oracle
    errors: Errors | None  # None until the run knows any: intervals are then the whole range
    gap: float  # infinite until the run knows it; NaN where the method cannot know it
    samples: int
    trace: Trace
    variance_reduction: float = np.nan
    effective_samples: float = np.nan
    doubts: tuple[str, ...] = ()  # why the answer may be wrong, each with its remedy
    unbounded: bool = False  # `doubts` then says why
    warm_start: Any = None  # what the method can reuse in a solve that starts from this answer
