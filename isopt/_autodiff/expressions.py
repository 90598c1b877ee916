"""Small questions about CVXPY expressions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from isopt._autodiff.text import describe
from isopt._errors import ModelError


def is_random(expression: cp.Expression) -> bool:
    """Whether the expression is itself a draw."""
    return getattr(expression, "_is_random", False)


def operands(expression: cp.Expression) -> list[cp.Expression]:
    """The arguments, and expressions that an atom keeps beside them, such as an exponent."""
    data = expression.get_data() if isinstance(expression, cp.atoms.atom.Atom) else None
    return [*expression.args, *(item for item in data or () if isinstance(item, cp.Expression))]


def parameters(expression: cp.Expression) -> list[cp.Parameter]:
    """The parameters, draws included. CVXPY's own list leaves out some that are no arguments."""
    if not expression.args:
        return expression.parameters()
    return list({p.id: p for arg in operands(expression) for p in parameters(arg)}.values())


def nodes(expression: cp.Expression) -> list[cp.Expression]:
    """Each distinct node of the tree."""
    found, stack = {}, [expression]
    while stack:
        if id(node := stack.pop()) not in found:
            found[id(node)] = node
            stack += operands(node)
    return list(found.values())


def replaced(node: cp.Expression, replace: Callable[[Any], Any]) -> cp.Expression:
    """The expression with `replace(node)` for each outermost node where that is not None."""
    if (new := replace(node)) is not None:
        return new
    args = [replaced(arg, replace) for arg in node.args]
    return node if all(a is b for a, b in zip(args, node.args, strict=True)) else node.copy(args)


def is_fixed(expression: cp.Expression) -> bool:
    """Whether the expression holds neither a variable nor a draw."""
    return not expression.variables() and not any(map(is_random, parameters(expression)))


def unpromoted(expression: cp.Expression) -> cp.Expression:
    """The scalar that the expression repeats, or else the expression."""
    repeats = type(expression).__name__ in ("Promote", "broadcast_to")
    return (
        unpromoted(expression.args[0]) if repeats and expression.args[0].size == 1 else expression
    )


def current_value(expression: cp.Expression, keep_sparse: bool = False) -> Any:
    """A checked copy of a fixed expression's value, under a leading axis unless it is sparse."""
    for parameter in parameters(expression):
        if parameter.value is None:
            name = parameter.name()
            raise ModelError(f"The Parameter `{name}` has no value. Set its `.value` first.")
    with np.errstate(all="ignore"):
        value = expression.value
    if not sparse.issparse(value):
        entries = value = np.array(value, dtype=float).reshape(1, *expression.shape)
    elif keep_sparse and expression.ndim == 2:
        value = sparse.csr_array(value, dtype=float, copy=True)
        entries = value.data
    else:
        entries = value = value.toarray().astype(float).reshape(1, *expression.shape)
    if not np.isfinite(entries).all():
        raise ModelError(
            f"`{describe(expression)}` holds NaN or infinity. Give every constant and parameter "
            "finite values, inside the domains of the atoms that take them."
        )
    return value
