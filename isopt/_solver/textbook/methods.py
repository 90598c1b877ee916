"""The textbook methods, as the user names them. Each runs exactly as written."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from isopt._errors import ModelError
from isopt._solver.textbook.run import Textbook
from isopt._solver.textbook.step import Rule, Shapes

SECONDARIES = ("reflected", "learned")


@dataclass(frozen=True)
class DualAveraging:
    """The joint dual averaging of Aolaritei, Van Parys, Lam and Jordan, with steps set by hand.

    Step n draws one batch from the sampler μ, for θ's gradient, and a second for μ's gradient:
    that of E‖PG‖²ℓ, where G is the oracle's gradient, P projects on θ's active face and ℓ is the
    likelihood ratio. The answer is the average of the iterates. A source that is a bare law has
    no μ, and is drawn from itself.

    Args:
        step: θ's step is `step / n**decay`.
        sampler_step: μ's step is `sampler_step / n**decay`. With 0 the sampler stays at its
            start, and a step takes one batch.
        decay: From 0 to 1. The theory needs it strictly between 0.5 and 1.
        batch: The draws in a batch.
        burn_in: The steps that are left out of the average.
        secondary: The sampler ν of the second batch. `None` is the law itself, and `"reflected"`
            is ν = -μ, which must be valid for the family. A function gives ν from
            `(*values, mu)`; with several families it takes and returns one array for each.
            With `"learned"`, ν starts at μ and takes its own steps in M, down the second moment
            of μ's gradient.
        secondary_step: A learned ν's step is `secondary_step / n**decay`.

    Examples:
        >>> t, tilt = cp.Variable(name="t"), isopt.ExponentialTilt(stats.norm())
        >>> loss = isopt.Expectation(lambda t, x: 1 - (x > t) / 0.01, t, tilt)
        >>> problem = isopt.Problem(cp.Minimize(loss), [cp.abs(tilt.mu) <= 1])
        >>> method = isopt.DualAveraging(0.5, 0.01, batch=100, burn_in=200)
        >>> result = problem.solve(method=method, samples=400_000, start={t: 3}, seed=0)
        >>> round(result[t], 1), round(result[tilt.mu], 1)  # the 99% quantile, and M's bound
        (2.3, 1.0)
    """

    step: float
    sampler_step: float
    decay: float = 0.55
    batch: int = 1
    burn_in: int = 0
    secondary: Literal["reflected", "learned"] | Callable[..., Any] | None = None
    secondary_step: float | None = None

    def __post_init__(self) -> None:
        _check_schedule(self)
        _check("sampler_step", self.sampler_step, "0 or a positive number", lambda x: x >= 0)
        named = self.secondary if isinstance(self.secondary, str) else None
        if not (self.secondary is None or named in SECONDARIES or callable(self.secondary)):
            raise ModelError(
                '`secondary` must be None, "reflected", "learned" or a function '
                f"(*values, mu) -> nu, not {self.secondary!r}."
            )
        if self.secondary is not None and self.sampler_step == 0:
            raise ModelError(
                "`secondary` samples the batch for mu's step, but sampler_step=0 takes no such "
                "step. Leave out `secondary`, or make `sampler_step` positive."
            )
        if named == "learned":
            wanted = 'a positive number when secondary="learned"'
            _check("secondary_step", self.secondary_step, wanted, lambda x: x > 0)
        elif self.secondary_step is not None:
            raise ModelError(
                '`secondary_step` is the step of secondary="learned". Pass that too, or neither.'
            )

    def _method(self, theta_shapes: Shapes, mu_shapes: Shapes) -> Textbook:
        rule = Rule(
            *_schedule(self),
            dual=True,
            sampler_step=float(self.sampler_step),
            secondary=self.secondary,
            secondary_step=float(self.secondary_step or 0),
        )
        return Textbook(rule, theta_shapes, mu_shapes)


@dataclass(frozen=True)
class ProjectedSGD:
    """Projected stochastic gradient descent on draws from the law itself, with steps set by hand.

    Args:
        step: Step n is `step / n**decay`.
        decay: From 0 to 1. The theory needs it above 0.5, and below 1 for the average.
        batch: The draws in a step.
        burn_in: The steps that are left out of the average.
        average: Whether the answer is the average of the iterates (Polyak–Ruppert), or the last
            one (Robbins–Monro).

    Examples:
        >>> t = cp.Variable(name="t")
        >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
        >>> method = isopt.ProjectedSGD(step=1.0, batch=10, burn_in=100)
        >>> result = isopt.Problem(cp.Minimize(cost)).solve(method=method, samples=50_000, seed=0)
        >>> round(result[t], 1)
        5.0
    """

    step: float
    decay: float = 0.55
    batch: int = 1
    burn_in: int = 0
    average: bool = True

    def __post_init__(self) -> None:
        _check_schedule(self)
        if not isinstance(self.average, bool | np.bool_):
            raise ModelError(f"`average` must be True or False, not {self.average!r}.")

    def _method(self, theta_shapes: Shapes, mu_shapes: Shapes) -> Textbook:
        rule = Rule(*_schedule(self), dual=False, average=bool(self.average))
        return Textbook(rule, theta_shapes, mu_shapes)


def _schedule(method: DualAveraging | ProjectedSGD) -> tuple[float, float, int, int]:
    return float(method.step), float(method.decay), int(method.batch), int(method.burn_in)


def _check_schedule(method: DualAveraging | ProjectedSGD) -> None:
    _check("step", method.step, "a positive number", lambda x: x > 0)
    _check("decay", method.decay, "a number from 0 to 1, such as 0.55", lambda x: 0 <= x <= 1)
    _check("batch", method.batch, "a whole number of draws, 1 or more", lambda x: x > 0 == x % 1)
    _check("burn_in", method.burn_in, "a whole number of steps", lambda x: x >= 0 == x % 1)


def _check(name: str, value: Any, wanted: str, holds: Callable[[Any], bool]) -> None:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and holds(value)):
        raise ModelError(f"`{name}` must be {wanted}, not {value!r}.")
