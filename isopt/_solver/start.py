"""The first incumbent: from nothing, or from what an earlier solve learned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation.run import Run
from isopt._projection.metric import Metric
from isopt._projection.projector import Projector
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation.importance import Importance
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.subproblem import Linearisation
from isopt._types import Array

INSIDE = 1e-3  # a start is this far within its bounds, where a logarithm or a root has no slope
STILL = 1e-9  # a relative move that is only the projection's round-off
RATE = 2.0  # with balanced draws the gap falls about as this power of the rows
MARGIN = 1.4  # on the rows that should just meet a tolerance: falling short costs another review
MOST_CHANGE = 4.0  # of the last epoch's length, as that rate is only a guess
WARM_BATCH = 1 / 16  # of the epoch that follows: a smaller batch would spoil a settled sampler


def cold(run: Run, theta: Array, mu: Array) -> Incumbent:
    """A feasible point and plain sampling, but for what is given. The rest of both is NaN."""
    program = run.program
    lower, upper = program.theta.bounds
    margin = INSIDE * np.minimum(upper - lower, 1.0)
    guess = np.where(np.isnan(theta), np.clip(0.0, lower + margin, upper - margin), theta)
    point, metric = _nearest(run.theta, guess)
    mu, mu_metric = _nearest(run.mu, np.where(np.isnan(mu), program.neutral, mu))
    if any(term.value for term in program.terms) and _is_fixed(run, point, metric):
        importance = Importance.of_values(program.sampled)
    else:
        importance = Importance(np.ones((program.sampled, 1)), 0.0)
    samplers = tuple(map(sampling.initial, program.blocks))
    about, none = Linearisation.blank(program, point), np.zeros(0, bool)
    return Incumbent(point, none, metric, mu, mu_metric, samplers, importance, about).at(run, point)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What one solve passes on to the next, when that starts from its answer."""

    incumbent: Incumbent
    gap: float

    def suits(self, fresh: Incumbent) -> bool:
        old = self.incumbent
        sizes = (old.point.size, old.mu.size) == (fresh.point.size, fresh.mu.size)
        if old.linearisation is not None:  # its rows are those of the old polyhedron
            sizes &= old.active.size == fresh.active.size
        return sizes and old.importance.fixed == fresh.importance.fixed and not old.faults

    def applied(self, run: Run, fresh: Incumbent, given_mu: Array) -> Incumbent:
        """The old metrics and samplers at the fresh start, with an epoch that meets `tol`."""
        old, rows = self.incumbent, self.incumbent.epoch or 0
        if run.tol is not None:
            change = MARGIN * (self.gap / run.tol) ** (1 / RATE)
            rows = int(rows * np.clip(change, 1 / MOST_CHANGE, MOST_CHANGE))
        mu = _nearest(run.mu, np.where(np.isnan(given_mu), old.mu, given_mu))[0]
        batch = int(rows * WARM_BATCH)
        return replace(old, point=fresh.point, active=fresh.active, mu=mu, batch=batch, epoch=rows)


def _nearest(projector: Projector, guess: Array) -> tuple[Array, Metric]:
    metric = Metric.of_diagonal(np.ones(guess.size))
    return projector.minimise(np.zeros(guess.size), guess, metric).point, metric


def _is_fixed(run: Run, point: Array, metric: Metric) -> bool:
    """Whether no push, one way or the other, moves what the oracles read."""
    sampled = run.program.sampled
    scale = 1 + np.abs(point).max(initial=0)
    push = np.zeros(point.size)
    push[:sampled] = scale * np.random.default_rng(sampled).standard_normal(sampled)
    one, other = (run.theta.minimise(p, point, metric).point[:sampled] for p in (push, -push))
    return bool(np.all(np.abs(one - other) <= STILL * np.abs(one + other)))
