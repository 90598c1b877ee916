"""Lack-of-fit tests of the quadratic model, whose pure error is that between a step's nets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from isopt._sampling import weighting
from isopt._solver.smooth.epoch import NETS
from isopt._solver.smooth.newton import Newton
from isopt._solver.smooth.replications import RISK
from isopt._types import Array

NONLINEAR = 0.15  # the slope's error, in probe radii, for a move of one radius squared
SCATTER = 3.0  # the least ratio of the variance between steps to that within them, at a kink
JUMP = 0.1  # and the least scatter between steps, as a share of a probe's usual reach
LOPSIDED = 0.3  # radii by which probes miss the path's gradient at a kink: twice a smooth tail's
STEP_SCALES, PATH_SCALES = 2.0, 4.0  # changes of gradient, in natural units: five are its size
PROOF = 3.5  # standard errors of a mean, and so nearly three of a median
OVERSTATED = 1.5  # times the scatter that it should explain: more than a sound Hessian leaves
STILL = 1e-6  # of a radius, or of what the step gains: less may be round-off
MATCH = (0.1, 5.0)  # the range of curvature over metric within which an epoch works well


@dataclass(frozen=True, eq=False)
class LackOfFit:
    bias: Array  # the model's own error along each of the probes' axes, in radii
    kinked: bool  # the gradient jumps somewhere within the probes
    unproven: bool  # the probes met a kink that the path does not clearly lead to
    travelling: bool  # it was still on its way, further than the model can make up for
    mismatched: bool  # the curvature is far from the metric that the epoch and the probes used


def lack_of_fit(newton: Newton) -> LackOfFit:
    curvature, free = newton.curvature, newton.turn @ newton.curved
    ease = np.linalg.eigvalsh(free.T @ free)  # the metric over the curvature, along the free face
    mismatched = bool(np.any((ease * MATCH[0] > 1) | (ease * MATCH[1] < 1)))
    if not len(newton.axes):
        return LackOfFit(np.zeros(0), False, False, False, mismatched)
    reach = 1 / np.sqrt(len(newton.axes))  # of a probe along one axis
    strays = np.mean(np.sum(curvature.radii(newton.offsets @ curvature.dual) ** 2, axis=1))
    smooth = reach * (newton.misjudged * newton.bent + NONLINEAR * (newton.length**2 + strays))

    # A path that crosses a kink scatters far more from step to step than within a step.
    replicates = newton.radii(newton.replicates)
    steps = replicates.reshape(-1, NETS, replicates.shape[1]) * np.sqrt(len(replicates))
    means, count = steps.mean(axis=1, keepdims=True), len(steps)
    between = NETS * np.sum(means**2, axis=(0, 1)) / (count - 1)
    within = np.sum((steps - means) ** 2, axis=(0, 1)) / (count * (NETS - 1))
    large = curvature.misfit is not None
    if large:  # each axis is then one net's own error, and only their sum can be tested
        between, within = (np.full(between.size, part.mean()) for part in (between, within))
    chance = special.fdtri(count - 1, count * (NETS - 1), 1 - RISK / between.size)
    crossed = (between > max(SCATTER, chance) * within) & (between > (JUMP * reach) ** 2)

    # A path that stays on one side of it has another gradient than the probes' ends have.
    own = newton.radii(-newton.gradient @ newton.frame)
    shifts = newton.radii(-curvature.middles @ newton.turn) - own
    shifts = shifts if len(shifts) and not large else np.zeros((2, own.size))
    shift, error = shifts.mean(axis=0), weighting.norms(weighting.replicates(shifts).T)
    error = np.hypot(error, weighting.norms(replicates.T))
    sure = -special.stdtrit(max(len(shifts) - 1, 1), RISK)
    straddled = np.abs(shift) > np.maximum(LOPSIDED, sure * error)
    bias = smooth + crossed * np.sqrt(between / NETS) + straddled * np.abs(shift)

    # The optimum is at that kink only if the gentler side, where the path lingers, leads to it.
    lingering = own + np.median(means[:, 0], axis=0)
    leads = -lingering * np.sign(shift) > PROOF * np.sqrt(within / (count * NETS))
    unproven = bool(np.any(straddled & ~leads)) or (not large and _overstated(newton))
    kinked = bool(np.any(crossed | straddled))
    return LackOfFit(bias, kinked, unproven, _travelling(newton), mismatched)


def _overstated(newton: Newton) -> bool:
    """Whether some coordinate has a clear slope, which changed far less than the Hessian foretold.

    Probes that reach a steep wall credit its curvature to the level ground where the path lies.
    """

    def reduced(gradients: Array) -> Array:
        return newton.free(gradients @ newton.frame) @ newton.image.T

    slope, move = reduced(newton.gradient), newton.frame @ newton.move
    plain = weighting.norms(reduced(weighting.replicates(newton.found)).T)
    clear = np.abs(slope) > newton.decisive * plain
    clear &= np.abs(slope * move) > STILL * newton.rise
    clear &= newton.length > STILL
    return bool(np.any(clear & (weighting.norms(reduced(newton.noise).T) > OVERSTATED * plain)))


def _travelling(newton: Newton) -> bool:
    """Whether the step or the path spans more than the scale on which the curvature changes."""
    curvature = newton.curvature
    if not curvature.natural.any():
        return False
    inverse = curvature.hessian @ np.linalg.pinv(curvature.natural).T
    step = np.linalg.norm(newton.free(newton.move) @ newton.turn.T @ inverse)
    path = np.linalg.norm(newton.offsets @ curvature.dual @ inverse) / np.sqrt(len(newton.offsets))
    return bool(step > STEP_SCALES or path > PATH_SCALES)
