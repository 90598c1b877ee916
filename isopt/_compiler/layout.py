"""A polyhedron, with the user's name for each of its columns and rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from isopt._compiler.affine import end_to_end
from isopt._compiler.conflict import check_feasible
from isopt._compiler.constraints import Rows
from isopt._compiler.memory import check_size
from isopt._compiler.piecewise import Pieces, union
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.projector import Projector
from isopt._types import Array, Index


@dataclass(frozen=True, eq=False)
class Origin:
    """The rows that state one constraint, or one variable's bounds.

    Row `rows[i]` states the owner's flat Fortran entry `entries[i]`, in the user's scale and sign.
    An entry's slack is the least over its rows, and its dual is the sum of their multipliers. An
    entry whose bound is infinite has no row. If `lifted`, the rows use auxiliary columns, and the
    slack must come from the owner's expression.
    """

    owner: Any
    label: str
    shape: tuple[int, ...]
    rows: Index
    entries: Index
    lifted: bool
    limit: cp.Expression | None = None  # what a limit says is at most zero


@dataclass(frozen=True, eq=False)
class Layout:
    """Θ or M. Its columns are the variables end to end, then auxiliaries."""

    variables: tuple[cp.Variable, ...]
    columns: dict[int, slice]
    polyhedron: Polyhedron
    projector: Projector
    origins: tuple[Origin, ...]


@dataclass(frozen=True, eq=False)
class Matrices:
    """Θ = {θ : Aθ <= b} and M = {μ : Cμ <= d}, with an equality as two opposite rows.

    Auxiliary columns u come last. Then Θ = {θ : A[θ; u] <= b for some u}, and likewise M.
    """

    A: sparse.csr_array
    b: Array
    C: sparse.csr_array
    d: Array


def assemble(
    variables: Sequence[cp.Variable], parts: Sequence[Rows], previous: Layout | None
) -> Layout:
    """Stack the parts, and check that they can all hold. Auxiliaries keep the parts' order."""
    declared = sum(variable.size for variable in variables)
    auxiliaries = sum(part.auxiliaries for part in parts)
    check_size(declared, auxiliaries)
    width = declared + auxiliaries

    blocks, origins, named = [], [], []
    count = shift = 0
    for part in parts:
        rows = count + np.arange(len(part.stated.entries))
        named.append((part.label, rows))
        if part.owner is not None:
            lifted = bool((part.stated.matrix.indices >= declared).any())
            entries = part.stated.entries
            origins.append(Origin(part.owner, part.label, part.owner.shape, rows, entries, lifted))
        for pieces in (part.stated, *part.definitions):
            blocks.append(_shifted(pieces, declared, shift, width) if part.auxiliaries else pieces)
            count += len(pieces.entries)
        shift += part.auxiliaries

    whole = union(blocks, width)
    equal = np.zeros(count, dtype=bool)
    for part, (_, rows) in zip(parts, named, strict=True):
        equal[rows] = part.equal
    polyhedron = Polyhedron(whole.matrix.sorted_indices(), 0.0 - whole.offset, equal)
    if previous is not None and _same(polyhedron, previous.polyhedron):
        return replace(previous, origins=tuple(origins))
    projector = Projector(polyhedron)
    check_feasible(projector, named)
    return Layout(tuple(variables), end_to_end(variables), polyhedron, projector, tuple(origins))


def inequalities(polyhedron: Polyhedron) -> tuple[sparse.csr_array, Array]:
    """New arrays for the same set, where each equality is followed by its opposite."""
    rows = np.repeat(np.arange(len(polyhedron.b)), 1 + polyhedron.equal)
    sign = np.where(np.diff(rows, prepend=-1) == 0, -1.0, 1.0)
    matrix = polyhedron.A[rows]
    matrix.data *= np.repeat(sign, np.diff(matrix.indptr))
    return matrix, sign * polyhedron.b[rows] + 0.0


def _shifted(pieces: Pieces, declared: int, shift: int, width: int) -> Pieces:
    """The pieces with their auxiliary columns moved past those of earlier parts."""
    matrix = pieces.matrix
    indices = matrix.indices + shift * (matrix.indices >= declared)
    moved = sparse.csr_array((matrix.data, indices, matrix.indptr), (matrix.shape[0], width))
    return replace(pieces, matrix=moved)


def _same(first: Polyhedron, second: Polyhedron) -> bool:
    return (
        first.A.shape == second.A.shape
        and np.array_equal(first.b, second.b)
        and np.array_equal(first.equal, second.equal)
        and (first.A != second.A).nnz == 0
    )
