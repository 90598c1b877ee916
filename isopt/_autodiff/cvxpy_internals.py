"""All that isopt uses of CVXPY beyond its documented interface.

CVXPY has no public way to read the coefficients of one expression, or one atom's own domain and
derivative. `pyproject.toml` bounds its version at the newest on which this file was tested.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops import lin_utils
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.reductions.eliminate_pwl.canonicalizers import CANON_METHODS
from scipy import sparse

from isopt._types import Array

EPIGRAPHS = CANON_METHODS  # for each piecewise-linear atom, a stand-in and its constraints


def unknown(node: cp.Expression) -> Any:
    """The linear operator of a node that has columns of its own."""
    return lin_utils.create_var(node.shape, node.id)


def known(value: Any) -> Any:
    """The linear operator of a constant."""
    return cp.Constant(value).canonical_form[0]


def applied(atom: cp.Expression, arguments: Sequence[Any]) -> Any:
    """The linear operator of an affine atom, from those of its arguments."""
    return atom.graph_implementation(arguments, atom.shape, atom.get_data())[0]


def is_simple(node: cp.Expression) -> bool:
    """Whether the C++ back end, which is the quickest, can take the node."""
    return getattr(node, "_supports_cpp", lambda: True)() and node.ndim <= 2 and node.size > 0


def coefficients(
    operator: Any, starts: Mapping[int, int], columns: int, rows: int, simple: bool
) -> sparse.csc_array:
    """One column that holds [matrix, offset], flat in Fortran order."""
    backend = cp.CPP_CANON_BACKEND if simple else cp.SCIPY_CANON_BACKEND
    constants = {CONSTANT_ID: 1}, {CONSTANT_ID: 0}
    return get_problem_matrix([operator], columns, starts, *constants, rows, backend).tocsc()


def domain(atom: cp.Expression) -> list[cp.Constraint]:
    """What the atom itself asks of its arguments."""
    return atom._domain()


def jacobians(atom: cp.Expression, values: Sequence[Array]) -> list[Any]:
    """The atom's derivative in each argument."""
    return atom._grad(values)


def weighted_entries(geo_mean: cp.Expression) -> Any:
    """The entries that its weights belong to: newer versions drop those with none."""
    return getattr(geo_mean, "_keep", slice(None))
