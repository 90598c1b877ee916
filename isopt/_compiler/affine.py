"""The coefficients of an expression, from CVXPY's own back ends but without its solving chain."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.real import real
from scipy import sparse

from isopt._autodiff import cvxpy_internals as internals
from isopt._autodiff.text import describe
from isopt._compiler.tree import constant, dense, is_linear_atom
from isopt._errors import ModelError
from isopt._types import Array, Index


@dataclass(frozen=True, eq=False)
class Split:
    """An expression as `matrix @ x + weights @ atoms + offset`, all flat in Fortran order."""

    matrix: sparse.csr_array
    offset: Array
    atoms: tuple[cp.Expression, ...]  # the outermost nodes that are not linear
    weights: sparse.csr_array | None  # their entries end to end; None if there are none


def end_to_end(variables: Iterable[cp.Variable]) -> dict[int, slice]:
    """Each variable's columns, by its id."""
    columns, start = {}, 0
    for variable in variables:
        columns[variable.id] = slice(start, start + variable.size)
        start += variable.size
    return columns


def affine_map(
    expression: cp.Expression, variables: Sequence[cp.Variable]
) -> tuple[sparse.csr_array, Array]:
    """The matrix and offset of an affine expression, over the variables end to end."""
    parts = split(expression, end_to_end(variables), sum(v.size for v in variables))
    if parts.atoms:
        raise ModelError(
            f"`{describe(expression)}` is not affine in the variables, "
            f"because of `{describe(parts.atoms[0])}`."
        )
    return parts.matrix, parts.offset


def split(expression: cp.Expression, columns: Mapping[int, slice], width: int) -> Split:
    """Read an expression as an affine map of the variables and of its nonlinear atoms."""
    graph = _Graph(columns, width)
    root = graph.convert(expression)
    size, total = int(expression.size), graph.width
    row = column = np.zeros(0, dtype=np.int64)
    data = np.zeros(0)
    if size:
        tensor = internals.coefficients(root, graph.starts, total, size, graph.simple)
        tensor.sum_duplicates()
        tensor.eliminate_zeros()
        column, row = np.divmod(tensor.indices.astype(np.int64), size)
        order = np.argsort(row, kind="stable")
        row, column, data = row[order], column[order], tensor.data[order]

    def between(low: int, high: int) -> sparse.csr_array:
        inside = (low <= column) & (column < high)
        starts = np.searchsorted(row[inside], np.arange(size + 1))
        return sparse.csr_array((data[inside], column[inside] - low, starts), (size, high - low))

    last = column == total
    offset = np.bincount(row[last], data[last], size).astype(float)
    atoms = tuple(graph.atoms.values())
    return Split(between(0, width), offset, atoms, between(width, total) if atoms else None)


def widen(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    """The matrix with columns of zeros added last."""
    if matrix.shape[1] == width:
        return matrix
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def broadcast(shape: tuple[int, ...], target: tuple[int, ...]) -> Index:
    """For each flat entry of the target, the flat entry that broadcasting puts there."""
    entries = np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F")
    if entries.size == 1:
        entries = entries.reshape(())
    return np.broadcast_to(entries, target).ravel(order="F")


def is_full(matrix: sparse.sparray) -> bool:
    """Whether so many entries are stored that dense arithmetic is far quicker."""
    return bool(4 * matrix.nnz > math.prod(matrix.shape))


class _Graph:
    """CVXPY's linear operators for a tree, with numbers for parameters and columns for atoms."""

    def __init__(self, columns: Mapping[int, slice], width: int) -> None:
        self.columns = columns
        self.width = width
        self.starts: dict[int, int] = {}
        self.atoms: dict[int, cp.Expression] = {}
        self.simple = True  # whether the C++ back end, which is the quickest, can take it

    def convert(self, node: cp.Expression) -> Any:
        self.simple = self.simple and internals.is_simple(node)
        if isinstance(node, cp.Variable):
            if node.id not in self.columns:
                raise ModelError(f"`{node.name()}` is not among this problem's variables.")
            self.starts[node.id] = self.columns[node.id].start
            return internals.unknown(node)
        if node.is_constant():
            return internals.known(constant(node))
        if not is_linear_atom(node):
            if node.id not in self.atoms:
                self.atoms[node.id] = node
                self.starts[node.id] = self.width
                self.width += node.size
            return internals.unknown(node)
        if isinstance(node, DivExpression) and not dense(constant(node.args[1])).all():
            raise ModelError(f"`{describe(node)}` has a division by zero. Check its data.")
        if isinstance(node, cp.cumsum):
            return self.convert(_cumsum_as_product(node))
        if isinstance(node, real) or not isinstance(node, AffAtom):  # x.real and x**1
            return self.convert(node.args[0])
        args = node.args
        if isinstance(node, AddExpression | multiply | DivExpression):
            args = [_stretched(argument, node.shape) for argument in args]
        arguments = [self.convert(argument) for argument in args]
        return internals.applied(node, arguments)


def _stretched(x: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """x broadcast to a shape. CVXPY 1.6 leaves some of this to back ends that do not do it."""
    if x.size == math.prod(shape):
        return x
    return cp.reshape(cp.vec(x, order="F")[broadcast(x.shape, shape)], shape, order="F")


def _cumsum_as_product(node: cp.cumsum) -> cp.Expression:
    """The same running sums without the auxiliary variables that CVXPY gives them."""
    x, axis = node.args[0], node.axis
    if axis is None or x.ndim == 0:
        x, axis = cp.vec(x, order="C"), 0
    axis %= x.ndim
    before, after = math.prod(x.shape[:axis]), math.prod(x.shape[axis + 1 :])
    triangle = sparse.csr_array(np.tri(x.shape[axis], dtype=bool), dtype=float)
    inner = sparse.kron(triangle, sparse.eye_array(before), format="csr")
    operator = sparse.kron(sparse.eye_array(after), inner, format="csr")
    return cp.reshape(cp.Constant(operator) @ cp.vec(x, order="F"), node.shape, order="F")
