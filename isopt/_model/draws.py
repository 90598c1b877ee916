"""A random vector as a CVXPY expression."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise

from isopt._autodiff.text import join
from isopt._errors import ModelError
from isopt._model import sources
from isopt._model.expectation import Shared
from isopt._model.family import BuiltIn
from isopt._sampling.blocks import Law, Samplers, Table, target
from isopt._types import Array

# The atoms whose entry i reads entry i of each argument, and a product of two vectors.
ENTRYWISE = Elementwise, AddExpression, BinaryOperator, NegExpression, Wrap


class Random(cp.Parameter):
    """One draw of a source, for use inside `mean`, `cvar`, `probability` and `quantile`.

    It indexes, broadcasts and multiplies like a `cp.Parameter`. One `Random` is the same draw
    wherever it appears, and is independent of every other, even of the same law. It has a sign if
    the law's support has one, and CVXPY's curvature rules use that sign. Where the source
    names its entries, it takes those too: `x["flood"]`, or `x[["oil", "gas"]]`.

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
            return self._named(self._place(key), [key])
        if isinstance(key, slice) and str in (type(key.start), type(key.stop)):
            raise ModelError("A Random takes no slice of names. List them, as in x[['a', 'b']].")
        listed = isinstance(key, Collection) and getattr(key, "ndim", 1) == 1  # or an Index
        if listed and any(isinstance(item, str) for item in key):
            return self._named([self._place(item) for item in key], key)
        return super().__getitem__(key)

    def _named(self, places: int | list[int], names: Iterable[str]) -> cp.Expression:
        """Those entries, which print under their names."""
        picked = super().__getitem__(places)
        picked.name = partial(str, f"{self.name()}[{', '.join(names)}]")
        return picked

    def _place(self, name: Any) -> int:
        """The position of the entry with this name."""
        if self._columns is None:
            raise ModelError(
                f"`{self.name()}` has no names, so index it by position, not by {name!r}. Names "
                "come from an Empirical of a frame, or from a Copula of a dict."
            )
        if (count := self._columns.count(name)) == 1:
            return self._columns.index(name)
        if count:
            raise ModelError(
                f"`{self.name()}` has {count} entries named {name!r}. Rename them, or index it by "
                "position."
            )
        near = get_close_matches(str(name), self._columns, 1)
        hint = f"Did you mean {near[0]!r}?" if near else f"It has {join(self._columns)}."
        raise ModelError(f"`{self.name()}` has no entry named {name!r}. {hint}")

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
    _lined_up(loss, found)
    return found


def entry_labels(expression: cp.Expression) -> tuple[str, ...] | None:
    """Names for the entries of a vector, where each reads one named column of a draw."""
    named = filter(None, map(_names, _lined_up(expression, {})))
    return next(named, None)


def _lined_up(node: cp.Expression, found: dict[int, tuple[str, ...]]) -> Sequence[cp.Expression]:
    """The vector leaves whose entry i bears on the node's entry i alone. Pairs go in `found`."""
    if isinstance(node, cp.Variable) or _names(node):
        return [node] if node.ndim == 1 else []
    if hasattr(node, "_loss"):  # a mean, entry by entry
        return [leaf for leaf in _lined_up(node._loss, found) if leaf.shape == node.shape]
    leaves = [leaf for arg in node.args for leaf in _lined_up(arg, found)]
    if type(node) is MulExpression:
        if any(arg.ndim != 1 for arg in node.args):
            return []
    elif not isinstance(node, ENTRYWISE):
        return []
    for names in filter(None, map(_names, leaves)):
        for leaf in leaves:
            if isinstance(leaf, cp.Variable) and leaf.size == len(names):
                found.setdefault(leaf.id, names)
    return [leaf for leaf in leaves if leaf.shape == node.shape]


def _names(node: cp.Expression) -> tuple[str, ...] | None:
    """Those of the entries of a draw, or of a vector that is picked out of one."""
    picked = isinstance(node, index | special_index) and node.ndim == 1
    if picked and (names := _names(node.args[0])):
        return tuple(names[int(at)] for at in np.ravel(node.numeric([np.arange(len(names))])))
    return node._columns if isinstance(node, Random) else None
