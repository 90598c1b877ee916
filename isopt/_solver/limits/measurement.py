"""Every limit's value, gradient and noise, on one batch at one point."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from isopt._evaluation import tails
from isopt._evaluation.batch import Batch
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.outputs import Output, jacobian
from isopt._evaluation.program import Tail, Term, Window
from isopt._sampling import weighting
from isopt._solver.limits.subproblem import Linearisation, limits_of
from isopt._solver.limits.windows import aligned, kernel
from isopt._types import Array, Mask

CHANCE = 0.05  # that two batches of independent draws differ by more than noise in any limit
BLURRED = 0.25  # of a limit's scale: a step may raise its standard error to this...
WORSE = 1.7  # ...or by this factor, as a Newton step into an exponential tail does
FAR = 8.0  # scales of slack, which no poor sampler accounts for
ROUND_OFF = 1e-9  # of a limit's terms
SLACK_SHARE = 0.3  # of the samplers' care for values, shared by the limits that have no price


class Measurement:
    """The point has its thresholds on this batch's quantiles.

    Attributes:
        gradients: Of each entry, in all the columns.
        bias: Those, less the gradients of the convex stand-ins.
        error: The standard error of each limit's `excess`, were the draws independent.
        noise: How far that may be off.
    """

    def __init__(self, batch: Batch, point: Array, outputs: list[Outputs]) -> None:
        self.aligned = aligned(batch, point, outputs)
        self.point, self.outputs, self.windows = self.aligned[:3]
        self._program = program = replace(batch.run.stated.program, windows=self.windows)
        limits, width = limits_of(program), point.size
        values, gradients, stand_ins, sizes = [], [], [], []
        second = np.zeros(program.limit_count)
        for index, (stream, weights) in enumerate(zip(program.streams, batch.weights, strict=True)):
            log_ratio, rests = batch.draws[index].log_ratio, []
            terms = zip(stream.terms, self.outputs[index], program.view(index).windows, strict=True)
            for term, output, window in terms:
                counted = _counted(term, output, window, weights)
                known = np.zeros((len(weights), 1)) if counted.values is None else counted.values
                constant, rest = weighting.split(known, log_ratio)
                values.append(constant + weights @ rest)
                rests.append(rest)
                gradients.append(_mean(term, counted, log_ratio, weights, width))
                hinged = tails.hinged(term, output, window) if term.chance else None
                stand_ins.append(
                    _mean(term, hinged, log_ratio, weights, width) if hinged else gradients[-1]
                )
            shares = np.hstack(rests) * weights[:, None]
            sizes.append(np.abs(shares).sum(axis=0))
            own = program.stream_entries[index]
            shares = limits.weights[:, own] @ (shares * np.exp(-self.aligned.depths[own])).T
            second += np.sum(shares**2, axis=1)
        means = tails.normalised(program, np.hstack(values)[None], np.vstack(gradients)[None])
        self.values, self.gradients, self._sizes = means[0][0], means[1][0], np.hstack(sizes)
        self._extrapolate()
        self.bias = self.gradients - np.vstack(stand_ins)
        self.excess = limits.weights @ self.values + limits.exact_value(self.point)
        self.jacobian = limits.weights @ self.gradients + limits.exact_jacobian(self.point)
        terms_size = np.abs(limits.constant) + np.abs(self.jacobian) @ np.abs(self.point)
        clear = -np.sqrt(2) * special.ndtri(CHANCE / max(limits.sampled.sum(), 1))
        self.error = np.sqrt(second) + ROUND_OFF * terms_size
        self.noise = self.error + (clear - 1) * np.sqrt(second)

    @classmethod
    def at(cls, batch: Batch, point: Array) -> Measurement:
        return cls(batch, point, batch.ask("both", point))

    @cached_property
    def scale(self) -> Array:
        """For each limit, a change in its excess over which it is still about linear."""
        limits, sizes = limits_of(self._program), self._sizes.copy()
        for tail, entries, window in self._tails():
            sizes[entries] = tail.probability if tail.kind == "probability" else window.spread
        sizes = np.where(np.isnan(sizes), np.abs(self.values), sizes)
        curved = 0.0 if limits.smooth_value is None else np.abs(limits.smooth_value(self.point))
        return abs(limits.weights) @ sizes + curved

    def excess_beside(self, other: Measurement) -> Array:
        """The excess, with each probability's distance from its limit in the other's units.

        In its own it levels off far from the limit, where the spread grows with the distance.
        """
        values = self.values.copy()
        for (tail, entries, own), (*_, old) in zip(self._tails(), other._tails(), strict=True):
            if tail.kind == "probability" and not np.isnan(tail.probability):
                values[entries] = tail.probability * (1 + self._distance(entries, own) / old.spread)
        return self.excess + limits_of(self._program).weights @ (values - self.values)

    def sees(self, other: Measurement) -> bool:
        """Whether the batch still measures, at the other point, the limits that are near there."""
        blurred = other.error > BLURRED * other.scale
        worse = other.error * self.scale > WORSE * self.error * other.scale
        return not np.any((other._lost & ~self._lost | blurred & worse) & other._near)

    @property
    def sighted(self) -> bool:
        """Whether enough draws reach every tail that a step depends on."""
        return not (
            np.any(self._lost & self._near) or self._program.weights[self.aligned.lost].any()
        )

    @property
    def _lost(self) -> Mask:
        return abs(limits_of(self._program).weights) @ self.aligned.lost > 0

    @property
    def _near(self) -> Mask:
        return self.excess > -FAR * self.scale

    def gradient(self, penalties: Array) -> Array:
        """Of the objective, or of what stands for it while feasibility is being restored."""
        if penalties.any():
            return penalties @ self.jacobian
        return self._program.exact.gradient(self.point) + self._program.weights @ self.gradients

    def linearisation(self, old: Linearisation, multipliers: Array) -> Linearisation:
        """A limit that has a price, and is met as far as this batch can tell, is tight."""
        program = self._program
        tight = (multipliers > 0) & (self.excess > -self.noise)
        about = replace(old, point=self.point, jacobian=self.jacobian, windows=self.windows)
        about = replace(about, excess=np.where(tight, np.maximum(self.excess, 0), self.excess))
        about = about.priced(program, multipliers)
        weights, own = about.weights(program), limits_of(program).weights
        sizes, total = abs(own) @ self._sizes, np.abs(weights) @ self._sizes or 1.0
        least = np.divide(
            SLACK_SHARE * total / max(sizes.size, 1), sizes, 0 * sizes, where=sizes > 0
        )
        emphasis = weights + np.maximum(least - about.multipliers - about.penalties, 0) @ own
        return replace(about, emphasis=emphasis, scale=self.scale, correction=weights @ self.bias)

    def _extrapolate(self) -> None:
        """Carry each tail from the level at which it was read to its own, as an exponential one.

        A limited probability goes on linearly, which makes that the limit on a quantile. Any other
        does so too where it is all but 1, so that there is a slope to leave by.
        """
        self.gradients *= np.exp(-self.aligned.depths)[:, None]
        for tail, entries, window in self._tails():
            shift = self._distance(entries, window) / window.spread
            if tail.kind != "probability":
                beyond = window.spread * (shift + (tail.kind == "cvar"))
                self.values[entries] = np.where(shift > 0, beyond, self.values[entries])
            elif not np.isnan(tail.probability):
                self.values[entries] = tail.probability * (1 + shift)
            elif shift[0] < 0:
                self.gradients[entries] *= np.exp(shift[0])
                self.values[entries] *= np.exp(shift[0])
            else:
                self.values[entries] *= 1 + shift

    def _distance(self, entries: slice, window: Window) -> Array:
        """From an excess of zero to the edge of the tail."""
        return window.anchor + window.spread * self.aligned.depths[entries]

    def _tails(self) -> list[tuple[Tail, slice, Window]]:
        terms = zip(self._program.terms, self._program.term_entries, self.windows, strict=True)
        return [(t.tail, entries, window) for t, entries, window in terms if t.tail and window]


def _counted(term: Term, output: Output, window: Window | None, weights: Array) -> Output:
    """As `tails.counted`, with the density at the edge taken from the window.

    The slope is then a weighted average of the draws' own, which makes sense however few they are.
    """
    counted = tails.counted(term, output, window)
    if not term.chance or term.tail is None or window is None or output.values is None:
        return counted
    assert counted.values is not None
    near = kernel(output.values, window)
    least = window.spread if term.tail.kind == "quantile" else term.tail.probability
    density, total = np.fmax(weights @ counted.values, least) / window.spread, weights @ near
    return output.scaled(term, counted.values, near * density / np.where(total > 0, total, 1.0))


def _mean(term: Term, output: Output, log_ratio: Array, weights: Array, width: int) -> Array:
    parts = (weighting.split(part, log_ratio) for part in output.gradients)
    return jacobian(term, [constant + weights @ rest for constant, rest in parts], width)
