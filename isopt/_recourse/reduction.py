"""From CVXPY's `partial_optimize` to a linear program in the inner variables alone.

Each constraint is split into a part that is linear in the inner variables, and an offset that
holds none. The offsets, and the factors that multiply inner variables, stay CVXPY expressions, so
they may be any function of the draws and the parameters that a tape can take.
"""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.transforms.partial_optimize import PartialProblem

from isopt._autodiff.cvxpy_internals import EPIGRAPHS
from isopt._autodiff.expressions import parameters, replaced
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._types import Array

PRODUCTS = (MulExpression, cp.multiply, cp.kron, cp.conv, cp.convolve)
SIGNS = {"nonneg": 1, "pos": 1, "nonpos": -1, "neg": -1}
LINEAR = {*SIGNS, "bounds", "symmetric"}  # the attributes that a linear program's variable may have
REMEDY = "A second stage must be a linear program: use affine and piecewise-linear atoms"


class Factor(cp.Parameter):
    """Stands for an expression of draws and parameters that multiplies an inner variable."""

    _is_random = True  # so a tape reads it from its table of draws

    def __init__(self, source: cp.Expression) -> None:
        super().__init__(source.shape)
        self.source = source


@dataclass(frozen=True, eq=False)
class Part:
    """`linear + offset`, flat: the objective, or rows that are at most zero or `equal` to it."""

    label: str
    linear: cp.Expression
    offset: cp.Expression
    equal: bool = False


