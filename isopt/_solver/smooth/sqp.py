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
from isopt._inference.outcome import Answer, Rows
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._solver.limits.measurement import BLURRED
from isopt._solver.limits.subproblem import (
    Linearisation,
    limit_rows,
    limits_of,
    subproblem,
    thresholds,
)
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
            self.newton = Newton(self.run, found, model, sides)
            about = replace(about, multipliers=self.newton.pushes[self._rows])
            after = self.excess(centre + self.newton.frame @ self.newton.move)
            self.margins = inference.margins(
                after, self.errors, self.newton.freedom, run.confidence
            )
        self._noise = self.newton.decisive * weighting.norms(self.errors.T)
        self._overreaches, self._far = self._kantorovich()
        self._bends = self._bending()
        self.errors[-1] = np.hypot(self.errors[-1], self._bends)

    def _kantorovich(self) -> tuple[bool, Mask]:
        """Whether the limits bend so much that no point near may meet them: together, and each."""
        newton, prices, excess = self.newton, self._before, self.about.excess
        sides = np.zeros((1 + excess.size, self.run.program.theta.b.size))
        sides[:, self._rows] = np.vstack([excess, np.diag(np.maximum(excess, 0.0))])
        whole, *each = np.sum(newton.normal(sides)[:, ~newton.flat] ** 2, axis=1) / 2
        priced, cost = (prices > 0) & self._limits.sampled, prices @ excess
        room = max(KANTOROVICH * cost, newton.decisive * np.linalg.norm(self.errors @ prices))
        rooms = prices * np.maximum(KANTOROVICH * excess, self._noise)
        return bool(priced.any() and cost > 0 and whole > room), priced & (rooms < each)

    def _bending(self) -> Array:
        """What their curvature may add to each limit over the step."""
        prices, scale = self._before, self.about.scale
        if scale is None or not prices @ scale > 0:
            return 0 * prices
        return self.newton.rise * (prices > 0) * self._limits.sampled * scale / (prices @ scale)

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

    def stated(self, answer: Answer, lost: bool) -> tuple[Answer, Linearisation, bool]:
        """The subproblem's answer as the problem's, the limits there, and whether it is lost."""
        assert answer.errors is not None
        errors, own, penalised = answer.errors, self._rows, self.about.penalties > 0
        rows = Rows(*(field[: own.stop] for field in vars(answer.theta_rows).values()))
        entries, columns = thresholds(self.run.stated.program)
        terms, term_errors, objective = map(np.copy, (answer.terms, errors.terms, errors.objective))
        terms[entries] -= self._found.moves[columns]
        term_errors[-1, entries] -= self._found.move_errors[columns]
        objective[-1] = np.hypot(objective[-1], self.about.multipliers @ self._bends)
        multipliers = errors.multipliers[:, : own.stop]
        errors = replace(errors, multipliers=multipliers, terms=term_errors, objective=objective)

        lost = lost or not np.array_equal(self._violated(answer.point), penalised)
        about = self._next(answer.point, rows.multipliers[own] * ~rows.undecided[own])
        answer = replace(
            answer,
            point=about.point,
            theta_rows=rows,
            terms=terms,
            errors=replace(errors, excess=self.errors),
            gap=answer.gap + self._gap,
        )
        if penalised.any():  # then those are not the multipliers of the stated objective
            unmet = None if lost else penalised | (rows.multipliers[own] > 0)
            active = rows.active | np.pad(penalised, (own.start, 0))
            rows = Rows(active, rows.undecided, np.full(own.stop, np.nan))
            answer = replace(answer, theta_rows=rows, gap=np.inf, unmet=unmet)
        return answer, about, lost

    def _violated(self, point: Array) -> Mask:
        """The limits that are clearly not met, or that bend away out of the step's reach."""
        sizes = np.abs(self._limits.constant) + np.abs(self.about.jacobian) @ np.abs(point)
        violated = self.excess(point) > self._noise + ROUND_OFF * sizes
        if self._overreaches and not self.run.stated.program.objective_curved:
            violated |= (self._before > 0) & (self.about.excess > 0)
        return violated

    @property
    def unreliable(self) -> bool:
        """Whether a limit that holds the answer is too rough, or too far, to be taken as linear."""
        scale, errors = self.about.scale, weighting.norms(self.errors.T)
        priced = (self.about.multipliers > 0) & self._limits.sampled
        rough = scale is not None and np.any(errors[priced] > BLURRED * scale[priced])
        return bool(rough or self._overreaches or self._far.any())

    @property
    def repriced(self) -> bool:
        """Whether the multipliers are far from those that the epoch and its probes used."""
        lengths = weighting.norms(self.newton.rows[self._rows]) * self.newton.decided[self._rows]
        old, new = lengths * self._before, lengths * self.about.multipliers
        return bool(np.linalg.norm(new - old) > REPRICED * np.linalg.norm(new))

    @property
    def _gap(self) -> float:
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

    def _next(self, point: Array, multipliers: Array) -> Linearisation:
        """The limits about the answer, for the next epoch. Those that are not met get penalties."""
        old, violated = self.about.penalties, self._violated(point)
        known = old + self._before
        prices = np.where(known > 0, known, 1 / np.abs(self.excess(point)))
        if not np.array_equal(violated, old > 0):
            multipliers = 0 * multipliers
        excess = np.where(multipliers > 0, 0.0, self.excess(point))
        about = replace(self.about, point=point + self._found.moves, excess=excess)
        about = replace(about, penalties=np.where(violated, prices, 0.0))
        return about.priced(self.run.stated.program, multipliers)
