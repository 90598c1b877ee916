"""A family that the user wrote, checked and adapted for the solver."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._errors import ModelError
from isopt._model.family import METHODS, Family
from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.distribution import LOG_ZERO
from isopt._types import Array

# Rows of the trial draw that finds a draw's shape. Few laws have this many coordinates, so a
# batch that is transposed shows.
TRIAL_ROWS = 13


class Custom:
    """`Samplers` that call a `Family`'s public methods and check what they return."""

    noise, foreign = 0, True
    law: Law | Table | None = None

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name = type(family).__name__
        _check_definition(family, self.name)
        self.mu_shape: tuple[int, ...] = family.mu.shape
        self.start = _nearest_to_zero(family, self.name)
        trial = self._call("draw", np.random.default_rng(0), self._shaped(self.start), TRIAL_ROWS)
        if not trial.ndim or len(trial) != TRIAL_ROWS:
            raise ModelError(
                f"{self.name}.draw returned shape {trial.shape} when asked for {TRIAL_ROWS} rows. "
                "It must return shape (rows,) or (rows, r), with any further axes after those."
            )
        self.shape: tuple[int, ...] = trial.shape[1:]

    def neutral(self) -> Array:
        return self.start.copy()

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        x = self._call("draw", rng, self._shaped(mu), len(noise))
        self._check("draw", x, (len(noise), *self.shape), mu)
        return x, self.log_ratio(x, mu)

    def log_ratio(self, x: Array, mu: Array) -> Array:
        ratio = np.maximum(self._call("log_ratio", x.copy(), self._shaped(mu)), LOG_ZERO)
        self._check("log_ratio", ratio, (len(x),), mu)
        return ratio

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        gradient = self._call("grad_log_ratio", x.copy(), self._shaped(mu))
        self._check("grad_log_ratio", gradient, (len(x), *self.mu_shape), mu)
        return gradient.reshape(len(x), mu.size, order="F")

    def information(self, mu: Array) -> None:
        return None

    def _shaped(self, mu: Array) -> Any:
        return mu.reshape(self.mu_shape, order="F").copy()[()]

    def _call(self, method: str, *arguments: Any) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.array(getattr(self.family, method)(*arguments), dtype=float)
        except Exception as error:
            raise ModelError(
                f"{self.name}.{method} failed at mu = {arguments[1]} with {error!r}. {self._remedy}"
            ) from error

    def _check(self, method: str, output: Array, shape: tuple[int, ...], mu: Array) -> None:
        if output.shape != shape:
            raise ModelError(
                f"{self.name}.{method} returned shape {output.shape} for {shape[0]} rows. "
                f"It must return shape {shape}."
            )
        if not np.isfinite(output).all():
            raise ModelError(
                f"{self.name}.{method} returned NaN or infinity at mu = {self._shaped(mu)}. "
                + self._remedy
            )

    @property
    def _remedy(self) -> str:
        return f"Correct it, or rule out this mu in {self.name}.constraints."


def _check_definition(family: Family, name: str) -> None:
    if not isinstance(getattr(family, "mu", None), cp.Variable):
        raise ModelError(
            f"{name}.mu must be a cp.Variable. Set `self.mu = cp.Variable(...)` in its __init__."
        )
    for method in METHODS:
        found = getattr(family, method)
        if not callable(found) or getattr(found, "__func__", None) is getattr(Family, method):
            raise ModelError(
                f"{name} does not define {method}. A Family needs draw(rng, mu, rows), "
                "log_ratio(x, mu) and grad_log_ratio(x, mu)."
            )
    if not isinstance(family.constraints, list | tuple) or not all(
        isinstance(constraint, cp.Constraint) for constraint in family.constraints
    ):
        raise ModelError(f"{name}.constraints must be a list of CVXPY constraints on its mu.")


def _nearest_to_zero(family: Family, name: str) -> Array:
    """The valid mu of least norm, flat. The family's own values and duals stay as they are."""
    mu = family.mu
    constraints = [constraint.tree_copy() for constraint in family.constraints]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(mu)), constraints)
    if len(problem.variables()) > 1:
        raise ModelError(
            f"{name}.constraints holds a variable other than its mu. Constrain mu alone there."
        )
    saved = mu.value
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mu.save_value(mu.project(np.zeros(mu.shape)))
            if not all(constraint.value(tolerance=0) for constraint in constraints):
                problem.solve(solver=cp.CLARABEL)
        nearest = mu.value
    except (cp.error.DCPError, cp.error.ParameterError, cp.error.SolverError, ValueError) as error:
        raise ModelError(
            f"{name}.constraints must describe a polyhedron, with finite data and a value for "
            f"each Parameter. CVXPY says: {error}"
        ) from error
    finally:
        mu.save_value(saved)
    if nearest is None:
        listed = ", ".join(map(str, family.constraints))
        raise ModelError(f"No mu is valid for {name}: {listed} cannot all hold. Relax one of them.")
    return np.array(nearest, dtype=float).reshape(-1, order="F")
