"""The probability of an event and the quantile of a loss, as CVXPY expressions."""

from __future__ import annotations

from numbers import Real
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from isopt._autodiff.expressions import current_value, is_fixed, parameters
from isopt._autodiff.tape import Tape
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._model.draws import Random, paired_labels
from isopt._model.expectation import Expectation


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
    rows = [cp.vec(_excess(inequality), order="F") for inequality in listed]
    text = ", ".join(map(_describe_inequality, listed))
    name = f"probability({text})" if len(listed) == 1 else f"probability([{text}])"
    excesses = cp.hstack(rows) if len(rows) > 1 else rows[0]
    if not _randoms(excesses):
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
    loss = cp.Constant(float(loss)) if isinstance(loss, Real) else loss
    if not isinstance(loss, cp.Expression):
        raise ModelError(
            f"quantile takes a CVXPY expression, not {type(loss).__name__}. Wrap a law in "
            "isopt.Random, and a Python function in isopt.Response."
        )
    if loss.size != 1:
        raise ModelError(
            f"quantile takes a scalar loss, but `{describe(loss)}` has shape {loss.shape}. "
            "Add up its entries with cp.sum, or pick one."
        )
    level, loss = _checked_level(level), cp.sum(loss) if loss.shape else loss
    if not _randoms(loss):  # a certain loss is its own quantile at every level
        return loss
    return Quantile(loss, level, f"quantile({describe(loss)}, {level.name()})")


class UpperTail(NamedTuple):
    """A measure as `offset + sign * m`, where m measures the upper tail of `loss`.

    For a "probability", m is P(loss > 0), or P(loss >= 0) if `closed`. For a "quantile", m is the
    least t with P(loss > t) <= `probability`, or if `closed` the greatest t with
    P(loss >= t) >= `probability`.
    """

    kind: Literal["probability", "quantile"]
    loss: cp.Expression  # a scalar, of any curvature
    probability: float  # at the parameters' present values; NaN for a "probability"
    closed: bool
    sign: int
    offset: float


class Measure(Expectation):
    """A probability or a quantile. CVXPY takes it as affine, so it may stand on either side.

    It has no oracles of its own: once the sign of its weight is known, `_upper_tail` gives the
    form in which that weight is positive.
    """

    _generated = True

    def __init__(self, loss: cp.Expression, name: str) -> None:
        if any(issubclass(kind, Expectation) for kind in loss.atoms()):
            raise ModelError(
                f"`{name}` holds an expectation, which cannot stand inside it. Put a new variable "
                "in its place, and tie the two with a constraint."
            )
        randoms = _randoms(loss)
        Tape(loss, loss.variables(), randoms)  # refuses an atom that has no rule
        self._loss, self._name = loss, name
        shared = [random._shared for random in randoms]
        source = shared if len(shared) > 1 else shared[0]
        super().__init__(self._upper_tail, loss.variables(), source, curvature="affine")

    def _upper_tail(self, sign: int) -> UpperTail:
        """The form with this sign, 1 or -1. Each sign always gives the same `loss` object."""
        raise NotImplementedError

    def _labels(self) -> dict[int, tuple[str, ...]]:
        return paired_labels(self._loss)

    def name(self) -> str:
        return self._name

    def parameters(self) -> list[cp.Parameter]:
        return [p for p in parameters(self._loss) if not isinstance(p, Random)]


class Probability(Measure):
    """P(all of `excesses` <= 0)."""

    def __init__(self, excesses: cp.Expression, name: str) -> None:
        self._excesses = excesses
        super().__init__(cp.max(excesses) if excesses.size > 1 else cp.sum(excesses), name)
        self._margin = -self._loss

    def _upper_tail(self, sign: int) -> UpperTail:
        if sign > 0:
            return UpperTail("probability", self._margin, np.nan, True, 1, 0.0)
        return UpperTail("probability", self._loss, np.nan, False, -1, 1.0)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False


class Quantile(Measure):
    """The least t with P(loss <= t) >= level."""

    def __init__(self, loss: cp.Expression, level: cp.Expression, name: str) -> None:
        self._level, self._gain = level, -loss
        super().__init__(loss, name)

    def _upper_tail(self, sign: int) -> UpperTail:
        _check_level(level := current_value(self._level).item())
        if sign > 0:
            return UpperTail("quantile", self._loss, 1 - level, False, 1, 0.0)
        return UpperTail("quantile", self._gain, level, True, -1, 0.0)

    def parameters(self) -> list[cp.Parameter]:
        return super().parameters() + self._level.parameters()


def _randoms(expression: cp.Expression) -> list[Random]:
    return [p for p in parameters(expression) if isinstance(p, Random)]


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
    if _randoms(low):
        return f"{describe(low)} <= {describe(high)}"
    return f"{describe(high)} >= {describe(low)}"


def _checked_level(level: Any) -> cp.Expression:
    if isinstance(level, Real):
        _check_level(float(level))
        return cp.Constant(float(level))
    if not (isinstance(level, cp.Expression) and level.shape == () and is_fixed(level)):
        shown = f"`{describe(level)}`" if isinstance(level, cp.Expression) else repr(level)
        raise ModelError(
            f"quantile's level must be a number or a scalar cp.Parameter, not {shown}."
        )
    if not level.parameters():
        _check_level(float(level.value))
    return level


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ModelError(
            f"quantile's level must lie strictly between 0 and 1, not at {level:g}. Use 0.995 for "
            "the loss that is exceeded once in 200. For a tail of p below 1e-16, where 1 - p "
            "rounds to 1, write -isopt.quantile(-loss, p)."
        )
