"""One textbook step, as the paper writes it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from isopt._errors import ModelError
from isopt._evaluation import budget
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.run import Run
from isopt._projection.metric import Metric
from isopt._projection.projector import FACES, Infeasible, Projector
from isopt._solver.dual_averaging import Iterate
from isopt._solver.textbook.draws import Batches
from isopt._types import Array

Shapes = tuple[tuple[int, ...], ...]

PAGE_STEPS = 256  # enough to hide the cost of seeding a page and of summing it up
PAGE_ENTRIES = 2**16  # numbers in one array of a page, so that wide problems stay small
EXPLODED = 1e30  # a move that no problem calls for, whose fourth power is still finite


@dataclass(frozen=True)
class Rule:
    """The settings of either public method."""

    step: float
    decay: float
    batch: int
    burn_in: int
    dual: bool  # dual averaging from the sampler, or gradient descent from the law itself
    average: bool = True
    sampler_step: float = 0.0
    secondary: str | Callable[..., Any] | None = None
    secondary_step: float = 0.0


class Iterates(NamedTuple):
    theta: Iterate
    mu: Iterate
    nu: Iterate


class Sample(NamedTuple):
    """One stream's batch for theta."""

    outputs: Outputs
    gradients: Array  # (batch, columns), not weighted
    weights: Array  # the likelihood ratios


class Step(NamedTuple):
    """What one step saw at the iterates that it left."""

    at: Iterates
    gradient: Array  # this and the next are sums over the batch
    mu_gradient: Array
    samples: list[Sample]


class Diverged(Exception):
    """Its argument is the keyword of the step that is at fault."""


