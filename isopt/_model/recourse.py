"""CVXPY's `partial_optimize` as an atom that a tape can take."""

from __future__ import annotations

from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.transforms.partial_optimize import PartialProblem

from isopt._autodiff.expressions import nodes, replaced
from isopt._errors import ModelError
from isopt._recourse.coefficients import compiled
from isopt._recourse.reduction import Reduction
from isopt._recourse.stage import Stage


class Recourse(Atom):
    """The optimal value of a second stage. Its arguments are those of `Coefficients`."""

    def __init__(
        self, stage: Stage, convex: bool, signs: tuple[bool, bool], *args: cp.Expression
    ) -> None:
        self._stage, self._convex, self._signs = stage, convex, signs
        super().__init__(*args)

    def _rule(self) -> tuple[Stage, list[cp.Expression]]:
        return self._stage, self.args

    def name(self) -> str:
        return self._stage.coefficients.name

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return self._signs

    def is_atom_convex(self) -> bool:
        return self._convex

    def is_atom_concave(self) -> bool:
        return not self._convex

    # It is not monotone in the offsets of equalities, but those are affine.
    def is_incr(self, idx: int) -> bool:
        return self._convex

    def is_decr(self, idx: int) -> bool:
        return not self._convex

    def numeric(self, values: Any) -> Any:
        dense = (value.toarray() if hasattr(value, "toarray") else value for value in values)
        return self._stage.value([np.asarray(value, float)[None] for value in dense])[0]

    def _grad(self, values: Any) -> list[None]:
        return [None] * len(self.args)

    def copy(self, args: Any = None, id_objects: Any = None) -> Recourse:
        return Recourse(self._stage, self._convex, self._signs, *(args or self.args))

    def canonicalize(self) -> NoReturn:
        raise ModelError(
            f"CVXPY's solvers cannot take isopt's form of `{self.name()}`. Use isopt.Problem in "
            "place of cp.Problem."
        )


def with_recourse(loss: cp.Expression) -> cp.Expression:
    """The loss, with an atom for each `partial_optimize`."""
    return replaced(loss, lambda node: _atom(node) if isinstance(node, PartialProblem) else None)


def violation(loss: cp.Expression) -> cp.Expression | None:
    """A convex expression that is positive just where a second stage of the loss is infeasible."""
    stages = [node for node in nodes(loss) if isinstance(node, Recourse)]
    parts = [Recourse(s._stage.violation, True, (True, False), *s.args) for s in stages]
    return sum(parts[1:], parts[0]) if parts else None


def _atom(partial: PartialProblem) -> cp.Expression:
    """One for all the losses that hold it, so that they share each solve."""
    if not hasattr(partial, "_isopt_atom"):
        reduction = Reduction(partial)
        if not reduction.variables:
            raise ModelError(
                f"The second stage `{reduction.name}` has no variable to choose. List those that "
                "are decided after the draw, as in partial_optimize(problem, [y])."
            )
        coefficients, arguments = compiled(reduction)
        signs = partial.is_nonneg(), partial.is_nonpos()
        partial._isopt_atom = Recourse(Stage(coefficients), reduction.sign > 0, signs, *arguments)
    return partial._isopt_atom
