"""The costs, entries and sides of a second stage, as functions of its atom's arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._autodiff.expressions import current_value, is_fixed, is_random, parameters
from isopt._autodiff.passes import Passes
from isopt._autodiff.tape import Tape
from isopt._errors import ModelError
from isopt._recourse.form import Form
from isopt._recourse.reduction import Factor, Part, Reduction
from isopt._types import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class Block:
    """The nonzeros of one part, row by row: numbers, or a tape's slopes in the inner variables."""

    rows: Index
    columns: Index
    numbers: Array
    passes: Passes | None = None
    origin: tuple[Array, ...] = ()  # zeros for each variable of the tape
    order: Index | None = None  # of the tape's nonzeros
    factors: tuple[int, ...] = ()  # those that the tape reads

    def values(self, factors: Sequence[Array]) -> Array:
        """With a column for each draw, or with one."""
        if self.passes is None:
            return self.numbers[:, None]
        own = [factors[k].reshape(len(factors[k]), -1) for k in self.factors]
        return self.passes.joint(*self.origin, _side_by_side(own))[1][0].T[self.order]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A second stage, free of CVXPY.

    Its atom's arguments are a vector of offsets, with the objective's first and then those of the
    form's live rows; the factors; and the draws themselves.
    """

    name: str
    sign: float  # 1 if it was stated as a minimum, and -1 if as a maximum
    form: Form
    objective: Block
    blocks: tuple[Block, ...]
    sides: Array  # where they are numbers
    factors: int
    row_labels: tuple[str, ...]
    column_labels: tuple[str, ...]

    def data(self, offsets: Array, factors: Sequence[Array], draws: int) -> tuple[Array, ...]:
        """The costs, entries and sides, as `form.Programs` lays them out."""
        costs = np.zeros((self.form.shape[1], draws if self.form.drawn_costs else 1))
        costs[self.objective.columns] = self.objective.values(factors)
        entries = np.empty((self.form.rows.size, draws if self.form.drawn_entries else 1))
        start = 0
        for block in self.blocks:
            entries[start : (start := start + block.rows.size)] = block.values(factors)
        sides = np.repeat(self.sides[:, None], draws, axis=1)
        sides[self.form.live] = -offsets[:, 1:].T
        return costs, entries, sides


def compiled(reduction: Reduction) -> tuple[Coefficients, list[cp.Expression]]:
    """The coefficients, and the arguments of their atom."""
    variables = list(reduction.variables.values())
    ends = np.cumsum([0, *(variable.size for variable in variables)])
    columns = {v.id: np.arange(*ends[k : k + 2]) for k, v in enumerate(variables)}
    names = [reduction.names.get(v.name(), "") for v in variables for _ in range(v.size)]
    low, high = (np.concatenate([reduction.bounds[v.id][k] for v in variables]) for k in (0, 1))
    factors: list[Factor] = []
    objective, kept = _block(reduction.objective, columns, factors), []
    for part in reduction.rows:
        block = _block(part, columns, factors)
        if not _became_bounds(part, block, low, high):
            kept.append(_without_infinite_rows(part, block))
    if not kept:  # HiGHS has no basis for a program without rows
        nothing = Part("", cp.Constant(np.zeros(1)), cp.Constant(np.zeros(1)))
        kept.append((nothing, _block(nothing, columns, factors)))

    parts, blocks = zip(*kept, strict=True)
    sizes = [part.offset.size for part in parts]
    live = np.repeat([not _is_numeric(part.offset) for part in parts], sizes)
    moving = [part.offset for part in parts if not _is_numeric(part.offset)]
    offsets = cp.hstack([reduction.objective.offset, *moving])
    decided = np.zeros(live.size, bool)
    decided[live] = _decided(offsets)[1:]
    starts = np.cumsum([0, *sizes])
    drawn = [not is_fixed(factor.source) for factor in factors]
    form = Form(
        np.concatenate([block.rows + start for block, start in zip(blocks, starts, strict=False)]),
        np.concatenate([block.columns for block in blocks]),
        np.repeat([part.equal for part in parts], sizes),
        low,
        high,
        live,
        decided,
        any(drawn[k] for k in objective.factors),
        any(drawn[k] for block in blocks for k in block.factors),
    )
    sides = [
        -current_value(part.offset)[0] if _is_numeric(part.offset) else np.zeros(part.offset.size)
        for part in parts
    ]
    labels = tuple(part.label for part in parts for _ in range(part.offset.size))
    arguments = [offsets, *(factor.source for factor in factors)]
    draws = {p.id: p for argument in arguments for p in parameters(argument) if is_random(p)}
    coefficients = Coefficients(
        reduction.name,
        reduction.sign,
        form,
        objective,
        blocks,
        np.concatenate(sides),
        len(factors),
        labels,
        tuple(names),
    )
    return coefficients, [*arguments, *draws.values()]


def _block(part: Part, columns: dict[int, Index], factors: list[Factor]) -> Block:
    """The part's nonzeros. Its factors join the list."""
    variables, own = part.linear.variables(), parameters(part.linear)
    if not variables:
        return Block(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    tape = Tape(cp.hstack([part.linear, np.zeros(1)]), variables, own)  # a vector has a pattern
    assert tape.colouring is not None
    rows = tape.colouring.entries
    where = np.concatenate([columns[v.id] for v in variables])[tape.colouring.columns]
    order, passes = np.lexsort((where, rows)), tape.bind()
    origin = tuple(np.zeros(variable.shape) for variable in variables)
    if own:
        places = tuple(range(len(factors), len(factors) + len(own)))
        factors += own
        return Block(rows[order], where[order], np.zeros(0), passes, origin, order, places)
    numbers = passes.joint(*origin, np.zeros(1))[1][0][0]
    order = order[numbers[order] != 0]
    return Block(rows[order], where[order], numbers[order])


def _became_bounds(part: Part, block: Block, low: Array, high: Array) -> bool:
    """Whether the part only bounds single variables by numbers, and so has joined the bounds."""
    single = np.array_equal(block.rows, np.arange(part.offset.size))
    if part.equal or not single or block.passes is not None or not _is_numeric(part.offset):
        return False
    ends, up = -np.ravel(part.offset.value) / block.numbers, block.numbers > 0
    if np.isnan(ends).any():
        raise ModelError(f"The second stage's `{part.label}` holds NaN. Check its data.")
    lower, upper = low.copy(), high.copy()
    np.minimum.at(upper, block.columns[up], ends[up])
    np.maximum.at(lower, block.columns[~up], ends[~up])
    if (lower > upper).any():  # as a row it keeps its name, for the error to come
        return False
    low[:], high[:] = lower, upper
    return True


def _without_infinite_rows(part: Part, block: Block) -> tuple[Part, Block]:
    """The part with `0 <= 0` in place of each row whose side is the number infinity."""
    if part.equal or not _is_numeric(part.offset):
        return part, block
    offset = np.ravel(part.offset.value)
    kept = offset[block.rows] != -np.inf
    own: dict[str, Any] = (
        {"numbers": block.numbers[kept]} if block.order is None else {"order": block.order[kept]}
    )
    block = replace(block, rows=block.rows[kept], columns=block.columns[kept], **own)
    return replace(part, offset=cp.Constant(np.where(offset == -np.inf, 0.0, offset))), block


def _is_numeric(expression: cp.Expression) -> bool:
    return not expression.variables() and not parameters(expression)


def _decided(offsets: cp.Expression) -> Mask:
    """The entries that hold a variable."""
    draws = [parameter for parameter in parameters(offsets) if is_random(parameter)]
    colouring = Tape(offsets, offsets.variables(), draws).colouring
    return np.isin(np.arange(offsets.size), colouring.entries if colouring else [0])


def _side_by_side(tables: Sequence[Array]) -> Array:
    rows = max(map(len, tables))
    return np.hstack([np.broadcast_to(table, (rows, table.shape[1])) for table in tables])
