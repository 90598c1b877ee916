"""The answer that a tally of nets supports: its error bars, and the checks that it fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from isopt._evaluation.program import Program
from isopt._inference import checks
from isopt._inference.outcome import Answer, Errors
from isopt._sampling.blocks import Block, Chosen
from isopt._sampling.laws.distribution import MAX_SCORE
from isopt._sampling.mixture import LAW_SHARE
from isopt._sampling.rows import FLOOR
from isopt._sampling.sampler import Sampler
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.nets import Tally
from isopt._solver.estimation.quantities import Quantity, quantities
from isopt._types import Array

LEVEL = 0.95  # of the interval whose half-width `tol` bounds
UNSEEN = 3.0  # hits that are expected, at most, where none came: the rule of three
SLIGHT = 0.25  # over the root of the rows: missed mass that wider intervals always make up for
FAR = 0.75  # of the largest score: a tail of 1e-170

TOO_SHORT = (
    "The budget ran out before there were two independent estimates, so there are no error bars. "
    "Raise `samples` or `time_limit`."
)


def answer(
    program: Program,
    point: Array,
    targets: Sequence[Target],
    samplers: Sequence[Sampler],
    tally: Tally,
    missed: float,
) -> Answer:
    """`missed` is the mean size that the last search found beyond the samplers' reach."""
    blank = replace(Answer.unknown(program, point, np.zeros(0, bool)), failed_checks=(TOO_SHORT,))
    if not tally.replicates:
        return blank
    listed = quantities(program)
    centre, deviations, others = _pooled(listed, point, targets, tally)
    blank = replace(blank, point=centre[: point.size], terms=centre[point.size :])
    exact = not tally.moments
    if len(tally.replicates) < 2 and not exact:
        return blank

    slopes, failed = np.r_[program.exact.linear, program.weights], []
    families = any(isinstance(block, Chosen) for own in program.blocks for block in own)
    for index, moments in enumerate(tally.moments):
        quantity, target, sampler = listed[index], targets[index], samplers[listed[index].stream]
        move = np.zeros(centre.size)
        move[quantity.threshold if quantity.kind == "quantile" else point.size + index] = 1.0
        if moments.carriers:
            # Nets can agree by chance, but they resolve no less than one draw's share of the whole.
            atom = any(replicate.atoms[index] for replicate in tally.replicates)
            least = tally.replicates[-1].resolution * moments.second / moments.first / moments.rows
            unit = target.unit(quantity)
            seen = _norm(deviations @ move) / unit if unit else 0.0
            error = max(seen, 0.0 if atom else least)
            added = unit * np.sqrt(error**2 - seen**2 + missed**2)
            deviations = np.vstack([deviations, added * move])
            tolerated = max(error, SLIGHT / np.sqrt(moments.rows))
            failed += checks.missed_region(missed / tolerated, families)
            failed += _short_of_tail(quantity, target) + _divergent(quantity, sampler)
            failed += checks.heavy_tail("values", [moments], families)
            failed += checks.few_draws(moments.effective, 0, families)
        elif not quantity.known:
            plain = tally.rows * _law_share(program.blocks[quantity.stream], sampler)
            bound = UNSEEN / max(plain, UNSEEN)
            others += [target.side * bound * move] * (quantity.kind == "probability")
            failed += _unreached(quantity, target, bound)

    shares, count = tally.shares, len(deviations)
    moves = np.array(others).reshape(-1, centre.size)
    errors = Errors(
        freedom=max(1 / float(shares @ shares) - 1, 1.0),
        point=deviations[:, : point.size],
        multipliers=np.zeros((count, 0)),
        terms=deviations[:, point.size :],
        objective=deviations @ slopes,
        flat=np.zeros((0, point.size)),
        others=moves,
    )
    half = stats.t.isf((1 - LEVEL) / 2, errors.freedom) * _norm(errors.objective)
    effective = (moments.effective for moments in tally.moments if moments.carriers)
    return replace(
        blank,
        errors=errors,
        gap=float(max(half, np.abs(moves @ slopes).max(initial=0.0))),
        variance_reduction=np.inf if exact else checks.variance_reduction(tally.moments),
        effective_samples=np.nan if exact else min(effective, default=0.0),
        failed_checks=tuple(dict.fromkeys(failed)),
    )


