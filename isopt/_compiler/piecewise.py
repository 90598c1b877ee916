"""Piecewise-linear expressions as rows: plain ones where they stay few, else lifted ones."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from isopt._autodiff.cvxpy_internals import EPIGRAPHS
from isopt._compiler.affine import broadcast, split, widen
from isopt._compiler.tree import is_linear_atom
from isopt._types import Array, Index

# Plain rows are easier to project on and to report, but `max(x) <= y` needs one for each pair of
# entries. They are kept while they are at most this many times the rows of the lifted form.
GROWTH = 4


@dataclass(frozen=True, eq=False)
class Pieces:
    """A convex function whose flat entry i is the largest `matrix @ x + offset` of entry i."""

    matrix: sparse.csr_array
    offset: Array
    entries: Index

    def take(self, rows: Index) -> Pieces:
        return Pieces(self.matrix[rows], self.offset[rows], self.entries[rows])

    def gather(self, entries: Index) -> Pieces:
        """The function whose entry i is this one's `entries[i]`."""
        order = np.argsort(self.entries, kind="stable")
        first = np.searchsorted(self.entries[order], entries, side="left")
        counts = np.searchsorted(self.entries[order], entries, side="right") - first
        place = np.repeat(np.arange(len(entries)), counts)
        within = np.arange(len(place)) - (np.cumsum(counts) - counts)[place]
        return replace(self.take(order[first[place] + within]), entries=place)


def union(parts: Sequence[Pieces], width: int) -> Pieces:
    """The entrywise maximum of functions."""
    if not parts:
        return Pieces(sparse.csr_array((0, width)), np.zeros(0), np.zeros(0, dtype=np.intp))
    matrices = [widen(part.matrix, width) for part in parts]
    return Pieces(
        sparse.vstack(matrices, format="csr") if len(parts) > 1 else matrices[0],
        np.concatenate([part.offset for part in parts]),
        np.concatenate([part.entries for part in parts]),
    )


def is_piecewise_atom(node: cp.Expression) -> bool:
    return isinstance(node, tuple(EPIGRAPHS)) and not is_linear_atom(node)


def curved_atom(expression: cp.Expression) -> cp.Expression | None:
    """An atom that keeps an expression from being piecewise linear, if it has one."""
    if expression.is_constant() or isinstance(expression, cp.Variable):
        return None
    if not (is_linear_atom(expression) or is_piecewise_atom(expression)):
        return expression
    return next((atom for atom in map(curved_atom, expression.args) if atom is not None), None)


