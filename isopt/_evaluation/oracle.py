"""Calls to the user's oracles: on copies of the arguments, with the output checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from isopt._errors import OracleError
from isopt._evaluation.outputs import Output, joined
from isopt._evaluation.program import Stream, Term, Window
from isopt._types import Array

# "rows" asks for those of joint events, and "summands" for both, in as many parts as there are.
Kind = Literal["grad", "value", "both", "rows", "summands"]
Oracle = Literal["grad", "value", "joint"]
Key = tuple[int, ...]  # names a batch: the seed, the step, and its place in the step

# Workers get whole grains of a batch, so that no split changes an answer.
LEAST_GRAIN = 4  # rows, as BLAS takes them: it may round those of a shorter block differently
NOISY_GRAINS = 32  # at most, where an oracle takes an `rng`: each costs a call and a seeding


@dataclass(frozen=True, eq=False)
class Query:
    """Some draws of one stream, at one point."""

    stream: int
    kind: Kind
    point: Array
    values: tuple[Array, ...]  # for each block
    key: Key
    grain: int
    offset: int = 0  # of these rows in the batch
    windows: tuple[Window | None, ...] = ()  # for each term; with none, no mean is taken as known

    @property
    def rows(self) -> int:
        return len(self.values[0])

    @property
    def grains(self) -> int:
        return -(-self.rows // self.grain)

    def part(self, start: int, stop: int) -> Query:
        """The query of those grains alone."""
        rows = slice(start * self.grain, stop * self.grain)
        # A view would come out of a pickle in another memory order, which changes a sum's last bit.
        values = tuple(block[rows].copy("K") for block in self.values)
        return replace(self, values=values, offset=self.offset + rows.start)


def grain_of(stream: Stream, rows: int) -> int:
    noisy = any(term.noisy for term in stream.terms)
    return max(LEAST_GRAIN, rows // NOISY_GRAINS if noisy else 0)


def answer(streams: Sequence[Stream], query: Query) -> list[Output]:
    """Each term's output. A tail term gives its excesses, whatever is asked for."""
    return [_output(term, index, query) for index, term in enumerate(streams[query.stream].terms)]


def _output(term: Term, index: int, query: Query) -> Output:
    kind, point, x = query.kind, query.point, select(term, query.values)
    if kind == "rows":
        if term.event is None:
            return Output(None, [])
        return evaluate(term.event, "value", point, x)
    if kind == "summands":
        term, kind = term.summands or term, "both"
    if query.windows and term.mean is not None:
        values, gradients = evaluate(term, kind, point, term.mean[None])
        repeated = [part.repeat(query.rows, axis=0) for part in gradients]
        return Output(None if values is None else values.repeat(query.rows, axis=0), repeated)
    if term.event is not None:
        window = query.windows[index] if query.windows else None
        scales = np.ones(term.event.size) if window is None else window.scales
        if not scales.size:
            return evaluate(term.event, kind, point, x)
        x = np.hstack([x.reshape(len(x), -1), np.tile(1 / scales, (len(x), 1))])
    if not term.noisy:
        return evaluate(term, kind, point, x)
    grains = [
        evaluate(
            term,
            kind,
            point,
            x[start : start + query.grain],
            (*query.key, index, query.offset + start),
        )
        for start in range(0, query.rows, query.grain)
    ]
    return joined(grains)


def evaluate(term: Term, kind: Kind, point: Array, x: Array, seed: Key = ()) -> Output:
    """One term on one batch. An oracle that takes an `rng` gets one from the seed."""
    if term.generated and kind != "value":
        values, *gradients = _call(term, "joint", point, x)
        return Output(values, gradients)

    def ask(oracle: Oracle) -> list[Array]:
        rng = np.random.default_rng(seed) if oracle in term.noisy else None
        return _call(term, oracle, point, x, rng)

    gradients = [] if kind == "value" else ask("grad")
    return Output(None if kind == "grad" or term.value is None else ask("value")[0], gradients)


def select(term: Term, values: Sequence[Array]) -> Array:
    """The term's `x`, from the draws of its stream's blocks."""
    if term.listed:
        return np.hstack([values[block].reshape(len(values[block]), -1) for block in term.blocks])
    return values[term.blocks[0]]


