"""The probability of an event and the quantile of a loss, as CVXPY expressions."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from isopt._autodiff.expressions import parameters
from isopt._autodiff.tape import Tape
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._model.draws import Random
from isopt._model.expectation import Expectation
from isopt._model.stated import Scales, UpperTail, checked_level, checked_loss, randoms


def probability(event: cp.Constraint | list[cp.Constraint]) -> cp.Expression:
    """The probability that an inequality holds, over its `isopt.Random` draws.

    It may stand in the objective, on either side of a constraint, or in `isopt.estimate`. It need
    not be convex, so a solve finds a local optimum.

    Args:
        event: A CVXPY inequality that holds a `Random` or a `Response`, or a list of them. A
            vector inequality or a list means that all hold at once.

    Raises:
        ModelError: If the event is not made of inequalities, or nothing in it is random.

    Examples:
        >>> load = isopt.Random(stats.norm(100, 10), name="load")
        >>> fails = isopt.probability(load >= 160)
        >>> print(fails)
        probability(load >= 160)
    """
    listed = list(event) if isinstance(event, list | tuple) else [event]
    if not listed:
        raise ModelError("probability was given an empty list. Give it at least one inequality.")
    rows = [cp.vec(checked_loss(_excess(row), "probability"), order="F") for row in listed]
    text = ", ".join(map(_describe_inequality, listed))
    name = f"probability({text})" if len(listed) == 1 else f"probability([{text}])"
    excesses = cp.hstack(rows) if len(rows) > 1 else rows[0]
    if not randoms(excesses):
        raise ModelError(
            f"Nothing in `{name}` is random. Put an isopt.Random in the event, or list the "
            "inequality as an ordinary constraint."
        )
    return Probability(excesses, name)


def quantile(loss: cp.Expression, level: float | cp.Parameter) -> cp.Expression:
    """The value at risk: the least t such that the loss is at most t with probability `level`.

    It may stand wherever `isopt.probability` may, and need not be convex either.

    Args:
        loss: A scalar expression that holds a `Random` or a `Response`.
        level: A probability strictly between 0 and 1, such as 0.995, or a `cp.Parameter` for it.

    Returns:
        A scalar expression; or the loss itself, if nothing in it is random.

    Raises:
        ModelError: If the loss is not a scalar, or the level lies outside (0, 1).

    Examples:
        >>> claims = isopt.Random(stats.expon([0.0, 1.0]), name="claims")
        >>> print(isopt.quantile(cp.sum(claims), 0.995))
        quantile(sum(claims), 0.995)
    """
    loss, level = checked_loss(loss, "quantile"), checked_level(level, "quantile")
    if not randoms(loss):  # a certain loss is its own quantile at every level
        return loss
    return Quantile(loss, level, f"quantile({describe(loss)}, {level.name()})")


class Measure(Expectation):
    """A probability or a quantile. CVXPY takes it as affine, so it may stand on either side.

    It has no oracles of its own: once the sign of its weight is known, `_upper_tail` gives an
    equal expression in which an upper tail has a positive weight.
    """

    _generated = True

    def __init__(self, loss: cp.Expression, name: str) -> None:
        Tape(loss, loss.variables(), randoms(loss))  # refuses an atom that has no rule
        self._loss, self._name = loss, name
        self._forms: dict[int, cp.Expression] = {}
        super().__init__(self._upper_tail, loss.variables(), None, curvature="affine")

    def _upper_tail(self, sign: int) -> cp.Expression:
        if sign not in self._forms:
            self._forms[sign] = self._form(sign)
        return self._forms[sign]

    def _form(self, sign: int) -> cp.Expression:
        raise NotImplementedError

    def name(self) -> str:
        return self._name

    def parameters(self) -> list[cp.Parameter]:
        return [p for p in parameters(self._loss) if not isinstance(p, Random)]


class Probability(Measure):
    """P(all entries of the loss <= 0)."""

    def _form(self, sign: int) -> cp.Expression:
        worst, rows = cp.sum(self._loss), None
        if self._loss.size > 1:
            rows = self._loss
            worst = cp.max(cp.multiply(rows, Scales(rows.shape, nonneg=True)))
        if sign > 0:
            return UpperTail(-worst, self._name, "probability", closed=True, rows=rows)
        return 1 - UpperTail(worst, self._name, "probability", rows=rows)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False


class Quantile(Measure):
    """The least t with P(loss <= t) >= level."""

    def __init__(self, loss: cp.Expression, level: cp.Expression, name: str) -> None:
        self._level = level
        super().__init__(loss, name)

    def _form(self, sign: int) -> cp.Expression:
        loss = self._loss if sign > 0 else -self._loss
        tail = UpperTail(loss, self._name, "quantile", self._level, closed=sign < 0)
        return tail._threshold + tail if sign > 0 else -(tail._threshold + tail)

    def parameters(self) -> list[cp.Parameter]:
        return super().parameters() + self._level.parameters()


def _excess(inequality: Any) -> cp.Expression:
    """What the inequality says is at most zero."""
    if isinstance(inequality, Inequality | NonPos):
        return inequality.expr
    if isinstance(inequality, NonNeg):
        return -inequality.expr
    if isinstance(inequality, Equality | Zero):
        raise ModelError(
            f"probability takes inequalities, but `{describe(inequality)}` is an equality. For one "
            "value k of a discrete draw x, write [x >= k, x <= k]."
        )
    raise ModelError(
        f"probability takes a CVXPY inequality or a list of them, not {type(inequality).__name__}. "
        "Write one such as `load >= capacity`, with an isopt.Random or an isopt.Response in it."
    )


def _describe_inequality(inequality: cp.Constraint) -> str:
    """With the random side first, since CVXPY forgets which way round it was typed."""
    if not isinstance(inequality, Inequality) or getattr(inequality, "label", None):
        return describe(inequality)
    low, high = inequality.args
    if randoms(checked_loss(low, "probability")):
        return f"{describe(low)} <= {describe(high)}"
    return f"{describe(high)} >= {describe(low)}"
