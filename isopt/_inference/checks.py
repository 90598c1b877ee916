"""The checks on any answer, each failure in words that name the cause and the remedy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isopt._evaluation.moments import TOP, Moments

EFFECTIVE = 40  # draws, plus four for each free direction, before errors are close to normal
HEAVY = 0.7  # a tail index beyond which no usable number of draws gives a normal mean
TAIL_SHARE = 0.1  # of the draws that matter, at most, count as their tail
DOMINANT = 0.1  # the share of the variance that one draw must hold for that to matter
MISSED = 2.0  # standard errors of missed mass that wider intervals can make up for

UNSETTLED = (
    "The budget ran out before the run settled, so the answer may be far from the optimum and has "
    "no error bars. Raise `samples` or `time_limit`."
)
NOT_CONVEX = (
    "The gradient falls along its own direction, so the objective is not convex there. Check the "
    "gradient's sign, and the expectation's `curvature`."
)
UNBOUNDED = (
    "The problem seems unbounded: the objective keeps improving as the variables grow without "
    "limit. Add the missing constraints, or check the sign of the gradient."
)
ALL_ZERO = (
    "Every draw had a value of zero, far into the tails too. The event is impossible, or "
    "too rare or too thin to be found. Check the oracle, or choose a family that covers it."
)


def missed_region(missed: float, families: bool) -> list[str]:
    """`missed` is the mass that the samplers do not reach, in standard errors."""
    if not missed > MISSED:
        return []
    return [
        "Draws that matter lie in a region that the sampler does not reach, so the answer may "
        f"be biased. {_remedy(families, 'Raise `samples`.')}"
    ]


def heavy_tail(name: str, streams: Sequence[Moments], families: bool) -> list[str]:
    """`name` says what was weighted."""
    second = sum(moments.second for moments in streams)
    dominant = (m for m in streams if m.top.max(initial=0.0) ** 2 > DOMINANT * second)
    if (index := max(map(tail_index, dominant), default=0.0)) <= HEAVY:
        return []
    return [
        f"The weighted {name} have a heavy tail (index {index:.1f}), so their variance may "
        "be infinite and the error bars too narrow. "
        + _remedy(families, "Check that the expectation is finite, and raise `samples`.")
    ]


def few_draws(effective: float, directions: int, families: bool) -> list[str]:
    if effective >= EFFECTIVE + 4 * directions:
        return []
    return [
        f"Only {effective:.0f} effective draws are behind the answer, too few for its error "
        f"bars. {_remedy(families, 'Raise `samples`.')}"
    ]


def tail_index(moments: Moments) -> float:
    """Hill's (1975) estimate of k, where P(a > x) falls like x**(-1/k)."""
    count = min(int(TAIL_SHARE * moments.carriers), TOP)
    if count < TOP // 8:
        return 0.0
    logs = np.log(np.sort(moments.top)[-count:])
    return float(np.mean(logs - logs.min()))


def effective_samples(streams: Sequence[Moments]) -> float:
    second = sum(moments.second for moments in streams)
    return sum(moments.first for moments in streams) ** 2 / second if second > 0 else 0.0


def variance_reduction(streams: Sequence[Moments]) -> float:
    plain = sum(moments.variance(plain=True) for moments in streams)
    sampled = sum(moments.variance() for moments in streams)
    return plain / sampled if sampled > 0 else 1.0


def _remedy(families: bool, general: str) -> str:
    if not families:
        return general
    return (
        "Pass the bare law instead of a family, use a Mixture with a part for each region, or "
        f"loosen the constraints on mu. Or else: {general[0].lower()}{general[1:]}"
    )
