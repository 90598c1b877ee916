"""Expressions for the terms that the solver does not take as they are written."""

from __future__ import annotations

import cvxpy as cp

from isopt._autodiff.expressions import nodes
from isopt._autodiff.text import describe
from isopt._compiler.tree import is_linear_atom
from isopt._errors import ModelError
from isopt._model.events import Measure
from isopt._model.expectation import Expectation


class StandIns:
    """Rewrites the parts of a model, and keeps what it has put in each term's place.

    Attributes:
        made: That expression, by the term's id.
        exact: The means that needed no sampling.
        measures: The probabilities and quantiles.
    """

    def __init__(self) -> None:
        self.made: dict[int, cp.Expression] = {}
        self.exact: list[Expectation] = []
        self.measures: list[Measure] = []

    def rewritten(self, node: cp.Expression, exact: bool, sign: int = 1) -> cp.Expression:
        """An expression that should be small, with each probability and quantile as an upper tail.

        Args:
            exact: Whether to write out the means that are known, too.
            sign: Of the node's effect on the whole expression; 0 if that is not known.
        """
        if isinstance(node, Measure):
            if not sign:
                raise ModelError(
                    f"`{describe(node)}` must be multiplied by numbers of one known sign. Declare "
                    "the sign of any Parameter that multiplies it, as with nonneg=True, and keep "
                    "it out of other atoms."
                )
            self.measures.append(node)
            self.made[node.id] = node._upper_tail(sign)
            return self.made[node.id]
        if isinstance(node, Expectation):
            if not exact or (known := node._exact()) is None:
                return node
            self.exact.append(node)
            return self.made.setdefault(node.id, known)
        if not any(isinstance(inner, Expectation) for inner in nodes(node)):
            return node
        signs = [
            sign * (1 if node.is_incr(k) else -int(node.is_decr(k))) * is_linear_atom(node)
            for k in range(len(node.args))
        ]
        args = [self.rewritten(a, exact, s) for a, s in zip(node.args, signs, strict=True)]
        return (
            node if all(a is b for a, b in zip(args, node.args, strict=True)) else node.copy(args)
        )
