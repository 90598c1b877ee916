"""A random vector as a CVXPY expression."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from isopt._errors import ModelError
from isopt._model import sources
from isopt._model.expectation import Shared
from isopt._model.family import BuiltIn
from isopt._sampling.blocks import Law, Samplers, Table, target
from isopt._types import Array


class Random(cp.Parameter):
    """One draw of a source, for use inside `isopt.mean` and `isopt.cvar`.

    It indexes, broadcasts and multiplies like a `cp.Parameter`. One `Random` is the same draw
    wherever it appears, and is independent of every other, even of the same law. It has a sign if
    the law's support has one, and CVXPY's curvature rules use that sign.

    Args:
        source: A law, a family of samplers for it, or a list of independent sources, whose
            entries then stand end to end in one vector.
        name: What messages and summaries call it, in place of "random".

    Examples:
        >>> demand = isopt.Random(stats.gamma([2.0, 5.0]), name="demand")
        >>> demand.shape, demand.sign
        ((2,), 'NONNEGATIVE')
        >>> stock = cp.Variable(2, name="stock")
        >>> cp.sum(cp.pos(demand - stock)).curvature
        'CONVEX'
    """

    _is_random = True

    def __init__(self, source: Any, name: str | None = None) -> None:
        if not isinstance(name, str | None):
            raise ModelError(
                f"A Random's name must be a string, not {type(name).__name__}. Its shape is that "
                "of one draw; for several laws, pass a list as the source."
            )
        leaves = list(_leaves(source))
        blocks = {key: sources.block(leaf) for key, leaf in {id(s): s for s in leaves}.items()}
        shapes = [blocks[id(leaf)].shape for leaf in leaves]
        listed = isinstance(source, list | tuple)
        shape = (sum(int(np.prod(shape)) for shape in shapes),) if listed else shapes[0]
        ends = np.array([_support(leaf, blocks[id(leaf)]) for leaf in leaves])
        nonneg = bool((ends >= 0).all())
        nonpos = bool((ends <= 0).all()) and not nonneg
        super().__init__(shape, name or "random", nonneg=nonneg, nonpos=nonpos)
        self._shared = Shared(source)
        self._columns = None if listed else sources.labels(source)

    def __getitem__(self, key: Any) -> cp.Expression:
        if isinstance(key, str):
            names = self._columns or ()
            hint = f": write `{self.name()}[{names.index(key)}]`" if key in names else ""
            raise ModelError(f"A Random is indexed by position, not by a name like {key!r}{hint}.")
        return super().__getitem__(key)

    def _exact_mean(self) -> Array | None:
        """The mean, in this draw's shape; None unless all of it is known and finite."""
        return sources.mean(self._shared.source)

    def __repr__(self) -> str:
        return f"Random({self.shape}, {self.name()})"


def _leaves(source: Any) -> Iterator[Any]:
    if not isinstance(source, list | tuple):
        yield source
        return
    if not source:
        raise ModelError("A list of sources is empty. Give it at least one law.")
    for item in source:
        yield from _leaves(item)


def _support(source: Any, block: Law | Table | Samplers) -> tuple[float, float]:
    """Bounds on every entry of every draw."""
    law = target(source._samplers if isinstance(source, BuiltIn) else block)
    low, high = (-np.inf, np.inf) if law is None else law.support
    return float(np.min(low)), float(np.max(high))


def paired_labels(loss: cp.Expression) -> dict[int, tuple[str, ...]]:
    """Column names, by the id of each vector variable that meets the columns one to one."""
    found: dict[int, tuple[str, ...]] = {}

    def lined_up(node: cp.Expression) -> Sequence[cp.Expression]:
        """The vector leaves whose entry i bears on the node's entry i alone."""
        if isinstance(node, cp.Variable | Random):
            return [node] if node.ndim == 1 else []
        leaves = [leaf for arg in node.args for leaf in lined_up(arg)]
        if type(node) is MulExpression:
            if any(arg.ndim != 1 for arg in node.args):
                return []
        elif not isinstance(node, Elementwise | AddExpression | BinaryOperator | NegExpression):
            return []
        for names in (leaf._columns for leaf in leaves if isinstance(leaf, Random)):
            for leaf in leaves:
                if names and isinstance(leaf, cp.Variable) and leaf.size == len(names):
                    found.setdefault(leaf.id, names)
        return [leaf for leaf in leaves if leaf.shape == node.shape]

    lined_up(loss)
    return found
