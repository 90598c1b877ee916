"""From CVXPY objects to the solver's arrays, redoing only what a changed parameter touches."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import cvxpy as cp
import numpy as np

from isopt._compiler.affine import end_to_end
from isopt._compiler.constraints import (
    Rows,
    Rule,
    attribute_rows,
    bound_parameters,
    check_attributes,
    checked_constraints,
)
from isopt._compiler.layout import Layout, Matrices, assemble, inequalities
from isopt._compiler.memory import check_size
from isopt._compiler.objective import Objective, Terms
from isopt._compiler.streams import Draws
from isopt._compiler.tree import dense
from isopt._errors import ModelError
from isopt._evaluation.program import Program
from isopt._model.expectation import Expectation
from isopt._types import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model at its parameters' values. The user's objective is `sign` times `program`'s."""

    program: Program
    theta: Layout
    mu: Layout
    sign: int
    expectations: tuple[Expectation, ...]  # in the order of `program.terms`
    labels: dict[int, tuple[str, ...]]  # names for a variable's entries, by its id

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(*inequalities(self.theta.polyhedron), *inequalities(self.mu.polyhedron))


class Model:
    """An objective and constraints. Construction checks all that parameters cannot change."""

    def __init__(self, objective: Any, constraints: Any = ()) -> None:
        # These come first: with a CVaR among them, an objective that holds none is not the fault.
        given = checked_constraints(constraints)
        rules = [Rule(c) for c in given]
        self._objective = Objective(objective)
        self._draws = Draws(self._objective.expectations)
        families = self._draws.families
        own = [item for family in families for item in checked_constraints(family.constraints)]
        rules += [Rule(c) for c in checked_constraints([*given, *own])[len(given) :]]
        mus = [family.mu for family in families]
        on_theta, on_mu = _separate(rules, self._objective.variables, mus)
        self._theta = theta = _Set(self._objective.variables, on_theta)
        self._mu = _Set(mus, on_mu)
        build = partial(Terms, self._objective, theta.columns, theta.width)
        self._terms = _Cached(build, self._objective.parameters)
        self._compiled: Compiled | None = None
        self._compiled_terms: Terms | None = None

    def compile(self) -> Compiled:
        """The model at the parameters' current values."""
        # Bad numbers are refused by name, and CVXPY warns at each reading of a sparse parameter.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return self._compile()

    def _compile(self) -> Compiled:
        expectations = self._draws.expectations
        for parameter in (p for e in expectations if e._generated for p in e.parameters()):
            if not getattr(parameter, "_is_random", False):
                _value(parameter)
        oracles = {expectation.id: expectation._oracles() for expectation in expectations}
        terms = self._terms.get()
        theta, mu = self._theta.layout([terms.rows]), self._mu.layout([])

        last = self._compiled
        if last and terms is self._compiled_terms and theta is last.theta:
            exact = last.program.exact
            pairs = zip(expectations, last.program.terms, strict=True)
            if mu is last.mu and all(oracles[e.id][:2] == (t.grad, t.value) for e, t in pairs):
                return last
        else:
            exact = terms.exact(theta.polyhedron)
        streams = self._draws.streams(theta.columns, oracles)
        weights = np.array([terms.weights[e.id] for e in expectations], float)
        program = Program(
            theta.polyhedron, mu.polyhedron, exact, weights, streams, self._theta.width
        )
        sign, labels = self._objective.sign, self._draws.labels()
        self._compiled = Compiled(program, theta, mu, sign, expectations, labels)
        self._compiled_terms = terms
        return self._compiled


class _Cached(Generic[T]):
    """What `build` returns, built again only when one of the parameters has changed."""

    def __init__(self, build: Callable[[], T], parameters: Iterable[cp.Parameter]) -> None:
        self._build, self._parameters = build, tuple(parameters)
        self._last: tuple[list[Array], T] | None = None

    def get(self) -> T:
        values = [_value(parameter) for parameter in self._parameters]
        if self._last is None or not all(map(np.array_equal, values, self._last[0])):
            self._last = values, self._build()
        return self._last[1]


class _Set:
    """Θ or M: its variables, and the rows of each of its constraints."""

    def __init__(self, leading: Sequence[cp.Variable], rules: Sequence[Rule]) -> None:
        others = [variable for rule in rules for variable in rule.variables]
        self.variables = tuple({v.id: v for v in (*leading, *others)}.values())
        for variable in self.variables:
            check_attributes(variable)
        self.columns = columns = end_to_end(self.variables)
        self.width = width = sum(variable.size for variable in self.variables)
        check_size(width)
        self._rules = [_Cached(partial(r.rows, columns, width), r.parameters) for r in rules]
        self._attributes = [
            _Cached(partial(attribute_rows, v, columns[v.id], width), bound_parameters(v))
            for v in self.variables
        ]
        self._parts: list[Rows] = []
        self._layout: Layout | None = None

    def layout(self, first: Sequence[Rows]) -> Layout:
        """The set at the parameters' current values, after the given rows."""
        parts = [rows for rows in first if rows.auxiliaries]
        parts += [rule.get() for rule in self._rules]
        parts += [rows for attributes in self._attributes for rows in attributes.get()]
        if self._layout is None or parts != self._parts:
            self._layout = assemble(self.variables, parts, self._layout)
            self._parts = parts
        return self._layout


def _value(parameter: cp.Parameter) -> Array:
    """A copy of a parameter's value."""
    name = parameter.name()
    if parameter.value is None:
        raise ModelError(f"The Parameter `{name}` has no value. Set `{name}.value` first.")
    value = dense(parameter.value).copy()
    if np.isnan(value).any():
        raise ModelError(f"The Parameter `{name}` holds NaN. Set `{name}.value` to numbers.")
    return value


def _separate(
    rules: Sequence[Rule], decisions: Sequence[cp.Variable], mus: Sequence[cp.Variable]
) -> tuple[list[Rule], list[Rule]]:
    """The constraints on θ, and those on μ. A variable that is in neither joins what it meets."""
    decided = {variable.id for variable in decisions}
    for mu in mus:
        if mu.id in decided:
            raise ModelError(
                f"`{mu.name()}` is a family's mu, but it appears in the objective or among an "
                "expectation's variables. It only steers the sampling, and isopt tunes it: "
                "use it in constraints alone."
            )
    reached = {mu.id: mu for mu in mus}  # the mu that each variable of M is tied to
    left, on_mu = list(rules), set()
    while joined := [rule for rule in left if any(v.id in reached for v in rule.variables)]:
        for rule in joined:
            mu = next(reached[v.id] for v in rule.variables if v.id in reached)
            for variable in rule.variables:
                if variable.id in decided:
                    raise ModelError(
                        f"The constraint `{rule.label}` ties the decision `{variable.name()}` to "
                        f"the sampler's `{mu.name()}`. Constrain each of them on its own."
                    )
                reached.setdefault(variable.id, mu)
        on_mu.update(joined)
        left = [rule for rule in left if rule not in on_mu]
    return left, [rule for rule in rules if rule in on_mu]