class Stepper:
    """Takes the steps of one run. It holds caches, and nothing that a step's result depends on."""

    def __init__(self, run: Run, rule: Rule, theta_shapes: Shapes, mu_shapes: Shapes) -> None:
        program = run.program
        self.run, self.rule, self._shapes = run, rule, (theta_shapes, mu_shapes)
        self.metric = Metric.of_diagonal(np.ones(program.theta.size))
        self.mu_metric = Metric.of_diagonal(np.ones(program.mu.size))
        width = max(budget.width(run) * rule.batch, *program.theta.A.shape, *program.mu.A.shape)
        self.page = budget.power_of_two(min(PAGE_ENTRIES / width, PAGE_STEPS))

        def batches(purpose: int, plain: bool) -> list[Batches]:
            streams = range(len(program.streams))
            return [Batches(run, s, purpose, rule.batch, self.page, plain) for s in streams]

        self.first = batches(1, plain=not rule.dual)
        second = batches(2, plain=rule.secondary is None) if rule.sampler_step else []
        self._second = [stream for stream in second if stream.chosen]
        self.rows = rule.batch * (2 if self._second else 1)
        self._valued = any(term.value is not None for term in program.terms)
        self._ones, self._still = np.ones(rule.batch), np.zeros(program.mu.size)
        self._along = functools.lru_cache(FACES)(self._projection)

    def take(self, n: int, at: Iterates) -> tuple[Iterates, Step]:
        """Step number n, counted from 1."""
        rule, (theta, mu, nu) = self.rule, at
        rate = n**-rule.decay / rule.batch
        gradient, samples = self._gradient(n, theta.point, mu.point)
        mu_gradient = self._still
        if self._second:
            mu_gradient, nu_gradient = self._sampler_gradients(n, at)
            move = rule.sampler_step * rate * mu_gradient
            mu = _advance(mu, move, self.run.mu, self.mu_metric, "sampler_step")
            if nu_gradient is not None:
                move = rule.secondary_step * rate * nu_gradient
                nu = _advance(nu, move, self.run.mu, self.mu_metric, "secondary_step")
        if not rule.dual:  # a projected step is dual averaging that starts afresh
            theta = Iterate.at(theta.point, theta.active)
        theta = _advance(theta, rule.step * rate * gradient, self.run.theta, self.metric, "step")
        return Iterates(theta, mu, nu), Step(at, gradient, mu_gradient, samples)

    def _gradient(self, n: int, point: Array, mu: Array) -> tuple[Array, list[Sample]]:
        """The batch's sum of G ℓ and of the exact part's gradient."""
        self.run.evaluator.spend(self.rule.batch)
        gradient, samples = self.run.program.exact.gradient(point), []
        if self.rule.batch > 1:
            gradient = gradient * self.rule.batch
        valued = self._valued and n > self.rule.burn_in
        for stream in self.first:
            x, log_ratio = stream.draw(n, mu)
            weights = self._ones if log_ratio is None else np.exp(log_ratio)
            outputs = stream.ask("both" if valued else "grad", n, point, x)
            gradients = stream.total(outputs)
            gradient = gradient + weights.dot(gradients)
            samples.append(Sample(outputs, gradients, weights))
        return gradient, samples

    def _sampler_gradients(self, n: int, at: Iterates) -> tuple[Array, Array | None]:
        """The batch's sums of H = |PG|² ∇ℓ κ and, for a learned nu, of |H|² ∇log κ.

        Here ℓ and κ are the likelihood ratios of mu and nu. Streams are independent, so the
        variance is a sum over them, and each tunes its own families.
        """
        self.run.evaluator.spend(self.rule.batch)
        point, mu, nu = at.theta.point, at.mu.point, self._secondary(at)
        along = self._along(at.theta.active.tobytes())
        mu_gradient = np.empty(mu.size)
        nu_gradient = np.empty(mu.size) if self.rule.secondary_step else None
        for stream in self._second:
            x, log_ratio = self._draw_second(stream, n, nu)
            projected = along(stream.total(stream.ask("grad", n, point, x)))
            scores = []
            for index, block in stream.chosen:
                family, tilt = block.samplers, mu[block.columns]
                own = family.log_ratio(x[index], tilt)
                log_ratio = own if log_ratio is None else log_ratio + own
                scores.append((block.columns, family.grad_log_ratio(x[index], tilt)))
            assert log_ratio is not None
            sizes = np.vecdot(projected, projected) * np.exp(log_ratio)
            for columns, score in scores:
                mu_gradient[columns] = sizes.dot(score)
            if nu_gradient is not None:
                squares = sizes**2 * sum(np.vecdot(score, score) for _, score in scores)
                for index, block in stream.chosen:
                    score = block.samplers.grad_log_ratio(x[index], nu[block.columns])
                    nu_gradient[block.columns] = squares.dot(score)
        return mu_gradient, nu_gradient

    def _draw_second(
        self, stream: Batches, n: int, nu: Array
    ) -> tuple[tuple[Array, ...], Array | None]:
        try:
            return stream.draw(n, nu)
        except ModelError as error:
            if self.rule.secondary in (None, "learned"):
                raise
            raise ModelError(
                f"`secondary` gave a nu at step {n:,} that is not a valid mu. {error} Choose "
                "another `secondary`, or constrain mu so that nu stays valid."
            ) from error

    def _secondary(self, at: Iterates) -> Array:
        """nu. The law itself reads none."""
        secondary = self.rule.secondary
        if not callable(secondary):
            return -at.mu.point if secondary == "reflected" else at.nu.point
        theta_shapes, mu_shapes = self._shapes
        nu = secondary(*_split(at.theta.point, theta_shapes), *_split(at.mu.point, mu_shapes))
        try:
            parts = [np.asarray(part, float) for part in (nu if len(mu_shapes) > 1 else [nu])]
            if tuple(part.shape for part in parts) == mu_shapes:
                flat = np.concatenate([part.ravel(order="F") for part in parts])
                if math.isfinite(flat.dot(flat)):
                    return flat
        except (TypeError, ValueError):
            pass
        shapes = " and ".join(map(str, mu_shapes))
        raise ModelError(
            f"`secondary` returned {nu!r}. Return a finite nu for each family's mu, with shape "
            f"{shapes}."
        )

    def _projection(self, key: bytes) -> Callable[[Array], Array]:
        """Rows -> their orthogonal projections on the face whose mask has these bytes."""
        program, active = self.run.program, np.frombuffer(key, bool)
        polyhedron, declared = program.theta, program.declared
        if not active.any():
            return lambda rows: rows
        if polyhedron.simple.simple[active].all():
            free = np.ones(polyhedron.size)
            free[polyhedron.simple.column[active]] = 0
            return lambda rows: rows * free
        if declared == polyhedron.size:
            face = self.run.theta.face(active, self.metric)
            return lambda rows: face.solve(rows.T).T
        # The face of the user's variables is the shadow of the lifted one.
        moves = polyhedron.null_space(active, self.metric.diagonal)[:declared]
        axes, lengths, _ = linalg.svd(moves, full_matrices=False)
        axes = axes[:, lengths > np.sqrt(np.finfo(float).eps)]
        return lambda rows: rows[:, :declared].dot(axes)


def _advance(
    iterate: Iterate, move: Array, projector: Projector, metric: Metric, keyword: str
) -> Iterate:
    if not move.dot(move) < EXPLODED**2:
        raise Diverged(keyword)
    try:
        return iterate.advance(move, projector, metric)
    except (FloatingPointError, Infeasible) as error:  # the start was feasible: this is round-off
        raise Diverged(keyword) from error


def _split(flat: Array, shapes: Shapes) -> list[Any]:
    """Copies of the variables that stand end to end in a flat point."""
    values, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        values.append(flat[start:stop].reshape(shape, order="F").copy() if shape else flat[start])
        start = stop
    return values
