"""From CVXPY objects to the solver's arrays, redoing only what a changed parameter touches."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import cvxpy as cp
import numpy as np

from isopt._autodiff.text import describe
from isopt._compiler.affine import end_to_end
from isopt._compiler.constraints import (
    Rows,
    Rule,
    attribute_rows,
    bound_parameters,
    check_attributes,
    checked_constraints,
    finite,
    nonpositive,
)
from isopt._compiler.layout import Layout, Matrices, Origin, assemble, inequalities
from isopt._compiler.limits import Limit, Sides, Stacked, stack, with_binding_probabilities
from isopt._compiler.memory import check_size
from isopt._compiler.objective import Objective, Terms
from isopt._compiler.piecewise import Lifter, curved_atom, union
from isopt._compiler.separable import widened
from isopt._compiler.stand_ins import StandIns
from isopt._compiler.streams import Draws
from isopt._compiler.tree import dense, survey, walk
from isopt._errors import ModelError
from isopt._evaluation.program import Exact, Program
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
    limits: tuple[Origin, ...]  # their rows are numbered on from those of `theta`
    stand_ins: dict[int, cp.Expression]  # for the other expectations, by id
    stated: tuple[Expectation, ...]  # both kinds

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(*inequalities(self.theta.polyhedron), *inequalities(self.mu.polyhedron))


class Model:
    """An objective and constraints. Construction checks all that parameters cannot change."""

    def __init__(self, objective: Any, constraints: Any = ()) -> None:
        self._stand_ins = StandIns()
        self.constraints = given = checked_constraints(constraints)
        stated = [self._read(constraint) for constraint in given]
        self._limits = [item for item in stated if isinstance(item, Limit)]
        self._objective = Objective(objective, self._stand_ins)
        parts: list[Objective | Limit] = [self._objective, *self._limits]
        # A run needs draws, so a model whose means are all known keeps one of them.
        found = [e for part in parts for e in part.expectations] or self._stand_ins.exact[:1]
        if not found:
            raise ModelError(
                "The problem holds no expectation, so there is nothing to sample. Solve it with "
                "cp.Problem, or add a term with isopt.Expectation, isopt.mean or isopt.cvar."
            )
        self._draws = Draws(list({e.id: e for e in found}.values()))
        families = self._draws.families
        own = [item for family in families for item in checked_constraints(family.constraints)]
        stated += map(self._read, checked_constraints([*given, *own])[len(given) :])
        mus = [family.mu for family in families]
        decisions = [v for e in found for v in e.variables()] + [
            v for p in parts for v in p.variables
        ]
        on_theta, on_mu = _separate([s for s in stated if isinstance(s, Rule)], decisions, mus)
        self._theta, self._mu = _Set(decisions, on_theta), _Set(mus, on_mu)
        self._parts = _Cached(self._sorted, [p for part in parts for p in part.parameters])
        self._last: tuple[_Parts, Layout, Exact, Stacked] | None = None
        self._compiled: Compiled | None = None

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
        parts = self._parts.get()
        theta, mu = self._theta.layout([parts.rows]), self._mu.layout([])
        if self._last is None or self._last[:2] != (parts, theta):
            stacked = stack(parts.sides, expectations, parts.columns, theta.polyhedron)
            self._last = parts, theta, parts.objective.exact(theta.polyhedron), stacked
        elif (
            self._compiled
            and self._compiled.mu is mu
            and not any(e._generated for e in expectations)
        ):
            return self._compiled
        exact, stacked = self._last[2:]
        for expectation in expectations:
            expectation._confine(theta.columns, *theta.polyhedron.bounds)
        weights = [parts.objective.weights.get(e.id, np.zeros(e.size)) for e in expectations]
        program = Program(
            theta.polyhedron,
            mu.polyhedron,
            exact,
            np.concatenate(weights),
            widened(self._draws.streams(theta.columns)),
            self._theta.width,
            stacked.limits,
        )
        self._compiled = Compiled(
            with_binding_probabilities(program),
            theta,
            mu,
            self._objective.sign,
            expectations,
            self._labels(),
            stacked.origins,
            self._stand_ins.made,
            (*expectations, *self._stand_ins.exact, *self._stand_ins.measures),
        )
        return self._compiled

    def _read(self, constraint: cp.Constraint) -> Rule | Limit:
        expression, equal = nonpositive(constraint)
        survey(expression, f"The constraint `{describe(constraint)}`")
        expression = self._stand_ins.rewritten(expression, True)
        sampled = any(isinstance(node, Expectation) for node in walk(expression))
        kind = Limit if sampled or curved_atom(expression) is not None else Rule
        return kind(constraint, expression, equal)

    def _sorted(self) -> _Parts:
        width = self._theta.width
        lifter = Lifter(self._theta.columns, width)
        objective = Terms(self._objective, lifter)
        sides = [Sides(limit, lifter) for limit in self._limits]
        definitions = tuple(finite(part, "the objective") for part in lifter.definitions)
        rows = Rows(None, "", union([], width), False, definitions, lifter.width - width)
        return _Parts(objective, sides, lifter.columns, rows)

    def _labels(self) -> dict[int, tuple[str, ...]]:
        known = {key: names for e in self._stand_ins.exact for key, names in e._labels().items()}
        return known | self._draws.labels()


@dataclass(frozen=True, eq=False)
class _Parts:
    """The objective and the limits, whose auxiliary columns come straight after the declared."""

    objective: Terms
    sides: list[Sides]
    columns: Mapping[int, slice]
    rows: Rows  # that define the auxiliaries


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
                f"`{mu.name()}` is a family's mu, but it appears in the objective, in a limit or "
                "among an expectation's variables. It only steers the sampling, and isopt tunes "
                "it: use it in linear constraints alone."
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
