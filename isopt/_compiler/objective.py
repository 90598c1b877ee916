"""The objective as weighted expectations plus an exact part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from isopt._autodiff.text import describe
from isopt._compiler.affine import is_full, split, widen
from isopt._compiler.piecewise import (
    Lifter,
    curved_atom,
    orientation,
    reduction,
)
from isopt._compiler.smooth import Smoother, smooth_function
from isopt._compiler.stand_ins import StandIns
from isopt._compiler.tree import constant, dense, exponent, is_linear_atom, survey, walk
from isopt._errors import ModelError
from isopt._evaluation.program import Exact
from isopt._model.expectation import Expectation
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array


class Objective:
    """The user's objective, checked, as an expression to minimise."""

    def __init__(self, objective: Any, stand_ins: StandIns) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                "The objective must be cp.Minimize(...) or cp.Maximize(...), "
                f"not {type(objective).__name__}."
            )
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        survey(objective.args[0], "The objective")
        expression = stand_ins.rewritten(objective.args[0], False, self.sign)
        contents = survey(expression, "The objective")
        self.expression = expression if self.sign > 0 else -expression
        self.expectations, self.parameters = contents.expectations, contents.parameters
        self.variables = contents.variables
        check_linear_in_expectations(expression, "The objective")
        if not self.expression.is_convex():
            verb, wanted = ("Minimize", "convex") if self.sign > 0 else ("Maximize", "concave")
            term, remedy = wrong_curvature(expression, self.sign)
            raise ModelError(
                f"cp.{verb} needs a {wanted} objective, but `{term}` is not {wanted} "
                f"by CVXPY's rules. {remedy}"
            )


def wrong_curvature(expression: cp.Expression, sign: int) -> tuple[str, str]:
    """The term that keeps a multiple of the expression from being convex, and the remedy."""
    terms = expression.args if isinstance(expression, AddExpression) else [expression]
    term = next((t for t in terms if not (sign * t).is_convex()), expression)
    contents = survey(term, "The model")
    unsigned = [p for p in contents.parameters if not (p.is_nonneg() or p.is_nonpos())]
    if unsigned:
        remedy = f"Declare the sign of `{unsigned[0].name()}`, as with nonneg=True."
    elif any(not expectation._generated for expectation in contents.expectations):
        remedy = 'Check its sign, and the `curvature` of the Expectation (by default "convex").'
    else:
        remedy = "Check its sign, or write it with other atoms."
    return describe(term), remedy


