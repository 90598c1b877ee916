"""The Newton step within limits: one step of sequential quadratic programming.

The limits are linearised afresh from the whole epoch. Their errors then move the right sides of
the step's rows, and so reach the variables, the multipliers and the slacks together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from isopt._evaluation.run import Run
from isopt._inference import limits as inference
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._solver.limits.measurement import BLURRED
from isopt._solver.limits.subproblem import Linearisation, limit_rows, limits_of, subproblem
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.newton import Newton
from isopt._solver.smooth.replications import Replications
from isopt._types import Array, Mask

REPRICED = 0.25  # of the multipliers' size: after a larger change the Hessian is out of date
CORRECTIONS = 3  # Newton steps onto the exact limits, which then hold to round-off
ROUND_OFF = 1e-9  # of a limit's terms
KANTOROVICH = 0.25  # of a violation: if Newton's step bends back by more, a parabola has no root
GAP_LEVEL = 0.97  # as for the rest of the gap


class SQP:
    """A Newton step whose rows are the limits, each tightened by its margin.

    Attributes:
        run: The subproblem of that step.
        overreaches: The limits bend so much that no point near may meet them.
        bends: What that adds to each over the step.
        errors: Of each limit's excess, with one more row than there are replications.
    """

    def __init__(
        self, run: Run, about: Linearisation, found: Replications, model: HessianModel
    ) -> None:
        program, centre = run.stated.program, found.centre
        self._limits = limits = limits_of(program)
        self._found, self._rows, self._before = found, limit_rows(program), about.multipliers
        self.errors = np.vstack(
            [(limits.weights @ found.noise.T).T, abs(limits.weights) @ found.rest]
        )
        self.margins = np.zeros(program.limit_count)
        sides = np.zeros((len(found.noise), run.program.theta.b.size))
        sides[:, self._rows] = self.errors[:-1]
        jacobian = limits.weights @ found.slopes + limits.exact_jacobian(centre)
        about = replace(about, point=centre, jacobian=jacobian, correction=None)
        for _ in range(2):  # the first gives the multipliers that weigh the second's noise
            self.about = replace(about, excess=self.excess(centre) + self.margins)
            self.run = subproblem(run, self.about, relaxed=False)
            priced = np.zeros(sides.shape[1], bool)
            priced[self._rows] = about.multipliers > 0
            self.newton = Newton(self.run, found, model, sides, priced)
            about = replace(about, multipliers=self.newton.pushes[self._rows])
            after = self.excess(centre + self.newton.frame @ self.newton.move)
            self.margins = inference.margins(
                after, self.errors, self.newton.freedom, run.confidence
            )
        self._bend(about.scale, program.objective_curved)

    def _bend(self, scale: Array | None, shared: bool) -> None:
        """Allow for the limits' curvature over the step. The objective may have `shared` in it."""
        newton, prices, excess = self.newton, self._before, self.about.excess
        sides = np.zeros((1, self.run.program.theta.b.size))
        sides[:, self._rows] = excess
        normal, whole = (
            np.sum(m[~newton.flat] ** 2) / 2 for m in (newton.normal(sides)[0], newton.move)
        )
        noise = newton.decisive * np.linalg.norm(self.errors @ prices)
        self.overreaches = bool(
            prices @ self._limits.sampled > 0
            and normal > max(KANTOROVICH * prices @ excess, noise)
            and prices @ excess > 0
        )
        each = np.zeros((excess.size, sides.size))
        each[:, self._rows] = np.diag(np.maximum(excess, 0.0))
        bends = np.sum(newton.normal(each)[:, ~newton.flat] ** 2, axis=1) / 2
        room = np.maximum(KANTOROVICH * excess, newton.decisive * weighting.norms(self.errors.T))
        self._far = (bends > prices * room) & (prices > 0) & self._limits.sampled
        self._beyond_reach = (prices > 0) & (excess > 0) & (self.overreaches and not shared)
        self._noise, self.bends = newton.decisive * weighting.norms(self.errors.T), 0 * prices
        if scale is not None and prices @ scale > 0:
            shares = (prices > 0) * self._limits.sampled * scale / (prices @ scale)
            self.bends = whole * shares
        self.errors[-1] = np.hypot(self.errors[-1], self.bends)

    def excess(self, point: Array) -> Array:
        return self._limits.weights @ self._found.terms(point) + self._limits.exact_value(point)

    def corrected(self, point: Array, tight: Mask, metric: Metric) -> Array:
        """The point back on the exact limits, which bend away from their rows."""
        for _ in range(CORRECTIONS if self._limits.smooth_value and not self.newton.too_far else 0):
            excess = self.excess(point) + self.about.excess - self.excess(self._found.centre)
            jacobian = self._limits.weights @ self._found.slopes + self._limits.exact_jacobian(
                point
            )
            about = replace(self.about, point=point, excess=excess, jacobian=jacobian)
            run, tight = subproblem(self.run, about, relaxed=False), tight.copy()
            tight[self._rows] |= (excess > 0) & (about.penalties == 0) & jacobian.any(axis=1)
            moved = run.theta.face(tight, metric).minimise(np.zeros(point.size), point)[0]
            point = run.stated.theta.minimise(np.zeros(point.size), moved, metric).point
        return point

    def violated(self, point: Array) -> Mask:
        """The limits that are clearly not met."""
        sizes = np.abs(self._limits.constant) + np.abs(self.about.jacobian) @ np.abs(point)
        return (self.excess(point) > self._noise + ROUND_OFF * sizes) | self._beyond_reach

    @property
    def blurred(self) -> bool:
        """Whether a limit that holds the answer is too rough, or too far, to be taken as linear."""
        scale, errors = self.about.scale, weighting.norms(self.errors.T)
        priced = (self.about.multipliers > 0) & self._limits.sampled
        rough = scale is not None and np.any(errors[priced] > BLURRED * scale[priced])
        return bool(rough or self._far.any())

    @property
    def repriced(self) -> bool:
        """Whether the multipliers are far from those that the epoch and its probes used."""
        lengths = weighting.norms(self.newton.rows[self._rows]) * self.newton.decided[self._rows]
        old, new = lengths * self._before, lengths * self.about.multipliers
        return bool(np.linalg.norm(new - old) > REPRICED * np.linalg.norm(new))

    @property
    def gap(self) -> float:
        """What the margins cost, and what the limits' errors may, to first order."""
        prices = self.about.multipliers
        error = float(np.linalg.norm(self.errors @ prices))
        return float(
            special.stdtrit(self.newton.freedom, GAP_LEVEL) * error + prices @ self.margins
        )

    def unexplained(self) -> Array:
        """Moves, in the step's frame, that the replications do not show but the intervals hold."""
        sides = np.zeros((2, self.run.program.theta.b.size))
        sides[:, self._rows] = self.errors[-1], self.margins / 2
        newton = self.newton
        return np.vstack([newton.normal(sides), newton.misjudged * newton.move * ~newton.flat])

    def next(self, point: Array, multipliers: Array) -> Linearisation:
        """The limits about the answer, for the next epoch. Those that are not met get penalties."""
        old, violated = self.about.penalties, self.violated(point)
        known = old + self._before
        prices = np.where(known > 0, known, 1 / np.abs(self.excess(point)))
        if not np.array_equal(violated, old > 0):
            multipliers = 0 * multipliers
        excess = np.where(multipliers > 0, 0.0, self.excess(point))
        about = replace(self.about, point=point + self._found.moves, excess=excess)
        about = replace(about, penalties=np.where(violated, prices, 0.0))
        return about.priced(self.run.stated.program, multipliers)
