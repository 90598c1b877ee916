"""What an expression holds, and the values of its constant parts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf
from scipy import sparse

from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._model.expectation import Expectation
from isopt._types import Array


@dataclass(frozen=True, eq=False)
class Contents:
    """The leaves of an expression in order of appearance. An expectation counts as a leaf."""

    variables: tuple[cp.Variable, ...]
    parameters: tuple[cp.Parameter, ...]
    expectations: tuple[Expectation, ...]


def walk(expression: cp.Expression) -> Iterator[cp.Expression]:
    """Each distinct node, parents first and left to right, without entering expectations."""
    stack, seen = [expression], set()
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if isinstance(node, Atom) and not isinstance(node, Expectation):
            data = [item for item in node.get_data() or () if isinstance(item, cp.Expression)]
            stack.extend(reversed([*node.args, *data]))


def survey(expression: cp.Expression, where: str) -> Contents:
    """List the leaves of an expression, and refuse those that no model may hold."""
    nodes = list(walk(expression))
    for node in nodes:
        if getattr(node, "_is_random", False):
            raise ModelError(
                f"{where} holds the random `{describe(node)}` outside isopt.mean and isopt.cvar. "
                "Randomness belongs inside one of those, or in isopt.probability or "
                "isopt.quantile; elsewhere use a number, such as the mean."
            )
        if not isinstance(node, Atom | Leaf):
            raise ModelError(
                f"{where} holds a `{type(node).__name__}`, which isopt cannot compile. "
                "Write it out as variables and constraints, or if it holds a draw, put it inside "
                "isopt.mean, isopt.cvar, isopt.probability or isopt.quantile."
            )
        if isinstance(node, Leaf) and node.is_complex():
            raise ModelError(
                f"{where} holds the complex `{describe(node)}`. "
                "Model its real and imaginary parts apart."
            )
        if isinstance(node, cp.Constant) and has_nan(node.value):
            raise ModelError(f"{where} has NaN in its data. Fill in or drop the missing values.")
    return Contents(
        tuple(node for node in nodes if isinstance(node, cp.Variable)),
        tuple(node for node in nodes if isinstance(node, cp.Parameter)),
        tuple(node for node in nodes if isinstance(node, Expectation)),
    )


def is_linear_atom(node: cp.Expression) -> bool:
    """Whether a node is linear in those of its arguments that are not constant."""
    if isinstance(node, AffAtom):
        return bool(node.is_atom_affine())
    return exponent(node) == 1


def exponent(node: cp.Expression) -> float | None:
    """The p of `cp.power(x, p)`; None for any other node."""
    if type(node).__name__.lower().startswith("power") and node.p.value is not None:
        return float(node.p.value)
    return None


def constant(expression: cp.Expression) -> Any:
    """The current value of a constant expression, in its shape; sparse if it is stored so."""
    if exponent(expression) == 0 or expression.size == 0:  # constant whatever variables they hold
        return np.ones(expression.shape)
    value = expression.value
    if value is None:
        raise ModelError(f"`{describe(expression)}` has no value. Set each Parameter's `.value`.")
    if not (sparse.issparse(value) and value.shape == expression.shape and value.ndim == 2):
        value = dense(value).reshape(expression.shape, order="F")
    if has_nan(value):
        raise ModelError(f"`{describe(expression)}` is NaN. Check the data that it is made of.")
    return value


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def has_nan(value: Any) -> bool:
    return bool(np.isnan(value.tocoo().data if sparse.issparse(value) else value).any())