def _pooled(
    listed: Sequence[Quantity], point: Array, targets: Sequence[Target], tally: Tally
) -> tuple[Array, Array, list[Array]]:
    """The point and the terms end to end, replicates of their error, and moves to other atoms."""
    shares, figures = tally.shares, np.zeros((len(tally.replicates), point.size + len(listed)))
    figures[:, point.size :] = [replicate.values for replicate in tally.replicates]
    levels = np.array([replicate.levels for replicate in tally.replicates])
    offset, others = np.pad(point, (0, len(listed))), []
    for index, (quantity, target) in enumerate(zip(listed, targets, strict=True)):
        own = levels[:, index]
        if quantity.kind == "probability" and target.side < 0:
            offset[point.size + index] = 1.0
            figures[:, point.size + index] *= -1
        elif any(replicate.atoms[index] for replicate in tally.replicates):
            # An average of atoms is none of them, and its interval may hold none either.
            offset[quantity.threshold] = middle = np.sort(own)[len(own) // 2]
            axis = np.eye(1, offset.size, quantity.threshold)[0]
            others += [(end - middle) * axis for end in (own.min(), own.max())]
        elif quantity.kind in ("cvar", "quantile"):
            figures[:, quantity.threshold] = own
    mean = figures[0] + shares @ (figures - figures[0])  # exact where all agree
    scales = shares / np.sqrt(1 - shares) if len(shares) > 1 else shares
    return offset + mean, scales[:, None] * (figures - mean), others


def _norm(vector: Array) -> float:
    """With no squares, which would underflow."""
    return float(np.hypot.reduce(vector, initial=0.0))


def _law_share(blocks: Sequence[Block], sampler: Sampler) -> float:
    """The least share that any region has of the draws, over its probability."""
    if any(isinstance(block, Chosen) for block in blocks):
        return 0.0
    learned = sum(rows.lessons is not None for rows in sampler.tables)
    return (1.0 if sampler.mixture is None else LAW_SHARE) * FLOOR**learned


def _divergent(quantity: Quantity, sampler: Sampler) -> list[str]:
    """A sampler follows a mean that is infinite out to where the law's draws are cut off."""
    modes = sampler.mixture.modes if sampler.mixture else ()
    edges = (np.abs(mode.mean).max() + 2 * max(mode.rest, *mode.spreads) for mode in modes)
    if quantity.kind not in ("mean", "cvar") or max(edges, default=0.0) < FAR * MAX_SCORE:
        return []
    return [
        f"The draws that decide {quantity.name} lie as far out as numbers reach, so it is probably "
        "infinite. Check that the law's tail is light enough for it, or use isopt.quantile."
    ]


def _short_of_tail(quantity: Quantity, target: Target) -> list[str]:
    """A quantile's sizes are those of the level that was reached, so their checks cannot tell."""
    if target.arrived or quantity.kind in ("mean", "probability"):
        return []
    return [
        f"The sampler did not reach the tail that decides {quantity.name}, so the estimate may be "
        "far off. Raise `samples`."
    ]


def _unreached(quantity: Quantity, target: Target, bound: float) -> list[str]:
    if quantity.kind == "mean":
        return [
            f"Every draw of {quantity.name} had the same value. Any other is impossible, or too "
            "rare to be found. If you expect one, raise `samples`."
        ]
    if quantity.kind != "probability":
        return _short_of_tail(quantity, replace(target, arrived=False))
    never = "No draw reached" if target.side > 0 else "No draw fell outside"
    return [
        f"{never} the event in {quantity.name}. That is impossible, or too rare or too thin to be "
        f"found: its probability is below {bound:.2g}, at 95% confidence. Check the event, or "
        "raise `samples`. A function that measures the distance to the event leads there far "
        "sooner than a flag of 0 or 1."
    ]
