"""What each net of an epoch says of the terms, once the path between the nets is allowed for."""

from __future__ import annotations

import numpy as np
from scipy import special

from isopt._evaluation.program import Program
from isopt._evaluation.run import Run
from isopt._evaluation.tails import normalised
from isopt._sampling import weighting
from isopt._solver.limits.subproblem import thresholds
from isopt._solver.smooth.epoch import NETS, Epoch, Record
from isopt._types import Array, Mask

# Balanced draws make a smooth value so exact that a sliver which no net hit would show. Its
# standard error is therefore at least that of this many of the heaviest draw.
UNSEEN = 1.0
RISK = 1e-4  # of deciding a row wrongly, or of taking noise for a bias, a kink or a slope
# A band's bias is a fifteenth of what doubling it changes where the density is smooth, and a third
# where the density has a corner. Its standard error is taken as this share.
BIAS = 0.4
KERNEL_BIAS = 8e-5  # of the density, for `windows.FINE_BAND` in an exponential tail
ASTRAY = 20.0  # the most that a pinned threshold's tail is taken to be too large or too small by
MISPLACED = 0.2  # of the move that then places it, since the tail is not quite exponential


class Replications:
    """Each net is one replication. Errors are rows, as in `outcome.Errors`.

    Attributes:
        centre: The epoch's average.
        slopes: Each entry's gradient there, in all the columns.
        values: Each entry's value there.
        noise: The errors of those.
        rest: A further error of each: the path's bend, and what the nets may all have missed.
        moves: What would put each pinned threshold on its quantile. The values count them as made.
    """

    def __init__(self, run: Run, epoch: Epoch, pinned: Mask | None = None) -> None:
        program, self.centre, records = run.program, epoch.average, epoch.kept
        self._rows = epoch.rows
        self.points = [record.point for record in records]
        self.offsets = np.repeat(np.array(self.points) - self.centre, NETS, axis=0)
        values, self._gradients = _entries(run.program, records)
        slopes, offsets = self._gradients.mean(axis=0), self.offsets[:, : program.sampled]
        self.slopes = np.pad(slopes, ((0, 0), (0, self.centre.size - program.sampled)))
        # On a parabola the path adds half of this to the mean, and at a kink up to all of it.
        bends = np.einsum("ktc,kc->t", self._gradients, offsets) / len(offsets)
        values = values - offsets @ slopes.T
        self.values, self.noise = values.mean(axis=0) - bends / 2, weighting.replicates(values)
        sizes = [stream.entries[-1].stop for stream in program.streams]
        heaviest = np.repeat([s.top.max(initial=0) / s.rows for s in epoch.value_sizes], sizes)
        emphasis = np.abs(program.weights if program.emphasis is None else program.emphasis)
        unseen = UNSEEN * np.divide(heaviest, emphasis, out=0 * emphasis, where=emphasis > 0)
        known = program.by_entry([term.mean is not None for term in program.terms])
        self.rest = np.hypot(bends / 4, np.where(known, 0.0, unseen))
        self.moves, self.move_errors = np.zeros((2, self.centre.size))
        if pinned is not None and pinned.any():
            self._place(run, pinned)

    def gradients(self, run: Run) -> Array:
        """The objective's, on each net."""
        total = np.repeat([run.program.exact.gradient(x) for x in self.points], NETS, axis=0)
        total[:, : run.program.sampled] += run.program.weights @ self._gradients
        return total

    def dither(self, jumps: Array) -> Array:
        """Noise for the nets' gradients that is worth one draw's jump in each, and has no mean.

        A net's count of the draws beyond an edge has two values, and all nets may show the same.
        """
        count, rng = len(self.offsets), np.random.default_rng(0)
        signs = np.kron(rng.choice([-1, 1], (count // NETS, jumps.size)), [[1], [-1]])
        noise = signs * jumps * (UNSEEN / self._rows / np.sqrt(count))
        return np.pad(noise, ((0, 0), (0, self.centre.size - jumps.size)))

    def terms(self, point: Array) -> Array:
        return self.values + self.slopes @ (point - self.centre)

    def _place(self, run: Run, pinned: Mask) -> None:
        """One Newton step for each threshold, on the logarithm of its tail's probability."""
        program = run.program
        entries, columns = (part[pinned] for part in thresholds(run.stated.program))
        pairs = list(zip(program.terms, program.windows, strict=True))
        spreads = np.hstack([w.spread if w else np.ones(t.size) for t, w in pairs])[entries]
        convex = program.by_entry([not term.chance for term in program.terms])[entries]
        shares = -self._gradients[:, entries, columns]
        share = np.clip(shares.mean(axis=0), 1 / ASTRAY, ASTRAY)
        self.moves[columns] = spreads * np.log(share)
        noise = spreads / share * weighting.norms(weighting.replicates(shares).T)
        self.move_errors[columns] = np.hypot(noise, MISPLACED * self.moves[columns])
        change = spreads * np.where(convex, np.log(share) + 1 - share, 0.0)
        self.values[entries] += change
        self.rest[entries] = np.hypot(self.rest[entries], MISPLACED * change)


def _entries(program: Program, records: tuple[Record, ...]) -> tuple[Array, Array]:
    """Each net's values and gradients, with any bias from smoothing counted in their scatter.

    An entry that smoothing has clearly changed has no smooth density, and is taken without it.
    """
    values = np.concatenate([record.values for record in records])
    gradients = np.concatenate([record.gradients for record in records])
    if changes := [record.changes for record in records if record.changes is not None]:
        (plain, wide), count = np.concatenate(changes, axis=1), len(values)
        mean, error = plain.mean(axis=0), plain.std(axis=0, ddof=1) / np.sqrt(count)
        error *= -special.stdtrit(count - 1, RISK / plain[0].size)
        ratios = np.divide(np.abs(mean), error, out=1e3 * (mean != 0), where=error > 0)
        evidence = ratios.max(axis=1, keepdims=True)
        rough = evidence > 1
        bias = np.where(rough, mean / np.maximum(evidence, 1) ** 2, BIAS * wide.mean(axis=0))
        added = rough * plain + np.multiply.outer(np.resize([1, -1], count), bias) * count**0.5
        values, gradients = values + added[..., 0], gradients + added[..., 1:]
    return normalised(program, values, gradients + _kernel_bias(program, gradients))


def _kernel_bias(program: Program, gradients: Array) -> Array:
    """Scatter with no mean, for the bias of a probability's gradient, whole and by column."""
    chance = program.by_entry([term.chance for term in program.terms])
    count, rng = len(gradients), np.random.default_rng(0)
    signs = np.kron(rng.choice([-1, 1], (count // NETS, 1 + program.sampled)), [[1], [-1]])
    shares = KERNEL_BIAS * np.sqrt(count) * (signs[:, :1] + signs[:, 1:] / 2)
    return shares[:, None] * (chance[:, None] * gradients.mean(axis=0))
