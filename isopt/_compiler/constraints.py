"""The rows of one constraint, or of one variable's attributes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.constraints.constraint import Constraint
from scipy import sparse

from isopt._autodiff.text import describe
from isopt._compiler.piecewise import Lifter, Pieces, union
from isopt._compiler.tree import constant, dense, survey
from isopt._errors import ModelError

ROUND_OFF = 1e-12  # by which a row without variables may fail, as `0.1 + 0.2 <= 0.3` does


@dataclass(frozen=True, eq=False)
class Rows:
    """`stated <= 0`, or `== 0`, and `definitions <= 0`. Auxiliaries follow the declared columns."""

    owner: Any  # a constraint, a variable for its bounds, or None
    label: str
    stated: Pieces
    equal: bool = False
    definitions: tuple[Pieces, ...] = ()
    auxiliaries: int = 0


def nonpositive(constraint: Constraint) -> tuple[cp.Expression, bool]:
    """What a constraint says is at most zero, and whether it says that it is zero."""
    if isinstance(constraint, SOC):
        radius, vectors = constraint.args
        norms = cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim == 2 else None)
        return cp.reshape(norms, radius.shape, order="F") - radius, False
    if not isinstance(constraint, Equality | Inequality | NonNeg | NonPos | Zero):
        raise ModelError(
            f"The constraint `{describe(constraint)}` is a {type(constraint).__name__} "
            "constraint, which isopt does not take. Write ==, <= or >= between expressions, or "
            "a cp.SOC."
        )
    expression = -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr
    return expression, isinstance(constraint, Equality | Zero)


class Rule:
    """One of the user's constraints, as a piecewise-linear `expression <= 0` or `== 0`."""

    def __init__(self, constraint: Constraint, expression: cp.Expression, equal: bool) -> None:
        self.constraint, self.expression, self.equal = constraint, expression, equal
        self.label = describe(constraint)
        where = f"The constraint `{self.label}`"
        contents = survey(expression, where)
        self.variables, self.parameters = contents.variables, contents.parameters
        if not (expression.is_affine() if equal else expression.is_convex()):
            raise ModelError(
                f"{where} is not convex by CVXPY's rules, so it need not describe a polyhedron. "
                "Write affine == affine, or convex <= concave"
                + (", and give Parameters a sign (nonneg=True)." if self.parameters else ".")
            )

    def rows(self, columns: Mapping[int, slice], width: int) -> Rows:
        """Its rows, at the current values of the parameters."""
        lifter = Lifter(columns, width)
        pieces = lifter.pieces(self.expression)
        definitions = tuple(finite(part, self.label) for part in lifter.definitions)
        stated = finite(union([pieces], lifter.width), self.label, self.equal)
        return Rows(
            self.constraint, self.label, stated, self.equal, definitions, lifter.width - width
        )


def checked_constraints(constraints: Any) -> list[Constraint]:
    """The distinct constraints of the user's list, without those that are plainly true."""
    if constraints is None:
        return []
    if isinstance(constraints, Constraint | cp.Expression | str) or not np.iterable(constraints):
        raise ModelError("`constraints` must be a list. Put a single constraint in brackets.")
    distinct = {}
    for place, item in enumerate(constraints):
        if isinstance(item, Constraint):
            distinct[id(item)] = item
        elif not isinstance(item, bool | np.bool_):
            nested = isinstance(item, list | tuple)
            raise ModelError(
                f"constraints[{place}] is of type {type(item).__name__}, not a CVXPY constraint. "
                + ("Join lists with + or *." if nested else "Compare with ==, <= or >=.")
            )
        elif not item:
            raise ModelError(
                f"The problem is infeasible: constraints[{place}] is False. It compares plain "
                "numbers, where a variable may have been meant."
            )
    return list(distinct.values())