class Lifter:
    """Turns convex piecewise-linear expressions into pieces, and keeps the auxiliaries they need.

    Pieces that use auxiliary columns equal their expression at the best auxiliaries that
    `definitions <= 0` allows.
    """

    def __init__(self, columns: Mapping[int, slice], width: int) -> None:
        self.auxiliaries: dict[int, slice] = {}
        self.columns = ChainMap(self.auxiliaries, columns)  # type: ignore[arg-type]
        self.width = width
        self.definitions: list[Pieces] = []

    def pieces(self, expression: cp.Expression) -> Pieces:
        """The pieces of a convex expression."""
        parts = split(expression, self.columns, self.width)
        base = Pieces(parts.matrix, parts.offset, np.arange(expression.size))
        if parts.weights is None:
            return base
        weights = parts.weights.tocoo()
        bounded = parts.offset[weights.row] != -np.inf  # `norm1(x) <= inf` needs no auxiliaries
        row, entry = weights.row[bounded], weights.col[bounded]
        inner, signs, start = [], [], 0
        for atom in parts.atoms:
            if ((start <= entry) & (entry < start + atom.size)).any():
                part = self.atom_pieces(atom)
                inner.append(replace(part, entries=part.entries + start))
            signs.append(np.full(atom.size, orientation(atom)))
            start += atom.size
        if not inner:
            return base
        atoms = union(inner, self.width)
        weight = weights.data[bounded] * np.concatenate(signs)[entry]  # positive, by convexity

        plain = np.bincount(atoms.entries, minlength=start)[entry].sum()
        alone = len(np.unique(row)) == len(row)  # no entry is a sum of several maxima
        if alone and plain <= GROWTH * (len(atoms.entries) + expression.size):
            chosen = atoms.gather(entry)
            around, scale = base.take(row[chosen.entries]), weight[chosen.entries]
            matrix = widen(around.matrix, self.width) + sparse.diags_array(scale) @ chosen.matrix
            expanded = Pieces(matrix, around.offset + scale * chosen.offset, around.entries)
            return union([expanded, base.take(np.setdiff1d(base.entries, row))], self.width)

        used, place = np.unique(entry, return_inverse=True)
        first = self.columns[self.bound(atoms.gather(used), len(used)).id].start
        lifted = sparse.csr_array((weight, (row, first + place)), (expression.size, self.width))
        return replace(base, matrix=widen(base.matrix, self.width) + lifted)

    def lift(self, atom: cp.Expression) -> cp.Expression:
        """An affine stand-in for an atom: at least it, if it is convex, and else at most it."""
        pieces = self.atom_pieces(atom)
        flat = orientation(atom) * self.bound(pieces, atom.size)
        return cp.reshape(flat, atom.shape, order="F")

    def bound(self, pieces: Pieces, size: int) -> cp.Variable:
        """A new auxiliary vector that is at least the given function."""
        variable = self.declare(cp.Variable(size))
        count, first = len(pieces.entries), self.columns[variable.id].start
        entries = (np.ones(count), (np.arange(count), first + pieces.entries))
        matrix = widen(pieces.matrix, self.width) - sparse.csr_array(entries, (count, self.width))
        self.definitions.append(replace(pieces, matrix=matrix))
        return variable

    def declare(self, variable: cp.Variable) -> cp.Variable:
        self.auxiliaries[variable.id] = slice(self.width, self.width + variable.size)
        self.width += variable.size
        return variable

    def atom_pieces(self, atom: cp.Expression) -> Pieces:
        """The pieces of a convex atom, or of minus a concave one."""
        x, sign = atom.args[0], orientation(atom)
        if isinstance(atom, cp.maximum | cp.minimum):
            parts = [
                self.pieces(argument if sign > 0 else -argument).gather(
                    broadcast(argument.shape, atom.shape)
                )
                for argument in atom.args
            ]
            return union(parts, self.width)
        if isinstance(atom, cp.abs):
            if not x.is_affine():  # CVXPY's rules then know its sign
                return self.pieces(x if x.is_convex() else -x)
            up = self.pieces(x)
            return union([up, Pieces(-up.matrix, -up.offset, up.entries)], self.width)
        if isinstance(atom, cp.max | cp.min | cp.norm_inf):
            inner = self.pieces(cp.abs(x) if isinstance(atom, cp.norm_inf) else sign * x)
            return replace(inner, entries=reduction(atom)[inner.entries])
        if isinstance(atom, cp.norm1):
            return self.pieces(cp.sum(cp.abs(x), axis=atom.axis))
        if isinstance(atom, cp.sum_largest):
            return self.pieces(self._sum_largest(atom))
        stand_in, constraints = EPIGRAPHS[type(atom)](atom, atom.args)
        for constraint in constraints:
            for variable in constraint.variables():
                if variable.id not in self.columns:
                    self.declare(variable)
                    self.definitions.extend(self.pieces(bound.expr) for bound in variable.domain)
            self.definitions.append(self.pieces(constraint.expr))
        return self.pieces(stand_in)

    def _sum_largest(self, atom: cp.sum_largest) -> cp.Expression:
        """The least k q + Σ(x - q)+ over q."""
        x, axis = atom.args[0], getattr(atom, "axis", None)
        if atom.k >= x.size // atom.size:
            return cp.sum(x, axis=axis)
        level = self.declare(cp.Variable(atom.size))
        excess = cp.pos(x - cp.reshape(level[reduction(atom)], x.shape, order="F"))
        return float(atom.k) * level + cp.vec(cp.sum(excess, axis=axis), order="F")


def orientation(atom: cp.Expression) -> float:
    """1 for a convex atom, and -1 for a concave one."""
    return 1.0 if atom.is_atom_convex() else -1.0


def reduction(atom: cp.Expression) -> Index:
    """For each flat entry of the argument of an atom with an axis, the entry that it goes into."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    return broadcast(tuple(1 if i in axes else n for i, n in enumerate(shape)), shape)
