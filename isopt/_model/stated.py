"""Expectations of losses in CVXPY syntax, whose oracles come from a tape."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from scipy import sparse

from isopt._autodiff.expressions import current_value, is_fixed, nodes, parameters, replaced
from isopt._autodiff.tape import Tape
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._evaluation.program import Pattern, Tail, Term
from isopt._model.draws import Random, paired_labels
from isopt._model.expectation import Expectation
from isopt._model.recourse import violation, with_recourse
from isopt._model.response import Response
from isopt._model.structure import draws_read, mean_draws, separated
from isopt._recourse.stage import naming_draws
from isopt._types import Array

THRESHOLD_WIDTH = 40  # characters of a loss in its threshold's name, a row of the summary
SEPARABLE = 4  # summands are kept apart if they read each column no more often than this


class Mean(Expectation):
    """The mean of a loss, entry by entry."""

    _generated = True

    def __init__(self, loss: cp.Expression, name: str, curvature: str) -> None:
        self._loss, self._name, self._randoms = loss, name, randoms(loss)
        self._reads: dict[int, sparse.csr_array | None] = {}
        scales = [p for p in parameters(loss) if isinstance(p, Scales)]
        self._tape = Tape(loss, loss.variables(), self._randoms + scales)
        shared = [random._shared for random in self._randoms]
        source = shared if len(shared) > 1 else shared[0]
        super().__init__(self._unbound, loss.variables(), source, curvature=curvature)

    def _unbound(self, *arguments: Any) -> Any:
        return self._tape.bind().grad(*arguments)

    def _term(self, columns: Mapping[int, slice], blocks: tuple[int, ...], listed: bool) -> Term:
        inner = nodes(self._loss)
        term = replace(
            super()._term(columns, blocks, listed),
            cost=max((node._cost for node in inner if isinstance(node, Response)), default=1),
            simulated=any(isinstance(node, Response) for node in inner),
            polyhedral=self._violation is not None,
        )
        if self._violation is not None:
            own = _taped(replace(term, name=f"violation {self.id}"), self._violation)
            term = replace(term, violation=own)
        parts = self._summands and self._reading(term, *self._summands)
        whole = self._reading(term, self._loss, self._tape)
        return replace(whole, mean=self._mean_draw, summands=parts)

    def _reading(self, term: Term, loss: cp.Expression, tape: Tape) -> Term:
        """The term with the oracles of a loss, and with the draws that each entry of that reads."""
        if loss.id not in self._reads:
            self._reads[loss.id] = draws_read(loss, self._randoms)
        return replace(_taped(term, tape), reads=partial(self._reads.get, loss.id))

    def _exact(self) -> cp.Expression | None:
        if (means := self._means) is None:
            return None
        return replaced(
            self._loss, lambda n: cp.Constant(means[n.id]) if isinstance(n, Random) else None
        )

    def _confine(self, columns: Mapping[int, slice], low: Array, high: Array) -> None:
        for node in nodes(self._loss):
            if isinstance(node, Response):
                node._confine(columns, low, high)

    def _labels(self) -> dict[int, tuple[str, ...]]:
        return paired_labels(self._loss)

    @cached_property
    def _violation(self) -> Tape | None:
        excess = violation(self._loss)
        return None if excess is None else Tape(excess, self._loss.variables(), self._randoms)

    @cached_property
    def _means(self) -> dict[int, Array] | None:
        return mean_draws(self._loss)

    @property
    def _mean_draw(self) -> Array | None:
        if (means := self._means) is None:
            return None
        return np.concatenate([np.ravel(means[random.id]) for random in self._randoms])

    @cached_property
    def _summands(self) -> tuple[cp.Expression, Tape] | None:
        if (entries := separated(self._loss)) is None:
            return None
        tape = Tape(entries, self._loss.variables(), self._randoms)
        most = SEPARABLE * sum(variable.size for variable in self._loss.variables())
        return (entries, tape) if tape.colouring and tape.colouring.entries.size <= most else None

    def name(self) -> str:
        return self._name

    def shape_from_args(self) -> tuple[int, ...]:
        return self._loss.shape

    def parameters(self) -> list[cp.Parameter]:
        return [p for p in parameters(self._loss) if not isinstance(p, Random | Scales)]


class UpperTail(Mean):
    """A measure of the upper tail of a loss's excess over a threshold. See `program.Tail`.

    Args:
        closed: Also says that the loss is the negative of one whose lower tail `level` measures.
        rows: Those of a joint event, if the loss is made from their scaled maximum.
    """

    _means = _summands = None

    def __init__(
        self,
        loss: cp.Expression,
        name: str,
        kind: Literal["cvar", "quantile", "probability"],
        level: cp.Expression | None = None,
        closed: bool = False,
        rows: cp.Expression | None = None,
    ) -> None:
        self._kind, self._level, self._closed, self._threshold = kind, level, closed, None
        self._rows = None if rows is None else Tape(rows, rows.variables(), randoms(rows))
        if level is not None:
            shown = f"1 - {level.name()}" if closed else level.name()
            label = f"VaR({describe(loss, THRESHOLD_WIDTH)}, {shown})"
            self._threshold = cp.Variable(loss.shape, label)
            loss = loss - self._threshold
        super().__init__(loss, f"tail of {name}" if kind == "cvar" else name, "convex")

    def _term(self, columns: Mapping[int, slice], blocks: tuple[int, ...], listed: bool) -> Term:
        tail = Tail(self._kind, math.nan, slice(0, 0), self._closed, self._loss.is_affine())
        if self._level is not None and self._threshold is not None:
            check_level(level := current_value(self._level).item(), self._kind)
            probability = level if self._closed else 1 - level
            tail = replace(tail, probability=probability, thresholds=columns[self._threshold.id])
        term, event = super()._term(columns, blocks, listed), None
        if self._rows is not None:
            event = _taped(replace(term, mean=None, summands=None, reads=None), self._rows)
        return replace(term, tail=tail, event=event)

    def parameters(self) -> list[cp.Parameter]:
        return super().parameters() + ([] if self._level is None else self._level.parameters())


class Scales(cp.Parameter):
    """Positive factors for the rows of a joint event. The solver passes them in with each draw."""

    _is_random = True


def randoms(loss: cp.Expression) -> list[Random]:
    return [p for p in parameters(loss) if isinstance(p, Random)]


def checked_loss(loss: Any, function: str) -> cp.Expression:
    """The argument of that public function, as an expression that a tape can take."""
    if isinstance(loss, Real):
        loss = cp.Constant(float(loss))
    if not isinstance(loss, cp.Expression):
        raise ModelError(
            f"{function} takes a CVXPY expression, not {type(loss).__name__}. Wrap a law in "
            "isopt.Random, and data in isopt.Random(isopt.Empirical(data)); a Python function "
            "goes in isopt.Response or isopt.Expectation."
        )
    stated, loss = loss, with_recourse(loss)
    if loss is not stated and not randoms(loss) and function != "probability":
        raise ModelError(
            f"Nothing in `{describe(loss)}` is random, so nothing is learned before its second "
            "stage. Put an isopt.Random in it, or state its variables and constraints directly."
        )
    if loss.size == 0 or loss.size > 1 and function == "quantile":
        raise ModelError(
            f"{function} cannot take `{describe(loss)}`, which has shape {loss.shape}. "
            + ("Add up its entries with cp.sum, or pick one." if loss.size else "Leave it out.")
        )
    if randoms(loss) and any(isinstance(node, Expectation) for node in nodes(loss)):
        raise ModelError(
            f"`{describe(loss)}` holds an expectation, which cannot stand inside {function}. Add "
            "it to the objective as a term of its own. To centre a loss, subtract the law's known "
            "mean, or a new variable."
        )
    return cp.sum(loss) if loss.shape and loss.size == 1 else loss


def checked_level(level: Any, function: str) -> cp.Expression:
    if isinstance(level, Real):
        level = cp.Constant(float(level))
    if not (isinstance(level, cp.Expression) and level.shape == () and is_fixed(level)):
        shown = f"`{describe(level)}`" if isinstance(level, cp.Expression) else repr(level)
        raise ModelError(
            f"{function}'s level must be a number or a scalar cp.Parameter, not {shown}."
        )
    if not level.parameters():
        check_level(float(level.value), function)
    return level


def check_level(level: float, function: str) -> None:
    if not 0 < level < 1:
        remedy = (
            "Use 0.99 for the worst 1% of outcomes, and isopt.mean for all of them."
            if function == "cvar"
            else "Use 0.995 for the loss that is exceeded once in 200. For a tail of p below "
            "1e-16, where 1 - p rounds to 1, write -isopt.quantile(-loss, p)."
        )
        raise ModelError(
            f"{function}'s level must lie strictly between 0 and 1, not at {level:g}. {remedy}"
        )


def _taped(term: Term, tape: Tape) -> Term:
    """The term with the tape's oracles, at the parameters' present values."""
    passes, pattern = tape.bind(), None
    if tape.colouring is not None:
        columns = np.r_[(slice(0), *(argument.columns for argument in term.arguments))]
        pattern = Pattern(tape.colouring.entries, columns[tape.colouring.columns])
    oracles = {kind: _oracle(term, getattr(passes, kind)) for kind in ("grad", "value", "joint")}
    return replace(term, size=tape.size, pattern=pattern, **oracles)


def _oracle(term: Term, function: Callable[..., Any]) -> Any:
    """A tape's function, whose second stages' faults name their draw and their term."""
    if not term.polyhedral:
        return function
    return partial(naming_draws, function, (term.violation or term).name)
