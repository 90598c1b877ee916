"""The search's metric, from the draws on the edges of the priced tails.

Where scalar tails and a quadratic hold all the curvature, one batch shows it in every direction.
Secants would learn it one step at a time, and lose it again as the multipliers change.
"""

from __future__ import annotations

import numpy as np

from isopt._evaluation.batch import Batch
from isopt._evaluation.outputs import entry_gradients
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._solver.limits.measurement import Measurement
from isopt._solver.limits.windows import kernel

RENEWAL = 0.8  # the most that one batch replaces of a metric, with draws to spare for each column


def refreshed(metric: Metric, batch: Batch, here: Measurement) -> Metric | None:
    """Blended with the Hessian of the batch's subproblem; None unless that is so simple."""
    program, parts = batch.run.program, []
    pairs = zip(here.outputs, batch.weights, strict=True)
    found = [(output, weights) for outputs, weights in pairs for output in outputs]
    terms = zip(program.terms, program.term_entries, here.windows, found, strict=True)
    for term, entries, window, (output, weights) in terms:
        if not (term.sign or term.tail) or not program.weights[entries].any():
            continue
        if term.tail is None or window is None or output.values is None or term.size > 1:
            return None
        masses = weights * kernel(output.values, window)[:, 0]
        near, height = np.flatnonzero(masses), program.weights[entries] / window.spread
        if term.tail.kind == "probability":
            limited = not np.isnan(term.tail.probability)
            height *= (term.tail.probability if limited else here.values[entries]) / window.spread
        slopes = entry_gradients(
            term, [part[near] for part in output.gradients], 0, program.sampled
        )
        parts.append(np.sqrt(height * masses[near] / masses.sum())[:, None] * slopes)
    if not parts or program.exact.smooth_gradient:
        return None
    rows = np.pad(np.vstack(parts), ((0, 0), (0, program.theta.size - program.sampled)))
    seen = np.sum(rows * metric.solve(rows.T).T, axis=1)
    effective = weighting.effective(seen)
    share = RENEWAL * effective / (effective + program.sampled)

    quadratic = program.exact.quadratic
    if quadratic is None:
        metric = metric.scaled(min(seen.sum(), 1.0) or 1.0)  # if it is too stiff in every direction
    extra = None if quadratic is None else share * quadratic
    new = np.sqrt(share) * rows.T
    return program.followed(metric_fit.revised(metric.scaled(1 - share), new, extra=extra))
