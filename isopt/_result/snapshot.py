"""The values that one run gives to the user's expressions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from isopt._autodiff.expressions import replaced
from isopt._autodiff.text import describe
from isopt._compiler.constraints import bound_parameters
from isopt._compiler.layout import Layout
from isopt._compiler.model import Compiled
from isopt._compiler.tree import dense, walk
from isopt._inference.outcome import Outcome
from isopt._model.expectation import Expectation
from isopt._types import Array


def parameter_values(
    objective: cp.Minimize | cp.Maximize | cp.Expression, compiled: Compiled
) -> dict[int, Array]:
    """A copy of the present value of each of a model's parameters, by id."""
    parameters = list(objective.parameters())
    for origin in (*compiled.theta.origins, *compiled.mu.origins, *compiled.limits):
        owner = origin.owner
        parameters += (
            bound_parameters(owner) if isinstance(owner, cp.Variable) else owner.parameters()
        )
    return {p.id: value for p in parameters if (value := _present_value(p)) is not None}


def unflatten(layout: Layout, flat: Array, variable: cp.Variable) -> Array:
    """A copy of a variable's part of a flat point, in the variable's shape."""
    return np.array(flat[layout.columns[variable.id]].reshape(variable.shape, order="F"))


def plain(array: Array) -> float | Array:
    """A float in place of an array with no axes."""
    return float(array) if array.ndim == 0 else array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """An outcome, with the model as it stood. It never writes to the user's objects."""

    compiled: Compiled
    outcome: Outcome
    parameters: Mapping[int, Array]
    decides: bool = True  # or else it only estimates, at a given decision

    @cached_property
    def theta(self) -> Array:
        return _tidy(self.compiled.theta, self.outcome.point)

    @cached_property
    def mu(self) -> Array:
        return _tidy(self.compiled.mu, self.outcome.mu)

    @cached_property
    def objective(self) -> float | None:
        """The user's objective at the answer; None if some term has no value oracle."""
        program, sign = self.compiled.program, self.compiled.sign
        if any(term.value is None for term in program.terms):
            return None
        if self.outcome.unbounded:
            return -sign * np.inf
        if self.outcome.unmet is not None:
            return sign * np.inf
        return float(sign * (program.exact.value(self.theta) + self.weights @ self.outcome.terms))

    @cached_property
    def weights(self) -> Array:
        """Of the expectations in the objective that is minimised."""
        return self.compiled.program.weights

    def is_mu(self, variable: cp.Variable) -> bool:
        """Whether a variable belongs to a sampler. Raises if the problem does not hold it."""
        if variable.id in self.compiled.mu.columns:
            return True
        if variable.id in self.compiled.theta.columns:
            return False
        raise ValueError(
            f"The variable {variable.name()} is not part of the problem that was solved. "
            "Use the same Variable objects that the problem was built from."
        )

    def term(self, expectation: Expectation) -> int:
        """An expectation's place among the terms."""
        for index, known in enumerate(self.compiled.expectations):
            if known.id == expectation.id:
                return index
        raise ValueError(
            f"{describe(expectation)} is not part of the problem that was solved, so the run has "
            "no estimate of it. Keep the object that went into the problem, or pass this one to "
            "isopt.estimate."
        )

    def estimate(self, expectation: Expectation) -> Array | None:
        """One of the terms at the answer; None if it has no value oracle."""
        index, program = self.term(expectation), self.compiled.program
        if program.terms[index].value is None:
            return None
        return self.outcome.terms[program.term_entries[index]].reshape(expectation.shape, order="F")

    def in_terms(self, expression: cp.Expression) -> cp.Expression:
        """The expression with what stood in for each expectation that was not itself a term."""
        terms = {expectation.id for expectation in self.compiled.expectations}

        def stand_in(node: cp.Expression) -> cp.Expression | None:
            if not isinstance(node, Expectation):
                return None
            return node if node.id in terms else self.compiled.stand_ins.get(node.id, node)

        return replaced(expression, stand_in)

    def evaluate(self, expression: cp.Expression, flat: Array | None = None) -> Array | None:
        """An expression at the answer; None if it holds an expectation with no value oracle.

        For an expression of theta alone or of mu alone, `flat` is another point to take.
        """

        def value(leaf: cp.Expression) -> Array | float | None:
            if isinstance(leaf, Expectation):
                return self.estimate(leaf)
            if self.is_mu(leaf):
                return unflatten(self.compiled.mu, self.mu if flat is None else flat, leaf)
            return unflatten(self.compiled.theta, self.theta if flat is None else flat, leaf)

        expression = self.in_terms(expression)
        if any([value(leaf) is None for leaf in unknowns(expression)]):
            return None
        with np.errstate(all="ignore"):
            constant = self.substitute(expression, lambda leaf: cp.Constant(value(leaf)))
            return dense(constant.value).reshape(expression.shape).copy()

    def substitute(
        self, node: cp.Expression, replace: Callable[[cp.Expression], cp.Expression]
    ) -> cp.Expression:
        """A copy with the run's parameter values, and `replace(leaf)` for each of its unknowns."""
        if isinstance(node, Expectation | cp.Variable):
            return replace(node)
        if isinstance(node, cp.Parameter):
            return cp.Constant(self._parameter(node))
        if not node.args:
            return node
        args = [self.substitute(arg, replace) for arg in node.args]
        data = node.get_data() or ()
        if any(isinstance(item, cp.Parameter) for item in data):  # an exponent, or Huber's M
            data = [self._parameter(d) if isinstance(d, cp.Parameter) else d for d in data]
            return type(node)(*args, *data)
        return node.copy(args)

    def _parameter(self, parameter: cp.Parameter) -> float | Array:
        """Its value in the run, or its present value if the problem does not hold it."""
        value = self.parameters.get(parameter.id)
        if value is None and (value := _present_value(parameter)) is None:
            raise ValueError(
                f"{parameter.name()} has no value. Set a Parameter's `.value` first; a Random has "
                "one only inside the `isopt.mean` or `isopt.cvar` that went into the problem."
            )
        return plain(value)


def unknowns(expression: cp.Expression) -> list[cp.Expression]:
    """The expectations in an expression, and the variables outside them."""
    return [node for node in walk(expression) if isinstance(node, Expectation | cp.Variable)]


def _present_value(parameter: cp.Parameter) -> Array | None:
    if getattr(parameter, "_is_random", False):
        return None
    value = parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value
    return None if value is None else dense(value).copy()


def _tidy(layout: Layout, flat: Array) -> Array:
    """The point without the round-off that would break a variable's attributes."""
    flat = np.array(flat, dtype=float)
    for variable in layout.variables:
        if variable.attributes["symmetric"]:
            matrix = unflatten(layout, flat, variable)
            flat[layout.columns[variable.id]] = np.ravel(matrix + matrix.mT, order="F") / 2
    return layout.polyhedron.clip(flat)