def _call(
    term: Term, kind: Oracle, point: Array, x: Array, rng: np.random.Generator | None = None
) -> list[Array]:
    """One oracle on one batch: a new (rows, size) array for each output, in Fortran order."""
    if term.batched:
        outputs = _invoke(term, kind, point, x, rng, x.shape[:1])
    else:
        rows = [_invoke(term, kind, point, row, rng, ()) for row in x]
        outputs = [np.stack(parts) for parts in zip(*rows, strict=True)]
    for index, output in enumerate(outputs):
        if output.ndim != 2:
            outputs[index] = output = output.reshape((len(x), -1), order="F")
        if np.count_nonzero(np.isfinite(output)) < output.size:
            row = int(np.argmin(np.isfinite(output).all(axis=1)))
            raise OracleError(
                f"{_describe(term, kind, index)} is not finite for the draw "
                f"{np.array2string(np.asarray(x[row]), threshold=8)}. isopt drops no draw and "
                "samples far into the tails: make the oracle finite there, or bound the variables "
                "if the point is at fault. A huge draw may mean that the expectation is infinite. "
                "This error's .point and .draw reproduce the call.",
                point.copy(),
                x[row].copy(),
            )
    return outputs


def _invoke(
    term: Term,
    kind: Oracle,
    point: Array,
    x: Array,
    rng: np.random.Generator | None,
    lead: tuple[int, ...],
) -> list[Array]:
    arguments = [
        point[a.columns].reshape(a.shape, order="F").copy() if a.shape else point[a.columns.start]
        for a in term.arguments
    ]
    arguments.append(x if term.generated else x.copy())
    oracle = getattr(term, kind)
    try:
        output = oracle(*arguments) if rng is None else oracle(*arguments, rng=rng)
    except Exception as error:
        if term.generated and isinstance(error, OracleError):
            error.point = point.copy()
            raise
        names = ", ".join([*(a.name for a in term.arguments), "x"])
        raise OracleError(
            f"The {kind} oracle of {term.name} raised {type(error).__name__}: {error}. It is "
            f"called as {kind}({names}), where x has shape {x.shape}"
            + (" (pass batched=False if it takes one draw a call)" if lead else "")
            + ". This error's .point and .draw reproduce the call.",
            point.copy(),
            x[0].copy() if lead == (1,) else x.copy(),
        ) from error
    if term.generated:
        return [output[0], *output[1]] if kind == "joint" else [output]
    try:
        return _shaped(term, kind, output, lead)
    except ValueError as error:
        raise OracleError(str(error), point.copy(), x.copy()) from None


def _shaped(term: Term, kind: Oracle, output: Any, lead: tuple[int, ...]) -> list[Array]:
    """The outputs as float arrays, or a ValueError that says what is wrong with them."""
    if type(output) is np.ndarray and kind == "grad" and len(term.arguments) == 1:
        usual = output.shape == lead + term.arguments[0].shape and output.dtype.char == "d"
        if usual:  # the checks below would cost a batch of one row more than its oracle does
            return [output.copy("K")]
    shapes = [a.shape for a in term.arguments] if kind == "grad" else [()]
    several = isinstance(output, tuple) or (isinstance(output, list) and len(shapes) > 1)
    parts = output if several else (output,)
    if len(parts) != len(shapes):
        wanted = ", ".join(a.name for a in term.arguments) if kind == "grad" else "the loss"
        raise ValueError(
            f"The {kind} oracle of {term.name} returned {len(parts)} array(s). "
            f"Return {len(shapes)}, as a tuple if several: one for each of ({wanted})."
        )
    arrays = []
    for index, (part, shape) in enumerate(zip(parts, shapes, strict=True)):
        array = np.asarray(part)
        if array.dtype.kind not in "biuf":
            raise ValueError(
                f"{_describe(term, kind, index)} is {type(part).__name__} of {array.dtype}. "
                "Return an array of real numbers."
            )
        if array.shape != (*lead, *shape):
            raise ValueError(
                f"{_describe(term, kind, index)} has shape {array.shape}. Return shape "
                f"{(*lead, *shape)}" + (": one row for each draw, not their mean." if lead else ".")
            )
        # An oracle may hand back a buffer that it fills again at its next call.
        arrays.append(array.astype(float))
    return arrays


def _describe(term: Term, kind: Oracle, index: int) -> str:
    index -= kind == "joint"
    if kind == "value" or index < 0:
        return f"The value of {term.name}"
    variable = "" if term.pattern else f" in {term.arguments[index].name}"
    return f"The gradient of {term.name}{variable}"