def check_attributes(variable: cp.Variable) -> None:
    """Refuse a variable whose own domain is not a polyhedron."""
    for names, remedy in [
        (("integer", "boolean"), "Relax it to a continuous one, or solve once for each choice."),
        (("PSD", "NSD"), "Use symmetric=True with linear constraints, such as diagonal dominance."),
        (("complex", "imag", "hermitian"), "Model its real and imaginary parts apart."),
    ]:
        for name in names:
            setting = variable.attributes[name]
            if list(setting) if np.iterable(setting) else setting:
                raise ModelError(
                    f"The variable `{variable.name()}` is {name}, but isopt optimises over real "
                    f"polyhedra. {remedy}"
                )
    if variable.size == 0:
        raise ModelError(f"The variable `{variable.name()}` has no entries. Leave it out.")


def bound_parameters(variable: cp.Variable) -> tuple[cp.Parameter, ...]:
    """The parameters in a variable's `bounds`."""
    return tuple(
        parameter
        for bound in variable.attributes["bounds"] or ()
        if isinstance(bound, cp.Expression)
        for parameter in survey(bound, f"A bound of `{variable.name()}`").parameters
    )


def attribute_rows(variable: cp.Variable, columns: slice, width: int) -> list[Rows]:
    """The rows for a variable's bounds and for its structure, where it has either."""
    found = [_bounds(variable, columns, width), _structure(variable, columns, width)]
    return [rows for rows in found if rows is not None]


def _bounds(variable: cp.Variable, columns: slice, width: int) -> Rows | None:
    attributes = variable.attributes
    names = [name for name in ("nonneg", "pos", "nonpos", "neg", "bounds") if attributes[name]]
    if not names:
        return None
    lower, upper = (
        np.broadcast_to(
            dense(constant(bound) if isinstance(bound, cp.Expression) else bound), variable.shape
        ).ravel(order="F")
        for bound in attributes["bounds"] or (-np.inf, np.inf)
    )
    if attributes["nonneg"] or attributes["pos"]:
        lower = np.maximum(lower, 0.0)
    if attributes["nonpos"] or attributes["neg"]:
        upper = np.minimum(upper, 0.0)
    offset = np.concatenate([lower, -upper])
    (kept,) = np.nonzero(offset != -np.inf)
    side, entries = np.divmod(kept, variable.size)
    data = (2.0 * side - 1, columns.start + entries, np.arange(len(kept) + 1))
    label = f"{variable.name()} ({', '.join(names)})"
    pieces = Pieces(sparse.csr_array(data, (len(kept), width)), offset[kept], entries)
    return Rows(variable, label, finite(pieces, label))


def _structure(variable: cp.Variable, columns: slice, width: int) -> Rows | None:
    name = next((n for n in ("symmetric", "diag", "sparsity") if variable.attributes[n]), None)
    if name is None:
        return None
    index = np.arange(variable.size).reshape(variable.shape, order="F")
    unit = sparse.eye_array(variable.size, width, k=columns.start, format="csr")
    if name == "sparsity":
        entries = np.setdiff1d(index, index[tuple(variable.sparse_idx)])
        matrix = unit[entries]
    else:
        mirror = np.swapaxes(index, -2, -1)
        tied = index != mirror if name == "diag" else index > mirror
        entries = index[tied]
        matrix = unit[entries] if name == "diag" else unit[entries] - unit[mirror[tied]]
    pieces = Pieces(matrix, np.zeros(len(entries)), entries)
    return Rows(None, f"{variable.name()} ({name})", pieces, equal=True)


def finite(pieces: Pieces, label: str, equal: bool = False) -> Pieces:
    """Drop the rows whose bound is infinite, and refuse those that no point can meet."""
    if not np.isfinite(pieces.matrix.data).all() or np.isnan(pieces.offset).any():
        raise ModelError(
            f"`{label}` has a coefficient that is infinite or NaN. Only a bound may be infinite; "
            "look for a division by zero."
        )
    excess = np.abs(pieces.offset) if equal else pieces.offset
    empty = np.diff(pieces.matrix.indptr) == 0
    if (excess == np.inf).any() or (excess[empty] > ROUND_OFF).any():
        raise ModelError(
            f"The problem is infeasible: `{label}` cannot hold, whatever the variables are. "
            "Check its data."
        )
    kept = excess != -np.inf
    if not kept.all():
        return finite(pieces.take(np.flatnonzero(kept)), label, equal)
    pieces.offset[empty & (excess > 0)] = 0.0
    return pieces
