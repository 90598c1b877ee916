"""What the form of a loss gives away: a mean that needs no sampling, and separable summands."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from isopt._autodiff.expressions import is_fixed, is_random, nodes, parameters, replaced
from isopt._autodiff.tape import Tape
from isopt._errors import ModelError
from isopt._types import Array


def mean_draws(loss: cp.Expression) -> dict[int, Array] | None:
    """Each draw's mean, by its id, if all are known and the loss at them is the loss's mean."""
    if not _is_affine_in_each_draw(loss):
        return None
    means = {p.id: p._exact_mean() for p in parameters(loss) if is_random(p)}
    return None if any(mean is None for mean in means.values()) else means


def separated(loss: cp.Expression) -> cp.Expression | None:
    """A vector whose entries' means add up to a scalar loss's mean, if several of them bend."""
    parts = [] if loss.shape else summands(loss)
    bent = [part for part in parts if not part.is_affine()]
    if sum(part.size for part in bent) < 2 or not all(part.is_dcp() for part in parts):
        return None
    straight = [_averaged(cp.sum(part)) for part in parts if part.is_affine()]
    return cp.hstack([cp.vec(p, order="F") for p in bent + [sum(straight)] * bool(straight)])


def draws_read(loss: cp.Expression, randoms: Sequence[cp.Parameter]) -> sparse.csr_array | None:
    """For each entry, which numbers it reads of the draws, end to end in C order; None if any."""
    inner = nodes(loss)
    picked = any(isinstance(n, index | special_index) and is_random(n.args[0]) for n in inner)
    if len(_draws(loss)) > len(randoms) or loss.size == 1 and not picked:
        return None
    try:  # only a vector's tape has a pattern
        entries = loss if loss.size > 1 else cp.hstack([loss, 0.0])
        pattern = Tape(entries, [*randoms, *loss.variables()]).colouring
    except ModelError:  # an atom that draws may pass through, but variables may not
        return None
    if pattern is None:
        return None
    starts = np.cumsum([0, *(random.size for random in randoms)])
    places = [
        start + np.arange(random.size).reshape(random.shape).ravel(order="F")
        for start, random in zip(starts, randoms, strict=False)
    ]
    drawn = pattern.columns < starts[-1]
    where = pattern.entries[drawn], np.concatenate(places)[pattern.columns[drawn]]
    return sparse.csr_array((np.ones(drawn.sum(), bool), where), (loss.size, starts[-1]))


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


def _averaged(loss: cp.Expression) -> cp.Expression:
    means = mean_draws(loss) or {}
    return replaced(loss, lambda n: cp.Constant(means[n.id]) if is_random(n) and means else None)


def _is_affine_in_each_draw(node: cp.Expression) -> bool:
    """Draws are independent, so a product of two different ones has the product of their means."""
    if is_random(node) or not _draws(node):
        return True
    if not isinstance(node, AffAtom) or isinstance(node, cp.cumprod):
        return False
    if isinstance(node, DivExpression) and _draws(node.args[1]):
        return False
    product = isinstance(node, MulExpression | cp.multiply | cp.kron | cp.conv | cp.convolve)
    if product and _draws(node.args[0]) & _draws(node.args[1]):
        return False
    return all(map(_is_affine_in_each_draw, node.args))


def _draws(node: cp.Expression) -> set[int]:
    return {p.id for p in parameters(node) if is_random(p)}
