"""The forward and reverse passes over a tape. Nothing here holds a CVXPY object."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from isopt._autodiff.rule import Factors, Rule, Shape, collapse
from isopt._autodiff.sparsity import Colouring
from isopt._errors import DomainError, OracleError
from isopt._types import Array, Mask

# A feasible point may miss the edge of a domain by the projection's error, which is below this.
ROUND_OFF = 1e-7


@dataclass(frozen=True)
class Step:
    """One rule, which reads the slots `args` and fills the slot `slot`."""

    rule: Rule
    args: tuple[int, ...]
    slot: int
    name: str


@dataclass(frozen=True)
class Slot:
    """What is known of a value before it is computed."""

    shape: Shape
    varies: bool  # with the variables
    drawn: bool  # it depends on the draw


class Passes:
    """The oracles of a tape. The first slots hold the variables, and `constants` fills others.

    With a `colouring`, values are (rows, entries), and a gradient is one array (rows, nonzeros).
    """

    def __init__(
        self,
        slots: Sequence[Slot],
        steps: Sequence[Step],
        constants: dict[int, Any],
        draws: dict[int, slice],
        output: int,
        colouring: Colouring | None = None,
    ) -> None:
        self.colouring = colouring
        self.slots, self.steps, self.draws, self.output = slots, steps, draws, output
        self.blank: list[Any] = [constants.get(slot) for slot in range(len(slots))]
        self.reverse = [
            (step, [(k, arg) for k, arg in enumerate(step.args) if slots[arg].varies])
            for step in reversed(steps)
            if slots[step.slot].varies
        ]
        # The gradient skips the values that it never reads, but no check of a domain.
        read = {step.slot for step in steps if step.rule.floors}
        for step, varying in self.reverse:
            read.update(
                step.args[j] for k, _ in varying for j in step.rule.reads(k, len(step.args))
            )
        for step in reversed(steps):
            if step.slot in read:
                read.update(step.args)
        self.needed = [step for step in steps if step.slot in read]

    def value(self, *arguments: Any) -> Array:
        """The loss at `(*values, x)`, with shape (rows,)."""
        *point, x = arguments
        return self._loss(self._forward(self.steps, point, x), len(x))

    def grad(self, *arguments: Any) -> Array | tuple[Array, ...]:
        """A subgradient at `(*values, x)`: for each variable, an array (rows, *shape)."""
        *point, x = arguments
        gradients = self._gradients(self._forward(self.needed, point, x), len(point), len(x))
        return gradients[0] if len(gradients) == 1 else gradients

    def joint(self, *arguments: Any) -> tuple[Array, tuple[Array, ...]]:
        """The loss, and a subgradient for each variable, from one forward pass."""
        *point, x = arguments
        values = self._forward(self.steps, point, x)
        return self._loss(values, len(x)), self._gradients(values, len(point), len(x))

    def _loss(self, values: list[Any], rows: int) -> Array:
        loss = values[self.output]
        if self.colouring is None:
            return np.array(np.broadcast_to(loss.reshape(len(loss)), rows))
        flat = loss.reshape(len(loss), -1, order="F")
        return np.array(np.broadcast_to(flat, (rows, flat.shape[1])), order="C")

    def _gradients(self, values: list[Any], count: int, rows: int) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):  # the solver reports a gradient that is not finite
            if self.colouring is None:
                pulled = self._backward(values, np.ones((1, *self.slots[self.output].shape)))
                return tuple(self._rows(k, pulled.get(k), rows) for k in range(count))
            nonzeros, start = np.empty((rows, self.colouring.entries.size)), 0
            for seed, picks in zip(self.colouring.seeds, self.colouring.picks, strict=True):
                pulled = self._backward(values.copy(), seed)
                for k, entries in picks:
                    gradient = collapse(pulled[k], self.slots[k].shape)
                    found = gradient.reshape(len(gradient), -1)[:, entries]
                    nonzeros[:, start : (start := start + found.shape[1])] = found
            return (nonzeros,)

    def _backward(self, values: list[Any], seed: Array) -> dict[int, Factors]:
        """The derivative of the sum of `seed * output` in each variable that it holds."""
        pulled: dict[int, Factors] = {self.output: (seed,)}
        for step, varying in self.reverse:
            outer, args = pulled.pop(step.slot), [values[arg] for arg in step.args]
            values[step.slot] = None  # no later rule reads it, so its memory can serve again
            for k, arg in varying:
                inner = step.rule.pull(k, outer, args)
                if arg in pulled:
                    shape = self.slots[arg].shape
                    inner = (collapse(pulled[arg], shape) + collapse(inner, shape),)
                pulled[arg] = inner
        return pulled

    def _rows(self, slot: int, factors: Factors | None, rows: int) -> Array:
        shape = self.slots[slot].shape
        if factors is None:
            return np.zeros((rows, *shape))
        gradient = collapse(factors, shape)
        if len(gradient) == rows and gradient.flags.writeable:
            return gradient
        return np.broadcast_to(gradient, (rows, *shape)).copy()

    def _forward(self, steps: Iterable[Step], point: Sequence[Any], x: Array) -> list[Any]:
        values = self.blank.copy()
        for slot, value in enumerate(point):
            values[slot] = np.asarray(value, dtype=float).reshape(1, *self.slots[slot].shape)
        table = np.asarray(x, dtype=float).reshape(len(x), -1)
        for slot, columns in self.draws.items():
            values[slot] = table[:, columns].reshape(len(x), *self.slots[slot].shape)
        with np.errstate(all="ignore", invalid="raise", divide="raise"):
            for step in steps:
                args = [values[arg] for arg in step.args]
                for k, floor in enumerate(step.rule.floors):
                    args[k] = self._confined(step, k, args[k], floor, x)
                try:
                    values[step.slot] = step.rule.value(args)
                except FloatingPointError:
                    values[step.slot] = self._inspected(step, args, x)
        return values

    def _confined(self, step: Step, k: int, arg: Array, floor: float, x: Array) -> Array:
        """Argument k, checked against its domain and rid of round-off."""
        if arg.min(initial=floor) >= floor:
            return arg
        slot = self.slots[step.args[k]]
        outside = arg < floor - ROUND_OFF * slot.varies
        if outside.any():
            problem = f"needs an argument of at least {floor:g}, but gets {arg[outside][0]:.6g}"
            raise _failure(f"{step.name} {problem}", slot, outside, x)
        return np.maximum(arg, floor)

    def _inspected(self, step: Step, args: list[Any], x: Array) -> Array:
        """A step that NumPy objects to. A NaN must not go on, since a comparison would hide it."""
        with np.errstate(all="ignore"):
            value = step.rule.value(args)
        slot = self.slots[step.slot]
        # A variable may stand on the edge of a domain for a while, but a draw never moves off it.
        undefined = np.isnan(value) if slot.varies else ~np.isfinite(value)
        if undefined.any():
            raise _failure(f"{step.name} is undefined or overflows", slot, undefined, x)
        return value


def _failure(problem: str, slot: Slot, wrong: Mask, x: Array) -> OracleError:
    """The error for the first draw with a wrong entry."""
    error = DomainError if slot.varies else OracleError
    if not slot.drawn:
        return error(f"{problem}. Add constraints that keep the variables in its domain.")
    draw = np.array(x[np.argwhere(wrong)[0, 0]])[()]
    shown = np.array2string(np.asarray(draw), precision=6, threshold=12)
    remedy = "Use a law whose draws stay in its domain"
    if slot.varies:
        remedy += ", or add constraints that keep every draw there"
    return error(f"{problem} at the draw {shown}. {remedy}.", draw=draw)
