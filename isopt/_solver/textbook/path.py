"""The averaged stretch of a textbook run, as sums over a bounded number of equal segments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from isopt._evaluation.program import Program
from isopt._solver.textbook.step import Step
from isopt._types import Array

SEGMENTS = 64  # at least, in a run of that many steps; pairs merge at twice as many


class Record(NamedTuple):
    """What is summed over steps. Each field has its own last axis."""

    theta: Array  # less the path's origin, so that what stands still sums to exactly zero
    mu: Array  # likewise
    active: Array
    gradient: Array
    mu_gradient: Array
    powers: Array  # the sums over a batch of a, a**2 and a**4, a being a weighted gradient's size
    values: Array  # of each term that has a value oracle
    slopes: Array  # those terms' gradients, end to end
    rises: Array  # each entry of `slopes` times its entry of `theta`


@dataclass(frozen=True, eq=False)
class Path:
    """Sums run in the order of the steps, so no split of them into blocks changes a bit."""

    theta_origin: Array
    mu_origin: Array
    widths: tuple[int, ...] = ()  # of a record's fields
    closed: tuple[Array, ...] = ()  # the sums of the whole segments
    total: Array | None = None  # over all steps
    open: Array | None = None  # over the steps since the last whole segment
    length: int = 1  # of a segment
    count: int = 0

    def extend(self, program: Program, steps: Sequence[Step]) -> Path:
        record = self._record(program, steps)
        rows = np.ascontiguousarray(np.hstack(record))
        closed, length, count = self.closed, self.length, self.count
        total, partial = _added(self.total, rows), self.open
        while len(rows):
            room = length - count % length
            piece, rows = rows[:room], rows[room:]
            partial, count = _added(partial, piece), count + len(piece)
            if count % length == 0:
                closed, partial = (*closed, partial), None
            if len(closed) == 2 * SEGMENTS:
                closed, length = tuple(map(np.add, closed[::2], closed[1::2])), 2 * length
        widths = tuple(field.shape[1] for field in record)
        return replace(
            self,
            widths=widths,
            closed=closed,
            total=total,
            open=partial,
            length=length,
            count=count,
        )

    @property
    def mean(self) -> Record:
        assert self.total is not None
        return self._fields(self.total / self.count)

    @property
    def segments(self) -> Record:
        """The means of the whole segments, one row for each."""
        return self._fields(np.array(self.closed) / self.length)

    def _fields(self, rows: Array) -> Record:
        return Record(*np.split(rows, np.cumsum(self.widths[:-1]), axis=-1))

    def _record(self, program: Program, steps: Sequence[Step]) -> Record:
        theta = np.array([step.at.theta.point for step in steps]) - self.theta_origin
        none = np.zeros((len(steps), 0))
        squares, values, slopes = [], [none], [none]
        batch = len(steps[0].samples[0].weights)
        for index, stream in enumerate(program.streams):
            samples = [step.samples[index] for step in steps]
            weights = np.array([sample.weights for sample in samples])[:, :, None] / batch
            weighted = weights * np.array([sample.gradients for sample in samples])
            squares.append((weighted**2).sum(axis=2))
            for place, term in enumerate(stream.terms):
                if term.value is None:
                    continue
                values.append((weights * [s.outputs[place].values for s in samples]).sum(axis=1))
                for part in range(len(term.arguments)):
                    slopes.append(
                        (weights * [s.outputs[place].gradients[part] for s in samples]).sum(axis=1)
                    )
        square, slope = np.hstack(squares), np.hstack(slopes)
        return Record(
            theta=theta,
            mu=np.array([step.at.mu.point for step in steps]) - self.mu_origin,
            active=np.array([step.at.theta.active for step in steps], float),
            gradient=np.array([step.gradient for step in steps]) / batch,
            mu_gradient=np.array([step.mu_gradient for step in steps]) / batch,
            powers=np.column_stack([(square**power).sum(axis=1) for power in (0.5, 1, 2)]),
            values=np.hstack(values),
            slopes=slope,
            rises=slope * theta[:, _slope_places(program)[0]],
        )


def terms(program: Program, means: Record) -> tuple[Array, Array]:
    """Each term at the mean iterate, NaN without a value oracle, and how far off that may be.

    The oracles see only the iterates, where a convex term is larger on average than at their
    mean. The excess lies between zero and the covariance of the gradient with the iterate, and
    is half of that for a quadratic.
    """
    columns, owners = _slope_places(program)
    covariances = means.rises - means.slopes * means.theta[..., columns]
    estimate = np.full((*means.theta.shape[:-1], len(program.terms)), np.nan)
    excess = estimate.copy()
    for place, term in enumerate(np.unique(owners)):
        excess[..., term] = covariances[..., owners == term].sum(axis=-1) / 2
        estimate[..., term] = means.values[..., place] - excess[..., term]
    return estimate, excess


def _slope_places(program: Program) -> Array:
    """For each entry of a record's `slopes`, its column and its term."""
    places = [np.zeros((2, 0), np.intp)]
    for index, term in enumerate(program.terms):
        for argument in term.arguments if term.value is not None else ():
            columns = np.arange(argument.columns.start, argument.columns.stop)
            places.append(np.array([columns, np.full_like(columns, index)]))
    return np.hstack(places)


def _added(total: Array | None, rows: Array) -> Array:
    """NumPy sums the rows of a matrix one after another."""
    return (rows if total is None else np.vstack([total, rows])).sum(axis=0)
