"""Every limit's value, gradient and noise, on one batch at one point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation import tails
from isopt._evaluation.batch import Batch
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.outputs import Output, jacobian
from isopt._evaluation.program import Term
from isopt._sampling import weighting
from isopt._solver.limits.subproblem import Linearisation, limits_of
from isopt._solver.limits.windows import aligned
from isopt._types import Array

CLEAR = 2.0  # standard errors of independent draws, within which a limit counts as just met
ROUND_OFF = 1e-9  # of a limit's terms
SLACK_SHARE = 0.3  # of the samplers' care for values, shared by the limits that have no price


class Measurement:
    """The point has its thresholds on this batch's quantiles.

    Attributes:
        gradients: Of each entry, in all the columns.
        bias: Those, less the gradients of the convex stand-ins.
        noise: How far each limit's `excess` may be off.
        effective: The effective draws behind it.
    """

    def __init__(self, batch: Batch, point: Array, outputs: list[Outputs]) -> None:
        self.aligned = aligned(batch, point, outputs)
        self.point, self.outputs, self.windows = self.aligned[:3]
        self._program = program = replace(batch.run.stated.program, windows=self.windows)
        limits, width = limits_of(program), point.size
        values, gradients, stand_ins, sizes = [], [], [], []
        first, second = np.zeros((2, program.limit_count))
        for index, (stream, weights) in enumerate(zip(program.streams, batch.weights, strict=True)):
            log_ratio, rests = batch.draws[index].log_ratio, []
            terms = zip(stream.terms, self.outputs[index], program.view(index).windows, strict=True)
            for term, output, window in terms:
                counted = tails.counted(term, output, window)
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
            shares = limits.weights[:, program.stream_entries[index]] @ shares.T
            first, second = first + np.abs(shares).sum(axis=1), second + (shares**2).sum(axis=1)
        means = tails.normalised(program, np.hstack(values)[None], np.vstack(gradients)[None])
        self.values, self.gradients, self._sizes = means[0][0], means[1][0], np.hstack(sizes)
        self._extrapolate()
        self.bias = self.gradients - np.vstack(stand_ins)
        self.excess = limits.weights @ self.values + limits.exact_value(self.point)
        self.jacobian = limits.weights @ self.gradients + limits.exact_jacobian(self.point)
        terms_size = np.abs(limits.constant) + np.abs(self.jacobian) @ np.abs(self.point)
        self.noise = CLEAR * np.sqrt(second) + ROUND_OFF * terms_size
        self.effective = np.divide(first**2, second, out=np.zeros_like(first), where=second > 0)

    @classmethod
    def at(cls, batch: Batch, point: Array) -> Measurement:
        return cls(batch, point, batch.ask("both", point))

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
        return replace(about, emphasis=emphasis, correction=weights @ self.bias)

    def _extrapolate(self) -> None:
        """Carry each probability from the level at which it was read to its own.

        Under a limit it goes on linearly, which makes that the limit on a quantile. Elsewhere it
        does so too where it is all but 1, so that there is a slope to leave by.
        """
        program = self._program
        for term, entries, window in zip(
            program.terms, program.term_entries, self.windows, strict=True
        ):
            if term.tail and window and term.tail.kind == "probability":
                shift = float(window.anchor[0] / window.spread[0])
                if shift < 0 and np.isnan(term.tail.probability):
                    self.gradients[entries] *= np.exp(shift)
                    self.values[entries] *= np.exp(shift)
                elif np.isnan(term.tail.probability) or not self.aligned.reached:
                    self.values[entries] *= 1 + shift
                else:
                    self.values[entries] = term.tail.probability * (1 + shift)


def _mean(term: Term, output: Output, log_ratio: Array, weights: Array, width: int) -> Array:
    parts = (weighting.split(part, log_ratio) for part in output.gradients)
    return jacobian(term, [constant + weights @ rest for constant, rest in parts], width)
