"""Reasons to doubt an answer, each in words that name the cause and the remedy."""

from __future__ import annotations

import numpy as np

from isopt._evaluation.moments import TOP, Moments
from isopt._solver.smooth.epoch import Epoch
from isopt._solver.smooth.estimate import Estimate
from isopt._solver.smooth.hessian import LARGEST_FACE, HessianModel

EFFECTIVE = 40  # draws, plus four for each free direction, before errors are close to normal
CROSSINGS = 12  # the same, plus two for each direction, before the curvature is known
HEAVY = 0.7  # a tail index beyond which no usable number of draws gives a normal mean
TAIL_SHARE = 0.1  # of the draws that matter, at most, count as their tail
DOMINANT = 0.1  # the share of the variance that one draw must hold for that to matter
MISSED = 2.0  # standard errors of missed mass that wider intervals can make up for

UNSETTLED = (
    "The budget ran out before the run settled, so the answer may be far from the optimum and has "
    "no error bars. Raise `samples` or `time_limit`."
)
UNMEASURED = (
    "The curvature at the answer could not be measured, so it has no error bars. That takes 16 "
    f"samples for each free direction, and at most {LARGEST_FACE:,} such directions. Raise "
    "`samples`, or use fewer variables."
)
NOT_CONVEX = (
    "The gradient falls along its own direction, so the objective is not convex there. Check the "
    "gradient's sign, and the expectation's `curvature`."
)
UNBOUNDED = (
    "The problem seems unbounded: the objective keeps improving as the variables grow without "
    "limit. Add the missing constraints, or check the sign of the gradient."
)


def lasting_doubts(
    epoch: Epoch, curvature: HessianModel, estimate: Estimate, missed: float
) -> list[str]:
    """Those that no earlier epoch is free of.

    `missed` is the mass that the samplers do not reach, in standard errors.
    """
    found = []
    if missed > MISSED:
        found.append(
            "Draws that matter lie in a region that the sampler does not reach, so the answer may "
            f"be biased. {_remedy(epoch, 'Raise `samples`.')}"
        )
    if not curvature.convex:
        found.append(NOT_CONVEX)
    if (
        epoch.importance.fixed
        and not effective_samples(epoch)
        and not np.nan_to_num(estimate.terms).any()
    ):
        found.append(
            "Every draw had a value of zero, far into the tails too. The event is impossible, or "
            "too rare or too thin to be found. Check the oracle, or choose a family that covers it."
        )
    for name, streams in ("gradients", epoch.sizes), ("values", epoch.value_sizes):
        second = sum(sizes.second for sizes in streams)
        index = max(tail_index(s) if _dominant(s, second) else 0.0 for s in streams)
        if index > HEAVY:
            found.append(
                f"The weighted {name} have a heavy tail (index {index:.1f}), so their variance may "
                "be infinite and the error bars too narrow. "
                + _remedy(epoch, "Check that the expectation is finite, and raise `samples`.")
            )
            break
    return found


def passing_doubts(epoch: Epoch, curvature: HessianModel, estimate: Estimate) -> list[str]:
    """Those about this epoch alone."""
    found, effective = [], effective_samples(epoch)
    if estimate.drifting:
        found.append(
            "The answer is not stationary: fresh draws still show a slope along the constraints "
            "that bind. Raise `samples`. If it stays so, check that the optimum is attained."
        )
    noisy = effective > 0 or curvature.crossings < np.inf
    if noisy and effective < EFFECTIVE + 4 * estimate.free:
        found.append(
            f"Only {effective:.0f} effective draws are behind the answer, too few for its error "
            f"bars. {_remedy(epoch, 'Raise `samples`.')}"
        )
    elif curvature.crossings < CROSSINGS + 2 * estimate.free:
        found.append(
            f"Only {curvature.crossings:.0f} effective draws are behind the curvature, too few "
            "for the error bars. Raise `samples`."
        )
    return found


def _remedy(epoch: Epoch, general: str) -> str:
    if epoch.mu.point.size == 0:
        return general
    return (
        "Pass the bare law instead of a family, use a Mixture with a part for each region, or "
        f"loosen the constraints on mu. Or else: {general[0].lower()}{general[1:]}"
    )


def effective_samples(epoch: Epoch) -> float:
    second = sum(sizes.second for sizes in epoch.behind)
    return sum(sizes.first for sizes in epoch.behind) ** 2 / second if second > 0 else 0.0


def variance_reduction(epoch: Epoch) -> float:
    plain = sum(sizes.variance(plain=True) for sizes in epoch.behind)
    sampled = sum(sizes.variance() for sizes in epoch.behind)
    return plain / sampled if sampled > 0 else 1.0


def tail_index(sizes: Moments) -> float:
    """Hill's estimate of k, where P(a > x) falls like x**(-1/k)."""
    count = min(int(TAIL_SHARE * sizes.carriers), TOP)
    if count < TOP // 8:
        return 0.0
    logs = np.log(np.sort(sizes.top)[-count:])
    return float(np.mean(logs - logs.min()))


def _dominant(sizes: Moments, second: float) -> bool:
    return bool(sizes.top.max(initial=0.0) ** 2 > DOMINANT * second)
