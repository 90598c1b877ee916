"""The Hessian of tails of affine losses, as a kernel average over their edges.

For the mean of max(u, 0) it is the density of u at zero, times the mean there of the outer product
of u's gradient. So draws at one point give it, where differences would take a pair of points for
every direction.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.outputs import entry_gradients
from isopt._evaluation.tails import jump
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth import edges
from isopt._solver.smooth.differences import HALVES, Measurement
from isopt._types import Array

WIDTH = 0.6  # of a tail's scale: the biweight kernel's bias is then under 3%


def measure(
    batch: Batch,
    evaluation: Evaluation,
    incumbent: Incumbent,
    basis: Array,
    axes: Array,
    wanted: float,
    rows: float,
) -> Measurement | None:
    """From this batch, and up to `rows` more until `wanted` effective draws lie on the edges.

    None if there is other curvature, or if the density changes much within the ellipsoid `axes`.
    """
    run, program = batch.run, batch.run.program
    pairs = zip(program.terms, program.term_entries, strict=True)
    bent = [(term, own) for term, own in pairs if term.sign and program.weights[own].any()]
    if program.exact.smooth_gradient or not all(t.tail and t.tail.affine for t, _ in bent):
        return None
    scales, used = edges.scales(batch, evaluation.outputs), np.zeros(program.weights.size, bool)
    for _, own in bent:
        used[own] = program.weights[own] != 0
    if not used.any() or not scales[used].all():
        return None

    sampled, end = basis[: program.sampled], run.evaluator.rows + rows
    halves, diagonal, shares = np.zeros((HALVES, *basis.shape)), np.zeros(len(basis)), []
    outputs, key, size = evaluation.outputs, (*batch.key, 0, 2), batch.rows
    for count in range(1, int(rows // size) + 2):
        for scale, masses, gradients in _on_edges(batch, outputs, scales * used):
            slopes = gradients @ sampled
            if count == 1 and masses @ np.mean((slopes @ axes) ** 2, axis=1) > scale**2 * sum(
                masses
            ):
                return None
            weighted = masses[:, None] * slopes
            for half, part in enumerate(np.array_split(np.arange(len(masses)), HALVES)):
                halves[half, : len(sampled)] += gradients[part].T @ weighted[part]
            diagonal[: len(sampled)] += masses @ gradients**2
            shares.append(np.einsum("ij,ij->i", weighted, slopes))
        crossings = weighting.effective(np.concatenate(shares))
        if crossings >= wanted or run.evaluator.rows + size > end or not budget.affords(run, size):
            break
        batch = Batch.drawn(run, incumbent, size, (*key, count))
        outputs = batch.ask("both", evaluation.point)
    halves *= HALVES / count
    if program.exact.quadratic is not None:
        halves += program.exact.quadratic @ basis
    none = np.zeros((0, len(basis)))
    image, diagonal = halves.mean(axis=0), diagonal / count
    return Measurement(image, halves, none, none, crossings, diagonal=diagonal)


def _on_edges(
    batch: Batch, outputs: Sequence[Outputs], scales: Array
) -> Iterator[tuple[float, Array, Array]]:
    """For each entry with a scale: that, and the weights and gradients of the draws on its edge."""
    program = batch.run.program
    for index, (stream, own) in enumerate(zip(program.streams, outputs, strict=True)):
        view, sizes = program.view(index), scales[program.stream_entries[index]]
        for term, entries, output, window in zip(
            stream.terms, stream.entries, own, view.windows, strict=True
        ):
            if output.values is None or not sizes[entries].any():
                continue
            heights = view.weights[entries] * jump(term, window)
            for entry in np.flatnonzero(sizes[entries]).tolist():
                scale = sizes[entries][entry]
                z = output.values[:, entry] / (WIDTH * scale)
                near = np.flatnonzero(np.abs(z) < 1)
                kernel = 15 / 16 * (1 - z[near] ** 2) ** 2 / (WIDTH * scale)
                parts = [part[near] for part in output.gradients]
                gradients = entry_gradients(term, parts, entry, program.sampled)
                yield scale, heights[entry] * kernel * batch.weights[index][near], gradients
