"""What the form of a loss gives away: a mean that needs no sampling, and separable summands."""

from __future__ import annotations

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from isopt._autodiff.expressions import is_fixed, is_random, parameters
from isopt._types import Array


def mean_draws(loss: cp.Expression) -> dict[int, Array] | None:
    """Each draw's mean, by its id, if all are known and the loss at them is the loss's mean."""
    if not _is_affine_in_each_draw(loss):
        return None
    means = {p.id: p._exact_mean() for p in parameters(loss) if is_random(p)}
    return None if any(mean is None for mean in means.values()) else means


def summands(loss: cp.Expression) -> list[cp.Expression]:
    """Expressions whose entries all add up to the sum of the loss's entries."""
    if isinstance(loss, AddExpression) and all(arg.size == loss.size for arg in loss.args):
        return [part for arg in loss.args for part in summands(arg)]
    if isinstance(loss, NegExpression):
        return [-part for part in summands(loss.args[0])]
    if isinstance(loss, Sum):
        return summands(loss.args[0])
    if isinstance(loss, MulExpression | cp.multiply | DivExpression) and loss.size == 1:
        left, right = loss.args
        if isinstance(loss, DivExpression):
            return [part / right for part in summands(left)] if is_fixed(right) else [loss]
        for factor, other in (left, right), (right, left):
            if not factor.variables() and factor.size == 1:
                return [cp.sum(factor) * part for part in summands(other)]
            if not factor.variables() and factor.ndim == other.ndim == 1:
                return [cp.multiply(factor, other)] if not other.is_affine() else [loss]
    return [loss]


def _is_affine_in_each_draw(node: cp.Expression) -> bool:
    """Draws are independent, so a product of two different ones has the product of their means."""
    if is_random(node) or not _draws(node):
        return True
    if not isinstance(node, AffAtom):
        return False
    if isinstance(node, DivExpression) and _draws(node.args[1]):
        return False
    product = isinstance(node, MulExpression | cp.multiply | cp.kron | cp.conv | cp.convolve)
    if product and _draws(node.args[0]) & _draws(node.args[1]):
        return False
    return all(map(_is_affine_in_each_draw, node.args))


def _draws(node: cp.Expression) -> set[int]:
    return {p.id for p in parameters(node) if is_random(p)}
