"""The mean and the CVaR of a loss in CVXPY syntax."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import Wrap

from isopt._autodiff.expressions import current_value, is_fixed, parameters
from isopt._autodiff.tape import Tape
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._model.draws import Random, paired_labels
from isopt._model.expectation import Expectation, Oracles

# The most characters of a loss in the name of its threshold, which heads a row of the summary.
THRESHOLD_WIDTH = 40


def mean(loss: cp.Expression) -> cp.Expression:
    """The expected value of a loss over its `isopt.Random` draws.

    isopt derives the gradient, and CVXPY's rules give the curvature. A part without variables may
    apply its atoms freely, as in `cp.exp(x) @ w`. Parameters may change between solves.

    Args:
        loss: A scalar expression that is convex or concave in the variables.

    Returns:
        An `isopt.Expectation`; or the loss itself, if nothing in it is random.

    Raises:
        ModelError: If the loss is not a scalar, has no curvature by CVXPY's rules, or holds an
            atom that isopt has no rule for.

    Examples:
        >>> demand = isopt.Random(stats.norm(100, 20), name="demand")
        >>> stock = cp.Variable(name="stock")
        >>> cost = stock + 10 * isopt.mean(cp.pos(demand - stock))
        >>> result = isopt.Problem(cp.Minimize(cost)).solve(samples=100_000, seed=0)
        >>> round(float(stock.value))  # the 90% point of demand
        126
    """
    loss = _checked_loss(loss, "mean")
    curvature = _curvature(loss)
    return _Mean(loss, f"mean({describe(loss)})", curvature) if _randoms(loss) else loss


def cvar(loss: cp.Expression, level: float | cp.Parameter) -> cp.Expression:
    """The conditional value at risk: the mean of the worst `1 - level` of a loss's outcomes.

    It is `threshold + mean(cp.pos(loss - threshold)) / (1 - level)`, with a new variable
    `threshold` that the solve minimises along with the others.

    Args:
        loss: A scalar expression that is convex in the variables, and large where things go badly.
        level: A probability strictly between 0 and 1, such as 0.999, or a `cp.Parameter` for it.

    Returns:
        A convex expression. After a solve, its attribute `threshold` holds the value at risk, which
        is the loss's quantile at `level`.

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
    loss, level = _checked_loss(loss, "cvar"), _checked_level(level)
    if _curvature(loss) == "concave":
        raise ModelError(
            f"`{describe(loss)}` is concave, but cvar takes a convex loss. For the worst outcomes "
            "of a gain, minimise the cvar of its negative."
        )
    name = f"cvar({describe(loss)}, {level.name()})"
    if not _randoms(loss):  # a certain loss is its own quantile at every level
        return _Risk(loss, loss, name)
    threshold = cp.Variable(name=f"VaR({describe(loss, THRESHOLD_WIDTH)}, {level.name()})")
    tail = _Mean(loss - threshold, f"tail of {name}", "convex", ("cvar", level, threshold))
    return _Risk(threshold + tail, threshold, name)


class _Mean(Expectation):
    """An expectation whose oracles come from a tape of its loss."""

    _generated = True

    def __init__(
        self,
        loss: cp.Expression,
        name: str,
        curvature: str,
        tail: tuple[str, cp.Expression, cp.Variable] | None = None,
    ) -> None:
        randoms = _randoms(loss)
        self._loss, self._name, self._tail = loss, name, tail
        self._tape = Tape(loss, loss.variables(), randoms)
        shared = [random._shared for random in randoms]
        source = shared if len(shared) > 1 else shared[0]
        super().__init__(self._unbound, loss.variables(), source, curvature=curvature)

    def _unbound(self, *arguments: Any) -> Any:
        return self._oracles()[0](*arguments)

    def _oracles(self) -> Oracles:
        tail = None
        if self._tail is not None:
            kind, level, threshold = self._tail
            _check_probability(value := current_value(level).item())
            tail = kind, 1 - value, threshold
        passes = self._tape.bind()
        return Oracles(passes.grad, passes.value, passes.joint, tail)

    def _labels(self) -> dict[int, tuple[str, ...]]:
        return paired_labels(self._loss)

    def name(self) -> str:
        return self._name

    def parameters(self) -> list[cp.Parameter]:
        own = [p for p in parameters(self._loss) if not isinstance(p, Random)]
        return own + (self._tail[1].parameters() if self._tail else [])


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


def _randoms(loss: cp.Expression) -> list[Random]:
    return [p for p in parameters(loss) if isinstance(p, Random)]


def _checked_loss(loss: Any, function: str) -> cp.Expression:
    if isinstance(loss, Real):
        loss = cp.Constant(float(loss))
    if not isinstance(loss, cp.Expression):
        raise ModelError(
            f"{function} takes a CVXPY expression, not {type(loss).__name__}. Wrap a law in "
            "isopt.Random, and data in isopt.Random(isopt.Empirical(data)); a Python function "
            "goes in isopt.Expectation."
        )
    if loss.size != 1:
        raise ModelError(
            f"{function} takes a scalar loss, but `{describe(loss)}` has shape {loss.shape}. "
            "Add up its entries with cp.sum, or pick one."
        )
    if _randoms(loss) and any(issubclass(kind, Expectation) for kind in loss.atoms()):
        raise ModelError(
            f"`{describe(loss)}` holds an expectation, which cannot stand inside {function}. Add "
            "it to the objective as a term of its own. To centre a loss, subtract the law's known "
            "mean, or a new variable."
        )
    return cp.sum(loss) if loss.shape else loss


def _checked_level(level: Any) -> cp.Expression:
    if isinstance(level, cp.Expression) and level.shape == () and is_fixed(level):
        if not level.parameters():
            _check_probability(float(level.value))
        return level
    if not isinstance(level, Real):
        shown = f"`{describe(level)}`" if isinstance(level, cp.Expression) else repr(level)
        raise ModelError(f"cvar's level must be a number or a scalar cp.Parameter, not {shown}.")
    _check_probability(float(level))
    return cp.Constant(float(level))


def _check_probability(level: float) -> None:
    if not 0 < level < 1:
        raise ModelError(
            f"cvar's level must lie strictly between 0 and 1, not at {level:g}. Use 0.99 for the "
            "worst 1% of outcomes, and isopt.mean for all of them."
        )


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
    if not _randoms(node):
        return node
    if type(node).__name__.lower().startswith("power") and not node.variables():
        odd = node.p.parameters() or node.p.value > 0 and node.p.value % 2 == 1
        if odd and not _with_true_signs(node.args[0]).is_nonneg():
            return cp.Parameter(node.shape, name=node.name())
    args = [_with_true_signs(arg) for arg in node.args]
    return node if all(a is b for a, b in zip(args, node.args, strict=True)) else node.copy(args)