class Terms:
    """An objective at the current values of its parameters, sorted by kind of term.

    Attributes:
        weights: Each expectation's multiples, by its id.
    """

    def __init__(self, objective: Objective, lifter: Lifter) -> None:
        self.weights = {e.id: np.zeros(e.size) for e in objective.expectations}
        self._lifter, self._smoother = lifter, Smoother(lifter, "The objective holds")
        self._linear: list[Array] = []
        self._constant = 0.0
        self._squares: list[_Square] = []
        self._smooth: list[cp.Expression] = []
        self._add(objective.expression)

    def exact(self, theta: Polyhedron) -> Exact:
        """The exact part over the columns of Θ, on which it must be differentiable."""
        size = theta.size
        linear, total, quadratic = np.zeros(size), self._constant, None
        for part in self._linear:
            linear[: len(part)] += part
        for square in self._squares:
            matrix = widen(square.matrix, size)
            half = _product(matrix.T, _product(square.middle, matrix))
            quadratic = half + half.T if quadratic is None else quadratic + half + half.T
            linear += matrix.T @ (square.middle @ square.offset + square.offset @ square.middle)
            total += square.offset @ (square.middle @ square.offset)
        data = [] if quadratic is None else quadratic.data
        if not np.isfinite(np.concatenate([[total], linear, data, *self.weights.values()])).all():
            raise _not_finite()
        quadratic = None if quadratic is None else sparse.csr_array(quadratic)
        if not self._smooth:
            return Exact(float(total), linear, quadratic)
        rest = sum(self._smooth[1:], self._smooth[0])
        self._smoother.check(rest, theta)
        value, jacobian = smooth_function(rest, self._lifter.columns, size)
        return Exact(
            float(total), linear, quadratic, lambda x: float(value(x)[0]), lambda x: jacobian(x)[0]
        )

    def _add(self, expression: cp.Expression) -> None:
        parts = split(expression, self._lifter.columns, self._lifter.width)
        self._linear.append(parts.matrix.toarray()[0])
        self._constant += parts.offset[0]
        if parts.weights is None:
            return
        ends = np.cumsum([atom.size for atom in parts.atoms])
        all_weights = parts.weights.toarray()[0]
        if not np.isfinite(all_weights).all():
            raise _not_finite()
        for atom, weights in zip(parts.atoms, np.split(all_weights, ends[:-1]), strict=True):
            if isinstance(atom, Expectation):
                self.weights[atom.id] += weights
            elif weights.any():
                self._add_atom(atom, weights)

    def _add_atom(self, atom: cp.Expression, weights: Array) -> None:
        (used,) = np.nonzero(weights)
        if curved_atom(atom) is None:
            bound = self._lifter.bound(self._lifter.atom_pieces(atom).gather(used), len(used))
            self._add(orientation(atom) * weights[used] @ bound)
            return
        atom = self._smoother.without_kinks(atom)
        middle = _middle(atom, weights)
        if middle is not None:
            inner = split(atom.args[0], self._lifter.columns, self._lifter.width)
            if not inner.atoms:
                self._squares.append(_Square(inner.matrix, inner.offset, middle))
                return
        if len(used) < atom.size:
            self._smooth.append(weights[used] @ cp.vec(atom, order="F")[used])
        else:
            self._smooth.append(cp.sum(cp.multiply(weights.reshape(atom.shape, order="F"), atom)))


@dataclass(frozen=True, eq=False)
class _Square:
    """y @ middle @ y, where y = matrix @ x + offset."""

    matrix: sparse.csr_array
    offset: Array
    middle: sparse.csr_array


def _middle(atom: cp.Expression, weights: Array) -> sparse.csr_array | None:
    """The P with `weights @ atom` = y @ P @ y for the atom's first argument y, if there is one."""
    if exponent(atom) == 2:
        return sparse.diags_array(weights, format="csr")
    if isinstance(atom, QuadForm):
        return weights[0] * sparse.csr_array(constant(atom.args[1]))
    if isinstance(atom, MatrixFrac) and atom.args[1].is_constant():
        matrix = dense(constant(atom.args[1]))
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise ModelError("The objective's matrix_frac needs a positive definite matrix.")
        columns = sparse.eye_array(atom.args[0].size // len(matrix))
        return sparse.kron(columns, weights[0] * np.linalg.inv(matrix), format="csr")
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
        divisor = constant(atom.args[1]).item()
        if divisor > 0:
            return sparse.diags_array(weights[reduction(atom)] / divisor, format="csr")
    return None


def _product(left: sparse.sparray, right: sparse.sparray) -> sparse.csr_array:
    if is_full(left) and is_full(right):
        return sparse.csr_array(left.toarray() @ right.toarray())
    return sparse.csr_array(left @ right)


def _not_finite() -> ModelError:
    return ModelError(
        "The objective has a coefficient that is infinite or NaN. "
        "Check its data, and look for a division by zero."
    )


def check_linear_in_expectations(expression: cp.Expression, where: str) -> None:
    for node in walk(expression):
        if isinstance(node, Expectation) or not node.args or is_linear_atom(node):
            continue
        inner = next((n for n in walk(node) if isinstance(n, Expectation)), None)
        if inner is not None:
            raise ModelError(
                f"The expectation `{describe(inner)}` stands inside `{describe(node)}`. {where} "
                "may only add up constant multiples of expectations; a function of one "
                "has no unbiased gradient. Move the function inside the loss, if that is meant."
            )
