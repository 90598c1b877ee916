"""An expression at its variables' present values, as a program with nothing to decide.

It need not be convex, and the variables' attributes play no part: they may be integers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._autodiff.expressions import current_value, replaced
from isopt._autodiff.text import describe
from isopt._compiler.affine import affine_map
from isopt._compiler.constraints import Rule, checked_constraints, nonpositive
from isopt._compiler.layout import Layout, assemble
from isopt._compiler.model import Compiled, _Set
from isopt._compiler.streams import Draws
from isopt._compiler.tree import dense, survey, walk
from isopt._errors import ModelError
from isopt._evaluation.program import Exact, Program, Term
from isopt._model.events import Measure, Quantile
from isopt._model.expectation import Expectation
from isopt._model.family import Family
from isopt._model.stated import UpperTail
from isopt._types import Array


def compile_fixed(expression: Any) -> tuple[Compiled, Array]:
    """The program, and the point at which to evaluate it. Every threshold there is zero."""
    stated = _checked(expression)
    forms = _upper_tails(expression, stated)
    rewritten = replaced(expression, lambda n: forms.get(n.id, n) if _is_term(n) else None)
    draws = Draws(_terms(rewritten))
    terms, thresholds = draws.expectations, _thresholds(draws.expectations)
    variables = {v.id: v for v in (*(v for t in terms for v in t.variables()), *thresholds)}
    variables |= {v.id: v for v in expression.variables()}
    theta, mu = assemble(list(variables.values()), [], None), _families(draws.families)
    free = {threshold.id for threshold in thresholds}
    values = [np.zeros(v.size) if v.id in free else _value(v) for v in theta.variables]
    point = np.concatenate([np.zeros(0), *values])

    slopes, constant = _linear(rewritten, thresholds, terms)
    columns = np.r_[(slice(0), *(theta.columns[threshold.id] for threshold in thresholds))]
    linear, weights = np.zeros(point.size), slopes[columns.size :]
    linear[columns] = slopes[: columns.size]
    for term in terms:
        term._confine(theta.columns, *theta.polyhedron.bounds)
    streams = tuple(
        replace(stream, terms=tuple(map(_without_differences, stream.terms)))
        for stream in draws.streams(theta.columns)
    )
    exact = Exact(constant, linear)
    program = Program(theta.polyhedron, mu.polyhedron, exact, weights, streams, point.size)
    return Compiled(program, theta, mu, 1, terms, draws.labels(), (), forms, stated), point


def _checked(expression: Any) -> tuple[Expectation, ...]:
    """The terms of an expression that can be estimated."""
    if isinstance(expression, cp.Constraint):
        raise ModelError(
            f"`{describe(expression)}` is a constraint. For the chance that it holds, write "
            "isopt.estimate(isopt.probability(...)); for a limit, estimate its left side."
        )
    if not isinstance(expression, cp.Expression):
        raise ModelError(
            f"estimate takes a CVXPY expression, not {type(expression).__name__}. Build one from "
            "isopt.probability, isopt.quantile, isopt.cvar or isopt.mean."
        )
    terms = survey(expression, "The expression").expectations
    if expression.size != 1:
        raise ModelError(
            f"estimate takes a scalar, but `{describe(expression)}` has shape {expression.shape}. "
            "Estimate its cp.sum, and read the entries from `result[...]` and `result.interval`."
        )
    if not terms:
        raise ModelError(
            f"Nothing in `{describe(expression)}` is random, so there is nothing to estimate. "
            "Read its `.value`."
        )
    for term in terms:
        if not term._generated and term._value_oracle is None:
            raise ModelError(
                f"{describe(term)} has no value oracle, so it cannot be estimated. Give "
                "`Expectation` a `value` function."
            )
    return terms


def _is_term(node: cp.Expression) -> bool:
    return isinstance(node, Expectation)


def _terms(expression: cp.Expression) -> list[Expectation]:
    return [node for node in walk(expression) if isinstance(node, Expectation)]


def _thresholds(terms: Sequence[Expectation]) -> list[cp.Variable]:
    tails = (term for term in terms if isinstance(term, UpperTail))
    return [tail._threshold for tail in tails if tail._threshold is not None]


def _upper_tails(
    expression: cp.Expression, terms: Sequence[Expectation]
) -> dict[int, cp.Expression]:
    """For each probability and quantile, the form in which no small number is taken from 1."""
    thresholds = _thresholds(terms)
    slopes = _linear(expression, thresholds, terms)[0][sum(t.size for t in thresholds) :]
    starts, forms = np.cumsum([0, *(term.size for term in terms)]), {}
    for term, start in zip(terms, starts, strict=False):
        if isinstance(term, Quantile):
            forms[term.id] = term._upper_tail(1 if current_value(term._level) >= 0.5 else -1)
        elif isinstance(term, Measure):
            forms[term.id] = term._upper_tail(1 if slopes[start] >= 0 else -1)
    return forms


def _linear(
    expression: cp.Expression, thresholds: Sequence[cp.Variable], terms: Sequence[Expectation]
) -> tuple[Array, float]:
    """The slopes in the thresholds and then the terms, and the rest at the variables' values."""
    unknowns = {t.id: t for t in thresholds} | {t.id: cp.Variable(t.shape) for t in terms}

    def stand_in(node: cp.Expression) -> cp.Expression | None:
        if not isinstance(node, Expectation | cp.Variable):
            return None
        if node.id in unknowns:
            return unknowns[node.id]
        return cp.Constant(_value(node).reshape(node.shape, order="F"))

    for parameter in survey(expression, "The expression").parameters:
        current_value(parameter)
    affine = replaced(expression, stand_in)
    if not affine.is_affine():
        raise ModelError(
            f"estimate takes a sum of multiples of its terms, which `{describe(expression)}` is "
            "not. Estimate their sum, and then read any function of them from `result[...]`."
        )
    with np.errstate(all="ignore"):
        matrix, offset = affine_map(affine, list(unknowns.values()))
    if not np.isfinite([*matrix.data, *offset]).all():
        raise ModelError(
            f"`{describe(expression)}` has a part that is infinite or NaN at the variables' "
            "values. Check them, and look for a division by zero."
        )
    return matrix.toarray()[0], float(offset[0])


def _value(variable: cp.Variable) -> Array:
    """Flat, in Fortran order."""
    name = variable.name()
    if variable.value is None or not np.isfinite(dense(variable.value)).all():
        raise ModelError(
            f"The variable `{name}` has no finite value to estimate at. Set `{name}.value`, or "
            "solve a problem that holds it first."
        )
    return dense(variable.value).flatten(order="F")


def _families(families: Sequence[Family]) -> Layout:
    constraints = [c for family in families for c in checked_constraints(family.constraints)]
    rules = [Rule(constraint, *nonpositive(constraint)) for constraint in constraints]
    return _Set([family.mu for family in families], rules).layout([])


def _without_differences(term: Term) -> Term:
    """The term at one row for each draw: nothing reads the gradient that would cost more."""
    if term.cost == 1 or term.value is None:
        return term
    sizes = tuple(a.columns.stop - a.columns.start for a in term.arguments)
    flat = _Flat(term.value, sizes if term.pattern is None else (term.pattern.entries.size,))
    return replace(term, cost=1, joint=flat, summands=None)


@dataclass(frozen=True)
class _Flat:
    """A joint oracle whose gradients are zero."""

    value: Callable[..., Array]
    sizes: tuple[int, ...]

    def __call__(self, *arguments: Any) -> tuple[Array, list[Array]]:
        values = self.value(*arguments)
        return values, [np.zeros((len(values), size)) for size in self.sizes]
