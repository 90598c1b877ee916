"""The mean and the CVaR of a loss in CVXPY syntax."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import Wrap

from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._model.stated import Mean, UpperTail, checked_level, checked_loss, randoms


def mean(loss: cp.Expression) -> cp.Expression:
    """The expected value of a loss over its `isopt.Random` draws.

    isopt derives the gradient, and CVXPY's rules give the curvature. A part without variables may
    apply its atoms freely, as in `cp.exp(x) @ w`. Parameters may change between solves. Where the
    loss is affine in the draws and their mean is known, the mean is exact.

    Args:
        loss: An expression that is convex or concave in the variables.

    Returns:
        An `isopt.Expectation` in the loss's shape; or the loss itself, if nothing in it is random.

    Raises:
        ModelError: If the loss has no curvature by CVXPY's rules, or holds an atom that
            isopt has no rule for.

    Examples:
        >>> demand = isopt.Random(stats.norm(100, 20), name="demand")
        >>> stock = cp.Variable(name="stock")
        >>> cost = stock + 10 * isopt.mean(cp.pos(demand - stock))
        >>> result = isopt.Problem(cp.Minimize(cost)).solve(samples=100_000, seed=0)
        >>> round(float(stock.value))  # the 90% point of demand
        126
    """
    loss = checked_loss(loss, "mean")
    curvature = _curvature(loss)
    return Mean(loss, f"mean({describe(loss)})", curvature) if randoms(loss) else loss


def cvar(loss: cp.Expression, level: float | cp.Parameter) -> cp.Expression:
    """The conditional value at risk: the mean of the worst `1 - level` of a loss's outcomes.

    It is `threshold + mean(cp.pos(loss - threshold)) / (1 - level)`, with a new variable
    `threshold` that the solve minimises along with the others.

    Args:
        loss: An expression that is convex in the variables, and large where things go badly.
            Each entry of a vector or a matrix has its own CVaR.
        level: A probability strictly between 0 and 1, such as 0.999, or a `cp.Parameter` for it.

    Returns:
        A convex expression in the loss's shape. After a solve, its attribute `threshold` holds the
        value at risk, which is the loss's quantile at `level`.

    Raises:
        ModelError: As `isopt.mean` does, and for a concave loss or a level outside (0, 1).

    Examples:
        >>> x = isopt.Random(stats.norm(0, [1.0, 2.0]), name="x")
        >>> w = cp.Variable(2, name="w", nonneg=True)
        >>> risk = isopt.cvar(-x @ w, 0.999)
        >>> print(risk)
        cvar(-x @ w, 0.999)
        >>> problem = isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
        >>> result = problem.solve(samples=100_000, seed=0)
        >>> w.value.round(1), round(float(risk.threshold.value), 1)
        (array([0.8, 0.2]), 2.8)
    """
    loss, level = checked_loss(loss, "cvar"), checked_level(level, "cvar")
    if _curvature(loss) == "concave":
        raise ModelError(
            f"`{describe(loss)}` is concave, but cvar takes a convex loss. For the worst outcomes "
            "of a gain, minimise the cvar of its negative."
        )
    name = f"cvar({describe(loss)}, {level.name()})"
    if not randoms(loss):  # a certain loss is its own quantile at every level
        return _Risk(loss, loss, name)
    tail = UpperTail(loss, name, "cvar", level)
    return _Risk(tail._threshold + tail, tail._threshold, name)


class _Risk(Wrap):
    """An expression under the name of the CVaR that it states."""

    def __init__(self, expression: cp.Expression, threshold: cp.Expression, name: str) -> None:
        self.threshold = threshold
        self._name = name
        super().__init__(expression)

    def name(self) -> str:
        return self._name

    def copy(self, args: Any = None, id_objects: Any = None) -> _Risk:
        return _Risk((args or self.args)[0], self.threshold, self._name)


def _curvature(loss: cp.Expression) -> str:
    """The loss's curvature in the variables, by CVXPY's rules."""
    node = _with_true_signs(loss)
    if node.is_dcp():
        return "affine" if node.is_affine() else "convex" if node.is_convex() else "concave"
    while culprits := [arg for arg in node.args if not arg.is_dcp()]:
        node = culprits[0]
    remedy = "Rewrite it by those rules, or give its gradient to isopt.Expectation."
    if any(arg.is_constant() and arg.sign == "UNKNOWN" and arg.parameters() for arg in node.args):
        remedy += (
            " A factor of a convex term needs a known sign: a law with no negative draws, "
            "cp.pos of the draw, or a Parameter with nonneg=True."
        )
    raise ModelError(
        f"By CVXPY's rules, `{describe(node)}` is neither convex nor concave. {remedy}"
    )


def _with_true_signs(node: cp.Expression) -> cp.Expression:
    """The expression with no sign for odd powers of draws, which CVXPY takes to be nonnegative."""
    if not randoms(node):
        return node
    if type(node).__name__.lower().startswith("power") and not node.variables():
        odd = node.p.parameters() or node.p.value > 0 and node.p.value % 2 == 1
        if odd and not _with_true_signs(node.args[0]).is_nonneg():
            return cp.Parameter(node.shape, name=node.name())
    args = [_with_true_signs(arg) for arg in node.args]
    return node if all(a is b for a, b in zip(args, node.args, strict=True)) else node.copy(args)
