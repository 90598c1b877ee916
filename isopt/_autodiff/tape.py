"""Record a CVXPY expression as a tape of batched NumPy rules."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy import sparse

from isopt._autodiff import sparsity
from isopt._autodiff.atoms import ATOMS
from isopt._autodiff.expressions import current_value, is_fixed, parameters, unpromoted
from isopt._autodiff.linear import Matmul
from isopt._autodiff.passes import Passes, Slot, Step
from isopt._autodiff.rule import Add, Entrywise, Multiply, Rule, Shape
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._types import Array, Mask


@dataclass(frozen=True, eq=False)
class _Scaled:
    """A slot times a sign and fixed scalars, which are applied as late as possible.

    So `-x @ w` negates one number for each draw, and never all of `x`.
    """

    slot: int
    sign: float = 1.0
    scalars: tuple[cp.Expression, ...] = ()


class Tape:
    """An expression as a function of `variables` and of `randoms`, whose columns make a draw."""

    def __init__(
        self,
        expression: cp.Expression,
        variables: Sequence[cp.Variable],
        randoms: Sequence[cp.Parameter] = (),
    ) -> None:
        self._slots: list[Slot] = []
        self._steps: list[Step] = []
        self._constants: dict[int, tuple[cp.Expression, bool]] = {}
        self._draws: dict[int, slice] = {}
        self._leaves = {v.id: self._add(Slot(v.shape, True, False)) for v in variables}
        start = 0
        for random in randoms:
            slot = self._leaves[random.id] = self._add(Slot(random.shape, False, True))
            self._draws[slot] = slice(start, start + random.size)
            start += random.size
        # Each entry holds its expression, so that no other can take over its id.
        self._seen: dict[int, tuple[cp.Expression, _Scaled]] = {}
        self._output = self._settle(self._record(expression))
        self._seen.clear()
        self.size = int(expression.size)
        self.colouring = self._coloured(variables) if expression.size > 1 else None

    def bind(self) -> Passes:
        """The oracles, for the values that the parameters have now."""
        constants = {slot: current_value(*entry) for slot, entry in self._constants.items()}
        return Passes(
            self._slots, self._steps, constants, self._draws, self._output, self.colouring
        )

    def _coloured(self, variables: Sequence[cp.Variable]) -> sparsity.Colouring:
        """The Jacobian's pattern, which holds for all values of the draws and the parameters."""
        starts = np.cumsum([0, *(variable.size for variable in variables)])
        reads = {
            k: sparse.eye_array(variable.size, starts[-1], k=starts[k], dtype=bool, format="csr")
            for k, variable in enumerate(variables)
        }
        for step in self._steps:
            if self._slots[step.slot].varies:
                shape, shapes = (
                    self._slots[step.slot].shape,
                    [self._slots[a].shape for a in step.args],
                )
                nonzeros = self._nonzeros(step) if step.rule.multilinear else {}
                parts = [
                    (sparsity.reads(step.rule, k, shapes, shape, nonzeros), reads[arg])
                    for k, arg in enumerate(step.args)
                    if arg in reads
                ]
                reads[step.slot] = sparsity.combined(parts, math.prod(shape))
        shape = self._slots[self._output].shape
        none = sparse.csr_array((math.prod(shape), starts[-1]), dtype=bool)
        shapes = [variable.shape for variable in variables]
        return sparsity.Colouring.of(reads.get(self._output, none), shape, shapes)

    def _nonzeros(self, step: Step) -> dict[int, Mask]:
        """Those of each argument that is made of numbers alone."""
        fixed = {k: self._constants[a][0] for k, a in enumerate(step.args) if a in self._constants}
        return {k: current_value(e)[0] != 0 for k, e in fixed.items() if not parameters(e)}

    def _record(self, expression: cp.Expression) -> _Scaled:
        if id(expression) not in self._seen:
            self._seen[id(expression)] = expression, self._translate(expression)
        return self._seen[id(expression)][1]

    def _translate(self, expression: cp.Expression) -> _Scaled:
        if expression.is_complex():
            raise ModelError(f"`{describe(expression)}` is complex. Write it in real numbers.")
        if is_fixed(expression):
            return _Scaled(self._constant(expression))
        if isinstance(expression, cp.Variable | cp.Parameter):
            return _Scaled(self._leaves[expression.id])
        if hasattr(expression, "_rule"):  # one of isopt's own atoms
            rule, args = expression._rule()
            return self._apply(rule, args, expression)
        kind = type(expression)
        if kind.__name__ not in ATOMS or not kind.__module__.startswith("cvxpy."):
            raise ModelError(
                f"isopt has no rule for {kind.__name__}, in `{describe(expression)}`. Write it "
                "with other atoms, or give its gradient to isopt.Expectation."
            )
        entry = ATOMS[kind.__name__](expression)
        if isinstance(entry, cp.Expression):
            return self._record(entry)
        rule, args = entry
        if isinstance(rule, Add):
            return self._sum(rule.signs, args, expression.shape)
        if isinstance(rule, Multiply):
            for scalar, other in (args, args[::-1]):
                if (scalar := unpromoted(scalar)).size == 1 and is_fixed(scalar):
                    part = self._record(other)
                    return replace(part, scalars=(*part.scalars, cp.sum(scalar)))
        return self._apply(rule, args, expression)

    def _sum(self, signs: Sequence[float], args: Sequence[cp.Expression], shape: Shape) -> _Scaled:
        parts = [self._record(arg) for arg in args]
        signs = tuple(sign * part.sign for sign, part in zip(signs, parts, strict=True))
        if len(parts) == 1:
            return replace(parts[0], sign=signs[0])
        slots = [self._settle(replace(part, sign=1.0)) for part in parts]
        return _Scaled(self._step(Add(signs), slots, shape, "A sum"))

    def _apply(self, rule: Rule, args: Sequence[cp.Expression], atom: cp.Expression) -> _Scaled:
        name = f"`{describe(atom)}`"
        parts = [
            _Scaled(self._constant(arg, keep_sparse=True))
            if isinstance(rule, Matmul) and is_fixed(arg)
            else self._record(arg)
            for arg in args
        ]
        if rule.multilinear:
            return _Scaled(
                self._step(rule, [part.slot for part in parts], atom.shape, name),
                math.prod(part.sign for part in parts),
                tuple(scalar for part in parts for scalar in part.scalars),
            )
        if isinstance(rule, Entrywise) and any(arg.variables() for arg in args[len(rule.slopes) :]):
            raise ModelError(
                f"isopt has no rule for the slope of {name}. Keep the variables out of it, "
                "or give its gradient to isopt.Expectation."
            )
        return _Scaled(self._step(rule, list(map(self._settle, parts)), atom.shape, name))

    def _settle(self, part: _Scaled) -> int:
        """A slot that holds the value with its sign and scalars applied."""
        if part.sign > 0 and not part.scalars:
            return part.slot
        shape = self._slots[part.slot].shape
        factor = reduce(operator.mul, part.scalars, cp.Constant(part.sign))
        constant = self._constant(cp.reshape(factor, (1,) * len(shape), order="F"))
        return self._step(Multiply(), [constant, part.slot], shape, "A multiple")

    def _constant(self, expression: cp.Expression, keep_sparse: bool = False) -> int:
        slot = self._add(Slot(expression.shape, False, False))
        self._constants[slot] = expression, keep_sparse
        return slot

    def _step(self, rule: Rule, args: Sequence[int], shape: Shape, name: str) -> int:
        slots = [self._slots[arg] for arg in args]
        slot = self._add(Slot(shape, any(s.varies for s in slots), any(s.drawn for s in slots)))
        self._steps.append(Step(rule, tuple(args), slot, name))
        return slot

    def _add(self, slot: Slot) -> int:
        self._slots.append(slot)
        return len(self._slots) - 1


def exact_function(
    expression: cp.Expression, variables: Sequence[cp.Variable]
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The flat value and the Jacobian of an expression without draws, for the current parameters.

    Both take the variables end to end, each in Fortran order, and ignore any further entries. The
    Jacobian is finite on the edge of a domain.
    """
    ends = np.cumsum([0, *(variable.size for variable in variables)]).tolist()
    places = [(slice(*ends[k : k + 2]), v.shape) for k, v in enumerate(variables)]
    passes, no_draw = Tape(expression, variables).bind(), np.zeros(1)

    def split(point: Array) -> list[Array]:
        return [point[columns].reshape(shape, order="F") for columns, shape in places]

    def value(point: Array) -> Array:
        return passes.value(*split(point), no_draw).ravel()

    def jacobian(point: Array) -> Array:
        parts = passes.grad(*split(point), no_draw)
        if passes.colouring is None:
            parts = parts if isinstance(parts, tuple) else (parts,)
            return np.concatenate([part.ravel(order="F") for part in parts])[None]
        matrix = np.zeros((expression.size, ends[-1]))
        matrix[passes.colouring.entries, passes.colouring.columns] = parts[0]
        return matrix

    return value, jacobian
