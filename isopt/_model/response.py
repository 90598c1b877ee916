"""The user's own simulator as a random scalar in a CVXPY expression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from isopt._autodiff.expressions import is_fixed
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._evaluation.program import Argument, Term
from isopt._model.expectation import SIGNS, Oracle, _check_oracle, _checked_variables
from isopt._model.simulator import Simulate, Simulator
from isopt._types import Array


class Response(Atom):
    """A random scalar that your own function computes.

    Use it inside `isopt.mean`, `isopt.cvar`, `isopt.probability` and `isopt.quantile`, alone or in
    a larger loss. `samples` counts every row that `value` is asked for.

    Args:
        value: Called as `value(*values, x)`, with each variable's value and a batch of draws. It
            returns an array of shape `(rows,)`. The same arguments must give the same result.
        x: An `isopt.Random`.
        variables: One `cp.Variable`, or a list of them, or none.
        grad: Called like `value`, it returns an array `(rows, *variable.shape)`, or a tuple with
            one for each variable. Without it isopt takes differences on common draws, which cost
            one more row for each entry of the variables.
        batched: If false, the functions take one draw a call.
        curvature: `"convex"`, `"concave"` or `"affine"`, in the variables. It is taken on trust,
            and matters only inside `isopt.mean` and `isopt.cvar`.

    Examples:
        >>> def stress(area, load):
        ...     return load / area
        >>> area, load = cp.Variable(name="area"), isopt.Random(stats.norm(100, 10), name="load")
        >>> print(isopt.probability(isopt.Response(stress, load, area) >= 250))
        probability(stress(area, load) >= 250)
    """

    def __init__(
        self,
        value: Oracle,
        x: cp.Expression,
        variables: cp.Variable | Sequence[cp.Variable] = (),
        grad: Oracle | None = None,
        *,
        batched: bool = True,
        curvature: str = "convex",
    ) -> None:
        if not isinstance(x, cp.Expression) or x.variables() or is_fixed(x):
            shown = f"`{describe(x)}`" if isinstance(x, cp.Expression) else type(x).__name__
            raise ModelError(
                f"A Response's `x` must be an isopt.Random, not {shown}. Wrap a law, or a list of "
                "laws, in isopt.Random. The order is Response(value, x, variables)."
            )
        if not isinstance(variables, cp.Expression | list | tuple):
            raise ModelError(
                f"`variables` must be a cp.Variable or a list of them, not "
                f"{type(variables).__name__}. The order is Response(value, x, variables, grad)."
            )
        listed = _checked_variables(variables)
        _check_oracle("value", value, listed)
        if grad is not None:
            _check_oracle("grad", grad, listed)
        if not isinstance(batched, bool | np.bool_):
            raise ModelError(f"`batched` must be True or False, not {batched!r}.")
        if not isinstance(curvature, str) or curvature not in SIGNS:
            raise ModelError(
                f'`curvature` must be "convex", "concave" or "affine", not {curvature!r}.'
            )
        label = getattr(value, "__name__", "")
        names = ", ".join(argument.name() for argument in (*listed, x))
        name = f"{label if label.isidentifier() else 'Response'}({names})"
        ends = np.cumsum([0, *(variable.size for variable in listed)]).tolist()
        arguments = tuple(
            Argument(v.name(), v.shape, slice(*ends[k : k + 2])) for k, v in enumerate(listed)
        )
        term = Term(
            name, SIGNS[curvature], grad or value, value, bool(batched), arguments, (0,), False
        )
        if term.noisy:
            raise ModelError(
                f"`{name}` takes an `rng`, but a Response must depend on its arguments alone. Add "
                "its noise to `x` as further laws, where isopt can steer it into the tail."
            )
        self._simulator = Simulator(term, differenced=grad is None)
        super().__init__(*listed, x)

    # What the tape and the compiler use.

    def _rule(self) -> tuple[Simulate, list[cp.Expression]]:
        return Simulate(self._simulator), self.args

    @property
    def _cost(self) -> int:
        """The rows that `value` is asked for, for one draw's value and gradient."""
        return self._simulator.cost

    def _confine(self, columns: Mapping[int, slice], low: Array, high: Array) -> None:
        """Begin a run, given each variable's columns and the bounds on all columns."""
        own = np.r_[(slice(0), *(columns[variable.id] for variable in self.args[:-1]))]
        self._simulator.confine(low[own], high[own])

    # What CVXPY asks of an atom.

    def name(self) -> str:
        return self._simulator.term.name

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return self._simulator.term.sign >= 0

    def is_atom_concave(self) -> bool:
        return self._simulator.term.sign <= 0

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: Any) -> Any:
        """Its value at the draw that the user has put in `x.value`."""
        return Simulate(self._simulator).value([np.asarray(v, float)[None] for v in values])[0]

    def _grad(self, values: Any) -> list[None]:
        return [None] * len(self.args)

    def copy(self, args: Any = None, id_objects: Any = None) -> Response:
        twin = object.__new__(Response)
        twin._simulator = self._simulator
        Atom.__init__(twin, *(self.args if args is None else args))
        return twin

    def canonicalize(self) -> NoReturn:
        raise ModelError(
            f"CVXPY's solvers cannot evaluate {self.name()}. Put it inside isopt.mean, isopt.cvar, "
            "isopt.probability or isopt.quantile, and use isopt.Problem in place of cp.Problem."
        )