class Reduction:
    """The inner problem as a minimisation, with epigraphs for its piecewise-linear atoms."""

    def __init__(self, partial: PartialProblem) -> None:
        problem = partial.args[0]
        self._outer = {variable.id for variable in partial.dont_opt_vars}
        inner = sorted(filter(self._is_inner, problem.variables()), key=lambda v: v.id)
        self.names = _stated_names(inner, partial.opt_vars)
        self.sign = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        self.variables: dict[int, cp.Variable] = {}  # twins, without the attributes
        self.bounds: dict[int, tuple[Array, Array]] = {}
        self.rows: list[Part] = []
        for variable in inner:
            self._declare(variable)

        goal = problem.objective.args[0]
        self.name = f"{'min' if self.sign > 0 else 'max'}({self._describe(goal)})"
        self.objective = self._part(goal if self.sign > 0 else -goal, self.name, False)
        for constraint in problem.constraints:
            self._constrain(constraint, self._describe(constraint))
        for item in (problem.objective, *problem.constraints):
            if not item.is_dcp():
                raise ModelError(
                    f"The second stage's `{self._describe(item)}` is not convex by CVXPY's rules. "
                    "Rewrite it by those rules. A factor of a convex term needs a known sign."
                )

    def _is_inner(self, variable: cp.Variable) -> bool:
        return variable.id not in self._outer

    def _holds_inner(self, node: cp.Expression) -> bool:
        return any(map(self._is_inner, node.variables()))

    def _describe(self, item: Any) -> str:
        if label := getattr(item, "label", None):
            return str(label)
        text = describe(item, width=2**20)
        return describe(re.sub(r"\w+", lambda word: self.names.get(word[0], word[0]), text))

    def _declare(self, variable: cp.Variable) -> None:
        name = self._describe(variable)
        given = {k: v for k, v in variable.attributes.items() if v is not None and v is not False}
        for attribute in given.keys() - LINEAR:
            raise ModelError(
                f"The second stage's variable `{name}` has the attribute `{attribute}`. A second "
                "stage must be a linear program in continuous variables: drop the attribute"
                + (", and bound the variable." if attribute in ("integer", "boolean") else ".")
            )
        ends = [np.full(variable.size, -np.inf), np.full(variable.size, np.inf)]
        self.variables[variable.id] = cp.Variable(variable.shape, variable.name(), variable.id)
        for side, end in enumerate(given.get("bounds", ())):
            if isinstance(end, cp.Expression):
                self._constrain(
                    variable <= end if side else variable >= end, f"the bounds of {name}"
                )
            elif end is not None:
                ends[side] = np.broadcast_to(end, variable.shape).astype(float).ravel(order="F")
        signs = {SIGNS.get(attribute) for attribute in given}
        low = np.maximum(ends[0], 0.0) if 1 in signs else ends[0]
        self.bounds[variable.id] = low, np.minimum(ends[1], 0.0) if -1 in signs else ends[1]
        if "symmetric" in given:
            self._constrain(variable == variable.T, f"the symmetry of {name}")

    def _constrain(self, constraint: cp.Constraint, label: str) -> None:
        if not isinstance(constraint, Inequality | Equality | NonNeg | NonPos | Zero):
            raise ModelError(
                f"The second stage's constraint `{label}` is a {type(constraint).__name__}. "
                f"{REMEDY}, with <=, >= and ==."
            )
        if constraint.size:
            excess = -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr
            self.rows.append(self._part(excess, label, isinstance(constraint, Equality | Zero)))

    def _part(self, expression: cp.Expression, label: str, equal: bool) -> Part:
        if expression.is_complex():
            raise ModelError(f"The second stage's `{label}` is complex. Write it in real numbers.")
        linear, offset = (
            cp.vec(_or_zeros(half, expression), order="F")
            for half in self._split(self._lifted(expression, label), label)
        )
        return Part(label, linear, offset, equal)

    def _lifted(self, expression: cp.Expression, label: str) -> cp.Expression:
        """The expression with a new variable for each piecewise-linear atom of inner variables."""

        def lift(node: cp.Expression) -> cp.Expression | None:
            if isinstance(node, PartialProblem):
                raise ModelError(
                    "A second stage holds another partial_optimize. Merge that one's variables "
                    "and constraints into the second stage."
                )
            if isinstance(node, cp.Variable | AffAtom | cp.Constant | cp.Parameter):
                return None
            if not self._holds_inner(node):
                return None
            if type(node).__name__.lower().startswith("power") and node.p.value == 1:
                return self._lifted(node.args[0], label)
            if type(node) not in EPIGRAPHS:
                raise ModelError(
                    f"The second stage's `{label}` is not linear, because of "
                    f"`{self._describe(node)}`. {REMEDY}, such as cp.pos, cp.abs and cp.maximum."
                )
            stand_in, rules = EPIGRAPHS[type(node)](
                node, [self._lifted(a, label) for a in node.args]
            )
            for variable in (v for item in (stand_in, *rules) for v in item.variables()):
                if self._is_inner(variable) and variable.id not in self.variables:
                    self._declare(variable)
            for rule in rules:
                self._constrain(rule, label)
            return stand_in

        return replaced(expression, lift)

    def _split(
        self, node: cp.Expression, label: str
    ) -> tuple[cp.Expression | None, cp.Expression | None]:
        """An affine expression's linear part and its offset, with None for zero."""
        if not self._holds_inner(node):
            return None, node
        if isinstance(node, cp.Variable):
            return self.variables[node.id], None
        if isinstance(node, (*PRODUCTS, DivExpression)):
            return self._product(node, label)
        linear, offsets = zip(*(self._split(arg, label) for arg in node.args), strict=True)
        return _applied(node, linear), _applied(node, offsets)

    def _product(
        self, node: cp.Expression, label: str
    ) -> tuple[cp.Expression | None, cp.Expression | None]:
        k = 0 if isinstance(node, DivExpression) or self._holds_inner(node.args[0]) else 1
        factor = node.args[1 - k]
        if factor.variables():
            raise ModelError(
                f"The second stage's `{label}` is not linear, because `{self._describe(node)}` "
                "has variables on both sides. Only numbers, Parameters and draws may multiply or "
                "divide a second-stage variable."
            )
        linear, offset = self._split(node.args[k], label)
        if isinstance(node, DivExpression):
            times, factor = cp.multiply, 1 / factor
        else:
            times = lambda *pair: node.copy(list(pair[::-1] if k else pair))  # noqa: E731
        stand_in = Factor(factor) if parameters(factor) else factor
        return times(linear, stand_in), None if offset is None else times(offset, factor)


def _or_zeros(part: cp.Expression | None, like: cp.Expression) -> cp.Expression:
    if part is not None and part.shape == like.shape:
        return part
    zeros = cp.Constant(np.zeros(like.shape))
    return zeros if part is None else part + zeros


def _applied(atom: cp.Expression, args: tuple[cp.Expression | None, ...]) -> cp.Expression | None:
    """A linear atom of other arguments, of which those that are None are zero."""
    present = [arg for arg in args if arg is not None]
    if not present:
        return None
    if isinstance(atom, AddExpression):
        return _or_zeros(reduce(operator.add, present), atom)
    return atom.copy(list(map(_or_zeros, args, atom.args)))


def _stated_names(copies: list[cp.Variable], stated: list[cp.Variable]) -> dict[str, str]:
    """The user's name for each of CVXPY's copies, which it makes in order and leaves unnamed."""
    if len(copies) < len(stated):  # some are unused, so only the gaps between ids tell which
        places = [copy.id - copies[0].id for copy in copies]
        shifts = range(len(stated) - max(places, default=0))
        choices = [[stated[shift + place] for place in places] for shift in shifts]
        fits = [own for own in choices if [v.shape for v in own] == [v.shape for v in copies]]
        stated = fits[0] if len(fits) == 1 else copies
    return {copy.name(): original.name() for copy, original in zip(copies, stated, strict=False)}
