"""An expectation as a CVXPY expression."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._evaluation.program import Argument, Term
from isopt._types import Array

Oracle = Callable[..., Any]

SIGNS = {"convex": 1.0, "concave": -1.0, "affine": 0.0}


@dataclass(frozen=True, eq=False)
class Shared:
    """One draw of `source`, wherever this object appears, and independent of all else."""

    source: Any


class Expectation(Atom):
    """E[F(θ, X)] as a scalar CVXPY expression, known through the gradient of F.

    Multiples of expectations, plus ordinary CVXPY terms, make the objective of an
    `isopt.Problem` or a limit in it. After a solve, `value` holds the estimate, if there is a
    `value` oracle.

    Args:
        grad: Called as `grad(*values, x)`, with each variable's value and a batch of draws.
            It returns an array of shape `(rows, *variable.shape)`, or a tuple with one for each
            variable. A subgradient will do at a kink. An oracle with a parameter named `rng`
            gets a NumPy `Generator` for noise of its own.
        variables: One `cp.Variable`, or a list of them.
        source: The law of X, a family of samplers for it, or a list of independent sources.
            Expectations that are given the same object see the same draws.
        value: Called like `grad`, it returns F with shape `(rows,)`. Only a limit needs it.
        batched: If false, the oracles take one draw a call.
        curvature: `"convex"`, `"concave"` or `"affine"`, in the variables. It is taken on trust.

    Examples:
        >>> t = cp.Variable(name="t")
        >>> def slope(t, x):  # of (x - t)+
        ...     return -1.0 * (x > t)
        >>> excess = isopt.Expectation(slope, t, stats.norm())
        >>> print(excess)
        E[slope](t)
        >>> (t + excess / 0.01).is_convex()
        True
    """

    _generated = False  # whether isopt wrote the oracles

    def __init__(
        self,
        grad: Oracle,
        variables: cp.Variable | Sequence[cp.Variable],
        source: Any,
        value: Oracle | None = None,
        *,
        batched: bool = True,
        curvature: str = "convex",
    ) -> None:
        self._variables = _checked_variables(variables)
        if not self._generated:
            if not self._variables:
                raise ModelError("`variables` is empty. List the variables that `grad` takes.")
            _check_oracle("grad", grad, self._variables)
            if value is not None:
                _check_oracle("value", value, self._variables)
        if not isinstance(batched, bool | np.bool_):
            raise ModelError(f"`batched` must be True or False, not {batched!r}.")
        if not isinstance(curvature, str) or curvature not in SIGNS:
            raise ModelError(
                f'`curvature` must be "convex", "concave" or "affine", not {curvature!r}.'
            )
        self._grad_oracle = grad
        self._value_oracle = value
        self._source = source
        self._batched = bool(batched)
        self._sign = SIGNS[curvature]
        self._estimate: float | Array | None = None
        super().__init__(*(self._variables or [0.0]))  # an atom needs an argument

    # What the compiler and the result use, and generated expectations override.

    def _term(self, columns: Mapping[int, slice], blocks: tuple[int, ...], listed: bool) -> Term:
        """For the solve that is about to start, given each variable's columns."""
        arguments = tuple(Argument(v.name(), v.shape, columns[v.id]) for v in self._variables)
        oracles = self._grad_oracle, self._value_oracle
        return Term(describe(self), self._sign, *oracles, self._batched, arguments, blocks, listed)

    def _confine(self, columns: Mapping[int, slice], low: Array, high: Array) -> None:
        """Take note of the bounds on all columns, before a run."""

    def _labels(self) -> dict[int, tuple[str, ...]]:
        """Names for the entries of variables, by variable id, where the expectation knows any."""
        return {}

    def _exact(self) -> cp.Expression | None:
        """An equal expression with nothing to sample, if one is known."""
        return None

    def _set_value(self, value: Any) -> None:
        if value is not None:
            value = np.array(value, float).reshape(self.shape) if self.shape else float(value)
        self._estimate = value

    # What CVXPY asks of an atom.

    @property
    def value(self) -> float | Array | None:
        """The estimate from the last solve; `None` before one, or without a `value` oracle."""
        return self._estimate

    @value.setter
    def value(self, value: float | Array | None) -> None:
        self._set_value(value)

    def _value_impl(self) -> Any:
        return None if self._estimate is None else np.asarray(self._estimate)[()]

    def name(self) -> str:
        label = getattr(self._grad_oracle, "__name__", "")
        head = f"E[{label}]" if label.isidentifier() else "E"
        return f"{head}({', '.join(variable.name() for variable in self._variables)})"

    def variables(self) -> list[cp.Variable]:
        return list(self._variables)

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_constant(self) -> bool:
        return False

    def is_atom_convex(self) -> bool:
        return self._sign >= 0

    def is_atom_concave(self) -> bool:
        return self._sign <= 0

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: Any) -> list[None]:
        return [None] * len(self.args)

    def copy(self, args: Any = None, id_objects: Any = None) -> Expectation:
        if args is not None and any(a is not b for a, b in zip(args, self.args, strict=True)):
            self.canonicalize()  # a reduction of CVXPY's is replacing the variables
        return self

    def canonicalize(self) -> NoReturn:
        raise ModelError(
            f"CVXPY's solvers cannot evaluate the expectation {self.name()}. "
            "Use isopt.Problem in place of cp.Problem."
        )


def _checked_variables(variables: Any) -> tuple[cp.Variable, ...]:
    listed = tuple(variables) if isinstance(variables, list | tuple) else (variables,)
    for place, variable in enumerate(listed):
        if isinstance(variable, cp.Expression) and not isinstance(variable, cp.Variable):
            raise ModelError(
                f"`variables` holds {variable}, which is not a cp.Variable. Pass whole variables, "
                "and let the oracle slice or combine them, and read any Parameter's value."
            )
        if not isinstance(variable, cp.Variable):
            raise ModelError(
                f"`variables` must be a cp.Variable or a list of them, not "
                f"{type(variable).__name__}. The order is Expectation(grad, variables, source)."
            )
        if any(variable is earlier for earlier in listed[:place]):
            raise ModelError(f"`variables` lists {variable.name()} twice. List it once.")
    return listed


def _check_oracle(role: str, oracle: Any, variables: tuple[cp.Variable, ...]) -> None:
    call = f"{role}({', '.join([*(variable.name() for variable in variables), 'x'])})"
    if not callable(oracle):
        remedy = " For a loss in CVXPY syntax, use isopt.mean."
        raise ModelError(
            f"`{role}` must be a function {call}, not {type(oracle).__name__}."
            + (remedy if isinstance(oracle, cp.Expression) else "")
        )
    try:
        signature = inspect.signature(oracle, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions need not have one
        return
    noise = {"rng": None} if "rng" in signature.parameters else {}
    try:
        signature.bind(*variables, None, **noise)
    except TypeError:
        raise ModelError(
            f"`{role}` takes {signature}, but is called as {call}. "
            "Give it one parameter for each variable, then one for the draws."
        ) from None
