"""Constraints that are not polyhedral: on sampled terms, or on smooth convex atoms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from cvxpy.constraints.constraint import Constraint
from numpy.typing import ArrayLike
from scipy import sparse

from isopt._autodiff.text import describe
from isopt._compiler.affine import split, widen
from isopt._compiler.layout import Origin
from isopt._compiler.objective import check_linear_in_expectations, wrong_curvature
from isopt._compiler.piecewise import Lifter, curved_atom, orientation
from isopt._compiler.smooth import Smoother, smooth_function
from isopt._compiler.tree import survey
from isopt._errors import ModelError
from isopt._evaluation.program import Limits, Program
from isopt._model.expectation import Expectation
from isopt._projection.polyhedron import Polyhedron


class Limit:
    """One of the user's constraints, checked, as `expression <= 0`."""

    def __init__(self, constraint: Constraint, expression: cp.Expression, equal: bool) -> None:
        self.constraint, self.expression, self.label = constraint, expression, describe(constraint)
        self.where = where = f"The constraint `{self.label}`"
        contents = survey(expression, where)
        self.variables, self.parameters = contents.variables, contents.parameters
        self.expectations = contents.expectations
        if equal:
            culprit = next(iter(self.expectations), None) or curved_atom(expression)
            raise ModelError(
                f"{where} is an equality, but `{describe(culprit)}` is neither affine nor a mean "
                "that is known exactly. Write it with <= or >=."
            )
        check_linear_in_expectations(expression, where)
        if not expression.is_convex():
            term, remedy = wrong_curvature(expression, 1)
            raise ModelError(
                f"{where} is not convex by CVXPY's rules, because of `{term}`. Write convex <= "
                f"concave. {remedy}"
            )
        for expectation in self.expectations:
            if not expectation._generated and expectation._value_oracle is None:
                raise ModelError(
                    f"{where} needs the value of {describe(expectation)}, and not only its "
                    "gradient. Give that Expectation a `value` oracle."
                )


class Sides:
    """A limit at the current values of its parameters, sorted by kind of term.

    Attributes:
        entries: Those whose bound is finite. Each makes one row.
        weights: Each expectation's multiples, by its id.
    """

    def __init__(self, limit: Limit, lifter: Lifter) -> None:
        self.limit, self.smoother = limit, Smoother(lifter, limit.where + " holds")
        parts = split(limit.expression, lifter.columns, lifter.width)
        self.entries = np.flatnonzero(parts.offset != -np.inf)
        self.constant, self.linear = parts.offset[self.entries], [parts.matrix[self.entries]]
        self.weights: dict[int, sparse.csr_array] = {}
        self.smooth: cp.Expression = cp.Constant(np.zeros(self.entries.size))
        data: list[ArrayLike] = [
            self.constant,
            parts.matrix.data,
            [] if parts.weights is None else parts.weights.data,
        ]
        if not np.isfinite(np.concatenate(data)).all():
            raise ModelError(
                f"{limit.where} has a coefficient or a side that is infinite or NaN. Check its "
                "data, and look for a division by zero."
            )
        start = 0
        for atom in parts.atoms:
            assert parts.weights is not None
            weights = parts.weights[self.entries][:, start : (start := start + atom.size)]
            used = np.unique(weights.indices)
            if isinstance(atom, Expectation):
                self.weights[atom.id] = weights
            elif used.size and curved_atom(atom) is None:
                bound = lifter.bound(lifter.atom_pieces(atom).gather(used), used.size)
                place = sparse.eye_array(used.size, lifter.width, k=lifter.columns[bound.id].start)
                self.linear.append(sparse.csr_array(orientation(atom) * weights[:, used] @ place))
            elif used.size:
                flat = cp.vec(self.smoother.without_kinks(atom), order="F")
                self.smooth = self.smooth + cp.Constant(weights[:, used]) @ flat[used]


@dataclass(frozen=True, eq=False)
class Stacked:
    """All the limits as arrays, and the rows that state each."""

    limits: Limits | None
    origins: tuple[Origin, ...]


def stack(
    sides: Sequence[Sides],
    expectations: Sequence[Expectation],
    columns: Mapping[int, slice],
    theta: Polyhedron,
) -> Stacked:
    """The limits' rows are numbered on from those of the polyhedron."""
    origins: list[Origin] = []
    names: list[str] = []
    for side in sides:
        limit, rows = side.limit, theta.b.size + len(names) + np.arange(side.entries.size)
        shape = limit.expression.shape
        origins.append(
            Origin(limit.constraint, limit.label, shape, rows, side.entries, True, limit.expression)
        )
        whole = limit.expression.size == 1
        names += [f"`{limit.label}`" + ("" if whole else f"[{entry}]") for entry in side.entries]
    if not (sides := [side for side in sides if side.entries.size]):
        return Stacked(None, tuple(origins))
    weights = [
        [
            side.weights.get(e.id, sparse.csr_array((side.entries.size, e.size)))
            for e in expectations
        ]
        for side in sides
    ]
    linear = [sum(widen(part, theta.size) for part in side.linear) for side in sides]
    value = jacobian = None
    if (smooth := cp.hstack([side.smooth for side in sides])).variables():
        for side in sides:
            side.smoother.check(side.smooth, theta)
        value, jacobian = smooth_function(smooth, columns, theta.size)
    limits = Limits(
        tuple(names),
        sparse.csr_array(sparse.block_array(weights)),
        np.concatenate([side.constant for side in sides]),
        sparse.vstack(linear, format="csr"),
        value,
        jacobian,
    )
    return Stacked(limits, tuple(origins))


def with_binding_probabilities(program: Program) -> Program:
    """The program, where each probability that only its own limits hold knows the tightest."""
    limits = program.limits
    if limits is None or not program.chance:
        return program
    weights, levels = limits.weights.toarray(), {}
    alone = (np.count_nonzero(weights, axis=1) == 1) & (abs(limits.linear).sum(axis=1) == 0)
    if limits.smooth_jacobian is not None:
        alone &= ~limits.smooth_jacobian(program.theta.clip(np.ones(program.theta.size))).any(
            axis=1
        )
    for term, entries in zip(program.terms, program.term_entries, strict=True):
        own = weights[:, entries.start]
        rows = np.flatnonzero(own)
        if term.tail and term.tail.kind == "probability" and rows.size and alone[rows].all():
            level = np.min(-limits.constant[rows] / own[rows])
            if level <= 0:
                name = limits.names[rows[np.argmin(-limits.constant[rows] / own[rows])]]
                raise ModelError(
                    f"The constraint {name} asks for certainty, which no sample can show. Allow a "
                    "small probability, or state the constraint for the worst draw."
                )
            if level < 1 and not program.weights[entries.start]:
                levels[term] = replace(term, tail=replace(term.tail, probability=float(level)))
    return program.mapped(lambda term: levels.get(term, term))
